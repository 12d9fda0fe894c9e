"""What real feeders hold, each on a small feeder."""

from dataclasses import replace
from math import sqrt

import numpy as np
import pytest
from pytest import approx
from small_feeders import HEAD, REGULATED, as_written, drawn_kva, names, read, stock, terminals, warned, write

import feeder3ph
from feeder3ph import Der, Grid, Study
from feeder3ph.io.opendss import Feeder
from feeder3ph.network.model import GROUND
from feeder3ph.network.powerflow import PowerFlow
from feeder3ph.network.topology import describe
from feeder3ph.support.errors import InputError


def pairs(network, name):
    label = [*network.node_names, "ground"]
    return [(label[terminal.node], label[terminal.other]) for terminal in terminals(network, name)]


@pytest.mark.parametrize(
    ("place", "expected", "nominal"),
    [
        ("phases=1 conn=delta bus1=b.2.3", [("b.2", "b.3")], sqrt(3)),
        ("phases=1 conn=wye bus1=b.3.1", [("b.3", "b.1")], sqrt(3)),
        ("phases=2 bus1=b.3.2", [("b.3", "ground"), ("b.2", "ground")], 1),
        ("phases=2 conn=delta bus1=b.3.1.2", [("b.3", "b.1"), ("b.1", "b.2")], sqrt(3)),
        ("phases=3 conn=delta bus1=b.1.3.2", [("b.1", "b.3"), ("b.3", "b.2"), ("b.2", "b.1")], sqrt(3)),
        ("phases=1 bus1=b.0.2 vminpu=0.5", [("b.2", "ground")], 1),
    ],
)
def test_a_load_hangs_between_the_stated_nodes(tmp_path, place, expected, nominal):
    path = write(tmp_path, f"New Load.x {place} kv=12.47 kw=300 kvar=100")
    network = read(path)
    assert pairs(network, "load.x") == expected
    assert [terminal.nominal for terminal in terminals(network, "load.x")] == approx([nominal] * len(expected))
    assert as_written(network, path) < 1e-8


@pytest.mark.parametrize("conn", ["wye", "delta"])
@pytest.mark.parametrize("model", range(1, 9))
def test_each_load_model_is_exact_at_any_scale(tmp_path, model, conn):
    shape = "cvrwatts=0.7 cvrvars=2.6 zipv=[0.2 0.3 0.5 0.6 0.1 0.3 0.6]"
    path = write(tmp_path, f"New Load.x bus1=b conn={conn} kv=13 kw=2500 kvar=900 model={model} vminpu=0.7 {shape}")
    with Feeder(path) as feeder:
        network = feeder.network
        assert as_written(network, path) < 1e-8
        for scale in (0.0, 1.0, 1.7):
            ours = PowerFlow(replace(network, load_scale=scale)).solve()
            assert abs(feeder.replay([], scale) - ours).max() < 1e-8


def test_loads_keep_their_model_outside_their_band(tmp_path):
    path = write(
        tmp_path,
        "New Load.high bus1=b kv=11 kw=600 kvar=0\n"
        "New Load.wrong bus1=b kv=0.208 kw=0.1 kvar=0\n"
        "New Load.zip bus1=b kv=15 kw=300 kvar=0 model=8 zipv=[0 0 1 0 0 1 0.9] vminpu=0.5",
    )
    network = read(path)
    assert [drawn_kva(network, f"load.{name}") for name in ("high", "wrong", "zip")] == approx([600, 0.1, 300])
    assert terminals(network, "load.high")[0].band == approx((0.95 * 11 / 12.47, 1.05 * 11 / 12.47))
    assert terminals(network, "load.zip")[0].band[0] == approx(0.9 * 15 / 12.47)


