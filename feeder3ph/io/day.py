"""A study with a horizon, bound to its feeder: the case of every step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from feeder3ph.io.opendss.feeder import Injection, Setting
from feeder3ph.io.opendss.records import Specimen, Timeline, some
from feeder3ph.io.scenario_columns import Columns
from feeder3ph.network.controls import Position
from feeder3ph.network.elements import with_loads
from feeder3ph.network.model import Network, Term, Terminal
from feeder3ph.study import Horizon, Study
from feeder3ph.study.binding import Binder
from feeder3ph.study.binding.devices import Moment, unplugged
from feeder3ph.study.case import Case, Offer
from feeder3ph.study.faults import Faults
from feeder3ph.study.profiles import MOST_ROWS, Profiles
from feeder3ph.study.schema import checked
from feeder3ph.support.arrays import Complexes
from feeder3ph.support.errors import InputError

T = TypeVar("T")


def _at(states: Mapping[str, list[T]], step: int) -> dict[str, T]:
    """A unit that has only one state keeps it."""
    return {name: each[min(step, len(each) - 1)] for name, each in states.items()}


class Day:
    """Any rank can make any step's case from it. The devices' offers are the last of each case."""

    def __init__(self, study: Study, binder: Binder, timeline: Timeline, faults: Faults) -> None:
        """Raises the study's faults along with `faults`."""
        assert study.horizon is not None
        self.horizon: Horizon = study.horizon
        self.steps, self.hours = study.horizon.steps, study.horizon.minutes / 60
        self.timeline, self.max_moves, self._binder = timeline, study.controls.max_moves, binder
        if study.horizon.loadshapes and not (timeline.factors or timeline.outputs):
            cause = f"no load or generator of the feeder follows a {study.horizon.loadshapes} shape"
            faults.add(("horizon", "loadshapes"), f"{cause}; remove this key, and give load_scale in the profiles")
        self.devices = devices = binder.devices(study, timeline.stores, _at(timeline.abilities, 0), faults)
        # The study's own case: without any profile, and with every vehicle plugged in.
        self.study, self.whole = binder.bind(study, faults, Moment(devices.offers, devices.replaced))
        self.first_offer = len(self.whole.offers) - len(devices.offers)
        self.profiles: Profiles = study.horizon.profiles or Profiles(({},) * self.steps)
        self.warnings = *self.whole.warnings, *devices.warnings, *timeline.warnings, *self._steady_sun()
        controls = replace(study.controls, max_moves=None)
        self._columns = Columns(
            replace(self.study, horizon=None, storage=(), ev=(), controls=controls), of_profiles=True
        )
        self._columns.spelling(self.profiles.columns, self.profiles.header, named=False)
        self._idle = [tuple(map(unplugged, vehicle.offers)) for vehicle in devices.vehicles]
        if (rows := self.steps * (self.whole.network.size + len(self.whole.offers))) > MOST_ROWS:
            raise InputError(
                f"horizon.steps: {self.steps:,} steps of this feeder would give {rows:,} rows of results, and the "
                f"limit is {MOST_ROWS:,}; plan at most {MOST_ROWS * self.steps // rows:,} steps at a time"
            )

    def _steady_sun(self) -> list[str]:
        """A warning of the PV systems that nothing dims at night. Any profile of a DER may be meant to."""
        profiled = any(column.startswith("der.") for column in self.profiles.columns)
        units = [each.name for each in self.whole.network.terminals] + [*self.whole.replaced] * (not profiled)
        steady = [name for name in dict.fromkeys(units) if name.startswith("pvsystem.")]
        if self.steps == 1 or not (steady := [name for name in steady if name not in self.timeline.outputs]):
            return []
        return [
            f"{some(steady)}: the file's irradiance holds at every step, day and night. Follow a shape with "
            "loadshapes, or make each a DER and give der.NAME.available in the profiles"
        ]

    def case(self, step: int, now: int | None = None) -> Case:
        """At the step `now`, the vehicles that arrive later are not known, and so never plugged in."""
        place = self.profiles.places[step] if self.profiles.places else f"step {step}"
        faults, known = Faults(place), step if now is None else min(step, now)
        try:
            study = checked(self._columns.with_values(self.profiles.rows[step]), faults)
            shares = self._columns.shares(self.profiles.rows[step])
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
        offers: list[Offer] = [offer for store in self.devices.stores for offer in store.offers]
        for vehicle, idle in zip(self.devices.vehicles, self._idle, strict=True):
            offers += vehicle.offers if vehicle.first <= known and step < vehicle.end else idle
        abilities = _at(self.timeline.abilities, step)
        case = self._binder.bind(study, faults, Moment(offers, self.devices.replaced, abilities, shares, True))[1]
        meter = case.meter
        assert meter
        meter = replace(meter, price=meter.price * (scale := self.horizon.price_scale), q_price=meter.q_price * scale)
        return replace(case, network=self._loaded(case.network, step), meter=meter)

    def checked(self) -> "Day":
        """Raises the first fault that the profiles give any step."""
        for step in range(self.steps):
            self.case(step)
        return self

    def specimens(self, step: int) -> dict[str, Specimen]:
        return _at(self.timeline.specimens, step)

    def samples(self, with_vehicles: bool = True) -> list[Case]:
        """A few steps that show how large each port's power gets, with all vehicles plugged in or none."""
        scales = np.array([row.get("load_scale", self.whole.network.load_scale) for row in self.profiles.rows])
        peak = int(np.argmax(scales * (sum(abs(each) for each in self.timeline.factors.values()) + 1e-9)))
        cases = [self.case(step, now=-1) for step in sorted({peak, self.steps // 2, self.steps // 4})]
        first, plugged = self.first_offer, self.whole.offers[self.first_offer :]
        return [replace(case, offers=case.offers[:first] + plugged) for case in cases] if with_vehicles else cases

    def setting(self, step: int, power_kva: Complexes, load_scale: float, positions: Sequence[Position]) -> Setting:
        """What OpenDSS needs to replay a step."""
        whole, timeline = self.whole, self.timeline
        powers = zip(whole.offers, power_kva.tolist(), strict=True)
        dispatch = [Injection(o.der, o.phase, o.node, o.other, s.real, s.imag, o.nominal) for o, s in powers]
        shaped = [each for each in whole.network.terminals if each.name in timeline.outputs]
        for unit in shaped:
            kva, phase = complex(timeline.outputs[unit.name][step]), int(whole.network.node_phase[unit.node])
            dispatch.append(Injection(unit.name, phase, unit.node, unit.other, kva.real, kva.imag, unit.nominal))
        factors = {name: complex(each[step]) for name, each in timeline.factors.items()}
        loads = [(name, kw * factors[own].real, kvar * factors[own].imag) for name, own, kw, kvar in timeline.loads]
        return Setting(dispatch, load_scale, (*whole.replaced, *(unit.name for unit in shaped)), positions, loads)

    def _loaded(self, network: Network, step: int) -> Network:
        factors, outputs = self.timeline.factors, self.timeline.outputs
        scale = network.load_scale * self.horizon.load_scale

        def now(terminal: Terminal) -> Terminal:
            if terminal.name in factors:
                by = complex(factors[terminal.name][step])
                terms = (
                    t._replace(power=complex(t.power.real * by.real, t.power.imag * by.imag)) for t in terminal.terms
                )
                return replace(terminal, terms=tuple(terms))
            if terminal.name in outputs:
                return replace(
                    terminal, terms=(Term(-complex(outputs[terminal.name][step]) / network.base_kva, 0, False),)
                )
            return terminal

        return with_loads(
            network, tuple(map(now, network.terminals)) if factors or outputs else network.terminals, scale
        )
