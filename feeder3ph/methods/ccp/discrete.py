"""Tian and Wu's discrete taps and switched shunts, which make each cone program a mixed-integer one.

A tap's branch hangs on a node m of its own. The tap joins m to its bus a without loss or change of angle, so the two
share one balance, and U_m = (1 + δ)² U_a. A shunt supplies q = b U_a. Each is thus a product y = f U, where f takes one
of a few values. The paper gives each value a binary. Here the branch and bound works on ranges of positions, over which
f_least U ≤ y ≤ f_most U is the hull of those binaries, and which is exact at a single position.
"""

import heapq
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.program import Builder, Kind, Program
from feeder3ph.methods.ccp.edges import Conic, Edges
from feeder3ph.methods.job import Job
from feeder3ph.network.controls import Control
from feeder3ph.network.model import GROUND, Branch
from feeder3ph.solvers.blocks import Request, Solution
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Indices, Reals

# For one mixed-integer program. What is left open still counts in its bound.
MOST_NODES, RELATIVE_GAP = 100, 1e-6
_ROW_FIELDS = "low", "high", "circle", "kind", "subject"


class Solved(NamedTuple):
    conic: Conic
    solution: Solution
    bound: float  # over all positions; infinite if there is no point
    positions: Reals | None = None


def _factors(control: Control) -> Reals:
    """f at each position."""
    return abs(1 + control.shifts) ** 2 if control.is_current.any() else control.shifts.imag


def detached(case: Case) -> tuple[Case, Indices]:
    """The case without controls, and with each tap's branch on a new node. Also each (a, m)."""
    network, limits = case.network, case.voltage_limits
    branches, flows, angles, links = list(network.branches), list(case.flow_limits), list(case.angle_limits), []
    taps = [control for control in case.controls if control.is_current.any()]
    for m, control in enumerate(taps, network.size):
        branch = branches[control.branch]
        a, b = branch.nodes[np.argsort(branch.ends)].tolist()
        branches[control.branch] = replace(branch, nodes=np.where(branch.ends == 0, m, branch.nodes))
        # It carries nothing, and only keeps the areas joined.
        branches.append(Branch(f"{branch.name} tap", np.array([a, m]), np.zeros((2, 2), complex), np.arange(2)))
        links.append((a, m))
        for k, angle in enumerate(angles):
            if {angle.node, angle.other} == {a, b}:
                angles[k] = replace(angle, node=m) if angle.node == a else replace(angle, other=m)
        for k, flow in enumerate(flows):
            if (flow.branch, flow.unit) == (control.branch, "A") and branch.ends[flow.conductor] == 0:
                flows[k] = replace(flow, limit=flow.limit / _factors(control).min() ** 0.5)
    own, new = np.array(links, int).reshape(-1, 2).T
    rows = np.array([np.flatnonzero(limits.node == a)[0] for a in own], int)
    least, most = (np.array([pick(_factors(control)) ** 0.5 for control in taps]) for pick in (np.min, np.max))
    limits = replace(
        limits,
        names=(*limits.names, *(control.name for control in taps)),
        node=np.r_[limits.node, new],
        other=np.r_[limits.other, np.full(len(new), GROUND)],
        nominal=np.r_[limits.nominal, limits.nominal[rows]],
        low=np.r_[limits.low, limits.low[rows] * least],
        high=np.r_[limits.high, limits.high[rows] * most],
    )
    alike = {name: getattr(network, name) for name in ("node_phase", "voltages", "neutral", "floating")}
    network = replace(
        network,
        buses=(*network.buses, *(network.buses[bus] for bus in network.node_bus[own])),
        node_bus=np.r_[network.node_bus, len(network.buses) + np.arange(len(new))],
        branches=tuple(branches),
        controls=(),
        **{name: np.r_[values, values[own]] for name, values in alike.items()},
    )
    moved = {"flow_limits": tuple(flows), "angle_limits": tuple(angles)}
    return replace(case, network=network, voltage_limits=limits, **moved), np.c_[own, new]  # type: ignore[arg-type]


