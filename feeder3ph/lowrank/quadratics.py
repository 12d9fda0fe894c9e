"""A quadratically constrained quadratic program, as a list of terms, and its reading from the user's matrices."""

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse
from feeder3ph.support.errors import InputError

ASYMMETRY = 1e-10  # of a matrix's largest entry: rounding leaves less, and a forgotten transpose far more
LARGEST = 1e100  # beyond this, products of entries overflow


@dataclass(eq=False)
class Quadratics:
    """With w = (x, 1), form k is the sum over its terms of Re(value · conj w[left] · w[right]).

    Form 0 is minimised, and each other lies between its `low` and `high`. The methods that take real `unknowns`
    are those that Ipopt needs.
    """

    size: int  # of x
    form: Indices
    left: Indices
    right: Indices
    value: Complexes
    low: Reals
    high: Reals

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.value)

    def only(self, terms: Mask | Indices) -> "Quadratics":
        return replace(self, **{name: getattr(self, name)[terms] for name in ("form", "left", "right", "value")})

    def joined(self, other: "Quadratics") -> "Quadratics":
        """With the other's forms as further constraints."""
        other = replace(other, form=other.form + len(self.low))
        names = "form", "left", "right", "value", "low", "high"
        return replace(self, **{name: np.r_[getattr(self, name), getattr(other, name)] for name in names})

    def picked(self, forms: Indices, signs: Reals) -> "Quadratics":
        """These forms, which may repeat, each times its sign."""
        terms = sp.coo_array(self._sums[forms])
        low, high = np.sort(signs * [self.low[forms], self.high[forms]], axis=0)
        chosen = self.only(terms.col)
        return replace(chosen, form=terms.row.astype(int), value=chosen.value * signs[terms.row], low=low, high=high)

    def sides(self) -> "Quadratics":
        """A form for each finite limit, which is then its `high`."""
        upper, lower = np.flatnonzero(self.high < np.inf), np.flatnonzero(self.low > -np.inf)
        return self.picked(np.r_[upper, lower], np.r_[np.ones(len(upper)), -np.ones(len(lower))])

    def real(self) -> "Quadratics":
        """The same in the variables x.view(float)."""
        if not self.is_complex:
            return self
        left, right = ((2 * self.left + np.c_[[0, 1, 0, 1]]).ravel(), (2 * self.right + np.c_[[0, 1, 1, 0]]).ravel())
        value = np.r_[self.value.real, self.value.real, -self.value.imag, self.value.imag]
        whole = Quadratics(2 * self.size, np.tile(self.form, 4), left, right, value, self.low, self.high)
        return whole.only((value != 0) & (np.maximum(left, right) <= whole.size))

    def largest(self) -> Reals:
        """Each form's largest coefficient."""
        found = np.zeros(len(self.low))
        np.maximum.at(found, self.form, abs(self.value))
        return found

    def scaled(self, sizes: Reals) -> tuple["Quadratics", Reals]:
        """In the variables x / `sizes`, with each form over a unit near its largest coefficient; and those units.
        The sizes and units are powers of two, so nothing is rounded."""
        sizes = np.r_[sizes, 1.0]
        sized = replace(self, value=self.value * sizes[self.left] * sizes[self.right])
        units = power_of_two(sized.largest())
        return replace(sized, value=sized.value / units[self.form], low=self.low / units, high=self.high / units), units

    @cached_property
    def _sums(self) -> Sparse:
        count = len(self.form)
        return sp.csr_array((np.ones(count), (self.form, np.arange(count))), shape=(len(self.low), count))

    def values(self, points: Complexes) -> Reals:
        """(..., size) → (..., forms)."""
        w = np.concatenate([points, np.ones((*points.shape[:-1], 1))], axis=-1)
        return (self._sums @ (self.value * w[..., self.left].conj() * w[..., self.right]).real.T).T

    def magnitudes(self, sizes: Reals) -> Reals:
        """The most that each form can be where |x| ≤ `sizes`."""
        return replace(self, value=abs(self.value)).values(sizes)

    def excess(self, values: Reals) -> Reals:
        return np.maximum(np.maximum(self.low - values, values - self.high), 0)

    def combination(self, weights: Reals) -> Sparse:
        """The Hermitian M for which wᴴ M w is the weighted sum of the forms."""
        half = sp.csr_array((self.value * weights[self.form] / 2, (self.left, self.right)), shape=(self.size + 1,) * 2)
        return half + half.conj().T

    def slopes(self, unknowns: Reals) -> Sparse:
        """(forms, size): the forms' gradients."""
        w, places = np.r_[unknowns, 1.0], (np.tile(self.form, 2), np.r_[self.left, self.right])
        entries = np.r_[self.value * w[self.right], self.value * w[self.left]]
        return sp.csr_array((entries, places), shape=(len(self.low), self.size + 1))[:, :-1]

    def cost(self, unknowns: Reals) -> float:
        return float(self.values(unknowns)[0])

    def gradient(self, unknowns: Reals) -> Reals:
        return self.slopes(unknowns)[:1].toarray()[0]

    def rows(self, unknowns: Reals) -> Reals:
        return self.values(unknowns)[1:]

    def jacobian(self, unknowns: Reals) -> Sparse:
        return self.slopes(unknowns)[1:]

    def hessian(self, unknowns: Reals, weight: float, multipliers: Reals) -> Sparse:
        return 2 * self.combination(np.r_[weight, multipliers])[:-1, :-1]

    def patterns(self) -> tuple[Sparse, Sparse]:
        full, ones = replace(self, value=np.ones(len(self.value))), np.ones(self.size)
        return full.jacobian(ones), full.hessian(ones, 1.0, np.ones(len(self.low) - 1))


