"""Verification: a power flow at the dispatch, with every limit and the cost worked out again from the case itself.

Nothing here reads the program, so a fault in it, or in a method, cannot pass unseen.
"""

from dataclasses import dataclass

import numpy as np

from feeder3ph.formulation.flows import Flows
from feeder3ph.formulation.limits import LIMITS
from feeder3ph.formulation.limits.base import Readings
from feeder3ph.formulation.model import Model
from feeder3ph.network.powerflow import PowerFlow
from feeder3ph.support.arrays import Complexes

# How far beyond a limit a verified point may be, in per unit or as a share of the limit.
TOLERANCE, UNPOLISHED_TOLERANCE = 5e-7, 1e-5


@dataclass(frozen=True, eq=False)
class Operation:
    """A dispatch with its power flow."""

    power_kva: Complexes  # for each offer
    voltages: Complexes
    metered_kva: Complexes  # for each metered phase
    cost: float
    readings: dict[str, Readings]  # by kind of limit
    excess: float  # the worst over all limits


def _offer_excess(model: Model, power: Complexes) -> float:
    """The worst of the offers' own limits, as a share of the offer's size, or of the base where it balances a case."""
    worst = 0.0
    first: dict[str, complex] = {}
    floor = 1e-9 if model.follows_dispatch else model.network.base_kva
    for offer, s, size in zip(model.case.offers, power.tolist(), model.offers.size().tolist(), strict=True):
        over = [offer.p_min_kw - s.real, s.real - offer.p_max_kw, offer.q_min_kvar - s.imag, s.imag - offer.q_max_kvar]
        if offer.kva is not None:
            over.append(abs(s) - offer.kva)
        if offer.q_per_p_max is not None:
            over.append(abs(s.imag) - offer.q_per_p_max * abs(s.real))
        if offer.q_per_p is not None:
            over.append(abs(s.imag - offer.q_per_p * s.real))
        if offer.balanced:
            over.append(abs(s - first.setdefault(offer.der, s)))
        worst = max(worst, max(over) / max(size, floor))
    return worst


def _take_up_balance(model: Model, power: Complexes, missing_kva: complex) -> tuple[Complexes, float]:
    """Share out what the reference bus lacks among its offers, by their room. Also gives what nobody could take."""
    here = [k for k, offer in enumerate(model.case.offers) if offer.node == model.network.reference]
    if not here:
        return power, abs(missing_kva) / model.network.base_kva
    offers, power = [model.case.offers[k] for k in here], power.copy()
    ranges = [(o.p_min_kw, o.p_max_kw) for o in offers], [(o.q_min_kvar, o.q_max_kvar) for o in offers]
    for unit, ends in zip((1, 1j), ranges, strict=True):
        lacking = (missing_kva / unit).real
        room = abs(np.array(ends)[:, int(lacking > 0)] - (power[here] / unit).real) + 1e-12
        power[here] += unit * lacking * room / room.sum()
    return power, 0.0


def operate(model: Model, power_kva: Complexes, start: Complexes) -> Operation:
    """Run the power flow from `start`. Raises PowerFlowError if it has no solution there."""
    case, network, table = model.case, model.network, model.conductors
    flow, injection, base = PowerFlow(network, model.ports), model.injection(power_kva), network.base_kva
    voltages, unbalanced = flow.solve(injection, start), 0.0
    if network.reference is not None:
        missing = (voltages * flow.mismatch(voltages, injection).conj())[network.reference] * base
        power_kva, unbalanced = _take_up_balance(model, power_kva, complex(missing))
    flows = Flows.at(case, table, power_kva, voltages)
    readings = {limit.name: limit.read(model, flows) for limit in LIMITS}
    excesses = [
        unbalanced,
        _offer_excess(model, power_kva),
        *(each.excess.max(initial=0) for each in readings.values()),
    ]
    return Operation(
        power_kva, voltages, flows.metered_kva, model.objective.value(flows), readings, float(np.max(excesses))
    )
