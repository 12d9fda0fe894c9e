"""The `feeder3ph` command. Each command imports what it needs, so that help is quick and the reader starts early."""

import atexit
import gc
import os
import sys
import time
from contextlib import closing, redirect_stdout, suppress
from functools import partial

from feeder3ph.cli.arguments import COMMANDS, Answered, parse
from feeder3ph.cli.common import Ending, flagged
from feeder3ph.cli.console import Ticker, write
from feeder3ph.support import interrupts
from feeder3ph.support.errors import InputError
from feeder3ph.support.launcher import is_slurm_task
from feeder3ph.support.ranks import BAD_INPUT, GRACE_SECONDS, Ranks, launcher_rank, together

# The matrices are too small for threads to help. Starting them takes time, and ranks would fight over the cores.
THREAD_VARIABLES = "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"


def _run(argv: list[str] | None, ranks: Ranks, notice: str) -> int:
    try:
        arguments = parse(argv)
    except Answered as answer:
        ending = Ending(answer.__str__)
    else:
        if notice:
            write(sys.stderr, f"feeder3ph: {notice}\n")
        ticker = Ticker(None if getattr(arguments, "quiet", False) else sys.stderr)
        # Whatever a solver prints must not get into the JSON.
        with closing(ticker), redirect_stdout(sys.stderr):
            ending = COMMANDS[arguments.command].run(arguments, ranks, ticker)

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


def _without_mpi(argv: list[str] | None, error: InputError) -> int:
    """The launcher's processes cannot reach each other, so the first speaks for all. Help needs no MPI."""
    rank = launcher_rank()
    try:
        with suppress(InputError):
            parse(argv)
    except Answered as answer:
        write(sys.stdout, "" if rank else str(answer))
        return 0
    if rank == (1 if is_slurm_task() else 0):  # Slurm's first task goes on alone, so there the second speaks
        _complain(error)
    else:
        time.sleep(GRACE_SECONDS)  # once a rank has failed, a launcher may kill the others before they speak
    return BAD_INPUT


def main(argv: list[str] | None = None) -> int:
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    atexit.register(gc.freeze)  # collecting the libraries' objects on the way out takes as long as a small solve
    try:
        world = Ranks.launched()
    except InputError as error:
        return _without_mpi(argv, error)
    try:
        with interrupts.handled_by(partial(_interrupted, world)), together(world.comm) as ranks:
            return _run(argv, ranks, world.notice)
    except InputError as error:
        if world.rank == 0:
            _complain(flagged(error))
        world.collect(None)  # as above: no rank leaves before the message has
        return BAD_INPUT
