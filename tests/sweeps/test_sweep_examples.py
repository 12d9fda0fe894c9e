"""The examples in scripts/, and what docs/market.md and docs/sweeps.md say of them."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from mpi_launch import COMMAND, launcher, mpirun

import feeder3ph
from feeder3ph.cli import main

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.S)


@pytest.fixture(autouse=True)
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "scripts/examples", tmp_path / "scripts/examples")
    monkeypatch.chdir(tmp_path)


def test_the_market_clears_as_described():
    scope = {}
    exec(blocks("market.md", "python")[0], scope)
    result = scope["result"]
    assert result.status == "optimal" and result.cost == pytest.approx(324.04, abs=0.005)
    power = result.dispatch.groupby("der").p_kw.apply(lambda kw: list(kw.round())).to_dict()
    assert power == {
        "solar": [60, 60, 60],
        "engine": [185, 80, 243],
        "turbine": [50, 0, 50],
        "pumps": [-30, -70, -30],
        "chargers": [0, -50, 0],
    }
    at_engine = result.nodes[result.nodes.bus == "671"]
    assert list(at_engine.price_p) == pytest.approx([0.18, 0.1011, 0.18], abs=1e-4)
    assert list(at_engine.congestion) == pytest.approx([0.0759, -0.0004, 0.0764], abs=1e-4)
    assert sorted(result.binding.query("kind == 'flow'").shadow_price) == pytest.approx([0.0758, 0.0799], abs=1e-4)
    accounts = result.settlement.set_index("participant")
    assert list(accounts.surplus[["engine", "operator"]]) == pytest.approx([25.68, 211.10], abs=0.01)
    assert accounts.payment.sum() == pytest.approx(0, abs=1e-6)


def test_the_documented_sweep_runs():
    assert main(shlex.split(blocks("sweeps.md", "sh")[0])[1:]) == 0
    table = pd.read_csv("day/sweep.csv")
    assert list(table.status) == ["optimal"] * 4 + ["infeasible"]
    assert list(table.cost[:4]) == pytest.approx([60.92, 256.18, 235.42, 661.70], abs=0.01)
    assert (
        "heat wave" in (page := Path("day/report.html").read_text(encoding="utf-8"))
        and "Cost against grid.price" in page
    )
    assert blocks("sweeps.md", "csv") == [Path("scripts/examples/prices.csv").read_text()]


def test_the_price_sweep_prints_the_documented_table(capsys):
    scope = runpy.run_path("scripts/examples/price_sweep.py")
    assert capsys.readouterr().out.split() in [block.split() for block in blocks("sweeps.md", "text")]
    assert scope["sweep"].cost.is_monotonic_increasing


@pytest.mark.parametrize("page", ["sweeps.md", "commands.md"])
def test_the_python_examples_run(page):
    scope = {}
    exec(blocks(page, "python")[0], scope)
    assert set(scope["sweep"].status) == {"optimal"} and scope["feeder3ph"] is feeder3ph


def test_the_slurm_job_runs_with_another_launcher():
    Path("rows.csv").write_text("scenario,load_scale\na,0.5\nb,0.6\n")
    env = {"LAUNCHER": " ".join(launcher(2)), "PATH": f"{Path(COMMAND[0]).parent}:/usr/bin:/bin"}
    done = mpirun(None, ROOT / "scripts/slurm_job.sh", "ieee4", "rows.csv", "out", "--method", "local", env=env)
    assert done.returncode == 0 and done.stdout.count("2 feasible") == 1, done.stderr
    assert list(pd.read_csv("out/sweep.csv")["rank"]) == [0, 1] and "<img" in Path("out/report.html").read_text("utf-8")
