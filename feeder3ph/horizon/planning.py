"""A local optimum of the whole horizon, with fractions allowed: sequential quadratic programming.

Each round, every step gives its quadratic model, the master program proposes a schedule, and every step runs its power
flow there. The schedule is optimal once the models have foretold that. Only the master's work is not spread over ranks.
"""

from dataclasses import dataclass

import numpy as np

from feeder3ph.horizon.fleet import Fleet
from feeder3ph.horizon.local import Local
from feeder3ph.horizon.master import Master, Proposal
from feeder3ph.horizon.step import Step
from feeder3ph.horizon.steps import Steps
from feeder3ph.network.powerflow import PowerFlowError
from feeder3ph.support.arrays import Reals

# On a slack, in units of a step's turnover. The second is tried before limits are taken to be out of reach.
PENALTIES = 1e3, 1e5
# A limit's row may be broken by this much, which is well within what the verification allows.
MET = 1e-7
# The models' mean error at which a schedule is optimal, in units of the turnover. From PATIENCE rounds on, it is eased.
FORETOLD, EASED, PATIENCE, MOST_ROUNDS = 1e-9, 1e-7, 12, 50
# Curvature that is added when rounds stop gaining, so that a schedule cannot swing between corners.
FIRST_DAMPING, STIFFER, SOFTER = 1e-5, 5.0, 0.5
PLAINLY = 0.05  # the models' error, as a share of what they say cannot be met
BINDS = 1e-6  # a limit with this multiplier, in units of the turnover, is offered to every step


@dataclass(frozen=True, eq=False)
class Plan:
    fleet: Fleet
    proposal: Proposal
    costs: Reals  # of each step, in the objective's unit and without the stores' wear
    excess: Reals
    optimal: bool  # whether the rounds converged, so that its multipliers are prices
    unit: float  # a step's turnover
    models: list[Local]  # that it was proposed from

    @property
    def cost(self) -> float:
        return float(self.costs.sum() + self.fleet.problem.cost @ self.fleet.netted(self.proposal.x))

    @property
    def feasible(self) -> bool:
        return bool(self.excess.max() <= MET)


def begin(steps: Steps, window: range, now: int | None = None) -> list[int]:
    """Builds the steps' models, each at its last dispatch if it has one. Gives the steps without a power flow."""

    def build(number: int) -> bool:
        case, old = steps.day.case(number, now), steps.held.get(number)
        if old and old.model.case.offers == case.offers:
            return True
        steps.held[number] = step = Step(steps.frame, case)
        frozen = np.clip([control.before.position for control in case.controls], *case.ranges).astype(float)
        try:
            step.start(*((old.model.offers.power(old.point.variables), old.point.positions) if old else (None, frozen)))
        except PowerFlowError:
            return False
        step.carried = old.carried if old else step.carried
        return True

    return [number for number, flows in zip(window, steps.each(window, build, "build step"), strict=True) if not flows]


def models(steps: Steps, window: range, damping: float = 0.0) -> list[Local]:
    return steps.each(window, lambda number: steps.held[number].linearise(steps.frame, steps.shared, damping))


def optimise(steps: Steps, fleet: Fleet, penalties: tuple[float, ...] = PENALTIES, hasty: bool = False) -> Plan | None:
    """From where the steps stand. Collective. None if not even one schedule was proposed.

    If `hasty`, it ends as soon as it is plain that a limit will stay broken.
    """
    window, plan, kept, (penalty, *higher) = fleet.window, None, None, penalties
    damping, least, stalls = 0.0, np.inf, 0
    for number in range(1, MOST_ROUNDS + 1):
        known = models(steps, window, damping)
        proposal = steps.ranks.from_first(lambda: Master(fleet, known, penalty).solve(steps.deadline))  # noqa: B023
        if proposal is None:  # the solver's own trouble, which more curvature cures
            if steps.late() or damping > 1:
                break
            damping = max(STIFFER**2 * damping, FIRST_DAMPING)
            continue
        reached, unit = steps.restore(window, proposal.points), float(np.mean([model.unit for model in known]))
        costs, excess, errors = np.array([each[:3] for each in reached]).T
        binding = [point.keys[point.on_limits > BINDS * unit] for point in proposal.points]
        before, steps.shared = (
            steps.shared,
            np.unique(np.concatenate([steps.shared, *binding, *(each.worst for each in reached)])),
        )
        error = errors.mean() / unit / (1 + penalty * proposal.slack.mean())
        missed = float((excess - proposal.slack * (1 + 1e-3)).max())
        optimal = error < (FORETOLD if number < PATIENCE and proposal.slack.max() < MET else EASED) and missed < MET / 2
        plan = Plan(fleet, proposal, costs, excess, optimal, unit, known)
        steps.journal.note("planning", number, cost=plan.cost * steps.day.hours, residual=max(error, missed))
        if plan.feasible and (kept is None or optimal or plan.cost < kept.cost):
            kept = plan
        if (optimal and (plan.feasible or not higher)) or steps.late():
            break
        if hasty and kept is None and abs(excess - proposal.slack).max() < PLAINLY * proposal.slack.max() > MET:
            break
        if optimal:
            (penalty, *higher), least = higher, np.inf
        trouble = max(error, missed) if len(before) == len(steps.shared) else np.inf
        stalls = stalls + 1 if trouble > 0.7 * least and len(before) == len(steps.shared) else 0
        damping = max(STIFFER * damping, FIRST_DAMPING) if stalls > 1 else SOFTER * damping
        least = min(least, trouble) if stalls < 2 else trouble
    if kept is not None and kept is not plan:
        steps.restore(window, kept.proposal.points)
    return kept or plan
