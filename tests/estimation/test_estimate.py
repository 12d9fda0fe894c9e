"""The estimate against OpenDSS's truth: its optimum, its sigmas, bad data, and what it cannot know."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import pytest
from meterings import errors, fitted, noisy, random_world, ring, saved, simulate
from scipy.optimize import least_squares
from small_feeders import FOUR_WIRE, stock, write

import feeder3ph
from feeder3ph import plots
from feeder3ph.io import bundled

UNGROUNDED = 9, 15, 16


@pytest.fixture(scope="module")
def ieee13():
    return simulate(bundled.feeder_path("ieee13"), 1)


def rejected(result):
    return [row["line"] for row in result._rows("meters") if row["rejected"]]


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", [0, 1, 2, *UNGROUNDED])
def test_true_readings_give_the_true_state_and_noisy_ones_a_state_within_its_sigmas(tmp_path, seed):
    feeder, world = random_world(tmp_path, seed)
    exact = fitted(feeder, tmp_path, world.rows, method="relaxation")
    assert exact.status == "optimal" and exact.cost < 1e-6 and abs(errors(exact, world.voltages)).max() < 1e-2
    result = fitted(feeder, tmp_path, noisy(world.rows, seed))
    assert result.p_value > 1e-3 and rejected(result) == [] and abs(errors(result, world.voltages)).max() < 4.5


def test_neutrals_and_a_case_from_a_flat_start(tmp_path):
    feeder = write(tmp_path, FOUR_WIRE + "New Reactor.earth phases=1 bus1=x.4 r=2 x=0\n")
    world = simulate(feeder)
    for source, rows, voltages in (feeder, world.rows, world.voltages), ring(tmp_path):
        result = fitted(source, tmp_path, rows)
        found = {f"{row['bus']}.{row['phase']}": row["v_pu"] for row in result._rows("nodes")}
        assert result.cost < 1e-6 and found == pytest.approx({k: abs(v) for k, v in voltages.items()}, abs=1e-6)


def test_the_optimum_is_that_of_scipy_around_opendss(tmp_path):
    feeder = write(tmp_path, "New Load.far phases=1 bus1=b.2 kv=7.2 kw=400 kvar=100 vminpu=0.5\nDisable Load.town\n")
    dss = stock(feeder, "Set Tolerance=1e-12 MaxIterations=100")
    rows = [("p_kw", "load.far", "", 500, 60), ("q_kvar", "load.far", "", 60, 60), ("v_pu", "b", 2, 1.005, 0.002)]
    rows += [("amps", "line.first", 2, 75, 2), ("angle_deg", "a", 2, -120.9, 0.05)]

    def residuals(power):
        dss.Text.Commands([f"Edit Load.far kw={power[0]} kvar={power[1]}", "Solve"])
        dss.Circuit.SetActiveElement("line.first")
        values = [*power, 0, dss.CktElement.CurrentsMagAng()[2], 0]
        for place, bus, part in (2, "b", 2), (4, "a", 3):
            dss.Circuit.SetActiveBus(bus)
            values[place] = dss.Bus.puVmagAngle()[part]
        return [(row[3] - value) / row[4] for row, value in zip(rows, values, strict=True)]

    theirs, ours = (
        least_squares(residuals, [400, 100], diff_step=1e-4),
        fitted(feeder, tmp_path, rows, threshold=np.inf),
    )
    (load,) = ours._rows("loads")
    assert ours.cost == pytest.approx(2 * theirs.cost, rel=1e-6) and ours.degrees_of_freedom == 3
    assert [load["p_kw"], load["q_kvar"]] == pytest.approx(theirs.x, abs=0.05)
    sigmas = np.linalg.inv(theirs.jac.T @ theirs.jac).diagonal() ** 0.5
    assert [load["p_sigma_kw"], load["q_sigma_kvar"]] == pytest.approx(sigmas, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "draws", "within"), [("ieee13", 30, 0.2), pytest.param("ieee123", 100, 0.1, marks=pytest.mark.slow)]
)
def test_errors_agree_with_the_stated_sigmas(tmp_path, name, draws, within):
    world = simulate(bundled.feeder_path(name))
    results = [fitted(bundled.feeder_path(name), tmp_path, noisy(world.rows, seed)) for seed in range(draws)]
    scores = np.array([errors(result, world.voltages) for result in results])
    residuals = np.array([result._table("meters")["normalised_residual"] for result in results], float)
    assert np.sqrt((scores**2).mean(axis=(0, 1))) == pytest.approx([1, 1], abs=within)
    assert np.sqrt((scores**2).mean(axis=0)).max() < 1 + 3 * within
    assert np.nanstd(residuals) == pytest.approx(1, abs=within / 2)
    assert np.mean([each.cost / each.degrees_of_freedom for each in results]) == pytest.approx(1, abs=within)
    assert sum(len(rejected(result)) for result in results) <= 1


@pytest.mark.parametrize(
    "factors",
    [
        {"v_pu 652": 1.05},
        {"p_kw line.650632": -1},
        {"q_kvar load.675c": 1000},
        {"v_pu 634": 277},
        {"v_pu 675": 0, "p_kw line.645646": 2, "angle_deg 646": 0},
    ],
    ids=str,
)
def test_gross_errors_lose_exactly_their_lines(tmp_path, ieee13, factors):
    rows, lines = noisy(ieee13.rows, 1), []
    for key, factor in factors.items():
        place = [f"{row[0]} {row[1]}" for row in rows].index(key)
        rows[place] = (*rows[place][:3], rows[place][3] * factor, rows[place][4])
        lines.append(place + 2)
    result = fitted("ieee13", tmp_path, rows)
    assert rejected(result) == sorted(lines) and abs(errors(result, ieee13.voltages)).max() < 4


@pytest.mark.parametrize("right", [0, 1])
def test_readings_in_the_wrong_unit_do_not_pass_for_a_fit(tmp_path, right):
    rows = [("v_pu", "b", k, 0.99 if k <= right else 7130, 10) for k in (1, 2, 3)]
    assert warned(fitted(write(tmp_path), tmp_path, rows), "not the state that the meters show")


def test_a_reading_that_nothing_checks_and_two_that_only_check_each_other(tmp_path):
    feeder = write(tmp_path)
    rows = [(kind, "load.town", k, value, 3) for k in (1, 2, 3) for kind, value in (("p_kw", 300), ("q_kvar", 100))]
    result = fitted(feeder, tmp_path, [*rows, ("p_kw", "load.town", 1, 400, 3)])
    assert warned(result, "may as well lie in line") and warned(result, "Nothing checks 6 readings")
    kept = fitted(feeder, tmp_path, [*rows, ("p_kw", "load.town", 1, 400, 3)], threshold=np.inf)
    assert rejected(kept) == [] and warned(kept, "disagree by more than their sigmas")


@pytest.mark.parametrize("seed", [0, 3, 4, 9, 38])
def test_whatever_is_shown_of_a_thinly_read_feeder_is_right(tmp_path, seed):
    feeder, world = random_world(tmp_path, seed)
    random = np.random.default_rng(seed)
    loads = sorted({row[1] for row in world.rows if row[1].startswith("load.")})
    dark = random.choice(loads, len(loads) // 2, replace=False)
    rows = [row for row in noisy(world.rows, seed) if row[1] not in dark and random.random() < 0.9]
    result = fitted(feeder, tmp_path, rows, forecasts=False)
    assert result._rows("undetermined") and not result._files and not result._rows("forecasts")
    assert not (abs(errors(result, world.voltages)) > 5).any()
    truth = {row[:3]: row[3] for row in world.rows}
    for load in result._rows("loads"):
        for kind, sigma in ("p_kw", "p_sigma_kw"), ("q_kvar", "q_sigma_kvar"):
            true = truth.get((kind, load["element"], load["phase"]), truth.get((kind, load["element"], "")))
            assert (load[sigma] is None) if load[kind] is None else abs(load[kind] - true) < 5 * load[sigma]


def test_an_unread_load_gets_a_forecast_and_without_one_is_not_shown(tmp_path):
    feeder = write(tmp_path, "New Load.far phases=1 bus1=b.2 kv=7.2 kw=400 kvar=100\n")
    rows = [(kind, "load.town", k, value, 3) for k in (1, 2, 3) for kind, value in (("p_kw", 300), ("q_kvar", 100))]
    guessed, bare = (fitted(feeder, tmp_path, rows, forecasts=each) for each in (True, False))
    far = guessed._rows("loads")[-1]
    assert (far["basis"], far["p_kw"]) == ("forecast", pytest.approx(400)) and warned(guessed, "load.far")
    assert [row["basis"] for row in bare._rows("loads")] == ["readings"] * 3 + ["undetermined"]
    bare.save(tmp_path / "bare")
    assert "9 of 9 voltages" in (tmp_path / "bare" / "report.html").read_text(encoding="utf-8")
    assert bare._rows("loads")[-1]["p_kw"] is None and bare.nodes.v_pu.isna().all()
    assert {("v_pu", "b", 2), ("p_kw", "load.far", 2)} <= {tuple(row.values()) for row in bare._rows("undetermined")}


def test_a_script_that_is_far_off_does_not_bend_the_fit(tmp_path):
    """An idle load turns out to be large, and a case's only generator is stated as off."""
    feeder = write(tmp_path, "New Load.idle phases=1 bus1=b.2 kv=7.2 kw=0 kvar=0\n")
    world = simulate(feeder, 0, "Edit Load.idle kw=2500")
    rows = [row for row in world.rows if row[0] in ("p_kw", "q_kvar") and row[1] != "load.idle"]
    assert fitted(feeder, tmp_path, [(*row[:4], 300) for row in rows], forecasts=False).cost < 1e-3
    case, rows, _ = ring(tmp_path)
    case.write_text(case.read_text().replace("[1 100 0 300", "[1 0 0 300"))
    result = fitted(case, tmp_path, [row for row in rows if row[1] != "bus.1"])
    assert result.cost < 3 and result._table("forecasts")["rejected"] == [False, False]


