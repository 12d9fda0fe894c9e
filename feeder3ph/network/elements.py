"""Every conductor of every branch and source, in flat arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from feeder3ph.network.model import Branch, Network, Source, Terminal
from feeder3ph.support.arrays import Indices, Reals, Sparse


@dataclass(frozen=True, eq=False)
class Conductors:
    """Elements are numbered branches first, then sources. The EMF counts as one more node, after the real ones."""

    branches: int
    first: Indices  # (elements + 1,) where each element's conductors begin
    element: Indices
    node: Indices
    base_amps: Reals
    admittance: Sparse  # (conductors, nodes + 1): the current that enters each, from the voltages and t = 1

    @property
    def elements(self) -> int:
        return len(self.first) - 1

    def feeding(
        self, phases: Indices, neutrals: Indices, branches: Sequence[int], sources: Sequence[int]
    ) -> tuple[Indices, Reals]:
        """The conductors of these elements that end on these nodes, and each one's share in each of the `phases`."""
        elements = [*branches, *(self.branches + source for source in sources)]
        chosen = np.flatnonzero(np.isin(self.element, elements) & np.isin(self.node, np.r_[phases, neutrals]))
        ends = self.node[chosen, None]
        return chosen, np.where(np.isin(ends, neutrals), 1 / len(phases), ends == phases)


_known: WeakKeyDictionary[Network, Conductors] = WeakKeyDictionary()


def conductors(network: Network) -> Conductors:
    if network not in _known:
        _known[network] = _tabulate(network)
    return _known[network]


def with_loads(network: Network, terminals: tuple[Terminal, ...], load_scale: float) -> Network:
    """The same branches under other loads. What was worked out from the branches alone is shared."""
    loaded = replace(network, terminals=terminals, load_scale=load_scale)
    vars(loaded).update(admittance=network.admittance, node_names=network.node_names)
    _known[loaded] = conductors(network)
    return loaded


def _tabulate(network: Network) -> Conductors:
    elements: tuple[Branch | Source, ...] = (*network.branches, *network.sources)
    counts = np.array([len(element.nodes) for element in elements], int)
    first, owner = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(elements)), counts)
    node = np.concatenate([counts[:0], *(element.nodes for element in elements)])
    rows = np.repeat(np.arange(len(node)), counts[owner])
    within = np.arange(len(rows)) - np.r_[0, np.cumsum(counts[owner])][rows]
    values = [counts[:0], *(element.admittance.ravel() for element in elements)]
    values += [-source.admittance @ source.emf for source in network.sources]
    driven = np.arange(first[len(network.branches)], len(node))
    places = np.r_[rows, driven], np.r_[node[first[owner[rows]] + within], np.full(len(driven), network.size)]
    admittance = sp.csr_array((np.concatenate(values).astype(complex), places), shape=(len(node), network.size + 1))
    base_kv = np.array([bus.base_kv for bus in network.buses])[network.node_bus[node]]
    base_amps = np.divide(network.base_kva, base_kv, out=np.full(len(node), np.nan), where=base_kv > 0)
    return Conductors(len(network.branches), first, owner, node, base_amps, admittance)
