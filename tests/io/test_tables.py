"""What holds for every table that is read, and the limits on every kind of file."""

import pandas as pd
import pytest

import feeder3ph
from feeder3ph import InputError, Study
from feeder3ph.io import table, text
from feeder3ph.io.scenarios import read_scenarios
from feeder3ph.io.study_file import read_study


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"


def read(path, content=None, encoding="utf-8"):
    if content is not None:
        path.write_bytes(content.encode(encoding))
    return table.read_table(path, ("bus",), lambda *_: [], index="name")


def cells(found):
    assert not any(row.fault for row in found.rows)
    return [row.cells for row in found.rows]


@pytest.mark.parametrize("delimiter", table.DELIMITERS)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_quoted_cell_may_hold_line_breaks(path, delimiter, end):
    content = 'name,bus,notes\n"west\nroof",1, "a 3"" pipe\n\n# 2021" \nb,2,\n'
    found = read(path, content.replace(",", delimiter).replace("\n", end))
    assert cells(found) == [{"name": "west roof", "bus": "1"}, {"name": "b", "bus": "2"}]
    assert [row.line for row in found.rows] == [2, 6] and not found.warnings


@pytest.mark.parametrize("rest", ["b,2,\n", 'b,2,"new"\nc,3,\n', "b,2,\n" * 50_000], ids=range(3))
def test_a_stray_quote_swallows_no_rows(path, rest):
    with pytest.raises(InputError, match=r"line 2: .*quote"):
        read(path, 'name,bus,notes\na,1,"old\n' + rest)


def test_two_ditto_marks_draw_a_warning(path):
    assert "looks like a row" in read(path, 'name,bus,notes\na,1,"\nb,2,"\n').warnings[0]


def test_the_index_of_a_frame_is_skipped(path):
    frame = pd.DataFrame({"name": ["a", "b"], "bus": ["x", "y"]}, index=[7, 3])
    wanted = frame.to_dict("records")
    frame.reset_index().to_csv(path, sep=";")
    assert cells(read(path)) == wanted
    for _ in range(3):  # each round trip adds a column
        frame.to_csv(path)
        assert cells(read(path)) == wanted and not read(path).warnings
        frame = pd.read_csv(path)
    assert "column 1 has no name" in read(path, ",name,bus\nold,a,x\n").warnings[0]


def test_an_index_stands_for_missing_names(path):
    assert cells(read(path, ",bus\na,x\n")) == [{"name": "a", "bus": "x"}]
    assert cells(read(path, ",bus\n0,x\n")) == [{"bus": "x"}]
    study = read_study("ieee4")
    for index in ["night", "noon"], None:
        (frame := pd.DataFrame({"load_scale": [0.5, 1.0]}, index=index)).to_csv(path)
        assert read_scenarios(path, study) == read_scenarios(frame, study)


@pytest.mark.parametrize(
    ("yes", "no", "page"),
    [
        ("WAHR", "FALSCH", "cp1252"),
        ("Vrai", "faux", "cp1252"),
        ("VERDADERO", "FALSO", "cp1252"),
        ("TOSI", "EPÄTOSI", "cp1252"),
        ("PRAWDA", "FAŁSZ", "cp1250"),
        ("ИСТИНА", "ЛОЖЬ", "cp1251"),
        ("DOĞRU", "YANLIŞ", "cp1254"),
        ("1.0", "0.0", "ascii"),
    ],
)
def test_true_and_false_in_excels_languages(path, yes, no, page):
    for encoding in "utf-8", page:
        path.write_text(f"name;bus;p_max_kw;price;balanced\na;671;1;1;{yes}\nb;671;1;1;{no}", encoding)
        assert [der.balanced for der in read_study(Study("ieee13", der_file=path)).der] == [True, False]


def test_another_word_is_not_taken_for_a_flag(path):
    path.write_text("name,bus,p_max_kw,price,balanced\na,671,1,1,perhaps")
    with pytest.raises(InputError, match=r'line 2: der.a.balanced: "perhaps" is neither'):
        read_study(Study("ieee13", der_file=path))


@pytest.mark.parametrize(
    ("head", "line", "count", "limit"),
    [
        ("bus\n", "1\n", table.MOST_ROWS + 1, "100,000 rows"),
        ("bus\n", "1" + "," * 999 + "\n", 2001, "2,000,000 cells"),
        ("bus", ",", 10**6, "1,000,000 characters"),
        ("bus\n", "\n", text.MAX_LINES, "2,000,000"),
    ],
    ids=range(4),
)
def test_a_table_has_limits(path, head, line, count, limit):
    with pytest.raises(InputError, match=rf"table\.csv.*limit of {limit}"):
        read(path, head + line * count)


def test_empty_rows_do_not_count(path):
    assert len(read(path, "name,bus\na,1\n" + ",\n" * (table.MOST_ROWS + 1)).rows) == 1


@pytest.mark.parametrize(
    ("name", "megabytes", "reader"),
    [
        ("table.csv", 32, read),
        ("study.toml", 8, feeder3ph.solve),
        ("case.m", 64, feeder3ph.solve),
        ("master.dss", 256, feeder3ph.solve),
        ("result.json", 1024, feeder3ph.load_result),
    ],
)
def test_a_file_above_its_limit_is_refused_unread(tmp_path, name, megabytes, reader):
    with (tmp_path / name).open("wb") as file:
        file.truncate(megabytes * 2**20 + 1)  # it takes no room
    with pytest.raises(InputError, match=f"{name}.*limit of {megabytes:,} MB"):
        reader(tmp_path / name)


def test_a_key_of_endless_parts_is_refused(tmp_path):
    (tmp_path / "study.toml").write_text("\n" + 'a."b".' * 100 + "c = 1")
    with pytest.raises(InputError, match=r"line 2: .*limit of 50 parts"):
        read_study(tmp_path / "study.toml")
