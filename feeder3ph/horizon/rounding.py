"""From a plan with fractions to one that can be run: whole positions, chargers on or off, stores one way at a time.

A mixed-integer program on the steps' models chooses, and the rest is optimised again with those choices held. If the
power flows then break a limit, the models are taken anew there, and the next choice keeps a margin.
"""

import numpy as np

from feeder3ph.horizon.fleet import Fleet
from feeder3ph.horizon.master import Master
from feeder3ph.horizon.planning import MET, PENALTIES, Plan, models, optimise
from feeder3ph.horizon.steps import Steps
from feeder3ph.support.arrays import Mask, Reals
from feeder3ph.support.deadline import Deadline

NEAR_WHOLE = 1e-4
# How many choices are tried for a first schedule that works, and how many more to improve on it.
ATTEMPTS, IMPROVEMENTS = 8, 1
SHARE_OF_GAP = 0.2  # that the rounding may cost without another try
LONGEST_SECONDS = 120.0  # of one search. Only vast ones get there before their count of nodes
SHARE_OF_TIME = 0.4


def held_at(steps: Steps, fleet: Fleet, x: Reals, modes: Mask) -> Plan | None:
    """The optimum with the choices of `x`. Of the stores' modes only these are held, and any that come to matter."""
    held, netted = fleet.fixed((fleet.problem.whole & ~fleet.modes) | modes, x.round()), fleet.netted(x)
    trusted = np.isin(fleet.owner, fleet.owner[modes])
    while True:
        plan = optimise(steps, held, PENALTIES[:1])
        if plan is None or not (more := held.both_ways(plan.proposal.x)).any():
            return plan
        if steps.late():
            return None
        netted = np.where(trusted, x.round(), fleet.netted(plan.proposal.x))
        held = held.fixed(more, netted)


def _choose(steps: Steps, fleet: Fleet, around: Reals, whole: Mask, margins: Reals, reach: float) -> Reals | None:
    """First among the whole values within `reach` of those `around`; and if limits are broken there, among all."""
    known, problem, gap = models(steps, fleet.window), fleet.problem, SHARE_OF_GAP * steps.options.target_gap / 2

    def search() -> Reals | None:
        near = whole & ~fleet.modes
        lower = np.where(near, np.maximum(np.floor(around + NEAR_WHOLE) - reach, problem.lower), problem.lower)
        upper = np.where(near, np.minimum(np.ceil(around - NEAR_WHOLE) + reach, problem.upper), problem.upper)
        best, narrowed = None, (lower != problem.lower).any() or (upper != problem.upper).any()
        for each in [fleet.within(lower, upper)] * bool(narrowed) + [fleet]:
            deadline = Deadline(min(SHARE_OF_TIME * steps.deadline.left, LONGEST_SECONDS))
            found = Master(each, known, PENALTIES[0], margins).choose(whole, gap, deadline)
            if found and (best is None or found[1].sum() < best[1].sum()):
                best = found
            if best and best[1].max() < MET:
                break
        return best[0] if best else None

    return steps.ranks.from_first(search)


def rounded(steps: Steps, relaxed: Plan) -> Plan | None:
    """The best plan found that can be run, or else the last that was tried. Collective."""
    fleet, x = relaxed.fleet, relaxed.proposal.x
    modes, choices = (
        fleet.both_ways(x),
        fleet.problem.whole & ~fleet.modes & (fleet.problem.lower < fleet.problem.upper),
    )
    if not modes.any() and not choices.any():
        return relaxed
    whole = choices | (fleet.modes & np.isin(fleet.owner, fleet.owner[modes]))
    margins, best, plan, tried = np.zeros(len(fleet.window)), None, None, set()
    improvements = IMPROVEMENTS
    for attempt in range(ATTEMPTS):
        steps.journal.note("whole values", attempt + 1, keep=False)
        chosen = _choose(steps, fleet, x, whole, margins, attempt)
        if chosen is None or (key := chosen[whole].tobytes()) in tried:
            break
        tried.add(key)
        if (plan := held_at(steps, fleet, chosen, modes)) is None:
            break
        if plan.feasible and (best is None or plan.cost < best.cost):
            best = plan
        if best:
            wasted = best.cost - relaxed.cost > SHARE_OF_GAP * steps.options.target_gap * abs(best.cost)
            if not wasted or not improvements:
                break
            improvements -= 1
        if steps.late():
            break
        x, margins = plan.proposal.x, margins + np.where(plan.excess > MET, np.minimum(plan.excess, 0.01), 0)
        if not plan.feasible:  # its multipliers are the penalty, and say nothing of the cost's curvature
            points = [point._replace(on_limits=0 * point.on_limits) for point in plan.proposal.points]
            steps.restore(fleet.window, points)
    return best or plan
