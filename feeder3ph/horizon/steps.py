"""The steps of a horizon, dealt out to the ranks in turn. Nothing that a step computes depends on who holds it."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from feeder3ph.horizon.frame import Frame
from feeder3ph.horizon.step import Point, Reached, Step
from feeder3ph.io.day import Day
from feeder3ph.study.options import Options
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks

T = TypeVar("T")


class Steps:
    def __init__(
        self, day: Day, frame: Frame, options: Options, ranks: Ranks, deadline: Deadline, journal: Journal
    ) -> None:
        self.day, self.frame, self.options = day, frame, options
        self.ranks, self.deadline, self.journal = ranks, deadline, journal
        self.planning_seconds = 0.0  # that the plan with fractions took
        self.held: dict[int, Step] = {}  # this rank's
        self.shared = np.zeros(0, int)  # the keys of the limits that have mattered at any step

    def each(self, numbers: Iterable[int], work: Callable[[int], T], stage: str | None = None) -> list[T]:
        """Collective: everyone's results, in order. Bad input at any step is raised on all ranks."""
        numbers, done = list(numbers), {}
        with self.ranks.sharing_faults():
            for number in numbers:
                if number % self.ranks.size == self.ranks.rank:
                    if stage:
                        self.journal.note(stage, number, keep=False)
                    done[number] = work(number)
        found = {number: result for part in self.ranks.collect(done) for number, result in part.items()}
        return [found[number] for number in numbers]

    def restore(self, window: range, points: Sequence[Point]) -> list[Reached]:
        """Moves these steps there. Collective."""
        return self.each(window, lambda number: self.held[number].move(points[number - window.start]))

    def share_carried(self) -> None:
        """Offers every step the limits that have come near at any. Collective."""
        mine = [step.carried for step in self.held.values()]
        self.shared = np.unique(np.concatenate(self.ranks.collect(np.concatenate([self.shared, *mine]))))

    def aside(self, stage: str, number: int) -> Journal:
        """For the work within one step, which is reported only as that step."""
        return Journal(lambda _: self.journal.note(stage, number, keep=False))

    def late(self) -> bool:
        """Collective."""
        return self.ranks.any(self.deadline.passed)
