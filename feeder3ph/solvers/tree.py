"""The tree interior-point solver: primal-dual, Nesterov-Todd scaling, Mehrotra's corrector, infeasible start.

With residuals r_p = b - A x - g y (g is the rows' softness) and r_d = c - Aᵀy - s, each direction solves

    A Δx + g Δy = r_p,    Aᵀ Δy + Δs = r_d,    Δx̃ + Δs̃ = T,

through (M + g) Δy = r_p - A R (T - r̃_d) Rᴴ. Ranks exchange overlap data inside `SchurTree` and a few scalars here,
so any number of them takes the same steps.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feeder3ph.solvers.blocks import BlockProblem, Request, Solution, Status, Waypoint
from feeder3ph.solvers.fronts import SchurTree
from feeder3ph.solvers.hermitian import identity
from feeder3ph.solvers.scaling import Scaling
from feeder3ph.support.arrays import Reals

MAX_STEPS = 120
# Near the limit of precision, this many steps without a better iterate end the solve.
PATIENCE, NEARLY_DONE = 4, 1e-5
# Once x · s is this small a share of the error, rounding holds the rest, and no further step would remove it.
EXHAUSTED = 1e-2
# A warm start that has not halved its residuals in this many steps was too close to the boundary: start cold.
TRIAL_STEPS = 4
# A cold start that ends above this error is taken to have begun inside the optimum, and moves this much farther out.
HOPELESS, FAR_START = 1e-3, 1e3
REFINEMENTS = 3
# The duality gap is relative to the objective, or to this if the objective is smaller.
SMALLEST_OBJECTIVE = 1e-2


class Direction(NamedTuple):
    x: Reals
    y: Reals
    s: Reals
    scaled_x: Reals
    scaled_s: Reals


class Measures(NamedTuple):
    primal: float
    dual: float
    complementarity: float
    primal_residual: float
    dual_residual: float
    late: bool

    @property
    def exhausted(self) -> bool:
        return self.complementarity < EXHAUSTED * self.error * max(abs(self.primal), SMALLEST_OBJECTIVE)

    @property
    def error(self) -> float:
        gap = max(self.complementarity, abs(self.primal - self.dual)) / max(abs(self.primal), SMALLEST_OBJECTIVE)
        return max(gap, self.primal_residual, self.dual_residual) if np.isfinite(gap) else np.inf


class Iterate:
    """The point (x, y, s) and the step from it."""

    def __init__(self, problem: BlockProblem, schur: SchurTree, request: Request, reach: float = 1.0) -> None:
        self.reach = reach
        self.problem, self.schur, self.ranks, self.request = problem, schur, problem.ranks, request
        self.matrix, self.transposed = schur.matrix, schur.matrix.T
        self.rhs = problem.rhs[schur.row_order]
        self.softness = None if problem.softness is None else problem.softness[schur.row_order]
        self.unit = identity(problem.cone_order)
        self.degree = self.ranks.sum(problem.cone_order.sum())
        self.path: list[Waypoint] = []
        self.x, self.y, self.s = self._start()
        try:
            self.scaling, self.broken = Scaling(problem.cone_order, self.x, self.s), False
        except np.linalg.LinAlgError:  # rounding has put a warm start on its cone's edge
            self.scaling, self.broken = Scaling(problem.cone_order, self.unit, self.unit), True

    def _start(self) -> tuple[Reals, Reals, Reals]:
        start, waypoint = self.request.start, self.request.waypoint
        if start and waypoint:
            self.path = [earlier for earlier in start.path if earlier.gap > waypoint.gap]
            return waypoint.x, waypoint.y[self.schur.row_order], waypoint.s
        # A start must lie beyond the optimum, on both sides.
        dual = self.problem.dual_scale * max(1.0, self.ranks.max(abs(self.problem.cost).max(initial=0)))
        return self.reach * self.unit, np.zeros(len(self.rhs)), self.reach * dual * self.unit

    def _give(self, y: Reals) -> Reals | float:
        return 0.0 if self.softness is None else self.softness * y

    def measure(self) -> Measures:
        problem = self.problem
        self.primal_residual = self.rhs - self.matrix @ self.x - self._give(self.y)
        self.dual_residual = problem.cost - self.transposed @ self.y - self.s
        soft = float(np.sum(self._give(self.y) * self.y)) / 2
        table = self.ranks.each(
            problem.cost @ self.x + problem.offset + soft,
            self.rhs @ self.y + problem.offset - soft,
            np.nan if self.broken else self.scaling.point @ self.scaling.point,
            self.schur.largest(self.primal_residual),
            abs(self.dual_residual).max(initial=0),
            self.request.deadline.passed,
        )
        primal, dual, complementarity = table[:, :3].sum(axis=0).tolist()
        primal_residual, dual_residual, late = table[:, 3:].max(axis=0).tolist()
        return Measures(primal, dual, complementarity, primal_residual, dual_residual, bool(late))

    def _direction(self, free: Reals, target: Reals, scaled_residual: Reals, accuracy: float | None) -> Direction:
        """`free` is R (T - r̃_d) Rᴴ, the Δx of Δy = 0. Each round removes what is left of the primal residual."""
        x, y, s, scaled_x = free, np.zeros(len(self.rhs)), self.dual_residual, target - scaled_residual
        left, previous = self.primal_residual - self.matrix @ x, np.inf
        for _ in range(1 + REFINEMENTS):
            correction = self.schur.solve(left)
            pushed = self.transposed @ correction
            scaled = self.scaling.scale_dual(pushed)
            y, s, scaled_x = y + correction, s - pushed, scaled_x + scaled
            if accuracy is None:
                break
            x = x + self.scaling.unscale_primal(scaled)
            left = self.primal_residual - self.matrix @ x - self._give(y)
            size = self.ranks.max(self.schur.largest(left))
            if not accuracy < size < previous / 2:
                break
            previous = size
        return Direction(x, y, s, scaled_x, target - scaled_x)

    def _lengths(self, least_primal: float, least_dual: float, fraction: float) -> tuple[float, float]:
        least = self.ranks.each(least_primal, least_dual).min(axis=0)
        primal, dual = (fraction / np.maximum(-least, fraction)).tolist()
        # Soft rows tie y to x, so both must move alike.
        return (primal, dual) if self.softness is None else (min(primal, dual),) * 2

    def _extremes(self, direction: Reals) -> tuple[float, float]:
        return self.scaling.extremes(direction) if np.isfinite(direction).all() else (np.nan, np.nan)

    def step(self, now: Measures) -> None:
        scaling, point = self.scaling, self.scaling.point
        self.schur.factor(scaling, self.softness)
        residual = scaling.scale_dual(self.dual_residual)

        affine = self._direction(scaling.unscale_primal(-point - residual), -point, residual, None)
        least, greatest = self._extremes(affine.scaled_x)
        primal, dual = self._lengths(least, -1 - greatest, 1.0)  # Δs̃ = -Λ - Δx̃
        reached = self.ranks.sum((point + primal * affine.scaled_x) @ (point + dual * affine.scaled_s))
        centring = min(1.0, max(reached / now.complementarity, 0.0) ** 3)

        centre = centring * now.complementarity / self.degree * self.unit
        target = scaling.corrector(centre, affine.scaled_x, affine.scaled_s)
        accuracy = max(now.primal_residual, self.request.tolerance) / 10
        move = self._direction(scaling.unscale_primal(target - residual), target, residual, accuracy)
        fraction = 0.9 + 0.09 * min(primal, dual)
        primal, dual = self._lengths(self._extremes(move.scaled_x)[0], self._extremes(move.scaled_s)[0], fraction)
        try:
            scaling.move_to(point + primal * move.scaled_x, point + dual * move.scaled_s)
        except np.linalg.LinAlgError:
            self.broken = True
        self.x, self.y, self.s = self.x + primal * move.x, self.y + dual * move.y, self.s + dual * move.s

    def multipliers(self) -> Reals:
        """y in the problem's own order of rows."""
        y = np.empty_like(self.y)
        y[self.schur.row_order] = self.y
        return y


