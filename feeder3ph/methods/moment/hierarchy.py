"""The sparse moment relaxation: the first-order block problem, with higher moments in chosen areas.

An area of order d gains the blocks Y_2 ... Y_d of `monomials.py`, the rest of its moment matrix, and a localising
matrix E[g b bᴴ] ⪰ 0 for every constraint g ≥ 0 that its coordinates can express; for an equality that is zero. Areas
of higher order agree on the moments that they share. A feasible z gives a point of every cone, within the trace that
is declared for it, so `BlockProblem.bound` stays a proof.

The offers' variables have no moments. A row that holds some becomes the range that they allow its products. A
quadratic cost that a port's balance determines is charged as E[P²], which is more than E[P]².
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import minimum_spanning_tree

from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import VoltageModel
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.offers import power_box
from feeder3ph.formulation.program import Kind
from feeder3ph.methods.moment.centring import centred_coordinates
from feeder3ph.methods.moment.monomials import DEPENDENT, Moments, bidegrees, count, power_map
from feeder3ph.relaxation.cuts import convexify
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.relaxation.lifting import Lifted
from feeder3ph.relaxation.relaxed import Point, Relaxation
from feeder3ph.solvers.blocks import Request, Solver
from feeder3ph.solvers.hermitian import congruence, pack
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.ranks import Ranks
from feeder3ph.support.sparse import real_part, scaled_rows, widened

# Two rows on the variables are proportional if they differ by no more than rounding.
PROPORTIONAL = 1e-13
# Higher orders have much larger multipliers than the first, and the tree solver stalls if it starts far from their
# size. On the small cases with several optima, both 1 and 1e4 stalled.
DUAL_GROWTH = 100.0


class Extension:
    """Cones and rows to add to a lifted problem. Its columns are a constant, the areas' blocks, then its cones."""

    def __init__(self, width: int) -> None:
        self._first = self.width = 1 + width
        self._cones: list[tuple[int, int, float]] = []
        self._ties: list[Sparse] = []
        self._equalities: list[Sparse] = []
        self.costs: list[Sparse] = []

    def cone(self, area: int, order: int, trace: float) -> Indices:
        self._cones.append((area, order, trace))
        self.width += order**2
        return np.arange(self.width - order**2, self.width)

    def on(self, rows: Sparse, columns: Indices) -> Sparse:
        """Rows on the first of these columns, as rows on all."""
        rows = sp.csr_array(rows)
        return sp.csr_array((rows.data, columns[rows.indices], rows.indptr), (rows.shape[0], self.width), copy=True)

    def vanish(self, *terms: Sparse) -> None:
        """The sum of these rows is zero."""
        self._equalities.append(sum(widened(rows, (rows.shape[0], self.width)) for rows in terms))

    def semidefinite(self, area: int, packed: Sparse, trace: float, real: bool) -> None:
        """A real matrix fixes only its cone's real part, which is semidefinite whenever the cone is."""
        order = round(packed.shape[0] ** 0.5)
        columns = self.cone(area, order, trace)
        rows = widened(packed, (order**2, self.width)) - self.on(sp.eye_array(order**2), columns)
        down, across = np.triu_indices(order)
        self._ties.append(rows[down * order + across] + rows[across * order + down] if real else rows)

    def _stacked(self, parts: list[Sparse]) -> Sparse:
        return sp.vstack([sp.csr_array((0, self.width)), *(widened(p, (p.shape[0], self.width)) for p in parts)], "csr")

    def _unit_rows(self, parts: list[Sparse]) -> Sparse:
        rows = self._stacked(parts)
        norms = np.sqrt(rows.power(2).sum(axis=1))
        return scaled_rows(1 / np.where(norms > 0, norms, 1), rows)

    def added_to(self, lifted: Lifted, areas: int) -> Lifted:
        """The new cones go after the blocks of the `areas`, so that the small cones still come last."""
        old, equalities, blocks = lifted.problem, self._unit_rows(self._equalities), self._first - 1
        if equalities.shape[0]:
            # A row that the others imply makes the Schur complement singular. The first order's rows are among those
            # others, so only the higher moments are compared. To drop a row is always valid.
            higher = self._unit_rows([equalities[:, self._first :]])
            _, pivots, rank, _ = dpstrf((higher @ higher.T).toarray(), tol=DEPENDENT**2)
            equalities = equalities[np.sort(pivots[:rank] - 1)]
        rows, cost = sp.vstack([equalities, self._unit_rows(self._ties)], "csr"), self._stacked(self.costs).sum(axis=0)
        gap = sp.csr_array((len(old.rhs), self.width - self._first))
        upper = sp.hstack([old.matrix[:, :blocks], gap, old.matrix[:, blocks:]], "csr")
        area, order, trace = zip(*self._cones, strict=True)
        problem = replace(
            old,
            cone_area=np.insert(old.cone_area, areas, area),
            cone_order=np.insert(old.cone_order, areas, order),
            trace=np.insert(old.trace, areas, trace),
            matrix=sp.vstack([upper, widened(rows[:, 1:], (rows.shape[0], upper.shape[1]))], "csr"),
            rhs=np.r_[old.rhs, -rows[:, [0]].toarray()[:, 0]],
            cost=np.r_[old.cost[:blocks] + cost[1 : self._first], cost[self._first :], old.cost[blocks:]],
            offset=old.offset + cost[0],
            dual_scale=DUAL_GROWTH * old.dual_scale,
        )
        return replace(lifted, problem=problem)


