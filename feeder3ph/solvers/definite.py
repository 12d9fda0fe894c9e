"""Whether a real quadratic form on a tree of areas is positive definite, and how far it lets linear forms go.

Each area has unknowns x = (s, p). Its *shared* part is a linear function s = E x_parent of its parent's, and zero at
the root; its *private* part is free. The form is K = Σ xᵀ K_area x + Σ weight · |f x|², over complex linear forms f
that each read one area. Going up, an area with blocks [[S, Bᵀ], [B, P]] eliminates p and leaves S - Bᵀ P⁻¹ B to its
parent, so K ≻ 0 exactly if every P ≻ 0. Going down, p = -P⁻¹ B s + (a part with inverse form P⁻¹) gives each area its
block of K⁻¹. On the ellipsoid xᵀ K x ≤ 1, a real form f reaches √(f K⁻¹ fᵀ).

The areas of one depth are padded to one size and worked on together.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.support.arrays import Indices, Reals, Sparse

# Taken off each diagonal, as a share of the magnitudes that make it up, so that rounding cannot make a form definite.
ROUNDING = 1e-13


class Extents(NamedTuple):
    """For each complex form, on the ellipsoid xᵀ K x ≤ 1."""

    modulus: Reals  # the most that it reaches, squared
    real: Reals  # the most that its real part reaches, squared


@dataclass(frozen=True, eq=False)
class Level:
    shared: int
    span: slice  # of the padded unknowns
    fixed: Reals  # (areas, width, width)
    forms: Reals  # (areas, 2 · most forms, width)
    which: Indices  # (areas, most forms); padding has the number after the last
    from_parent: Reals  # (areas, shared, the width above)
    parent: Indices  # within the level above
    to_parent: Sparse


def _ranks_within(label: Indices) -> Indices:
    """For each entry, how many before it bear the same label."""
    order, ranks = np.argsort(label, kind="stable"), np.zeros(len(label), int)
    ranks[order] = np.arange(len(label)) - np.searchsorted(label[order], label[order])
    return ranks


class TreeForm:
    def __init__(
        self, parent: Indices, area: Indices, is_shared: Indices, links: Sparse, fixed: Sparse, forms: Sparse
    ) -> None:
        """`area` and `is_shared` describe the unknowns, and the shared ones are `links` times them all. Parents come
        before their children."""
        count, depths = len(parent), [0]
        for above in parent[1:].tolist():
            depths.append(depths[above] + 1)
        depth = np.array(depths)
        seat = _ranks_within(depth)

        def padded(sizes: Indices) -> Indices:
            most = np.zeros(depth.max() + 1, int)
            np.maximum.at(most, depth, sizes)
            return most

        shared, private = (padded(np.bincount(area[is_shared == part], minlength=count)) for part in (1, 0))
        width, areas = shared + private, np.bincount(depth)
        column = _ranks_within(2 * area + is_shared) + np.where(is_shared, 0, shared[depth[area]])
        entries = sp.coo_array(forms)
        form_area = np.zeros(forms.shape[0], int)
        form_area[entries.row] = area[entries.col]
        if (form_area[entries.row] != area[entries.col]).any():
            raise ValueError("a form reads more than one area")
        slot, slots = _ranks_within(form_area), padded(np.bincount(form_area, minlength=count))

        def dense(height: Indices, across: Indices, owner: Indices, row: Indices, col: Indices, values: Reals) -> list:
            begin, level = np.r_[0, np.cumsum(areas * height * across)], depth[owner]
            flat = np.zeros(begin[-1], values.dtype)
            flat[begin[level] + (seat[owner] * height[level] + row) * across[level] + col] = values
            return [
                part.reshape(shape)
                for part, *shape in zip(np.split(flat, begin[1:-1]), areas, height, across, strict=True)
            ]

        owner, row, col = np.tile([area[entries.col], 2 * slot[entries.row], column[entries.col]], 2)
        row[entries.nnz :] += 1
        rows = dense(2 * slots, width, owner, row, col, np.r_[entries.data.real, entries.data.imag])
        which = dense(slots, 0 * slots + 1, form_area, slot, 0 * slot, np.arange(len(slot)) - len(slot))
        square, tied = sp.coo_array(fixed), sp.coo_array(links)
        blocks = dense(width, width, area[square.row], column[square.row], column[square.col], square.data)
        maps = dense(shared, np.r_[0, width[:-1]], area[tied.row], column[tied.row], column[tied.col], tied.data)

        begin = np.r_[0, np.cumsum(areas * width)]
        self._place = begin[depth[area]] + seat[area] * width[depth[area]] + column
        self._squares, self._magnitude = sp.csr_array(abs(forms).power(2).T), abs(fixed).sum(axis=1)
        self._padding = (
            np.concatenate([np.tile(np.arange(w) >= s, n) for w, s, n in zip(width, shared, areas, strict=True)]) * 1.0
        )
        self._count, self.levels = len(slot), []
        for k, size in enumerate(areas.tolist()):
            above = seat[parent[depth == k]] if k else np.zeros(1, int)
            adds = sp.csc_array((np.ones(size), above, np.arange(size + 1)), shape=(areas[k - 1] if k else 1, size))
            span, numbers = slice(begin[k], begin[k + 1]), which[k][:, :, 0] + len(slot)
            self.levels.append(Level(int(shared[k]), span, blocks[k], rows[k], numbers, maps[k], above, adds))

    def factor(self, weights: Reals) -> list[tuple[Reals, Reals]] | None:
        """For each level L⁻¹ and L⁻¹ B, where P = L Lᵀ. None if the form is not positive definite."""
        diagonal = self._padding.copy()
        diagonal[self._place] = -ROUNDING * (self._squares @ abs(weights) + self._magnitude)
        weights, factors, below = np.r_[weights, 0], [], None
        for level in reversed(self.levels):
            block = level.forms.mT @ (level.forms * np.repeat(weights[level.which], 2, axis=1)[:, :, None])
            block += level.fixed
            flat, width, split = block.reshape(len(block), -1), block.shape[1], level.shared
            flat[:, :: width + 1] += diagonal[level.span].reshape(-1, width)
            if below is not None:
                flat += below
                flat[:, :: width + 1] -= ROUNDING * abs(below[:, :: width + 1])
            try:
                inverse = np.linalg.inv(np.linalg.cholesky(block[:, split:, split:]))
            except np.linalg.LinAlgError:
                return None
            coupling = inverse @ block[:, split:, :split]
            update = level.from_parent.mT @ (block[:, :split, :split] - coupling.mT @ coupling) @ level.from_parent
            below = level.to_parent @ update.reshape(len(block), -1)
            factors.append((inverse, coupling))
        return factors[::-1] if all(np.isfinite(inverse).all() for inverse, _ in factors) else None

    def extents(self, factors: list[tuple[Reals, Reals]]) -> Extents:
        found, above = np.zeros((3, self._count + 1)), np.zeros((1, 0, 0))
        for level, (inverse, coupling) in zip(self.levels, factors, strict=True):
            split, follows = level.shared, -inverse.mT @ coupling
            shared = level.from_parent @ above[level.parent] @ level.from_parent.mT
            above = np.empty_like(level.fixed)
            above[:, :split, :split], above[:, split:, :split] = shared, follows @ shared
            above[:, :split, split:] = above[:, split:, :split].mT
            above[:, split:, split:] = above[:, split:, :split] @ follows.mT + inverse.mT @ inverse
            pushed = level.forms @ above
            both = np.vecdot(pushed, level.forms)
            found[:, level.which] = both[:, ::2], both[:, 1::2], np.vecdot(pushed[:, ::2], level.forms[:, 1::2])
        real, imaginary, mixed = abs(found[:, :-1])
        return Extents((real + imaginary) / 2 + np.hypot((real - imaginary) / 2, mixed), real)
