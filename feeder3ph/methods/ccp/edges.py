"""The second-order cone relaxation of a one-phase network: a 2×2 Hermitian cone for each pair of joined nodes.

Each node has a scalar U = |V|²; on a feeder t is one more node. An edge (a, b) has the cone z zᴴ for z = (V_a, κ D).
The drop D = V_a - ρ V_b is proportional to the current that enters the edge at a, so the large admittance of a short
line cancels here, and never reaches a solver. Two rows tie the cone to U_a and U_b. Every product of the program is
linear in these, but the cones do not see that the angles around a loop add up: `loops.py` adds that.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import CurrentModel
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.program import Builder, Kind, Program
from feeder3ph.relaxation.conic import ConicRows
from feeder3ph.relaxation.discs import Enclosure
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.solvers.blocks import BlockProblem
from feeder3ph.solvers.hermitian import bilinear, unpack
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse
from feeder3ph.support.sparse import real_part, scaled_rows, widened

# About the number of rows at which the work on an area's front outweighs the cost of having one more area.
AREA_ROWS = 30


class Edges:
    """`ends` is (edges, 2), with a < b. The cones' part of x is each node's U, then each edge's packed cone.

    Each of `links` is a node and another that a tap gives the same angle. `joined` is `ends` with those two as one.
    """

    def __init__(self, model: Model, geometry: Geometry, enclosure: Enclosure, links: Indices) -> None:
        self.model, self.enclosure, self.links = model, enclosure, links
        # The areas only order the solver's elimination here, so their blocks' sizes do not matter.
        self.layout = lay_out(model, lambda shape: AREA_ROWS**2 + shape.own**2)
        self.nodes = model.nodes
        self._state = model.from_nodes()
        self._join()
        alias = np.arange(self.nodes)
        alias[links[:, 1]] = links[:, 0]
        self.joined = alias[self.ends]
        self.width = self.nodes + 4 * len(self.ends)
        first, scale = np.array([1.0, 0.0]), self.scale[:, None]
        # The rows on z that give V_a, V_b and D.
        self._near, self._drop = first + 0 * scale, first[::-1] / scale
        self._far = (self._near - self._drop) / self.ratio[:, None]

        ceiling = self._ceilings(geometry)
        near, far = np.sqrt(ceiling[self.ends].T)
        self._trace = np.r_[ceiling, near**2 + (self.scale * (near + abs(self.ratio) * far)) ** 2]
        node_area = np.maximum(self.layout.node_area[: self.nodes], 0)
        self._area = np.r_[node_area, self.layout.site_area[self.site]]
        self._order = np.repeat([1, 2], [self.nodes, len(self.ends)])
        squares = real_part(sp.vstack([self._rows(self._near, self._near), self._rows(self._far, self._far)]))
        self._ties = squares - sp.eye_array(self.width, format="csr")[self.ends.T.ravel()]

    def _join(self) -> None:
        """Parallel branches share an edge, and the stiffest of them sets its ρ and κ."""
        table, found = self.model.conductors, {}
        entries = sp.coo_array(table.admittance)
        own = table.admittance[np.arange(len(table.node)), table.node]
        for k in np.argsort(abs(entries.data), kind="stable").tolist():
            conductor, mutual = entries.row[k], entries.data[k]
            pair = int(table.node[conductor]), int(entries.col[k])
            if pair[0] < pair[1] and mutual:
                found[pair] = table.element[conductor], -mutual / (own[conductor] or -mutual), abs(mutual)
        self.index = {pair: k for k, pair in enumerate(found)}
        self.ends: Indices = np.array(list(found), int).reshape(-1, 2)
        site, self.ratio, admittance = np.array(list(found.values()), complex).reshape(-1, 3).T
        # The admittance, measured by the whole case's power.
        self.site, self.stiffness = site.real.astype(int), admittance.real / self.model.total_rating
        self.scale = np.sqrt(np.maximum(self.stiffness, 1))

    def _ceilings(self, geometry: Geometry) -> Reals:
        """A bound on each U. A node's voltage is a row times an area's coordinates, whose length is bounded."""
        coordinates, limits = geometry.coordinates, self.model.case.voltage_limits
        reach = np.repeat(self.enclosure.trace, coordinates.orders)
        ceiling = abs(coordinates.to_state[: self.nodes]).power(2) @ reach
        grounded = limits.other < 0
        np.minimum.at(ceiling, limits.node[grounded], (limits.high * limits.nominal)[grounded] ** 2)
        return ceiling

    def _rows(self, left: Complexes, right: Complexes) -> Sparse:
        """(edges, width): on each edge, the product (left · z) conj(right · z)."""
        places, count = np.arange(self.nodes, self.width), len(self.ends)
        return sp.csr_array((bilinear(left, right).ravel(), places, 4 * np.arange(count + 1)), (count, self.width))

    def forms(self, near: Complexes | float, far: Complexes | float) -> Sparse:
        """(edges, state): near · V_a + far · V_b."""
        values, count = np.empty(self.ends.shape, complex), len(self.ends)
        values[:, 0], values[:, 1] = near, far
        places = np.repeat(np.arange(count), 2), self.ends.ravel()
        return sp.csr_array((values.ravel(), places), shape=(count, self.model.states))

    def with_current_law(self, program: Program) -> Program:
        """On a feeder, no power enters a node without a port. Its coordinates imply that, but these cones do not."""
        model, builder = self.model, Builder(program)
        if not isinstance(model, CurrentModel):
            return program
        bare = np.setdiff1d(np.arange(model.network.size), model.ports.node[model.draws.port])
        voltage, current = sp.eye_array(model.states, format="csr")[bare], model.kirchhoff()[bare]
        powers = builder.products(voltage, current, model.bus_site(bare))
        for part in 1, -1j:
            builder.on_products(builder.rows(Kind.BALANCE, bare, 0.0, 0.0), powers, part)
        return builder.build()

    def express(self, program: Program) -> tuple[Sparse, Mask]:
        """The products as complex rows on the cones, and which of them need a pair of nodes that no edge joins.

        V_a conj(V_b) = (U_a - V_a conj D) / conj ρ,  and  V_b conj(V_a) = conj(ρ) U_b + V_b conj D.
        """
        left, right = (sp.csr_array(forms @ self._state) for forms in (program.left, program.right))
        left.eliminate_zeros()
        right.eliminate_zeros()
        one = sp.coo_array(left)
        terms = sp.coo_array(scaled_rows(one.data, right[one.row].conj()))
        product, a, b = one.row[terms.row], one.col[terms.row], terms.col
        count, unit = len(self.ends), sp.eye_array(self.width, format="csr")
        turn = self.ratio.conj()
        forward = scaled_rows(1 / turn, unit[self.ends[:, 0]] - self._rows(self._near, self._drop))
        backward = scaled_rows(turn, unit[self.ends[:, 1]]) + self._rows(self._far, self._drop)
        entries = sp.vstack([unit[: self.nodes], forward, backward], format="csr")
        edge = np.array([self.index.get((min(p), max(p)), -1) for p in zip(a.tolist(), b.tolist(), strict=True)], int)
        place, known = np.where(a == b, a, self.nodes + edge + count * (a > b)), (a == b) | (edge >= 0)
        weights = sp.csr_array((terms.data[known], (product[known], place[known])), (left.shape[0], entries.shape[0]))
        return weights @ entries, np.bincount(product[~known], minlength=left.shape[0]) > 0

    def lift(self, program: Program) -> "Conic":
        """The block problem, with every limit. A cut that these cones cannot express is left out."""
        products, foreign = self.express(program)
        sides = np.isfinite(np.c_[program.low, program.high]) & (program.low < program.high)[:, None]
        sides[abs(program.on_products) @ foreign > 0] = False
        norms = np.sqrt(abs(products).power(2).sum(axis=1))
        # No entry of a packed cone exceeds its trace. That bounds each product, and through it each slack.
        sizes = abs(products) @ np.repeat(self._trace, self._order**2) / np.where(norms > 0, norms, 1)
        reach = np.zeros(len(self.layout))
        np.maximum.at(reach, self.layout.site_area[program.product_site], sizes)
        rows = ConicRows(program, sides, replace(self.enclosure, trace=reach), self.layout.site_area, norms)
        upper = sp.hstack([real_part(rows.on_products @ products), rows.on_cones], format="csr")
        matrix = sp.vstack([upper, widened(self._ties, (self._ties.shape[0], upper.shape[1]))], format="csr")
        matrix.eliminate_zeros()
        # The tree solver needs a cone in every area. One without any gets a scalar that nothing uses, at a cost.
        empty = np.setdiff1d(np.arange(len(self.layout)), np.r_[self._area, rows.cone_area])
        problem = BlockProblem(
            parent=self.layout.parent,
            cone_area=np.r_[self._area, rows.cone_area, empty],
            cone_order=np.r_[self._order, rows.cone_order, np.ones(len(empty), int)],
            trace=np.r_[self._trace, rows.trace, np.zeros(len(empty))],
            matrix=widened(matrix, (matrix.shape[0], matrix.shape[1] + len(empty))),
            rhs=np.r_[rows.rhs, np.zeros(self._ties.shape[0])],
            cost=np.r_[(program.objective @ products).real, rows.cost, np.ones(len(empty))],
            offset=rows.offset,
        )
        return Conic(self, problem, rows, products)

    def blocks(self, x: Reals) -> Complexes:
        """(edges, 2, 2): the cones in the coordinates (V_a, V_b)."""
        to_voltages = np.stack([self._near, self._far], axis=1)
        return to_voltages @ unpack(x[self.nodes : self.width].reshape(-1, 4)) @ to_voltages.conj().mT


@dataclass(frozen=True, eq=False)
class Conic:
    """A program on the edges' cones. Its x is those cones, then the small cones of `rows`."""

    edges: Edges
    problem: BlockProblem
    rows: ConicRows
    on_cones: Sparse  # the products

    def products(self, x: Reals) -> Complexes:
        return self.on_cones @ x[: self.edges.width]

    def variables(self, x: Reals) -> Reals:
        return np.clip(self.rows.lower + self.rows.width * x[self.edges.width + self.rows.variables], 0, 1)
