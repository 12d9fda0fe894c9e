"""Global search by local smoothing (Liu, Sun and Tsang, Algorithm 2).

A local method turns each start x into a cost c(x), which is constant on each basin. Each round draws starts xᵢ
uniformly from a ball, smooths their costs with a Gaussian kernel ψ,

    ĉ(x) = Σ c(xᵢ) ψ(|x - xᵢ|) / Σ ψ(|x - xᵢ|),

and moves the ball to a minimum of ĉ. Here x lists every area's coordinates z, and a start is the blocks z zᴴ. Every
rank draws the same numbers.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from feeder3ph.methods.job import Job
from feeder3ph.relaxation.relaxed import Point
from feeder3ph.solvers.hermitian import pack
from feeder3ph.support.arrays import Reals

# The paper takes 10 rounds of 1000 starts. Each start costs a whole descent, so we take far fewer.
ROUNDS, SAMPLES = 3, 6
# The ball's radius, as a share of |x|. The kernel is half as wide.
RADIUS = 0.3
# A point replaces the best only if it is cheaper by this share, so that rounding does not decide.
BETTER = 1e-7


def ball(random: np.random.Generator, dimension: int) -> Reals:
    """(SAMPLES, dimension): uniform draws from the unit ball."""
    steps = random.standard_normal((SAMPLES, dimension))
    return steps * random.random((SAMPLES, 1)) ** (1 / dimension) / np.linalg.norm(steps, axis=1, keepdims=True)


def smoothed_minimum(steps: Reals, costs: Reals) -> Reals:
    """A local minimum of ĉ among the convex combinations of the `steps`, which lie in the unit ball."""
    gram, heights = steps @ steps.T, (costs - costs.min()) / (np.ptp(costs) or 1.0)

    def smoothed(logits: Reals) -> float:
        # With ψ(d) = exp(-2 d²), the part |x|² of each d² cancels in the quotient.
        return float(softmax(4 * gram @ softmax(logits) - 2 * gram.diagonal()) @ heights)

    return softmax(minimize(smoothed, -heights).x) @ steps


def search(job: Job, best: Point, descend: Callable[[Reals], Point], rank_one: float) -> Point:
    """The cheapest rank-one point met. `descend` is the local method, given this rank's packed blocks. Collective."""
    model, geometry, areas = job.model, job.geometry, best.relaxation.lifter.areas
    start = geometry.coordinates.start
    centre = geometry.coordinates.from_state(model.state(best.voltages(), best.variables()))
    radius, random = RADIUS * np.linalg.norm(centre), np.random.default_rng(job.options.seed)
    lowest = best.cost if best.rank_ratio <= rank_one else np.inf
    for number in range(1, 1 + ROUNDS):
        steps, costs = ball(random, 2 * len(centre)), np.full(SAMPLES, np.inf)
        for k, sample in enumerate(centre + radius * steps.view(complex)):
            if job.late():
                return best
            vectors = [sample[start[area] : start[area + 1]] for area in areas]
            point = descend(np.concatenate([np.zeros(0), *(pack(np.outer(z, z.conj())) for z in vectors)]))
            if point.rank_ratio <= rank_one:
                costs[k] = point.cost
                if point.cost + BETTER * abs(point.cost) < lowest:
                    best, lowest = point, point.cost
        job.note("global search", number, lowest)
        reached = np.isfinite(costs)
        if reached.any():  # a start that did not reach rank one counts as worse than all that did
            costs[~reached] = costs[reached].max() + (np.ptp(costs[reached]) or 1.0)
            centre = centre + radius * smoothed_minimum(steps, costs).view(complex)
    return best
