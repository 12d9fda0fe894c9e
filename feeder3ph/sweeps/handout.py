"""Hands out tasks as ranks come free, with every rank working, rank 0 too.

Rank 0 answers the others between the steps of its own task. They hold one task beyond the one in hand, so that they
need not wait for that answer.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

from feeder3ph.support.errors import InputError
from feeder3ph.support.ranks import Ranks

# Given a task, and a function to call at every step. An `InputError` from it ends the handing out.
Work = Callable[[Any, Callable[[], object]], Any]


def _attempt(work: Work, task: Any, on_step: Callable[[], object]) -> Any:
    try:
        return work(task, on_step)
    except InputError as error:
        return error


def follow(ranks: Ranks, work: Work) -> None:
    """The part of every rank but 0."""
    while (task := ranks.take_post()) is not None:
        ranks.post((ranks.rank, _attempt(work, task, ranks.has_post)), 0)


def lead(ranks: Ranks, work: Work, tasks: Iterable[Any], keep: Callable[[Any], None]) -> None:
    """The part of rank 0, which `keep`s each outcome. A fault is raised only once all ranks are idle."""
    waiting, held = deque(tasks), dict.fromkeys(range(1, ranks.size), 0)
    faults: list[InputError] = []

    def accept(outcome: Any) -> None:
        try:
            if isinstance(outcome, InputError):
                raise outcome
            keep(outcome)
        except InputError as error:
            faults.append(error)
            waiting.clear()

    def receive() -> None:
        rank, outcome = ranks.take_post()
        held[rank] -= 1
        accept(outcome)

    def serve() -> None:
        while ranks.has_post():
            receive()
        # The last few tasks go to whoever is free, and never into a queue.
        for holding, least_left in (0, 1), (1, ranks.size):
            for rank in held:
                if held[rank] == holding and len(waiting) >= least_left:
                    ranks.post(waiting.popleft(), rank)
                    held[rank] += 1

    while waiting:
        task = waiting.popleft()
        serve()
        accept(_attempt(work, task, serve))
    while any(held.values()):
        receive()
    for rank in held:
        ranks.post(None, rank)
    if faults:
        raise faults[0]
