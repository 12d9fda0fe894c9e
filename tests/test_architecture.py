"""Imports run one way, and the public surface is exactly what was promised."""

import ast
import inspect
import re
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path
from types import ModuleType

import pytest

import feeder3ph
from feeder3ph import plots
from feeder3ph.formulation.limits import LIMITS
from feeder3ph.study.options import METHODS, Method

ROOT = Path(__file__).parents[1]
# A module may import from its own unit and from those on earlier lines. docs/architecture.md explains each.
LAYERS = [
    *("support", "network", "study", "io", "formulation", "decomposition", "solvers", "relaxation", "methods"),
    *("certify", "market", "results", "report", "result", "pipeline"),
    "horizon estimation lowrank",
    *("sweeps", "api graphs plots", "cli", "__init__ __main__"),
]
LAYER = {unit: level for level, line in enumerate(LAYERS) for unit in line.split()}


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
    assert {(unit, used) for unit, used in edges if unit != used and LAYER[used] >= LAYER[unit]} == set()


def test_no_folders_import_each_other_in_a_circle():
    """Among the subfolders of any folder too, and counting the imports inside functions."""
    needs = {}
    for path in (ROOT / "feeder3ph").rglob("*.py"):
        mine = path.relative_to(ROOT).parent.parts
        for used in (name.split(".") for name in imports(path)):
            depth = next((k for k, (a, b) in enumerate(zip(mine, used, strict=False)) if a != b), 0)
            if depth and ROOT.joinpath(*used[: depth + 1]).is_dir():
                needs.setdefault(mine[: depth + 1], set()).add(tuple(used[: depth + 1]))
    assert len(list(TopologicalSorter(needs).static_order())) > 12


def test_the_root_has_few_files_and_the_tests_mirror_the_folders():
    def folders(top):
        return {path.parent.name for path in (ROOT / top).glob("*/*.py")}

    assert len(list((ROOT / "feeder3ph").glob("*.py"))) <= 12
    assert folders("tests") - {"partition", "stored"} == folders("feeder3ph")


def example(title):
    """The code under a heading of docs/architecture.md, as a module."""
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    module = ModuleType(title)
    exec(re.search(rf"### {title}\n.*?```python\n(.*?)```", page, re.DOTALL)[1], vars(module))
    return module


def test_a_new_constraint_is_one_file_and_one_line():
    plain = feeder3ph.solve("ieee13")
    limit = example("A new constraint").Reactive()
    LIMITS.append(limit)
    try:
        result = feeder3ph.solve("ieee13")
    finally:
        LIMITS.remove(limit)
    assert result.status == "optimal" and result.lower_bound > plain.cost
    assert "reactive" in set(result.binding.kind) and result.nodes.q_congestion.abs().max() > 0


def test_a_new_method_is_one_file_and_one_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "feeder3ph.methods.trace", example("A new method"))
    monkeypatch.setitem(METHODS, "trace", Method("trace"))
    result = feeder3ph.solve("ieee13", method="trace")
    assert (result.status, result.method) == ("optimal", "trace")


def test_the_partitioner_knows_only_graphs():
    used = {name.split(".")[0] for path in (ROOT / "partition").glob("*.py") for name in imports(path)}
    assert used - set(sys.stdlib_module_names) == {"networkx", "numpy", "partition", "scipy"}


@pytest.mark.parametrize(
    ("library", "owner"),
    [("mpi4py", "support"), ("opendssdirect", "io"), ("cvxpy", "solvers lowrank"), ("casadi", "solvers")],
)
def test_one_unit_owns_each_engine(library, owner):
    """Except that `lowrank` takes its users' own CVXPY problems."""
    assert {unit for unit, name in units() if name.split(".")[0] == library} == set(owner.split())


def test_a_solve_loads_no_library_that_it_does_not_need_and_prints_nothing():
    script = (
        "import sys, feeder3ph; early = set(sys.modules); feeder3ph.solve('ieee4');"
        "heavy = {'pandas', 'matplotlib', 'cvxpy', 'mpi4py', 'networkx'};"
        "print(*({'numpy'} & early | heavy & set(sys.modules)), end='')"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout + done.stderr == ""


def test_the_public_surface():
    """Names may be added here. None may go, and no argument may be renamed or moved."""
    studies = {"Study", "Grid", "Limits", "BusLimits", "Der", "Bid", "Block", "Horizon", "Storage", "Ev", "Controls"}
    solving = {"solve", "sweep", "load_result", "Result", "Progress", "InputError", "solve_qcqp", "solve_low_rank"}
    solving |= {"to_networkx", "partition_graph"}
    assert set(feeder3ph.__all__) == studies | solving | {"estimate", "place", "Estimate", "Placement"}
    assert list(inspect.signature(feeder3ph.solve).parameters) == ["study", "comm", "progress", "options"]
    assert list(inspect.signature(feeder3ph.sweep).parameters)[:3] == ["study", "scenarios", "out"]
    manual = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    assert [name for name in plots.__all__ if f"`{name}(" not in manual] == []
