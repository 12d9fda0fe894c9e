"""Scenarios: named sets of values that replace a study's own, from a file, a frame or a grid."""

import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any

from feeder3ph.io.paths import find, not_found
from feeder3ph.io.scenario_columns import NAME, Columns
from feeder3ph.io.study_file import read_study
from feeder3ph.io.table import MOST_ROWS, Table, read_table
from feeder3ph.study import Study
from feeder3ph.study.faults import MOST_FAULTS, shown
from feeder3ph.study.schema import is_list
from feeder3ph.support.errors import InputError

# A grid beyond this is a slip of the keyboard: at a second each, it would run for days.
MOST_SCENARIOS = MOST_ROWS
# Reads numbers that come from code or a command line, where the decimal mark is a point.
_PLAIN = Table(0, (), (), ".")


@dataclass(frozen=True)
class Scenario:
    name: str
    values: dict[str, float]  # by column; a cell left empty keeps the study's value
    faults: tuple[str, ...] = ()  # why this scenario cannot be solved
    warnings: tuple[str, ...] = ()


def read_scenarios(source: Any, study: Study) -> list[Scenario]:
    """The scenarios of a CSV file, a pandas frame or a list of dicts or of scenarios, in order.

    Pass `Inputs.study`, which names every DER singly. An unknown column or a repeated name raises an `InputError`;
    a bad cell is only its own scenario's fault.
    """
    columns = Columns(study)
    if isinstance(source, str | os.PathLike):
        origin = os.fspath(source)
        if not (path := find(origin)):
            raise InputError(not_found(origin))
        table = read_table(path, (NAME,), lambda column, cell: [cell] * (column != NAME), index=NAME)
        try:
            spelling = columns.spelling(table.columns, f"{origin}, line {table.line}")
        except InputError as error:
            raise InputError(*table.warnings, *error.faults) from None
        scenarios = [
            _scenario(f"{origin}, line {row.line}", f"line {row.line}", row.cells, spelling, table.number, row.fault)
            for row in table.rows
        ]
        scenarios = [replace(each, warnings=table.warnings) for each in scenarios]
    elif isinstance(source, list | tuple) and all(isinstance(each, Scenario) for each in source):
        origin, scenarios = "scenarios", list(source)
    else:
        origin, records = "scenarios", _records(source)
        spelling = columns.spelling(dict.fromkeys(column for record in records for column in record), origin)
        scenarios = [
            _scenario(f"{origin}, row {number}", f"row {number}", record, spelling, _number)
            for number, record in enumerate(records, 1)
        ]
    if not scenarios:
        raise InputError(f"{origin}: there is no scenario; add a row for each")
    if twice := [name for name, count in Counter(scenario.name for scenario in scenarios).items() if count > 1]:
        cause = "{}: two scenarios are called {}; give each its own name"
        raise InputError(*(cause.format(origin, shown(name)) for name in twice[:MOST_FAULTS]))
    return scenarios


def grid_of(axes: Sequence[str], study: Study) -> list[Scenario]:
    """Every combination of "KEY=A,B,C" and "KEY=FIRST:LAST:COUNT", the last axis changing fastest."""
    keys, values, faults = [axis.partition("=")[0].strip().lower() for axis in axes], [], []
    for axis in axes:
        try:
            values.append(_axis(axis.partition("=")[2]))
        except ValueError as error:
            faults.append(f"{shown(axis)}: {error}; write KEY=0.5,1,1.5 or KEY=FIRST:LAST:COUNT")
    try:
        spelling = Columns(study).spelling(keys, "the grid of values", named=False)
    except InputError as error:
        faults += error.faults
    if not axes or math.prod(map(len, values)) > MOST_SCENARIOS:
        faults.append(f"a grid of values needs at least one key, and at most {MOST_SCENARIOS} scenarios")
    if faults:
        raise InputError(*faults)
    points = (dict(zip(spelling.values(), point, strict=True)) for point in product(*values))
    return [Scenario(" ".join(f"{key}={value:.12g}" for key, value in point.items()), point) for point in points]


def apply(study: Study, scenario: Scenario) -> Study:
    """The study with the scenario's values. An `InputError` from here, or from binding it, concerns it alone."""
    if scenario.faults:
        raise InputError(*scenario.faults)
    columns = Columns(study)
    try:
        changed = columns.with_values(scenario.values)
    except ValueError as error:
        raise InputError(f"scenario {shown(scenario.name)}: {error}") from None
    return read_study(changed)


def _records(source: Any) -> list[dict[str, Any]]:
    """The rows of a frame or a list. Where there is no column of names, a row gets its index or its number."""
    if hasattr(source, "columns") and hasattr(source, "isna"):
        if any(source.index.names):
            source = source.reset_index(allow_duplicates=True)
        elif NAME not in (str(column).strip().lower() for column in source.columns):
            source = source.assign(**{NAME: list(source.index)})
        cells = source.astype(object).where(~source.isna(), None).values
        rows = [list(zip(source.columns, row, strict=True)) for row in cells]
    else:
        listed: list[Any] = list(source) if is_list(source) else [None]
        if not all(isinstance(row, Mapping) for row in listed):
            raise InputError("scenarios must be the path of a CSV file, a pandas frame or a list of dicts")
        rows = [list(row.items()) for row in listed]
    records = []
    for number, row in enumerate(rows, 1):
        record = {str(column).strip().lower(): cell for column, cell in row}
        if len(record) < len(row):
            raise InputError(f"scenarios, row {number}: a column is given twice; keep one")
        records.append({NAME: number} | record)
    return records


def _scenario(
    place: str,
    unnamed: str,
    cells: Mapping[str, Any],
    spelling: Mapping[str, str],
    number: Callable[[Any], float],
    fault: str | None = None,
) -> Scenario:
    given = {column: cell for column, cell in cells.items() if cell is not None and str(cell).strip()}
    name = str(given.pop(NAME, "")).strip()
    if fault or not name:
        return Scenario(name or unnamed, {}, (f"{place}: this row {fault or 'has no name; give it one'}",))
    values, faults = {}, []
    for column, cell in given.items():
        try:
            values[spelling[column]] = _finite(number(cell))
        except (ValueError, OverflowError) as error:
            faults.append(f"{place}: {spelling[column]}: {error}")
    return Scenario(name, values, tuple(faults))


def _number(cell: Any) -> float:
    if isinstance(cell, str):
        if "," in cell:
            raise ValueError(f"{shown(cell)} is text with a comma; give a number")
        return _PLAIN.number(cell.strip())
    if isinstance(cell, bool) or not isinstance(cell, Real):
        raise ValueError(f"{shown(cell)} is not a number")
    return float(cell)


def _finite(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number; leave it out to keep the study's value")
    return value


def _axis(text: str) -> list[float]:
    if not text.strip():
        raise ValueError("it has no values")
    values = [_finite(_number(each)) for each in text.split(":" if ":" in text else ",")]
    if ":" in text:
        if len(values) != 3 or values[2] % 1 or not 2 <= values[2] <= MOST_SCENARIOS:
            raise ValueError(f"a range ends with its count of values, from 2 to {MOST_SCENARIOS}")
        first, last, count = values
        values = [(first * (count - 1 - k) + last * k) / (count - 1) for k in range(int(count))]
    values = [float(f"{value:.12g}") for value in values]  # as the scenario's name shows them
    if len(set(values)) < len(values):
        raise ValueError("a value occurs twice")
    return values
