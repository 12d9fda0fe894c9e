"""What launchers leave in the environment, and installers in the package's folder."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import partition
from feeder3ph.support import launcher

STEP = "SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=0"
STALE = "PMI_SIZE=1 PMI_RANK=0 OMPI_COMM_WORLD_SIZE=2 OMPI_COMM_WORLD_RANK="
COMMAND = "import sys; from feeder3ph import cli; cli.command.GRACE_SECONDS = 0; sys.exit(cli.main())"


def run(program, *arguments, variables="", cwd=None):
    env = os.environ | dict(each.split("=") for each in variables.split())
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.run(command, env=env, cwd=cwd, input="", capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("variables", "terminal", "expected"),
    [
        ("", False, None),
        ("PMI_SIZE=junk SLURM_PROCID=3", False, None),
        (STEP, True, None),
        (STEP + " PMIX_RANK=0", True, None),
        (STEP, False, (4, 0, True)),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=2", False, (4, 2, False)),
        (STEP + " PMI_SIZE=1 PMI_FD=5", False, None),
        (STEP + " PMI_SIZE=2 PMI_RANK=1", True, (2, 1, False)),
        (STALE + "1", False, (2, 1, False)),
        ("OMPI_COMM_WORLD_SIZE=1 PMIX_RANK=0", False, None),
        ("PMI_SIZE=1 PMIX_RANK=1", False, (0, 1, False)),
    ],
)
def test_which_launcher_is_believed(monkeypatch, variables, terminal, expected):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", dict(each.split("=") for each in variables.split()))
        patch.setattr(os, "isatty", lambda _: terminal)
        launch = launcher.told()
    assert (launch and (launch.size, launch.rank, launch.doubtful)) == expected


@pytest.mark.parametrize("variables", [STEP, STALE + "0"])
def test_the_version_needs_no_mpi(variables):
    done = run(COMMAND, "--version", variables=variables)
    assert (done.returncode, done.stdout[:10], done.stderr) == (0, "feeder3ph ", "")


def test_of_a_slurm_step_without_mpi_only_the_first_task_works():
    first, second = (run(COMMAND, "inspect", "ieee4", variables=STEP[:-1] + rank) for rank in "01")
    assert first.returncode == 0 and "ieee4" in first.stdout and "running on one rank" in first.stderr
    assert (second.returncode, second.stdout) == (2, "") and "SLURM_STEP_NUM_TASKS=4" in second.stderr


def test_a_stale_size_does_not_hide_a_launcher():
    done = run(COMMAND, "solve", "ieee4", variables=STALE + "0 PMIX_RANK=0")
    assert (done.returncode, done.stdout) == (2, "") and "OMPI_COMM_WORLD_SIZE=2" in done.stderr


API = """
import feeder3ph
for call in lambda: feeder3ph.solve("ieee4"), lambda: feeder3ph.sweep("ieee4", [{"load_scale": 1}]):
    try:
        call()
    except feeder3ph.InputError as error:
        print(error)
"""


def test_another_package_called_partition_is_explained(tmp_path):
    folder = shutil.copytree(Path(partition.__file__).parent, tmp_path / "partition")
    for name in "__init__.py", "greedy.py":
        (folder / name).write_text("raise SystemExit('not ours')")
    done = run(COMMAND, "solve", "ieee4", cwd=tmp_path)
    assert done.returncode == 2 and "pip uninstall partition" in done.stderr and "Traceback" not in done.stderr
    assert run(API, cwd=tmp_path).stdout.count("pip uninstall partition") == 2


def test_a_users_own_partition_py_is_explained(tmp_path):
    (tmp_path / "partition.py").write_text("raise SystemExit('not ours')")
    done = run(COMMAND, "inspect", "ieee4", cwd=tmp_path)
    assert done.returncode == 2 and "partition.py hides" in done.stderr
