"""smooth-rank, penalized, ccp and moment: published values, and bounds that no feasible point undercuts."""

import json
import sys
from itertools import pairwise
from random import Random

import numpy as np
import pytest
from mpi_launch import COMMAND, mpirun
from random_feeders import random_feeder

import feeder3ph
from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import formulate
from feeder3ph.io.inputs import load
from feeder3ph.methods.ccp import loops
from feeder3ph.methods.ccp.edges import Edges
from feeder3ph.methods.moment import ascent
from feeder3ph.methods.moment.hierarchy import Hierarchy
from feeder3ph.methods.moment.monomials import Moments, bidegrees, power_map
from feeder3ph.methods.smooth_rank import descent, local_smoothing
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.solvers.blocks import Request
from feeder3ph.solvers.hermitian import identity, pack, starts, unpack
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.study import BusLimits, Der, Grid, Limits, Study
from feeder3ph.support.errors import InputError
from feeder3ph.support.ranks import Ranks

METHODS = "smooth-rank", "penalized", "ccp", "moment"


def write_case(folder, loads, generators, lines, band=(0.9, 1.1), angle=360):
    """Loads are (MW, MVAr) by bus; generators (bus, least MVAr, $/MW²h, $/MWh, most MW); lines (from, to, r, x, b,
    MVA), and then perhaps a tap and a shift."""
    tables = {
        "bus": [(k, 3 if k == 1 else 1, *s, 0, 0, 1, 1, 0, 100, 1, *band[::-1]) for k, s in enumerate(loads, 1)],
        "gen": [(bus, 0, 0, 1000, least, 1, 100, 1, most, 0) for bus, least, _, _, most in generators],
        "branch": [(*line[:6], 0, 0, *(line[6:] or (0, 0)), 1, -angle, angle) for line in lines],
        "gencost": [(2, 0, 0, 3, square, linear, 0) for _, _, square, linear, _ in generators],
    }
    text = "function mpc = own\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name, rows in tables.items():
        text += f"mpc.{name} = [\n" + "".join(" ".join(map(str, row)) + ";\n" for row in rows) + "];\n"
    (folder / "own.m").write_text(text)
    return folder / "own.m"


def triangle(folder, limit_12=0, limit_23=50, angle=360):
    """The three-bus system of Liu, Sun and Tsang's Section V-C."""
    generators = [(1, -1000, 0.11, 5, 2000), (2, -1000, 0.085, 1.2, 2000), (3, -1000, 0, 0, 0)]
    lines = [(1, 3, 0.065, 0.62, 0.45, 0), (3, 2, 0.025, 0.75, 0.7, limit_23), (1, 2, 0.042, 0.9, 0.3, limit_12)]
    return write_case(folder, [(110, 40), (110, 40), (95, 50)], generators, lines, angle=angle)


def random_ring(folder, seed):
    """Four buses in a ring, with a junction, a phase shifter, two generators on a bus, and limits that bind."""
    draw = Random(seed).uniform
    loads = [(draw(20, 60), draw(0, 20)), (0, 0), (draw(60, 120), draw(0, 30)), (draw(40, 90), draw(-10, 20))]
    generators = [(1, -20, draw(0, 0.05), 5, 400), (3, -10, draw(0, 0.1), 40, 200), (3, -5, 0, draw(20, 60), 30)]
    ring = [(1, 2), (2, 3), (3, 4), (4, 1)]
    lines = [(*ends, draw(0.01, 0.06), draw(0.1, 0.3), draw(0, 0.3), draw(60, 90)) for ends in ring]
    lines[2] += (draw(0.97, 1.03), draw(-4, 4))
    return write_case(folder, loads, generators, lines, (0.95, 1.05), angle=draw(8, 20))


def feeder_study(folder, script, bus):
    (folder / "feeder.dss").write_text(script)
    ders = [Der(name="dg", bus=bus, p_max_kw=60, q_max_kvar=30, price=0.4, quadratic=1e-3)]
    return Study(folder / "feeder.dss", grid=Grid(price=0.5), limits=Limits(vmin=0.9, vmax=1.06), der=ders)


