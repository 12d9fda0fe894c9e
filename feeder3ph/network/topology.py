"""What can be said about a network as a whole: its shape, and how well its power flow matches its own voltages."""

from dataclasses import dataclass

import numpy as np

from feeder3ph.network.grounding import components
from feeder3ph.network.model import Network
from feeder3ph.network.powerflow import PowerFlow


@dataclass(frozen=True)
class Topology:
    buses: int
    nodes: int
    sources: int
    islands: int  # parts that no branch joins, each with a source of its own
    loops: int  # independent cycles of buses, or paths between two sources; branches side by side make none
    parallel_branches: int  # those that repeat another's path on the same conductors
    neutral_nodes: int
    floating_nodes: int
    voltage_range_pu: tuple[float, float] | None  # over the grounded phase nodes

    @property
    def shape(self) -> str:
        return "meshed" if self.loops else "radial"


def describe(network: Network) -> Topology:
    bus_of = network.node_bus.tolist()
    edges: set[tuple[int, int]] = set()
    paths: list[frozenset[int]] = []
    for branch in network.branches:
        buses = sorted({bus_of[node] for node in branch.nodes.tolist()})
        edges.update((buses[0], other) for other in buses[1:])
        if len(buses) > 1:
            paths.append(frozenset(branch.nodes.tolist()))
    size = len(network.buses)
    island = components(size, list(edges))
    fed = list({bus_of[source.nodes[0]] for source in network.sources})
    islands = len(set(island.tolist()))
    magnitudes = abs(network.voltages[~network.neutral & ~network.floating])
    return Topology(
        buses=size,
        nodes=network.size,
        sources=len(network.sources),
        islands=islands,
        loops=len(edges) - size + islands + len(fed) - len(set(island[fed].tolist())),
        parallel_branches=len(paths) - len(set(paths)),
        neutral_nodes=int(network.neutral.sum()),
        floating_nodes=int(network.floating.sum()),
        voltage_range_pu=(float(magnitudes.min()), float(magnitudes.max())) if len(magnitudes) else None,
    )


def power_flow_error(network: Network) -> tuple[float, str]:
    """The largest distance, in per unit, from our power flow's phasors to `network.voltages`, and its node."""
    difference = abs(PowerFlow(network).solve() - network.voltages)
    worst = int(np.argmax(difference))
    return float(difference[worst]), network.node_names[worst]
