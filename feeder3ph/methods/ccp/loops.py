"""What the edges' cones leave out: around a loop, the angles θ of W = V_a conj(V_b) add up to whole turns.

The relaxation can use that only where the case itself limits the angles, and so tightly that no whole turn fits in
the loop. The recovery uses it on every loop.
"""

from collections import deque
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from feeder3ph.formulation.program import Builder, Kind, Program
from feeder3ph.methods.ccp.edges import Edges
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import real_part

# The parabola over the cosine is replaced by its tangents at these shares of the widest angle.
TANGENTS = (-0.8, -0.4, -0.15, 0.15, 0.4, 0.8)

# A variable y in [0, 1] that stands for low + width · y.
Ranged = tuple[Indices, Reals, Reals]


def cycle_basis(ends: Indices, order: Indices) -> tuple[Sparse, Indices]:
    """Independent short loops, as rows of ±1 on the edges, and a spanning forest.

    The edges of `order` join one at a time. One whose ends are already connected closes the shortest loop there is.
    """
    around: dict[int, list[tuple[int, int, int]]] = {}
    loops: list[dict[int, int]] = []
    forest = []
    for edge in order.tolist():
        start, goal = ends[edge].tolist()
        came, queue = {start: (start, edge, 0)}, deque([start] if goal in around else [])
        while queue and goal not in came:
            node = queue.popleft()
            for other, through, sign in around.get(node, ()):
                if other not in came:
                    came[other] = node, through, sign
                    queue.append(other)
        if goal in came:
            loops.append({edge: -1})
            node = goal
            while node != start:
                node, through, loops[-1][through] = came[node]
        else:
            forest.append(edge)
        around.setdefault(start, []).append((goal, edge, 1))
        around.setdefault(goal, []).append((start, edge, -1))
    entries = [(k, edge, sign) for k, loop in enumerate(loops) for edge, sign in loop.items()]
    rows, columns, signs = np.array(entries, int).reshape(-1, 3).T
    return sp.csr_array((1.0 * signs, (rows, columns)), shape=(len(loops), len(ends))), np.array(forest, int)


def angle_ranges(edges: Edges) -> tuple[Reals, Reals]:
    """The case's own limits on each θ, in radians. Without any, that is a whole turn."""
    low, high = np.full(len(edges.ends), -np.pi), np.full(len(edges.ends), np.pi)
    for limit in edges.model.case.angle_limits:
        forward = limit.node < limit.other
        edge = edges.index.get((limit.node, limit.other) if forward else (limit.other, limit.node))
        least, most = np.radians([limit.low_deg, limit.high_deg] if forward else [-limit.high_deg, -limit.low_deg])
        if edge is not None:
            low[edge], high[edge] = max(low[edge], least), min(high[edge], most)
    return low, high


def tighten(edges: Edges, program: Program) -> Program:
    """Tian and Wu's envelopes, on the edges whose |θ| the case holds to some θᵘ below a quarter turn.

    With W = K + jL, new variables s and c lie in envelopes of sin θ and cos θ and in the unit disc, and one variable m
    lies in McCormick's envelopes of both s K and c L.
    """
    low, high = angle_ranges(edges)
    widest = np.maximum(-low, high)
    held = np.flatnonzero((widest < np.pi / 2) & (low < high))
    if not len(held):
        return program
    loops = cycle_basis(edges.joined, held)[0]
    loops = loops[np.flatnonzero(abs(loops) @ widest < 2 * np.pi)][:, held]
    builder, site, widest = Builder(program), edges.site[held], widest[held]
    limits, floor, ceiling = edges.model.case.voltage_limits, np.zeros(edges.nodes), np.zeros(edges.nodes)
    floor[limits.node], ceiling[limits.node] = limits.low * limits.nominal, limits.high * limits.nominal
    least, most = (magnitude[edges.ends[held]].prod(axis=1) for magnitude in (floor, ceiling))
    products = builder.products(edges.forms(1.0, 0.0)[held], edges.forms(0.0, 1.0)[held], site)

    def variable(start: Reals, end: Reals) -> Ranged:
        return builder.variables(site), start, end - start

    def at_most(limit: Any, *terms: tuple[Any, Ranged], circle: bool = False) -> Indices:
        constant = sum(weight * start for weight, (_, start, _) in terms)
        rows = builder.rows(Kind.CUT, held, high=limit, constant=constant, circle=circle)
        for weight, (variables, _, width) in terms:
            builder.on_variables(rows, variables, weight * width)
        return rows

    sin, cos, half = np.sin(widest), np.cos(widest), widest / 2
    angle, sine, cosine = variable(low[held], high[held]), variable(-sin, sin), variable(cos, np.ones(len(held)))
    mixed = variable(-most * sin, most * sin)
    for side in 1, -1:
        at_most(np.sin(half) - half * np.cos(half), (side, sine), (-side * np.cos(half), angle))
    for share in TANGENTS:  # of c ≤ 1 - (1 - cos θᵘ) (θ / θᵘ)²
        at_most(1 + (1 - cos) * share**2, (1, cosine), (2 * (1 - cos) * share / widest, angle))
    at_most(1.0, (1, cosine), (1j, sine), circle=True)
    for factor, part, ends in (sine, 1, (least * cos, most)), (cosine, -1j, (-most * sin, most * sin)):
        for i, own in enumerate((factor[1], factor[1] + factor[2])):
            for k, other in enumerate(ends):  # (factor - own) (Re(part · W) - other) keeps one sign
                sign = 1 if i == k else -1
                rows = at_most(sign * own * other, (-sign, mixed), (sign * other, factor))
                builder.on_products(rows, products, sign * own * part)
    rows = builder.rows(Kind.CUT, range(loops.shape[0]), 0.0, 0.0, loops @ angle[1])
    entries = sp.coo_array(loops)
    builder.on_variables(rows[entries.row], angle[0][entries.col], entries.data * angle[2][entries.col])
    return builder.build()


def voltages(edges: Edges, forest: Indices, squared: Reals, across: Complexes) -> Complexes:
    """The node voltages with these U, and with the angles of these W along a spanning tree."""
    network, anchor = edges.model.network, edges.model.anchor
    tree = real_part(edges.forms(1.0, -1.0))[forest][:, : edges.nodes]
    unit, (own, behind) = sp.eye_array(edges.nodes, format="csr"), edges.links.T
    square = sp.vstack([tree, unit[own] - unit[behind], unit[[anchor]]], format="csc")
    known = np.r_[np.angle(across[forest]), np.zeros(len(own)), np.angle(np.r_[network.voltages, 1][anchor])]
    angles = spsolve(square, known)
    return (np.sqrt(abs(squared)) * np.exp(1j * angles))[: network.size]
