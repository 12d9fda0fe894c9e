"""Current coordinates: every voltage of a feeder is linear in t, the port currents and the controls' inputs.

Going up, an area is replaced by its Norton equivalent at its separator, I = Y V + H w, where w lists its own ports'
currents and its children's. An SVD compresses H w to at most one current for each separator node, j = R w, and j
joins the parent's w. Going down, the separator's voltages are V = G z_others + Q j in the parent's coordinates, and
u is an orthonormal basis of G's rows. The area's coordinates are z = (u, w), and it overlaps its parent on (u, j).

Admittances of 1e7 beside 1 stay inside this linear algebra, and never reach a solver.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from feeder3ph.decomposition.areas import Layout, members
from feeder3ph.decomposition.coordinates import Chart, Coordinates
from feeder3ph.formulation.forms import real_ties
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.smooth import Basis
from feeder3ph.network.model import Network
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse

# Directions this much weaker than the strongest cannot occur. Dropping them gives the blocks a strict interior.
NEGLIGIBLE = 1e-11
# Above this many nodes an area is eliminated as a sparse matrix.
DENSE_NODES = 120


class Norton(NamedTuple):
    nodes: Indices  # the separator's, then the area's own
    ports: Indices  # with the controls' inputs, which are numbered after the ports
    children: list[tuple[int, slice]]  # each with the place of its j in w
    interior: Complexes  # the own nodes' voltages from (V_separator, w)
    admittance: Complexes  # Y
    outlet: Complexes  # the separator's currents from j; its columns are orthogonal
    compress: Complexes  # R


@dataclass(frozen=True, eq=False)
class CurrentCoordinates(Coordinates):
    nortons: list[Norton]
    voltage_gain: list[Reals]  # the length of the separator voltages that one unit of each u stands for
    nodes: int
    penalty_scale: ClassVar[float] = 1.0
    consensus_scale: ClassVar[float] = 1.0

    @property
    def dual_scale(self) -> float:
        """Here they are prices times voltage drops, and the areas share them out. Fitted to the fewest steps."""
        return 0.1 / len(self.charts) ** (1 / 3)

    def power_shares(self, model: Model) -> Reals:
        layout = self.layout
        area = layout.node_area[model.ports.node[model.draws.port]]
        below = np.bincount(area, model.draws.rating, len(layout)).tolist()
        for child in range(len(layout) - 1, 0, -1):
            below[layout.parent[child]] += below[child]
        return np.maximum(below, 1e-6 * model.total_rating) / model.total_rating

    def basis(self, model: Model, left: Sparse, right: Sparse) -> Basis:
        """The areas' coordinates, tied by their overlaps."""
        return Basis(left, right, self.to_state, self.from_state, *real_ties(self.ties, self.to_state[[self.nodes]]))

    @cached_property
    def _solver(self) -> SuperLU:
        return splu(sp.vstack([self.to_state[self.nodes :], self.ties], format="csc"))

    def from_currents(self, currents: Complexes, t: float = 1.0) -> Complexes:
        """All areas' z, given the ports' currents and then the controls' inputs."""
        return self._solver.solve(np.r_[t, currents, np.zeros(self.ties.shape[0])].astype(complex))

    def from_state(self, state: Complexes) -> Complexes:
        return self.from_currents(state[self.nodes + 1 :])

    def traces(self, bounds: Reals, largest_current: float) -> Reals:
        """Bounds on each |z|², from bounds on every coordinate. Those are poor along the weakest directions, where it
        helps that no |j| exceeds the largest port current, and no |u| its parent's |z|."""
        squares, traces = (bounds**2).tolist(), [0.0] * len(self.nortons)
        places = zip(self.start.tolist(), self.voltage_gain, self.nortons, self.layout.parent.tolist(), strict=False)
        for area, (first, gain, norton, parent) in enumerate(places):
            split, groups = first + len(gain), len(norton.ports) + len(norton.children)
            traces[area] = min(sum(squares[first:split]), traces[parent] if area else np.inf)
            traces[area] += min(sum(squares[split : split + norton.compress.shape[1]]), groups * largest_current**2)
        return np.array(traces)

    def voltages(self, vectors: list[Complexes], network: Network) -> Complexes:
        """Only the currents are read from the vectors, so the voltages obey the network exactly."""
        return self.to_state[: self.nodes] @ self.from_currents(self._stitch(vectors, self.nodes)[self.nodes + 1 :])


def _significant(matrix: Complexes) -> tuple[Complexes, Reals, Complexes]:
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    rank = int((values > NEGLIGIBLE * values.max(initial=0)).sum())
    return left[:, :rank], values[:rank], right[:rank]


def _stamps(model: Model, layout: Layout) -> tuple[Indices, Indices, Complexes, list[Indices]]:
    """The entries of Y, the folded loads included, and which of them each area holds."""
    table, ports = model.conductors, model.ports
    branches = sp.coo_array(table.admittance)
    loads = sp.coo_array(sp.diags_array(model.draws.shunt) @ ports.across)
    grounded = ports.other[loads.row] < 0
    rows = np.r_[table.node[branches.row], ports.node[loads.row], ports.other[loads.row][~grounded]]
    columns = np.r_[branches.col, loads.col, loads.col[~grounded]]
    area = np.r_[layout.site_area[table.element[branches.row]], layout.node_area[columns[branches.nnz :]]]
    return rows, columns, np.r_[branches.data, loads.data, -loads.data[~grounded]], members(area, len(layout))


