"""Where the model is not the script as written: loads held to their models, and jumpers given some impedance."""

import numpy as np
import pytest
from pytest import approx
from small_feeders import read, stock, stock_voltages, warned, write

import feeder3ph
from feeder3ph import Grid, Study
from feeder3ph.cli.inspection import as_text, inspect
from feeder3ph.io.opendss import Feeder, Injection, ReplayError

WRONG_KV = "New Load.mill bus1=b kv=34.5 kw=700 kvar=200\n"
SHAPED = "New Loadshape.s npts=2 interval=12 mult=[0.5 0.5]\nEdit Load.town daily=s\n"


def imported_kw(path, *commands):
    return -stock(path, *commands).Circuit.TotalPower()[0]


@pytest.mark.parametrize(
    ("extra", "after", "words"),
    [
        (WRONG_KV, "Solve", ("load.mill", "kV=34.5", "12.47 kV bus", "vminpu")),
        ("New Load.shed phases=1 bus1=b.2 kv=12.47 kw=90", "Solve", ("load.shed", "7.2 kV to ground")),
        ("New Load.shed phases=1 bus1=b.1.2 conn=delta kv=7.2 kw=90", "Solve", ("load.shed", "vmaxpu")),
        ("Edit Load.town vminpu=1.05 vmaxpu=1.2", "Solve", ("load.town", "vminpu")),
        (SHAPED, "Solve mode=daily number=1", ("load.town", "daily mode")),
        ("Edit Vsource.source pu=1.04", "Solve loadmodel=admittance", ("load.town", "Admittance")),
    ],
)
def test_a_departure_from_the_script_is_measured_and_its_cause_named(tmp_path, extra, after, words):
    path = write(tmp_path, extra, after)
    network = read(path)
    held = "Set Mode=Snapshot LoadModel=PowerFlow", "BatchEdit Load..* vminpu=0 vlowpu=0 vmaxpu=9", "Solve"
    assert network.imports_kw == approx((imported_kw(path), imported_kw(path, *held)), rel=1e-3)
    assert warned(network, f"imports {network.imports_kw[0]:,.1f} kW", *words)
    assert read(path, load_scale=0.3).imports_kw == approx(network.imports_kw)


def test_only_the_cause_is_named_and_both_commands_say_it(tmp_path):
    path = write(tmp_path, WRONG_KV + "Edit Load.town model=2")
    (warning,) = (each for each in feeder3ph.solve(path).warnings if "as written" in each)
    assert "load.mill" in warning and "load.town" not in warning
    facts = inspect(path)
    assert warning in facts["warnings"] and facts["import_kw"]["as_written"] == approx(imported_kw(path, "Solve"), 1e-3)
    assert "But the script as written imports" in " ".join(as_text(facts).split())


def test_departures_that_cancel_in_the_import_are_still_named(tmp_path):
    path = write(tmp_path, "New Load.less bus1=b kv=24.94 kw=300\nNew Load.more bus1=b kv=8.31 kw=210")
    assert warned(read(path), "load.less", "load.more")


@pytest.mark.parametrize("extra", ["", "New Load.tiny bus1=b kv=34.5 kw=5", WRONG_KV + "~ model=2"])
def test_a_difference_under_one_percent_draws_no_warning(tmp_path, extra):
    network = read(write(tmp_path, extra))
    assert network.imports_kw is None and not network.warnings


def test_a_load_on_an_open_phase_is_no_departure(tmp_path):
    extra = "Edit Load.town kw=1 kvar=0\nNew Capacitor.c bus1=b conn=delta kv=12.47 kvar=9\n"
    network = read(write(tmp_path, extra + "New Load.cut phases=1 bus1=b.3 kv=7.2 kw=90", "Open Line.second 1 3"))
    assert warned(network, "unserved", "load.cut") and network.imports_kw is None


