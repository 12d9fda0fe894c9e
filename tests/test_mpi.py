"""Real mpirun jobs against one process."""

import json
import pickle
import sys

import pytest
from markets import LIMITED
from mpi_launch import COMMAND, mpirun
from random_studies import congested_study, random_study
from test_acceptance import faults, study_path

import feeder3ph
from feeder3ph import Grid, Limits, Study

# Solves each pickled (study, options) through the Python API, and prints what every rank got.
SCRIPT = """
import json, pickle, sys
from mpi4py import MPI
import feeder3ph
from feeder3ph.solvers.tree import TreeSolver

held, call = set(), TreeSolver.__call__
TreeSolver.__call__ = lambda self, task, request: held.update(task.cone_area.tolist()) or call(self, task, request)
for study, options in pickle.load(open(sys.argv[1], "rb")):
    held.clear()
    result = feeder3ph.solve(study, comm=MPI.COMM_WORLD, **options).to_dict()
    seen = MPI.COMM_WORLD.gather((result["cost"], sorted(held)))
    if seen:
        print(json.dumps(result | {"each": seen}))
"""
RING = """function mpc = ring
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [{buses}];
mpc.gen = [1 0 0 300 -300 1 100 1 400 0; 9 0 0 300 -300 1 100 1 150 0; 17 0 0 300 -300 1 100 1 150 0];
mpc.branch = [{branches}];
mpc.gencost = [2 0 0 3 0.05 20 0; 2 0 0 3 0.02 25 0; 2 0 0 3 0.1 10 0];
"""


def ring(folder, size=24):
    """A one-phase ring, whose power balances span areas."""
    buses = "; ".join(f"{k} {3 if k == 1 else 1} 12 4 0 0 1 1 0 110 1 1.08 0.92" for k in range(1, size + 1))
    branches = "; ".join(f"{k} {k % size + 1} 0.005 0.02 0.01 90 0 0 0 0 1 -30 30" for k in range(1, size + 1))
    (folder / "ring.m").write_text(RING.format(buses=buses, branches=branches))
    return folder / "ring.m"


def solved_on(ranks, folder, jobs):
    (folder / "jobs").write_bytes(pickle.dumps(jobs))
    done = mpirun(ranks, sys.executable, "-c", SCRIPT, folder / "jobs")
    assert done.returncode == 0, done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.mark.parametrize("ranks", [(1, 4), (2, 3)], ids=str)
def test_any_number_of_ranks_agrees_with_one_process(tmp_path, ranks):
    jobs = [
        ("ieee13", {}),
        ("ieee123", {"method": "relaxation"}),
        ("ieee4", {"method": "relaxation", "gap": 1e-5}),  # more ranks than areas
        ("ieee13", {"polish": False}),
        (LIMITED["import"], {"method": "relaxation", "gap": 1.0, "partition": "nonzeros"}),
        (congested_study(tmp_path, 9, loops=1), {"method": "penalized", "gap": 1.0}),
        (random_study(tmp_path, 2, signs=(-1,), kw=500), {"gap": 1e-4}),  # tightening, with its shared rows
        (ring(tmp_path), {}),
        (Study("ieee13", limits=Limits(vmin=1.0, vmax=1.06)), {}),
    ]
    serial = [feeder3ph.solve(study, **options) for study, options in jobs]
    for size in ranks:
        for (study, _), alone, found in zip(jobs, serial, solved_on(size, tmp_path, jobs), strict=True):
            assert (found["status"], found["ranks"]) == (alone.status, size)
            assert found["cost"] == pytest.approx(alone.cost, rel=1e-6 if alone.cost else None)
            assert found["lower_bound"] == pytest.approx(alone.lower_bound, rel=1e-6 if alone.cost else None)
            assert all(cost == found["cost"] for cost, _ in found["each"])
            if study == "ieee123":
                steps = [row["residual"] for row in found["history"] if row["stage"] == "interior point"]
                assert steps == pytest.approx(
                    alone.history.query("stage == 'interior point'").residual.tolist(), rel=0.05
                )
                held = [areas for _, areas in found["each"]]
                assert all(held) and sorted(area for areas in held for area in areas) == list(range(alone.areas))


@pytest.mark.parametrize("ranks", [2, 3])
def test_admm_agrees_with_one_process_or_says_that_it_ran_out_of_rounds(tmp_path, ranks):
    admm = {"coupling": "admm"}
    jobs = [("ieee13", admm), ("ieee4", admm), ("ieee13", admm | {"max_rounds": 3})]
    jobs += [(ring(tmp_path), admm)] if ranks == 2 else [("ieee123", admm | {"max_rounds": 5})]
    jobs += [("ieee13", admm | {"solver": "clarabel", "max_rounds": 4})]
    for (study, options), found in zip(jobs, solved_on(ranks, tmp_path, jobs), strict=True):
        best, talks = feeder3ph.solve(study).cost, found["admm"]
        assert found["cost"] == pytest.approx(best, rel=1e-6) and found["lower_bound"] <= best
        assert talks["converged"] == ("max_rounds" not in options)
        if talks["converged"]:
            assert talks["overlap_residual"] < 1e-4 and talks["cost"] == pytest.approx(best, rel=1e-3)
        else:
            assert talks["rounds"] == options["max_rounds"] and "ran out of rounds" in found["warnings"][0]


@pytest.mark.parametrize("coupling", ["newton", "admm"])
def test_time_is_up_for_all_ranks_when_it_is_for_one(coupling):
    script = f"""
import feeder3ph
from mpi4py import MPI
seconds = 1e-3 if MPI.COMM_WORLD.rank == 1 else 1e6
result = feeder3ph.solve("ieee123", comm=MPI.COMM_WORLD, time_limit=seconds, coupling="{coupling}")
assert result.status == "feasible" and "time limit" in " ".join(result.warnings), result
assert result.lower_bound is None or result.lower_bound < result.cost
"""
    done = mpirun(3, sys.executable, "-c", script)
    assert done.returncode == 0, done.stderr


def test_admm_proves_infeasibility_too(tmp_path):
    study = Study("ieee13", grid=Grid(price=0.1, import_max_kw=10), limits=Limits(vmax=1.06))
    (found,) = solved_on(2, tmp_path, [(study, {"coupling": "admm"})])
    assert found["status"] == "infeasible" and found["violations"][0]["kind"] == "exchange"


@pytest.mark.shared
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_the_checker_finds_no_fault_on_any_number_of_ranks(tmp_path, ranks):
    names = "ieee13", "ieee123", "ieee906"
    for name, found in zip(names, solved_on(ranks, tmp_path, [(study_path(name), {}) for name in names]), strict=True):
        assert faults(name, found) == [] and found["status"] == "optimal"


@pytest.mark.shared
@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
def test_the_checker_finds_no_fault_with_admm(name):
    found = json.loads(mpirun(2, *COMMAND, "solve", study_path(name), "--coupling", "admm", "--json").stdout)
    assert faults(name, found) == [] and found["status"] == "optimal"
    assert found["admm"]["overlap_residual"] < 1e-4 and found["admm"]["cost"] == pytest.approx(found["cost"], rel=1e-3)
