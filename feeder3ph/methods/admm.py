"""Convex iteration with each rank as a party of its own, agreeing with its neighbours by ADMM.

Plain ADMM from nothing is too slow, so it starts from a power flow: the boundary values are that state's, and the
multipliers its marginal prices. The ranks first agree on the relaxation, which gives the bound, and then on rank one.
"""

import numpy as np
import scipy.sparse as sp

from feeder3ph.decomposition.currents import CurrentCoordinates
from feeder3ph.formulation.guess import Guess, cold_starts, settled
from feeder3ph.formulation.smooth import Smooth, adjoint
from feeder3ph.methods.convex_iteration import direction
from feeder3ph.methods.job import Job, Outcome
from feeder3ph.relaxation.lifting import Lifted
from feeder3ph.relaxation.relaxed import Point
from feeder3ph.solvers.admm import Boundary, Consensus
from feeder3ph.solvers.blocks import Request, Solution
from feeder3ph.solvers.hermitian import bilinear, pack, unpack
from feeder3ph.support.arrays import Complexes, Reals

STIFFNESS = 0.05  # the first ρ
REGION_TOLERANCE = 1e-8
SHARE_FOR_BOUND = 0.6  # of the rounds
NEARLY = 1e-3  # a residual at which the relaxation's cost can be believed
# Keyed by whether a polish follows: the residual that counts as agreement, and the ratio that counts as rank one.
AGREED, RANK_ONE = {True: 2e-5, False: 1e-6}, {True: 1e-5, False: 1e-6}
WEIGHT, GROWTH, ROUNDS_PER_DIRECTION, SETTLED = 0.003, 4.0, 30, 1e-4


def _power_flow(job: Job) -> tuple[Complexes, Complexes]:
    """All areas' z with the offers idle, and each overlap coordinate's marginal cost ν, in Re(conj(ν) · overlap)."""
    model, coordinates = job.model, job.geometry.coordinates
    guess = settled(model, cold_starts(model)[1])
    state = model.state(guess.voltages, guess.variables)
    if not isinstance(coordinates, CurrentCoordinates):
        return coordinates.from_state(state), np.zeros(coordinates.ties.shape[0])
    basis, balances = job.geometry.basis(model), 2 * len(model.draws)
    smooth, at = Smooth(model, basis, np.arange(balances)), basis.unknowns(state, guess.variables)
    free = basis.ties.shape[1]
    equations = sp.vstack([smooth.jacobian(at)[:, :free], basis.ties])
    real, imaginary = adjoint(equations, smooth.gradient(at)[:free])[balances:].reshape(2, -1)
    return basis.split(at)[0], np.nan_to_num(real + 1j * imaginary)[:-1]


def _overlap_prices(coordinates: CurrentCoordinates, area: int, z: Complexes, marginal: Complexes) -> Reals:
    """The packed Y that gives the overlap o its marginal cost, Y o = -ν / 2. As far as it can, Y is a price on the
    real and reactive power that crosses each node, which leaves each region a problem like the whole."""
    chart, norton = coordinates.charts[area], coordinates.nortons[area]
    shared, slope = chart.own @ z, -marginal / 2
    voltages = chart.rows[: len(norton.outlet)] @ np.linalg.pinv(chart.own)
    currents = norton.admittance @ voltages
    currents[:, len(shared) - norton.outlet.shape[1] :] += norton.outlet
    power = bilinear(voltages, currents)
    forms = unpack(np.vstack([power.real, power.imag]))
    slopes = (forms @ shared).T
    prices = np.linalg.lstsq(np.vstack([slopes.real, slopes.imag]), np.r_[slope.real, slope.imag], rcond=1e-6)[0]
    rest, unit = slope - slopes @ prices, shared / np.vdot(shared, shared).real
    half = np.outer(rest - np.vdot(shared, rest).real * unit / 2, unit.conj())
    return pack(np.tensordot(prices, forms, 1) + half + half.conj().T)


def _start(job: Job) -> Point:
    """The power flow as a point of the relaxation, with multipliers for its rows."""
    relaxation, coordinates = job.relaxation, job.geometry.coordinates
    lifted, lifter, (z, marginal) = relaxation.lift(), relaxation.lifter, _power_flow(job)
    vectors = np.split(z, coordinates.start[1:-1])
    x, y = np.zeros(len(lifted.problem.cost)), np.zeros(len(lifted.problem.rhs))
    for area in lifter.areas.tolist():
        block = pack(np.outer(vectors[area], vectors[area].conj()))
        x[lifter.begin[area] : lifter.begin[area] + len(block)] = block
    if isinstance(coordinates, CurrentCoordinates):
        marginals = np.split(marginal, np.cumsum([len(chart.above) for chart in coordinates.charts]))
        for child, rows in lifter.edges.items():
            y[len(lifted.held_rows) + rows] = _overlap_prices(coordinates, child, vectors[child], marginals[child])
    else:
        # No power flow says what power is worth where generators set the price: take their mean.
        program, conic = job.model.program, lifted.rows
        price = program.cost(0 * program.objective, np.ones(len(program.linear))) - program.offset
        price /= max(job.model.draws.supply.sum().real, 1e-9)
        real = np.flatnonzero(np.isin(lifted.held_rows, np.flatnonzero(conic.source < len(job.model.draws))))
        y[real] = price / conic.scale[lifted.held_rows[real]]
    return Point(relaxation, lifted, Solution("optimal", x, y, np.nan, -np.inf, 0.0, 0))


