"""The ranks that work together. This is the only file that imports mpi4py, and only under a launcher."""

import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from feeder3ph.errors import InputError

if TYPE_CHECKING:
    from feeder3ph.arrays import Reals

T = TypeVar("T")

# What launchers tell their processes: MPICH and Intel MPI, Open MPI, MVAPICH, Slurm's srun.
SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
# A rank that has waited this long sleeps between polls, which frees its core for whoever it waits for.
SPIN_SECONDS = 0.02
NAP_SECONDS = 0.0005
NUMBERS, OBJECTS = 1, 2  # message tags


def _first_set(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), default)


def launcher_rank() -> int:
    """The rank that the launcher gave this process, known even where MPI itself cannot start."""
    return _first_set(RANK_VARIABLES, 0) if _first_set(SIZE_VARIABLES, 1) > 1 else 0


def _until(ready: Callable[[], Any]) -> None:
    """Poll instead of blocking in MPI, which spins, and would keep signals from reaching Python."""
    started = time.monotonic()
    while not ready():
        if time.monotonic() - started < SPIN_SECONDS and hasattr(os, "sched_yield"):
            os.sched_yield()
        else:
            time.sleep(NAP_SECONDS)


class Ranks:
    """A communicator, or with none a stand-in for one rank. It counts the numbers that it sends."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.messages = self.message_bytes = self.reductions = self.reduction_bytes = 0

    @classmethod
    def launched(cls) -> "Ranks":
        """The world of the launcher that started this process, if one did."""
        expected = _first_set(SIZE_VARIABLES, 0)
        if expected == 1 or (expected == 0 and "PMIX_RANK" not in os.environ):
            return cls()
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise InputError(
                f"an MPI launcher started this job, but MPI cannot be loaded ({str(error).splitlines()[0]}). "
                "Install feeder3ph's `mpi` extra, or mpi4py for the cluster's own MPI"
            ) from error
        if expected > 1 and MPI.COMM_WORLD.Get_size() == 1:
            library = " ".join(MPI.Get_library_version().splitlines()[0].split())
            raise InputError(
                f"the launcher started {expected} processes, but each believes it is alone: the launcher does not "
                f"belong to the MPI library that mpi4py loaded ({library}). Use the `mpirun` beside `feeder3ph`, "
                "or uninstall the `mpich` package so that mpi4py loads the cluster's own MPI"
            )
        return cls(MPI.COMM_WORLD)

    def abort(self, code: int) -> None:
        """End every rank now."""
        if self.size > 1:
            self.comm.Abort(code)

    def send(self, numbers: "Reals", rank: int) -> None:
        self.messages += 1
        self.message_bytes += numbers.nbytes
        _until(self.comm.Isend(numbers, rank, NUMBERS).Test)

    def receive(self, count: int, rank: int) -> "Reals":
        import numpy as np

        numbers = np.empty(count)
        _until(self.comm.Irecv(numbers, rank, NUMBERS).Test)
        return numbers

    def each(self, *numbers: Any) -> "Reals":
        """(ranks, len(numbers)): everyone's numbers. All reduce them in one order, so all decide alike."""
        import numpy as np

        mine = np.array([numbers], float)
        if self.size == 1:
            return mine
        self.reductions += 1
        self.reduction_bytes += mine.nbytes
        table = np.empty((self.size, len(numbers)))
        _until(self.comm.Iallgather(mine, table).Test)
        return table

    def sum(self, number: Any) -> float:
        return float(self.each(number).sum())

    def max(self, number: Any) -> float:
        return float(self.each(number).max())

    def any(self, flag: bool) -> bool:
        return bool(self.each(flag).any())

    def collect(self, item: T) -> list[T]:
        """Everyone's item, on every rank."""
        if self.size == 1:
            return [item]
        _until(self.comm.Ibarrier().Test)
        return list(self.comm.allgather(item))

    def from_first(self, compute: Callable[[], T]) -> T:
        """Compute on rank 0 and share the value. Bad input found there is raised on every rank."""
        if self.size == 1:
            return compute()
        outcome: Any = None
        if self.rank == 0:
            try:
                outcome = compute()
            except InputError as error:
                outcome = error
        _until(self.comm.Ibarrier().Test)
        shared = self.comm.bcast(outcome)
        if isinstance(shared, InputError):
            raise shared
        return outcome if self.rank == 0 else shared

    def post(self, item: object, rank: int) -> None:
        """Send any object to one rank."""
        _until(self.comm.isend(item, rank, OBJECTS).Test)

    def has_post(self) -> bool:
        return self.size > 1 and bool(self.comm.iprobe(tag=OBJECTS))

    def take_post(self) -> Any:
        """The next object that any rank posted here."""
        _until(self.has_post)
        return self.comm.recv(tag=OBJECTS)


@contextmanager
def together(comm: Any) -> Iterator[Ranks]:
    """The ranks of a caller's communicator, on a copy of it so that their messages and ours never meet.

    Bad input is raised on all ranks alike. Any other exception strikes one rank while the rest wait for it, so it
    ends the whole job.
    """
    if comm is None or comm.Get_size() == 1:
        yield Ranks()
        return
    ranks = Ranks(comm.Dup())
    try:
        yield ranks
    except InputError:
        raise
    except BaseException as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        if not interrupted:
            print(f"feeder3ph: rank {ranks.rank} failed, which ends the job:", file=sys.stderr)
            traceback.print_exception(error)
            sys.stderr.flush()
        ranks.abort(130 if interrupted else 1)
        raise
    finally:
        ranks.comm.Free()


class Deadline:
    """A time limit. Clocks differ between ranks, so ranks that must act alike ask `ranks.any(deadline.passed)`."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = float("inf") if seconds is None else time.monotonic() + seconds

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    @property
    def passed(self) -> bool:
        return self.left <= 0
