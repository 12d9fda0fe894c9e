"""The search for good positions, by outer approximation. It proves nothing.

Each *trial* holds the controls, polishes the dispatch and verifies it. Its linearisation helps to propose the next.
"""

from dataclasses import dataclass

import numpy as np

from feeder3ph.certify.controls.jobs import job_for, starting_at, with_own_voltages
from feeder3ph.certify.controls.linear import Linearisation
from feeder3ph.certify.controls.proposal import Proposer
from feeder3ph.certify.incumbent import Incumbent
from feeder3ph.certify.verify import TOLERANCE, Operation, operate
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.guess import Guess, cold_starts
from feeder3ph.methods.job import Job
from feeder3ph.network.powerflow import PowerFlowError
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Indices, Reals
from feeder3ph.support.ranks import Ranks

MOST_TRIALS, PATIENCE = 80, 8  # in one descent; and in a row without a gain


@dataclass(frozen=True, eq=False)
class Trial:
    positions: Indices
    variables: Reals
    operation: Operation
    job: Job | None = None  # the held case's, with its polished point, if it has one
    incumbent: Incumbent | None = None

    @property
    def feasible(self) -> bool:
        return self.operation.excess <= TOLERANCE

    @property
    def merit(self) -> tuple[bool, float]:
        """Less is better."""
        return not self.feasible, self.operation.cost if self.feasible else self.operation.excess


class Descent:
    """On one rank. `case` has the controls' whole ranges, and `job` is any of that feeder."""

    def __init__(self, case: Case, job: Job) -> None:
        self.case, self._job = case, job
        self.best: Trial | None = None
        self.tried: dict[tuple[int, ...], None] = {}  # in order, so that runs repeat
        self.linear: Linearisation | None = None  # at the best trial
        self._proposer = Proposer(case.ranges)

    @property
    def cost(self) -> float:
        """In the result's units."""
        return self.best.operation.cost if self.best and self.best.feasible else np.inf

    def evaluate(self, held: Case, positions: Indices, guess: Guess | None, priced: bool = False) -> Trial | None:
        """None if there is no power flow. A case with nothing to dispatch is polished only to be `priced`."""
        model = formulate(with_own_voltages(held if guess is None else starting_at(held, guess.voltages)))
        variables = cold_starts(model)[1].variables if guess is None else guess.variables
        if len(variables) or priced:
            job = job_for(self._job, model, Ranks())
            incumbent = Incumbent(job)
            incumbent.consider_alone(Guess(variables, model.network.voltages))
            if incumbent.best and (found := incumbent.best_guess()):
                return Trial(positions, found.variables, incumbent.best.operation, job, incumbent)
        try:
            return Trial(positions, variables, operate(model, model.offers.power(variables), model.network.voltages))
        except PowerFlowError:
            return None

    def attempt(self, positions: Indices, guess: Guess | None = None) -> bool:
        """Says whether these positions are the new best."""
        if (key := tuple(positions.tolist())) in self.tried:
            return False
        self.tried[key] = None
        return self.offer(self.evaluate(self.case.held(positions), positions, guess))

    def adopt(self, positions: Indices, job: Job, incumbent: Incumbent) -> None:
        """Take what another search has verified at these positions, if anything."""
        if incumbent.best and (found := incumbent.best_guess()):
            self.tried.setdefault(tuple(positions.tolist()), None)
            self.offer(Trial(positions, found.variables, incumbent.best.operation, job, incumbent))

    def offer(self, trial: Trial | None) -> bool:
        self._job.journal.note("positions", len(self.tried), keep=False)
        if trial is None:
            return False
        better = self.best is None or trial.merit < self.best.merit
        try:
            linear = Linearisation(self.case, trial.positions, trial.variables, trial.operation.voltages)
        except RuntimeError:
            linear = None
        if better:
            self.best, self.linear = trial, linear
            if trial.feasible:
                self._job.journal.note("verified", cost=trial.operation.cost)
        if linear is not None:
            self._proposer.learn(linear)
        return better

    def descend(self) -> None:
        """Without the polish, only until the limits are met."""
        fruitless, deadline = 0, self._job.deadline
        for _ in range(MOST_TRIALS):
            best, linear = self.best, self.linear
            if best is None or linear is None or fruitless == PATIENCE or deadline.passed:
                return
            if best.feasible and not self._job.options.polish:
                return
            found = self._proposer.propose(linear, best.positions, best.feasible, np.array([*self.tried]), deadline)
            if found is None:
                return
            fruitless = 0 if self.attempt(found[0], Guess(found[1], best.operation.voltages)) else fruitless + 1

    def gains_per_position(self) -> Reals:
        if self.linear is None or self.best is None:
            return np.zeros(len(self.case.controls))
        return self._proposer.gains(self.linear, self.best.positions)
