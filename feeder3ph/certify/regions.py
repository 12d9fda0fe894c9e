"""Branch and bound over the regions of units whose limits are not convex, such as an inverter's cut-out.

Each unit is first offered a convex set around all its regions, so that solve's bound holds for whatever the units can
do. Where the dispatch falls between a unit's regions, the case is solved again with the unit in each. Those cases cover
all that it can do, so the least of their bounds holds too.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

from feeder3ph.certify.incumbent import Incumbent, relative_gap
from feeder3ph.methods.job import Job, Outcome
from feeder3ph.network.ability import Region
from feeder3ph.study.binding.ratings import within
from feeder3ph.study.case import Case, Offer
from feeder3ph.support.arrays import Complexes

# Of a unit's kVA: ten times what verification lets a limit be passed by.
OUTSIDE = 1e-5
# No further unit is split after this many solves. The bound stays true, and the gap shows what is left.
MOST_SOLVES = 16

Choice = frozenset[tuple[str, Region]]  # the DERs that are held to one region


class Attempt(NamedTuple):
    job: Job
    method: str
    outcome: Outcome
    incumbent: Incumbent


@dataclass(frozen=True)
class _Node:
    choice: Choice
    attempt: Attempt
    cost: float  # in $/h, as is the bound; infinite without a point
    bound: float
    strays: dict[str, list[Region]]  # the DERs that lie in none of their regions, with the nearest first


def within_regions(solve: Callable[[Case], Attempt], case: Case) -> Attempt:
    """The best attempt whose dispatch the units can hold, with a bound for the whole case. Every rank calls this."""
    if not any(offer.ability and len(offer.ability.regions) > 1 for offer in case.offers):
        return solve(case)
    nodes: dict[Choice, _Node] = {}

    def visit(choice: Choice, floor: float) -> _Node:
        if choice not in nodes:
            nodes[choice] = _node(choice, solve(_held(case, dict(choice))), floor)
        return nodes[choice]

    def best() -> _Node | None:
        held = [node for node in nodes.values() if node.cost < inf and not node.strays]
        return min(held, key=lambda node: node.cost, default=None)

    root = node = visit(frozenset(), -inf)
    if not root.strays:
        return root.attempt
    job, unit = root.attempt.job, root.attempt.job.model.unit
    # Putting every stray in its nearest region at once finds a dispatch in a few solves, however many they are.
    while node.strays and len(nodes) < MOST_SOLVES and not job.late():
        node = visit(node.choice | {(der, regions[0]) for der, regions in node.strays.items()}, node.bound)
    leaves = [root]
    while len(nodes) < MOST_SOLVES and not job.late() and any(leaf.strays for leaf in leaves):
        node = min((leaf for leaf in leaves if leaf.strays), key=lambda leaf: (leaf.bound, leaf.cost))
        if (found := best()) and relative_gap(found.cost / unit, node.bound / unit) <= job.options.target_gap:
            break
        der, regions = next(iter(node.strays.items()))
        leaves = [leaf for leaf in leaves if leaf is not node]
        leaves += [visit(node.choice | {(der, region)}, node.bound) for region in regions]
    bound = min(leaf.bound for leaf in leaves)
    chosen = (best() or (leaves[0] if bound == inf else root)).attempt
    proved = bound / chosen.job.model.unit if bound > -inf else None
    return chosen._replace(outcome=replace(chosen.outcome, bound=proved))


def _held(case: Case, regions: dict[str, Region]) -> Case:
    def held(offer: Offer) -> Offer:
        if offer.der not in regions:
            return offer
        assert offer.ability
        part = within(offer, replace(offer.ability, regions=(regions[offer.der],)))
        assert part  # binding kept only the regions that the offer reaches
        return part

    return replace(case, offers=tuple(map(held, case.offers))) if regions else case


def _node(choice: Choice, attempt: Attempt, floor: float) -> _Node:
    """`floor` is the bound of a case that holds this one."""
    model = attempt.job.model

    def judged() -> tuple[float, float, dict[str, list[Region]]]:
        point, bound = attempt.incumbent.best, attempt.outcome.bound
        least = floor if bound is None else max(floor, bound * model.unit)
        if point is None:
            return inf, least, {}
        return point.operation.cost, least, _strays(model.case, point.operation.power_kva)

    return _Node(choice, attempt, *attempt.job.ranks.from_first(judged))


def _strays(case: Case, power_kva: Complexes) -> dict[str, list[Region]]:
    distances: dict[str, dict[Region, float]] = defaultdict(lambda: defaultdict(float))
    for offer, power in zip(case.offers, power_kva.tolist(), strict=True):
        if offer.ability and offer.ability.kva and len(offer.ability.regions) > 1:
            for region in offer.ability.regions:
                far = distances[offer.der]
                far[region] = max(far[region], region.distance(power) / offer.ability.kva)
    return {der: sorted(far, key=far.__getitem__) for der, far in distances.items() if min(far.values()) > OUTSIDE}
