"""Reads a horizon's profiles: a row for each step, from a CSV file, a pandas frame, or lists."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from feeder3ph.io.paths import find, not_found
from feeder3ph.io.table import Table, read_table
from feeder3ph.io.timestamps import out_of_step
from feeder3ph.study import Horizon, Study
from feeder3ph.study.faults import Faults, shown
from feeder3ph.study.profiles import Profiles
from feeder3ph.study.schema import is_list
from feeder3ph.support.errors import InputError

STEP, HOUR = "step", "hour"
# Where there are several, as `date` and `time`, they are read as one, in this order.
TIMES = "date", "time", "timestamp", "datetime", "date_time", "date/time", "date time"
WHEN = STEP, HOUR, *TIMES
MOST_LISTED = 5  # rows that are out of step: one wrong `minutes` makes them all so
_KEY = "horizon", "profiles"

Rows = list[tuple[str, Mapping[str, Any]]]  # each with its place


def with_profiles(study: Study, folder: Path, faults: Faults) -> Study:
    """The study with its profiles read. If they give the grid's price at every step, the study needs none."""
    horizon, grid, found = study.horizon, study.grid, None
    if horizon is None or horizon.profiles is None:
        return study
    try:
        usable = not any(("horizon", key) in faults for key in ("steps", "minutes"))
        found = _read(horizon, folder, faults) if usable else None
    except InputError as error:
        faults.extend(*error.faults)
    if found is None:
        faults.mark(("grid", "price"))
    elif grid.price is None:
        priced = ["grid.price" in row or {f"grid.price.{k}" for k in "123"} <= row.keys() for row in found.rows]
        if any(priced):
            grid = replace(grid, price=found.rows[0].get("grid.price", 0.0))
            lacking = [place for place, has in zip(found.places, priced, strict=False) if not has][:MOST_LISTED]
            faults.extend(*(f"{place}: grid.price is empty; fill it in, or give [grid] a price" for place in lacking))
    return replace(study, horizon=replace(horizon, profiles=found), grid=grid)


def _read(horizon: Horizon, folder: Path, faults: Faults) -> Profiles | None:
    """None if they have a fault, which is then among `faults`."""
    source, before = horizon.profiles, len(faults.messages)
    if isinstance(source, Profiles):
        origin, rows, table = source.header, list[Any](), None
    elif isinstance(source, str):
        if not (path := find(source, folder)):
            faults.add(_KEY, not_found(source, folder))
            return None
        table = read_table(
            path, WHEN, lambda column, cell: [cell] * (column not in TIMES and ":" not in cell), index=TIMES[2]
        )
        faults.warnings += table.warnings
        faults.extend(*(f"{path}, line {row.line}: this row {row.fault}" for row in table.rows if row.fault))
        origin, rows = f"{path}, line {table.line}", [(f"{path}, line {row.line}", row.cells) for row in table.rows]
    else:
        origin, rows, table = "horizon.profiles", _given(source, faults), Table(0, (), (), ".")
    found = source if table is None else _profiles(origin, rows, table.number, horizon, faults)
    if found and len(found.rows) != horizon.steps and len(faults.messages) == before:
        count, places = len(found.rows), found.places
        place = places[min(horizon.steps, count - 1)] if places else origin
        fault = "this row is past the last step" if count > horizon.steps else "the profiles end here"
        rows_given = "there is 1 row" if count == 1 else f"there are {count:,} rows"
        faults.extend(f"{place}: {fault}: {rows_given}, and horizon.steps is {horizon.steps:,}")
    if len(faults.messages) == before:
        return found
    faults.mark(_KEY)
    return None


def _given(source: Any, faults: Faults) -> Rows:
    """A frame's index counts as a column if it has a name or holds times."""
    if hasattr(source, "columns") and hasattr(source, "isna"):
        if source.index.dtype.kind == "M":
            source = source.rename_axis(index="timestamp")
        source = source.reset_index(allow_duplicates=True) if any(source.index.names) else source
        source = source.astype(object).where(~source.isna(), None).to_dict("records")
    elif isinstance(source, Mapping):
        columns = {name: list(values) for name, values in source.items() if is_list(values)}
        if len(columns) < len(source) or len(set(map(len, columns.values()))) != 1:
            faults.add(_KEY, "each of its columns must be a list with a value for every step")
            return []
        source = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if not all(isinstance(row, Mapping) for row in source):
        faults.add(_KEY, "must be the path of a CSV file, a pandas frame, a table of lists or a list of dicts")
        return []
    cells = ({str(name).strip().lower(): str(cell) for name, cell in row.items() if cell is not None} for row in source)
    return [(f"horizon.profiles, row {number}", row) for number, row in enumerate(cells, 1)]


def _profiles(origin: str, rows: Rows, number: Callable[[str], float], horizon: Horizon, faults: Faults) -> Profiles:
    columns = dict.fromkeys(column for _, cells in rows for column in cells)
    clocks = [name for name in (*TIMES, HOUR) if name in columns]
    if HOUR in clocks and not any(":" in cells.get(HOUR, "") for _, cells in rows):
        clocks = []  # hours as numbers, which a date beside them does not make timestamps
    times = [" ".join(cells.get(name, "") for name in clocks).strip() for _, cells in rows] if clocks else []
    if times:
        breaks = out_of_step(times, horizon.minutes)
    elif HOUR in columns:
        breaks = list(_miscounted(rows, HOUR, horizon.minutes / 60, number))
    else:
        breaks = []
    if STEP in columns:
        breaks = list(_miscounted(rows, STEP, 1, number)) + breaks
    faults.extend(*(f"{rows[row][0]}: {cause}" for row, cause in breaks[:MOST_LISTED]))
    values: list[dict[str, float]] = [{} for _ in rows]
    for (place, cells), found in zip(rows, values, strict=True):
        for column in (name for name in cells if name not in WHEN):
            try:
                found[column] = number(cells[column])
                if not math.isfinite(found[column]):
                    raise ValueError(f"{shown(cells[column])} is not a finite number")
            except ValueError as error:
                faults.extend(f"{place}: {column}: {error}")
    # In a series of measurements, an empty cell is more often a lost value than a wish for the study's.
    for column in (name for name in columns if name not in WHEN):
        if empty := [place for place, cells in rows if column not in cells]:
            more = f" and in {len(empty) - 1} more rows" * (len(empty) > 1)
            faults.warnings.append(f"{empty[0]}: {column} is empty here{more}, so the study's own value holds")
    return Profiles(tuple(values), tuple(times), origin, tuple(place for place, _ in rows))


def _miscounted(rows: Rows, column: str, stride: float, number: Callable[[str], float]) -> Iterator[tuple[int, str]]:
    """Steps count from 0. Hours may start anywhere, and wrap at midnight."""
    last = -1.0 if column == STEP else None
    for row, (_, cells) in enumerate(rows):
        try:
            value = number(cells.get(column, ""))
        except ValueError:
            yield row, f"its {column} must be a number, not {shown(cells.get(column, ''))}"
            return
        apart = stride if last is None else value - last
        if min(abs(apart - stride), abs(apart + 24 * (column == HOUR) - stride)) > 0.03 * stride:
            if last == -1:
                cause = f"the first step is {value:g}; count them from 0"
            elif apart == 0:
                cause = f"{column} {value:g} repeats the row before"
            else:
                cause = f"{column} {value:g} follows {last:g}, where {value - apart + stride:g} was due"
            yield row, cause + ", so there is a gap" * (apart > stride and last != -1)
        last = value
