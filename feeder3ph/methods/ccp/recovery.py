"""The tightened second-order cone relaxation and penalty convex-concave recovery (Tian and Wu), for one phase.

A point of the cones is a power flow when each edge's 2×2 block Z has rank one and the angles add up around each loop.
The first condition, tr Z - λ_max(Z) ≤ 0, is a difference of convex functions. Each pass linearises its concave part
at the last point, which leaves the slack wᴴ Z w for the last lesser eigenvector w. The angles follow their tangents,
arg W ≈ arg W₀ + Im(W / W₀), with a slack on each loop. The slacks are charged τ, which grows while any stays.
"""

from dataclasses import replace
from math import isfinite

import numpy as np
import scipy.sparse as sp

from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.program import Builder, Kind, Program
from feeder3ph.methods.ccp import loops
from feeder3ph.methods.ccp.discrete import Positions, Solved, detached
from feeder3ph.methods.ccp.edges import Edges
from feeder3ph.methods.job import BOUND_TOLERANCE, Job, Outcome
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.cuts import convexify
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.support.arrays import Sparse
from feeder3ph.support.errors import InputError
from partition.greedy import block_entries

# (error in power that counts as none, as a share of the case's; relative change in cost that counts as none; solver
# tolerance). An unpolished point must meet its limits to 1e-5 after a power flow. A start for the polish need not.
FINAL, FOR_POLISH = (1e-8, 1e-6, 1e-10), (1e-4, 1e-4, 1e-7)
# τ is in units of the case's mean price, for a slack measured as power. A larger τ also shortens the steps.
FIRST_PENALTY, LARGEST_PENALTY, GROWTH = 0.01, 1e4, 2.0
# A loop's slack does not shorten the steps, so it is charged this much more than an edge's, and never less
# than this many times the mean price.
LOOP_PENALTY = 10.0
MAX_PASSES = 100


class Iterate:
    """A solution of the cones, and how far it is from a power flow."""

    def __init__(self, solved: Solved, cycles: Sparse) -> None:
        conic, solution, _, self.positions = solved
        self.edges, self.solution, self.cycles = conic.edges, solution, cycles
        model, x = conic.edges.model, solution.x
        products = conic.products(x)
        self.variables, self.squared = conic.variables(x)[: len(model.offers.owner)], products[model.draws.squared].real
        self.cost = model.program.cost(products[: len(model.program.objective)], self.variables)
        blocks = conic.edges.blocks(x)
        values, vectors = np.linalg.eigh(blocks)
        self.across, self.lesser = blocks[:, 0, 1], vectors[:, :, 0]
        self.rank_ratio = float((abs(values[:, 0]) / values[:, 1]).max(initial=0))
        self.turn = np.angle(np.exp(1j * (cycles @ np.angle(self.across))))
        # Both errors as powers. An error in angle drives a flow through the loop's whole impedance.
        self.slack, self.loop_stiffness = (
            values[:, 0] * self.edges.stiffness,
            1 / (abs(cycles) @ (1 / self.edges.stiffness)),
        )
        self.error = float(np.r_[self.slack, abs(self.turn) * self.loop_stiffness, 0].max())

    def convexified(self, penalty: float, tangents: bool) -> Program:
        """The next pass's program. With `tangents`, the loads that follow the voltage are linearised too."""
        edges, box = self.edges, self.edges.enclosure.box
        squared = np.clip(self.squared, box.low**2, box.high**2) if tangents else None
        builder = Builder(edges.with_current_law(convexify(edges.model, box, squared)))
        lesser = edges.forms(*self.lesser.conj().T)
        slacks = builder.products(lesser, lesser, edges.site)
        across = builder.products(edges.forms(1.0, 0.0), edges.forms(0.0, 1.0), edges.site)
        rows, entries = builder.rows(Kind.CUT, range(len(self.turn)), 0.0, 0.0, self.turn), sp.coo_array(self.cycles)
        builder.on_products(rows[entries.row], across[entries.col], -1j * entries.data / self.across[entries.col])
        sites = edges.site[self.cycles.indices[self.cycles.indptr[:-1]]]
        sides = np.array([builder.variables(sites), builder.variables(sites)])
        builder.on_variables(rows, sides, np.array([[np.pi], [-np.pi]]))
        program = builder.build()
        program.objective[slacks] = penalty * edges.stiffness
        program.linear[sides] = np.pi * self.loop_stiffness * LOOP_PENALTY * max(penalty, 1.0)
        return program


