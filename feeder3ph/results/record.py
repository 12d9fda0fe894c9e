"""The record of a solve: a `Result` but for `save`, which needs the report.

docs/results.md gives every field, its unit and its sign.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from feeder3ph.study.objectives import COST, OBJECTIVES, Objective
from feeder3ph.support.progress import Progress

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1
# What shows the result.json of anything but a solve to be ours.
MARK = {"program": "feeder3ph"}
PRICES = (
    "price_p",
    "price_q",
    "energy",
    "loss",
    "voltage",
    "congestion",
    "q_energy",
    "q_loss",
    "q_voltage",
    "q_congestion",
)


COLUMNS: dict[str, tuple[str, ...]] = {
    "dispatch": ("der", "phase", "p_kw", "q_kvar", "bus", "price_p", "price_q"),
    "nodes": ("bus", "phase", "v_pu", "angle_deg", *PRICES, "v_min_pu", "v_max_pu"),
    "pairs": ("bus", "phase", "other_phase", "v_pu", *PRICES, "v_min_pu", "v_max_pu"),
    "binding": ("kind", "name", "side", "limit", "value", "unit", "shadow_price"),
    "violations": ("kind", "name", "side", "limit", "value", "unit", "shortfall", "would_do"),
    "settlement": ("participant", "role", "p_kw", "q_kvar", "payment", "cost", "surplus"),
    "history": Progress._fields,
    "buses": ("bus", "base_kv", "x", "y", "area"),
    "branches": ("name", "from_bus", "to_bus", "length", "unit"),
}
# Only a study that decides or settles controls has these.
OPTIONAL_COLUMNS = {"controls": ("element", "position", "setting", "position_before", "setting_before", "mode")}
# Every other column holds numbers.
TEXT_COLUMNS = {"der", "bus", "kind", "name", "side", "unit", "participant", "role", "stage", "from_bus", "to_bus"}
TEXT_COLUMNS |= {"where", "element", "basis", "time", "mode"}
FLAG_COLUMNS = {"rejected", "pmu", "observed"}

# A table is held by column, as plain Python values. None is a value that does not exist.
Table = Mapping[str, list[Any]]


def plain(values: Any) -> list[Any]:
    """A column of plain values, with None for whatever is not finite."""
    if (
        hasattr(values, "dtype")
        and values.dtype.kind != "O"
        and (values.dtype.kind != "f" or math.isfinite(values.sum()))
    ):
        return list(values.tolist())
    values = values.tolist() if hasattr(values, "tolist") else values
    return [None if isinstance(value, float) and not math.isfinite(value) else value for value in values]


def table(name: str, rows: list[Any]) -> Table:
    """A table from rows that list their values in the order of its columns."""
    return {column: plain([row[k] for row in rows]) for k, column in enumerate((COLUMNS | OPTIONAL_COLUMNS)[name])}


def frame(name: str) -> Any:
    def build(self: Tabled) -> pd.DataFrame:
        import pandas as pd

        found = pd.DataFrame(dict(self._table(name)), columns=self._columns_of(name))
        return found.astype({column: float for column in found if found[column].isna().all() and len(found)})

    return property(build, doc=f"The table `{name}`, as a new pandas frame.")


class Tabled:
    """What every kind of result has, and so what the summary, the map and the folder can rely on."""

    _columns: ClassVar[Mapping[str, tuple[str, ...]]] = COLUMNS
    _map: ClassVar[str] = "buses"  # the table of the buses' coordinates
    _tables: Mapping[str, Table]
    status: str
    message: str
    feeder: str
    seconds: Mapping[str, float]
    warnings: tuple[str, ...]

    @property
    def _saved(self) -> Mapping[str, tuple[str, ...]]:
        """The columns of the tables that this result has."""
        return {**self._columns} | {name: self._columns_of(name) for name in OPTIONAL_COLUMNS if name in self._tables}

    def _columns_of(self, name: str) -> tuple[str, ...]:
        return self._columns.get(name) or OPTIONAL_COLUMNS[name]

    def _table(self, name: str) -> Table:
        return self._tables.get(name) or {column: [] for column in self._columns_of(name)}

    def _rows(self, name: str) -> list[dict[str, Any]]:
        columns = self._table(name)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True, eq=False)
class Record(Tabled):
    status: Literal["optimal", "feasible", "infeasible", "failed"]
    method: str
    cost: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    rank_ratio: float | None = None
    replay_error_pu: float | None = None
    mismatch_kva: float | None = None
    areas: int = 0
    ranks: int = 1
    seconds: Mapping[str, float] = field(default_factory=dict)
    message: str = ""
    feeder: str = ""
    objective: str = "cost"
    solver: str = "tree"
    admm: Mapping[str, Any] | None = None
    warnings: tuple[str, ...] = ()
    cost_before: float | None = None
    _tables: Mapping[str, Table] = field(default_factory=dict, repr=False)
    _script: str | None = field(default=None, repr=False)  # the text of dispatch.dss
    _feeder_scripts: frozenset[str] = field(default=frozenset(), repr=False)  # which saving must not replace

    dispatch = frame("dispatch")
    nodes = frame("nodes")
    pairs = frame("pairs")
    binding = frame("binding")
    violations = frame("violations")
    settlement = frame("settlement")
    history = frame("history")
    buses = frame("buses")
    branches = frame("branches")
    controls = frame("controls")

    @property
    def _objective(self) -> Objective:
        return OBJECTIVES.get(self.objective, COST)

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json."""
        scalars = {each.name: getattr(self, each.name) for each in fields(self) if not each.name.startswith("_")}
        if "controls" not in self._tables:
            del scalars["cost_before"]
        return {"format": FORMAT, **scalars, "warnings": list(self.warnings)} | {
            name: self._rows(name) for name in self._saved
        }
