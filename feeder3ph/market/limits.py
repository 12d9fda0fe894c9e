"""The limits that bind, with what loosening each would save, and those that cannot be met."""

import math
from typing import Any

import numpy as np

from feeder3ph.certify.polish import Polished
from feeder3ph.certify.verify import TOLERANCE, Operation
from feeder3ph.formulation.limits import kind_named, limit_of
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.program import Kind
from feeder3ph.study.case import Case

# A limit binds if the point is this close to it, and its multiplier is above what the barrier leaves behind.
CLOSE, PRICED = 1e-5, 1e-7
DIGITS = 4  # of a limit that would do


def _offer_limits(model: Model, operation: Operation, optimum: Polished, multipliers: Any) -> list[tuple]:
    offers, program, rows = model.case.offers, model.program, []

    def add(k: int, side: str, value: float, unit: str, saving: float) -> None:
        rows.append(("der", f"{offers[k].der} phase {offers[k].phase}", side, value, value, unit, saving * model.unit))

    owner, spans = model.offers.owner.tolist(), model.offers.span.tocsc().data.tolist()
    for v in np.flatnonzero(abs(optimum.bound_multipliers) > PRICED).tolist():
        k, push, span = owner[v], optimum.bound_multipliers[v], spans[v]
        offer, power = offers[k], operation.power_kva[k]
        side = "max" if push * (span.real or span.imag) > 0 else "min"
        value, unit, ends = (power.real, "kW", (offer.p_min_kw, offer.p_max_kw))
        if not span.real:
            value, unit, ends = power.imag, "kvar", (offer.q_min_kvar, offer.q_max_kvar)
        # Of the steps that are all full or all empty, only the outermost is held by the offer's own limit.
        beyond = v + (1 if side == "max" else -1)
        outermost = not (0 <= beyond < len(owner) and owner[beyond] == k and span.real and spans[beyond].real)
        at_its_end = abs(optimum.guess.variables[v] - (push > 0)) < 10 * CLOSE
        if outermost and at_its_end and abs(value - ends[side == "max"]) < CLOSE * (ends[1] - ends[0]):
            add(k, side, ends[side == "max"], unit, abs(push / (span.real or span.imag)))
    for row in np.flatnonzero((program.kind == Kind.OFFER) & (multipliers > PRICED) & (program.low < program.high)):
        k = int(program.subject[row])
        kva, slope, power = offers[k].kva, offers[k].q_per_p_max or 0.0, operation.power_kva[k]
        if program.circle[row] and kva:
            add(k, "max", kva, "kVA", 2 * multipliers[row] / kva)
        elif slope and abs(power.real) > CLOSE * model.offers.size()[k]:
            factor = 1 / math.hypot(1, slope)  # the slope falls by 1 / (factor³ slope) for each unit of power factor
            add(
                k,
                "min",
                factor,
                "power factor",
                multipliers[row] * abs(power.real) / model.offers.size()[k] / (factor**3 * slope),
            )
    return rows


def binding(model: Model, operation: Operation, optimum: Polished) -> list[tuple]:
    """The network's limits first, dearest first; then the offers' own."""
    program, multipliers, rows = model.program, optimum.guess.multipliers, []
    assert multipliers is not None
    for row in sorted(
        np.flatnonzero((program.kind >= Kind.LIMIT) & (abs(multipliers) > PRICED)), key=lambda r: -abs(multipliers[r])
    ):
        kind, k, upper = limit_of(program.kind[row]).name, program.subject[row], multipliers[row] > 0
        seen = operation.readings[kind]
        limit, saving = (seen.high if upper else seen.low)[k], abs(multipliers[row]) * seen.row_slope[k] * model.unit
        if abs(seen.value[k] - limit) < CLOSE * seen.scale[k]:
            rows.append(
                (
                    kind,
                    seen.names[k],
                    "max" if upper else "min",
                    limit,
                    seen.value[k],
                    seen.units[k],
                    saving,
                )
            )
    rows += _offer_limits(model, operation, optimum, multipliers)
    return [tuple(float(x) if isinstance(x, np.floating) else x for x in row) for row in rows]


def rounded_outward(value: float, upward: bool) -> float:
    places = DIGITS - (math.floor(math.log10(abs(value))) if abs(value) >= 10 else 0)
    return round(
        (math.ceil if upward else math.floor)(value * 10**places + (0.01 if upward else -0.01)) / 10**places, places
    )


def violations(operation: Operation) -> list[tuple]:
    """The limits that the nearest dispatch breaks, worst first. Loosened to `would_do`, they are all met together."""
    found = []
    for kind, seen in operation.readings.items():
        excess = seen.excess
        for k in np.flatnonzero(excess > TOLERANCE).tolist():
            value, upper = float(seen.value[k]), bool(seen.value[k] > seen.high[k])
            limit = float((seen.high if upper else seen.low)[k])
            row = kind, seen.names[k], "max" if upper else "min", limit, value, seen.units[k]
            found.append((-excess[k], (*row, abs(value - limit), rounded_outward(value, upper))))
    return [row for _, row in sorted(found)]


def advice(case: Case, broken: list[tuple]) -> str:
    """The loosest setting that each kind needs, in a sentence. `broken` is what `violations` gives."""
    needed: dict[tuple[str, str, str], tuple[float, float]] = {}
    for kind, name, side, _, _, unit, _, would_do in broken:
        key, setting = limit_of(kind_named(kind)).setting(case, name, side, would_do)
        outward = (would_do if side == "max" else -would_do), setting
        needed[key, side, unit] = max(needed.get((key, side, unit), outward), outward)
    parts = [
        f"{key} = {value:g}{'' if unit in ('pu', 'ratio', 'kW') else ' ' + unit}"
        for (key, _, unit), (_, value) in needed.items()
    ]
    more = f", and {len(parts) - 5} more" if len(parts) > 5 else ""
    return f"The nearest limits that would work: {', '.join(parts[:5])}{more}."
