"""Turns a study's DERs and bids into offers, one for each phase."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import TypeVar

from feeder3ph.study import Bid, Der, Study
from feeder3ph.study.binding import ratings
from feeder3ph.study.binding.meter import on_phase
from feeder3ph.study.binding.names import Names
from feeder3ph.study.binding.units import Curve, Unit, at_bus
from feeder3ph.study.case import Offer
from feeder3ph.study.consistency import conflicts, q_per_p
from feeder3ph.study.faults import Faults, Key, shown

Generators = Mapping[str, list[Unit]]
Value = TypeVar("Value")


def single_ders(study: Study, names: Names, generators: Generators, faults: Faults) -> list[tuple[Key, Der]]:
    """Each DER with the key of its entry, and with a name. An element's own entry overrides that of its class."""
    ders: list[tuple[Key, Der]] = []
    claimed = {der.element.lower() for der in study.der if der.element}
    taken: set[str] = set()
    for index, der in enumerate(study.der):
        key = "der", index
        if der.element is None:
            ders.append((key, der))
            continue
        kind, group = "generator, PV system or storage unit", der.element.endswith("*")
        for element in names.matching(der.element, generators, kind, (*key, "element"), faults):
            if group and element in claimed:
                continue
            if element in taken:
                faults.add((*key, "element"), f"{element} is already a DER; keep one entry for it")
                continue
            taken.add(element)
            member = f"{der.name}.{element.split('.', 1)[-1]}" if der.name else element
            ders.append((key, replace(der, element=element, name=member if group else der.name or der.element)))
    # A generator that has a cost in its file is dispatched whether or not the study names it.
    own = [name for name, units in generators.items() if units[0].curve and name not in taken]
    return [(("feeder",), Der(name=name, element=name)) for name in own] + ders


def participants(ders: list[tuple[Key, Der]], bids: Sequence[Bid], faults: Faults) -> list[tuple[Key, Der | Bid]]:
    """The DERs and the bids. Their names are checked again, now that generators have brought their own."""
    entries: list[tuple[Key, Der | Bid]] = [*ders, *((("bid", index), bid) for index, bid in enumerate(bids))]
    seen: dict[str, Der | Bid] = {}
    for key, entry in entries:
        if entry.name and seen.setdefault(entry.name.casefold(), entry) is not entry and (*key, "name") not in faults:
            faults.add((*key, "name"), f"a DER or generator is already called {shown(entry.name)}; rename this one")
    return entries


def offers_of(
    entry: Der | Bid,
    key: Key,
    scale: float,
    names: Names,
    generators: Generators,
    upstream: Collection[int],
    faults: Faults,
) -> list[Offer]:
    """The offers of one DER, with its costs times `scale`, or of one bid."""
    if isinstance(entry, Der) and entry.element:
        place, units = (*key, "element"), generators[entry.element]
    elif entry.bus:
        place = (*key, "bus")
        units = at_bus(names, entry.bus, entry.conn == "delta", place, faults) if (*key, "conn") not in faults else []
    else:
        return []
    if units and names.node_bus[units[0].node] in upstream:
        cause = f"{entry.name} is upstream of the metered bus, where its power would displace none that is paid for"
        faults.add(place, f"{cause}; move it, or meter a bus nearer the source")
    if any(entry.price is not None and on_phase(entry.price, unit.phase) is None for unit in units):
        faults.add((*key, "price"), "it has phases other than 1, 2 and 3; give one price")
    if key in faults:
        return []
    entry = replace(entry, balanced=entry.balanced and len(units) > 1)
    if isinstance(entry, Bid):
        return [_bid_offer(entry, unit) for unit in units]
    offers = []
    for unit in units:
        der = _with_defaults(entry, unit)
        for name, cause in conflicts(der):
            faults.add((*key, name), cause + f" (with the ratings of {der.element})" * bool(der.element))
        offer = _der_offer(der, unit, scale)
        if unit.ability and key not in faults:
            if not (possible := ratings.within(offer, unit.ability)):
                cause = f"{der.element} cannot run anywhere in these ranges: it gives {ratings.described(unit.ability)}"
                faults.add(key, f"{cause}; widen them, or change it in the feeder")
            offer = possible or offer
        offers.append(offer)
        bends = len({price for _, price in offer.steps}) > 1, offer.quadratic, offer.q_price, offer.q_curve[1]
        if scale < 0 and any(bends):
            faults.add(("der_price_scale",), f"a negative scale makes the cost of {der.name} concave; use 0 or more")
        if unit.q_per_p is not None and not _meets_its_power_factor(offer, unit.q_per_p):
            faults.add(key, f"{der.element} runs at a fixed power factor, which these ranges rule out; widen them")
    return offers


