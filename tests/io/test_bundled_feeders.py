"""The bundled feeders: their lookup, their agreement with outside results, and their place in the wheel.

These tests drive OpenDSS directly, so that a fault in our own reader cannot hide one in a script.
"""

import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import opendssdirect
import pytest

from feeder3ph.io import bundled

ROOT = Path(__file__).resolve().parents[2]
NAMES = ["ieee4", "ieee13", "ieee123", "ieee906"]


def solved(script, *commands):
    """A fresh engine that has run the script and the commands, converged far below any tolerance used here."""
    dss = opendssdirect.dss.NewContext()
    dss.Basic.AllowChangeDir(False)
    for command in (f'compile "{script}"', "set tolerance=1e-10 maxiterations=200", *commands, "solve"):
        dss.Text.Command(command)
    assert dss.Solution.Converged()
    return dss


def frozen_at(**steps):
    """Commands that hold each named regulator so many steps from neutral."""
    return ["set controlmode=off", *(f"edit transformer.{n} wdg=2 tap={1 + 0.00625 * k}" for n, k in steps.items())]


def voltages_pu(dss):
    """Complex voltages by node name."""
    found = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        phasors = np.array(dss.Bus.PuVoltage()).view(complex)
        found |= {f"{bus}.{node}": v for node, v in zip(dss.Bus.Nodes(), phasors, strict=True)}
    return found


def largest_error_pu(dss, magnitudes):
    """Against magnitudes for phases 1, 2 and 3 by bus, with None where a bus lacks the phase."""
    found = voltages_pu(dss)
    return max(
        abs(abs(found[f"{bus}.{phase}"]) - v)
        for bus, row in magnitudes.items()
        for phase, v in enumerate(row, 1)
        if v is not None
    )


def connections(dss):
    """The buses and nodes of every branch and load, by element name."""
    found = {}
    for name in dss.Circuit.AllElementNames():
        if name.split(".")[0] in ("Line", "Transformer", "Capacitor", "Load", "RegControl"):
            dss.Circuit.SetActiveElement(name)
            found[name] = [bus.split(".")[0] for bus in dss.CktElement.BusNames()], dss.CktElement.NodeOrder()
    return found


def test_names_run_from_smallest_to_largest():
    assert bundled.names() == NAMES


@pytest.mark.parametrize("lookup", [bundled.study_path, bundled.feeder_path])
@pytest.mark.parametrize("name", ["ieee14", "", "../feeders/ieee4"])
def test_an_unknown_name_gets_the_choices(lookup, name):
    with pytest.raises(KeyError, match="ieee4, ieee13, ieee123, ieee906"):
        lookup(name)


@pytest.mark.parametrize("name", NAMES)
def test_a_study_names_its_own_feeder(name):
    study = bundled.study_path(name)
    assert study.with_name(tomllib.loads(study.read_text())["feeder"]) == bundled.feeder_path(name)


@pytest.mark.parametrize("name", ["ieee13", "ieee123", "ieee906"])
def test_every_bus_has_coordinates(name):
    dss = solved(bundled.feeder_path(name))
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.Coorddefined(), bus


def test_ieee4_gives_the_published_voltages():
    published = {
        "n2": (12470, [7107, 7140, 7121], [-0.3, -120.3, 119.6]),
        "n3": (4160, [2247, 2269, 2256], [-3.7, -123.5, 116.4]),
        "n4": (4160, [1918, 2061, 1981], [-9.1, -128.3, 110.9]),
    }
    found = voltages_pu(solved(bundled.feeder_path("ieee4")))
    for bus, (line_volts, volts, degrees) in published.items():
        phasors = np.array([found[f"{bus}.{phase}"] for phase in (1, 2, 3)]) * line_volts / np.sqrt(3)
        assert abs(phasors) == pytest.approx(volts, abs=1)
        assert np.angle(phasors, deg=True) == pytest.approx(degrees, abs=0.1)


def test_ieee13_gives_the_published_voltages():
    published = {
        "632": (1.0210, 1.0420, 1.0174),
        "634": (0.9940, 1.0218, 0.9960),
        "646": (None, 1.0311, 1.0134),
        "671": (0.9900, 1.0529, 0.9778),
        "675": (0.9835, 1.0553, 0.9758),
        "611": (None, None, 0.9738),
        "652": (0.9825, None, None),
    }
    dss = solved(bundled.feeder_path("ieee13"), *frozen_at(reg1=10, reg2=8, reg3=11))
    # The published case has a spread load where ours is lumped, and older figures for cable 606.
    assert largest_error_pu(dss, published) < 2e-3


