"""Deciding step by step, knowing only the vehicles that have arrived."""

from dataclasses import replace

import numpy as np
import pytest
from days import CAR, STORE, SUN, net_kw, tapped, tiny

import feeder3ph

PRICES = 0.08, 0.15, 0.03, 0.2
LATE = replace(CAR, name="late", kwh=130, arrive=2)


def before(result, step):
    rows = result.dispatch
    return rows[(rows.step < step) & (rows.der != "late")][["p_kw", "q_kvar"]].to_numpy()


@pytest.mark.parametrize(
    "other",
    [
        replace(LATE, max_kw=60, kwh=20, arrive=3),
        pytest.param(replace(LATE, bus="b", on_off=True, kwh=360), marks=pytest.mark.slow),
    ],
)
def test_a_vehicle_that_has_not_arrived_changes_no_earlier_decision(tmp_path, other):
    study = tiny(tmp_path, PRICES, vmin=0.955, der=[SUN], storage=[STORE], ev=[replace(CAR, kwh=150), LATE])
    changed = replace(study, ev=[study.ev[0], other])
    online = [feeder3ph.solve(each, online=True, method="local") for each in (study, changed)]
    assert before(online[0], 2) == pytest.approx(before(online[1], 2), abs=1e-3)
    # With full knowledge it does, so there was something to hide.
    plans = [feeder3ph.solve(each, method="local") for each in (study, changed)]
    assert abs(before(plans[0], 2) - before(plans[1], 2)).max() > 5
    assert online[0].cost > plans[0].cost + 0.1
    assert -net_kw(online[0], "van").sum() == pytest.approx(150) and -net_kw(online[0], "late").sum() == pytest.approx(
        130
    )


def test_its_bound_is_that_of_the_plan(tmp_path):
    study = tiny(tmp_path, PRICES[1:], vmin=0.955, ev=[replace(CAR, kwh=100), replace(LATE, kwh=60, arrive=1)])
    plan, online = feeder3ph.solve(study), feeder3ph.solve(study, online=True)
    assert online.lower_bound == pytest.approx(plan.lower_bound) and online.horizon["online"]


@pytest.mark.slow
def test_a_late_need_that_earlier_steps_rule_out_is_no_proof(tmp_path):
    cars = [replace(CAR, kwh=90), replace(LATE, kwh=90, arrive=1)]
    result = feeder3ph.solve(tiny(tmp_path, (0.2, 0.05), vmin=0.955, ev=cars), online=True)
    assert result.status == "failed" and "A schedule exists, but online none was found: at step 1" in result.message


@pytest.mark.slow
def test_moves_already_made_count(tmp_path):
    cars = [replace(LATE, kwh=120, arrive=1)]
    result = feeder3ph.solve(
        tapped(tmp_path, PRICES[:3], (0.3, 1.1, 0.4), 2, vmin=0.95, vmax=1.06, ev=cars), online=True
    )
    moves = result.controls.groupby("element").position.agg(lambda path: abs(np.diff(path)).sum())
    assert result.cost >= result.lower_bound and 0 < moves.max() <= 2


def test_it_needs_a_horizon():
    with pytest.raises(feeder3ph.InputError, match=r"add a \[horizon\]"):
        feeder3ph.solve("ieee4", online=True)
