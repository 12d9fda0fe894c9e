"""Placements against enumeration, and against what `estimate` then makes of the PMUs."""

from itertools import combinations

import numpy as np
import pytest
from meterings import noisy, random_world, ring, saved, simulate
from small_feeders import write

import feeder3ph
from feeder3ph.estimation import placer, selection
from feeder3ph.estimation.gaussian import Gaussian
from feeder3ph.io import bundled
from feeder3ph.io.inputs import load
from feeder3ph.solvers.milp import Mixed


def enumerated(case, count, observe):
    """Shi's model written out: (buses, mean squared error, bits) for each choice that is allowed."""
    with load(case) as inputs:
        network = inputs.case.network
    b, size = network.admittance.astype(complex).toarray().imag, network.size
    injection = np.r_[1.0, [-each.terms[0].power.real for each in network.terminals]]
    prior, near, unit = b.T @ np.diag(1 / (0.1 * np.maximum(abs(injection), 0.01))) @ b, b != 0, np.eye(size)
    for chosen in combinations(range(size), count):
        seen = near[:, chosen].any(axis=1)
        if {"none": True, "complete": seen.all(), "depth-one": not np.triu(near, 1)[~seen][:, ~seen].any()}[observe]:
            h = np.vstack([[unit[k] / 0.01, *((unit[k] - unit[near[k]]) / 0.02)] for k in chosen])
            bits = (np.linalg.slogdet(prior + h.T @ h)[1] - np.linalg.slogdet(prior)[1]) / np.log(4)
            yield tuple(str(k + 1) for k in chosen), np.trace(np.linalg.inv(prior + h.T @ h)), bits


@pytest.mark.parametrize(
    ("seed", "observe"), [(0, "none"), pytest.param(1, "complete", marks=pytest.mark.slow), (2, "depth-one")]
)
def test_the_choice_is_the_exhaustive_optimum_and_the_bound_is_beyond_it(tmp_path, seed, observe):
    case = ring(tmp_path, seed, 10)[0]
    every = list(enumerated(case, 4, observe))
    least, most = min(every, key=lambda each: each[1]), max(every, key=lambda each: each[2])
    result = feeder3ph.place(case, 4, observe=observe)
    assert (result.buses, result.mse) == (least[0], pytest.approx(least[1])) and 0.5 < result.bound / least[
        1
    ] <= 1 + 1e-9
    result = feeder3ph.place(case, 4, observe=observe, objective="information")
    assert result.information_bits == pytest.approx(most[2]) and 1 - 1e-9 <= result.bound / most[2] < 1.2
    if observe != "none":
        fewest, result = (
            next(k for k in range(1, 5) if any(enumerated(case, k, observe))),
            feeder3ph.place(case, observe=observe),
        )
        assert (result.status, len(result.buses), result.fewest) == ("optimal", fewest, fewest)
        assert feeder3ph.place(case, fewest - 1, observe=observe).status == "infeasible"


@pytest.mark.parametrize("objective", ["mse", "information"])
def test_every_tangent_lies_below_every_choice_and_the_shortcuts_are_exact(objective):
    random = np.random.default_rng(0)
    model = Gaussian(random.normal(size=(9, 6)), [random.normal(size=(1 + k % 3, 6)) for k in range(7)], objective)
    choices = np.array([np.isin(range(7), each) for each in combinations(range(7), 3)])
    costs = np.array([model.cost(each) for each in choices])
    for shares in random.random((5, 7)):
        cost, slope = model.tangent(shares)
        assert (cost + (choices - shares) @ slope <= costs).all()
        assert (model.cost(shares + 1e-6) - cost) / 1e-6 == pytest.approx(slope.sum(), rel=2e-3)
    chosen = np.arange(7) == 2
    for site in model.additions(chosen):
        free = np.flatnonzero(~chosen)
        direct = [model.cost(chosen | (np.arange(7) == k)) for k in free]
        assert model.costs_with(chosen, free) == pytest.approx(direct) and site == free[np.argmin(direct)]
        chosen[site] = True


def test_a_milp_that_stops_early_proves_only_its_dual_bound(tmp_path, monkeypatch):
    def stopped(cost, *_):
        return Mixed(np.ones(len(cost)), cost.sum(), 1.5)

    monkeypatch.setattr(selection, "solve_milp", stopped)
    monkeypatch.setattr(placer, "MOST_ENTRIES", 0)
    result = feeder3ph.place(ring(tmp_path)[0])
    assert (result.status, result.fewest, len(result.buses), result.mse) == ("feasible", 2, 7, None)
    with pytest.raises(feeder3ph.InputError, match="too large"):
        feeder3ph.place(ring(tmp_path)[0], 2)


