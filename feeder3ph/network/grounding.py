"""Which nodes float, which are neutrals, and what counts as 1 pu between two of them.

Node -1 is ground. The OpenDSS worker uses this too, so it does without SciPy, which is slow to import.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from math import sqrt
from random import Random

import numpy as np

from feeder3ph.support.arrays import Complexes, Indices, Mask

Pair = tuple[int, int]

# A grounded conductor this low is no phase, whatever its number.
EARTH_PU = 0.1
# An ungrounded star point drifts with unbalance, but stays nearer to earth than to a phase.
STAR_POINT_PU = 0.5
# Two ends of one ungrounded winding swing exactly opposite; two phases, however displaced, hardly ever do.
OPPOSITE_SPREAD = 1.999
# The nodes' distances from earth, as shares of the delta's side: two if a corner is grounded, three with a high leg.
OFF_CENTRE, SHAPE_TOLERANCE = {2: (1.0, 1.0), 3: (0.5, 0.5, sqrt(3) / 2)}, 0.07
# Arithmetic modulo a prime is exact, and with one this large a chance zero does not happen.
_PRIME = 2**61 - 1


def components(size: int, links: Sequence[Pair] | Indices) -> Indices:
    """For each of `size` items, the first of those that it is linked with. Item -1 is the last."""
    ends, label = np.array(links, int).reshape(-1, 2), np.arange(size)
    while len(ends := ends[label[ends[:, 0]] != label[ends[:, 1]]]):
        np.minimum.at(label, label[ends].max(axis=1), label[ends].min(axis=1))
        while (label != label[label]).any():
            label = label[label]
    return label


def floating_nodes(size: int, wires: Sequence[Pair], cores: Iterable[tuple[Pair, Pair]]) -> Mask:
    """The nodes whose voltage can shift without driving a current, leakage apart.

    A shift x is equal at both ends of a wire, zero at ground, and equal across two coils (a, b) and (c, d) of one
    core: x[a] - x[b] = x[c] - x[d]. Turns ratios scale a shift but never stop it, so they are left out. Wires merge
    nodes; the few equations left are eliminated exactly, and a random solution is nonzero just where any can be.
    """
    group = components(size + 1, wires).tolist()
    solved: dict[int, dict[int, int]] = {group[-1]: {}}  # a group's shift, in terms of groups solved later or never
    equations = [(group[a], group[b], group[c], group[d]) for (a, b), (c, d) in cores]
    # Solving each for its highest group, lowest first, keeps the chains of substitutions short.
    for equation in sorted(equations, key=lambda groups: sorted(groups, reverse=True)):
        row: dict[int, int] = defaultdict(int)
        pending = list(zip(equation, (1, -1, -1, 1), strict=True))
        while pending:
            for unknown, weight in pending:
                row[unknown] = (row[unknown] + weight) % _PRIME
            known = [(solved[unknown], row.pop(unknown)) for unknown in list(row) if unknown in solved]
            pending = [(other, weight * share) for terms, weight in known if weight for other, share in terms.items()]
        if unknowns := [unknown for unknown, weight in row.items() if weight]:
            pivot = max(unknowns)
            scale = pow(-row[pivot], -1, _PRIME)
            solved[pivot] = {unknown: row[unknown] * scale % _PRIME for unknown in unknowns if unknown != pivot}
    random = Random(0)
    shift = [random.randrange(1, _PRIME) for _ in range(max(group) + 1)]
    for unknown, terms in reversed(solved.items()):
        shift[unknown] = sum(share * shift[other] for other, share in terms.items()) % _PRIME
    return np.array([shift[label] != 0 for label in group[:size]], bool)


def neutral_nodes(voltages: Complexes, by_role: Mask, floating: Mask) -> Mask:
    """`by_role` marks star points and nodes numbered above 3, which are neutrals unless their voltage says not."""
    return (by_role & (abs(voltages) < STAR_POINT_PU)) | (~floating & (abs(voltages) < EARTH_PU))


def off_centre_nodes(voltages: Complexes, buses: Iterable[list[int]], wire: Indices) -> dict[int, float]:
    """The design voltage to earth of each node of a delta that is grounded at a corner, or in the middle of a winding.

    `buses` lists each bus's grounded phase nodes. Nodes that share a `wire` share that voltage, which carries it to
    the buses that lack a phase.
    """
    found: dict[int, float] = {}
    for nodes in buses:
        if len(nodes) not in OFF_CENTRE:
            continue
        nodes = sorted(nodes, key=lambda node: abs(voltages[node]))
        corners = [*voltages[nodes].tolist(), 0j][:3]
        sides = [abs(a - b) for a, b in combinations(corners, 2)]
        side, shares = sum(sides) / 3, OFF_CENTRE[len(nodes)]
        seen = zip([*sides, *map(abs, corners)], (1, 1, 1, *shares), strict=False)
        if all(abs(length - share * side) < SHAPE_TOLERANCE * side for length, share in seen):
            for node, share in zip(nodes, shares, strict=True):
                found.setdefault(wire[node], share * _nearest_nominal(side))
    return {node: found[label] for node, label in enumerate(wire.tolist()) if label in found}


def _nearest_nominal(voltage: float) -> float:
    return min((1.0, sqrt(3), 2.0), key=lambda nominal: abs(nominal - voltage))


def nominal_between(
    node: int, other: int, voltages: Complexes, neutral: Mask, floating: Mask, off_centre: Mapping[int, float]
) -> float:
    """The voltage between two nodes of a bus that counts as 1 pu: 1, √3 between phases, or 2 across a centre tap."""
    live = [end for end in (node, other) if end >= 0 and not neutral[end]]
    if len(live) < 2:
        return off_centre.get(live[0], 1.0) if live else 1.0
    first, second = (off_centre.get(end, 1.0) * np.exp(1j * np.angle(voltages[end])) for end in live)
    if floating[node] and floating[other]:  # angles to ground mean little here
        return 2.0 if abs(first - second) > OPPOSITE_SPREAD else sqrt(3)
    return _nearest_nominal(abs(first - second))
