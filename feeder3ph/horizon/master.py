"""The whole horizon as one program: the steps' quadratic models, tied by the fleet.

Each step has a slack by which all its limits may be broken, at a penalty, so the program always has a solution.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feeder3ph.horizon.fleet import Fleet
from feeder3ph.horizon.local import Local
from feeder3ph.horizon.regions import Holds
from feeder3ph.horizon.step import Point
from feeder3ph.solvers.quadratic import Writer
from feeder3ph.support.arrays import Indices, Mask, Reals
from feeder3ph.support.deadline import Deadline

# The square of a slack of this size costs as much as the slack itself, which spreads what cannot be met over the steps.
SPREAD = 0.05
# A mixed-integer program has no curvature, so the strongest directions get tangents at these shares of their reach.
BENT_DIRECTIONS, TANGENTS = 3, np.array([0.01, 0.03, 0.08, 0.2, 0.5])
NODES = 200  # of a search for whole values. It is counted, not timed, so that runs repeat


class Proposal(NamedTuple):
    points: list[Point]
    x: Reals  # the fleet's variables
    slack: Reals  # for each step
    tolls: Reals  # for each link, what a kW of it is charged in its step, and paid in the fleet
    on_rows: Reals  # the multipliers of the fleet's rows
    strays: Holds  # the units that fall between their regions, with the nearest first


class Choice(NamedTuple):
    x: Reals  # the fleet's variables
    slack: Reals
    holds: Holds
    gap: float = 0.0  # at which its search stopped


class _Places(NamedTuple):
    variables: Indices
    limits: Indices
    offer_rows: Indices
    circles: Indices
    slack: Indices


class Master:
    def __init__(self, fleet: Fleet, models: Sequence[Local], penalty: float, margins: Reals | None = None) -> None:
        """With `margins`, it is linear, and each step's limits are kept by that much where they can be."""
        self.fleet, self.models, self._writer = fleet, models, Writer()
        self.unit = float(np.mean([model.unit for model in models]))
        writer, self._penalty, self._places = self._writer, penalty, []
        self._x, self._rows = writer.include(replace(fleet.problem, cost=fleet.problem.cost / self.unit))
        self._links = writer.rows(len(fleet.rest), fleet.rest, fleet.rest)
        writer.put_block(self._links, self._x, -fleet.links)
        order, settled = np.argsort(fleet.step, kind="stable"), fleet.settled
        by_step = np.split(order, np.searchsorted(fleet.step[order], fleet.window[1:]))
        for k, (model, links) in enumerate(zip(models, by_step, strict=True)):
            linked = model.first_variable[fleet.offer[links]]
            # A variable that its link fixes needs no bounds, and they would leave its multiplier open.
            free = np.isin(np.arange(len(model.variables)), linked[settled[links]])
            self._places.append(
                self._step(model, free, self._x[fleet.positions[:, k]], None if margins is None else margins[k])
            )
            writer.put(self._links[links], self._places[-1].variables[linked])
        self._regions = {}
        for (step, name), regions in fleet.holds.items():
            k = step - fleet.window.start
            self._regions[step, name] = models[k].units.hold(writer, self._places[k].variables, name, regions)
        self.problem = writer.build()

    def _step(self, model: Local, free: Mask, positions: Indices, margin: float | None) -> _Places:
        writer, unit, squares = self._writer, self.unit, model.squares
        linear = model.linear + 2 * (squares @ model.variables) @ squares * (margin is not None)
        y = writer.variables(len(free), np.where(free, -np.inf, 0), np.where(free, np.inf, 1), linear / unit)
        s = writer.variables(len(model.gradient), cost=model.gradient / unit)
        now = model.moves @ np.r_[model.variables, model.positions]
        rows = writer.rows(len(s), now, now)
        writer.put_block(rows, np.r_[y, positions], model.moves)
        writer.put(rows, s, -1.0)

        slack = writer.variables(1, 0, np.inf if len(model.keys) else 0, self._penalty)
        limits = writer.rows(len(model.keys), high=-model.excess)
        writer.put_block(limits, s, model.slopes)
        writer.put(limits, slack, -1.0)
        on_variables, constant, low, high, circle = model.offer_rows
        straight, round_ = np.flatnonzero(circle == 0), np.flatnonzero(circle)
        offer_rows = writer.rows(len(straight), (low - constant.real)[straight], (high - constant.real)[straight])
        entries = on_variables.tocoo()
        place, bent = np.zeros(len(circle), int), circle[entries.row] != 0
        circles = writer.circles(constant[round_])
        place[straight], place[round_] = offer_rows, circles
        writer.put(place[entries.row[~bent]], y[entries.col[~bent]], entries.data[~bent].real)
        writer.put(place[entries.row[bent]], y[entries.col[bent]], entries.data[bent], "circles")

        factor = model.factor / unit**0.5
        if margin is None:
            self._curve(s, factor, model.diagonal / unit)
            writer.put(slack, slack, 2 * self._penalty / SPREAD, "curvature")
            if squares.nnz:
                writer.put_block(y, y, 2 * squares.T @ squares / unit, "curvature")
        else:
            self._bend(s, factor[:BENT_DIRECTIONS])
            writer.put(limits, writer.variables(1, 0, margin, -self._penalty / 10))
            # The constant makes the search's gap a share of the real cost.
            writer.variables(1, 1, 1, (model.cost - linear @ model.variables) / unit + self._penalty / 10 * margin)
        return _Places(y, limits, offer_rows, circles, slack)

    def _curve(self, s: Indices, factor: Reals, diagonal: Reals) -> None:
        writer = self._writer
        writer.put(s, s, diagonal, "curvature")
        if 3 * len(factor) > len(s):
            return writer.put_block(s, s, factor.T @ factor, "curvature")
        along, rows = writer.variables(len(factor)), writer.rows(len(factor), 0, 0)
        writer.put_block(rows, s, factor)
        writer.put(rows, along, -1.0)
        writer.put(along, along, 1.0, "curvature")

    def _bend(self, s: Indices, factor: Reals) -> None:
        """½ u² ≥ a u - ½ a², for each u = factor @ s."""
        writer, reach = self._writer, abs(factor).sum(axis=1)
        along, rows = writer.variables(len(factor)), writer.rows(len(factor), 0, 0)
        writer.put_block(rows, s, factor / reach[:, None])
        writer.put(rows, along, -1.0)
        costs, at = writer.variables(len(factor), 0, cost=reach**2), np.r_[TANGENTS, -TANGENTS][:, None]
        rows = writer.rows(at.size * len(factor), high=np.repeat(at**2 / 2, len(factor))).reshape(at.size, -1)
        writer.put(rows, along, at)
        writer.put(rows, costs, -1.0)

    def solve(self, deadline: Deadline) -> Proposal | None:
        if (found := self.problem.convex(deadline)) is None:
            return None
        x, points = found.x[self._x], []
        on_rows, on_bounds, on_circles = (each * self.unit for each in found[1:])
        for k, (model, at) in enumerate(zip(self.models, self._places, strict=True)):
            on_offers, circle = np.zeros(len(model.offer_rows[-1])), model.offer_rows[-1] != 0
            on_offers[~circle], on_offers[circle] = on_rows[at.offer_rows], on_circles[at.circles]
            place = found.x[at.variables].clip(0, 1), x[self.fleet.positions[:, k]]
            points.append(Point(*place, model.keys, on_rows[at.limits], on_offers, on_bounds[at.variables]))
        slack = found.x[[at.slack[0] for at in self._places]]
        strays = {
            (step, name): regions
            for step, model, point in zip(self.fleet.window, self.models, points, strict=True)
            for name, regions in model.units.strays(point.variables)
        }
        return Proposal(points, x, slack, on_rows[self._links] / self.fleet.width_kw, on_rows[self._rows], strays)

    def anchor(self, which: Mask, x: Reals, price: float) -> None:
        """Charges this for each unit by which these of the fleet's variables differ from `x`."""
        writer, columns = self._writer, self._x[which]
        up, down = (writer.variables(len(columns), 0, cost=price / self.unit) for _ in range(2))
        rows = writer.rows(len(columns), x[which], x[which])
        writer.put(rows, np.array([columns, up, down]), np.array([[1.0], [-1.0], [1.0]]))
        self.problem = writer.build()

    def choose(self, whole: Mask, gap: float, deadline: Deadline) -> Choice | None:
        """With these of the fleet's variables whole, and a region for each unit that has a choice of them."""
        marked = self.problem.whole.copy()
        marked[self._x] = whole
        if (found := replace(self.problem, whole=marked).mixed(deadline, gap, NODES).x) is None:
            return None
        holds = {key: (self.fleet.holds[key][found[z].argmax()],) for key, z in self._regions.items()}
        return Choice(found[self._x], found[[at.slack[0] for at in self._places]], holds)
