"""What a schedule does with its stores and vehicles, what it pays them, and what it says when there is none."""

from dataclasses import replace

import numpy as np
import pytest
from days import CAR, STORE, SUN, WEAK, Judge, net_kw, tapped, tiny, with_profile
from small_feeders import write

import feeder3ph
from feeder3ph import Bid, Der, Ev, Grid, Horizon, InputError, Limits
from feeder3ph.horizon import local
from feeder3ph.study.profiles import MOST_STEPS


@pytest.fixture(scope="module")
def congested(tmp_path_factory):
    """In half-hours. The voltage keeps the store and the van from taking all they would in the cheapest."""
    store, car = replace(STORE, kwh=250, wear_price=0.01), replace(CAR, kwh=100, arrive=0.2)
    more = {"minutes": 30, "vmin": 0.962, "storage": [store], "ev": [car]}
    study = tiny(tmp_path_factory.mktemp("day"), (0.12, 0.03, 0.25, 0.1), (0.8, 0.9, 1.0, 0.7), **more)
    return study, feeder3ph.solve(study)


def test_a_stock_opendss_costs_the_schedule_alike(congested):
    study, result = congested
    judge, kw = Judge(replace(study, limits=Limits(vmin=0.96199, vmax=1.1))), net_kw(result, "cell")
    bought = [judge.step(k, (kw[k] / 3, net_kw(result, "van")[k])) for k in range(4)]
    assert result.status == "optimal" and "voltage" in set(result.binding.kind)
    assert result.cost == pytest.approx(sum(bought) + 0.01 * 0.5 * kw.clip(0).sum(), rel=1e-7)
    assert result.steps.cost.sum() == pytest.approx(result.cost)


def test_the_energy_follows_from_the_dispatch(congested):
    result, energy = congested[1], congested[1].energy.set_index("name")
    kwh = 0.5 * net_kw(result, "cell")
    held = 100 - np.cumsum(np.where(kwh > 0, kwh / 0.9, kwh * 0.9))
    assert energy.kwh["cell"].to_numpy() == pytest.approx(held) and np.ptp(held) > 100
    assert held.min() > 25 - 1e-3 and held.max() < 250 + 1e-3 and held[-1] == pytest.approx(100, abs=1e-3)
    # It arrives within step 0, so that step is not its to use.
    assert net_kw(result, "van")[0] == 0 and energy.kwh["van"].iloc[-1] == pytest.approx(100)


def test_the_accounts_balance_and_pay_each_its_own_prices(congested):
    result, accounts = congested[1], congested[1].accounts.set_index("participant")
    rows = result.dispatch.assign(paid=lambda d: 0.5 * (d.p_kw * d.price_p + d.q_kvar * d.price_q))
    for name in "cell", "van":
        assert accounts.payment[name] == pytest.approx(rows.paid[rows.der == name].sum())
    assert accounts.payment.sum() == pytest.approx(0, abs=1e-6)
    assert accounts.cost["cell"] == pytest.approx(0.01 * accounts.supplied_kwh["cell"]) and accounts.surplus["cell"] > 0


@pytest.mark.parametrize(
    ("step", "node", "side"),
    [
        (1, "c.1", "p"),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [(1, "c.1", "q"), (2, "b.3", "p"), (3, "c.2", "p"), (0, "a.2", "q")]
        ),
    ],
)
def test_a_price_is_what_a_little_more_load_in_that_step_costs(congested, step, node, side):
    (study, result), costs = congested, []
    keys = ("p_min_kw", "p_max_kw") if side == "p" else ("q_min_kvar", "q_max_kvar")
    for drawn in 0.2, -0.2:
        probed = replace(study, der=[Der(name="probe", bus=node, p_max_kw=0, price=0)])
        for key in keys:
            probed = with_profile(probed, f"der.probe.{key}", [-drawn * (k == step) for k in range(4)])
        costs.append(feeder3ph.solve(probed, method="local").cost)
    nodes = result.nodes.set_index(["step", "bus", "phase"])
    price = nodes[f"price_{side}"][step, node[0], int(node[2])]
    assert price == pytest.approx((costs[0] - costs[1]) / 0.4 / 0.5, rel=2e-3, abs=2e-5)
    assert step != 1 or nodes.voltage[1, "c", 1] > 0.01


def test_steps_that_nothing_ties_are_their_snapshots(tmp_path):
    engine = Der(name="engine", bus="c", blocks=[(40, 0.08), (60, 0.3)], quadratic=1e-4, kva=110, power_factor=0.9)
    pumps = Bid(name="pumps", bus="c.1", max_kw=300, price=0.15, power_factor=0.9)
    study = tiny(tmp_path, (0.05, 0.2), (1.0, 0.6), vmin=0.96, der=[engine, SUN], bid=[pumps])
    study = replace(study, limits=replace(study.limits, amps={"line.weak": 40}, unbalance=0.02))
    result = feeder3ph.solve(with_profile(study, "der.sun.available", (0, 0.5)))
    for step, (price, load, sun) in enumerate([(0.05, 1.0, 0), (0.2, 0.6, 40)]):
        grid, ders = feeder3ph.Grid(price=price), [engine, replace(SUN, p_max_kw=sun)]
        alone = feeder3ph.solve(replace(study, horizon=None, grid=grid, load_scale=load, der=ders))
        assert result.at(step).cost == pytest.approx(alone.cost, rel=1e-6)
        assert result.at(step).nodes.price_p.to_numpy() == pytest.approx(alone.nodes.price_p.to_numpy(), abs=1e-4)


