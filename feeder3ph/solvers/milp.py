"""Mixed-integer linear programs, by SciPy's HiGHS."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from feeder3ph.support.arrays import Mask, Reals, Sparse
from feeder3ph.support.deadline import Deadline

_OPTIMAL, _INFEASIBLE = 0, 2  # SciPy's statuses
_STANDARD_OUTPUT = 1


class Mixed(NamedTuple):
    x: Reals | None  # the best point found
    cost: float  # infinite without one
    bound: float  # HiGHS's dual bound: no point costs less, to its tolerances. Infinite if there is none


@contextmanager
def _hushed() -> Iterator[None]:
    """Some builds of HiGHS print from C++ whatever their options say, which would get into a command's JSON."""
    if sys.__stdout__:
        sys.__stdout__.flush()
    kept = os.dup(_STANDARD_OUTPUT)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), _STANDARD_OUTPUT)
        try:
            yield
        finally:
            if os.name == "posix":
                import ctypes

                ctypes.CDLL(None).fflush(None)
            os.dup2(kept, _STANDARD_OUTPUT)
            os.close(kept)


def solve_milp(
    cost: Reals,
    matrix: Sparse,
    limits: tuple[Reals, Reals],
    bounds: tuple[Reals, Reals],
    whole: Mask,
    deadline: Deadline,
    gap: float = 1e-6,
    most_nodes: int | None = None,
) -> Mixed:
    """Minimise cost · x, with `matrix @ x` within `limits`. A cap on nodes, unlike one on time, lets runs repeat.

    HiGHS drops entries of 1e-9 or less, meets rows and whole values to 1e-6, and also stops at an absolute gap of 1e-6.
    So rows should come scaled, and the cost large enough for that gap not to matter.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    options = {"mip_rel_gap": gap, "node_limit": most_nodes, "time_limit": max(deadline.left, 0.0)}
    options = {name: value for name, value in options.items() if value is not None and np.isfinite(value)}
    rows = [LinearConstraint(matrix, *limits)] if matrix.shape[0] else []
    with _hushed():
        found = milp(cost, constraints=rows, integrality=whole, bounds=Bounds(*bounds), options=options)
    # SciPy gives that status also to a program that HiGHS refuses, as for an entry of 1e15 or more.
    if found.status == _INFEASIBLE and "infeasible" in found.message.lower():
        return Mixed(None, np.inf, np.inf)
    # Without whole variables there is no dual bound, and only an optimum is one.
    bound = found.mip_dual_bound if whole.any() else found.fun if found.status == _OPTIMAL else None
    reached = np.inf if found.x is None else found.fun
    return Mixed(found.x, reached, min(bound, reached) if bound is not None and np.isfinite(bound) else -np.inf)
