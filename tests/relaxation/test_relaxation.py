"""The parts of the relaxation on random feeders, each against a slower and plainer way to the same thing."""

from dataclasses import replace

import numpy as np
import pytest
from models import SEEDS, build, smallest_areas, states
from random_studies import congested_study, random_study
from small_feeders import write

import feeder3ph
from feeder3ph import Der, Grid, Study
from feeder3ph.formulation.program import Kind
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.cuts import convexify
from feeder3ph.relaxation.relaxed import Relaxation
from feeder3ph.solvers.blocks import Request
from feeder3ph.solvers.external import ExternalSolver
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.support.sparse import scaled_rows
from partition import greedy


@pytest.mark.parametrize(("seed", "loops"), SEEDS)
def test_discs_and_cuts_hold_at_every_real_state(tmp_path, seed, loops):
    model, geometry = build(random_study(tmp_path, seed, loops))
    ends = np.sort(np.random.default_rng(seed).random((2, len(model.offers.owner))), axis=0)
    whole = Box.of(model)
    for box in whole, whole._replace(lower=ends[0], upper=ends[1]), whole._replace(lower=ends[0], upper=ends[0]):
        enclosure = geometry.discs.enclose(model, box.with_gauges(model))
        program = convexify(model, enclosure.box)
        cuts, added = np.isin(program.kind, [Kind.CUT, Kind.RANGE]), len(program.linear) - len(box.lower)
        for variables, state in states(model, box, 6):
            products, z = program.products(state), geometry.coordinates.from_currents(state[model.network.size + 1 :])
            assert (abs(products - enclosure.centre) <= enclosure.radius).all()
            assert (np.add.reduceat(abs(z) ** 2, geometry.coordinates.start[:-1]) <= enclosure.trace + 1e-9).all()
            least, most = (program.row_values(products, np.r_[variables, np.full(added, end)]) for end in (1, 0))
            assert (most - program.high)[cuts].max() < 1e-9
            assert least[program.kind == Kind.BALANCE].max() < 1e-8 and most[program.kind == Kind.BALANCE].min() > -1e-8
    assert (enclosure.box.high - enclosure.box.low).max() < 1e-3  # a single dispatch leaves a single state


@pytest.mark.parametrize(("seed", "loops"), SEEDS[:6])
def test_the_sweep_bounds_the_dense_impedance_matrix_closely(tmp_path, seed, loops):
    model, geometry = build(random_study(tmp_path, seed, loops))
    count, ports = len(model.draws), geometry.left[model.draws.power]
    voltages = np.array([ports @ geometry.coordinates.from_currents(j) for j in np.eye(count + 1, count)])
    radii = np.random.default_rng(seed).random(count)
    exact, swept = radii @ abs(voltages[:-1] - voltages[-1]), geometry.discs._spread(radii)[model.draws.power]
    assert (swept >= exact - 1e-12).all()
    assert np.median(swept / exact) < 1.3


@pytest.mark.parametrize(("seed", "loops"), SEEDS[:4])
def test_the_bound_depends_on_neither_the_partition_nor_the_solver(tmp_path, seed, loops):
    study = congested_study(tmp_path, seed, loops)

    def solved(cost, solver):
        model, geometry = build(study, cost)
        return Relaxation(model, geometry, solver).solve(Request(1e-7)).solution

    best = solved(smallest_areas, TreeSolver())
    assert best.objective == pytest.approx(best.bound, rel=1e-6)
    for cost in greedy.solver_work, greedy.nonzeros:
        assert solved(cost, TreeSolver()).bound == pytest.approx(best.bound, rel=2e-5)
    if not loops:
        other = solved(smallest_areas, ExternalSolver("clarabel"))
        assert best.bound - 1e-4 < other.bound <= best.objective + 1e-7


def test_a_circle_of_any_radius_is_the_same_limit(tmp_path):
    model, geometry = build(replace(congested_study(tmp_path, 1), grid=Grid(price=0.05)))
    program, circle = model.program, model.program.circle

    def solved(radius, **changes):
        scale = np.where(circle, radius, 1.0)
        scaled = {name: scaled_rows(scale, getattr(program, name)) for name in ("on_products", "on_variables")}
        model.program = replace(program, constant=scale * program.constant, high=program.high * scale**2, **scaled)
        model.program = replace(model.program, **changes)
        return Relaxation(model, geometry, TreeSolver(), sides=np.ones((len(circle), 2), bool)).solve(Request())

    plain = solved(1.0)
    prices = plain.multipliers()[: len(circle)][circle]
    assert prices.max() > 1e-3
    for radius in 0.5, 3.0:
        point = solved(radius)
        assert point.solution.bound == pytest.approx(plain.solution.bound, abs=1e-7)
        assert point.multipliers()[: len(circle)][circle] * radius**2 == pytest.approx(prices, rel=1e-2, abs=1e-5)
    with pytest.raises(ValueError, match="convex"):
        solved(1.0, low=np.where(circle, 0.25, program.low))


IDLE_PHASES = """New Line.trunk bus1=b bus2=c r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=0 c0=0
New Line.left phases=1 bus1=c.1 bus2=d.1 r1=0.3 x1=0.6
New Line.right phases=1 bus1=c.1 bus2=e.1 r1=0.3 x1=0.6
"""
BARELY_FED = "New Reactor.leak phases=1 bus1=b.1 bus2=d.1 r=3e9 x=0\nNew Line.on phases=1 bus1=d.1 bus2=e.1 c1=0 c0=0\n"


@pytest.mark.parametrize("extra", [IDLE_PHASES, BARELY_FED], ids=["a gauge without current", "a weak port"])
def test_rows_of_very_different_sizes_are_solved_in_one_pass(tmp_path, extra):
    ders = [Der(name=bus, bus=bus, p_max_kw=100, q_max_kvar=50, price=0.05) for bus in ("d", "e")]
    study = Study(write(tmp_path, extra), grid=Grid(price=0.1), der=ders)
    model, geometry = build(study, greedy.solver_work)
    relaxation = Relaxation(model, geometry, TreeSolver(), Box.of(model).with_gauges(model))
    solution = relaxation.solve(Request(1e-6)).solution
    assert solution.status == "optimal" and solution.steps < 30
    assert solution.bound * model.unit == pytest.approx(feeder3ph.solve(study, method="local").cost, rel=1e-4)
