"""The ranks that work together. This is the only file that imports mpi4py, and only under a launcher."""

import os
import sys
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from feeder3ph.support import launcher
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.errors import InputError

if TYPE_CHECKING:
    from feeder3ph.support.arrays import Reals

T = TypeVar("T")

# A rank that has waited this long sleeps between polls, which frees its core for whoever it waits for.
SPIN_SECONDS = 0.02
NAP_SECONDS = 0.0005
NUMBERS, OBJECTS = 1, 2  # message tags
# How long a rank that must stop waits for the others to stop too, before it ends the job by force.
GRACE_SECONDS = 3.0
# A launcher drops whatever output it has not yet passed on when a job is aborted.
FORWARDING_SECONDS = 0.2
CRASHED, BAD_INPUT, INTERRUPTED = 1, 2, 130  # exit codes


def launcher_rank() -> int:
    """The rank that the launcher gave this process, known even where MPI itself cannot start."""
    return launch.rank if (launch := launcher.told()) else 0


def _world(launch: launcher.Launch) -> Any:
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"an MPI launcher started this job ({launch.evidence}), but MPI cannot be loaded "
            f"({str(error).splitlines()[0]}). Install feeder3ph's `mpi` extra, or mpi4py for the cluster's own MPI"
        ) from error
    library = MPI.Get_library_version()
    if not MPI.Is_initialized() and not launcher.lacks_its_protocol(library):
        MPI.Init_thread()
    if not MPI.Is_initialized() or (launch.size > 1 and MPI.COMM_WORLD.Get_size() == 1):
        raise InputError(
            "each process that the launcher started believes it is alone: the launcher does not belong to the MPI "
            f"library that mpi4py loaded ({' '.join(library.splitlines()[0].split())}). Use the `mpirun` beside "
            "`feeder3ph`, or uninstall the `mpich` package so that mpi4py loads the cluster's own MPI. "
            f"If {launch.evidence} is left over from another job, unset it"
        )
    return MPI.COMM_WORLD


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
        self.notice = ""  # why the launcher's other processes take no part
        self._leaving: list[Any] = []  # the requests of posts under way
        self._arriving: deque[Any] = deque()
        self._arrived: deque[Any] = deque()

    @classmethod
    def launched(cls) -> "Ranks":
        """The world of the launcher that started this process, if one did."""
        launch = launcher.told()
        if launch is None:
            return cls()
        try:
            return cls(_world(launch))
        except InputError:
            if not launch.doubtful:
                raise
        alone = cls()
        alone.notice = (
            f"running on one rank: {launch.evidence}, but MPI finds no other process. To use them all, start with "
            "`mpirun`, or with `srun --mpi=pmi2`"
        )
        return alone

    def abort(self, code: int) -> None:
        """End every rank now."""
        if self.size > 1:
            time.sleep(FORWARDING_SECONDS)
            self.comm.Abort(code)
            os._exit(code)  # some libraries return, and leave the killing to the launcher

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

    def any(self, flag: object) -> bool:
        return bool(self.each(flag).any())

    def _large(self) -> Any:
        """The communicator, for objects beyond the 2 GiB of one message, such as a large feeder's week."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def collect(self, item: T) -> list[T]:
        """Everyone's item, on every rank."""
        if self.size == 1:
            return [item]
        _until(self.comm.Ibarrier().Test)
        return list(self._large().allgather(item))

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
        shared = self._large().bcast(outcome)
        if isinstance(shared, InputError):
            raise shared
        return outcome if self.rank == 0 else shared

    @contextmanager
    def sharing_faults(self) -> Iterator[None]:
        """Every rank runs this block. Bad input that any of them finds in it is raised on all, at its end."""
        mine = None
        try:
            yield
        except InputError as error:
            mine = error
        for rank, found in enumerate(self.collect(mine)):
            if found is not None:
                raise InputError(*(f"rank {rank}: {fault}" for fault in found.faults)) if rank else found

    def post(self, item: object, rank: int) -> None:
        """Send any object to one rank, without waiting. A large one moves on only while `has_post` is called."""
        self._leaving.append(self.comm.isend(item, rank, OBJECTS))

    def has_post(self) -> bool:
        """Never waits, not even for the rest of a message whose sender is busy."""
        if self.size == 1:
            return False
        self._leaving = [request for request in self._leaving if not request.Test()]
        while message := self.comm.improbe(tag=OBJECTS):
            self._arriving.append(message.irecv())
        while self._arriving and (state := self._arriving[0].test())[0]:
            self._arriving.popleft()
            self._arrived.append(state[1])
        return bool(self._arrived)

    def take_post(self) -> Any:
        """The next object that any rank posted here."""
        _until(self.has_post)
        return self._arrived.popleft()

    def finish_posting(self) -> None:
        while self._leaving:
            _until(self._leaving.pop().Test)


def _agree_to_stop(ranks: Ranks, error: InputError) -> None:
    """Returns if every rank has found bad input. If only some have, the first of them says why and ends the job."""
    stopping, patience = {ranks.rank}, Deadline(GRACE_SECONDS)
    for other in set(range(ranks.size)) - stopping:
        ranks.post(ranks.rank, other)

    def settled() -> bool:
        while ranks.has_post():
            stopping.add(ranks.take_post())
        return len(stopping) == ranks.size or patience.passed

    _until(settled)
    if len(stopping) == ranks.size:
        return ranks.finish_posting()
    if ranks.rank == min(stopping):
        print(f"feeder3ph: rank {ranks.rank}: {error}", file=sys.stderr, flush=True)
    else:
        time.sleep(2 * GRACE_SECONDS)
    ranks.abort(BAD_INPUT)


@contextmanager
def together(comm: Any) -> Iterator[Ranks]:
    """The ranks of a caller's communicator, on a copy of it so that their messages and ours never meet.

    Bad input that all ranks find is raised on all. Any other exception strikes some ranks while the rest wait for
    them, so it ends the whole job.
    """
    if comm is None or comm.Get_size() == 1:
        yield Ranks()
        return
    ranks, aside = Ranks(comm.Dup()), Ranks(comm.Dup())
    try:
        yield ranks
        ranks.finish_posting()
    except InputError as error:
        _agree_to_stop(aside, error)
        raise
    except BaseException as error:
        interrupted = isinstance(error, KeyboardInterrupt)
        if not interrupted:
            report = "".join(traceback.format_exception(error))
            print(f"feeder3ph: rank {ranks.rank} failed, which ends the job:\n{report}", file=sys.stderr, flush=True)
        ranks.abort(INTERRUPTED if interrupted else CRASHED)
        raise
    finally:
        ranks.comm.Free()
        aside.comm.Free()
