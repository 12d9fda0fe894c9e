"""What the feeder's own elements do over a horizon: the loads' and generators' shapes, the sun, and the stores' energy.

Each follows the mean of its shape over a step. Shapes wrap, and point k of an evenly spaced one, from 1, holds until k
intervals have passed. Only the worker imports this.
"""

from functools import cache
from math import copysign, isclose, sqrt

import numpy as np

from feeder3ph.io.opendss.abilities import Properties, read_ability
from feeder3ph.io.opendss.bench import specimen
from feeder3ph.io.opendss.engine import Engine
from feeder3ph.io.opendss.loads import FIXED_KVAR
from feeder3ph.io.opendss.records import Reading, Timeline, some
from feeder3ph.io.opendss.survey import items
from feeder3ph.support.arrays import Complexes, Reals


def means(values: Reals, interval: float, hours: Reals, edges: Reals, held: bool = False) -> Reals:
    """Between each two `edges`. Without an `interval` the values are at `hours`, and joined by straight lines,
    or else `held` until the next."""
    if len(values) < 2 or not (interval or (len(hours) and hours[-1] > 0)):
        return np.full(len(edges) - 1, values[0] if len(values) else 1.0)
    if interval:
        knots, left, right = interval * np.arange(len(values) + 1), values, values
    else:
        knots, left, right = np.r_[0, hours], np.roll(values, 1), np.roll(values, int(held))
    widths = np.diff(knots)
    areas = np.r_[0, np.cumsum(widths * (left + right) / 2)]
    laps, within = np.divmod(edges, knots[-1])
    k = np.minimum(np.searchsorted(knots, within, "right") - 1, len(values) - 1)
    past = within - knots[k]
    reached = left[k] + (right[k] - left[k]) * past / np.where(widths[k] > 0, widths[k], 1)
    return np.diff(laps * areas[-1] + areas[k] + past * (left[k] + reached) / 2) / np.diff(edges)


class _Later(Properties):
    """A unit that the engine no longer solves, in a state that is set from outside."""

    def __init__(self, engine: Engine, name: str) -> None:
        self.engine, self.name, self.kind = engine, name, name.partition(".")[0]
        self.known: dict[str, str] = {}
        self.kva, self.phases = abs(self.number("kva")), int(self.number("phases"))
        self.output_kw, self.state = 0.0, {"inverteron": 0.0}  # a store may have to start at any step

    def text(self, key: str) -> str:
        if key not in self.known:
            self.known[key] = super().text(key)
        return self.known[key]


class _Reader:
    def __init__(self, engine: Engine, kind: str | None, edges: Reals) -> None:
        self.engine, self.kind, self.edges = engine, kind, edges
        self.shape = cache(self._shape)

    def named(self, element: str, prefix: str = "") -> str:
        """As in OpenDSS, a daily shape also serves a year, except for a generator."""
        stand_in = () if element.startswith("generator.") else ("daily",)
        kinds = {"yearly": ("yearly", *stand_in), "daily": ("daily",), None: ()}[self.kind]
        return next(filter(None, (self.engine.ask(element, prefix + kind) for kind in kinds)), "")

    def _shape(self, name: str) -> tuple[Reals, Reals | None, bool]:
        """P, Q if it has its own, and whether they are in kW rather than multipliers."""
        shapes = self.engine.dss.LoadShape
        shapes.Name(name)
        count, interval = shapes.Npts(), shapes.HrInterval()
        p, q, hours = (np.array(each, float)[:count] for each in (shapes.PMult(), shapes.QMult(), shapes.TimeArray()))
        has_q = len(q) == count and (count > 1 or q.any())
        held = self.engine.ask(f"loadshape.{name}", "interpolation").lower() == "edge"
        return (
            means(p, interval, hours, self.edges, held),
            means(q, interval, hours, self.edges, held) if has_q else None,
            shapes.UseActual(),
        )

    def factors(self, element: str) -> Complexes | None:
        """For the kW and, as the imaginary part, the kvar of a load or generator."""
        if not (name := self.named(element)) or self.engine.ask(element, "status").lower() == "fixed":
            return None
        p, q, actual = self.shape(name)
        if actual:
            kw, kvar = (float(self.engine.ask(element, key)) for key in ("kw", "kvar"))
            p, q = p / kw if kw else 0 * p, None if q is None else q / kvar if kvar else 0 * q
        steady = element.startswith("load.") and int(self.engine.ask(element, "model")) in FIXED_KVAR
        return p + 1j * (1.0 if steady else p if q is None else q)

    def weather(self, unit: _Later) -> Reals | None:
        """(steps, 3): a PV system's irradiance, its temperature, and the kW of its panels."""
        dss, sun, heat = self.engine.dss, self.named(unit.name), self.named(unit.name, "t")
        if not sun and not heat:
            return None
        degrees = np.full(len(self.edges) - 1, unit.number("temperature"))
        if heat:
            dss.Circuit.SetActiveClass("tshape")  # it is no circuit element, so `ask` cannot reach it
            dss.ActiveClass.Name(heat)
            values, hours = (np.array(items(dss.Properties.Value(key)), float) for key in ("temp", "hour"))
            degrees = means(values, float(dss.Properties.Value("interval")), hours, self.edges)
        derating, curves = np.ones(len(degrees)), dss.XYCurves
        if curve := unit.text("p-tcurve"):
            curves.Name(curve)
            for step, value in enumerate(degrees.tolist()):
                curves.X(value)
                derating[step] = curves.Y()
        irradiance = unit.number("irradiance") * (self.shape(sun)[0] if sun else np.ones(len(degrees)))
        return np.c_[irradiance, degrees, unit.number("pmpp") * irradiance * derating]


