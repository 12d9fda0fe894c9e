"""Ipopt, from the casadi wheel, on functions that bring their own sparse derivatives."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import casadi
import numpy as np
import scipy.sparse as sp

from feeder3ph.support.arrays import Reals, Sparse
from feeder3ph.support.deadline import Deadline

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or an ipopt.opt in the working directory would override all of these
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "compl_inf_tol": 1e-9,
    # Where rounding stops it short of `tol`, it must still be feasible and complementary.
    "acceptable_tol": 1e-5,
    "acceptable_iter": 5,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-8,
    "bound_relax_factor": 0.0,  # by default Ipopt widens every limit by 1e-8
    "nlp_scaling_method": "none",  # the rows come scaled
    "max_iter": 300,
}
# From a point that is nearly optimal: a small barrier, and no push away from the bounds.
NEAR = (
    {"mu_init": 1e-7, "warm_start_init_point": "yes"}
    | dict.fromkeys(
        (
            "warm_start_bound_push",
            "warm_start_bound_frac",
            "warm_start_slack_bound_push",
            "warm_start_slack_bound_frac",
        ),
        1e-6,
    )
    | {"warm_start_mult_bound_push": 1e-7}
)
FAR = {"mu_init": 1e-2}
# Half the time on a feeder's well-scaled coordinates, for a solve that may fail without harm.
HASTY = {
    "max_iter": 70,
    "mu_strategy": "adaptive",
    "mu_init": 1e-4,
    "bound_mult_init_method": "mu-based",
} | dict.fromkeys(("mumps_pivot_order", "mumps_permuting_scaling", "mumps_scaling", "min_refinement_steps"), 0)
SOLVED = "Solve_Succeeded", "Solved_To_Acceptable_Level"


def _load_on_one_thread() -> None:
    """Ipopt brings an OpenBLAS of its own, which threadpoolctl does not know. It reads this variable as it loads."""
    unset = "OPENBLAS_NUM_THREADS" not in os.environ
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    casadi.has_nlpsol("ipopt")
    if unset:
        del os.environ["OPENBLAS_NUM_THREADS"]


_load_on_one_thread()


def dense_quadratic(**given: Reals) -> tuple[Reals, Reals] | None:
    """DAQP, from the same wheel: x·h·x / 2 + g·x with a x ≤ uba and lbx ≤ x ≤ ubx, for a positive definite h.
    Returns x and the rows' multipliers, or None if it finds none."""
    shapes = {name: casadi.Sparsity.dense(*given[name].shape) for name in ("h", "a")}
    settings = {"error_on_fail": False, "daqp": {"primal_tol": 1e-9}}
    solver = casadi.conic("step", "daqp", shapes, settings)
    buffer, run = solver.buffer()  # raw buffers, since converting a matrix takes longer than solving with it
    given["lba"], x, on_rows = (
        np.full(len(given["uba"]), -np.inf),
        np.zeros(len(given["g"])),
        np.zeros(len(given["uba"])),
    )
    flat = {name: np.array(values, float).ravel("F") for name, values in given.items()}
    for name, values in flat.items():
        buffer.set_arg(solver.index_in(name), values.data)
    for name, values in ("x", x), ("lam_a", on_rows):
        buffer.set_res(solver.index_out(name), values.data)
    run()
    return (x, on_rows) if buffer.stats()["success"] and np.isfinite(x).all() else None


class Functions(Protocol):
    size: int

    def cost(self, unknowns: Reals) -> float: ...
    def gradient(self, unknowns: Reals) -> Reals: ...
    def rows(self, unknowns: Reals) -> Reals: ...
    def jacobian(self, unknowns: Reals) -> Sparse: ...
    def hessian(self, unknowns: Reals, weight: float, multipliers: Reals) -> Sparse: ...
    def patterns(self) -> tuple[Sparse, Sparse]: ...


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """The Lagrangian is cost + multipliers · rows + bound_multipliers · unknowns."""

    status: str
    unknowns: Reals
    multipliers: Reals
    bound_multipliers: Reals
    steps: int

    @property
    def solved(self) -> bool:
        return self.status in SOLVED


class _Pattern:
    """A fixed sparsity, and the way to pour any matrix that fits into it."""

    def __init__(self, matrix: Sparse) -> None:
        columns = sp.csc_array(matrix)
        columns.sum_duplicates()
        self.sparsity = casadi.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
        self._keys = self._keys_of(columns)

    @staticmethod
    def _keys_of(columns: Sparse) -> Any:
        return np.repeat(np.arange(columns.shape[1]) * columns.shape[0], np.diff(columns.indptr)) + columns.indices

    def entries(self, matrix: Sparse) -> Reals:
        columns = sp.csc_array(matrix)
        return np.bincount(np.searchsorted(self._keys, self._keys_of(columns)), columns.data, len(self._keys)) * 1.0


