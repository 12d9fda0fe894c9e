"""Reads meter readings from a CSV file or a frame, one a row. What they name is checked later, against the network."""

import math
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from feeder3ph.io import bundled
from feeder3ph.io.paths import find, not_found
from feeder3ph.io.table import NOTES, Row, Table, read_table
from feeder3ph.study.faults import Faults, shown, suggestion
from feeder3ph.study.schema import LARGEST
from feeder3ph.support.errors import InputError

OF_BUSES, POWERS = ("v_pu", "v_squared_pu", "angle_deg"), ("p_kw", "q_kvar")
KINDS = (*OF_BUSES, *POWERS, "amps")
REQUIRED, OPTIONAL = ("kind", "where", "value", "sigma"), ("phase", "terminal")
LETTERS = {"a": 1, "b": 2, "c": 3}
# A finer sigma, absolute or as a share of the value, is below the rounding in a network's own equations.
FINEST_SIGMA = 1e-9


class Reading(NamedTuple):
    kind: str
    where: str
    phase: int | None = None
    terminal: int | None = None
    value: float = 0.0
    sigma: float = 1.0
    line: int | None = None  # None if no file gave it


def _path(source: Any) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"meters: give the path of a CSV file or a pandas frame, not {shown(source)}")
    name = os.fspath(source)
    examples = {each: bundled.meters_path(each) for each in bundled.names()}
    path = find(name) or examples.get(name.lower())
    if path is None or not path.is_file():
        raise InputError(not_found(name))
    return path


def _of_frame(frame: Any) -> Table:
    """As the file that it would be saved as, so its first row is line 2."""
    names, rows = [str(name).strip().lower() for name in frame.columns], []
    if len(set(names)) < len(names):
        raise InputError("meters: two columns have the same name; keep one")
    for line, values in enumerate(frame.astype(object).where(frame.notna(), "").itertuples(index=False), 2):
        cells = {name: str(value).strip() for name, value in zip(names, values, strict=True)}
        rows.append(Row(line, {name: cell for name, cell in cells.items() if cell}))
    return Table(1, tuple(name for name in names if not NOTES.fullmatch(name)), tuple(rows), ".")


class MeterFile:
    """The readings whose place could be read, and the faults by line, so that the network's can join them."""

    def __init__(self, source: Any) -> None:
        self.path = None if hasattr(source, "columns") and hasattr(source, "isna") else _path(source)
        self._name = str(self.path or "meters")
        if self.path:
            table = read_table(self.path, ("kind",), lambda column, cell: [cell] * (column in ("value", "sigma")))
        else:
            table = _of_frame(source)
        self.warnings, self._faults = table.warnings, list[tuple[int, str]]()
        known, place = (*REQUIRED, *OPTIONAL), f"{self._name}, line {table.line}"
        faults = [
            f"unknown column {shown(each)}{suggestion(each, known)}" for each in table.columns if each not in known
        ]
        faults += [f"there is no column {shown(each)}" for each in REQUIRED if each not in table.columns]
        if faults or not table.rows:
            raise InputError(*(f"{place}: {fault}" for fault in faults or ["there is no reading below the header"]))
        self.readings = [reading for row in table.rows if (reading := self._reading(table, row))]

    def refuse(self, line: int | None, cause: str) -> None:
        self._faults.append((line or 0, cause))

    @property
    def fault_count(self) -> int:
        return len(self._faults)

    def raise_any(self) -> None:
        faults = Faults(self._name)
        faults.warnings += self.warnings
        ordered = sorted(self._faults, key=lambda fault: fault[0])
        faults.extend(*(f"{self._name}, line {line}: {cause}" for line, cause in ordered))
        faults.raise_any()

    def _reading(self, table: Table, row: Row) -> Reading | None:
        if row.fault:
            self.refuse(row.line, f"this row {row.fault}")
            return None
        found: dict[str, Any] = {}
        for column in ("kind", "where", *OPTIONAL, "value", "sigma"):
            try:
                found[column] = _cell(table, column, row.cells.get(column, ""), found)
            except ValueError as error:
                self.refuse(row.line, f"{column}: {error}")
        return Reading(line=row.line, **found) if found.keys() >= {"kind", "where", *OPTIONAL} else None


def _cell(table: Table, column: str, cell: str, earlier: dict[str, Any]) -> Any:
    if not cell:
        if column in OPTIONAL:
            return None
        raise ValueError("the cell is empty; fill it, or remove the row")
    if column == "where":
        return cell
    if column == "kind":
        if cell.lower() not in KINDS:
            raise ValueError(f"there is no kind {shown(cell)}{suggestion(cell, KINDS)}")
        return cell.lower()
    if column == "phase" and cell.lower() in LETTERS:
        return LETTERS[cell.lower()]
    if column in OPTIONAL:
        # A frame writes a column with gaps as decimals.
        if not (whole := re.fullmatch(r"\+?([0-9]{1,6})([.,]0*)?", cell)):
            raise ValueError(f"{shown(cell)} is not a whole number such as 1, 2 or 3")
        return int(whole[1])
    value = table.number(cell)
    if not math.isfinite(value) or abs(value) > LARGEST:
        raise ValueError(f"{shown(cell)} is beyond the limit of {LARGEST:g}")
    if column == "sigma" and value <= 0:
        raise ValueError(f"{shown(cell)} is not above 0; give the reading's standard deviation, in its own unit")
    if column == "sigma" and value < (least := FINEST_SIGMA * max(1, abs(earlier.get("value", 0)))):
        raise ValueError(f"{shown(cell)} is finer than the arithmetic; give at least {least:.1g}")
    return value
