"""Quadratic programs, against enumeration, eigenvalues, dynamic programming and the power flow."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import brentq, linprog

import feeder3ph
from feeder3ph import InputError, solve_qcqp

EYE = np.eye(2)
X, Y = EYE
XX, YY, XY = np.diag(X), np.diag(Y), np.array([[0, 0.5], [0.5, 0]])


def hermitian(random, size, is_complex=False):
    half = random.normal(size=(size, size)) + (1j * random.normal(size=(size, size)) if is_complex else 0)
    return half + half.conj().T


def banded(random, size, width):
    half = sp.diags_array([random.normal(size=size - k) for k in range(width + 1)], offsets=range(width + 1))
    return half + half.T


def unit_moduli(size):
    return [(sp.coo_array(([1.0], ([k], [k])), shape=(size, size)), 1, 1) for k in range(size)]


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 40))])
def test_signs_against_enumeration(seed):
    random = np.random.default_rng(seed)
    matrix, vector = hermitian(random, 12), random.normal(size=12) * (seed % 3)
    signs = np.array(list(product([-1, 1], repeat=12)))
    best = (((signs @ matrix) * signs).sum(axis=1) + signs @ vector).min()
    found = solve_qcqp((matrix, vector), unit_moduli(12), method=("convex-iteration", "smooth-rank")[seed % 2])
    assert set(found.x) <= {-1, 1} and found.cost == pytest.approx(found.x @ matrix @ found.x + found.x @ vector)
    assert 1.4 * best < found.lower_bound <= best + 1e-12 and found.cost <= 0.98 * best
    assert found.gap == pytest.approx((found.cost - found.lower_bound) / -found.cost)
    assert found.status == ("optimal" if found.gap <= 1e-3 else "feasible")


@pytest.mark.parametrize(
    ("is_complex", "radius", "unit"), [(False, 2, 1), (True, 2, 1), (False, 1e4, 1e-9), (True, 1e-4, 1e9)]
)
def test_the_trust_region_problem_is_exact(is_complex, radius, unit):
    random = np.random.default_rng(1)
    matrix, vector = hermitian(random, 8, is_complex), radius * hermitian(random, 8, is_complex)[0]

    def at(shift):
        return -np.linalg.solve(matrix + shift * np.eye(8), vector) / 2

    x = at(brentq(lambda shift: np.linalg.norm(at(shift)) - radius, 1e-9 - np.linalg.eigvalsh(matrix)[0], 1e3))
    best = unit * (x.conj() @ matrix @ x + vector.conj() @ x).real
    found = solve_qcqp((unit * matrix, unit * vector), [(np.eye(8), None, radius**2)])
    assert found.status == "optimal" and found.gap < 1e-6 and found.lower_bound <= best
    assert found.cost == pytest.approx(best, rel=1e-7) and found.x == pytest.approx(x, abs=1e-5 * radius)


def test_the_hard_case_of_the_trust_region():
    found = solve_qcqp((np.diag([-1, -1, 1]), [0, 0, 2]), [(np.eye(3), None, 1)])
    assert found.status == "optimal" and found.cost == pytest.approx(-1.5, abs=1e-7)


def test_a_sparse_eigenproblem_with_a_row_across_all_blocks():
    matrix = banded(np.random.default_rng(0), 150, 2)
    found, least = solve_qcqp(matrix, [(sp.eye_array(150), 1, 1)]), np.linalg.eigvalsh(matrix.toarray())[0]
    assert found.status == "optimal" and found.lower_bound <= least == pytest.approx(found.cost, rel=1e-7)


@pytest.mark.parametrize("size", [150, pytest.param(2000, marks=pytest.mark.slow)])
def test_banded_signs_against_dynamic_programming(size):
    matrix = banded(np.random.default_rng(0), size, 2)
    bands, costs = [np.r_[np.zeros(k), matrix.diagonal(k)] for k in range(3)], {(1, 1): 0.0}
    for own, near, far in zip(*bands, strict=True):
        costs = {
            (b, c): min(costs.get((a, b), np.inf) + own + 2 * c * (near * b + far * a) for a in (-1, 1))
            for b, c in product([-1, 1], repeat=2)
        }
    best, found = min(costs.values()), solve_qcqp(matrix, unit_moduli(size))
    assert 1.06 * best < found.lower_bound <= best and found.cost <= 0.98 * best and set(found.x) == {-1, 1}


def test_a_linear_program():
    random = np.random.default_rng(0)
    cost, rows = random.normal(size=5), random.normal(size=(4, 5))
    found = solve_qcqp((None, cost), [(None, a, None, 1) for a in rows] + [(None, e, -2, 3) for e in np.eye(5)])
    best = linprog(cost, rows, np.ones(4), bounds=(-2, 3)).fun
    assert found.status == "optimal" and found.lower_bound <= best == pytest.approx(found.cost, abs=1e-6)


def test_a_matpower_case_costs_what_solve_gives(tmp_path):
    random, size, makers = np.random.default_rng(0), 6, {0: 20, 3: 35}
    loads = random.uniform(0.1, 0.4, size) * (1 + 0.3j)
    lines = [(k, (k + 1) % size, *random.uniform([0.01, 0.05], [0.03, 0.15])) for k in range(size)]
    tables = {
        "bus": [
            (k + 1, 1 if k else 3, s.real, s.imag, 0, 0, 1, 1, 0, 20, 1, 1.05, 0.95) for k, s in enumerate(100 * loads)
        ],
        "gen": [(k + 1, 0, 0, 60, -60, 1, 100, 1, 100, 0) for k in makers],
        "branch": [(a + 1, b + 1, r, x, 0, 0, 0, 0, 0, 0, 1, -360, 360) for a, b, r, x in lines],
        "gencost": [(2, 0, 0, 2, price, 0) for price in makers.values()],
    }
    text = "".join(
        f"mpc.{name} = [{';'.join(' '.join(map(str, row)) for row in rows)}];\n" for name, rows in tables.items()
    )
    (tmp_path / "ring.m").write_text(f"function mpc = ring\nmpc.version = '2';\nmpc.baseMVA = 100;\n{text}")
    unit = np.eye(size)
    admittance = sum(np.outer(unit[a] - unit[b], unit[a] - unit[b]) / (r + 1j * x) for a, b, r, x in lines)
    objective, constant, constraints = 0, 0, []
    for k, load in enumerate(loads):
        row, makes = np.diag(unit[k]) @ admittance, k in makers  # the bus injects conj(vᴴ·row·v)
        p, q = (row + row.conj().T) / 2, (row.conj().T - row) / 2j
        constraints += [(p, -load.real, makes - load.real), (q, -0.6 * makes - load.imag, 0.6 * makes - load.imag)]
        constraints.append((np.diag(unit[k]), 0.95**2, 1.05**2))
        objective, constant = objective + 100 * makers.get(k, 0) * p, constant + 100 * makers.get(k, 0) * load.real
    found, flow = solve_qcqp(objective, constraints), feeder3ph.solve(tmp_path / "ring.m")
    assert found.status == "optimal" and found.cost + constant == pytest.approx(flow.cost, rel=1e-6)


@pytest.mark.parametrize(
    "constraints",
    [
        [(EYE, None, 1), (EYE, 2, None)],
        [(EYE, None, -1)],
        [(EYE, 2, 1)],
        [(0 * EYE, 1, 2)],
        [(EYE, None, 1), (XY, 0.51, None)],
        [(XX - YY, 1, None), (YY - XX, 1, None)],
        [(None, X + Y, 1, None), (None, 3 * (X + Y), None, 0)],
    ],
)
def test_infeasible(constraints):
    found = solve_qcqp(XY, constraints)
    assert (found.status, found.x, found.lower_bound) == ("infeasible", None, np.inf)


def test_without_a_proof_it_is_not_called_infeasible():
    found = solve_qcqp(EYE, [*unit_moduli(2), (XY, 0, 0)])  # its relaxation is feasible
    assert (found.status, found.x) == ("failed", None) and "no proof" in found.warnings[0]


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        ((XY, 0 * X), []),
        ((-EYE, 0 * X), [(EYE, 0 * X, 1, np.inf)]),
        ((XX, Y), []),
        ((0 * EYE, X), [(0 * EYE, X + 3 * Y, 1, 1)]),
        ((XY, 0 * X), [(0 * EYE, X, 1, 2)]),
        ((-XX, 0 * X), [(XX - YY, 0 * X, -np.inf, 1)]),
        ((np.array([[0, 1j], [-1j, 0]]), 0 * X), []),
    ],
)
def test_unbounded_comes_with_a_ray(objective, constraints):
    found = solve_qcqp(objective, constraints)
    assert found.status == "unbounded"
    far = found.x + 1e5 * found.ray

    def value(matrix, vector):
        return (far.conj() @ matrix @ far + vector @ far).real

    assert value(*objective) < -1e3
    assert all(low - 1e-6 <= value(matrix, vector) <= high + 1e-6 for matrix, vector, low, high in constraints)


@pytest.mark.parametrize(
    ("objective", "constraints", "best"),
    [
        pytest.param(XY, [(XX, None, 0)], 0, marks=pytest.mark.slow),  # a point within the tolerance has a ray
        (XY, [(None, X, 0, 0)], 0),
        (XY, [(None, X, 0, None), (None, Y, 0, None)], 0),  # the relaxation is unbounded
        (-XX, [(XX - YY, None, 0), (YY, None, 1e16)], -1e16),
        ((1e-12 * EYE, X), [], -0.25e12),
        (EYE, [(XY, 1e12, None)], 2e12),
        (EYE, [(EYE, None, 1), (XY, 0.5, None)], 1),  # only two points are feasible
        (np.diag([1e10, -1]), [(EYE, None, 1)], -1),
        (EYE, [], 0),
    ],
)
def test_awkward_problems_get_no_false_verdict(objective, constraints, best):
    found, slack = solve_qcqp(objective, constraints), max(abs(best), 1)
    assert found.status not in ("infeasible", "unbounded") and found.lower_bound <= best + 1e-12 * slack
    if found.status == "optimal":
        assert found.cost == pytest.approx(best, abs=2e-3 * slack) and found.cost - found.lower_bound < 2e-3 * slack


def test_the_other_methods_and_the_time_limit():
    matrix = hermitian(np.random.default_rng(0), 5)
    local, relaxed = (solve_qcqp(matrix, [(np.eye(5), 1, 1)], method=method) for method in ("local", "relaxation"))
    assert (local.status, local.lower_bound, relaxed.status) == ("feasible", -np.inf, "optimal")
    late = solve_qcqp(matrix, unit_moduli(5), time_limit=1e-9)
    assert late.status in ("failed", "feasible") and "time limit" in late.warnings[0]


@pytest.mark.parametrize(
    ("objective", "constraints", "words"),
    [
        (np.ones((2, 3)), [], "objective: the matrix has shape"),
        (EYE, [(np.eye(3), 0, 1)], r"constraints\[0\]: the matrix has shape \(3, 3\), and must be 2 by 2"),
        ((EYE, np.ones(3)), [], "the vector has shape"),
        ([[1, 2], [0, 1]], [], "objective: the matrix is not Hermitian"),
        (EYE, [(EYE, 0, 1), (sp.csr_array(1j * XY), 0, 1)], r"constraints\[1\]: the matrix is not Hermitian"),
        (1j * EYE, [], "not Hermitian"),
        (np.nan * EYE, [], "NaN"),
        (EYE, [(sp.csr_array(np.nan * EYE), 0, 1)], "NaN"),
        (EYE, [(EYE, np.nan, 1)], "low must be a real number"),
        (EYE, [(EYE, 1)], r"must be \(matrix, low, high\)"),
        (EYE, (EYE, 0, 1), r"must be \(matrix, low, high\)"),
        ([[1, 0], [0]], [], "different lengths"),
        ("matrix", [], "array of numbers"),
        (None, [], "needs a matrix"),
    ],
)
def test_bad_input(objective, constraints, words):
    with pytest.raises(InputError, match=words):
        solve_qcqp(objective, constraints)


def test_refusals():
    with pytest.raises(InputError, match="not one of convex-iteration"):
        solve_qcqp(EYE, method="moment")
    with pytest.raises(InputError, match="block of order 400"):
        solve_qcqp(np.ones((400, 400)), unit_moduli(400))
