"""Hermitian matrices as real vectors.

Z is packed as the n² entries of Re Z + Im Z. The two parts are symmetric and antisymmetric, hence orthogonal, so
tr(A Z) = pack(A) · pack(Z). A matrix of order 1 is a plain number.
"""

from collections.abc import Iterator
from math import isqrt

import numpy as np

from feeder3ph.support.arrays import Complexes, Indices, Reals


def pack(matrices: Complexes) -> Reals:
    """(..., n, n) → (..., n²)."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


def unpack(vectors: Reals) -> Complexes:
    """(..., n²) → (..., n, n)."""
    order = isqrt(vectors.shape[-1])
    square = vectors.reshape(*vectors.shape[:-1], order, order)
    return (0.5 + 0.5j) * square + (0.5 - 0.5j) * square.mT


def congruence(factor: Complexes) -> Reals:
    """For R of shape (..., n, k), the (..., n², k²) matrix K with pack(Rᴴ A R) = pack(A) @ K."""
    *batch, n, k = factor.shape
    # K[ij, pq] = Re(conj R_ip · R_jq) + Im(conj R_jp · R_iq)
    outer = factor.conj()[..., :, None, :, None] * factor[..., None, :, None, :]
    return (outer.real + outer.imag.swapaxes(-3, -4)).reshape(*batch, n * n, k * k)


def stacked(columns: Reals) -> Reals:
    """m packed matrices V, given as (n², m), laid out for `stacked_congruence`: [Vᵀ; V] as (2n, n · m)."""
    order = isqrt(len(columns))
    cube = columns.reshape(order, order, -1)
    return np.concatenate([cube.transpose(1, 0, 2), cube]).reshape(2 * order, -1)


def stacked_congruence(factor: Complexes) -> tuple[Reals, Reals]:
    """Two real matrices that apply Rᴴ A R to a whole stack in two products, at a cost of n³ for each A.

    With R = P + jQ, the packed result is Pᵀ (V P + Vᵀ Q) + Qᵀ (V Q - Vᵀ P). For R of shape (count, n, n),
    `outer @ (inner @ stack).reshape(n, 2n, m)` holds its transpose, for each of the m matrices.
    """
    real, imaginary = factor.real.mT, factor.imag.mT
    outer = np.concatenate([real, imaginary], axis=-1)
    inner = np.concatenate([outer, imaginary, -real], axis=-1)
    return inner.reshape(len(factor), outer.shape[-1], outer.shape[-1]), outer


def bilinear(left: Complexes, right: Complexes) -> Complexes:
    """For rows l and r of shape (..., n), the complex row c with l Z rᴴ = c · pack(Z)."""
    outer = left[..., :, None] * right.conj()[..., None, :]
    return ((0.5 + 0.5j) * outer + (0.5 - 0.5j) * outer.mT).reshape(*left.shape[:-1], left.shape[-1] ** 2)


def starts(orders: Indices) -> Indices:
    """Where each matrix begins when they are packed one after another, and where the last ends."""
    return np.r_[0, np.cumsum(orders**2)].astype(int)


def by_order(orders: Indices) -> Iterator[tuple[int, Indices, Indices]]:
    """For each order n present: n, which matrices have it, and their (count, n²) places in the packed vector."""
    begin = starts(orders)
    for order in np.unique(orders).tolist():
        which = np.flatnonzero(orders == order)
        yield order, which, begin[which, None] + np.arange(order**2)


def identity(orders: Indices) -> Reals:
    vector = np.zeros(starts(orders)[-1])
    for order, _, places in by_order(orders):
        vector[places[:, :: order + 1]] = 1
    return vector


def least_eigenvalues(vector: Reals, orders: Indices) -> Reals:
    least = np.zeros(len(orders))
    for order, which, places in by_order(orders):
        least[which] = vector[places[:, 0]] if order == 1 else np.linalg.eigvalsh(unpack(vector[places]))[:, 0]
    return least
