"""Reads a CSV file as people and spreadsheets save it, and never guesses at a number."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import chain, product, takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple

from feeder3ph.io.text import decode
from feeder3ph.study.faults import shown
from feeder3ph.support.errors import InputError

# A table within these is read in seconds, and in well under 1 GB.
MAX_TABLE_BYTES = 32 * 2**20
MOST_ROWS, MOST_CELLS, MOST_LINE_CHARACTERS, MOST_TITLE_LINES = 100_000, 2_000_000, 1_000_000, 1000
DELIMITERS = ",;\t|"
# How pandas heads its index: not at all, or once that has been read back or reset. Each round trip adds a column.
UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)*|index|level_\d")
INDEX, MOST_INDICES = "(index)", 8
# What spreadsheets write for true and false in their languages, and what people type.
TRUE_WORDS = (
    "TRUE WAHR VRAI VERDADERO VERDADEIRO VERO WAAR SANT SAND SANN TOSI PRAWDA PRAVDA IGAZ DOĞRU ИСТИНА ІСТИНА ΑΛΗΘΕΣ "
    "ΑΛΗΘΗΣ CERT ADEVĂRAT TÕENE EGIA 1 1.0 1,0 YES Y JA OUI SI SÍ SÌ SIM"
)
FALSE_WORDS = (
    "FALSE FALSCH FAUX FALSO ONWAAR FALSKT FALSK USANN EPÄTOSI FAŁSZ NEPRAVDA HAMIS YANLIŞ ЛОЖЬ ХИБНІСТЬ ΨΕΥΔΕΣ "
    "ΨΕΥΔΗΣ FALS VÄÄR GEZURRA 0 0.0 0,0 NO N NEIN NEE NEJ NON NÃO"
)
# Excel's plain CSV is in the code page of its language, and is read here as Windows-1252.
CODE_PAGES = "cp1250", "cp1251", "cp1253", "cp1254"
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

    def flag(self, cell: str) -> bool:
        """The cell's truth, or a ValueError."""
        if (value := _flags().get(cell.upper())) is None:
            raise ValueError(f"{shown(cell)} is neither true nor false; write one of those")
        return value


@cache
def _flags() -> dict[str, bool]:
    flags = dict.fromkeys(TRUE_WORDS.split(), True) | dict.fromkeys(FALSE_WORDS.split(), False)
    for (word, value), page in product(list(flags.items()), CODE_PAGES):
        with suppress(UnicodeError):
            flags[word.encode(page).decode("cp1252").upper()] = value
    return flags


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that can read it."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        for mark, spelling in SPELLINGS.items()
        if spelling.fullmatch(cell)
    }


def read_table(
    path: Path, keys: Collection[str], numbers: Callable[[str, str], list[str]], index: str | None = None
) -> Table:
    """The table under the first row that names one of the columns `keys`. Any lines above it are a title.

    `numbers(column, cell)` lists the numbers written in a cell; together they show the file's decimal mark. A frame's
    unnamed index is skipped, unless the table lacks the column `index`: then it stands for that one. Row numbers do so
    only if `index` is among the `keys`.
    """
    text = decode(path, MAX_TABLE_BYTES)
    lines = io.StringIO(text.content, newline="").readlines()
    first, delimiter = _find_header(path, lines, keys, index in keys)
    (line, header), *body = _cells(path, lines, first, delimiter, doubts := list[str]())
    header = [name.lower() for name in header]
    skipped = [str(number) for number, cells in body if COMMENTED.match(cells[0])]
    body = [each for each in body if not COMMENTED.match(each[1][0]) and [cell.lower() for cell in each[1]] != header]
    for place, _ in enumerate(takewhile(UNNAMED.fullmatch, header[:MOST_INDICES])):
        labels = [cells[place] if place < len(cells) else "" for _, cells in body]
        worded = next((label for label in labels if label and not label.isdecimal()), None)
        header[place] = index if index and index not in header and all(labels) and (worded or index in keys) else INDEX
        if worded and header[place] == INDEX:
            doubts.append(f"{path}, line {line}: column {place + 1} has no name and is skipped, with {shown(worded)}")
    if twice := [name for name, count in Counter(header).items() if name not in ("", INDEX) and count > 1]:
        raise InputError(*(f"{path}, line {line}: there are two columns {shown(name)}; keep one" for name in twice))
    columns = tuple(name for name in header if name and name != INDEX and not NOTES.fullmatch(name))
    if not any(key in columns for key in keys):
        raise _no_header(path, keys)
    wanted, indices = frozenset(columns), header.count(INDEX)
    rows = [_row(*each, header, wanted, delimiter) for each in body if any(each[1][indices:])]
    written = {each for row in rows for cell in row.cells.items() for each in numbers(*cell)}
    used = ((row.line, cell) for row in rows for cell in row.cells.values())
    doubts += text.doubts(chain(used, [(line, " ".join(columns))]))
    if skipped:
        more = f" and {len(skipped) - 1} more" * (len(skipped) > 1)
        doubts.append(f"{path}, line {skipped[0]}{more}: a row that starts with # is skipped as a comment")
    return Table(line, columns, tuple(rows), _decimal_mark(written, delimiter), tuple(doubts))


