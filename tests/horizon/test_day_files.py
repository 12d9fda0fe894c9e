"""A day's files: profiles and fleets as people save them, and what the commands write and read back."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd
import pytest
from days import CAR, STORE, SUN, WEAK, tapped, tiny
from mpi_launch import COMMAND, mpirun
from random_feeders import random_feeder
from small_feeders import write

import feeder3ph
from feeder3ph import InputError, plots
from feeder3ph.cli.starter import init
from feeder3ph.io import bundled
from feeder3ph.io.inputs import load
from feeder3ph.io.study_file import read_study

ROOT = Path(__file__).parents[2]
STUDY = 'feeder = "master.dss"\n{}\n[limits]\nvmin = 0.9\n[horizon]\nsteps = 3\nminutes = 30\nprofiles = "day.csv"\n'
PRICES = "0.1", "0.2", "0.3"


def saved(folder, header, whens, more=""):
    write(folder, WEAK)
    rows = (f"{when},{price}" for when, price in zip(whens, PRICES * 2, strict=False))
    (folder / "day.csv").write_text("\n".join([f"{header},grid.price", *rows]))
    (folder / "study.toml").write_text(STUDY.format(more))
    return folder / "study.toml"


@pytest.mark.parametrize(
    ("header", "whens"),
    [
        ("step", "0|1|2"),
        ("hour", "23|23.5|0"),
        ("Time", "23:30|00:00|0:30"),
        ("timestamp", "2030-03-31T01:00+01:00|2030-03-31T01:30+01:00|2030-03-31T03:00+02:00"),
        ("datetime", "1/2/2030 11:30 PM|1/3/2030 12:00 AM|1/3/2030 12:30 AM"),
        ("date,time", "01.02.2030,23:30|02.02.2030,00:00|02.02.2030,00:30"),
        ("time", "00:00 - 00:30|00:30 - 01:00|01:00 - 01:30"),
    ],
)
def test_steps_may_be_told_by_their_times(tmp_path, header, whens):
    profiles = read_study(saved(tmp_path, header, whens.split("|"))).horizon.profiles
    assert [row["grid.price"] for row in profiles.rows] == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("header", "whens", "words"),
    [
        ("step", "0|2|3", "line 3: step 2 follows 0.*gap"),
        ("step", "0|1|1", "line 4: step 1 repeats"),
        ("step", "1|2|3", "line 2: the first step is 1"),
        ("step", "0|1", "line 3: the profiles end here"),
        ("step", "0|1|2|3", "line 5: this row is past the last step"),
        ("time", "10:00|10:30|12:00", "line 4: .*gap"),
        ("time", "10:00|10:00|10:30", "line 3: .*repeats"),
        ("time", "10:00|noon|11:00", "line 3: .*not a time"),
    ],
)
def test_a_row_out_of_step_is_named(tmp_path, header, whens, words):
    with pytest.raises(InputError, match=f"day.csv, {words}"):
        read_study(saved(tmp_path, header, whens.split("|")))


def test_a_frame_with_an_index_of_times_will_do(tmp_path):
    frame = pd.DataFrame({"grid.price": [0.1, 0.2]}, pd.date_range("2030-06-21", periods=2, freq="h", tz="UTC"))
    study = feeder3ph.Study(write(tmp_path), horizon=feeder3ph.Horizon(steps=2, profiles=frame))
    assert read_study(study).horizon.profiles.times[1].startswith("2030-06-21 01:00")


def test_a_price_that_one_step_lacks_names_its_row(tmp_path):
    with pytest.raises(InputError, match=r"row 2: grid\.price is empty"):
        feeder3ph.solve(tiny(tmp_path, (0.1, None, 0.2), storage=[STORE]))


def test_a_bad_value_of_one_step_names_its_row(tmp_path):
    path = saved(tmp_path, "step,limits.vmin", ["0,0.9", "1,1.2", "2,0.9"])
    with pytest.raises(InputError, match=r"day\.csv, line 3.*vmin"):
        feeder3ph.solve(path)


def fleets(folder, count):
    cars = (
        f"car{k};{'abc'[k % 3]}.{1 + k // 3 % 3};3,5;{'1,75' if k % 2 else 2};{k % 3 / 2:g};{k % 2}"
        for k in range(count)
    )
    rows = "\r\n".join(re.sub(r"0\.5", "0,5", row) for row in cars).replace(";2;1;0", ";1;1;0")
    (folder / "cars.csv").write_text("name;bus;max_kw;kwh;arrive;on_off\r\n" + rows, encoding="utf-8-sig")
    stores = "".join(f"cell{k},{'bc'[k % 2]}.{1 + k % 3},1,3\n" for k in range(count))
    (folder / "cells.csv").write_text("name,bus,p_max_kw,kwh\n" + stores)
    return saved(folder, "step", range(3), 'ev_file = "cars.csv"\nstorage_file = "cells.csv"')


@pytest.mark.parametrize("count", [6, pytest.param(1000, marks=pytest.mark.slow)])
def test_fleets_come_from_files(tmp_path, count):
    result = feeder3ph.solve(path := fleets(tmp_path, count))
    drawn = result.energy.query("kind == 'ev' and step == 2").kwh
    assert result.status == "optimal" and drawn.to_numpy() == pytest.approx([car.kwh for car in read_study(path).ev])
    assert (result.accounts.role == "storage").sum() == count


@pytest.fixture(scope="module")
def schedule(tmp_path_factory):
    folder, car = tmp_path_factory.mktemp("day"), replace(CAR, name="<b>=van</b>", kwh=120)
    study = tapped(folder, (0.05, 0.2), (0.3, 1.0), 2, vmin=0.95, vmax=1.06, der=[SUN], storage=[STORE], ev=[car])
    result = feeder3ph.solve(study, gap=0.05)
    result.save(folder / "out")
    return result, folder / "out"


def test_a_saved_day_opens_as_it_was(schedule):
    result, folder = schedule
    assert (
        feeder3ph.load_result(folder).to_dict() == result.to_dict() == json.loads((folder / "result.json").read_text())
    )
    assert list(pd.read_csv(folder / "controls.csv").step) == [0, 0, 1, 1]


def test_its_script_replays_every_step_in_a_stock_opendss(schedule):
    result, folder = schedule
    dss, step = opendssdirect.dss.NewContext(), 0
    dss.Basic.AllowChangeDir(False)
    solved = []
    for line in (folder / "dispatch.dss").read_text().splitlines():
        if re.match(r"! Step [1-9]", line):
            solved.append(dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)))
        dss.Text.Command(line)
    solved.append(dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True)))
    for step, bus, phase, v_pu in result.nodes[["step", "bus", "phase", "v_pu"]].itertuples(index=False):
        assert solved[step][f"{bus}.{phase}"] == pytest.approx(v_pu, abs=1e-6)


def test_the_report_shows_the_day_and_keeps_names_as_text(schedule):
    page = (schedule[1] / "report.html").read_text()
    titles = "Power by source", "Stores and vehicles", "Voltage band", "Taps and capacitors", "Prices", "Settlement"
    assert all(f">{title}<" in page for title in titles) and "<b>=van" not in page and "&lt;b&gt;=van" in page
    assert [line.get_ydata()[-1] for line in plots.day_energy(schedule[0]).axes[1].lines] == pytest.approx([120])


def test_a_sweep_runs_over_days_and_resumes(tmp_path, monkeypatch):
    shape = "New Loadshape.s npts=4 interval=1 mult=[0.4 1.2 0.8 0.6]\nEdit Load.farm daily=s\n"
    study = tiny(tmp_path, (0.05, 0.2), feeder=WEAK + shape, storage=[STORE])
    study = replace(study, horizon=replace(study.horizon, loadshapes="daily"))
    scenarios = [{"horizon.start": 2, "storage.cell.kwh": 200, "horizon.price_scale": 2}, {}, {"storage.cell.kwh": -1}]
    sweep = feeder3ph.sweep(study, scenarios, out=tmp_path / "out", method="local")
    later = replace(study.horizon, start=2, profiles={"grid.price": [0.1, 0.4]})
    alone = [replace(study, horizon=later, storage=[replace(STORE, kwh=200)]), study]
    assert list(sweep.cost[:2]) == pytest.approx([feeder3ph.solve(each, method="local").cost for each in alone])
    assert sweep.status[2] == "invalid" and set(sweep.prices.step) == set(sweep.dispatch.step) == {0, 1}
    monkeypatch.delattr("feeder3ph.horizon.run.solve_day")
    again = feeder3ph.sweep(study, scenarios, out=tmp_path / "out", method="local")
    assert again.prices.equals(sweep.prices) and list(pd.read_csv(tmp_path / "out/prices.csv")) == list(sweep.prices)
    with pytest.raises(InputError, match=r"profiles replace this at every step; vary horizon\.price_scale"):
        feeder3ph.sweep(study, [{"grid.price": 1}])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_init_writes_a_day_that_is_feasible(tmp_path, seed):
    shapes = "New Loadshape.s npts=3 interval=8 mult=[0.3 1.9 1]\nBatchEdit Load..* daily=s\n" * (seed % 2)
    (tmp_path / "feeder.dss").write_text(random_feeder(seed) + shapes)
    init(str(tmp_path / "feeder.dss"), str(tmp_path / "day.toml"), day=True)
    result = feeder3ph.solve(tmp_path / "day.toml", method="local")
    assert result.status == "feasible" and set(result.energy.kind) == {"storage", "ev"}
    assert np.ptp(result.steps.load_kw) > 0.3 * -result.steps.load_kw.min()


@pytest.mark.parametrize("name", bundled.studies()[len(bundled.names()) :])
def test_a_bundled_day_is_found_by_its_name(name):
    with load(name) as inputs:
        assert inputs.day.steps == 24 and inputs.day.devices.each


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ieee123-day", "ieee906-day"])
def test_a_bundled_day_is_optimal(name):
    assert feeder3ph.solve(name).status == "optimal"


def test_the_manuals_example_is_optimal(tmp_path):
    blocks = dict(re.findall(r"```(toml|csv)\n(.*?)```", (ROOT / "docs/day.md").read_text("utf-8"), re.S)[:2])
    (tmp_path / "day.toml").write_text(blocks["toml"])
    (tmp_path / "profiles.csv").write_text(blocks["csv"])
    assert feeder3ph.solve(tmp_path / "day.toml").status == "optimal"


@pytest.mark.parametrize(
    ("ranks", "flags"),
    [(2, []), *(pytest.param(*each, marks=pytest.mark.slow) for each in [(4, ["--gap", "1e-3"]), (2, ["--online"])])],
)
def test_any_count_of_ranks_gives_the_same_answer(tmp_path, ranks, flags):
    path = fleets(tmp_path, 6)
    path.write_text(path.read_text() + "[controls]\ncapacitors = true\nmax_moves = 1\n" * bool(flags))
    write(tmp_path, WEAK + "New Capacitor.bank bus1=c kv=12.47 kvar=500\n")
    done = mpirun(ranks, *COMMAND, "solve", path, "--json", *flags)
    assert done.returncode == 0, done.stderr
    options = {"--gap": {"gap": 1e-3}, "--online": {"online": True}}[flags[0]] if flags else {}
    theirs, mine = json.loads(done.stdout), feeder3ph.solve(path, **options).to_dict()
    assert theirs["ranks"] == ranks
    for key in "status", "cost", "lower_bound", "dispatch", "nodes", "controls":
        assert theirs[key] == mine[key], key
