"""A MATPOWER case's taps and switched shunts, against every setting."""

from itertools import combinations

import numpy as np
import pytest
from regulated_feeders import LOOPED, settings

import feeder3ph
from feeder3ph import Controls, Study
from feeder3ph.io.inputs import load
from feeder3ph.methods.ccp import recovery
from feeder3ph.methods.ccp.discrete import Positions
from feeder3ph.pipeline import Pipeline
from feeder3ph.study.options import Options
from feeder3ph.support.ranks import Ranks


def check(study, monkeypatch):
    with load(study) as inputs:
        case = inputs.case
    local = Pipeline(Options(method="local"), None, Ranks())
    costs = {tuple(positions): local.solve(case.held(positions)).cost for positions in settings(case)}
    best, own, recover = min(cost for cost in costs.values() if cost), [], recovery.recover
    monkeypatch.setattr(recovery, "recover", lambda *given: own.append(recover(*given)) or own[-1])
    for options in {"method": "ccp"}, {"gap": 1e-4}:
        result = feeder3ph.solve(study, **options)
        assert result.cost == pytest.approx(best, rel=1e-5) and 0.8 * best < result.lower_bound <= best * (1 + 1e-6)
        assert not result.warnings
    # The method's own positions, before any search.
    assert costs[tuple(own[0].positions)] == pytest.approx(best, rel=1e-4)
    assert result.status == "optimal"


def test_a_tap_in_a_loop_and_a_shunt(tmp_path, monkeypatch):
    (tmp_path / "looped.m").write_text(LOOPED)
    taps, shunt = {"min": 0.92, "max": 1.04, "step": 0.03}, {"kvar": 25000, "steps": 2}
    controls = Controls(branch={"1": taps}, shunt={"3": shunt})
    check(Study(tmp_path / "looped.m", objective="losses", controls=controls), monkeypatch)


def test_a_range_of_positions_is_bounded_below_each_of_them(tmp_path, monkeypatch):
    (tmp_path / "looped.m").write_text(LOOPED)
    controls = Controls(
        branch={"1": {"min": 0.96, "max": 1.02, "step": 0.03}}, shunt={"3": {"kvar": 25000, "steps": 2}}
    )
    calls, solve = [], Positions.solve
    monkeypatch.setattr(Positions, "solve", lambda *given: calls.append(given) or solve(*given))
    feeder3ph.solve(Study(tmp_path / "looped.m", objective="losses", controls=controls), method="ccp")
    programs, program, request = calls[0]

    def bound(low, high):
        found = programs._within(programs._joined(program), np.array([low, high]), request)
        return found.bound if found.solution.usable else np.inf

    single = {(tap, steps): bound([tap, steps], [tap, steps]) for tap in (-1, 0, 1) for steps in (0, 1, 2)}
    assert np.isfinite([*single.values()]).sum() > 5
    for low, high in combinations(single, 2):
        if np.subtract(high, low).tolist() in ([0, 1], [1, 0]):
            assert bound(low, high) <= min(single[low], single[high]) + 1e-6


def test_a_held_tap_is_the_case_written_with_that_ratio(tmp_path):
    (tmp_path / "looped.m").write_text(LOOPED)
    controls = Controls(branch={"1": {"min": 0.92, "max": 1.04, "step": 0.03}})
    decided = feeder3ph.solve(Study(tmp_path / "looped.m", controls=controls))
    (tmp_path / "written.m").write_text(LOOPED.replace("1.01", repr(float(decided.controls.setting[0]))))
    assert feeder3ph.solve(tmp_path / "written.m").cost == pytest.approx(decided.cost, rel=1e-7)


@pytest.mark.shared
def test_tian_and_wus_example(shared, monkeypatch):
    controls = Controls(branch={"1": {"min": 0.9, "max": 1.1, "step": 0.02}})
    check(Study(shared / "matpower" / "matpower" / "case9.m", objective="losses", controls=controls), monkeypatch)
