"""A rank constraint on a CVXPY problem, and the controllers that the example scripts design with it."""

import json
import re
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import feeder3ph

EXAMPLES = Path(__file__).parents[2] / "scripts" / "examples"


@pytest.mark.parametrize("method", ["convex-iteration", "smooth-rank"])
def test_the_nearest_matrix_of_rank_two(method):
    half = np.random.default_rng(0).normal(size=(5, 5))
    target, x = half @ half.T, cp.Variable((5, 5), symmetric=True)
    found = feeder3ph.solve_low_rank(cp.Problem(cp.Minimize(cp.sum_squares(x - target))), x, 2, method=method)
    assert found.status == "feasible" and np.linalg.matrix_rank(x.value, 1e-4) == 2
    assert found.cost == pytest.approx((np.linalg.eigvalsh(target)[:3] ** 2).sum(), rel=1e-3)  # Eckart and Young
    assert found.cost == pytest.approx(((x.value - target) ** 2).sum()) and abs(found.relaxed_cost) < 1e-5


def test_the_largest_cut_of_a_pentagon():
    """Its symmetry holds the passes on a saddle."""
    x, ring = cp.Variable((5, 5), symmetric=True), np.roll(np.eye(5), 1, axis=0)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(ring, 1 - x)) / 2), [cp.diag(x) == 1])
    found = feeder3ph.solve_low_rank(problem, x, 1)
    assert found.status == "feasible" and abs(x.value) == pytest.approx(1, abs=1e-4)
    assert (found.cost, found.relaxed_cost) == pytest.approx((4, 2.5 * (1 + np.cos(np.pi / 5))), abs=1e-4)


@pytest.mark.parametrize("is_complex", [False, True])
def test_completing_a_rectangular_matrix(is_complex):
    random = np.random.default_rng(0)
    truth = np.outer(random.normal(size=4) + (1j * random.normal(size=4) if is_complex else 0), [1, -2, 3])
    x = cp.Variable((4, 3), complex=is_complex)
    problem = cp.Problem(cp.Minimize(0), [x[0] == truth[0], x[:, 0] == truth[:, 0]])
    assert feeder3ph.solve_low_rank(problem, x, 1, semidefinite=False).status == "feasible"
    assert x.value == pytest.approx(truth, abs=1e-3)


def test_a_rank_that_cannot_be_reached_and_an_infeasible_problem_fail():
    x = cp.Variable((2, 2), symmetric=True)
    for constraint, words in (x >> np.eye(2), "rank was not reached"), (x[0, 0] <= -1, "infeasible"):
        problem = cp.Problem(cp.Minimize(0), [constraint, cp.trace(x) <= 3])
        found = feeder3ph.solve_low_rank(problem, x, 1, max_passes=5)
        assert found.status == "failed" and words in found.warnings[0]


def test_bad_input():
    x = cp.Variable((2, 2))
    good = {"problem": cp.Problem(cp.Minimize(0), [x == np.tri(2)]), "matrix": x + x.T, "rank": 1}
    for change, words in [
        ({"problem": cp.Problem(cp.Maximize(cp.sum_squares(x)))}, "convex"),
        ({"matrix": cp.square(x)}, "affine"),
        ({"matrix": x}, "not symmetric"),
        ({"matrix": x[:1]}, "semidefinite=False"),
        ({"rank": 1.5}, "whole number"),
        ({"method": "local"}, "not one of"),
        ({"solver": "none"}, "installed"),
    ]:
        with pytest.raises(feeder3ph.InputError, match=words):
            feeder3ph.solve_low_rank(**good | change)


def example(name):
    done = subprocess.run([sys.executable, EXAMPLES / name, "--json"], capture_output=True, text=True, timeout=900)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.mark.slow
def test_the_fuzzy_pid_controllers():
    """Each is checked once more, by polynomials. A rule is x'' + damping x' + stiffness x = push u + 0.1 w."""
    found, s = example("fuzzy_pid.py"), 1j * np.logspace(-3, 3, 2000)
    for name, target, tau, sensor, rules in [
        ("pendulum", 0.16, 6, 3, [(0, -17.2941, -0.1765), (0, -12.6305, -0.0779)]),
        ("duffing", 1.1, 2, 1, [(0.2, 0, 1), (0.2, 16, 1)]),
    ]:
        assert found[name]["gamma"] <= target
        table = np.c_[rules, *(found[name][key] for key in ("RP", "RI", "RD"))]
        for damping, stiffness, push, rp, ri, rd in np.linspace(*table, 11):
            law = push * sensor * np.array([rp, rp * tau + ri + rd, ri * tau])
            poles = np.polysub(np.polymul([1, damping, stiffness], [1, tau, 0]), law)
            response = 0.1 + 0.1 * (1 + s) * s * (s + tau) / np.polyval(poles, s)
            assert np.roots(poles).real.max() < 0 and abs(response).max() <= found[name]["gamma"]


@pytest.mark.slow
def test_the_first_order_rtac_controller():
    found = example("rtac_lpv.py")
    assert found["order"] == 1 and np.shape(found["K"]) == (5, 6) and found["rightmost_pole"] < 0
    # No controller of any order gets below 8.18 by these inequalities, nor below 5.78 at the worst corner.
    assert 5.78 < found["peak_gain"] <= found["gamma"] and 8.18 < found["gamma"] <= 9.3785


def test_the_manuals_examples(capsys):
    page = (EXAMPLES.parents[1] / "docs" / "general.md").read_text(encoding="utf-8")
    for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(code, {})
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["optimal", "feasible"]


def test_importing_the_package_loads_none_of_this():
    script = "import sys, feeder3ph; sys.exit('feeder3ph.lowrank' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
