"""The immutable admittance model of a feeder.

A node is one conductor of a bus. Voltages are per unit of their bus's line-to-neutral base, and powers per unit of
`Network.base_kva`, for one phase. With Y the sum of every branch's and source's admittance, the network obeys

    Y V + (currents drawn by the terminals) = (the sources' Norton currents).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.network.ability import Ability
from feeder3ph.network.controls import Control, Position
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse

GROUND = -1


@dataclass(frozen=True)
class Bus:
    name: str
    base_kv: float  # line to neutral
    xy: tuple[float, float] | None = None


@dataclass(frozen=True, eq=False)
class Branch:
    """A linear element, series or shunt: the currents `admittance @ V[nodes]` flow into it.

    Grounded and open conductors are left out. A node may occur twice.
    """

    name: str  # "line.650632"
    nodes: Indices  # (k,)
    admittance: Complexes  # (k, k)
    ends: Indices  # (k,) which end or winding, from 0, each conductor belongs to
    rating_amps: float | None = None  # the file's normal rating, which holds at end 0
    length: tuple[float, str] | None = None  # of a line, with its unit: "km", or "" if the file names none


@dataclass(frozen=True, eq=False)
class Source:
    """An EMF behind an impedance: the currents `admittance @ (emf - V[nodes])` flow out of it."""

    name: str
    nodes: Indices  # (k,)
    admittance: Complexes  # (k, k)
    emf: Complexes  # (k,)


class Term(NamedTuple):
    """Draws the complex power `power * |U| ** exponent`, times the load scale if it `scales`."""

    power: complex
    exponent: float
    scales: bool


@dataclass(frozen=True)
class Terminal:
    """One phase of a load, generator, PV system or storage unit, with U = V[node] - V[other] across it."""

    name: str  # the element's, such as "load.671"
    node: int
    other: int  # a node of the same bus, or GROUND
    terms: tuple[Term, ...]  # generation is negative
    nominal: float = 1.0  # the |U| that counts as 1 pu: 1, √3 between phases, 2 across a centre tap
    band: tuple[float, float] = (0.0, np.inf)  # the |U| outside which OpenDSS would swap the model for an impedance
    ability: Ability | None = None  # of a generator

    @property
    def rating_kw(self) -> tuple[float, float] | None:
        """Of a generator: the least and most that this phase could inject."""
        return self.ability.p_kw if self.ability else None

    @property
    def rating_kva(self) -> float | None:
        return self.ability.kva if self.ability else None


@dataclass(frozen=True, eq=False)
class Network:
    """The energised part of a feeder, with its controls frozen."""

    name: str
    buses: tuple[Bus, ...]
    node_bus: Indices  # (n,) index into `buses`
    node_phase: Indices  # (n,) the node's number on its bus
    branches: tuple[Branch, ...]
    sources: tuple[Source, ...]  # the first is the substation
    terminals: tuple[Terminal, ...]
    voltages: Complexes  # (n,) the file's own solution, where power flows start
    neutral: Mask  # (n,) conductors that sit near earth potential by design
    floating: Mask  # (n,) nodes of ungrounded sections, whose voltage to ground only leakage decides
    # By node, a design voltage to earth other than 1. It follows from the rest, so it is not compared.
    off_centre: dict[int, float] = field(default_factory=dict, compare=False)
    base_kva: float = 1000.0
    load_scale: float = 1.0
    reference: int | None = None  # a network without sources (MATPOWER) fixes its angle at this node
    dead_nodes: tuple[tuple[str, int], ...] = ()  # (bus, phase) of nodes in the file that no source reaches
    warnings: tuple[str, ...] = ()  # what a user must know before trusting a result
    frozen: tuple[str, ...] = ()  # controls and the states they were held in
    left_out: tuple[str, ...] = ()  # open, disabled and cut-off elements
    counts: dict[str, int] = field(default_factory=dict)  # elements by class
    imports_kw: tuple[float, float] | None = None  # as written and as modelled, where the two differ notably
    controls: tuple[Control, ...] = ()  # those that are still to be decided
    positions: tuple[Position, ...] = ()  # of those that have been
    settled: tuple[Position, ...] = ()  # of those that settled at the study's load
    automatic: tuple[str, ...] = ()  # the elements that a RegControl or CapControl moved until they were frozen
    frozen_at: float = 1.0  # the load scale at which that was
    uncontrollable: dict[str, str] = field(default_factory=dict)  # elements that were asked for, each with the reason

    def __post_init__(self) -> None:
        for array in (self.node_bus, self.node_phase, self.voltages, self.neutral, self.floating):
            array.setflags(write=False)

    @property
    def size(self) -> int:
        return len(self.node_bus)

    def within(self, low: Indices, high: Indices, at: Reals | None = None) -> "Network":
        """With the controls' ranges cut down, and their branches at the positions `at`, or else mid-range.

        A control with one position left is no control any more. The voltages stay, and so are only a start.
        """
        branches, free, held = list(self.branches), [], []
        for number, whole in enumerate(self.controls):
            control = whole.within(int(low[number]), int(high[number]))
            middle = (control.shifts[0] + control.shifts[-1]) / 2
            change, seen = control.moved(middle if at is None else whole.shift(at[number]))
            branch = branches[control.branch]
            branches[control.branch] = replace(branch, admittance=branch.admittance + change)
            if control.low == control.high:
                held.append(control.at(control.low))
            else:
                free.append(seen)
        network = replace(self, branches=tuple(branches), controls=tuple(free), positions=(*self.positions, *held))
        vars(network).update(node_names=self.node_names)
        return network

    @cached_property
    def node_names(self) -> tuple[str, ...]:
        pairs = zip(self.node_bus.tolist(), self.node_phase.tolist(), strict=True)
        return tuple(f"{self.buses[bus].name}.{phase}" for bus, phase in pairs)

    @cached_property
    def admittance(self) -> Sparse:
        """Y, summed in extended precision: a switch's 1e7 would otherwise round away the shunts beside it."""
        elements: tuple[Branch | Source, ...] = (*self.branches, *self.sources)
        rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0, complex)]
        for size in {len(element.nodes) for element in elements}:
            nodes = np.array([element.nodes for element in elements if len(element.nodes) == size], int)
            rows.append(np.repeat(nodes, size, axis=1).ravel())
            columns.append(np.tile(nodes, size).ravel())
            values.append(np.ravel([element.admittance for element in elements if len(element.nodes) == size]))
        entries = np.concatenate(values).astype(np.clongdouble), (np.concatenate(rows), np.concatenate(columns))
        return sp.csr_array(entries, shape=(self.size, self.size))

    @cached_property
    def norton_currents(self) -> Complexes:
        currents = np.zeros(self.size, np.clongdouble)
        for source in self.sources:
            np.add.at(currents, source.nodes, source.admittance.astype(np.clongdouble) @ source.emf)
        return currents
