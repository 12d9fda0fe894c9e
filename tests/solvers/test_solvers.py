"""The solvers on random block problems: against each other, and against the optimality conditions."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from feeder3ph.solvers import hermitian, tree
from feeder3ph.solvers.blocks import BlockProblem, Request, proves_infeasible
from feeder3ph.solvers.external import ExternalSolver
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.errors import InputError


def complex_normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_problem(seed, infeasible=False):
    """A random tree of areas, feasible at a known interior point, with rows on one, two and many areas."""
    rng = np.random.default_rng(seed)
    count = rng.integers(1, 7)
    parent = np.array([-1] + [rng.integers(k) for k in range(1, count)])
    cones = [(area, n) for area in range(count) for n in [rng.integers(2, 6), 1, *rng.integers(1, 4, rng.integers(3))]]
    area, order = np.array(cones).T
    roots = [complex_normal(rng, n, n) / n for n in order]
    inside = np.concatenate([hermitian.pack(root @ root.conj().T + np.eye(len(root)) / 10) for root in roots])
    column_area, unit = np.repeat(area, order**2), hermitian.identity(order)
    spans = [[k] for k in range(count) for _ in range(rng.integers(1, 3))]
    spans += [[k, parent[k]] for k in range(1, count) for _ in range(2)] + [rng.choice(count, 3)]
    rows = [unit * (column_area == k) for k in range(count)]  # these bound the traces
    rows += [rng.normal(size=len(unit)) * np.isin(column_area, span) for span in spans]
    matrix = np.array(rows)
    rhs = matrix @ inside
    trace = rhs[area]
    if infeasible:
        rhs[count] = 1.01 * np.linalg.norm(matrix[count]) * rhs[0]
    return BlockProblem(parent, area, order, trace, sp.csr_array(matrix), rhs, rng.normal(size=len(unit)), offset=3.0)


def test_packing_keeps_inner_products_congruences_and_bilinear_forms():
    rng = np.random.default_rng(0)
    a, z = (m + m.conj().T for m in complex_normal(rng, 2, 4, 4))
    factor, (left, right) = complex_normal(rng, 4, 3), complex_normal(rng, 2, 4)
    assert np.allclose(hermitian.unpack(hermitian.pack(z)), z)
    assert np.isclose(hermitian.pack(a) @ hermitian.pack(z), np.trace(a @ z))
    assert np.allclose(hermitian.pack(a) @ hermitian.congruence(factor), hermitian.pack(factor.conj().T @ a @ factor))
    assert np.isclose(hermitian.bilinear(left, right) @ hermitian.pack(z), left @ z @ right.conj())


@pytest.mark.parametrize("seed", range(15))
def test_tree_agrees_with_clarabel_and_meets_the_optimality_conditions(seed):
    problem = random_problem(seed)
    ours, theirs = TreeSolver()(problem, Request()), ExternalSolver("clarabel")(problem, Request())
    assert ours.status == "optimal"
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-5)
    assert ours.objective - 1e-6 < ours.bound <= ours.objective + 1e-7
    for solution in ours, theirs:
        slack = problem.cost - problem.matrix.T @ solution.y
        assert abs(problem.matrix @ solution.x - problem.rhs).max() < 1e-6
        assert hermitian.least_eigenvalues(solution.x, problem.cone_order).min() > -1e-6
        assert hermitian.least_eigenvalues(slack, problem.cone_order).min() > -1e-6
        assert abs(slack @ solution.x) < 1e-5


@pytest.mark.parametrize("seed", range(10))
def test_infeasibility_is_proved_by_both(seed):
    problem = random_problem(seed, infeasible=True)
    for solver in TreeSolver(), ExternalSolver("clarabel"):
        assert solver(problem, Request()).status == "infeasible"
    assert proves_infeasible(problem, TreeSolver(), Deadline())
    assert not proves_infeasible(random_problem(seed), TreeSolver(), Deadline())


@pytest.mark.parametrize("seed", range(5))
def test_any_multipliers_give_a_valid_bound(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    best = TreeSolver()(problem, Request())
    for size in 1e-6, 1e-3, 1.0:
        assert problem.bound(best.y + size * rng.normal(size=len(best.y))) <= best.objective + 1e-7
    late = TreeSolver()(problem, Request(deadline=Deadline(0)))
    assert late.status == "out of time" and late.bound <= best.objective


@pytest.mark.parametrize("seed", range(4))
def test_soft_rows_and_warm_starts(seed):
    problem = random_problem(seed)
    softness = np.zeros(len(problem.rhs))
    softness[-2:] = 0.3
    soft = replace(problem, softness=softness)
    ours = TreeSolver()(soft, Request())
    assert ours.objective == pytest.approx(ExternalSolver("clarabel")(soft, Request()).objective, abs=1e-5)
    nearby = replace(soft, cost=soft.cost * (1 + 1e-3 * np.sin(np.arange(len(soft.cost)))))
    warm, cold = TreeSolver()(nearby, Request(start=ours)), TreeSolver()(nearby, Request())
    assert warm.objective == pytest.approx(cold.objective, abs=1e-6)
    assert warm.steps < cold.steps


def test_scs_gives_a_valid_bound_near_the_optimum():
    problem = random_problem(3)
    best, rough = TreeSolver()(problem, Request()), ExternalSolver("scs")(problem, Request())
    assert best.objective - 1e-3 < rough.bound <= best.objective + 1e-7


def test_mosek_is_handed_the_problem_up_to_its_licence_check(monkeypatch, tmp_path):
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "none.lic"))
    monkeypatch.setenv("HOME", str(tmp_path))
    with pytest.raises(InputError, match="no valid licence"):
        ExternalSolver("mosek")(random_problem(0), Request(deadline=Deadline(60)))


def test_a_solve_that_breaks_down_keeps_the_best_bound_of_its_iterates(monkeypatch):
    problem, step, seen = random_problem(1), tree.Iterate.step, []

    def derailed(point, now):
        step(point, now)
        if len(point.path) > 3:
            point.y, point.broken = 1e6 * point.y, True
        seen.append(problem.bound(point.multipliers()))

    monkeypatch.setattr(tree.Iterate, "step", derailed)
    solution = TreeSolver()(problem, Request())
    assert solution.status == "inaccurate" and solution.bound == max(seen) > seen[-1]
