"""Studies bound to a small feeder with a neutral, a centre tap, an ungrounded section and generators of its own."""

from dataclasses import replace
from math import sqrt

import numpy as np
import pytest

from feeder3ph.io.inputs import load
from feeder3ph.network.model import GROUND
from feeder3ph.network.ports import pair
from feeder3ph.study import Bid, BusLimits, Der, Grid, Limits, Study
from feeder3ph.support.errors import InputError

FEEDER = """
New Circuit.small basekv=12.47 bus1=src
New Line.head bus1=src bus2=sub length=0.1 normamps=300
New Line.main bus1=sub bus2=mid length=0.5 normamps=200
New Line.spur bus1=mid.3.2 bus2=two.3.2 phases=2 length=0.1 normamps=100
New Capacitor.bank bus1=mid kvar=90 kv=12.47
New Load.station bus1=src kv=12.47 kw=10
New Load.mid bus1=mid.1.2 phases=1 conn=delta kv=12.47 kw=100
New Transformer.house phases=1 windings=3 buses=[mid.1 split.1.0 split.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]
New Transformer.iso buses=[mid float] conns=[wye delta] kvs=[12.47 0.48] kvas=[300 300]
New Transformer.four buses=[mid wired.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300]
New Reactor.earth bus1=wired.4 phases=1 r=5 x=0
New PVSystem.Roof bus1=mid kv=12.47 kva=150 pmpp=120 irradiance=1
New PVSystem.Barn bus1=two.3.2 phases=1 conn=delta kv=12.47 kva=30 pmpp=20 irradiance=1
New Storage.cell bus1=mid kv=12.47 kwrated=60 kva=60 kwhrated=200 %stored=50
New Line.off bus1=mid bus2=dark length=0.1
Open Line.off 1
Set LoadMult=0.8 VoltageBases=[12.47 0.48 0.208]
CalcVoltageBases
"""


def write(folder, more=""):
    (folder / "small.dss").write_text(FEEDER + more)
    return folder / "small.dss"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    with load(Study(write(tmp_path_factory.mktemp("small")), grid=Grid(price=0.1))) as opened:
        yield opened


@pytest.fixture
def bind(inputs):
    return lambda **changes: inputs.bind(replace(inputs.study, **changes))


def der(**keys):
    return [Der(**{"name": "DG", "bus": "mid.1"} | keys)]


def bands(case):
    limits = case.voltage_limits
    return dict(zip(limits.names, zip(limits.low, limits.high, limits.nominal, strict=True), strict=True))


def places(case):
    names = [*case.network.node_names, "ground"]
    return [(offer.phase, names[offer.node], names[offer.other], offer.nominal) for offer in case.offers]


def test_voltage_limits_follow_the_kind_of_node(bind):
    case = bind(grid=Grid(bus="SUB"), limits=Limits(vmin=0.9, bus={"Two": BusLimits(vmax=1.02)}))
    phases, between = (0.9, 1.05, 1), (0.9, 1.05, sqrt(3))
    assert bands(case) == {
        **dict.fromkeys([f"{bus}.{k}" for bus in ("src", "mid", "wired") for k in (1, 2, 3)], phases),
        **dict.fromkeys(["split.1", "split.2"], phases),
        **dict.fromkeys(["mid.1.2", "float.1.2", "float.1.3", "float.2.3"], between),
        **dict.fromkeys(["two.2", "two.3"], (0.9, 1.02, 1)),
        "two.2.3": (0.9, 1.02, sqrt(3)),
        "wired.4": (0, 1.05, 1),
    }


def test_the_metered_bus_is_limited_only_for_a_der_or_on_request(bind):
    grid = Grid(bus="sub", price=1)
    assert "sub.2" in bands(bind(grid=grid, limits=Limits(bus={"sub": BusLimits(vmax=1.1)})))
    assert [name for name in bands(bind(grid=grid, der=der(bus="sub.2", p_max_kw=1, price=0))) if "sub" in name] == [
        "sub.2"
    ]