def test_loads_have_the_values_that_the_engine_ends_up_with(tmp_path):
    path = write(
        tmp_path,
        "New Load.fixed bus1=b kv=12.47 kw=100 pf=1 status=fixed\n"
        "New Load.exempt bus1=b kv=12.47 kw=110 pf=1 status=exempt\n"
        "New Load.allocated bus1=b kv=12.47 xfkva=500 allocationfactor=0.9 pf=0.8\n"
        "New Load.billed bus1=b kv=12.47 kwh=7200 kwhdays=30 cfactor=4 pf=1",
        "Edit Load.town kw=700 kvar=0\nLoad.allocated.allocationfactor=0.4\nSet LoadMult=0.5",
    )
    network = read(path)
    drawn = [drawn_kva(network, f"load.{name}") for name in ("fixed", "exempt", "allocated", "billed", "town")]
    assert drawn == approx([100, 110, 80 + 60j, 20, 350])
    assert drawn_kva(read(path, load_scale=2), "load.town") == approx(1400)


def test_load_growth_applies_to_loads_and_not_to_generators(tmp_path):
    extra = "New Load.six bus1=b kv=12.47 kw=100 kvar=50 model=6\nNew Generator.g bus1=b kv=12.47 kw=400 pf=1"
    path = write(tmp_path, extra, "Set %Growth=10 Year=3 LoadMult=0.5")
    network = read(path)
    assert drawn_kva(network, "load.town") == approx((900 + 300j) * 1.21 * 0.5)
    assert drawn_kva(network, "load.six") == approx(100 * 1.21 * 0.5 + 50j)
    assert as_written(network, path) < 1e-8


STEP_DOWN = "New Transformer.t buses=[b c] kvs=[12.47 4.16] kvas=[2000 2000] xhl=4 "
DELTA_LOAD = "\nNew Load.x bus1=c conn=delta kv=4.16 kw=500 kvar=100\n"
BEYOND = "New Transformer.u buses=[c d] kvas=[900 900] xhl=2 "
OPEN_BANK = """\
New Transformer.t1 phases=1 buses=[b.1.0 c.1.2] kvs=[7.2 4.16] kvas=[500 500] xhl=3
New Transformer.t2 phases=1 buses=[b.2.0 c.2.3] kvs=[7.2 4.16] kvas=[500 500] xhl=3"""


@pytest.mark.parametrize(
    ("extra", "floating"),
    [
        (STEP_DOWN + "conns=[delta wye]", ""),
        (STEP_DOWN + "conns=[wye delta]", "c"),
        (STEP_DOWN + "conns=[delta delta]\nNew Capacitor.k bus1=c kv=4.16 kvar=30", "c"),
        (STEP_DOWN + "conns=[delta delta]\nNew Reactor.k bus1=c kv=4.16 kvar=30", ""),
        (STEP_DOWN + "conns=[delta delta]\n" + BEYOND + "kvs=[4.16 4.16] taps=[1 1.05]", "cd"),
        (STEP_DOWN + "conns=[delta delta]\n" + BEYOND + "kvs=[4.16 0.48] conns=[delta wye]", "c"),
        (STEP_DOWN + "conns=[delta delta]\n" + BEYOND + "kvs=[4.16 0.48] conns=[wye delta]", "d"),
        (STEP_DOWN + "conns=[delta wye] buses=[b c.1.2.3.4]", "c"),
        (STEP_DOWN + "conns=[delta wye] buses=[b c.1.2.3.4] wdg=2 rneut=5", ""),
        (OPEN_BANK, "c"),
    ],
)
def test_ungrounded_sections_float(tmp_path, extra, floating):
    network = read(write(tmp_path, extra + DELTA_LOAD))
    assert names(network, network.floating) == {name for name in network.node_names if name[0] in floating}
    assert names(network, network.neutral) == {"c.4"} & set(network.node_names)
    assert [terminal.nominal for terminal in terminals(network, "load.x")] == approx([sqrt(3)] * 3)


