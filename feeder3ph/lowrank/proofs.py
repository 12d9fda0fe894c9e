"""Certificates that are checked on the program's own terms, trusting neither a solver nor the split into blocks.

For multipliers λ, let M be the matrix of  objective - Σ λₖ formₖ. At a feasible w,

    cost ≥ Σ λₖ (low or high, as λₖ is positive or negative) + wᴴ M w.

For any G at all, wᴴ M w ≥ wᴴ (M - G Gᴴ) w ≥ Σ gⱼ |wⱼ|², where gⱼ is the left end of that remainder's j-th Gershgorin
disc. So a variable with a known radius is charged min(gⱼ, 0) times its square, and any other needs gⱼ ≥ 0. G is a
Cholesky factor of M, with the diagonal raised a little for the first kind and lowered a little for the second.
"""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeder3ph.lowrank.quadratics import Quadratics
from feeder3ph.support.arrays import Reals, Sparse

ROUNDING = 4 * float(np.finfo(float).eps)  # for each term of a sum of complex products
SHIFTS = np.exp2(np.arange(-50.0, 40.0)).tolist()  # of M's largest row
LOWERED = 4, 1e3  # times the rounding in M's row: the factor's own rounding is usually less, but grows with its fill
NEARBY = Fraction(1, 100)  # a square that is zero to the feasibility tolerance has a root well within this


def cholesky(matrix: Sparse) -> Sparse | None:
    """A sparse G with G Gᴴ near the matrix, if that is positive definite."""
    try:
        factors: Any = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is zero
        return None
    pivots = factors.U.diagonal().real
    if not (pivots > 0).all() or (factors.perm_r != factors.perm_c).any():
        return None
    return sp.csr_array(factors.L @ sp.diags_array(np.sqrt(pivots)))[factors.perm_r]


@np.errstate(all="ignore")
def lower_bound(problem: Quadratics, multipliers: Reals, radii: Reals, weight: float = 1.0) -> float:
    """A bound on `weight` times the cost of every feasible x with |x| ≤ `radii`, for any multipliers of the
    constraints; -∞ if they prove none. With a weight of 0, a positive bound proves that there is no such x."""
    limits = np.where(multipliers > 0, problem.low[1:], problem.high[1:])
    multipliers, limits = (np.where(np.isfinite(limits * multipliers), each, 0.0) for each in (multipliers, limits))
    weights = np.r_[weight, -multipliers]
    bound = multipliers @ limits - ROUNDING * len(limits) * (abs(multipliers) @ abs(limits))
    rows = replace(problem, value=abs(problem.value)).combination(abs(weights)).sum(axis=1)
    if not len(at := np.flatnonzero(rows)):
        return float(bound)
    counts = replace(problem, value=np.full(len(problem.value), 2.0)).combination(np.ones(len(weights)))
    matrix, squares = problem.combination(weights)[at][:, at], np.r_[radii, 1.0][at] ** 2
    noise, free = (
        ROUNDING * (counts.max(axis=1).toarray().ravel() + np.diff(counts.indptr))[at] * rows[at],
        np.isinf(squares),
    )

    def factor(shift: float, lowered: float) -> Sparse | None:
        return cholesky(
            matrix + sp.diags_array(np.where(free, -lowered * noise, shift * rows.max() / np.maximum(squares, 1)))
        )

    for lowered in LOWERED:
        least = bisect_left(SHIFTS, True, key=lambda shift: factor(shift, lowered) is not None)
        if least == len(SHIFTS) or (root := factor(SHIFTS[least], lowered)) is None:
            break
        rest = matrix - root @ root.conj().T
        slips = noise + ROUNDING * np.diff(root.indptr) * (abs(root) @ abs(root).sum(axis=0))
        diagonal = rest.diagonal().real
        ends = diagonal + abs(diagonal) - abs(rest).sum(axis=1) * (1 + ROUNDING * len(at)) - slips
        if (ends[free] >= 0).all() and np.isfinite(ends).all():
            return float(bound + np.minimum(ends[~free], 0) @ squares[~free] * (1 + ROUNDING * len(at)))
    return -np.inf


def cancels(problem: Quadratics, multipliers: Reals) -> bool:
    """For a real program: whether these multiples of its constraints add up to 0 > 0 or worse, in exact arithmetic.
    `lower_bound` cannot see that of variables without a radius, since it allows for rounding."""
    used, weights = np.flatnonzero(multipliers), np.r_[0, multipliers]
    limits = np.where(multipliers > 0, problem.low[1:], problem.high[1:])[used]
    if not np.isfinite(limits).all():
        return False
    terms = problem.only(weights[problem.form] != 0)
    sums: dict[tuple[int, int], Fraction] = defaultdict(Fraction)
    for weight, i, j, value in zip(weights[terms.form], terms.left, terms.right, terms.value, strict=True):
        sums[min(i, j), max(i, j)] += Fraction(weight) * Fraction(value)
    least = sum(Fraction(weight) * Fraction(limit) for weight, limit in zip(multipliers[used], limits, strict=True))
    return least > 0 and not any(sums.values())


def is_ray(problem: Quadratics, point: Reals, direction: Reals) -> bool:
    """For a real program and a feasible point: whether point + s · direction is feasible for every large s, and its
    cost falls without end. Each form is a quadratic in s, whose leading coefficient is found in exact arithmetic.

    The point is feasible only to a tolerance, so a slope must keep its sign at every point nearby. Otherwise x · y
    would seem unbounded where x² ≤ 0.
    """
    w, d = [*map(Fraction, point), Fraction(1)], [*map(Fraction, direction), Fraction(0)]
    moves = np.r_[direction, 0] != 0
    moving = problem.only(moves[problem.left] | moves[problem.right])
    pulls: dict[tuple[int, int], Fraction] = defaultdict(Fraction)  # a form's slope is Σ pulls[form, j] · w[j]
    for form, i, j, value in zip(moving.form, moving.left, moving.right, map(Fraction, moving.value), strict=True):
        pulls[form, j] += value * d[i]
        pulls[form, i] += value * d[j]
    curve, slope, doubt = np.full((3, len(problem.low)), Fraction(0))
    for (form, j), pull in pulls.items():
        curve[form] += pull * d[j]
        slope[form] += pull * w[j]
        if j < problem.size:
            doubt[form] += abs(pull) * NEARBY * (1 + abs(w[j]))
    least, most = (np.where(curve != 0, curve, slope + sign * doubt) for sign in (-1, 1))
    return bool(most[0] < 0 and np.isinf(problem.high[most > 0]).all() and np.isinf(problem.low[least < 0]).all())
