"""What a sweep keeps of each scenario, and what it tells of its progress."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from feeder3ph.result import Result, Schedule
from feeder3ph.results.record import COLUMNS, PRICES
from feeder3ph.results.stored import to_csv
from feeder3ph.study.objectives import Objective

# The swept columns go between these two.
LEADING = "scenario", "status", "cost", "lower_bound", "gap"
TRAILING = "rank_ratio", "replay_error_pu", "seconds", "rank", "message", "warnings"
# Then, for a study with [controls], this one, and one with this prefix for each control.
BEFORE, POSITION = "cost_before", "position."
DISPATCH_COLUMNS = "scenario", *COLUMNS["dispatch"]
PRICE_COLUMNS = "scenario", "bus", "phase", "v_pu", *PRICES
PAIR_COLUMNS = "scenario", "bus", "phase", "other_phase", "v_pu", *PRICES


def long_columns(columns: tuple[str, ...], stepped: bool) -> tuple[str, ...]:
    """Over a horizon, each of those three tables has a step."""
    return columns[0], *["step"] * stepped, *columns[1:]


class SweepProgress(NamedTuple):
    seconds: float
    done: int  # with those of earlier runs
    total: int
    seconds_left: float | None  # None until there is a pace to go by


class Record(NamedTuple):
    number: int  # the scenario's place in the sweep, from 0
    summary: dict[str, Any]
    dispatch: list[list[Any]]
    # The largest table by far is kept as its lines of prices.csv: the rank that solved it does the formatting.
    prices: str
    buses: list[str]  # the names in those lines, without the escapes that spreadsheets need
    pairs: str = ""  # the same two, for pairs.csv
    pair_buses: Sequence[str] = ()


class Swept(NamedTuple):
    """A finished sweep."""

    feeder: str
    objective: Objective
    swept: tuple[str, ...]
    summary: list[dict[str, Any]]
    resumed: int  # how many scenarios earlier runs had finished
    records: list[Record]  # only if they were asked for: they may not fit in memory
    stepped: bool = False  # whether the study has a horizon

    @property
    def columns(self) -> tuple[str, ...]:
        of_controls = (key for row in self.summary for key in row if key == BEFORE or key.startswith(POSITION))
        return *LEADING, *self.swept, *dict.fromkeys(of_controls), *TRAILING


def summary_row(swept: Sequence[str], values: Mapping[str, Any], record: Record) -> dict[str, Any]:
    """Its row of sweep.csv, given the scenario's own `values` of the swept columns."""
    return {**dict.fromkeys((*LEADING, *swept, *TRAILING)), **values, **record.summary}


def unsolved(number: int, scenario: str, status: str, message: str) -> Record:
    return Record(number, {"scenario": scenario, "status": status, "message": message, "warnings": ""}, [], "", [])


def solved(number: int, scenario: str, result: Result) -> Record:
    record = unsolved(number, scenario, result.status, result.message)
    figures = "cost", "lower_bound", "gap", "rank_ratio", "replay_error_pu"
    record.summary.update({name: getattr(result, name) for name in figures}, warnings=" | ".join(result.warnings))
    if result.cost is None:  # its nodes, if it has any, are those of a point that breaks the limits
        return record
    if not isinstance(result, Schedule) and (controls := result._rows("controls")):
        record.summary.update(
            {BEFORE: result.cost_before} | {POSITION + row["element"]: row["position"] for row in controls}
        )

    def rows(table: str, columns: tuple[str, ...]) -> list[list[Any]]:
        columns = long_columns(columns, isinstance(result, Schedule))
        return [[scenario, *row] for row in zip(*(result._table(table)[name] for name in columns[1:]), strict=True)]

    def lines(table: str, columns: tuple[str, ...]) -> tuple[str, list[str]]:
        text = to_csv(long_columns(columns, isinstance(result, Schedule)), rows(table, columns))
        return text.partition("\n")[2], result._table(table)["bus"]

    dispatch = rows("dispatch", DISPATCH_COLUMNS)
    return Record(number, record.summary, dispatch, *lines("nodes", PRICE_COLUMNS), *lines("pairs", PAIR_COLUMNS))
