"""A convex program's rows as equations on its products and on small cones:

- a variable y = lower + (upper - lower) ξ has two scalars, ξ + ξ' = 1;
- an inequality has a scalar slack;
- a circle |c| ≤ r has a 2×2 cone with trace 2 and c / r off its diagonal;
- a square v² in the cost has the cone [[τ, v], [v, 1]], and costs τ.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.program import Program
from feeder3ph.relaxation.discs import Enclosure
from feeder3ph.solvers.blocks import ROUNDING
from feeder3ph.support.arrays import Indices, Mask, Reals, Sparse
from feeder3ph.support.sparse import real_part, scaled_rows

FARTHEST = 10.0  # the largest right-hand side of a scaled row. The solvers start at about 1


def _first_entry(matrix: Sparse, labels: Indices) -> Indices:
    """For each row, the label of a column that it touches, or -1."""
    filled = np.diff(matrix.indptr) > 0
    found = np.full(len(filled), -1)
    found[filled] = labels[matrix.indices[matrix.indptr[:-1][filled]]]
    return found


def metered_rounding(program: Program) -> float:
    """Behind a very stiff source the metered power is a difference of large numbers. A bound is charged this for it."""
    return float(ROUNDING * abs(program.objective) @ (abs(program.left).sum(axis=1) * abs(program.right).sum(axis=1)))


class ConicRows:
    """A program's rows as equations, Re(on_products @ s) + on_cones @ (the small cones) = rhs, each of norm near 1."""

    def __init__(self, program: Program, sides: Mask, enclosure: Enclosure, site_area: Indices, norms: Reals) -> None:
        """`sides` (rows, 2) says which lower and upper limits to keep; `norms` bound each |s| by its block's trace."""
        if (program.circle & ((program.low > -np.inf) | (program.high <= 0))).any():
            raise ValueError("a circle row needs a positive upper limit, and no lower one, to be convex")
        count, box = len(program.variable_site), enclosure.box
        added = count - len(box.lower)
        self.lower, self.width = np.r_[box.lower, np.zeros(added)], np.r_[box.upper - box.lower, np.ones(added)]
        self.product_area, variable_area = site_area[program.product_site], site_area[program.variable_site]
        stretch = sp.diags_array(self.width, shape=(count, count))
        equal = np.flatnonzero(program.low == program.high)
        above, below = np.flatnonzero(sides[:, 0]), np.flatnonzero(sides[:, 1] & ~program.circle)
        circles = np.flatnonzero(sides[:, 1] & program.circle)
        self.source = source = np.concatenate([equal, above, below, circles, circles])
        sizes = len(equal), len(above), len(below), len(circles), len(circles)
        turn = np.repeat([1, 1, 1, 1 - 1j, 1 + 1j], sizes)  # a packed 2×2 holds Re c ± Im c off its diagonal
        turn = turn / np.sqrt(np.where(program.circle, program.high, 1))[source]
        target = np.concatenate(
            [program.low[equal], program.low[above], program.high[below], np.zeros(2 * len(circles))]
        )
        on_products, on_variables = program.on_products[source], program.on_variables[source]
        rhs = target - (turn * (program.constant[source] + on_variables @ self.lower)).real
        on_variables = real_part(scaled_rows(turn, on_variables) @ stretch)
        norm = np.sqrt(abs(on_products).power(2) @ norms**2 + on_variables.power(2).sum(axis=1))
        norm[len(source) - 2 * len(circles) :] += 1
        # A limit far beyond what its row can reach, as on a conductor that carries nothing, must not set the scale.
        norm = np.maximum(norm, abs(rhs) / FARTHEST)
        self.scale = 1 / np.where(norm > 0, norm, 1)
        reach = abs(on_products) @ (norms * enclosure.trace[self.product_area]) + abs(on_variables).sum(axis=1)
        home = _first_entry(on_products, self.product_area)
        home = np.where(home < 0, _first_entry(program.on_variables[source], variable_area), home)

        self._circle, self._high = program.circle, np.where(program.circle, program.high, 1)
        self._entries: list[Any] = []
        self._rhs, self._home = [rhs * self.scale], [home]
        self._cones: list[Any] = []
        self.variables = self._new_cones(variable_area, 1, 1.0)
        self.headroom = self._new_cones(variable_area, 1, 1.0)
        self._put_matrix(np.arange(len(source)), sp.diags_array(self.scale) @ on_variables)
        self._put(self._new_rows(variable_area, 1.0), np.array([self.variables, self.headroom]), 1.0)

        rows: Indices = len(equal) + np.arange(len(above) + len(below))
        slacks = self._new_cones(home[rows], 1, ((reach + abs(rhs)) * self.scale)[rows])
        self._put(rows, slacks, np.repeat([-1.0, 1.0], [len(above), len(below)]))

        rows = len(source) - 2 * len(circles) + np.arange(2 * len(circles)).reshape(2, -1)
        cones = self._new_cones(home[rows[0]], 2, 2.0)
        self._put(rows, cones + np.array([[1], [2]]), -self.scale[rows])
        self._put(self._new_rows(home[rows[0]], 2.0), cones + np.array([[0], [3]]), 1.0)

        squares, at_lower = sp.csr_array(program.squares @ stretch), program.squares @ self.lower
        area, span = _first_entry(program.squares, variable_area), abs(squares).sum(axis=1)
        cones, rows = self._new_cones(area, 2, 2.0), self._new_rows(area, 0.0)
        self._put_matrix(rows, sp.diags_array(1 / np.where(span > 0, span, 1), shape=(len(span),) * 2) @ squares)
        self._put(rows, cones + np.array([[1], [2]]), -0.5)
        self._put(self._new_rows(area, 1.0), cones + 3, 1.0)

        self.rhs, self.home = np.concatenate(self._rhs), np.concatenate(self._home)
        self.cone_area, self.cone_order, self.trace = (np.concatenate(part) for part in zip(*self._cones, strict=True))
        self.column_area = np.repeat(self.cone_area, self.cone_order**2)
        rows, columns, values = (
            np.concatenate([np.ravel(e) for e in part]) for part in zip(*self._entries, strict=True)
        )
        self.on_cones = sp.csr_array((values, (rows, columns)), shape=(len(self.rhs), len(self.column_area)))
        self.on_products = sp.diags_array(turn * self.scale, shape=(len(self.rhs), len(source))) @ on_products
        self.cost = np.zeros(len(self.column_area))
        self.cost[self.variables] = (program.linear + 2 * at_lower @ program.squares) * self.width
        self.cost[cones] = span**2
        self.offset = float(
            program.offset + program.linear @ self.lower + at_lower @ at_lower - metered_rounding(program)
        )

    def multipliers(self, y: Reals) -> Reals:
        """Those of the program's rows. A circle's two make up one, for |c|² ≤ r²."""
        scaled, count = -y[: len(self.source)] * self.scale, len(self._circle)
        circular = np.sqrt(np.bincount(self.source, scaled**2, count) / 2) / self._high
        return np.where(self._circle, circular, np.bincount(self.source, scaled, count))

    def _new_cones(self, area: Indices, order: int, trace: Any) -> Indices:
        """The first column of each."""
        used = sum(int((orders**2).sum()) for _, orders, _ in self._cones)
        self._cones.append((area, np.full(len(area), order), np.broadcast_to(trace, len(area))))
        return used + order**2 * np.arange(len(area))

    def _new_rows(self, area: Indices, rhs: float) -> Indices:
        used = sum(map(len, self._rhs))
        self._rhs.append(np.full(len(area), rhs))
        self._home.append(area)
        return used + np.arange(len(area))

    def _put(self, rows: Indices, columns: Indices, values: Any) -> None:
        self._entries.append(np.broadcast_arrays(rows, columns, values))

    def _put_matrix(self, rows: Indices, on_variables: Sparse) -> None:
        entries = sp.coo_array(on_variables)
        self._put(rows[entries.row], self.variables[entries.col], entries.data)
