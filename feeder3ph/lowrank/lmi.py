"""`feeder3ph.solve_low_rank`: a rank constraint on a CVXPY problem."""

import warnings
from dataclasses import dataclass
from itertools import chain, islice
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from feeder3ph.lowrank.descent import PENALTIES, Pass, descend
from feeder3ph.study.options import DEFAULT_METHOD, options_of
from feeder3ph.support.arrays import Complexes
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.errors import InputError

FEASIBLE = 1e-6  # of the largest entry in a constraint, or of 1
FIRST_WEIGHT = 0.01  # times the relaxation's cost over its matrix's trace
SETTLED = 1e-4  # relative fall in cost that is not worth another pass
VANISHED = 1e-8  # a matrix with no singular value above this is zero, to the solver's accuracy


@dataclass(frozen=True)
class LowRankResult:
    """`status` is feasible or failed. The point is in the problem's variables. See docs/general.md."""

    status: str
    cost: float | None = None
    relaxed_cost: float | None = None  # without the rank constraint, on the solver's word
    rank_ratio: float | None = None
    passes: int = 0
    warnings: tuple[str, ...] = ()


def _check(problem: Any, matrix: Any, semidefinite: bool, method: str, solver: str, **numbers: Any) -> None:
    faults = []
    if not isinstance(problem, cp.Problem) or not problem.is_dcp():
        faults.append("problem: must be a cvxpy.Problem that is convex by CVXPY's rules")
    if not isinstance(matrix, cp.Expression) or matrix.ndim != 2 or not matrix.is_affine():
        faults.append("matrix: must be an affine CVXPY expression with two dimensions")
    elif semidefinite and matrix.shape[0] != matrix.shape[1]:
        faults.append(f"matrix: has shape {matrix.shape}, so it needs semidefinite=False")
    if method not in PENALTIES:
        faults.append(f"method: {method!r} is not one of {', '.join(PENALTIES)}")
    if str(solver).upper() not in cp.installed_solvers():
        faults.append(f"solver: {solver!r} is not one of those installed: {', '.join(cp.installed_solvers())}")
    for name, value in numbers.items():
        whole = name in ("rank", "max_passes")
        if not (isinstance(value, Integral if whole else Real) and 0 < float(value) < np.inf):
            faults.append(f"{name}: must be a {'whole ' * whole}number above 0, not {value!r}")
    if faults:
        raise InputError(*faults)


def _holds(constraint: Any) -> bool:
    size = max(1.0, *(abs(side.value).max() if side.shape else abs(side.value) for side in constraint.args))
    return bool(np.max(constraint.violation()) <= FEASIBLE * size)


def solve_low_rank(
    problem: Any,
    matrix: Any,
    rank: int,
    *,
    semidefinite: bool = True,
    method: str = DEFAULT_METHOD,
    solver: str = "clarabel",
    weight: float | None = None,
    tolerance: float = 1e-6,
    max_passes: int = 100,
    time_limit: float | None = None,
    seed: int = 0,
) -> LowRankResult:
    """Solve a convex CVXPY `problem` with the affine `matrix` held to at most `rank`, and leave the point in its
    variables. The matrix is also held positive semidefinite, unless `semidefinite` is False.

    The rank is reached when the next singular value is within `tolerance` of the largest. `weight` is the penalty's
    first weight. The method is local: a failure does not show that there is no such point.
    """
    numbers = {
        "rank": rank,
        "max_passes": max_passes,
        "tolerance": tolerance,
        "weight": 1 if weight is None else weight,
    }
    _check(problem, matrix, semidefinite, method, solver, **numbers)
    options = options_of({"time_limit": time_limit, "seed": seed})
    deadline, block, is_complex = Deadline(options.time_limit), matrix, matrix.is_complex()
    kind: dict[str, Any] = {"hermitian" if is_complex else "symmetric": True}
    if not semidefinite:  # M has a rank of at most r exactly if some [[U, M], [Mᴴ, V]] ⪰ 0 has
        above, below = (cp.Variable((order, order), **kind) for order in matrix.shape)
        block = cp.bmat([[above, matrix], [matrix.H, below]])
    slope, sign = cp.Parameter(block.shape, complex=is_complex), -1 if isinstance(problem.objective, cp.Maximize) else 1
    penalty, share = cp.sum(cp.multiply(slope, block)), cp.Parameter(nonneg=True)
    cost, constraints = problem.objective.expr, [*problem.constraints, block >> 0]
    penalised = cp.Problem(
        cp.Minimize(share * (sign * cost) + (cp.real(penalty) if is_complex else penalty)), constraints
    )
    said = [""]

    def solve(slopes: list[Complexes]) -> Pass | None:
        share.value = 1 / max(1.0, abs(slopes[0]).max())  # solvers stumble on a huge objective
        slope.value = share.value * slopes[0][0].conj()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # an inaccurate point is judged by its own violation
                penalised.solve(solver.upper())
        except cp.SolverError as error:
            said[0] = f"unsolved ({error})"
            return None
        said[0] = penalised.status
        if penalised.status not in cp.settings.SOLUTION_PRESENT:
            return None
        value, singular = np.asarray(block.value), np.linalg.svd(matrix.value, compute_uv=False)
        if abs(value - value.conj().T).max() > FEASIBLE * max(1.0, abs(value).max()):
            raise InputError("matrix: is not symmetric or Hermitian. Make it so, or give semidefinite=False")
        ratio = singular[rank] / singular[0] if rank < len(singular) and singular[0] > VANISHED else 0.0
        values = [(variable, variable.value) for variable in penalised.variables()]
        return Pass(sign * float(cost.value), [value[None]], (float(ratio), all(map(_holds, constraints)), values))

    if (root := solve([np.zeros((1, *block.shape))])) is None:
        return LowRankResult("failed", warnings=(f"Without the rank constraint, the solver finds it {said[0]}.",))
    weight = weight or FIRST_WEIGHT * max(abs(root.cost), 1e-3) / max(root.batches[0][0].trace().real, VANISHED)
    random = np.random.default_rng(options.seed)
    passes = descend(solve, root, rank=rank, method=method, weight=weight, tolerance=tolerance, random=random)

    def merit(each: Pass) -> tuple[bool, float, float]:
        ratio, holds, _ = each.solution
        return not holds, ratio * (ratio > tolerance), each.cost

    best, count = root, 0
    for count, found in enumerate(chain([root], islice(passes, max_passes))):
        before, best = best, min(best, found, key=merit)
        settled = not any(merit(before)[:2]) and before.cost - found.cost <= SETTLED * abs(found.cost)
        if deadline.passed or (not any(merit(found)[:2]) and (settled or cost.is_constant() or not count)):
            break
    ratio, holds, values = best.solution
    for variable, value in values:
        variable.save_value(value)
    notes = ["The time limit passed."] * deadline.passed + ["The solver's points break a constraint."] * (not holds)
    notes += [f"The rank was not reached in {count} passes; the last was {said[0]}."] * (ratio > tolerance)
    status = "feasible" if holds and ratio <= tolerance else "failed"
    return LowRankResult(status, sign * best.cost, sign * root.cost, ratio, count, tuple(notes))