class TreeSolver:
    """Keeps its analysis of the rows for as long as only the cost and the right-hand side change."""

    def __init__(self) -> None:
        self._analysed: tuple[object, SchurTree] | None = None

    def __call__(self, problem: BlockProblem, request: Request) -> Solution:
        if self._analysed is None or self._analysed[0] is not problem.matrix:
            self._analysed = problem.matrix, SchurTree(problem)
        # If a warm start fails, start cold; if that fails, start from farther out.
        cold, steps, best, bound = replace(request, start=None), 0, None, -np.inf
        for attempt, reach in [(request, 1.0)] * bool(request.start) + [(cold, 1.0), (cold, FAR_START)]:
            with np.errstate(all="ignore"):
                found = _iterate(Iterate(problem, self._analysed[1], attempt, reach))
            steps, bound = steps + found.steps, max(bound, found.bound)
            if best is None or found.status != "inaccurate" or found.error < best.error:
                best = found
            if found.status != "inaccurate" or found.error < max(
                NEARLY_DONE if attempt.start else HOPELESS, request.tolerance
            ):
                break
        assert best is not None
        return replace(best, steps=steps, bound=bound)


def _iterate(point: Iterate) -> Solution:
    problem, request = point.problem, point.request
    ceiling = problem.ceiling()
    status: Status = "inaccurate"
    best, best_step = (np.inf, point.x, point.multipliers(), np.nan), 0
    residuals = []
    for step in range(MAX_STEPS):
        now, y = point.measure(), point.multipliers()
        if request.on_step:
            request.on_step(step, now.error)
        if now.error < np.inf:
            point.path.append(Waypoint(now.complementarity, point.x, y, point.s))
        if now.error < best[0]:
            best, best_step = (now.error, point.x, y, now.primal), step
        if now.dual > min(ceiling, request.cutoff):
            bound = problem.bound(y)
            if bound > ceiling:
                return Solution("infeasible", point.x, y, np.inf, np.inf, now.error, step)
            if bound > request.cutoff:
                return Solution("cut off", point.x, y, now.primal, bound, now.error, step, tuple(point.path))
        if now.error <= request.tolerance or now.late:
            status = "optimal" if now.error <= request.tolerance else "out of time"
            break
        if now.error == np.inf or step - best_step >= PATIENCE * (1 if best[0] < NEARLY_DONE else 8):
            break
        if now.exhausted and best[0] < HOPELESS and step > best_step + 1:
            break
        residuals.append(max(now.primal_residual, now.dual_residual))
        if request.start and step == TRIAL_STEPS and residuals[-1] > max(residuals[0] / 2, NEARLY_DONE):
            break
        point.step(now)
    error, x, y, objective = best
    others = [] if status == "optimal" else [each.y for each in reversed(point.path)]
    bound = problem.best_bound(others, problem.bound(y))
    return Solution(status, x, y, objective, bound, error, step, tuple(point.path))
