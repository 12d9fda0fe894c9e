"""Chooses S sites: Shi's penalty method, then swaps, beside the relaxation's bound.

The shares x lie in [0, 1], sum to S and meet the rows A x ≥ 1 of observability. At any x̄ the cost f has the majorant
a₀ + Σ a_k / x_k, with a_k = -x̄_k² ∂f/∂x_k, and minimising that again and again solves the relaxation. The penalty
μ / Σ x_k^1.5, with the sum replaced by its tangent, then drives the shares to 0 and 1.

The bound does not trust those passes. f is convex, so no choice costs less than the least of its tangent at any x̄.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

from feeder3ph.estimation.gaussian import Gaussian
from feeder3ph.solvers.milp import Mixed, solve_milp
from feeder3ph.support.arrays import Mask, Reals, Sparse
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal

EXPONENT = 1.5  # the thesis's
LEAST_SHARE = 1e-9  # a share of 0 could never grow again
# The relaxation ends when a pass gains this share of the cost. The penalty starts at this share of the cost's own
# slope and grows by a factor, until every share is this near to 0 or 1.
SETTLED, MOST_PASSES = 1e-6, 200
FIRST_PENALTY, GROWTH, WHOLE, MOST_PENALTIES = 0.05, 1.25, 0.01, 40
# A swap must gain more than rounding does.
GAIN = 1e-10
# Restarts, and the multiplications after which no further pass or restart begins.
RESTARTS, EFFORT = 60, 3e10
SWAPPING = 10  # so many efforts more, and even the swaps under way end
MOST_NODES = 2000  # of a MILP that only proposes a start or a bound


class Cover(NamedTuple):
    """Choices x that meet `rows @ x ≥ 1`."""

    rows: Sparse
    deadline: Deadline

    def cheapest(self, cost: Reals, count: int | None, most_nodes: int | None = None) -> Mixed:
        """So many sites, or any number of them if no cost is negative."""
        size, height = len(cost), self.rows.shape[0]
        x = 1.0 * np.isin(np.arange(size), np.argsort(cost, kind="stable")[: count or 0])
        if (self.rows @ x >= 1).all():
            return Mixed(x, float(cost @ x), float(cost @ x))
        matrix = sp.vstack([self.rows, sp.csr_array(np.ones((1, size)))], format="csr")
        limits = np.r_[np.ones(height), count or 0], np.r_[np.full(height, np.inf), size if count is None else count]
        scale, bounds = abs(cost).max() or 1.0, (np.zeros(size), np.ones(size))
        found = solve_milp(cost / scale, matrix, limits, bounds, np.ones(size, bool), self.deadline, 1e-6, most_nodes)
        return Mixed(found.x, found.cost * scale, found.bound * scale)

    def instead(self, others: Mask) -> Mask:
        """The sites that would complete these."""
        unmet = self.rows[self.rows @ (1.0 * others) < 1]
        return ~others & ((unmet > 0).sum(axis=0) == unmet.shape[0])


class Selection:
    def __init__(self, model: Gaussian, cover: Cover, count: int, journal: Journal) -> None:
        self.model, self.cover, self.count, self.journal = model, cover, count, journal
        self._multipliers = np.r_[1.0, np.zeros(cover.rows.shape[0] + 1)]
        self._columns = sp.csr_array(cover.rows.T)

    def _pass(self, shares: Reals, slope: Reals, penalty: float = 0.0) -> Reals:
        """Minimises the majorant through its dual, in which each share has a closed form. There μ / g, for the sum's
        tangent g, is the most of 2 √μ w - w² g."""
        weights = shares**2 * -slope * (self.count / max(float(shares @ -slope), float(np.finfo(float).tiny)))
        total, rise = (shares**EXPONENT).sum(), EXPONENT * shares ** (EXPONENT - 1)
        root, rows = total * penalty**0.5, self.cover.rows

        def best(y: Reals) -> tuple[Reals, Reals]:
            price = y[0] - self._columns @ y[2:] - y[1] ** 2 * rise
            return np.clip(np.sqrt(weights / np.maximum(price, 1e-30)), LEAST_SHARE, 1) ** (price > 0), price

        def dual(y: Reals) -> tuple[float, Reals]:
            x, price = best(y)
            offset = (1 - EXPONENT) * total
            value = (weights / x + price * x).sum() - y[0] * self.count + y[2:].sum() + 2 * root * y[1]
            slopes = np.r_[x.sum() - self.count, 2 * (root - y[1] * (offset + rise @ x)), 1 - rows @ x]
            return y[1] ** 2 * offset - value, -slopes

        start = np.r_[self._multipliers[0], penalty**0.5, self._multipliers[2:]]
        bounds = [(None, None), (0, None if penalty else 0), *[(0, None)] * rows.shape[0]]
        options = {"maxiter": 100, "ftol": 1e-12, "gtol": 1e-5}
        self._multipliers = minimize(dual, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
        return best(self._multipliers)[0]

    def _spent(self, share: float) -> bool:
        return self.cover.deadline.passed or self.model.work > share * EFFORT

    def relax(self) -> tuple[Reals, float]:
        """The relaxation's shares, and a bound on the cost of every choice."""
        shares, before = np.full(len(self.model), self.count / len(self.model)), np.inf
        for step in range(MOST_PASSES):
            cost, slope = self.model.tangent(shares)
            self.journal.note("relaxation", step, keep=False)
            if abs(before - cost) <= SETTLED * abs(cost) or step + 1 == MOST_PASSES or self._spent(2):
                break
            before, shares = cost, self._pass(shares, slope)
        return shares, cost + self.cover.cheapest(slope, self.count, MOST_NODES).bound - float(slope @ shares)

    def penalise(self, shares: Reals) -> Reals:
        limit = self.model.work / EFFORT + 1
        for step in range(MOST_PENALTIES):
            if np.minimum(shares, 1 - shares).max() < WHOLE or self._spent(limit):
                break
            self.journal.note("penalty", step, keep=False)
            shares = self._pass(shares, self.model.tangent(shares)[1], FIRST_PENALTY * GROWTH**step)
        return shares

    def swap(self, chosen: Mask, limit: float) -> tuple[float, Mask]:
        """Moves one PMU after another to its best site, until none moves or the effort reaches the `limit`."""
        cost, order, unmoved = self.model.cost(chosen), np.flatnonzero(chosen).tolist(), 0
        while unmoved < len(order) and not self._spent(limit):
            site, unmoved = order.pop(0), unmoved + 1
            others = chosen.copy()
            others[site] = False
            candidates = np.flatnonzero(self.cover.instead(others))
            if len(candidates) > 1 and (best := candidates[self.model.costs_with(others, candidates).argmin()]) != site:
                others[best] = True
                if (moved := self.model.cost(others)) < cost - GAIN * abs(cost):
                    cost, chosen, site, unmoved = moved, others, best, 1
            order.append(site)
        return cost, chosen

    def fill(self, chosen: Mask) -> Mask:
        """Greedily up to the count: an answer even where there is no time, or the model is too large, for a better."""
        chosen, additions = chosen.copy(), self.model.additions(chosen)
        while chosen.sum() < self.count:
            self.journal.note("greedy", int(chosen.sum()), keep=False)
            chosen[chosen.argmin() if self.cover.deadline.passed else next(additions)] = True
        self.model.work = 0.0
        return chosen

    def choose(self, fewest: Mask, seed: int, gap: float) -> tuple[Mask, float]:
        """The best choice found, and the bound. `fewest` meets the rows, with at most the count."""
        fallback = self.fill(fewest)
        relaxed, bound = self.relax()
        wanted, random, tried = self.penalise(relaxed), np.random.default_rng(seed), set()
        best, limit = (self.model.cost(fallback), fallback), self.model.work / EFFORT + 1
        for restart in range(RESTARTS):
            nearest = self.cover.cheapest(-wanted, self.count, MOST_NODES).x
            if nearest is not None and (key := (nearest > 0.5).tobytes()) not in tried:
                tried.add(key)
                best = min(best, self.swap(nearest > 0.5, limit + SWAPPING), key=lambda each: each[0])
                self.journal.note("swaps", restart, cost=abs(best[0]))
            if self._spent(limit) or best[0] - bound <= gap * abs(best[0]):
                break
            # Half of the restarts keep most of the best choice, and the others follow the relaxation.
            wanted = relaxed + random.random(len(relaxed))
            if restart % 2:
                wanted += 2 * best[1] * np.where(random.random(len(relaxed)) < max(0.2, 2 / self.count), -1, 1)
        return best[1], bound
