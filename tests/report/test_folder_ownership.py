"""Saving replaces an earlier result of any kind, and nothing else."""

import json
import os
import shutil
from pathlib import Path

import pytest

import feeder3ph
from feeder3ph import InputError, Result
from feeder3ph.cli import main
from feeder3ph.report.folder import MARK, NAMES, STAGING, save_files

RESULT = Result(status="infeasible", method="relaxation")
STORED = Path(__file__).parents[1] / "stored/format1"
OTHER_KIND = {"result.json": json.dumps({"format": 1, **MARK, "meters": []}).encode(), "meters.csv": b"line\n"}


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("feeder3ph.report.result_page.result_report", lambda _: "")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize("cut_short", [False, True])
@pytest.mark.parametrize("text", ["", "[]", '{"accuracy": 0.9}', '{"format": 1, "status": "optimal", "method": "x"}'])
def test_somebody_elses_result_is_refused_before_the_solve(tmp_path, monkeypatch, capsys, text, cut_short):
    (tmp_path / "result.json").write_text(text)
    (tmp_path / "nodes.csv").write_text("mine")
    if cut_short:
        (tmp_path / f"{STAGING}x").mkdir()
        shutil.copy(STORED / "result.json", tmp_path / f"{STAGING}x")
    before = contents(tmp_path)
    monkeypatch.setattr("feeder3ph.api.solve", None)
    assert main(["solve", "ieee4", "--out", str(tmp_path)]) == 2
    assert "would replace result.json, nodes.csv" in capsys.readouterr().err
    with pytest.raises(InputError, match="would replace"):
        RESULT.save(tmp_path)
    assert contents(tmp_path) == before


def test_a_stored_result_is_replaced(tmp_path):
    shutil.copy(STORED / "result.json", tmp_path)
    RESULT.save(tmp_path)
    assert feeder3ph.load_result(tmp_path).status == "infeasible"


@pytest.mark.parametrize(("name", "save"), [("dispatch.dss", RESULT.save), ("meters.csv", None)])
def test_a_file_that_our_result_did_not_write_is_not_ours(tmp_path, name, save):
    RESULT.save(tmp_path)
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"would replace {name}"):
        save(tmp_path) if save else save_files(OTHER_KIND, tmp_path)
    assert contents(tmp_path) == before


def test_one_kind_of_result_replaces_another_whole(tmp_path):
    RESULT.save(tmp_path)
    save_files(OTHER_KIND, tmp_path)
    assert contents(tmp_path) == OTHER_KIND
    RESULT.save(tmp_path)
    assert set(os.listdir(tmp_path)) == set(NAMES) - {"dispatch.dss"}


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("prices.csv", b"scenario,grid.price\n", "would replace prices.csv"),
        ("sweep.journal", b"one line of mine", "not a sweep's journal"),
        ("sweep.journal", (STORED / "unfinished/sweep.journal").read_bytes() + b"x\n" * 10_001, "limit of 10,000"),
    ],
    ids=range(3),
)
def test_an_unfinished_sweep_replaces_only_its_own(tmp_path, name, content, said):
    folder = shutil.copytree(STORED / "unfinished", tmp_path / "sweep")
    (folder / name).write_bytes(content)
    before = contents(folder)
    with pytest.raises(InputError, match=said):
        feeder3ph.sweep(folder / "study.toml", folder / "scenarios.csv", folder, gap=0.002, seed=3)
    assert contents(folder) == before