def power_of_two(values: Reals) -> Reals:
    """The nearest to each value, and 1 for 0."""
    return np.exp2(np.round(np.log2(np.where(values > 0, values, 1.0))))


def _array(given: Any, what: str) -> Any:
    try:
        array: Any = given.tocoo() if sp.issparse(given) else np.asarray(given)
    except ValueError:
        raise InputError(f"{what} has rows of different lengths") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{what} must be an array of numbers")
    if not (abs(array.data if sp.issparse(array) else array) * np.float64(1) < LARGEST).all():
        raise InputError(f"{what} has an entry that is NaN, infinite or above {LARGEST:g}")
    return array


def _terms(name: str, size: int | None, matrix: Any, vector: Any = None) -> tuple[int, Indices, Indices, Complexes]:
    """The number of variables, and the terms of xᴴ·matrix·x + Re(vectorᴴ·x)."""
    parts: list[tuple] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    if matrix is not None:
        matrix = _array(matrix, f"{name}: the matrix")
        size = size or max(matrix.shape, default=0)
        if matrix.shape != (size, size) or not size:
            raise InputError(f"{name}: the matrix has shape {matrix.shape}, and must be {size or 'n'} by {size or 'n'}")
        rows, columns = matrix.coords if sp.issparse(matrix) else np.nonzero(matrix)
        parts.append((rows, columns, matrix.data if sp.issparse(matrix) else matrix[rows, columns]))
    if vector is not None:
        vector = _array(vector, f"{name}: the vector")
        size = size or max(vector.shape, default=0)
        if vector.shape not in ((size,), (size, 1), (1, size)) or not size:
            raise InputError(f"{name}: the vector has shape {vector.shape}, and must have {size or 'n'} entries")
        places: Any = sum(vector.coords) if sp.issparse(vector) else np.flatnonzero(vector)
        entries = vector.data if sp.issparse(vector) else vector.ravel()[places]
        parts.append((np.full(len(places), size), places, entries.conj()))
    if size is None or len(parts) == 1:
        raise InputError(f"{name}: needs a matrix or a vector")
    left, right, value = map(np.concatenate, zip(*parts, strict=True))
    return size, left, right, value


def _limit(name: str, given: Any, absent: float) -> float:
    given = absent if given is None else given.item() if getattr(given, "size", 0) == 1 else given
    if not isinstance(given, Real) or np.isnan(float(given)) or given == -absent:
        raise InputError(f"{name} must be a real number, {absent} or None, not {given!r}")
    return float(given)


def _check_hermitian(problem: Quadratics, names: list[str]) -> None:
    square = problem.only(problem.left < problem.size)
    form, left, right, value = square.form, square.left, square.right, square.value
    keys = np.ravel_multi_index((form, *np.sort([left, right], axis=0)), (len(names), problem.size, problem.size))
    _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
    skew = np.hypot(np.bincount(pair, np.sign(right - left) * value.real), np.bincount(pair, value.imag))
    for term in first[skew > ASYMMETRY * square.largest()[form[first]]][:1]:
        raise InputError(
            f"{names[form[term]]}: the matrix is not Hermitian (symmetric, if real), at row {left[term]} and column "
            f"{right[term]}. For a matrix A, (A + A.conj().T) / 2 has the same real part of xᴴ·A·x"
        )


def read(objective: Any, constraints: Any) -> Quadratics:
    # A matrix of order 2 that is written as two rows is a pair as well, but its first item has one dimension.
    paired = isinstance(objective, tuple | list) and len(objective) == 2
    paired = paired and (objective[0] is None or _array(objective[0], "objective: the matrix").ndim == 2)
    size, *first = _terms("objective", None, *(objective if paired else [objective]))
    names, terms, limits = ["objective"], [first], [(-np.inf, np.inf)]
    if not np.iterable(constraints):
        raise InputError("constraints: must be a list of (matrix, low, high)")
    for number, each in enumerate(constraints):
        names.append(name := f"constraints[{number}]")
        if not isinstance(each, tuple | list) or len(each) not in (3, 4):
            raise InputError(f"{name}: must be (matrix, low, high) or (matrix, vector, low, high)")
        terms.append(list(_terms(name, size, *each[:-2])[1:]))
        limits.append((_limit(f"{name}: low", each[-2], -np.inf), _limit(f"{name}: high", each[-1], np.inf)))
    left, right, value = map(np.concatenate, zip(*terms, strict=True))
    form = np.repeat(np.arange(len(terms)), [len(each[0]) for each in terms])
    problem = Quadratics(size, form, left, right, value, *np.array(limits).T)
    _check_hermitian(problem, names)
    value = np.where(left == right, value.real, value)
    return replace(problem, value=value).only(value != 0)
