"""Piecewise-linear costs whose points were rounded for printing."""

import numpy as np
import pytest

from feeder3ph import InputError
from feeder3ph.io.matpower import read_matpower

CASE = """function mpc = one
mpc.baseMVA = 100;
mpc.bus = [1 3 50 0 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 10 -10 1 100 1 400 0];
mpc.branch = [];
mpc.gencost = [{}];
"""


def read(tmp_path, *costs):
    rows = (f"1 0 0 {len(points.split()) // 2} {points}" for points in costs)
    (tmp_path / "one.m").write_text(CASE.format("; ".join(rows)))
    network, market = read_matpower(tmp_path / "one.m")
    return market.generators["gen1"][0].curve, network.warnings


@pytest.mark.parametrize(("style", "error"), [(".5f", 1e-6), (".2f", 1e-3), (".6g", 2e-5), (".3e", 2e-3)])
def test_a_convex_cost_is_read_however_it_was_rounded(tmp_path, style, error):
    random = np.random.default_rng(0)
    for _ in range(20):
        mw = np.cumsum(random.uniform(20, 60, 6))
        slopes = np.sort(random.choice(random.uniform(10, 90, 2), 5))
        dollars = random.uniform(0, 500) + np.r_[0, np.cumsum(slopes * np.diff(mw))]
        curve, _ = read(tmp_path, " ".join(f"{x:{style}} {y:{style}}" for x, y in zip(mw, dollars, strict=True)))
        assert list(curve.prices) == sorted(curve.prices)
        read_back = [curve.linear_part(1000 * x) for x in mw]
        assert read_back == pytest.approx(dollars, abs=error * dollars[-1])


@pytest.mark.parametrize(
    "points", ["0 0 1 10 2 19", "0 0 50 2002 100 4000", "0 0 3.33333 133.343 10 400", "0 0 0.5 21 1 40"]
)
def test_a_bend_that_rounding_cannot_explain_is_refused(tmp_path, points):
    with pytest.raises(InputError, match="not convex"):
        read(tmp_path, points)


def test_only_a_move_that_could_matter_draws_a_warning(tmp_path):
    assert not read(tmp_path, "0 50 33.33333 1050 100 3050")[1]
    assert "moved by up to 1 $/h" in read(tmp_path, "0 0 33.3 1000 100 3000")[1][0]


def test_a_rounded_straight_cost_of_reactive_power_is_straight(tmp_path):
    assert read(tmp_path, "0 0 1 1 2 2", "0 0 6.66667 20 10 30")[0].reactive == pytest.approx((0.003, 0))
    with pytest.raises(InputError, match="reactive power is not modelled"):
        read(tmp_path, "0 0 1 1 2 2", "0 0 6.66667 19 10 30")
