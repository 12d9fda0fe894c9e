"""The polish: Ipopt on the program itself, from a method's point. From a cold start it is also the method `local`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.limits import by_row
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Basis, Smooth, adjoint
from feeder3ph.relaxation import screening
from feeder3ph.solvers.ipopt import Ipopt, LocalSolution
from feeder3ph.support.arrays import Indices, Mask, Reals
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.sparse import widened

# Ipopt is given the limits that are close to binding. The rest join if its answer breaks them by this much.
BROKEN = 1e-8


@dataclass(frozen=True, eq=False)
class Polished:
    status: str  # Ipopt's
    solved: bool
    guess: Guess
    bound_multipliers: Reals  # of the variables


def _excess(model: Model, guess: Guess) -> Reals:
    program = model.program
    values = program.row_values(program.products(model.state(guess.voltages, guess.variables)), guess.variables)
    return screening.excess(program, values).max(axis=1)


def with_limits_as_needed(
    model: Model,
    guess: Guess,
    solve: Callable[[Indices, Guess], tuple[Polished, Reals | float]],
    first: Mask | bool = False,
    resume: bool = False,
) -> Polished:
    """Call `solve` with more and more of the rows, until its point breaks none by more than the slack it returns.

    The rows `first` are carried from the start. With `resume`, each further solve starts where the last ended.
    """
    program = model.program
    margin = by_row(program.kind, lambda limit: limit.polished_margin if model.follows_dispatch else np.inf, np.inf)
    carried: Mask = ((_excess(model, guess) > -margin) | first) & (program.kind != Kind.SOURCE)
    while True:
        polished, allowed = solve(np.flatnonzero(carried), guess)
        excess = _excess(model, polished.guess) - allowed
        broken = (excess > BROKEN) & ~carried & np.isfinite(margin)
        if not polished.solved or not broken.any():
            return polished
        carried |= (excess > -margin) & np.isfinite(margin)
        if resume:
            guess = polished.guess


def unpack(model: Model, basis: Basis, rows: Indices, found: LocalSolution) -> Polished:
    z, rest = basis.split(found.unknowns)
    count, multipliers = len(model.program.linear), np.zeros(len(model.program.low))
    multipliers[rows] = found.multipliers[: len(rows)]
    guess = Guess(np.clip(rest[:count], 0, 1), (basis.to_state @ z)[: model.network.size], multipliers)
    return Polished(found.status, found.solved, guess, found.bound_multipliers[2 * len(z) :][:count])


def unit_bounds(free: int, size: int) -> tuple[Reals, Reals]:
    return np.where(np.arange(size) < free, -np.inf, 0.0), np.where(np.arange(size) < free, np.inf, 1.0)


def _warm_multipliers(
    model: Model, smooth: Smooth, ties: sp.csr_array, start: Reals, given: Reals
) -> tuple[Reals, Reals]:
    """Multipliers for the rows, the ties and the bounds that are stationary at the start, given those of the limits."""
    jacobian, gradient, free = smooth.jacobian(start), smooth.gradient(start), smooth.size - len(model.program.linear)
    on_rows, on_ties, balances = given.copy(), np.zeros(ties.shape[0]), 2 * len(model.draws)
    if model.follows_dispatch:
        on_rows[:balances] = 0
        found = adjoint(sp.vstack([jacobian[:balances], ties])[:, :free], (gradient + on_rows @ jacobian)[:free])
        on_rows[:balances], on_ties = found[:balances], found[balances:]
    return np.r_[on_rows, on_ties], np.r_[np.zeros(free), -(gradient + on_rows @ jacobian)[free:]]


def polish(model: Model, basis: Basis, guess: Guess, deadline: Deadline, hasty: bool = False) -> Polished:
    """`hasty` is for a cold start among many offers. It carries the limits at their ports, where most will bind."""
    program = model.program

    def solve(rows: Indices, guess: Guess) -> tuple[Polished, float]:
        smooth = Smooth(model, basis, rows)
        ties = widened(basis.ties, (len(basis.tied_to), smooth.size))
        start = basis.unknowns(model.state(guess.voltages, guess.variables), guess.variables)
        bounds = unit_bounds(smooth.size - len(guess.variables), smooth.size)
        limits = np.r_[program.low[rows], basis.tied_to], np.r_[program.high[rows], basis.tied_to]
        ipopt, found = Ipopt(smooth, ties, hasty), None
        if guess.multipliers is not None:
            warm = _warm_multipliers(model, smooth, ties, start, guess.multipliers[rows])
            found = ipopt.solve(start, bounds, limits, deadline, warm)
        if found is None or not (found.solved or deadline.passed):
            found = ipopt.solve(start, bounds, limits, deadline)
        return unpack(model, basis, rows, found), 0.0

    # A cold start is farther from the optimum than any point that a solve ends at.
    return with_limits_as_needed(model, guess, solve, screening.at_offers(model) if hasty else False, resume=hasty)