def _under_sun(unit: _Later, weather: Reals, held_kva: complex, found: Timeline) -> None:
    """Its ability at each step, and its output if it is not dispatched: at its power factor, or else at its kvar."""
    abilities, outputs, factor = [], [], unit.number("pf")
    slope = copysign(sqrt(max(1 / factor**2 - 1, 0)), factor) if factor else 0.0
    follows = isclose(held_kva.imag, slope * held_kva.real, rel_tol=1e-3, abs_tol=1e-6 * unit.kva)
    for irradiance, degrees, kw in weather.tolist():
        unit.known |= {"irradiance": repr(irradiance), "temperature": repr(degrees)}
        unit.state = {"panelkw": kw, "efficiency": unit.efficiency(kw)}
        abilities.append(ability := read_ability(unit))
        found.specimens.setdefault(unit.name, []).append(specimen(unit))
        p = unit.output_kw = ability.p_kw[1]  # which keeps the inverter on down to its cut-out
        wanted = complex(p, slope * p if follows else held_kva.imag / unit.phases)
        region = min(ability.regions, key=lambda each: each.distance(wanted))
        reach = min(ability.kva, region.q_per_p * p if region.q_per_p < np.inf else np.inf)
        q = min(max(wanted.imag, region.q_min_kvar, -reach), region.q_max_kvar, reach)
        outputs.append(complex(min(p, sqrt(ability.kva**2 - q**2)), q))
    found.abilities[unit.name], found.outputs[unit.name] = abilities, np.array(outputs)


def _store(unit: _Later, timeline: Timeline) -> dict[str, float]:
    """By the keys of a [[storage]], and `in` and `out` for its efficiencies."""
    shares = {"initial": "%stored", "reserve": "%reserve", "in": "%effcharge", "out": "%effdischarge"}
    found = {name: min(unit.percent(key, 1.0), 1.0) for name, key in shares.items()}
    unit.known |= {"%stored": "50", "%reserve": "0"}  # what it can do when it is neither full nor empty
    ability = read_ability(unit)
    timeline.abilities[unit.name], timeline.specimens[unit.name] = [ability], [specimen(unit)]
    found |= {"kwh": unit.number("kwhrated"), "p_max_kw": ability.p_kw[1], "kva": ability.kva}
    found["absorbs"] = -min(region.q_min_kvar for region in ability.regions)
    found["gives"] = max(region.q_max_kvar for region in ability.regions)
    return found | {"idling_kw": ability.idling_kw}


def read_timeline(
    engine: Engine, reading: Reading, kind: str | None, start: float, hours: float, steps: int
) -> Timeline:
    reader, found, plain = _Reader(engine, kind, start + hours * np.arange(steps + 1)), Timeline(), []
    held: dict[str, list[complex]] = {}
    for each in reading.recipe.held:
        held.setdefault(each.label, []).append(complex(each.p_kw, each.q_kvar))
    for name in dict.fromkeys(draw.name for draw in reading.draws):
        if name.startswith("storage."):
            found.stores[name] = _store(_Later(engine, name), found)
        elif name.startswith("pvsystem."):
            if (weather := reader.weather(unit := _Later(engine, name))) is not None:
                _under_sun(unit, weather, sum(held[name]), found)
        elif (factors := reader.factors(name)) is None:
            plain += [name] * name.startswith("load.")
        elif name in held:
            mean = sum(held[name]) / len(held[name])
            found.outputs[name] = mean.real * factors.real + 1j * mean.imag * factors.imag
        else:
            found.factors[name] = factors
    followers = {name: name for name in found.factors} | reading.recipe.stand_ins
    for name in engine.each("load"):
        if followers.get(name) in found.factors:
            engine.dss.Loads.Name(name.partition(".")[2])
            power = engine.dss.Loads.kW(), engine.dss.Loads.kvar()
            found.loads.append((name, followers[name], *power))
    if fuelled := [name for name in held if name.startswith("generator.") and _Later(engine, name).flag("usefuel")]:
        found.warnings.append(f"{some(fuelled)}: the plan does not count the fuel that is used (UseFuel)")
    if kind and plain:
        found.warnings.append(f"{len(plain)} of the loads follow no {kind} shape, and stay as they are: {some(plain)}")
    return found
