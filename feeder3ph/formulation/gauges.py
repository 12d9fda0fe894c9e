"""Gauges: trunk conductors at which the cuts of a port can be repeated for all that flows through them.

The cut at each offer leaves its current some room to vary, and the relaxation lets many vary together. A range for
the power in the line that they share forbids that. Such ranges must be found by optimisation, so gauges come into
use only while a gap is being closed.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from feeder3ph.network.elements import Conductors
from feeder3ph.network.model import GROUND
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Indices


class Gauges(NamedTuple):
    """The products are named as in `Draws`."""

    limit: Indices  # the voltage limit at each
    rating: float
    power: Indices
    current: Indices
    squared: Indices


def choose_gauges(case: Case, table: Conductors) -> tuple[Indices, Indices]:
    """The conductors that enter a bus where the paths to two offers part, and the voltage limit of each one's node."""
    network, limits = case.network, case.voltage_limits
    bus, count = network.node_bus[table.node], len(network.buses)
    # Buses and elements as the two sides of one graph.
    graph = sp.csr_array((np.ones(len(bus)), (bus, count + table.element)), shape=(count + table.elements,) * 2)
    order, feeds = breadth_first_order(graph, bus[table.first[table.branches]], directed=False)
    paths = np.zeros(len(feeds), int)
    paths[network.node_bus[[max(offer.node, offer.other) for offer in case.offers]]] = 1
    counts, above = paths.tolist(), feeds.tolist()
    for vertex in order[:0:-1].tolist():
        counts[above[vertex]] += counts[vertex] > 0
    # A bank of one-phase units feeds a bus through several elements, so go by the bus that they come from.
    upstream = np.where(feeds[:count] >= 0, feeds[np.maximum(feeds[:count], 0)], -1)
    feeding = np.isin(table.element * count + upstream[bus], table.element * count + bus) & (upstream[bus] >= 0)
    limit = np.full(network.size, -1)
    grounded = np.flatnonzero((limits.other == GROUND) & (limits.low > 0) & (limits.nominal == 1))
    limit[limits.node[grounded]] = grounded
    chosen = np.flatnonzero(feeding & (np.array(counts)[bus] > 1) & (limit[table.node] >= 0))
    return chosen, limit[table.node[chosen]]
