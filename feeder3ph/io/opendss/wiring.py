"""How a feeder's nodes hang together: which are energised, which float, and which are neutrals."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from feeder3ph.io.opendss.records import Draw, Linear, Pair, Reading
from feeder3ph.network.grounding import components, floating_nodes
from feeder3ph.support.arrays import Indices, Mask

# The engine leaves 1e-12 S on the diagonal of an open conductor, and nothing else in its row.
OPEN_SIEMENS = 2e-12


class Wiring:
    """Masks are over `reading.nodes`."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self.elements = [*reading.branches, *reading.sources]
        by_size = defaultdict(list)
        for k, element in enumerate(self.elements):
            by_size[len(element.nodes)].append(k)
        closed: dict[int, Mask] = {}
        self._couplings = []
        for members in by_size.values():
            nodes = np.array([self.elements[k].nodes for k in members])
            coupled = abs(np.array([self.elements[k].admittance for k in members])) > OPEN_SIEMENS
            closed.update(zip(members, np.asarray(coupled.any(axis=2)), strict=True))
            member, row, column = np.nonzero(coupled)
            self._couplings.append(np.c_[nodes[member, row], nodes[member, column]])
        self.closed = [closed[k] for k in range(len(self.elements))]  # for each element, by conductor
        self._wires: list[Pair] = []
        self._cores: list[tuple[Pair, Pair]] = []
        for element, conducts in zip(self.elements, self.closed, strict=True):
            self._tie(element, conducts.tolist())

    def energised(self, loads: Sequence[Draw]) -> Mask:
        """Coupled to a source, however weakly, or through one of these loads."""
        reading = self._reading
        draws = np.array([(draw.node, draw.other) for draw in loads], int).reshape(-1, 2)
        fed = [node for source in reading.sources for node in source.nodes if reading.volts[node]]
        return self._reach(fed, np.concatenate([*self._couplings, draws]))

    def floating(self) -> Mask:
        return floating_nodes(len(self._reading.nodes), self._wires, self._cores)

    def wire(self) -> Indices:
        """For each node, a label that it shares with those on the same wire."""
        return self._labels(np.array(self._wires, int).reshape(-1, 2))

    def idle(self) -> Mask:
        """On wires that reach no source, winding or supplied load, and so carry only what is induced."""
        reading = self._reading
        drivers = [*reading.sources, *(branch for branch in reading.branches if branch.windings)]
        active = [node for element in drivers for node in element.nodes]
        active += [node for draw in reading.draws for node in (draw.node, draw.other)]
        return ~self._reach(active, np.array(self._wires, int).reshape(-1, 2))

    def neutral_by_role(self) -> Mask:
        """Star points, and nodes numbered above 3."""
        reading = self._reading
        stars = [draw.other for draw in reading.draws if draw.star]
        stars += [each.nodes[w.coils[0][1]] for each in reading.branches for w in each.windings if w.star]
        return np.isin(np.arange(len(reading.nodes)), stars) | np.array([number > 3 for _, number in reading.nodes])

    def _labels(self, links: Indices) -> Indices:
        return components(len(self._reading.nodes), links[(links >= 0).all(axis=1)])

    def _reach(self, starts: list[int], links: Indices) -> Mask:
        """The nodes that links lead to, without passing through ground."""
        label = self._labels(links)
        return np.isin(label, label[[node for node in starts if node >= 0]])

    def _tie(self, element: Linear, conducts: list[bool]) -> None:
        """Adds to the wires and cores of `floating_nodes`. Shunt capacitors and supplied loads ground nothing."""
        nodes, width = element.nodes, len(element.nodes) // element.ends
        if element.windings:
            self._wires += [(nodes[winding.coils[0][1]], -1) for winding in element.windings if winding.earthed]
            for leg in zip(*(winding.coils for winding in element.windings), strict=True):
                coils = [(nodes[a], nodes[b]) for a, b in leg if conducts[a] and conducts[b]]
                self._cores += [(coils[0], coil) for coil in coils[1:]]
        elif element.name.startswith("load."):  # unserved: it drains what is induced on its phase
            self._wires.append((nodes[0], nodes[1]))
        elif element.ends > 1:
            series = [(nodes[k], nodes[k + width]) for k in range(width) if conducts[k] and conducts[k + width]]
            self._wires += [pair for pair in series if min(pair) >= 0 or not element.name.startswith("capacitor.")]
