"""The semidefinite relaxation of a model, as the methods use it: solve it, with or without a penalty on its blocks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.program import Program
from feeder3ph.relaxation import screening
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.cuts import convexify
from feeder3ph.relaxation.discs import Enclosure
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.relaxation.lifting import Lifted
from feeder3ph.solvers.blocks import BlockProblem, Request, Solution, Solver
from feeder3ph.solvers.hermitian import by_order, pack, unpack
from feeder3ph.solvers.penalties import rank_ratios
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals
from feeder3ph.support.sparse import same

# A left-out limit counts as broken beyond this. Where limits are dear, even a small excess moves the bound.
BROKEN = 2e-7
ROUGH = 1e-3  # the tolerance of a solve that only looks for missing limits


@dataclass(frozen=True, eq=False)
class Point:
    """A solution of the relaxation, seen from one rank. Its methods that look at all areas are collective."""

    relaxation: "Relaxation"
    lifted: Lifted
    solution: Solution

    @cached_property
    def spectra(self) -> list[tuple[Indices, Indices, Reals, Complexes]]:
        """For each order of block: which of this rank's areas, their places in x, eigenvalues (rising) and vectors."""
        groups = by_order(self.relaxation.lifter.orders)
        return [(which, at, *np.linalg.eigh(unpack(self.solution.x[at]))) for _, which, at in groups]

    @cached_property
    def ratios(self) -> Reals:
        """The second eigenvalue over the first, for each of this rank's areas."""
        ratios = np.zeros(len(self.relaxation.lifter.areas))
        for which, _, values, _ in self.spectra:
            ratios[which] = rank_ratios(values)
        return ratios

    @cached_property
    def rank_ratio(self) -> float:
        return self.relaxation.ranks.max(self.ratios.max(initial=0))

    @cached_property
    def cost(self) -> float:
        """The objective without any penalty."""
        problem = self.lifted.problem
        return self.relaxation.ranks.sum(problem.cost @ self.solution.x + problem.offset)

    @property
    def usable(self) -> bool:
        return self.solution.usable

    def squared_voltages(self) -> Reals:
        """W at the ports, kept within its range. Those of other ranks are arbitrary."""
        at, box = self.relaxation.model.draws.squared, self.relaxation.enclosure.box
        return np.clip(self.relaxation.lifter.products(self.solution.x, at)[at].real, box.low**2, box.high**2)

    def _leading(self) -> Iterator[tuple[int, Complexes]]:
        for which, _, values, vectors in self.spectra:
            leading = vectors[:, :, -1] * np.sqrt(abs(values[:, -1:]))
            yield from zip(self.relaxation.lifter.areas[which].tolist(), leading, strict=True)

    def variables(self) -> Reals:
        rows, count = self.lifted.rows, len(self.relaxation.model.offers.owner)
        shares = self.relaxation.ranks.collect(self.lifted.cone_values(self.solution.x)[rows.variables[:count]])
        return np.clip(rows.lower[:count] + rows.width[:count] * sum(shares), 0, 1)

    def multipliers(self) -> Reals:
        """λ in the Lagrangian cost + Σ λ · row, for the rows of the model's program and then its cuts."""
        rows, held = self.lifted.rows, self.lifted.held_rows
        y = np.zeros(len(rows.rhs))
        y[held] = self.solution.y[: len(held)] * self.relaxation.lifter.mine[rows.home[held]]
        return rows.multipliers(np.sum(self.relaxation.ranks.collect(y), axis=0))

    def voltages(self) -> Complexes:
        """The node voltages of the nearest rank-one point."""
        found = dict(pair for part in self.relaxation.ranks.collect(list(self._leading())) for pair in part)
        vectors = [found[area] for area in range(len(found))]
        return self.relaxation.geometry.coordinates.voltages(vectors, self.relaxation.model.network)

    def products(self, wanted: Indices) -> Complexes:
        """All the program's products, with the `wanted` ones filled in."""
        found = self.relaxation.lifter.products(self.solution.x, wanted)
        found[wanted] = np.sum(self.relaxation.ranks.collect(found[wanted]), axis=0)
        return found

    def positions(self) -> Reals | None:
        inputs = self.relaxation.model.inputs
        return inputs.positions(self.products(np.r_[inputs.squared, inputs.along])) if len(inputs) else None

    def guess(self, multipliers: Reals | None = None) -> Guess:
        """The nearest rank-one point, by default with its own multipliers."""
        if multipliers is None:
            multipliers = self.multipliers()[: len(self.relaxation.sides)]
        return Guess(self.variables(), self.voltages(), multipliers, self.positions())