def _first(*values: Value | None) -> Value:
    return next(value for value in values if value is not None)


def _with_defaults(der: Der, unit: Unit) -> Der:
    rated_low, rated_high = unit.p_kw or (0.0, 0.0)
    low, kva = _first(der.p_min_kw, rated_low), der.kva or unit.kva
    if der.blocks:
        end = min(low, 0) + sum(kw for kw, _ in der.blocks)
        rated_high = min(end, rated_high) if unit.p_kw else end
    high = _first(der.p_max_kw, rated_high)
    allowed = [kva] if kva else []
    if der.power_factor is not None:
        allowed.append(q_per_p(der.power_factor) * max(-low, high))
    reach = min(allowed, default=0.0)
    rated_q_low, rated_q_high = unit.q_kvar or (-_first(der.q_max_kvar, reach), reach)
    q_low, q_high = _first(der.q_min_kvar, rated_q_low + 0.0), _first(der.q_max_kvar, rated_q_high)
    return replace(der, p_min_kw=low, p_max_kw=high, q_min_kvar=q_low, q_max_kvar=q_high, kva=kva)


def available(der: Der, share: float, generators: Generators) -> Der:
    """The DER with only this share of its p_max_kw. A least output above that falls with it."""
    whole = _with_defaults(der, generators[der.element][0] if der.element else Unit(1, 0))
    high = min(share * _first(whole.p_max_kw), _first(whole.p_max_kw))
    return replace(der, p_min_kw=min(_first(whole.p_min_kw), high), p_max_kw=high)


def _der_offer(der: Der, unit: Unit, scale: float) -> Offer:
    # Far beyond the inverter's rating a range means nothing, and would only cost the solver its digits.
    most = 2 * (der.kva or math.inf)
    low, high = (min(max(_first(end), -most), most) for end in (der.p_min_kw, der.p_max_kw))
    curve = unit.curve or Curve()
    if der.blocks:
        widths, prices = zip(*der.blocks, strict=True)
        curve = Curve(prices, tuple(accumulate(widths, initial=min(_first(der.p_min_kw), 0)))[1:-1])
    elif der.price is not None:
        curve = Curve((_first(on_phase(der.price, unit.phase)),))
    # At unity there is no q to limit, so p may take both signs.
    unity = der.power_factor == 1
    return Offer(
        _first(der.name),
        unit.phase,
        unit.node,
        unit.other,
        p_min_kw=low,
        steps=tuple((width, price * scale) for width, price in curve.steps(low, high)),
        q_min_kvar=0.0 if unity else _first(der.q_min_kvar),
        q_max_kvar=0.0 if unity else _first(der.q_max_kvar),
        cost_at_min=curve.linear_part(low) * scale,
        quadratic=_first(der.quadratic, curve.quadratic) * scale,
        q_price=der.q_price * scale,
        q_curve=(curve.reactive[0] * scale, curve.reactive[1] * scale),
        kva=der.kva,
        q_per_p_max=None if unity or der.power_factor is None else q_per_p(der.power_factor),
        q_per_p=unit.q_per_p,
        balanced=der.balanced,
        nominal=unit.nominal,
    )


def _meets_its_power_factor(offer: Offer, ratio: float) -> bool:
    low, high = sorted([ratio * offer.p_min_kw, ratio * offer.p_max_kw])
    return max(low, offer.q_min_kvar) <= min(high, offer.q_max_kvar) + 1e-9 * math.hypot(low, high)


def _bid_offer(bid: Bid, unit: Unit) -> Offer:
    """Consumption is negative injection, so the dearest block lies next to 0 and the prices rise towards it."""
    blocks = bid.blocks or [(_first(bid.max_kw), _first(on_phase(bid.price or 0.0, unit.phase)))]
    widths, prices = zip(*blocks, strict=True)
    edges = [-edge for edge in accumulate(widths)]
    curve = Curve(prices[::-1], tuple(edges[-2::-1]))
    low, ratio = 0.0 - _first(bid.max_kw, -edges[-1]), q_per_p(bid.power_factor)
    return Offer(
        bid.name,
        unit.phase,
        unit.node,
        unit.other,
        p_min_kw=low,
        steps=curve.steps(low, 0.0),
        q_min_kvar=min(0.0, ratio * low),
        q_max_kvar=max(0.0, ratio * low),
        cost_at_min=curve.linear_part(low),
        q_per_p=ratio or None,
        balanced=bid.balanced,
        nominal=unit.nominal,
    )
