"""Cutting ranges down to the points that could cost less than a `target`.

Two tools, both on the dual bound B of a solved relaxation:

- Multipliers. A variable whose reduced cost is d cannot move more than (target - B) / |d| from its end.
- Probes. If cost - μ q ≥ B(μ) at every feasible point, then q ≤ (target - B(μ)) / μ at those that matter. This
  tightens a bound by optimisation on the same rows, so each probe starts from the relaxation's own path.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.program import Kind
from feeder3ph.relaxation.relaxed import Point
from feeder3ph.solvers.blocks import Request
from feeder3ph.solvers.tree import SMALLEST_OBJECTIVE
from feeder3ph.support.arrays import Reals
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.ranks import Ranks

# A probe aims to leave this much of the distance from the point to the range's end. At a gauge, whose first range
# is far too wide, it aims for no more than this many standard deviations of the invented current.
AIM, DEVIATIONS = 0.3, 0.25
# In units of the room between the bound and the target: a probe's accuracy, and how far it moves the problem.
ACCURACY, DISTANCE = 0.4, 30.0
ROUGHEST = 1e-2  # a probe's tolerance, beyond which its multipliers prove too little
PROBES_PER_ROUND = 12  # after so many, a new solve on the narrower ranges is worth more than further probes
# An end that did not give way is passed over: its success rate falls as low as this, and recovers by this each round.
LEAST_SUCCESS_RATE, RECOVERY = 0.05, 1.3
FULL_SUCCESS = 2 / 3  # of the distance to its end: about what a probe gains when it meets its aim
WORTHWHILE = 0.2  # an end nearer to the point than this share of its range promises less, in proportion
VOLTAGE_SWING = 0.1  # at a gauge, for each unit of its current: a feeder drops about a tenth at full load
UNCOUNTED_STEPS = 10  # what a probe counts for in a solver that reports no steps
SHORTEST_REACH = 1e-6  # a shorter one would pull harder than the solver can resolve
TINY = 1e-30  # keeps a share of nothing at zero


def by_multipliers(point: Point, target: float) -> Reals:
    lifted, ranges = point.lifted, point.relaxation.enclosure.box.ranges
    problem, rows, count = lifted.problem, lifted.rows, len(point.relaxation.model.offers.owner)
    slack = np.maximum(lifted.cone_values(problem.cost - problem.matrix.T @ point.solution.y), 0)
    reduced = np.sum(problem.ranks.collect((slack[rows.variables] - slack[rows.headroom])[:count]), axis=0)
    room = max(target - problem.bound(point.solution.y), 0.0)
    lower, upper = ranges[:, :count].copy()
    reach = (upper - lower) * room / np.maximum(abs(reduced), max(room, np.finfo(float).tiny))
    ranges[:, :count] = np.where(reduced < 0, upper - reach, lower), np.where(reduced > 0, lower + reach, upper)
    return ranges


@dataclass(frozen=True, eq=False)
class Survey:
    """For each range: where the relaxation's point lies, and how much of the gap is due to it.

    The cuts at a port or gauge give away W L - |S|², at the price of their multipliers. Each secant's slack in that is
    its own range's fault. The rest comes from the product W L, and is shared by the ranges of W and of the power.
    A load's envelope gives away |S''| (b - a)² / 8, at the price of the port's balance.
    """

    value: Reals
    gap_part: Reals  # the part of the bound that it gives away
    priority: Reals  # its shares of the gap and of the invented currents; the latter counts cuts not yet in force
    deviation: Reals  # of the invented current at its gauge; infinite for the other ranges

    @classmethod
    def of(cls, point: Point) -> "Survey":
        """A point that was solved without gauges is surveyed with them, and they hold none of its gap."""
        relaxation = point.relaxation
        model, box = relaxation.model, relaxation.enclosure.box
        if box.gauged is None:
            box = relaxation.geometry.discs.enclose(model, box.with_gauges(model)).box
        draws, gauges, (lower, upper) = model.draws, model.gauges, box.ranges
        kinds = [np.r_[getattr(draws, name), getattr(gauges, name)] for name in ("power", "current", "squared")]
        found = relaxation.lifter.products(point.solution.x, np.concatenate(kinds))[np.array(kinds)]
        power, current, squared = np.sum(relaxation.ranks.collect(found), axis=0)
        current, squared = current.real, squared.real
        ports, gauged = np.split(np.arange(len(power)), [len(draws)])
        value = np.r_[point.variables(), power[gauged].real, power[gauged].imag, squared[gauged], squared[ports]]
        supply = sp.csc_array(draws.supply)
        site = np.r_[supply.indices, gauged, gauged, gauged, ports]
        gain = np.r_[abs(supply.data), np.ones(2 * len(gauged))]  # of the power, from each range that moves it
        moves_power = np.r_[gain, np.zeros(len(power))]
        weight = np.r_[gain**2, (current / squared)[gauged], np.zeros(len(ports))]
        slack = weight * np.maximum(value - lower, 0) * np.maximum(upper - value, 0)  # what a secant leaves

        def shares(parts: Reals) -> Reals:
            return parts / (np.bincount(site, parts, len(power))[site] + TINY)

        program, multipliers = point.lifted.program, point.multipliers()
        cuts = program.kind == Kind.CUT
        price = np.bincount(program.subject[cuts], np.maximum(multipliers[cuts], 0), len(power))
        variance = np.maximum(current - abs(power) ** 2 / squared, 0)
        rest = np.maximum(variance * squared - np.bincount(site, slack, len(power)), 0)
        gap_part = price[site] * (
            slack + rest[site] * shares(shares(moves_power * (upper - lower)) + (moves_power == 0))
        )
        a, b = box.low**2, box.high**2
        balance_price = np.hypot(multipliers[ports], multipliers[len(ports) + ports])
        gap_part[box.splittable :] += balance_price * draws.curved.ceiling(a, b, 2) * (b - a) ** 2 / 8

        rating = np.r_[draws.rating, np.full(len(gauged), gauges.rating)]
        invented = (variance * rating**2)[site] * shares(slack)
        deviation = np.full(len(value), np.inf)
        deviation[len(box.lower) : box.splittable] = np.outer([1, 1, VOLTAGE_SWING], variance[gauged] ** 0.5).ravel()
        return cls(value, gap_part, gap_part / (gap_part.sum() + TINY) + invented / (invented.sum() + TINY), deviation)


def _form(point: Point, which: int) -> tuple[Reals, float]:
    """A range's quantity as (this rank's row on x, a constant)."""
    relaxation, lifted = point.relaxation, point.lifted
    gauges, count = relaxation.model.gauges, len(relaxation.model.offers.owner)
    if which < count:
        on_cones = lifted.rows.width[which] * (lifted.columns == lifted.rows.variables[which])
        return np.r_[np.zeros(relaxation.lifter.width), on_cones], float(lifted.rows.lower[which])
    product = np.r_[gauges.power, gauges.power, gauges.squared, relaxation.model.draws.squared][which - count]
    weight = -1j if len(gauges.limit) <= which - count < 2 * len(gauges.limit) else 1 + 0j
    row = sp.csr_array(([weight], ([0], [product])), shape=(1, len(relaxation.model.program.objective)))
    return np.r_[relaxation.lifter.on_blocks(row).toarray()[0], np.zeros(len(lifted.columns))], 0.0


def _probe(point: Point, which: int, reach: float, target: float, deadline: Deadline) -> tuple[float, int]:
    """A bound on a range's quantity, aimed at the signed distance `reach` from the point; and the steps taken."""
    problem, room = point.lifted.problem, target - point.solution.bound
    (row, constant), pull = _form(point, which), room / reach
    at = problem.ranks.sum(row @ point.solution.x)
    tolerance = ACCURACY * room / max(abs(point.solution.bound), SMALLEST_OBJECTIVE)
    # The offset keeps the objective, which the tolerance is relative to, as it was.
    offset = problem.offset + pull * at * (problem.ranks.rank == 0)
    request = Request(min(tolerance, ROUGHEST), point.solution, DISTANCE * room, deadline=deadline)
    found = point.relaxation.solver(replace(problem, cost=problem.cost - pull * row, offset=offset), request)
    return constant + at + (target - found.bound) / pull, found.steps or UNCOUNTED_STEPS


