"""Closing the gap: cut the ranges down, and when that stops paying, split one and go on with the lowest bound.

The `target` is the cost that would put the gap within what was asked. Whatever is cut away or closed holds no point
cheaper than that, so the global bound is the least of the target and the open nodes' bounds. Narrower ranges shrink
the discs and sharpen the cuts, and at a single dispatch the relaxation is exact.
"""

import heapq
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from feeder3ph.certify.audit import Claim, least_cost
from feeder3ph.certify.holders import holders, how_many
from feeder3ph.certify.incumbent import RESOLUTION, SMALLEST_COST, WITHHELD, Incumbent, refutes
from feeder3ph.certify.tightening import Prober, Survey, by_multipliers
from feeder3ph.methods.job import Job, Outcome
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.relaxed import Point, Relaxation
from feeder3ph.solvers.blocks import Request, proves_infeasible
from feeder3ph.support.arrays import Reals
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.ranks import Ranks
from partition.greedy import solver_work

# Without --gap: the effort, in solver steps and in predicted seconds. It is counted, not timed, so runs repeat.
DEFAULT_STEPS, DEFAULT_SECONDS = 2000, 15.0
OTHER_SOLVERS = 25  # times as slow as the tree solver, as Clarabel measures
SMALL_STEP_SECONDS = 0.03  # predicted
PURSUIT_SECONDS = 600.0  # with --gap and no --time-limit
STEPS_PER_SOLVE = 15  # what a node's building and solving counts for, whatever the solver
TARGET_SHARE = 0.98  # of the gap asked for, so that rounding leaves it met
# A round pays if it leaves less than this share of the distance to the target, and probing ends after so many that do
# not. On a small allowance, branching must get its turn sooner.
PROBING, BRIEF_PROBING = (0.97, 8), (0.93, 3)
SHRUNK = 0.6  # multipliers that leave this much of the ranges that hold the gap are worth a solve before anything else
POLISH_SPACING = 1.4  # the polish is tried at ever rarer nodes
NARROWEST = 1e-6  # a range this narrow is a point to the solver, and is not split
LEAST_PART = 0.3  # of a range, on each side of a split, so that both halves shrink
# A node is solved to this share of the gap, within these tolerances: finer is beyond the solver, and rougher
# multipliers would narrow too little.
NODE_ACCURACY, NODE_TOLERANCES = 0.01, (1e-8, 1e-5)
# The search is stuck once the distance to the target has kept this share of itself for as much effort as all that went
# before, and for at least so many default efforts.
STANDSTILL, STANDSTILL_EFFORTS = 0.98, 2
# A gap is too spread for the default effort if one solve for each range that holds it would take so many of them.
SPREAD_EFFORTS = 10
STUCK = "Closing the gap stopped because the bound no longer rose."


@dataclass(order=True)
class Node:
    bound: float
    serial: int
    box: Box = field(compare=False)
    patience: int = field(compare=False, default=0)


def _step_seconds(job: Job) -> float:
    return 1e-6 * float(solver_work(job.geometry.shape).sum()) * (1 if job.options.solver == "tree" else OTHER_SOLVERS)


def _has_shrunk(box: Box, ranges: Reals, survey: Survey) -> bool:
    count = len(box.lower)
    left = (ranges[1, :count] - ranges[0, :count]) / np.maximum(box.upper - box.lower, NARROWEST)
    return bool(left @ survey.priority[:count] < SHRUNK * survey.priority[:count].sum())


