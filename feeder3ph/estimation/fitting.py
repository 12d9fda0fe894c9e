"""Weighted least squares by Gauss and Newton's method, damped as by Levenberg and Marquardt.

With the residuals r and their slopes H, both over sigma, and the laws C x = c, a step d and what it leaves of r solve

    [ I   H   0  ] [ left ]   [    r    ]
    [ Hᵀ  0   Cᵀ ] [  d   ] = [    0    ]      (Hachtel's system)
    [ 0   C   0  ] [  λ   ]   [ c - C x ]

It is as sparse as the network, and never squares H. Below the readings, H has faint rows that *tether* each terminal's
power where it is. They do not move an optimum, but keep what no reading sees from drifting, and show what that is.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeder3ph.estimation.quantities import Quantities, Quantity
from feeder3ph.estimation.system import System
from feeder3ph.support.arrays import Complexes, Mask, Reals, Sparse
from feeder3ph.support.deadline import Deadline

# A tether's sigma is this many times its quantity's size.
SLACK = 1e3
# With the tethers shaken by their sigma, a quantity that moves by this share of its size is not determined. Either no
# reading sees it, or they leave it a standard deviation of √(LOOSE · SLACK) = 10 times its size.
LOOSE, SHAKES = 0.1, 12
# The fit has converged when a step promises less than this share of the cost, or of 1. Where no step keeps its promise,
# as on a fold of the model or in rounding noise, the second share is still close enough.
CONVERGED, STALLED = 1e-11, 1e-7
MOST_STEPS, STIFFEST = 200, 1e8
# Freed of its anchors, a fit has run away if it takes more steps than this, or moves a power by so many mean sizes.
FREE_STEPS, RUNAWAY = 40, 5.0
TORN = 2.5  # noise does not pull an anchor by so many sigmas, so the script is wrong and must not count
COLUMNS_AT_ONCE = 64
REFINEMENTS = 2  # without them, a switch's admittance leaves noise of 1e-4 in the cost


class Linearised:
    """The factors of Hachtel's system at one state. Changes of state are real: (Re x, Im x)."""

    def __init__(self, fitter: "Fitter", readings: Quantities, state: Complexes, stiffness: float = 1.0) -> None:
        self.count, (laws, values) = len(readings), fitter.system.laws
        self._mismatch = (values - laws @ np.r_[state.real, state.imag]).astype(float)
        self.slopes, self.state = readings.slopes(state), state
        rows = sp.vstack([self.slopes, fitter.tethers.slopes(state) * (stiffness / SLACK)], format="csr")
        self._rows, self._changes = rows.shape[0], slice(rows.shape[0], sum(rows.shape))
        laws = laws.astype(float)
        blocks = [[sp.eye_array(self._rows), rows, None], [rows.T, None, laws.T], [None, laws, None]]
        self._matrix = sp.block_array(blocks, format="csc")
        self._factors = splu(self._matrix)

    def _solve(self, top: Reals, first: int = 0) -> tuple[Reals, Reals]:
        side = np.zeros((self._factors.shape[0], *top.shape[1:]), order="F")
        side[first : first + len(top)] = top
        found = self._factors.solve(side)
        return found[: self.count], found[self._changes]

    def step(self, residuals: Reals) -> tuple[Reals, Complexes]:
        """The residuals that a step would leave, and the state that it leads to."""
        side = np.zeros(self._factors.shape[0])
        side[: self.count], side[len(side) - len(self._mismatch) :] = residuals, self._mismatch
        found = self._factors.solve(side)
        for _ in range(REFINEMENTS):
            found += self._factors.solve(side - self._matrix @ found)
        left, change = found[: self.count], found[self._changes]
        return left, self.state + change[: len(self.state)] + 1j * change[len(self.state) :]

    def response(self, reading: int) -> Reals:
        """What one sigma of error in a reading leaves in every residual."""
        return self._solve(np.ones(1), reading)[0]

    def variances(self, slopes: Sparse) -> tuple[Reals, Reals]:
        """Those of the residuals, and of the estimates of quantities with these slopes, under the readings' noise."""
        left, estimated = np.zeros(self.count), np.zeros(slopes.shape[0])
        for first in range(0, self.count, COLUMNS_AT_ONCE):
            residuals, changes = self._solve(np.eye(min(COLUMNS_AT_ONCE, self.count - first)), first)
            left += np.einsum("ij,ij->i", residuals, residuals)
            moved = slopes @ changes
            estimated += np.einsum("ij,ij->i", moved, moved)
        return left, estimated

    def noise(self) -> Reals:
        """(changes, readings): the change of state for one sigma of error in each reading."""
        return self._solve(np.eye(self.count))[1]

    def loose(self, slopes: Sparse) -> Mask:
        """Which quantities the readings do not determine. Their slopes are over their sizes."""
        shakes = np.random.default_rng(0).standard_normal((self._rows - self.count, SHAKES))
        moved = slopes @ self._solve(shakes, self.count)[1]
        return ~(np.sqrt((moved**2).mean(axis=1)) <= LOOSE)


