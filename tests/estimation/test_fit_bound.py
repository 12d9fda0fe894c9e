"""What the lower bound on an estimate's cost rests on: every state of its domain survives the lifting."""

import numpy as np
import pytest
from meterings import fitted, noisy, random_world, ring, saved
from models import smallest_areas
from scipy.sparse.linalg import spsolve

from feeder3ph.decomposition.areas import lay_out
from feeder3ph.estimation.fitting import Fit
from feeder3ph.estimation.lifted import REACH, READING, CurrentFit, FitRelaxation, VoltageFit
from feeder3ph.estimation.problem import Problem
from feeder3ph.estimation.run import Opened
from feeder3ph.estimation.screening import Screen
from feeder3ph.io.inputs import load
from feeder3ph.io.meter_file import MeterFile
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.solvers.blocks import Request
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks

SOURCES = [0, 1, 2, 16, "ring"]


def problem_of(folder, source):
    if source == "ring":
        feeder, rows, _ = ring(folder)
    else:
        feeder, (rows, _) = random_world(folder, source)
    with load(feeder) as inputs:
        opened = Opened(inputs.study, inputs, MeterFile(saved(folder, noisy(rows))), 0)
        problem = Problem(*opened.bound(), True, Deadline())
    return problem, problem.fitter.fit(problem.readings, problem.start)


def lifted(problem, state, cost):
    form = CurrentFit if problem.system.network.sources else VoltageFit
    model = form(problem.system, problem.size, problem.readings, state, cost)
    layout = lay_out(model, smallest_areas)
    return model, Geometry(model, layout, Ranks(), model.coordinates(layout))


def cost_of(problem, state):
    return float((problem.readings.residuals(state) ** 2).sum())


def states(problem, model, count):
    """Lawful states of the domain: some near the estimate, some as far out as it goes."""
    system, random, first = problem.system, np.random.default_rng(0), problem.system.first_current
    network, centre, found = system.network, model.estimate, []
    for k in range(50 * count):
        reach = (1e-3, 0.03, 1.0)[len(found) % 3]
        turns = np.exp(2j * np.pi * random.random(system.states))
        if network.sources:
            currents = (1 - reach) * centre[first:] + reach * 0.999 * REACH * model.amps * turns[first:]
            fed = network.norton_currents - system.across[:, : network.size].T @ currents
            state = np.r_[spsolve(network.admittance.astype(complex), fed.astype(complex)), 1, currents]
        else:
            voltages = centre[: network.size] * (1 + 0.04 * reach * turns[: network.size]) * (1 + reach * (k % 3) / 11)
            voltages *= np.exp(-1j * np.angle(voltages[network.reference]))
            state = np.r_[voltages, 1, -(network.admittance @ voltages).astype(complex)[system.node]]
        if (abs(state[: network.size]) <= model.ceiling).all() and (abs(state[first:]) <= REACH * model.amps).all():
            found.append(state)
        if len(found) == count:
            return found
    raise AssertionError("too few states lie in the domain")


@pytest.mark.parametrize("source", SOURCES)
def test_every_state_of_the_domain_keeps_the_rows_and_the_traces_and_costs_no_more(tmp_path, source):
    problem, fit = problem_of(tmp_path, source)
    for state in states(problem, lifted(problem, fit.state, fit.cost)[0], 6):
        # Only states that cost no more than the one given need survive.
        model, geometry = lifted(problem, fit.state, cost_of(problem, state))
        program, coordinates = model.program, geometry.coordinates
        if isinstance(model, CurrentFit):
            point, values = spsolve(model.forms.tocsc().astype(complex), state), np.zeros(0)
        else:
            shares = (problem.system.powers(state) - model._lowest) / model._span.diagonal().real
            point, values = state[: model.nodes], np.r_[shares.real, shares.imag]
        z = coordinates.from_state(point)
        rows, soft = (
            program.row_values((geometry.left @ z) * (geometry.right @ z).conj(), values),
            program.kind == READING,
        )
        assert ((values >= 0) & (values <= 1)).all()
        assert ((rows >= program.low - 1e-7) & (rows <= program.high + 1e-7))[~soft].all()
        assert (np.add.reduceat(abs(z) ** 2, coordinates.start[:-1]) <= model.traces(coordinates) * (1 + 1e-9)).all()
        own = abs(problem.readings.residuals(state))[program.subject[soft]]
        assert (abs(rows - program.low)[soft] / model.sigma[program.subject[soft]] <= own + 1e-3).all()


@pytest.mark.parametrize("source", SOURCES)
def test_a_bound_from_a_worse_state_is_still_below_the_optimum(tmp_path, source):
    problem, fit = problem_of(tmp_path, source)
    worse = fit.state + 0.05 * (problem.start - fit.state)
    model, geometry = lifted(problem, worse, cost_of(problem, worse))
    relaxation = FitRelaxation(model, geometry, TreeSolver())
    assert cost_of(problem, worse) > fit.cost + 1
    assert 0.2 * fit.cost < relaxation.cost_bound(relaxation.solve(Request(1e-6)).solution.bound) <= fit.cost


def test_methods_and_solvers_agree(tmp_path):
    case, rows, _ = ring(tmp_path)
    plain, smooth = (fitted(case, tmp_path, noisy(rows), method=each) for each in ("relaxation", "smooth-rank"))
    other = fitted(case, tmp_path, noisy(rows), method="relaxation", solver="clarabel")
    assert [smooth.cost, other.cost] == pytest.approx([plain.cost] * 2) and smooth.rank_ratio < 1e-4
    assert other.lower_bound == pytest.approx(plain.lower_bound, rel=0.02) and plain.status == "feasible"
    assert fitted(case, tmp_path, noisy(rows), method="relaxation", gap=1.01 * plain.gap).status == "optimal"


def test_a_second_optimum_as_good_puts_what_it_moves_in_doubt(tmp_path):
    problem, fit = problem_of(tmp_path, 0)
    screen = Screen(problem, np.inf, Journal())
    found, far = screen.run(fit.state), problem.fitter.lawful(problem.system.network.voltages, 0 * problem.size)
    assert not screen.beside(found, [fit, Fit(far, fit.cost + 100, True)]).loose.any()
    assert screen.beside(found, [Fit(far, fit.cost + 1, True)]).loose[: len(problem.voltages)].mean() > 0.5
