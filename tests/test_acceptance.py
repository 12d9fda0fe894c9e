"""The public studies and cases, judged by the independent checker and the published values."""

import csv
import importlib.util
from dataclasses import replace

import numpy as np
import pytest
from conftest import SHARED

import feeder3ph
from feeder3ph import Der, Grid
from feeder3ph.cli.starter import init
from feeder3ph.io.inputs import load

pytestmark = pytest.mark.shared

GAPS = dict.fromkeys(["ieee13", "ieee13-equal", "ieee13-congested", "ieee34", "ieee37", "ieee123"], 1e-3)
GAPS |= dict.fromkeys(["ieee123-solar", "ieee906", "ieee8500"], 1e-3)
GAPS |= dict.fromkeys(["ieee4", "ieee13-negative", "ieee906-solar", "ieee123-meshed"], 1e-2)


def study_path(name):
    return SHARED / "studies" / f"{name}.toml"


def oracle():
    spec = importlib.util.spec_from_file_location("oracle", SHARED / "oracle.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def faults(name, result):
    checker = oracle()
    return checker.faults(study_path(name), result, checker.known_values(study_path(name)))


@pytest.mark.parametrize("name", GAPS)
def test_the_default_solve(name):
    result = feeder3ph.solve(study_path(name))
    assert faults(name, result.to_dict()) == []
    assert result.gap <= GAPS[name] and result.nodes.price_p.notna().any()


@pytest.mark.parametrize("name", ["ieee4", "ieee13-negative", "ieee34", "ieee37", "ieee123", "ieee906-solar"])
def test_a_finer_gap_is_pursued(name):
    result = feeder3ph.solve(study_path(name), gap=1e-4)
    assert faults(name, result.to_dict()) == []
    assert result.status == "optimal" and result.gap <= 1e-4


@pytest.mark.parametrize("name", ["ieee13", "ieee123", "ieee906"])
def test_convex_iteration_without_the_polish(name):
    result, checker = feeder3ph.solve(study_path(name), polish=False), oracle()
    replayed = checker.replay(study_path(name), result.to_dict()["dispatch"])
    assert result.rank_ratio <= 1e-7 and replayed["violation"] <= 1e-5
    assert replayed["cost"] == pytest.approx(checker.known_values(study_path(name))["cost"], rel=1e-4)


@pytest.mark.parametrize("name", ["ieee13-taps", "ieee123-settle", "ieee123-taps", "ieee123-taps-der", "ieee8500-taps"])
def test_controls(name):
    path, checker = SHARED / "controls" / f"{name}.toml", oracle()
    result = feeder3ph.solve(path)
    assert checker.faults(path, result.to_dict(), checker.known_values(path)) == []
    assert result.status == "optimal" and result.gap <= 1e-3


@pytest.mark.parametrize(("name", "gap"), [("ieee123", 1e-3), ("ieee906", 1e-3), ("ckt5", 1e-3), ("ieee8500", 6e-3)])
def test_rooftops(name, gap):
    path, checker = SHARED / "rooftops" / f"{name}-rooftop.toml", oracle()
    result = feeder3ph.solve(path)
    assert checker.faults(path, result.to_dict(), checker.known_values(path)) == []
    assert result.gap <= gap and (result.status == "optimal") == (result.gap <= 1e-3)


def test_the_infeasible_study():
    result = feeder3ph.solve(study_path("ieee13-infeasible"))
    assert result.status == "infeasible" and "611.3" in set(result.violations.name)


@pytest.mark.parametrize(
    ("master", "bounded"),
    [
        ("ckt5/Master_ckt5.dss", True),
        ("ckt24/master_ckt24.dss", True),
        ("NEVTestCase/NEVMASTER.DSS", True),
        ("LVTestCaseNorthAmerican/Master.dss", False),
    ],
)
def test_utility_feeders_with_ten_ders(tmp_path, master, bounded):
    init(str(SHARED / "opendss" / master), str(tmp_path / "study.toml"))
    with load(tmp_path / "study.toml") as inputs:
        study, network = inputs.study, inputs.case.network
    phases = np.bincount(network.node_bus, ~network.neutral & ~network.floating & (network.node_phase <= 3))
    base_kv = np.array([bus.base_kv for bus in network.buses])
    fit = np.flatnonzero((phases == 3) & (base_kv < 25) & (base_kv > (1 if bounded else 0)))
    sites = [network.buses[bus].name for bus in fit[np.linspace(1, len(fit) - 1, 10).astype(int)]]
    ders = [Der(name=bus, bus=f"{bus}.1.2.3", p_max_kw=100, q_max_kvar=50, price=[0.08, 0.1, 0.07]) for bus in sites]
    result = feeder3ph.solve(replace(study, der=ders, grid=Grid(price=[0.1, 0.09, 0.08])), gap=1e-2)
    assert result.status == ("optimal" if bounded else "feasible") and result.replay_error_pu < 1e-6


def published_cases():
    if not SHARED.is_dir():
        return []
    with (SHARED / "matpower" / "baseline.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    return [
        pytest.param(row["file"], float(row["pypower_objective"]), id=row["case"])
        for row in rows
        if row["pypower_objective"]
    ]


@pytest.mark.parametrize(("file", "known"), published_cases())
def test_matpower_cases_match_or_beat_their_known_optimum(file, known):
    result = feeder3ph.solve(SHARED / "matpower" / file)
    assert result.lower_bound <= result.cost <= known * (1 + 1e-4)
    assert result.lower_bound <= known * (1 + 1e-6)
    if file.endswith("/case118.m"):
        assert result.lower_bound == pytest.approx(129654.4, abs=1)
