"""The file's loads and generators, phase by phase."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from math import sqrt
from typing import NamedTuple

import numpy as np

from feeder3ph.io.opendss.abilities import Properties, read_ability
from feeder3ph.io.opendss.engine import Engine, complexes
from feeder3ph.io.opendss.records import Draw, Pair
from feeder3ph.io.opendss.survey import active_nodes
from feeder3ph.io.opendss.syntax import ScriptError

GENERATORS = ("pvsystem", "generator", "storage")
_ZIP = 8
# The models whose reactive power ignores LoadMult and growth, with its exponent.
FIXED_KVAR = {6: 0.0, 7: 2.0}


class Load(NamedTuple):
    name: str
    phases: list[Draw]
    power: complex  # of one phase at rated voltage, before LoadMult
    zipv: Sequence[float]


def read_loads(engine: Engine) -> list[Load]:
    loads, element, found = engine.dss.Loads, engine.dss.CktElement, []
    more = loads.First()
    while more:
        name, nodes, delta = element.Name().lower(), active_nodes(engine), loads.IsDelta()
        coils = active_coils(engine, delta)
        count = len(coils)
        volts = loads.kV() * 1e3 / (sqrt(3) if count in (2, 3) and not delta else 1)
        power = complex(loads.kW(), loads.kvar()) * 1e3 / count
        if not (volts > 0 and np.isfinite(power)):
            raise ScriptError(f"{name} needs a positive kV, and finite kW and kvar")
        zipv = [float(share) for share in loads.ZipV()] if loads.Model() == _ZIP else []
        terms = _terms(engine, power, zipv)
        band = (0.0, np.inf) if loads.Model() == 2 else (max([loads.Vminpu(), *zipv[6:]]), loads.Vmaxpu())
        phases = [Draw(name, nodes[a], nodes[b], volts, terms, band, count > 1 and not delta) for a, b in coils]
        found.append(Load(name, phases, power, zipv))
        more = loads.Next()
    return found


def active_coils(engine: Engine, delta: bool) -> list[Pair]:
    """For each phase of the active element, the two conductors that it lies between."""
    phases, conductors = engine.dss.CktElement.NumPhases(), engine.dss.CktElement.NumConductors()
    return [(k, (k + 1) % conductors if delta else conductors - 1) for k in range(phases)]


def _terms(engine: Engine, power: complex, zipv: Sequence[float]) -> list[tuple[complex, float, bool]]:
    """The active load's model."""
    loads = engine.dss.Loads
    model, scales = loads.Model(), loads.Status() == 0
    real, reactive = complex(power.real), 1j * power.imag
    if model == _ZIP:
        return [(real * zipv[k] + reactive * zipv[k + 3], 2.0 - k, scales) for k in range(3)]
    if model in FIXED_KVAR:
        return [(real, 0.0, scales), (reactive, FIXED_KVAR[model], False)]
    p, q = (loads.CVRwatts(), loads.CVRvars()) if model == 4 else {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1)}[model]
    return [(real + reactive, float(p), scales)] if p == q else [(real, float(p), scales), (reactive, float(q), scales)]


def measure(engine: Engine, name: str, as_delta: bool = False) -> list[Draw]:
    """What each phase of a load or generator draws in the present solution, at the voltage that it has there.

    `as_delta` gives, for a three-phase wye, the delta that has the same line currents.
    """
    element, delta = engine.dss.CktElement, engine.ask(name, "conn").lower() == "delta"
    nodes, coils = active_nodes(engine), active_coils(engine, delta)
    if as_delta:
        delta, nodes, coils = True, nodes[:3], [(0, 1), (1, 2), (2, 0)]
    potentials, currents = complexes(element.Voltages()), complexes(element.Currents())[: len(coils)]
    across = np.array([potentials[a] - potentials[b] for a, b in coils])
    powers = across * (np.cumsum(currents) if delta else currents).conj()
    if delta and len(coils) == len(nodes) and across.any():
        # Line currents leave open what circulates in a closed delta: take the most even split.
        powers -= across * np.vdot(across, powers - powers.mean()) / np.vdot(across, across)
    return [
        Draw(name, nodes[a], nodes[b], abs(volts), [(power, 0.0, False)], star=len(coils) > 1 and not delta)
        for (a, b), volts, power in zip(coils, across.tolist(), powers.tolist(), strict=True)
    ]


def read_generators(engine: Engine, as_delta: Collection[str] = ()) -> list[Draw]:
    """Each phase of each generator, PV system and storage unit, at its output in the present solution."""
    found = []
    for kind in GENERATORS:
        for name in engine.each(kind):
            phases = measure(engine, name, name in as_delta)
            volts = float(engine.ask(name, "kv")) * 1e3 / (sqrt(3) if phases[0].star else 1)
            least, most = (float(engine.ask(name, key)) * volts for key in ("vminpu", "vmaxpu"))
            ability = replace(read_ability(Properties(engine, name)), band_kv=(least / 1e3, most / 1e3))
            for draw in phases:
                band = (least / draw.volts, most / draw.volts) if draw.volts else draw.band
                found.append(draw._replace(band=band, ability=ability))
    return found
