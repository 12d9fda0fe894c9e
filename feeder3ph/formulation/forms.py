"""The two forms of a model: a feeder's, in currents and voltages, and a MATPOWER case's, in voltages alone."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.gauges import choose_gauges
from feeder3ph.formulation.model import Delivered, Model
from feeder3ph.formulation.program import Builder, Kind
from feeder3ph.network.model import GROUND
from feeder3ph.network.ports import incidence
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import imaginary_part, real_part, real_split, scaled_rows


def formulate(case: Case) -> Model:
    return CurrentModel(case) if case.network.sources else VoltageModel(case)


def real_ties(zero: Sparse, one: Sparse) -> tuple[Sparse, Reals]:
    """As `Model.ties`, from complex rows that are 0 and a last that is 1."""
    ties = real_split(sp.vstack([zero, one]))
    values = np.zeros(2 * ties.shape[0])
    values[ties.shape[0] - 1] = 1
    return sp.vstack([real_part(ties), imaginary_part(ties)], format="csr"), values


class CurrentModel(Model):
    """The state is the node voltages, the t with |t| = 1 that multiplies the sources' EMF, and the ports' currents."""

    follows_dispatch = True

    def _further_ports(self) -> list[tuple[int, int]]:
        return []

    def _measure(self) -> None:
        self.anchor, self.nodes = self.network.size, self.network.size + 1
        self.first_input = self.nodes + len(self.draws)
        self.total_rating = float(abs(np.r_[self.draws.rating, self.draws.shunt]).sum()) or 1.0

    def _balance(self, builder: Builder) -> Delivered:
        draws, every = self.draws, np.arange(len(self.draws))
        nodes, others = self.ports.node[draws.port], self.ports.other[draws.port]
        voltage = sp.diags_array(1 / draws.nominal) @ incidence(nodes, others, self.states)
        current = self.picks(self.nodes + every) + sp.diags_array(draws.earthing) @ voltage
        power = builder.products(voltage, current, self.bus_site(nodes))
        self.draws = replace(draws, power=power, current=builder.products(current, current, self.bus_site(nodes)))
        delivered, t = (
            self._balance_rows(builder, Delivered(every, power, np.ones(len(draws)))),
            self.picks([self.anchor]),
        )
        builder.on_products(
            builder.rows(Kind.SOURCE, [0], 1.0, 1.0), builder.products(t, t, len(self.network.branches))
        )
        return delivered

    def _gauged(self) -> tuple[Indices, Indices]:
        return choose_gauges(self.case, self.conductors)

    def state(self, voltages: Complexes, variables: Reals) -> Complexes:
        draws = self.draws
        across = (self.ports.across @ voltages)[draws.port] / draws.nominal
        power = draws.law(abs(across) ** 2) - draws.supplied - draws.supply @ variables
        return np.r_[voltages, 1.0, (power / across).conj() - draws.earthing * across, np.zeros(len(self.inputs))]

    def ties(self) -> tuple[Sparse, Reals]:
        return real_ties(scaled_rows(self.kirchhoff_scale(), self.kirchhoff()), self.picks([self.anchor]))

    def from_nodes(self) -> Sparse:
        """For one phase, where the current law at a port's node gives its current."""
        law = self.kirchhoff()[self.ports.node[self.draws.port]]
        currents = scaled_rows(-1 / law[:, self.nodes :].diagonal(), law[:, : self.nodes])
        return sp.vstack([sp.eye_array(self.nodes), currents], format="csr")

    def kirchhoff(self) -> Sparse:
        """(nodes, state): the current law, as a matrix that takes every state to zero."""
        draws, across = self.draws, self.ports.across
        admittance = self.network.admittance.astype(complex) + across.T @ sp.diags_array(draws.shunt) @ across
        sources = sp.csr_array(-self.network.norton_currents.astype(complex)[:, None])
        drawn = across[draws.port].T @ sp.diags_array(draws.rating / draws.nominal)
        at_nodes = sp.eye_array(self.network.size, format="csr")[self.conductors.node].T
        return sp.hstack([admittance, sources, drawn, at_nodes @ self.inputs.into], format="csr")

    def kirchhoff_scale(self) -> Reals:
        """Weights for the rows of `kirchhoff`: halfway between a current's accuracy and a voltage's."""
        return 1 / np.sqrt(abs(self.network.admittance.diagonal().astype(complex)) + 1)


class VoltageModel(Model):
    """The state is the node voltages. Every node has a balance, and generators supply everything."""

    follows_dispatch = False

    def _further_ports(self) -> list[tuple[int, int]]:
        return [(node, GROUND) for node in range(self.network.size)]

    def _measure(self) -> None:
        self.anchor, self.nodes = self.network.reference or 0, self.network.size
        self.first_input, self.total_rating = self.nodes, float(abs(self.draws.law.coefficient).sum()) or 1.0

    def _balance(self, builder: Builder) -> Delivered:
        flows = self.entering(builder, np.arange(len(self.conductors.node)))
        ports = np.argsort(self.ports.node)[self.conductors.node]
        return self._balance_rows(builder, Delivered(ports, flows, -np.ones(len(flows))))

    def _gauged(self) -> tuple[Indices, Indices]:
        return np.zeros(0, int), np.zeros(0, int)

    def state(self, voltages: Complexes, variables: Reals) -> Complexes:
        return np.r_[voltages, np.zeros(len(self.inputs))]

    def ties(self) -> tuple[Sparse, Reals]:
        turned = self.picks([self.anchor]) * np.exp(-1j * np.angle(self.network.voltages[self.anchor]))
        return imaginary_part(real_split(turned)), np.zeros(1)

    def from_nodes(self) -> Sparse:
        return sp.eye_array(self.nodes, format="csr")
