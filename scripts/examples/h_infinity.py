"""What fuzzy_pid.py and rtac_lpv.py share: strict inequalities, and a check that uses none of them."""

import warnings
from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

FREQUENCIES = np.r_[0, np.logspace(-4, 4, 1601)]  # rad/s
ROUNDING = 1e-12  # of a matrix's norm


def negative(matrix: Any, margin: Any) -> Any:
    return (matrix + matrix.T) / 2 << -margin * np.eye(matrix.shape[0])


def solved(problem: Any, certificate: Iterable[Any]) -> bool:
    """Solve, and say whether each matrix is then negative definite by its own eigenvalues, whatever the solver says."""
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve("CLARABEL")
    except cp.SolverError:
        return False
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        return False
    spectra = (np.linalg.eigvalsh(each.value + each.value.T) for each in certificate)
    return all(values[-1] < -ROUNDING * abs(values[0]) for values in spectra)


def frozen_check(loops: Iterable[tuple[Any, Any, Any, Any]], gamma: float) -> dict[str, float]:
    """Over closed loops (A, B, C, D) with their parameters held: the rightmost pole, and the peak of the frequency
    response. A γ that holds while the parameters move cannot be below that peak."""
    abscissa, peak = -np.inf, 0.0
    for a, b, c, d in loops:
        poles = np.linalg.eigvals(a)
        s = 1j * np.r_[FREQUENCIES, abs(poles.imag)][:, None, None]
        response = c @ np.linalg.solve(s * np.eye(len(a)) - a, b[None]) + d
        abscissa, peak = max(abscissa, poles.real.max()), max(peak, np.linalg.norm(response, 2, axis=(1, 2)).max())
    if not (abscissa < 0 and peak <= gamma):
        raise SystemExit(f"The check fails: a pole at {abscissa:.4g}, and a peak of {peak:.4g} for γ = {gamma:.4g}.")
    return {"rightmost_pole": float(abscissa), "peak_gain": float(peak)}
