"""`feeder3ph.solve`."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from feeder3ph.io.inputs import Inputs, load
from feeder3ph.io.study_file import Source
from feeder3ph.result import Result
from feeder3ph.study.options import options_of, refuse_misfits
from feeder3ph.support import interrupts
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Progress
from feeder3ph.support.ranks import Ranks, together


def solve(
    study: Source, *, comm: Any = None, progress: Callable[[Progress], None] | None = None, **options: Any
) -> Result:
    """Solve a study: a TOML file, a bundled name, a bare feeder file or a `Study`. Bad input raises `InputError`.

    The keywords are the command's options: `method`, `solver`, `coupling`, `gap`, `polish`, `time_limit`, `seed`,
    `global_search`, `partition`, `max_rounds` and `online`. `progress` is called as the work goes on. With `comm`, an
    mpi4py communicator, all its ranks must call this together; rank 0 reads the study, and each gets the result.
    """
    settings = options_of(options)
    with together(comm) as ranks, interrupts.remembered() as check_interrupt, ExitStack() as stack:
        started, deadline = time.perf_counter(), Deadline(settings.time_limit)
        opened: list[Inputs] = []

        def listen(event: Progress) -> None:
            check_interrupt()
            if progress and ranks.rank == 0:
                progress(event)

        def read() -> Any:
            listen(Progress(0.0, "read"))
            opened.append(stack.enter_context(load(study)))
            refuse_misfits(settings, opened[0].day is not None)
            return opened[0].day or opened[0].case

        if ranks.rank:  # these load the solver while rank 0 reads
            import feeder3ph.pipeline  # noqa: F401
        case = ranks.from_first(read)
        from feeder3ph.pipeline import Pipeline, runs_alone
        from feeder3ph.study.case import Case
        from feeder3ph.support.progress import Journal

        seconds = {"read": time.perf_counter() - started}
        journal, feeder = Journal(listen, started), opened[0].feeder if opened else None
        if not isinstance(case, Case):
            from feeder3ph.horizon.run import solve_day

            result = solve_day(case, feeder, settings, ranks, journal, deadline)
        elif ranks.size > 1 and (reason := runs_alone(settings)):
            result = ranks.from_first(lambda: Pipeline(settings, feeder, Ranks()).solve(case, journal, deadline))
            result = replace(result, warnings=(f"Only one of {ranks.size} ranks worked: {reason}.", *result.warnings))
        else:
            result = Pipeline(settings, feeder, ranks).solve(case, journal, deadline)
        return replace(result, seconds=seconds | dict(result.seconds))
