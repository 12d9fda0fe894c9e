"""Clarabel, SCS and MOSEK, through CVXPY.

They get the dual, maximise b·y - Σ g y²/2 subject to c - Aᵀy in the cones, since its variables are free. A Hermitian
S becomes the real [[Re S, -Im S], [Im S, Re S]]. x is read from the multipliers, and the bound and any infeasibility
are proved from y by our own arithmetic, whatever status the solver gives.
"""

import signal
import warnings
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from feeder3ph.solvers.blocks import BlockProblem, Request, Solution, Status
from feeder3ph.solvers.hermitian import starts, unpack
from feeder3ph.support.arrays import Reals, Sparse
from feeder3ph.support.errors import InputError

# SCS is a first-order method, and takes very long over digits beyond these.
SCS_TOLERANCE, SCS_ITERATIONS = 1e-6, 10_000
SCS_INTERRUPTED = -5
SHORTEST_LIMIT_SECONDS = 1e-3  # SCS reads a limit of 0 as none


@cache
def _embedding(order: int) -> Sparse:
    """The (4n², n²) map from a packed Hermitian matrix to its real embedding, row by row."""
    basis = unpack(np.eye(order**2))
    return sp.csr_array(np.block([[basis.real, -basis.imag], [basis.imag, basis.real]]).reshape(order**2, -1).T)


def _options(name: str, request: Request) -> dict[str, Any]:
    tolerance, seconds = request.tolerance, max(request.deadline.left, SHORTEST_LIMIT_SECONDS)
    limited = np.isfinite(seconds)
    if name == "clarabel":
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        # `accept_unknown` hands back the last iterate of a stalled solve, whose y still proves a bound.
        return tolerances | {"time_limit": seconds, "chordal_decomposition_enable": False, "accept_unknown": True}
    if name == "scs":
        tolerances = dict.fromkeys(("eps_abs", "eps_rel"), max(tolerance, SCS_TOLERANCE))
        return tolerances | {"max_iters": SCS_ITERATIONS} | ({"time_limit_secs": seconds} if limited else {})
    parameters = {f"MSK_DPAR_INTPNT_CO_TOL_{part}": tolerance for part in ("PFEAS", "DFEAS", "REL_GAP")}
    parameters["MSK_DPAR_OPTIMIZER_MAX_TIME"] = seconds if limited else -1.0
    return {"mosek_params": parameters, "accept_unknown": True}


class ExternalSolver:
    def __init__(self, name: str) -> None:
        import cvxpy

        if name.upper() not in cvxpy.installed_solvers():
            raise InputError(f"--solver {name}: it is not installed. Run `pip install {name}`, or use --solver tree")
        self.name = name
        self.seconds = 0.0  # spent inside the solver itself, over all calls

    def _run(self, problem: BlockProblem, request: Request) -> tuple[str, Reals, Reals]:
        """CVXPY's status, x and y. Where the solver gives no point, both are zero."""
        import cvxpy as cp

        y, begin = cp.Variable(len(problem.rhs)), starts(problem.cone_order)
        transposed, scalars = sp.csr_array(problem.matrix.T), begin[:-1][problem.cone_order == 1]
        cones = [(slice(begin[k], begin[k + 1]), n) for k, n in enumerate(problem.cone_order.tolist()) if n > 1]
        constraints = []
        for span, order in cones:
            slack = _embedding(order) @ problem.cost[span] - (_embedding(order) @ transposed[span]) @ y
            constraints.append(cp.reshape(slack, (2 * order, 2 * order), order="C") >> 0)
        if len(scalars):
            constraints.append(problem.cost[scalars] - transposed[scalars] @ y >= 0)
        objective = problem.rhs @ y
        if problem.softness is not None and (soft := np.flatnonzero(problem.softness)).size:
            objective = objective - cp.sum_squares(cp.multiply(np.sqrt(problem.softness[soft] / 2), y[soft]))
        dual, x = cp.Problem(cp.Maximize(objective), constraints), np.zeros(len(problem.cost))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # inaccuracy is measured below, and reported as a status
                options = _options(self.name, request)
                data, chain, inverse = dual.get_problem_data(self.name.upper(), solver_opts=options)
                answer = chain.solve_via_data(dual, data, solver_opts=options)
                if self.name == "scs" and answer["info"]["status_val"] == SCS_INTERRUPTED:
                    signal.raise_signal(signal.SIGINT)  # SCS took the Ctrl-C for itself
                dual.unpack_results(answer, chain, inverse)
        except Exception as error:
            if "license" in str(error).lower():
                raise InputError(
                    f"--solver {self.name}: no valid licence was found. Put it in ~/mosek/mosek.lic or name it in "
                    f"MOSEKLM_LICENSE_FILE, or use --solver tree. MOSEK said: {str(error).splitlines()[0]}"
                ) from error
            if type(error).__module__.startswith("mosek"):
                raise InputError(f"--solver mosek: MOSEK stopped: {str(error).splitlines()[0]}") from error
            if not isinstance(error, cp.SolverError):
                raise
            return cp.SOLVER_ERROR, x, np.zeros(len(problem.rhs))
        self.seconds += dual.solver_stats.solve_time or 0.0
        if y.value is None or any(constraint.dual_value is None for constraint in constraints):
            return dual.status, x, np.zeros(len(problem.rhs))
        for (span, order), constraint in zip(cones, constraints, strict=False):
            x[span] = _embedding(order).T @ np.ravel(constraint.dual_value)
        if len(scalars):
            x[scalars] = constraints[-1].dual_value
        return dual.status, x, y.value

    def __call__(self, problem: BlockProblem, request: Request) -> Solution:
        said, x, y = self._run(problem, request)
        if said.startswith("unbounded") and problem.refuted_by(ray := self._run(problem.elastic(), request)[2]):
            return Solution("infeasible", x, ray, np.inf, np.inf, np.inf, 0)
        give = np.zeros(len(y)) if problem.softness is None else problem.softness * y
        objective, bound = float(problem.cost @ x + problem.offset + give @ y / 2), problem.bound(y)
        residual = float(abs(problem.rhs - problem.matrix @ x - give).max(initial=0))
        error = max(residual, abs(objective - bound) / max(abs(objective), 1.0))
        status: Status = "optimal" if said == "optimal" else "out of time" if request.deadline.passed else "inaccurate"
        return Solution(status, x, y, objective, bound, error, 0)