def test_a_centre_tap_has_twice_the_base_across_it(tmp_path):
    path = write(
        tmp_path,
        "New Transformer.pole phases=1 windings=3 buses=[b.2 c.1.0 c.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50]\n"
        "~ xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2] %imag=0.5 %noloadloss=0.2\n"
        "New Load.oven phases=1 bus1=c.1.2 kv=0.24 kw=12\nNew Load.lamp phases=1 bus1=c.2 kv=0.12 kw=3",
    )
    network = read(path)
    assert [terminals(network, name)[0].nominal for name in ("load.oven", "load.lamp")] == [2, 1]
    assert next(branch for branch in network.branches if branch.name == "transformer.pole").ends.tolist() == [0, 1, 2]
    assert not network.floating.any() and as_written(network, path) < 1e-8


@pytest.mark.parametrize(
    "element",
    [
        "Transformer.t windings=3 buses=[b c d] conns=[wye wye delta] kvs=[12.47 4.16 0.48] kvas=[900 900 300]",
        "AutoTrans.t buses=[b c] conns=[series wye] kvs=[12.47 4.16] kvas=[2000 2000] xhx=4",
    ],
)
def test_three_winding_and_autotransformers(tmp_path, element):
    path = write(tmp_path, f"New {element}\nNew Load.x phases=1 bus1=c.1 kv=2.4 kw=100")
    network = read(path)
    assert as_written(network, path) < 1e-7
    assert names(network, network.floating) <= {"d.1", "d.2", "d.3"}


def test_neutrals_are_known_by_role_and_voltage(tmp_path):
    path = write(
        tmp_path,
        STEP_DOWN + "conns=[delta wye] buses=[b c.1.2.3.4]\n"
        "New Reactor.earth phases=1 bus1=c.4 r=2 x=0.5\n"
        "New Line.four phases=4 bus1=c.1.2.3.4 bus2=d.5.6.7.1 r1=0.2 x1=0.3 r0=0.4 x0=0.9\n"
        "New Load.x phases=1 bus1=d.5.1 kv=2.4 kw=150\nNew Load.y bus1=d.5.6.7.1 kv=4.16 kw=90\n",
        "SetkVBase bus=d kVLL=4.16",
    )
    network = read(path)
    assert names(network, network.neutral) == {"c.4", "d.1"}
    assert not network.floating.any()
    assert {terminal.nominal for terminal in network.terminals} == {1}
    assert abs(network.voltages[network.node_names.index("d.1")]) > 1e-3


@pytest.mark.parametrize("neutral", ["", "rneut=40 xneut=10", "rneut=0"])
def test_a_load_with_a_star_point_of_its_own(tmp_path, neutral):
    extra = f"New Load.x bus1=b.1.2.3.4 kv=12.47 kw=600 model=2 {neutral}\nNew Load.y phases=1 bus1=b.1 kv=7.2 kw=300"
    path = write(tmp_path, extra)
    network = read(path)
    assert names(network, network.neutral) == {"b.4"}
    assert (abs(network.voltages[-1]) < 1e-6) == (neutral == "rneut=0")
    assert warned(network, "Rneut", "load.x") == ("40" in neutral)
    assert as_written(network, path) < 1e-6


def test_what_is_open_disabled_or_dead_is_left_out_and_listed(tmp_path):
    network = read(
        write(
            tmp_path,
            "New Line.switch bus1=b bus2=c switch=yes\nNew Line.beyond bus1=c bus2=d linecode=wire\n"
            "New Load.lost bus1=d kv=12.47 kw=75\nNew Generator.alone bus1=d kv=12.47 kw=50\n"
            "New Line.spare bus1=sourcebus bus2=b linecode=wire enabled=no\nNew Load.off bus1=b kv=12.47 kw=5",
            "Open Line.switch 2\nOpen Load.off 1\nSolve",
        )
    )
    assert [bus.name for bus in network.buses] == ["sourcebus", "a", "b"]
    assert set(network.dead_nodes) == {(bus, phase) for bus in "cd" for phase in (1, 2, 3)}
    assert set(network.left_out) == {
        "line.switch (open)",
        "line.beyond (cut off)",
        "line.spare (disabled)",
        "load.lost (unserved)",
        "load.off (open)",
        "generator.alone (cut off)",
    }
    assert warned(network, "75 kW", "unserved", "load.lost")
    assert {terminal.name for terminal in network.terminals} == {"load.town"}
    assert describe(network).shape == "radial"


