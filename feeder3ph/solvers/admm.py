"""Consensus ADMM between ranks. Each rank solves its own region whole, and only boundary values cross.

On the rows that ranks share, rank r contributes u_r = A_r x_r - b_r, and these must add up to zero. ADMM is written
as the fixed point of one vector v, each rank's aim for its u:

    u = argmin cost + ρ/2 |u - v|²,    v ← v + (u - v) - mean(2u - v),

where the mean is over the ranks that share a row. At the fixed point the rows' multipliers are ρ · mean(v).
Anderson acceleration extrapolates from the last rounds, and falls back to the plain step when that made things worse.
"""

from dataclasses import replace

import numpy as np

from feeder3ph.solvers.blocks import BlockProblem, Request, Solution, Solver, proves_infeasible
from feeder3ph.support.arrays import Indices, Reals
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.ranks import Ranks

MEMORY = 10
REGULARISATION = 1e-5
SAFEGUARD = 1.3  # an extrapolation that lets the step grow by more than this is undone
# Residual balancing: every so many rounds, ρ moves if the dual residual is this far from BALANCED times the primal.
BALANCE_EVERY, IMBALANCE, BALANCED = 10, 30.0, 0.05


class Boundary:
    """The rows that this rank shares, in an order that does not change when the problem gains other rows."""

    def __init__(self, problem: BlockProblem) -> None:
        self.problem, self.ranks = problem, problem.ranks
        self.rows: Indices = np.unique([row for link in problem.links for row in link.rows]).astype(int)
        places = [(link, np.searchsorted(self.rows, link.rows)) for link in problem.links]
        self._up = [(link.rank, at) for link, at in places if problem.parent[link.area] == link.neighbour]
        self._down = [(link.rank, at) for link, at in places if problem.parent[link.area] != link.neighbour]
        self._parties = self.total(np.ones(len(self.rows)))

    def total(self, shares: Reals) -> Reals:
        """The sum over the ranks that share each row, passed up the tree of ranks and down again."""
        total = shares.copy()
        for rank, at in self._down:
            total[at] += self.ranks.receive(len(at), rank)
        for rank, at in self._up:
            self.ranks.send(total[at], rank)
            total[at] = self.ranks.receive(len(at), rank)
        for rank, at in self._down:
            self.ranks.send(total[at], rank)
        return total

    def mean(self, shares: Reals) -> Reals:
        return self.total(shares) / self._parties

    def values(self, x: Reals) -> Reals:
        return (self.problem.matrix @ x - self.problem.rhs)[self.rows]

    def region(self, cost: Reals, aim: Reals, stiffness: float) -> BlockProblem:
        """This rank's own problem, with its boundary drawn towards `aim`."""
        rhs, softness = self.problem.rhs.copy(), np.zeros(len(self.problem.rhs))
        rhs[self.rows] += aim
        softness[self.rows] = 1 / stiffness
        return replace(self.problem, cost=cost, rhs=rhs, softness=softness, links=(), ranks=Ranks())

    def some_region_is_infeasible(self, solver: Solver, deadline: Deadline) -> bool:
        """Whether a region proves that it cannot meet its own rows, whatever its neighbours do. Collective."""
        problem, inner = self.problem, np.setdiff1d(np.arange(len(self.problem.rhs)), self.rows)
        alone = replace(problem, matrix=problem.matrix[inner], rhs=problem.rhs[inner], links=(), ranks=Ranks())
        return self.ranks.any(len(problem.cost) and proves_infeasible(alone, solver, deadline))

    def bound(self, multipliers: Reals) -> float:
        """The Lagrangian bound on the whole problem from each region's own multipliers, made equal on the boundary.
        It is infinite if they prove that the problem is infeasible."""
        agreed = multipliers.copy()
        agreed[self.rows] = self.mean(multipliers[self.rows])
        return np.inf if self.problem.refuted_by(agreed) else self.problem.bound(agreed)


class Consensus:
    """The state of the iteration on one rank."""

    def __init__(self, boundary: Boundary, values: Reals, prices: Reals, stiffness: float) -> None:
        self.boundary, self.stiffness, self.ranks = boundary, stiffness, boundary.ranks
        self.aim = values - boundary.mean(values) + prices / stiffness
        self.solution: Solution | None = None
        self.primal_residual = self.dual_residual = np.inf
        self.rounds = 0
        self.forget()

    @property
    def residual(self) -> float:
        return max(self.primal_residual, self.dual_residual)

    def move_to(self, boundary: Boundary) -> None:
        """Go on with a problem that has other rows inside the regions."""
        self.boundary, self.solution = boundary, None
        self.forget()

    def forget(self) -> None:
        """Drop the acceleration's memory, because the regions' problems have changed."""
        self._history: list[tuple[Reals, Reals]] = []  # (plain next aim, step)
        self._length = np.inf

    def _extrapolate(self, step: Reals) -> Reals:
        plain, length = self.aim + step, self.ranks.sum(step @ step) ** 0.5
        if len(self._history) > 1 and length > SAFEGUARD * self._length:
            retreat = self._history[-1][0]
            self.forget()
            return retreat
        self._history, self._length = [*self._history[-MEMORY:], (plain, step)], length
        if len(self._history) == 1:
            return plain
        moves, changes = (np.diff(np.array(part), axis=0) for part in zip(*self._history, strict=True))
        count = len(changes)
        sums = self.ranks.each(*(changes @ np.c_[changes.T, step]).ravel(), np.sum(moves**2)).sum(axis=0)
        gram, right = np.hsplit(sums[:-1].reshape(count, count + 1), [count])
        ridge = REGULARISATION * (np.trace(gram) + sums[-1]) + np.finfo(float).tiny
        return plain - np.linalg.solve(gram + ridge * np.eye(count), right)[:, 0] @ moves

    def round(self, cost: Reals, solver: Solver, request: Request) -> Solution:
        boundary = self.boundary
        if len(cost):
            self.solution = solver(boundary.region(cost, self.aim, self.stiffness), request)
        else:  # more ranks than areas
            self.solution = Solution("optimal", cost, cost, 0.0, 0.0, 0.0, 0)
        values = boundary.values(self.solution.x)
        apart, price = boundary.mean(values), boundary.mean(self.aim - values)
        disagreement = self.aim - values - price
        sizes = self.ranks.each(*(abs(each).max(initial=0) for each in (boundary.total(values), disagreement)))
        self.primal_residual, spread = sizes.max(axis=0).tolist()
        self.dual_residual = self.stiffness * spread
        self.rounds += 1
        ratio = BALANCED * self.primal_residual / max(self.dual_residual, 1e-30)
        if self.rounds % BALANCE_EVERY == 0 and self.primal_residual and not 1 / IMBALANCE < ratio < IMBALANCE:
            factor = float(np.clip(ratio**0.5, 0.2, 5))
            self.aim, self.stiffness = values - apart + (price - apart) / factor, self.stiffness * factor
            self.forget()
        else:
            self.aim = self._extrapolate(-disagreement - apart)
        return self.solution
