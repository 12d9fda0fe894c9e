"""Real jobs under mpirun that meet bad input, crashes and signals. A hang runs into the launch's time-out."""

import json
import os
import signal
import sys

import pytest
from mpi_launch import COMMAND, alive, descendants, finished, launcher, mpirun, started, wait_until

# The command, with one statement run at one stage of the solve on some of the ranks.
SABOTAGED = """
import os, pathlib, sys, time
from feeder3ph import InputError, cli
from feeder3ph.support import ranks as parallel
from feeder3ph.support.progress import Journal

parallel.GRACE_SECONDS = cli.command.GRACE_SECONDS = 1.5
rank, note = parallel.launcher_rank(), Journal.note

def hold():
    pathlib.Path("pid.part").write_text(str(os.getpid()))
    os.replace("pid.part", "pid")
    time.sleep(600)

def sabotage(self, stage, *arguments, **keywords):
    if stage == "interior point" and rank in {ranks}:
        {statement}
    note(self, stage, *arguments, **keywords)

Journal.note = sabotage
sys.exit(cli.main(["solve", "ieee13", "--method", "relaxation", "--quiet", "--out", "out"]))
"""
EACH_CODE = "import sys; from feeder3ph.cli import main; c = main(); sys.stderr.write(f'<{c}>'); sys.exit(c)"


def sabotaged(ranks, statement):
    return sys.executable, "-c", SABOTAGED.format(ranks=ranks, statement=statement)


@pytest.mark.parametrize(
    ("line", "said"), [("solve ieee13 --jsn", "--jsn"), ("solve none.toml", "no file"), ("init none.dss", "no file")]
)
def test_bad_input_is_said_once_and_every_rank_exits_2(line, said, tmp_path):
    done = mpirun(3, sys.executable, "-c", EACH_CODE, *line.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout, done.stderr.count("<2>")) == (2, "", 3)
    assert done.stderr.count(said) == 1 and "Traceback" not in done.stderr


def test_an_infeasible_study_exits_3_on_every_rank_and_is_printed_once(tmp_path):
    (tmp_path / "study.toml").write_text("feeder = 'ieee4'\nlimits.vmin = 1.04")
    done = mpirun(2, sys.executable, "-c", EACH_CODE, "solve", "study.toml", "--json", cwd=tmp_path)
    assert (done.returncode, done.stderr.count("<3>"), json.loads(done.stdout)["status"]) == (3, 2, "infeasible")


def test_the_other_commands_speak_once(tmp_path):
    assert mpirun(2, *COMMAND, "--help").stdout.count("usage:") == 1
    assert json.loads(mpirun(2, *COMMAND, "inspect", "ieee4", "--json").stdout)["replay_error_pu"] < 1e-6
    done = mpirun(2, *COMMAND, "init", "ieee4", cwd=tmp_path)
    assert (done.returncode, done.stdout.count("Wrote"), os.listdir(tmp_path)) == (0, 1, ["study.toml"])


@pytest.mark.parametrize("variables", ["OMPI_COMM_WORLD_SIZE=2 OMPI_COMM_WORLD_RANK=$PMI_RANK", "PMIX_RANK=$PMI_RANK"])
def test_a_launcher_of_another_mpi_is_explained_once(variables):
    # Each process gets what a foreign launcher would tell it, and nothing that this library understands.
    script = "import sys; from feeder3ph import cli; cli.command.GRACE_SECONDS = 0.5; sys.exit(cli.main())"
    foreign = f'exec env -i {variables} "$0" "$@"'
    done = mpirun(2, "sh", "-c", foreign, sys.executable, "-c", script, "solve", "ieee13")
    assert (done.returncode, done.stdout) == (2, "") and done.stderr.count("believes it is alone") == 1, done.stderr


def test_a_launcher_without_mpi4py_is_explained_once():
    script = "import sys; sys.modules['mpi4py'] = None; from feeder3ph import cli; cli.command.GRACE_SECONDS = 0.5; "
    done = mpirun(2, sys.executable, "-c", script + "sys.exit(cli.main())", "solve", "ieee13")
    assert done.returncode == 2 and done.stderr.count("MPI cannot be loaded") == 1


@pytest.mark.parametrize("rank", [0, 1])
def test_an_exception_on_one_rank_ends_the_job(rank, tmp_path):
    done = mpirun(2, *sabotaged([rank], "1 / 0"), cwd=tmp_path)
    assert done.returncode != 0 and f"rank {rank} failed" in done.stderr and "ZeroDivisionError" in done.stderr
    assert (done.stdout, os.listdir(tmp_path)) == ("", [])


def test_bad_input_that_only_some_ranks_find_is_said_once(tmp_path):
    done = mpirun(3, *sabotaged([1, 2], "raise InputError('no licence here')"), cwd=tmp_path)
    assert (done.returncode, done.stderr.count("no licence here"), os.listdir(tmp_path)) == (2, 1, [])
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("ranks", "held", "whom", "number"),
    [
        (2, 0, "rank", signal.SIGKILL),
        (2, 1, "rank", signal.SIGKILL),
        (2, 1, "launcher", signal.SIGINT),
        (2, 1, "rank", signal.SIGTERM),
        (None, 0, "rank", signal.SIGINT),
    ],
)
def test_a_signal_ends_every_process_and_leaves_no_files(ranks, held, whom, number, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    with started(ranks, *sabotaged([held], "hold()"), cwd=tmp_path, env={"TMPDIR": str(scratch)}) as job:
        wait_until((tmp_path / "pid").exists)
        family = descendants(job.pid)
        assert len(family) >= 1 + len(launcher(ranks)) and list(scratch.glob("feeder3ph-*"))  # the OpenDSS worker's
        os.kill(job.pid if whom == "launcher" else int((tmp_path / "pid").read_text()), number)
        done = finished(job, timeout=30)
    wait_until(lambda: not alive(family), timeout=30)
    assert done.returncode != 0 and not (tmp_path / "out").exists() and not list(scratch.glob("feeder3ph-*"))
    if number != signal.SIGKILL:
        assert done.stderr.count("interrupted") == 1 and "Traceback" not in done.stderr
        assert done.returncode == 128 + number


def test_ctrl_c_inside_ipopt_ends_the_command():
    script = """
import os, signal, sys, time
from feeder3ph import cli
from feeder3ph.solvers.ipopt import Ipopt

Ipopt._stop = lambda self: os.kill(os.getpid(), signal.SIGINT) or time.sleep(600)
sys.exit(cli.main(["solve", "ieee4", "--method", "local", "--quiet"]))
"""
    done = mpirun(None, sys.executable, "-c", script, timeout=60)
    assert (done.returncode, done.stdout, done.stderr.strip()) == (130, "", "feeder3ph: interrupted")


def test_ctrl_c_while_saving_lets_the_files_be_finished(tmp_path):
    script = """
import pathlib, sys, time
from feeder3ph import Result, cli

def slow_save(self, folder):
    if pathlib.Path("saving").write_text("half"):
        while not pathlib.Path("pressed").exists():
            time.sleep(0.01)
        time.sleep(0.5)
        pathlib.Path("saving").write_text("whole")

Result.save = slow_save
sys.exit(cli.main(["solve", "ieee4", "--method", "local", "--out", "out"]))
"""
    with started(2, sys.executable, "-c", script, cwd=tmp_path) as job:
        wait_until((tmp_path / "saving").exists)
        job.send_signal(signal.SIGINT)
        (tmp_path / "pressed").touch()
        assert finished(job, timeout=30).returncode != 0
    assert (tmp_path / "saving").read_text() == "whole"
