"""The best verified point so far. Rank 0 polishes and verifies; the others learn the cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from feeder3ph.certify.polish import Polished, polish
from feeder3ph.certify.verify import TOLERANCE, UNPOLISHED_TOLERANCE, Operation, operate
from feeder3ph.formulation.guess import Guess, settled
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.smooth import Basis
from feeder3ph.methods.job import Job
from feeder3ph.network.powerflow import PowerFlowError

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
WITHHELD = "The bound came out above the verified cost, so it is withheld."


@dataclass(frozen=True, eq=False)
class Verified:
    operation: Operation
    optimum: Polished | None  # where Ipopt converged to this point, which gives it prices


class Incumbent:
    def __init__(self, job: Job) -> None:
        self._job = job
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

    def consider_alone(self, guess: Guess, polished: bool = True) -> float:
        """On rank 0. Returns the best cost."""
        job, optimum = self._job, None
        if polished:
            job.journal.note("polish", keep=False)
            rough = guess.multipliers is None
            optimum = polish(job.model, self.basis, settled(job.model, guess) if rough else guess, job.deadline)
        tolerance = TOLERANCE if polished else UNPOLISHED_TOLERANCE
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

    def best_guess(self) -> Guess | None:
        if self.best is None:
            return None
        operation, optimum = self.best.operation, self.best.optimum
        variables = self._job.model.offers.variables(operation.power_kva)
        return optimum.guess if optimum else Guess(variables, operation.voltages)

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
