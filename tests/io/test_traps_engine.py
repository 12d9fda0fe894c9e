"""What real scripts do to the engine, and how they are saved."""

import os
import struct

import numpy as np
import pytest
from pytest import approx
from small_feeders import (
    HEAD,
    PLAIN,
    REGULATED,
    TAIL,
    as_written,
    drawn_kva,
    read,
    stock,
    stock_voltages,
    warned,
    write,
)

from feeder3ph.io.opendss import Feeder, Injection, interpreter
from feeder3ph.io.text import read_text
from feeder3ph.support.errors import InputError


def refusal(path):
    with pytest.raises(InputError) as caught:
        read(path)
    return str(caught.value)


def test_each_feeder_has_a_fresh_engine(tmp_path):
    before, folder = read(write(tmp_path)), os.getcwd()
    (other := tmp_path / "other.dss").write_text("Set DefaultBaseFrequency=50\nvar @kw=1\n" + PLAIN + "Set LoadMult=2")
    assert abs(read(other).voltages - before.voltages).max() > 1e-3
    assert np.array_equal(read(write(tmp_path)).voltages, before.voltages)
    assert os.getcwd() == folder


def test_a_file_without_solve_has_its_taps_settled(tmp_path):
    network = read(write(tmp_path, REGULATED))
    assert abs(network.voltages[network.node_names.index("c.1")]) * 120 == approx(125, abs=0.8)
    assert network.frozen[0].startswith("regcontrol.reg: transformer.reg at tap 1.0")


def test_a_feeder_may_need_many_iterations(tmp_path):
    path = write(tmp_path, "New Load.heavy bus1=b kv=12.47 kw=13000 kvar=3000 vminpu=0.3 vlowpu=0.1", "Solve tol=1e-6")
    assert not stock(path).Solution.Converged()
    assert drawn_kva(read(path), "load.heavy") == approx(13000 + 3000j)


@pytest.mark.parametrize("late", ["Set DefaultBaseFreq=50", "Set BaseFrequency=50", "Vsource.source.frequency=50"])
def test_a_frequency_set_too_late_is_read_as_meant(tmp_path, late):
    (early := tmp_path / "early.dss").write_text("Set DefaultBaseFrequency=50\n" + PLAIN)
    network = read(write(tmp_path, late))
    assert network.voltages == approx(read(early).voltages, abs=1e-12)
    assert warned(network, "50 Hz")


def test_divergence_names_its_likely_cause(tmp_path):
    extra = "New Generator.giant bus1=b kv=12.47 kw=900000 vminpu=0.01 vmaxpu=1000"
    assert "does without generator.giant" in refusal(write(tmp_path, extra, "Solve"))


@pytest.mark.parametrize(
    "value", ["Load.town.kw=nan", "Line.first.length=inf", "Vsource.source.pu=0", "Open Vsource.source 1"]
)
def test_no_nan_or_zero_solution_is_passed_on(tmp_path, value):
    assert refusal(write(tmp_path, value)).startswith(str(tmp_path / "master.dss"))


@pytest.mark.parametrize("lines", ["Load.town.kv=0", "Set AllowDuplicates=yes\nNew Load.town bus1=b"])
def test_an_element_that_makes_no_sense_is_named(tmp_path, lines):
    assert "load.town" in refusal(write(tmp_path, lines))


def test_controls_that_never_settle_are_named(tmp_path):
    hunting = (
        "New Capacitor.bank bus1=b kv=12.47 kvar=3000\n"
        "New CapControl.hunter element=line.second terminal=2 capacitor=bank type=voltage ptratio=60 on=123 off=124"
    )
    message = refusal(write(tmp_path, hunting, "Solve"))
    assert "do not settle" in message and "capcontrol.hunter" in message


def test_the_emf_of_a_stiff_source_gives_the_engines_power(tmp_path):
    path = write(tmp_path, "Edit Vsource.source r1=0 x1=1e-6 r0=0 x0=1e-6 angle=30")
    network = read(path)
    source, dss = network.sources[0], stock(path, "Set Tolerance=1e-10", "Solve")
    voltages = network.voltages[source.nodes]
    kw = (voltages * (source.admittance @ (source.emf - voltages)).conj()).real.sum() * network.base_kva
    assert kw == approx(-dss.Circuit.TotalPower()[0], rel=1e-6)


