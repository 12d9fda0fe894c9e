"""The next positions to try: a small mixed-integer program, near the best trial and at none that was tried.

It minimises the highest of the trials' tangents of the cost, within the best trial's linearised limits and those that
the other trials broke. Its binaries say that a control is at least at some position, so that a branch on one of them
halves a range.
"""

import numpy as np
import scipy.sparse as sp

from feeder3ph.certify.controls.linear import Affine, Linearisation
from feeder3ph.solvers.milp import solve_milp
from feeder3ph.support.arrays import Indices, Reals, Sparse
from feeder3ph.support.deadline import Deadline

# How far from the best trial the tangents are believed: in positions, in an offer's range, and in a voltage.
WINDOW, OFFER_WINDOW, VOLTAGE_WINDOW = 3, 0.5, 0.03
WORTH_A_TRIAL = 2e-6  # a predicted gain, as a share of the cost
# A linearised limit may be missed by this much, about its own error, lest a setting just inside it be overlooked.
LEEWAY = 3e-5
# The program's objective is in this share of the turnover, so that gains worth a trial stand above HiGHS's tolerances.
COST_UNIT = 1e-4
BREAKING_PRICE = 1e2  # turnovers for each unit by which the worst limit is broken: far above any shadow price
# Limits join the program this many at a time, in at most so many rounds, as its answers break them.
ROWS_AT_A_TIME, MOST_ROUNDS = 6, 60
MILP_GAP, MOST_NODES = 0.05, 200  # of the gain: the program only suggests, so a rough answer will do


def _joined(functions: list[Affine]) -> Affine:
    return Affine(*(np.concatenate(part) for part in zip(*functions, strict=True)))


class Proposer:
    def __init__(self, ranges: Indices) -> None:
        low, high = ranges
        self._owner = np.repeat(np.arange(len(low)), high - low + 1)
        self._position = np.concatenate([np.arange(a, b + 1) for a, b in zip(low, high, strict=True)])
        self._tangents: list[Affine] = []
        self._broken: list[Affine] = []  # each should be at most 0
        self._sides = np.zeros(0, int)  # the limits that earlier programs needed

    def learn(self, linear: Linearisation) -> None:
        self._tangents.append(linear.cost)
        self._broken.append(linear.sides(linear.worst(linear.values, LEEWAY, ROWS_AT_A_TIME)))

    def gains(self, linear: Linearisation, positions: Indices) -> Reals:
        """For each control, about what one position is worth, in the result's units."""
        beside = abs(self._position - positions[self._owner]) == 1
        slopes = abs(linear.cost.slopes[0, : len(beside)]) * beside * linear.unit
        return np.bincount(self._owner, slopes) / np.bincount(self._owner, beside)

    def propose(
        self, linear: Linearisation, positions: Indices, feasible: bool, tried: Indices, deadline: Deadline
    ) -> tuple[Indices, Reals] | None:
        """The positions and the offers' variables, or None if nothing near promises a gain. The first three arguments
        are the best trial's."""
        count, here = len(self._owner), np.r_[self._position == positions[self._owner], linear.parameters]
        # A tangent that passes above the best trial is lowered to it: the cost is only nearly convex.
        now, (levels, slopes) = float(linear.cost.at(here)[0]), _joined(self._tangents)
        tangents = Affine(np.minimum(levels - now, -slopes @ here), slopes)
        seen = np.c_[tried[:, self._owner] == self._position, np.zeros((len(tried), len(linear.parameters)))]
        window = _Window(self._owner, abs(self._position - positions[self._owner]) <= WINDOW, linear, deadline)
        # The leeway would be a gain that is not there, if offers could use it up.
        leeway, limits = LEEWAY * (not len(linear.parameters)), _joined([*self._broken, linear.sides(self._sides)])
        for whole in False, True:  # the cheap linear program finds most of the limits
            for _ in range(MOST_ROUNDS):
                found = window.solve(tangents, Affine(limits.constant - leeway, limits.slopes), seen, whole)
                if found is None:
                    return None
                point, gain, broken = found
                if feasible and (broken > LEEWAY or gain > -WORTH_A_TRIAL * abs(now)):
                    return None
                sides = np.setdiff1d(
                    linear.worst(linear.predicted(point), broken + 2 * LEEWAY, ROWS_AT_A_TIME), self._sides
                )
                if not len(sides):
                    break
                self._sides, limits = np.r_[self._sides, sides], _joined([limits, linear.sides(sides)])
        return self._position[point[:count] > 0.5], np.clip(point[count : count + linear.offers], 0, 1)


class _Window:
    """The (b, y) of `Affine` near the best trial, as origin + basis @ (u, y) for binaries u."""

    def __init__(self, owner: Indices, allowed: Indices, linear: Linearisation, deadline: Deadline) -> None:
        places, parameters, self._deadline = np.flatnonzero(allowed), linear.parameters, deadline
        first = np.r_[True, np.diff(owner[places]) > 0]
        above, unit = places[~first], sp.eye_array(len(owner), format="csc")
        self._basis: Sparse = sp.block_diag([unit[:, above] - unit[:, above - 1], sp.eye_array(len(parameters))], "csr")
        self._origin = np.r_[np.isin(np.arange(len(owner)), places[first]), np.zeros(len(parameters))]
        self._order = self._basis[above].toarray()  # no b is negative
        offer = np.arange(len(parameters)) < linear.offers
        reach = np.where(offer, OFFER_WINDOW, VOLTAGE_WINDOW)
        self._lower = np.r_[np.zeros(len(above)), np.maximum(parameters - reach, 0)]
        self._upper = np.r_[np.ones(len(above)), np.minimum(parameters + reach, np.where(offer, 1, np.inf))]

    def _reachable(self, functions: Affine, floor: float) -> Affine:
        """In (u, y), and without those that cannot rise above `floor`."""
        constant, slopes = functions.at(self._origin), functions.slopes @ self._basis
        kept = constant + np.maximum(slopes * self._lower, slopes * self._upper).sum(axis=1) > floor
        return Affine(constant[kept], slopes[kept])

    def solve(self, tangents: Affine, limits: Affine, seen: Reals, whole: bool) -> tuple[Reals, float, float] | None:
        """The (b, y), the change in cost, and how far the worst limit is broken."""
        parts = [
            (Affine(np.zeros(len(self._order)), -self._order), 1.0, (0, 0)),
            (self._reachable(Affine(1 - seen.sum(axis=1), seen), 0.0), 1.0, (0, 0)),
            (self._reachable(tangents, -np.inf), COST_UNIT, (-1, 0)),
            (self._reachable(limits, 0.0), COST_UNIT, (0, -1)),
        ]
        rows = np.vstack([np.c_[part.slopes / unit, np.tile(on, (len(part.slopes), 1))] for part, unit, on in parts])
        high = np.concatenate([-part.constant / unit for part, unit, _ in parts])
        cost = np.r_[np.zeros(len(self._lower)), 1, BREAKING_PRICE]
        bounds = np.r_[self._lower, -np.inf, 0], np.r_[self._upper, np.inf, np.inf]
        binary, ends = np.arange(len(cost)) < whole * len(self._order), (np.full(len(high), -np.inf), high)
        x = solve_milp(cost, sp.csr_array(rows), ends, bounds, binary, self._deadline, MILP_GAP, MOST_NODES).x
        return None if x is None else (self._origin + self._basis @ x[:-2], x[-2] * COST_UNIT, x[-1] * COST_UNIT)
