"""From a plan with fractions to one that can be run: whole positions, chargers on or off, stores one way at a time,
and inverters within one of their regions.

A mixed-integer program on the steps' models chooses, and the rest is optimised again with those choices held. If the
power flows then break a limit, the next choice is made from there. It keeps the tangents of all limits broken so far,
and a margin.
"""

from dataclasses import replace

import numpy as np

from feeder3ph.horizon.fleet import Fleet
from feeder3ph.horizon.local import Local
from feeder3ph.horizon.master import Choice, Master
from feeder3ph.horizon.planning import MET, PENALTIES, Plan, models, optimise
from feeder3ph.horizon.regions import Holds
from feeder3ph.horizon.steps import Steps
from feeder3ph.support.arrays import Mask, Reals
from feeder3ph.support.deadline import Deadline

NEAR_WHOLE = 1e-4
# How many choices are tried for a first schedule that works, and how many more to improve on it.
ATTEMPTS, IMPROVEMENTS = 10, 1
SHARE_OF_GAP = 0.2  # that the rounding may cost without another try
# Beyond this product of whole variables and matrix entries, proving a choice takes ten times as long as finding it. So
# without --gap, the search then stops at this gap.
LARGE, LARGE_GAP = 3e6, 3e-3
LONGEST_SECONDS = 120.0  # of one search. Only vast ones get there before their count of nodes
SHARE_OF_TIME = 0.4
# A limit that is broken by more than this was not foreseen at all, and needs its tangent rather than a margin.
FIRST_MARGIN = 1e-3
# A repair should change little, or it breaks limits anew. This share of the cost, growing each try, holds it.
PULL = 0.02
# With less than this many times the first plan's time left, a choice keeps this margin from the start.
HURRIED, HURRIED_MARGIN = 5.0, 0.015


def held_at(steps: Steps, fleet: Fleet, x: Reals, modes: Mask, holds: Holds) -> Plan | None:
    """The optimum with the choices of `x`. Of the stores' modes and the units' regions only these are held, and any
    that come to matter."""
    held = replace(fleet.fixed((fleet.problem.whole & ~fleet.modes) | modes, x.round()), holds=holds)
    trusted = np.isin(fleet.owner, fleet.owner[modes])
    while plan := optimise(steps, held, PENALTIES[:1], hasty=True):
        more = held.both_ways(plan.proposal.x)
        strays = {key: regions[:1] for key, regions in plan.proposal.strays.items()}
        if not more.any() and not strays:
            return plan
        if steps.late() or strays.keys() & held.holds.keys():
            break
        held = held.fixed(more, np.where(trusted, x.round(), fleet.netted(plan.proposal.x)))
        held = replace(held, holds={**held.holds, **strays})
    return None


def _choose(
    steps: Steps, fleet: Fleet, known: list[Local], around: Reals, whole: Mask, margins: Reals, reach: int, pull: float
) -> Choice | None:
    """First among the whole values within `reach` of those `around`; and if limits are broken there, among all.

    Changing them all would be charged `pull`.
    """
    problem, near = fleet.problem, whole & ~fleet.modes
    lower = np.where(near, np.maximum(np.floor(around + NEAR_WHOLE) - reach, problem.lower), problem.lower)
    upper = np.where(near, np.minimum(np.ceil(around - NEAR_WHOLE) + reach, problem.upper), problem.upper)
    best, narrowed = None, (lower != problem.lower).any() or (upper != problem.upper).any()
    known = [model.fanned() for model in known]
    if steps.deadline.left < HURRIED * steps.planning_seconds:  # there may be no second try, so this one must work
        margins, narrowed = np.maximum(margins, HURRIED_MARGIN), narrowed and bool(fleet.positions.size)
    for each in [fleet.within(lower, upper)] * bool(narrowed) + [fleet]:
        master, deadline = Master(each, known, PENALTIES[0], margins), steps.deadline.share(SHARE_OF_TIME)
        if pull and near.any():
            master.anchor(near, around, pull / near.sum())
        large = steps.options.gap is None and (whole.sum() + len(fleet.holds)) * master.problem.matrix.nnz > LARGE
        gap = LARGE_GAP if large else SHARE_OF_GAP * steps.options.target_gap / 2
        found = master.choose(whole, gap, Deadline(min(deadline.left, LONGEST_SECONDS)))
        if found and (best is None or found.slack.sum() < best.slack.sum()):
            best = found._replace(gap=gap)
        if best and best.slack.max() < MET:
            break
    return best


def _undecided(fleet: Fleet, known: list[Local], strays: Holds) -> Holds:
    """What a store does at one step bears on the others, so it chooses at them all."""
    stores = {store.name for store in fleet.day.devices.stores} & {name for _, name in strays}
    every = {(k, name): known[0].units.named[name][0].regions for name in sorted(stores) for k in fleet.window}
    return {**strays, **every}


def rounded(steps: Steps, relaxed: Plan) -> Plan | None:
    """The best plan found that can be run, or else the last that was tried. Collective."""
    fleet, x, strays = relaxed.fleet, relaxed.proposal.x, relaxed.proposal.strays
    modes, free = fleet.both_ways(x), fleet.problem.lower < fleet.problem.upper
    if not (choices := fleet.problem.whole & ~fleet.modes & free).any() and not modes.any() and not strays:
        return relaxed
    margins, best, plan, tried, improvements = np.zeros(len(fleet.window)), None, None, set(), IMPROVEMENTS
    steps.share_carried()
    known = models(steps, fleet.window)
    for attempt in range(ATTEMPTS):
        steps.journal.note("whole values", attempt + 1, keep=False)
        open_ = replace(fleet, holds=_undecided(fleet, known, strays))
        named = {name for _, name in strays}
        stores = [k for k, store in enumerate(fleet.day.devices.stores) if store.name in named]
        whole = choices | (fleet.modes & np.isin(fleet.owner, [*fleet.owner[modes], *stores]))
        pull = PULL * attempt**2 * abs(relaxed.cost) * (best is None)
        arguments = steps, open_, known, x, whole, margins, min(attempt, 1) + attempt // 3, pull
        chosen = steps.ranks.from_first(lambda: _choose(*arguments))  # noqa: B023
        if chosen is None or (key := (chosen.x[whole].tobytes(), *chosen.holds.items())) in tried:
            break
        tried.add(key)
        if (plan := held_at(steps, fleet, chosen.x, modes, chosen.holds)) is None:
            break
        if plan.feasible and (best is None or plan.cost < best.cost):
            best = plan
        if best:
            allowed = max(SHARE_OF_GAP * steps.options.target_gap, 2 * chosen.gap) * abs(best.cost)
            if best.cost - relaxed.cost <= allowed or not improvements:
                break
            improvements -= 1
        if steps.late():
            break
        x, missed = plan.proposal.x, np.where(plan.excess > MET, plan.excess, 0)
        margins = margins / (1 + plan.feasible) + np.where(missed < FIRST_MARGIN * 1.5**attempt, missed, 0)
        if not plan.feasible:  # its multipliers are the penalty, and say nothing of the cost's curvature
            points = [point._replace(on_limits=0 * point.on_limits) for point in plan.proposal.points]
            steps.restore(fleet.window, points)
        steps.share_carried()
        known = [new.keeping(old) for new, old in zip(models(steps, fleet.window), known, strict=True)]
    return best or plan
