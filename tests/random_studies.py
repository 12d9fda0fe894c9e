"""Seeded studies on the random feeders."""

from dataclasses import replace

import numpy as np
from random_feeders import random_feeder

from feeder3ph import Der, Grid, Limits, Study
from feeder3ph.certify.verify import operate
from feeder3ph.formulation.forms import formulate
from feeder3ph.io.inputs import load

WIDE = Limits(vmin=0.85, vmax=1.15)
# A gap so wide that nothing is spent on closing it.
AS_FOUND = {"gap": 10.0}


def random_study(folder, seed, loops=0, signs=(1,), kw=250):
    """Three DERs, wye or delta, with their own prices and ranges. The limits are wide."""
    rng, path = np.random.default_rng(seed), folder / f"feeder{seed}.dss"
    path.write_text(random_feeder(seed, loops=loops))
    with load(path) as inputs:
        network = inputs.case.network
    ders = []
    for bus in rng.choice(np.arange(1, len(network.buses)), 3, replace=False):
        here = network.node_bus == bus
        delta = network.floating[here].any() or (here.sum() == 3 and rng.random() < 0.3)
        ders.append(
            Der(
                name=f"der{bus}",
                bus=network.buses[bus].name,
                conn="delta" if delta else "wye",
                p_min_kw=float(rng.choice([0, -kw / 4])),
                p_max_kw=rng.uniform(0.3, 1) * kw,
                q_max_kvar=rng.uniform(0, 0.5) * kw,
                price=(rng.uniform(0.03, 0.2, 3) * rng.choice(signs)).tolist(),
            )
        )
    grid = Grid(price=(rng.uniform(0.08, 0.14, 3) * rng.choice(signs, 3)).tolist())
    return Study(path, grid=grid, limits=WIDE, der=ders)


def limited_voltages(result):
    nodes = result.nodes
    return np.r_[nodes.v_pu[nodes.v_min_pu.notna()], result.pairs.v_pu]


def congested_study(folder, seed, loops=0):
    """Dear DERs, which run only because the lowest voltage and the first line's flow must be better than when idle."""
    study = random_study(folder, seed, loops)
    ders = [replace(der, p_min_kw=0, price=0.2 + 0.05 * k, q_price=0.02) for k, der in enumerate(study.der)]
    with load(replace(study, der=ders)) as inputs:
        limited = inputs.bind(replace(inputs.study, limits=replace(WIDE, kva={"line.l1": 1e6})))
    model = formulate(limited)
    part = np.array([0.35 * (offer.p_max_kw + 1j * offer.q_max_kvar) for offer in limited.offers])
    seen = operate(model, part, limited.network.voltages).readings
    vmin, kva = seen["voltage"].value[seen["voltage"].low > 0].min(), seen["flow"].value.max()
    return replace(study, der=ders, limits=Limits(vmin=float(vmin) - 1e-4, vmax=1.15, kva={"line.l1": float(kva) + 1}))
