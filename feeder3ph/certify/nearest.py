"""The dispatch that comes nearest to limits that cannot all be met.

Each kind of limit gets one slack for each side, shared by all its rows, and Ipopt minimises their sum. If several are
used, a second solve weights each by the inverse of its size, which spares the limits that could be met. The answer is
a real operating point, so the limits loosened to its values are known to work.
"""

import numpy as np
import scipy.sparse as sp

from feeder3ph.certify.polish import Polished, unit_bounds, unpack, with_limits_as_needed
from feeder3ph.certify.verify import Operation, operate
from feeder3ph.formulation.guess import Guess, cold_starts, settled
from feeder3ph.formulation.limits import kind_count
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Basis, Smooth
from feeder3ph.network.powerflow import PowerFlowError
from feeder3ph.solvers.ipopt import Ipopt
from feeder3ph.support.arrays import Indices, Reals, Sparse
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.sparse import widened

UNUSED, HEAVIEST = 1e-6, 1e5


class Elastic:
    """The rows of `smooth`, each side of a network limit as a row of its own with its slack."""

    def __init__(self, smooth: Smooth, kind: Indices, low: Reals, high: Reals, weights: Reals) -> None:
        self._weights = weights / weights.max() ** 0.5
        self._smooth, self.size = smooth, smooth.size + len(weights)
        self._own = slice(smooth.size)
        limit = kind >= Kind.LIMIT
        firm, below, above = (np.flatnonzero(m) for m in (~limit, limit & np.isfinite(low), limit & np.isfinite(high)))
        self._pick = sp.eye_array(len(kind), format="csr")[np.r_[firm, below, above]]
        self.low = np.r_[low[firm], low[below], np.full(len(above), -np.inf)]
        self.high = np.r_[high[firm], np.full(len(below), np.inf), high[above]]
        places = np.arange(len(firm), len(self.low)), np.r_[2 * kind[below], 2 * kind[above] + 1]
        self._slack = sp.csr_array(
            (np.repeat([1.0, -1.0], [len(below), len(above)]), places), (len(self.low), len(weights))
        )

    def cost(self, unknowns: Reals) -> float:
        return float(unknowns[self._smooth.size :] @ self._weights)

    def gradient(self, unknowns: Reals) -> Reals:
        return np.r_[np.zeros(self._smooth.size), self._weights]

    def rows(self, unknowns: Reals) -> Reals:
        return self._pick @ self._smooth.rows(unknowns[self._own]) + self._slack @ unknowns[self._smooth.size :]

    def jacobian(self, unknowns: Reals) -> Sparse:
        return sp.hstack([self._pick @ self._smooth.jacobian(unknowns[self._own]), self._slack], format="csr")

    def hessian(self, unknowns: Reals, weight: float, multipliers: Reals) -> Sparse:
        return widened(self._smooth.hessian(unknowns[self._own], 0.0, multipliers @ self._pick), (self.size,) * 2)

    def patterns(self) -> tuple[Sparse, Sparse]:
        slopes, curvature = self._smooth.patterns()
        return sp.hstack([self._pick @ slopes, self._slack], format="csr"), widened(curvature, (self.size,) * 2)


def nearest(model: Model, basis: Basis, deadline: Deadline) -> Operation | None:
    """None if no operating point is found, however far the limits are loosened, or if time runs out."""
    count = 2 * kind_count()
    program, weights, slacks = model.program, np.ones(count), np.zeros(count)

    def solve(rows: Indices, guess: Guess) -> tuple[Polished, Reals]:
        smooth = Smooth(model, basis, rows)
        elastic = Elastic(smooth, program.kind[rows], program.low[rows], program.high[rows], weights)
        start = np.r_[basis.unknowns(model.state(guess.voltages, guess.variables), guess.variables), np.ones(count)]
        lower, upper = unit_bounds(smooth.size - len(guess.variables), elastic.size)
        upper[-count:] = np.inf
        ipopt = Ipopt(elastic, widened(basis.ties, (len(basis.tied_to), elastic.size)))
        limits = np.r_[elastic.low, basis.tied_to], np.r_[elastic.high, basis.tied_to]
        found = ipopt.solve(start, (lower, upper), limits, deadline)
        slacks[:] = found.unknowns[-count:]
        return unpack(model, basis, rows[:0], found), slacks.reshape(-1, 2).min(axis=1)[program.kind]

    start = settled(model, cold_starts(model)[model.follows_dispatch])
    found = with_limits_as_needed(model, start, solve)
    if found.solved and (slacks > UNUSED).sum() > 1:
        weights[:] = np.clip(slacks.max() / np.maximum(slacks, UNUSED), 1, HEAVIEST)
        fewer = with_limits_as_needed(model, found.guess, solve)
        found = fewer if fewer.solved else found
    if not found.solved and (deadline.passed or not model.follows_dispatch):
        return None
    guess = found.guess if found.solved else start
    try:
        return operate(model, model.offers.power(guess.variables), guess.voltages)
    except PowerFlowError:
        return None
