"""The moments of one area's coordinates z, and the matrices that are linear in them.

Turning all of z by one phase changes no power, so only the moments E[z^α conj(z^β)] with |α| = |β| need be kept. With
m_d(z) the monomials of degree d, they are the Hermitian blocks Y_d = E[m_d m_dᴴ]; Y_0 = 1, and Y_1 is the area's block.
A *moment vector* is Y_0, Y_1, ... packed one after another. A real polynomial Σ m_dᴴ C_d m_d is its packed C_d in the
same way, so that its expectation is the dot product of the two.

The real hierarchy's moment and localising matrices then split into a Hermitian block for each *charge* |α| - |β|.
"""

from functools import cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr

from feeder3ph.solvers.hermitian import pack, unpack
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import real_part

# A polynomial with this little of its length outside the span of others counts as their combination.
DEPENDENT = 1e-6


def count(size: int, degree: int) -> int:
    """How many monomials of one degree there are in `size` coordinates."""
    return comb(size + degree - 1, degree)


def bidegrees(charge: int, degree: int) -> list[tuple[int, int]]:
    """The (|α|, |β|) of this charge with |α| + |β| at most `degree`."""
    return [(charge + k, k) for k in range((degree - charge) // 2 + 1)]


@cache
def _numbers(size: int, degree: int) -> dict[tuple[int, ...], int]:
    return {factors: k for k, factors in enumerate(combinations_with_replacement(range(size), degree))}


@cache
def _times(size: int, one: int, other: int) -> Indices:
    """For monomials of two degrees, the number of each product."""
    numbers = _numbers(size, one + other)
    return np.array([[numbers[tuple(sorted(a + b))] for b in _numbers(size, other)] for a in _numbers(size, one)])


def _packing(order: int) -> Sparse:
    """The unitary P with pack(Z) = P @ Z.ravel(), for Hermitian Z."""
    unit = sp.eye_array(order**2, format="csr")
    return (0.5 - 0.5j) * unit + (0.5 + 0.5j) * unit[np.arange(order**2).reshape(order, order).T.ravel()]


def power_map(forms: Complexes, degree: int) -> Complexes:
    """The matrix F_d with m_d(F z) = F_d m_d(z)."""
    size, result = forms.shape[1], np.zeros((count(len(forms), degree), count(forms.shape[1], degree)), complex)
    for row, factors in enumerate(_numbers(len(forms), degree)):
        product = np.ones(1, complex)
        for reached, factor in enumerate(factors):
            product, terms = np.zeros(count(size, reached + 1), complex), np.outer(product, forms[factor])
            np.add.at(product, _times(size, reached, 1), terms)
        result[row] = product
    return result


class Moments:
    """Moment vectors up to Y_order, for `size` coordinates with |z|² ≤ `trace`."""

    def __init__(self, size: int, order: int, trace: float) -> None:
        self.size, self.order, self.trace = size, order, trace
        self.counts = [count(size, degree) for degree in range(order + 1)]
        self.start = np.cumsum([0] + [each**2 for each in self.counts])
        self._unpacking = sp.block_diag([_packing(each).conj().T for each in self.counts], format="csr")

    def _blocks(self, polynomial: Reals) -> list[Complexes]:
        return [unpack(part) for part in np.split(polynomial, self.start[1:]) if len(part)]

    def degree(self, polynomial: Reals) -> int:
        """Half its degree in the real and imaginary parts of z."""
        return int(np.searchsorted(self.start, len(polynomial))) - 1

    def ceiling(self, polynomial: Reals) -> float:
        """A bound on its value, from |m_d|² ≤ |z|^(2d)."""
        tops = [max(np.linalg.eigvalsh(block)[-1], 0) for block in self._blocks(polynomial)]
        return float(np.polyval(tops[::-1], self.trace))

    def product(self, one: Reals, other: Reals) -> Reals:
        """Of two quadratic polynomials."""
        (a, left), (b, right) = ((p[0], unpack(p[1:])) for p in (one, other))
        quartic, times = np.zeros((self.counts[2],) * 2, complex), _times(self.size, 1, 1).ravel()
        np.add.at(quartic, (times[:, None], times), np.kron(left, right))
        return np.r_[a * b, a * other[1:] + b * one[1:], pack(quartic)]

    def _basis(self, shape: tuple[int, int]) -> tuple[Indices, Indices]:
        """The numbers of α and β in each z^α conj(z^β) of one bidegree."""
        return np.divmod(np.arange(self.counts[shape[0]] * self.counts[shape[1]]), self.counts[shape[1]])

    def localised(self, polynomial: Reals, shapes: list[tuple[int, int]], kept: Indices | None = None) -> Sparse:
        """The packed E[g b bᴴ] as rows on a moment vector. b lists the monomials of these bidegrees, or those `kept`.

        At charge 0, b is packed too. That makes it real, and so the matrix is symmetric.
        """
        size, bases = self.size, [self._basis(shape) for shape in shapes]
        tops = np.cumsum([0] + [len(alpha) for alpha, _ in bases])
        parts = []
        for (p, q), (alpha, beta), top in zip(shapes, bases, tops, strict=False):
            for (r, s), (gamma, delta), left in zip(shapes, bases, tops, strict=False):
                plain, barred = _times(size, p, s)[alpha[:, None], delta], _times(size, q, r)[beta[:, None], gamma]
                entry = (top + np.arange(len(alpha)))[:, None] * tops[-1] + left + np.arange(len(gamma))
                for degree, block in enumerate(self._blocks(polynomial)):
                    (i, k), total, times = np.nonzero(block), p + s + degree, _times(size, p + s, degree)
                    moment = self.start[total] + times[:, k][plain] * self.counts[total] + times[:, i][barred]
                    parts.append([a.ravel() for a in np.broadcast_arrays(block[i, k], entry[..., None], moment)])
        values, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
        matrix = sp.csr_array((values, (rows, columns)), shape=(tops[-1] ** 2, self.start[-1]))
        change = sp.eye_array(tops[-1], format="csr")
        if shapes[0][0] == shapes[0][1]:
            change = sp.block_diag([_packing(self.counts[p]) for p, _ in shapes], format="csr")
        change = change if kept is None else change[kept]
        packed = real_part(_packing(change.shape[0]) @ sp.kron(change, change.conj()) @ matrix @ self._unpacking)
        packed.eliminate_zeros()
        return packed

    def independent(self, shapes: list[tuple[int, int]], equalities: list[Reals]) -> Indices:
        """Which of the basis to keep, so that no combination of it is a multiple of a quadratic equality.

        Such a combination would be a null vector of the matrix at every feasible point, and leave no interior.
        """
        tops = np.cumsum([0] + [self.counts[p] * self.counts[q] for p, q in shapes])
        multiples = []
        for equality in equalities:
            for level, (p, q) in enumerate(shapes[:-1]):
                (alpha, beta), which = self._basis((p, q)), np.arange(tops[level + 1] - tops[level])
                plain, barred = _times(self.size, p, 1)[alpha], _times(self.size, q, 1)[beta]
                places = tops[level + 1] + plain[:, None, :] * self.counts[q + 1] + barred[:, :, None]
                rows = np.zeros((len(which), tops[-1]), complex)
                rows[which, tops[level] + which] = equality[0]
                np.add.at(rows, (which[:, None, None], places), unpack(equality[1:]))
                multiples.append(rows)
        if not multiples:
            return np.arange(tops[-1])
        spanning = np.vstack(multiples)
        if shapes[0][0] == shapes[0][1]:
            spanning = spanning @ sp.block_diag([_packing(self.counts[p]) for p, _ in shapes]).conj().T
        # The lowest degree stays: dropping the constant would scale the rest badly.
        triangle, pivots = qr(spanning[:, tops[1] :], mode="r", pivoting=True)
        rank = int((abs(triangle.diagonal()) > DEPENDENT).sum())
        return np.setdiff1d(np.arange(tops[-1]), tops[1] + pivots[:rank])