def test_one_open_phase_cuts_off_only_its_own_load(tmp_path):
    extra = "New Line.lateral bus1=b bus2=c linecode=wire\nNew Load.x bus1=c kv=12.47 kw=300 kvar=0"
    path = write(tmp_path, extra, "Open Line.second 2 3")
    network = read(path)
    assert pairs(network, "load.x") == [("c.1", "ground"), ("c.2", "ground")]
    assert warned(network, "100 kW", "unserved", "load.x")
    assert "line.second (partly open)" in network.left_out
    assert names(network, network.neutral) == {"b.3", "c.3"}
    assert as_written(network, path) < 1e-7


@pytest.mark.parametrize(
    "beyond",
    ["", "New Transformer.t phases=1 buses=[c.3 d.1] kvs=[7.2 0.12]\nNew Load.x phases=1 bus1=d.1 kv=0.12 kw=90"],
)
def test_an_open_phase_is_not_taken_for_an_ungrounded_section(tmp_path, beyond):
    network = read(write(tmp_path, "New Line.lateral bus1=b bus2=c linecode=wire\n" + beyond, "Open Line.second 2 3"))
    assert names(network, network.neutral) == {"b.3", "c.3", "d.1"} & set(network.node_names)
    assert not network.floating.any() and warned(network, "no supply", "b.3")


def test_an_opened_generator_is_off_and_a_half_opened_one_is_refused(tmp_path):
    generator = "New Generator.g bus1=b kv=12.47 kw=500"
    assert read(write(tmp_path, generator, "Open Generator.g 1")).voltages == approx(read(write(tmp_path)).voltages)
    with pytest.raises(InputError, match=r"generator\.g is open on only some phases"):
        read(write(tmp_path, generator, "Open Generator.g 1 2"))


@pytest.mark.parametrize(
    ("extra", "loops", "parallel", "sources"),
    [
        ("", 0, 0, 1),
        ("New Line.tie bus1=sourcebus bus2=b linecode=wire length=5", 1, 0, 1),
        ("New Line.twin bus1=a bus2=b linecode=wire length=3", 0, 1, 1),
        ("New Vsource.backup bus1=b basekv=12.47 pu=1.01 angle=-1 mvasc3=50 mvasc1=40", 1, 0, 2),
        ("New Vsource.own bus1=z basekv=4.16\nNew Load.z bus1=z kv=4.16 kw=10", 0, 0, 2),
        ("New Reactor.across phases=1 bus1=b.1 bus2=b.2 r=900 x=100\nNew Fault.leak bus1=b.3 r=2000", 0, 0, 1),
    ],
)
def test_meshes_and_second_sources(tmp_path, extra, loops, parallel, sources):
    path = write(tmp_path, extra)
    network = read(path)
    shape = describe(network)
    assert (shape.loops, shape.parallel_branches, shape.sources) == (loops, parallel, sources)
    assert network.sources[0].name == "vsource.source" and as_written(network, path) < 1e-8


