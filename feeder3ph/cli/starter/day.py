"""Makes a starter study a day: made-up profiles, a solar plant, a store and a vehicle.

The DERs and the store may stay off, and the vehicle may charge evenly. So limits that hold in those power flows make
the day feasible.
"""

import math
from dataclasses import replace

import numpy as np

from feeder3ph.cli.starter.plan import Plan, for_feeder
from feeder3ph.formulation.forms import formulate
from feeder3ph.io.inputs import Inputs, load
from feeder3ph.network.powerflow import PowerFlow, PowerFlowError
from feeder3ph.study import Ev, Horizon, Storage
from feeder3ph.support.errors import InputError

# By the hour from midnight: a home's load, and a price with a dip at noon and a peak in the evening.
LOAD = 62, 58, 56, 55, 56, 61, 72, 83, 85, 81, 78, 77, 76, 75, 75, 78, 86, 95, 100, 99, 94, 86, 77, 68
CENTS = 7, 6.5, 6, 6, 6.2, 7, 9, 12, 12.5, 10, 8, 6.5, 5.5, 5.5, 6, 8, 11, 16, 20, 19, 15, 12, 9.5, 8
SUNRISE, SUNSET = 6, 19
STORE_HOURS, CHARGER_KW, STAY_HOURS = 4, 7.0, 7


def _horizon(inputs: Inputs, sunny: bool) -> Horizon:
    """On the feeder's own shapes, if its loads have any."""
    assert inputs.feeder
    shapes = next((kind for kind in ("daily", "yearly") if inputs.feeder.timeline(kind, 0, 1, 24).factors), None)
    profiles = {"grid.price": [round(cents / 100, 4) for cents in CENTS]}
    if shapes is None:
        profiles["load_scale"] = [round(inputs.case.network.load_scale * percent / 100, 4) for percent in LOAD]
    if sunny:
        heights = (math.sin(math.pi * (hour + 0.5 - SUNRISE) / (SUNSET - SUNRISE)) for hour in range(24))
        profiles["der.solar.available"] = [round(max(height, 0.0), 2) for height in heights]
    return Horizon(steps=24, profiles=profiles, loadshapes=shapes)  # type: ignore[arg-type]


def for_day(inputs: Inputs) -> Plan:
    if inputs.feeder is None:
        raise InputError(f"{inputs.study.feeder}: a day is planned on an OpenDSS feeder, not a MATPOWER case")
    study = for_feeder(inputs).study
    study = replace(study, horizon=_horizon(inputs, bool(study.der)))
    if study.der:
        first, last, kw = study.der[0], study.der[-1], study.der[0].p_max_kw or 0.0
        phases = sum(offer.der == first.name for offer in inputs.bind(replace(study, horizon=None)).offers)
        store = Storage(name="battery", bus=first.bus, conn=first.conn, p_max_kw=kw, kwh=STORE_HOURS * phases * kw)
        rating = min(CHARGER_KW, last.p_max_kw or 0.0)
        car = Ev(name="car", bus=str(last.bus), conn=last.conn, max_kw=rating, kwh=3 * rating, depart=STAY_HOURS)
        study = replace(study, der=[replace(first, name="solar", price=0), *study.der[1:]], storage=[store], ev=[car])
    states = []
    with load(study) as planned:
        day = planned.day
        assert day
        for step in range(day.steps):
            model, power = formulate(day.case(step)), np.zeros(len(day.whole.offers), complex)
            for vehicle in day.devices.vehicles if step < STAY_HOURS else ():
                power[-len(vehicle.offers) :] = -vehicle.kwh / STAY_HOURS / len(vehicle.offers)
            try:
                states.append(PowerFlow(model.network, model.ports).solve(model.injection(power)))
            except PowerFlowError as error:
                raise InputError(f"{study.feeder}: no limits can be chosen, since at hour {step} {error}") from None
    limited = for_feeder(inputs, states)
    return Plan(replace(study, limits=limited.study.limits), limited.notes)