def test_the_meter_is_fed_from_the_substations_side(bind):
    default, moved = bind().meter, bind(grid=Grid(bus="sub", price=[1, 2, 3], q_price=0.5, export_max_kw=0))
    assert (default.bus, default.branches, default.sources) == ("src", (), (0,))
    assert [moved.network.branches[index].name for index in moved.meter.branches] == ["line.head"]
    assert (moved.meter.sources, moved.meter.import_max_kw, moved.meter.export_max_kw) == ((), np.inf, 0)
    assert (list(moved.meter.price), list(moved.meter.q_price)) == ([1, 2, 3], [0.5] * 3)
    assert "load.station" in moved.warnings[0]
    assert list(bind(grid=Grid(bus="two", price=[1, 2, 3])).meter.price) == [2, 3]


def test_a_meter_on_a_loop_is_refused_and_a_second_source_is_told(tmp_path):
    path = write(tmp_path, "New Line.tie bus1=src bus2=mid\nNew Vsource.far bus1=mid basekv=12.47\n")
    with pytest.raises(InputError, match="lies on a loop"):
        load(Study(path, grid=Grid(bus="sub")))
    with load(path) as opened:
        assert opened.case.meter.sources == (0,)
        assert "vsource.far" in opened.case.warnings[0] and "defaults are in use" in opened.case.warnings[1]


@pytest.mark.parametrize(
    ("bus", "conn", "expected"),
    [
        ("MID.3.1", "wye", [(3, "mid.3", "ground", 1), (1, "mid.1", "ground", 1)]),
        ("mid.3", "delta", [(3, "mid.3", "mid.1", sqrt(3))]),
        ("two", "delta", [(2, "two.2", "two.3", sqrt(3))]),
        ("split", "wye", [(1, "split.1", "ground", 1), (2, "split.2", "ground", 1)]),
        ("split", "delta", [(1, "split.1", "split.2", 2)]),
        ("wired", "wye", [(k, f"wired.{k}", "wired.4", 1) for k in (1, 2, 3)]),
        ("wired.0", "wye", [(k, f"wired.{k}", "wired.4", 1) for k in (1, 2, 3)]),
        ("wired.2.0", "wye", [(2, "wired.2", "ground", 1)]),
        ("float.2", "delta", [(2, "float.2", "float.3", sqrt(3))]),
    ],
)
def test_where_a_der_connects(bind, bus, conn, expected):
    case = bind(der=der(bus=bus, conn=conn, p_max_kw=1, price=[1, 2, 3]))
    assert places(case) == expected
    assert [(offer.der, offer.steps) for offer in case.offers] == [("DG", ((1, phase),)) for phase, *_ in expected]
    limits = case.voltage_limits
    floors = dict(zip(zip(limits.node, limits.other, strict=True), limits.low, strict=True))
    assert len(floors) == len(limits.names)
    assert all(floors[pair(user.node, user.other)] > 0 for user in (*case.offers, *case.network.terminals))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"der": der(bus="float", p_max_kw=1, price=0)}, 'write conn = "delta"'),
        ({"der": der(bus="wired.4", p_max_kw=1, price=0)}, "has phases 1, 2, 3"),
        ({"der": der(bus="dark", p_max_kw=1, price=0)}, "cut off"),
        ({"der": [Der(element="storage.cell", power_factor=0.9)]}, "not a convex limit"),
        ({"der": [Der(element="pvsystem.roof", p_min_kw=45)]}, "with the ratings of pvsystem.roof"),
        ({"der": [Der(element="pvsystem.roof"), Der(element="PVSystem.Roof")]}, "already a DER"),
        ({"der": [Der(element="pvsystem.rof")]}, 'did you mean "pvsystem.roof"'),
        ({"der": [Der(element="pvsystem.roof", bus="mid")]}, "keeps its place"),
        ({"grid": Grid(bus="float", price=[1, 2, 3])}, "ungrounded"),
        ({"limits": Limits(kva={"line.off": 1})}, "is open"),
        ({"taps": {"iso": 1.02}}, "cannot change"),
    ],
)
def test_what_the_feeder_rules_out(bind, changes, words):
    with pytest.raises(InputError, match=words):
        bind(**changes)