class Positions:
    """Solves programs of the detached case over the positions of `controls`, which may be none."""

    def __init__(self, job: Job, edges: Edges, case: Case) -> None:
        self._job, self._edges, self._controls, self._ranges = job, edges, case.controls, case.ranges
        self._last: Indices | None = None
        self._is_tap = np.array([control.is_current.any() for control in case.controls], bool)
        branches = (case.network.branches[control.branch] for control in case.controls)
        self._node = np.array([branch.nodes[branch.ends.argmin()] for branch in branches], int)

    def _joined(self, program: Program) -> Program:
        """With each new node's balance added to its bus's. A shunt's q is a new variable, the last, in ±`_reach`."""
        model, links = self._edges.model, self._edges.links
        port, size = np.argsort(model.ports.node), len(program.low)
        shunts, builder = self._node[~self._is_tap], Builder(program)
        reactive = len(model.draws) + port[shunts]
        builder.on_variables(reactive, builder.variables(model.bus_site(shunts)), 2 * self._reach())
        program = builder.build()
        program = replace(program, constant=program.constant - np.bincount(reactive, self._reach(), size))
        into = np.arange(size)
        for first in 0, len(model.draws):
            into[first + port[links[:, 1]]] = first + port[links[:, 0]]
        kept = np.flatnonzero(into == np.arange(size))
        adding = sp.csr_array((np.ones(size), (into, np.arange(size))), (size, size))[kept]
        summed = {name: adding @ getattr(program, name) for name in ("on_products", "on_variables", "constant")}
        return replace(program, **summed, **{name: getattr(program, name)[kept] for name in _ROW_FIELDS})

    def _reach(self) -> Reals:
        limits = self._edges.model.case.voltage_limits
        most = np.array([abs(_factors(control)).max() for control in self._controls])
        return 2 * most[~self._is_tap] * (limits.high * limits.nominal).max() ** 2

    def _within(self, program: Program, ranges: Indices, request: Request) -> Solved:
        model, builder, tap = self._edges.model, Builder(program), self._is_tap
        sites = model.bus_site(self._node)
        own, new = model.picks(self._node), model.picks(self._edges.links[:, 1])
        squared = builder.products(own, own, sites)
        behind = builder.products(new, new, model.bus_site(self._edges.links[:, 1]))
        supplied, reach = np.arange(len(program.linear) - (~tap).sum(), len(program.linear)), self._reach()
        for k, control in enumerate(self._controls):
            factors, number = _factors(control.within(*ranges[:, k])), (tap == tap[k])[:k].sum()
            sides = [(factors.min(), 0.0, np.inf), (factors.max(), -np.inf, 0.0)]
            for factor, low, high in sides if len(factors) > 1 else [(factors[0], 0.0, 0.0)]:
                row = builder.rows(Kind.CUT, [k], low, high, 0.0 if tap[k] else -reach[number])
                builder.on_products(row, squared[k], -factor)
                if tap[k]:
                    builder.on_products(row, behind[number])
                else:
                    builder.on_variables(row, supplied[number], 2 * reach[number])
        found = self._plain(builder.build(), request)
        if not found.solution.usable:
            return found
        products, values = found.conic.products(found.solution.x).real, np.zeros(len(tap))
        values[tap], values[~tap] = (
            products[behind],
            reach * (2 * found.conic.variables(found.solution.x)[supplied] - 1),
        )
        shifts = np.where(tap, np.sqrt(abs(values / products[squared])) - 1, 1j * values / products[squared])
        positions = [control.position(shift) for control, shift in zip(self._controls, shifts, strict=True)]
        return found._replace(positions=np.clip(positions, *ranges))

    def _plain(self, program: Program, request: Request) -> Solved:
        conic = self._edges.lift(program)
        solution = self._job.solver(conic.problem, request)
        return Solved(conic, solution, solution.bound)

    def solve(self, program: Program, request: Request) -> Solved:
        """The best whole positions, or the root's own solution if none that were tried have a point."""
        if not self._controls:
            return self._plain(program, request)
        program, serial, seen = self._joined(program), count(), dict[bytes, Solved]()

        def visit(ranges: Indices) -> Solved:
            if (key := ranges.tobytes()) not in seen:
                found = self._within(program, ranges, request)
                if not found.solution.usable:
                    bound = self._job.unsolved(found.conic.problem, found.solution).bound
                    found = found._replace(bound=-np.inf if bound is None else bound)
                seen[key] = found
            return seen[key]

        root, tried = visit(self._ranges), [] if self._last is None else [visit(np.array([self._last] * 2))]
        nodes, closed = [(root.bound, next(serial), self._ranges)], np.inf
        while nodes and nodes[0][0] < np.inf and len(seen) < MOST_NODES and not self._job.late():
            least = min((each.bound for each in tried if each.solution.usable), default=None)
            if least is not None and nodes[0][0] >= least - RELATIVE_GAP * abs(least):
                break
            floor, _, ranges = heapq.heappop(nodes)
            found, (low, high) = visit(ranges), ranges
            at, bound = (low + high) / 2 if found.positions is None else found.positions, max(floor, found.bound)
            if bound < np.inf:
                tried.append(visit(np.array([at.round().astype(int)] * 2)))
            if bound == np.inf or (low == high).all():
                closed = min(closed, bound)
                continue
            which = int(np.argmax(np.where(low < high, abs(at - at.round()), -1)))
            last = min(int(np.floor(at[which])), high[which] - 1)
            for side, end in (1, last), (0, last + 1):
                half = ranges.copy()
                half[side, which] = end
                heapq.heappush(nodes, (bound, next(serial), half))
        best = min((each for each in tried if each.solution.usable), key=lambda each: each.bound, default=root)
        self._last = None if best.positions is None else best.positions.round().astype(int)
        return best._replace(bound=min([closed, *(node[0] for node in nodes)]))