class Prober:
    """Probes the ends of highest priority, and remembers which of them gave way."""

    def __init__(self) -> None:
        self._success_rate: Reals = np.ones(1)

    def tighten(
        self,
        point: Point,
        survey: Survey,
        ranges: Reals,
        target: float,
        allowance: float,
        deadline: Deadline,
        team: Ranks,
    ) -> int:
        """Narrow `ranges` in place, within an `allowance` of solver steps. Returns the steps taken.

        The ranks of a `team` each have the whole `point`, and share out the probes.
        """
        self._success_rate = np.minimum(np.broadcast_to(self._success_rate, ranges.shape) * RECOVERY, 1)
        distance = np.maximum([survey.value - ranges[0], ranges[1] - survey.value], 0)
        far = np.minimum(distance / (WORTHWHILE * (ranges[1] - ranges[0]) + TINY), 1)
        promise = survey.priority * self._success_rate * far
        reach, steps = np.minimum(AIM * distance, DEVIATIONS * survey.deviation), 0
        promise[reach < SHORTEST_REACH] = 0
        best = np.argsort(-promise.ravel(), kind="stable")[:PROBES_PER_ROUND].tolist()
        ends, mine = [divmod(each, ranges.shape[1]) for each in best if promise.flat[each] > 0], {}
        for side, which in ends[team.rank :: team.size]:
            if steps < allowance and point.usable and point.solution.bound < target:
                mine[side, which] = _probe(point, which, (2 * side - 1) * reach[side, which], target, deadline)
                steps += mine[side, which][1]
        probed, steps = dict(pair for part in team.collect(mine) for pair in part.items()), 0
        for end in filter(probed.__contains__, ends):
            if steps >= allowance:  # so that any number of ranks gets as far as one
                break
            (side, which), (found, taken) = end, probed[end]
            outward = 2 * side - 1
            gain = max(outward * (ranges[end] - found), 0.0)
            ranges[end] -= outward * min(gain, ranges[1, which] - ranges[0, which])
            self._success_rate[end] = np.clip(gain / (FULL_SUCCESS * distance[end]), LEAST_SUCCESS_RATE, 1)
            steps += taken
        return steps
