"""From a convex program to the block problem: z zᴴ becomes a block Z, in which every product is linear.

Beside its block an area gets small cones:

- a variable y = lower + (upper - lower) ξ has two scalars, ξ + ξ' = 1;
- an inequality has a scalar slack;
- a circle |c| ≤ 1 has a 2×2 cone with trace 2 and c off its diagonal;
- a square v² in the cost has the cone [[τ, v], [v, 1]], and costs τ.

The rows are numbered for the whole problem, which is cheap. A rank then lifts only its own areas' part of them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from feeder3ph.arrays import Complexes, Indices, Mask, Reals, Sparse
from feeder3ph.parallel import Ranks
from feeder3ph.relaxation.coordinates import Coordinates
from feeder3ph.relaxation.discs import Enclosure
from feeder3ph.relaxation.program import Program
from feeder3ph.solvers.blocks import ROUNDING, BlockProblem, Link
from feeder3ph.solvers.hermitian import bilinear, congruence, starts
from feeder3ph.sparse import placed, real_part, scaled_rows, widened
from partition.placement import Placement


def _first_entry(matrix: Sparse, labels: Indices) -> Indices:
    """For each row, the label of a column that it touches, or -1."""
    filled = np.diff(matrix.indptr) > 0
    found = np.full(len(filled), -1)
    found[filled] = labels[matrix.indices[matrix.indptr[:-1][filled]]]
    return found


class ConicRows:
    """A program's rows as equations, Re(on_products @ s) + on_cones @ (the small cones) = rhs, each of norm near 1."""

    def __init__(self, program: Program, sides: Mask, enclosure: Enclosure, site_area: Indices, norms: Reals) -> None:
        """`sides` (rows, 2) says which lower and upper limits to keep; `norms` bound each |s| by its block's trace."""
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
        target = np.concatenate(
            [program.low[equal], program.low[above], program.high[below], np.zeros(2 * len(circles))]
        )
        on_products, on_variables = program.on_products[source], program.on_variables[source]
        rhs = target - (turn * (program.constant[source] + on_variables @ self.lower)).real
        on_variables = real_part(scaled_rows(turn, on_variables) @ stretch)
        norm = np.sqrt(abs(on_products).power(2) @ norms**2 + on_variables.power(2).sum(axis=1))
        norm[len(source) - 2 * len(circles) :] += 1
        self.scale = 1 / np.where(norm > 0, norm, 1)
        reach = abs(on_products) @ (norms * enclosure.trace[self.product_area]) + abs(on_variables).sum(axis=1)
        home = _first_entry(on_products, self.product_area)
        home = np.where(home < 0, _first_entry(program.on_variables[source], variable_area), home)

        self._circle = program.circle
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
        # Behind a very stiff source the metered power is a difference of large numbers: charge its rounding.
        rounding = ROUNDING * abs(program.objective) @ (abs(program.left).sum(axis=1) * abs(program.right).sum(axis=1))
        self.offset = float(program.offset + program.linear @ self.lower + at_lower @ at_lower - rounding)

    def multipliers(self, y: Reals) -> Reals:
        """Those of the program's rows. A circle's two make up one, for |c|² ≤ 1."""
        scaled, count = -y[: len(self.source)] * self.scale, len(self._circle)
        circular = np.sqrt(np.bincount(self.source, scaled**2, count) / 2)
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


@dataclass(frozen=True, eq=False)
class Lifted:
    """One rank's block problem. Its x is the areas' blocks, then the `columns` of `rows` that the rank holds."""

    program: Program
    problem: BlockProblem
    rows: ConicRows
    columns: Indices
    held_rows: Indices  # of `rows`; they come first in the problem, and the overlaps after them

    def cone_values(self, vector: Reals) -> Reals:
        """The small cones' part of a vector like x, with zeros where other ranks hold them."""
        values = np.zeros(len(self.rows.column_area))
        values[self.columns] = vector[len(vector) - len(self.columns) :]
        return values


