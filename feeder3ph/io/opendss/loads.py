"""The file's loads and generators, phase by phase."""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from feeder3ph.io.opendss.engine import Engine, complexes
from feeder3ph.io.opendss.records import Draw, Pair
from feeder3ph.io.opendss.survey import active_nodes
from feeder3ph.io.opendss.syntax import ScriptError

_ZIP = 8


class Load(NamedTuple):
    name: str
    phases: list[Draw]  # those that are not switched open
    whole: bool  # none is
    power: complex  # of one phase at rated voltage, before LoadMult and growth
    zipv: Sequence[float]


def read_loads(engine: Engine) -> list[Load]:
    loads, element, found = engine.dss.Loads, engine.dss.CktElement, []
    growing = engine.dss.Solution.Year() != 0
    if growing:  # the engine shows a load's growth only in its admittance
        load_scale = engine.dss.Solution.LoadMult()
        engine.run("Set LoadMult=1", "BuildY", f"Set LoadMult={load_scale!r}")
    more = loads.First()
    while more:
        name, nodes, count, delta = element.Name().lower(), active_nodes(engine), element.NumPhases(), loads.IsDelta()
        volts = loads.kV() * 1e3 / (sqrt(3) if count in (2, 3) and not delta else 1)
        power = complex(loads.kW(), loads.kvar()) * 1e3 / count
        if not (volts > 0 and np.isfinite(power)):
            raise ScriptError(f"{name} needs a positive kV, and numbers for kW and kvar")
        coils = _coils(count, len(nodes), delta)
        growth = abs(complexes(element.YPrim())[coils[0][1]] / power) * volts**2 if growing and power else 1.0
        zipv = loads.ZipV() if loads.Model() == _ZIP else ()
        terms = _terms(engine, power, growth, zipv)
        band = max([loads.Vminpu(), *zipv[6:]]), loads.Vmaxpu()
        if loads.Model() == 2:
            band = 0.0, np.inf
        if element.IsOpen(1, 0):
            coils = [(a, b) for a, b in coils if not (element.IsOpen(1, a + 1) or element.IsOpen(1, b + 1))]
        phases = [Draw(name, nodes[a], nodes[b], volts, terms, band, count > 1 and not delta) for a, b in coils]
        found.append(Load(name, phases, len(phases) == count, power, zipv))
        more = loads.Next()
    return found


def _coils(phases: int, conductors: int, delta: bool) -> list[Pair]:
    return [(k, (k + 1) % conductors if delta else conductors - 1) for k in range(phases)]


def _terms(engine: Engine, power: complex, growth: float, zipv: Sequence[float]) -> list[tuple[complex, float, bool]]:
    """The active load's model. LoadMult and growth leave the reactive power of models 6 and 7 alone."""
    loads = engine.dss.Loads
    model, scales = loads.Model(), loads.Status() == 0
    real, reactive = complex(power.real * growth), 1j * power.imag * growth
    if model == _ZIP:
        return [(real * zipv[k] + reactive * zipv[k + 3], 2.0 - k, scales) for k in range(3)]
    if model in (6, 7):
        return [(real, 0.0, scales), (1j * power.imag, 0.0 if model == 6 else 2.0, False)]
    p, q = (loads.CVRwatts(), loads.CVRvars()) if model == 4 else {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1)}[model]
    return [(real + reactive, float(p), scales)] if p == q else [(real, float(p), scales), (reactive, float(q), scales)]


def read_generators(engine: Engine) -> list[Draw]:
    """Each phase of each generator, PV system and storage unit, at its output in the present solution."""
    element, found = engine.dss.CktElement, []
    for kind in ("generator", "pvsystem", "storage"):
        for name in engine.each(kind):
            nodes, count = active_nodes(engine), element.NumPhases()
            delta = engine.ask(name, "conn").lower() == "delta"
            coils = _coils(count, len(nodes), delta)
            potentials, currents = complexes(element.Voltages()), complexes(element.Currents())[:count]
            across = np.array([potentials[a] - potentials[b] for a, b in coils])
            powers = across * (np.cumsum(currents) if delta else currents).conj()
            if delta and count == len(nodes) and across.any():
                # Line currents leave open what circulates in a closed delta: take the most even split.
                powers -= across * np.vdot(across, powers - powers.mean()) / np.vdot(across, across)
            kva = float(engine.ask(name, "kva"))
            low, high = _range_kw(engine, name, kva)
            star = count > 1 and not delta
            for (a, b), power in zip(coils, powers.tolist(), strict=True):
                draw = Draw(name, nodes[a], nodes[b], 1.0, [(power, 0.0, False)], star=star)
                found.append(draw._replace(rating_kw=(low / count, high / count), rating_kva=kva / count))
    return found


def _range_kw(engine: Engine, name: str, kva: float) -> tuple[float, float]:
    """The least and the most that the active unit could inject now."""

    def number(key: str) -> float:
        return float(engine.ask(name, key))

    if name.startswith("generator."):
        return min(number("kw"), 0.0), max(number("kw"), 0.0)
    if name.startswith("storage."):
        rated, stored = number("kwrated"), number("%stored")
        return -rated if stored < 100 else 0.0, rated if stored > number("%reserve") else 0.0
    element = engine.dss.CktElement
    state = dict(zip(map(str.lower, element.AllVariableNames()), element.AllVariableValues(), strict=True))
    if state["panelkw"] < kva * number("%cutout") / 100:
        return 0.0, 0.0
    return 0.0, min(state["panelkw"] * state["efficiency"], number("pmpp") * number("%pmpp") / 100, kva)
