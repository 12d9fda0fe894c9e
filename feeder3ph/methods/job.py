"""What a method is given, and what it hands back."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isfinite
from typing import Any, NamedTuple

from feeder3ph.arrays import Complexes, Reals
from feeder3ph.options import Options
from feeder3ph.parallel import Deadline, Ranks
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.relaxation.model import Model
from feeder3ph.relaxation.relaxed import Point, Relaxation
from feeder3ph.result import Progress
from feeder3ph.solvers.blocks import BlockProblem, Request, Solution, Solver, proves_infeasible

# The first bound is worth two digits more than the finest gap that is commonly asked for.
BOUND_TOLERANCE = 1e-7
NEXT_CASE = 1e-4  # how far the next case of a sweep is hoped to be. If it is farther, the solver starts cold


class Journal:
    """Keeps the progress of one solve, and passes it on."""

    def __init__(self, listener: Callable[[Progress], None] | None = None, started: float | None = None) -> None:
        self.history: list[Progress] = []
        self._listener, self._started = listener, started or time.perf_counter()

    def note(self, stage: str, step: int | None = None, keep: bool = True, **values: float | None) -> None:
        known = {name: float(value) for name, value in values.items() if value is not None and isfinite(value)}
        event = Progress(time.perf_counter() - self._started, stage, step, **known)
        if keep:
            self.history.append(event)
        if self._listener:
            self._listener(event)


class Guess(NamedTuple):
    """A point that is not yet verified. `multipliers`, of the program's rows, mark it as nearly optimal."""

    variables: Reals
    voltages: Complexes
    multipliers: Reals | None = None

    @classmethod
    def at(cls, point: Point, multipliers: Reals | None = None) -> "Guess":
        """The nearest rank-one point, by default with its own multipliers. Collective."""
        if multipliers is None:
            multipliers = point.multipliers()[: len(point.relaxation.sides)]
        return cls(point.variables(), point.voltages(), multipliers)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`guesses` starts with the method's own point. Any others are only starts for the polish."""

    guesses: list[Guess] = field(default_factory=list)
    bound: float | None = None  # in units of the program's objective; infinite on a certificate of infeasibility
    rank_ratio: float | None = None
    root: Point | None = None  # the solved relaxation, from which the gap can be closed
    warnings: tuple[str, ...] = ()
    admm: dict[str, Any] | None = None

    def with_point(self, point: Point, *warnings: str) -> "Outcome":
        """This outcome of the relaxation, with a method's own point put first."""
        guesses = self.guesses if point is self.root else [Guess.at(point, self.guesses[0].multipliers), *self.guesses]
        return replace(self, guesses=guesses, rank_ratio=point.rank_ratio, warnings=self.warnings + warnings)


class Earlier(NamedTuple):
    """What a like case, solved just before, leaves to start from."""

    root: Point
    variables: Reals  # at the root
    optimum: Guess | None  # its polished point, if that came straight from the method


@dataclass(eq=False)
class Job:
    model: Model
    geometry: Geometry
    solver: Solver
    options: Options
    deadline: Deadline
    journal: Journal
    earlier: Earlier | None = None

    @property
    def ranks(self) -> Ranks:
        return self.geometry.ranks

    @cached_property
    def relaxation(self) -> Relaxation:
        if self.earlier is not None:
            return self.earlier.root.relaxation.for_model(self.model)
        return Relaxation(self.model, self.geometry, self.solver)

    def late(self) -> bool:
        """Whether time is up. Collective."""
        return self.ranks.any(self.deadline.passed)

    def note(
        self, stage: str, step: int | None = None, cost: float | None = None, bound: float | None = None, **more: Any
    ) -> None:
        """Report progress. `cost` and `bound` are in units of the program's objective."""
        cost, bound = (None if value is None else value * self.model.unit for value in (cost, bound))
        self.journal.note(stage, step, cost=cost, lower_bound=bound, **more)

    def request(self, stage: str, keep: bool = False, **settings: Any) -> Request:
        """A request that reports its steps and keeps to the time limit."""
        return Request(
            deadline=self.deadline,
            on_step=lambda step, error: self.note(stage, step, residual=error, keep=keep),
            **settings,
        )

    def relax(self) -> Outcome:
        """Solve the plain relaxation: the bound, or the proof of infeasibility, that most methods start from."""
        relaxation = self.relaxation
        if relaxation.enclosure.empty:
            return Outcome(bound=float("inf"))
        start = self.earlier.root.solution if self.earlier else None
        root = relaxation.solve(
            self.request("interior point", keep=True, tolerance=BOUND_TOLERANCE, start=start, distance=NEXT_CASE)
        )
        if not root.usable:
            return self.unsolved(root.lifted.problem, root.solution)
        self.note("relaxation", bound=root.solution.bound, rank_ratio=root.rank_ratio)
        return Outcome([Guess.at(root)], root.solution.bound, root.rank_ratio, root)

    def unsolved(self, problem: BlockProblem, solution: Solution) -> Outcome:
        """What is known when a relaxation gave no usable point: that it is infeasible, or a weak bound."""
        status, bound = solution.status, solution.bound
        if status == "infeasible" or (
            status != "out of time" and proves_infeasible(problem, self.solver, self.deadline)
        ):
            return Outcome(bound=float("inf"))
        cause = "ran out of time" if status == "out of time" else "did not converge"
        warning = f"The relaxation {cause} in the solver `{self.options.solver}`, so the bound is valid but weak."
        return Outcome(bound=bound if isfinite(bound) else None, warnings=(warning,))
