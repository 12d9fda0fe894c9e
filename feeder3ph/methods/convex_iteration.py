"""Convex iteration (Wang and Yu), area by area.

Each pass adds w · tr(W Z) to the cost of every block, with W = I - v vᴴ for the block's last leading eigenvector v.
The term is zero exactly at rank one along v. It also holds the point near v, so the weights start small, grow where
an area stalls above rank one, and shrink again while the cost still falls. If the largest weights stall too, W is
reset to the paper's random direction. Rank one shows feasibility; only the relaxation's bound shows optimality.
"""

from dataclasses import replace

import numpy as np

from feeder3ph.methods.job import Job, Outcome
from feeder3ph.relaxation.relaxed import Point
from feeder3ph.solvers.hermitian import pack
from feeder3ph.solvers.penalties import spectral
from feeder3ph.solvers.tree import SMALLEST_OBJECTIVE
from feeder3ph.support.arrays import Mask, Reals

# (rank ratio that counts as one, solver tolerance). A start for the polish needs far less than a final answer.
FINAL, FOR_POLISH = (2e-8, 1e-10), (1e-5, 1e-5)
FIRST_WEIGHT, HEAVIEST, GROWTH = 0.1, 1e4, 4.0
# How far a pass moves the problem, for its warm start: the farther from rank one, the farther.
DISTANCE_PER_RATIO, LEAST_DISTANCE = 0.05, 1e-5
STALL = 0.25  # a pass that keeps more than this of the rank ratio has stalled
SETTLED = 2e-6  # relative fall in cost that is not worth another pass
MAX_PASSES, RESTARTS, STALLS_FOR_POLISH = 60, 3, 2
UNMOVED = 0.02  # of each variable's range


def direction(point: Point, weights: Reals, restart: tuple[int, int] | None = None) -> Reals:
    """The packed w W of this rank's areas. With `restart`, a seed, W = U₂ (U₂ᴴ + r vᴴ) for a uniform random r."""
    lifter = point.relaxation.lifter
    penalty = np.zeros(lifter.width)
    for which, places, _, vectors in point.spectra:
        tilt, shape = None, (vectors.shape[2] - 1, 1)
        if restart is not None:
            tilt = np.array([np.random.default_rng((*restart, area)).random(shape) for area in lifter.areas[which]])
        penalty[places] = weights[which, None] * pack(spectral(vectors, tilt=tilt))
    return penalty


class Schedule:
    """The weights of this rank's areas, and when to give up on a direction."""

    def __init__(self, job: Job, shares: Reals) -> None:
        self._job, self._shares, self._levels = job, shares, np.full(len(shares), FIRST_WEIGHT)
        self._restart: tuple[int, int] | None = None
        self._restarts = self.stalls = 0
        self.may_lighten = True

    def penalty(self, point: Point) -> Reals:
        restart, self._restart = self._restart, None
        return direction(point, self._levels * self._shares, restart)

    def lighten(self) -> None:
        self._levels = self._levels / (2 if self.may_lighten else 1)

    def stalled(self, loose: Mask, may_restart: bool) -> bool:
        """Press harder on the `loose` areas, or else restart. Says whether anything is left to try. Collective."""
        self.stalls += 1
        if self._job.ranks.any((self._levels[loose] < HEAVIEST).any()):
            # The others follow at half the pace, or the slack would only move next door.
            self._levels = np.minimum(self._levels * np.where(loose, GROWTH, GROWTH / 2), HEAVIEST)
            return True
        self._restarts += 1
        self._restart, self._levels[:] = (self._job.options.seed, self._restarts), FIRST_WEIGHT * GROWTH**self._restarts
        return may_restart and self._restarts <= RESTARTS


def iterate(job: Job, root: Point) -> Point:
    """From a solution of the relaxation to the cheapest rank-one point found, or else the nearest to rank one."""
    relaxation, polish = root.relaxation, job.options.polish
    rank_one, tolerance = FOR_POLISH if polish else FINAL
    if root.rank_ratio <= rank_one and (polish or not len(job.model.draws.curved.owner)):
        return root
    stiffness = job.geometry.coordinates.penalty_scale
    distance = stiffness * max(DISTANCE_PER_RATIO * root.rank_ratio, LEAST_DISTANCE)
    request = job.request("interior point", tolerance=tolerance, start=root.solution, distance=distance)
    schedule, point, best, before = Schedule(job, stiffness * relaxation.area_shares()), root, root, np.inf
    for number in range(1, MAX_PASSES + 1):
        tangents = None if polish else point.squared_voltages()  # a start for the polish can do with the envelopes
        last, point = point, relaxation.solve(request, schedule.penalty(point), tangents)
        if not point.usable:
            break
        job.note("convex iteration", number, point.cost, rank_ratio=point.rank_ratio)
        if point.rank_ratio <= rank_one:
            best, fall, before = point, before - point.cost, point.cost
            if polish or fall < SETTLED * max(abs(point.cost), SMALLEST_OBJECTIVE):
                break
            schedule.lighten()
        else:
            best = point if before == np.inf and point.rank_ratio < best.rank_ratio else best
            schedule.may_lighten = before == np.inf
            if point.rank_ratio > STALL * last.rank_ratio:
                more = schedule.stalled(point.ratios > max(rank_one, point.rank_ratio / 100), before == np.inf)
                if not more or (polish and schedule.stalls >= STALLS_FOR_POLISH):
                    break
        if job.late():
            break
    return best


def run(job: Job) -> Outcome:
    return recover(job, job.relax())


def recover(job: Job, relaxed: Outcome) -> Outcome:
    """The outcome of the plain relaxation, with a rank-one point put first."""
    if relaxed.root is None or job.late():
        return relaxed
    # Where the relaxation has not moved since the last case, the passes would only lead to the same point again.
    own, earlier = relaxed.guesses[0], job.earlier
    moved = np.inf if earlier is None or earlier.variables is None else abs(own.variables - earlier.variables)
    if earlier and earlier.optimum and np.all(moved <= UNMOVED):
        return replace(relaxed, guesses=[earlier.optimum._replace(multipliers=own.multipliers), own])
    point, warnings = iterate(job, relaxed.root), []
    if point is relaxed.root and point.rank_ratio > FOR_POLISH[0] and not job.late():
        warnings.append(f"Convex iteration got no nearer to rank one with the solver `{job.options.solver}`.")
    return relaxed.with_point(point, *warnings)
