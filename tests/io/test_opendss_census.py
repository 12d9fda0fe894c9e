"""The public feeders, and the script that checks a folder of them."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest
from small_feeders import names, read, stock_voltages, write

SCRIPT = Path(__file__).parents[2] / "scripts/check_feeders.py"


def check(*paths):
    return subprocess.run([sys.executable, SCRIPT, *paths], capture_output=True, text=True, timeout=600)


def test_a_folder_is_checked(tmp_path):
    write(tmp_path, "Redirect part.dss")
    (tmp_path / "part.dss").write_text("New Load.x bus1=b kv=12.47")
    (tmp_path / "other.DSS").write_text("New Circuit.other\nNew Isource.odd bus1=sourcebus")
    done = check(tmp_path)
    assert [line.split()[0] for line in done.stdout.splitlines()] == ["agrees", "refused", "1"]
    assert done.returncode == 0 and check(tmp_path / "other.DSS").returncode == 1


@pytest.mark.shared
def test_every_feeder_that_opendss_solves_agrees(shared):
    census = shared / "opendss/census.tsv"
    lines = check(census).stdout.splitlines()[:-1]
    for row, line in zip(csv.DictReader(census.read_text().splitlines(), delimiter="\t"), lines, strict=True):
        if "UserModel" in row["script_features"]:
            assert "loads a library" in line
        elif "diverges" in row["notes"]:
            assert "does not converge" in line and "storage." in line
        elif "Isource" in row["elements"]:
            assert "isource.1" in line
        else:
            assert line.startswith("agrees")


@pytest.mark.shared
@pytest.mark.parametrize(
    ("master", "floating", "neutral"),
    [
        ("37Bus/ieee37.dss", 114, 0),
        ("123Bus/IEEE123Master.dss", 3, 0),
        ("4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss", 6, 0),
        ("NEVTestCase/NEVMASTER.DSS", 3, 90),
        ("LVTestCase/Master.dss", 0, 0),
    ],
)
def test_the_reader_changes_nothing_that_a_plain_opendss_sees(shared, master, floating, neutral):
    path = shared / "opendss" / master
    network = read(path)
    held = "Set ControlMode=Off Tolerance=1e-10", "BatchEdit Load..* vminpu=0.1 vlowpu=0.05 vmaxpu=5", "Solve"
    expected = stock_voltages(network, path, "Set MaxIterations=100 MaxControlIter=100", "Solve", *held)
    assert abs(network.voltages - expected).max() < 1e-7
    assert (len(names(network, network.floating)), len(names(network, network.neutral))) == (floating, neutral)
