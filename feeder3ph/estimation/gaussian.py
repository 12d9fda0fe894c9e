"""What a choice of PMUs is worth, in a linear model with Gaussian errors.

The state's error is L u, where u is standard normal before any new PMU. One at site k reads H_k u, with standard normal
noise. With shares x of the PMUs, u then has the covariance C = J⁻¹, where J = I + Σ x_k H_kᵀ H_k, and

    the mean squared error is  tr(L C Lᵀ),    the information is  ½ log₂ det J.

The *cost* is the first, or minus the second. Both are convex in x.
"""

from collections.abc import Iterator, Sequence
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
        self._rows = np.vstack(reduced)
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
        return solve_triangular(upper, np.eye(self.size)), float(2 * BITS * np.log(abs(np.diagonal(upper))).sum())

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

    def _seen(self, chosen: Mask, rows: Indices | slice) -> tuple[float, Reals, Reals]:
        """The cost, these rows of H R, and L R."""
        root, bits = self._root(chosen)
        seen = self._rows[rows] @ root
        self.work += 2 * seen.size * self.size
        return self._cost(root, bits), seen, self._weight @ root

    def _gains(self, counts: Indices, seen: Reals, helped: Reals) -> Reals:
        """By Woodbury's identity, for sites with so many rows each of H R and of H C Lᵀ."""
        gains, first = np.zeros(len(counts)), np.cumsum(counts) - counts
        for count in np.unique(counts).tolist():
            rows = first[counts == count, None] + np.arange(count)
            own = seen[rows]
            gram = own @ own.mT + np.eye(count)
            self.work += 4 * own.size * count
            if self.by_error:
                own = helped[rows]
                gains[counts == count] = np.trace(np.linalg.solve(gram, own @ own.mT), axis1=1, axis2=2)
            else:
                gains[counts == count] = BITS * np.linalg.slogdet(gram)[1]
        return gains

    def costs_with(self, chosen: Mask, candidates: Indices) -> Reals:
        """The cost with each of the candidates, which rise, added to the chosen."""
        cost, seen, weighted = self._seen(chosen, np.flatnonzero(np.isin(self._site, candidates)))
        return cost - self._gains(self._counts[candidates], seen, seen @ weighted.T if self.by_error else seen)

    def additions(self, chosen: Mask) -> Iterator[int]:
        """The site that gains most, again and again. Each shrinks R along what it reads, without new factors."""
        chosen, (_, seen, weighted) = chosen.copy(), self._seen(chosen, slice(None))
        helped = seen @ weighted.T
        while not chosen.all():
            best = int(np.where(chosen, -np.inf, self._gains(self._counts, seen, helped)).argmax())
            chosen[best] = True
            yield best
            _, values, right = np.linalg.svd(seen[self._site == best], full_matrices=False)
            left, along, across = 1 / (1 + values**2), seen @ right.T, weighted @ right.T
            helped -= along * (1 - left) @ across.T
            seen -= along * (1 - left**0.5) @ right
            weighted -= across * (1 - left**0.5) @ right


def _independent(rows: Reals) -> Reals:
    """As few rows as tell the same, and at least one."""
    _, values, right = np.linalg.svd(rows, full_matrices=False)
    kept = max(int((values > NEGLIGIBLE).sum()), 1)
    return values[:kept, None] * right[:kept]
