"""Prices against finite differences, participants against their own best response, and infeasibility's explanation."""

from dataclasses import replace

import numpy as np
import pytest
from markets import LIMITED, market
from random_studies import AS_FOUND, WIDE, congested_study, limited_voltages, random_study
from scipy.optimize import minimize
from small_feeders import FOUR_WIRE, REGULATED, stock, write

import feeder3ph
from feeder3ph import BusLimits, Der, Grid, Limits, Study
from feeder3ph.certify.nearest import nearest
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.smooth import Basis
from feeder3ph.io.inputs import load
from feeder3ph.support.deadline import Deadline

PRICE_TOLERANCE = 2e-5  # $/kWh, beside prices of about 0.1


def cost_slope(study, change, step):
    high, low = (feeder3ph.solve(change(study, side * step), method="local").cost for side in (1, -1))
    return (high - low) / (2 * step)


def extra_load(place, conn, unit):
    def change(study, amount):
        p, q = -amount * unit.real, -amount * unit.imag
        probe = Der(name="probe", bus=place, conn=conn, p_min_kw=p, p_max_kw=p, q_min_kvar=q, q_max_kvar=q, price=0)
        return replace(study, der=[*study.der, probe])

    return change


def assert_nobody_would_rather(study, result):
    """Each participant's best response to its prices, by SLSQP from several starts, earns no more than its dispatch."""
    with load(study) as inputs:
        offers = inputs.case.offers
    for name, rows in result.dispatch.groupby("der"):
        for group in [rows.index] if offers[rows.index[0]].balanced else [[k] for k in rows.index]:
            offer, own = offers[group[0]], result.dispatch.loc[group]

            def loss(power, group=group, own=own):
                return sum(offers[k].cost(*power) for k in group) - power @ [own.price_p.sum(), own.price_q.sum()]

            limits = [{"type": "ineq", "fun": lambda s, o=offer: (o.kva or 1e6) - np.hypot(*s)}]
            if offer.q_per_p_max is not None:
                limits.append({"type": "ineq", "fun": lambda s, o=offer: o.q_per_p_max * abs(s[0]) - abs(s[1])})
            if offer.q_per_p is not None:
                limits.append({"type": "eq", "fun": lambda s, o=offer: o.q_per_p * s[0] - s[1]})
            box = np.array([(offer.p_min_kw, offer.p_max_kw), (offer.q_min_kvar, offer.q_max_kvar)])
            tries = [minimize(loss, start, bounds=box, constraints=limits, method="SLSQP") for start in box.T]
            best = min(found.fun for found in tries if found.success)
            assert loss(own[["p_kw", "q_kvar"]].to_numpy()[0]) <= best + 1e-3, name


@pytest.mark.parametrize("seed", [0, 2, 4, 9, 11, 17])
def test_prices_and_shadow_prices_are_slopes_of_the_optimal_cost(tmp_path, seed):
    study = congested_study(tmp_path, seed, loops=seed % 2)
    result = feeder3ph.solve(study, **AS_FOUND)
    nodes, pairs, binding = result.nodes.dropna(), result.pairs, result.binding.query("kind != 'der'")
    places = [(f"{row.bus}.{row.phase}", "wye", row) for row in nodes.iloc[[4, -1]].itertuples()]
    for row in pairs.tail(1).itertuples():
        places.append((f"{row.bus}.{3 if row.other_phase - row.phase == 2 else row.phase}", "delta", row))
    for place, conn, row in places:
        for price, unit in (row.price_p, 1 + 0j), (row.price_q, 1j):
            assert price == pytest.approx(cost_slope(study, extra_load(place, conn, unit), 0.05), abs=PRICE_TOLERANCE)
    for table in nodes, pairs:
        assert np.allclose(table.energy + table.loss + table.voltage + table.congestion, table.price_p)
        assert np.allclose(table.q_energy + table.q_loss + table.q_voltage + table.q_congestion, table.price_q)

    def lower_vmin(study, by):
        return replace(study, limits=replace(study.limits, vmin=study.limits.vmin - by))

    def more_kva(study, by):
        return replace(study, limits=replace(study.limits, kva={"line.l1": study.limits.kva["line.l1"] + by}))

    assert set(binding.kind) == {"voltage", "flow"}
    for kind, change, step in ("voltage", lower_vmin, 2e-6), ("flow", more_kva, 0.05):
        saving = binding.shadow_price[binding.kind == kind].sum()
        assert saving == pytest.approx(-cost_slope(study, change, step), rel=5e-3)
    assert abs(nodes.voltage).max() > 1e-4 and abs(nodes.congestion).max() > 1e-4
    assert_nobody_would_rather(study, result)


