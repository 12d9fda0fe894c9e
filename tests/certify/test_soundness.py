"""What the search must keep true. It is started from a poor point, so that better ones are there to be lost."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from models import build, smallest_areas, states
from random_studies import congested_study, random_study
from scipy.linalg import eigh, null_space
from small_feeders import write

import feeder3ph
from feeder3ph import Der, Grid, Limits, Study
from feeder3ph.certify import closing
from feeder3ph.certify.curvature import Curvature
from feeder3ph.certify.incumbent import WITHHELD, Incumbent
from feeder3ph.certify.polish import polish
from feeder3ph.certify.verify import operate
from feeder3ph.formulation.guess import Guess, cold_starts
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Basis
from feeder3ph.methods.job import Job
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.cuts import convexify
from feeder3ph.relaxation.expansion import Expansion, Multipliers
from feeder3ph.relaxation.relaxed import Relaxation
from feeder3ph.solvers.blocks import BlockProblem, Request
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.study.options import Options
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal
from feeder3ph.support.sparse import widened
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
        variables = model.offers.variables(model.offers.power(variables))  # the cheapest that give this power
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
    result = feeder3ph.solve("ieee13", method="relaxation")
    assert (result.status, result.lower_bound) == ("feasible", None) and WITHHELD in result.warnings


def at_a_voltage_limit(folder, seed):
    """Free power, with an upper limit between what no export and all of it would give."""
    study = random_study(folder, seed, kw=500)
    study = replace(study, der=[replace(der, price=0.0) for der in study.der])
    model, _ = build(study)
    count = len(model.case.voltage_limits.names)
    highest = [model.program.products(state)[:count].real.max() ** 0.5 for _, state in states(model, Box.of(model), 8)]
    return replace(study, limits=replace(study.limits, vmax=float(np.median(highest)) + 1e-4))


def deviation(expansion, variables, state):
    """A point as the expansion's unknowns."""
    model, program = expansion.model, expansion.model.program
    basis = expansion.geometry.basis(model)
    z, at = basis.split(expansion.unknowns)
    rows = [
        (program.on_products @ program.products(x) + program.on_variables @ y + program.constant)[expansion.rows]
        for x, y in [(state, variables), (basis.to_state @ z, at)]
    ]
    turn = np.where(program.circle[expansion.rows], 2 * rows[1].conj(), 1)
    return np.r_[basis.unknowns(state, variables) - expansion.unknowns, (turn * (rows[0] - rows[1])).real]


def assert_within(expansion, region, change):
    groups, forms = expansion.groups, expansion.forms @ change
    assert (abs(forms) <= region.radius + ROUNDING).all(), "beyond a radius"
    moves, size = forms[groups.change].real, abs(abs(expansion.voltage) + forms[groups.voltage])
    assert ((region.ends[0] - ROUNDING <= moves) & (moves <= region.ends[1] + ROUNDING)).all(), "beyond an end"
    assert ((region.low - ROUNDING <= size) & (size <= region.high + ROUNDING)).all(), "beyond a voltage's range"


def optimum_of(model, geometry):
    return polish(model, geometry.basis(model), cold_starts(model)[0], Deadline()).guess


def steep_load(folder, seed):
    feeder = write(folder, "New Load.far bus1=b kv=12.47 kw=2400 kvar=900 model=4 cvrwatts=9 cvrvars=9")
    der = Der(name="dg", bus="a", p_max_kw=1500, q_max_kvar=1500, price=0.05)
    return Study(feeder, grid=Grid(price=0.1), limits=Limits(vmin=0.8, vmax=1.2), der=[der])


STUDIES = [(hard_study, 0), (hard_study, 1), (hard_study, 2), (at_a_voltage_limit, 1), (at_a_voltage_limit, 4)]