@pytest.mark.parametrize(
    ("element", "rating_kw", "rating_kva"),
    [
        ("Generator.x kw=600 pf=0.9 kva=750", (0, 600), 750),
        ("Generator.x kw=600 kvar=-90 kva=750 conn=delta", (0, 600), 750),
        ("Generator.x kw=600 kva=750 model=2 conn=delta", (0, 600), 750),
        ("Generator.x kw=600 kva=750 model=7 phases=1 bus1=b.1.3", (0, 600), 750),
        ("PVSystem.x pmpp=500 irradiance=0.6 kva=450 pf=0.95", (0, 300), 450),
        ("PVSystem.x pmpp=500 irradiance=1 kva=450", (0, 450), 450),
        ("PVSystem.x pmpp=500 irradiance=0.05 kva=450 kvar=60", (0, 0), 450),
        ("Storage.x kwrated=240 kva=270 kwhrated=900 %stored=50 state=charging", (-240, 240), 270),
        ("Storage.x kwrated=240 kva=270 kwhrated=900 %stored=100 kw=120", (0, 240), 270),
    ],
)
def test_generators_are_held_at_their_output(tmp_path, element, rating_kw, rating_kva):
    name, _, settings = element.lower().partition(" ")
    path = write(tmp_path, f"New {name} bus1=b kv=12.47 {settings}\nNew Load.y phases=1 bus1=b.1 kv=7.2 kw=500")
    network = read(path)
    dss = stock(path, "Set Tolerance=1e-10", "Solve")
    dss.Circuit.SetActiveElement(name)
    assert drawn_kva(network, name) == approx(complex(*dss.CktElement.TotalPowers()), abs=1e-4)
    assert np.sum([terminal.rating_kw for terminal in terminals(network, name)], axis=0) == approx(rating_kw)
    assert sum(terminal.rating_kva for terminal in terminals(network, name)) == approx(rating_kva)
    assert as_written(network, path) < 1e-8
    assert drawn_kva(read(path, load_scale=0.2), name) == approx(drawn_kva(network, name))
    assert not network.warnings


def test_a_wye_generator_on_an_ungrounded_section_is_held_between_phases(tmp_path):
    generator = "New Generator.g bus1=c kv=4.16 kw=300 kvar=60 model=2"
    network = read(write(tmp_path, STEP_DOWN + "conns=[delta delta]" + DELTA_LOAD + generator))
    assert pairs(network, "generator.g") == [("c.1", "c.2"), ("c.2", "c.3"), ("c.3", "c.1")]
    assert drawn_kva(network, "generator.g") == approx(-300 - 60j, rel=0.04)
    assert as_written(network, tmp_path / "master.dss") < 1e-6
    assert warned(network, "generator.g", "ungrounded")


def test_an_inverter_control_is_frozen_where_it_settles(tmp_path):
    path = write(
        tmp_path,
        "New PVSystem.pv bus1=b kv=12.47 pmpp=2000 kva=2400\n"
        "New XYCurve.droop npts=4 xarray=[0.5 0.98 1.05 1.5] yarray=[1 0 -1 -1]\n"
        "New InvControl.vv mode=voltvar vvc_curve1=droop",
    )
    network = read(path)
    dss = stock(path, "Set MaxControlIter=100", "Solve")
    dss.Circuit.SetActiveElement("pvsystem.pv")
    assert drawn_kva(network, "pvsystem.pv") == approx(complex(*dss.CktElement.TotalPowers()), abs=1)
    assert drawn_kva(network, "pvsystem.pv").imag > 100
    assert any(entry.startswith("invcontrol.vv") for entry in network.frozen)


def test_a_generator_outside_its_band_is_pointed_out(tmp_path):
    network = read(write(tmp_path, "New Generator.x bus1=b kv=7.2 kw=100 pf=1"))
    assert drawn_kva(network, "generator.x").real < -200
    assert warned(network, "generator.x", "vmaxpu")


@pytest.mark.parametrize("element", ["Isource.odd amps=5", "IndMach012.odd kv=12.47 kw=50", "VSConverter.odd"])
def test_other_power_conversion_elements_are_refused_by_name(tmp_path, element):
    with pytest.raises(InputError, match=element.split()[0].lower()):
        read(write(tmp_path, f"New {element} bus1=b"))
    assert read(write(tmp_path, f"New {element} bus1=b enabled=no")).left_out


