"""Runs real processes, alone or under mpirun, and always under a time-out.

done = mpirun(2, *COMMAND, "solve", "ieee13", "--json")
done = mpirun(3, sys.executable, "-c", script)
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

COMMAND = sys.executable, "-m", "feeder3ph"
# Only a hang should reach this, however busy the machine is.
TIMEOUT_SECONDS = 120


def launcher(ranks):
    """The start of a command line that runs on so many ranks. For None it is empty: no launcher."""
    if ranks is None:
        return []
    found = shutil.which("mpirun", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
    assert found, "there is no mpirun: install the `mpi` extra"
    return [found, "-n", str(ranks)]


@contextmanager
def started(ranks, *command, env=None, cwd=None):
    """A running job with its output piped. Whatever is left of it at the end is killed."""
    job = subprocess.Popen(
        [*launcher(ranks), *map(str, command)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        env=os.environ | (env or {}),
        cwd=cwd,
        start_new_session=True,
    )
    with job:
        try:
            yield job
        finally:
            if job.poll() is None:
                for pid in [*descendants(job.pid), job.pid]:
                    with suppress(ProcessLookupError):
                        os.kill(pid, signal.SIGKILL)


def finished(job, timeout=TIMEOUT_SECONDS):
    out, err = job.communicate(timeout=timeout)
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def mpirun(ranks, *command, timeout=TIMEOUT_SECONDS, env=None, cwd=None):
    """The `CompletedProcess` of a command, with text output. `env` adds to the environment."""
    with started(ranks, *command, env=env, cwd=cwd) as job:
        return finished(job, timeout)


def _parents():
    """The parent of each live process."""
    parents = {}
    if Path("/proc/self/stat").exists():
        for path in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError, ValueError):
                state, parent, *_ = path.read_text().rpartition(")")[2].split()
                parents |= {} if state == "Z" else {int(path.parent.name): int(parent)}
        return parents
    rows = map(str.split, subprocess.check_output(["ps", "-A", "-o", "pid=,ppid=,stat="], text=True).splitlines())
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith("Z")}


def descendants(pid):
    parents, found = _parents(), [pid]
    for ancestor in found:
        found += [child for child, parent in parents.items() if parent == ancestor]
    return found[1:]


def alive(pids):
    return set(pids) & set(_parents())


def wait_until(condition, timeout=TIMEOUT_SECONDS):
    end = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < end, "timed out"
        time.sleep(0.02)
