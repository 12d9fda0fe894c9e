"""Checks a study's keys against each other: what is missing, and what contradicts the rest."""

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

from feeder3ph.study import Bid, BusLimits, Der, Limits, Study
from feeder3ph.study.faults import Faults, Key
from feeder3ph.study.objectives import OBJECTIVES, Objective


def check_consistency(study: Study, faults: Faults) -> None:
    names: dict[str, Key] = {}
    entries: dict[str, Iterable[Any]] = {"der": study.der, "bid": study.bid}
    for section, group in entries.items():
        for index, entry in enumerate(group):
            key = section, index
            for name, cause in _omissions(entry, OBJECTIVES[study.objective]):
                if (*key, name) not in faults:
                    faults.add((*key, name), cause)
            if entry.name and names.setdefault(entry.name.casefold(), key) != key:
                faults.add((*key, "name"), "another DER or bid has this name; give each its own")
            for name, cause in conflicts(entry) if isinstance(entry, Der) else _bid_conflicts(entry):
                faults.add((*key, name), cause)
    for place, cause in _over_time(study, faults):
        if place not in faults:
            faults.add(place, cause)
    bands: dict[Key, Limits | BusLimits] = {("limits", "bus", bus): band for bus, band in study.limits.bus.items()}
    for where, band in {("limits",): study.limits, **bands}.items():
        if band.vmin is not None and band.vmax is not None and band.vmin > band.vmax:
            faults.add((*where, "vmin"), f"{band.vmin:g} is above vmax, {band.vmax:g}; swap or widen them")


def _over_time(study: Study, faults: Faults) -> Iterator[tuple[Key, str]]:
    if study.horizon is None and ("horizon",) not in faults:
        timed = {
            ("storage",): study.storage,
            ("ev",): study.ev,
            ("controls", "max_moves"): study.controls.max_moves is not None,
        }
        yield from ((key, "needs a [horizon]; add one, with its steps") for key, given in timed.items() if given)
    elif study.horizon is not None and study.horizon.steps is None:
        yield ("horizon", "steps"), "is missing; give the number of steps"
    for index, store in enumerate(study.storage):
        for name in ("bus", "conn") if store.element else ():
            if getattr(store, name) is not None:
                yield (
                    ("storage", index, name),
                    "an element keeps its place in the feeder file; remove this key or element",
                )
        for name in () if store.element else ("name", "bus", "p_max_kw", "kwh"):
            if getattr(store, name) is None:
                yield ("storage", index, name), "is missing; give it, or name one of the feeder's own units as element"
    for index, car in enumerate(study.ev):
        yield from (
            (("ev", index, name), "is missing")
            for name in ("name", "bus", "max_kw", "kwh")
            if getattr(car, name) is None
        )
        if car.depart is not None and car.depart < car.arrive:
            cause = f"{car.depart:g} is before arrive, {car.arrive:g}; both count hours from the horizon's start"
            yield ("ev", index, "depart"), f"{cause}, so the same time on the next day is {car.depart + 24:g}"


def _omissions(entry: Der | Bid, objective: Objective) -> Iterator[tuple[str, str]]:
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
    if not priced and not reactive and objective.priced:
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
