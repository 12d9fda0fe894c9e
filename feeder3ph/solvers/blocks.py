"""The block problem, which every solver takes, and the bound that any multipliers prove for it.

    minimise  c·x + offset   subject to  A x = b,  every cone of x Hermitian and positive semidefinite

Each cone belongs to an area, and the areas form a tree. Most rows touch one area, and an overlap's rows touch two
neighbours; a row may touch any. A rank holds only its own areas' cones and the rows that touch or pass through them.
Its `matrix` and `rhs` are its share of those rows: the shares of all ranks add up to A and b.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from feeder3ph.solvers.hermitian import least_eigenvalues
from feeder3ph.support.arrays import Indices, Reals, Sparse
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.ranks import Ranks

# Charged on the magnitudes that enter a bound, so that rounding cannot lift it.
ROUNDING = 4 * float(np.finfo(float).eps)
# The point of a solve worse than this says nothing, not even which limits are broken.
MEANINGLESS_ERROR = 3e-3


class Link(NamedTuple):
    """An edge of the tree that leaves this rank, with the rows that cross it, in the order both sides know."""

    area: int
    neighbour: int
    rank: int
    rows: Indices


@dataclass(frozen=True, eq=False)
class BlockProblem:
    parent: Indices  # the whole tree; -1 at its root
    cone_area: Indices
    cone_order: Indices
    trace: Reals  # for each cone, a bound on its trace at every point that matters
    matrix: Sparse
    rhs: Reals
    cost: Reals
    offset: float = 0.0  # this rank's share
    links: tuple[Link, ...] = ()
    # Where this is g > 0, the row is not enforced: it adds (b - A x)² / 2g to the cost.
    softness: Reals | None = None
    dual_scale: float = 1.0  # about the size of the dual slacks at the optimum; better too large than too small
    ranks: Ranks = field(default_factory=Ranks)

    def bound(self, multipliers: Reals) -> float:
        """A lower bound on the optimum, valid for any y: with S = c - Aᵀy,

        c·x = b·y + S·x ≥ b·y + Σ min(0, λ_min(S)) · trace.
        """
        if self.ranks.any(not np.isfinite(multipliers).all()):
            return -np.inf
        least = least_eigenvalues(self.cost - self.matrix.T @ multipliers, self.cone_order)
        value = self.offset + self.rhs @ multipliers + np.minimum(least, 0) @ self.trace
        if self.softness is not None:
            value -= self.softness @ multipliers**2 / 2
        rounding = ROUNDING * (abs(self.rhs) @ abs(multipliers) + abs(multipliers).max(initial=0) * self.trace.sum())
        return self.ranks.sum(value - rounding)

    def best_bound(self, tried: Iterable[Reals], known: float = -np.inf) -> float:
        """The best that any of these multipliers prove. Only those whose dual objective promises more are checked."""
        for multipliers in tried:
            if self.ranks.sum(self.offset + self.rhs @ multipliers) > known:
                known = max(known, self.bound(multipliers))
        return known

    def ceiling(self) -> float:
        """No feasible point costs more than this, so a bound above it proves that there is none."""
        if self.softness is not None:
            return np.inf
        most = -least_eigenvalues(-self.cost, self.cone_order)
        return self.ranks.sum(self.offset + np.maximum(most, 0) @ self.trace) + 1

    def elastic(self) -> "BlockProblem":
        """The problem of the least total violation of the rows inside each area. It is feasible by construction,
        and its multipliers are bounded, so it settles infeasibility where a diverging solve does not."""
        column_area = np.repeat(self.cone_area, self.cone_order**2)
        matrix = sp.csr_array(self.matrix)
        rows = np.setdiff1d(np.flatnonzero(np.diff(matrix.indptr)), [row for link in self.links for row in link.rows])
        rows = np.tile(rows.astype(int), 2)
        signs = np.repeat([1.0, -1.0], len(rows) // 2)
        slack = sp.csr_array((signs, (rows, np.arange(len(rows)))), shape=(len(self.rhs), len(rows)))
        return replace(
            self,
            cone_area=np.r_[self.cone_area, column_area[matrix.indices[matrix.indptr[rows]]]],
            cone_order=np.r_[self.cone_order, np.ones(len(rows), int)],
            trace=np.r_[self.trace, np.ones(len(rows))],
            matrix=sp.hstack([matrix, slack], format="csr"),
            cost=np.r_[np.zeros(len(self.cost)), np.ones(len(rows))],
            offset=0.0,
            dual_scale=1.0,
        )

    def refuted_by(self, multipliers: Reals) -> bool:
        """Whether y proves that no point is feasible: with no cost at all, the bound is above zero."""
        return replace(self, cost=np.zeros_like(self.cost), offset=0.0).bound(multipliers) > 0


Status = Literal["optimal", "inaccurate", "infeasible", "cut off", "out of time"]


class Waypoint(NamedTuple):
    """An interior point that a solve passed through."""

    gap: float  # x · s, over all ranks
    x: Reals
    y: Reals
    s: Reals


@dataclass(frozen=True, eq=False)
class Solution:
    """`infeasible` is said only on a certificate, and `bound` holds whatever the status."""

    status: Status
    x: Reals
    y: Reals
    objective: float
    bound: float
    error: float  # the largest of the residuals and the relative duality gap
    steps: int
    path: tuple[Waypoint, ...] = ()

    @property
    def usable(self) -> bool:
        return self.status not in ("infeasible", "cut off") and self.error < MEANINGLESS_ERROR


@dataclass(frozen=True)
class Request:
    """What one solve is for."""

    tolerance: float = 1e-8
    start: Solution | None = None  # of a nearby problem with the same rows and cones
    distance: float = 1e-3  # how far that problem is, in units of the objective; 0 resumes the same problem
    cutoff: float = np.inf  # a bound above this is as good as the optimum
    deadline: Deadline = field(default_factory=Deadline)
    on_step: Callable[[int, float], None] | None = None  # given the step and its error

    @property
    def waypoint(self) -> Waypoint | None:
        """The last point on the start's path that is still as far inside as the problem has moved. Such a point is
        well centred, which an optimum pushed back into the cones is not."""
        path = self.start.path if self.start else ()
        return next((each for each in reversed(path) if each.gap >= self.distance), None)


class Solver(Protocol):
    def __call__(self, problem: BlockProblem, request: Request) -> Solution: ...


def proves_infeasible(problem: BlockProblem, solver: Solver, deadline: Deadline) -> bool:
    return problem.refuted_by(solver(problem.elastic(), Request(deadline=deadline)).y)