BINDS = {"import": "exchange", "export": "exchange", "amps": "flow", "ratings": "flow", "bus": "voltage"}


@pytest.mark.parametrize("name", LIMITED)
def test_every_kind_of_offer_and_limit_is_in_the_bound_and_clears(name):
    study = LIMITED[name]
    result = feeder3ph.solve(study, **AS_FOUND)
    binding = result.binding.query("kind != 'der'")
    assert set(binding.kind) == {BINDS.get(name, name)} - {"none"}
    assert np.allclose(binding.value, binding.limit, rtol=1e-4)
    # Left out of the bound, the limit would lower it to at most the unlimited cost.
    free = replace(study, limits=WIDE, grid=replace(study.grid, import_max_kw=None, export_max_kw=None))
    assert name == "none" or result.lower_bound > feeder3ph.solve(free, method="local").cost
    assert result.gap < 5e-3
    engine = result.dispatch.query("der == 'engine'")
    assert np.ptp(engine.p_kw) < 1e-4 and np.ptp(engine.q_kvar) < 1e-4
    assert_nobody_would_rather(study, result)

    settlement = result.settlement
    assert abs(settlement.payment.sum()) < 1e-8 and abs(settlement.p_kw.sum()) < 1e-8
    assert settlement.cost.sum() == pytest.approx(result.cost)
    assert settlement.query("role in ('der', 'bid')").surplus.min() > -1e-4
    assert settlement.query("role == 'load'").payment.sum() < 0 or name == "export"


@pytest.mark.parametrize(
    ("name", "change", "step"),
    [
        ("import", lambda s, by: replace(s, grid=replace(s.grid, import_max_kw=1500 + by)), 0.1),
        ("amps", lambda s, by: replace(s, limits=replace(s.limits, amps={"line.650632": 300 + by})), 0.01),
        ("unbalance", lambda s, by: replace(s, limits=replace(s.limits, unbalance=0.006 + by)), 1e-6),
    ],
)
def test_shadow_prices_of_the_other_limits(name, change, step):
    binding = feeder3ph.solve(LIMITED[name], method="local").binding.query("kind != 'der'")
    assert binding.shadow_price.sum() == pytest.approx(-cost_slope(LIMITED[name], change, step), rel=5e-3)


@pytest.mark.parametrize(
    ("der", "key", "unit", "step"), [(2, "kva", "kVA", -0.01), (1, "power_factor", "power factor", -1e-5)]
)
def test_shadow_prices_of_a_ders_own_limits(der, key, unit, step):
    def loosen(study, by):
        ders = list(study.der)
        ders[der] = replace(ders[der], p_max_kw=400, **{key: getattr(ders[der], key) + (by if key == "kva" else -by)})
        return replace(study, der=ders)

    study = loosen(market(), 0)
    saving = feeder3ph.solve(study, method="local").binding.query("unit == @unit").shadow_price.sum()
    assert saving > 0 and saving == pytest.approx(-cost_slope(study, loosen, abs(step)), rel=5e-3)


@pytest.mark.parametrize("seed", range(3))
def test_least_losses_are_opendss_losses_with_marginal_losses_for_prices(tmp_path, seed):
    study = replace(random_study(tmp_path, seed), objective="losses")
    result = feeder3ph.solve(study, **AS_FOUND)
    (tmp_path / "dispatch.dss").write_text(result._script)
    assert result.cost == pytest.approx(stock(tmp_path / "dispatch.dss").Circuit.Losses()[0] / 1e3, rel=1e-5)
    assert result.gap < 1e-2
    node = result.nodes.dropna().iloc[-1]
    slope = cost_slope(study, extra_load(f"{node.bus}.{node.phase}", "wye", 1 + 0j), 0.5)
    assert node.price_p == pytest.approx(slope, abs=PRICE_TOLERANCE)


def test_an_ungrounded_section_has_limits_and_prices_only_between_phases(tmp_path):
    delta = "New Transformer.dd buses=[b d] conns=[delta delta] kvs=[12.47 4.16] kvas=[900 900] xhl=4\n"
    path = write(tmp_path, delta + "New Load.mill bus1=d.1.2 phases=1 conn=delta kv=4.16 kw=200")
    result = feeder3ph.solve(
        Study(path, der=[Der(name="g", bus="d", conn="delta", p_max_kw=50, price=0.05)], grid=Grid(price=0.1))
    )
    assert result.nodes.query("bus == 'd'")[["price_p", "v_min_pu"]].isna().all(axis=None)
    assert np.allclose(result.pairs.query("bus == 'd'").price_p, 0.1, atol=0.01) and len(result.pairs) == 3
    assert result.status == "optimal" and result.dispatch.price_p.notna().all()


