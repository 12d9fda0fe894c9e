"""One day from its steps to its result: plan, rounding, bound, verification, verdict."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from feeder3ph.horizon import online, proof, tables, verdict
from feeder3ph.horizon.closing import Search
from feeder3ph.horizon.fleet import Fleet, State, impossible
from feeder3ph.horizon.frame import Frame
from feeder3ph.horizon.planning import begin, optimise
from feeder3ph.horizon.rounding import rounded
from feeder3ph.horizon.steps import Steps
from feeder3ph.horizon.verdict import Finding
from feeder3ph.io.day import Day
from feeder3ph.io.opendss import Feeder
from feeder3ph.result import Result, Schedule
from feeder3ph.results.record import table
from feeder3ph.results.tables import map_tables
from feeder3ph.study.options import METHODS, Options, refuse_for_controls
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks
from partition.greedy import COSTS

# Of a time limit, what the bound may use. The rest is for the verification, and with `online` for that plan.
BOUND_SHARE, ONLINE_BOUND_SHARE = 0.9, 0.5


def _planned(steps: Steps) -> Finding:
    """With full knowledge. The steps are left at the best schedule, or else at the one that comes nearest."""
    day, window = steps.day, range(steps.day.steps)
    if stuck := begin(steps, window):
        return Finding(stuck=stuck, proved=proof.has_no_point(steps, stuck))
    started = time.perf_counter()
    relaxed = optimise(steps, Fleet.of(day, window, State.first(day)))
    steps.planning_seconds = time.perf_counter() - started
    if relaxed is None:
        return Finding()
    first = rounded(steps, relaxed) if relaxed.feasible else None
    whole, steps.deadline = (
        steps.deadline,
        steps.deadline.share(ONLINE_BOUND_SHARE if steps.options.online else BOUND_SHARE),
    )
    search = Search(steps, relaxed, first)
    if METHODS[steps.options.method].relaxes and proof.can_bound(steps):
        search.run()
    elif METHODS[steps.options.method].relaxes:
        search.notes.append("The network is too densely meshed to bound. The schedule is a local optimum.")
    late, steps.deadline, last = steps.late(), whole, search.best or first or relaxed
    steps.restore(window, last.proposal.points)
    bound = search.bound * day.hours if np.isfinite(search.bound) else None
    notes = search.notes + ["The time limit passed: this is the best that was verified by then."] * (
        late and bool(search.best)
    )
    turnover, priced = relaxed.unit * day.steps * day.hours, bool(search.best and last.optimal)
    found = Finding(True, bool(search.best), priced, bound, turnover, notes, search.bound == np.inf)
    return replace(found, steps=search.bad_steps, devices=search.bad_devices, by_whole_values=search.by_whole_values)


def _followed(steps: Steps, planned: Finding) -> tuple[Steps, Finding]:
    """Online. Not even the scales may depend on the vehicles, so it has a frame of its own, with all of them away."""
    day = steps.day
    frame = Frame(day.samples(with_vehicles=False), COSTS[steps.options.partition])
    steps = Steps(day, frame, steps.options, steps.ranks, steps.deadline, steps.journal)
    failed_at, priced = online.follow(steps)
    return steps, replace(
        planned, standing=failed_at is None, feasible=failed_at is None, priced=priced, online_at=failed_at
    )


def solve_day(
    day: Day, feeder: Feeder | None, options: Options, ranks: Ranks, journal: Journal, deadline: Deadline
) -> Result:
    """The result, on every rank. Only rank 0 needs the `feeder`."""
    if day.whole.controls:
        refuse_for_controls(options)
    started = built = time.perf_counter()
    seen: Sequence[tables.Seen | None] = ()
    areas, node_area, found = 0, None, Finding(reasons=list(impossible(day)))
    with threadpool_limits(1):  # the matrices are too small for threads to help, and ranks would fight over the cores
        if not found.reasons:
            journal.note("build", keep=False)
            steps = Steps(day, Frame(day.samples(), COSTS[options.partition]), options, ranks, deadline, journal)
            areas, node_area, built = len(steps.frame.layout), steps.frame.layout.node_area, time.perf_counter()
            found = _planned(steps)
            if options.online and found.feasible:
                steps.held.clear()
                steps, found = _followed(steps, found)
            if found.standing:
                seen = steps.each(range(day.steps), lambda k: tables.look(steps, k, found.priced), "verify step")

        def result() -> Result:
            assert feeder is not None
            said, made = verdict.conclude(day, feeder, options, found, seen, journal, deadline)
            horizon: dict[str, Any] = {name: getattr(day.horizon, name) for name in ("steps", "minutes", "start")}
            warnings = (
                *found.notes,
                *said.warnings,
                *day.warnings,
                *(each for step in seen if step for each in step.warnings),
            )
            return Schedule(
                status=said.status,  # type: ignore[arg-type]
                method=options.method,
                areas=areas,
                ranks=ranks.size,
                seconds={"build": built - started, "solve": time.perf_counter() - built},
                message=said.message,
                feeder=day.whole.network.name,
                objective=day.whole.objective.name,
                solver=options.solver,
                horizon=horizon | {"online": options.online},
                warnings=tuple(dict.fromkeys((*warnings, *day.whole.network.warnings))),
                _tables=made
                | map_tables(day.whole.network, node_area)
                | {"history": table("history", journal.history)},
                _feeder_scripts=feeder.scripts,
                **said.fields,
            )

        return ranks.from_first(result)