WEAK = """\
New Circuit.weak basekv=110 bus1=grid r1=6 x1=55 r0=20 x0=140
{bar}
New Transformer.main buses=[{bus} low] conns=[delta wye] kvs=[110 20] kvas=[8000 8000] xhl=9
New Line.out bus1=low bus2=end r1=0.3 x1=0.4 r0=0.7 x0=1.2 length=2
New Load.works bus1=end kv=20 kw=1100 kvar=300
Set VoltageBases=[110 20]
CalcVoltageBases
"""
BARS = [
    "New Line.bar bus1=grid bus2=yard r1=2e-5 x1=3e-5 r0=2e-5 x0=3e-5 c1=0 c0=0 length=1e-6",
    "New Line.bar bus1=grid bus2=yard r1=1e-9 x1=1e-9 r0=1e-9 x0=1e-9 length=1e-7",
    "New Line.bar bus1=grid bus2=yard r1=1e-5 x1=1e-5 r0=1e-5 x0=1e-5 length=1e-3",
    "New Linecode.cu r1=1e-5 x1=1e-5 r0=2e-5 x0=3e-5 units=km\n"
    "New Line.bar bus1=grid bus2=yard linecode=cu length=0.1 units=cm",
    "New Wiredata.w gmrac=1 diam=3 rac=0.1 runits=km gmrunits=cm radunits=cm\n"
    "New Linegeometry.g nconds=3 nphases=3 cond=1 wire=w x=0 h=9 units=m cond=2 wire=w x=1 h=9 cond=3 wire=w x=2 h=9\n"
    "New Line.bar bus1=grid bus2=yard geometry=g length=1e-7 units=m",
    "New Reactor.bar bus1=grid bus2=yard r=0 x=1e-11",
    "\n".join(f"New Reactor.bar{k} phases=1 bus1=grid.{k} bus2=yard.{k} z=[1e-11 1e-11]" for k in (1, 2, 3)),
]


def weak(folder, bar=""):
    (path := folder / f"weak{len(bar)}.dss").write_text(WEAK.format(bar=bar, bus="yard" if bar else "grid"))
    return path


@pytest.mark.parametrize("bar", BARS)
def test_a_busbar_behind_a_weak_source_solves_as_if_it_were_one_bus(tmp_path, bar):
    plain, result = (feeder3ph.solve(Study(weak(tmp_path, each), grid=Grid(price=0.1))) for each in ("", bar))
    assert result.status == "optimal" and result.replay_error_pu < 1e-7
    assert result.cost == approx(plain.cost, rel=1e-7) and warned(result, ".bar", "so little impedance")
    with Feeder(weak(tmp_path, bar)) as feeder:
        (script := tmp_path / "dispatch.dss").write_text(feeder.script([]))
        assert abs(stock_voltages(feeder.network, script) - feeder.network.voltages).max() < 1e-7


def test_a_softened_line_keeps_its_charging_and_its_open_phase(tmp_path):
    def far_end(ohms):
        code = f"New Linecode.cu r1={ohms} x1={ohms} r0={ohms} x0={ohms} c1=3000 c0=1000 units=km\n"
        line = "New Line.j bus1=b bus2=c linecode=cu length=500 units=m\nNew Load.c phases=1 bus1=c.1 kv=7.2 kw=50"
        with Feeder(write(tmp_path, code + line, "Open Line.j 1 3")) as feeder:
            return np.array(feeder.network.voltages)

    assert far_end(1e-9) == approx(far_end(1e-4), abs=1e-5)


def test_a_drop_that_is_not_negligible_confirms_nothing(tmp_path):
    path = write(tmp_path, "Edit Load.town kw=1 kvar=0\nNew Reactor.bar bus1=sourcebus bus2=c r=1e-9 x=0")
    with Feeder(path) as feeder:
        node = feeder.network.node_names.index("c.1")
        feeder.replay([Injection("dg", 1, node, -1, 100, 0)])
        with pytest.raises(ReplayError, match=r"reactor.bar drops .* not negligible"):
            feeder.replay([Injection("dg", 1, node + k, -1, 12_000, 0) for k in range(3)])
