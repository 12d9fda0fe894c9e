"""Imports run one way, and the public surface is exactly what was promised."""

import ast
import inspect
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

import feeder3ph
from feeder3ph import plots

ROOT = Path(__file__).parents[1]
# A module may import from its own unit and from those on earlier lines. docs/architecture.md explains each.
LAYERS = [
    "errors arrays interrupts study",
    "sparse options parallel result",
    "network solvers",
    "case",
    "io relaxation",
    "methods report",
    "market plots sweeping",
    "conclusion",
    "pipeline",
    "api sweep starter inspection arguments console",
    "cli",
    "__init__ __main__",
]
LAYER = {unit: level for level, line in enumerate(LAYERS) for unit in line.split()}
# `Result.save` is a convenience that calls the writer when it is used.
BACKWARD = {("result", "report")}


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@cache
def imports(path):
    return list(_imports(path))


def units():
    """(the importing unit, the imported module's dotted name)."""
    for path in (ROOT / "feeder3ph").rglob("*.py"):
        yield from ((path.relative_to(ROOT).with_suffix("").parts[1], name) for name in imports(path))


def test_imports_point_only_backwards():
    edges = {(unit, name.split(".")[1]) for unit, name in units() if name.startswith("feeder3ph.")}
    assert {(unit, used) for unit, used in edges if unit != used and LAYER[used] >= LAYER[unit]} == BACKWARD


def test_the_partitioner_knows_only_graphs():
    used = {name.split(".")[0] for path in (ROOT / "partition").glob("*.py") for name in imports(path)}
    assert used - set(sys.stdlib_module_names) == {"numpy", "partition"}


@pytest.mark.parametrize(
    ("library", "owner"), [("mpi4py", "parallel"), ("opendssdirect", "io"), ("cvxpy", "solvers"), ("casadi", "solvers")]
)
def test_one_unit_owns_each_engine(library, owner):
    assert {unit for unit, name in units() if name.split(".")[0] == library} == {owner}


def test_a_solve_loads_no_library_that_it_does_not_need_and_prints_nothing():
    script = (
        "import sys, feeder3ph; early = set(sys.modules); feeder3ph.solve('ieee4');"
        "print(*({'numpy'} & early | {'pandas', 'matplotlib', 'cvxpy', 'mpi4py'} & set(sys.modules)), end='')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout + done.stderr == ""


def test_the_public_surface():
    """Names may be added here. None may go, and no argument may be renamed or moved."""
    studies = {"Study", "Grid", "Limits", "BusLimits", "Der", "Bid", "Block"}
    assert set(feeder3ph.__all__) == studies | {"solve", "sweep", "load_result", "Result", "Progress", "InputError"}
    assert list(inspect.signature(feeder3ph.solve).parameters) == ["study", "comm", "progress", "options"]
    assert list(inspect.signature(feeder3ph.sweep).parameters)[:3] == ["study", "scenarios", "out"]
    manual = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    assert [name for name in plots.__all__ if f"`{name}(" not in manual] == []
