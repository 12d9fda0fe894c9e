"""Sweeps under mpirun: who solves what, and what survives a kill."""

import json
import os
import signal
import sys

import pandas as pd
import pytest
from mpi_launch import alive, descendants, finished, mpirun, started, wait_until

import feeder3ph
from feeder3ph.cli import main

ROWS = [{"scenario": f"s{k}", "der_price_scale": 0.6 + k / 10} for k in range(8)]


def test_every_rank_solves_and_gets_the_serial_tables(tmp_path):
    script = f"""
import feeder3ph
from mpi4py import MPI

first = MPI.COMM_WORLD.rank == 0
sweep = feeder3ph.sweep(*(("ieee13", {ROWS[:4]}) if first else (None, None)), comm=MPI.COMM_WORLD)
sweep.to_pickle(f"{{MPI.COMM_WORLD.rank}}.pickle")
"""
    done = mpirun(3, sys.executable, "-c", script, cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    serial, tables = feeder3ph.sweep("ieee13", ROWS[:4]), [pd.read_pickle(tmp_path / f"{k}.pickle") for k in range(3)]
    assert set(tables[0]["rank"]) == {0, 1, 2} and all(table.equals(tables[0]) for table in tables)
    assert list(tables[2].cost) == pytest.approx(list(serial.cost), rel=1e-6)
    assert list(tables[2].prices.price_p) == pytest.approx(list(serial.prices.price_p), abs=1e-4)


def test_nobody_waits_for_a_slow_rank_and_a_fault_stops_all(tmp_path):
    # The slow rank's first task lasts until the others have done every task that it does not hold.
    script = """
import json, os, time
from mpi4py import MPI
from feeder3ph import InputError
from feeder3ph.support.ranks import Ranks
from feeder3ph.sweeps.handout import follow, lead

ranks, report = Ranks(MPI.COMM_WORLD), []
for name, slow, held in ("leader", 0, 1), ("follower", 1, 2), ("fault", None, 0):
    os.makedirs(name, exist_ok=True)

    def work(task, on_step):
        if slow is None and ranks.rank == 2:
            raise InputError("no licence")
        while ranks.rank == slow and len(os.listdir(name)) < 20 - held:
            on_step()
            time.sleep(0.001)
        open(f"{name}/{task}", "x").close()
        return task, ranks.rank, bytes(300_000)  # too large to be sent in one go

    kept = []
    try:
        follow(ranks, work) if ranks.rank else lead(ranks, work, range(20), kept.append)
        report.append(sorted(each[:2] for each in kept))
    except InputError as error:
        report.append(str(error))
    ranks.finish_posting()
    ranks.collect(None)
if ranks.rank == 0:
    print(json.dumps(report))
"""
    done = mpirun(3, sys.executable, "-c", script, cwd=tmp_path)
    leader, follower, fault = json.loads(done.stdout)
    assert [task for task, _ in leader] == [task for task, _ in follower] == list(range(20))
    assert sum(rank == 0 for _, rank in leader) == 1 and sum(rank == 1 for _, rank in follower) <= 3
    assert fault == "no licence" and done.returncode == 0


def test_finished_scenarios_survive_a_kill(tmp_path, monkeypatch, capsys):
    script = """
import os, pathlib, sys, time
from feeder3ph import cli
from feeder3ph.sweeps.store import Store

def add(self, record, add=Store.add):
    add(self, record)
    if len(self) == 3:
        pathlib.Path("pid.part").write_text(str(os.getpid()))
        os.replace("pid.part", "pid")
        time.sleep(600)

Store.add = add
sys.exit(cli.main())
"""
    line = ["sweep", "ieee13", "--vary", "der_price_scale=0.5:1:6", "--out", "out"]
    monkeypatch.chdir(tmp_path)
    with started(2, sys.executable, "-c", script, *line) as job:
        wait_until((tmp_path / "pid").exists)
        assert main(line) == 2 and "another sweep is writing" in capsys.readouterr().err
        family = descendants(job.pid)
        os.kill(int((tmp_path / "pid").read_text()), signal.SIGKILL)
        assert finished(job, timeout=30).returncode != 0
    wait_until(lambda: not alive(family), timeout=30)
    assert os.listdir("out") == ["sweep.journal"]
    assert main(line) == 0 and "(3 from an earlier run): 6 optimal" in capsys.readouterr().out
    table = pd.read_csv("out/sweep.csv")
    assert list(table.der_price_scale) == [0.5, 0.6, 0.7, 0.8, 0.9, 1] and table.cost.is_monotonic_increasing


def test_bad_scenarios_are_said_once(tmp_path):
    command = sys.executable, "-m", "feeder3ph", "sweep", "ieee4", "--vary", "lod_scale=1,2", "--out", "out"
    done = mpirun(2, *command, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("unknown column"), os.listdir(tmp_path)) == (2, 1, [])
