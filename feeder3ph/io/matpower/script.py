"""Interprets a case file's assignments. Nothing is executed, and any other statement is refused by its line."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from feeder3ph.io.matpower.columns import COLUMNS, CONSTANTS, INDEX_FUNCTIONS
from feeder3ph.io.matpower.expression import Unreadable, row_of, selection, value_of
from feeder3ph.io.text import read_text
from feeder3ph.study.faults import MOST_FAULTS, shown
from feeder3ph.support.arrays import Reals
from feeder3ph.support.errors import InputError

# Room for some 100,000 buses.
MAX_CASE_BYTES = 64 * 2**20
# A quote straight after a value is a transpose, and opens no string.
PIECE = re.compile(
    r"""(?<![\w)\]}.'])'(?:[^']|'')*'|"[^"]*"|[%#].*|\.\.\..*|[][(){};,]|(?:[^][(){};,'"%#.]|\.(?!\.\.))+|."""
)
ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*(\([^=]*\))?\s*=(?!=)\s*(.*)", re.DOTALL)
# Fields that only describe a case, or record an earlier solution of it.
DESCRIPTIVE = frozenset(
    {"areas", "bus_name", "branch_name", "gen_name", "gentype", "genfuel", "name", "casename", "f", "et", "success"}
)
# Stands for the line break after "...", which does not end a matrix's row.
CONTINUED = "\v"


class Script:
    """The matrices of a case file as they stand at its end."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._case = "mpc"
        self._variables: dict[str, Reals] = {}
        self._lines: dict[str, list[int]] = {}  # of each row
        faults: list[str] = []
        opened = closed = False
        for line, statement in _statements(path):
            try:
                if header := re.fullmatch(r"function\s+\[?\s*(\w+)\s*\]?\s*=\s*\w+\s*(\(\s*\))?", statement):
                    if opened or self._variables:
                        raise Unreadable("a case file has one function, at its start")
                    self._case, opened = header[1], True
                elif statement in ("return", "end", "endfunction"):
                    closed = True
                elif closed:
                    raise Unreadable("it follows the function's end")
                else:
                    with np.errstate(all="ignore"):
                        self._interpret(statement, line)
            except InputError as error:
                faults += error.faults
                break  # later statements would only miss this matrix
            except (Unreadable, RecursionError) as error:
                cause = error if isinstance(error, Unreadable) else "it is nested too deeply"
                fault = f"{path}, line {line}: cannot interpret {shown(statement.splitlines()[0])}: {cause}"
                faults.append(fault if faults else f"{fault}; remove it, or write the case anew with savecase")
        if faults:
            raise InputError(*faults[:MOST_FAULTS])

    def matrix(self, field: str) -> Reals | None:
        return self._variables.get(f"{self._case}.{field}")

    def place(self, field: str, row: int = 0) -> str:
        lines = self._lines[f"{self._case}.{field}"]
        return f"{self.path}, line {lines[min(row, len(lines) - 1)]}"

    def _interpret(self, statement: str, line: int) -> None:
        if statement == "define_constants":
            self._variables |= {name: np.full((1, 1), float(value)) for name, value in CONSTANTS.items()}
        elif (call := re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(\w+)(\(\))?", statement)) and call[2] in INDEX_FUNCTIONS:
            named = zip(call[1].replace(",", " ").split(), INDEX_FUNCTIONS[call[2]], strict=False)
            self._variables |= {name: np.full((1, 1), float(value)) for name, value in named}
        elif statement.startswith("function"):
            raise Unreadable("a case must be of version 2, and start function mpc = NAME")
        elif assignment := ASSIGNMENT.fullmatch(statement):
            self._assign(
                assignment[1], assignment[2], assignment[3], line + statement.count("\n", 0, assignment.start(3))
            )
        else:
            raise Unreadable("only assignments of numbers and simple arithmetic are read")

    def _assign(self, name: str, index: str | None, text: str, line: int) -> None:
        owner, _, field = name.partition(".")
        if owner == self._case and field not in (*COLUMNS, "baseMVA"):
            if field == "version" and text.strip("'\"") != "2":
                raise Unreadable("only version 2 of the format is read")
            if field not in (*DESCRIPTIVE, "version") and (index or not re.fullmatch(r"\[\s*\]|\{\s*\}", text)):
                what = "DC lines are" if field.startswith("dcline") else f"{name} could change the problem, and is"
                raise Unreadable(f"{what} not modelled")
        elif index is None:
            literal = re.fullmatch(r"\[([^][]*)\]", text)
            self._lines[name] = [line]
            value = self._literal(name, literal[1], line) if literal else value_of(text, self._variables)
            self._variables[name] = value.copy()
        elif name in self._variables:
            matrix = self._variables[name]
            chosen, value = selection(index, matrix, self._variables), value_of(text, self._variables)
            if value.size != 1 and value.squeeze().shape != matrix[chosen].squeeze().shape:
                raise Unreadable("its two sides differ in size")
            matrix[chosen] = value if value.size == 1 else value.reshape(matrix[chosen].shape)
        else:
            raise Unreadable(f"{name} is not set above")

    def _literal(self, name: str, body: str, line: int) -> Reals:
        rows: list[list[float]] = []
        lines = []
        for text in body.split("\n"):
            for row in filter(str.strip, text.split(";")):
                try:
                    rows.append(row_of(row, self._variables))
                except Unreadable as error:
                    raise InputError(f"{self.path}, line {line}: cannot read this row of {name}: {error}") from None
                if len(rows[-1]) != len(rows[0]):
                    cause = f"this row of {name} has {len(rows[-1])} entries, and its first has {len(rows[0])}"
                    raise InputError(f"{self.path}, line {line}: {cause}")
                lines.append(line)
            line += 1 + text.count(CONTINUED)
        self._lines[name] = lines or self._lines[name]
        return np.array(rows, float) if rows else np.zeros((0, 0))


def _statements(path: Path) -> Iterator[tuple[int, str]]:
    """Each statement, without comments, and the line where it starts."""
    pieces: list[str] = []
    start = depth = commented = 0
    for number, line in enumerate([*read_text(path, MAX_CASE_BYTES).split("\n"), ""], 1):
        commented += line.strip() == "%{"
        found = [] if commented else PIECE.findall(line)
        commented -= commented > 0 and line.strip() == "%}"
        continued = bool(found) and found[-1].startswith("...")
        for piece in [*found[: len(found) - continued], CONTINUED if continued else "\n"]:
            depth += (piece in "([{") - (piece in ")]}")
            if piece in ";,\n" and depth <= 0:
                if pieces:
                    yield start, "".join(pieces).strip()
                pieces, depth = [], 0
            elif piece[0] not in "%#" and (pieces or piece.strip()):
                start = start if pieces else number
                pieces.append(piece)
    if pieces:
        raise InputError(f"{path}, line {start}: a bracket opened here is never closed; the file may be cut short")
