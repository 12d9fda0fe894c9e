"""What a choice of PMUs is worth, in a linear model with Gaussian errors.

The state's error is L u, where u is standard normal before any new PMU. One at site k reads H_k u, with standard normal
noise. With shares x of the PMUs, u then has the covariance C = J⁻¹, where J = I + Σ x_k H_kᵀ H_k, and

    the mean squared error is  tr(L C Lᵀ),    the information is  ½ log₂ det J.

The *cost* is the first, or minus the second. Both are convex in x.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from feeder3ph.support.arrays import Indices, Mask, Reals

BITS = 0.5 / np.log(2)
# A direction that a PMU reads with less than this share of its noise tells nothing, even in rounding.
NEGLIGIBLE = 1e-8


class Worth(NamedTuple):
    mse: float
    information_bits: float
    squared_errors: Reals  # for each row of L


class Gaussian:
    def __init__(self, error: Reals, sites: Sequence[Reals], objective: str) -> None:
        """`error` is L, and `sites` has each H_k."""
        self.error, self.by_error, self.size = error, objective == "mse", error.shape[1]
        self._weight = np.linalg.qr(error, mode="r")
        reduced = [_independent(rows) for rows in sites]
        self._counts = np.array([len(rows) for rows in reduced])
        self._first, self._rows = np.r_[0, np.cumsum(self._counts)], np.vstack(reduced)
        self._site = np.repeat(np.arange(len(sites)), self._counts)
        self.work = 0.0  # multiplications so far: a measure of effort that, unlike time, repeats

    def __len__(self) -> int:
        return len(self._counts)

    def _root(self, shares: Reals | Mask) -> tuple[Reals, float]:
        """R with C = R Rᵀ, and the information. A QR, since J's entries may span more than the arithmetic does."""
        weights = np.sqrt(1.0 * shares)[self._site]
        used = np.flatnonzero(weights)
        upper = np.linalg.qr(np.vstack([self._rows[used] * weights[used, None], np.eye(self.size)]), mode="r")
        self.work += (2 * len(used) + 3 * self.size) * self.size**2
        return solve_triangular(upper, np.eye(self.size)), float(2 * BITS * np.log(abs(upper.diagonal())).sum())

    def worth(self, chosen: Mask) -> Worth:
        root, bits = self._root(chosen)
        squared = ((self.error @ root) ** 2).sum(axis=1)
        return Worth(float(squared.sum()), bits, squared)

    def _cost(self, root: Reals, bits: float) -> float:
        return float(((self._weight @ root) ** 2).sum()) if self.by_error else -bits

    def cost(self, shares: Reals | Mask) -> float:
        return self._cost(*self._root(shares))

    def tangent(self, shares: Reals) -> tuple[float, Reals]:
        """The cost and its gradient."""
        root, bits = self._root(shares)
        seen = self._rows @ (root @ (self._weight @ root).T if self.by_error else root * BITS**0.5)
        self.work += seen.size * self.size
        return self._cost(root, bits), -np.bincount(self._site, (seen**2).sum(axis=1), len(self))

    def costs_with(self, chosen: Mask, candidates: Indices) -> Reals:
        """The cost with each of the candidates added to the chosen, by Woodbury's identity."""
        root, bits = self._root(chosen)
        costs, weighted = np.full(len(candidates), self._cost(root, bits)), (self._weight @ root).T
        for count in np.unique(self._counts[candidates]).tolist():
            group = np.flatnonzero(self._counts[candidates] == count)
            shape, rows = (len(group), count, -1), self._first[candidates[group], None] + np.arange(count)
            flat = self._rows[rows.ravel()] @ root
            seen = flat.reshape(shape)
            gram = seen @ seen.mT + np.eye(count)
            self.work += 2 * flat.size * (self.size + 2 * count)
            if self.by_error:
                helped = (flat @ weighted).reshape(shape)
                costs[group] -= np.trace(np.linalg.solve(gram, helped @ helped.mT), axis1=1, axis2=2)
            else:
                costs[group] -= BITS * np.linalg.slogdet(gram)[1]
        return costs


def _independent(rows: Reals) -> Reals:
    """As few rows as tell the same, and at least one."""
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    kept = max(int((values > NEGLIGIBLE).sum()), 1)
    return values[:kept, None] * right[:kept]
