"""A step's quadratic model, which is all that the master program knows of it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from feeder3ph.horizon.regions import Units
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse

FAN = np.array([0.04, 0.1, 0.2, 0.35, 0.6, 1.0, 1.6, 2.4])  # radians
# With more parameters than the first, the curvature keeps only its strongest directions, and its diagonal.
DENSE_PARAMETERS, DIRECTIONS = 150, 24
# It is then dear and only roughly right, so it is kept until the ports' prices have moved by this share.
STALE = 0.05


@dataclass(frozen=True, eq=False)
class Local:
    """cost + gradient · s + ½ |factor @ s|² + ½ diagonal · s² + the change in the offers' own cost, in the objective's
    unit, with s = moves @ (the change in the variables and the positions), and the limits excess + slopes @ s ≤ 0."""

    variables: Reals
    positions: Reals
    unit: float
    cost: float
    linear: Reals  # the offers' own cost is linear · y + |squares @ y|²
    squares: Sparse
    moves: Sparse
    gradient: Reals
    factor: Reals
    diagonal: Reals
    keys: Indices
    excess: Reals
    slopes: Reals
    offer_rows: tuple[Sparse, Complexes, Reals, Reals, Reals]  # as in a program: D, c₀, low, high and circle
    first_variable: Indices  # of each offer
    units: Units
    across: Reals  # like `slopes`, for each flow at right angles to itself; zero for other limits
    lasting: Mask  # the limits that were broken where their tangents were taken

    def fanned(self) -> "Local":
        """With more tangents around each flow's circle, for a program that has no curvature. It serves only that."""
        flows = np.flatnonzero(self.across.any(axis=1))
        turns, flows = np.repeat(np.exp(1j * np.r_[FAN, -FAN]), len(flows)), np.tile(flows, 2 * len(FAN))
        slopes = turns.real[:, None] * self.slopes[flows] + turns.imag[:, None] * self.across[flows]
        return self._with(self.keys[flows], turns.real * (self.excess[flows] + 2) - 2, slopes, False)

    def _with(self, keys: Indices, excess: Reals, slopes: Reals, lasting: bool) -> "Local":
        more = {
            "keys": keys,
            "excess": excess,
            "slopes": slopes,
            "across": 0 * slopes,
            "lasting": np.full(len(keys), lasting),
        }
        return replace(self, **{name: np.r_[getattr(self, name), rows] for name, rows in more.items()})

    def keeping(self, old: "Local") -> "Local":
        """With the tangents of the limits that an earlier model found broken. It then serves only for choosing."""
        s = self.moves @ np.r_[self.variables - old.variables, self.positions - old.positions]
        kept = old.lasting
        return self._with(old.keys[kept], (old.excess + old.slopes @ s)[kept], old.slopes[kept], True)


class KeptCurvature(NamedTuple):
    factor: Reals
    diagonal: Reals
    prices: Reals  # the balances' multipliers that it was found at

    def serves(self, prices: Reals) -> bool:
        many = len(self.diagonal) > DENSE_PARAMETERS
        return many and bool(abs(prices - self.prices).sum() < STALE * abs(self.prices).sum())


def convex_part(curvature: Reals) -> tuple[Reals, Reals]:
    """F and d, with FᵀF + diag(d) near the positive part of a symmetric matrix. Its rows are first scaled alike, so
    that dropping a large unit's negative curvature does not swamp a small one's."""
    scale = np.sqrt(np.maximum(abs(curvature.diagonal()), 1e-9 * abs(curvature).max(initial=0)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(curvature / scale / scale[:, None])
    factor = (vectors * np.sqrt(np.maximum(values, 0))).T[values > 0][::-1] * scale
    kept = DIRECTIONS if len(scale) > DENSE_PARAMETERS else len(scale)
    return factor[:kept], (factor[kept:] ** 2).sum(axis=0)