def test_amps_do_not_show_which_way_reactive_power_flows(tmp_path):
    feeder = write(tmp_path, "New Load.far phases=1 bus1=b.2 kv=7.2 kw=400 kvar=200\nDisable Load.town\n")
    rows = [("p_kw", "load.far", "", 400, 3), ("amps", "load.far", 2, 62, 0.5)]
    (bare,), (guessed,) = (fitted(feeder, tmp_path, rows, forecasts=each)._rows("loads") for each in (False, True))
    assert (bare["p_kw"], bare["q_kvar"], guessed["basis"]) == (pytest.approx(400), None, "forecast")


def test_every_fault_comes_at_once_by_line(tmp_path):
    faults = {
        "volts,611,3,1,0.1": 'no kind "volts"',
        "p_kw,load.6111,,1,1": 'did you mean "load.611"',
        "v_pu,611,1,1,0.1": "no live node 1",
        "v_pu,611,3,1,0": "not above 0",
        "v_pu,671,,1,0.1": "phase: the cell is empty",
        "p_kw,671,1,1,1": "is a bus",
        "amps,line.650632,1,nan,1": "value:",
        "v_pu,nowhere,1,1,1": "no bus",
    }
    (tmp_path / "bad.csv").write_text("\n".join(["kind,where,phase,value,sigma", *faults]))
    with pytest.raises(feeder3ph.InputError) as caught:
        feeder3ph.estimate("ieee13", tmp_path / "bad.csv")
    for line, (fault, words) in enumerate(zip(caught.value.faults, faults.values(), strict=True), 2):
        assert f"bad.csv, line {line}: " in fault and words in fault


