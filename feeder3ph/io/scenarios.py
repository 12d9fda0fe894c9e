"""Scenarios: named sets of values that replace a study's own, from a file, a frame or a grid."""

import math
import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from feeder3ph.errors import InputError
from feeder3ph.io.faults import MOST_FAULTS, shown, suggestion
from feeder3ph.io.schema import is_list
from feeder3ph.io.study_file import is_matpower, read_study
from feeder3ph.io.table import Table, read_table
from feeder3ph.study import Bid, Der, Study

NAME = "scenario"
FIELDS = {
    "": ("der_price_scale", "load_scale"),
    "grid": ("price", "q_price", "import_max_kw", "export_max_kw"),
    "limits": ("vmin", "vmax", "unbalance"),
    "der": ("price", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "kva", "quadratic", "q_price"),
    "bid": ("price", "max_kw"),
}
PER_PHASE = {("grid", "price"), ("grid", "q_price"), ("der", "price"), ("bid", "price")}
# A grid beyond this is a slip of the keyboard: at a second each, it would run for days.
MOST_SCENARIOS = 100_000
# Reads numbers that come from code or a command line, where the decimal mark is a point.
_PLAIN = Table(0, (), (), ".")


@dataclass(frozen=True)
class Scenario:
    name: str
    values: dict[str, float]  # by column; a cell left empty keeps the study's value
    faults: tuple[str, ...] = ()  # why this scenario cannot be solved


class _Target(NamedTuple):
    section: str
    field: str
    phase: int | None = None
    entries: tuple[int, ...] = ()  # which DERs or bids
    narrowness: float = math.inf  # of two columns that set one value, the narrower has the last word


def read_scenarios(source: Any, study: Study) -> list[Scenario]:
    """The scenarios of a CSV file, a pandas frame or a list of dicts or of scenarios, in order.

    Pass `Inputs.study`, which names every DER singly. An unknown column or a repeated name raises an `InputError`;
    a bad cell is only its own scenario's fault.
    """
    columns = _Columns(study)
    if isinstance(source, str | os.PathLike):
        origin = os.fspath(source)
        table = read_table(Path(source), (NAME,), lambda column, cell: [cell] * (column != NAME))
        spelling = columns.spelling(table.columns, f"{origin}, line {table.line}")
        scenarios = [
            _scenario(f"{origin}, line {row.line}", f"line {row.line}", row.cells, spelling, table.number, row.fault)
            for row in table.rows
        ]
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
        spelling = _Columns(study).spelling(keys, "the grid of values", named=False)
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
    columns = _Columns(study)
    study = columns.study
    records: dict[str, list[Any]] = {"": [study], "grid": [study.grid], "limits": [study.limits]}
    records |= {"der": list(study.der), "bid": list(study.bid)}
    try:
        changes = [(columns.target(column)[1], value) for column, value in scenario.values.items()]
        for target, value in sorted(changes, key=lambda change: (change[0].narrowness, change[0].phase or 0)):
            for index in target.entries or (0,):
                records[target.section][index] = _changed(records[target.section][index], target, value)
    except ValueError as error:
        raise InputError(f"scenario {shown(scenario.name)}: {error}") from None
    parts = {"grid": records["grid"][0], "limits": records["limits"][0], "der": records["der"], "bid": records["bid"]}
    return read_study(replace(records[""][0], **parts))


def _changed(record: Any, target: _Target, value: float) -> Any:
    if target.phase is None:
        return replace(record, **{target.field: value})
    if (old := getattr(record, target.field)) is None:
        owner = getattr(record, "name", None) or target.section
        raise ValueError(f"{owner} has no {target.field} for its other phases; give it one for all phases")
    values = [old] * 3 if isinstance(old, Real) else list(old)
    values[target.phase - 1] = value
    return replace(record, **{target.field: tuple(values)})


class _Columns:
    """What the columns of a scenario mean for one study."""

    def __init__(self, study: Study) -> None:
        self.study = study = read_study(study)
        self.entries: dict[str, Sequence[Der | Bid]] = {"der": study.der, "bid": study.bid}
        self.names = {
            section: {entry.name or getattr(entry, "element", ""): index for index, entry in enumerate(entries)}
            for section, entries in self.entries.items()
        }
        self.folded = {section: {name.lower(): name for name in names} for section, names in self.names.items()}
        self.plain = {
            ".".join(filter(None, map(str, [section, field, phase or ""]))): _Target(section, field, phase)
            for section in ("", "limits", *["grid"] * (not is_matpower(study.feeder)))
            for field in FIELDS[section]
            for phase in (None, *[1, 2, 3] * ((section, field) in PER_PHASE))
        }

    def spelling(self, columns: Iterable[str], place: str, named: bool = True) -> dict[str, str]:
        """Each column, with its DER's name spelt as in the study."""
        spelling: dict[str, str] = {}
        faults = []
        for column in columns:
            try:
                if column in spelling:
                    raise ValueError(f"{column} is given twice; keep one")
                if column != NAME or not named:
                    spelling[column] = self.target(column)[0]
            except ValueError as error:
                faults.append(f"{place}: {error}")
            if len(faults) == MOST_FAULTS:
                break
        if faults:
            raise InputError(*faults)
        return spelling

    def target(self, column: str) -> tuple[str, _Target]:
        column = column.lower()
        if column in self.plain:
            return column, self.plain[column]
        found = re.fullmatch(r"(der|bid)\.(.+)\.([^.\d][^.]*)(?:\.(\d{1,3}))?", column)
        if not found:
            known = [*self.plain, "der.NAME.price", "bid.NAME.price"]
            matpower = column.startswith("grid.") and is_matpower(self.study.feeder)
            hint = "; a MATPOWER case has generators instead of a grid" if matpower else suggestion(column, known)
            raise ValueError(f"unknown column {shown(column)}{hint}")
        section, name, field, phase = found.groups()
        names, folded = self.names[section], self.folded[section]
        if field not in FIELDS[section]:
            raise ValueError(f"{column}: a scenario cannot set {shown(field)}{suggestion(field, FIELDS[section])}")
        if phase and ((section, field) not in PER_PHASE or phase not in ("1", "2", "3")):
            raise ValueError(f"{column}: only a price can be set for one phase, and that is 1, 2 or 3")
        group = name.endswith("*") and name not in folded
        matches = [each for each in folded if each.startswith(name[:-1])] if group else [name]
        if not (chosen := [folded[each] for each in matches if each in folded]):
            raise ValueError(f"{column}: the study has no {section} {shown(name)}{suggestion(name, names)}")
        if field == "price" and (stepped := [each for each in chosen if self.entries[section][names[each]].blocks]):
            hint = "; use der_price_scale" if section == "der" else ""
            raise ValueError(f"{column}: {stepped[0]} has blocks instead of one price{hint}")
        spelt = ".".join(filter(None, [section, name if group else chosen[0], field, phase]))
        entries = tuple(names[each] for each in chosen)
        return spelt, _Target(section, field, int(phase) if phase else None, entries, len(name) if group else math.inf)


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
