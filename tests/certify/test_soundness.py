"""What the search must keep true. It is started from a poor point, so that better ones are there to be lost."""

import numpy as np
import pytest
from models import build, smallest_areas
from random_studies import congested_study, random_study

import feeder3ph
from feeder3ph.certify import closing
from feeder3ph.certify.incumbent import WITHHELD, Incumbent
from feeder3ph.certify.polish import polish
from feeder3ph.certify.verify import operate
from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Basis
from feeder3ph.methods.job import Job
from feeder3ph.relaxation.cuts import convexify
from feeder3ph.relaxation.relaxed import Relaxation
from feeder3ph.solvers.blocks import BlockProblem, Request
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.study.options import Options
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal
from partition.greedy import solver_work

ROUNDING = 1e-7  # covers the samples' own excess over the limits


def hard_study(folder, seed):
    return congested_study(folder, seed) if seed % 2 else random_study(folder, seed, signs=(-1,), kw=500)


def feasible_points(model, seed, count=40):
    """(cost, variables, state), the cheapest first: a local optimum of the nodal model, and power flows at every
    distance from it, some with only a few variables moved."""
    rng, size = np.random.default_rng(seed), len(model.offers.owner)
    best = polish(model, Basis.nodal(model), Guess(np.full(size, 0.5), model.network.voltages), Deadline()).guess
    points = []
    for k, step in enumerate(np.r_[0, np.geomspace(1e-3, 1, count)]):
        moved = rng.random(size) < (1 if k % 2 else 0.2)
        variables = best.variables + step * moved * (rng.random(size).round() - best.variables)
        operation = operate(model, model.offers.power(variables), best.voltages)
        if operation.excess <= 1e-8:
            points.append((operation.cost / model.unit, variables, model.state(operation.voltages, variables)))
    return sorted(points, key=lambda point: point[0])


def holds(box, model, variables, state):
    values = box.values(model, variables, model.program.products(state))
    return ((box.ranges[0] - ROUNDING <= values) & (values <= box.ranges[1] + ROUNDING)).all()


def check_relaxation(relaxation, variables, state):
    """A feasible point of its box lies in its discs, and meets its cuts and the loads' envelopes."""
    model, enclosure, coordinates = relaxation.model, relaxation.enclosure, relaxation.geometry.coordinates
    products, z = model.program.products(state), coordinates.from_state(state)
    assert (abs(products - enclosure.centre) <= enclosure.radius + ROUNDING).all(), "outside a disc"
    assert holds(enclosure.box, model, variables, state), "outside the ranges that the discs leave"
    assert (np.add.reduceat(abs(z) ** 2, coordinates.start[:-1]) <= enclosure.trace + ROUNDING).all(), "above a trace"
    program = convexify(model, enclosure.box)
    added, balance = len(program.linear) - len(variables), program.kind == Kind.BALANCE
    least, most = (program.row_values(products, np.r_[variables, np.full(added, end)]) for end in (1, 0))
    assert (most - program.high)[np.isin(program.kind, [Kind.CUT, Kind.RANGE])].max() < ROUNDING, "beyond a cut"
    assert least[balance].max() < ROUNDING and most[balance].min() > -ROUNDING, "outside an envelope"


class Poor:
    """An incumbent that never improves."""

    def __init__(self, cost):
        self.cost = cost

    def consider(self, guess):
        pass


@pytest.mark.parametrize("probing", [True, False], ids=["probing", "splitting"])
@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_no_feasible_point_is_lost_or_overpriced(tmp_path, monkeypatch, seed, probing):
    model, geometry = build(hard_study(tmp_path, seed), solver_work if seed else smallest_areas)
    job = Job(model, geometry, TreeSolver(), Options(gap=1e-7), Deadline(), Journal(), Incumbent)
    points, root, visited = feasible_points(model, seed), job.relax().root, []

    class Watched(Relaxation):
        def __init__(self, model, geometry, solver, box, *more):
            super().__init__(model, geometry, solver, box, *more)
            self.box, self.bound = box, -np.inf
            visited.append(self)

        def solve(self, *request):
            point = super().solve(*request)
            self.bound = point.solution.bound
            return point

    monkeypatch.setattr(closing, "Relaxation", Watched)
    if not probing:
        monkeypatch.setattr(closing, "PROBING", (0.0, -1))
        monkeypatch.setattr(closing, "SHRUNK", 0.0)
    search = closing.Search(job, root, Poor(points[len(points) // 2][0] + 1e-5), np.inf)
    better = [point for point in points if point[0] < search.target]
    assert len(better) >= 3
    while search.open and search.nodes < (4 if probing else 8):
        search.visit()
        leaves = [node.box for node in search.open]
        leaves += [each.box for each, claim in zip(visited, search.claims, strict=True) if not claim.kept]
        for _, variables, state in better:
            assert any(holds(box, model, variables, state) for box in leaves), "in no box"
    assert search.nodes > 2 and (probing or any(len(claim.kept) == 2 for claim in search.claims))
    for cost, variables, state in points:
        for relaxation in visited:
            if holds(relaxation.box, model, variables, state):
                check_relaxation(relaxation, variables, state)
                assert relaxation.bound <= cost + ROUNDING, "below its box's bound"
    assert search.bound <= points[0][0] + ROUNDING


@pytest.mark.parametrize("seed", [0, 1])
def test_any_multipliers_give_a_bound_below_a_feasible_cost(tmp_path, seed):
    """Stretched multipliers have a dual objective above the optimum, which the safe bound must take back."""
    model, geometry = build(hard_study(tmp_path, seed))
    point = Relaxation(model, geometry, TreeSolver()).solve(Request(1e-7))
    problem, y, cost = point.lifted.problem, point.solution.y, feasible_points(model, seed, 0)[0][0]
    tried = [y + size * problem.rhs for size in np.geomspace(1e-7, 1, 15)]
    assert problem.offset + problem.rhs @ tried[-1] > cost
    assert max(map(problem.bound, tried)) <= min(cost, point.solution.objective) + ROUNDING


def test_a_false_bound_at_a_node_is_withheld(tmp_path, monkeypatch):
    visit, bound = closing.Search.visit, BlockProblem.bound

    def faulty(search):
        monkeypatch.setattr(BlockProblem, "bound", lambda problem, y: bound(problem, y) + 0.1)
        visit(search)

    monkeypatch.setattr(closing.Search, "visit", faulty)
    result = feeder3ph.solve(hard_study(tmp_path, 0), gap=1e-4)
    assert (result.status, result.lower_bound) == ("feasible", None) and WITHHELD in result.warnings


def test_a_false_first_bound_is_withheld(monkeypatch):
    bound = BlockProblem.bound
    monkeypatch.setattr(BlockProblem, "bound", lambda problem, y: bound(problem, y) + 0.01)
    result = feeder3ph.solve("ieee13")
    assert (result.status, result.lower_bound) == ("feasible", None) and WITHHELD in result.warnings
