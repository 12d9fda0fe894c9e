"""Areas to ranks: connected groups of about equal work, and the root that makes the serial path shortest.

Connected groups have the fewest overlaps between ranks that there can be: one fewer than the ranks in use.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from partition.greedy import Counts

BISECTIONS = 30


@dataclass(frozen=True, eq=False)
class Placement:
    owner: Counts  # each area's rank
    parent: Counts  # the same tree, hung from the root that elimination works towards
    busiest: float  # the most work on one rank
    serial: float  # elimination work on the longest chain that waits for other ranks


def _groups(parent: Sequence[int], work: Sequence[float], capacity: float) -> list[int]:
    """The tops of the fewest groups within `capacity` (Kundu and Misra): an overfull area sheds its heaviest child."""
    load, tops = list(work), [0]
    children: list[list[int]] = [[] for _ in parent]
    for area in reversed(range(len(parent))):
        below = sorted(children[area], key=load.__getitem__)
        load[area] += sum(load[child] for child in below)
        while below and load[area] > capacity:
            tops.append(below.pop())
            load[area] -= load[tops[-1]]
        if area:
            children[parent[area]].append(area)
    return sorted(tops)


def place(parent: Counts, work: Counts, waiting_work: Counts, ranks: int) -> Placement:
    """Place a tree of areas (parents numbered first). `waiting_work` is the part of `work` that needs the children."""
    parents, works = parent.tolist(), work.tolist()
    if ranks == 1 or len(parents) == 1:
        return Placement(np.zeros(len(parents), int), parent, sum(works), 0.0)
    low, high = max(works), sum(works)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if len(_groups(parents, works, middle)) <= ranks else (middle, high)
    tops = _groups(parents, works, high)
    owner, edges = [0] * len(parents), np.array([range(1, len(parents)), parents[1:]], np.int32)
    tree = sp.csr_array((np.ones(len(parents) - 1), tuple(edges)), shape=(len(parents),) * 2)
    rank_of = {top: rank for rank, top in enumerate(tops)}
    for area in range(1, len(parents)):
        owner[area] = rank_of.get(area, owner[parents[area]])

    def longest_wait(root: int) -> tuple[float, int, list[int]]:
        """The heaviest path to `root` from an area that receives from another rank, and that area."""
        order, above = (np.maximum(each, -1).tolist() for each in breadth_first_order(tree, root, directed=False))
        distance = {-1: 0.0}
        for area in order:
            distance[area] = distance[above[area]] + float(waiting_work[area])
        receivers = [above[area] for area in order[1:] if owner[area] != owner[above[area]]]
        start = max(receivers, key=distance.__getitem__, default=root)
        return distance[start], start, above

    # The best root lies midway between the two receivers that are farthest apart.
    length, root, above = longest_wait(longest_wait(0)[1])
    while above[root] >= 0 and length > 0:
        length -= 2 * float(waiting_work[root])
        root = above[root] if length > 0 else root
    serial, _, above = longest_wait(root)
    return Placement(np.array(owner), np.array(above), float(np.bincount(owner, work).max()), serial)
