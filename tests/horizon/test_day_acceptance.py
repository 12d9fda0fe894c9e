"""The public day studies, judged by the independent checker."""

import subprocess
import sys
from pathlib import Path

import pytest

import feeder3ph
from feeder3ph.results.stored import to_json

pytestmark = pytest.mark.shared
SHARED = Path(__file__).parents[3] / "shared"
GAPS = {"ieee13-day": 1e-3, "ieee123-day": 1e-3, "ieee906-day": 1e-3, "ieee123-day-negative": 1e-3}
GAPS |= {"ieee906-day-onoff": 1e-2, "ieee123-day-taps": 2e-2}


def faults(name, result, folder):
    (folder / "result.json").write_text(to_json(result))
    command = [sys.executable, SHARED / "oracle_day.py", "check", SHARED / "days" / f"{name}.toml", "result.json"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True).stderr.splitlines()


@pytest.mark.parametrize("name", GAPS)
def test_the_checker_finds_no_fault(name, tmp_path):
    result = feeder3ph.solve(SHARED / "days" / f"{name}.toml")
    assert result.gap <= GAPS[name] and result.replay_error_pu < 1e-5
    assert faults(name, result, tmp_path) == []


def test_online_charges_every_vehicle_at_little_more_than_the_plan(tmp_path):
    result = feeder3ph.solve(SHARED / "days" / "ieee906-day.toml", online=True)
    assert result.cost <= 1.05 * result.lower_bound
    assert [fault for fault in faults("ieee906-day", result, tmp_path) if "above the known" not in fault] == []
