"""Models of studies, and real states of them."""

import numpy as np

from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import formulate
from feeder3ph.io.inputs import load
from feeder3ph.network.powerflow import PowerFlow
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.support.ranks import Ranks

SEEDS = [(seed, seed % 3) for seed in range(9)]


def smallest_areas(shape):
    return shape.size**4


def build(study, cost=smallest_areas):
    with load(study) as inputs:
        model = formulate(inputs.case)
    return model, Geometry(model, lay_out(model, cost), Ranks())


def states(model, box, count, seed=0):
    """Power flows at dispatches in the box, half of them at its corners."""
    rng, flow = np.random.default_rng(seed), PowerFlow(model.network, model.ports)
    for k in range(count):
        share = rng.random(len(box.lower))
        variables = box.lower + (share.round() if k % 2 else share) * (box.upper - box.lower)
        yield variables, model.state(flow.solve(model.injection(model.offers.power(variables))), variables)
