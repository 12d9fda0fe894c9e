"""What a wrong study is told. A case is a study's text and, for each fault, its line and what it must say."""

import subprocess
import sys

import numpy as np
import pytest

from feeder3ph.io.inputs import load
from feeder3ph.io.study_file import read_study
from feeder3ph.study import Bid, Block, Der, Grid, Limits, Study
from feeder3ph.support.errors import InputError

START = 'feeder = "ieee13"\ngrid.price = 0.1\n'
DER = '[[der]]\nname = "a"\nbus = "671"\n'
PRICED = DER + "price = 0.1\np_max_kw = 10\n"

# Lines count from the case's own first line.
CASES = [
    ("load_scal = 1", [(1, 'load_scal: unknown key; did you mean "load_scale"?')]),
    ("vmin = 0.9", [(1, "it belongs in [limits]")]),
    ("[limits]\nload_scale = 2", [(2, "it belongs above the first [table]")]),
    ("load_scale = nan", [(1, "finite")]),
    ("load_scale = -1", [(1, "at least 0")]),
    ("load_scale = true", [(1, "must be a number")]),
    ('load_scale = "1"', [(1, "without quotes")]),
    ('objective = "loses"', [(1, 'did you mean "losses"?')]),
    ("limits = 3", [(1, "must be a table")]),
    ('der = "ders.csv"', [(1, "der_file")]),
    ('der_file = "none.csv"', [(1, "there is no file")]),
    ('grid.bus = "6500"', [(1, 'grid.bus: there is no bus "6500"; did you mean "650"?')]),
    ("grid.q_price = [0,5]", [(1, "not a list of 2")]),
    ("grid.import_max_kw = inf", [(1, "finite")]),
    ("[limits]\nvmax = 0.9\nvmin = 1.0", [(3, "above vmax")]),
    ("[limits]\nvmin = 1.06", [(2, "above vmax")]),
    ("[limits]\nvmin = 0\nvmax = 105\nunbalance = 2", [(2, "above 0"), (3, "per unit"), (4, "2% is 0.02")]),
    ("[limits]\nvmin = 0.9\nVmin = 0.8", [(2, "given twice")]),
    ("[limits.bus.671]\nvmax = 0.9", [(1, "bus 671 would lie in 0.95..0.9")]),
    ("[limits.bus]\n671.vmax = 1\n6710.vmax = 1", [(3, 'did you mean "671"?')]),
    ("[limits.kva]\n650632 = 1300", [(2, 'did you mean "line.650632"?')]),
    ("[limits.amps]\nline.650632 = 0", [(2, "above 0")]),
    ('limits.ratings = ["cable.*"]', [(1, 'there is no element "cable.*"')]),
    ("[taps]\nreg1 = 9\nreg11 = 1.0", [(2, "not a tap position"), (3, 'did you mean "reg1"?')]),
    (DER + "price = 1\np_max = 10", [(5, 'der.a.p_max: unknown key; did you mean "p_max_kw"?')]),
    (DER, [(1, "p_max_kw: is missing"), (1, "price: is missing")]),
    ("[[der]]\nprice = 1\np_max_kw = 1", [(1, "der[1].name: is missing"), (1, "der[1].bus: is missing")]),
    (PRICED + PRICED.replace('"a"', '"A"'), [(7, "has this name")]),
    (PRICED + "p_min_kw = 11", [(6, "11 is above p_max_kw, 10")]),
    (PRICED + "q_min_kvar = 5", [(6, "5 is above q_max_kvar, 0")]),
    (PRICED + "q_max_kvar = -5", [(6, "negative")]),
    (PRICED + "p_min_kw = 8\nkva = 5", [(7, "below the 8 kVA")]),
    (PRICED + "p_min_kw = -1\npower_factor = 0.9", [(7, "not a convex limit")]),
    (PRICED + "power_factor = 90", [(6, "at most 1")]),
    (PRICED + "quadratic = -1", [(6, "not convex")]),
    (PRICED + "balanced = 'yes'", [(6, "true or false")]),
    (PRICED + 'conn = "star"', [(6, "choose from wye, delta")]),
    (PRICED + "blocks = [[10, 0.1]]", [(4, "one or the other")]),
    (DER + "blocks = [[10, 0.2], [10, 0.1]]", [(4, "cheapest block first")]),
    (DER + "blocks = [10, 0.2]", [(4, "pairs")]),
    (DER + "blocks = [[10, 0.2]]\np_max_kw = 11", [(5, "beyond the blocks")]),
    ("der_price_scale = -1\n" + DER + "blocks = [[1, 0.1], [1, 0.2]]", [(1, "concave")]),
    (DER.replace("der", "bid") + "blocks = [[10, 0.1], [10, 0.2]]", [(4, "dearest block first")]),
    (PRICED.replace('"671"', "671.1"), [(3, "text in quotes")]),
    (PRICED.replace("671", "611.1"), [(3, "bus 611 has phases 3")]),
    (PRICED.replace("671", "671.1.1"), [(3, "twice")]),
    (PRICED.replace("671", "611") + 'conn = "delta"', [(3, "too few for a delta connection")]),
    (PRICED.replace("671", "646.2.3") + 'conn = "delta"', [(3, 'write "646.2"')]),
    ('grid.bus = "650"\n' + PRICED.replace("671", "sourcebus"), [(4, "upstream of the metered bus")]),
    ('[[der]]\nelement = "pvsystem.*"', [(2, "there is no generator")]),
    (
        "der = [\n  { name = 'a', bus = '671', p_max_kw = 1, price = [1, 2, 3] },  # ] = {\n"
        "  { name = 'b', bus = '67l', p_max_kw = 1, price = [1, nan, 3], kav = 2 },\n]\n[limit]\n",
        [(3, "der.b.price: must be a finite"), (3, 'did you mean "kva"'), (5, '"limits"'), (3, 'no bus "67l"')],
    ),
    ("load_scale = 0,5", [(1, "decimal point")]),
    ("grid.q_price = [0.1, .2, 0.1]", [(1, "a digit on each side")]),
    ("controls.taps = [reg1, reg2]", [(1, "text needs quotes")]),
    ("objective = losses", [(1, "text needs quotes")]),
    ("objective = “losses”", [(1, "straight quotes")]),
    ('der_file = "data\\ders.csv"', [(1, "write a path with /")]),
    ('der_file = "data\\new.csv"', [(1, "control character")]),
    ("grid.price = 0.2", [(1, "already given")]),
]


