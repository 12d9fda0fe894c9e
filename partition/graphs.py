"""The partitioner for a NetworkX graph."""

from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np

from partition.chordal import elimination_tree
from partition.greedy import COSTS, Tree, greedy_areas

ROWS_PER_PHASE = 2  # a real and a reactive balance


def partition_graph(graph: Any, root: Hashable | None = None, cost: str = "work") -> Any:
    """Split a NetworkX graph greedily into overlapping areas, and return the tree of areas as a `networkx.Graph`.

    Area 0 holds `root`, which by default is the graph's `source` or else its first node. Each area has its `own` nodes,
    and the `overlap` that it shares with the area above. Both ends of every edge lie together in some area. A node
    counts for its attribute `phases`, or 1. `cost` is "work" or "nonzeros", as for `--partition`.
    """
    if not isinstance(graph, nx.Graph):
        raise TypeError(f"give a NetworkX graph, not a {type(graph).__name__}")
    if cost not in COSTS:
        raise ValueError(f"cost: {cost!r} is not one of {', '.join(COSTS)}")
    names = list(graph)
    root = graph.graph.get("source") if root is None and graph.graph.get("source") in graph else root
    if not names or (root is not None and root not in graph):
        raise ValueError(f"root: {root!r} is not a node of the graph" if names else "the graph has no nodes")
    phases = [graph.nodes[name].get("phases", 1) for name in names]
    for name, count in zip(names, phases, strict=True):
        if not isinstance(count, int | np.integer) or count < 1:
            raise ValueError(f"node {name!r}: `phases` must be a whole number of at least 1, not {count!r}")
    number, first = {name: k for k, name in enumerate(names)}, np.r_[0, np.cumsum(phases)].tolist()
    group = np.repeat(np.arange(len(names)), phases).tolist()
    elements = [
        [k for end in edge for k in range(first[number[end]], first[number[end] + 1])] for edge in graph.edges()
    ]
    tree = elimination_tree(group, elements, 0 if root is None else number[root])
    size, width = np.array([*phases, 0])[tree.group], np.array([len(nodes) for nodes in tree.separator])
    areas = greedy_areas(Tree(np.array(tree.parent), size, ROWS_PER_PHASE * size, width, 0 * width), COSTS[cost])
    found: nx.Graph[int] = nx.Graph()
    for area, top in enumerate(areas.top.tolist()):
        found.add_node(area, own=set(), overlap={names[group[node]] for node in tree.separator[top]})
    found.add_edges_from(enumerate(areas.parent[1:].tolist(), 1))
    for area, own in zip(areas.of_vertex.tolist(), tree.group, strict=True):
        found.nodes[area]["own"].update([names[own]] * (own >= 0))
    return found