def test_ieee123_draws_the_published_power():
    published_kva = np.array([1463.861 + 582.101j, 963.484 + 343.687j, 1193.153 + 398.976j])
    taps = frozen_at(reg1a=7, reg2a=-1, reg3a=0, reg3c=-1, reg4a=8, reg4b=1, reg4c=5)
    dss = solved(bundled.feeder_path("ieee123"), *taps)
    dss.Circuit.SetActiveElement("transformer.reg1a")
    assert np.array(dss.CktElement.Powers()).view(complex)[:3] == pytest.approx(published_kva, rel=2e-3)


def test_ieee906_gives_the_voltages_that_pandapower_publishes_for_the_peak():
    """Minute 566 as pandapower 3.5.6 stores it: a stiff source, and reactive load on phase 1 alone."""
    loads_w = """
        574 44 114 231 35 395 55 2836 131 2798 49 286 2211 210 2331 510 48 411 457 51 45 54 236 75 234 12659 155 28
        10471 53 2283 606 303 58 5570 156 1063 392 48 427 65 366 50 1677 173 49 45 2141 54 310 53 295 3087 245 55
    """
    published = {
        "1": (1.04957, 1.04925, 1.04946),
        "34": (1.04674, 1.04004, 1.05164),
        "562": (1.01747, 1.00229, 1.06750),
        "899": (1.03825, 0.99624, 1.06294),
        "906": (1.03800, 0.99835, 1.06278),
    }
    dss = solved(bundled.feeder_path("ieee906"), "edit vsource.source mvasc3=10000 mvasc1=10000")
    for number, watts in enumerate(loads_w.split(), 1):
        dss.Loads.Name(f"load{number}")
        pf = 0.95 if dss.CktElement.NodeOrder()[0] == 1 else 1
        dss.Text.Command(f"edit load.load{number} kw={int(watts) / 1000} pf={pf} vmaxpu=2")
    dss.Text.Command("solve")
    assert largest_error_pu(dss, published) < 1e-3


@pytest.mark.shared
@pytest.mark.parametrize("load_scale", [1, 0.3])
@pytest.mark.parametrize("name", NAMES)
def test_a_feeder_matches_the_opendss_model(name, load_scale, shared):
    """The controls are live, so the regulators must also settle on the same taps."""
    script = shared / "studies" / tomllib.loads((shared / "studies" / f"{name}.toml").read_text())["feeder"]
    ours, theirs = (solved(s, "solve", f"set loadmult={load_scale}") for s in (bundled.feeder_path(name), script))
    assert connections(ours) == connections(theirs)
    assert voltages_pu(ours) == pytest.approx(voltages_pu(theirs), abs=1e-6, rel=0)


@pytest.mark.shared
@pytest.mark.parametrize("name", NAMES)
def test_a_study_poses_the_reference_problem(name, shared):
    ours, theirs = (tomllib.loads(p.read_text()) for p in (bundled.study_path(name), shared / f"studies/{name}.toml"))
    del ours["feeder"], theirs["feeder"]
    assert ours == theirs


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from the source archive, so that both are checked, and by the installed backend, so with no network."""
    out = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", out, ROOT], check=True, timeout=120)
    with zipfile.ZipFile(next(out.glob("*.whl"))) as archive:
        yield archive


def test_the_wheel_holds_every_module_and_feeder_and_nothing_else(wheel):
    places = {"feeder3ph": "", "partition": "", "feeders": "feeder3ph/"}
    expected = {
        prefix + path.relative_to(ROOT).as_posix()
        for folder, prefix in places.items()
        for path in (ROOT / folder).rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def test_the_wheel_finds_its_own_feeders(wheel, tmp_path):
    wheel.extractall(tmp_path)
    program = "from feeder3ph.io import bundled; print(*map(bundled.feeder_path, bundled.names()), sep='\\n')"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True, timeout=120)
    assert printed.splitlines() == [str(tmp_path / "feeder3ph" / "feeders" / name / "feeder.dss") for name in NAMES]
