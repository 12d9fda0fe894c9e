"""From a method's outcome to the best verified point, and to the bound that the gap asks for.

On a feeder the default method does only as much as the gap needs. It starts with a local solve, whose own multipliers
often prove it. Then come the relaxation, convex iteration with further starts, and closing the gap.
"""

from dataclasses import replace
from importlib import import_module
from typing import NamedTuple

import numpy as np

from feeder3ph.certify import closing
from feeder3ph.certify.curvature import applies
from feeder3ph.certify.incumbent import Incumbent
from feeder3ph.formulation.guess import Guess, cold_starts
from feeder3ph.formulation.model import Model
from feeder3ph.methods.convex_iteration import recover
from feeder3ph.methods.job import Earlier, Job, Outcome
from feeder3ph.study.options import DEFAULT_METHOD, METHODS, Options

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


def starts_locally(model: Model, options: Options, method: str) -> bool:
    """A solver or a coupling that is asked for by name is always used."""
    usual = (method, options.solver, options.coupling) == (DEFAULT_METHOD, "tree", "newton")
    return usual and options.polish and applies(model)


def _local_solve(job: Job, incumbent: Incumbent) -> tuple[float, float, Guess | None]:
    """The cost, the bound that its own multipliers give, and the point. On rank 0."""
    incumbent.attempt((job.earlier and job.earlier.optimum) or cold_starts(job.model)[0])
    return incumbent.cost, incumbent.curvature_bound(), incumbent.best_guess()


def _as_needed(job: Job, incumbent: Incumbent) -> Outcome:
    """The default method, ended as soon as the gap is met. A local optimum has rank one exactly."""
    if job.late():
        return run_method(job, DEFAULT_METHOD)
    incumbent.cost, bound, optimum = job.ranks.from_first(lambda: _local_solve(job, incumbent))
    proved = Outcome([optimum] if optimum else [], bound if bound > -np.inf else None, 0.0 if optimum else None)
    if proved.bound is not None:
        job.note("curvature", bound=bound)
    if not incumbent.wants_more(proved.bound):
        return proved
    outcome = job.relax()
    if proved.bound is not None:
        outcome = replace(outcome, bound=bound if outcome.bound is None else max(bound, outcome.bound))
    if not incumbent.wants_more(outcome.bound):
        return replace(outcome, guesses=proved.guesses, rank_ratio=proved.rank_ratio)
    outcome = recover(job, outcome)
    return outcome.warned(f"The time limit cut `{DEFAULT_METHOD}` short.") if job.late() else outcome


def search(job: Job, method: str) -> Found:
    """Collective."""
    options, quick, earlier = job.options, starts_locally(job.model, job.options, method), None
    incumbent = Incumbent(job, quick)
    stage = job.until(job.deadline.share(METHOD_SHARE if options.polish else 1.0))
    outcome = _as_needed(stage, incumbent) if quick else run_method(stage, method)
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
    starts, first = [*outcome.guesses, middle], incumbent.cost
    # The first goes alone: it usually does, and a cold start on another rank would keep it waiting.
    tried = incumbent.consider_while_wanted(starts[:1], outcome.bound)
    if first == np.inf or incumbent.cost < first:  # where two starts have led to different optima, there may be more
        tried += incumbent.consider_while_wanted(starts[1:], outcome.bound)
    if incumbent.cost == np.inf:
        incumbent.consider(idle)
    if job.ranks.size == 1:
        optimum, root = incumbent.best.optimum if incumbent.best and tried <= 1 else None, outcome.root
        earlier = Earlier(optimum.guess if optimum else None, root, root.variables() if root else None)
    if outcome.root is not None and incumbent.wants_more(outcome.bound):
        outcome = _closed(job, outcome, incumbent)
    return Found(outcome, incumbent, earlier)
