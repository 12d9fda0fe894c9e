"""What a method is given, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any, NamedTuple, Protocol

from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.model import Model
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.relaxation.relaxed import Point, Relaxation
from feeder3ph.solvers.blocks import BlockProblem, Request, Solution, Solver, proves_infeasible
from feeder3ph.study.options import Options
from feeder3ph.support.arrays import Reals
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks

# The first bound is worth two digits more than the finest gap that is commonly asked for.
BOUND_TOLERANCE = 1e-7
NEXT_CASE = 1e-4  # how far the next case of a sweep is taken to be. If it is farther, the solver starts cold


@dataclass(frozen=True, eq=False)
class Outcome:
    """`guesses` starts with the method's own point. Any others are only starts for the polish."""

    guesses: list[Guess] = field(default_factory=list)
    bound: float | None = None  # in units of the program's objective; infinite on a certificate of infeasibility
    rank_ratio: float | None = None
    root: Point | None = None  # the solved relaxation, from which the gap can be closed
    warnings: tuple[str, ...] = ()
    admm: dict[str, Any] | None = None

    def warned(self, *warnings: str) -> "Outcome":
        return replace(self, warnings=self.warnings + warnings)

    def with_point(self, point: Point, *warnings: str) -> "Outcome":
        """This outcome of the relaxation, with a method's own point put first."""
        guesses = self.guesses if point is self.root else [point.guess(self.guesses[0].multipliers), *self.guesses]
        return replace(self, guesses=guesses, rank_ratio=point.rank_ratio).warned(*warnings)


class Earlier(NamedTuple):
    """What a like case, solved just before, leaves to start from."""

    optimum: Guess | None  # its polished point, if that came straight from the method or needed none
    root: Point | None = None  # if it needed the relaxation
    variables: Reals | None = None  # at the root


class Judge(Protocol):
    """Verifies guesses and keeps the best, for a method that must know when to stop. `certify` provides it."""

    cost: float  # in units of the program's objective

    def consider(self, guess: Guess, polished: bool = True) -> None: ...
    def gap(self, bound: float | None) -> float: ...
    def best_guess(self) -> Guess | None: ...
    def cost_of(self, guess: Guess) -> float | None: ...


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    geometry: Geometry
    solver: Solver
    options: Options
    deadline: Deadline
    journal: Journal
    judge: Callable[["Job"], Judge]
    earlier: Earlier | None = None
    # The relaxation, once it is built. The copies that `until` makes share it.
    _built: list[Relaxation] = field(default_factory=list)

    @property
    def ranks(self) -> Ranks:
        return self.geometry.ranks

    @property
    def relaxation(self) -> Relaxation:
        if not self._built:
            like = self.earlier.root.relaxation if self.earlier and self.earlier.root else None
            self._built.append(
                like.for_model(self.model) if like else Relaxation(self.model, self.geometry, self.solver)
            )
        return self._built[0]

    def until(self, deadline: Deadline) -> "Job":
        """The same job, for a stage that has a time limit of its own."""
        return replace(self, deadline=deadline)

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
        start = self.earlier.root.solution if self.earlier and self.earlier.root else None
        root = relaxation.solve(
            self.request("interior point", keep=True, tolerance=BOUND_TOLERANCE, start=start, distance=NEXT_CASE)
        )
        if not root.usable:
            return self.unsolved(root.lifted.problem, root.solution)
        self.note("relaxation", bound=root.solution.bound, rank_ratio=root.rank_ratio)
        return Outcome([root.guess()], root.solution.bound, root.rank_ratio, root)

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
