"""Small operations on sparse arrays. None shares memory with its argument: SciPy sorts entries in place, which
silently scrambles an array that shares only its values or only its indices with another, as `.real` does."""

import numpy as np
import scipy.sparse as sp

from feeder3ph.support.arrays import Complexes, Sparse


def with_entries(matrix: Sparse, entries: Complexes) -> Sparse:
    """The pattern of a CSR array, with other values."""
    return sp.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape, copy=True)


def real_part(matrix: Sparse) -> Sparse:
    rows = sp.csr_array(matrix)
    return with_entries(rows, rows.data.real)


def imaginary_part(matrix: Sparse) -> Sparse:
    rows = sp.csr_array(matrix)
    return with_entries(rows, rows.data.imag)


def scaled_rows(factors: Complexes, matrix: Sparse) -> Sparse:
    rows = sp.csr_array(matrix)
    return with_entries(rows, rows.data * np.repeat(factors, np.diff(rows.indptr)))


def same(one: Sparse | Complexes, other: Sparse | Complexes) -> bool:
    """Whether two arrays, sparse or dense, are equal."""
    return one.shape == other.shape and not (one != other).sum()


def widened(matrix: Sparse, shape: tuple[int, int]) -> Sparse:
    """The same entries in a larger shape."""
    rows = sp.csr_array(matrix, copy=True)
    rows.resize(shape)
    return rows


def placed(blocks: list[tuple[int, int, Complexes]], shape: tuple[int, int]) -> Sparse:
    """An array of dense blocks, each given with its first row and column."""
    if not blocks:
        return sp.csr_array(shape)
    tops, lefts, heights, widths = np.array([(top, left, *block.shape) for top, left, block in blocks]).T
    which = np.repeat(np.arange(len(blocks)), heights * widths)
    down, across = np.divmod(np.arange(len(which)) - np.r_[0, np.cumsum(heights * widths)][which], widths[which])
    values = np.concatenate([block.ravel() for _, _, block in blocks])
    kept = values != 0
    return sp.csr_array((values[kept], ((tops[which] + down)[kept], (lefts[which] + across)[kept])), shape=shape)


def real_split(matrix: Sparse) -> Sparse:
    """The complex matrix that does to (Re z, Im z) what `matrix` does to z."""
    return sp.hstack([matrix, 1j * matrix], format="csr")
