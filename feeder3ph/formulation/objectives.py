"""Each objective as a term of the program, and again as a figure of a power flow, which verifies that term."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from feeder3ph.formulation.flows import Flows
from feeder3ph.formulation.program import Builder, Program
from feeder3ph.network.ports import pair
from feeder3ph.study.case import Case, Tolls
from feeder3ph.study.objectives import COST, LOSSES

if TYPE_CHECKING:
    from feeder3ph.formulation.model import Model

LARGEST_TURNOVER = 20.0  # times what the load costs at a typical price


class ObjectiveFunction(ABC):
    counted_load = 0.0  # what the program would count for a kW that is drawn where it has no port, and should not

    @abstractmethod
    def written(self, model: Model, builder: Builder) -> tuple[Program, float]:
        """The finished program with this objective, near 1 in size; and what one unit of that is worth."""

    @abstractmethod
    def value(self, flows: Flows) -> float: ...


class Cost(ObjectiveFunction):
    """What the metered power and the offers cost, in $/h. Its unit is the case's *turnover*: about all that could
    change hands."""

    def written(self, model: Model, builder: Builder) -> tuple[Program, float]:
        case, offers, base, program = model.case, model.offers, model.network.base_kva, builder.build()
        objective = np.zeros(len(program.objective), complex)
        turnover = float(abs(offers.linear).sum() + (offers.squares.sum(axis=1) ** 2).sum())
        if case.meter is not None:
            tariff = base * (case.meter.price - 1j * case.meter.q_price)
            objective[model.metered] = model.metered_shares @ tariff
            turnover += float(abs(tariff).max()) * model.total_rating
            # One vast or very dear offer must not set the scale that every tolerance is measured on.
            prices = [abs(offer.steps[0][1]) for offer in case.offers if offer.steps]
            typical = max(float(abs(tariff).max()) / base, min(prices, default=0.0))
            load = abs(model.ports.demand.coefficient).sum() * base
            turnover = min(turnover, LARGEST_TURNOVER * typical * float(load) or np.inf)
        else:  # of the offers, only as much runs as there is load
            turnover *= min(1.0, base * model.total_rating / max(float(offers.span.sum().real), 1e-9))
        unit = turnover or 1.0
        priced = replace(program, objective=objective / unit, linear=offers.linear / unit, offset=offers.offset / unit)
        return replace(priced, squares=offers.squares / unit**0.5), unit

    def value(self, flows: Flows) -> float:
        meter, metered = flows.case.meter, flows.metered_kva
        bought = float(meter.price @ metered.real + meter.q_price @ metered.imag) if meter else 0.0
        powers = zip(flows.case.offers, flows.power_kva.tolist(), strict=True)
        return bought + sum(offer.cost(power.real, power.imag) for offer, power in powers)


class Losses(ObjectiveFunction):
    """What the sources give less what the ports draw, in kW."""

    counted_load = 1.0

    def written(self, model: Model, builder: Builder) -> tuple[Program, float]:
        draws, limits, base = model.draws, model.case.voltage_limits, model.network.base_kva
        port, products, signs = model.delivered
        given = model.entering(builder, np.flatnonzero(model.conductors.element >= len(model.network.branches)), -1.0)
        conductance = draws.shunt.real.copy()
        conductance[draws.port] -= (draws.earthing * draws.rating / draws.nominal**2).real
        across = [model.ports.index.get(pair(*nodes), -1) for nodes in np.c_[limits.node, limits.other].tolist()]
        folded = np.r_[conductance, 0][across] * limits.nominal**2
        weights = np.r_[np.ones(len(given)), -signs * draws.rating[port], -folded]
        program, unit = builder.build(), base * model.total_rating / 10
        np.add.at(program.objective, np.r_[given, products, np.arange(len(folded))], weights * base / unit)
        return program, unit

    def value(self, flows: Flows) -> float:
        table = flows.conductors
        return float(flows.entering_kva[table.element < table.branches].real.sum())


class Tolled(ObjectiveFunction):
    """Another objective, as its case's `Tolls` change it."""

    def __init__(self, plain: ObjectiveFunction, tolls: Tolls) -> None:
        self._plain, self._tolls = plain, tolls

    def written(self, model: Model, builder: Builder) -> tuple[Program, float]:
        return self.changed(model, *self._plain.written(model, builder))

    def changed(self, model: Model, program: Program, unit: float) -> tuple[Program, float]:
        """From the program with the plain objective, and its unit."""
        (tolls, weight), offers = self._tolls, model.offers
        linear, own = (tolls @ offers.span).real, weight * unit
        unit = float(max(own, abs(linear).sum())) or 1.0
        return replace(
            program,
            objective=program.objective * own / unit,
            linear=(program.linear * own + linear) / unit,
            squares=program.squares * (own / unit) ** 0.5,
            offset=float(program.offset * own + tolls @ offers.start.real) / unit,
        ), unit

    def value(self, flows: Flows) -> float:
        return float(self._tolls.weight * self._plain.value(flows) + self._tolls.on_offers @ flows.power_kva.real)


FUNCTIONS = {COST: Cost(), LOSSES: Losses()}


def objective_of(case: Case) -> ObjectiveFunction:
    return FUNCTIONS[case.objective] if case.tolls is None else Tolled(FUNCTIONS[case.objective], case.tolls)
