"""From a method's outcome to the best verified point, and to the bound that the gap asks for."""

from importlib import import_module
from typing import NamedTuple

import numpy as np

from feeder3ph.certify import closing
from feeder3ph.certify.incumbent import Incumbent
from feeder3ph.formulation.guess import cold_starts
from feeder3ph.methods.job import Earlier, Job, Outcome
from feeder3ph.study.options import METHODS

# Of a time limit, the method gets this share, which leaves the polish time to make a verified point of its work.
METHOD_SHARE = 0.8


class Found(NamedTuple):
    outcome: Outcome
    incumbent: Incumbent
    earlier: Earlier | None = None  # for a like case to start from


def run_method(job: Job, method: str) -> Outcome:
    module = "admm" if job.options.coupling == "admm" and METHODS[method].relaxes else METHODS[method].module
    outcome = import_module(f"feeder3ph.methods.{module}").run(job)
    return outcome.warned(f"The time limit cut `{method}` short.") if job.late() else outcome


def _closed(job: Job, outcome: Outcome, incumbent: Incumbent) -> Outcome:
    # With no dispatch in hand, time must be left to find the nearest limits.
    stage = job.until(job.deadline.share(METHOD_SHARE if incumbent.cost == np.inf else 1.0))
    outcome = closing.close_gap(stage, outcome, incumbent)
    return outcome.warned("The time limit cut closing the gap short.") if stage.late() and not job.late() else outcome


def search(job: Job, method: str) -> Found:
    """Collective."""
    options, incumbent, earlier = job.options, Incumbent(job), None
    outcome = run_method(job.until(job.deadline.share(METHOD_SHARE if options.polish else 1.0)), method)
    if outcome.bound == np.inf:
        return Found(outcome, incumbent)
    if not options.polish and METHODS[method].relaxes:
        for guess in outcome.guesses[:1]:
            incumbent.consider(guess, polished=False)
        if options.gap is not None and outcome.root and incumbent.wants_more(outcome.bound):
            outcome = outcome.warned("Without the polish the gap is only judged: closing it needs the polish's points.")
        return Found(outcome, incumbent)
    # Further starts are tried only while they could still matter.
    middle, idle = cold_starts(job.model)
    untried = [*outcome.guesses, middle]
    while untried and incumbent.wants_more(outcome.bound):
        incumbent.consider(untried.pop(0))
    direct = len(untried) == len(outcome.guesses)
    if incumbent.cost == np.inf:
        incumbent.consider(idle)
    if outcome.root is not None and job.ranks.size == 1:
        optimum = incumbent.best.optimum if incumbent.best and direct else None
        earlier = Earlier(outcome.root, outcome.root.variables(), optimum.guess if optimum else None)
    if outcome.root is not None and incumbent.wants_more(outcome.bound):
        outcome = _closed(job, outcome, incumbent)
    return Found(outcome, incumbent, earlier)
