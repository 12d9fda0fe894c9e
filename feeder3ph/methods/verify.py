"""Verification: a power flow at the dispatch, with every limit and the cost worked out again from the case itself.

Nothing here reads the program, so a fault in it, or in a method, cannot pass unseen.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from feeder3ph.arrays import Complexes, Reals
from feeder3ph.network.ports import incidence
from feeder3ph.network.powerflow import PowerFlow
from feeder3ph.relaxation.model import Model
from feeder3ph.relaxation.program import Kind

# How far beyond a limit a verified point may be, in per unit or as a share of the limit.
TOLERANCE, UNPOLISHED_TOLERANCE = 5e-7, 1e-5


class Readings(NamedTuple):
    """The limits of one kind, in the user's units, in the order that the case lists them."""

    names: list[str]
    units: list[str]
    value: Reals
    low: Reals
    high: Reals
    scale: Reals  # what an excess is measured against
    row_slope: Reals  # of the program's row with respect to the value

    @property
    def excess(self) -> Reals:
        return np.maximum(self.low - self.value, self.value - self.high) / self.scale


@dataclass(frozen=True, eq=False)
class Operation:
    """A dispatch with its power flow."""

    power_kva: Complexes  # for each offer
    voltages: Complexes
    metered_kva: Complexes  # for each metered phase
    cost: float
    readings: dict[Kind, Readings]
    excess: float  # the worst over all limits


def _offer_excess(model: Model, power: Complexes) -> float:
    """The worst of the offers' own limits, as a share of the offer's size, or of the base where it balances a case."""
    worst = 0.0
    first: dict[str, complex] = {}
    floor = 1e-9 if model.has_currents else model.network.base_kva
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


def _readings(model: Model, voltages: Complexes, currents: Complexes, metered_kw: float) -> dict[Kind, Readings]:
    case, table, readings = model.case, model.conductors, {}

    def add(kind: Kind, names: list[str], unit: str | list[str], *columns: object) -> None:
        units = [unit] * len(names) if isinstance(unit, str) else unit
        readings[kind] = Readings(names, units, *(np.broadcast_to(np.array(c, float), len(names)) for c in columns))

    limits = case.voltage_limits
    across = abs(incidence(limits.node, limits.other, len(voltages)) @ voltages) / limits.nominal
    add(
        Kind.VOLTAGE,
        list(limits.names),
        "pu",
        across,
        np.where(limits.low > 0, limits.low, -np.inf),
        limits.high,
        1,
        2 * across,
    )

    at = np.array([table.first[limit.branch] + limit.conductor for limit in case.flow_limits], int)
    units: list[str] = [limit.unit for limit in case.flow_limits]
    factor = np.where(
        np.array(units) == "A", table.base_amps[at], abs(voltages[table.node[at]]) * case.network.base_kva
    )
    flow, most = abs(currents[at]) * factor, np.array([limit.limit for limit in case.flow_limits])
    add(Kind.FLOW, [limit.name for limit in case.flow_limits], units, flow, -np.inf, most, most, 2 * flow / most**2)

    if case.meter:
        ends = -case.meter.export_max_kw, case.meter.import_max_kw
        add(Kind.EXCHANGE, [case.meter.bus], "kW", metered_kw, *ends, model.total_kw, 1 / model.total_kw)

    phases = voltages[np.array([limit.nodes for limit in case.unbalance_limits], int).reshape(-1, 3)]
    positive, negative = (abs(phases @ np.exp(turn * 2j * np.pi / 3 * np.arange(3))) / 3 for turn in (1, -1))
    most, names = np.array([limit.ratio for limit in case.unbalance_limits]), [k.name for k in case.unbalance_limits]
    add(Kind.UNBALANCE, names, "ratio", negative / positive, -np.inf, most, 1, 2 * negative * positive / most**2)

    angles = case.angle_limits
    turn = voltages[[limit.node for limit in angles]] * voltages[[limit.other for limit in angles]].conj()
    ends_deg = np.array([limit.range_deg for limit in angles]).reshape(-1, 2).T
    add(
        Kind.ANGLE,
        [k.name for k in angles],
        "deg",
        np.angle(turn, deg=True),
        *ends_deg,
        np.degrees(1),
        np.radians(abs(turn)),
    )
    return readings


def operate(model: Model, power_kva: Complexes, start: Complexes) -> Operation:
    """Run the power flow from `start`. Raises PowerFlowError if it has no solution there."""
    case, network, table = model.case, model.network, model.conductors
    flow, injection, base = PowerFlow(network, model.ports), model.injection(power_kva), network.base_kva
    voltages, unbalanced = flow.solve(injection, start), 0.0
    if network.reference is not None:
        missing = (voltages * flow.mismatch(voltages, injection).conj())[network.reference] * base
        power_kva, unbalanced = _take_up_balance(model, power_kva, complex(missing))
    currents = (table.admittance.astype(np.clongdouble) @ np.r_[voltages, 1]).astype(complex)
    entering_kva = voltages[table.node] * currents.conj() * base
    metered, cost = np.zeros(0, complex), 0.0
    if case.meter:
        chosen, shares = table.feeding(case.meter.nodes, case.meter.neutrals, case.meter.branches, case.meter.sources)
        metered = -entering_kva[chosen] @ shares
        cost = float(case.meter.price @ metered.real + case.meter.q_price @ metered.imag)
    if case.objective == "losses":
        cost = float(entering_kva[table.element < table.branches].real.sum())
    else:
        cost += sum(offer.cost(s.real, s.imag) for offer, s in zip(case.offers, power_kva.tolist(), strict=True))
    readings = _readings(model, voltages, currents, float(metered.real.sum()))
    excesses = [
        unbalanced,
        _offer_excess(model, power_kva),
        *(each.excess.max(initial=0) for each in readings.values()),
    ]
    return Operation(power_kva, voltages, metered, cost, readings, float(np.max(excesses)))


def mismatches(model: Model, variables: Reals, voltages: Complexes) -> Reals:
    """The error in each node's power balance, per unit, at a method's own voltages before any power flow."""
    flow, injection = PowerFlow(model.network, model.ports), model.injection(model.offers.power(variables))
    return abs(voltages * flow.mismatch(voltages, injection)).astype(float)


def mismatch_kva(model: Model, variables: Reals, voltages: Complexes) -> float:
    return float(mismatches(model, variables, voltages).max() * model.network.base_kva)
