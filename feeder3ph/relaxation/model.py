"""The model that every method works on: a case's program, and the way between its state and a power flow."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from feeder3ph.arrays import Complexes, Reals, Sparse
from feeder3ph.relaxation.constraints import Formulation


class Model(Formulation):
    @property
    def has_currents(self) -> bool:
        """Whether it is a feeder, whose state has port currents. A MATPOWER case's has only voltages."""
        return bool(self.network.sources)

    def injection(self, power_kva: Complexes | Sequence[complex]) -> Complexes:
        """The offers' power at each port, per unit."""
        total = np.zeros(len(self.ports), complex)
        np.add.at(total, self.offer_port, np.asarray(power_kva) / self.network.base_kva)
        return total

    def state(self, voltages: Complexes, variables: Reals) -> Complexes:
        """The state in which every port draws its power at these node voltages."""
        if not self.has_currents:
            return voltages
        draws = self.draws
        across = (self.ports.across @ voltages)[draws.port] / draws.nominal
        power = draws.law(abs(across) ** 2) - draws.supplied - draws.supply @ variables
        return np.r_[voltages, 1.0, (power / across).conj() - draws.lent * across]

    def kirchhoff(self) -> Sparse:
        """(nodes, state): the current law of a feeder, as a matrix that takes every state to zero."""
        draws, across = self.draws, self.ports.across
        admittance = self.network.admittance.astype(complex) + across.T @ sp.diags_array(draws.shunt) @ across
        sources = sp.csr_array(-self.network.norton_currents.astype(complex)[:, None])
        drawn = across[draws.port].T @ sp.diags_array(draws.rating / draws.nominal)
        return sp.hstack([admittance, sources, drawn], format="csr")

    def kirchhoff_scale(self) -> Reals:
        """Weights for the rows of `kirchhoff`: halfway between a current's accuracy and a voltage's."""
        return 1 / np.sqrt(abs(self.network.admittance.diagonal().astype(complex)) + 1)
