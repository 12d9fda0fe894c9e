"""Rewrites of what the engine accepts but then solves unreliably. Each gives the commands that do it."""

from feeder3ph.io.opendss.engine import Engine, complexes
from feeder3ph.io.opendss.loads import FIXED_KVAR, GENERATORS, active_coils, read_loads
from feeder3ph.io.opendss.records import Reading, some
from feeder3ph.io.opendss.syntax import ScriptError, quoted

_WHOLE_MATRIX = 2
# What the engine itself puts under a solidly grounded star point.
_SOLID_OHMS = 1e-6


def disable_open_units(engine: Engine, reading: Reading) -> list[str]:
    """The engine goes on injecting current through an opened load or generator, and may then diverge."""
    element, found = engine.dss.CktElement, []
    for kind in ("load", *GENERATORS):
        for name in engine.each(kind):
            if element.IsOpen(1, 0):
                if not all(element.IsOpen(1, phase + 1) for phase in range(element.NumPhases())):
                    raise ScriptError(f"{name} is open on only some phases: define it as single-phase elements")
                reading.left_out.append(f"{name} (open)")
                found.append(f"Disable {quoted(name)}")
    return found


def ground_star_points(engine: Engine, reading: Reading) -> list[str]:
    """The engine's iteration cancels a load's Rneut: soon if it is large, and if it is 0 too slowly to notice."""
    loads, element, found, ignored = engine.dss.Loads, engine.dss.CktElement, [], []
    more = loads.First()
    while more:
        if loads.Rneut() >= 0 and not loads.IsDelta() and (number := element.NodeOrder()[-1]):
            name, bus = element.Name().lower(), element.BusNames()[0].partition(".")[0]
            found.append(f"Edit {quoted(name)} rneut=-1")
            if loads.Rneut() or loads.Xneut():
                ignored.append(name)
            else:
                reactor = f"Reactor.{reading.recipe.prefix}_earth{len(found)}"
                found.append(f"New {reactor} phases=1 bus1={quoted(f'{bus}.{number}')} r={_SOLID_OHMS} x=0")
        more = loads.Next()
    if ignored:
        reading.warnings.append(
            f"Rneut and Xneut of {some(ignored)} have no effect on OpenDSS's converged power flow, nor on this one: "
            "ground the star point with a Reactor"
        )
    return found


def fix_growth(engine: Engine, reading: Reading) -> list[str]:
    """Writes the year's growth into each load and returns to year 0, where the loads that we add do not grow."""
    loads, solution, found = engine.dss.Loads, engine.dss.Solution, []
    if not solution.Year():
        return []
    # The engine shows a load's growth only in its admittance.
    load_scale = solution.LoadMult()
    engine.run("Set LoadMult=1", "BuildY")
    solution.BuildYMatrix(_WHOLE_MATRIX, True)
    for load in read_loads(engine):
        if load.power:
            loads.Name(load.name.partition(".")[2])
            admittance = complexes(engine.dss.CktElement.YPrim())[active_coils(engine, loads.IsDelta())[0][1]]
            growth = float(abs(admittance / load.power)) * load.phases[0].volts ** 2
            kvar = loads.kvar() * (1 if loads.Model() in FIXED_KVAR else growth)
            found.append(f"Edit {quoted(load.name)} kw={loads.kW() * growth!r} kvar={kvar!r}")
    engine.run(f"Set LoadMult={load_scale!r}")
    reading.frozen.append(f"load growth: at year {solution.Year()}")
    return [*found, "Set Year=0"]


REWRITES = disable_open_units, ground_star_points, fix_growth
