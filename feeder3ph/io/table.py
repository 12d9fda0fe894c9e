"""Reads a CSV file as people and spreadsheets save it, and never guesses at a number."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from feeder3ph.io.text import decode
from feeder3ph.study.faults import shown
from feeder3ph.support.errors import InputError

DELIMITERS = ",;\t|"
# Columns that are for the reader, and are skipped.
NOTES = re.compile(r"(note|comment|remark|description)s?")
# A row that starts so is a comment. "#2" is a name, "#N/A" a spreadsheet's error, and "#" alone may head a column.
COMMENTED = re.compile(r"#(?!$|\d|N/A$|[A-Z/0]+[!?]$)")
# Besides the other mark, these may group thousands. A plain space may not: it also separates a list's items.
GROUPERS = "'’\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
# How a number is written, by its decimal mark.
SPELLINGS = {
    mark: re.compile(
        rf"[-+]?((\d+|[1-9]\d{{0,2}}([{other}{GROUPERS}]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?", re.ASCII
    )
    for mark, other in [(".", ","), (",", ".")]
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
    mark: str | None  # the decimal mark, where the file shows which it uses
    warnings: tuple[str, ...] = ()

    def number(self, cell: str) -> float:
        """The cell's value, or a ValueError that says why it has none."""
        readings = _readings(cell)
        if not readings:
            raise ValueError(f"{shown(cell)} is not a number; write digits only, without a unit")
        values = sorted(set(readings.values()))
        written = "," if "," in cell else "."
        # Even among decimal commas, 1.025 may have been typed as a decimal.
        if len(values) > 1 and written != self.mark:
            decimal = cell.rstrip("0").rstrip(written) if cell.endswith("0") else cell + "0"
            fix = f"write {decimal} or {cell.replace(written, '')}"
            raise ValueError(f"{shown(cell)} could be {values[0]:g} or {values[1]:g}; {fix}")
        return readings[written] if len(values) > 1 else values[0]


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that can read it."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        for mark, spelling in SPELLINGS.items()
        if spelling.fullmatch(cell)
    }


def read_table(path: Path, keys: Collection[str], numbers: Callable[[str, str], list[str]]) -> Table:
    """The table under the first row that names one of the columns `keys`. Any lines above it are a title.

    `numbers(column, cell)` lists the numbers written in a cell; together they show the file's decimal mark.
    """
    text = decode(path)
    found = [(lines, each) for each in DELIMITERS if (lines := _from_header(path, text.content, each, keys))]
    if not found:
        wanted = " or ".join(f'"{key}"' for key in keys)
        raise InputError(f"{path}: no line is a header with a {wanted} column; separate columns with , or ; or tabs")
    ((line, header), *body), delimiter = max(found, key=lambda each: len(each[0][0][1]))
    header = [name.lower() for name in header]
    if twice := [name for name, count in Counter(header).items() if name and count > 1]:
        raise InputError(*(f"{path}, line {line}: there are two columns {shown(name)}; keep one" for name in twice))
    skipped = [str(number) for number, cells in body if COMMENTED.match(cells[0])]
    body = [(number, cells) for number, cells in body if not COMMENTED.match(cells[0])]
    rows = [_row(*each, header, delimiter) for each in body if [cell.lower() for cell in each[1]] != header]
    written = [each for row in rows for cell in row.cells.items() for each in numbers(*cell)]
    columns = tuple(name for name in header if name and not NOTES.fullmatch(name))
    doubts = text.doubts(
        [*((row.line, cell) for row in rows for cell in row.cells.values()), (line, " ".join(columns))]
    )
    if skipped:
        more = f" and {len(skipped) - 1} more" * (len(skipped) > 1)
        doubts.append(f"{path}, line {skipped[0]}{more}: a row that starts with # is skipped as a comment")
    return Table(line, columns, tuple(rows), _decimal_mark(written, delimiter), tuple(doubts))


def _row(line: int, cells: list[str], header: list[str], delimiter: str) -> Row:
    fault = None
    if any(cell and not name for name, cell in zip_longest(header, cells)):
        fault = f"has a cell that no column heads; name its column, or quote a value that holds {delimiter!r}"
    elif len(cells) > len(header) and delimiter == "," and re.search(r",[-+]?\d+,\d+,", ",".join(cells)):
        fault = "has more cells than the header, as if a decimal comma had split one; use a decimal point"
    elif cells[0].lower().rstrip(":") in ("total", "totals", "sum"):
        fault = "looks like a spreadsheet's totals; remove or rename it"
    named = zip(header, cells, strict=False)
    return Row(line, {name: cell for name, cell in named if name and cell and not NOTES.fullmatch(name)}, fault)


def _decimal_mark(numbers: list[str], delimiter: str) -> str | None:
    marks = {mark for readings in map(_readings, numbers) if len(readings) == 1 for mark in readings}
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    if not marks and delimiter != ";" and not any("," in number for number in numbers):
        return "."
    return marks.pop() if len(marks) == 1 else None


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
            comment = cells and cells[0].startswith(("#", "```")) and not any(cells[1:])
            heads = any(cell.lower() in keys for cell in cells) and not COMMENTED.match(cells[0])
            if any(cells) and not comment and (rows or heads):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: not a CSV file ({error})") from None
    return rows
