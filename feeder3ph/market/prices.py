"""Nodal prices: sensitivities of the true problem at its optimum, split by their cause.

The Lagrangian is the objective, plus the voltage limits' terms, plus the congestion terms, on the surface where the
power flow equations F(x) = 0 hold. For each of the three, one adjoint solve, F'ᵀ ν = -∇(term), gives its response to
an extra load anywhere. On a feeder a load ΔS across U draws conj(ΔS / U), so with ν the multipliers of Kirchhoff's
law it costs Re(Δν ΔS / U). The objective's response is split again: `energy` is the price of the substation phase
that supplies the extra load (the mean, where phases share it about evenly), and `loss` is the rest.

Prices are complex here: $/kWh + j $/kvarh.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.forms import CurrentModel
from feeder3ph.formulation.limits import by_row
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Basis, Smooth, adjoint
from feeder3ph.network.model import GROUND
from feeder3ph.support.arrays import Complexes, Indices, Reals

# Across less than this, as from a neutral to earth, no power can be drawn and there is no price.
LEAST_VOLTAGE_PU = 0.05
# A phase shares in supplying a load if it carries this much of what the busiest does.
MAIN_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Prices:
    model: Model
    voltages: Complexes
    # (3 + metered phases, nodes): ν of the objective, the voltage limits, the congestion, and each phase's import.
    potentials: Complexes
    tariff: Complexes  # what `energy` can be

    def across(self, node: Indices, other: Indices, even_adrift: bool = False) -> Complexes:
        """(4, len(node)): energy, loss, voltage and congestion for power drawn between each two nodes.

        From an ungrounded node to earth there is no price, though `even_adrift` the loads there are settled at one.
        """
        voltages, potentials = np.r_[self.voltages, 0], np.c_[self.potentials, np.zeros(len(self.potentials))]
        floating, across = np.r_[self.model.network.floating, False], voltages[node] - voltages[other]
        exists = (abs(across) > LEAST_VOLTAGE_PU) & (even_adrift | (floating[node] == floating[other]))
        response = ((potentials[:, node] - potentials[:, other]) / np.where(exists, across, 1)).conj()
        objective, voltage, congestion = response[:3]
        energy = np.full(len(node), self.tariff[0])
        if len(supplied := response[3:].real):
            # Between two phases, or behind a delta winding, the load is shared. Above the meter it has no supplier.
            main = (supplied > MAIN_SHARE * supplied.max(axis=0)) & (supplied.sum(axis=0) > 0.5)
            energy = self.tariff @ main / np.maximum(main.sum(axis=0), 1)
            objective = objective - self.model.objective.counted_load
        return np.where(exists, [energy, objective - energy, voltage, congestion], complex(np.nan, np.nan))

    def at_nodes(self) -> Complexes:
        size = self.model.network.size
        return self.across(np.arange(size), np.full(size, GROUND))


def nodal_prices(model: Model, voltages: Complexes, variables: Reals, multipliers: Reals) -> Prices:
    """`multipliers` are those of the program's rows at a local optimum."""
    program, network, balances = model.program, model.network, 2 * len(model.draws)
    rows = np.flatnonzero((program.kind == Kind.BALANCE) | ((program.kind >= Kind.LIMIT) & (multipliers != 0)))
    basis, free, size = Basis.nodal(model), 2 * model.states, network.size
    smooth, at = Smooth(model, basis, rows), basis.unknowns(model.state(voltages, variables), variables)
    jacobian, per_kw = smooth.jacobian(at)[:, :free], model.unit / network.base_kva
    of_voltage = by_row(program.kind, lambda limit: limit.component == "voltage", False) > 0
    limits = [
        (multipliers * chosen)[rows] @ jacobian for chosen in (of_voltage, ~of_voltage & (program.kind >= Kind.LIMIT))
    ]
    gradients = per_kw * np.array([smooth.gradient(at)[:free], *limits])
    if isinstance(model, CurrentModel) and (meter := model.case.meter):
        for shares in model.metered_shares.T:
            weights = np.zeros(len(program.objective), complex)
            weights[model.metered] = shares
            gradients = np.vstack([gradients, smooth.gradient(at, weights)[:free]])
        found = adjoint(sp.vstack([jacobian[:balances], basis.ties]), gradients.T)[balances:].T
        potentials = (found[:, :size] + 1j * found[:, size + 1 : -1]) * model.kirchhoff_scale()
        return Prices(model, voltages, potentials, (meter.price + 1j * meter.q_price) * model.case.objective.priced)

    # The reference bus plays the substation: its voltage is held, and its own multipliers are the tariff.
    reference, port = network.reference or 0, np.argsort(model.ports.node)
    own = port[reference] + np.array([0, size])
    gradients[0] += per_kw * multipliers[own] @ jacobian[own]
    kept_rows, kept_columns = (
        np.delete(np.arange(balances), own),
        np.delete(np.arange(free), [reference, size + reference]),
    )
    found = np.zeros((balances, 3))
    found[kept_rows] = adjoint(jacobian[kept_rows][:, kept_columns], gradients[:, kept_columns].T)
    found[own, 0] = per_kw * multipliers[own]
    parts = -(found[port] + 1j * found[size + port]).T
    return Prices(model, voltages, parts.conj() * voltages, parts[0, [reference]])
