"""One case from its model to its result: partition, method, polish, closing the gap, verdict."""

import time
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from feeder3ph.certify.controls.decision import cost_before, decide
from feeder3ph.certify.controls.jobs import centred
from feeder3ph.certify.incumbent import Incumbent
from feeder3ph.certify.nearest import nearest
from feeder3ph.certify.regions import Attempt, within_regions
from feeder3ph.certify.replay import confirmed
from feeder3ph.certify.search import search, starts_locally
from feeder3ph.certify.verdict import Verdict, of_no_point, of_point
from feeder3ph.certify.verify import TOLERANCE
from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.model import Model
from feeder3ph.io.opendss import Feeder
from feeder3ph.market import limits
from feeder3ph.methods.job import Earlier, Job
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.result import Result
from feeder3ph.results import tables
from feeder3ph.results.record import Table, table
from feeder3ph.solvers.blocks import Solver
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.study.case import Case
from feeder3ph.study.options import METHODS, Options, refuse_for_controls
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks
from partition import greedy

Tables = dict[str, Table]
# A relaxation that would need more memory than this, on one rank, is not started.
MEMORY_LIMIT_BYTES = 4e9


def runs_alone(options: Options) -> str | None:
    """Why these options leave the other ranks nothing to do, if they do."""
    if not METHODS[options.method].distributed:
        return f"the method `{options.method}` is not distributed"
    if options.solver != "tree" and options.coupling == "newton":
        return f"the solver `{options.solver}` spreads over ranks only with the coupling `admm`"
    return None


def solver_named(name: str) -> Solver:
    if name == "tree":
        return TreeSolver()
    from feeder3ph.solvers.external import ExternalSolver

    return ExternalSolver(name)


def _with_point(job: Job, feeder: Feeder | None, incumbent: Incumbent, bound: float | None) -> tuple[Verdict, Tables]:
    assert incumbent.best is not None
    best, replay = confirmed(job, feeder, incumbent.best) if feeder else (incumbent.best, None)
    verdict = of_point(job, best, replay, bound)
    return verdict, {} if verdict.status == "failed" else tables.operation_tables(
        job.model, best.operation, best.optimum
    )


def _without_point(
    job: Job, feeder: Feeder | None, incumbent: Incumbent, bound: float | None
) -> tuple[Verdict, Tables]:
    """Looks for the nearest limits that would work."""
    model, verdict = job.model, of_no_point(job, incumbent.failures, bound)
    if verdict.status == "failed" and (job.deadline.passed or not job.options.polish):
        return verdict, {}
    job.journal.note("nearest limits", keep=False)
    operation = nearest(model, incumbent.basis, job.deadline)
    if operation is None:
        verdict.message += (
            " The time limit passed before the nearest limits that would work were found."
            if job.deadline.passed
            else " No operating point was found even with the limits loosened: the load may be too great to supply."
        )
        return verdict, {}
    if operation.excess <= (0 if bound == np.inf else TOLERANCE):  # it meets the limits after all
        incumbent.consider_alone(Guess(model.offers.variables(operation.power_kva), operation.voltages))
        if incumbent.best:
            return _with_point(job, feeder, incumbent, bound)
    if broken := limits.violations(operation):
        verdict.message += " " + limits.advice(model.case, broken)
    elif verdict.status == "infeasible":
        verdict.message += f" They are missed by less than {TOLERANCE:g}, so the least loosening would do."
    return verdict, tables.voltage_tables(model, operation.voltages) | {"violations": table("violations", broken)}


