"""The areas' coordinates against power flows."""

import numpy as np
import pytest
from models import SEEDS, build, states
from random_studies import random_study

from feeder3ph.decomposition import currents
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.discs import SAFETY_PU


@pytest.mark.parametrize(("seed", "loops"), SEEDS)
def test_coordinates_give_the_power_flow_from_its_currents(tmp_path, seed, loops):
    model, geometry = build(random_study(tmp_path, seed, loops))
    coordinates, grounded = geometry.coordinates, np.flatnonzero(~model.network.floating)
    for _, state in states(model, Box.of(model), 2):
        z = coordinates.from_currents(state[model.network.size + 1 :])
        assert abs(coordinates.to_state @ z - state)[grounded].max() < 1e-8
        assert abs((geometry.left @ z) * (geometry.right @ z).conj() - model.program.products(state)).max() < 1e-7


def test_a_form_that_reaches_outside_its_area_is_refused(tmp_path):
    model, geometry = build(random_study(tmp_path, 0))
    for area in 0, len(geometry.layout) - 1:
        with pytest.raises(LookupError, match="does not hold"):
            geometry.coordinates.express(model.program.left, np.full_like(geometry.area, area))


@pytest.mark.parametrize(("seed", "loops"), [(0, 0), (2, 2)])
def test_the_discs_margin_covers_the_error_in_the_coordinates(tmp_path, monkeypatch, seed, loops):
    study = random_study(tmp_path, seed, loops)
    assert build(study)[1].discs.safety_pu == SAFETY_PU
    monkeypatch.setattr(currents, "NEGLIGIBLE", 0.3)  # coordinates that drop directions which do occur
    model, geometry = build(study)
    _, state = next(states(model, Box.of(model), 1))
    error = geometry.left @ geometry.coordinates.from_state(state) - model.program.left @ state
    assert SAFETY_PU < abs(error[model.draws.squared]).max() < geometry.discs.safety_pu
