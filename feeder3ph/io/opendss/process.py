"""Starts, watches and reuses worker processes."""

import atexit
import os
import pickle
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

# One command of the largest public feeders takes a few seconds at most.
STALL_SECONDS = 30.0
TOTAL_SECONDS = 600.0
MAX_MEMORY_BYTES = 8 * 2**30
# The engine does not give back all the memory of a context, so a worker is replaced in the end.
MAX_READS = 100
# Where the worker notes what it is doing, to be read if it crashes or stalls.
PLACE_FILE, PLACE_BYTES = "place", 4096

_POLLS_PER_STALL = 30
# With an MPI launcher's variables a child could pass for a rank; the engine's own would change its behaviour.
_HIDDEN_VARIABLES = ("PMI", "OMPI_", "MPI", "I_MPI_", "HYDRA_", "HYDI_", "SLURM_", "PALS_", "DSS_")
# A bare stand-in for the top package makes the worker run this very copy of the code, and nothing more of it.
_BOOTSTRAP = (
    "import sys, types; package = sys.modules['feeder3ph'] = types.ModuleType('feeder3ph'); "
    "package.__path__ = sys.argv[1:]; from feeder3ph.io.opendss.worker import main; main()"
)


class WorkerError(Exception):
    """The worker crashed or stalled, and is gone."""

    def __init__(self, place: str, cause: str) -> None:
        super().__init__(place, cause)
        self.place, self.cause = place, f"the OpenDSS engine {cause}"
        self.crashed = cause.startswith("crashed")


class Worker:
    def __init__(self) -> None:
        self.owner, self.reads, self.busy = os.getpid(), 0, False
        self.scratch = Path(tempfile.mkdtemp(prefix="feeder3ph-"))
        (self.scratch / PLACE_FILE).write_bytes(bytes(PLACE_BYTES))
        environment = {key: value for key, value in os.environ.items() if not key.startswith(_HIDDEN_VARIABLES)}
        with (self.scratch / "log").open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", _BOOTSTRAP, str(Path(__file__).resolve().parents[2])],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self.scratch,
                env=environment | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is the caller's to handle
            )
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        threading.Thread(target=self._collect, daemon=True).start()

    @property
    def alive(self) -> bool:
        return self.owner == os.getpid() and self.process.poll() is None

    def send(self, *request: object) -> None:
        assert self.process.stdin
        self.busy = True
        with suppress(OSError):  # `receive` says how it died
            self.process.stdin.write(pickle.dumps(request))
            self.process.stdin.flush()

    def receive(self) -> Any:
        """The answer to the last request, raised if it is an exception."""
        seen, still = "", 0
        # Polls are counted, not timed, so that a suspended job is not taken for a stalled one.
        for _ in range(round(TOTAL_SECONDS / STALL_SECONDS * _POLLS_PER_STALL)):
            try:
                data = self._replies.get(timeout=STALL_SECONDS / _POLLS_PER_STALL)
            except queue.Empty:
                note = self._note()
                seen, still = note, still + 1 if note and note == seen else 0
                if still == _POLLS_PER_STALL:
                    raise self._lost(f"was stopped after {STALL_SECONDS:g} s on this one step") from None
                continue
            if not data:
                raise self._lost(f"crashed ({self._last_words()})")
            self.busy = False
            if isinstance(reply := pickle.loads(data), Exception):
                raise reply
            return reply
        raise self._lost(f"was stopped after {TOTAL_SECONDS:g} s")

    def stop(self) -> None:
        if self.owner == os.getpid():
            assert self.process.stdin
            self.process.kill()
            self.process.wait()
            with suppress(OSError):
                self.process.stdin.close()
            shutil.rmtree(self.scratch, ignore_errors=True)

    def _collect(self) -> None:
        """Drains the pipe while the caller does other work. Each reply follows its length; an empty one is the end."""
        assert self.process.stdout
        with self.process.stdout as pipe:
            while (size := int.from_bytes(pipe.read(8))) and len(data := pipe.read(size)) == size:
                self._replies.put(data)
        self._replies.put(b"")

    def _note(self) -> str:
        try:
            return (self.scratch / PLACE_FILE).read_bytes().partition(b"\0")[0].decode(errors="replace")
        except OSError:
            return ""

    def _last_words(self) -> str:
        with suppress(OSError, IndexError):
            return (self.scratch / "log").read_text(errors="replace").strip().splitlines()[-1]
        return f"exit status {self.process.wait()}"

    def _lost(self, cause: str) -> WorkerError:
        place = self._note().partition(" ")[2]
        self.stop()
        return WorkerError(place, cause)


_idle: list[Worker] = []


def acquire() -> Worker:
    with suppress(IndexError):
        while not (worker := _idle.pop()).alive:
            worker.stop()
        return worker
    return Worker()


def release(worker: Worker) -> None:
    if worker.alive and not worker.busy and worker.reads + 1 < MAX_READS and not _idle:
        worker.reads += 1
        _idle.append(worker)
    else:
        worker.stop()


@atexit.register
def _stop_idle() -> None:
    while _idle:
        _idle.pop().stop()
