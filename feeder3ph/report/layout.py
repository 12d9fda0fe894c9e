"""Where each bus is drawn: at its coordinates in the file, or else in a tree that grows from the source."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from feeder3ph.results.record import Tabled
from feeder3ph.support.arrays import Complexes, Indices

LEAST_LOCATED = 0.25  # with coordinates for a smaller share of the buses, a map would be mostly invented


@dataclass(frozen=True, eq=False)
class Layout:
    """Buses are numbered as in the table `buses`, so the source is 0. A position is x + jy."""

    index: dict[str, int]
    edges: Indices  # (pairs of joined buses, 2)
    given: Complexes  # NaN where the file has no coordinates

    @classmethod
    def of(cls, result: Tabled) -> "Layout":
        buses, branches = result._table(result._map), result._table("branches")
        index = {name: k for k, name in enumerate(buses["bus"])}
        ends = zip(branches["from_bus"], branches["to_bus"], strict=True)
        edges = {tuple(sorted((index[a], index[b]))) for a, b in ends if a != b and a in index and b in index}
        given = np.array(buses["x"], float) + 1j * np.array(buses["y"], float)
        return cls(index, np.array(sorted(edges), int).reshape(-1, 2), given)

    @cached_property
    def _neighbours(self) -> list[list[int]]:
        neighbours: list[list[int]] = [[] for _ in self.given]
        for a, b in self.edges.tolist():
            neighbours[a].append(b)
            neighbours[b].append(a)
        return neighbours

    @cached_property
    def parent(self) -> dict[int, int | None]:
        """A breadth-first forest, with parents listed before their children. Each island has a root of its own."""
        parent: dict[int, int | None] = {}
        for root in range(len(self.given)):
            queue = [] if root in parent else [root]
            parent.setdefault(root, None)
            for bus in queue:
                fresh = [other for other in self._neighbours[bus] if other not in parent]
                parent |= dict.fromkeys(fresh, bus)
                queue += fresh
        return parent

    @cached_property
    def depth(self) -> Indices:
        depth = np.zeros(len(self.given), int)
        for bus, parent in self.parent.items():
            depth[bus] = 0 if parent is None else depth[parent] + 1
        return depth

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
