"""What a PMU would read at each bus, and which buses it observes.

The `ac` model is the estimate's, linearised there. The `dc` model is Shi's, for a MATPOWER case: the injections B θ
are Gaussian, with B = Im Y, and a PMU reads its bus's angle and the difference to each neighbour's.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.estimation.fitting import Linearised
from feeder3ph.estimation.problem import Problem
from feeder3ph.estimation.quantities import Binder, Quantities, Quantity
from feeder3ph.estimation.system import System
from feeder3ph.io.meter_file import POWERS, Reading
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse

# A PMU's standard deviations. A flow's is a share of its kVA, or of the mean terminal's size if that is more.
VOLTAGE_SIGMA_PU, ANGLE_SIGMA_DEG, FLOW_SIGMA = 0.001, 0.05, 0.01
# The dc model: an injection's variance over its size, its least size, and a PMU's sigmas in radians.
DC_VARIANCE, DC_LEAST_PU, DC_ANGLE_SIGMA, DC_DIFFERENCE_SIGMA = 0.1, 0.01, 0.01, 0.02
# With a worse condition than this B is singular but for rounding, as in a case without shunts.
SINGULAR = 1e9
# Relative to the strongest, weaker directions of the error are rounding.
WEAKEST = 1e-9


class Linear(NamedTuple):
    """The arguments of a `Gaussian`."""

    error: Reals
    error_bus: Indices  # of each of its rows
    sites: list[Reals]


def links(system: System) -> Indices:
    """(links, 2): the pairs of buses that a branch joins."""
    pairs = {pair for buses in system.names.branch_buses for pair in combinations(sorted(buses), 2)}
    return np.array(sorted(pairs), int).reshape(-1, 2)


def _reached(system: System, ends: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """(far bus, near bus), where the branches read at these (branch, near bus) carry every phase of the far one."""
    names, carried = system.names, defaultdict[tuple[int, int], set[int]](set)
    for branch, near in ends:
        for node in system.network.branches[branch].nodes.tolist():
            carried[names.node_bus[node], near].add(node)
    return [pair for pair, nodes in carried.items() if nodes.issuperset(names.phases[pair[0]].values())]


def neighbourhoods(system: System) -> Sparse:
    """(buses, buses): 1 where a PMU at the column's observes the row's."""
    size, ends = len(system.network.buses), ((k, bus) for k, own in enumerate(system.names.branch_buses) for bus in own)
    far, near = np.array(sorted({*_reached(system, ends), *((bus, bus) for bus in range(size))})).T
    return sp.csr_array((np.ones(len(far)), (far, near)), shape=(size, size))


def requirement(system: System, observe: str, observed: Mask) -> Sparse:
    """The rows A of A x ≥ 1, but for those that the buses which are `observed` already meet."""
    near, (first, second) = neighbourhoods(system), links(system).T
    if observe == "depth-one":
        return sp.csr_array(1.0 * (near[first] + near[second] > 0))[~(observed[first] | observed[second])]
    return near[~observed & (observe == "complete")]


def _ends(system: System) -> Iterator[tuple[int, int, int]]:
    """(branch, terminal, node) for each phase at each end of each branch between buses."""
    network = system.network
    for number, (branch, buses) in enumerate(zip(network.branches, system.names.branch_buses, strict=True)):
        for end, node in dict.fromkeys(zip(branch.ends.tolist(), branch.nodes.tolist(), strict=True)):
            if len(buses) > 1 and not network.neutral[node]:
                yield number, end + 1, node


def already_observed(system: System, readings: Quantities) -> Mask:
    """The buses whose every phasor is read, and those that a branch joins to one, with its every flow read there."""
    names = system.names
    read = {(each.kind, terms[0].node, terms[0].element) for each, terms, _ in readings.listed if len(terms) == 1}
    phasors = [
        bool(nodes) and all((kind, node, -1) in read for node in nodes.values() for kind in ("v_pu", "angle_deg"))
        for nodes in names.phases
    ]
    flows: dict[tuple[int, int], bool] = {}
    for branch, _, node in _ends(system):
        end = branch, names.node_bus[node]
        flows[end] = flows.get(end, phasors[end[1]]) and all((kind, node, branch) in read for kind in POWERS)
    observed = np.array(phasors)
    observed[[bus for bus, _ in _reached(system, (end for end, known in flows.items() if known))]] = True
    return observed


def pmu_readings(binder: Binder, state: Complexes) -> list[list[Quantity]]:
    """For each bus, what its PMU would read."""
    system, network, names = binder.system, binder.network, binder.names
    found = [
        [
            binder(Reading(kind, bus.name, phase, sigma=sigma))
            for phase in phases or neutrals
            for kind, sigma in (("v_pu", VOLTAGE_SIGMA_PU), ("angle_deg", ANGLE_SIGMA_DEG))[: 2 if phases else 1]
        ]
        for bus, phases, neutrals in zip(network.buses, names.phases, names.neutrals, strict=True)
    ]
    flows = [
        binder(Reading(kind, network.branches[branch].name, names.node_phase[node], end))
        for branch, end, node in _ends(system)
        for kind in POWERS
    ]
    kva = np.hypot(*Quantities(flows, system.states).at(state).reshape(-1, 2).T)
    sigmas = FLOW_SIGMA * np.maximum(kva, system.size.mean() * network.base_kva)
    for flow, sigma in zip(flows, np.repeat(sigmas, 2).tolist(), strict=True):
        found[names.node_bus[flow.terms[0].node]].append(flow._replace(reading=flow.reading._replace(sigma=sigma)))
    return found


def ac_model(problem: Problem, known: Quantities, state: Complexes, readings: list[list[Quantity]]) -> Linear:
    """The error is that of every node's phasor, when the estimate has the `known` readings and forecasts."""
    system, nodes = problem.system, np.arange(problem.system.network.size)
    noise = Linearised(problem.fitter, known, state).noise()
    # The state has no more freedom than its terminals' powers, however many readings there are.
    _, values, right = np.linalg.svd(problem.fitter.tethers.slopes(state) @ noise, full_matrices=False)
    error = noise @ right[values > WEAKEST * values[0]].T
    rows = Quantities([each for site in readings for each in site], system.states).slopes(state) @ error
    sites = [rows[first:last] for first, last in pairwise(np.cumsum([0, *map(len, readings)]))]
    return Linear(error[np.r_[nodes, system.states + nodes]], np.tile(system.network.node_bus, 2), sites)


def dc_model(system: System) -> tuple[Linear, bool]:
    """And whether the reference's angle is held at zero, as it must be where B has no inverse."""
    network, near = system.network, neighbourhoods(system)
    susceptance = network.admittance.astype(complex).toarray().imag
    injection = np.bincount(system.node, system.scripted.real, network.size)
    spread = np.diag(np.sqrt(DC_VARIANCE * np.maximum(abs(injection), DC_LEAST_PU)))
    held = not np.linalg.cond(susceptance) < SINGULAR
    free = np.delete(np.arange(network.size), [network.reference or 0] * held)
    error = np.zeros((network.size, len(free)))
    error[free] = np.linalg.solve(susceptance[np.ix_(free, free)], spread[np.ix_(free, free)])
    sites = [
        np.vstack([error[bus] / DC_ANGLE_SIGMA, (error[bus] - error[around[around != bus]]) / DC_DIFFERENCE_SIGMA])
        for bus, around in enumerate(np.split(near.indices, near.indptr[1:-1]))
    ]
    return Linear(error, np.arange(network.size), sites), held
