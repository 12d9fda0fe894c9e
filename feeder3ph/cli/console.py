"""The command's two streams: text that never fails to print, and progress on standard error."""

import os
import sys
import time
from collections.abc import Callable
from typing import TextIO

from feeder3ph.support.errors import InputError
from feeder3ph.support.progress import Notice, Progress
from feeder3ph.sweeps.records import SweepProgress

REDRAW_SECONDS = 0.1
# In a log, lines come ever more seldom: after this share of the time so far, within these bounds.
LOG_SHARE, LOG_SECONDS = 0.5, (2.0, 60.0)


def write(stream: TextIO | None, text: str) -> None:
    """Escapes what the stream's encoding lacks. A reader that has left, such as `head`, is no error."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python flushes again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        if stream is not sys.stderr and not isinstance(error, BrokenPipeError):
            raise InputError(f"standard output cannot be written: {error.strerror}") from None


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Ticker:
    """Progress: one rewritten line on a terminal, and a few plain lines anywhere else."""

    def __init__(self, stream: TextIO | None, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream, self._clock = stream, clock
        self._live = stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"
        self._started = self._due = clock()
        self._width = 0
        self._seen: set[str] = set()
        self._cost: float | None = None
        self._bound: float | None = None

    def solving(self, event: Progress) -> None:
        if isinstance(event, Notice):
            self.close()
            write(self._stream, event.stage + "\n")
            return
        new = event.stage not in self._seen
        self._seen.add(event.stage)
        # A method's own cost is no upper bound until it is verified.
        if event.cost is not None and (event.stage == "verified" or event.lower_bound is not None):
            self._cost = event.cost
        if event.lower_bound is not None:
            self._bound = event.lower_bound
        cost, bound = self._cost, self._bound
        figures = {
            "best cost {:.7g}": cost,
            "bound {:.7g}": bound,
            "gap {:.1e}": (cost - bound) / abs(cost) if cost and bound is not None and bound <= cost else None,
            "rank ratio {:.1e}": event.rank_ratio,
            "residual {:.1e}": event.residual,
        }
        stage = event.stage if event.step is None else f"{event.stage} {event.step}"
        shown = [form.format(value) for form, value in figures.items() if value is not None]
        self._show(f"{event.seconds:6.1f} s  {', '.join([stage, *shown])}", new)

    def sweeping(self, event: SweepProgress) -> None:
        left = f", about {duration(event.seconds_left)} left" if event.seconds_left else ""
        self._show(f"{event.seconds:6.1f} s  {event.done} of {event.total} scenarios{left}", event.done == event.total)

    def close(self) -> None:
        """Wipes the rewritten line."""
        if self._width:
            write(self._stream, "\r" + " " * self._width + "\r")
            self._width = 0

    def _show(self, line: str, at_once: bool) -> None:
        now = self._clock()
        if self._stream is None or (now < self._due and not at_once):
            return
        if self._live:
            # A line that wraps cannot be rewritten.
            line = line[: (os.get_terminal_size(self._stream.fileno()).columns or 80) - 1]
            write(self._stream, "\r" + line.ljust(self._width))
            self._width, self._due = len(line), now + REDRAW_SECONDS
        else:
            write(self._stream, line + "\n")
            self._due = now + min(max(LOG_SHARE * (now - self._started), LOG_SECONDS[0]), LOG_SECONDS[1])