class Relaxation:
    """The relaxation over one box. The limits that it carries only grow."""

    def __init__(
        self, model: Model, geometry: Geometry, solver: Solver, box: Box | None = None, sides: Mask | None = None
    ) -> None:
        self.model, self.geometry, self.solver = model, geometry, solver
        self.lifter, self.ranks = geometry.lifter, geometry.ranks
        self.enclosure: Enclosure = geometry.discs.enclose(model, Box.of(model) if box is None else box)
        self._possible = screening.can_bind(model.program, self.enclosure)
        self._neighbourhood = screening.neighbourhoods(model, geometry.layout.site_area)
        self.sides = (
            screening.first_choice(model, self._possible, self._neighbourhood)
            if sides is None
            else sides & self._possible
        )
        self._lifted: Lifted | None = None

    def for_model(self, model: Model) -> "Relaxation":
        """The relaxation of another model that fits the same geometry. It keeps the limits found to matter."""
        mine, other = self.model.program, model.program
        fresh = Relaxation(model, self.geometry, self.solver)
        if same(mine.kind, other.kind):
            fresh.carry(self.sides)
        if self._lifted is not None and not fresh.enclosure.empty:
            lifted, matrix = fresh.lift(), self._lifted.problem.matrix
            if same(lifted.problem.matrix, matrix):  # the solver then keeps its analysis
                fresh._lifted = replace(lifted, problem=replace(lifted.problem, matrix=matrix))
        return fresh

    def carry(self, sides: Mask) -> None:
        """Carry these too. They are for the program's first rows, which a model of other positions shares."""
        self.sides[: len(sides)] |= sides & self._possible[: len(sides)]

    def carry_only(self, sides: Mask) -> None:
        self.sides, self._lifted = sides, None

    def area_shares(self) -> Reals:
        """For each of this rank's areas, the share of the case's power that it handles."""
        return self.geometry.coordinates.power_shares(self.model)[self.lifter.areas]

    def sides_of(self, program: Program) -> Mask:
        """The sides carried of a program that adds cuts, which are upper limits, to the model's."""
        return np.vstack([self.sides, np.tile([False, True], (len(program.low) - len(self.sides), 1))])

    def lift(self, linearised_at: Reals | None = None) -> Lifted:
        exact = linearised_at is None or not len(self.model.draws.curved.owner)
        if exact and self._lifted is not None:
            return self._lifted
        program = convexify(self.model, self.enclosure.box, None if exact else linearised_at)
        lifted = self.lifter.lift(program, self.sides_of(program), self.enclosure)
        if exact:
            self._lifted = lifted
        return lifted

    def admit_broken(self, x: Reals) -> bool:
        """Carry from now on the worst of the left-out limits that these blocks break. Says whether there were any."""
        program, waiting = self.model.program, self._possible & ~self.sides
        if not waiting.any():
            return False
        wanted = np.unique(program.on_products[np.flatnonzero(waiting.any(axis=1))].indices)
        values = program.row_values(self.lifter.products(x, wanted), np.zeros(len(program.linear)))
        held = abs(program.on_products) @ self.lifter.mine[self.geometry.area].astype(float) > 0
        waiting &= held[:, None]
        if not self.ranks.any((screening.excess(program, values)[waiting] > BROKEN).any()):
            return False
        # Those that are nearly broken come too, which usually saves another round.
        joining = screening.worst_few(screening.closeness(program, values) * waiting, self._neighbourhood)
        found = np.concatenate(self.ranks.collect(np.flatnonzero(joining)))
        sides = self.sides.copy()
        sides.flat[found] = True
        self.carry_only(sides)
        return True

    def _penalised_start(self, request: Request, problem: BlockProblem) -> Solution:
        """Move a waypoint of an earlier solve onto the penalised problem's path. Where the blocks' slack S has grown by
        P ⪰ 0, X becomes (X⁻¹ + P / μ)⁻¹, which keeps X S near μ."""
        assert request.start is not None
        if (point := request.waypoint) is None:
            return request.start
        x, s, mean = point.x.copy(), point.s.copy(), point.gap / self.ranks.sum(problem.cone_order.sum())
        change = problem.cost - problem.matrix.T @ point.y - point.s
        for _, _, places in by_order(self.lifter.orders):
            values, vectors = np.linalg.eigh(unpack(change[places]))
            growth = vectors * np.maximum(values, 0)[:, None] @ vectors.conj().mT
            shrunk = np.linalg.inv(np.linalg.inv(unpack(x[places])) + growth / mean)
            x[places], s[places] = pack(shrunk + shrunk.conj().mT) / 2, s[places] + pack(growth)
        return replace(request.start, path=(point._replace(x=x, s=s),))

    def solve(self, request: Request, penalty: Reals | None = None, linearised_at: Reals | None = None) -> Point:
        """`penalty` is added to the blocks' cost. Without it, or linearised loads, the solution's bound is valid."""
        # A rough solve shows most of the limits that are missing, at half the cost of finding out at the end.
        rough = request.start is None and request.tolerance < ROUGH and bool((self._possible & ~self.sides).any())
        rough = rough and isinstance(self.solver, TreeSolver)  # only it can resume
        while True:
            lifted = self.lift(linearised_at)
            problem, start = lifted.problem, request.start
            if start is not None and self.ranks.any((len(start.y), len(start.x)) != problem.matrix.shape):
                request = replace(request, start=None)
            if penalty is not None:
                problem = replace(problem, cost=lifted.penalised(penalty))
                request = replace(request, start=request.start and self._penalised_start(request, problem))
            point = Point(self, lifted, self.solver(problem, replace(request, tolerance=ROUGH) if rough else request))
            if not point.usable or point.solution.status == "out of time":
                return point
            if self.admit_broken(point.solution.x):
                request = replace(request, start=None)
            elif rough:
                rough, request = False, replace(request, start=point.solution, distance=0.0)
            else:
                return point