class Negotiation:
    def __init__(self, job: Job) -> None:
        self.job, self.relaxation = job, job.relaxation
        self.point = _start(job)
        boundary, start = Boundary(self.point.lifted.problem), self.point.solution
        stiffness = STIFFNESS * job.geometry.coordinates.consensus_scale
        self.consensus = Consensus(boundary, boundary.values(start.x), start.y[boundary.rows], stiffness)
        self.bound, self.failed = -np.inf, False

    def may_go_on(self, share_of_rounds: float = 1.0) -> bool:
        return (
            not (self.job.late() or self.failed)
            and self.consensus.rounds < share_of_rounds * self.job.options.max_rounds
        )

    def round(self, lifted: Lifted, penalty: Reals | None = None) -> None:
        job, consensus = self.job, self.consensus
        if lifted is not self.point.lifted:
            consensus.move_to(Boundary(lifted.problem))
        cost = lifted.problem.cost if penalty is None else lifted.penalised(penalty)
        request = Request(REGION_TOLERANCE, consensus.solution, deadline=job.deadline)
        self.point = Point(self.relaxation, lifted, consensus.round(cost, job.solver, request))
        self.failed = job.ranks.any(not self.point.usable)
        if penalty is None:
            self.bound = max(self.bound, consensus.boundary.bound(self.point.solution.y))
            if self.failed and consensus.boundary.some_region_is_infeasible(job.solver, job.deadline):
                self.bound = np.inf
        job.note("admm", consensus.rounds, self.point.cost, self.bound, residual=consensus.primal_residual)

    def admit_broken(self) -> bool:
        return not self.failed and self.relaxation.admit_broken(self.point.solution.x)

    def relax(self) -> None:
        """Agree on the plain relaxation, until its bound is close enough to serve the gap that was asked for."""
        consensus, gap = self.consensus, self.job.options.target_gap
        while self.may_go_on(SHARE_FOR_BOUND) and self.bound < np.inf:
            self.round(self.relaxation.lift())
            cost = self.point.cost
            close = cost - self.bound < gap / 4 * abs(cost) and consensus.primal_residual < NEARLY
            if (close or consensus.rounds % 5 == 1) and self.admit_broken():
                continue
            if close:
                return

    def iterate(self) -> bool:
        """Convex iteration, with a new direction each time the ranks nearly agree. Says whether it converged."""
        consensus, polish = self.consensus, self.job.options.polish
        weights, agreed, before = WEIGHT * self.relaxation.area_shares(), AGREED[polish], np.inf
        while self.may_go_on():
            penalty = direction(self.point, weights)
            lifted = self.relaxation.lift(None if polish else self.point.squared_voltages())
            consensus.forget()
            for _ in range(ROUNDS_PER_DIRECTION):
                self.round(lifted, penalty)
                if consensus.residual < agreed or not self.may_go_on():
                    break
            if self.admit_broken() or self.failed:
                continue
            if self.point.rank_ratio > RANK_ONE[polish]:
                weights = weights * GROWTH
            elif consensus.residual < agreed and abs(before - self.point.cost) < SETTLED * abs(self.point.cost):
                return True
            before = self.point.cost
        return False


def run(job: Job) -> Outcome:
    if job.relaxation.enclosure.empty:
        return Outcome(bound=np.inf)
    talks = Negotiation(job)
    talks.relax()
    converged, consensus = talks.bound < np.inf and talks.iterate(), talks.consensus
    if talks.bound == np.inf:
        return Outcome(bound=np.inf)
    guesses = [] if talks.failed or not consensus.rounds else [Guess(talks.point.variables(), talks.point.voltages())]
    report = {
        "converged": converged,
        "rounds": consensus.rounds,
        "overlap_residual": consensus.primal_residual if guesses else None,
        "dual_residual": consensus.dual_residual if guesses else None,
        "cost": job.ranks.from_first(lambda: job.judge(job).cost_of(guesses[0])) if guesses else None,
    }
    cause = "a region could not be solved" if talks.failed else "it ran out of rounds"
    cause = "it ran out of time" if job.late() else cause
    warning = f"ADMM did not converge: {cause} after {consensus.rounds} rounds"
    warning += f", with overlaps {consensus.primal_residual:.1e} apart." if guesses else "."
    return Outcome(
        guesses,
        talks.bound if talks.bound > -np.inf else None,
        talks.point.rank_ratio if guesses else None,
        warnings=() if converged else (warning,),
        admm=report,
    )