@pytest.mark.parametrize(
    ("keys", "p_kw", "costs"),
    [
        ({"p_min_kw": -10, "p_max_kw": 10, "price": 0.5}, (-10, 10), {-10: -5, 0: 0, 4: 2}),
        ({"blocks": [(10, 1), (10, 3)]}, (0, 20), {5: 5, 20: 40}),
        ({"blocks": [(10, 1), (10, 3)], "p_min_kw": 12, "p_max_kw": 15}, (12, 15), {12: 16, 15: 25}),
        ({"blocks": [(10, 1), (10, 3)], "p_min_kw": -10}, (-10, 10), {-10: -10, 0: 0, 10: 30}),
        ({"p_min_kw": 5, "p_max_kw": 5, "price": 2, "quadratic": 0.1}, (5, 5), {5: 12.5}),
    ],
)
@pytest.mark.parametrize("scale", [1, 2])
def test_a_ders_cost_is_its_price_integrated_from_zero(bind, keys, p_kw, costs, scale):
    (offer,) = bind(der=der(q_price=0.25, **keys), der_price_scale=scale).offers
    assert (offer.p_min_kw, offer.p_max_kw) == p_kw and all(width > 0 for width, _ in offer.steps)
    assert [offer.cost(p, -4) for p in costs] == pytest.approx([scale * (cost + 1) for cost in costs.values()])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, (0, 0, None)),
        ({"q_max_kvar": 3}, (-3, 3, None)),
        ({"q_min_kvar": -1, "q_max_kvar": 3}, (-1, 3, None)),
        ({"kva": 10}, (-10, 10, None)),
        ({"kva": 10, "power_factor": 0.8}, (-6, 6, 0.75)),
        ({"q_max_kvar": 3, "power_factor": 1, "p_min_kw": -8}, (0, 0, None)),
    ],
)
def test_the_reactive_range(bind, keys, expected):
    (offer,) = bind(der=der(p_max_kw=8, price=0, **keys)).offers
    assert (offer.q_min_kvar, offer.q_max_kvar, offer.q_per_p_max) == pytest.approx(expected)


def test_a_bid_is_worth_its_dearest_block_first(bind):
    bid = Bid(name="pump", bus="mid", blocks=[(10, 3), (20, 1)], max_kw=20, power_factor=0.8, balanced=True)
    offer = bind(bid=[bid], der_price_scale=9, objective="welfare").offers[0]
    assert (offer.p_min_kw, offer.steps, offer.balanced) == (-20, ((10, 1), (10, 3)), True)
    assert [offer.cost(p, 0) for p in (0, -5, -20)] == [0, -15, -40]
    assert (offer.q_per_p, offer.q_min_kvar, offer.q_max_kvar) == pytest.approx((0.75, -15, 0))


def test_the_files_own_generators_become_ders(inputs):
    ders = [Der(element="PVSystem.*"), Der(name="Shed", element="pvsystem.barn", price=0.2, q_max_kvar=5)]
    with load(replace(inputs.study, der=ders)) as opened:
        case = opened.case
        assert [der.name for der in opened.study.der] == ["pvsystem.roof", "Shed"]
        assert opened.bind(opened.study).offers == case.offers
    assert case.replaced == ("pvsystem.roof", "pvsystem.barn")
    assert {terminal.name for terminal in case.network.terminals} == {"load.station", "load.mid", "storage.cell"}
    ratings = [(offer.p_max_kw, offer.kva, offer.q_max_kvar) for offer in case.offers]
    assert ratings == [pytest.approx(each) for each in [(40, 50, 50)] * 3 + [(20, 30, 5)]]
    assert places(case)[3] == (2, "two.2", "two.3", sqrt(3))
    assert "pvsystem.roof" in case.warnings[0] and "free" in case.warnings[0]


