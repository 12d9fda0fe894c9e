"""Our power flow against OpenDSS's, on random feeders."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from random_feeders import random_feeder
from small_feeders import read, write

from feeder3ph.io.opendss import Feeder
from feeder3ph.network.powerflow import PowerFlow, PowerFlowError
from feeder3ph.network.topology import describe, power_flow_error


@pytest.mark.parametrize("seed", range(30))
def test_it_finds_opendss_solution_from_another_load_level(tmp_path, seed):
    (path := tmp_path / "random.dss").write_text(random_feeder(seed, buses=12, loops=seed % 3))
    with Feeder(path) as feeder:
        network, expected = feeder.network, feeder.replay([], load_scale=2.5)
    assert PowerFlow(replace(network, load_scale=2.5)).solve() == approx(expected, abs=1e-6)
    shape = describe(network)
    assert shape.loops == seed % 3 and 0.92 < shape.voltage_range_pu[0] < shape.voltage_range_pu[1] < 1.05
    assert not network.warnings


@pytest.mark.parametrize("seed", range(4))
def test_the_jacobian_is_the_derivative_of_the_mismatch(tmp_path, seed):
    (path := tmp_path / "random.dss").write_text(random_feeder(seed))
    network = read(path)
    flow, random = PowerFlow(network), np.random.default_rng(seed)
    step = random.normal(size=2 * network.size) * 1e-5
    shift, injection = step[: network.size] + 1j * step[network.size :], 0.05 - 0.02j
    change = (
        flow.mismatch(network.voltages + shift, injection) - flow.mismatch(network.voltages - shift, injection)
    ) / 2
    assert flow.jacobian(network.voltages, injection).solve(np.r_[change.real, change.imag]) == approx(step, abs=1e-8)


def test_too_much_load_is_an_error(tmp_path):
    with pytest.raises(PowerFlowError, match="did not converge"):
        PowerFlow(replace(read(write(tmp_path)), load_scale=90)).solve()


def test_a_wrong_voltage_is_found(tmp_path):
    network = read(write(tmp_path))
    wrong = network.voltages + 1e-3j * (np.arange(network.size) == 7)
    assert power_flow_error(replace(network, voltages=wrong)) == (approx(1e-3), "b.2")
