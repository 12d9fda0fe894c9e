"""Coordinates z for each area, in which its part of the state is linear. The area's block is Z = z zᴴ.

An area and its parent overlap on `own @ z_area = above @ z_parent`. Feeders use current coordinates (`currents.py`).
Where nearly every bus injects, the plain voltages of each chordal clique do.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.decomposition.areas import Layout, members
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.smooth import Basis
from feeder3ph.network.model import Network
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import placed


class Chart(NamedTuple):
    """One area: `state[states] = rows @ z`."""

    states: Indices
    rows: Complexes
    own: Complexes
    above: Complexes


@dataclass(frozen=True, eq=False)
class Coordinates:
    layout: Layout
    charts: list[Chart]
    states: int
    # In plain voltages, admittances magnify what a rank ratio or a disagreement between ranks is worth. Convex
    # iteration's weights and ADMM's first stiffness are this many times what they are in currents.
    penalty_scale: ClassVar[float] = 300.0
    consensus_scale: ClassVar[float] = 10.0

    @cached_property
    def orders(self) -> Indices:
        return np.array([chart.rows.shape[1] for chart in self.charts])

    @property
    def dual_scale(self) -> float:
        """See `BlockProblem`. In plain voltages the dual slacks are prices times admittances."""
        return 1.0

    def power_shares(self, model: Model) -> Reals:
        """For each area, the share of the case's power that it handles."""
        return np.full(len(self.layout), 1 / len(self.layout))

    def basis(self, model: Model, left: Sparse, right: Sparse) -> Basis:
        """The best conditioned for a local solve. `left` and `right` are the program's forms, expressed."""
        return Basis.nodal(model)

    @cached_property
    def start(self) -> Indices:
        """Where each area's z begins in the vector of them all."""
        return np.r_[0, np.cumsum(self.orders)]

    @cached_property
    def _atlas(self) -> tuple[Indices, Sparse]:
        """Every chart's rows in one matrix, sorted by the keys area · states + state."""
        keys = np.concatenate([area * self.states + chart.states for area, chart in enumerate(self.charts)])
        tops = np.cumsum([0] + [len(chart.states) for chart in self.charts])
        blocks = [(tops[area], self.start[area], chart.rows) for area, chart in enumerate(self.charts)]
        order = np.argsort(keys)
        return keys[order], placed(blocks, (len(keys), self.start[-1]))[order]

    def express(self, forms: Sparse, area: Indices) -> Sparse:
        """Linear forms of the state, each rewritten on the z of its own area."""
        keys, atlas = self._atlas
        entries = sp.coo_array(forms)
        entries.eliminate_zeros()
        wanted = area[entries.row] * self.states + entries.col
        rows = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        if (missing := keys[rows] != wanted).any():
            raise LookupError(f"form {entries.row[missing][0]} reads a state that its own area does not hold")
        return sp.csr_array((entries.data, (entries.row, rows)), shape=(forms.shape[0], len(keys))) @ atlas

    def padded(self, forms: Sparse, area: Indices) -> Complexes:
        """Expressed forms as dense rows, each starting at its own area's first coordinate."""
        entries = sp.coo_array(forms)
        rows = np.zeros((forms.shape[0], self.orders.max()), complex)
        rows[entries.row, entries.col - self.start[area[entries.row]]] = entries.data
        return rows

    @cached_property
    def to_state(self) -> Sparse:
        """The state from z, each entry read in the first area that has it."""
        keys, atlas = self._atlas
        return atlas[np.unique(keys % self.states, return_index=True)[1]]

    def from_state(self, state: Complexes) -> Complexes:
        """All areas' z at this state."""
        return np.concatenate([state[chart.states] for chart in self.charts])

    @cached_property
    def ties(self) -> Sparse:
        """All the overlaps: z is consistent when this takes it to zero."""
        blocks, top = [], 0
        for area, chart in enumerate(self.charts[1:], 1):
            blocks += [(top, self.start[area], chart.own), (top, self.start[self.layout.parent[area]], -chart.above)]
            top += len(chart.own)
        return placed(blocks, (top, self.start[-1]))

    def _stitch(self, vectors: list[Complexes], anchor: int) -> Complexes:
        """The state from each area's z, known only up to its phase. State `anchor` comes out real."""
        turned = [vectors[0]]
        for area, chart in enumerate(self.charts[1:], 1):
            agreement = np.vdot(chart.own @ vectors[area], chart.above @ turned[self.layout.parent[area]])
            turned.append(vectors[area] * np.exp(1j * np.angle(agreement)))
        state = self.to_state @ np.concatenate(turned)
        return state * np.exp(-1j * np.angle(state[anchor]))

    def voltages(self, vectors: list[Complexes], network: Network) -> Complexes:
        """The node voltages that the areas' vectors stand for."""
        reference = network.reference or 0
        return self._stitch(vectors, reference)[: network.size] * np.exp(1j * np.angle(network.voltages[reference]))


def clique_coordinates(model: Model, layout: Layout) -> Coordinates:
    charts: list[Chart] = []
    state_area = np.r_[layout.node_area, layout.site_area[model.inputs.site]]
    for area, own in enumerate(members(state_area, len(layout))):
        separator = layout.separator[area]
        unit = np.eye(len(separator) + len(own), dtype=complex)
        above = (separator[:, None] == charts[layout.parent[area]].states).astype(complex) if area else unit[:0]
        charts.append(Chart(np.r_[separator, own], unit, unit[: len(separator)], above))
    return Coordinates(layout, charts, model.states)
