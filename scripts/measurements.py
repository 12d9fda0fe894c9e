"""One measurement for benchmark.py: `python scripts/measurements.py NAME ARGUMENT...` prints it as JSON."""

import json
import resource
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import feeder3ph
from feeder3ph.certify.polish import unit_bounds
from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.guess import cold_starts
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Basis, Smooth
from feeder3ph.io.inputs import Inputs, load
from feeder3ph.io.study_file import draft
from feeder3ph.network.model import GROUND
from feeder3ph.pipeline import Pipeline
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.relaxation.relaxed import Relaxation
from feeder3ph.solvers.blocks import Request
from feeder3ph.solvers.external import ExternalSolver
from feeder3ph.solvers.ipopt import Ipopt
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.study.binding import Binder
from feeder3ph.study.case import Case
from feeder3ph.study.options import Options
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.ranks import Ranks
from feeder3ph.support.sparse import widened
from partition.greedy import solver_work

WORLD = Ranks.launched()
SCALES = np.linspace(0.5, 1.5, 100).tolist()
Figures = dict[str, Any]


def _case(study: str) -> Case:
    with load(study) as inputs:
        return inputs.case


def _relaxation(study: str) -> Relaxation:
    model = formulate(_case(study))
    return Relaxation(model, Geometry(model, lay_out(model), WORLD), TreeSolver())


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def solve(study: str | feeder3ph.Study, options: str = "{}") -> Figures:
    result = feeder3ph.solve(study, comm=WORLD.comm, **json.loads(options))
    megabytes = _peak_megabytes()
    kept = {name: getattr(result, name) for name in ("cost", "gap", "areas", "admm")}
    return {
        **kept,
        **result.seconds,
        "seconds": result.seconds["build"] + result.seconds["solve"],
        "megabytes": megabytes,
    }


def baseline(study: str) -> Figures:
    """Ipopt on node voltages and port currents, with every limit, from the file's own voltages. Building counts."""
    case = _case(study)
    started, model = time.perf_counter(), formulate(case)
    program, basis, guess = model.program, Basis.nodal(model), cold_starts(model)[1]
    rows = np.flatnonzero(program.kind != Kind.SOURCE)
    smooth = Smooth(model, basis, rows)
    found = Ipopt(smooth, widened(basis.ties, (len(basis.tied_to), smooth.size))).solve(
        basis.unknowns(model.state(guess.voltages, guess.variables), guess.variables),
        unit_bounds(smooth.size - len(guess.variables), smooth.size),
        (np.r_[program.low[rows], basis.tied_to], np.r_[program.high[rows], basis.tied_to]),
        Deadline(),
    )
    assert found.solved
    return {"seconds": time.perf_counter() - started, "cost": smooth.cost(found.unknowns) * model.unit}


def relaxation(study: str, name: str) -> Figures:
    """Clarabel is charged only its own time, and not CVXPY's."""
    relaxed, solver = _relaxation(study), TreeSolver() if name == "tree" else ExternalSolver(name)
    problem, started = relaxed.lift().problem, time.perf_counter()
    bound = solver(problem, Request(1e-7)).bound * relaxed.model.unit
    return {"seconds": getattr(solver, "seconds", time.perf_counter() - started), "bound": bound}


def traffic(study: str) -> Figures:
    relaxed, counts = _relaxation(study), []

    def count(*_: object) -> None:
        counts.append((WORLD.messages, WORLD.message_bytes, WORLD.reductions, WORLD.reduction_bytes))

    relaxed.solver(relaxed.lift().problem, Request(1e-7, on_step=count))
    each = np.array(WORLD.collect(np.diff(counts, axis=0).mean(axis=0)))
    figures = [*each[:, :2].sum(axis=0), *each[0, 2:]]
    return dict(zip(("messages", "bytes", "reductions", "reduction_bytes"), figures, strict=True))


def prediction(study: str, *counts: str) -> Figures:
    """The work of a step, over the busiest rank's plus the serial path's. Messages are taken to be free."""
    geometry = _relaxation(study).geometry
    placed = [geometry.placement(int(count)) for count in counts]
    total = float(solver_work(geometry.shape).sum())
    return {"areas": len(geometry.layout), "speed_ups": [total / (each.busiest + each.serial) for each in placed]}


def _tiled(inputs: Inputs, count: int) -> Case:
    """Copies of everything beyond the source bus, on a source as many times stronger, and metered there."""
    network = inputs.case.network
    (source,), size, buses = network.sources, network.size, len(network.buses)
    hub = int(network.node_bus[source.nodes[0]])
    own, others = np.flatnonzero(network.node_bus != hub), [k for k in range(buses) if k != hub]
    parts: dict[str, list[Any]] = {name: list(getattr(network, name)) for name in ("buses", "branches", "terminals")}
    ders, node_bus = list(inputs.study.der), [network.node_bus]
    for copy in range(1, count):
        node, bus = np.r_[np.arange(size), GROUND], np.arange(buses)
        node[own], bus[others] = (
            size + (copy - 1) * len(own) + np.arange(len(own)),
            len(parts["buses"]) + np.arange(buses - 1),
        )
        node_bus.append(bus[network.node_bus[own]])
        parts["buses"] += [replace(network.buses[k], name=f"{copy}_{network.buses[k].name}") for k in others]
        parts["branches"] += [replace(b, name=f"{b.name}_{copy}", nodes=node[b.nodes]) for b in network.branches]
        parts["terminals"] += [
            replace(t, name=f"{t.name}_{copy}", node=int(node[t.node]), other=int(node[t.other]))
            for t in network.terminals
        ]
        ders += [replace(der, name=f"{der.name}_{copy}", bus=f"{copy}_{der.bus}") for der in inputs.study.der]
    original = np.r_[np.arange(size), np.tile(own, count - 1)]
    fields: dict[str, Any] = {
        name: getattr(network, name)[original] for name in ("node_phase", "voltages", "neutral", "floating")
    }
    fields |= {name: tuple(part) for name, part in parts.items()}
    stronger = replace(source, admittance=count * source.admittance)
    whole = replace(network, node_bus=np.concatenate(node_bus), sources=(stronger,), **fields)
    return Binder(whole).bind(*draft(replace(inputs.study, der=ders, grid=replace(inputs.study.grid, bus=None))))[1]


