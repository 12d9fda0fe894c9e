"""One case from its model to its result: partition, method, polish, closing the gap, verdict."""

import time
from dataclasses import replace
from importlib import import_module

import numpy as np
from threadpoolctl import threadpool_limits

from feeder3ph.case import Case
from feeder3ph.conclusion import conclude
from feeder3ph.io.opendss import Feeder
from feeder3ph.methods import closing
from feeder3ph.methods.incumbent import Incumbent
from feeder3ph.methods.job import Earlier, Job, Journal, Outcome
from feeder3ph.methods.polish import cold_starts
from feeder3ph.methods.verify import mismatch_kva
from feeder3ph.options import Options
from feeder3ph.parallel import Deadline, Ranks
from feeder3ph.relaxation.areas import lay_out
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.relaxation.model import Model
from feeder3ph.result import Result, table
from feeder3ph.solvers.blocks import Solver
from feeder3ph.solvers.tree import TreeSolver
from partition import greedy

COSTS: dict[str, greedy.Cost] = {"work": greedy.solver_work, "nonzeros": greedy.nonzeros}
# A relaxation that would need more memory than this, on one rank, is not started.
MEMORY_LIMIT_BYTES = 4e9
# Of a time limit, the method gets this share, which leaves the polish time to make a verified point of its work.
METHOD_SHARE = 0.8
# Methods that do not work on the shared tree of blocks, and so run on one rank.
SERIAL_METHODS = "local", "ccp", "moment"


def runs_alone(options: Options) -> str | None:
    """Why these options leave the other ranks nothing to do, if they do."""
    if options.method in SERIAL_METHODS:
        return f"the method `{options.method}` is not distributed"
    if options.solver != "tree" and options.coupling == "newton":
        return f"the solver `{options.solver}` spreads over ranks only with the coupling `admm`"
    return None


def _solver(name: str) -> Solver:
    if name == "tree":
        return TreeSolver()
    from feeder3ph.solvers.external import ExternalSolver

    return ExternalSolver(name)


def _method(job: Job, name: str) -> Outcome:
    if name == "local":
        return Outcome()
    if name == "relaxation":
        return job.relax()
    module = "admm" if job.options.coupling == "admm" else name.replace("-", "_")
    return import_module(f"feeder3ph.methods.{module}").run(job)


