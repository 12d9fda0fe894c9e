"""The areas' coordinates against power flows."""

import numpy as np
import pytest
from models import SEEDS, build, states
from random_studies import random_study

from feeder3ph.relaxation.box import Box


@pytest.mark.parametrize(("seed", "loops"), SEEDS)
def test_coordinates_give_the_power_flow_from_its_currents(tmp_path, seed, loops):
    model, geometry = build(random_study(tmp_path, seed, loops))
    coordinates, grounded = geometry.coordinates, np.flatnonzero(~model.network.floating)
    for _, state in states(model, Box.of(model), 2):
        z = coordinates.from_currents(state[model.network.size + 1 :])
        assert abs(coordinates.to_state @ z - state)[grounded].max() < 1e-8
        assert abs((geometry.left @ z) * (geometry.right @ z).conj() - model.program.products(state)).max() < 1e-7
