"""A quick way to the neighbourhood of a local optimum, where a feeder has few variables.

The state follows from the variables, so each Newton step is a small dense quadratic program, which can hold every
limit. Its curvature is made positive. Nothing rests on the result: it is only a start for the polish.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Basis, Smooth
from feeder3ph.solvers.ipopt import dense_quadratic
from feeder3ph.support.arrays import Mask, Reals, Sparse
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.sparse import scaled_rows, widened

# Beyond so many variables, or entries of the dense sensitivities, a sparse interior-point method is the quicker.
MOST_VARIABLES, MOST_ENTRIES = 400, 2e7
MOST_STEPS = 12
ARRIVED = 2e-2  # a step this short, in each variable and coordinate, leaves an error of about its square
FLATTEST = 1e-5  # the least curvature, as a share of the largest slope
BROKEN, AT_A_TIME = 1e-8, 30  # the worst so many of the rows that a step breaks join at once


def _quadratic(
    curvature: Reals, slope: Reals, at: Reals, rows: Sparse, moves: Reals, room: Reals, held: Mask
) -> tuple[Reals, Reals] | None:
    """The d that minimises slope · d + d · curvature · d / 2, with 0 ≤ at + d ≤ 1 and rows @ moves @ d ≤ room; and the
    rows' multipliers. Only the rows that are `held` are made dense, and others join those as they are broken.
    The last column of `moves` is not d's."""
    size = abs(slope).max() or 1.0
    values, vectors = np.linalg.eigh(curvature / size)
    given = {"h": vectors * np.maximum(values, FLATTEST) @ vectors.T, "g": slope / size, "lbx": -at, "ubx": 1 - at}
    while found := dense_quadratic(**given, a=(rows[held] @ moves)[:, :-1], uba=room[held]):
        excess, multipliers = np.where(held, 0, rows @ (moves @ np.r_[found[0], 0]) - room), np.zeros(len(room))
        if not (excess > BROKEN).any():
            multipliers[held] = size * found[1]
            return found[0], multipliers
        worst = np.argsort(-excess)[:AT_A_TIME]
        held[worst[excess[worst] > BROKEN]] = True
    return None


def has_few_variables(model: Model, basis: Basis) -> bool:
    count = len(model.program.linear)
    return 0 < count <= MOST_VARIABLES and count * basis.ties.shape[1] <= MOST_ENTRIES


def approach(model: Model, basis: Basis, guess: Guess, deadline: Deadline) -> Guess | None:
    """A nearly optimal point with its multipliers, or None if the steps found none."""
    program, count, balances = model.program, len(guess.variables), 2 * len(model.draws)
    rows = np.flatnonzero(program.kind != Kind.SOURCE)
    smooth, multipliers = Smooth(model, basis, rows), np.zeros(len(rows))
    at, free = basis.unknowns(model.state(guess.voltages, guess.variables), guess.variables), smooth.size - count
    ties = widened(basis.ties, (len(basis.tied_to), smooth.size))
    high, low = (balances + np.flatnonzero(np.isfinite(ends[rows[balances:]])) for ends in (program.high, program.low))
    limited, sign = np.r_[high, low], np.repeat([1.0, -1.0], [len(high), len(low)])
    ends = np.r_[program.high[rows[high]], program.low[rows[low]]]
    held = np.zeros(len(limited), bool)
    for _ in range(MOST_STEPS):
        values, slopes, gradient = smooth.rows(at), smooth.jacobian(at), smooth.gradient(at)
        equations = sp.vstack([slopes[:balances], ties], format="csr").tocsc()
        given = np.c_[equations[:, free:].toarray(), np.r_[values[:balances], np.zeros(ties.shape[0])]]
        try:
            factors = splu(equations[:, :free])
            # How everything follows each variable, and last, the step that restores the balances.
            moves = np.vstack([-factors.solve(given), np.eye(count, count + 1)])
            multipliers[:balances] = 0
            multipliers[:balances] = -factors.solve((gradient + multipliers @ slopes)[:free], "T")[:balances]
            curvature = moves.T @ (smooth.hessian(at, 1.0, multipliers) @ moves)
            on_rows = scaled_rows(sign, slopes[limited])
            room = sign * (ends - values[limited]) - on_rows @ moves[:, -1]
            slope = (gradient @ moves + curvature[-1])[:-1]
            found = _quadratic(curvature[:-1, :-1], slope, at[free:], on_rows, moves, room, held)
        except (RuntimeError, ValueError):  # a singular state, or numbers that are not finite
            return None
        if found is None or deadline.passed:
            return None
        step = moves @ np.r_[found[0], 1]
        at, multipliers[balances:] = at + step, np.bincount(limited, sign * found[1], len(rows))[balances:]
        if abs(step).max() < ARRIVED:
            z, variables = basis.split(at)
            voltages = (basis.to_state @ z)[: model.network.size]
            return Guess(np.clip(variables, 0, 1), voltages, np.bincount(rows, multipliers, len(program.low)))
    return None
