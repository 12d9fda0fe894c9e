"""A sweep as pandas frames."""

import io
from typing import ClassVar

import pandas as pd

from feeder3ph.io.output import encoded
from feeder3ph.result import TEXT_COLUMNS
from feeder3ph.sweeping.records import DISPATCH_COLUMNS, PRICE_COLUMNS, Swept

TEXT = TEXT_COLUMNS | {"scenario", "status", "message", "warnings"}


class Sweep(pd.DataFrame):
    """The table of sweep.csv, a row for each scenario, with the sweep's other tables as attributes.

    Whatever is derived from it is a plain frame.
    """

    _metadata: ClassVar[list[str]] = ["dispatch", "prices", "swept", "objective"]
    dispatch: pd.DataFrame
    prices: pd.DataFrame
    swept: list[str]  # the names of the columns that the scenarios set

    objective: str

    @property
    def summary(self) -> pd.DataFrame:
        """The same table, as a plain frame."""
        return pd.DataFrame(self, copy=True)


def _typed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.astype({name: int if name in ("phase", "rank") else float for name in frame if name not in TEXT})


def frames(swept: Swept) -> Sweep:
    records, table = swept.records, Sweep(_typed(pd.DataFrame(swept.summary, columns=swept.columns)))
    text = "".join([",".join(PRICE_COLUMNS), "\n", *(record.prices for record in records)])
    prices = pd.read_csv(io.BytesIO(encoded(text)), usecols=PRICE_COLUMNS[2:])
    prices.insert(0, "scenario", [record.summary["scenario"] for record in records for _ in record.buses])
    prices.insert(1, "bus", [bus for record in records for bus in record.buses])
    table.prices, table.swept = _typed(prices), list(swept.swept)
    table.objective = swept.objective
    table.dispatch = _typed(pd.DataFrame([row for each in records for row in each.dispatch], columns=DISPATCH_COLUMNS))
    return table