class Hierarchy:
    """The relaxations of one model, on one rank, for any choice of each area's order."""

    def __init__(self, model: Model, solver: Solver) -> None:
        # The work grows so fast with an area's size that the smallest areas are the cheapest.
        plain = isinstance(model, VoltageModel)
        layout = lay_out(model, lambda shape: shape.size**8.0, whole_buses=plain)
        coordinates, junctions = centred_coordinates(model, layout) if plain else (None, np.zeros(0, int))
        self.relaxation = Relaxation(model, Geometry(model, layout, Ranks(), coordinates), solver)
        self.coordinates, box = self.relaxation.geometry.coordinates, self.relaxation.enclosure.box
        program = convexify(model, box)
        implied = (program.kind == Kind.BALANCE) & np.isin(program.subject, junctions)
        self.program = program = replace(
            program, low=np.where(implied, -np.inf, program.low), high=np.where(implied, np.inf, program.high)
        )
        added = len(program.linear) - len(box.lower)
        lower, upper = np.r_[box.lower, np.zeros(added)], np.r_[box.upper, np.ones(added)]
        least, most = power_box(np.zeros(len(program.low), complex), real_part(program.on_variables), lower, upper)
        self._low, self._high = program.low - most.real, program.high - least.real

    @cached_property
    def covers(self) -> Sparse:
        """(areas, rows): whether the area's coordinates can express the row's products."""
        program, charts = self.program, self.coordinates.charts
        touched = (abs(program.on_products) @ (abs(program.left) + abs(program.right)) > 0).astype(float)
        states = np.concatenate([chart.states for chart in charts])
        tops = np.cumsum([0] + [len(chart.states) for chart in charts])
        held = sp.coo_array(
            sp.csr_array((np.ones(len(states)), states, tops), (len(charts), touched.shape[1])) @ touched.T
        )
        whole = held.data == touched.sum(axis=1)[held.col]
        return sp.csr_array((whole[whole], (held.row[whole], held.col[whole])), shape=held.shape)

    def homes(self) -> Indices:
        """For each port, the smallest area that can express its balance."""
        balances = sp.coo_array(self.covers[:, : len(self.relaxation.model.draws)])
        homes, order = np.zeros(balances.shape[1], int), np.argsort(-self.coordinates.orders[balances.row])
        homes[balances.col[order]] = balances.row[order]
        return homes

    def _rows(self, area: int) -> Indices:
        rows = self.covers[[area]].indices
        return rows[
            self.relaxation.sides_of(self.program)[rows].any(axis=1) | (self.program.low == self.program.high)[rows]
        ]

    def size(self, area: int, order: int) -> tuple[int, float]:
        """The order of the area's largest cone, and about the bytes that the tree solver would need for the area."""

        def cone(charge: int, degree: int) -> int:
            return sum(count(size, p) * count(size, q) for p, q in bidegrees(charge, degree))

        size = int(self.coordinates.orders[area])
        tied = [cone(charge, order) ** 2 / (1 if charge else 2) for charge in range(order - 1)]
        localised = sum(cone(charge, order - 1) ** 2 for charge in range(order))
        rows, largest = (
            sum(tied) + 1.5 * len(self._rows(area)) * localised,
            max(cone(k, order) for k in range(order + 1)),
        )
        return largest, 24.0 * rows**2 + 56.0 * rows * largest**2

    def _quadratic(self, area: int, row: int, part: complex = 1) -> Reals:
        """Re(part · (C s + c₀)) of one row, as a polynomial in the area's coordinates."""
        program, chart, weights = self.program, self.coordinates.charts[area], self.program.on_products[[row]]
        left, right = (f[weights.indices][:, chart.states] @ chart.rows for f in (program.left, program.right))
        matrix = part * (right.conj().T * weights.data) @ left
        return np.r_[(part * program.constant[row]).real, pack(matrix + matrix.conj().T) / 2]

    def _constraints(self, area: int, moments: Moments) -> tuple[list[Reals], list[Reals]]:
        """The polynomials that are zero, and those that are at least zero, each of length 1."""
        program, sides, zero, positive = self.program, self.relaxation.sides_of(self.program), [], []
        one = np.r_[1.0, np.zeros(moments.size**2)]
        for row in self._rows(area).tolist():
            value = self._quadratic(area, row)
            if program.circle[row]:
                if not program.on_variables[[row]].nnz:
                    parts = value, self._quadratic(area, row, -1j)
                    positive.append(
                        moments.product(one, program.high[row] * one) - sum(map(moments.product, parts, parts))
                    )
            elif self._low[row] == self._high[row]:
                zero.append(value - self._low[row] * one)
            else:
                kept = sides[row] | (program.low[row] == program.high[row])
                ends = (1, self._low[row]), (-1, self._high[row])
                positive += [sign * (value - end * one) for (sign, end), k in zip(ends, kept, strict=True) if k]
        zero, positive = ([g / np.linalg.norm(g) for g in each if g[1:].any()] for each in (zero, positive))
        return zero, positive

    def _raise(self, extension: Extension, area: int, order: int) -> tuple[Moments, Indices]:
        """Add one area's cones and rows. Also gives the columns of its moment vector."""
        trace, begin = float(self.relaxation.enclosure.trace[area]), self.relaxation.lifter.begin[area]
        moments = Moments(int(self.coordinates.orders[area]), order, trace)
        higher = [extension.cone(area, moments.counts[d], trace**d) for d in range(2, order + 1)]
        columns = np.concatenate([[0], 1 + begin + np.arange(moments.size**2), *higher])
        zero, positive = self._constraints(area, moments)
        for equality in zero:
            for charge in range(1, order):
                extension.vanish(extension.on(moments.localised(equality, [(charge, 0)]), columns))
        for polynomial in np.ones(1), *positive:
            half = moments.degree(polynomial)
            for charge in range(order - half + 1):
                shapes = bidegrees(charge, order - half)
                # The blocks Y_d are cones already, and the first order has each quadratic's own expectation.
                if len(shapes) == 1 and (half == 0 or (half == 1 and charge == 0)):
                    continue
                rows = moments.localised(polynomial, shapes, moments.independent(shapes, zero))
                reach = moments.ceiling(polynomial) * sum(trace ** (p + q) for p, q in shapes)
                extension.semidefinite(area, extension.on(rows, columns), reach, real=charge == 0)
        return moments, columns

    def _shared(self, raised: list[int]) -> Iterator[tuple[int, int, Complexes, Complexes]]:
        """Pairs of areas a < b, with forms such that F_a z_a = F_b z_b. They make a forest of the widest overlaps."""
        charts, parent, found = self.coordinates.charts, self.coordinates.layout.parent, {}
        widths = np.zeros((len(raised),) * 2)
        for (i, a), (k, b) in combinations(enumerate(raised), 2):
            _, in_a, in_b = np.intersect1d(charts[a].states, charts[b].states, return_indices=True)
            common = charts[a].rows[in_a], charts[b].rows[in_b]
            found[i, k] = (charts[b].above, charts[b].own) if parent[b] == a else common
            widths[i, k] = len(found[i, k][0])
        for i, k in zip(*minimum_spanning_tree(-widths).nonzero(), strict=True):
            yield raised[min(i, k)], raised[max(i, k)], *found[min(i, k), max(i, k)]

    def _determined(self, square: int) -> tuple[int, float] | None:
        """A port's balance, C s + c₀ + D y = 0, whose D is proportional to this square's row; and the factor."""
        wanted = self.program.squares[[square]]
        balances = real_part(self.program.on_variables[: len(self.relaxation.model.draws)])
        balances.eliminate_zeros()
        for row in np.flatnonzero(abs(balances) @ abs(wanted).sum(axis=0)).tolist():
            given = balances[[row]]
            factor = float(wanted.multiply(given).sum() / given.multiply(given).sum())
            if abs(wanted - factor * given).sum() <= PROPORTIONAL * abs(wanted).sum():
                return row, factor
        return None

    def lift(self, orders: Indices) -> Lifted:
        relaxation, program = self.relaxation, self.program
        extension = Extension(relaxation.lifter.width)
        raised = {area: self._raise(extension, area, int(orders[area])) for area in np.flatnonzero(orders > 1).tolist()}
        for a, b, *forms in self._shared(list(raised)):
            for degree in range(2, min(orders[a], orders[b]) + 1):
                sides = []
                for (moments, columns), sign, shared in zip((raised[a], raised[b]), (1, -1), forms, strict=True):
                    rows = sign * congruence(power_map(shared, degree))
                    sides.append(extension.on(rows, columns[moments.start[degree] :]))
                extension.vanish(*sides)
        plain = np.ones(program.squares.shape[0], bool)
        for square in range(len(plain)):
            if balance := self._determined(square):
                row, factor = balance
                for area in [area for area in raised if self.covers[area, row]][:1]:
                    (moments, columns), value = raised[area], factor * self._quadratic(area, row)
                    extension.costs.append(extension.on(moments.product(value, value)[None], columns))
                    plain[square] = False
        program = replace(program, squares=program.squares[np.flatnonzero(plain)])
        return extension.added_to(
            relaxation.lifter.lift(program, self.relaxation.sides_of(self.program), relaxation.enclosure), len(orders)
        )

    def solve(self, orders: Indices, request: Request) -> Point:
        """Some order must be above 1. The solution's bound is valid whatever its status."""
        relaxation = self.relaxation
        while True:
            lifted = self.lift(orders)
            point = Point(relaxation, lifted, relaxation.solver(lifted.problem, request))
            if not point.usable or request.deadline.passed:
                return point
            if not relaxation.admit_broken(point.solution.x):
                return point
