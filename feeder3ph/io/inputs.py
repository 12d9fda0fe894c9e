"""Everything that one run reads: a study, its feeder, and the case that they make together."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from feeder3ph.io.study_file import Source, draft, is_matpower
from feeder3ph.io.text import GUESSED
from feeder3ph.study import Study
from feeder3ph.support.errors import InputError

if TYPE_CHECKING:
    from feeder3ph.io.day import Day
    from feeder3ph.io.opendss import Feeder
    from feeder3ph.study.binding import Binder
    from feeder3ph.study.case import Case
    from feeder3ph.study.faults import Faults


@dataclass(frozen=True, eq=False)
class Inputs(AbstractContextManager["Inputs"]):
    study: Study  # it lists every DER singly, those of "pvsystem.*" and a MATPOWER case's generators among them
    feeder: Feeder | None  # None for a MATPOWER case
    case: Case
    warnings: list[str]  # about the study's files; every case carries them
    _binder: Binder
    day: Day | None = None  # if the study has a horizon. `case` is then its `whole`

    def bind(self, study: Study) -> Case:
        """The case of another study of this feeder at these taps. Its network is shared where nothing in it changed."""
        if self.day is not None:
            raise InputError("horizon: this takes one moment; remove the horizon from the study")
        return self._binder.bind(*self._like(study))[1]

    def bind_day(self, study: Study) -> Day:
        """As `bind`, for another study over the same steps."""
        from feeder3ph.io.day import Day

        assert self.day is not None
        study, faults = self._like(study)
        return Day(study, self._binder, self.day.timeline, faults)

    def _like(self, study: Study) -> tuple[Study, Faults]:
        study, faults = draft(study)
        faults.warnings += self.warnings
        same_moves = replace(study, controls=replace(study.controls, max_moves=self.study.controls.max_moves))
        for key in ("feeder", "taps", "controls"):
            if (key,) not in faults and getattr(same_moves, key) != getattr(self.study, key):
                faults.add((key,), "cannot change once the feeder is read; solve this study on its own")
        if study.load_scale is None and self.study.load_scale is not None and ("load_scale",) not in faults:
            faults.add(("load_scale",), "is missing, and the feeder was read with one; give it")
        return study, faults

    def settles_again(self, study: Study) -> bool:
        """Whether that study's controls settle at another load than these did, so that it must be read for itself."""
        return study.controls.settle and study.load_scale not in (None, self.case.network.frozen_at)

    def reads_again(self, study: Study) -> bool:
        """Whether it settles again, or begins at another hour of the feeder's shapes."""
        mine, its = self.study.horizon, study.horizon
        return self.settles_again(study) or bool(mine and its and mine.start != its.start)

    def close(self) -> None:
        if self.feeder is not None:
            self.feeder.close()

    def __exit__(self, *_: object) -> None:
        self.close()


def load(source: Source) -> Inputs:
    """Reads a study and its feeder, or raises an `InputError` with the faults of both."""
    study, faults = draft(source)
    if ("feeder",) in faults:
        faults.raise_any()
    feeder = binder = day = None
    try:
        if is_matpower(study.feeder):
            from feeder3ph.io.matpower import read_matpower
            from feeder3ph.study.binding import Binder
            from feeder3ph.study.binding.controls import with_case_controls

            network, market = read_matpower(Path(study.feeder))
            binder = Binder(with_case_controls(study.controls, network, faults), market)
        else:
            from feeder3ph.io.opendss import Feeder

            dispatched = [der.element for der in study.der if der.element]
            feeder = Feeder(Path(study.feeder), study.taps, study.load_scale, study.controls, dispatched)
            from feeder3ph.study.binding import Binder  # SciPy loads while the engine reads

            try:
                network = feeder.network
            except InputError:
                if study.load_scale is None or study.controls.settle:
                    raise
                # The feeder may carry that load only with the DERs running, so read it at its own.
                feeder.close()
                feeder = Feeder(Path(study.feeder), study.taps, None, study.controls)
                network = feeder.network
            binder = Binder(network)
        if feeder and (horizon := study.horizon) and horizon.steps:
            from feeder3ph.io.day import Day

            timeline = feeder.timeline(horizon.loadshapes, horizon.start, horizon.minutes / 60, horizon.steps)
            day = Day(study, binder, timeline, faults)
            study, case = day.study, day.whole
        else:
            study, case = binder.bind(study, faults)
    except BaseException as error:
        if feeder is not None:
            feeder.close()
        if isinstance(error, InputError):
            faults.warnings += [each for each in binder.network.warnings if GUESSED in each] if binder else []
            faults.extend(*error.faults)
            faults.raise_any()
        raise
    return Inputs(study, feeder, case, faults.warnings, binder, day)
