"""The elimination tree of a network, from a chordal extension by minimum degree.

The network is a hypergraph: `elements` join nodes, and the nodes come in groups (buses) that are eliminated together.
A vertex's *separator* is the set of nodes above it that its subtree touches. In a radial network that is part of the
parent bus; on a loop it spans several buses. A vertex and its separator form a clique of the chordal extension.
"""

import heapq
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra


@dataclass(frozen=True)
class EliminationTree:
    """A binary tree. Vertices are numbered in preorder, so each subtree is a range and the root is 0."""

    parent: list[int]  # -1 at the root
    group: list[int]  # the group eliminated at each vertex; -1 at a vertex that only joins two subtrees
    separator: list[frozenset[int]]
    element_vertex: list[int]  # for each element, the lowest vertex that it touches


def _depths(neighbours: list[set[int]], root: int) -> list[int]:
    """-1 where `root` is out of reach."""
    starts = np.cumsum([0, *map(len, neighbours)], dtype=np.int32)
    others = np.fromiter(chain.from_iterable(neighbours), np.int32)
    graph = sp.csr_array((np.ones(len(others)), others, starts), shape=(len(neighbours),) * 2)
    return np.nan_to_num(dijkstra(graph, indices=root), posinf=-1).astype(int).tolist()


def _eliminate(neighbours: list[set[int]], root: int) -> list[int]:
    """The order of elimination, `root` last. Leaves in `neighbours` those that each group had when it went."""
    depth = _depths(neighbours, root)

    def priority(group: int) -> tuple[int, int, int, int]:
        around = neighbours[group]
        # Among equals, least fill first; then farthest first, which unrolls a loop into a chain of small cliques.
        fill = sum(len(around - neighbours[other]) - 1 for other in around) // 2 if len(around) > 2 else 0
        return min(len(around), 3), fill + len(around), -depth[group], group

    current = {group: priority(group) for group in range(len(neighbours)) if group != root}
    heap, order = sorted(current.values()), []
    while heap:
        entry = heapq.heappop(heap)
        group = entry[-1]
        if current.get(group) != entry:
            continue
        del current[group]
        order.append(group)
        around = neighbours[group]
        for other in around:
            neighbours[other] |= around
            neighbours[other] -= {other, group}
        # A hub that loses a leaf is not yet worth looking at again.
        for other in around - {root}:
            if len(around) > 1 or len(neighbours[other]) <= 8:
                current[other] = priority(other)
                heapq.heappush(heap, current[other])
    return [*order, root]


def elimination_tree(node_group: Sequence[int], elements: Sequence[Sequence[int]], root: int) -> EliminationTree:
    """Eliminate every group, the group `root` last. Takes linear time on a radial network."""
    count = max(node_group) + 1
    neighbours: list[set[int]] = [set() for _ in range(count)]
    touched = [{node_group[node] for node in element} for element in elements]
    for groups in touched:
        for group in groups:
            neighbours[group] |= groups - {group}
    order = _eliminate(neighbours, root)
    turn = {group: position for position, group in enumerate(order)}

    first = [min(groups, key=turn.__getitem__, default=root) for groups in touched]
    reach: list[set[int]] = [set() for _ in range(count)]
    for element, group in zip(elements, first, strict=True):
        reach[group].update(element)
    children: list[list[int]] = [[] for _ in range(count)]
    separator: list[frozenset[int]] = [frozenset()] * count
    for group in order:
        separator[group] = frozenset(node for node in reach[group] if node_group[node] != group)
        # Pair off the subtrees of a hub, like with like, so that a cut may fall between any of them.
        below = deque(sorted(children[group], key=lambda child: (len(separator[child]), sorted(separator[child]))))
        while len(below) > 2:
            children.append([below.popleft(), below.popleft()])
            separator.append(separator[children[-1][0]] | separator[children[-1][1]])
            below.append(len(children) - 1)
        children[group] = list(below)
        if group != root:
            above = min(neighbours[group], key=turn.__getitem__, default=root)
            children[above].append(group)
            reach[above] |= separator[group]

    number: dict[int, int] = {}
    parent: list[int] = []
    stack = [(root, -1)]
    while stack:
        vertex, above = stack.pop()
        number[vertex] = len(parent)
        parent.append(above)
        stack += [(child, number[vertex]) for child in children[vertex]]
    return EliminationTree(
        parent,
        [vertex if vertex < count else -1 for vertex in number],
        [separator[vertex] for vertex in number],
        [number[group] for group in first],
    )
