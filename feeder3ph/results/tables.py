"""The tables that describe an operating point, under the user's own names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from feeder3ph.certify.polish import Polished
from feeder3ph.certify.verify import Operation
from feeder3ph.formulation.model import Model
from feeder3ph.market.limits import binding
from feeder3ph.market.prices import Prices, nodal_prices
from feeder3ph.market.settlement import prices_of, settle
from feeder3ph.network.controls import Position
from feeder3ph.network.model import GROUND, Network
from feeder3ph.results.record import COLUMNS, PRICES, Table, plain, table
from feeder3ph.support.arrays import Complexes, Indices

UNKNOWN = complex(np.nan, np.nan)


def _by_column(name: str, *columns: Any) -> dict[str, list[Any]]:
    return {key: plain(column) for key, column in zip(COLUMNS[name], columns, strict=True)}


def _price_columns(parts: Complexes) -> list[Any]:
    total = parts.sum(axis=0)
    return [total.real, total.imag, *parts.real, *parts.imag]


def map_tables(network: Network, node_area: Indices | None = None) -> dict[str, Table]:
    """What a picture or a graph of the feeder needs."""
    names, bus_of, edges = [bus.name for bus in network.buses], network.node_bus.tolist(), []
    for branch in network.branches:
        first, *others = dict.fromkeys(bus_of[node] for node in branch.nodes.tolist()) or [0]
        edges += [(branch.name, names[first], names[other], *(branch.length or (None, None))) for other in others]
    area = {} if node_area is None else dict(zip(bus_of, node_area.tolist(), strict=False))
    buses = [(bus.name, bus.base_kv, *(bus.xy or (None, None)), area.get(k)) for k, bus in enumerate(network.buses)]
    root = bus_of[network.sources[0].nodes[0] if network.sources else network.reference or 0]
    return {
        "buses": table("buses", [buses[root], *buses[:root], *buses[root + 1 :]]),
        "branches": table("branches", edges),
    }


def controls_table(network: Network, decided: Sequence[Position]) -> dict[str, Table]:
    """`network` is the study's, with its controls still free. Without any that are decided or settled, no table."""
    before = {control.name: control.before for control in network.controls}
    rows: list[tuple[Any, ...]] = [(*each, *before[each.element][1:], "decided") for each in decided]
    rows += [(*each, None, None, "settled") for each in network.settled]
    return {"controls": table("controls", rows)} if rows or before else {}


def voltage_tables(model: Model, voltages: Complexes, prices: Prices | None = None) -> dict[str, Table]:
    network, limits = model.network, model.case.voltage_limits
    bus = np.array([each.name for each in network.buses], object)[network.node_bus]
    low, grounded = np.where(limits.low > 0, limits.low, np.nan), limits.other == GROUND
    ends = np.full((2, network.size), np.nan)
    ends[:, limits.node[grounded]] = (np.array([low, limits.high]) * limits.nominal)[:, grounded]
    parts = prices.at_nodes() if prices else np.full((4, network.size), UNKNOWN)
    nodes = _by_column(
        "nodes", bus, network.node_phase, abs(voltages), np.angle(voltages, deg=True), *_price_columns(parts), *ends
    )
    for name, phase in network.dead_nodes:
        for column, value in zip(nodes.values(), (name, phase, 0.0, *[None] * (len(PRICES) + 3)), strict=True):
            column.append(value)

    node, other = limits.node[~grounded], limits.other[~grounded]
    node, other = np.where(network.node_phase[node] < network.node_phase[other], [node, other], [other, node])
    parts = prices.across(node, other) if prices else np.full((4, len(node)), UNKNOWN)
    across = abs(voltages[node] - voltages[other]) / limits.nominal[~grounded]
    phases, limit_columns = (
        (network.node_phase[node], network.node_phase[other]),
        (low[~grounded], limits.high[~grounded]),
    )
    return {
        "nodes": nodes,
        "pairs": _by_column("pairs", bus[node], *phases, across, *_price_columns(parts), *limit_columns),
    }


def operation_tables(model: Model, operation: Operation, optimum: Polished | None) -> dict[str, Table]:
    """Without an `optimum` there are no multipliers, and so no prices, shadow prices or settlement."""
    offers, network, prices, tables = model.case.offers, model.network, None, {}
    offered = np.full(len(offers), UNKNOWN)
    if optimum is not None and optimum.guess.multipliers is not None:
        prices = nodal_prices(model, operation.voltages, optimum.guess.variables, optimum.guess.multipliers)
        offered = prices_of(prices, [(offer.node, offer.other) for offer in offers])
        tables["binding"] = table("binding", binding(model, operation, optimum))
        if model.case.objective.priced:
            tables["settlement"] = table("settlement", settle(prices, operation))
    names, phases = [offer.der for offer in offers], [offer.phase for offer in offers]
    buses, power = [network.buses[network.node_bus[max(o.node, o.other)]].name for o in offers], operation.power_kva
    tables["dispatch"] = _by_column(
        "dispatch", names, phases, power.real, power.imag, buses, offered.real, offered.imag
    )
    return tables | voltage_tables(model, operation.voltages, prices)
