"""The `feeder3ph` command. Each command imports what it needs, so that help is quick and the reader starts early."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import closing, redirect_stdout
from functools import partial
from typing import NamedTuple

from feeder3ph import interrupts
from feeder3ph.arguments import Answered, parse
from feeder3ph.console import Ticker, write
from feeder3ph.errors import InputError
from feeder3ph.parallel import BAD_INPUT, GRACE_SECONDS, Ranks, launcher_rank, together

EXIT_CODES = {"optimal": 0, "feasible": 0, "infeasible": 3, "failed": 4}
# The matrices are too small for threads to help. Starting them takes time, and ranks would fight over the cores.
THREAD_VARIABLES = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"


class Ending(NamedTuple):
    """What a command leaves to rank 0."""

    text: Callable[[], str]
    code: int = 0
    save: Callable[[], None] | None = None


def _solve(arguments: Namespace, ranks: Ranks, ticker: Ticker) -> Ending:
    from feeder3ph.api import solve
    from feeder3ph.io.results import to_json
    from feeder3ph.report.folder import check_folder
    from feeder3ph.report.summary import summary

    if arguments.out:
        ranks.from_first(lambda: check_folder(arguments.out))
    result = solve(arguments.source, comm=ranks.comm, progress=ticker.solving, **arguments.options)
    return Ending(
        lambda: to_json(result) if arguments.json else summary(result) + "\n",
        EXIT_CODES[result.status],
        partial(result.save, arguments.out) if arguments.out else None,
    )


def _sweep(arguments: Namespace, ranks: Ranks, ticker: Ticker) -> Ending:
    from feeder3ph.io.scenarios import grid_of, read_scenarios
    from feeder3ph.options import Options
    from feeder3ph.sweep import run
    from feeder3ph.sweeping.outputs import overview

    scenarios = partial(grid_of, arguments.vary) if arguments.vary else partial(read_scenarios, arguments.scenarios)
    swept = run(arguments.source, scenarios, Options(**arguments.options), arguments.out, ranks, ticker.sweeping)
    return Ending(lambda: overview(swept, arguments.out) if swept else "")


def _inspect(arguments: Namespace, ranks: Ranks, _: Ticker) -> Ending:
    from feeder3ph.inspection import as_json, as_text, inspect

    facts = ranks.from_first(lambda: inspect(arguments.source))
    return Ending(lambda: as_json(facts) if arguments.json else as_text(facts))


def _init(arguments: Namespace, ranks: Ranks, _: Ticker) -> Ending:
    from feeder3ph.starter import init

    said = ranks.from_first(lambda: init(arguments.source, arguments.out, arguments.force))
    return Ending(lambda: said)


COMMANDS = {"solve": _solve, "sweep": _sweep, "inspect": _inspect, "init": _init}


def _run(argv: list[str] | None, ranks: Ranks) -> int:
    try:
        arguments = parse(argv)
    except Answered as answer:
        ending = Ending(answer.__str__)
    else:
        ticker = Ticker(None if getattr(arguments, "quiet", False) else sys.stderr)
        # Whatever a solver prints must not get into the JSON.
        with closing(ticker), redirect_stdout(sys.stderr):
            ending = COMMANDS[arguments.command](arguments, ranks, ticker)

    def finish() -> None:
        try:
            if ending.save:
                with interrupts.writing:
                    ending.save()
        finally:  # a full disk does not cost the user the answer
            write(sys.stdout, ending.text())

    ranks.from_first(finish)
    return ending.code


def _interrupted(ranks: Ranks, signal_number: int) -> None:
    """Ends the job at once. The OpenDSS worker ends, and cleans up, when its pipe closes."""
    if ranks.rank:
        time.sleep(GRACE_SECONDS)  # rank 0 has usually had the signal too, and may be finishing a file
    write(sys.stderr, "\nfeeder3ph: interrupted\n")
    ranks.abort(128 + signal_number)
    os._exit(128 + signal_number)


def _complain(error: InputError) -> None:
    from feeder3ph.report.wording import printable

    lines = [printable(line) for line in str(error).split("\n")]
    heading = f"{len(error.faults)} faults in the input:\n  " if len(error.faults) > 1 else ""
    write(sys.stderr, f"feeder3ph: {heading}" + "\n  ".join(lines) + "\n")


def main(argv: list[str] | None = None) -> int:
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    try:
        world = Ranks.launched()
    except InputError as error:
        if launcher_rank() == 0:
            _complain(error)
        else:
            time.sleep(GRACE_SECONDS)  # once a rank has failed, a launcher may kill the others before they speak
        return BAD_INPUT
    try:
        with interrupts.handled_by(partial(_interrupted, world)), together(world.comm) as ranks:
            return _run(argv, ranks)
    except InputError as error:
        if world.rank == 0:
            _complain(error)
        world.collect(None)  # as above: no rank leaves before the message has
        return BAD_INPUT
