"""A case as a program: its named constraints and its objective.

Each product and row is scaled to be near 1: a voltage by its nominal value, a port's power by its rating, a flow by
its limit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.case import Case
from feeder3ph.network.elements import Conductors, conductors
from feeder3ph.network.model import GROUND
from feeder3ph.network.ports import Ports, PowerLaw, incidence, pair
from feeder3ph.relaxation.gauges import choose_gauges
from feeder3ph.relaxation.offers import Offers
from feeder3ph.relaxation.program import Builder, Kind, Program
from feeder3ph.sparse import scaled_rows

# An angle limit is a half-plane for V conj(V'), which says the same only within a quarter turn.
WIDEST_ANGLE_DEG = 90.0


@dataclass(frozen=True, eq=False)
class Draws:
    """The ports that have a power balance: rows k (real) and count + k (reactive) of the program.

    With u = U / nominal and W = |u|², port k draws `law(W) - supplied - supply @ y` times its rating, beside its
    constant-impedance part. On a feeder that part, and the nominal admittance of a port that would otherwise float,
    are folded into the network as `shunt`, and the state holds the rest of the current: j - `lent` · u, where
    u conj(j) is the draw.
    """

    port: Indices
    rating: Reals
    nominal: Reals
    law: PowerLaw
    supplied: Complexes
    supply: Sparse  # (ports, variables)
    shunt: Complexes  # for all ports
    lent: Complexes
    squared: Indices  # the products |u|², which are also indices into the case's voltage limits
    power: Indices  # the products u conj(j); none without currents
    current: Indices  # the products |j|²

    def __len__(self) -> int:
        return len(self.port)

    @property
    def curved(self) -> PowerLaw:
        """The terms that depend on voltage. The program's rows leave them out: each reader adds them in its way."""
        return self.law.where(self.law.order != 0)


class Gauges(NamedTuple):
    """See `gauges.py`. The products are named as in `Draws`."""

    limit: Indices  # the voltage limit at each
    rating: float
    power: Indices
    current: Indices
    squared: Indices