@pytest.mark.parametrize(("text", "expected"), CASES)
def test_each_fault_is_told_once_with_its_line(tmp_path, text, expected):
    path = tmp_path / "study.toml"
    path.write_text(START + text + "\n", encoding="utf-8")
    with pytest.raises(InputError) as caught:
        load(path)
    assert len(caught.value.faults) == len(expected), caught.value
    for fault, (line, words) in zip(caught.value.faults, expected, strict=True):
        assert fault.startswith(f"{path}, line {line + 2}: ") and words in fault


def test_a_study_built_in_code_gets_the_same_checks():
    der = Der(name="a", bus="6711", p_min_kw=5, p_max_kw=1, price=float("nan"))
    with pytest.raises(InputError) as caught:
        load(Study("ieee13", der=[der], limits=Limits(vmin="low")))
    keys = {fault.split(": ")[1] for fault in caught.value.faults}
    assert keys == {"der.a.bus", "der.a.p_min_kw", "der.a.price", "limits.vmin", "grid.price"}


def test_code_and_a_file_give_the_same_study(tmp_path):
    path = tmp_path / "study.toml"
    text = 'Feeder = " IEEE13"\n[GRID]\nprice = [1, 2, 3]\nbus = 650\n[limits.kva]\nline.650632 = 900\n'
    path.write_text(text + '[[bid]]\nname = "b"\nbus = 671\nconn = "Delta"\nblocks = [{kw = 5, price = 2}]', "utf-16")
    grid, limits = Grid(price=np.arange(1, 4), bus="650"), Limits(kva={"line.650632": np.int64(900)})
    study = Study("ieee13", grid=grid, limits=limits, bid=[Bid(name="b", bus="671", conn="delta", blocks=[(5, 2)])])
    assert read_study(path) == read_study(study) == read_study(read_study(study))
    assert read_study(path).bid[0].blocks == (Block(kw=5, price=2),)


def test_the_feeder_is_found_beside_the_study_as_windows_would(tmp_path):
    (tmp_path / "Net").mkdir()
    (tmp_path / "Net" / "Master.DSS").touch()
    (tmp_path / "study.toml").write_text("feeder = 'net\\master.dss'")
    assert read_study(tmp_path / "study.toml").feeder == tmp_path / "Net" / "Master.DSS"


@pytest.mark.parametrize(("source", "words"), [("ieee12", 'did you mean "ieee123"'), (".", "folder"), (3, "a path")])
def test_a_study_that_is_not_there(source, words):
    with pytest.raises(InputError, match=words):
        read_study(source)


def test_a_feeders_faults_join_the_studys(tmp_path):
    (tmp_path / "empty.m").touch()
    with pytest.raises(InputError, match=r"(?s)load_scale.*mpc\.bus is missing"):
        load(Study(tmp_path / "empty.m", load_scale=-1))


def test_reading_a_study_does_not_load_numpy():
    code = "import sys, feeder3ph.io.inputs as m; m.draft('ieee13'); print('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False"
