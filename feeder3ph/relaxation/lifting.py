"""From a convex program to the block problem: z zᴴ becomes a block Z, in which every product is linear.

The rows are numbered for the whole problem, which is cheap. A rank then lifts only its own areas' part of them.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feeder3ph.decomposition.coordinates import Coordinates
from feeder3ph.formulation.program import Program
from feeder3ph.relaxation.conic import ConicRows
from feeder3ph.relaxation.discs import Enclosure
from feeder3ph.solvers.blocks import BlockProblem, Link
from feeder3ph.solvers.hermitian import bilinear, congruence, starts
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse
from feeder3ph.support.ranks import Ranks
from feeder3ph.support.sparse import placed, real_part, widened
from partition.placement import Placement


@dataclass(frozen=True, eq=False)
class Lifted:
    """One rank's block problem. Its x is the areas' blocks, then the `columns` of `rows` that the rank holds."""

    program: Program
    problem: BlockProblem
    rows: ConicRows
    columns: Indices
    held_rows: Indices  # of `rows`; they come first in the problem, and the overlaps after them

    def penalised(self, penalty: Reals) -> Reals:
        """The problem's cost, with this added on the blocks."""
        return self.problem.cost + np.r_[penalty, np.zeros(len(self.columns))]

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
