"""The Schur complement M = Ã Ãᵀ (Ã is A in the scaled space), factored along the tree of areas.

An area's *front* is the dense part of M on its own rows and those that it shares. Ordering the rows that end in the
area first,

    [F₁₁ F₁₂]   [L  0] [Lᵀ B]
    [F₂₁ F₂₂] = [Bᵀ I] [0  U],    and the update U = F₂₂ - Bᵀ B is added to the parent's front.

A parent on another rank gets U as a message. Nothing else of M leaves a rank.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf

from feeder3ph.solvers.blocks import BlockProblem, Link
from feeder3ph.solvers.hermitian import congruence, stacked, stacked_congruence, starts
from feeder3ph.solvers.scaling import Scaling
from feeder3ph.support.arrays import Indices, Reals, Sparse

# Relative shifts of the diagonal, tried in turn on a front. Iterative refinement makes up for them.
SHIFTS = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-3)
# Cones up to this order enter all fronts through one sparse product; larger ones through a dense product each.
SMALL_ORDER = 2


def _compact(indices: Indices) -> Any:
    """A slice where that will do, since it indexes much faster."""
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def _square(indices: Indices) -> Any:
    chosen = _compact(indices)
    return (chosen, chosen) if isinstance(chosen, slice) else np.ix_(chosen, chosen)


@dataclass(eq=False)
class Front:
    rows: Indices  # ascending, so those that end here come first
    pivots: int
    waits: bool = False  # whether another rank feeds its subtree
    children: list[tuple["Front", Any]] = field(default_factory=list)  # each with the place of its update
    links: list[tuple[Link, Any]] = field(default_factory=list)
    dense: Any = None  # F while it is formed, then U
    lower: Any = None
    coupling: Any = None

    def __post_init__(self) -> None:
        self.own, self.passed = _compact(self.rows[: self.pivots]), _compact(self.rows[self.pivots :])

    def eliminate(self) -> None:
        dense, pivots = self.dense, self.pivots
        if not pivots:
            return
        for shift in SHIFTS[1:]:
            self.lower, failed = dpotrf(dense[:pivots, :pivots].T, lower=1, clean=0)
            if not failed:
                break
            diagonal = dense.ravel()[:: len(dense) + 1][:pivots]
            diagonal += shift * (abs(diagonal) + SHIFTS[0] * abs(diagonal).max() + np.finfo(float).tiny ** 0.5)
        else:
            self.lower = np.full((pivots, pivots), np.nan)  # every rank then sees the step fail
        self.coupling = dtrsm(1.0, self.lower, dense[pivots:, :pivots].T, lower=1)
        self.dense = dense[pivots:, pivots:] - self.coupling.T @ self.coupling


def _postorder(parent: Indices, areas: Indices) -> tuple[list[int], list[int]]:
    """The connected `areas`, children first, and for each the position where its subtree begins."""
    children: dict[int, list[int]] = {area: [] for area in areas.tolist()}
    stack: list[int] = []
    for area in children:
        children.get(int(parent[area]), stack).append(area)
    order = []
    while stack:
        order.append(stack.pop())
        stack += children[order[-1]]
    order.reverse()
    first: dict[int, int] = {}
    for position, area in enumerate(order):
        first[area] = min((first[child] for child in children[area]), default=position)
    return order, [first[area] for area in order]


class SchurTree:
    """The fronts of one rank. Vectors over rows are in the order `row_order`, and each rank holds its own share."""

    def __init__(self, problem: BlockProblem) -> None:
        self.ranks = problem.ranks
        self.up = next((link for link in problem.links if problem.parent[link.area] == link.neighbour), None)
        self.down = [link for link in problem.links if link is not self.up]
        self._analyse(problem)
        self.matrix: Sparse = sp.csr_array(problem.matrix)[self.row_order]
        self._split_by_cone(problem)

    def _analyse(self, problem: BlockProblem) -> None:
        """Find each front's rows. A row ends in the lowest area whose subtree holds all the areas that it touches."""
        areas, first = _postorder(problem.parent, np.unique(problem.cone_area))
        self._turn = turn = np.full(len(problem.parent) + 1, -1)
        turn[areas] = np.arange(len(areas))
        count, entries = len(problem.rhs), sp.coo_array(problem.matrix)
        column_turn = np.repeat(turn[problem.cone_area], problem.cone_order**2)
        rows = np.concatenate([entries.row, *(link.rows for link in problem.links)])
        turns = np.concatenate([column_turn[entries.col], *(np.full(len(k.rows), turn[k.area]) for k in problem.links)])
        touches = sp.csr_array((np.ones(len(rows), bool), (turns, rows)), shape=(len(areas), count))
        lowest, highest = np.full(count, len(areas)), np.zeros(count, int)
        toucher = np.repeat(np.arange(len(areas)), np.diff(touches.indptr))
        np.minimum.at(lowest, touches.indices, toucher)
        np.maximum.at(highest, touches.indices, toucher)
        if self.up:
            highest[self.up.rows] = len(areas)
        ends, held = np.full(count, len(areas)), []
        arriving: list[list[Indices]] = [[] for _ in range(len(areas) + 1)]
        for k, area in enumerate(areas):
            here = np.unique(np.concatenate([touches.indices[touches.indptr[k] : touches.indptr[k + 1]], *arriving[k]]))
            done = (lowest[here] >= first[k]) & (highest[here] <= k)
            ends[here[done]] = k
            arriving[turn[problem.parent[area]]].append(here[~done])
            held.append((here, int(done.sum())))

        self.row_order = np.lexsort((lowest, ends))
        position = np.argsort(self.row_order)
        self.fronts = [Front(np.sort(position[here]), pivots) for here, pivots in held]
        self.up = self.up._replace(rows=position[self.up.rows]) if self.up else None
        self.down = [link._replace(rows=position[link.rows]) for link in self.down]
        for link in self.down:
            front = self.fronts[turn[link.area]]
            front.links.append((link, _square(np.searchsorted(front.rows, link.rows))))
            front.waits = True
        for front, area in zip(self.fronts[:-1], areas, strict=False):
            above = self.fronts[turn[problem.parent[area]]]
            above.children.append((front, _square(np.searchsorted(above.rows, front.rows[front.pivots :]))))
            above.waits |= front.waits
        self._ready = [front for front in self.fronts if not front.waits]
        self._waiting = [front for front in self.fronts if front.waits]

    def _split_by_cone(self, problem: BlockProblem) -> None:
        """Rewrite A on *slots*, one for each row of each front, and take out the large cones' dense parts."""
        sizes = np.array([len(front.rows) for front in self.fronts], int)
        self._slot_start = np.r_[0, np.cumsum(sizes)]
        slot_row = np.concatenate([np.zeros(0, int), *(front.rows for front in self.fronts)])
        slot_turn = np.repeat(np.arange(len(sizes)), sizes)
        self._slot_place, self._slot_width = np.arange(len(slot_row)) - self._slot_start[slot_turn], sizes[slot_turn]
        columns, begin = sp.csc_array(self.matrix), starts(problem.cone_order)
        place = np.zeros(len(problem.rhs), int)

        self._large: dict[int, tuple[Front, Any, Any]] = {}
        for cone in np.flatnonzero(problem.cone_order > SMALL_ORDER).tolist():
            front, width = self.fronts[self._turn[problem.cone_area[cone]]], begin[cone + 1] - begin[cone]
            pointers = columns.indptr[begin[cone] : begin[cone + 1] + 1]
            span = slice(pointers[0], pointers[-1])
            place[front.rows] = np.arange(len(front.rows))
            rows = np.zeros((width, len(front.rows)))
            rows[np.repeat(np.arange(width), np.diff(pointers)), place[columns.indices[span]]] = columns.data[span]
            used, where = np.flatnonzero(rows.any(axis=0)), None
            if 2 * len(used) < len(front.rows):
                rows, where = rows[:, used], _square(used)
            self._large[cone] = front, where, stacked(rows)

        # The small cones' columns, scalars first, in the order that `_small_part` scales them.
        self._small_cones = np.r_[np.flatnonzero(problem.cone_order == 1), np.flatnonzero(problem.cone_order == 2)]
        widths = problem.cone_order[self._small_cones] ** 2
        chosen = np.repeat(begin[self._small_cones] - np.r_[0, np.cumsum(widths)[:-1]][: len(widths)], widths)
        small = sp.coo_array(columns[:, chosen + np.arange(len(chosen))])
        turns = np.repeat(self._turn[problem.cone_area[self._small_cones]], widths)[small.col]
        slots = np.searchsorted(slot_turn * len(place) + slot_row, turns * len(place) + small.row)
        self._pair_up(slots, small.col, small.data, widths, len(slot_row))

    def _pair_up(self, slots: Indices, columns: Indices, values: Reals, widths: Indices, count: int) -> None:
        """Any two entries of A on one small cone give a front the product of their values with an entry of that
        cone's K Kᵀ. This finds all such pairs once, as a linear map from those entries to the fronts'."""
        cone, first = np.repeat(np.arange(len(widths)), widths)[columns], np.r_[0, np.cumsum(widths)]
        together = sp.csr_array((np.ones(len(cone)), (np.arange(len(cone)), cone)), shape=(len(cone), len(widths)))
        one, other = sp.coo_array(together @ together.T).coords
        within, cone = columns - first[cone], cone[one]
        entry = np.r_[0, np.cumsum(widths**2)][cone] + within[one] * widths[cone] + within[other]
        pairs, target = np.unique(slots[one].astype(int) * count + slots[other], return_inverse=True)
        self._small = sp.csr_array(
            (values[one] * values[other], (target, entry)), shape=(len(pairs), (widths**2).sum())
        )
        row, column = np.divmod(pairs, max(count, 1))
        places = self._slot_place[row] * self._slot_width[row] + self._slot_place[column]
        begin = np.asarray(np.searchsorted(row, self._slot_start)).tolist()
        self._small_places = [(places[start:stop], slice(start, stop)) for start, stop in pairwise(begin)]

    def _small_part(self, scaling: Scaling) -> Reals:
        maps = [congruence(batch.factor) for batch in scaling.batches if batch.order == SMALL_ORDER]
        return self._small @ np.concatenate([scaling.ratio**2, *((each @ each.mT).ravel() for each in maps)])

    def _form(self, scaling: Scaling, softness: Reals | None) -> None:
        """Every front's own part, which needs no other area."""
        for front in self.fronts:
            front.dense = None
        for batch in scaling.batches:
            if batch.order <= SMALL_ORDER:
                continue
            for cone, inner, outer in zip(batch.cones.tolist(), *stacked_congruence(batch.factor), strict=True):
                front, where, rows = self._large[cone]
                scaled = (outer @ (inner @ rows).reshape(batch.order, 2 * batch.order, -1)).reshape(batch.order**2, -1)
                if front.dense is None and where is None:
                    front.dense = scaled.T @ scaled
                    continue
                if front.dense is None:
                    front.dense = np.zeros((len(front.rows),) * 2)
                front.dense[where or ...] += scaled.T @ scaled
        values = self._small_part(scaling)
        for front, (places, span) in zip(self.fronts, self._small_places, strict=True):
            if front.dense is None:
                front.dense = np.zeros((len(front.rows),) * 2)
            flat = front.dense.ravel()
            flat[places] += values[span]
            diagonal = flat[:: len(front.rows) + 1]
            diagonal *= 1 + SHIFTS[0]
            if softness is not None:
                diagonal[: front.pivots] += softness[front.own]

    def factor(self, scaling: Scaling, softness: Reals | None) -> None:
        self._form(scaling, softness)
        for front in (*self._ready, *self._waiting):
            for child, where in front.children:
                front.dense[where] += child.dense
                child.dense = None
            for link, where in front.links:
                count = len(link.rows)
                update = np.zeros((count, count))
                update[np.tril_indices(count)] = self.ranks.receive(count * (count + 1) // 2, link.rank)
                front.dense[where] += update + np.tril(update, -1).T
            front.eliminate()
        if self.up:
            top = self.fronts[-1]
            order = np.searchsorted(top.rows[top.pivots :], self.up.rows)
            self.ranks.send(top.dense[np.ix_(order, order)][np.tril_indices(len(order))], self.up.rank)

    def _gather(self, vector: Reals) -> None:
        for link in self.down:
            vector[link.rows] += self.ranks.receive(len(link.rows), link.rank)

    def solve(self, shares: Reals) -> Reals:
        """M⁻¹ r, from each rank's share of r. A row that ranks share gets the same value on each."""
        vector = shares.copy()

        def forward(fronts: list[Front]) -> None:
            for front in fronts:
                if front.pivots:
                    vector[front.own] = solved = dtrsv(front.lower, vector[front.own], lower=1)
                    vector[front.passed] -= solved @ front.coupling

        def backward(fronts: list[Front]) -> None:
            for front in reversed(fronts):
                if front.pivots:
                    reduced = vector[front.own] - front.coupling @ vector[front.passed]
                    vector[front.own] = dtrsv(front.lower, reduced, lower=1, trans=1)

        forward(self._ready)
        self._gather(vector)
        forward(self._waiting)
        if self.up:
            self.ranks.send(vector[self.up.rows], self.up.rank)
            vector[self.up.rows] = self.ranks.receive(len(self.up.rows), self.up.rank)
        backward(self._waiting)
        for link in self.down:
            self.ranks.send(vector[link.rows], link.rank)
        backward(self._ready)
        return vector

    def largest(self, shares: Reals) -> float:
        """The largest entry, among the rows that end on this rank, of the vector that the shares add up to."""
        vector = shares.copy()
        self._gather(vector)
        if self.up:
            self.ranks.send(vector[self.up.rows], self.up.rank)
            vector[self.up.rows] = 0
        return float(abs(vector).max(initial=0))
