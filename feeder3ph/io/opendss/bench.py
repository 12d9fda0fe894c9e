"""Tries set-points on OpenDSS's own generators, PV systems and storage units. Only the worker imports this.

A replay stands a load in for each unit, and a load obeys any set-point. So a copy of the unit, with all that limits it
and none of the controls that steer it, is also told its set-point on a stiff source, and its output is measured.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

from feeder3ph.io.opendss.abilities import Properties
from feeder3ph.io.opendss.engine import Engine
from feeder3ph.io.opendss.records import ReplayError, Specimen
from feeder3ph.io.opendss.syntax import ScriptError

_INVERTER = "kva kvarmax kvarmaxabs %cutin %cutout varfollowinverter wattpriority pfpriority %pminnovars %pminkvarmax"
_COPIED = {
    "generator": "kva",
    "pvsystem": f"pmpp irradiance temperature {_INVERTER}",
    "storage": f"kwrated %kwrated kwhrated %reserve %stored %idlingkw {_INVERTER}",
}
_CURVES = {"generator": (), "pvsystem": ("effcurve", "p-tcurve"), "storage": ("effcurve",)}
# A set-point on a threshold may be rounded to either side of it, so it is tried this share of the kVA to each side.
_NUDGE = 2e-5
# The engine gives NaN for a reactive power that rounding has put beyond the kVA.
_INSIDE = 1 - 1e-12


def specimen(unit: Properties) -> Specimen:
    settings = {key: unit.text(key) for key in _COPIED[unit.kind].split()}
    # The copy has no past, so its thresholds put it in the state that the unit is in.
    if unit.kind != "generator" and unit.inverter_on:
        settings["%cutin"] = settings["%cutout"]
    elif unit.kind != "generator":
        settings["%cutin"] = settings["%cutout"] = max(settings["%cutin"], settings["%cutout"], key=float)
    curves, found = unit.engine.dss.XYCurves, {}
    for key in _CURVES[unit.kind]:
        if name := unit.text(key):
            curves.Name(name)
            x, y = (" ".join(repr(float(each)) for each in axis) for axis in (curves.XArray(), curves.YArray()))
            found[key] = f"npts={curves.Npts()} xarray=[{x}] yarray=[{y}]"
    pv = unit.kind == "pvsystem"
    text = " ".join(f"{key}={value}" for key, value in settings.items())
    return Specimen(unit.kind, text, found, unit.kva, *((unit.number("pmpp"), unit.number("%pmpp")) if pv else ()))


def outputs(scratch: Path, trials: Mapping[str, tuple[Specimen, complex]]) -> dict[str, complex]:
    """The nearest that each unit comes to its set-point, in kW + j kvar over all phases."""
    best: dict[str, complex] = {}
    for side in (1, -1):
        try:
            found = _solved(_engine(scratch), trials, side)
        except ScriptError as error:
            raise ReplayError(f"OpenDSS rejects a unit's set-point: {error}") from None
        for name, (_, wanted) in trials.items():
            best[name] = min(best.get(name, found[name]), found[name], key=lambda each: abs(each - wanted))
        trials = {
            name: (unit, wanted)
            for name, (unit, wanted) in trials.items()
            if abs(best[name] - wanted) > 2 * _NUDGE * unit.kva
        }
        if not trials:
            break
    return best


@cache
def _engine(scratch: Path) -> Engine:
    return Engine(scratch, lambda _: None)


def _solved(engine: Engine, trials: Mapping[str, tuple[Specimen, complex]], side: int) -> dict[str, complex]:
    engine.run("Clear", "New Circuit.bench basekv=12.47 mvasc3=1e9 mvasc1=1e9")
    for k, (unit, wanted) in enumerate(trials.values()):
        engine.run(*(f"New XYCurve.{key}{k} {points}" for key, points in unit.curves.items()))
        curves = " ".join(f"{key}={key}{k}" for key in unit.curves)
        engine.run(f"New {unit.kind}.u{k} bus1=sourcebus kv=12.47 {unit.settings} {curves}")
        power = wanted + side * _NUDGE * unit.kva
        power *= min(1.0, _INSIDE * unit.kva / abs(power)) if power else 1
        if unit.kind == "pvsystem":  # it can only be curtailed, and from no more than the file allows
            percent = min(max(100 * power.real / unit.pmpp_kw, 0.0), unit.pmpp_percent) if unit.pmpp_kw else 0.0
            engine.run(f"~ %pmpp={percent!r} kvar={power.imag!r}")
        else:
            engine.run(f"~ kw={power.real!r} kvar={power.imag!r}")
    if not engine.solve():
        raise ScriptError("its power flow does not converge")
    found = {}
    for k, (name, (unit, _)) in enumerate(trials.items()):
        engine.dss.Circuit.SetActiveElement(f"{unit.kind}.u{k}")
        found[name] = -complex(*engine.dss.CktElement.TotalPowers())
    return found
