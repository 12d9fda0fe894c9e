"""Reads what each generator, PV system and storage unit can do, from every property that limits its P or Q."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

from feeder3ph.network.ability import Ability, Region

if TYPE_CHECKING:
    from feeder3ph.io.opendss.engine import Engine

Span = tuple[float, float]
_CONSTANT_IMPEDANCE, _CONSTANT_VOLTAGE = "2", "3"  # values of `model`
# An inverter that gives less than this share of its kVA is off.
_NO_OUTPUT = 1e-9


class Properties:
    """Those of one unit, in the engine's present solution. Powers are over all its phases."""

    def __init__(self, engine: Engine, name: str) -> None:
        self.engine, self.name, self.kind = engine, name, name.partition(".")[0]
        self.kva = abs(self.number("kva"))  # a generator's default follows its kW, sign and all
        element = engine.dss.CktElement
        self.phases, self.output_kw = element.NumPhases(), -element.TotalPowers()[0]
        self.state = dict(zip(map(str.lower, element.AllVariableNames()), element.AllVariableValues(), strict=True))

    def text(self, key: str) -> str:
        return self.engine.ask(self.name, key).lower()

    def number(self, key: str) -> float:
        return float(self.text(key))

    def flag(self, key: str) -> bool:
        return self.text(key).startswith(("y", "t"))

    def percent(self, key: str, of: float) -> float:
        return max(self.number(key), 0.0) * of / 100

    def efficiency(self, dc_kw: float) -> float:
        if not (curve := self.text("effcurve")) or not self.kva:
            return 1.0
        curves = self.engine.dss.XYCurves
        curves.Name(curve)
        curves.X(dc_kw / self.kva)
        return curves.Y() or 1.0

    @property
    def inverter_on(self) -> bool:
        """Between its cut-out and cut-in an inverter stays as it was, which a PV system shows only by its output."""
        if self.kind == "storage":
            return bool(self.state["inverteron"])
        panel_kw = self.state["panelkw"]
        if panel_kw < self.percent("%cutout", self.kva):
            return False
        return panel_kw >= self.percent("%cutin", self.kva) or self.output_kw > _NO_OUTPUT * self.kva


def read_ability(unit: Properties) -> Ability:
    limited_by: list[str] = []
    regions = {"generator": _generator, "pvsystem": _pv_system, "storage": _storage}[unit.kind](unit, limited_by)
    low, high = min(each.p_min_kw for each in regions), max(each.p_max_kw for each in regions)
    if unit.kind == "generator" and high:  # its kW is a setting, which a study may raise as far as its kVA
        high = max(unit.number("kw"), 0.0)
    count = unit.phases
    return Ability(
        unit.name,
        count,
        unit.kva / count,
        tuple(dict.fromkeys(Region._make([*(end / count for end in each[:4]), each.q_per_p]) for each in regions)),
        (low / count, high / count),
        tuple(dict.fromkeys(limited_by)),
        tuple(_cautions(unit)),
        unit.percent("%idlingkw", unit.number("kwrated")) / count if unit.kind == "storage" else 0.0,
    )


def _generator(unit: Properties, limited_by: list[str]) -> list[Region]:
    if unit.flag("usefuel") and unit.number("%fuel") <= unit.number("%reserve"):
        limited_by.append("%Fuel")
        return [Region(0.0, 0.0)]
    kw, absorbs, gives = unit.number("kw"), -inf, inf
    if unit.text("model") == _CONSTANT_VOLTAGE:  # OpenDSS applies them to no other model
        absorbs, gives = sorted(map(unit.number, ("minkvar", "maxkvar")))
        limited_by += ["Minkvar", "Maxkvar"]
    return [Region(min(kw, 0.0), max(kw, unit.kva), absorbs, gives)]


