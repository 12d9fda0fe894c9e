"""The bound that whole values add: Benders' method, on a mixed-integer program that every schedule satisfies.

It has the fleet's own rows, a cost θ for each step, and what has been proved of the steps:

- *Cuts*, weight · θ + tolls · power ≥ bound. Any tolls give one.
- *Cells*: ranges of the controls' positions that together cover a step. The step lies in one of them, and gets that
  cell's bound in the first cut. This is how whole positions and `max_moves` reach the bound.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feeder3ph.horizon import proof
from feeder3ph.horizon.planning import Plan
from feeder3ph.horizon.proof import Cuts
from feeder3ph.horizon.steps import Steps
from feeder3ph.solvers.milp import Mixed
from feeder3ph.solvers.quadratic import Writer
from feeder3ph.support.arrays import Indices, Reals
from feeder3ph.support.deadline import Deadline

NODES = 2000  # of each mixed-integer program
SHARE_OF_GAP = 0.02  # at which its search ends
APART = 0.05  # positions that differ by less are the same


class Cell(NamedTuple):
    ranges: Indices  # (2, controls)
    bound: float
    positions: Reals | None = None  # where its relaxation puts the controls, once that is solved


def halves(cell: Cell, at: Indices) -> list[Cell]:
    """Parts the positions `at` from those that give the cell its bound; or if they are the same, the widest range."""
    (low, high), at = cell.ranges, at.clip(*cell.ranges)
    best = at if cell.positions is None else cell.positions
    apart = abs(best - at) * (low < high)
    which = int(apart.argmax() if apart.max() > APART else np.argmax(high - low))
    middle = (at[which] + best[which]) / 2 if apart.max() > APART else (low[which] + high[which]) / 2
    last, parts = min(int(np.floor(middle)), high[which] - 1), [cell.ranges.copy(), cell.ranges.copy()]
    parts[0][1, which], parts[1][0, which] = last, last + 1
    return [Cell(ranges, cell.bound) for ranges in parts]


class Outer:
    """Collective throughout."""

    def __init__(self, steps: Steps, relaxed: Plan, first: Cuts) -> None:
        self.steps, self.fleet, self.unit, self.cuts = steps, relaxed.fleet, relaxed.unit, [first]
        self.cells = [[Cell(steps.day.whole.ranges, bound)] for bound in first.bounds.tolist()]
        self._chosen, self._positions = [0] * len(self.cells), np.zeros(self.fleet.positions.shape, int)

    def solve(self, deadline: Deadline, gap: float) -> Mixed:
        """Its bound is in the objective's unit, and its x is the fleet's."""
        found, self._chosen = self.steps.ranks.from_first(lambda: self._solve(deadline, gap))
        if found.x is not None:
            self._positions = found.x[self.fleet.positions].astype(int)
        return found._replace(bound=found.bound * self.unit)

    def _solve(self, deadline: Deadline, gap: float) -> tuple[Mixed, list[int]]:
        fleet, unit, writer = self.fleet, self.unit, Writer()
        problem, count, links = fleet.problem, len(fleet.window), fleet.links.tocoo()
        x, _ = writer.include(replace(problem, cost=problem.cost / unit))
        # A step without a bound leaves the whole without one, but the program must still choose.
        unknown = self.cuts[0].bounds == -np.inf
        costs, picks = writer.variables(count, np.where(unknown, 0, -np.inf), cost=1.0), []
        for cuts in self.cuts:
            size = unit * cuts.weights + np.bincount(fleet.step, abs(cuts.tolls) * fleet.width_kw, count) + 1e-12 * unit
            least = cuts.bounds - np.bincount(fleet.step, fleet.on_power(cuts.tolls)[1], count)
            rows = writer.rows(count, np.where(least < np.inf, least / size, -np.inf))
            writer.put(rows, costs, cuts.weights * unit / size)
            weights = (cuts.tolls * fleet.width_kw / size[fleet.step])[links.row] * links.data
            writer.put(rows[fleet.step[links.row]], x[links.col], weights)
            for k, cells in enumerate(self.cells if cuts is self.cuts[0] else ()):
                bounds, ends = np.array([cell.bound for cell in cells]), np.array([cell.ranges for cell in cells])
                picks.append(pick := writer.variables(len(cells), 0, 1.0 * (bounds < np.inf), whole=True))
                writer.put(writer.rows(1, 1, 1), pick)
                if np.isfinite(cuts.bounds[k]):
                    writer.put(rows[k], pick, np.where(bounds < np.inf, cuts.bounds[k] - bounds, 0) / size[k])
                for side, sign in enumerate((1.0, -1.0)):
                    within = writer.rows(len(fleet.positions), low=0)
                    writer.put(within, x[fleet.positions[:, k]], sign)
                    writer.put(within, pick[:, None], -sign * ends[:, side])
        found = writer.build().mixed(deadline, max(gap, SHARE_OF_GAP * self.steps.options.target_gap), NODES)
        found = found._replace(bound=-np.inf) if unknown.any() and found.bound < np.inf else found
        if found.x is None:
            return found, self._chosen
        chosen, point = [int(found.x[pick].argmax()) for pick in picks], found.x[x]
        if fleet.positions.size:
            self._draw_near(point, [cells[k] for cells, k in zip(self.cells, chosen, strict=True)], deadline)
        for k in np.flatnonzero(unknown).tolist():
            chosen[k] = int(np.argmin([cell.bound for cell in self.cells[k]]))
        return found._replace(x=point), chosen

    def _draw_near(self, x: Reals, cells: list[Cell], deadline: Deadline) -> None:
        """To the program, all positions in a cell are alike. Those nearest to its relaxation's are worth a try."""
        at, lower, upper, writer = self.fleet.positions.T, x.copy(), x.copy(), Writer()
        free = self.fleet.owner < 0
        lower[free], upper[free] = self.fleet.problem.lower[free], self.fleet.problem.upper[free]
        lower[at], upper[at] = np.array([cell.ranges for cell in cells]).swapaxes(0, 1)
        columns, _ = writer.include(replace(self.fleet.problem, cost=0 * x, lower=lower, upper=upper))
        for here, cell in zip(at, cells, strict=True):
            if cell.positions is not None:
                apart = writer.variables(len(here), cost=1.0)
                for sign in 1.0, -1.0:
                    rows = writer.rows(len(here), sign * cell.positions)
                    writer.put(rows, np.array([columns[here], apart]), np.array([[sign], [1.0]]))
        if (found := writer.build().mixed(deadline, 0.01, NODES).x) is not None:
            x[free] = found[columns[free]]

    def to_bound(self) -> dict[int, list[Cell]]:
        """For each step, what should take the place of the cell that was last chosen."""
        chosen = {k: cells[self._chosen[k]] for k, cells in enumerate(self.cells)}
        return {
            k: [cell] if cell.positions is None else halves(cell, self._positions[:, k])
            for k, cell in chosen.items()
            if (cell.ranges[0] < cell.ranges[1]).any()
        }

    def bound(self, cells: dict[int, list[Cell]]) -> None:
        def solved(number: int, cell: Cell) -> Cell:
            bound, positions = proof.bound_within(self.steps, self.fleet, self.cuts[0], number, cell.ranges)
            return Cell(cell.ranges, max(bound, cell.bound), positions)

        found = self.steps.each(cells, lambda k: [solved(k, cell) for cell in cells[k]], "positions of step")
        for k, parts in zip(cells, found, strict=True):
            self.cells[k][self._chosen[k] : self._chosen[k] + 1] = parts
        # A step's least cell bounds the whole of it, which matters where nothing else could.
        self.cuts[0] = self.cuts[0]._replace(bounds=np.array([min(c.bound for c in each) for each in self.cells]))
