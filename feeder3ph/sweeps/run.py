"""`feeder3ph.sweep`: one study, solved once for each scenario. Each rank solves whole scenarios by itself."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from feeder3ph.io.inputs import Inputs, load
from feeder3ph.io.scenarios import Scenario, apply, read_scenarios
from feeder3ph.io.study_file import Source, draft
from feeder3ph.study import Study
from feeder3ph.study.faults import shown
from feeder3ph.study.options import Options, options_of, refuse_misfits
from feeder3ph.support import interrupts
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.errors import InputError, TooLargeError
from feeder3ph.support.files import Place
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks, together
from feeder3ph.sweeps import fingerprint, handout, outputs, records, store
from feeder3ph.sweeps.records import Record, SweepProgress, Swept

if TYPE_CHECKING:
    from feeder3ph.io.day import Day
    from feeder3ph.pipeline import Pipeline
    from feeder3ph.result import Result
    from feeder3ph.study.case import Case
    from feeder3ph.sweeps.frame import Sweep

Listener = Callable[[SweepProgress], None]


def sweep(
    study: Source,
    scenarios: Any,
    out: Place | None = None,
    comm: Any = None,
    progress: Listener | None = None,
    **options: Any,
) -> Sweep:
    """Solve a study for each of `scenarios`: a CSV file, a pandas frame or a list of dicts. See docs/sweeps.md.

    Returns the table of sweep.csv as a pandas frame, with the long tables as its `dispatch`, `prices` and `pairs`.
    A scenario that cannot be solved is a row with its status; a fault of the whole sweep raises `InputError`. With
    `out`, the files are written to that folder, and a sweep that was cut short there is resumed. `progress` is given
    `done`, `total`, `seconds` and `seconds_left` as a named tuple. `comm` and the options are those of `solve`.
    """
    settings = options_of(options)
    with together(comm) as ranks:
        swept = run(study, partial(read_scenarios, scenarios), settings, out, ranks, progress, with_records=True)
        shared: Any = ranks.from_first(lambda: swept)
    from feeder3ph.sweeps.frame import frames

    return frames(shared)


def run(
    source: Source,
    scenarios_of: Callable[[Study], Sequence[Scenario]],
    options: Options,
    out: Place | None,
    ranks: Ranks,
    progress: Listener | None,
    with_records: bool = False,
) -> Swept | None:
    """Collective. Rank 0's arguments count, and it alone gets the outcome."""
    started, kept, swept = time.perf_counter(), None, None
    with interrupts.remembered() as check_interrupt, ExitStack() as stack:
        source, options, out = ranks.from_first(lambda: (source, options, out))
        # Each rank reads the feeder, since each needs an engine to confirm its results.
        with ranks.sharing_faults():
            inputs = stack.enter_context(_open(source))
            refuse_misfits(options, inputs.day is not None)
            written = draft(source)[0]
            digests = fingerprint.of_inputs(written, inputs)
        if any(theirs != digests for theirs in ranks.collect(digests)):
            raise InputError("the ranks did not read the same study and feeder; all of them must see the same files")
        with ranks.sharing_faults():
            if ranks.rank == 0:
                scenarios = scenarios_of(inputs.study)
                digests |= fingerprint.of_request(scenarios, options)
                earlier = partial(_changed_since_format1, written, inputs, scenarios, options, out or "")
                kept = stack.enter_context(store.opened(out, digests, earlier, outputs.FILES))
                if out is not None and len(kept) < len(scenarios):
                    outputs.refuse_others(out)
                pace = _Pace(kept, len(scenarios), started, progress)
        solver = _Solver(inputs, options, ranks.rank, check_interrupt)
        stack.callback(solver.close)
        with ranks.sharing_faults():
            if kept is not None:
                handout.lead(
                    ranks, solver.solve, [task for task in enumerate(scenarios) if task[0] not in kept], pace.keep
                )
                swept = _gathered(inputs, scenarios, kept, pace.resumed, with_records)
            else:
                if out is not None and ranks.rank == ranks.size - 1:
                    outputs.prepare_to_draw()  # now, while the others can take up the slack
                handout.follow(ranks, solver.solve)
        if out is not None:
            outputs.save(swept, kept, out, ranks)
        return swept


def _open(source: Source) -> Inputs:
    """Reads the feeder at its own load, since the study's `load_scale` may be one that no scenario keeps."""
    study, faults = draft(source)
    if study.load_scale is None:
        return load(source)
    try:
        faults.raise_any()
        inputs = load(replace(study, load_scale=None))
    except InputError:
        load(source).close()  # this gives all the faults, with their lines
        raise
    return replace(inputs, study=replace(inputs.study, load_scale=study.load_scale), warnings=faults.warnings)