def test_reading_writes_nothing(tmp_path):
    (folder := tmp_path / "feeder").mkdir()
    (out := tmp_path / "out").mkdir()
    plain = read(write(folder, REGULATED))
    noisy = f"""\
Set DataPath="{out}" Editor=nothing TraceControl=yes Recorder=yes Log=yes QueryLog=yes dem=yes DIVerbose=yes
New EnergyMeter.m line.first 1 save
New Monitor.m line.first 1 0 save
New Loadshape.s npts=2 mult=[1 2] act=dblsave
Edit Loadshape.s useactual=no csvfile="{tmp_path / "shape.csv"}" action=sngsave
RegControl.reg.debugt=yes
Select RegControl.reg
~ tapdelay=2 yes
BatchEdit RegControl..* debugtrace=true
Solve
Show Voltages LN Nodes
sh taps
Export Voltages "{out / "v.csv"}"
ex currents {out / "i.csv"}
Save Circuit dir="{out}"
Plot Profile
Dump debug
FileEdit master.dss
AlignFile "{folder / "master.dss"}"
Distribute kw=10 file="{out / "gens.dss"}"
? Line.first.length
Solve mode=harmonics
Quit
"""
    (tmp_path / "shape.csv").write_text("1\n2\n")
    path = write(folder, REGULATED, noisy)
    before = sorted(tmp_path.rglob("*"))
    folder.chmod(0o555)
    try:
        with Feeder(path) as feeder:
            assert feeder.network.voltages == approx(plain.voltages, abs=1e-9)
            assert warned(feeder.network, "harmonics", "not run")
            # The engine was not even asked to write into its own folder.
            assert {each.name for each in feeder._worker.scratch.iterdir()} <= {"log", "place", "data2_copy"}
    finally:
        folder.chmod(0o755)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    "lines",
    [
        "DOScmd echo hello",
        "dos echo hello",
        "var @verb=doscmd\n@verb echo hello",
        "New Generator.g bus1=b UserModel=model.dll",
        "New object=Generator.g bus1=b userm=model.dll",
        "New Generator.g bus1=b d=1 model.dll",
        "New Generator.g bus1=b\n~ ShaftModel=model.dll",
        "New Generator.g bus1=b\nusermodel=model.dll",
        "New Generator.g bus1=b\nNew h usermodel=model.dll",
        "New Storage.s bus1=b\nSelect Line.first\nStorage.s.DynaDLL=model.dll",
        "New PVSystem.p bus1=b\nBatchEdit PVSystem..* 'usermodel'=model.dll",
    ],
)
def test_programs_and_libraries_are_refused(tmp_path, lines):
    message = refusal(write(tmp_path, lines))
    assert "which a feeder may not do" in message and f"line {6 + lines.count(chr(10))}:" in message


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252"])
def test_files_as_saved_on_windows(tmp_path, encoding, ending):
    files = {
        "My Feeder/Master.DSS": "! Süd – 2 km\n" + HEAD + 'redirect "DATA files\\loads"' + TAIL + "BusCoords XY.CSV",
        "My Feeder/Data Files/Loads.dss": "New Loadshape.s npts=2 mult=(file=..\\Shape.csv) useactual=yes\n"
        "New Line.last bus1=b bus2=Château linecode=wire\nNew Load.Café bus1=château kv=12.47 pf=1 yearly=s",
        "My Feeder/shape.csv": "40\n70\n",
        "My Feeder/xy.csv": "Château, 3.5, -2\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text.replace("\n", ending).encode(encoding))
    with Feeder(tmp_path / "My Feeder/Master.DSS") as feeder:
        network = feeder.network
        dispatch = [Injection("dg", 1, network.size - 1, -1, 300, 0)]
        (tmp_path / "My Feeder/shape.csv").write_text("40\n70\n")  # OpenDSS reads this one itself
        (tmp_path / "dispatch.dss").write_text(feeder.script(dispatch), encoding="utf-8")
        assert stock_voltages(network, tmp_path / "dispatch.dss") == approx(feeder.replay(dispatch), abs=1e-8)
    assert drawn_kva(network, "load.café").real == approx(70)
    assert (network.buses[-1].name, network.buses[-1].xy) == ("château", (3.5, -2))


def test_the_script_language_is_read_as_opendss_reads_it(tmp_path):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub/inner.dss").write_text("ne Load.inner 3 b 12.47 40 // positional\n")
    (tmp_path / "sub/later.dss").write_text("New Load.later bus1=b kv=12.47 kw=7\n")
    (tmp_path / "sub/shape.dbl").write_bytes(struct.pack("2d", 11, 13))
    path = write(
        tmp_path,
        "/* New Load.hidden bus1=b\nNew Load.hidden2 bus1=b */\n"
        "var @kw=55 @bus=b\n"
        "New Load.x bus1=@bus.2 phases = 1, kv=(12.47 3 sqrt /) kw=@kw ! comment kw=1\nmore kvar={@kw 5 /}\n"
        'New "Generator.g" 3 b 12.47 (30 2 *) 0.9\nm kva=100\n'
        "Compile sub/inner.dss\nRedirect later.dss\n"
        "New Loadshape.s npts=2 mult=(dbl=shape.dbl) useactual=yes\nNew Load.shaped bus1=b kv=12.47 yearly=s",
    )
    network = read(path)
    assert drawn_kva(network, "load.x") == approx(55 + 11j)
    assert drawn_kva(network, "load.shaped").real == approx(13)
    assert network.counts == {"generator": 1, "line": 2, "load": 5, "vsource": 1}
    assert as_written(network, path) < 1e-8


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Redirect nowhere.dss", 'cannot find "nowhere.dss"'),
        ("Redirect C:\\Models\\lines.dss", "cannot find"),
        ("Redirect \\\\server\\share\\lines.dss", "network share"),
        ("Redirect", "name of a file is missing"),
        ("Redirect .", "a folder"),
        ("Redirect MASTER.dss", "circular Redirect: master.dss -> master.dss"),
        ("Nwe Load.x bus1=b", 'unknown command "nwe"; did you mean "new"'),
        ("New", "Class.name"),
        ("New Laod.x bus1=b", 'unknown class of element "laod"'),
        ("New Load.x bus1=b kilowatts=3", "kilowatts"),
        ("New Generator.x bus1=b kilowatts=3", "kilowatts"),
        ("New Load.x bus1=b kw=3x", "3x"),
        ("New Line.x bus1=b bus2=c linecode=none7", "none7"),
        ("New Loadshape.s npts=2 mult=(file=gone.csv)", 'cannot find "gone.csv"'),
        ("Set Colour=red", 'unknown option "colour"'),
        ("Solve mode=yearly", "8760 time steps"),
        ("Solve mode=autoadd", "autoadd"),
    ],
)
def test_a_fault_has_its_file_line_and_cause(tmp_path, line, cause):
    message = refusal(write(tmp_path, line))
    assert message.startswith(f"{tmp_path / 'master.dss'}, line 6: ") and cause in message


