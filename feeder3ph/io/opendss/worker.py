"""The process that holds the engine. It answers pickled requests until its standard input closes."""

import gc
import mmap
import os
import pickle
import queue
import shutil
import sys
import threading
import traceback
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from feeder3ph.io.opendss.process import MAX_MEMORY_BYTES, PLACE_BYTES, PLACE_FILE
from feeder3ph.io.opendss.records import ReplayError
from feeder3ph.support.errors import InputError


def main() -> None:
    scratch = Path.cwd()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the engine prints
    requests: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, scratch), daemon=True).start()
    _limit_resources()
    with open(PLACE_FILE, "r+b") as file:
        board = mmap.mmap(file.fileno(), PLACE_BYTES)
    ticks = count()

    def announce(place: str) -> None:
        note = f"{next(ticks)} {place}\0".encode(errors="replace")[:PLACE_BYTES]
        board[: len(note)] = note

    # The engine's wrapper would spend longer on importing these than we do on a feeder.
    sys.modules.update(dict.fromkeys(("pandas", "matplotlib", "scipy")))  # type: ignore[arg-type]
    from feeder3ph.io.opendss import bench
    from feeder3ph.io.opendss.freeze import FrozenFeeder

    gc.freeze()
    feeder = None
    while True:
        request, *arguments = requests.get()
        reply: object
        try:
            if request == "read":
                if feeder:
                    feeder.engine.clear()
                feeder = FrozenFeeder(arguments[0], scratch, announce)
                reply = feeder.read(*arguments[1:])
            elif request == "timeline":
                assert feeder
                announce("reading the load shapes")
                reply = feeder.timeline(*arguments)
            elif request == "outputs":
                announce("trying set-points on the units")
                reply = bench.outputs(scratch, *arguments)
            else:
                assert feeder
                reply = feeder.replay(*arguments)
        except (InputError, ReplayError) as error:
            reply = error
        except Exception:
            traceback.print_exc()
            os._exit(1)
        data = pickle.dumps(reply)
        replies.write(len(data).to_bytes(8) + data)
        replies.flush()
        for copy in scratch.glob("data*"):
            copy.unlink()


def _listen(requests: "queue.SimpleQueue[tuple[Any, ...]]", scratch: Path) -> None:
    """The pipe closes however the caller ends, and this thread runs even while the engine hangs."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        os._exit(0)


def _limit_resources() -> None:
    if sys.platform != "win32":
        import resource

        for kind, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_DATA, MAX_MEMORY_BYTES)):
            with suppress(ValueError, OSError):  # a lower limit is in force already
                resource.setrlimit(kind, (most, most))