def copies(study: str, count: str) -> Figures:
    """Without OpenDSS's replay, which has no script for the copies. Memory is the peak of what Python allocates."""
    with load(study) as inputs:
        result = Pipeline(Options(), None, WORLD).solve(_tiled(inputs, int(count)))
        case = _tiled(inputs, int(count))
    assert result.status == "optimal"
    tracemalloc.start()
    Pipeline(Options(), None, WORLD).solve(case)
    return {"seconds": sum(result.seconds.values()), "megabytes": tracemalloc.get_traced_memory()[1] / 2**20}


def longer(steps: str, minutes: str) -> Figures:
    """ieee123-day, day after day, each with a little less load. Memory is what the solve adds to the peak."""
    study, hours = draft("ieee123-day")[0], np.arange(int(steps)) * int(minutes) / 60
    assert study.horizon
    rows = study.horizon.profiles.rows
    profiles = {key: np.interp(hours, range(24), [row[key] for row in rows], period=24) for key in rows[0]}
    profiles["load_scale"] *= 1 - 0.01 * (hours // 24)
    horizon = feeder3ph.Horizon(
        steps=int(steps), minutes=int(minutes), profiles={k: v.tolist() for k, v in profiles.items()}
    )
    car, starts = study.ev[0], range(0, int(hours[-1]), 24)
    cars = [
        replace(car, name=f"cars{hour}", arrive=hour + car.arrive, depart=hour + (car.depart or 0)) for hour in starts
    ]
    before = _peak_megabytes()
    seen = solve(replace(study, horizon=horizon, ev=cars))
    return seen | {"megabytes": seen["megabytes"] - before}


def sunny(study: str) -> Figures:
    """A study of rooftops over the prices, loads and sun of ieee123-day, with one store."""
    given, day = draft(study)[0], draft("ieee123-day")[0].horizon
    assert day
    profiles = [{key.replace("solar*", "*"): value for key, value in row.items()} for row in day.profiles.rows]
    store = feeder3ph.Storage(name="battery", bus=given.der[0].bus, p_max_kw=5, kwh=15)
    return solve(replace(given, horizon=feeder3ph.Horizon(steps=day.steps, profiles=profiles), storage=[store]))


def separate() -> Figures:
    study, started = draft("ieee123")[0], time.perf_counter()
    costs = [feeder3ph.solve(replace(study, der_price_scale=scale)).cost for scale in SCALES]
    return {"seconds": time.perf_counter() - started, "costs": costs}


def sweep() -> Figures:
    import pandas  # noqa: F401  (loading libraries is not counted)

    scenarios = [{"scenario": str(k), "der_price_scale": scale} for k, scale in enumerate(SCALES)]
    started = time.perf_counter()
    costs = feeder3ph.sweep("ieee123", scenarios, comm=WORLD.comm).cost.tolist()
    return {"seconds": time.perf_counter() - started, "costs": costs}


def banded(count: str) -> Figures:
    size, random, solve_qcqp = int(count), np.random.default_rng(0), feeder3ph.solve_qcqp
    half = sp.diags_array([random.normal(size=size - k) for k in range(4)], offsets=range(4))
    signs = [(sp.coo_array(([1.0], ([k], [k])), shape=(size, size)), 1, 1) for k in range(size)]
    started = time.perf_counter()
    return {"gap": solve_qcqp(half + half.T, signs).gap, "seconds": time.perf_counter() - started}


def estimate(study: str) -> Figures:
    """From simulated meters on every load, of which one voltage is 0.04 pu off."""
    from simulate_meters import as_csv, noisy, simulate  # which loads an OpenDSS of its own

    rows = noisy(simulate(draft(study)[0].feeder).rows)
    bad = [row[0] for row in rows].index("v_pu")
    rows[bad] = (*rows[bad][:3], rows[bad][3] + 0.04, rows[bad][4])
    with tempfile.TemporaryDirectory() as folder:
        (meters := Path(folder, "meters.csv")).write_text(as_csv(rows))
        result = feeder3ph.estimate(draft(study)[0].feeder, meters)
    assert result.lower_bound is not None and result._table("meters")["rejected"][bad]
    figures = {"readings": len(rows), "cost": result.cost, "lower_bound": result.lower_bound}
    return figures | {**result.seconds, "seconds": sum(result.seconds.values())}


def place(feeder: str, count: str) -> Figures:
    result = feeder3ph.place(feeder, int(count))
    return {"mse": result.mse, "gap": result.gap, "seconds": sum(result.seconds.values())}


if __name__ == "__main__":
    feeder3ph.solve("ieee4", comm=WORLD.comm)
    if sys.argv[1] in ("longer", "sunny") or "-day" in " ".join(sys.argv[2:]):  # a horizon loads more libraries
        feeder3ph.solve(replace(draft("ieee4")[0], horizon=feeder3ph.Horizon(steps=1)), comm=WORLD.comm)
    with threadpool_limits(1):
        figures = globals()[sys.argv[1]](*sys.argv[2:])
    if WORLD.rank == 0:
        print(json.dumps(figures))
