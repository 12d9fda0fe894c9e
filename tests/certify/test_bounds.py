"""The promise itself on random feeders: a dispatch that OpenDSS confirms, and a bound that nothing feasible beats."""

from dataclasses import replace

import numpy as np
import pytest
from random_studies import AS_FOUND, congested_study, limited_voltages, random_study
from small_feeders import PLAIN, stock, write

import feeder3ph
from feeder3ph import Der, Grid, Limits, Study, pipeline
from feeder3ph.certify import closing
from feeder3ph.certify.polish import polish
from feeder3ph.certify.verify import operate
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.smooth import Basis
from feeder3ph.io.inputs import load
from feeder3ph.methods import convex_iteration
from feeder3ph.support.deadline import Deadline


def feasible_costs(study, seed, samples=20, starts=2):
    """From random dispatches, and from Ipopt on the full current-voltage model at random starts."""
    with load(study) as inputs:
        model, rng = formulate(inputs.case), np.random.default_rng(seed)
    points = [rng.random(len(model.offers.owner)) for _ in range(samples)]
    for start in points[:starts]:
        points.append(
            polish(model, Basis.nodal(model), Guess(start, model.network.voltages), Deadline()).guess.variables
        )
    points += [point.round() for point in points]
    operations = [operate(model, model.offers.power(point), model.network.voltages) for point in points]
    return [operation.cost for operation in operations if operation.excess <= 1e-8]


@pytest.mark.parametrize("seed", range(16))
def test_the_bound_is_never_above_a_feasible_cost(tmp_path, seed):
    study = congested_study(tmp_path, seed) if seed % 4 == 3 else random_study(tmp_path, seed, seed % 3, (1, -1))
    result, costs = feeder3ph.solve(study, **AS_FOUND), feasible_costs(study, seed)
    assert result.status == "optimal" and result.replay_error_pu < 1e-6
    assert result.lower_bound <= min(costs) + 1e-5
    assert result.cost - result.lower_bound < 3.0  # about 1% of what such a feeder's power costs


@pytest.mark.parametrize("seed", [0, 2, 5, 7])
def test_closing_the_gap_keeps_the_bound_valid(tmp_path, relaxed_first, seed):
    study = random_study(tmp_path, seed, signs=(-1,), kw=500)
    first, closed = feeder3ph.solve(study, **AS_FOUND), feeder3ph.solve(study, gap=1e-4, time_limit=60)
    assert first.gap > 1e-4 >= closed.gap and closed.status == "optimal"
    assert closed.lower_bound <= min(feasible_costs(study, seed, starts=5))
    steps = closed.history.query("stage == 'closing the gap'")
    assert steps.lower_bound.is_monotonic_increasing and steps.cost.is_monotonic_decreasing


