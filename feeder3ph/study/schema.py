"""Checks everything about a study that needs no feeder, whether it came from a file or from code."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from numbers import Integral, Real
from os import PathLike, fspath
from typing import Any

from feeder3ph.study import (
    Bid,
    Block,
    BusLimits,
    Controls,
    Der,
    Ev,
    Grid,
    Horizon,
    Limits,
    Storage,
    Study,
    SwitchedShunt,
    TapRange,
)
from feeder3ph.study.consistency import check_consistency
from feeder3ph.study.faults import Faults, Key, nearest, shown, suggestion
from feeder3ph.study.objectives import OBJECTIVES
from feeder3ph.study.profiles import MOST_STEPS, Profiles

# No power or price comes near this, and the squares of larger numbers overflow or swamp the rest.
LARGEST = 1e12

# Returns the value in its standard form, or raises `Wrong`.
Reader = Callable[[Any, Key, Faults], Any]


class Wrong(Exception):
    """What is wrong with one value."""


def checked(study: Study | Mapping[str, Any], faults: Faults) -> Study:
    """The study in standard form. A faulty value is reported and left at its default."""
    result: Study = _record(Study)(study, (), faults)
    check_consistency(result, faults)
    return result


def _number(least: float = -LARGEST, most: float = LARGEST, *, zero: bool = True, hint: str = "") -> Reader:
    def read(value: Any, key: Key, faults: Faults) -> float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise Wrong(f"must be a number{', without quotes' * isinstance(value, str)}, not {shown(value)}")
        if not abs(value) <= LARGEST:  # type: ignore[operator]
            raise Wrong(f"must be a finite number, no larger than {LARGEST:g}, not {shown(value)}")
        number = float(value)
        if number == 0 and not zero:
            raise Wrong(f"must {'be above' if least == 0 else 'not be'} 0{hint}")
        if not least <= number <= most:
            bound = f"at most {most:g}" if number > most else f"at least {least:g}" if zero or least else "above 0"
            raise Wrong(f"must be {bound}, not {number:g}{hint}")
        return number

    return read


_any, _size, _positive = _number(), _number(0), _number(0, zero=False)
_per_unit = _number(0, 10, zero=False, hint="; it is per unit, such as 1.05")
_tap = _number(0.5, 1.5, hint="; it is per unit, such as 1.025, not a tap position")


def _whole(least: int, most: int) -> Reader:
    def read(value: Any, key: Key, faults: Faults) -> int:
        if (number := _number(least, most)(value, key, faults)) % 1:
            raise Wrong(f"must be a whole number, not {number:g}")
        return int(number)

    return read


def is_list(value: Any) -> bool:
    scalar = isinstance(value, str | bytes | Mapping | set) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not scalar


def _per_phase(value: Any, key: Key, faults: Faults) -> float | tuple[float, ...]:
    if not is_list(value):
        return _any(value, key, faults)
    if hasattr(value, "sort_index") and set(value.index) == {1, 2, 3}:  # a pandas series, by phase
        value = value.sort_index()
    if len(values := list(value)) != 3:
        raise Wrong(f"must be one number, or three for phases 1, 2 and 3, not a list of {len(values)}")
    return tuple(_any(each, key, faults) for each in values)


def _text(value: Any, key: Key, faults: Faults) -> str:
    if isinstance(value, PathLike):
        value = fspath(value)
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise Wrong(f"must be text in quotes, not {shown(value)}")
    if not (text := str(value).strip()):
        raise Wrong("must not be empty")
    if any(character < " " for character in text):
        raise Wrong(f"{shown(text)} holds a control character; in double quotes, write / or \\\\ for a backslash")
    return text


def _flag(value: Any, key: Key, faults: Faults) -> bool:
    if is_list(value) or value not in (True, False):
        raise Wrong(f"must be true or false, not {shown(value)}")
    return bool(value)


def _choice(*words: str) -> Reader:
    def read(value: Any, key: Key, faults: Faults) -> str:
        if (word := _text(value, key, faults).lower()) not in words:
            raise Wrong(f"cannot be {shown(value)}{suggestion(word, words)}")
        return word

    return read


def _all_or_named(value: Any, key: Key, faults: Faults) -> bool | tuple[str, ...]:
    if is_list(value) or isinstance(value, str):
        return tuple(_text(name, key, faults) for name in (value if is_list(value) else [value]))
    return _flag(value, key, faults)


def _steps(value: Any, key: Key, faults: Faults) -> int:
    if (steps := _whole(1, int(LARGEST))(value, key, faults)) > MOST_STEPS:
        raise Wrong(f"{steps:,} is more than the limit of {MOST_STEPS:,}; use longer steps, or plan it in parts")
    return steps


def _profiles(value: Any, key: Key, faults: Faults) -> Any:
    """`io/profiles.py` reads them."""
    return value if isinstance(value, Profiles | Mapping) or is_list(value) else _text(value, key, faults)


def _blocks(value: Any, key: Key, faults: Faults) -> tuple[Block, ...]:
    blocks = []
    for block in value if is_list(value) else [()]:
        if isinstance(block, Mapping) and len(block) == 2:
            block = [{str(name).lower(): each for name, each in block.items()}.get(name) for name in Block._fields]
        if not is_list(block) or len(pair := list(block)) != 2 or any(each is None for each in pair):
            raise Wrong("must be a list of [kW, $/kWh] pairs, such as [[20, 0.1], [30, 0.15]]")
        kw, price = (_any(each, key, faults) for each in pair)
        if kw <= 0:
            raise Wrong(f"a block's kW is its width, and must be above 0, not {kw:g}")
        blocks.append(Block(kw, price))
    return tuple(blocks)


def _attempt(read: Reader, value: Any, key: Key, faults: Faults) -> Any:
    try:
        return read(value, key, faults)
    except Wrong as wrong:
        faults.add(key, str(wrong))
        return None


def _by_name(read: Reader, *, dots: bool = False) -> Reader:
    """A table keyed by the user's names. With `dots`, it rejoins what TOML splits in an unquoted `line.650632`."""

    def items(table: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
        for name, value in table.items():
            if dots and isinstance(value, Mapping):
                yield from items(value, f"{prefix}{name}.")
            else:
                yield f"{prefix}{name}".strip(), value

    def read_table(value: Any, key: Key, faults: Faults) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise Wrong(f"must be a table of names and their values, not {shown(value)}")
        table, seen = {}, set()
        for name, each in items(value):
            if name.lower() in seen:
                faults.add((*key, name), "is given twice, as names match in any letter case; keep one")
            elif (result := _attempt(read, each, (*key, name), faults)) is not None:
                table[name] = result
            seen.add(name.lower())
        return table

    return read_table


def _entries(kind: type) -> Reader:
    def read(value: Any, key: Key, faults: Faults) -> tuple[Any, ...]:
        if isinstance(value, Mapping | kind):
            value = [value]
        elif hasattr(value, "columns") and hasattr(value, "isna"):  # a pandas frame, whose empty cells take the default
            value = value.reset_index(allow_duplicates=True) if any(value.index.names) else value
            value = value.astype(object).where(~value.isna(), None).to_dict("records")
        entries = list(value) if is_list(value) else [None]
        if not all(isinstance(entry, Mapping | kind) for entry in entries):
            hint = f"; for a CSV file, write {key[-1]}_file" * (kind is not Bid and isinstance(value, str))
            raise Wrong(f"must be a list of [[{key[-1]}]] tables (in code, of {kind.__name__}){hint}")
        for index, entry in enumerate(entries):
            given = {str(name).lower(): each for name, each in fields_of(entry).items()}
            for label in (given.get("element"), given.get("name")):
                if isinstance(label, str) and label.strip() and label.isprintable():
                    faults.labels[*key, index] = label.strip()
        return tuple(_record(kind)(entry, (*key, index), faults) for index, entry in enumerate(entries))

    return read


def fields_of(record: Any) -> Mapping[str, Any]:
    return record if isinstance(record, Mapping) else vars(record)


def _record(kind: type) -> Reader:
    def read(value: Any, key: Key, faults: Faults) -> Any:
        if not isinstance(value, Mapping | kind):
            for name in KEYS[kind]:
                faults.mark((*key, name))
            raise Wrong(f"must be a table (in code, a {kind.__name__}), not {shown(value)}")
        readers, found = KEYS[kind], {}
        for spelling, each in fields_of(value).items():
            name = str(spelling).strip().lower()
            if name not in readers:
                _unknown_key(kind, key, name, faults)
            elif name in found:
                faults.add((*key, name), "is given twice, as keys match in any letter case; keep one")
            elif each is not None:
                found[name] = _attempt(readers[name], each, (*key, name), faults)
        if any((*key, name) in faults for name in ("blocks", "element")):
            for name in readers.keys() - found.keys():  # what these two would have stood in for
                faults.mark((*key, name))
        return kind(**dict.fromkeys(REQUIRED[kind]) | {name: each for name, each in found.items() if each is not None})

    return read


def _unknown_key(kind: type, key: Key, name: str, faults: Faults) -> None:
    homes = [home for other, home in HOMES.items() if name in KEYS[other]]
    if meant := nearest(name, KEYS[kind]):
        faults.mark((*key, meant))
    hint = f"; it belongs {' or '.join(homes)}" if homes and not meant else suggestion(name, KEYS[kind])
    faults.add((*key, name), f"unknown key{hint}")


_PLACED: dict[str, Reader] = {"name": _text, "bus": _text, "conn": _choice("wye", "delta")}
_PARTICIPANT = _PLACED | {"price": _per_phase, "blocks": _blocks, "balanced": _flag}
KEYS: dict[type, dict[str, Reader]] = {
    Study: {
        "feeder": _text,
        "grid": _record(Grid),
        "limits": _record(Limits),
        "der": _entries(Der),
        "der_file": _text,
        "bid": _entries(Bid),
        "taps": _by_name(_tap, dots=True),
        "controls": _record(Controls),
        "horizon": _record(Horizon),
        "storage": _entries(Storage),
        "storage_file": _text,
        "ev": _entries(Ev),
        "ev_file": _text,
        "load_scale": _size,
        "der_price_scale": _any,
        "objective": _choice(*OBJECTIVES),
    },
    Grid: {"price": _per_phase, "q_price": _per_phase, "bus": _text, "import_max_kw": _size, "export_max_kw": _size},
    Limits: {
        "vmin": _per_unit,
        "vmax": _per_unit,
        "bus": _by_name(_record(BusLimits)),
        "unbalance": _number(0, 0.5, zero=False, hint="; it is a ratio, so 2% is 0.02"),
        "kva": _by_name(_positive, dots=True),
        "amps": _by_name(_positive, dots=True),
        "ratings": _all_or_named,
    },
    Controls: {
        "taps": _all_or_named,
        "capacitors": _all_or_named,
        "settle": _flag,
        "max_moves": _whole(0, 10**6),
        "branch": _by_name(_record(TapRange)),
        "shunt": _by_name(_record(SwitchedShunt)),
    },
    TapRange: {"min": _tap, "max": _tap, "step": _number(0, 1, zero=False)},
    SwitchedShunt: {"kvar": _number(zero=False), "steps": _whole(1, 1000)},
    BusLimits: {"vmin": _per_unit, "vmax": _per_unit},
    Der: _PARTICIPANT
    | dict.fromkeys(["p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar"], _any)
    | dict.fromkeys(["quadratic", "q_price"], _number(0, hint="; a negative one is not convex"))
    | {"element": _text, "kva": _positive, "power_factor": _number(0.01, 1)},
    Bid: _PARTICIPANT | {"max_kw": _size, "power_factor": _number(-1, 1, zero=False)},
    Horizon: {
        "steps": _steps,
        "minutes": _number(1 / 60, 7 * 24 * 60),
        "profiles": _profiles,
        "start": _number(0, 10**6),
        "loadshapes": _choice("yearly", "daily"),
        "load_scale": _size,
        "price_scale": _any,
    },
    Storage: _PLACED
    | dict.fromkeys(["initial", "final", "reserve"], _number(0, 1, hint="; it is a share of kwh, so 30% is 0.3"))
    | dict.fromkeys(["p_max_kw", "q_max_kvar", "wear_price"], _size)
    | {"element": _text, "kva": _positive, "kwh": _positive, "balanced": _flag}
    | {"efficiency": _number(0.01, 1, hint="; it is a share, so 95% is 0.95")},
    Ev: _PLACED | {"max_kw": _positive, "kwh": _size, "arrive": _any, "depart": _any, "on_off": _flag},
}
REQUIRED = {
    kind: [field.name for field in dataclasses.fields(kind) if field.default is field.default_factory] for kind in KEYS
}
HOMES = {
    Study: "above the first [table]",
    Grid: "in [grid]",
    Limits: "in [limits]",
    Controls: "in [controls]",
    Der: "in a [[der]]",
    Horizon: "in [horizon]",
}