def test_taps_and_load_scale_apply_after_the_controls_settle(tmp_path):
    path = write(tmp_path, REGULATED)
    settled = read(path)
    assert read(path, load_scale=0.1).frozen == settled.frozen
    lowered = read(path, taps={"REG": 0.95, "no such\nthing": 1.0})
    voltage = dict(zip(lowered.node_names, abs(lowered.voltages), strict=True))
    assert voltage["c.1"] / voltage["b.1"] == approx(0.95, abs=3e-3)


def test_loads_that_cannot_keep_their_model_stay_as_opendss_has_them(tmp_path):
    path = write(tmp_path, "New Load.huge bus1=b kv=12.47 kw=40000 kvar=9000")
    network = read(path)
    assert warned(network, "load.huge", "impedances")
    assert drawn_kva(network, "load.huge").real < 30000
    assert as_written(network, path) < 1e-3
    lighter = read(path, load_scale=0.1)
    assert not warned(lighter, "impedances") and warned(lighter, "load scale of 1", "no power flow", "load.huge")


def test_a_load_scale_beyond_the_feeder_is_an_error(tmp_path):
    with pytest.raises(InputError, match="no power flow at a load scale of 90"):
        read(write(tmp_path), load_scale=90)


SERVICE = """\
New Transformer.t buses=[b c] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500]
New Line.drop bus1=c bus2=d r1=0.001 x1=0.001
New Load.x bus1=d kv=0.48 kw=90
New Transformer.pole phases=1 buses=[b.1.2 e.1] kvs=[12.47 0.277] kvas=[50 50]
"""


@pytest.mark.parametrize("bases", ["", "Set VoltageBases=[12.47]\nCalcVoltageBases"])
def test_missing_voltage_bases_are_derived(tmp_path, bases):
    (path := tmp_path / "master.dss").write_text(HEAD + SERVICE + bases)
    network = read(path)
    kv = {bus.name: bus.base_kv * sqrt(3) for bus in network.buses}
    assert kv == approx({"sourcebus": 12.47, "a": 12.47, "b": 12.47, "c": 0.48, "d": 0.48, "e": 0.48}, rel=1e-3)
    assert warned(network, "derived", "bus c (0.48 kV)")
    assert terminals(network, "load.x")[0].other == GROUND
    with Feeder(path) as feeder:
        (script := tmp_path / "dispatch.dss").write_text(feeder.script([]))
    dss = stock(script)
    per_unit = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    assert [per_unit[name] for name in network.node_names] == approx(abs(network.voltages), abs=1e-7)


def test_a_doubtful_voltage_base_is_kept_and_named(tmp_path):
    (path := tmp_path / "master.dss").write_text(HEAD + SERVICE + "Set VoltageBases=[12.47 0.4]\nCalcVoltageBases")
    network = read(path)
    assert network.buses[3].base_kv == approx(0.4 / sqrt(3))
    assert warned(network, "differs", "bus c (0.4 kV)")


@pytest.mark.parametrize(
    "element", ["Line.j r1={z} r0={z} x1=0 x0=0 c1=0 c0=0 length=1", "Reactor.j phases=3 r=0 x={z}"]
)
@pytest.mark.parametrize("ohms", [1e-8, 1e-9, 1e-10])
def test_a_jumper_of_next_to_no_impedance_changes_nothing(tmp_path, element, ohms):
    def solved(extra, **grid):
        der = Der(name="dg", bus="a", p_max_kw=100, price=0.1)
        return feeder3ph.solve(Study(write(tmp_path, extra), grid=Grid(price=0.1, **grid), der=[der]))

    plain = solved("New Load.far bus1=b kv=12.47 kw=300\n")
    just_enough = 0.01 + plain.settlement.set_index("role").p_kw["grid"]
    jumper = f"New {element.format(z=ohms)} bus1=b bus2=c\nNew Load.far bus1=c kv=12.47 kw=300\n"
    joined = solved(jumper, import_max_kw=just_enough)
    assert joined.status == "optimal" and joined.cost == approx(plain.cost, rel=1e-6)
    assert joined.lower_bound <= plain.cost * (1 + 1e-7)