def test_a_spreadsheets_file_reads_like_a_clean_one(tmp_path, ieee13):
    clean = saved(tmp_path, noisy(ieee13.rows))
    rows = [line.split(",") for line in clean.read_text().splitlines()]
    cells = [[kind.upper(), where, k, *(n.replace(".", ",") for n in rest), ""] for kind, where, k, *rest in rows]
    cells[0][-1] = "Notes"
    (tmp_path / "excel.csv").write_text("Monday's readings\r\n\r\n" + "\r\n".join(map(";".join, cells)), "utf-16")
    first, second = (feeder3ph.estimate("ieee13", each, method="local") for each in (clean, tmp_path / "excel.csv"))
    assert second.cost == first.cost and second._table("meters")["line"][0] == 4


def test_a_frame_reads_like_its_file(tmp_path, ieee13):
    frame = pd.read_csv(file := saved(tmp_path, noisy(ieee13.rows)))
    first, second = (feeder3ph.estimate("ieee13", each, method="local") for each in (file, frame))
    pd.testing.assert_frame_equal(second.meters, first.meters)
    frame.loc[1, "sigma"] = None
    with pytest.raises(feeder3ph.InputError, match="meters, line 3: sigma: the cell is empty"):
        feeder3ph.estimate("ieee13", frame)


def test_every_plot_draws_an_estimate_or_a_placement_or_says_that_it_cannot(tmp_path):
    feeder = write(tmp_path)
    estimate = fitted(feeder, tmp_path, [("v_pu", "b", 1, 0.99, 0.01)])
    results = {"estimate": estimate, "failed": feeder3ph.estimate("ieee13", "ieee13", time_limit=1e-9)}
    assert results["failed"].status == "failed"
    drawn = set()
    for (kind, result), name in product((results | {"placement": feeder3ph.place(feeder, 1)}).items(), plots.__all__):
        with suppress(feeder3ph.InputError):
            getattr(plots, name)(result)
            drawn.add((kind, name))
    assert drawn == {*product(results, ("feeder_map", "voltage_profile")), ("placement", "feeder_map")}
    colours = [each.get_array() for each in plots.feeder_map(estimate, phase=2).axes[0].collections]
    shown = np.concatenate([each for each in colours if each is not None])
    assert set(shown) >= set(estimate.nodes.query("phase == 2").v_pu)