class Model:
    """A case with its program. `unit` is the cost, in $/h or kW of losses, of one unit of the objective."""

    def __init__(self, case: Case) -> None:
        self.case, self.network = case, case.network
        network = self.network
        self.has_currents = bool(network.sources)
        pairs = [(offer.node, offer.other) for offer in case.offers]
        every_node = [] if self.has_currents else [(node, GROUND) for node in range(network.size)]
        self.ports = Ports.of(network, pairs + every_node)
        self.offer_port = np.array([self.ports.index[pair(*nodes)] for nodes in pairs], int)
        self.offers = Offers.of(case.offers)
        self.conductors: Conductors = conductors(network)
        self.draws = self._find_draws()
        self.states = network.size + (1 + len(self.draws) if self.has_currents else 0)

        self._builder = builder = Builder(Program.empty(self.states))
        builder.variables(self.bus_site(self.ports.node[self.offer_port[self.offers.owner]]))
        limits = case.voltage_limits
        voltages = sp.diags_array(1 / limits.nominal) @ incidence(limits.node, limits.other, self.states)
        squared = builder.products(voltages, voltages, self.bus_site(limits.node))
        self._balance()
        self.offers.add_rows(builder, case.offers)
        low = np.where(limits.low > 0, limits.low**2, -np.inf)
        builder.on_products(builder.rows(Kind.VOLTAGE, squared, low, limits.high**2), squared)
        self._flow_limits()
        self._exchange()
        self._unbalance_limits()
        self._angle_limits()
        self._losses()
        self.gauges = self._gauges()
        self.program = builder.build()
        del self._builder
        self._price()

    def bus_site(self, nodes: Indices) -> Indices:
        """Sites are numbered branches first, then sources, then buses."""
        return self.conductors.elements + self.network.node_bus[nodes]

    def _find_draws(self) -> Draws:
        network, ports, limits = self.network, self.ports, self.case.voltage_limits
        demand, base = ports.demand, network.base_kva
        impedance = (demand.order == 1) & self.has_currents
        shunt = demand.where(impedance)(np.ones(len(ports))).conj()
        demand = demand.where(~impedance)
        limit_of = {pair(*nodes): k for k, nodes in enumerate(np.c_[limits.node, limits.other].tolist())}
        limit = np.array([limit_of[nodes] for nodes in ports.index], int)
        nominal = limits.nominal[limit]
        rating = (
            demand.ceiling(nominal**2, nominal**2) + np.bincount(self.offer_port, self.offers.size(), len(ports)) / base
        )
        if not self.has_currents:
            rating = np.ones(len(ports))
        port = np.flatnonzero(rating)
        place, rating, nominal = np.cumsum(rating > 0) - 1, rating[port], nominal[port]
        owner = place[demand.owner]
        law = PowerLaw(
            len(port), owner, demand.coefficient * nominal[owner] ** (2 * demand.order) / rating[owner], demand.order
        )
        entries = np.ones(len(self.offer_port)), (self.offer_port, np.arange(len(self.offer_port)))
        gather = (
            sp.diags_array(1 / (rating * base)) @ sp.csr_array(entries, shape=(len(ports), len(self.offer_port)))[port]
        )
        floats = np.r_[network.floating, False]
        lent = law(np.ones(len(port))).conj() * (floats[ports.node[port]] != floats[ports.other[port]])
        shunt[port] += lent * rating / nominal**2
        none = np.zeros(0, int)
        supplied, supply = gather @ self.offers.start, sp.csr_array(gather @ self.offers.span)
        return Draws(port, rating, nominal, law, supplied, supply, shunt, lent, limit[port], none, none)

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
        if self.has_currents:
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
        if self.has_currents:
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
        chosen, self.metered_phase = self.conductors.feeding(meter.nodes, meter.branches, meter.sources)
        self.metered = self._entering(chosen, -1.0)
        self.exchange_kw = self.network.base_kva * self.total_rating()
        if np.isfinite([meter.import_max_kw, meter.export_max_kw]).any():
            limits = -meter.export_max_kw / self.exchange_kw, meter.import_max_kw / self.exchange_kw
            row = self._builder.rows(Kind.EXCHANGE, [0], *limits)
            self._builder.on_products(row, self.metered, 1 / self.total_rating())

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
        chosen, limit = choose_gauges(self.case, table) if self.has_currents else (none, none)
        rating, voltages = self.total_rating() / 3, self._picks(table.node[chosen])
        power, current = self._entering(chosen, -1 / rating), self._entering(chosen, 1 / rating, of_current=True)
        return Gauges(limit, rating, power, current, self._builder.products(voltages, voltages, table.element[chosen]))

    def total_rating(self) -> float:
        """The power, per unit, that measures the whole case: its loads, and on a feeder its offers too."""
        if self.has_currents:
            return float(self.draws.rating.sum() + abs(self.draws.shunt).sum()) or 1.0
        return float(abs(self.draws.law.coefficient).sum()) or 1.0

    def _price(self) -> None:
        case, offers, base = self.case, self.offers, self.network.base_kva
        objective, zero = np.zeros(len(self.program.objective), complex), 0 * offers.linear
        if case.objective == "losses":
            self.unit = base * self.total_rating() / 10
            np.add.at(objective, self._loss_terms[0], self._loss_terms[1] * base / self.unit)
            self.program = replace(self.program, objective=objective, linear=zero)
            return
        turnover = float(abs(offers.linear).sum() + (offers.squares.sum(axis=1) ** 2).sum())
        if case.meter is not None:
            tariff = base * (case.meter.price - 1j * case.meter.q_price)
            objective[self.metered] = tariff[self.metered_phase]
            turnover += float(abs(tariff).max()) * self.total_rating()
        else:  # of the offers, only as much runs as there is load
            turnover *= min(1.0, base * self.total_rating() / max(float(offers.span.sum().real), 1e-9))
        self.unit = unit = turnover or 1.0
        costs = {"linear": offers.linear / unit, "squares": offers.squares / unit**0.5, "offset": offers.offset / unit}
        self.program = replace(self.program, objective=objective / unit, **costs)  # type: ignore[arg-type]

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

    def priced_products(self) -> Indices:
        """The products that can carry a price, whatever the prices are today."""
        return self.metered if self.case.meter else np.zeros(0, int)
