"""The model that every method works on: a case's program, and the way between its state and a power flow.

Each product and row is scaled to be near 1: a voltage by its nominal value, a port's power by its rating, a flow by
its limit. What the state is depends on the network; `forms.py` has the two kinds.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.controls import Inputs
from feeder3ph.formulation.draws import Draws, find_draws
from feeder3ph.formulation.gauges import Gauges
from feeder3ph.formulation.limits import LIMITS
from feeder3ph.formulation.objectives import objective_of
from feeder3ph.formulation.offers import Offers
from feeder3ph.formulation.program import Builder, Kind, Program
from feeder3ph.network.elements import conductors
from feeder3ph.network.ports import Ports, incidence, pair
from feeder3ph.network.powerflow import PowerFlow
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import scaled_rows, widened


class Delivered(NamedTuple):
    """The terms of the power that the network delivers: `sign` times a product, to a port."""

    port: Indices
    product: Indices
    sign: Reals


class Model(ABC):
    """A case with its program. `unit` is the cost, in $/h or kW of losses, of one unit of the objective."""

    nodes: int  # how many states are voltages: the network's nodes, and t if there is one
    first_input: int  # how many come before the controls' inputs, which are the last
    anchor: int  # the state whose angle is fixed
    total_rating: float  # the power that measures the whole case, per unit
    # Whether a source takes up whatever the offers leave. Then a dispatch alone decides the power flow, and so the
    # limits that are far off can wait, and narrower ranges of the offers say more about the state.
    follows_dispatch: bool

    def __init__(self, case: Case) -> None:
        self.case, self.network, self.objective = case, case.network, objective_of(case)
        pairs = [(offer.node, offer.other) for offer in case.offers]
        self.ports = Ports.of(self.network, pairs + self._further_ports())
        self.offer_port = np.array([self.ports.index[pair(*nodes)] for nodes in pairs], int)
        self.offers, self.conductors = Offers.of(case.offers), conductors(self.network)
        self.draws: Draws = find_draws(case, self.ports, self.offers, self.offer_port)
        self._measure()
        self.inputs = Inputs.of(self.network, self.conductors, self.first_input, self.total_rating)
        self.states = self.first_input + len(self.inputs)
        self.total_kw = self.network.base_kva * self.total_rating

        builder = Builder(Program.empty(self.states))
        builder.variables(self.bus_site(self.ports.node[self.offer_port[self.offers.owner]]))
        self._squared_voltages(builder)
        self.delivered = self._balance(builder)
        self.offers.add_rows(builder, case.offers)
        self.metered, self.metered_shares = self._meter(builder)
        for number, limit in enumerate(LIMITS):
            limit.write(self, builder, Kind.LIMIT + number)
        self.inputs = self.inputs.written(builder)
        self.gauges = self._gauges(builder)
        self.program, self.unit = self.objective.written(self, builder)

    @abstractmethod
    def _further_ports(self) -> list[tuple[int, int]]:
        """The pairs of nodes that need a balance though nothing hangs between them."""

    @abstractmethod
    def _measure(self) -> None:
        """Set `nodes`, `first_input`, `anchor` and `total_rating`."""

    @abstractmethod
    def _balance(self, builder: Builder) -> Delivered:
        """Write the balance rows, which are the program's first."""

    @abstractmethod
    def _gauged(self) -> tuple[Indices, Indices]:
        """As `choose_gauges`."""

    @abstractmethod
    def state(self, voltages: Complexes, variables: Reals) -> Complexes:
        """The state in which every port draws its power at these node voltages, and the inputs are zero."""

    @abstractmethod
    def ties(self) -> tuple[Sparse, Reals]:
        """The linear equations of every state x: real rows on (Re x, Im x), and their values."""

    @abstractmethod
    def from_nodes(self) -> Sparse:
        """(states, nodes): the state from its voltages."""

    def bus_site(self, nodes: Indices) -> Indices:
        """Sites are numbered branches first, then sources, then buses."""
        return self.conductors.elements + self.network.node_bus[nodes]

    def picks(self, states: Any) -> Sparse:
        """The linear forms that are these entries of the state."""
        return sp.eye_array(self.states, format="csr")[np.asarray(states, int)]

    def entering(self, builder: Builder, chosen: Indices, scale: Any = 1.0, of_current: Any = False) -> Indices:
        """New products: the power, or where `of_current` the squared current, that enters each chosen conductor."""
        table, count = self.conductors, len(chosen)
        currents = widened(table.admittance[chosen], (count, self.first_input))
        if len(self.inputs):
            currents = sp.hstack([currents, self.inputs.into[chosen]])
        currents = scaled_rows(np.broadcast_to(scale, count), currents)
        swap = np.broadcast_to(of_current, count) * 1.0
        left = sp.diags_array(1 - swap) @ self.picks(table.node[chosen]) + sp.diags_array(swap) @ currents
        return builder.products(left, currents, table.element[chosen])

    def injection(self, power_kva: Complexes | Sequence[complex]) -> Complexes:
        """The offers' power at each port, per unit."""
        total = np.zeros(len(self.ports), complex)
        np.add.at(total, self.offer_port, np.asarray(power_kva) / self.network.base_kva)
        return total

    def mismatches(self, variables: Reals, voltages: Complexes) -> Reals:
        """The error in each node's power balance, per unit, at a method's own voltages before any power flow."""
        flow, injection = PowerFlow(self.network, self.ports), self.injection(self.offers.power(variables))
        return abs(voltages * flow.mismatch(voltages, injection)).astype(float)

    def _squared_voltages(self, builder: Builder) -> None:
        """They are the first products, so a voltage limit and its product have the same index."""
        limits = self.case.voltage_limits
        voltages = scaled_rows(1 / limits.nominal, incidence(limits.node, limits.other, self.states))
        builder.products(voltages, voltages, self.bus_site(limits.node))

    def _balance_rows(self, builder: Builder, delivered: Delivered) -> Delivered:
        """What the network delivers to each port is what the port draws."""
        draws, (port, products, signs) = self.draws, delivered
        steady = draws.supplied - draws.law.where(draws.law.order == 0)(np.ones(len(draws)))
        for part in 1, -1j:
            rows = builder.rows(Kind.BALANCE, range(len(draws)), 0.0, 0.0, part * steady)
            builder.on_products(rows[port], products, part * signs)
            builder.on_variables_by(rows, part * draws.supply)
        return delivered

    def _meter(self, builder: Builder) -> tuple[Indices, Reals]:
        """The products that the meter reads, and each one's share in each phase."""
        if (meter := self.case.meter) is None:
            return np.zeros(0, int), np.zeros((0, 0))
        chosen, shares = self.conductors.feeding(meter.nodes, meter.neutrals, meter.branches, meter.sources)
        return self.entering(builder, chosen, -1.0), shares

    def _gauges(self, builder: Builder) -> Gauges:
        table, (chosen, limit) = self.conductors, self._gauged()
        rating, voltages = self.total_rating / 3, self.picks(table.node[chosen])
        power = self.entering(builder, chosen, -1 / rating)
        current = self.entering(builder, chosen, 1 / rating, of_current=True)
        return Gauges(limit, rating, power, current, builder.products(voltages, voltages, table.element[chosen]))