class _Callback(casadi.Callback):
    """A Python function on casadi's raw buffers, which spares a conversion of every matrix."""

    def __init__(
        self, name: str, inputs: list[Any], outputs: list[Any], function: Callable[..., tuple], errors: list
    ) -> None:
        casadi.Callback.__init__(self)
        self._inputs, self._outputs, self._function, self._errors = inputs, outputs, function, errors
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, k: int) -> Any:
        return self._inputs[k]

    def get_sparsity_out(self, k: int) -> Any:
        return self._outputs[k]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        try:
            # Copies, since the functions keep what they are given, and casadi frees its buffers.
            given = [
                np.zeros(s.nnz()) if a is None else np.frombuffer(a).copy()
                for a, s in zip(arguments, self._inputs, strict=True)
            ]
            with np.errstate(all="ignore"):  # Ipopt steps back from a value that is not finite
                for result, compute in zip(results, self._function(*given), strict=True):
                    if result is not None:
                        np.frombuffer(result)[:] = compute()
        except BaseException as error:  # casadi would print it and go on
            self._errors.append(error)
        return 0


class Ipopt:
    """Minimises `functions.cost` with its rows, and then the linear `ties`, held between limits."""

    def __init__(self, functions: Functions, ties: Sparse, hasty: bool = False) -> None:
        slopes, curvature = functions.patterns()
        jacobian, hessian = _Pattern(sp.vstack([slopes, ties])), _Pattern(sp.triu(curvature))
        count, dense = slopes.shape[0], casadi.Sparsity.dense
        steady = jacobian.entries(sp.vstack([sp.csr_array(slopes.shape), ties]))
        x, p, one, g = dense(functions.size), dense(0), dense(1), dense(count + ties.shape[0])
        self._errors: list[BaseException] = []
        self._deadline = Deadline()

        def rows(at: Reals) -> Reals:
            return np.r_[functions.rows(at), ties @ at]

        def all_slopes(at: Reals) -> Reals:
            upper = functions.jacobian(at)
            upper.resize((g.size1(), functions.size))
            return jacobian.entries(upper) + steady

        def lagrangian(at: Reals, _: Reals, weight: Reals, multipliers: Reals) -> tuple:
            return (lambda: hessian.entries(sp.triu(functions.hessian(at, weight[0], multipliers[:count]))),)

        def wrap(name: str, inputs: list[Any], outputs: list[Any], function: Callable[..., tuple]) -> _Callback:
            return _Callback(name, inputs, outputs, function, self._errors)

        self._values = wrap("values", [x], [one, g], lambda at: (lambda: functions.cost(at), lambda: rows(at)))
        self._callbacks = {
            "grad_f": wrap(
                "grad_f", [x, p], [one, x], lambda at, _: (lambda: functions.cost(at), lambda: functions.gradient(at))
            ),
            "jac_g": wrap(
                "jac_g", [x, p], [g, jacobian.sparsity], lambda at, _: (lambda: rows(at), lambda: all_slopes(at))
            ),
            "hess_lag": wrap("hess_lag", [x, p, one, g], [hessian.sparsity], lagrangian),
            "iteration_callback": wrap("stop", [x, one, g, x, g, p], [one], lambda *_: (self._stop,)),
        }
        self._size, self._options = functions.size, HASTY if hasty else {}
        self._solvers: dict[bool, Any] = {}

    def _stop(self) -> bool:
        return bool(self._errors) or self._deadline.passed

    def solve(
        self,
        start: Reals,
        bounds: tuple[Reals, Reals],
        limits: tuple[Reals, Reals],
        deadline: Deadline,
        multipliers: tuple[Reals, Reals] | None = None,
    ) -> LocalSolution:
        """With `multipliers`, of the rows and of the bounds, the start is taken to be nearly optimal."""
        near, self._deadline = multipliers is not None, deadline
        if near not in self._solvers:
            symbols = casadi.MX.sym("x", self._size)
            cost, rows = self._values(symbols)
            quiet = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}
            options = self._callbacks | quiet | {"ipopt": OPTIONS | (NEAR if near else FAR) | self._options}
            self._solvers[near] = casadi.nlpsol("opf", "ipopt", {"x": symbols, "f": cost, "g": rows}, options)
        solver = self._solvers[near]
        given = {"x0": start, "lbx": bounds[0], "ubx": bounds[1], "lbg": limits[0], "ubg": limits[1]}
        if multipliers is not None:
            given |= {"lam_g0": multipliers[0], "lam_x0": multipliers[1]}
        found = solver(**given)
        if self._errors:
            raise self._errors.pop(0)
        unknowns, on_rows, on_bounds = (found[name].full().ravel() for name in ("x", "lam_g", "lam_x"))
        stats = solver.stats()
        return LocalSolution(stats["return_status"], unknowns, on_rows, on_bounds, stats.get("iter_count", 0))
