"""What the bound rests on keeps every feasible point: ranges, cuts, the split into blocks, and the certificate."""

import numpy as np
import pytest

from feeder3ph import solve_qcqp
from feeder3ph.lowrank.cliques import Cliques
from feeder3ph.lowrank.proofs import cancels, is_ray, lower_bound
from feeder3ph.lowrank.quadratics import read
from feeder3ph.lowrank.ranges import propagate, with_cuts
from feeder3ph.solvers.hermitian import pack


def planted(seed, size=4):
    """A sparse program, and points that meet its constraints with no room to spare. Odd seeds are complex."""
    random = np.random.default_rng(seed)

    def normal(*shape):
        return random.normal(size=shape) + (1j * random.normal(size=shape) if seed % 2 else 0)

    def form():
        half = normal(size, size) * (random.random((size, size)) < 1.2 / size**2)
        return half + half.conj().T, normal(size) * (random.random(size) < 1 / size)

    points = 2 * normal(size) + 0.3 * normal(5, size)
    forms = [form() for _ in range(size)]
    forms += [(np.diag(unit) * random.integers(2), unit * normal(1)) for unit in np.eye(size)[seed % 3 == 0 :]]
    values = [((points.conj() @ matrix) * points).sum(axis=1).real + (points @ b.conj()).real for matrix, b in forms]
    objective = sum(form()[0] for _ in range(3)), normal(size)
    return objective, [(*each, v.min(), v.max()) for each, v in zip(forms, values, strict=True)], points


def test_ranges_and_cuts_keep_feasible_points():
    cuts = 0
    for seed in range(100):
        objective, constraints, points = planted(seed)
        program = read(objective, constraints)
        ranges = propagate(program, program.values(points)[:, 0].max())
        parts, cut = points.view(float).reshape(5, *ranges.low.shape), with_cuts(program, ranges)
        assert (ranges.low <= parts).all() and (parts <= ranges.high).all() and (abs(points) <= ranges.radii).all()
        assert cut.excess(cut.values(points)).max() < 1e-12
        cuts += len(cut.low) - len(program.low)
    assert cuts > 100


@pytest.mark.parametrize("seed", range(4))
def test_the_blocks_keep_feasible_points_and_their_cost(seed):
    objective, constraints, points = planted(seed, 60)
    cliques = Cliques(program := read(objective, constraints))
    problem, w = cliques.problem, np.r_[points[0], 1]
    blocks = np.concatenate([pack(np.outer(w[nodes], w[nodes].conj())) for nodes in cliques._nodes])
    left, slacks = problem.rhs - problem.matrix[:, : len(blocks)] @ blocks, problem.matrix[:, len(blocks) :]
    assert len(cliques.orders) > 2 and (slacks.T @ left).min() > -1e-10
    assert slacks @ (slacks.T @ left) == pytest.approx(left, abs=1e-10)
    assert problem.cost[: len(blocks)] @ blocks == pytest.approx(program.values(points[0])[0])


@pytest.mark.parametrize("seed", range(6))
def test_any_multipliers_give_a_valid_bound(seed):
    random = np.random.default_rng(seed)
    half = random.normal(size=(5, 5)) + (1j * random.normal(size=(5, 5)) if seed % 2 else 0)
    program = read(half + half.conj().T, [(np.eye(5), 1, 4)])
    best = 4 * (least := np.linalg.eigvalsh(half + half.conj().T)[0])
    for radius, share in [(radius, share) for radius in (2, np.inf) for share in (-1, 0, 0.5, 1 - 1e-9, 1 + 1e-9, 2)]:
        bound = lower_bound(program, np.array([share * least]), np.full(5, radius))
        assert bound <= best and (abs(share - 1 - 1e-9) > 1e-12 or bound == pytest.approx(best))


@pytest.mark.parametrize("seed", [0, 2, 7, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 20))])
def test_no_verdict_contradicts_a_planted_point(seed):
    objective, constraints, points = planted(seed)
    found, program = solve_qcqp(objective, constraints), read(objective, constraints)
    assert found.status not in ("infeasible", "failed") and found.lower_bound <= program.values(points)[:, 0].min()
    assert program.excess(program.values(found.x)).max() < 1e-5


def test_only_exact_cancelling_refutes():
    def refuted(slope, high, multipliers=(1.0, -1.0)):
        constraints = [(None, [1, 1], 1, None), (None, [1, slope], None, high)]
        return cancels(read(np.eye(2), constraints), np.array(multipliers))

    assert refuted(1, 0)
    assert not (refuted(1 + 1e-15, 0) or refuted(1, 1) or refuted(1, 2, (-1.0, 1.0)))


def test_a_ray_may_not_rest_on_the_tolerance():
    """x · y falls without end from any x but 0, and x² ≤ 0 is met to 1e-8 at x = 1e-4."""
    program, down = read([[0, 1], [1, 0]], [(np.diag([1, 0]), None, 0)]), np.array([0.0, -1.0])
    assert not is_ray(program, np.array([1e-4, 0]), down) and is_ray(program, np.array([1.0, 0]), down)
