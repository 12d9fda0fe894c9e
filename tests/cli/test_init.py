"""`feeder3ph init` writes a study that solves, wherever it is put."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from small_feeders import REGULATED, write

import feeder3ph
from feeder3ph.cli import main
from feeder3ph.io.inputs import load

SOLVED = "optimal", "feasible"
UNGROUNDED = """\
New Transformer.t phases=3 buses=[b d] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=3
New Load.motor bus1=d kv=0.48 conn=delta kw=200 kvar=50
"""
WEAK = """\
New Line.long bus1=b bus2=far linecode=wire length=30 units=km
New Load.far bus1=far kv=12.47 kw=1200 kvar=400
"""
CASE = """\
function mpc = pair
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 138 1 1.05 0.95; 2 1 {load} 20 0 0 1 1 0 138 1 1.05 {vmin}];
mpc.gen = [1 0 0 200 -200 1 100 1 200 0];
mpc.branch = [1 2 0.02 0.1 0 {rate} 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 3 0.01 20 0];
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def starter(feeder):
    assert main(["init", str(feeder)]) == 0
    assert feeder3ph.solve("study.toml").status in SOLVED
    text = Path("study.toml").read_text(encoding="utf-8")
    return tomllib.loads(text), text


def case(load=80, vmin=0.95, rate=0):
    Path("pair.m").write_text(CASE.format(load=load, vmin=vmin, rate=rate))
    return "pair.m"


def test_the_usual_limits_are_kept_where_they_hold(tmp_path):
    study, text = starter(write(tmp_path))
    assert study["feeder"] == "master.dss" and study["limits"] == {"vmin": 0.95, "vmax": 1.05} and "widened" not in text
    assert [(der["bus"], der["p_max_kw"]) for der in study["der"]] == [("a", 80)]


def test_an_odd_bus_gets_its_own_limits():
    study, text = starter("ieee13")
    assert study["feeder"] == "ieee13" and len(study["der"]) == 3 and "of their own: rg60" in text
    assert study["limits"] == {"vmin": 0.95, "vmax": 1.05, "bus": {"rg60": {"vmax": 1.07}}}


def test_limits_are_widened_and_it_is_said(tmp_path, capsys):
    study, text = starter(write(tmp_path, WEAK))
    assert 0.7 < study["limits"]["vmin"] < 0.95 and "widened" in text and "widened" in capsys.readouterr().out


def test_an_ungrounded_bus_gets_a_delta(tmp_path):
    study, _ = starter(write(tmp_path, UNGROUNDED))
    assert {der["bus"]: der.get("conn") for der in study["der"]} == {"a": None, "d": "delta"}


def test_a_load_on_an_odd_source_bus_is_allowed_for(tmp_path):
    buses = "".join(f"New Line.l{k} bus1=low bus2=n{k} linecode=wire length=0.1\n" for k in range(12))
    extra = "Edit Vsource.source pu=1.08\nDisable Line.first\nNew Load.own bus1=sourcebus.1 phases=1 kv=7.2 kw=5\n"
    extra += "New Transformer.t buses=[sourcebus low] kvs=[12.47 12.47] taps=[1 0.93] kvas=[900 900]\n"
    study, _ = starter(write(tmp_path, extra + buses))
    assert study["limits"] == {"vmin": 0.95, "vmax": 1.05, "bus": {"sourcebus": {"vmax": 1.09}}}


def test_a_matpower_case_keeps_its_limits_if_it_can(capsys):
    assert starter(case())[0] == {"feeder": "pair.m", "limits": {}}
    capsys.readouterr()
    assert main(["inspect", "pair.m", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["reader"], facts["replay_error_pu"], facts["counts"]["generator"]) == ("matpower", None, 1)


def test_an_infeasible_matpower_case_is_loosened():
    study, text = starter(case(vmin=1.04, rate=50))
    assert study["limits"]["bus"] and study["limits"]["kva"]["branch.1"] > 80_000 and "widened" in text


def test_no_study_is_written_for_a_case_that_lacks_generation(capsys):
    assert main(["init", case(load=250)]) == 2
    assert "no dispatch was found" in capsys.readouterr().err and not Path("study.toml").exists()


@pytest.mark.parametrize("matpower", [False, True])
def test_every_example_works_once_uncovered(tmp_path, matpower):
    feeder = case() if matpower else write(tmp_path, REGULATED + "New PVSystem.roof bus1=b kv=12.47 pmpp=50 kva=50")
    assert main(["init", str(feeder)]) == 0
    text, count = re.subn(r'(?m)^# (?=\[|[\w."]+ = )', "", Path("study.toml").read_text())
    Path("study.toml").write_text(text)
    Path("ders.csv").write_text(f"name,bus,p_max_kw,price\nlisted,{2 if matpower else 'b'},10,0.1")
    with load("study.toml") as inputs:
        assert count > 15 and inputs.case.objective.name == "losses" and inputs.case.flow_limits
        assert {"engine", "pumps", "listed"} <= {offer.der for offer in inputs.case.offers}


def test_odd_names_and_places_survive(tmp_path, capsys):
    (folder := tmp_path / 'Süd "7" #1').mkdir()
    feeder = write(folder, WEAK.replace("=far ", "=ré$#7 ").replace("length=30", "length=1"))
    (tmp_path / "deep/er").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "deep/er")
    assert main(["init", str(feeder), "--out", "link/new/mine.toml"]) == 0
    assert '"../../../Süd' in Path("link/new/mine.toml").read_text(encoding="utf-8")
    capsys.readouterr()
    assert main(["init", str(feeder), "--out", "-"]) == 0
    Path("deep/piped.toml").write_text(capsys.readouterr().out, encoding="ascii")
    for study in "link/new/mine.toml", "deep/piped.toml":
        with load(study) as inputs:
            assert inputs.study.der[0].bus == "ré$#7"


def test_nothing_is_replaced_unasked(tmp_path, capsys):
    feeder = write(tmp_path)
    Path("study.toml").write_text("mine")
    for options, said in ([], "--force"), (["--out", "."], "folder"), (["--out", "master.dss", "--force"], "feeder"):
        assert main(["init", str(feeder), *options]) == 2 and said in capsys.readouterr().err
    assert Path("study.toml").read_text() == "mine" and feeder.read_text().startswith("New Circuit")
    assert main(["init", str(feeder), "--force"]) == 0 and "feeder =" in Path("study.toml").read_text()


def test_the_checking_script_solves_starter_studies(tmp_path):
    write(tmp_path)
    (tmp_path / "more").mkdir()
    write(tmp_path / "more", WEAK)
    script = Path(__file__).parents[2] / "scripts/check_feeders.py"
    command = [sys.executable, script, "--solve", "--max-nodes", "9", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert [line.split()[0] for line in done.stdout.splitlines()[:3]] == ["agrees", "optimal:", "skipped"]
    assert done.returncode == 0 and "1 optimal, 0 feasible, 0 neither" in done.stdout


def test_controls_are_offered_only_where_there_are_some(tmp_path, capsys):
    offered = []
    for feeder in "ieee13", "ieee4":
        assert main(["init", feeder, "--out", "-"]) == 0
        offered.append(re.findall(r"(?m)^# (taps|capacitors|settle) = true", capsys.readouterr().out))
    assert offered == [["taps", "capacitors", "settle"], []]
