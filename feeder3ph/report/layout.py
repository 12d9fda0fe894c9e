"""Where each bus is drawn: at its coordinates in the file, or else in a tree that grows from the source."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spsolve

from feeder3ph.results.record import Tabled
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse

LEAST_LOCATED = 0.25  # with coordinates for a smaller share of the buses, a map would be mostly invented
SHORTEST = 1e-9  # added to each length, so that a child always lies beyond its parent
LEAST_MEASURED = 0.8  # of the lines: with lengths for fewer, a distance would mislead


@dataclass(frozen=True, eq=False)
class Layout:
    """Buses are numbered as in the table `buses`, so the source is 0. A position is x + jy."""

    index: dict[str, int]
    edges: Indices  # (pairs of joined buses, 2)
    given: Complexes  # NaN where the file has no coordinates
    lengths: Reals | None = None  # of the edges, if the file gives them. A transformer or a switch has 0
    unit: str = ""  # "km", or "" if the file names none

    @classmethod
    def of(cls, result: Tabled) -> "Layout":
        buses = result._table(result._map)
        index = {name: k for k, name in enumerate(buses["bus"])}
        # Lines that all have the same length without a unit have only their impedances.
        measured = [row for row in result._rows("branches") if row["length"] is not None]
        unit, count = Counter(row["unit"] for row in measured).most_common(1)[0] if measured else ("", 0)
        known = count >= LEAST_MEASURED * len(measured) and bool(unit or len({row["length"] for row in measured}) > 1)
        lengths: dict[tuple[int, ...], float] = {}
        for row in result._rows("branches"):
            if (a := row["from_bus"]) != (b := row["to_bus"]) and a in index and b in index:
                lengths[tuple(sorted((index[a], index[b])))] = abs(row["length"] or 0) * (row["unit"] == unit)
        given, edges = np.array(buses["x"], float) + 1j * np.array(buses["y"], float), sorted(lengths)
        along = np.array([lengths[edge] for edge in edges]) if known else None
        return cls(index, np.array(edges, int).reshape(-1, 2), given, along, unit)

    def _graph(self, weights: Reals) -> Sparse:
        a, b = self.edges.T.astype(np.int32)
        return sp.csr_array((np.r_[weights, weights], (np.r_[a, b], np.r_[b, a])), shape=(len(self.given),) * 2)

    def _paths(self, weights: Reals) -> tuple[Reals, Indices]:
        """Each bus's distance from the first bus of its island, and the bus before it on the way, or a negative."""
        graph = self._graph(weights)
        roots = np.unique(connected_components(graph)[1], return_index=True)[1]
        return dijkstra(graph, indices=roots, return_predecessors=True, min_only=True)[:2]

    @cached_property
    def _neighbours(self) -> list[list[int]]:
        return list(self._graph(np.ones(len(self.edges))).tolil().rows)

    @cached_property
    def depth(self) -> Indices:
        return self._paths(np.ones(len(self.edges)))[0].astype(int)

    @cached_property
    def _along(self) -> tuple[Reals, Indices]:
        return self._paths(np.ones(len(self.edges)) if self.lengths is None else self.lengths + SHORTEST)

    @property
    def distance(self) -> Reals:
        """From the source: in `unit` where there are `lengths`, and otherwise in branches."""
        return self._along[0]

    @cached_property
    def parent(self) -> dict[int, int | None]:
        """The forest of the shortest ways, with parents listed before their children."""
        before = self._along[1].tolist()
        return {
            bus: None if before[bus] < 0 else before[bus] for bus in np.argsort(self.distance, kind="stable").tolist()
        }

    @cached_property
    def is_map(self) -> bool:
        located = self.given[np.isfinite(self.given)]
        return len(np.unique(located)) > 1 and len(located) >= LEAST_LOCATED * len(self.given)

    @cached_property
    def positions(self) -> Complexes:
        return self._completed() if self.is_map else self._tree()

    def _tree(self) -> Complexes:
        """Each leaf has a row, and each other bus lies midway along the rows of its leaves."""
        rows = dict.fromkeys([None, *self.parent], 0)
        for bus, parent in reversed(self.parent.items()):
            rows[bus] = rows[bus] or 1
            rows[parent] += rows[bus]
        free: dict[int | None, int] = {None: 0}
        height = np.zeros(len(self.given))
        for bus, parent in self.parent.items():
            free[bus], height[bus] = free[parent], free[parent] + rows[bus] / 2
            free[parent] += rows[bus]
        return self.depth - 1j * height

    def _dangling(self) -> dict[int, int]:
        """The buses on dead ends without coordinates, outermost first, each with the bus that it hangs from."""
        unknown, degree = ~np.isfinite(self.given), [len(each) for each in self._neighbours]
        queue, hangs_from = [bus for bus in np.flatnonzero(unknown).tolist() if degree[bus] == 1], {}
        for bus in queue:
            for inner in [other for other in self._neighbours[bus] if other not in hangs_from]:
                hangs_from[bus] = inner
                degree[inner] -= 1
                queue += [inner] * bool(unknown[inner] and degree[inner] == 1)
        return hangs_from

    def _completed(self) -> Complexes:
        """A bus between located ones lies at the mean of its neighbours. Dead ends fan out in short steps."""
        known, hangs_from = np.isfinite(self.given), self._dangling()
        extent = max(np.ptp(self.given[known].real), np.ptp(self.given[known].imag))
        step = 0.25 * extent / np.sqrt(len(known))
        # An island with no coordinates at all is drawn to a spot off the corner.
        corner = complex(self.given[known].real.min(), self.given[known].imag.min()) - 4 * step * (1 + 1j)
        at, core = np.where(known, self.given - corner, 0), np.ones(len(known), bool)
        core[list(hangs_from)] = False
        if len(inner := np.flatnonzero(core & ~known)):
            a, b = self.edges[core[self.edges].all(axis=1)].T
            joined = sp.csr_array((np.ones(2 * len(a)), (np.r_[a, b], np.r_[b, a])), shape=(len(at), len(at)))
            laplacian = sp.csr_array(sp.diags_array(joined.sum(axis=1) + 1e-12) - joined, dtype=complex)
            at[inner] = spsolve(laplacian[inner][:, inner], (joined @ at)[inner])
        heading, children = np.full(len(at), np.exp(0.7j)), np.zeros(len(at))
        for bus, holder in reversed(hangs_from.items()):
            heading[bus] = heading[holder] * np.exp(2.4j * children[holder])  # the golden angle never repeats
            at[bus] = at[holder] + step * heading[bus]
            children[holder] += 1
        return np.where(known, self.given, at + corner)
