"""Convex quadratic programs, by Clarabel. The linear part of one can also be solved with some variables whole.

minimise  cost · x + ½ xᵀ P x   subject to  lower ≤ x ≤ upper,  low ≤ A x ≤ high,  |C x + c| ≤ 1 for each circle
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.solvers.milp import Mixed, solve_milp
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.sparse import imaginary_part, real_part

ACCURACY = 1e-9
# A mixed-integer program sees each circle as the polygon around it, which with this many sides is 0.5% too wide.
SIDES = 32


class Optimum(NamedTuple):
    """The Lagrangian is the cost + on_rows · A x + on_bounds · x + on_circles · |C x + c|²."""

    x: Reals
    on_rows: Reals
    on_bounds: Reals
    on_circles: Reals


@dataclass(frozen=True, eq=False)
class Problem:
    cost: Reals
    lower: Reals
    upper: Reals
    whole: Mask
    matrix: Sparse
    low: Reals
    high: Reals
    curvature: Sparse
    circles: Sparse
    centres: Complexes

    def convex(self, deadline: Deadline) -> Optimum | None:
        """The optimum with fractions allowed, or None if Clarabel finds none."""
        import clarabel

        # Fixed variables, and the rows that hold only those, would leave an interior-point method no interior.
        free = np.flatnonzero(self.lower < self.upper)
        x = np.where(self.lower < self.upper, 0.0, self.lower)
        if not len(free):  # Clarabel cannot factor an empty matrix
            return Optimum(x, np.zeros(len(self.low)), np.zeros(len(x)), np.zeros(len(self.centres)))
        rows = sp.vstack([self.matrix, sp.eye_array(len(x))], format="csr")
        low, high = np.r_[self.low, self.lower] - rows @ x, np.r_[self.high, self.upper] - rows @ x
        rows = rows[:, free]
        live = np.diff(rows.indptr) > 0
        equal = np.flatnonzero(live & (low == high))
        below, above = (np.flatnonzero(live & (low < high) & np.isfinite(end)) for end in (high, low))
        circles, centres, count = self.circles[:, free], self.centres + self.circles @ x, len(self.centres)
        by_cone = np.arange(3 * count).reshape(3, -1).T.ravel()
        conic = sp.vstack([sp.csr_array(circles.shape), -real_part(circles), -imaginary_part(circles)], format="csr")
        matrix = sp.vstack([rows[equal], rows[below], -rows[above], conic[by_cone]], format="csc")
        rhs = np.r_[low[equal], high[below], -low[above], np.r_[np.ones(count), centres.real, centres.imag][by_cone]]
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below) + len(above))]
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.time_limit = False, 1, max(deadline.left, 0.0)
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = ACCURACY
        settings.equilibrate_enable = False  # the rows come scaled
        settings.direct_solve_method = "qdldl"  # on these many small blocks, twice as fast as the default
        curvature, cost = sp.triu(self.curvature[free][:, free], format="csc"), (self.cost + self.curvature @ x)[free]
        cones += [clarabel.SecondOrderConeT(3)] * count
        found = clarabel.DefaultSolver(curvature, cost, matrix, rhs, cones, settings).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            return None
        x[free], duals = found.x, np.array(found.z)
        places, signs = np.r_[equal, below, above], np.repeat([1.0, 1.0, -1.0], [len(equal), len(below), len(above)])
        on_rows, on_bounds = np.split(np.bincount(places, signs * duals[: len(places)], len(low)), [len(self.low)])
        return Optimum(np.clip(x, self.lower, self.upper), on_rows, on_bounds, duals[len(places) :: 3] / 2)

    def mixed(self, deadline: Deadline, gap: float, nodes: int) -> Mixed:
        """Without the curvature. The search ends at a relative `gap`, or after that many `nodes`."""
        turns = np.exp(2j * np.pi * np.arange(SIDES) / SIDES)
        matrix = sp.vstack([self.matrix, real_part(sp.kron(turns[:, None], self.circles))], format="csr")
        high = np.r_[self.high, 1 - np.outer(turns, self.centres).real.ravel()]
        limits = np.r_[self.low, np.full(len(high) - len(self.low), -np.inf)], high
        found = solve_milp(self.cost, matrix, limits, (self.lower, self.upper), self.whole, deadline, gap, nodes)
        if found.x is None:
            return found
        return found._replace(x=np.where(self.whole, found.x.round(), found.x).clip(self.lower, self.upper))

    def bound(self, on_rows: Reals) -> tuple[Reals, Reals]:
        """The terms, for each variable and each row, of the bound that any multipliers prove for the linear part."""
        on_rows = np.where(np.isfinite(np.where(on_rows > 0, self.high, self.low)), on_rows, 0.0)
        ends = np.where(on_rows > 0, self.high, np.where(on_rows < 0, self.low, 0.0))
        reduced = self.cost + on_rows @ self.matrix
        return np.minimum(reduced * self.lower, reduced * self.upper), -on_rows * ends


class Writer:
    """Builds a problem. Each call takes arrays, and returns the indices of what it made."""

    def __init__(self) -> None:
        kinds = dict.fromkeys(("cost", "lower", "upper", "low", "high"), float) | {"whole": bool, "centres": complex}
        self._parts: dict[str, list[Any]] = {name: [np.zeros(0, kind)] for name, kind in kinds.items()}
        none = np.zeros(0, int)
        self._entries = {name: [(none, none, np.zeros(0))] for name in ("matrix", "curvature", "circles")}
        self._counts = dict.fromkeys(("variables", "rows", "circles"), 0)

    @property
    def size(self) -> int:
        return self._counts["variables"]

    def _add(self, what: str, count: int, **fields: Any) -> Indices:
        for name, value in fields.items():
            self._parts[name].append(np.full(count, value))
        self._counts[what] += count
        return np.arange(self._counts[what] - count, self._counts[what])

    def variables(
        self, count: int, lower: Any = -np.inf, upper: Any = np.inf, cost: Any = 0.0, whole: Any = False
    ) -> Indices:
        return self._add("variables", count, lower=lower, upper=upper, cost=cost, whole=whole)

    def rows(self, count: int, low: Any = -np.inf, high: Any = np.inf) -> Indices:
        return self._add("rows", count, low=low, high=high)

    def circles(self, centres: Complexes) -> Indices:
        return self._add("circles", len(centres), centres=centres)

    def put(self, rows: Any, columns: Any, values: Any = 1.0, into: str = "matrix") -> None:
        """`into` may also be "curvature", which must come out symmetric, or "circles"."""
        rows, columns, values = (each.ravel() for each in np.broadcast_arrays(rows, columns, values))
        self._entries[into].append((rows, columns, values))

    def put_block(self, rows: Indices, columns: Indices, block: Any, into: str = "matrix") -> None:
        if sp.issparse(block):
            entries = block.tocoo()
            self.put(rows[entries.row], columns[entries.col], entries.data, into)
        else:
            self.put(rows[:, None], columns, block, into)

    def include(self, problem: Problem) -> tuple[Indices, Indices]:
        """The variables and the rows of a linear problem, once they are part of this one."""
        columns = self.variables(len(problem.cost), problem.lower, problem.upper, problem.cost, problem.whole)
        rows = self.rows(len(problem.low), problem.low, problem.high)
        self.put_block(rows, columns, problem.matrix)
        return columns, rows

    def build(self) -> Problem:
        fields = {name: np.concatenate(parts) for name, parts in self._parts.items()}
        for name, height in ("matrix", "rows"), ("curvature", "variables"), ("circles", "circles"):
            rows, columns, values = (np.concatenate(part) for part in zip(*self._entries[name], strict=True))
            kept, shape = values != 0, (self._counts[height], self._counts["variables"])
            fields[name] = sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)
        return Problem(**fields)