class Pipeline:
    """Solves cases of one feeder in turn, and keeps from each whatever is still valid for the next.

    Every rank calls `solve` with the same case. Only rank 0 needs the `feeder`.
    """

    def __init__(self, options: Options, feeder: Feeder | None, ranks: Ranks) -> None:
        self.options, self.feeder, self.ranks = options, feeder, ranks
        self.solver = solver_named(options.solver)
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
        elif not METHODS[self.options.method].relaxes:
            layout = lay_out(model, greedy.block_entries)
        else:
            layout = lay_out(model, greedy.COSTS[self.options.partition])
            if layout.memory_bytes() > MEMORY_LIMIT_BYTES * self.ranks.size and METHODS[self.options.method].blocks:
                self._too_dense = (
                    f"The network is too densely meshed to bound: its blocks, of order up to "
                    f"{layout.shape.size.max():.0f}, would need about {layout.memory_bytes() / 1e9:.0f} GB. "
                    "The dispatch is a local optimum, by Ipopt alone."
                )
                layout = lay_out(model, greedy.block_entries)
        self._geometry = Geometry(model, layout, self.ranks)
        return self._geometry

    def solve(self, case: Case, journal: Journal | None = None, deadline: Deadline | None = None) -> Result:
        """The result, on every rank. Its `seconds` lacks the reading."""
        journal, started = journal or Journal(), time.perf_counter()
        deadline = deadline or Deadline(self.options.time_limit)
        building = 0.0
        if case.controls:
            refuse_for_controls(self.options)

        def attempt(case: Case) -> Attempt:
            nonlocal building
            begun = time.perf_counter()
            journal.note("build", keep=False)
            model = formulate(centred(case))
            job = Job(model, self._build(model), self.solver, self.options, deadline, journal, Incumbent, self._earlier)
            method = "local" if self._too_dense else self.options.method
            if self._too_dense:
                journal.notice(self._too_dense)
            elif METHODS[method].distributed and not (
                case.controls or starts_locally(job.model, job.options, method) or job.relaxation.enclosure.empty
            ):
                job.relaxation.lift()
            building += time.perf_counter() - begun
            if case.controls:
                held, outcome, incumbent = decide(case, job, method)
                return Attempt(held, method, outcome, incumbent)
            outcome, incumbent, self._earlier = search(job, method)
            return Attempt(job, method, outcome, incumbent)

        # The matrices are too small for threads to help, and ranks would fight over the cores.
        with threadpool_limits(1):
            found = within_regions(attempt, case)
            return self.ranks.from_first(lambda: self._result(case, found, started, started + building))

    def _result(self, asked: Case, attempt: Attempt, started: float, built: float) -> Result:
        job, method, outcome, incumbent = attempt
        case, own = job.model.case, outcome.guesses[:1]
        concluded = _with_point if incumbent.best else _without_point
        verdict, found = concluded(job, self.feeder, incumbent, outcome.bound)
        if asked.controls and verdict.status == "infeasible":
            verdict.message = verdict.message.replace(".", ", at any setting of the controls.", 1)
        elif asked.controls and verdict.status != "failed" and "lower_bound" in verdict.fields:
            verdict.message += " The bound holds over every setting of the controls."
        found |= tables.controls_table(asked.network, case.network.positions if found and asked.controls else ())
        if asked.controls and verdict.fields.get("cost") is not None:
            verdict.fields["cost_before"] = cost_before(asked, job)
        notes = [*filter(None, [self._too_dense]), *outcome.warnings, *verdict.warnings]
        if job.deadline.passed and incumbent.best:
            notes.append("The time limit passed: this is the best that was verified by then.")
        result = Result(
            status=verdict.status,  # type: ignore[arg-type]
            method=method,
            rank_ratio=outcome.rank_ratio,
            mismatch_kva=float(job.model.mismatches(*own[0][:2]).max() * case.network.base_kva) if own else None,
            areas=len(job.geometry.layout),
            ranks=self.ranks.size,
            message=verdict.message,
            feeder=case.network.name,
            objective=case.objective.name,
            solver=self.options.solver,
            admm=outcome.admm,
            warnings=(*notes, *case.warnings, *case.network.warnings),
            _tables=found
            | tables.map_tables(case.network, job.geometry.layout.node_area)
            | {"history": table("history", job.journal.history)},
            _feeder_scripts=self.feeder.scripts if self.feeder else frozenset(),
            **verdict.fields,
        )
        return replace(result, seconds={"build": built - started, "solve": time.perf_counter() - built})
