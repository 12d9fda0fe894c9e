"""Files in code pages, under other names, and with slips of the keyboard: read rightly, or with a word said."""

import pandas as pd
import pytest
from small_feeders import HEAD, PLAIN, TAIL, read, stock, warned, write

import feeder3ph
from feeder3ph import Grid, Study
from feeder3ph.io.inputs import load
from feeder3ph.io.opendss import Feeder, Injection
from feeder3ph.io.scenarios import read_scenarios
from feeder3ph.io.study_file import draft, read_study
from feeder3ph.io.table import read_table
from feeder3ph.support.errors import InputError

NAMES = {"cp1252": "Süd", "cp1250": "Plzeň", "cp1251": "Завод", "gbk": "电站", "cp932": "発電所", "cp949": "발전소"}
STUDY = "feeder = 'master.dss'\nder_file = 'ders.csv'\nload_scale = 1\ngrid.price = 0.1\n"
DERS = "name,bus,p_max_kw,price,notes\ndg,b,10,0,\n"


@pytest.fixture
def study(tmp_path):
    write(tmp_path)
    (tmp_path / "ders.csv").write_text(DERS)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.mark.parametrize(("page", "name"), NAMES.items())
@pytest.mark.parametrize(
    ("file", "named", "remarked", "line"),
    [
        ("study.toml", STUDY + "limits.bus.'{}'.vmin = 0.9", STUDY + "# {}", 5),
        ("ders.csv", DERS + "{},a,10,0,", DERS + "other,a,10,0,{}", 3),
    ],
)
def test_a_guessed_code_page_draws_a_warning_where_it_decides_a_name(study, page, name, file, named, remarked, line):
    for text, encoding, count in (remarked, page, 0), (named, "utf-8", 0), (named, page, 1):
        study.with_name(file).write_bytes(text.format(name).encode(encoding))
        warnings = draft(study)[1].warnings
        assert len(warnings) == count
    assert f"{file}, line {line}" in warnings[0] and "save the file as UTF-8" in warnings[0]


def test_a_syntax_error_is_traced_to_the_code_page(study):
    study.write_bytes((STUDY + 'grid.bus = "表示"').encode("cp932"))  # the second byte is a backslash
    with pytest.raises(InputError, match="line 5: text that is not UTF-8"):
        read_study(study)


def test_a_stray_byte_does_not_garble_the_rest(study):
    study.with_name("ders.csv").write_bytes((DERS + "Завод,a,10,0,").encode() + b"20 \xb0C")
    drafted, faults = draft(study)
    assert (drafted.der[1].name, faults.warnings) == ("Завод", [])


def test_the_warning_of_each_kind_of_file_reaches_a_sweeps_rows(study):
    texts = {
        "master.dss": HEAD + "New Load.Завод bus1=b kv=12.47 kw=5" + TAIL,
        "study.toml": STUDY + "der = [{name='Завод', bus='a', p_max_kw=1, price=0}]",
        "ders.csv": DERS + "Цех,a,10,0,",
        "day.csv": "scenario,load_scale\nНочь,0.5",
    }
    for file, text in texts.items():
        study.with_name(file).write_bytes(text.encode("cp1251"))
    (warnings,) = feeder3ph.sweep(study, study.with_name("DAY.csv"), method="local").warnings
    assert [warnings.count(f"{file}, line") for file in texts] == [1] * 4


@pytest.mark.parametrize("line", ["New Line.new bus1=b bus2=Завод linecode=wire", "Redirect Завод.dss"])
def test_a_name_that_is_not_found_is_traced_to_the_code_page(study, line):
    study.with_name("master.dss").write_bytes(("! Цех\n" + HEAD + line + TAIL).encode("cp1251"))
    study.write_bytes((STUDY + "limits.bus.'Завод'.vmin = 0.9").encode())
    with pytest.raises(InputError, match=r"master\.dss, line 7: text that is not UTF-8"):
        load(study)


@pytest.mark.parametrize(("page", "name"), [("cp1252", "Émile"), ("cp1251", "Завод"), ("utf-8", "Émile")])
def test_the_exported_script_injects_at_the_feeders_own_bus(tmp_path, page, name):
    (path := tmp_path / "master.dss").write_bytes(
        f"{HEAD}New Line.x bus1=b bus2={name} linecode=wire{TAIL}".encode(page)
    )
    with Feeder(path) as feeder:
        dispatch = [Injection("dg", 1, feeder.network.size - 1, -1, 300, 0)]
        (exported := tmp_path / "dispatch.dss").write_text(script := feeder.script(dispatch), encoding="utf-8")
        volts = abs(feeder.replay(dispatch)) * 12470 / 3**0.5
    assert stock(exported).Circuit.AllBusVMag() == pytest.approx(volts, rel=1e-8)
    assert ("Redirect" in script) == (page == "utf-8")


def test_a_script_may_have_any_suffix(tmp_path):
    (path := tmp_path / "Master.txt").write_text("// exported\n" + PLAIN)
    assert read_study(path).feeder == path


def test_a_file_of_the_wrong_kind_or_name_is_called_so(study):
    study.with_name("day.xlsx").write_bytes(b"PK\x03\x04\x14\x00")
    for name, words in ("day.xlsx", "save the sheet as CSV"), ("dayy.xlsx", 'did you mean "day.xlsx"'):
        with pytest.raises(InputError, match=words):
            read_scenarios(study.with_name(name), read_study(study))
    with pytest.raises(InputError, match="a table, not a study"):
        read_study(study.with_name("ders.csv"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("New Load.x bus1=b kw=35O", 'line 6: this is not a number: "35O"$'),
        ("New Load.x bus1=b conn=triangle", 'line 6: Could not match .* "triangle"$'),
        ("New Laod.x bus1=b", 'did you mean "load"'),
        ("Set LaodMult=1", 'did you mean "loadmult"'),
        ("Redirect Mastr.dss", 'did you mean "master.dss"'),
    ],
)
def test_a_slip_in_a_script_gets_a_short_message(tmp_path, line, words):
    with pytest.raises(InputError, match=words):
        read(write(tmp_path, line))


def test_a_decimal_comma_in_a_script_draws_a_warning(tmp_path):
    assert warned(read(write(tmp_path, "New Load.x bus1=b kv=12.47 kw=350,5 pf=0.9")), "kw=350,5", "line 6")
    assert not read(write(tmp_path, "New Load.x bus1=b, kv=12.47,kw=350, pf=0.9 ! was kw=1,5 then")).warnings


@pytest.mark.parametrize(
    ("first", "skipped"), [("# old", True), ("#old", True), ("#2", False), ("#N/A", False), ("#REF!", False)]
)
def test_a_row_that_is_commented_out_is_skipped_with_a_warning(tmp_path, first, skipped):
    (tmp_path / "t.csv").write_text(f"# DERs by name, bus, size\nname,bus,kw\n{first},b5,100\nnew,b6,10\n")
    table = read_table(tmp_path / "t.csv", ("bus",), lambda column, cell: [])
    assert [row.cells["name"] for row in table.rows] == [first, "new"][skipped:]
    assert ["line 3" in warning for warning in table.warnings] == [True] * skipped


def test_a_series_of_prices_is_read_by_phase():
    study = Study("ieee13", grid=Grid(price=pd.Series({3: 0.5, 1: 0.1, 2: 0.2})))
    assert read_study(study).grid.price == (0.1, 0.2, 0.5)
