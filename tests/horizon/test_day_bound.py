"""A horizon's bound, against enumeration in a stock OpenDSS and against sampled power flows."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from days import CAR, STORE, Judge, net_kw, tapped, tiny
from random_studies import random_study

import feeder3ph
from feeder3ph import Ev, Horizon, Storage
from feeder3ph.certify.verify import operate
from feeder3ph.formulation.forms import formulate
from feeder3ph.horizon import outer, proof
from feeder3ph.horizon.fleet import Fleet, State
from feeder3ph.horizon.frame import Frame
from feeder3ph.horizon.planning import begin, optimise
from feeder3ph.horizon.steps import Steps
from feeder3ph.io.inputs import load
from feeder3ph.study.options import Options
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks
from partition.greedy import COSTS


def seeds(quick, count):
    return pytest.mark.parametrize(
        "seed", [pytest.param(k, marks=[pytest.mark.slow] * (k not in quick)) for k in range(count)]
    )


def agrees(study, exact, levels=5, **options):
    """The result's own bound is capped at its cost, so every bound that the search claimed on the way is checked."""
    result, best = feeder3ph.solve(study, **options), Judge(study).best(levels)
    if best == np.inf and exact:
        assert result.status == "infeasible", result.message
    elif best < np.inf:
        slack = 1e-6 * abs(best)
        assert result.history.lower_bound.max() <= min(best, result.cost) + slack
        assert result.cost <= best + options.get("gap", 1e-3) * abs(best) + slack
        assert not exact or result.cost >= best - slack
    return result


@seeds({3}, 6)
def test_stores_and_vehicles_at_prices_of_either_sign(tmp_path, seed):
    rng = np.random.default_rng(seed)
    store = replace(STORE, kwh=rng.uniform(300, 700), initial=rng.uniform(0.3, 0.9), final=0.3, wear_price=0.004)
    prices, loads = rng.uniform(-0.15 * (seed % 2), 0.2, 3).tolist(), rng.uniform(0.5, 1.2, 3).tolist()
    study = tiny(tmp_path, prices, loads, vmin=0.965, storage=[store], ev=[replace(CAR, kwh=180)])
    assert agrees(study, exact=False, levels=5).gap < 0.02


@seeds({0}, 6)
def test_chargers_on_or_off_reach_the_enumerated_optimum(tmp_path, seed):
    rng = np.random.default_rng(seed)
    ratings = rng.uniform(60, 150, 4).round().tolist()
    cars = [
        Ev(name=f"car{k}", bus=f"c.{1 + k // 3}", max_kw=kw, kwh=kw * (1 + k % 2), on_off=True)
        for k, kw in enumerate(ratings)
    ]
    study = tiny(tmp_path, rng.uniform(0.03, 0.2, 3).tolist(), rng.uniform(0.6, 1, 3).tolist(), ev=cars)
    floors = [replace(study, limits=replace(study.limits, vmin=0.965 - 0.003 * k)) for k in range(20)]
    tightest = next(k for k, each in enumerate(floors) if Judge(each).best() < np.inf)
    assert agrees(floors[tightest], exact=True, gap=1e-4).status == "optimal"
    assert "car" in agrees(floors[tightest - 2], exact=True, gap=1e-4).message


@seeds({3}, 5)
def test_positions_within_max_moves_reach_the_enumerated_optimum(tmp_path, seed):
    rng = np.random.default_rng(seed)
    loads, cars = (rng.permutation([0.3, 0.8, 1.2]) * rng.uniform(0.9, 1)).tolist(), [replace(CAR, on_off=True)]
    prices, most = rng.uniform(0.05, 0.2, 3).tolist(), [0, 1, None, 2, 3][seed]
    study = tapped(tmp_path, prices, loads, most, vmin=0.97, vmax=1.06, ev=cars * (seed > 3))
    result = agrees(study, exact=True, gap=1e-4)
    assert result.status == "optimal"
    for _, path in result.controls.groupby("element").position:
        assert most is None or abs(np.diff(path)).sum() <= most


@pytest.mark.slow
def test_a_day_that_only_max_moves_rules_out_is_infeasible(tmp_path):
    study = tapped(tmp_path, (0.1, 0.1), (0.1, 1.1), 0, vmin=0.975, vmax=1.03)
    assert Judge(replace(study, controls=replace(study.controls, max_moves=None))).best() < np.inf
    assert "within max_moves = 0" in agrees(study, exact=True).message