def test_flow_limits_hold_on_phase_conductors(bind):
    def limits(**keys):
        return {flow.name: (flow.limit, flow.unit) for flow in bind(limits=Limits(**keys)).flow_limits}

    ends = [f"transformer.four at {bus}.{k}" for bus in ("mid", "wired") for k in (1, 2, 3)]
    assert limits(kva={"Transformer.Four": 90}) == dict.fromkeys(ends, (90, "kVA"))
    assert limits(amps={"transformer.four": 9}) == dict.fromkeys(ends[:3], (9, "A"))
    assert set(limits(ratings=["line.spur"]).values()) == {(100, "A")}
    rated = limits(ratings=True, amps={"line.spur": 7, "line.s*": 8})
    assert (rated["line.main at mid.1"], rated["line.spur at two.2"]) == ((200, "A"), (7, "A"))
    assert not any(name.startswith("capacitor") for name in rated)
    assert "leakage" in bind(limits=Limits(kva={"transformer.iso": 90})).warnings[0]


def test_unbalance_is_limited_in_positive_sequence(tmp_path):
    path = write(tmp_path, "New Line.swap bus1=mid.1.2.3 bus2=crossed.1.3.2\nCalcVoltageBases\n")
    with load(Study(path, limits=Limits(unbalance=0.02))) as opened:
        case = opened.case
    orders = {limit.name: list(case.network.node_phase[list(limit.nodes)]) for limit in case.unbalance_limits}
    assert orders == {"crossed": [1, 3, 2]} | {bus: [1, 2, 3] for bus in ("sub", "mid", "float", "wired")}


def test_the_network_is_shared_until_it_changes(inputs, bind):
    assert inputs.case.network.load_scale == 0.8
    assert bind(grid=Grid(price=5)).network is inputs.case.network is inputs.feeder.network
    assert bind(load_scale=0.5).network is bind(load_scale=0.5).network
    assert bind(load_scale=0.5).network.load_scale == 0.5


@pytest.mark.shared
def test_the_public_studies_keep_their_limits_on_every_grounded_node(shared):
    for path in (shared / "studies").glob("*.toml"):
        with load(path) as opened:
            case, network = opened.case, opened.case.network
        limits = case.voltage_limits
        free = set(np.flatnonzero(~network.floating)) - set(limits.node[limits.other == GROUND])
        assert set(case.meter.nodes) <= free and len(free) <= 9, path
        assert {offer.der for offer in case.offers} == {der.name for der in opened.study.der}


def test_taps_take_names_as_other_elements_do_and_the_narrower_wins(tmp_path):
    taps = {"Transformer.ISO": 1.01, "f*": 1.02, "*": 0.99}
    with load(Study(write(tmp_path), taps=taps)) as opened:
        frozen = [line for line in opened.case.network.frozen if "by the study" in line]
    wanted = {"house": 0.99, "iso": 1.01, "four": 1.02}
    assert sorted(frozen) == sorted(
        f"transformer.{name}: set by the study to tap {tap}" for name, tap in wanted.items()
    )
    with pytest.raises(InputError, match="no transformer in service"):
        load(Study(write(tmp_path), taps={"line*": 1.0}))


def test_a_generator_of_negative_power_becomes_a_flexible_load(tmp_path):
    feeder = write(tmp_path, "New Generator.motor bus1=mid kv=12.47 kw=-60")
    with load(Study(feeder, grid=Grid(price=0.1), der=[Der(element="generator.*", price=0.2)])) as opened:
        assert [(offer.p_min_kw, offer.p_max_kw, offer.kva) for offer in opened.case.offers] == [(-20, 0, 24)] * 3


def test_losses_need_no_price(tmp_path):
    with load(Study(write(tmp_path), objective="losses")) as opened:
        assert not any("price" in warning for warning in opened.case.warnings)


@pytest.mark.parametrize(("place", "meant"), [("mid.1.2", "mid.1"), ("mid.1.3", "mid.3"), ("mid.2", ""), ("mid", "")])
def test_a_delta_on_two_phases_is_warned_of(bind, place, meant):
    case = bind(der=der(bus=place, conn="delta", p_max_kw=1, price=0))
    assert [each.split('"')[-2] for each in case.warnings if "two units" in each] == [meant] * bool(meant)
