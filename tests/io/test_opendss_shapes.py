"""Shapes over a horizon, against OpenDSS's own time series in fine steps."""

import numpy as np
import pytest
from small_feeders import stock, write

from feeder3ph import Study
from feeder3ph.io.inputs import load
from feeder3ph.io.opendss import Feeder

UNEVEN = "npts=4 interval=0 hour=[1 2.5 4 6] mult=[0.4 1 0.7 0.4]"
LOAD, GENERATOR = "Load.x bus1=b kv=12.47 kw=200 kvar=50", "Generator.x bus1=b kv=12.47 kw=200 kvar=50"


@pytest.mark.parametrize(
    ("shape", "element", "mode"),
    [
        (UNEVEN, f"{LOAD} daily=s", "daily"),
        (f"{UNEVEN} interpolation=edge", f"{LOAD} daily=s", "daily"),
        (UNEVEN, f"{LOAD} daily=s", "yearly"),
        (UNEVEN, f"{LOAD} yearly=s", "daily"),
        (UNEVEN, f"{LOAD} daily=s status=exempt", "daily"),
        (UNEVEN, f"{GENERATOR} yearly=s", "yearly"),
        (UNEVEN, f"{GENERATOR} daily=s", "yearly"),
    ],
)
def test_a_step_has_the_mean_of_opendsss_power(tmp_path, shape, element, mode):
    path, name, fine = write(tmp_path, f"New Loadshape.s {shape}\nNew {element}"), element.split()[0].lower(), 120
    dss, kw = stock(path, f"Set mode={mode} number=1 stepsize={3600 / fine}s", "Set hour=1"), []
    for _ in range(4 * fine):
        dss.Solution.Solve()
        dss.Circuit.SetActiveElement(name)
        kw.append(abs(sum(dss.CktElement.Powers()[::2])))
    with Feeder(path) as feeder:
        found = feeder.timeline(mode, 1.0, 1.0, 4)
    ours = 3 * found.outputs[name].real if name in found.outputs else 200 * found.factors.get(name, np.ones(4)).real
    assert ours == pytest.approx(np.reshape(kw, (4, fine)).mean(axis=1), rel=0.02)


@pytest.mark.parametrize(
    ("horizon", "dispatched", "warned"),
    [
        ({}, False, True),
        ({}, True, True),
        ({"loadshapes": "daily"}, False, False),
        ({"loadshapes": "daily"}, True, False),
        ({"profiles": {"der.pvsystem.roof.available": [0, 1]}}, True, False),
    ],
)
def test_a_pv_system_that_would_shine_all_night_draws_a_warning(tmp_path, horizon, dispatched, warned):
    sun = "New Loadshape.sun npts=2 interval=1 mult=[0 1]\nNew PVSystem.roof bus1=b kv=12.47 kva=60 pmpp=50 daily=sun"
    ders = [{"element": "pvsystem.roof", "price": 0}] * dispatched
    with load(Study(write(tmp_path, sun), grid={"price": 0.1}, der=ders, horizon={"steps": 2} | horizon)) as inputs:
        assert any("day and night" in warning for warning in inputs.day.warnings) == warned
