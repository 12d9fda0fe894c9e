"""Nesterov-Todd scaling of a product of Hermitian cones.

For each cone, R is such that X = R Λ Rᴴ and S = R⁻ᴴ Λ R⁻¹ with Λ diagonal. Directions live in the scaled space,
ΔX = R ΔX̃ Rᴴ and ΔS̃ = Rᴴ ΔS R, where both iterates are Λ and everything stays well conditioned. Cones of one order
are worked on together, and all vectors are packed.
"""

import numpy as np

from feeder3ph.solvers.hermitian import by_order, pack, unpack
from feeder3ph.support.arrays import Complexes, Indices, Reals


def _sandwich(left: Complexes, vectors: Reals, right: Complexes) -> Reals:
    """pack(Rᴴ A R) from pack(A), without unpacking: for B = Rᴴ (Re A + Im A) R it is Re B - Im Bᵀ."""
    product = left @ vectors.reshape(left.shape) @ right
    return (product.real - product.imag.mT).reshape(vectors.shape)


class Batch:
    """The cones of one order above 1."""

    def __init__(self, order: int, cones: Indices, places: Indices) -> None:
        self.order, self.cones, self.places = order, cones, places
        self.factor: Complexes = np.eye(order)
        self.adjoint: Complexes = self.factor
        self.spectrum: Reals = np.ones((len(cones), order))

    def rescale(self, primal: Reals, dual: Reals) -> None:
        """With X̃ = L Lᴴ and Lᴴ S̃ L = V Λ² Vᴴ, the new factor is R L V Λ^-½."""
        lower = np.linalg.cholesky(unpack(primal[self.places]))
        squares, vectors = np.linalg.eigh(lower.conj().mT @ unpack(dual[self.places]) @ lower)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("the dual iterate left its cone")
        self.spectrum = np.sqrt(squares)
        self.factor = self.factor @ (lower @ (vectors / np.sqrt(self.spectrum)[:, None, :]))
        self.adjoint = np.ascontiguousarray(self.factor.conj().mT)


class Scaling:
    def __init__(self, orders: Indices, primal: Reals, dual: Reals) -> None:
        groups = list(by_order(orders))
        self.batches = [Batch(*group) for group in groups if group[0] > 1]
        self.scalars = next((places[:, 0] for order, _, places in groups if order == 1), np.zeros(0, int))
        self.ratio = np.ones(len(self.scalars))  # R² of the scalar cones
        self.point = np.zeros(len(primal))  # Λ
        self._means = np.ones(len(primal))  # (λ_i + λ_j) / 2
        self._roots = np.ones(len(primal))  # √(λ_i λ_j)
        self.move_to(primal, dual)

    def move_to(self, primal: Reals, dual: Reals) -> None:
        """Rescale at a new point, given in the present scaled space."""
        at = self.scalars
        if not min(primal[at].min(initial=1), dual[at].min(initial=1)) > 0:
            raise np.linalg.LinAlgError("an iterate left its cone")
        self.ratio = self.ratio * np.sqrt(primal[at] / dual[at])
        self.point[at] = self._means[at] = self._roots[at] = np.sqrt(primal[at] * dual[at])
        for batch in self.batches:
            batch.rescale(primal, dual)
            across, down = batch.spectrum[:, None, :], batch.spectrum[:, :, None]
            self.point[batch.places[:, :: batch.order + 1]] = batch.spectrum
            self._means[batch.places] = ((across + down) / 2).reshape(batch.places.shape)
            self._roots[batch.places] = np.sqrt(across * down).reshape(batch.places.shape)

    def scale_dual(self, vector: Reals) -> Reals:
        """Rᴴ S R."""
        result = np.empty_like(vector)
        result[self.scalars] = self.ratio * vector[self.scalars]
        for batch in self.batches:
            result[batch.places] = _sandwich(batch.adjoint, vector[batch.places], batch.factor)
        return result

    def unscale_primal(self, vector: Reals) -> Reals:
        """R X̃ Rᴴ."""
        result = np.empty_like(vector)
        result[self.scalars] = self.ratio * vector[self.scalars]
        for batch in self.batches:
            result[batch.places] = _sandwich(batch.factor, vector[batch.places], batch.adjoint)
        return result

    def corrector(self, centre: Reals, primal: Reals, dual: Reals) -> Reals:
        """Mehrotra's target T for ΔX̃ + ΔS̃: Λ∘T = centre - Λ² - primal∘dual, with A∘B = (AB + BA) / 2."""
        second = primal * dual
        for batch in self.batches:
            product = unpack(primal[batch.places]) @ unpack(dual[batch.places])
            second[batch.places] = pack(product + product.conj().mT) / 2
        return (centre - second) / self._means - self.point

    def extremes(self, direction: Reals) -> tuple[float, float]:
        """The least and greatest eigenvalue of Λ^-½ D Λ^-½. Λ + α D stays in the cone while 1 + α · least > 0."""
        relative = direction / self._roots
        values = [np.linalg.eigvalsh(unpack(relative[batch.places])).ravel() for batch in self.batches]
        spectrum = np.concatenate([relative[self.scalars], *values])
        return float(spectrum.min(initial=np.inf)), float(spectrum.max(initial=-np.inf))
