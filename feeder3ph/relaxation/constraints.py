"""A case written as a program: its named constraints and its objective.

Each product and row is scaled to be near 1: a voltage by its nominal value, a port's power by its rating, a flow by
its limit.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from feeder3ph.arrays import Indices, Sparse
from feeder3ph.case import WIDEST_ANGLE_DEG, Case
from feeder3ph.network.elements import conductors
from feeder3ph.network.model import GROUND
from feeder3ph.network.ports import Ports, incidence, pair
from feeder3ph.relaxation.draws import Draws, find_draws
from feeder3ph.relaxation.gauges import Gauges, choose_gauges
from feeder3ph.relaxation.offers import Offers
from feeder3ph.relaxation.program import Builder, Kind, Program
from feeder3ph.sparse import scaled_rows

LARGEST_TURNOVER = 20.0  # times what the load costs at a typical price
# A substation limit of this many times all the loads and offers is left to the verification: its slack would swamp the
# other rows.
OUT_OF_REACH = 100.0


class Formulation:
    """A case with its program. `unit` is the cost, in $/h or kW of losses, of one unit of the objective."""

    def __init__(self, case: Case) -> None:
        self.case, self.network = case, case.network
        network, pairs = case.network, [(offer.node, offer.other) for offer in case.offers]
        every_node = [] if network.sources else [(node, GROUND) for node in range(network.size)]
        self.ports = Ports.of(network, pairs + every_node)
        self.offer_port = np.array([self.ports.index[pair(*nodes)] for nodes in pairs], int)
        self.offers, self.conductors = Offers.of(case.offers), conductors(network)
        self.draws: Draws = find_draws(case, self.ports, self.offers, self.offer_port)
        self.states = network.size + (1 + len(self.draws) if network.sources else 0)
        # The power that measures the whole case: its loads, and on a feeder its offers too.
        sizes = np.r_[self.draws.rating, self.draws.shunt] if network.sources else self.draws.law.coefficient
        self.total_rating = float(abs(sizes).sum()) or 1.0
        self.total_kw = network.base_kva * self.total_rating
        # The products that the meter reads, and each one's share in each phase.
        self.metered, self.metered_shares = np.zeros(0, int), np.zeros((0, 0))

        self._builder = builder = Builder(Program.empty(self.states))
        builder.variables(self.bus_site(self.ports.node[self.offer_port[self.offers.owner]]))
        squared = self._squared_voltages()
        self._balance()
        self.offers.add_rows(builder, case.offers)
        self._voltage_limits(squared)
        self._flow_limits()
        self._exchange()
        self._unbalance_limits()
        self._angle_limits()
        self._losses()
        self.gauges = self._gauges()
        self.program, self.unit = self._priced(builder.build())
        del self._builder

    def bus_site(self, nodes: Indices) -> Indices:
        """Sites are numbered branches first, then sources, then buses."""
        return self.conductors.elements + self.network.node_bus[nodes]

    def _squared_voltages(self) -> Indices:
        """They are the first products, so a voltage limit and its product have the same index."""
        limits = self.case.voltage_limits
        voltages = scaled_rows(1 / limits.nominal, incidence(limits.node, limits.other, self.states))
        return self._builder.products(voltages, voltages, self.bus_site(limits.node))

    def _voltage_limits(self, squared: Indices) -> None:
        limits = self.case.voltage_limits
        rows = self._builder.rows(
            Kind.VOLTAGE, squared, np.where(limits.low > 0, limits.low**2, -np.inf), limits.high**2
        )
        self._builder.on_products(rows, squared)

    def _picks(self, states: Any) -> Sparse:
        return sp.eye_array(self.states, format="csr")[np.asarray(states, int)]

    def _entering(self, chosen: Indices, scale: Any = 1.0, of_current: Any = False) -> Indices:
        """Products: the power, or where `of_current` the squared current, that enters each chosen conductor."""
        table, count = self.conductors, len(chosen)
        currents = scaled_rows(np.broadcast_to(scale, count), table.admittance[chosen])
        currents.resize((count, self.states))
        swap = np.broadcast_to(of_current, count) * 1.0
        left = sp.diags_array(1 - swap) @ self._picks(table.node[chosen]) + sp.diags_array(swap) @ currents
        return self._builder.products(left, currents, table.element[chosen])

    def _balance(self) -> None:
        """What the network delivers to each port is what the port draws. On a feeder, also |t| = 1."""
        builder, draws, size = self._builder, self.draws, self.network.size
        every = np.arange(len(draws))
        if self.network.sources:
            nodes, others = self.ports.node[draws.port], self.ports.other[draws.port]
            voltage = sp.diags_array(1 / draws.nominal) @ incidence(nodes, others, self.states)
            current = self._picks(size + 1 + every) + sp.diags_array(draws.lent) @ voltage
            power = builder.products(voltage, current, self.bus_site(nodes))
            self.draws = replace(draws, power=power, current=builder.products(current, current, self.bus_site(nodes)))
            self._delivered = every, power, np.ones(len(draws))
        else:
            flows = self._entering(np.arange(len(self.conductors.node)))
            self._delivered = np.argsort(self.ports.node)[self.conductors.node], flows, -np.ones(len(flows))
        port, products, signs = self._delivered
        steady = draws.supplied - draws.law.where(draws.law.order == 0)(np.ones(len(draws)))
        for part in 1, -1j:
            rows = builder.rows(Kind.BALANCE, every, 0.0, 0.0, part * steady)
            builder.on_products(rows[port], products, part * signs)
            builder.on_variables_by(rows, part * draws.supply)
        if self.network.sources:
            unit = builder.products(self._picks([size]), self._picks([size]), len(self.network.branches))
            builder.on_products(builder.rows(Kind.SOURCE, [0], 1.0, 1.0), unit)

    def _flow_limits(self) -> None:
        limits = self.case.flow_limits
        chosen = np.array([self.conductors.first[limit.branch] + limit.conductor for limit in limits], int)
        in_amps = np.array([limit.unit == "A" for limit in limits], bool)
        base = np.where(in_amps, self.conductors.base_amps[chosen], self.network.base_kva)
        flows = self._entering(chosen, base / np.array([limit.limit for limit in limits]), in_amps)
        self._builder.on_products(self._builder.rows(Kind.FLOW, range(len(limits)), high=1.0, circle=~in_amps), flows)

    def _exchange(self) -> None:
        """The metered power, and the substation's limits on it."""
        meter = self.case.meter
        if meter is None:
            return
        chosen, self.metered_shares = self.conductors.feeding(
            meter.nodes, meter.neutrals, meter.branches, meter.sources
        )
        self.metered = self._entering(chosen, -1.0)
        shares = np.array([-meter.export_max_kw, meter.import_max_kw]) / self.total_kw
        shares[abs(shares) > OUT_OF_REACH] *= np.inf
        if np.isfinite(shares).any():
            row = self._builder.rows(Kind.EXCHANGE, [0], *shares)
            self._builder.on_products(row, self.metered, 1 / self.total_rating)

    def _unbalance_limits(self) -> None:
        """|V₋ / ratio|² - |V₊|² ≤ 0."""
        limits = self.case.unbalance_limits
        nodes = np.array([limit.nodes for limit in limits], int).reshape(-1, 3)
        rows = self._builder.rows(Kind.UNBALANCE, range(len(limits)), high=0.0)
        for sequence, scale in (-1, np.array([1 / limit.ratio for limit in limits])), (1, np.ones(len(limits))):
            weights = scale[:, None] * np.exp(sequence * 2j * np.pi / 3 * np.arange(3)) / 3
            form = sp.csr_array(
                (weights.ravel(), nodes.ravel(), 3 * np.arange(len(limits) + 1)), (len(limits), self.states)
            )
            self._builder.on_products(rows, self._builder.products(form, form, self.bus_site(nodes[:, 0])), -sequence)

    def _angle_limits(self) -> None:
        """Im(V conj(V') e^(-jθ)) is at least 0 for the lower limit θ, and at most 0 for the upper."""
        limits = self.case.angle_limits
        if not limits:
            return
        site = {frozenset(branch.nodes.tolist()): k for k, branch in enumerate(self.network.branches)}
        sites = [site[frozenset((limit.node, limit.other))] for limit in limits]
        ends = (self._picks([limit.node for limit in limits]), self._picks([limit.other for limit in limits]))
        products = self._builder.products(*ends, sites)
        for side, degrees in ("low", [k.low_deg for k in limits]), ("high", [k.high_deg for k in limits]):
            kept = np.flatnonzero(np.abs(degrees) < WIDEST_ANGLE_DEG)
            rows = self._builder.rows(Kind.ANGLE, kept, **{side: 0.0})
            self._builder.on_products(rows, products[kept], -1j * np.exp(-1j * np.radians(degrees)[kept]))

    def _losses(self) -> None:
        """The products, with their weights, that add up to what the sources give less what the ports draw."""
        if self.case.objective != "losses":
            return
        draws, limits = self.draws, self.case.voltage_limits
        port, products, signs = self._delivered
        given = self._entering(np.flatnonzero(self.conductors.element >= len(self.network.branches)), -1.0)
        conductance = draws.shunt.real.copy()
        conductance[draws.port] -= (draws.lent * draws.rating / draws.nominal**2).real
        across = [self.ports.index.get(pair(*nodes), -1) for nodes in np.c_[limits.node, limits.other].tolist()]
        folded = np.r_[conductance, 0][across] * limits.nominal**2
        weights = np.r_[np.ones(len(given)), -signs * draws.rating[port], -folded]
        self._loss_terms = np.r_[given, products, np.arange(len(folded))], weights

    def _gauges(self) -> Gauges:
        table, none = self.conductors, np.zeros(0, int)
        chosen, limit = choose_gauges(self.case, table) if self.network.sources else (none, none)
        rating, voltages = self.total_rating / 3, self._picks(table.node[chosen])
        power, current = self._entering(chosen, -1 / rating), self._entering(chosen, 1 / rating, of_current=True)
        return Gauges(limit, rating, power, current, self._builder.products(voltages, voltages, table.element[chosen]))

    def _priced(self, program: Program) -> tuple[Program, float]:
        """The program with its objective, and what one unit of that costs."""
        case, offers, base = self.case, self.offers, self.network.base_kva
        objective = np.zeros(len(program.objective), complex)
        if case.objective == "losses":
            unit = base * self.total_rating / 10
            np.add.at(objective, self._loss_terms[0], self._loss_terms[1] * base / unit)
            return replace(program, objective=objective), unit
        turnover = float(abs(offers.linear).sum() + (offers.squares.sum(axis=1) ** 2).sum())
        if case.meter is not None:
            tariff = base * (case.meter.price - 1j * case.meter.q_price)
            objective[self.metered] = self.metered_shares @ tariff
            turnover += float(abs(tariff).max()) * self.total_rating
            # One vast or very dear offer must not set the scale that every tolerance is measured on.
            prices = [abs(offer.steps[0][1]) for offer in case.offers if offer.steps]
            typical = max(float(abs(tariff).max()) / base, min(prices, default=0.0))
            load = abs(self.ports.demand.coefficient).sum() * base
            turnover = min(turnover, LARGEST_TURNOVER * typical * float(load) or np.inf)
        else:  # of the offers, only as much runs as there is load
            turnover *= min(1.0, base * self.total_rating / max(float(offers.span.sum().real), 1e-9))
        unit = turnover or 1.0
        priced = replace(program, objective=objective / unit, linear=offers.linear / unit, offset=offers.offset / unit)
        return replace(priced, squares=offers.squares / unit**0.5), unit