def _pv_system(unit: Properties, limited_by: list[str]) -> list[Region]:
    """It is curtailed through %Pmpp, which leaves the inverter on: cut-in and cut-out go by the panel's power."""
    pmpp = unit.number("pmpp")
    if not unit.inverter_on:
        limited_by += ["Irradiance", "%CutIn", "%CutOut"]
        return _switched_off(unit, pmpp, limited_by)
    available, cap = unit.state["panelkw"] * unit.state["efficiency"], unit.percent("%pmpp", pmpp)
    if min(available, cap) < pmpp:
        limited_by.append("%Pmpp" if cap < available else "Irradiance")
    return _running(unit, (0.0, max(min(available, cap, unit.kva), 0.0)), pmpp, limited_by)


def _storage(unit: Properties, limited_by: list[str]) -> list[Region]:
    rated, stored = unit.number("kwrated"), unit.number("%stored")
    most = min(rated, unit.percent("%kwrated", rated))
    charges, discharges = most * (stored < 100), most * (stored > unit.number("%reserve"))
    limited_by += ["%kWRated"] * (most < rated) + ["%Stored"] * (charges < most) + ["%Reserve"] * (discharges < most)
    # The least power on the DC side that keeps the inverter on, or that starts it.
    least = unit.percent("%cutout", unit.kva)
    if not unit.inverter_on:
        least = max(least, unit.percent("%cutin", unit.kva))
    if not least:
        return _running(unit, (0.0 - charges, discharges), rated, limited_by)
    limited_by += ["%CutIn", "%CutOut"]
    efficiency = unit.efficiency(least)
    spans = (-charges, -least / efficiency), (least * efficiency, discharges)
    running = [each for span in spans if span[0] <= span[1] for each in _running(unit, span, rated, limited_by)]
    return _switched_off(unit, rated, limited_by) + running


def _switched_off(unit: Properties, rated_kw: float, limited_by: list[str]) -> list[Region]:
    if unit.flag("varfollowinverter"):
        limited_by.append("VarFollowInverter")
        return [Region(0.0, 0.0)]
    return _running(unit, (0.0, 0.0), rated_kw, limited_by)


def _running(unit: Properties, span: Span, rated_kw: float, limited_by: list[str]) -> list[Region]:
    """An inverter's outputs with p in `span`.

    It gives no q while |p| < p0 (%PminNoVars), and the share |p| / p1 of its limits while |p| < p1 (%PminkvarMax).
    """
    absorbs, gives = abs(unit.number("kvarmaxabs")), abs(unit.number("kvarmax"))
    p0, p1 = (unit.percent(key, rated_kw) for key in ("%pminnovars", "%pminkvarmax"))
    limited_by += ["kvarMax"] * (gives < unit.kva) + ["kvarMaxAbs"] * (absorbs < unit.kva)
    limited_by += ["%PminNoVars"] * bool(p0) + ["%PminkvarMax"] * (p1 > p0)
    if p1 > p0 and (cut_out := unit.percent("%cutout", unit.kva)):  # OpenDSS starts that ramp no lower
        p0 = max(p0, min(cut_out * unit.efficiency(cut_out), p1))
    if not (p0 or p1):
        return [Region(*span, 0.0 - absorbs, gives)]
    sides = [(0.0 - absorbs, gives)] if absorbs == gives or p1 <= p0 else [(0.0 - absorbs, 0.0), (0.0, gives)]
    regions = [
        Region(low, high, *side, max(-side[0], side[1]) / p1 if p1 > p0 else inf)
        for low, high in ((span[0], min(span[1], -p0)), (max(span[0], p0), span[1]))
        for side in sides
        if low <= high and (low or high)
    ]
    return regions if regions and not p0 else [Region(*span), *regions]


def _cautions(unit: Properties) -> list[str]:
    found = []
    if unit.text("model") == _CONSTANT_IMPEDANCE:
        found.append("Model=2 makes its output vary with the voltage, and it is dispatched as a constant power")
    if unit.kind != "generator" and unit.text("controlmode") == "gfm":
        found.append("ControlMode=GFM and its AmpLimit are not followed: it is dispatched as a grid-following unit")
    if unit.kind != "pvsystem" and (mode := unit.text("dispmode")) not in ("default", "external"):
        found.append(f"DispMode={mode} is not followed: the study decides when it runs")
    return found
