"""Against an optimum that owes nothing to the product: SciPy's SLSQP on OpenDSS's own power flows."""

import numpy as np
import pytest
from scipy.optimize import minimize
from small_feeders import stock, write

import feeder3ph
from feeder3ph import Der, Grid, Limits, Study

FAR = "New Load.far bus1=b.1 phases=1 kv=7.2 kw=700 kvar=250 vminpu=0.5 vmaxpu=1.5\n"
FAR += "Edit Load.town vminpu=0.5 vmaxpu=1.5\n"
MOST_KW, MOST_KVAR, GRID_PRICE = 1500, 300, 0.1


def independent_optimum(path, price, limits):
    units = (f"New Load.der{k} bus1=b.{k} phases=1 kv=7.2 kw=0 kvar=0 vminpu=0.5 vmaxpu=1.5" for k in (1, 2, 3))
    dss = stock(path, *units, "Set Tolerance=1e-13 MaxIterations=200")

    def flow(shares):
        for k, (p, q) in enumerate(shares.reshape(3, 2), 1):
            dss.Text.Command(f"Edit Load.der{k} kw={-MOST_KW * p:.17g} kvar={-MOST_KVAR * q:.17g}")
        dss.Solution.Solve()
        cost = -GRID_PRICE * dss.Circuit.TotalPower()[0] + price * MOST_KW * shares[::2].sum()
        return cost, np.array(dss.Circuit.AllBusMagPu())[3:]

    def margins(shares):
        return 100 * np.r_[flow(shares)[1] - limits.vmin, limits.vmax - flow(shares)[1]]

    found = minimize(
        lambda shares: flow(shares)[0] / 100,
        np.full(6, 0.2),
        method="SLSQP",
        jac="3-point",
        bounds=[(0, 1), (-1, 1)] * 3,
        constraints={"type": "ineq", "fun": margins},
        options={"ftol": 1e-10},
    )
    assert abs(margins(found.x).min()) < 1e-5  # feasible, and against a limit
    return flow(found.x)[0]


@pytest.mark.parametrize(
    ("price", "limits"),
    [(0.02, Limits(vmin=0.95, vmax=1.025)), (0.15, Limits(vmin=1.005, vmax=1.05))],
    ids=["against vmax", "against vmin"],
)
def test_the_cost_meets_an_independent_optimum_and_the_bound_stays_below(tmp_path, price, limits):
    path = write(tmp_path, FAR)
    der = Der(name="dg", bus="b", p_max_kw=MOST_KW, q_max_kvar=MOST_KVAR, price=price)
    result = feeder3ph.solve(Study(path, grid=Grid(price=GRID_PRICE), limits=limits, der=[der]), gap=1e-4)
    known = independent_optimum(path, price, limits)
    assert result.status == "optimal" and result.cost == pytest.approx(known, rel=1e-5)
    assert result.lower_bound <= known + 1e-6 * abs(known)