@pytest.mark.parametrize("method", ["smooth-rank", "ccp", "moment"])
@pytest.mark.parametrize(
    ("limits", "first_order", "cost"),
    [((0, 50), 5789.9, 5812.6), ((0, 45), 5869.9, 6038.3), ((25, 50), 5793.6, 5831.4)],
)
def test_the_published_three_bus_cases(tmp_path, method, limits, first_order, cost):
    result = feeder3ph.solve(triangle(tmp_path, *limits), method=method, polish=False)
    assert result.cost == pytest.approx(cost, abs=0.06)
    assert result.rank_ratio < 1e-6 and result.mismatch_kva < 1
    if method == "ccp":
        assert 0.95 * cost < result.lower_bound < first_order
    else:
        assert result.lower_bound == pytest.approx(cost if method == "moment" else first_order, abs=0.06)


@pytest.mark.parametrize("seed", range(3))
def test_no_bound_is_above_a_feasible_cost(tmp_path, seed):
    case = random_ring(tmp_path, seed)
    feasible = feeder3ph.solve(case, method="local").cost
    for method in METHODS:
        result = feeder3ph.solve(case, method=method, polish=method == "penalized")
        # The history has the bounds as they were proved, before the result caps them at its own cost.
        assert result.history.lower_bound.max() <= feasible * (1 + 1e-7)
        assert result.cost == pytest.approx(feasible, rel=1e-3)