@pytest.mark.parametrize("kva", [820, 2000])
@pytest.mark.parametrize("law", ["model=5", "model=4 cvrwatts=0.8 cvrvars=3"])
def test_a_gap_that_lies_in_a_loads_envelope_is_closed_in_a_few_rounds(tmp_path, relaxed_first, law, kva):
    feeder = write(tmp_path, f"New Load.far bus1=b kv=12.47 kw=2400 kvar=900 {law}")
    der = Der(name="dg", bus="a", p_max_kw=1500, q_max_kvar=1500, price=0.05)
    limits = Limits(vmin=0.8, vmax=1.2, kva={"line.second": kva})
    study = Study(feeder, grid=Grid(price=0.1), limits=limits, der=[der])
    result = feeder3ph.solve(study, gap=1e-4, time_limit=60)
    assert result.status == "optimal" and 0 < (result.history.stage == "closing the gap").sum() < 20
    assert result.lower_bound <= min(feasible_costs(study, 0)) + 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_the_exported_script_gives_the_cost_in_a_plain_opendss(tmp_path, seed):
    study = replace(random_study(tmp_path, seed, seed % 2), grid=Grid(price=0.1))
    result = feeder3ph.solve(study, **AS_FOUND)
    (tmp_path / "dispatch.dss").write_text(result._script)
    imported_kw = -stock(tmp_path / "dispatch.dss").Circuit.TotalPower()[0]
    prices = {der.name: der.price for der in study.der}
    offered = sum(prices[row.der][row.phase - 1] * row.p_kw for row in result.dispatch.itertuples())
    assert 0.1 * imported_kw + offered == pytest.approx(result.cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_convex_iteration_alone_reaches_rank_one_and_the_limits(tmp_path, seed):
    study = congested_study(tmp_path, seed, seed % 2)
    own, polished = feeder3ph.solve(study, polish=False), feeder3ph.solve(study, **AS_FOUND)
    assert own.rank_ratio < 1e-7 and own.mismatch_kva < 0.01
    assert limited_voltages(own).min() > study.limits.vmin - 1e-5
    assert own.cost == pytest.approx(polished.cost, rel=1e-4)
    assert own.nodes.price_p.isna().all()


def test_a_stall_restarts_from_a_seeded_random_direction(tmp_path, monkeypatch):
    study, restarts, direction = random_study(tmp_path, 0, signs=(-1,), kw=500), [], convex_iteration.direction

    def watched(point, weights, restart=None):
        restarts.append(restart)
        return direction(point, weights, restart)

    # Weights too light for rank one, which may not grow.
    monkeypatch.setattr(convex_iteration, "direction", watched)
    monkeypatch.setattr(convex_iteration, "FIRST_WEIGHT", 1e-5)
    monkeypatch.setattr(convex_iteration, "HEAVIEST", 1e-5)
    runs = [feeder3ph.solve(study, polish=False, seed=seed).history.rank_ratio.dropna().tolist() for seed in (1, 1, 2)]
    assert (1, 1) in restarts and (2, 1) in restarts
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(
    "options", [{"method": "relaxation"}, {"method": "local"}, {"solver": "clarabel"}, {"partition": "nonzeros"}]
)
def test_other_routes_reach_the_same_optimum(options):
    result = feeder3ph.solve("ieee13", **options)
    assert result.cost == pytest.approx(feeder3ph.solve("ieee13").cost, rel=1e-7)
    assert result.status == ("feasible" if result.method == "local" else "optimal")
    assert (result.lower_bound is None) == (result.method == "local")


def test_a_network_too_dense_to_bound_says_so_first_and_gives_the_local_optimum(tmp_path, monkeypatch):
    study, stages = random_study(tmp_path, 1, loops=4), []
    best = feeder3ph.solve(study, **AS_FOUND)
    monkeypatch.setattr(pipeline, "MEMORY_LIMIT_BYTES", 1e3)
    result = feeder3ph.solve(study, progress=lambda event: stages.append(event.stage))
    assert (result.status, result.method, result.lower_bound) == ("feasible", "local", None)
    assert "too densely meshed" in stages[2] and "too densely meshed" in result.warnings[0]
    assert result.cost == pytest.approx(best.cost, rel=1e-6)


def test_a_time_limit_that_passes_at_once_claims_nothing_unverified():
    result = feeder3ph.solve("ieee123", time_limit=1e-3)
    assert result.status in ("feasible", "failed") and "time limit" in " ".join(result.warnings)
    assert result.lower_bound is None or result.lower_bound < 2223.877


def test_a_dispatch_that_opendss_contradicts_is_not_reported(monkeypatch):
    from feeder3ph.io.opendss import Feeder

    replay = Feeder.replay
    monkeypatch.setattr(Feeder, "replay", lambda *arguments: 1.001 * replay(*arguments))
    result = feeder3ph.solve("ieee4")
    assert (result.status, result.cost, len(result.dispatch)) == ("failed", None, 0)


def test_a_dispatch_that_opendss_cannot_replay_is_neither_optimal_nor_confirmed(monkeypatch):
    from feeder3ph.io.opendss import Feeder, ReplayError

    def diverges(*_):
        raise ReplayError("it did not converge")

    monkeypatch.setattr(Feeder, "replay", diverges)
    result = feeder3ph.solve("ieee13")
    assert result.status == "feasible" and result.gap < 1e-3 and result.replay_error_pu is None
    assert "confirms" not in result.message and "could not replay" in result.message


@pytest.mark.parametrize("ders", [[], [Der(name="fixed", bus="675", p_min_kw=50, p_max_kw=50, price=0.2)]])
def test_with_nothing_to_choose_the_bound_meets_the_cost(ders):
    result = feeder3ph.solve(Study("ieee13", grid=Grid(price=-0.1), limits=Limits(vmax=1.07), der=ders))
    assert result.status == "optimal" and result.gap < 1e-5


@pytest.mark.parametrize("mva", [1e7, 1e9, 1e12, 1e15])
@pytest.mark.parametrize("kw", [900, 2])
def test_an_infinite_bus_spoils_neither_the_cost_nor_the_bound(tmp_path, mva, kw):
    path = tmp_path / "stiff.dss"
    text = PLAIN.replace("mvasc3=200 mvasc1=180", f"mvasc3={mva} mvasc1={mva}")
    path.write_text(text.replace("kw=900 kvar=300", f"kw={kw} kvar=1") + "Set Tolerance=1e-10\nSolve")
    dss, result = stock(path), feeder3ph.solve(path)
    dss.Circuit.SetActiveElement("line.first")
    assert result.cost == pytest.approx(0.1 * sum(dss.CktElement.Powers()[:6:2]), rel=1e-5)
    assert result.status == "optimal"


@pytest.mark.parametrize("vmin", [0.5, 0.1])
def test_a_very_low_voltage_limit_still_gives_a_bound(vmin):
    result = feeder3ph.solve(Study("ieee13", limits=Limits(vmin=vmin, vmax=1.1)), **AS_FOUND)
    assert result.gap < 0.1 and not any("converge" in warning for warning in result.warnings)


@pytest.mark.parametrize("grid", [Grid(price=0.1, export_max_kw=0), Grid(price=0)])
def test_a_cost_of_zero_is_optimal_without_a_search(grid):
    solar = Der(name="solar", bus="671", p_max_kw=2000, q_max_kvar=500, price=0)
    result = feeder3ph.solve(Study("ieee13", grid=grid, limits=Limits(vmin=0.9, vmax=1.1), der=[solar]), gap=1e-3)
    assert abs(result.cost) < 1e-4 and "closing the gap" not in set(result.history.stage)
    assert result.status == "optimal" and 0 <= result.gap <= 1e-3 and result.cost - result.lower_bound < 1e-4


@pytest.mark.parametrize(("scale", "status"), [(8, "optimal"), (100, "infeasible")])
def test_a_load_that_only_the_ders_could_carry_is_a_study_like_any_other(tmp_path, scale, status):
    path = write(tmp_path, "New Load.far bus1=b.1 phases=1 kv=7.2 kw=300 kvar=100")
    ders = [Der(name=bus, bus=bus, p_max_kw=8000, q_max_kvar=3000, price=0.2) for bus in "ab"]
    assert feeder3ph.solve(Study(path, load_scale=scale, grid=Grid(price=0.1), der=ders), **AS_FOUND).status == status


@pytest.mark.parametrize("model", [1, 4, 5])
@pytest.mark.parametrize("price", [0.1, [0.1, 0.12, 0.09]])
def test_wye_loads_on_an_ungrounded_section_end_on_opendss_solution_with_a_warning(tmp_path, model, price):
    delta = "New Transformer.t buses=[b c] conns=[delta delta] kvs=[12.47 4.16] kvas=[2000 2000] xhl=4\n"
    path = write(tmp_path, delta + f"New Load.w bus1=c kv=4.16 kw=500 kvar=100 model={model}")
    result = feeder3ph.solve(Study(path, grid=Grid(price=price)), **AS_FOUND)
    assert result.status == "optimal" and result.replay_error_pu < 1e-5
    assert result.nodes.query("bus == 'c'").price_p.isna().all() and "ungrounded" in " ".join(result.warnings)


SERVICE = """New Transformer.ct phases=1 windings=3 buses=[b.1 h.1.0 h.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2
New Load.leg bus1=h.1 phases=1 kv=0.12 kw=6
New Load.range bus1=h.1.2 phases=1 conn=delta kv=0.24 kw=9 model=4
"""
FOUR_WIRE = """New Transformer.dy buses=[b h.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=4
New Reactor.earth phases=1 bus1=h.4 r=2 x=0
New Load.shop bus1=h.1.4 phases=1 kv=0.277 kw=40
"""
TIE = "New Line.tie bus1=b bus2=h linecode=wire length=1 units=km\nNew Load.far bus1=h kv=12.47 kw=400\n"
STRUCTURES = {
    "centre tap": (SERVICE, {"bus": "h", "p_max_kw": 10, "q_max_kvar": 4}),
    "explicit neutral": (FOUR_WIRE, {"bus": "h", "p_max_kw": 30, "q_max_kvar": 15}),
    "loop": (TIE + "New Line.back bus1=h bus2=a linecode=wire length=3 units=km", {"bus": "h", "p_max_kw": 200}),
    "parallel lines": (TIE + "New Line.twin like=tie bus1=b bus2=h", {"bus": "h", "p_max_kw": 200}),
    "second source": (TIE + "New Vsource.two bus1=h basekv=12.47 mvasc3=50 mvasc1=45", {"bus": "b", "p_max_kw": 200}),
    "own generators": ("New PVSystem.roof bus1=b kv=12.47 pmpp=300 kva=330", {"element": "pvsystem.*"}),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_every_structure_of_network_is_bounded_and_confirmed(tmp_path, name):
    extra, der = STRUCTURES[name]
    study = Study(write(tmp_path, extra), grid=Grid(price=[0.1, 0.12, 0.08]), der=[Der(name="g", price=0.09, **der)])
    result = feeder3ph.solve(study)
    assert result.status == "optimal" and result.replay_error_pu < 1e-6
    assert result.lower_bound <= min(feasible_costs(study, 0)) + 1e-6


@pytest.mark.parametrize("name", ["ieee4", "ieee13", "ieee123"])
def test_a_local_optimum_that_proves_itself_needs_no_relaxation(name):
    result, relaxed = feeder3ph.solve(name), feeder3ph.solve(name, method="relaxation")
    assert "interior point" not in set(result.history.stage) and result.gap < 1e-6
    assert relaxed.lower_bound <= result.cost and result.lower_bound <= relaxed.cost
    assert result.cost == pytest.approx(relaxed.cost, rel=1e-7)


def test_a_search_whose_bound_stands_still_stops_and_names_what_holds_it(tmp_path, relaxed_first, monkeypatch):
    study = random_study(tmp_path, 0, signs=(-1,), kw=500)
    monkeypatch.setattr(closing, "DEFAULT_STEPS", 50)
    monkeypatch.setattr(
        closing.Search, "_push", lambda self, bound, box, *_: self.open.append(closing.Node(bound, 0, box))
    )
    result = feeder3ph.solve(study, gap=1e-5)
    (said,) = (each for each in result.warnings if each.startswith(closing.STUCK))
    assert result.status == "feasible" and result.lower_bound < result.cost
    assert any(f"DER {der.name} (" in said for der in study.der)


def test_a_gap_that_many_ranges_share_is_explained_at_once(tmp_path, relaxed_first, monkeypatch):
    monkeypatch.setattr(closing, "SPREAD_EFFORTS", 0)
    monkeypatch.setattr(closing, "SHRUNK", 0)
    result = feeder3ph.solve(random_study(tmp_path, 0, signs=(-1,), kw=500))
    assert result.status == "feasible" and "closing the gap" not in set(result.history.stage)
    assert any("too many ranges" in each and "Most of the gap is" in each for each in result.warnings)
