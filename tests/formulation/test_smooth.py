"""The exact program's derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from models import build, states
from random_studies import congested_study

from feeder3ph.formulation.smooth import Basis, Smooth
from feeder3ph.relaxation.box import Box


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("nodal", [False, True])
def test_derivatives_match_finite_differences(tmp_path, seed, nodal):
    study = congested_study(tmp_path, seed)
    ders = [replace(der, quadratic=1e-4, kva=der.p_max_kw) for der in study.der]
    model, geometry = build(replace(study, der=ders, limits=replace(study.limits, unbalance=0.02, ratings=True)))
    basis, rng = Basis.nodal(model) if nodal else geometry.basis(model), np.random.default_rng(seed)
    smooth = Smooth(model, basis, np.arange(len(model.program.low)))
    variables, state = next(states(model, Box.of(model), 1))
    at, multipliers = basis.unknowns(state, variables), rng.normal(size=len(model.program.low))
    step = 1e-7 * rng.normal(size=len(at))

    def slope(function):
        return pytest.approx((function(at + step) - function(at - step)) / 2e-7, rel=1e-5, abs=1e-5)

    assert smooth.gradient(at) @ step / 1e-7 == slope(smooth.cost)
    assert smooth.jacobian(at) @ step / 1e-7 == slope(smooth.rows)
    hessian = smooth.hessian(at, 2.0, multipliers)
    assert hessian @ step / 1e-7 == slope(lambda x: 2 * smooth.gradient(x) + multipliers @ smooth.jacobian(x))
    for matrix, pattern in zip((smooth.jacobian(at), hessian), smooth.patterns(), strict=True):
        assert not matrix.toarray()[pattern.toarray() == 0].any()
