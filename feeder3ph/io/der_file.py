"""Reads DERs, stores or vehicles from a CSV file: a row for each, a column for each key."""

import re
from pathlib import Path
from typing import Any

from feeder3ph.io.table import Table, read_table
from feeder3ph.study import Der, Ev, Storage
from feeder3ph.study.faults import Faults, dotted, shown, suggestion
from feeder3ph.study.schema import KEYS
from feeder3ph.support.errors import InputError

PHASE_PRICES = ("price.1", "price.2", "price.3")
SECTIONS = {"der": (Der, "DER"), "storage": (Storage, "store"), "ev": (Ev, "vehicle")}
WORDS, FLAGS = ("name", "bus", "element", "conn"), ("balanced", "on_off")


def read_entries(path: Path, section: str, first: int, faults: Faults) -> list[dict[str, Any]]:
    """Each row as a table of that section. `first` is the number of them that the study has before these."""
    table, (kind, noun) = read_table(path, ("bus", "element"), _numbers, index="name"), SECTIONS[section]
    faults.warnings += table.warnings
    known = (*KEYS[kind], *PHASE_PRICES * (kind is Der))
    if unknown := [name for name in table.columns if name not in known]:
        place = f"{path}, line {table.line}"
        raise InputError(*(f"{place}: unknown column {shown(name)}{suggestion(name, known)}" for name in unknown))
    if not table.rows:
        raise InputError(
            f"{path}: there is no {noun} below the header; add a row, or remove {section}_file from the study"
        )
    ders: list[dict[str, Any]] = []
    for row in table.rows:
        if row.fault:
            faults.extend(f"{path}, line {row.line}: this row {row.fault}")
            continue
        key = section, first + len(ders)
        faults.places[dotted(key)] = f"{path}, line {row.line}"
        if (label := row.cells.get("name") or row.cells.get("element")) and label.isprintable():
            faults.labels[key] = label
        der = {}
        for column, cell in row.cells.items():
            try:
                der[column] = _value(table, column, cell)
            except ValueError as error:
                faults.add((*key, *column.split(".")), str(error))
        if any(column in der for column in PHASE_PRICES):
            general = der.pop("price", None)
            prices = [der.pop(column, general) for column in PHASE_PRICES]
            if None not in prices:
                der["price"] = prices
            elif (*key, "price") not in faults:
                faults.add((*key, "price"), f"phase {prices.index(None) + 1} has none; fill its cell, or price")
        ders.append(der)
    return ders


def _numbers(column: str, cell: str) -> list[str]:
    return [] if column in WORDS + FLAGS else re.split(r"[\s@]+", cell) if column == "blocks" else [cell]


def _value(table: Table, column: str, cell: str) -> Any:
    if column in FLAGS:
        return table.flag(cell)
    if column == "blocks":
        blocks = [block.split("@") for block in re.sub(r"\s*@\s*", "@", cell).split()]
        if any(len(block) != 2 for block in blocks):
            raise ValueError(f"{shown(cell)} is not a list of kW@price; write it like 20@0.1 30@0.15")
        return [[table.number(each) for each in block] for block in blocks]
    return cell if column in WORDS else table.number(cell)
