"""Finds where the grid's power is metered, and which buses lie on either side."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from feeder3ph.study import Grid, PerPhase
from feeder3ph.study.binding.names import Names
from feeder3ph.study.case import Meter
from feeder3ph.study.faults import Faults

# $/kWh, where the study gives no price and no DER competes with the grid, so that it only scales the cost.
DEFAULT_PRICE = 0.1


class Boundary(NamedTuple):
    bus: int
    upstream: frozenset[int]  # the buses on the substation's side, without `bus`
    branches: tuple[int, ...]
    sources: tuple[int, ...]
    warnings: tuple[str, ...]


def on_phase(value: PerPhase, phase: int) -> float | None:
    """None where three values differ and `phase` is not among them."""
    if isinstance(value, float | int):
        return value
    return value[phase - 1] if 1 <= phase <= 3 else value[0] if len(set(value)) == 1 else None


def find_boundary(names: Names, name: str | None, faults: Faults) -> Boundary | None:
    network, key = names.network, ("grid", "bus")
    source_buses = [names.node_bus[source.nodes[0]] for source in network.sources]
    bus = source_buses[0] if name is None else names.bus(name, key, faults)
    if bus is None:
        return None
    upstream = _reach(names, source_buses[0], bus)
    feeds = tuple(index for index, buses in enumerate(names.branch_buses) if bus in buses and buses & upstream)
    beyond = list(dict.fromkeys(each.name for each in network.terminals if names.node_bus[each.node] in upstream))
    # Parallel paths from the substation may meet at the meter, so long as no power leaves by them.
    sides = sorted({network.buses[min(names.branch_buses[index] - {bus})].name for index in feeds})
    if len(sides) > 1 and beyond:
        cause = f"bus {name} lies on a loop (through {' and '.join(sides)}), so power can pass it by"
        faults.add(key, f"{cause}; choose a bus that separates the substation from the feeder, or leave this key out")
        return None
    if upstream and not feeds:
        faults.add(key, f"the substation does not feed bus {name}; choose one that it does, or leave this key out")
        return None
    sources = tuple(index for index, at in enumerate(source_buses) if at == bus and not upstream)
    warnings = [
        f"{source.name} is a second source and is not metered: its power is unpriced"
        for index, source in enumerate(network.sources)
        if index not in sources and source_buses[index] not in upstream
    ]
    if beyond:
        warnings.append(
            f"{len(beyond)} loads or generators, such as {beyond[0]}, are upstream of the metered bus {name}: "
            "their power is not in the cost"
        )
    return Boundary(bus, frozenset(upstream), feeds, sources, tuple(warnings))


def _reach(names: Names, start: int, barrier: int) -> set[int]:
    neighbours: dict[int, list[int]] = defaultdict(list)
    for buses in names.branch_buses:
        for bus in buses:
            neighbours[bus].extend(buses)
    reached, pending = {barrier}, [start]
    while pending:
        if (bus := pending.pop()) not in reached:
            reached.add(bus)
            pending.extend(neighbours[bus])
    return reached - {barrier}


def meter(names: Names, boundary: Boundary, grid: Grid, faults: Faults) -> Meter:
    network, phases = names.network, names.phases[boundary.bus]
    bus, nodes = network.buses[boundary.bus].name, np.array(list(phases.values()), int)
    if not phases:
        faults.add(("grid", "bus"), f"bus {bus} has only neutral conductors; choose another")
    prices = {}
    for key, value in {"price": DEFAULT_PRICE if grid.price is None else grid.price, "q_price": grid.q_price}.items():
        prices[key] = [on_phase(value, phase) for phase in phases]
        if None in prices[key]:
            faults.add(("grid", key), f"bus {bus} has phases other than 1, 2 and 3; give one price")
        elif network.floating[nodes].any() and len(set(prices[key])) > 1:
            cause = f"bus {bus} is ungrounded, so its power does not divide by phase"
            faults.add(("grid", key), f"{cause}; give one price, or meter a grounded bus")
    price, q_price = (np.array(values, float) for values in prices.values())
    most = (np.inf if kw is None else kw for kw in (grid.import_max_kw, grid.export_max_kw))
    neutrals = np.array(list(names.neutrals[boundary.bus].values()), int)
    return Meter(bus, nodes, neutrals, boundary.branches, boundary.sources, price, q_price, *most)
