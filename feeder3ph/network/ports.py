"""Ports: the distinct pairs of nodes that terminals hang between. Terminals on one pair share one current."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feeder3ph.network.model import GROUND, Network
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse


def pair(node: int, other: int) -> tuple[int, int]:
    """One name for both orientations, with ground second: power does not depend on the orientation."""
    return (node, other) if node > other else (other, node)


def incidence(node: Indices, other: Indices, size: int) -> Sparse:
    """The (k, size) matrix that takes node voltages to V[node] - V[other]."""
    rows, nodes = np.tile(np.arange(len(node)), 2), np.r_[node, other]
    signs, live = np.repeat([1.0, -1.0], len(node)), nodes != GROUND
    return sp.csr_array((signs[live], (rows[live], nodes[live])), shape=(len(node), size))


@dataclass(frozen=True, eq=False)
class PowerLaw:
    """Sums of powers, S[k](W) = Σ coefficient · W[k] ** order, over the terms whose `owner` is k."""

    size: int
    owner: Indices
    coefficient: Complexes
    order: Reals

    def _terms(self, squared: Reals, derivative: int) -> Complexes:
        factor = self.coefficient * np.prod([self.order - k for k in range(derivative)], axis=0)
        powers = np.where(factor == 0, 0, self.order - derivative)
        return (factor * squared[self.owner].T ** powers).T

    def __call__(self, squared: Reals, derivative: int = 0) -> Complexes:
        """S, or a derivative of it, at the squared voltages W: (size,) or (size, samples)."""
        total = np.zeros(squared.shape, complex)
        np.add.at(total, self.owner, self._terms(squared, derivative))
        return total

    def ceiling(self, low: Reals, high: Reals, derivative: int = 0) -> Reals:
        """A bound on |S|, or on a derivative, over low ≤ W ≤ high. Each term is monotone there."""
        largest = np.maximum(abs(self._terms(low, derivative)), abs(self._terms(high, derivative)))
        return np.bincount(self.owner, largest, self.size).astype(float)

    def where(self, chosen: Mask) -> "PowerLaw":
        return PowerLaw(self.size, self.owner[chosen], self.coefficient[chosen], self.order[chosen])


@dataclass(frozen=True, eq=False)
class Ports:
    index: dict[tuple[int, int], int]  # by `pair`
    node: Indices
    other: Indices
    across: Sparse  # (ports, nodes): U = across @ V
    demand: PowerLaw  # the power that the network's own terminals draw, from W = |U|²

    @classmethod
    def of(cls, network: Network, extra: Iterable[tuple[int, int]] = ()) -> "Ports":
        """The ports of the network's terminals, and of the `extra` pairs of nodes."""
        index: dict[tuple[int, int], int] = {}
        terms: dict[tuple[int, float], complex] = {}
        for terminal in network.terminals:
            port = index.setdefault(pair(terminal.node, terminal.other), len(index))
            for power, exponent, scales in terminal.terms:
                key = port, exponent / 2
                terms[key] = terms.get(key, 0) + power * (network.load_scale if scales else 1)
        for nodes in extra:
            index.setdefault(pair(*nodes), len(index))
        terms = {key: power for key, power in terms.items() if power != 0}
        node, other = np.array(list(index), int).reshape(-1, 2).T
        owner, order = np.array(list(terms), float).reshape(-1, 2).T
        demand = PowerLaw(len(index), owner.astype(int), np.array(list(terms.values()), complex), order)
        return cls(index, node, other, incidence(node, other, network.size), demand)

    def __len__(self) -> int:
        return len(self.node)


def terminal_voltages(network: Network, voltages: Complexes) -> Complexes:
    padded = np.r_[voltages, 0]
    return padded[[t.node for t in network.terminals]] - padded[[t.other for t in network.terminals]]