@pytest.mark.parametrize("method", ["smooth-rank", "penalized", "moment"])
def test_a_three_phase_feeder_with_loads_that_follow_the_voltage(tmp_path, method):
    study = feeder_study(tmp_path, random_feeder(2, buses=3), "b1")
    feasible, result = feeder3ph.solve(study, method="local"), feeder3ph.solve(study, method=method, polish=False)
    assert result.history.lower_bound.max() <= feasible.cost * (1 + 1e-7)
    assert result.cost == pytest.approx(feasible.cost, rel=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_too_much_load_is_proved_infeasible(tmp_path, method):
    case = write_case(tmp_path, [(0, 0), (90, 10)], [(1, -100, 0, 1, 200)], [(1, 2, 0.02, 0.1, 0, 50)])
    assert feeder3ph.solve(case, method=method).status == "infeasible"


@pytest.mark.parametrize("method", METHODS)
def test_no_time_gives_no_false_claim(tmp_path, method):
    result = feeder3ph.solve(triangle(tmp_path), method=method, time_limit=1e-9)
    assert result.status in ("failed", "feasible")
    assert result.lower_bound is None or result.lower_bound < 5812.6


@pytest.mark.parametrize("method", ["ccp", "moment"])
def test_another_solver_is_used_when_asked(tmp_path, method, monkeypatch):
    monkeypatch.delattr(TreeSolver, "__call__")
    result = feeder3ph.solve(triangle(tmp_path), method=method, solver="clarabel")
    assert result.cost == pytest.approx(5812.64, abs=0.01)
    assert result.lower_bound == pytest.approx(5812.64 if method == "moment" else 5736.2, rel=1e-3)


def test_the_gradient_is_that_of_the_smooth_rank():
    random = np.random.default_rng(0)
    factor, tilt = random.standard_normal((2, 3, 6)).view(complex)
    block, step = pack(factor @ factor.conj().T), 1e-6 * pack(tilt + tilt.conj().T)

    def rank(packed):
        return (1 - np.exp(-np.linalg.eigvalsh(unpack(packed)) / 2)).sum()

    slope = descent.gradient(block, np.array([3]), 2.0) @ step
    assert slope == pytest.approx((rank(block + step) - rank(block - step)) / 2, rel=1e-6)


def test_the_smoothed_minimum_lies_among_the_cheap_starts():
    steps = np.array([[0.8, 0.1], [0.7, -0.2], [-0.8, 0.1], [-0.6, -0.3]])
    assert local_smoothing.smoothed_minimum(steps, np.array([1.0, 1.0, 5.0, 5.0]))[0] > 0.5


def test_the_global_search_is_seeded_and_never_worse(tmp_path, monkeypatch):
    monkeypatch.setattr(local_smoothing, "SAMPLES", 2)
    monkeypatch.setattr(local_smoothing, "ROUNDS", 2)
    case = triangle(tmp_path)
    plain = feeder3ph.solve(case, method="smooth-rank")
    runs = [feeder3ph.solve(case, method="smooth-rank", global_search=True, seed=seed) for seed in (1, 1, 2)]
    first, again, other = (run.history.query("stage == 'smooth rank'").cost.tolist() for run in runs)
    assert first == again != other
    assert (runs[0].history.stage == "global search").sum() == local_smoothing.ROUNDS
    assert all(run.cost <= plain.cost * (1 + 1e-7) for run in runs)


def test_the_reactive_penalty_reaches_rank_one_at_a_price():
    relaxed, penalized = (feeder3ph.solve("ieee4", method=m, polish=False) for m in ("relaxation", "penalized"))
    assert relaxed.rank_ratio > 1e-4 and penalized.rank_ratio < 1e-7
    assert penalized.lower_bound == pytest.approx(relaxed.lower_bound, rel=1e-7)
    assert penalized.lower_bound < penalized.cost < 1.01 * penalized.lower_bound


def test_two_ranks_find_what_one_does():
    runs = [{"method": "penalized"}, {"method": "smooth-rank", "global_search": True}]
    script = f"""
import json, feeder3ph
from mpi4py import MPI
from feeder3ph.methods.smooth_rank import local_smoothing, descent
local_smoothing.ROUNDS, local_smoothing.SAMPLES, descent.WIDTHS, descent.PASSES = 1, 2, 2, 2
found = [feeder3ph.solve("ieee13", comm=MPI.COMM_WORLD, **options) for options in {runs}]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([(each.ranks, each.cost, each.lower_bound) for each in found]))
"""
    done = mpirun(2, sys.executable, "-c", script)
    assert done.returncode == 0, done.stderr
    alone = feeder3ph.solve("ieee13", method="penalized")
    (ranks, *penalized), (_, *searched) = json.loads(done.stdout)
    assert ranks == 2
    assert penalized == pytest.approx([alone.cost, alone.lower_bound], rel=1e-5)
    assert searched[0] == pytest.approx(alone.cost, rel=1e-5) and alone.lower_bound * 0.999 < searched[1] <= alone.cost


def test_ccp_does_not_apply_to_three_phases():
    with pytest.raises(InputError, match=r"does not apply .* one-phase"):
        feeder3ph.solve("ieee4", method="ccp")


# Without cuts on the currents, the cones can shed a load that follows the voltage, so that bound is the weaker.
@pytest.mark.parametrize(("models", "gap"), [((1, 1, 1), 0.01), ((1, 5, 2), 0.15)])
def test_ccp_on_a_meshed_one_phase_feeder(tmp_path, models, gap):
    lines = [("s", "a", 0.001), ("a", "b", 2), ("b", "c", 1), ("c", "d", 3), ("d", "a", 2)]
    script = "New Circuit.one phases=1 bus1=s.1 basekv=2.4 pu=1.03 angle=30 r1=0.001 x1=0.004 r0=0.001 x0=0.004\n"
    for a, b, km in lines:
        script += f"New Line.{a}{b} phases=1 bus1={a}.1 bus2={b}.1 rmatrix=[0.4] xmatrix=[{0.2 * km}] length={km}\n"
    for bus, model in zip("bcd", models, strict=True):
        script += f"New Load.{bus} phases=1 bus1={bus}.1 kv=2.4 kw=120 kvar=40 model={model}\n"
    study = feeder_study(tmp_path, script + "Set VoltageBases=[4.157]\nCalcVoltageBases\n", "c")
    feasible, result = feeder3ph.solve(study, method="local"), feeder3ph.solve(study, method="ccp", polish=False)
    assert result.cost == pytest.approx(feasible.cost, rel=1e-5) and result.mismatch_kva < 0.01
    assert (1 - gap) * feasible.cost < result.history.lower_bound.max() <= feasible.cost * (1 + 1e-7)


def test_angle_limits_tighten_the_cones(tmp_path):
    free, held = (feeder3ph.solve(triangle(tmp_path, angle=angle), method="ccp") for angle in (360, 25))
    assert held.cost == pytest.approx(free.cost, rel=1e-7)
    assert free.lower_bound + 1 < held.lower_bound < held.cost


@pytest.mark.parametrize(("angle", "loop_rows"), [(360, 0), (80, 0), (70, 1)])
def test_a_loop_that_could_hold_a_whole_turn_is_not_closed(tmp_path, angle, loop_rows):
    lines = [(a, b, 0.01, 0.1, 0, 0) for a, b in pairwise([1, 2, 3, 4, 5, 1])]
    model = formulate(load(write_case(tmp_path, [(10, 0)] * 5, [(1, -99, 0, 1, 99)], lines, angle=angle)).case)
    geometry = Geometry(model, lay_out(model), Ranks())
    edges = Edges(model, geometry, geometry.discs.enclose(model, Box.of(model)), np.zeros((0, 2), int))
    tightened = loops.tighten(edges, model.program)
    assert (tightened.low == tightened.high)[len(model.program.low) :].sum() == loop_rows


def test_the_loops_are_closed_and_independent():
    ends = np.array([(0, 1), (2, 3), (1, 2), (0, 3), (0, 2), (3, 4), (1, 4)])
    cycles, forest = loops.cycle_basis(ends, np.arange(len(ends)))
    assert len(forest) == 4 and np.linalg.matrix_rank(cycles.toarray()) == 3
    assert not (cycles @ (np.eye(5)[ends[:, 0]] - np.eye(5)[ends[:, 1]])).any()


def monomials(z, degree):
    return power_map(z[:, None], degree)[:, 0]


@pytest.mark.parametrize("charge", [0, 1, 2])
def test_a_localising_matrix_at_one_point(charge):
    random = np.random.default_rng(charge)
    z, polynomial, moments = random.standard_normal(6).view(complex), random.standard_normal(10), Moments(3, 3, 1.0)
    vector = np.concatenate([pack(np.outer(monomials(z, d), monomials(z, d).conj())) for d in range(4)])
    shapes, value = bidegrees(charge, 2), polynomial @ vector[:10]
    parts = [np.outer(monomials(z, p), monomials(z, q).conj()) for p, q in shapes]
    basis = np.concatenate([part.ravel() if charge else pack(part) for part in parts])
    assert unpack(moments.localised(polynomial, shapes) @ vector) == pytest.approx(
        value * np.outer(basis, basis.conj())
    )
    assert moments.product(polynomial, polynomial) @ vector[:46] == pytest.approx(value**2)


@pytest.mark.parametrize("seed", range(2))
def test_the_second_order_everywhere_keeps_to_its_traces_and_below_a_feasible_cost(tmp_path, seed):
    case = random_ring(tmp_path, seed)
    model, feasible = formulate(load(case).case), feeder3ph.solve(case, method="local").cost
    hierarchy = Hierarchy(model, TreeSolver())
    point = hierarchy.solve(np.full(len(hierarchy.coordinates.charts), 2), Request())
    problem = point.lifted.problem
    traces = np.add.reduceat(point.solution.x * identity(problem.cone_order), starts(problem.cone_order)[:-1])
    assert (traces <= problem.trace + 1e-6).all()
    assert feasible * (1 - 1e-3) < point.solution.bound * model.unit <= feasible * (1 + 1e-7)


def test_the_order_rises_at_the_worst_buses_that_are_behind():
    homes, errors = np.arange(4), np.array([0.1, 0.5, 0.3, 1e-6])
    assert ascent.wanted(np.array([1, 1, 1, 1]), homes, errors) == [1, 2]
    assert ascent.wanted(np.array([1, 2, 2, 1]), homes, errors) == [0]
    assert ascent.wanted(np.array([2, 2, 2, 1]), homes, errors) == [1, 2]


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_gap_that_is_asked_for_is_closed_on_a_matpower_case(tmp_path, ranks):
    case = triangle(tmp_path, 0, 45)
    assert feeder3ph.solve(case).gap > 0.02
    result = json.loads(mpirun(ranks, *COMMAND, "solve", case, "--gap", "1e-4", "--json").stdout)
    assert result["status"] == "optimal" and result["lower_bound"] == pytest.approx(6038.3, abs=0.1)


def test_a_gap_is_not_left_open_without_a_word(tmp_path, monkeypatch):
    case = triangle(tmp_path, 0, 45)
    assert "only judged" in feeder3ph.solve(case, gap=1e-4, polish=False).warnings[0]
    monkeypatch.setattr(ascent, "MEMORY_LIMIT_BYTES", 1)
    result = feeder3ph.solve(case, gap=1e-4)
    assert result.status == "feasible" and "rose no further" in result.warnings[0]


@pytest.mark.parametrize("method", ["convex-iteration", "ccp", "moment"])
def test_costs_of_reactive_power_clear_at_their_slopes(tmp_path, method):
    case = triangle(tmp_path, 0, 0)
    p_costs, q_costs = (
        np.array([[0.11, 5, 0], [0.085, 1.2, 0], [0, 0, 0]]),
        np.array([[0.2, 1, 7], [0.1, -2, 0], [0.05, 0, 0]]),
    )
    rows = "".join(f"2 0 0 3 {a} {b} {c};" for a, b, c in [*p_costs, *q_costs])
    case.write_text(f"{case.read_text()}mpc.gencost = [{rows}];")
    result = feeder3ph.solve(case, method=method)
    mw, mvar = result.dispatch.p_kw / 1e3, result.dispatch.q_kvar / 1e3
    assert result.cost == pytest.approx(np.polyval(p_costs.T, mw).sum() + np.polyval(q_costs.T, mvar).sum())
    assert np.allclose(1e3 * result.dispatch.price_q, 2 * q_costs[:, 0] * mvar + q_costs[:, 1], atol=1e-3)
    assert 0.98 * result.cost < result.history.lower_bound.max() <= result.cost * (1 + 1e-7)


@pytest.mark.parametrize("columns", ["9) = 1e9", "4) = 1e10", "5) = -1e10"])
def test_a_vast_limit_means_none(tmp_path, columns):
    case = triangle(tmp_path, 0, 0)
    plain = feeder3ph.solve(case)
    case.write_text(f"{case.read_text()}mpc.gen(1:2, {columns};")
    vast = feeder3ph.solve(case)
    assert vast.status == "optimal" and vast.cost == pytest.approx(plain.cost, rel=1e-6)


def test_moments_close_the_gap_of_a_three_phase_feeder():
    result = feeder3ph.solve("ieee4", method="moment", gap=1e-6)
    bounds = result.history.lower_bound.dropna()
    assert result.status == "optimal" and result.rank_ratio < 1e-6
    assert bounds.iloc[0] < (1 - 1e-6) * result.cost < bounds.iloc[-1] <= result.cost * (1 + 1e-7)


def test_a_block_too_large_is_refused_with_an_estimate(tmp_path):
    generators = [(1, -1000, 0.11, 5, 2000), (2, -1000, 0.085, 1.2, 2000), (3, -1000, 0, 0, 0)]
    lines = [(1, 3, 0.065, 0.62, 0.45, 0), (3, 2, 0.025, 0.75, 0.7, 45), (1, 2, 0.042, 0.9, 0.3, 0)]
    lines += [(hub, leaf, 5, 50, 0, 0) for hub in (1, 2, 3) for leaf in range(4, 14)]
    case = write_case(tmp_path, [(110, 40), (110, 40), (95, 50)] + [(0.1, 0)] * 10, generators, lines)
    with pytest.raises(InputError, match=r"13 coordinates, needs a block of order 170 and about [\d,.]+ GB"):
        feeder3ph.solve(case, method="moment")


@pytest.mark.shared
@pytest.mark.parametrize("method", ["smooth-rank", "ccp"])
@pytest.mark.parametrize(
    ("file", "cost"),
    [
        ("matpower/case14.m", 8081.53),
        ("matpower/case57.m", 41737.8),
        ("matpower/case33bw.m", 78.3535),
        ("pglib/pglib_opf_case3_lmbd.m", 5812.64),
        ("pglib/pglib_opf_case30_ieee.m", 8208.52),
    ],
)
def test_published_costs_without_the_polish(shared, method, file, cost):
    result = feeder3ph.solve(shared / "matpower" / file, method=method, polish=False)
    assert result.cost == pytest.approx(cost, rel=1e-5)
    assert result.history.lower_bound.max() <= cost * (1 + 1e-6)


@pytest.mark.shared
@pytest.mark.parametrize(
    ("file", "buses", "cost"),
    [
        ("pglib/pglib_opf_case3_lmbd.m", {}, 5812.64),
        ("bukhsh/WB5.m", {}, 946.58),
        ("bukhsh/case9mod.m", {}, 3087.8),
        ("bukhsh/WB2.m", {"2": BusLimits(vmax=1.022)}, 905.73),
    ],
)
def test_moments_certify_the_published_global_optima(shared, file, buses, cost):
    result = feeder3ph.solve(Study(shared / "matpower" / file, limits=Limits(bus=buses)), method="moment", polish=False)
    assert result.status == "optimal" and result.cost == pytest.approx(cost, rel=2e-5)
    assert result.history.lower_bound.max() == pytest.approx(cost, rel=2e-5)