def _changed_since_format1(
    written: Study,
    inputs: Inputs,
    scenarios: Sequence[Scenario],
    options: Options,
    folder: Place,
    kept: store.Store,
    stored: dict[str, str],
) -> list[str]:
    """That format's digest of an OpenDSS feeder depends on the processor, so where it alone differs the rows decide."""
    from feeder3ph.sweeps import format1, recheck

    changed = store.differing(stored, format1.digests(written, inputs, scenarios, options))
    if inputs.feeder is None or "feeder" not in changed:
        return changed
    if changed != ["feeder"]:
        return [part for part in changed if part != "feeder"]
    for record in kept:
        scenario = scenarios[record.number]
        if record.summary.get("cost") is None:  # nothing of it can be checked
            kept.forget(record.number)
        elif objection := recheck.objection(record, scenario, inputs, options):
            raise store.other_inputs(folder, changed, f" (the stored scenario {shown(scenario.name)} {objection})")
    return []


class _Solver:
    """Turns scenarios into records, on one rank."""

    def __init__(self, inputs: Inputs, options: Options, rank: int, check_interrupt: Callable[[], None]) -> None:
        self._inputs, self._options, self._rank, self._check_interrupt = inputs, options, rank, check_interrupt
        self._pipeline: Pipeline | None = None
        self._settled: Inputs | None = None  # the feeder as it was last read for a scenario's own load

    def close(self) -> None:
        if self._settled:
            self._settled.close()
        self._settled = None

    def _inputs_for(self, study: Study) -> Inputs:
        """Controls that settle do so at each scenario's load, which takes a reading of its own. So does another day."""
        if not self._inputs.reads_again(study):
            return self._inputs
        if self._settled is None or self._settled.reads_again(study):
            (self._inputs.bind_day if self._inputs.day else self._inputs.bind)(study)  # its faults come first
            self.close()
            self._settled = load(replace(self._inputs.study, load_scale=study.load_scale, horizon=study.horizon))
        return self._settled

    def _solved(self, case: Case | Day, inputs: Inputs, journal: Journal) -> Result:
        from feeder3ph.pipeline import Pipeline
        from feeder3ph.study.case import Case

        if not isinstance(case, Case):
            from feeder3ph.horizon.run import solve_day

            return solve_day(case, inputs.feeder, self._options, Ranks(), journal, Deadline(self._options.time_limit))
        if self._pipeline is None or self._pipeline.feeder is not inputs.feeder:
            self._pipeline = Pipeline(self._options, inputs.feeder, Ranks())
        return self._pipeline.solve(case, journal)

    def solve(self, task: tuple[int, Scenario], on_step: Callable[[], object]) -> Record:
        (number, scenario), case = task, None
        started, not_its_own = time.perf_counter(), []

        def step(_: object) -> None:
            self._check_interrupt()
            try:
                on_step()
            except Exception as error:  # from the caller's `progress`, say
                not_its_own.append(error)
                raise

        try:
            inputs = self._inputs_for(study := apply(self._inputs.study, scenario))
            case = inputs.bind_day(study).checked() if inputs.day else inputs.bind(study)
            record = records.solved(number, scenario.name, self._solved(case, inputs, Journal(step)))
        except TooLargeError as error:
            record = records.unsolved(number, scenario.name, "failed", str(error))
        except InputError as error:
            if case is not None:  # a missing licence, or a method that does not apply: no scenario would fare better
                raise
            record = records.unsolved(number, scenario.name, "invalid", " | ".join(error.faults))
        except Exception as error:
            self._pipeline = None  # what it kept may be half updated
            record = records.unsolved(number, scenario.name, "failed", f"The solve crashed: {error!r}")
        self._check_interrupt()  # an interrupted solve is not a finished one
        if not_its_own:
            raise not_its_own[0]
        warnings = " | ".join(filter(None, [*scenario.warnings, record.summary["warnings"]]))
        record.summary.update(warnings=warnings, seconds=round(time.perf_counter() - started, 4), rank=self._rank)
        return record


class _Pace:
    """Stores each record, and tells how far the sweep has come."""

    def __init__(self, kept: store.Store, total: int, started: float, progress: Listener | None) -> None:
        self._kept, self._total, self._started, self._progress = kept, total, started, progress
        self.resumed, self._began = len(kept), time.perf_counter()
        self._tell()

    def keep(self, record: Record) -> None:
        self._kept.add(record)
        self._tell()

    def _tell(self) -> None:
        now, done = time.perf_counter(), len(self._kept)
        left = (now - self._began) * (self._total - done) / (done - self.resumed) if done > self.resumed else None
        if self._progress:
            self._progress(SweepProgress(now - self._started, done, self._total, left))


def _gathered(
    inputs: Inputs, scenarios: Sequence[Scenario], kept: store.Store, resumed: int, with_records: bool
) -> Swept:
    swept = tuple(dict.fromkeys(column for scenario in scenarios for column in scenario.values))
    summary = [records.summary_row(swept, scenarios[record.number].values, record) for record in kept]
    case, stepped = inputs.case, inputs.day is not None
    objective = case.objective.total if stepped else case.objective
    return Swept(case.network.name, objective, swept, summary, resumed, list(kept) if with_records else [], stepped)
