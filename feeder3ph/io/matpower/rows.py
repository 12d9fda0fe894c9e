"""A case's matrices as rows of named numbers, each able to report a fault at its own line."""

import math
from dataclasses import dataclass

from feeder3ph.io.matpower.columns import COLUMNS, CONSTANTS
from feeder3ph.io.matpower.script import Script
from feeder3ph.study.faults import Faults
from feeder3ph.study.schema import LARGEST

FEWEST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4}
MAY_BE_INFINITE = frozenset({"PMAX", "PMIN", "QMAX", "QMIN", "VMAX", "VMIN", "RATE_A", "ANGMIN", "ANGMAX"})


@dataclass(frozen=True)
class Row:
    field: str
    number: int  # from 1
    values: list[float]
    place: str
    faults: Faults

    def __getitem__(self, column: str) -> float:
        """0 for an optional column that is left out. Only the entries that are used need to be numbers."""
        index = CONSTANTS[column] - 1
        value = self.values[index] if index < len(self.values) else 0.0
        if abs(value) <= LARGEST:
            return value
        if column in MAY_BE_INFINITE and not math.isnan(value):
            return math.copysign(math.inf, value)
        self.refuse(f"{column} is {value:g}; it must be a finite number")
        return 0.0

    def refuse(self, cause: str) -> None:
        self.faults.extend(f"{self.place}: mpc.{self.field}, row {self.number}: {cause}")


def rows_of(script: Script, faults: Faults) -> dict[str, list[Row]]:
    """The rows of each matrix. A case may do without `gencost`, and with a single bus, without `branch`."""
    rows = {}
    for field in COLUMNS:
        matrix = script.matrix(field)
        values = [] if matrix is None else matrix.tolist()
        if not values and (field in ("bus", "gen") or (field == "branch" and matrix is None)):
            faults.extend(f"{script.path}: mpc.{field} is missing or empty; this is not a MATPOWER case of version 2")
        elif values and len(values[0]) < FEWEST_COLUMNS[field]:
            faults.extend(f"{script.place(field)}: mpc.{field} has {len(values[0])} of {FEWEST_COLUMNS[field]} columns")
        rows[field] = [Row(field, k + 1, row, script.place(field, k), faults) for k, row in enumerate(values)]
    return rows