def recover(job: Job, programs: Positions, point: Iterate) -> Iterate:
    """The last point that is a power flow, or else the nearest to one."""
    exact, settled, tolerance = FOR_POLISH if job.options.polish else FINAL
    best, penalty = point, FIRST_PENALTY
    for number in range(1, 1 + MAX_PASSES):
        if job.late():
            break
        program = point.convexified(penalty, not job.options.polish)
        solved = programs.solve(program, job.request("interior point", tolerance=tolerance))
        if not solved.solution.usable:
            break
        last, point = point, Iterate(solved, point.cycles)
        job.note("convex-concave", number, point.cost, rank_ratio=point.rank_ratio, residual=point.error)
        if point.error <= max(exact, best.error):
            best = point
        still = abs(point.cost - last.cost) <= settled * abs(point.cost)
        if still and (point.error <= exact or penalty == LARGEST_PENALTY):
            break
        # An error in the loops' tangents goes by itself as the steps shrink, so only a stall raises τ for it.
        if still or point.slack.max(initial=0) > exact:
            penalty = min(GROWTH * penalty, LARGEST_PENALTY)
    return best


def run(job: Job) -> Outcome:
    model, network = job.model, job.model.network
    if (widest := np.bincount(network.node_bus).max()) > 1:
        raise InputError(
            f"--method ccp does not apply to {network.name}: it is for one-phase networks, and this one has buses "
            f"with {widest} nodes. Use convex-iteration, smooth-rank or moment"
        )
    case, links = model.case, np.zeros((0, 2), int)
    if case.controls:
        if model.follows_dispatch:
            raise InputError(
                f"--method ccp decides taps and shunts only on a MATPOWER case, and {network.name} is a feeder. "
                "Use convex-iteration"
            )
        plain, links = detached(case)
        model = formulate(plain)
        geometry = Geometry(model, lay_out(model, block_entries), job.ranks)
        assert model.unit == job.model.unit
        job = replace(job, model=model, geometry=geometry, _built=[])
    enclosure = job.geometry.discs.enclose(model, Box.of(model))
    if enclosure.empty:
        return Outcome(bound=float("inf"))
    edges = Edges(model, job.geometry, enclosure, links)
    programs = Positions(job, edges, case)
    program = loops.tighten(edges, edges.with_current_law(convexify(model, enclosure.box)))
    solved = programs.solve(program, job.request("interior point", keep=not case.controls, tolerance=BOUND_TOLERANCE))
    if solved.bound == np.inf:
        return Outcome(bound=solved.bound)
    if not solved.solution.usable:
        return job.unsolved(solved.conic.problem, solved.solution)
    # The stiffest edges make the tree, since an error in their angle would drive the largest flow.
    cycles, forest = loops.cycle_basis(edges.joined, np.argsort(-edges.stiffness, kind="stable"))
    root = Iterate(solved, cycles)
    job.note("relaxation", bound=solved.bound, rank_ratio=root.rank_ratio, residual=root.error)
    point = recover(job, programs, root)
    voltages = loops.voltages(edges, forest, point.solution.x[: edges.nodes], point.across)[: network.size]
    bound = solved.bound if isfinite(solved.bound) else None
    return Outcome([Guess(point.variables, voltages, positions=point.positions)], bound, point.rank_ratio)
