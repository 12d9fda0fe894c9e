"""The program itself, unrelaxed, as smooth functions of real unknowns, with exact sparse derivatives.

A *basis* writes the state through complex unknowns z that linear *ties* hold together. The real unknowns are
(Re z, Im z, y). With l = L z and r = R z, each product s = l conj(r) has ds = conj(r) L dz + l conj(R dz).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeder3ph.formulation.model import Model
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import real_part, real_split, scaled_rows, widened, with_entries


def adjoint(equations: Sparse, gradients: Reals) -> Reals:
    """The multipliers ν with equationsᵀ ν = -gradients, for a square Jacobian. NaN where that is singular."""
    try:
        return splu(sp.csc_array(equations.T)).solve(-np.asarray(gradients))
    except RuntimeError:
        return np.full(gradients.shape, np.nan)


@dataclass(frozen=True, eq=False)
class Basis:
    left: Sparse
    right: Sparse
    to_state: Sparse
    from_state: Callable[[Complexes], Complexes]
    ties: Sparse  # real, on (Re z, Im z)
    tied_to: Reals

    @classmethod
    def nodal(cls, model: Model) -> "Basis":
        """The state itself: the full current-voltage model, tied by Kirchhoff's law or by the reference's angle."""
        unit = sp.eye_array(model.states, format="csr")
        return cls(model.program.left, model.program.right, unit, np.asarray, *model.ties())

    def unknowns(self, state: Complexes, variables: Reals) -> Reals:
        z = self.from_state(state)
        return np.r_[z.real, z.imag, variables]

    def split(self, unknowns: Reals) -> tuple[Complexes, Reals]:
        """z and y."""
        size = self.left.shape[1]
        return unknowns[:size] + 1j * unknowns[size : 2 * size], unknowns[2 * size :]


class Smooth:
    """Some rows of a model's program, and its objective. The balance rows must come first, and all be there."""

    def __init__(self, model: Model, basis: Basis, rows: Indices) -> None:
        program = model.program
        on_products, self._curved = program.on_products[rows], model.draws.curved
        self._bent = np.unique(self._curved.owner)
        priced = np.union1d(np.flatnonzero(program.objective), model.metered)
        self.used = np.unique(np.concatenate([on_products.indices, priced, model.draws.squared[self._bent]]))
        self._squared = np.searchsorted(self.used, model.draws.squared[self._bent])
        self._bent_rows = np.r_[self._bent, len(model.draws) + self._bent]
        self._on_products, self._on_variables = on_products[:, self.used], program.on_variables[rows]
        self._constant, self._circle = program.constant[rows], program.circle[rows]
        self._left, self._right = real_split(basis.left[self.used]), real_split(basis.right[self.used]).conj()
        self._width = self._left.shape[1]
        self.size = self._width + len(program.linear)
        self.program, self._at = program, np.zeros(0)

    def _move(self, unknowns: Reals) -> None:
        if np.array_equal(unknowns, self._at):
            return
        self._at = unknowns.copy()
        self._l, self._r = self._left @ unknowns[: self._width], self._right @ unknowns[: self._width]
        self._products, self._variables = self._l * self._r, unknowns[self._width :]
        self._values = self._on_products @ self._products + self._on_variables @ self._variables + self._constant
        self._slopes: tuple[Sparse, Sparse] | None = None

    def _load(self, derivative: int) -> Reals:
        """The curved terms of the real balance rows, then of the reactive ones."""
        squared = np.ones(self._curved.size)
        squared[self._bent] = self._products[self._squared].real
        load = self._curved(squared, derivative)[self._bent]
        return np.r_[load.real, load.imag]

    def _with_loads(self, on_products: Sparse, slopes: Reals) -> Sparse:
        places = self._bent_rows, np.tile(self._squared, 2)
        return on_products + sp.csr_array((slopes, places), shape=on_products.shape) if len(slopes) else on_products

    def _linearise(self) -> tuple[Sparse, Sparse]:
        """The products' derivatives, and the rows' complex derivatives."""
        if self._slopes is None:
            moves = scaled_rows(self._r, self._left) + scaled_rows(self._l, self._right)
            self._effective = self._with_loads(self._on_products, -self._load(1))
            self._slopes = moves, sp.hstack([self._effective @ moves, self._on_variables], format="csr")
        return self._slopes

    def cost(self, unknowns: Reals) -> float:
        self._move(unknowns)
        products = np.zeros(len(self.program.objective), complex)
        products[self.used] = self._products
        return self.program.cost(products, self._variables)

    def gradient(self, unknowns: Reals, objective: Complexes | None = None) -> Reals:
        """Of the cost, or with other weights on the products."""
        self._move(unknowns)
        weights, squares = (self.program.objective if objective is None else objective)[self.used], self.program.squares
        on_state = ((weights * self._r) @ self._left + (weights * self._l) @ self._right).real
        return np.r_[on_state, self.program.linear + 2 * (squares @ self._variables) @ squares]

    def rows(self, unknowns: Reals) -> Reals:
        self._move(unknowns)
        values = np.where(self._circle, abs(self._values) ** 2, self._values.real)
        values[self._bent_rows] -= self._load(0)
        return values

    def _outer(self) -> Complexes:
        return np.where(self._circle, 2 * self._values.conj(), 1)

    def jacobian(self, unknowns: Reals) -> Sparse:
        self._move(unknowns)
        return real_part(scaled_rows(self._outer(), self._linearise()[1]))

    def hessian(self, unknowns: Reals, weight: float, multipliers: Reals) -> Sparse:
        """Of weight · cost + multipliers · rows."""
        self._move(unknowns)
        moves, slopes = self._linearise()
        on_products = weight * self.program.objective[self.used] + (multipliers * self._outer()) @ self._effective
        bends = -(multipliers[self._bent_rows] * self._load(2)).reshape(2, -1).sum(axis=0)
        cross = real_part(self._left.T @ scaled_rows(on_products, self._right))
        squares, circles = self.program.squares, slopes[np.flatnonzero(self._circle)]
        return self._assemble(
            cross,
            real_part(moves[self._squared]),
            bends,
            2 * weight * squares.T @ squares,
            circles,
            2 * multipliers[self._circle],
        )

    def _assemble(
        self, cross: Sparse, moves: Sparse, bends: Reals, squares: Sparse, circles: Sparse, weights: Reals
    ) -> Sparse:
        """Terms that a case does not have are skipped: each sparse operation costs more than a small one's sums."""
        total = cross + cross.T
        if len(bends):
            total = total + moves.T @ scaled_rows(bends, moves)
        total = sp.block_diag([total, squares], format="csr") if squares.nnz else widened(total, (self.size,) * 2)
        return total + real_part(circles.conj().T @ scaled_rows(weights, circles)) if len(weights) else total

    def patterns(self) -> tuple[Sparse, Sparse]:
        """Where the Jacobian and the Hessian can be nonzero."""

        def ones(matrix: Sparse) -> Sparse:
            return with_entries(matrix, np.ones(matrix.nnz))

        left, right, squares = ones(self._left), ones(self._right), ones(self.program.squares)
        rows = self._with_loads(ones(self._on_products), np.ones(len(self._bent_rows)))
        slopes = sp.hstack([rows @ (left + right), ones(self._on_variables)], format="csr")
        circles, moves = slopes[np.flatnonzero(self._circle)], left[self._squared]
        every = np.ones(moves.shape[0]), squares.T @ squares, circles, np.ones(circles.shape[0])
        return slopes, self._assemble(left.T @ right, moves, *every)
