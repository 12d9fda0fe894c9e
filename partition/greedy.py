"""The greedy partitioner of Wang and Yu (Algorithm 1): cut each area where that saves most, until no cut saves.

Cutting the edge above a vertex *extends* both sides: the lower area gains `inherited` coordinates, the upper one
gains `exported` coordinates, and the two must agree on the square of their sum, in rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Counts: TypeAlias = NDArray[Any]


class Shape(NamedTuple):
    """What the cost of an extended area depends on. Each field holds one area or many."""

    size: Counts  # the order of its Hermitian block
    own: Counts  # its own rows
    up: Counts  # rows shared with its parent
    down: Counts  # rows shared with its children


Cost: TypeAlias = Callable[[Shape], Counts]


def nonzeros(shape: Shape) -> Counts:
    """The paper's cost: nonzeros of AAᵀ. An area's rows all meet; those that it shares upward count in its parent."""
    return (shape.own + shape.up + shape.down) ** 2 - shape.up**2


def elimination_work(shape: Shape) -> Counts:
    """The part of `solver_work` that must wait for the area's children: factoring its front, and solving with it."""
    pivots, rows = shape.own + shape.down, shape.own + shape.down + shape.up
    return 35 + 0.008 * rows**2 + 2e-5 * pivots * (pivots**2 / 3 + shape.up * rows)


def solver_work(shape: Shape) -> Counts:
    """Microseconds that the tree solver spends on an area in one step: calls, eigenvalues, scaling and its front.

    Fitted by non-negative least squares to the step times of seven networks, each partitioned in up to seven ways.
    """
    order, rows = shape.size, shape.own + shape.up + shape.down
    forming = 6e-4 * rows * order**3 + (0.009 + 1e-5 * order**2) * rows**2
    return 18 + 0.14 * order**2 + 0.045 * order**3 + forming + elimination_work(shape)


def block_entries(shape: Shape) -> Counts:
    """The cost where the areas only serve as coordinates, and no semidefinite program is solved."""
    return 100 + shape.size**2


COSTS: dict[str, Cost] = {"work": solver_work, "nonzeros": nonzeros}


@dataclass(frozen=True, eq=False)
class Tree:
    """A tree numbered in preorder, with what each vertex adds to the area that holds it."""

    parent: Counts  # -1 at the root
    size: Counts  # coordinates
    rows: Counts
    inherited: Counts  # coordinates that an area gains when this vertex is its top
    exported: Counts  # coordinates that the area above then gains

    def subtree_ends(self) -> Counts:
        """The subtree of vertex v is range(v, ends[v])."""
        parent, ends = self.parent.tolist(), list(range(1, len(self.parent) + 1))
        for vertex in range(len(parent) - 1, 0, -1):
            ends[parent[vertex]] = max(ends[parent[vertex]], ends[vertex])
        return np.array(ends)


@dataclass(frozen=True, eq=False)
class Areas:
    """A partition. Areas are numbered in preorder too."""

    of_vertex: Counts
    top: Counts  # each area's highest vertex
    parent: Counts  # -1 at the root
    shape: Shape

    @classmethod
    def from_cuts(cls, tree: Tree, cut: Counts) -> "Areas":
        """The areas left when the edges above the vertices marked in `cut` are cut."""
        top = np.union1d([0], np.flatnonzero(cut))
        label = np.full(len(cut), -1)
        label[top] = np.arange(len(top))
        labels = label.tolist()
        for vertex, above in enumerate(tree.parent.tolist()):
            if labels[vertex] < 0:
                labels[vertex] = labels[above]
        label = np.array(labels)
        parent = np.r_[-1, label[tree.parent[top[1:]]]]
        up = np.r_[0.0, (tree.inherited + tree.exported)[top[1:]] ** 2]
        ports = np.bincount(parent[1:], tree.exported[top[1:]], len(top))
        size = np.bincount(label, tree.size) + tree.inherited[top] + ports
        shape = Shape(size, np.bincount(label, tree.rows), up, np.bincount(parent[1:], up[1:], len(top)))
        return cls(label, top, parent, shape)


def greedy_areas(tree: Tree, cost: Cost = solver_work) -> Areas:
    """Partition the tree. Prefix sums price all of an area's cuts at once, and a convex cost makes the best cut a
    balanced one, so the whole takes O(n log n)."""
    ends = tree.subtree_ends()
    inherited, exported = tree.inherited.astype(float), tree.exported.astype(float)
    shared = np.r_[0.0, (inherited + exported)[1:] ** 2]
    # By vertex: coordinates, own rows, and rows shared with the areas already cut off below it.
    held = np.c_[tree.size, tree.rows, np.zeros(len(ends))]
    cut, pending = np.zeros(len(ends), bool), [np.arange(len(ends))]
    while pending:
        area = pending.pop()
        if len(area) == 1:
            continue
        top, stops = area[0], np.searchsorted(area, ends[area])
        sums = np.vstack([np.zeros(3), held[area].cumsum(axis=0)])
        size, own, down = (sums[stops] - sums[:-1]).T
        lower = cost(Shape(size + inherited[area], own, shared[area], down))
        upper_size = size[0] + inherited[top] - size + exported[area]
        upper = cost(Shape(upper_size, own[0] - own, shared[top], down[0] - down + shared[area]))
        best = 1 + int(np.argmin((lower + upper)[1:]))
        if lower[best] + upper[best] < lower[0]:
            vertex = area[best]
            cut[vertex] = True
            held[tree.parent[vertex]] += exported[vertex], 0, shared[vertex]
            pending += [area[best : stops[best]], np.r_[area[:best], area[stops[best] :]]]
    return Areas.from_cuts(tree, cut)