class Lifter:
    """Holds what never changes for one rank: its products and its overlaps, as rows on its blocks."""

    def __init__(
        self, coordinates: Coordinates, left: Sparse, right: Sparse, area: Indices, placement: Placement, ranks: Ranks
    ) -> None:
        self.coordinates, self.placement, self.ranks = coordinates, placement, ranks
        self.mine: Mask = placement.owner == ranks.rank
        self.areas = np.flatnonzero(self.mine)
        self.orders = coordinates.orders[self.areas]
        self.begin = np.zeros(len(self.mine), int)
        self.begin[self.areas], self.width = starts(self.orders)[:-1], int(starts(self.orders)[-1])
        self.norms = np.sqrt(abs(left).power(2).sum(axis=1) * abs(right).power(2).sum(axis=1))
        self._area = area
        self._forms = coordinates.padded(left, area), coordinates.padded(right, area)
        self._overlaps()

    def _overlaps(self) -> None:
        """own Z ownᴴ - above Z_parent aboveᴴ = 0, for every edge with an end here."""
        parent, charts = self.coordinates.layout.parent, self.coordinates.charts
        blocks, self.edges, top = [], {}, 0
        for child in (1 + np.flatnonzero(self.mine[1:] | self.mine[parent[1:]])).tolist():
            for area, sign, overlap in (child, 1, charts[child].own), (parent[child], -1, charts[child].above):
                if self.mine[area]:
                    blocks.append((top, self.begin[area], sign * congruence(overlap)))
            self.edges[child] = np.arange(top, top + len(charts[child].own) ** 2)
            top += len(self.edges[child])
        self.overlaps = placed(blocks, (top, self.width))

    def _held(self, products: Indices) -> list[tuple[Indices, Indices, Complexes]]:
        """Those of the products that are held here, by order: which they are, their places in x, and their rows."""
        products = products[self.mine[self._area[products]]]
        orders, groups = self.coordinates.orders[self._area[products]], []
        for order in np.unique(orders).tolist():
            chosen = products[orders == order]
            left, right = (forms[chosen, :order] for forms in self._forms)
            groups.append((chosen, self.begin[self._area[chosen], None] + np.arange(order**2), bilinear(left, right)))
        return groups

    def on_blocks(self, on_products: Sparse) -> Sparse:
        """Re(on_products @ s), this rank's share of it, as rows on the blocks."""
        parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for chosen, places, rows in self._held(np.unique(on_products.indices)):
            parts.append((np.repeat(chosen, places.shape[1]), places.ravel(), rows.ravel()))
        products, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
        kept = values != 0
        lifted = sp.csr_array((values[kept], (products[kept], columns[kept])), shape=(len(self._area), self.width))
        real = real_part(on_products @ lifted)
        real.eliminate_zeros()
        return real

    def products(self, x: Reals, wanted: Indices) -> Complexes:
        """All products, with the `wanted` ones that are held here filled in."""
        values = np.zeros(len(self._area), complex)
        for chosen, places, rows in self._held(wanted):
            values[chosen] = (rows * x[places]).sum(axis=1)
        return values

    def _crossing(self, rows: ConicRows, child: int) -> Indices:
        """The rows that touch both sides of the edge above an area."""
        parent = self.coordinates.layout.parent
        after = np.flatnonzero(parent[child + 1 :] < child)  # in preorder, the subtree ends at the first of these
        inside = np.zeros(len(parent), bool)
        inside[child : child + 1 + after[0] if len(after) else None] = True
        touches = [
            abs(rows.on_products) @ side[rows.product_area]
            + abs(rows.on_cones) @ side[rows.column_area]
            + side[rows.home]
            for side in (1.0 * inside, 1.0 * ~inside)
        ]
        return np.flatnonzero((touches[0] > 0) & (touches[1] > 0))

    def lift(self, program: Program, sides: Mask, enclosure: Enclosure) -> Lifted:
        layout, mine, owner = self.coordinates.layout, self.mine, self.placement.owner
        rows = ConicRows(program, sides, enclosure, layout.site_area, self.norms)
        cut = [child for child in self.edges if owner[child] != owner[layout.parent[child]]]
        crossing = [self._crossing(rows, child) for child in cut]
        held = np.unique(np.concatenate([np.flatnonzero(mine[rows.home]), *crossing]))
        links = []
        for child, shared in zip(cut, crossing, strict=True):
            area, other = (child, int(layout.parent[child]))[:: 1 if mine[child] else -1]
            both = np.r_[np.searchsorted(held, shared), len(held) + self.edges[child]]
            links.append(Link(area, other, int(owner[other]), both))
        columns, cones = np.flatnonzero(mine[rows.column_area]), mine[rows.cone_area]
        upper = sp.hstack(
            [self.on_blocks(sp.csr_array(rows.on_products)[held]), rows.on_cones[held][:, columns]], "csr"
        )
        lower = widened(self.overlaps, (self.overlaps.shape[0], upper.shape[1]))
        problem = BlockProblem(
            parent=self.placement.parent,
            cone_area=np.r_[self.areas, rows.cone_area[cones]],
            cone_order=np.r_[self.orders, rows.cone_order[cones]],
            trace=np.r_[enclosure.trace[self.areas], rows.trace[cones]],
            matrix=sp.vstack([upper, lower], format="csr"),
            rhs=np.r_[(rows.rhs * mine[rows.home])[held], np.zeros(lower.shape[0])],
            cost=np.r_[self.on_blocks(sp.csr_array(program.objective[None])).toarray()[0], rows.cost[columns]],
            offset=rows.offset if mine[0] else 0.0,
            links=tuple(links),
            dual_scale=self.coordinates.dual_scale,
            ranks=self.ranks,
        )
        return Lifted(program, problem, rows, columns, held)