def test_a_fault_in_an_included_file_names_that_file(tmp_path):
    (tmp_path / "loads.dss").write_text("\n! loads\nRedirect master.dss\n")
    assert "loads.dss, line 3: circular" in refusal(write(tmp_path, "Redirect loads.dss"))


@pytest.mark.parametrize("text", ["", "! nothing\n", "New Load.x bus1=b", "Solve", "~ kw=3", "Set LoadMult=2"])
def test_a_file_without_a_circuit(tmp_path, text):
    (path := tmp_path / "part.dss").write_text(text)
    message = refusal(path)
    assert message.startswith(str(path)) and "circuit" in message.lower().removeprefix(str(path).lower())


def test_limits_on_nesting_and_size(tmp_path):
    for depth in range(interpreter.MAX_DEPTH):
        (tmp_path / f"{depth}.dss").write_text(f"Redirect {depth + 1}.dss\n")
    assert "nested more than" in refusal(write(tmp_path, "Redirect 0.dss"))
    for depth in range(20):
        (tmp_path / f"{depth}.dss").write_text(f"Redirect {depth + 1}.dss\n" * 2 * (depth < 19))
    assert f"more than {interpreter.MAX_FILES} files" in refusal(write(tmp_path, "Redirect 0.dss"))
    assert "variables expand" in refusal(write(tmp_path, "var @a=1\n" + "var @a=[@a @a]\n" * 40))
    with (tmp_path / "huge.dss").open("wb") as file:
        file.truncate(2**29)
    assert "above the limit" in refusal(write(tmp_path, "Redirect huge.dss"))


def test_a_short_simulation_ends_as_a_snapshot(tmp_path):
    shape = "New Loadshape.day npts=2 interval=12 mult=[0.2 0.3]\nLoad.town.daily=day"
    network = read(write(tmp_path, shape, "Solve mode=daily"))
    assert drawn_kva(network, "load.town") == approx(900 + 300j)
    assert warned(network, "daily mode", "snapshot")


def test_what_leaves_the_circuit_as_it_is_only_warns(tmp_path):
    network = read(write(tmp_path, after="Set DataPath=D:\\Reports\nBusCoords gone.csv\nEdit Load.twon kw=3"))
    assert warned(network, "load.twon", "line 11")
    assert warned(network, "line 9", "no folder") and warned(network, "line 10", "coordinates")


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (b"", ""),
        (b"a\r\r\nb\x1a", "a\nb"),
        (b"a\0\0\r\nb\0", "a\nb"),
        (b"\xef\xbb\xbfa\n\xef\xbb\xbfb", "a\nb"),
        (b"\x80 \x81 \xe9", "€ \x81 é"),
    ],
)
def test_text_is_cleaned(tmp_path, content, text):
    (path := tmp_path / "file").write_bytes(content)
    assert read_text(path) == text


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b"PK\x03\x04", "not a text file"), (b"1\x002.5\n", "not"), (b"\xff\xfea\0b", "damaged")],
)
def test_what_is_not_text_is_refused(tmp_path, content, cause):
    path = tmp_path / "file.dss"
    if content:
        path.write_bytes(content)
    assert refusal(path).startswith(str(path)) and cause in refusal(path)
