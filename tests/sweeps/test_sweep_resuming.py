"""A sweep resumes on any processor and in any later version, but never on other inputs."""

import json
import shutil
from dataclasses import field, make_dataclass, replace
from pathlib import Path

import pytest

import feeder3ph
from feeder3ph import InputError
from feeder3ph.io.inputs import load
from feeder3ph.io.scenarios import read_scenarios
from feeder3ph.io.study_file import read_study
from feeder3ph.study.options import Options
from feeder3ph.sweeps import fingerprint, format1

# Two of its four scenarios were solved: "light", and "tight", which is infeasible.
UNFINISHED = Path(__file__).parents[1] / "stored/format1/unfinished"
OPTIONS = {"gap": 0.002, "seed": 3}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("feeder3ph.report.sweep_page.sweep_report", lambda *_: "")
    return shutil.copytree(UNFINISHED, tmp_path / "sweep")


@pytest.fixture
def other_processor(monkeypatch):
    monkeypatch.setattr(format1, "_of_feeder", lambda _: "rounded otherwise")


def resume(folder, **options):
    told = []
    inputs = folder / "study.toml", folder / "scenarios.csv"
    return feeder3ph.sweep(*inputs, folder, progress=told.append, **OPTIONS | options), told[0].done


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_format_1_sweep_is_finished_on_another_processor(folder, other_processor):
    before = (folder / "sweep.journal").read_bytes()
    sweep, kept = resume(folder)
    assert kept == 1 and list(sweep.status) == ["optimal", "infeasible", "optimal", "optimal"]
    assert sweep.cost[0] == json.loads(before.splitlines()[1][9:])[1]["cost"]
    assert (folder / "sweep.journal").read_bytes().startswith(before)
    assert resume(folder)[1] == 3


@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("loads.dss", "kw=900", "kw=900.1", "other voltages"),
        ("master.dss", "length=1 ", "length=1.01 ", "other voltages"),
        ("master.dss", "Redirect", "New Line.spur bus1=c bus2=d linecode=wire\nRedirect", "other nodes"),
        ("master.dss", "normamps=10", "normamps=9", "breaks a limit"),
        ("master.dss", "normamps=10", "normamps=12", "no longer the optimum"),
        ("loads.dss", "pmpp=150", "pmpp=170", "no longer the optimum"),
        ("study.toml", "vmin = 0.96", "vmin = 0.95", "the study changed"),
        ("scenarios.csv", "1.3", "1.4", "the scenarios changed"),
    ],
)
def test_a_format_1_sweep_refuses_other_inputs(folder, name, old, new, said):
    edit(folder / name, old, new)
    with pytest.raises(InputError, match=f"other inputs.*{said}"):
        resume(folder)
    assert (folder / "sweep.journal").read_bytes() == (UNFINISHED / "sweep.journal").read_bytes()


def with_later_field(value, later):
    kind = type(value)
    grown = make_dataclass(kind.__name__, [("later", int, field(default=0, kw_only=True))], bases=(kind,), frozen=True)
    return grown(**{name: getattr(value, name) for name in kind.__dataclass_fields__}, later=later)


def test_later_fields_change_no_digest_until_a_user_sets_them():
    stored = json.loads((UNFINISHED / "sweep.journal").read_bytes().splitlines()[0][9:])["inputs"]
    written, options = read_study(UNFINISHED / "study.toml"), Options(**OPTIONS)
    with load(written) as inputs:
        scenarios, network = read_scenarios(UNFINISHED / "scenarios.csv", inputs.study), inputs.feeder.network
        now = fingerprint.of_inputs(written, inputs) | fingerprint.of_request(scenarios, options)
        for later in 0, 1:
            study = replace(written, grid=with_later_field(written.grid, later))
            old = format1.digests(study, inputs, scenarios, with_later_field(options, later))
            new = fingerprint.of_inputs(study, inputs)
            new |= fingerprint.of_request(scenarios, with_later_field(options, later))
            for part in "study", "scenarios", "options":
                assert (old[part] == stored[part]) == (new[part] == now[part]) == (not later or part == "scenarios")
    assert format1._digest(with_later_field(network.terminals[0], 7)) == format1._digest(network.terminals[0])


def test_only_what_a_feeder_says_counts(folder):
    def digest():
        with load(folder / "study.toml") as inputs:
            return fingerprint.of_inputs(inputs.study, inputs)["feeder"]

    loads, shape = folder / "loads.dss", folder / "shape.csv"
    shape.write_text("1\n0.5\n")
    text = loads.read_text() + 'New "Loadshape.day!" npts=2 interval=1 mult=(file=shape.csv)\n'
    loads.write_text(text)
    first = digest()
    loads.write_text("/* notes\n*/\n" + text.replace("\n", "  ! why\r\n\r\n").replace(" kv", "\t kv"), "utf-16")
    assert digest() == first
    loads.write_text(text.replace("interval=1", "interval=2"))
    assert digest() != first
    loads.write_text(text)
    shape.write_text("1\n0.6\n")
    assert digest() != first