def test_stock_voltages_outside_the_defaults_are_infeasible_with_the_limits_that_would_do(tmp_path):
    path = write(tmp_path, REGULATED.replace("vreg=125", "vreg=128"))
    result = feeder3ph.solve(path)
    broken = result.violations
    assert (result.status, result.cost) == ("infeasible", None)
    assert {"c.1", "c.2", "c.3"} <= set(broken.name) and set(broken.side) == {"max"}
    assert np.allclose(broken.shortfall, broken.value - 1.05) and f"vmax = {broken.would_do.max():g}" in result.message
    assert feeder3ph.solve(Study(path, limits=Limits(vmax=broken.would_do.max()))).status == "optimal"


@pytest.mark.parametrize("seed", range(6))
def test_infeasibility_is_proved_and_the_nearest_limits_are_near(tmp_path, seed):
    study = random_study(tmp_path, seed, seed % 2, kw=80)
    if seed % 3:
        unreachable = replace(WIDE, vmin=float(limited_voltages(feeder3ph.solve(study, method="local")).min()) + 0.03)
    else:
        unreachable = replace(WIDE, kva={"line.l1": 50})
    result = feeder3ph.solve(replace(study, limits=unreachable))
    assert result.status == "infeasible" and len(result.violations)

    def status(shift):
        needed = result.violations.would_do
        limits = {"vmin": needed.min() + shift} if seed % 3 else {"kva": {"line.l1": needed.max() * (1 - shift)}}
        return feeder3ph.solve(replace(study, limits=replace(WIDE, **limits)), **AS_FOUND).status

    assert status(0) == "optimal" and status(2e-3) == "infeasible"


def test_a_local_solver_never_claims_infeasibility():
    result = feeder3ph.solve(Study("ieee13", limits=Limits(vmin=1.0, vmax=1.06)), method="local")
    assert result.status == "failed" and "Ipopt" in result.message and len(result.violations)


@pytest.mark.parametrize("seed", range(3))
def test_limits_that_can_be_met_are_not_blamed(tmp_path, seed):
    """The DERs could lower the flow further by raising the voltage, but only the flow's limit is out of reach."""
    study = replace(random_study(tmp_path, seed), limits=WIDE)
    idle = limited_voltages(feeder3ph.solve(replace(study, der=[]), method="local"))
    limits = Limits(vmin=float(idle.min()) - 1e-3, vmax=float(idle.max()) + 1e-3, kva={"line.l1": 1})
    result = feeder3ph.solve(replace(study, limits=limits))
    assert result.status == "infeasible" and set(result.violations.kind) == {"flow"}


@pytest.mark.parametrize(("kw", "price"), [(1e6, 5), (5000, 1e3), (1000, 1e6)])
def test_a_vast_or_dear_der_that_never_runs_changes_nothing(kw, price):
    study = LIMITED["amps"]
    plain = feeder3ph.solve(study, **AS_FOUND)
    spare = feeder3ph.solve(
        replace(study, der=[*study.der, Der(name="x", bus="692", p_max_kw=kw, price=price)]), **AS_FOUND
    )
    assert spare.cost == pytest.approx(plain.cost, rel=1e-6) and spare.lower_bound <= plain.cost
    assert np.allclose(spare.nodes.price_p, plain.nodes.price_p, atol=PRICE_TOLERANCE)
    assert set(spare.binding.query("kind == 'flow'").name) == set(plain.binding.query("kind == 'flow'").name)


def test_a_reactive_range_that_the_power_factor_sets_takes_none_of_its_shadow_price():
    def wider(study, by):
        return replace(study, der=[Der(name="g", bus="675", p_max_kw=200, power_factor=0.9 - by, price=0.05)])

    study = wider(market(grid=Grid(price=0.1, q_price=0.05), bid=[]), 0)
    binding = feeder3ph.solve(study, method="local").binding
    assert set(binding.unit) == {"kW", "power factor"}
    saving = binding.query("unit == 'power factor'").shadow_price.sum()
    assert saving == pytest.approx(-cost_slope(study, wider, 1e-5), rel=5e-3)