class Search:
    def __init__(self, job: Job, root: Point, incumbent: Incumbent, allowance: float) -> None:
        self.job, self.incumbent, self._sides = job, incumbent, root.relaxation.sides
        self._serial, self._prober = count(), Prober()
        # A small feeder's steps divide badly among ranks. Each then holds all areas, and they share the probes.
        small = _step_seconds(job) <= SMALL_STEP_SECONDS
        self._geometry, self._team = (job.geometry.alone, job.ranks) if small else (job.geometry, Ranks())
        self._pays, self._patience = PROBING if allowance == np.inf else BRIEF_PROBING
        self._whole = root.relaxation.enclosure.box.with_gauges(job.model)
        self.open = [Node(root.solution.bound, next(self._serial), self._whole, self._patience + 1)]
        self.claims: list[Claim] = []  # one for each node visited
        self.stuck = np.inf  # the least bound of the nodes that could not be improved
        self.allowance, self.spent, self.nodes = allowance, 0, 0  # in solver steps
        self.gap_part: Reals | None = None  # of each range, at the lowest node that was surveyed last
        self._next_polish, self._target, self._floor = 1.0, np.inf, -np.inf

    @property
    def target(self) -> float:
        """It never rises, since ranges have been cut down to it."""
        if (cost := self.incumbent.cost) < np.inf:
            allowed = max(self.job.options.target_gap * max(abs(cost), SMALLEST_COST), RESOLUTION)
            self._target = min(self._target, cost - TARGET_SHARE * allowed)
        return self._target

    @property
    def bound(self) -> float:
        return min(self.target, max(self._floor, min([self.stuck, *(node.bound for node in self.open[:1])])))

    def try_curvature(self, box: Box) -> None:
        """On a box that holds all that is still open. What failed on the whole ranges may do on narrower ones."""
        bound = self.job.ranks.from_first(lambda: self.incumbent.curvature_bound(box))
        self.claims.append(Claim(box.ranges, bound, [], self.target))
        self._floor = max(self._floor, min(bound, self.stuck))
        if bound >= self.target:
            self.open.clear()

    def try_multipliers(self, root: Point) -> None:
        """The same, on what the root's reduced costs leave of the variables' ranges."""
        ranges, count = self._whole.ranges, len(self._whole.lower)
        ranges[:, :count] = by_multipliers(root, self.target)[:, :count]
        self.claims.append(Claim(self._whole.ranges, -np.inf, [ranges], self.target))
        self.try_curvature(self._whole.with_ranges(ranges))

    def refuted(self) -> bool:
        """Whether the best verified point costs less than the search has claimed of it. On rank 0."""
        model, best, guess = self.job.model, self.incumbent.best, self.incumbent.best_guess()
        if best is None or guess is None:
            return False
        return refutes(model, best.operation, least_cost(self.claims, model, self._whole, guess))

    def _push(self, bound: float, box: Box, ranges: Reals, patience: int = 0) -> None:
        self.claims[-1].kept.append(ranges)
        heapq.heappush(self.open, Node(bound, next(self._serial), box.with_ranges(ranges), patience))

    def _split(self, bound: float, box: Box, ranges: Reals, which: int, near: float) -> None:
        low, high = ranges[:, which]
        if high - low < NARROWEST:
            self.stuck = min(self.stuck, bound)
            return
        margin = LEAST_PART * (high - low)
        for side in 0, 1:
            half = ranges.copy()
            half[side, which] = np.clip(near, low + margin, high - margin)
            self._push(bound, box, half)

    def _request(self) -> Request:
        tolerance = float(np.clip(self.job.options.target_gap * NODE_ACCURACY, *NODE_TOLERANCES))
        return Request(tolerance, cutoff=self.target, deadline=self.job.deadline)

    def _solved(self, relaxation: Relaxation) -> Point:
        """A team goes on from its first rank's solution, so that neither rounding nor the clock can part them."""
        point = relaxation.solve(self._request())
        if self._team.size == 1:
            return point
        solution, sides = self._team.from_first(lambda: (point.solution, relaxation.sides))
        if not np.array_equal(sides, relaxation.sides):
            relaxation.carry_only(sides)
        return Point(relaxation, relaxation.lift(), solution)

    def visit(self) -> None:
        """Work on the open node with the lowest bound."""
        job, node = self.job, heapq.heappop(self.open)
        self.nodes, self.spent = self.nodes + 1, self.spent + STEPS_PER_SOLVE
        relaxation = Relaxation(job.model, self._geometry, job.solver, node.box, self._sides)
        box = relaxation.enclosure.box
        if box.empty:
            self.claims.append(Claim(node.box.ranges, np.inf, [], np.inf))
            return
        point = self._solved(relaxation)
        self._sides, bound = self._sides | relaxation.sides, max(node.bound, point.solution.bound)
        if point.usable and self.nodes >= self._next_polish:
            self._next_polish = self.nodes * POLISH_SPACING
            self.incumbent.consider(point.guess())
        self.claims.append(Claim(node.box.ranges, bound, [], self.target))
        if bound >= self.target:
            return
        if point.usable:
            self._narrow(node, point, bound)
        elif point.solution.status != "out of time" and self._team.from_first(
            lambda: proves_infeasible(point.lifted.problem, job.solver, job.deadline)
        ):
            self.claims[-1] = self.claims[-1]._replace(bound=np.inf)
        else:  # a solve that failed says nothing of where to split
            self.stuck = min(self.stuck, bound)

    def _narrow(self, node: Node, point: Point, bound: float) -> None:
        box, survey, target = point.relaxation.enclosure.box, Survey.of(point), self.target
        ranges, patience = box.ranges, 0
        if bound <= self.stuck:
            self.gap_part = survey.gap_part
        if not survey.gap_part.any():
            self.stuck = min(self.stuck, bound)
            return
        if target < np.inf:
            ranges = by_multipliers(point, target)
            paid = target - bound < self._pays * (target - node.bound)
            patience = self._patience if paid and node.patience else max(node.patience - 1, 0)
            if _has_shrunk(box, ranges, survey):
                return self._push(bound, box, ranges, node.patience)
        if patience:
            # The probes count only once another solve has used them.
            spare = self.allowance - self.spent - 2 * STEPS_PER_SOLVE
            self.spent += self._prober.tighten(point, survey, ranges, target, spare, self.job.deadline, self._team)
            return self._push(bound, box, ranges, patience)
        gap_part = (survey.gap_part * (np.diff(ranges, axis=0)[0] > NARROWEST))[: box.splittable]
        if not gap_part.any():
            self.stuck = min(self.stuck, bound)
            return
        which = int(np.argmax(gap_part))
        self._split(bound, box, ranges, which, survey.value[which])


