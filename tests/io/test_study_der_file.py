"""DER files as people save them."""

import pandas as pd
import pytest

from feeder3ph.io.study_file import read_study
from feeder3ph.study import Der, Study
from feeder3ph.support.errors import InputError

CLEAN = "name,bus,p_max_kw,price,blocks,balanced\nSüd,671.1,1250.5,0.125,,\nb,675,,,10@0.1 20@0.25,true\n"
DERS = (
    Der(name="Süd", bus="671.1", p_max_kw=1250.5, price=0.125),
    Der(name="b", bus="675", blocks=((10, 0.1), (20, 0.25)), balanced=True),
)
GERMAN = CLEAN.replace(",", ";").replace("0.", "0,")


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "ders.csv").write_bytes(text.encode(encoding))
    return read_study(Study("ieee13", der_file=tmp_path / "ders.csv")).der


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        GERMAN,
        "sep=;\r\n" + GERMAN.replace("1250,5", "1.250,5").replace("\n", ";;\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", ",Notes\n"),
        CLEAN.replace("1250.5", '"1,250.5"'),
        "Our DERs, 2031\n\n" + CLEAN.replace("\n", "\n,,,\n") + "# checked\n",
        CLEAN.replace(",", " , ").replace("p_max_kw", "P_Max_kW").replace("true", "YES"),
    ],
)
def test_every_spelling_gives_the_clean_files_ders(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == DERS


def test_a_frame_of_ders_is_read_like_a_file():
    frame = pd.DataFrame([{key: value for key, value in vars(der).items() if value} for der in DERS])
    for given in frame, frame.set_index("name"), frame.convert_dtypes():
        assert read_study(Study("ieee13", der=given)).der == DERS


def test_a_phases_price_overrides_the_general_one(tmp_path):
    assert read(tmp_path, "name,bus,p_max_kw,price,price.2\na,671,1,0.1,0.2")[0].price == (0.1, 0.2, 0.1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name;bus;p_max_kw;price\na;671;1.250;1", 'line 2: der.a.p_max_kw: "1.250" could be 1.25 or 1250'),
        ("name;bus;p_max_kw;price\na;671;1.250;0,1", "could be 1.25 or 1250"),
        ('name,bus,p_max_kw,price\na,671,"1,250",0.1', "could be 1.25 or 1250"),
        ("name,bus,p_max_kw,price\na,671,50,0,1", "line 2: this row has a cell that no column heads"),
        ("name,bus,p_max_kw,price,kva\na,671,50,0,1,", "decimal comma"),
        ("name,bus,p_max_kw,price\na,671,50 kW,1", '"50 kW" is not a number'),
        ("name,bus,p_max_kw,price\na,671,50 100,1", "is not a number"),
        ("name,bus,p_max_kw,price\n\na,671,50,", "line 3: der.a.price: is missing"),
        ("name,bus,p_max_kw,price.1\na,671,50,1", "phase 2 has none"),
        ("name,bus,blocks\na,671,50", "kW@price"),
        ("name,bus,pmax_kw", 'line 1: unknown column "pmax_kw"; did you mean "p_max_kw"?'),
        ("name,bus", "there is no DER"),
        ("name,bus,p_max_kw,price\na,671,50,1\nTotal,671,50,1", "line 3: this row looks like a spreadsheet's totals"),
        ("name,bus,Bus", 'two columns "bus"'),
        ('name,bus\n"a,671\nb,675', "close its quote"),
        ("", 'a "bus" or "element" column'),
    ],
)
def test_what_is_in_doubt_is_named(tmp_path, text, words):
    with pytest.raises(InputError) as caught:
        read(tmp_path, text)
    (fault,) = caught.value.faults
    assert words in fault and "ders.csv" in fault
