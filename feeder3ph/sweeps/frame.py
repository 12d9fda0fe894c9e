"""A sweep as pandas frames."""

import io
from collections.abc import Sequence
from typing import ClassVar

import pandas as pd

from feeder3ph.results.record import TEXT_COLUMNS
from feeder3ph.support.files import encoded
from feeder3ph.sweeps.records import DISPATCH_COLUMNS, PAIR_COLUMNS, PRICE_COLUMNS, Swept, long_columns

TEXT = TEXT_COLUMNS | {"scenario", "status", "message", "warnings"}


class Sweep(pd.DataFrame):
    """The table of sweep.csv, a row for each scenario, with the sweep's other tables as attributes.

    Whatever is derived from it is a plain frame.
    """

    _metadata: ClassVar[list[str]] = ["dispatch", "prices", "pairs", "swept", "objective"]
    dispatch: pd.DataFrame
    prices: pd.DataFrame
    pairs: pd.DataFrame
    swept: list[str]  # the names of the columns that the scenarios set
    objective: str

    @property
    def summary(self) -> pd.DataFrame:
        """The same table, as a plain frame."""
        return pd.DataFrame(self, copy=True)


def _typed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.astype(
        {name: int if name in ("step", "phase", "other_phase", "rank") else float for name in frame if name not in TEXT}
    )


def _long(columns: tuple[str, ...], parts: list[tuple[str, str, Sequence[str]]]) -> pd.DataFrame:
    """From each scenario's name, its lines of CSV, and the buses in them."""
    text = "".join([",".join(columns), "\n", *(lines for _, lines, _ in parts)])
    frame = pd.read_csv(io.BytesIO(encoded(text)), usecols=[name for name in columns[1:] if name != "bus"])
    frame.insert(0, "scenario", [scenario for scenario, _, buses in parts for _ in buses])
    frame.insert(columns.index("bus"), "bus", [bus for _, _, buses in parts for bus in buses])
    return _typed(frame)


def frames(swept: Swept) -> Sweep:
    records, table = swept.records, Sweep(_typed(pd.DataFrame(swept.summary, columns=swept.columns)))
    prices, pairs, dispatch = (
        long_columns(each, swept.stepped) for each in (PRICE_COLUMNS, PAIR_COLUMNS, DISPATCH_COLUMNS)
    )
    table.prices = _long(prices, [(each.summary["scenario"], each.prices, each.buses) for each in records])
    table.pairs = _long(pairs, [(each.summary["scenario"], each.pairs, each.pair_buses) for each in records])
    table.swept, table.objective = list(swept.swept), swept.objective.name
    table.dispatch = _typed(pd.DataFrame([row for each in records for row in each.dispatch], columns=dispatch))
    return table