def _too_spread(search: Search, root: Point) -> bool:
    """Whether the allowance could not begin to narrow the ranges that hold the gap, nor the multipliers do it."""
    bound, target, survey = root.solution.bound, search.target, Survey.of(root)
    search.gap_part = survey.gap_part
    if not bound < target < np.inf:
        return False
    ranges = how_many(survey.gap_part, (target - bound) / (search.incumbent.cost - bound))
    if ranges * STEPS_PER_SOLVE <= SPREAD_EFFORTS * max(search.allowance, STEPS_PER_SOLVE):
        return False
    return not _has_shrunk(root.relaxation.enclosure.box, by_multipliers(root, target), survey)


def _pursue(search: Search, root: Point, bound: float, effort: float, patience: Deadline) -> str | None:
    """Visit nodes until the target is reached, or else say why not. `effort` is the default one."""
    job, distance, since = search.job, np.inf, 0
    if search.target < np.inf:
        search.try_multipliers(root)
    if search.open and _too_spread(search, root):
        return "Closing the gap was not tried: too many ranges share it for a small effort. --gap tries regardless."
    while search.open and search.open[0].bound < search.target:
        if search.stuck <= search.open[0].bound and search.target < np.inf:
            return STUCK
        if job.late() or job.ranks.any(patience.passed) or search.allowance - search.spent < STEPS_PER_SOLVE:
            return _exhausted(job)
        search.visit()
        if len(search.open) == 1:
            search.try_curvature(search.open[0].box)
        job.note("closing the gap", search.nodes, search.incumbent.cost, max(search.bound, bound))
        if search.target == np.inf or search.target - search.bound < STANDSTILL * distance:
            distance, since = search.target - search.bound, search.spent
        elif search.spent - since > max(since, STANDSTILL_EFFORTS * effort, DEFAULT_STEPS / 10):
            return STUCK
    return STUCK if search.stuck < search.target else None


def _exhausted(job: Job) -> str:
    asked = job.options.gap is not None
    limit = f"{PURSUIT_SECONDS:.0f} s; --time-limit allows more" if asked else "a small effort; --gap goes on with it"
    return f"Closing the gap stopped after {limit}."


def _by_ranges(
    job: Job, root: Point, bound: float, incumbent: Incumbent, patience: Deadline
) -> tuple[float | None, str | None]:
    """The new bound, or None if the best point refutes the search; and why it fell short, if it did."""
    effort = min(DEFAULT_STEPS, DEFAULT_SECONDS / _step_seconds(job))
    search = Search(job, root, incumbent, effort if job.options.gap is None else np.inf)
    reason = _pursue(search, root, bound, effort, patience)
    if job.ranks.from_first(search.refuted):
        return None, None
    if reason and search.gap_part is not None and search.gap_part.any():
        reason += " " + holders(job.model, search.gap_part)
    return max(search.bound, bound), reason


def _by_moments(job: Job, first: Outcome, incumbent: Incumbent, deadline: Deadline) -> Outcome:
    """Close the gap that another method left, on one rank. The outcome has only the bound and the warnings."""
    from feeder3ph.methods.moment.ascent import ascend

    geometry = job.geometry.alone
    last = start = Outcome(first.guesses[-1:], first.bound)  # the relaxation's own point shows the mismatches
    for outcome in ascend(replace(job, geometry=geometry, deadline=deadline, _built=[]), start, must_rise=False):
        if outcome.guesses is not last.guesses:
            incumbent.consider_alone(outcome.guesses[0])
        last = outcome
        if not incumbent.wants_more(outcome.bound):
            break
    return Outcome(bound=last.bound, warnings=last.warnings)


def close_gap(job: Job, outcome: Outcome, incumbent: Incumbent) -> Outcome:
    """The outcome with a better bound, which is infinite if the search proves that nothing is feasible."""
    assert outcome.root is not None and outcome.bound is not None
    asked, notes = job.options.gap is not None, list(outcome.warnings)
    patience = Deadline(PURSUIT_SECONDS) if job.options.time_limit is None else job.deadline
    bound: float | None = outcome.bound
    if job.model.follows_dispatch:
        bound, reason = _by_ranges(job, outcome.root, outcome.bound, incumbent, patience)
        notes += [WITHHELD] * (bound is None)
    elif asked:  # plain voltages have no cuts that narrower ranges would sharpen, so the moments' order rises instead
        found, incumbent.cost, unfinished = job.ranks.from_first(
            lambda: (_by_moments(job, outcome, incumbent, patience), incumbent.cost, patience.passed)
        )
        bound, notes, reason = found.bound, [*notes, *found.warnings], _exhausted(job) if unfinished else None
    else:
        return outcome
    if reason and incumbent.cost < np.inf and incumbent.wants_more(bound) and not job.late():
        notes.append(reason)
    return replace(outcome, bound=bound, warnings=tuple(notes))
