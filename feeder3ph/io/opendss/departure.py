"""Compares the feeder as its script leaves it with the model of it, at the script's own load."""

from collections import defaultdict
from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from feeder3ph.io.opendss.commands import MAX_ITERATIONS
from feeder3ph.io.opendss.engine import Engine
from feeder3ph.io.opendss.loads import GENERATORS
from feeder3ph.io.opendss.records import Draw, Reading, some

NOTABLE = 0.01
# Where the elements' own differences come to less than this share of all their power, the import needs no solving for.
NEGLIGIBLE = 1e-4
# A smaller import, as a share of all the elements' power, is mostly what generation leaves of the load.
LEAST_IMPORT = 0.05
# An element is named if it differs by this share of the largest difference.
WORTH_NAMING = 0.01


class AsWritten(NamedTuple):
    import_kva: complex
    drawn_kva: dict[str, complex]  # by load and generator
    volts: dict[str, complex]  # by node
    load_scale: float
    shaped: str  # the solution mode or load model that moves every element, if any


def measure(engine: Engine) -> AsWritten:
    """The engine's present solution."""
    element, solution = engine.dss.CktElement, engine.dss.Solution
    drawn, loads = {}, engine.dss.Loads
    more = loads.First()
    while more:
        drawn[element.Name().lower()] = complex(*element.TotalPowers())
        more = loads.Next()
    drawn |= {name: complex(*element.TotalPowers()) for kind in GENERATORS for name in engine.each(kind)}
    mode = solution.ModeID().lower()
    shaped = f"in {mode} mode" if mode != "snap" else "with LoadModel=Admittance" * (solution.LoadModel() != 1)
    volts = dict(zip(engine.node_names(), engine.volts().tolist(), strict=True))
    return AsWritten(_import_kva(engine), drawn, volts, solution.LoadMult(), shaped)


def before_changes(engine: Engine) -> AsWritten | None:
    """The script at the time and in the mode that it ends in, with its controls where they are; if that converges."""
    solution = engine.dss.Solution
    engine.run(f"Set MaxIterations={MAX_ITERATIONS}", "_InitSnap", "_SolveNoControl")
    if solution.Converged() and np.isfinite(engine.volts()).all():
        return measure(engine)
    engine.forget_divergence()
    return None


def _import_kva(engine: Engine) -> complex:
    return -complex(*engine.dss.Circuit.TotalPower())


def report(engine: Engine, reading: Reading, written: AsWritten) -> None:
    """Warns of a notable difference. The engine holds the model, at the script's own load and taps."""
    volts = [*(written.volts.get(f"{bus}.{number}", 0j) for bus, number in reading.nodes), 0j]
    phases: dict[str, list[Draw]] = defaultdict(list)
    for draw in reading.draws:
        phases[draw.name].append(draw)
    # At the script's voltages, so that an element which only follows the voltage is not taken for a cause.
    modelled = {name: _drawn_kva(phases[name], volts, written.load_scale) for name in written.drawn_kva}
    # A load without a supply stays the impedance that it is as written.
    modelled |= {name: written.drawn_kva[name] for name in reading.unserved if not phases[name]}
    apart = {name: abs(kva - written.drawn_kva[name]) for name, kva in modelled.items()}
    gross = sum(max(abs(kva), abs(written.drawn_kva[name])) for name, kva in modelled.items())
    if not sum(apart.values()) > NEGLIGIBLE * gross:
        return
    theirs, ours = written.import_kva, _import_kva(engine) if engine.solve_tightly() else None
    if ours is None:
        size = f"the script as written imports {_figures(theirs)}, and this model has no power flow at that load"
    else:
        change, least = ours - theirs, LEAST_IMPORT * gross
        share = max(abs(change.real) / max(abs(theirs.real), least), abs(change) / max(abs(theirs), least))
        if max(share, sum(apart.values()) / gross) <= NOTABLE:
            return
        reading.imports_kw = theirs.real, ours.real
        percent = f" ({change.real / abs(theirs.real):+.1%} in kW)" if abs(theirs.real) > NOTABLE * least else ""
        size = f"the script as written imports {_figures(theirs)}, and this model {_figures(ours)}"
        size += percent
    most = max(apart.values())
    names = sorted((name for name in apart if apart[name] >= WORTH_NAMING * most), key=lambda name: -apart[name])
    # Only the first few are shown, and a description asks the engine.
    causes = [
        f"{name} ({_cause(engine, reading, name, phases[name], volts, written.shaped)}draws "
        f"{written.drawn_kva[name].real:z,.1f} kW as written and {modelled[name].real:z,.1f} kW here)"
        for name in names[:3]
    ]
    reading.warnings.append(
        f"at a load scale of {written.load_scale:g}, {size}. Here every load keeps its declared model at any "
        f"voltage, and every generator one output. The difference comes from {some([*causes, *names[3:]], 3)}"
    )


def _drawn_kva(phases: Sequence[Draw], volts: Sequence[complex], load_scale: float) -> complex:
    total = 0j
    for draw in phases:
        if ratio := abs(volts[draw.node] - volts[draw.other]) / draw.volts:
            total += sum(power * ratio**order * (load_scale if scales else 1) for power, order, scales in draw.terms)
    return total / 1e3


def _cause(
    engine: Engine, reading: Reading, name: str, phases: Sequence[Draw], volts: Sequence[complex], shaped: str
) -> str:
    if not phases:
        return "open or cut off; "
    for draw in phases:
        pu = abs(volts[draw.node] - volts[draw.other]) / draw.volts
        if not draw.band[0] <= pu <= draw.band[1]:
            base_kv = reading.base_kv[reading.nodes[max(draw.node, draw.other)][0]]
            bus = f"a {base_kv * sqrt(3):.4g} kV bus" + f" with {base_kv:.4g} kV to ground" * (len(phases) == 1)
            side = "below its vminpu" if pu < draw.band[0] else "above its vmaxpu"
            return f"kV={float(engine.ask(name, 'kv')):g} on {bus}, so at {pu:.3f} pu and {side}; "
    return f"the script ends {shaped}; " * bool(shaped)


def _figures(kva: complex) -> str:
    return f"{kva.real:z,.1f} kW and {kva.imag:z,.1f} kvar"