def _reduce(matrix: Sparse, inputs: Complexes, outer: int) -> tuple[Complexes, Complexes]:
    """Eliminate the nodes after the first `outer`: their voltages, and [Y H], from (V_outer, w)."""
    border = np.hstack([matrix[:, :outer].toarray() if sp.issparse(matrix) else matrix[:, :outer], inputs])
    inner = matrix[outer:, outer:]
    interior = -(splu(inner).solve(border[outer:]) if sp.issparse(matrix) else np.linalg.solve(inner, border[outer:]))
    return interior, border[:outer] + matrix[:outer, outer:] @ interior


def _sweep_up(model: Model, layout: Layout) -> list[Norton]:
    draws, count = model.draws, len(layout)
    rows, columns, values, stamps = _stamps(model, layout)
    plus, minus = model.ports.node[draws.port], model.ports.other[draws.port]
    own_nodes, own_ports = members(layout.node_area, count), members(layout.node_area[plus], count)
    own_children, amps = members(layout.parent, count), draws.rating / draws.nominal
    place = np.zeros(model.network.size + 2, int)  # the last is ground's
    own_inputs, into = members(layout.site_area[model.inputs.site], count), sp.csc_array(model.inputs.into)
    done: dict[int, Norton] = {}
    for area in reversed(range(count)):
        drawing, outer = own_ports[area], len(layout.separator[area])
        ports = np.concatenate([drawing, len(draws) + own_inputs[area]])
        nodes = np.concatenate([layout.separator[area], own_nodes[area]])
        size = place[-1] = len(nodes)
        place[nodes] = np.arange(size)
        below = [(child, done[child]) for child in own_children[area].tolist()]
        inputs = np.zeros((size + 1, len(ports) + sum(len(norton.compress) for _, norton in below)), complex)
        inputs[place[plus[drawing]], np.arange(len(drawing))] = amps[drawing]
        inputs[place[minus[drawing]], np.arange(len(drawing))] = -amps[drawing]
        for column, number in enumerate(own_inputs[area].tolist(), len(drawing)):
            span = slice(into.indptr[number], into.indptr[number + 1])
            np.add.at(inputs[:, column], place[model.conductors.node[into.indices[span]]], into.data[span])
        group = list(range(len(ports)))
        flat, entries = [place[rows[stamps[area]]] * size + place[columns[stamps[area]]]], [values[stamps[area]]]
        children = []
        for child, norton in below:
            at, span = place[layout.separator[child]], slice(len(group), len(group) + len(norton.compress))
            inputs[at, span] = norton.outlet
            flat.append((at[:, None] * size + at).ravel())
            entries.append(norton.admittance.ravel())
            children.append((child, span))
            group += [span.start] * len(norton.compress)
        if size > DENSE_NODES:
            matrix = sp.csc_array((np.concatenate(entries), np.divmod(np.concatenate(flat), size)), shape=(size, size))
        else:
            matrix = np.zeros((size, size), complex)
            np.add.at(matrix.ravel(), np.concatenate(flat), np.concatenate(entries))
        interior, seen = _reduce(matrix, inputs[:size], outer)
        # Weighting each input by its share p of the whole makes |j| ≤ 1 whenever every input is at most 1.
        labels = np.array(group, int)
        strength = np.sqrt(np.bincount(labels, (abs(seen[:, outer:]) ** 2).sum(axis=0)))
        root_share = np.sqrt(np.maximum(strength[labels] / (strength.sum() or 1.0), NEGLIGIBLE))
        left, gains, right = _significant(seen[:, outer:] / root_share)
        done[area] = Norton(nodes, ports, children, interior, seen[:, :outer], left * gains, right * root_share)
    return [done[area] for area in range(count)]


def current_coordinates(model: Model, layout: Layout) -> CurrentCoordinates:
    nortons, size = _sweep_up(model, layout), model.network.size
    # A typical operating point sets the scale of each u.
    typical = model.state(model.network.voltages, np.full(len(model.offers.owner), 0.5))[size + 1 :]
    typical = np.nan_to_num(typical / np.maximum(abs(typical), 1))
    inputs: dict[int, Complexes] = {}
    for area in reversed(range(len(layout))):
        below = (nortons[child].compress @ inputs[child] for child, _ in nortons[area].children)
        inputs[area] = np.concatenate([typical[nortons[area].ports], *below])

    charts, gains, place = [], [], np.zeros(size + 1, int)
    one = np.ones((1, 1), complex)
    # For each area: its separator's voltages from u and from j, the overlap's rows in its parent, and a typical u.
    handed = {0: (one, np.zeros((1, 0)), one[:0], one[0])}
    for area, norton in enumerate(nortons):
        from_u, from_j, above, typical_u = handed.pop(area)
        inherited, width = from_u.shape[1], norton.compress.shape[1]
        unit = np.eye(inherited + width, dtype=complex)
        separator = np.hstack([from_u, from_j @ norton.compress])
        voltages = np.vstack([separator, norton.interior @ np.vstack([separator, unit[inherited:]])])
        rows = np.vstack([voltages, unit[inherited : inherited + len(norton.ports)]])
        own = np.vstack([unit[:inherited], norton.compress @ unit[inherited:]])
        charts.append(Chart(np.concatenate([norton.nodes, size + 1 + norton.ports]), rows, own, above))
        gains.append(np.linalg.norm(from_u, axis=0))
        point = np.concatenate([typical_u, inputs[area]])
        place[norton.nodes] = np.arange(len(norton.nodes))
        for child, span in norton.children:
            its, others = slice(inherited + span.start, inherited + span.stop), voltages[place[layout.separator[child]]]
            through_port = others[:, its].copy()
            others[:, its] = 0
            left, values, right = _significant(others)
            right[:, its] = 0
            scale = np.maximum(abs(right @ point), 1)
            right /= scale[:, None]
            handed[child] = left * (values * scale), through_port, np.vstack([right, unit[its]]), right @ point
    return CurrentCoordinates(layout, charts, model.states, nortons, gains, size)