@pytest.mark.parametrize("make, seed", [*STUDIES, (steep_load, 0)])
def test_no_feasible_point_costs_less_than_its_expansion(tmp_path, make, seed):
    """Each kind of inequality alone, in the narrowest region that holds the point, where it has least to spare."""
    model, geometry = build(make(tmp_path, seed))
    expansion, box = Expansion(model, geometry, optimum_of(model, geometry)), Box.of(model)
    enclosure, groups = geometry.discs.enclose(model, box), expansion.groups
    none = Multipliers(*(np.zeros(len(each)) for each in (groups.change, groups.current, groups.balance, groups.row)))
    assert len(expansion.rows) or (make is not at_a_voltage_limit and seed % 2 == 0)
    for cost, variables, state in feasible_points(model, seed, 24):
        change = deviation(expansion, variables, state)
        forms, whole = expansion.forms @ change, expansion.region(enclosure.box, enclosure)
        narrowest = expansion.narrowed(whole, abs(forms) ** 2, forms.real**2)
        for region in expansion.region(box), whole, narrowest:
            assert_within(expansion, region, change)
        weights, bound = expansion.weights(narrowest, none), expansion.bound(narrowest, none)
        # With the slopes' own terms, it is all but an identity.
        slopes = (expansion.slope * (forms[groups.change].real - narrowest.ends)).max(axis=0).sum()
        assert bound + slopes + change @ expansion.curvature @ change + weights @ abs(forms) ** 2 <= cost + ROUNDING
        for name, part in none._asdict().items():
            heavy = none._replace(**{name: 1e3 * np.random.default_rng(seed).random(len(part))})
            gain = (expansion.weights(narrowest, heavy) - weights) @ abs(forms) ** 2
            gain += expansion.bound(narrowest, heavy) - bound
            assert gain <= ROUNDING + slopes * (name == "changes"), name


@pytest.mark.parametrize("make, seed", STUDIES)
def test_the_curvature_at_a_poor_point_loses_no_better_one(tmp_path, make, seed):
    model, geometry = build(make(tmp_path, seed))
    points, multipliers = feasible_points(model, seed), optimum_of(model, geometry).multipliers
    for poor_cost, poor, voltages in points[0], points[4], points[len(points) // 2]:
        curvature = Curvature(model, geometry, Guess(poor, voltages[: model.network.size], multipliers))
        for bound, region in islice(curvature.rounds(Deadline()), 4):
            assert bound <= points[0][0] + ROUNDING
            for _, variables, state in (point for point in points if point[0] <= poor_cost):
                assert_within(curvature.expansion, region, deviation(curvature.expansion, variables, state))


@pytest.mark.parametrize("make, seed", STUDIES)
def test_the_curvature_holds_in_any_box(tmp_path, make, seed):
    """Expanded about a poor point, in boxes around the best one that hold the poor one too, and that do not."""
    model, geometry = build(make(tmp_path, seed))
    points, multipliers = feasible_points(model, seed), optimum_of(model, geometry).multipliers
    whole = Box.of(model)
    for chosen in points[0], points[4], points[len(points) // 2]:
        at = Guess(chosen[1], chosen[2][: model.network.size], multipliers)
        values = np.array([whole.values(model, y, model.program.products(x)) for _, y, x in (points[0], chosen)])
        for held in values, values[:1]:
            box = whole.with_ranges(np.clip([held.min(axis=0) - 1e-3, held.max(axis=0) + 1e-3], *whole.ranges))
            bound, _ = next(Curvature(model, geometry, at, box).rounds(Deadline()), (-np.inf, None))
            assert bound <= points[0][0] + ROUNDING
            assert chosen is not points[0] or bound > points[0][0] - 1e-4


@pytest.mark.parametrize("seed", [0, 1])
def test_the_tree_agrees_with_the_dense_form(tmp_path, seed):
    model, geometry = build(hard_study(tmp_path, seed))
    expansion = Expansion(model, geometry, optimum_of(model, geometry))
    ties, tree = geometry.basis(model).ties, expansion.tree()
    free = null_space(widened(ties, (ties.shape[0], len(expansion.area))).toarray())
    forms, fixed = expansion.forms @ free, free.T @ expansion.curvature @ free
    weights = np.random.default_rng(seed).random(len(forms))
    added = (forms.conj().T @ (weights[:, None] * forms)).real
    weights[expansion.groups.current] += (lift := 100.0)
    on_currents = (forms[expansion.groups.current].conj().T @ forms[expansion.groups.current]).real
    inverse = np.linalg.inv(dense := fixed + added + lift * on_currents)
    parts = np.stack([forms.real, forms.imag], axis=1)
    covariance, extents = parts @ inverse @ parts.mT, tree.extents(tree.factor(weights))
    assert extents.real == pytest.approx(covariance[:, 0, 0], rel=1e-6, abs=1e-12)
    assert extents.modulus == pytest.approx(np.linalg.eigvalsh(covariance)[:, 1], rel=1e-6, abs=1e-12)
    edge = 1 / eigh(on_currents, dense, eigvals_only=True)[-1]
    for share, definite in (1 - 1e-6, True), (1 + 1e-6, False):
        lowered = weights - share * edge * np.isin(np.arange(len(weights)), expansion.groups.current)
        assert (tree.factor(lowered) is not None) == definite
