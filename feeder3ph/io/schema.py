"""Checks everything about a study that needs no feeder, whether it came from a file or from code."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from numbers import Integral, Real
from os import PathLike, fspath
from typing import Any

from feeder3ph.io.faults import Faults, Key, nearest, shown, suggestion
from feeder3ph.study import Bid, Block, BusLimits, Der, Grid, Limits, Study

# No power or price comes near this, and the squares of larger numbers overflow or swamp the rest.
LARGEST = 1e12

# Returns the value in its standard form, or raises `Wrong`.
Reader = Callable[[Any, Key, Faults], Any]


class Wrong(Exception):
    """What is wrong with one value."""


def checked(study: Study | Mapping[str, Any], faults: Faults) -> Study:
    """The study in standard form. A faulty value is reported and left at its default."""
    result: Study = _record(Study)(study, (), faults)
    names: dict[str, Key] = {}
    entries: dict[str, Iterable[Any]] = {"der": result.der, "bid": result.bid}
    for section, group in entries.items():
        for index, entry in enumerate(group):
            key = section, index
            for name, cause in _omissions(entry, result.objective):
                if (*key, name) not in faults:
                    faults.add((*key, name), cause)
            if entry.name and names.setdefault(entry.name.casefold(), key) != key:
                faults.add((*key, "name"), "another DER or bid has this name; give each its own")
            for name, cause in conflicts(entry) if isinstance(entry, Der) else _bid_conflicts(entry):
                faults.add((*key, name), cause)
    bands: dict[Key, Limits | BusLimits] = {("limits", "bus", bus): band for bus, band in result.limits.bus.items()}
    for where, band in {("limits",): result.limits, **bands}.items():
        if band.vmin is not None and band.vmax is not None and band.vmin > band.vmax:
            faults.add((*where, "vmin"), f"{band.vmin:g} is above vmax, {band.vmax:g}; swap or widen them")
    return result


def _omissions(entry: Der | Bid, objective: str) -> Iterator[tuple[str, str]]:
    if isinstance(entry, Der) and entry.element is not None:
        for name in ("bus", "conn"):
            if getattr(entry, name) is not None:
                yield name, "an element keeps its place in the feeder file; remove this key or element"
        return
    size = "p_max_kw" if isinstance(entry, Der) else "max_kw"
    if entry.name is None:
        yield "name", "is missing; give it a name"
    if entry.bus is None:
        yield "bus", "is missing; name the bus that it connects to"
    if not entry.blocks and getattr(entry, size) is None:
        yield size, "is missing; give the most kW for each phase, or blocks"
    reactive = isinstance(entry, Der) and entry.p_max_kw == 0 and not entry.p_min_kw
    priced = entry.blocks or entry.price is not None or getattr(entry, "quadratic", None)
    if not priced and not reactive and objective != "losses":
        yield "price", "is missing; give $/kWh (0 if it is free), or blocks"


def conflicts(der: Der) -> Iterator[tuple[str, str]]:
    """The keys of a DER that contradict others, each with the cause. It is asked again once defaults are known."""
    low, high = der.p_min_kw, der.p_max_kw
    if low is None and der.element is None:
        low = 0.0
    if der.blocks and low is not None:
        yield from _block_conflicts(der, "p_max_kw", min(low, 0), rising=True)
        high = min(low, 0) + sum(kw for kw, _ in der.blocks) if high is None else high
    q_low, q_high = der.q_min_kvar, der.q_max_kvar
    if q_high is not None and q_low is None and q_high < 0:
        yield "q_max_kvar", f"{q_high:g} is negative; it holds for either sign, unless q_min_kvar is given too"
    if q_high is not None and q_low is not None and q_low > q_high:
        yield "q_min_kvar", f"{q_low:g} is above q_max_kvar, {q_high:g}; swap or widen them"
    if low is None or high is None:
        return
    if low > high:
        yield "p_min_kw", f"{low:g} is above p_max_kw, {high:g}; swap or widen them (injection is positive)"
        return
    least_p, least_q = max(low, -high, 0), max(q_low or 0, -(q_high or 0), 0) if q_low is not None else 0
    if der.power_factor is not None and der.power_factor < 1 and low < 0 < high:
        yield "power_factor", "is not a convex limit where p takes both signs; use kva or q_max_kvar, or two DERs"
    elif der.power_factor is not None and least_q > q_per_p(der.power_factor) * max(-low, high):
        yield "power_factor", f"does not allow the {least_q:g} kvar that the reactive range demands; lower it"
    if der.kva is not None and math.hypot(least_p, least_q) > der.kva:
        yield "kva", f"{der.kva:g} is below the {math.hypot(least_p, least_q):g} kVA of its least output; raise it"


def q_per_p(power_factor: float) -> float:
    return math.sqrt(1 - power_factor**2) / power_factor


def _bid_conflicts(bid: Bid) -> Iterator[tuple[str, str]]:
    if bid.blocks:
        yield from _block_conflicts(bid, "max_kw", 0, rising=False)


def _block_conflicts(entry: Der | Bid, size: str, start: float, rising: bool) -> Iterator[tuple[str, str]]:
    if entry.price is not None:
        yield "price", "the blocks carry the prices; give one or the other"
    for (_, before), (_, after) in pairwise(entry.blocks):
        if after < before if rising else after > before:
            order = "cheapest" if rising else "dearest"
            yield "blocks", f"{after:g} $/kWh after {before:g} is not convex; put the {order} block first"
    end, most = start + sum(kw for kw, _ in entry.blocks), getattr(entry, size)
    if most is not None and most > end and not math.isclose(most, end):
        yield size, f"{most:g} is beyond the blocks, which end at {end:g} kW; add a block or leave this key out"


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


def is_list(value: Any) -> bool:
    scalar = isinstance(value, str | bytes | Mapping | set) or getattr(value, "ndim", 1) == 0
    return isinstance(value, Iterable) and not scalar


def _per_phase(value: Any, key: Key, faults: Faults) -> float | tuple[float, ...]:
    if not is_list(value):
        return _any(value, key, faults)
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


def _ratings(value: Any, key: Key, faults: Faults) -> bool | tuple[str, ...]:
    if is_list(value) or isinstance(value, str):
        return tuple(_text(name, key, faults) for name in (value if is_list(value) else [value]))
    return _flag(value, key, faults)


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
        entries = list(value) if is_list(value) else [None]
        if not all(isinstance(entry, Mapping | kind) for entry in entries):
            hint = "; for a CSV file, write der_file" * (kind is Der and isinstance(value, str))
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


_PARTICIPANT: dict[str, Reader] = {
    "name": _text,
    "bus": _text,
    "conn": _choice("wye", "delta"),
    "price": _per_phase,
    "blocks": _blocks,
    "balanced": _flag,
}
KEYS: dict[type, dict[str, Reader]] = {
    Study: {
        "feeder": _text,
        "grid": _record(Grid),
        "limits": _record(Limits),
        "der": _entries(Der),
        "der_file": _text,
        "bid": _entries(Bid),
        "taps": _by_name(_number(0.5, 1.5, hint="; it is per unit, such as 1.025, not a tap position"), dots=True),
        "load_scale": _size,
        "der_price_scale": _any,
        "objective": _choice("cost", "welfare", "losses"),
    },
    Grid: {"price": _per_phase, "q_price": _per_phase, "bus": _text, "import_max_kw": _size, "export_max_kw": _size},
    Limits: {
        "vmin": _per_unit,
        "vmax": _per_unit,
        "bus": _by_name(_record(BusLimits)),
        "unbalance": _number(0, 0.5, zero=False, hint="; it is a ratio, so 2% is 0.02"),
        "kva": _by_name(_positive, dots=True),
        "amps": _by_name(_positive, dots=True),
        "ratings": _ratings,
    },
    BusLimits: {"vmin": _per_unit, "vmax": _per_unit},
    Der: _PARTICIPANT
    | dict.fromkeys(["p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar"], _any)
    | dict.fromkeys(["quadratic", "q_price"], _number(0, hint="; a negative one is not convex"))
    | {"element": _text, "kva": _positive, "power_factor": _number(0.01, 1)},
    Bid: _PARTICIPANT | {"max_kw": _size, "power_factor": _number(-1, 1, zero=False)},
}
REQUIRED = {
    kind: [field.name for field in dataclasses.fields(kind) if field.default is field.default_factory] for kind in KEYS
}
HOMES = {Study: "above the first [table]", Grid: "in [grid]", Limits: "in [limits]", Der: "in a [[der]]"}
