"""From what the user names to an estimate or a placement."""

import os
import time
from dataclasses import replace
from typing import NamedTuple, TypeVar

from threadpoolctl import threadpool_limits

from feeder3ph.estimation.estimator import Estimator
from feeder3ph.estimation.handover import estimated_files
from feeder3ph.estimation.placer import Placer
from feeder3ph.estimation.problem import Problem, bound_readings
from feeder3ph.estimation.quantities import Binder, Quantity
from feeder3ph.estimation.settings import EstimateSettings, PlaceSettings
from feeder3ph.estimation.system import System
from feeder3ph.io.inputs import Inputs
from feeder3ph.io.meter_file import MeterFile
from feeder3ph.pipeline import runs_alone
from feeder3ph.result import Estimate, Placement
from feeder3ph.study import Study
from feeder3ph.study.options import Options
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks

Found = TypeVar("Found", Estimate, Placement)


class Opened(NamedTuple):
    """What rank 0 has read."""

    study: Study  # as the user wrote it
    inputs: Inputs
    meters: MeterFile | None
    seconds: float

    def bound(self) -> tuple[Binder, list[Quantity]]:
        """Raises every fault of the meter file."""
        binder = Binder(System.of(self.inputs, (each.where for each in self.meters.readings) if self.meters else ()))
        return binder, bound_readings(binder, self.meters) if self.meters else []

    def finish(self, result: Found, notes: list[str]) -> Found:
        inputs: Inputs = self.inputs
        meters: MeterFile | None = self.meters
        notes = [*notes, *result.warnings, *(meters.warnings if meters else ()), *inputs.warnings]
        paths = [inputs.study.feeder, *([meters.path] if meters and meters.path else ())]
        return replace(
            result,
            warnings=tuple(dict.fromkeys([*notes, *inputs.case.network.warnings])),
            seconds={"read": self.seconds, **result.seconds},
            _inputs=frozenset(map(os.path.realpath, paths)) | (inputs.feeder.scripts if inputs.feeder else set()),
        )


def estimate(
    opened: Opened | None, settings: EstimateSettings, options: Options, ranks: Ranks, journal: Journal, end: Deadline
) -> Estimate:
    """Every rank calls this, and only rank 0 has `opened`."""

    def work(team: Ranks, notes: list[str]) -> Estimate:
        started = time.perf_counter()
        binder, metered = team.from_first(lambda: opened.bound())  # type: ignore[union-attr]
        problem = Problem(binder, metered, settings.forecasts, end)
        result, state = Estimator(problem, options, settings.threshold, journal, team).run(started)

        def finish() -> Estimate:
            assert opened
            files = {} if state is None else estimated_files(opened.study, opened.inputs, problem.system, state)
            if opened.study.horizon:
                notes.append("An estimate is of one moment, so it and its study leave out the horizon.")
            return opened.finish(replace(result, ranks=ranks.size, _files=files), notes)

        return team.from_first(finish)

    with threadpool_limits(1):
        if ranks.size > 1 and (runs_alone(options) or options.solver != "tree"):
            note = f"Only one of {ranks.size} ranks worked: they share only a bound by the solver `tree`."
            return ranks.from_first(lambda: work(Ranks(), [note]))
        return work(ranks, [])


def place(
    opened: Opened | None, settings: PlaceSettings, options: Options, ranks: Ranks, journal: Journal, end: Deadline
) -> Placement:
    """As `estimate`."""

    def work() -> Placement:
        assert opened
        started = time.perf_counter()
        result = Placer(Problem(*opened.bound(), True, end), settings, options, journal).run(started)
        notes = [f"Only one of {ranks.size} ranks worked: a placement is not distributed."] * (ranks.size > 1)
        return opened.finish(replace(result, ranks=ranks.size), notes)

    with threadpool_limits(1):
        return ranks.from_first(work)
