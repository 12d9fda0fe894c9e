"""Studies of the 13-bus feeder with every kind of offer and of limit."""

from dataclasses import replace

from random_studies import WIDE

from feeder3ph import Bid, BusLimits, Der, Grid, Study


def market(**changes):
    ders = [
        Der(name="steps", bus="675", blocks=[(100, 0.05), (200, 0.104), (200, 0.2)], q_max_kvar=50, q_price=0.002),
        Der(name="curve", bus="680", p_max_kw=400, price=0.06, quadratic=2e-4, power_factor=0.95),
        Der(name="solar", bus="634", p_max_kw=100, kva=100, price=0),
        Der(name="engine", bus="671", conn="delta", p_max_kw=150, q_max_kvar=40, price=[0.02, 0.1, 0.2], balanced=True),
    ]
    bids = [Bid(name="pumps", bus="633", blocks=[(40, 0.3), (60, 0.09)], power_factor=0.9)]
    study = Study("ieee13", grid=Grid(price=0.1, q_price=0.01, bus="650"), limits=WIDE, der=ders, bid=bids)
    return replace(study, **changes)


LIMITED = {
    "none": market(),
    "import": market(grid=Grid(price=0.1, bus="650", import_max_kw=1500)),
    "export": market(grid=Grid(price=0.3, bus="650", export_max_kw=500), load_scale=0.3),
    "amps": market(limits=replace(WIDE, amps={"line.650632": 300})),
    "ratings": market(limits=replace(WIDE, ratings=["line.650632"]), load_scale=1.3),
    "bus": market(limits=replace(WIDE, bus={"611": BusLimits(vmin=1.035)})),
    "unbalance": market(limits=replace(WIDE, unbalance=0.006)),
}