def test_a_softened_jumper_keeps_its_capacitance(tmp_path):
    path = write(tmp_path, "New Line.j bus1=b bus2=c r1=1e-8 r0=1e-8 x1=0 x0=0 c1=2000 c0=2000 length=1\n")
    assert abs(read(path).branches[-1].admittance).max() < 2e8  # and `read` has compared it with OpenDSS


CORNER = """\
New Transformer.t buses=[b s.1.2.0] conns=[delta delta] kvs=[12.47 0.48] kvas=[300 300] xhl=2
New Load.motor bus1=s.1.2.0 conn=delta kv=0.48 kw=60
"""
HIGH_LEG = """\
New Transformer.lighting phases=1 windings=3 buses=[b.1 s.1.0 s.0.2] kvs=[7.2 .12 .12]
~ kvas=[75 75 75] xhl=2 xht=2 xlt=1.4
New Transformer.power phases=1 buses=[b.2 s.2.3] kvs=[7.2 0.24] kvas=[50 50] xhl=2
New Load.motor bus1=s conn=delta kv=0.24 kw=20
"""
DROP = "New Line.drop phases=1 bus1=s.1 bus2=shed.1 r1=0.02 x1=0.01\nNew Load.shed phases=1 bus1=shed.1 kv={} kw=3\n"


@pytest.mark.parametrize(
    ("service", "base_kv", "design_volts"),
    [(CORNER, 0.48, [480, 480]), (HIGH_LEG, 0.24, [120, 120, 207.85]), (HIGH_LEG, 0.20785, [120, 120, 207.85])],
    ids=["corner", "high leg", "high leg on its lighting base"],
)
def test_a_delta_grounded_off_centre_is_limited_on_its_design_voltages(tmp_path, service, base_kv, design_volts):
    path = write(tmp_path, service + DROP.format(design_volts[0] / 1e3), f"Set VoltageBases=[12.47 {base_kv}]\nCalcV\n")
    ders = [Der(name=bus, bus=bus, p_max_kw=400, price=0) for bus in ("s", "shed")]
    result = feeder3ph.solve(Study(path, grid=Grid(price=0.1), der=ders), gap=1e-2)
    assert result.status == "optimal" and "design voltage" in " ".join(result.warnings)
    nodes, base_volts = result.nodes.query("bus in ['s', 'shed']"), base_kv * 1e3 / sqrt(3)
    assert (nodes.v_max_pu * base_volts / 1.05).tolist() == approx([*design_volts, design_volts[0]], rel=1e-3)
    assert (nodes.v_pu / nodes.v_max_pu).max() == approx(1, abs=1e-6)
    assert result.pairs.query("bus == 's'").v_pu.between(0.949, 1.051).all()
    assert result.lower_bound <= feeder3ph.solve(Study(path, grid=Grid(price=0.1), der=ders), method="local").cost


@pytest.mark.parametrize("first", [False, True])
def test_an_island_kept_up_by_grid_forming_storage_is_left_out(tmp_path, first):
    island = (
        "New Line.x bus1=b bus2=isle switch=y\nNew Load.isle bus1=isle kv=12.47 kw=300\nOpen Line.x 1\n"
        "New Storage.s bus1=isle kv=12.47 kwrated=800 kva=800 kwhrated=4000 conn=delta state=discharging "
        "ControlMode=GFM\n"
    )
    more = "New Line.on bus1=b bus2=c linecode=wire length=1\nNew Load.on bus1=c kv=12.47 kw=50\n"
    alone = feeder3ph.solve(write(tmp_path, more))
    path = write(tmp_path, island + more if first else more + island)
    network, result = read(path), feeder3ph.solve(path)
    assert warned(network, "storage.s", "island") and warned(network, "300 kW", "unserved")
    assert result.status == "optimal" and result.cost == approx(alone.cost, rel=1e-6)