class Pipeline:
    """Solves cases of one feeder in turn, and keeps from each whatever is still valid for the next.

    Every rank calls `solve` with the same case. Only rank 0 needs the `feeder`.
    """

    def __init__(self, options: Options, feeder: Feeder | None, ranks: Ranks) -> None:
        self.options, self.feeder, self.ranks = options, feeder, ranks
        self.solver = _solver(options.solver)
        self._geometry: Geometry | None = None
        self._earlier: Earlier | None = None
        self._too_dense: str | None = None

    def _build(self, model: Model) -> Geometry:
        old = self._geometry
        if old is not None and old.fits(model):
            return old
        self._earlier = None
        if old is not None and old.shares_areas(model):
            layout = old.layout
        elif self.options.method == "local":
            layout = lay_out(model, greedy.block_entries)
        else:
            layout = lay_out(model, COSTS[self.options.partition])
            if layout.memory_bytes() > MEMORY_LIMIT_BYTES * self.ranks.size and self.options.method != "ccp":
                self._too_dense = (
                    f"The network is too densely meshed to bound: its blocks, of order up to "
                    f"{layout.shape.size.max():.0f}, would need about {layout.memory_bytes() / 1e9:.0f} GB. "
                    "The dispatch is a local optimum, by Ipopt alone."
                )
                layout = lay_out(model, greedy.block_entries)
        self._geometry = Geometry(model, layout, self.ranks)
        return self._geometry

    def _search(self, job: Job, method: str) -> tuple[Outcome, Incumbent]:
        options, incumbent = job.options, Incumbent(job)
        deadline, job.deadline = job.deadline, job.deadline.share(METHOD_SHARE if options.polish else 1.0)
        outcome = _method(job, method)
        if job.late():
            outcome = replace(outcome, warnings=(*outcome.warnings, f"The time limit cut `{method}` short."))
        job.deadline = deadline
        self._earlier = None
        if outcome.bound == np.inf:
            return outcome, incumbent
        if not options.polish and method != "local":
            for guess in outcome.guesses[:1]:
                incumbent.consider(guess, polished=False)
            if options.gap is not None and outcome.root and incumbent.wants_more(outcome.bound):
                note = "Without the polish the gap is only judged: closing it needs the polish's points."
                outcome = replace(outcome, warnings=(*outcome.warnings, note))
            return outcome, incumbent
        # Further starts are tried only while they could still matter.
        middle, idle = cold_starts(job.model)
        untried = [*outcome.guesses, middle]
        while untried and incumbent.wants_more(outcome.bound):
            incumbent.consider(untried.pop(0))
        direct = len(untried) == len(outcome.guesses)
        if incumbent.cost == np.inf:
            incumbent.consider(idle)
        if outcome.root is not None and self.ranks.size == 1:
            optimum = incumbent.best.optimum if incumbent.best and direct else None
            self._earlier = Earlier(outcome.root, outcome.root.variables(), optimum.guess if optimum else None)
        if outcome.root is not None and incumbent.wants_more(outcome.bound):
            # With no dispatch in hand, time must be left to find the nearest limits.
            job.deadline = deadline.share(METHOD_SHARE if incumbent.cost == np.inf else 1.0)
            outcome = closing.close_gap(job, outcome, incumbent)
            if job.late() and not self.ranks.any(deadline.passed):
                outcome = replace(outcome, warnings=(*outcome.warnings, "The time limit cut closing the gap short."))
            job.deadline = deadline
        return outcome, incumbent

    def solve(self, case: Case, journal: Journal | None = None, deadline: Deadline | None = None) -> Result:
        """The result, on every rank. Its `seconds` lacks the reading."""
        journal, started = journal or Journal(), time.perf_counter()
        deadline = deadline or Deadline(self.options.time_limit)
        # The matrices are too small for threads to help, and ranks would fight over the cores.
        with threadpool_limits(1):
            journal.note("build", keep=False)
            model = Model(case)
            job = Job(model, self._build(model), self.solver, self.options, deadline, journal, self._earlier)
            method = "local" if self._too_dense else self.options.method
            if self._too_dense:
                journal.note(self._too_dense, keep=False)
            elif method not in SERIAL_METHODS and not job.relaxation.enclosure.empty:
                job.relaxation.lift()
            built = time.perf_counter()
            outcome, incumbent = self._search(job, method)
            return self.ranks.from_first(lambda: self._result(job, method, outcome, incumbent, started, built))

    def _result(
        self, job: Job, method: str, outcome: Outcome, incumbent: Incumbent, started: float, built: float
    ) -> Result:
        case, own = job.model.case, outcome.guesses[:1]
        verdict = conclude(job, self.feeder, incumbent, outcome.bound)
        notes = [*filter(None, [self._too_dense]), *outcome.warnings, *verdict.warnings]
        if job.deadline.passed and incumbent.best:
            notes.append("The time limit passed: this is the best that was verified by then.")
        result = Result(
            status=verdict.status,  # type: ignore[arg-type]
            method=method,
            rank_ratio=outcome.rank_ratio,
            mismatch_kva=mismatch_kva(job.model, own[0].variables, own[0].voltages) if own else None,
            areas=len(job.geometry.layout),
            ranks=self.ranks.size,
            message=verdict.message,
            feeder=case.network.name,
            objective=case.objective,
            solver=self.options.solver,
            admm=outcome.admm,
            warnings=(*notes, *case.warnings, *case.network.warnings),
            _tables=verdict.tables | {"history": table("history", job.journal.history)},
            _feeder_scripts=self.feeder.scripts if self.feeder else frozenset(),
            **verdict.fields,
        )
        return replace(result, seconds={"build": built - started, "solve": time.perf_counter() - built})
