"""An estimate as a study."""

from dataclasses import replace

import pytest
from meterings import fitted, noisy, random_world, ring, simulate
from small_feeders import REGULATED, drawn_kva, stock_voltages, write

import feeder3ph
from feeder3ph import Bid, BusLimits, Controls, Der, Grid, Horizon, Limits, Storage, Study
from feeder3ph.io.inputs import load
from feeder3ph.io.study_file import read_study

UNITS = """\
New PVSystem.roof phases=3 bus1=b kv=12.47 kva=330 pmpp=300
New Generator.mill phases=1 bus1=a.1 kv=7.2 kw=100 kvar=20
"""


def handed(result, folder):
    for name, text in result._files.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder / "estimated.toml"


def voltages(result):
    return [row["v_pu"] for row in result._rows("nodes")]


@pytest.mark.parametrize("seed", [0, 1, 16])
def test_opendss_gives_the_estimate_back_and_loads_follow_the_voltage_as_before(tmp_path, seed):
    feeder, world = random_world(tmp_path, seed)
    result = fitted(feeder, tmp_path, noisy(world.rows))
    with load(handed(result, tmp_path)) as inputs, load(feeder) as before:
        network, old = inputs.case.network, before.case.network
    found = stock_voltages(old, tmp_path / "estimated.dss", "Set Tolerance=1e-8", "Solve")
    assert abs(found) == pytest.approx(voltages(result), abs=1e-6)
    for new, first in zip(network.terminals, old.terminals, strict=True):
        for part in "real", "imag":
            laws = ({term.exponent for term in each.terms if getattr(term.power, part)} for each in (new, first))
            assert next(laws) == next(laws)


def test_the_study_keeps_its_keys_its_units_and_its_controls(tmp_path):
    feeder = write(tmp_path, REGULATED + UNITS)
    study = Study(
        feeder,
        grid=Grid(price=[0.1, 0.2, 0.3]),
        limits=Limits(vmin=0.9, vmax=1.1, bus={"b": BusLimits(vmin=0.92)}, kva={"line.first": 9000}),
        der=[Der(element="pvsystem.roof", price=0), Der(name='é "x" \\', bus="a", blocks=[(5, 0.1), (5, 0.2)])],
        bid=[Bid(name="pump", bus="b.1", max_kw=10, price=0.5, balanced=True)],
        controls=Controls(taps=True),
        load_scale=0.5,
    )
    rows = [*noisy(simulate(feeder, 0, "Edit Generator.mill kw=60").rows), ("p_kw", "generator.mill", "", -60, 1)]
    result = fitted(study, tmp_path, rows)
    path = handed(result, tmp_path)
    assert read_study(path) == replace(read_study(study), feeder=tmp_path / "estimated.dss", load_scale=None)
    with load(tmp_path / "estimated.dss") as inputs:
        network = inputs.case.network
    assert drawn_kva(network, "load.feeder3ph_generator_mill_1").real == pytest.approx(-60, abs=3)
    assert drawn_kva(network, "pvsystem.roof").real == pytest.approx(-300, abs=1)
    solved = feeder3ph.solve(path, method="local")
    assert solved.status == "feasible" and solved.replay_error_pu < 1e-6 and len(solved.controls) == 1


def test_a_studys_own_der_counts_where_it_is_metered_and_a_horizon_is_left_out(tmp_path):
    feeder = write(tmp_path)
    world = simulate(feeder, 0, "New Generator.new phases=1 bus1=b.1 kv=7.2 kw=200 kvar=0")
    store = Storage(name="cell", bus="a", p_max_kw=10, kwh=40)
    der = Der(name="solar", bus="b.1", p_max_kw=250, price=0)
    study = Study(feeder, grid=Grid(price=0.1), der=[der], horizon=Horizon(steps=2), storage=[store])
    result = fitted(study, tmp_path, [*world.rows, ("p_kw", "solar", "", -200, 2), ("q_kvar", "solar", "", 0, 2)])
    assert result.cost < 1e-4 and any("leave out the horizon" in each for each in result.warnings)
    assert "solar" not in result._files["estimated.dss"] and read_study(handed(result, tmp_path)).horizon is None


def test_a_case_is_restated_with_its_estimated_loads(tmp_path):
    case, rows, _ = ring(tmp_path)
    result = fitted(Study(case, load_scale=1.1), tmp_path, rows)
    with load(handed(result, tmp_path)) as inputs:
        network = inputs.case.network
    for kind, bus, _, value, _ in rows:
        if str(bus).startswith("bus.") and bus != "bus.1":
            kva = drawn_kva(network, bus.replace("bus", "load"))
            assert (kva.real if kind == "p_kw" else kva.imag) == pytest.approx(value, abs=0.01)
