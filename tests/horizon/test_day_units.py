"""The feeder's own shapes, PV systems and stores over a horizon, against OpenDSS's own daily mode and elements."""

from dataclasses import replace

import numpy as np
import pytest
from days import WEAK, net_kw, tiny
from small_feeders import stock

import feeder3ph
from feeder3ph import Der, InputError, Storage

SHAPED = """\
New Loadshape.home npts=4 interval=1 mult=[0.4 1.2 0.8 0.6] qmult=[1 0.5 0.2 0.9]
New Loadshape.sun npts=4 interval=1 mult=[0.05 0.5 1 0.3]
New Tshape.heat npts=4 interval=1 temp=[20 40 60 30]
New XYCurve.warm npts=3 xarray=[0 25 75] yarray=[1.2 1 0.8]
New PVSystem.roof bus1=b kv=12.47 pmpp=400 kva=420 daily=sun tdaily=heat p-tcurve=warm %cutin=10 %cutout=10 {}
New Load.shaped bus1=b kv=12.47 kw=600 kvar=200 daily=home
"""
CELL = "New Storage.cell bus1=c kv=12.47 kwrated=300 kva=320 kwhrated=600 %stored={} %reserve=20 %idlingkw=0 {}\n"


def shaped(folder, steps, extra="", **more):
    study = tiny(folder, [0.1] * steps, feeder=WEAK + SHAPED.format(extra), **more)
    return replace(study, horizon=replace(study.horizon, loadshapes="daily"))


def daily_imports(path, steps):
    dss, found = stock(path, "Set Mode=Daily Number=1 Stepsize=1h Tolerance=1e-10 MaxIterations=200"), []
    for _ in range(steps):
        dss.Text.Command("Solve")
        found.append(-dss.Circuit.TotalPower()[0])
    return found


def test_shapes_give_what_opendss_gives_in_its_daily_mode(tmp_path):
    study = shaped(tmp_path, 4)
    result = feeder3ph.solve(replace(study, horizon=replace(study.horizon, start=1)), method="local")
    assert result.steps.grid_kw.to_numpy() == pytest.approx(daily_imports(study.feeder, 5)[1:], rel=1e-5)


def test_a_pv_system_offers_what_the_sun_gives_it(tmp_path):
    result = feeder3ph.solve(
        shaped(tmp_path, 4, der=[Der(name="roof", element="pvsystem.roof", price=0)]), method="local"
    )
    assert net_kw(result, "roof") == pytest.approx([0, 200 * 0.94, 400 * 0.86, 120 * 0.98], abs=1e-2)


def test_a_pv_system_gives_no_vars_below_its_least_power(tmp_path):
    """At a negative price it would rather give no power, and only vars."""
    der = Der(name="roof", element="pvsystem.roof", price=0.102)
    study = replace(shaped(tmp_path, 3, "%pminnovars=20", der=[der]), grid=feeder3ph.Grid(q_price=0.01))
    result = feeder3ph.solve(study)
    rows = result.dispatch.groupby("step")[["p_kw", "q_kvar"]].sum()
    assert rows.p_kw[1:].to_numpy() == pytest.approx(80, abs=1e-2) and (rows.q_kvar[1:] > 300).all()
    assert result.lower_bound <= result.cost and abs(rows.q_kvar[0]) < 1e-2


def test_a_full_store_of_the_feeder_discharges_to_its_reserve_and_charges_again(tmp_path):
    feeder = WEAK + CELL.format(100, "%effcharge=80 %effdischarge=95 kvarmax=30")
    result = feeder3ph.solve(
        tiny(tmp_path, (0.3, 0.3, 0.05, 0.05), feeder=feeder, storage=[Storage(element="storage.*")])
    )
    kw, rows = net_kw(result, "storage.cell"), result.dispatch.groupby("step").q_kvar.sum()
    assert kw[:2].sum() == pytest.approx(480 * 0.95) and kw[2:] == pytest.approx([-300, -300]) and rows.max() < 30.001
    assert result.status == "optimal"


@pytest.mark.parametrize(
    "prices", [(0.3, 0.29, 0.05, 0.06), pytest.param((0.05, 0.06, 0.3, -0.1), marks=pytest.mark.slow)]
)
def test_a_store_never_runs_below_its_cut_out(tmp_path, prices):
    def solved(extra):
        feeder = WEAK + CELL.format(75, f"%effcharge=100 %effdischarge=100 {extra}")
        return feeder3ph.solve(tiny(tmp_path, prices, feeder=feeder, storage=[Storage(element="storage.cell")]))

    free, held = solved(""), solved("%cutin=50 %cutout=40")
    low = [(abs(kw := net_kw(each, "storage.cell")) > 1e-2) & (abs(kw) < 159.99) for each in (free, held)]
    assert low[0].any() and not low[1].any() and abs(net_kw(held, "storage.cell")).max() > 160
    assert held.lower_bound <= held.cost and held.cost > free.cost


def test_opendss_tries_each_set_point_on_the_unit_itself(tmp_path, monkeypatch):
    monkeypatch.setattr("feeder3ph.horizon.regions.OUTSIDE", np.inf)
    feeder = WEAK + CELL.format(30, "%cutin=50 %cutout=50")
    result = feeder3ph.solve(
        tiny(tmp_path, (0.3, 0.05), feeder=feeder, storage=[Storage(element="storage.cell")]), method="local"
    )
    assert result.status == "failed" and "steps 0 to 1" in result.message and "storage.cell gives" in result.message


def test_a_store_cannot_be_a_der_with_endless_energy(tmp_path):
    with pytest.raises(InputError, match=r"element of a \[\[storage\]\]"):
        feeder3ph.solve(tiny(tmp_path, feeder=WEAK + CELL.format(50, ""), der=[Der(element="storage.*", price=0)]))