def test_a_pmu_on_a_lateral_does_not_observe_the_trunk(tmp_path):
    lateral = "New Line.{1} phases=1 bus1={0}.1 bus2={1}.1 r1=0.3 x1=0.3\n"
    result = feeder3ph.place(write(tmp_path, "".join(lateral.format(*each) for each in ("ac", "cd", "be", "ef"))))
    assert len(result.buses) == 3 and "a" in result.buses and result.sites.observed.all()


def with_pmus(result, rows, feeder, folder):
    """The estimate's own mean squared error, with the placement's readings added at their expected values."""
    listed = [
        (row["kind"], row["where"], row["phase"], row["terminal"] or "", row["sigma"])
        for row in result._rows("readings")
    ]
    path, base = folder / "more.csv", [(*row[:3], "", row[4], row[3]) for row in rows]

    def estimate(more):
        path.write_text(
            "kind,where,phase,terminal,sigma,value\n" + "".join(",".join(map(str, r)) + "\n" for r in base + more)
        )
        return feeder3ph.estimate(feeder, path, method="local", threshold=np.inf)

    expected = estimate([(*row[:4], 1e9, 0) for row in listed])._table("meters")["estimate"][len(rows) :]
    nodes = estimate([(*row, value) for row, value in zip(listed, expected, strict=True)]).nodes
    return (nodes.v_sigma_pu**2 + (nodes.v_pu * np.radians(nodes.angle_sigma_deg)) ** 2).sum(), path


def test_the_error_is_that_of_the_estimate_and_meters_that_are_there_count(tmp_path):
    feeder, world = random_world(tmp_path, 1)
    result = feeder3ph.place(feeder, meters=saved(tmp_path, world.rows))
    mse, path = with_pmus(result, world.rows, feeder, tmp_path)
    assert result.mse == pytest.approx(mse, rel=2e-3) and result.mse < result.mse_before
    again = feeder3ph.place(feeder, meters=path)
    assert (again.status, again.buses, again.mse) == ("optimal", (), pytest.approx(mse, rel=2e-3))


@pytest.mark.slow
def test_on_ieee123_the_choice_gives_a_smaller_error_than_random_ones(tmp_path):
    """The error is that of `estimate` against OpenDSS, with forecasts and the PMUs' voltages and flows alone."""
    feeder = bundled.feeder_path("ieee123")
    best, every = feeder3ph.place(feeder, 5), feeder3ph.place(feeder, 132)._rows("readings")
    worlds = [simulate(feeder, seed) for seed in range(6)]
    with load(feeder) as inputs:
        network = inputs.case.network
    branches = {each.name: each for each in network.branches}

    def true(row, world):
        voltage = world.voltages[f"{row['bus']}.{row['phase']}"]
        if row["where"] not in branches:
            return abs(voltage) if row["kind"] == "v_pu" else np.angle(voltage, deg=True)
        branch = branches[row["where"]]
        names = np.array(network.node_names)[branch.nodes]
        currents = branch.admittance @ [world.voltages[name] for name in names]
        kva = voltage * currents[names == f"{row['bus']}.{row['phase']}"].sum().conjugate() * network.base_kva
        return kva.real if row["kind"] == "p_kw" else kva.imag

    def error(buses):
        rows, total = [row for row in every if row["bus"] in buses], 0
        for seed, world in enumerate(worlds):
            read = noisy([(r["kind"], r["where"], r["phase"], true(r, world), r["sigma"]) for r in rows], seed)
            lines = (
                f"{','.join(map(str, each))},{row['terminal'] or ''}\n" for each, row in zip(read, rows, strict=True)
            )
            (tmp_path / "pmus.csv").write_text("kind,where,phase,value,sigma,terminal\n" + "".join(lines))
            for row in feeder3ph.estimate(feeder, tmp_path / "pmus.csv", method="local")._rows("nodes"):
                phasor = row["v_pu"] * np.exp(1j * np.radians(row["angle_deg"]))
                total += abs(phasor - world.voltages[f"{row['bus']}.{row['phase']}"]) ** 2
        return total / len(worlds)

    random, names = np.random.default_rng(0), [bus.name for bus in network.buses]
    ours, others = error(best.buses), [error(random.choice(names, 5, replace=False)) for _ in range(10)]
    assert ours < min(others)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"count": 0}, "count: must be a whole number"),
        ({"count": 99}, "more than the 16 live buses"),
        ({"observe": "none"}, "needs a count"),
        ({"objective": "msa"}, 'did you mean "mse"'),
        ({"model": "dc"}, "dc is for MATPOWER"),
    ],
)
def test_bad_settings_are_refused(keywords, words):
    with pytest.raises(feeder3ph.InputError, match=words):
        feeder3ph.place("ieee13", **keywords)
