"""Penalties that drive a Hermitian Z ⪰ 0 to a low rank.

Each is concave in Z, so its tangent tr(G Z) at the last Z lies above it, and minimising cost + tr(G Z) can only lower
the penalised cost. These functions give G for a batch of matrices, from `numpy.linalg.eigh`: eigenvalues of shape
(..., n), rising, and eigenvectors of shape (..., n, n).
"""

import numpy as np

from feeder3ph.support.arrays import Complexes, Reals


def spectral(vectors: Complexes, rank: int = 1, tilt: Reals | None = None) -> Complexes:
    """Convex iteration's direction, which is also the slope of Shi's spectral penalty: the trace less the `rank`
    largest eigenvalues. It is U Uᴴ = I - V Vᴴ, for the leading eigenvectors V and the rest U.

    With a `tilt` r, of shape (..., n - rank, rank), it is the Hermitian part of U (Uᴴ + r Vᴴ): Wang and Yu's restart.
    """
    split = vectors.shape[-1] - rank
    rest, leading = vectors[..., :split], vectors[..., split:]
    matrices: Complexes = rest @ rest.conj().mT
    if tilt is None:
        return matrices
    across = rest @ tilt @ leading.conj().mT
    return matrices + (across + across.conj().mT) / 2


def smooth_rank(values: Reals, vectors: Complexes, width: float | Reals) -> Complexes:
    """The slope of Liu, Sun and Tsang's smooth rank Σ (1 - exp(-σ/ε)), with ε the `width`: P diag(exp(-σ/ε) / ε) Pᴴ."""
    slopes = np.exp(-np.maximum(values, 0) / width) / width
    return vectors * slopes[..., None, :] @ vectors.conj().mT


def rank_ratios(values: Reals, rank: int = 1) -> Reals:
    """The largest eigenvalue that should vanish, over the largest of all."""
    if values.shape[-1] <= rank:
        return np.zeros(values.shape[:-1])
    return abs(values[..., -1 - rank]) / np.maximum(values[..., -1], np.finfo(float).tiny)
