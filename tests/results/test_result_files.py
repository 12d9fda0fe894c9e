"""Results as files: JSON, CSV and the folder of --out."""

import csv
import errno
import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from small_feeders import write

import feeder3ph
from feeder3ph import InputError, Result, load_result
from feeder3ph.report import result_page
from feeder3ph.report.folder import NAMES, check_folder
from feeder3ph.results.record import COLUMNS
from feeder3ph.results.stored import to_csv, to_json
from feeder3ph.support.files import check_writable, write_text

INFEASIBLE = Result(status="infeasible", method="relaxation")


@pytest.fixture(scope="module")
def solved():
    return feeder3ph.solve("ieee13")


@pytest.fixture(autouse=True)
def _no_drawing(monkeypatch):
    """Drawing is slow, and has its own tests."""
    monkeypatch.setattr(result_page, "result_report", lambda result: result.status)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_saved_result_comes_back_the_same(solved, tmp_path):
    folder = tmp_path / "new" / "out"
    solved.save(folder)
    assert sorted(os.listdir(folder)) == sorted(NAMES)
    assert (folder / "dispatch.dss").read_text() == solved._script
    for again in (load_result(folder), load_result(str(folder / "result.json"))):
        assert again.to_dict() == solved.to_dict()
        for name in COLUMNS:
            pd.testing.assert_frame_equal(getattr(again, name), getattr(solved, name))
    nodes = pd.read_csv(folder / "nodes.csv", dtype={"bus": str})
    pd.testing.assert_frame_equal(nodes, solved.nodes, rtol=1e-12, atol=1e-15)
    before = contents(folder)
    load_result(folder).save(folder)
    assert contents(folder) == before


def test_json_has_null_for_what_is_not_finite():
    admm = {"rounds": np.int64(3), "residual": np.float64("inf"), "converged": np.bool_(False)}
    content = json.loads(to_json(replace(INFEASIBLE, gap=float("nan"), admm=admm)), parse_constant=pytest.fail)
    assert content["gap"] is None
    assert content["admm"] == {"rounds": 3, "residual": None, "converged": False}


def test_csv_keeps_formulas_as_text_and_numbers_as_numbers(tmp_path):
    formulas, others = ["=1+1", "+a", "-1+2", "@x", "\ta", "\ra", " =1"], ['a,"b"', "a\rb\nc", "Süd", "-1.5"]
    rows = [[name, -2.5] for name in formulas + others] + [{"=n": float("nan")}, ("x", np.float64(-1e-9))]
    (tmp_path / "t.csv").write_bytes(to_csv(["name", "=n"], rows).encode())
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        assert list(csv.reader(file)) == [
            ["name", "'=n"],
            *(["'" + name, "-2.5"] for name in formulas),
            *([name, "-2.5"] for name in others),
            ["", ""],
            ["x", "-1e-09"],
        ]


def test_other_versions_may_add_or_lack_columns(tmp_path):
    content = {"format": 1, "status": "feasible", "method": "x", "new": [1], "dispatch": [{"der": "a", "new": {}}]}
    (tmp_path / "r.json").write_text(json.dumps(content), encoding="utf-16")  # as PowerShell's > saves it
    result = load_result(tmp_path / "r.json")
    assert list(result.dispatch) == list(COLUMNS["dispatch"])
    assert result.dispatch.der.tolist() == ["a"] and result.dispatch.p_kw.isna().all() and result.nodes.empty


START = '{"format": 1, "status": "optimal", "method": "x"'


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (None, "cannot be read"),
        (START, "damaged"),
        ("[" * 100_000, "damaged"),
        ("[]", "no `format`"),
        ('{"format": 2}', "has format 2"),
        ('{"format": 1, "status": "good", "method": "x"}', "`status`"),
        (START + ', "cost": "low"}', "`cost`"),
        (START + ', "nodes": [1]}', "`nodes`"),
        (START + ', "nodes": [{"v_pu": "1"}]}', "`nodes.v_pu`"),
    ],
    ids=range(9),
)
def test_a_damaged_result_is_named(tmp_path, text, fault):
    if text:
        (tmp_path / "result.json").write_text(text)
    with pytest.raises(InputError, match=rf"result\.json: .*{fault}"):
        load_result(tmp_path)


def test_saving_again_drops_our_stale_files_and_no_others(solved, tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    solved.save(tmp_path)
    INFEASIBLE.save(tmp_path)
    assert set(os.listdir(tmp_path)) == {*NAMES, "notes.csv"} - {"dispatch.dss"}
    assert (tmp_path / "notes.csv").read_text() == "mine"
    assert pd.read_csv(tmp_path / "dispatch.csv").empty


def test_a_users_file_with_one_of_our_names_is_not_replaced(solved, tmp_path):
    (tmp_path / "buses.csv").write_text("650,0,0")
    with pytest.raises(InputError, match=r"would replace buses\.csv"):
        solved.save(tmp_path)
    assert contents(tmp_path) == {"buses.csv": b"650,0,0"}


def test_a_folder_is_checked_without_being_made(tmp_path):
    check_folder(tmp_path / "a" / "b")
    assert not os.listdir(tmp_path)
    (tmp_path / "file").touch()
    for folder in ("file", "file/below", "x" * 300):
        with pytest.raises(InputError, match="cannot write there"):
            check_writable(tmp_path / folder)


def test_a_full_disk_leaves_the_earlier_files(solved, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    solved.save(tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    for attempt in (lambda: INFEASIBLE.save(tmp_path), lambda: write_text(tmp_path / "nodes.csv", "new")):
        with pytest.raises(InputError, match="No space left"):
            attempt()
    assert contents(tmp_path) == before and len(os.listdir(tmp_path)) == len(before)


DYING = """
import itertools, os, sys, types
import feeder3ph
sys.modules["feeder3ph.report.result_page"] = types.SimpleNamespace(result_report=lambda result: result.status)
calls, real = itertools.count(), getattr(os, sys.argv[2])
setattr(os, sys.argv[2], lambda *args: os._exit(9) if next(calls) == 3 else real(*args))
feeder3ph.Result(status="infeasible", method="relaxation").save(sys.argv[1])
"""


@pytest.mark.parametrize("during", ["fsync", "unlink", "replace"])
def test_a_killed_save_never_mixes_two_results(solved, tmp_path, during):
    folder = tmp_path / "out"
    solved.save(folder)
    INFEASIBLE.save(tmp_path / "whole")
    old, new = contents(folder), contents(tmp_path / "whole")
    assert subprocess.run([sys.executable, "-c", DYING, folder, during], timeout=60).returncode == 9
    left = contents(folder)
    assert left.items() <= old.items() or left.items() <= new.items()
    assert left == old if during == "fsync" else "result.json" not in left
    INFEASIBLE.save(folder)
    assert contents(folder) == new and len(os.listdir(folder)) == len(new)


@pytest.mark.parametrize("feeder", ["out/dispatch.dss", "above.dss"])
def test_saving_never_replaces_a_script_of_the_feeder(tmp_path, feeder):
    feeder3ph.solve(write(tmp_path)).save(folder := tmp_path / "out")
    (tmp_path / "above.dss").write_text("Redirect out/dispatch.dss")
    before, again = contents(folder), feeder3ph.solve(tmp_path / feeder)
    with pytest.raises(InputError, match="which the feeder reads"):
        again.save(folder)
    assert contents(folder) == before
