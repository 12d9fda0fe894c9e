"""Ranges of the variables that the constraints imply, by interval propagation, and the cuts that they give.

In real variables, a constraint is Σ (a xⱼ² + b xⱼ) + cross terms ≤ high. With everything else at its least, each
variable is left with a xⱼ² + b xⱼ ≤ room. Without ranges, linear constraints would not confine the relaxation's xⱼ².
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feeder3ph.lowrank.quadratics import Quadratics
from feeder3ph.support.arrays import Reals

ROUNDS = 6
PADDING = 1e-9  # on the magnitudes in each sum and root: more than the rounding of a million terms
TIGHTER = 0.98  # a cut is worth a row if its disc has less than this of the area that one constraint leaves


class Ranges(NamedTuple):
    """Each is (variables, 1), or (variables, 2) for real and imaginary parts."""

    low: Reals
    high: Reals
    enclosed: Reals  # the least width that one convex constraint leaves, which the relaxation knows by itself

    @property
    def empty(self) -> bool:
        return bool((self.low > self.high).any())

    @property
    def radii(self) -> Reals:
        """Bounds on |x|, infinite where none is known."""
        return np.linalg.norm(np.maximum(abs(self.low), abs(self.high)), axis=1) * (1 + PADDING)


def _times(one: Reals, other: Reals) -> Reals:
    return np.where((one == 0) | (other == 0), 0.0, one * other)


def _least(a: Reals, b: Reals, low: Reals, high: Reals) -> Reals:
    """Of a x² + b x on [low, high], less its padding."""
    points = np.array([low, high, np.where(a > 0, np.clip(-b / (2 * a), low, high), low)])
    values = _times(_times(a, points) + b, points)
    return np.where(np.isinf(values), values, values - PADDING * (abs(a) * points**2 + abs(b * points))).min(axis=0)


@np.errstate(all="ignore")
def propagate(problem: Quadratics, most_cost: float = np.inf) -> Ranges:
    """Ranges that hold every feasible point that costs no more than `most_cost`."""
    sides = replace(problem, high=np.r_[most_cost, problem.high[1:]]).real().sides()
    size, count = sides.size, len(sides.high)
    alone = (sides.left == sides.right) | (sides.left == size)
    own, cross = sides.only(alone), sides.only(~alone)
    keys, pair = np.unique(own.form * size + own.right, return_inverse=True)
    row, variable = np.divmod(keys, size)
    a, b = (np.bincount(pair, own.value * chosen, len(keys)) for chosen in (own.left < size, own.left == size))
    low, high, enclosed = np.full(size, -np.inf), np.full(size, np.inf), np.full(size, np.inf)
    for turn in range(ROUNDS):
        ends = np.array([low, high])
        products = cross.value * _times(ends[:, None, cross.left], ends[None, :, cross.right])
        least = np.r_[_least(a, b, low[variable], high[variable]), products.min(axis=(0, 1))]
        endless, rows = ~np.isfinite(least), np.r_[row, cross.form]
        least[endless] = 0
        spare = sides.high + PADDING * abs(sides.high) - np.bincount(rows, least - PADDING * abs(least), count)
        open_ends = np.bincount(rows, endless, count)
        room = np.where(open_ends[row] > endless[: len(row)], np.inf, spare[row] + least[: len(row)])
        # The roots of a x² + b x = room, in the form that does not cancel. With a = 0, one of them is infinite.
        half = -(b + np.copysign(np.sqrt(np.maximum(b**2 + 4 * a * room, 0) + PADDING * a * abs(room)), b)) / 2
        roots = np.sort(np.where(half == 0, 0.0, [half / abs(a), -room / half]), axis=0)
        useful = (a >= 0) & ((a > 0) | (b != 0)) & np.isfinite(room) & np.isfinite(half)
        at, (first, last) = variable[useful], roots[:, useful]
        np.maximum.at(low, at, first - PADDING * abs(first))
        np.minimum.at(high, at, last + PADDING * abs(last))
        if turn == 0:
            np.minimum.at(enclosed, at, last - first)
        if ((spare < 0) & (open_ends == 0)).any() or (low > high).any():
            low[:], high[:] = np.inf, -np.inf
            break
    return Ranges(*(each.reshape(problem.size, -1) for each in (low, high, enclosed)))


def with_cuts(problem: Quadratics, ranges: Ranges) -> Quadratics:
    """With |x - centre|² ≤ ρ² around each range, where that says more. For a real x it is (x - low)(high - x) ≥ 0."""
    squares = ((ranges.high - ranges.low) ** 2).sum(axis=1) / 4
    at = np.flatnonzero(squares < TIGHTER * (ranges.enclosed**2).sum(axis=1) / 4)
    centres = ((ranges.low[at] + ranges.high[at]) / 2).view(problem.value.dtype)[:, 0]
    high = squares[at] - abs(centres) ** 2 + PADDING * ranges.radii[at] ** 2
    form, left = np.tile(np.arange(len(at)), 2), np.r_[at, np.full(len(at), problem.size)]
    value = np.r_[np.ones(len(at)), -2 * centres.conj()]
    cuts = Quadratics(problem.size, form, left, np.tile(at, 2), value, np.full(len(at), -np.inf), high)
    return problem.joined(cuts.only(value != 0))
