"""What a job tells of its progress."""

import time
from collections.abc import Callable
from math import isfinite
from typing import NamedTuple


class Progress(NamedTuple):
    """One moment of a solve. Costs are in the result's units, and None where the stage has none."""

    seconds: float
    stage: str
    step: int | None = None
    cost: float | None = None
    lower_bound: float | None = None
    rank_ratio: float | None = None
    residual: float | None = None


class Notice(Progress):
    """Not a stage, but something that the user should read at once. Its `stage` is that sentence."""


class Journal:
    """Keeps the progress of one solve, and passes it on."""

    def __init__(self, listener: Callable[[Progress], None] | None = None, started: float | None = None) -> None:
        self.history: list[Progress] = []
        self._last = Progress(0.0, "build")
        self._listener, self._started = listener, started or time.perf_counter()

    def note(self, stage: str, step: int | None = None, keep: bool = True, **values: float | None) -> None:
        known = {name: float(value) for name, value in values.items() if value is not None and isfinite(value)}
        event = Progress(time.perf_counter() - self._started, stage, step, **known)
        if keep:
            self.history.append(event)
        self._last = event
        if self._listener:
            self._listener(event)

    def tick(self, _: object = None) -> None:
        """Repeat the present stage, so that the listener can act while some part of it is under way."""
        self.note(self._last.stage, self._last.step, keep=False)

    def notice(self, sentence: str) -> None:
        if self._listener:
            self._listener(Notice(time.perf_counter() - self._started, sentence))
