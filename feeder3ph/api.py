"""`feeder3ph.solve`, `estimate`, `place` and `load_result`."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from feeder3ph.estimation import settings as metering
from feeder3ph.io.inputs import Inputs, load
from feeder3ph.io.meter_file import MeterFile
from feeder3ph.io.study_file import Source, draft
from feeder3ph.result import Estimate, Placement, Result, read_result
from feeder3ph.results.stored import RESULT_FILE
from feeder3ph.study.options import Options, options_of, refuse_misfits
from feeder3ph.support import interrupts
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.errors import InputError
from feeder3ph.support.files import Place
from feeder3ph.support.progress import Journal, Progress
from feeder3ph.support.ranks import Ranks, together
from feeder3ph.sweeps import store

Listener = Callable[[Progress], None]


@contextmanager
def _running(comm: Any, progress: Listener | None) -> Iterator[tuple[Ranks, Journal, ExitStack]]:
    with together(comm) as ranks, interrupts.remembered() as check_interrupt, ExitStack() as stack:

        def listen(event: Progress) -> None:
            check_interrupt()
            if progress and ranks.rank == 0:
                progress(event)

        yield ranks, Journal(listen), stack


def solve(study: Source, *, comm: Any = None, progress: Listener | None = None, **options: Any) -> Result:
    """Solve a study: a TOML file, a bundled name, a bare feeder file or a `Study`. Bad input raises `InputError`.

    The keywords are the command's options: `method`, `solver`, `coupling`, `gap`, `polish`, `time_limit`, `seed`,
    `global_search`, `partition`, `max_rounds` and `online`. `progress` is called as the work goes on. With `comm`, an
    mpi4py communicator, all its ranks must call this together; rank 0 reads the study, and each gets the result.
    """
    settings = options_of(options)
    with _running(comm, progress) as (ranks, journal, stack):
        started, deadline = time.perf_counter(), Deadline(settings.time_limit)
        opened: list[Inputs] = []

        def read() -> Any:
            journal.note("read", keep=False)
            opened.append(stack.enter_context(load(study)))
            refuse_misfits(settings, opened[0].day is not None)
            return opened[0].day or opened[0].case

        if ranks.rank:  # these load the solver while rank 0 reads
            import feeder3ph.pipeline  # noqa: F401
        case = ranks.from_first(read)
        from feeder3ph.pipeline import Pipeline, runs_alone
        from feeder3ph.study.case import Case

        seconds = {"read": time.perf_counter() - started}
        feeder = opened[0].feeder if opened else None
        if not isinstance(case, Case):
            from feeder3ph.horizon.run import solve_day

            result = solve_day(case, feeder, settings, ranks, journal, deadline)
        elif ranks.size > 1 and (reason := runs_alone(settings)):
            result = ranks.from_first(lambda: Pipeline(settings, feeder, Ranks()).solve(case, journal, deadline))
            result = replace(result, warnings=(f"Only one of {ranks.size} ranks worked: {reason}.", *result.warnings))
        else:
            result = Pipeline(settings, feeder, ranks).solve(case, journal, deadline)
        return replace(result, seconds=seconds | dict(result.seconds))


def estimate(
    feeder: Source,
    meters: Any,
    *,
    forecasts: bool = True,
    threshold: float | None = None,
    comm: Any = None,
    progress: Listener | None = None,
    **options: Any,
) -> Estimate:
    """The state that best fits the readings in `meters`, a CSV file or a frame. `feeder` is as for `solve`.

    Readings whose normalised residual is above `threshold` are rejected. Without `forecasts`, no load is taken from
    the feeder's file. The other keywords are `method`, `solver`, `gap`, `time_limit` and `partition`.
    """
    if meters is None:
        raise InputError("meters: give the path of a CSV file or a pandas frame")
    settings, shared = metering.EstimateSettings(forecasts, threshold), metering.ESTIMATE_OPTIONS
    return _meter("estimate", feeder, meters, settings, metering.shared_options(options, shared), comm, progress)


def place(
    feeder: Source,
    count: int | None = None,
    *,
    objective: str = "mse",
    observe: str | None = None,
    meters: Any = None,
    model: str | None = None,
    comm: Any = None,
    progress: Listener | None = None,
    **options: Any,
) -> Placement:
    """The best `count` buses for PMUs, or else the fewest that meet `observe`, beside the `meters` that are there.

    `objective` is "mse" or "information". `observe` is "complete", "depth-one" or "none": by default the last with a
    count, and the first without. `model` is "ac" or "dc". The other keywords are `gap`, `time_limit` and `seed`.
    """
    settings, shared = metering.PlaceSettings(count, objective, observe, model), metering.PLACE_OPTIONS
    return _meter("place", feeder, meters, settings, metering.shared_options(options, shared), comm, progress)


def load_result(path: Place) -> Any:
    """Read back what `--out` wrote, as the `Result`, `Estimate`, `Placement` or sweep that it was.

    `path` is the folder, or a `result.json`. Anything else raises `InputError`.
    """
    if os.path.isfile(Path(path, store.FILE)) and not os.path.lexists(Path(path, RESULT_FILE)):
        from feeder3ph.sweeps.reading import read_sweep

        return read_sweep(Path(path))
    return read_result(path)


def _meter(job: str, feeder: Source, meters: Any, settings: Any, options: Options, comm: Any, progress: Any) -> Any:
    with _running(comm, progress) as (ranks, journal, stack):
        started, deadline, opened = time.perf_counter(), Deadline(options.time_limit), []

        def read() -> None:
            journal.note("read", keep=False)
            file = None if meters is None else MeterFile(meters)
            inputs = stack.enter_context(load(feeder))
            opened.append((draft(feeder)[0], inputs, file, time.perf_counter() - started))

        ranks.from_first(read)
        from feeder3ph.estimation import run

        return getattr(run, job)(
            run.Opened(*opened[0]) if opened else None, settings, options, ranks, journal, deadline
        )