def test_the_short_cuts_for_many_offers_reach_the_same_plan(congested, monkeypatch):
    study, result = congested
    monkeypatch.setattr(local, "DENSE_PARAMETERS", 0)
    monkeypatch.setattr(local, "DIRECTIONS", 1)
    assert feeder3ph.solve(study).cost == pytest.approx(result.cost, rel=1e-6)


def test_a_store_shaves_the_peak_to_the_substations_limit(tmp_path):
    study = tiny(tmp_path, (0.1, 0.1, 0.1), (0.6, 1.0, 0.6), storage=[STORE])
    free = feeder3ph.solve(study).steps.grid_kw.max()
    result = feeder3ph.solve(replace(study, grid=Grid(import_max_kw=free - 100)))
    assert result.status == "optimal" and result.steps.grid_kw.max() == pytest.approx(free - 100, abs=1e-2)
    assert list(result.binding[result.binding.kind == "exchange"].step) == [1]


def test_a_store_on_unequal_phases_still_runs_one_way(tmp_path):
    study = tiny(tmp_path, (0.1, 0.1), storage=[replace(STORE, balanced=False)])
    result = feeder3ph.solve(with_profile(study, "grid.price.1", (0.4, 0.01)))
    by_step = result.dispatch.groupby("step").p_kw
    assert by_step.max()[0] > 10 and (np.minimum(by_step.max(), -by_step.min()) < 1e-3).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"ev": [replace(CAR, depart=1.9)]}, ["van needs 240 kWh", "120 in the 1 whole step"]),
        ({"ev": [replace(CAR, kwh=200, on_off=True)]}, ["van", "120 or 240 kWh"]),
        ({"storage": [replace(STORE, p_max_kw=10, final=0.9)]}, ["store cell", "final = 0.9"]),
        ({"loads": (1, 3, 1), "vmin": 0.95, "storage": [STORE]}, ["limits at step 1."]),
        ({"vmin": 0.96, "ev": [replace(CAR, kwh=350), Ev(name="bike", bus="a", max_kw=9, kwh=1)]}, ["energy of van."]),
        ({"loads": (1, 60, 1)}, ["No power flow was found at step 1"]),
    ],
)
def test_an_impossible_day_names_what_is_at_fault(tmp_path, change, words):
    result = feeder3ph.solve(tiny(tmp_path, **change))
    assert result.status == "infeasible" and result.cost is None
    assert all(each in result.message for each in words), result.message


def test_a_time_limit_that_has_passed_claims_nothing(congested):
    result = feeder3ph.solve(congested[0], time_limit=1e-3)
    assert (result.status, result.cost, result.lower_bound) == ("failed", None, None) and "time limit" in result.message


def test_a_time_limit_keeps_the_schedule_and_loses_only_the_bound(congested, monkeypatch):
    bounding = []
    monkeypatch.setattr("feeder3ph.support.deadline.Deadline.passed", property(lambda _: bool(bounding)))
    result = feeder3ph.solve(congested[0], progress=lambda event: bounding.extend({event.stage} & {"bound of step"}))
    assert (result.status, result.lower_bound) == ("feasible", None) and "time limit" in result.warnings[0]
    assert result.cost == pytest.approx(congested[1].cost)


def test_a_horizon_past_the_limit_is_refused_before_anything_is_built(tmp_path):
    stages, study = [], feeder3ph.Study(write(tmp_path, WEAK), horizon=Horizon(steps=MOST_STEPS + 1))
    with pytest.raises(InputError, match=f"{MOST_STEPS:,}"):
        feeder3ph.solve(study, progress=lambda event: stages.append(event.stage))
    with pytest.raises(InputError, match=r"plan at most \d+ steps"):
        feeder3ph.solve(feeder3ph.Study("ieee906", horizon=Horizon(steps=MOST_STEPS)))
    assert stages == ["read"]


@pytest.mark.slow
def test_the_losses_of_a_day_are_in_kwh(tmp_path):
    result = feeder3ph.solve(tiny(tmp_path, loads=(0.2, 1.4, 0.2), minutes=30, storage=[STORE], objective="losses"))
    assert result.cost == pytest.approx(-0.5 * result.steps.losses_kw.sum()) and " kWh" in result.message
    assert net_kw(result, "cell")[1] > 100 and result.lower_bound <= result.cost


@pytest.mark.slow
def test_a_method_that_cannot_decide_controls_is_refused(tmp_path):
    with pytest.raises(InputError, match="moment cannot"):
        feeder3ph.solve(tapped(tmp_path, (0.1,), (1,), 1), method="moment")
