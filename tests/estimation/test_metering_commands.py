"""`estimate` and `place` as users run them."""

import json
from pathlib import Path

import pytest
from meterings import noisy, random_world, ring, saved
from mpi_launch import COMMAND, mpirun

import feeder3ph
from feeder3ph.cli import main

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def run(capsys):
    def command(*arguments):
        code = main(list(map(str, arguments)))
        return code, *capsys.readouterr()

    return command


def test_from_meters_to_a_dispatch_in_two_commands(tmp_path, run):
    code, out, err = run("estimate", "ieee13", "--meters", "ieee13", "--json", "--out", tmp_path / "state")
    assert code == 0 and out == (tmp_path / "state" / "result.json").read_text() and "least squares" in err
    assert feeder3ph.load_result(tmp_path / "state").to_dict() == json.loads(out)
    assert "Uncertainty" in (tmp_path / "state" / "report.html").read_text(encoding="utf-8")
    code, out, _ = run("solve", tmp_path / "state" / "estimated.toml", "--json")
    assert (code, json.loads(out)["status"]) == (0, "optimal")
    one = saved(tmp_path, [("v_pu", "611", 3, 0.97, 0.01)])
    for command in ["solve"], ["estimate", "--meters", one, "--method", "local"]:
        code, _, err = run(*command, tmp_path / "state" / "estimated.toml", "--out", tmp_path / "state")
        assert code == 2 and "another folder" in err and (tmp_path / "state" / "estimated.dss").exists()


def test_a_solve_does_not_delete_an_estimated_case(tmp_path, run):
    case, rows, _ = ring(tmp_path)
    feeder3ph.estimate(case, saved(tmp_path, rows)).save(tmp_path / "state")
    code, _, err = run("solve", tmp_path / "state" / "estimated.toml", "--out", tmp_path / "state")
    assert code == 2 and "another folder" in err and (tmp_path / "state" / "estimated.m").exists()


def test_a_placement_is_saved_and_summed_up(tmp_path, run):
    code, out, err = run("place", "ieee13", "--count", 2, "--meters", "ieee13", "-q", "--out", tmp_path)
    result = feeder3ph.load_result(tmp_path)
    assert (code, err, len(result.buses)) == (0, "", 2) and all(f"\n  {bus} " in out for bus in result.buses)
    assert "With the PMUs" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("estimate ieee13", 2, "--meters"),
        ("estimate ieee13 --meters none.csv", 2, "there is no file"),
        ("estimate ieee13 --meters ieee13 --method ccp", 2, "--method: there is no"),
        ("estimate ieee13 --meters ieee13 --threshold 0", 2, "--threshold: must be"),
        ("estimate ieee13 --meters ieee13 --time-limit 1e-9", 4, "time limit"),
        ("place ieee13 --count 99", 2, "--count: 99"),
        ("place ieee13 --count 2 --observe complete", 3, "needs at least"),
    ],
)
def test_exit_codes(run, arguments, code, words):
    found, *texts = run(*arguments.split())
    assert found == code and words in "".join(texts)


@pytest.mark.parametrize("kind", [feeder3ph.Estimate, feeder3ph.Placement])
def test_a_stored_result_opens_as_its_kind(kind):
    assert isinstance(feeder3ph.load_result(STORED / f"format2-{kind.kind}"), kind)


def test_a_stored_estimates_study_still_solves():
    assert feeder3ph.solve(STORED / "format2-estimate" / "estimated.toml", method="local").status == "feasible"


@pytest.mark.slow
def test_two_ranks_agree_with_one(tmp_path):
    feeder, world = random_world(tmp_path, 1)
    meters = saved(tmp_path, noisy(world.rows))
    for arguments in ("estimate", "ieee123", "--meters", "ieee123"), ("place", feeder, "--meters", meters):
        one, two = (json.loads(mpirun(ranks, *COMMAND, *arguments, "--json").stdout) for ranks in (None, 2))
        assert two["ranks"] == 2
        for key in one.keys() & {"cost", "lower_bound", "mse", "bound"}:
            assert two[key] == pytest.approx(one[key], rel=1e-3)
    bad = mpirun(2, *COMMAND, "estimate", feeder, "--meters", "ieee13")
    assert bad.returncode == 2 and bad.stderr.count("line 2:") == 1 and bad.stdout == ""
