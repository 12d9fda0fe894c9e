"""Time limits."""

import time


class Deadline:
    """A time limit. Clocks differ between ranks, so ranks that must act alike ask `ranks.any(deadline.passed)`."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = float("inf") if seconds is None else time.monotonic() + seconds

    def share(self, fraction: float) -> "Deadline":
        """An earlier one, after this fraction of the time that is left."""
        return Deadline(fraction * self.left)

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    @property
    def passed(self) -> bool:
        return self.left <= 0
