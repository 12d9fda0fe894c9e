"""The model's network cut into areas: what the graph algorithms are told, and what comes back."""

from dataclasses import dataclass

import numpy as np

from feeder3ph.formulation.model import Model
from feeder3ph.support.arrays import Indices
from partition.chordal import elimination_tree
from partition.greedy import Areas, Cost, Shape, Tree, greedy_areas, solver_work

# Rows that a port brings: its balance and a cut, and more where its load follows the voltage.
PORT_ROWS, CURVED_ROWS, VARIABLE_ROWS, INPUT_ROWS = 3, 2, 2, 3


@dataclass(frozen=True, eq=False)
class Layout:
    """Areas are numbered in preorder. On a feeder, t counts as a node, the last, which no area eliminates."""

    parent: Indices
    shape: Shape
    node_area: Indices
    site_area: Indices
    separator: list[Indices]  # the nodes of areas above that each area's subtree touches

    def __len__(self) -> int:
        return len(self.parent)

    def memory_bytes(self) -> float:
        """What the tree solver needs at its peak: each area's rows in several forms, its front and its factors."""
        rows, entries = self.shape.own + self.shape.up + self.shape.down, self.shape.size**2
        return float(8 * (3 * rows**2 + 12 * rows * entries).sum())


def members(label: Indices, count: int) -> list[Indices]:
    """For each label, the indices that bear it. Those labelled -1 are left out."""
    order = np.argsort(label, kind="stable")
    return np.split(order, np.searchsorted(label[order], np.arange(count)))[1:]


def lay_out(model: Model, cost: Cost = solver_work, whole_buses: bool = False) -> Layout:
    """With `whole_buses`, every bus shares an area with all its neighbours, and so its balance lies in one area."""
    network, table, draws, program = model.network, model.conductors, model.draws, model.program
    node_group, buses = network.node_bus.tolist(), len(network.buses)
    nodes, first = table.node.tolist(), table.first.tolist()
    elements = [nodes[first[k] : first[k + 1]] for k in range(table.elements)]
    node_group += [buses] * (model.nodes - network.size)  # t is a bus of its own, which every source touches
    for element in elements[table.branches :]:
        element.append(network.size)
    if whole_buses:
        pattern = network.admittance
        elements += [around.tolist() for around in np.split(pattern.indices, pattern.indptr[1:-1])]
    tree = elimination_tree(node_group, elements, node_group[model.anchor])

    group, count = np.array(tree.group), len(tree.group)
    bus_vertex = np.empty(max(node_group) + 1, int)
    bus_vertex[group[group >= 0]] = np.flatnonzero(group >= 0)
    element_vertex = np.array(tree.element_vertex)
    site_vertex = np.r_[element_vertex[: table.elements], bus_vertex[:buses]]
    port_vertex = site_vertex[model.bus_site(model.ports.node[draws.port])]
    flows = program.on_products[np.flatnonzero(program.circle)].indices
    rows = (
        PORT_ROWS * np.bincount(port_vertex, minlength=count)
        + CURVED_ROWS * np.bincount(port_vertex[draws.curved.owner], minlength=count)
        + VARIABLE_ROWS * np.bincount(site_vertex[program.variable_site], minlength=count)
        + 3 * np.bincount(site_vertex[program.product_site[flows]], minlength=count)
    )
    inputs = np.bincount(site_vertex[model.inputs.site], minlength=count)
    rows += INPUT_ROWS * inputs
    ports, width = (
        inputs + np.bincount(port_vertex, minlength=count),
        np.array([len(nodes) for nodes in tree.separator]),
    )
    sized = Tree(np.array(tree.parent), ports, rows, width, 0 * width)
    if model.nodes > network.size:  # the coordinates are currents
        # A subtree shows at most one current for each node of its separator, and no more than it has ports.
        totals = np.r_[0, np.cumsum(ports)]
        below = totals[sized.subtree_ends()] - totals[:-1]
        inherited = np.r_[1, np.minimum(width, 1 + totals[-1] - below)[1:]]
        sized = Tree(sized.parent, ports, rows, inherited, np.minimum(width, below))
    areas: Areas = greedy_areas(sized, cost)
    node_area = areas.of_vertex[bus_vertex[node_group]]
    separator = [np.array(sorted(tree.separator[top]), int) for top in areas.top]
    node_area[network.size :], separator[0] = -1, np.arange(network.size, model.nodes)
    return Layout(areas.parent, areas.shape, node_area, areas.of_vertex[site_vertex], separator)