class Fit(NamedTuple):
    state: Complexes
    cost: float
    converged: bool
    anchored: bool = False


class Fitter:
    def __init__(self, system: System, tethers: Quantities, deadline: Deadline) -> None:
        """Each of the `tethers` has its size for a sigma."""
        self.system, self.tethers, self.deadline = system, tethers, deadline
        self.anchors: list[Quantity] = []  # fitted beside the readings at first, and to the end where need be

    def undetermined(self, readings: Quantities, state: Complexes, slopes: Sparse) -> Mask:
        """As `Linearised.loose`. Amps do not count: they fit a flow in either direction equally well."""
        return Linearised(self, readings.where(~readings.of_kind("amps")), state).loose(slopes)

    def lawful(self, voltages: Complexes, powers: Complexes) -> Complexes:
        """A state near these that obeys the laws."""
        state, nothing = self.system.state(voltages, powers), Quantities([], self.system.states)
        for _ in range(2):  # the second removes the first's rounding
            state = Linearised(self, nothing, state, SLACK).step(np.zeros(0))[1]
        return state

    def fit(self, readings: Quantities, state: Complexes) -> Fit:
        """The local optimum from a lawful state."""
        if not self.anchors:
            return self._descend(readings, state)
        held = self._descend(readings + self.anchors, state)
        if abs(Quantities(self.anchors, readings.states).residuals(held.state)).max() > TORN:
            return self._descend(readings, held.state)
        free, powers = self._descend(readings, held.state, FREE_STEPS), self.system.powers
        if free.converged and abs(powers(free.state) - powers(held.state)).max() <= RUNAWAY * self.system.size.mean():
            return free
        return Fit(held.state, float((readings.residuals(held.state) ** 2).sum()), held.converged, True)

    def _descend(self, readings: Quantities, state: Complexes, most_steps: int = MOST_STEPS) -> Fit:
        """The laws are linear, so every step keeps them."""
        residuals, stiffness = readings.residuals(state), 1.0
        cost = float(residuals @ residuals)
        for _ in range(most_steps):
            try:
                left, trial = Linearised(self, readings, state, stiffness).step(residuals)
            except RuntimeError:  # singular: a voltage has collapsed
                break
            found = readings.residuals(trial)
            gained, promise = cost - float(found @ found), float((residuals - left) @ (residuals + left))
            if gained > 0:
                state, residuals, cost = trial, found, float(found @ found)
            # A stiffer tether shortens the step, so only a promise at the slackest, or a broken one, says anything.
            promised = abs(promise) if stiffness == 1 or not gained > 0.25 * promise else np.inf
            if promised <= (CONVERGED if gained > 0.25 * promise else STALLED) * max(cost, 1):
                return Fit(state, cost, True)
            if not gained > 0.25 * promise:
                stiffness = max(4 * stiffness, 0.1 * SLACK)
            elif gained > 0.75 * promise:
                stiffness = max(stiffness / 5, 1.0)
            if stiffness > STIFFEST or self.deadline.passed:
                break
        return Fit(state, cost, False)