def test_the_advice_names_the_key_that_set_the_limit():
    result = feeder3ph.solve(Study("ieee13", limits=Limits(vmax=1.06, bus={"611": BusLimits(vmin=1.0)})))
    needed = result.violations.would_do.min()
    assert result.status == "infeasible" and f"work: bus.611.vmin = {needed:g}." in result.message
    loosened = Limits(vmax=1.06, bus={"611": BusLimits(vmin=needed)})
    assert feeder3ph.solve(Study("ieee13", limits=loosened)).status == "optimal"


@pytest.mark.parametrize(
    ("der", "grid", "status"),
    [
        ({"p_max_kw": 1e9, "p_min_kw": -1e9, "kva": 100}, {}, "optimal"),
        ({"p_max_kw": 100}, {"import_max_kw": 99_999_999, "export_max_kw": 1e12}, "optimal"),
        ({"price": None, "blocks": [(100, 0.05), (1e9, 5)]}, {}, None),
    ],
)
def test_a_vast_number_for_no_limit_does_no_harm(tmp_path, der, grid, status):
    def solved(der, grid):
        unit = Der(name="dg", bus="b", q_max_kvar=0, **{"price": 0.05} | der)
        return feeder3ph.solve(
            Study(write(tmp_path), grid=Grid(price=0.1, **grid), der=[unit]), **({} if status else AS_FOUND)
        )

    plain, vast = solved({"p_max_kw": 100}, {}), solved(der, grid)
    assert vast.cost == pytest.approx(plain.cost, rel=1e-6) and vast.lower_bound <= plain.cost * (1 + 1e-7)
    assert status in (vast.status, None)


@pytest.mark.parametrize(
    ("unit", "ends"),
    [
        ("PVSystem.u pmpp=300 kva=900 kvarmax=30 kvarmaxabs=60", (-60, 30)),
        ("Storage.u kwrated=300 kva=900 kvarmax=30", (-30, 30)),
        ("Generator.u kw=300 kva=900 model=3 vpu=1 maxkvar=90 minkvar=-15", (-15, 90)),
    ],
)
def test_the_files_reactive_ratings_hold_by_default(tmp_path, unit, ends):
    path, der = write(tmp_path, f"New {unit} bus1=b kv=12.47\n"), Der(element=unit.split()[0], price=0)
    for q_price, expected in zip((-0.05, 0.05), ends, strict=True):
        result = feeder3ph.solve(Study(path, grid=Grid(price=0.1, q_price=q_price), der=[der]), method="local")
        assert result.dispatch.q_kvar.sum() == pytest.approx(expected, abs=1e-3)


def test_a_search_for_limits_that_time_cut_short_advises_nothing():
    with load(Study("ieee13", limits=Limits(vmin=1.0, vmax=1.06))) as inputs:
        model = formulate(inputs.case)
    assert nearest(model, Basis.nodal(model), Deadline()).excess > 0
    assert nearest(model, Basis.nodal(model), Deadline(0)) is None


@pytest.mark.parametrize("earthed", [{"x": 10}, {"x": 2, "y": 3}, {"y": 0.5}])
@pytest.mark.parametrize(("bus", "element"), [("x", "transformer.t"), ("y", "line.drop")])
def test_a_four_wire_meter_reads_all_the_power_that_enters(tmp_path, earthed, bus, element):
    earths = "".join(f"New Reactor.{at} phases=1 bus1={at}.4 r={ohms} x=0\n" for at, ohms in earthed.items())
    study = Study(write(tmp_path, FOUR_WIRE + earths), grid=Grid(price=0.1, bus=bus), limits=Limits(vmin=0.8, vmax=1.2))
    result = feeder3ph.solve(study)
    dss = stock(study.feeder, "Set Tolerance=1e-10 MaxIterations=200", "Solve")
    dss.Circuit.SetActiveElement(element)
    entering_kw = -sum(dss.CktElement.Powers()[8::2])
    assert result.status == "optimal" and result.cost == pytest.approx(0.1 * entering_kw, rel=1e-7)
    pair = result.pairs.query("bus == 'y' and phase == 1").iloc[0]
    assert pair.price_p == pytest.approx(cost_slope(study, extra_load("y.1", "wye", 1), 0.05), abs=PRICE_TOLERANCE)
    assert result.nodes.query("bus == 'y' and phase < 4").energy.tolist() == pytest.approx([0.1] * 3)


def test_a_gap_too_fine_to_resolve_is_not_blamed_on_the_cost(tmp_path):
    result = feeder3ph.solve(Study(write(tmp_path), grid=Grid(price=0.1)), gap=1e-13)
    assert result.status == "feasible" and "too fine" in result.message and "near zero" not in result.message
