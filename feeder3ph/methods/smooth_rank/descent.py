"""Majorisation-minimisation of a smooth rank (Liu, Sun and Tsang), area by area.

The rank of a block with eigenvalues σ is smoothed to Σ (1 - exp(-σ/ε)). That is concave, so its tangent at the last
blocks lies above it, and each pass minimises  cost + η Σ tr(G Z)  with the gradient  G = P diag(exp(-σ/ε) / ε) Pᴴ.
The passes repeat until the blocks settle; then ε is halved, until that no longer moves them. If they are not then of
rank one, η is doubled and all starts again from G = I, the nuclear norm.
"""

from itertools import count

import numpy as np

from feeder3ph.methods.job import Job, Outcome
from feeder3ph.methods.smooth_rank import local_smoothing
from feeder3ph.relaxation.relaxed import Point
from feeder3ph.solvers.hermitian import by_order, identity, pack, unpack
from feeder3ph.solvers.penalties import smooth_rank
from feeder3ph.support.arrays import Indices, Reals

# (rank ratio that counts as one, relative move that counts as none, solver tolerance). The move is the paper's. A
# start for the polish needs far less than a final answer.
FINAL, FOR_POLISH = (2e-8, 1e-4, 1e-10), (1e-5, 1e-3, 1e-7)
# η is shared out among the areas by the power that they handle. ε starts near the blocks' leading eigenvalues.
FIRST_WEIGHT, FIRST_WIDTH, NARROWING = 0.003, 1.0, 2.0
# The paper's loops have no limits. These keep a case with no rank-one point from running for ever.
DOUBLINGS, WIDTHS, PASSES = 16, 12, 10


def gradient(blocks: Reals, orders: Indices, width: float) -> Reals:
    """The packed G of each packed block."""
    result = np.empty_like(blocks)
    for _, _, places in by_order(orders):
        result[places] = pack(smooth_rank(*np.linalg.eigh(unpack(blocks[places])), width))
    return result


class Descent:
    """The paper's Algorithm 1. All of it is collective."""

    def __init__(self, job: Job, root: Point) -> None:
        self.job, self.root, self.lifter = job, root, root.relaxation.lifter
        self.rank_one, self._still, self._tolerance = FOR_POLISH if job.options.polish else FINAL
        self.weight, self._passes = FIRST_WEIGHT, count(1)
        self._shares = np.repeat(root.relaxation.area_shares(), self.lifter.orders**2)

    def _blocks(self, point: Point) -> Reals:
        return point.solution.x[: self.lifter.width]

    def _moved(self, old: Point, new: Point) -> bool:
        before, after = self._blocks(old), self._blocks(new)
        step, size = self.job.ranks.each(((after - before) ** 2).sum(), before @ before).sum(axis=0)
        return bool(step > self._still**2 * size)

    def _pass(self, last: Point, slope: Reals) -> Point | None:
        job = self.job
        if job.late():
            return None
        request = job.request("interior point", tolerance=self._tolerance, start=last.solution)
        tangents = None if job.options.polish else last.squared_voltages()
        point = last.relaxation.solve(request, self.weight * self._shares * slope, tangents)
        if not point.usable or point.solution.status == "out of time":
            return None
        job.note("smooth rank", next(self._passes), point.cost, rank_ratio=point.rank_ratio)
        return point

    def settle(self, blocks: Reals | None = None) -> Point:
        """The two inner loops at the present η, from these blocks or else from the nuclear norm's."""
        orders, width = self.lifter.orders, FIRST_WIDTH
        point = self._pass(self.root, identity(orders) if blocks is None else gradient(blocks, orders, width))
        if point is None:
            return self.root
        for _ in range(WIDTHS):
            entered = point
            for _ in range(PASSES):
                last, found = point, self._pass(point, gradient(self._blocks(point), orders, width))
                if found is None:
                    return last
                point = found
                if not self._moved(last, point):
                    break
            if not self._moved(entered, point):
                break
            width /= NARROWING
        return point

    def to_rank_one(self) -> Point:
        """The first rank-one point as η doubles, or else the nearest to rank one."""
        best = self.root
        for _ in range(DOUBLINGS):
            point = self.settle()
            if point.rank_ratio <= self.rank_one:
                return point
            best = min(best, point, key=lambda each: each.rank_ratio)
            if self.job.late():
                break
            self.weight *= 2
        return best


def run(job: Job) -> Outcome:
    relaxed = job.relax()
    if relaxed.root is None:
        return relaxed
    descent = Descent(job, relaxed.root)
    if job.options.polish and relaxed.root.rank_ratio <= descent.rank_one:
        return relaxed
    point = descent.to_rank_one()
    if job.options.global_search:
        point = local_smoothing.search(job, point, descent.settle, descent.rank_one)
    return relaxed.with_point(point)
