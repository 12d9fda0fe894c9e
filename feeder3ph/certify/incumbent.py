"""The best verified point so far. Rank 0 verifies and keeps it; the others learn the cost."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from feeder3ph.certify.approach import approach, has_few_variables
from feeder3ph.certify.curvature import Curvature
from feeder3ph.certify.polish import Polished, polish
from feeder3ph.certify.verify import TOLERANCE, UNPOLISHED_TOLERANCE, Operation, operate
from feeder3ph.formulation.guess import Guess, settled
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.smooth import Basis
from feeder3ph.methods.job import Job
from feeder3ph.network.powerflow import PowerFlowError
from feeder3ph.relaxation.box import Box

# Costs this close are a tie, and the point found first stays, so that the dispatch and its prices do not jump between
# near-equal optima. A finer --gap makes the ties finer too.
TIE, TIE_SHARE_OF_GAP = 2e-5, 0.2
# Costs that differ by less than this share of the turnover are within the solvers' own accuracy.
RESOLUTION = 5e-8
# The gap is relative to the cost, or to this share of the turnover if the cost is nearer zero. The default gap then
# never asks for less than twice the resolution.
SMALLEST_COST = 1e-4
# A verified point may lie beyond a limit by the tolerance, and so cost a trifle less than the bound. Up to this share
# of the turnover, or this many times its excess, is that and not a fault.
BOUND_SLACK, SLACK_PER_EXCESS = 2e-6, 10.0
# Further rounds of the curvature's proof cost little, so it aims at this share of the gap that is asked for.
AIM = 0.01
WITHHELD = "The bound came out above the verified cost, so it is withheld."


@dataclass(frozen=True, eq=False)
class Verified:
    operation: Operation
    optimum: Polished | None  # where Ipopt converged to this point, which gives it prices


class Incumbent:
    def __init__(self, job: Job, quick: bool = False) -> None:
        """`quick` takes the short cuts to a local optimum that a feeder without controls allows."""
        self._job, self._quick = job, quick
        self.cost = np.inf  # in units of the program's objective, on every rank
        self.best: Verified | None = None  # on rank 0
        self.failures: list[str] = []  # on rank 0

    @cached_property
    def basis(self) -> Basis:
        return self._job.geometry.basis(self._job.model)

    def _verify(self, guess: Guess, tolerance: float) -> Operation | str:
        model = self._job.model
        try:
            operation = operate(model, model.offers.power(guess.variables), guess.voltages)
        except PowerFlowError as error:
            return str(error)
        return operation if operation.excess <= tolerance else f"its point exceeds a limit by {operation.excess:.1e}"

    def _approached(self, guess: Guess) -> Guess | None:
        job = self._job
        job.journal.note("polish", keep=False)
        suits = self._quick and has_few_variables(job.model, self.basis)
        return approach(job.model, self.basis, guess, job.deadline) if suits else None

    def polished(self, guess: Guess) -> Polished:
        job, guess = self._job, self._approached(guess) or guess
        return polish(
            job.model, self.basis, settled(job.model, guess) if guess.multipliers is None else guess, job.deadline
        )

    def attempt(self, guess: Guess) -> None:
        """On rank 0. Gives up early, since the relaxation is the quicker to show that nothing is feasible."""
        job, near = self._job, self._approached(guess)
        if near or not has_few_variables(job.model, self.basis):
            start = near or (settled(job.model, guess) if guess.multipliers is None else guess)
            optimum = polish(job.model, self.basis, start, job.deadline, hasty=start.multipliers is None)
            if optimum.solved:
                self.judge(start, optimum)

    def consider_alone(self, guess: Guess, polished: bool = True) -> float:
        """On rank 0. Returns the best cost."""
        return self.judge(guess, self.polished(guess) if polished else None)

    def judge(self, guess: Guess, optimum: Polished | None) -> float:
        """A guess, with what the polish made of it if it was polished. On rank 0. Returns the best cost."""
        job, tolerance = self._job, TOLERANCE if optimum else UNPOLISHED_TOLERANCE
        found = self._verify(optimum.guess if optimum else guess, tolerance)
        if optimum and not optimum.solved:
            self.failures.append(f"Ipopt ended with {optimum.status.replace('_', ' ').lower()}")
            found, optimum = self._verify(guess, tolerance) if isinstance(found, str) else found, None
        if isinstance(found, str):
            self.failures.append(found)
            return self.cost
        cost = found.cost / job.model.unit
        tie = min(TIE, TIE_SHARE_OF_GAP * job.options.target_gap) * abs(cost)
        gains_prices = optimum is not None and self.best is not None and self.best.optimum is None
        if cost < self.cost + (tie if gains_prices else -tie):
            self.best, self.cost = Verified(found, optimum), cost
            job.note("verified", cost=cost)
        return self.cost

    def consider(self, guess: Guess, polished: bool = True) -> None:
        """Collective."""
        self.cost = self._job.ranks.from_first(lambda: self.consider_alone(guess, polished))

    def consider_while_wanted(self, guesses: list[Guess], bound: float | None) -> int:
        """Each in turn, until the gap is met. Returns how many that took. Collective: the ranks polish one each."""
        ranks = self._job.ranks
        for number, guess in enumerate(guesses):
            if not self.wants_more(bound):
                return number
            if number % ranks.size == 0:
                optima = ranks.collect([self.polished(each) for each in guesses[number + ranks.rank :][:1]])
            self.cost = ranks.from_first(partial(self.judge, guess, optima[number % ranks.size][0]))
        return len(guesses)

    def best_guess(self) -> Guess | None:
        if self.best is None:
            return None
        operation, optimum = self.best.operation, self.best.optimum
        variables = self._job.model.offers.variables(operation.power_kva)
        return optimum.guess if optimum else Guess(variables, operation.voltages)

    def curvature_bound(self, box: Box | None = None) -> float:
        """What the best point's own multipliers prove within a box. On rank 0."""
        job, optimum = self._job, self.best and self.best.optimum
        if not (self._quick and optimum):
            return -np.inf
        enough = self.cost - AIM * job.options.target_gap * abs(self.cost)
        return Curvature(job.model, job.geometry, optimum.guess, box).bound(enough, job.deadline)

    def cost_of(self, guess: Guess) -> float | None:
        """What its dispatch costs in a power flow, whatever limits it breaks."""
        found = self._verify(guess, np.inf)
        return None if isinstance(found, str) else found.cost

    def gap(self, bound: float | None) -> float:
        if bound is None or self.cost == np.inf:
            return np.inf
        return relative_gap(self.cost, bound)

    def wants_more(self, bound: float | None) -> bool:
        """Whether the gap is wider than was asked, and wide enough for more work to narrow it."""
        return self.gap(bound) > self._job.options.target_gap and (bound is None or self.cost - bound > RESOLUTION)


def relative_gap(cost: float, bound: float) -> float:
    """Both are in units of the program's objective."""
    return (cost - bound) / max(abs(cost), SMALLEST_COST)


def refutes(model: Model, operation: Operation, bound: float) -> bool:
    """Whether a verified point shows a bound, in units of the program's objective, to be false."""
    return bound > operation.cost / model.unit + max(BOUND_SLACK, SLACK_PER_EXCESS * operation.excess)
