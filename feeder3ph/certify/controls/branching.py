"""Branch and bound over the controls' positions. Costs are in the result's units, and all of it is collective.

A node is a range of positions for each control, and so a case of its own, whose relaxation bounds every setting in it.
A split gives each position of one control to exactly one of two nodes. The bound over all settings is then the least
of the bounds of the nodes that are left, open or closed.
"""

import heapq
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from feeder3ph.certify.closing import NODE_ACCURACY, NODE_TOLERANCES, TARGET_SHARE, close_gap
from feeder3ph.certify.controls.jobs import job_for, with_own_voltages
from feeder3ph.certify.controls.local import Descent
from feeder3ph.certify.incumbent import RESOLUTION, SMALLEST_COST, Incumbent
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.program import Kind
from feeder3ph.methods.job import Job, Outcome
from feeder3ph.relaxation.reach import UnboundedError
from feeder3ph.relaxation.relaxed import Point
from feeder3ph.support.arrays import Indices, Mask, Reals

CLOSING_EFFORT = 50  # the nodes that closing the gap of one setting counts for


@dataclass(order=True)
class Node:
    bound: float
    serial: int
    ranges: Indices = field(compare=False)  # (2, controls)
    sides: Mask | None = field(compare=False, default=None)  # the limits that its parent carried


class Branching:
    def __init__(self, job: Job, descent: Descent) -> None:
        """`job` is the root's. Only rank 0's `descent` does anything."""
        self.job, self.descent, self.case = job, descent, descent.case
        self.open: list[Node] = []
        self.closed: list[Node] = []
        self.nodes, self.effort, self._serial = 0, 0, count()  # the effort is in nodes
        self.share()

    def share(self) -> None:
        """Tell every rank what the descent has found."""
        descent = self.descent
        self.cost, self._gains = self.job.ranks.from_first(lambda: (descent.cost, descent.gains_per_position()))

    @property
    def target(self) -> float:
        """The bound that would meet the gap."""
        if self.cost == np.inf:
            return np.inf
        unit = self.job.model.unit
        allowed = max(self.job.options.target_gap * max(abs(self.cost), SMALLEST_COST * unit), RESOLUTION * unit)
        return self.cost - TARGET_SHARE * allowed

    @property
    def bound(self) -> float:
        return min(node.bound for node in (*self.open[:1], *self.closed))

    @property
    def finished(self) -> bool:
        """A single setting that stays below the target holds the bound there, whatever the other nodes come to."""
        return not self.open or self.open[0].bound >= min([self.target, *(node.bound for node in self.closed)])

    def start(self, outcome: Outcome | None) -> None:
        """From the root's outcome, if it could be relaxed."""
        bound = -np.inf if outcome is None or outcome.bound is None else outcome.bound * self.job.model.unit
        self._place(Node(bound, next(self._serial), self.case.ranges), outcome.root if outcome else None)

    def visit(self) -> None:
        """Work on the open node with the lowest bound."""
        node, self.nodes, self.effort = heapq.heappop(self.open), self.nodes + 1, self.effort + 1
        job = job_for(self.job, formulate(with_own_voltages(self.case.within(*node.ranges))), self.job.ranks)
        try:
            relaxation = job.relaxation
        except UnboundedError:
            return self._place(node, None)
        if relaxation.enclosure.empty:
            return self._place(replace(node, bound=np.inf), None)
        if node.sides is not None:
            relaxation.carry(node.sides)
        tolerance = float(np.clip(job.options.target_gap * NODE_ACCURACY, *NODE_TOLERANCES))
        point = relaxation.solve(job.request("gap", tolerance=tolerance, cutoff=self.target / job.model.unit))
        bound = point.solution.bound
        if not point.usable and point.solution.status != "cut off":
            bound = max(bound, job.unsolved(point.lifted.problem, point.solution).bound or -np.inf)
        node = replace(node, bound=max(node.bound, bound * job.model.unit))
        if point.usable and node.bound < self.target:
            self.consider(node.ranges, point.guess())
            if not job.model.inputs.controls:
                node = replace(node, bound=max(node.bound, self._closed(job, node, point)))
        self._place(node, point if point.usable else None)

    def consider(self, ranges: Indices, guess: Guess) -> None:
        """Try the positions nearest to those of a node's guess, and search on from there if they are better."""
        positions = ranges[0].copy()
        if guess.positions is not None:
            positions[ranges[0] < ranges[1]] = guess.positions.round()
        self.try_from(positions, guess)

    def try_from(self, positions: Indices, guess: Guess | None) -> None:
        def search() -> None:
            if self.descent.attempt(positions, guess):
                self.descent.descend()

        self.job.ranks.from_first(search)
        self.share()

    def _closed(self, job: Job, node: Node, point: Point) -> float:
        """The bound of a single setting, after closing the gap that its dispatch leaves."""
        if node.bound >= self.target:
            return node.bound
        incumbent, unit = Incumbent(job), job.model.unit
        incumbent.cost, self.effort = self.cost / unit, self.effort + CLOSING_EFFORT
        bound = close_gap(job, Outcome([point.guess()], node.bound / unit, root=point), incumbent).bound
        self.job.ranks.from_first(lambda: self.descent.adopt(node.ranges[0], job, incumbent))
        self.share()
        return -np.inf if bound is None else bound * unit

    def _place(self, node: Node, point: Point | None) -> None:
        """Close a node, or split it."""
        low, high = node.ranges
        if node.bound >= self.target or (low == high).all():
            return self.closed.append(node)
        which, sides = int(np.argmax(high - low)), node.sides
        last = (low[which] + high[which]) // 2
        if point is not None:
            positions, scores = self._scores(point, low < high)
            if scores.max() > 0:
                which = int(np.flatnonzero(low < high)[scores.argmax()])
                last = min(int(np.floor(positions[scores.argmax()])), high[which] - 1)
            sides = point.relaxation.sides[point.relaxation.model.program.kind != Kind.CONTROL]
        for side, end in (1, last), (0, last + 1):
            half = node.ranges.copy()
            half[side, which] = end
            heapq.heappush(self.open, Node(node.bound, next(self._serial), half, sides))

    def _scores(self, point: Point, free: Mask) -> tuple[Reals, Reals]:
        """Where the relaxation puts each free control, and what a split there would gain.

        A control's range rows give away the variance of its position, at the price of their multipliers. Being between
        positions gives away up to the worth of the way to the nearer one.
        """
        model, positions = point.relaxation.model, point.positions()
        assert positions is not None
        inputs, program = model.inputs, model.program
        rows = np.flatnonzero((program.kind == Kind.CONTROL) & (program.low < program.high))
        products = point.products(np.r_[inputs.squared, inputs.along])
        squared = products[inputs.squared].real
        variance = np.maximum(squared - abs(products[inputs.along]) ** 2 / np.maximum(squared, 1e-12), 0)
        given = np.bincount(inputs.owner, np.maximum(point.multipliers()[rows], 0) * variance) * model.unit
        return positions, given + self._gains[free] * abs(positions - positions.round())
