"""The results that users hold."""

from typing import Any

from feeder3ph.results.day import DayRecord
from feeder3ph.results.metering import EstimateRecord, PlacementRecord
from feeder3ph.results.record import Record
from feeder3ph.results.stored import read_fields
from feeder3ph.support.errors import InputError
from feeder3ph.support.files import Place


class _Shown:
    def _repr_html_(self: Any) -> str:
        from feeder3ph.report.notebook import brief_html

        return brief_html(self)


class Result(Record, _Shown):
    """A verdict with its figures. Each table is a pandas frame, and a figure that does not exist is None."""

    def save(self, folder: Place) -> None:
        """Write result.json, a CSV for each table, dispatch.dss and report.html, as `--out` does."""
        from feeder3ph.report.folder import save

        save(self, folder)


class Schedule(DayRecord, Result):
    """The `Result` of a study with a horizon. Its tables have a `step`, and its cost and bound are totals."""

    def at(self, step: int) -> Result:
        """One step, as the result of a snapshot without a bound."""
        if step not in range(self.horizon["steps"]):
            raise InputError(f"`step` is {step!r}, and the steps are 0 to {self.horizon['steps'] - 1}.")
        return Result(**self._step(int(step)))


class Estimate(EstimateRecord, _Shown):
    """A feeder's state as its meters show it. What the readings do not determine is None."""

    def save(self, folder: Place) -> None:
        """Write result.json, a CSV for each table, the estimated study and report.html, as `--out` does."""
        from feeder3ph.report.folder import save_metering

        save_metering(self, folder)


class Placement(PlacementRecord, _Shown):
    """The buses that should get a PMU, and what those would be worth."""

    def save(self, folder: Place) -> None:
        """Write result.json, a CSV for each table and report.html, as `--out` does."""
        from feeder3ph.report.folder import save_metering

        save_metering(self, folder)


def read_result(path: Place) -> Any:
    """From a `result.json`, or the folder that holds one."""
    kind, fields = read_fields(path)
    return {None: Result, Schedule.kind: Schedule, Estimate.kind: Estimate, Placement.kind: Placement}[kind](**fields)