def _row(line: int, cells: list[str], header: list[str], wanted: Collection[str], delimiter: str) -> Row:
    fault = None
    if any(cell and not name for name, cell in zip_longest(header, cells)):
        fault = f"has a cell that no column heads; name its column, or quote a value that holds {delimiter!r}"
    elif len(cells) > len(header) and delimiter == "," and re.search(r",[-+]?\d+,\d+,", ",".join(cells)):
        fault = "has more cells than the header, as if a decimal comma had split one; use a decimal point"
    elif cells[0].lower().rstrip(":") in ("total", "totals", "sum"):
        fault = "looks like a spreadsheet's totals; remove or rename it"
    named = zip(header, cells, strict=False)
    return Row(line, {name: cell for name, cell in named if cell and name in wanted}, fault)


def _decimal_mark(numbers: Collection[str], delimiter: str) -> str | None:
    marks = {mark for readings in map(_readings, numbers) if len(readings) == 1 for mark in readings}
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    if not marks and delimiter != ";" and not any("," in number for number in numbers):
        return "."
    return marks.pop() if len(marks) == 1 else None


def _no_header(path: Path, keys: Collection[str]) -> InputError:
    wanted = " or ".join(f'"{key}"' for key in keys)
    return InputError(
        f"{path}: no line is a header with a {wanted} column, within the first {MOST_TITLE_LINES:,}; separate columns "
        "with , or ; or tabs"
    )


def _find_header(path: Path, lines: list[str], keys: Collection[str], indexed: bool) -> tuple[int, str]:
    """The number of lines above the header, and the delimiter that gives it the most cells."""
    if max(map(len, lines), default=0) > MOST_LINE_CHARACTERS:
        raise InputError(f"{path}: a line is longer than the limit of {MOST_LINE_CHARACTERS:,} characters")
    found = []
    for delimiter in DELIMITERS:
        reader, above = csv.reader(lines[:MOST_TITLE_LINES], delimiter=delimiter, skipinitialspace=True), 0
        with suppress(csv.Error):  # a cell too long, as a whole line may be under another delimiter
            for row in reader:
                cells = [cell.strip().lower() for cell in row]
                if any(cell in keys for cell in cells) and not COMMENTED.match(cells[0]):
                    found.append((True, len(cells), above, delimiter))
                    break
                if indexed and not above and any(cells[1:]) and UNNAMED.fullmatch(cells[0]):
                    found.append((False, len(cells), above, delimiter))
                above = reader.line_num
    if not found:
        raise _no_header(path, keys)
    return max(found, key=lambda each: each[:2])[2:]


def _cells(path: Path, lines: list[str], first: int, delimiter: str, doubts: list[str]) -> list[tuple[int, list[str]]]:
    """The header and the rows below it that hold anything, each with its line. A break in a cell becomes a space."""
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    cell = rf' *+(?:"(?:[^"]|"")*+" *+|(?!")[^{delimiter}\n]*+)'
    well_quoted = re.compile(rf"{cell}(?:[{delimiter}]{cell})*+\n?")
    rows: list[tuple[int, list[str]]] = []
    end, count = first, 0
    try:
        for row in reader:
            line, end = end + 1, first + reader.line_num
            if not any(row):
                continue
            if end > line:  # a stray quote must not swallow the rows below it
                if not well_quoted.fullmatch("".join(lines[line - 1 : end])):
                    raise InputError(
                        f"{path}, line {line}: a quoted cell runs over the end of the line; close its quote"
                    )
                inside = (part for each in row for part in each.split("\n")[1:])
                if rows and not doubts and any(part.count(delimiter) >= len(rows[0][1]) - 1 for part in inside):
                    doubts.append(f"{path}, line {line}: a quoted cell runs to line {end}, over what looks like a row")
                row = [" ".join(each.split()) if "\n" in each else each for each in row]
            cells = [each.strip() for each in row]
            if any(cells) and not (cells[0].startswith(("#", "```")) and not any(cells[1:])):
                rows.append((line, cells))
            count += len(cells)
            if len(rows) - 1 > MOST_ROWS or count > MOST_CELLS:
                limit = f"{MOST_CELLS:,} cells" if count > MOST_CELLS else f"{MOST_ROWS:,} rows"
                raise InputError(f"{path}, line {line}: the table passes the limit of {limit} here; split it")
    except csv.Error as error:
        raise InputError(f"{path}, line {end + 1}: not a CSV file, or a quote is never closed ({error})") from None
    return rows
