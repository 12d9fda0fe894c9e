"""Keeps the offers of a feeder's own units within what those units can do."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import hypot, inf

from feeder3ph.network.ability import Ability, Region
from feeder3ph.study import Der
from feeder3ph.study.case import Offer

# A figure that is typed to four digits may pass a rating by this share, which is not worth a warning.
ROUNDING = 5e-4
MOST_NAMED = 5


def narrowed(offer: Offer, region: Region) -> Offer | None:
    """The part of an offer that lies in a region, at the same costs; or None if no part does."""
    low, high = max(offer.p_min_kw, region.p_min_kw), min(offer.p_max_kw, region.p_max_kw)
    q_low, q_high = max(offer.q_min_kvar, region.q_min_kvar), min(offer.q_max_kvar, region.q_max_kvar)
    slope = min(inf if offer.q_per_p_max is None else offer.q_per_p_max, region.q_per_p)
    least_p, least_q = max(low, -high, 0), max(q_low, -q_high, 0)
    if low > high or q_low > q_high or hypot(least_p, least_q) > (offer.kva or inf):
        return None
    if slope < inf and least_q > slope * max(-low, high):
        return None
    if (low, high) != (offer.p_min_kw, offer.p_max_kw):
        steps, edge, cost = [], offer.p_min_kw, offer.cost_at_min
        for width, price in offer.steps:
            cost += price * min(max(low - edge, 0.0), width)
            if (kept := min(edge + width, high) - max(edge, low)) > 0:
                steps.append((kept, price))
            edge += width
        offer = replace(offer, p_min_kw=low, steps=tuple(steps), cost_at_min=cost)
    return replace(offer, q_min_kvar=q_low, q_max_kvar=q_high, q_per_p_max=slope if 0 < slope < inf else None)


def within(offer: Offer, ability: Ability) -> Offer | None:
    """The offer, cut to one convex region around all that the unit can do of it; or None if it can do none of it."""
    offer = replace(offer, kva=min(offer.kva or inf, ability.kva) or None)
    parts = {region: part for region in ability.regions if (part := narrowed(offer, region))}
    if not parts:
        return None
    return narrowed(replace(offer, ability=replace(ability, regions=tuple(parts))), _around(list(parts.values())))


def _around(parts: Sequence[Offer]) -> Region:
    low, high = min(part.p_min_kw for part in parts), max(part.p_max_kw for part in parts)
    slopes = [part.q_per_p_max or inf for part in parts if part.q_min_kvar or part.q_max_kvar]
    q_low, q_high = min(part.q_min_kvar for part in parts), max(part.q_max_kvar for part in parts)
    return Region(low, high, q_low, q_high, inf if low < 0 < high else max(slopes, default=inf))


def described(ability: Ability) -> str:
    low, high, q_low, q_high = _extent(ability)
    causes = f" (see its {', '.join(ability.limited_by)})" * bool(ability.limited_by)
    return f"{low:g} to {high:g} kW and {q_low:g} to {q_high:g} kvar, within {ability.kva:g} kVA, on each phase{causes}"


def _extent(ability: Ability) -> tuple[float, float, float, float]:
    regions, kva = ability.regions, ability.kva
    reach = [min(kva, r.q_per_p * max(-r.p_min_kw, r.p_max_kw)) if r.q_per_p < inf else kva for r in regions]
    return (
        max(min(r.p_min_kw for r in regions), -kva) + 0.0,
        min(max(r.p_max_kw for r in regions), kva),
        min(max(r.q_min_kvar, -most) for r, most in zip(regions, reach, strict=True)) + 0.0,
        max(min(r.q_max_kvar, most) for r, most in zip(regions, reach, strict=True)),
    )


def cautions(ders: Iterable[tuple[Der, Ability]]) -> Iterator[str]:
    """A warning for each key that asks more of a unit than it can do, and for each property that is not followed."""
    cut: list[str] = []
    raised: list[str] = []
    unfollowed: dict[str, list[str]] = {}
    for der, ability in ders:
        low, high, q_low, q_high = _extent(ability)
        ends = {"p_min_kw": low, "p_max_kw": high, "q_min_kvar": q_low, "q_max_kvar": q_high, "kva": ability.kva}
        beyond = [
            f"{key} = {value:g}"
            for key, end in ends.items()
            if (value := getattr(der, key)) is not None
            and (end - value if "_min_" in key else value - end) > ROUNDING * abs(end)
        ]
        if beyond:
            cut.append(f"{ability.element} is held to {described(ability)}, though the study gives {', '.join(beyond)}")
        if min(der.p_max_kw or 0, high) > (1 + ROUNDING) * ability.p_kw[1]:
            raised.append(ability.element)
        for caution in ability.cautions:
            unfollowed.setdefault(caution, []).append(ability.element)
    yield from cut[:MOST_NAMED]
    if len(cut) > MOST_NAMED:
        yield f"{len(cut) - MOST_NAMED} more units are held to less than the study gives them"
    if raised:
        yield f"{named(raised)}: p_max_kw is above the generator's kW in the feeder, so only its kVA limits it"
    yield from (f"{named(names)}: {caution}" for caution, names in unfollowed.items())


def named(names: Sequence[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
