"""One case with controls, from the method's guess to the best setting and the bound over all settings."""

from dataclasses import replace

import numpy as np

from feeder3ph.certify.closing import PURSUIT_SECONDS
from feeder3ph.certify.controls.branching import Branching
from feeder3ph.certify.controls.jobs import job_for, with_own_voltages
from feeder3ph.certify.controls.local import Descent
from feeder3ph.certify.incumbent import Incumbent
from feeder3ph.certify.search import METHOD_SHARE, run_method, search
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.guess import Guess
from feeder3ph.methods.job import Job, Outcome
from feeder3ph.relaxation.reach import UnboundedError
from feeder3ph.study.case import Case
from feeder3ph.study.options import METHODS
from feeder3ph.support.deadline import Deadline
from partition.greedy import solver_work

# Without --gap: the effort, in nodes and in predicted seconds. It is counted, not timed, so runs repeat.
DEFAULT_NODES, DEFAULT_SECONDS = 400, 60.0
STEPS_PER_NODE = 40  # the solver steps that building and solving a node count for
ROOT_SHARE = 0.5  # of a time limit, since a bound is of no use without positions


def decide(case: Case, job: Job, method: str) -> tuple[Job, Outcome, Incumbent]:
    """Collective. `job` is that of the case, centred. What comes back belongs to the case held at the best positions,
    or at those that come nearest to the limits, but the bound holds over all positions."""
    # Whatever is found, time must be left to price it, or to find the nearest limits.
    stage = job.until(job.deadline.share(METHOD_SHARE))
    descent = Descent(case, stage)
    tree = Branching(stage, descent)
    try:
        root = run_method(stage.until(stage.deadline.share(ROOT_SHARE)), method)
    except UnboundedError:  # nothing bounds the state over ranges this wide
        root = None
    for guess in root.guesses[:1] if root else ():
        tree.consider(case.ranges, guess)
    # Staying put is always tried, so that moving the controls never costs more.
    before = np.clip([control.before.position for control in case.controls], *case.ranges)
    tree.try_from(before, None)
    tree.start(root)
    branches = job.options.polish and METHODS[method].blocks and METHODS[method].relaxes
    notes = _branch(stage, tree) if branches else []
    held, incumbent = _held(job, descent)
    outcome = (root or Outcome()).warned(*notes)
    if not job.options.polish and METHODS[method].relaxes and tree.cost < np.inf:
        outcome, incumbent, _ = search(held, method)
    else:
        outcome = replace(outcome, guesses=[])
    return held, replace(outcome, bound=tree.bound / held.model.unit if tree.bound > -np.inf else None), incumbent


def cost_before(case: Case, job: Job) -> float | None:
    """The best cost that the polish finds with the controls where they were frozen. On one rank.

    No time limit holds here: a polish that is cut short ends at a dearer point, and so would overstate the saving.
    """
    found = Descent(case, job.until(Deadline())).evaluate(case.frozen(), case.ranges[0], None)
    return found.operation.cost if found and found.feasible else None


def _branch(job: Job, tree: Branching) -> list[str]:
    asked = job.options.gap is not None
    patience = Deadline(PURSUIT_SECONDS) if job.options.time_limit is None else job.deadline
    node_seconds = 1e-6 * STEPS_PER_NODE * float(solver_work(job.geometry.shape).sum())
    most = np.inf if asked else min(DEFAULT_NODES, DEFAULT_SECONDS / node_seconds)
    while not tree.finished:
        if job.late():
            return ["The time limit cut closing the gap short."]
        if tree.effort >= most or job.ranks.any(patience.passed):
            cure = f"{PURSUIT_SECONDS:.0f} s; --time-limit allows more" if asked else "a small effort; --gap goes on"
            return [f"Branching on the controls stopped after {cure}."]
        tree.visit()
        job.journal.note("closing the gap", tree.nodes, cost=tree.cost, lower_bound=tree.bound)
    return []


def _held(job: Job, descent: Descent) -> tuple[Job, Incumbent]:
    """Every rank gets the job of rank 0's best trial, and rank 0 its point."""
    case, found = descent.case, []

    def chosen() -> Case:
        best = descent.best
        positions = case.ranges.sum(axis=0) // 2 if best is None else best.positions
        if best and best.feasible and best.job is None:
            best = descent.evaluate(
                case.held(positions), positions, Guess(best.variables, best.operation.voltages), True
            )
        if best and best.job and best.incumbent:
            found.append((best.job, best.incumbent))
            return best.job.model.case
        return with_own_voltages(case.held(positions))

    held_case = job.ranks.from_first(chosen)
    if found and job.ranks.size == 1:
        held = found[0][0]
    else:
        held = job_for(job, found[0][0].model if found else formulate(held_case), job.ranks)
    held = replace(held, journal=job.journal, deadline=job.deadline)
    return held, found[0][1] if found else Incumbent(held)
