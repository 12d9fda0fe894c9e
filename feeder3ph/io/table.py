"""Reads a CSV file as people and spreadsheets save it, and never guesses at a number."""

import csv
import io
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from feeder3ph.errors import InputError
from feeder3ph.io.faults import shown
from feeder3ph.io.text import read_text

DELIMITERS = ",;\t|"
# How a number is written, by its decimal mark: plainly, or with its thousands grouped.
SPELLINGS = {
    mark: re.compile(rf"[-+]?((\d+|[1-9]\d{{0,2}}([{group} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?")
    for mark, group in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: dict[str, str]  # by column, without the empty ones
    fault: str | None = None  # why the cells cannot be told apart


@dataclass(frozen=True)
class Table:
    line: int  # the header's
    columns: tuple[str, ...]  # in lower case
    rows: tuple[Row, ...]
    marks: str  # the decimal marks that this file may be using

    def number(self, cell: str) -> float:
        """The cell's value, or a ValueError that says why it has none."""
        readings = _readings(cell)
        if not readings:
            raise ValueError(f"{shown(cell)} is not a number; write digits only, without a unit")
        values = set(readings.values())
        if len(values) > 1 and len(self.marks) == 1:
            return readings[self.marks]
        if len(values) > 1:
            small, large = sorted(values)
            mark = "," if "," in cell else "."
            raise ValueError(
                f"{shown(cell)} could be {small:g} or {large:g}; write {cell}0 or {cell.replace(mark, '')}"
            )
        return values.pop()


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that can read it."""
    cell = re.sub(r"\s", " ", cell).replace("\N{MINUS SIGN}", "-")
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        for mark, spelling in SPELLINGS.items()
        if spelling.fullmatch(cell)
    }


def read_table(path: Path, keys: Collection[str], numbers: Callable[[str, str], list[str]]) -> Table:
    """The table under the first row that names one of the columns `keys`. Any lines above it are a title.

    `numbers(column, cell)` lists the numbers written in a cell; together they show the file's decimal mark.
    """
    text = read_text(path)
    found = [(rows, delimiter) for delimiter in DELIMITERS if (rows := _from_header(path, text, delimiter, keys))]
    if not found:
        wanted = " or ".join(f'"{key}"' for key in keys)
        raise InputError(f"{path}: no line is a header with a {wanted} column; separate columns with , or ; or tabs")
    ((line, header), *body), delimiter = max(found, key=lambda each: len(each[0][0][1]))
    header = [name.lower() for name in header]
    if twice := sorted({name for name in header if name and header.count(name) > 1}):
        raise InputError(*(f"{path}, line {line}: there are two columns {shown(name)}; keep one" for name in twice))
    # A delimiter that ends every row is harmless; on only some, it is the mark of a decimal comma.
    width = max(len(header), min((len(cells) for _, cells in body), default=0))
    rows = []
    for number, cells in body:
        stray = any(cell for index, cell in enumerate(cells) if index >= len(header) or not header[index])
        fault = None
        if stray or len(cells) > width:
            fault = f"has a cell that no column heads; name its column, or quote a value that holds {delimiter!r}"
        if [cell.lower() for cell in cells] != header:
            rows.append(
                Row(number, {name: cell for name, cell in zip(header, cells, strict=False) if name and cell}, fault)
            )
    written = [_readings(each) for row in rows for cell in row.cells.items() for each in numbers(*cell)]
    marks = {mark for readings in written if len(readings) == 1 for mark in readings}
    if (
        not marks
        and delimiter != ";"
        and not any("," in each for row in rows for cell in row.cells.items() for each in numbers(*cell))
    ):
        marks = {"."}
    return Table(line, tuple(filter(None, header)), tuple(rows), "".join(marks))


def _from_header(path: Path, text: str, delimiter: str, keys: Collection[str]) -> list[tuple[int, list[str]]]:
    """The header and the rows below it that hold anything, each with its line."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows: list[tuple[int, list[str]]] = []
    line = 1
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if rows and any("\n" in cell for cell in cells):
                raise InputError(f"{path}, line {line}: a quoted cell runs over the end of the line; close its quote")
            comment = cells and cells[0].startswith("#") and not any(cells[1:])
            if any(cells) and not comment and (rows or any(cell.lower() in keys for cell in cells)):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not a CSV file ({error})") from None
    return rows