def test_a_full_store_gains_nothing_from_negative_prices_by_running_both_ways(tmp_path):
    study = tiny(tmp_path, (-0.2, -0.21), storage=[replace(STORE, initial=1.0, final=0.1, efficiency=0.8)])
    result = agrees(study, exact=False, levels=21, gap=1e-4)
    assert net_kw(result, "cell") == pytest.approx([300 * 0.8**2, -300], abs=1e-2)
    assert result.gap < 5e-3 and "would not narrow" in result.warnings[0]


def planned(study):
    with load(study) as inputs:
        day = inputs.day
    steps = Steps(day, Frame(day.samples(), COSTS["work"]), Options(), Ranks(), Deadline(), Journal())
    window = range(day.steps)
    assert begin(steps, window) == []
    return steps, optimise(steps, Fleet.of(day, window, State.first(day)))


@seeds({2}, 6)
def test_sampled_power_flows_survive_the_cuts_of_any_tolls(tmp_path, seed):
    """On random feeders with every load model, and with tolls that are not the optimum's."""
    rng, base = np.random.default_rng(seed), random_study(tmp_path, seed, loops=seed % 2, signs=(1, 1, -1))
    place = base.der[0]
    store = Storage(name="cell", bus=place.bus, conn=place.conn, p_max_kw=90, kva=100, kwh=400, balanced=seed % 3 > 0)
    horizon = Horizon(steps=2, profiles={"load_scale": rng.uniform(0.2, 1.3, 2).tolist()})
    car = Ev(name="van", bus="b1", max_kw=80, kwh=200)
    steps, plan = planned(replace(base, der=base.der[1:], horizon=horizon, storage=[store], ev=[car]))
    fleet, tolls = plan.fleet, plan.proposal.tolls * rng.uniform(0.5, 1.5, len(plan.proposal.tolls))
    cuts = proof.bounded(steps, fleet, proof.Cuts(np.ones(2), tolls, np.full(2, np.nan), np.zeros(2)))
    for step in range(2):
        model, here = formulate(steps.day.case(step)), fleet.step == step
        case = proof._tolled(steps, fleet, cuts, step).case
        best = feeder3ph.pipeline.Pipeline(Options(method="local"), None, Ranks()).solve(replace(case, ratings=None))
        optimum, values = (best.dispatch.p_kw + 1j * best.dispatch.q_kvar).to_numpy(), []
        for share in 1, *rng.uniform(0, 1, 6):
            power = share * optimum + (1 - share) * model.offers.power(plan.proposal.points[step].variables)
            flow = operate(model, power, model.network.voltages)
            values += [flow.cost + tolls[here] @ power[fleet.offer[here]].real] * (flow.excess < 1e-6)
        assert min(values) - 0.02 * model.unit < cuts.bounds[step] <= min(values) + 1e-6 * model.unit
        tolled, point = proof._tolled(steps, fleet, cuts, step), plan.proposal.points[step]
        assert proof._bound_near(steps, tolled, step, point, np.inf, -np.inf) <= min(values) + 1e-6 * model.unit


def test_the_plans_own_curvature_proves_a_plain_day(tmp_path, monkeypatch):
    monkeypatch.setattr(proof, "_first_bound", lambda *_: -np.inf)
    assert agrees(tiny(tmp_path, vmin=0.962, storage=[STORE], ev=[replace(CAR, kwh=180)]), exact=False).gap < 1e-4


@seeds({0}, 4)
def test_no_way_of_running_a_device_beats_its_bound(tmp_path, seed):
    rng = np.random.default_rng(seed)
    store = replace(STORE, initial=0.9, final=0.5, wear_price=0.003)
    study = tiny(tmp_path, rng.uniform(-0.2, 0.1, 3).tolist(), storage=[store], ev=[CAR])
    (steps, plan), judge = planned(study), Judge(study)
    for number, bound in enumerate(proof.devices_bounds(steps, plan)):
        tolls = plan.proposal.tolls[plan.fleet.link_owner == number]
        runs = judge._runs(judge.devices[number], len(judge.phases[number]), 21)
        least = min(wear - tolls @ run for run, wear in runs)
        assert least - 0.35 * abs(least) < bound <= least + 1e-7


def test_the_halves_of_a_cell_hold_each_of_its_positions_once():
    rng = np.random.default_rng(0)
    for _ in range(200):
        low = rng.integers(-3, 3, 2)
        high = low + rng.permutation([rng.integers(1, 4), rng.integers(0, 4)])
        cell = outer.Cell(np.array([low, high]), 0.0, rng.uniform(low, high).round(rng.integers(2)))
        parts = outer.halves(cell, rng.integers(low - 1, high + 2))
        held = [[*product(*(range(a, b + 1) for a, b in each.ranges.T))] for each in (cell, *parts)]
        assert all(held) and sorted(held[1] + held[2]) == held[0]
