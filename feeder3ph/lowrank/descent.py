"""The passes that drive matrices to a rank, for any convex problem that takes a linear penalty on them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from feeder3ph.solvers.penalties import rank_ratios, smooth_rank, spectral
from feeder3ph.support.arrays import Complexes, Reals

PENALTIES = "convex-iteration", "smooth-rank"
STALL = 0.5  # a pass that keeps more than this of a matrix's rank ratio has stalled, and its weight grows
GROWTH, HEAVIEST = 2.0, 1e8  # the second is over the first weight: beyond it the solver no longer sees the cost
# A symmetric problem can hold the passes on a saddle, where no weight helps. A random tilt then moves them off it.
STUCK, TILT = 0.999, 0.3
NARROWEST = 0.05  # the smooth rank's ε over the last eigenvalue kept, whose slope is then exp(-20)


class Pass(NamedTuple):
    cost: float  # without the penalty
    batches: list[Complexes]  # each (count, n, n)
    solution: Any

    def ratios(self, rank: int) -> list[Reals]:
        return [rank_ratios(np.linalg.eigvalsh(batch), rank) for batch in self.batches]

    def ratio(self, rank: int) -> float:
        return float(max(each.max() for each in self.ratios(rank)))


def _slope(batch: Complexes, rank: int, method: str, tilts: Reals, random: np.random.Generator) -> Complexes:
    count, order, _ = batch.shape
    if order <= rank:
        return 0 * batch
    values, vectors = np.linalg.eigh(batch)
    tilt = tilts[:, None, None] * random.standard_normal((count, order - rank, rank))
    tilted = spectral(vectors, rank, tilt)
    if method == "convex-iteration":
        return tilted
    # The paper halves ε in a loop of its own. With a rank to aim at, ε can sit between the eigenvalues that stay and
    # those that go, and so narrows as they part.
    going, staying = np.maximum(values[:, -rank - 1 : order - rank + 1], np.finfo(float).eps).T
    widths = np.maximum(np.sqrt(going * staying), NARROWEST * staying)[:, None]
    return widths[..., None] * smooth_rank(values, vectors, widths) + tilted - spectral(vectors, rank)


def descend(
    solve: Callable[[list[Complexes]], Pass | None],
    last: Pass,
    *,
    rank: int,
    method: str,
    weight: float,
    tolerance: float,
    random: np.random.Generator,
) -> Iterator[Pass]:
    """Passes without end, unless `solve`, which adds Σ tr(G Z) to the cost for the slopes G, fails. Weights grow
    where the rank ratio stalls above `tolerance`, and are halved while all are within it, to let the cost fall."""
    before = last.ratios(rank)
    levels, tilts = [np.ones(len(each)) for each in before], [0 * each for each in before]
    while found := solve(
        [
            weight * level[:, None, None] * _slope(batch, rank, method, tilt, random)
            for level, batch, tilt in zip(levels, last.batches, tilts, strict=True)
        ]
    ):
        yield found
        last, ratios = found, found.ratios(rank)
        reached = all(each.max() <= tolerance for each in ratios)
        for level, tilt, now, then in zip(levels, tilts, ratios, before, strict=True):
            stalled = now > np.maximum(STALL * then, tolerance)
            level[:] = level / GROWTH if reached else np.minimum(level * np.where(stalled, GROWTH, 1), HEAVIEST)
            tilt[:] = TILT * (stalled & (now > STUCK * then) & (now * STUCK < then))
        before = ratios
