"""Convex iteration (Wang and Yu), area by area.

Each pass adds w · tr(W Z) to the cost of every block, with W = I - v vᴴ for the block's last leading eigenvector v.
The term is zero exactly at rank one along v. It also holds the point near v, so the weights start small, grow where
an area stalls above rank one, and shrink again while the cost still falls. If the largest weights stall too, W is
reset to the paper's random direction. Rank one shows feasibility; only the relaxation's bound shows optimality.
"""

import numpy as np

from feeder3ph.arrays import Complexes, Reals
from feeder3ph.methods.job import Job, Outcome
from feeder3ph.relaxation.relaxed import Point
from feeder3ph.solvers.hermitian import pack

# (rank ratio that counts as one, solver tolerance). A start for the polish needs far less than a final answer.
FINAL, FOR_POLISH = (2e-8, 1e-10), (1e-5, 1e-6)
FIRST_WEIGHT, HEAVIEST, GROWTH = 0.1, 1e4, 4.0
# How far a pass moves the problem, for its warm start: the farther from rank one, the farther.
DISTANCE_PER_RATIO, LEAST_DISTANCE = 0.05, 1e-5
STALL = 0.25  # a pass that keeps more than this of the rank ratio has stalled
SETTLED = 2e-6  # relative fall in cost that is not worth another pass
MAX_PASSES, MAX_PASSES_FOR_POLISH, RESTARTS = 60, 6, 3


def direction(point: Point, weights: Reals, restart: tuple[int, int] | None = None) -> Reals:
    """The packed w W of this rank's areas. With `restart`, a seed, W = U₂ (U₂ᴴ + r vᴴ) for a uniform random r."""
    lifter = point.relaxation.lifter
    penalty = np.zeros(lifter.width)
    for which, places, _, vectors in point.spectra:
        rest, leading = vectors[:, :, :-1], vectors[:, :, -1:]
        matrices: Complexes = rest @ rest.conj().mT
        if restart is not None:
            draws = [np.random.default_rng((*restart, area)).random((rest.shape[2], 1)) for area in lifter.areas[which]]
            tilt = rest @ np.array(draws) @ leading.conj().mT
            matrices = matrices + (tilt + tilt.conj().mT) / 2
        penalty[places] = weights[which, None] * pack(matrices)
    return penalty


def iterate(job: Job, point: Point) -> Point:
    """From a solution of the relaxation to the cheapest rank-one point found, or else the nearest to rank one."""
    relaxation, polish = point.relaxation, job.options.polish
    rank_one, tolerance = FOR_POLISH if polish else FINAL
    exact = not len(job.model.draws.curved.owner)
    if point.rank_ratio <= rank_one and (polish or exact):
        return point
    shares, weights = relaxation.area_shares(), np.full(len(relaxation.lifter.areas), FIRST_WEIGHT)
    best, restarts, restart, bound = point, 0, None, point.solution.bound
    for number in range(1, 1 + (MAX_PASSES_FOR_POLISH if polish else MAX_PASSES)):
        distance = max(DISTANCE_PER_RATIO * point.rank_ratio, LEAST_DISTANCE)
        request = job.request("interior point", tolerance=tolerance, start=point.solution, distance=distance)
        # A start for the polish can do with the loads' envelopes.
        tangents = None if polish else point.squared_voltages()
        last, point = point, relaxation.solve(request, direction(point, weights * shares, restart), tangents)
        if not point.usable:
            break
        job.note("convex iteration", number, point.cost, rank_ratio=point.rank_ratio)
        restart, reached = None, point.rank_ratio <= rank_one
        before = best.cost if best.rank_ratio <= rank_one and number > 1 else np.inf
        if reached or (before == np.inf and point.rank_ratio < best.rank_ratio):
            best = point
        if job.late() or (reached and (polish or before - point.cost < SETTLED * abs(point.cost))):
            break
        if reached:
            if point.cost - bound > SETTLED * abs(point.cost):
                weights /= 2
        elif point.rank_ratio > STALL * last.rank_ratio:
            loose = point.ratios > max(rank_one, point.rank_ratio / 100)
            if job.ranks.any(bool((weights[loose] < HEAVIEST).any())):
                weights[loose] = np.minimum(GROWTH * weights[loose], HEAVIEST)
            elif restarts < RESTARTS and before == np.inf:
                restarts += 1
                restart, weights[:] = (job.options.seed, restarts), FIRST_WEIGHT * GROWTH**restarts
            else:
                break
    return best


def run(job: Job) -> Outcome:
    relaxed = job.relax()
    return relaxed if relaxed.root is None or job.late() else relaxed.with_point(iterate(job, relaxed.root))
