"""The random feeders with a regulator of some kind at their head, and a switched capacitor; and a MATPOWER case."""

from dataclasses import replace
from itertools import product

import numpy as np
from random_feeders import PRIMARY_KV, random_feeder

from feeder3ph import Controls, Der, Grid, Limits, Study

WYE_KV = PRIMARY_KV / 3**0.5


def _regulator(name, phases, nodes, kv, steps, conns="wye wye", xhl=0.5):
    return [
        f"New Transformer.{name} phases={phases} buses=[sourcebus{nodes} head{nodes}] conns=[{conns}] "
        f"kvs=[{kv:.5f} {kv:.5f}] kvas=[4000 4000] xhl={xhl} %loadloss=0.3 wdg=2 numtaps={steps} "
        "mintap=0.96 maxtap=1.04",
        f"New RegControl.{name} transformer={name} winding=2 vreg=121 band=6 ptratio={kv * 1000 / 120:.3f}",
    ]


REGULATORS = {
    "bank": [line for k in (1, 2, 3) for line in _regulator(f"reg{k}", 1, f".{k}", WYE_KV, 2)],
    "gang": _regulator("reg", 3, "", PRIMARY_KV, 8),
    "open delta": [
        *_regulator("rega", 1, ".1.2", PRIMARY_KV, 2, "delta delta"),
        *_regulator("regc", 1, ".3.2", PRIMARY_KV, 4, "delta delta"),
        "New Line.common phases=1 bus1=sourcebus.2 bus2=head.2 r1=0.01 r0=0.01 x1=0 x0=0 c1=0 c0=0",
    ],
    "substation": _regulator("ltc", 3, "", PRIMARY_KV, 8, "delta wye", 4),
    "parallel": [line for k in (1, 2) for line in _regulator(f"ltc{k}", 3, "", PRIMARY_KV, 2, "delta wye", 8)],
}
CAPACITORS = {
    "wye": "bus1=b1 numsteps=2 kvar=[300 500]",
    "delta": "bus1=b1 conn=delta numsteps=2 kvar=[400 400]",
    "ungrounded": "bus1=b1.1.2.3 bus2=b1.4.4.4 kvar=600",
}
# The transformer lies in a loop, beside a line, and has a limit on its flow and on its angle.
LOOPED = """function mpc = looped
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1 0 110 1 1.05 0.95;
2 1 60 35 0 0 1 1 0 110 1 1.05 0.95;
3 1 50 30 0 0 1 1 0 110 1 1.05 0.95;
4 2 10 5 0 0 1 1 0 110 1 1.05 0.95;
];
mpc.gen = [1 0 0 100 -100 1 100 1 200 0; 4 0 0 20 -20 1 100 1 40 0];
mpc.branch = [
1 2 0.01 0.12 0 90 0 0 1.01 0 1 -20 20;
1 2 0.05 0.25 0.02 0 0 0 0 0 1 -20 20;
2 3 0.03 0.10 0.02 0 0 0 0 0 1 -20 20;
3 4 0.04 0.12 0.02 0 0 0 0 0 1 -20 20;
4 1 0.05 0.20 0.02 0 0 0 0 0 1 -20 20;
];
mpc.gencost = [2 0 0 3 0.01 20 0; 2 0 0 3 0.02 25 0];
"""


def regulated_study(folder, seed, regulator, capacitor="wye", ders=False):
    lines = random_feeder(seed, buses=5).replace("bus1=sourcebus", "bus1=head").splitlines()
    lines = [line for line in lines if not line.startswith("New Capacitor")]
    added = [*REGULATORS[regulator], f"New Capacitor.bank phases=3 kv={PRIMARY_KV} {CAPACITORS[capacitor]}"]
    (path := folder / f"regulated{seed}.dss").write_text("\n".join([*lines[:2], *added, *lines[2:], ""]))
    rng = np.random.default_rng(seed)
    study = Study(
        path,
        grid=Grid(price=rng.uniform(0.08, 0.12, 3).tolist()),
        limits=Limits(vmin=0.94, vmax=1.05),
        controls=Controls(taps=True, capacitors=True),
    )
    der = Der(name="der", bus="b1", p_max_kw=300, q_max_kvar=100, price=rng.uniform(0.07, 0.13, 3).tolist())
    return replace(study, der=[der] * ders)


def settings(case):
    return [np.array(each) for each in product(*(range(low, high + 1) for low, high in case.ranges.T))]
