"""Scenarios from files, frames and grids, and what they do to a study."""

import pandas as pd
import pytest

from feeder3ph.io.scenarios import Scenario, apply, grid_of, read_scenarios
from feeder3ph.study import Bid, Der, Grid, Study
from feeder3ph.support.errors import InputError

STUDY = Study(
    "ieee13",
    grid=Grid(price=0.1),
    der=[
        Der(name="PV.east", bus="671", p_max_kw=50, price=[1, 2, 3]),
        Der(name="PV.west", bus="675", p_max_kw=50, price=4),
        Der(name="diesel", bus="680", blocks=[(10, 1), (10, 2)]),
    ],
    bid=[Bid(name="pump", bus="633", max_kw=5, price=1)],
)
EXPECTED = [Scenario("low", {"load_scale": 0.5}), Scenario("dear", {"load_scale": 1.025, "der.PV.east.price.2": 7})]
RECORDS = [{"scenario": each.name, **each.values} for each in EXPECTED]


def read(tmp_path, text):
    (tmp_path / "scenarios.csv").write_text(text)
    return read_scenarios(tmp_path / "scenarios.csv", STUDY)


@pytest.mark.parametrize(
    "text",
    [
        "scenario,load_scale,der.PV.east.price.2\nlow,0.5,\ndear,1.025,7\n",
        "Winter runs\n\nScenario ; LOAD_SCALE ; der.pv.EAST.price.2\nlow;0,5\n;;\ndear;1,025;7",
    ],
)
def test_a_file(tmp_path, text):
    assert read(tmp_path, text) == EXPECTED


@pytest.mark.parametrize(
    "source", [RECORDS, EXPECTED, pd.DataFrame(RECORDS), pd.DataFrame(RECORDS).set_index("scenario").convert_dtypes()]
)
def test_a_frame_or_a_list(source):
    assert read_scenarios(source, STUDY) == EXPECTED


def test_rows_without_names_are_numbered():
    assert read_scenarios([{"load_scale": 2}], STUDY) == [Scenario("1", {"load_scale": 2})]
    assert read_scenarios(pd.DataFrame({"load_scale": [2]}, index=["x"]), STUDY) == [Scenario("x", {"load_scale": 2})]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("bad,high,", 'line 3: load_scale: "high" is not a number'),
        ("bad,nan,", "is not a number"),
        ("bad,1e999,", "not a finite number"),
        ("bad,0,5,1", "no column heads"),
        (",1,", "has no name"),
        ("bad,-1,", "load_scale: must be at least 0"),
        ("bad,,-5", "der.PV.west.p_min_kw: 0 is above p_max_kw, -5"),
    ],
)
def test_a_bad_row_spoils_only_itself(tmp_path, row, words):
    before, bad, after = read(tmp_path, f"scenario,load_scale,der.pv.west.p_max_kw\na,1,\n{row}\nb,2,\n")
    assert [apply(STUDY, each).load_scale for each in (before, after)] == [1, 2]
    with pytest.raises(InputError, match=words):
        apply(STUDY, bad)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("scenario,load_scal\na,1", 'did you mean "load_scale"'),
        ("scenario,der.pv.eastt.price\na,1", 'did you mean "PV.east"'),
        ("scenario,der.diesel.p_max\na,1", 'did you mean "p_max_kw"'),
        ("scenario,der.diesel.price\na,1", "has blocks"),
        ("scenario,der.diesel.kva.1\na,1", "only a price"),
        ("scenario,grid.price.4\na,1", "unknown column"),
        ("scenario,load_scale\na,1\na,2", 'two scenarios are called "a"'),
        ("scenario,load_scale\n", "there is no scenario"),
        ("load_scale\n1", '"scenario" column'),
    ],
)
def test_what_refuses_the_whole_file(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)


def test_the_narrower_column_has_the_last_word():
    values = {"grid.price.2": 9, "grid.price": 5, "der.pv.east.price.1": 8, "der.PV.west.kva": 70, "der.*.kva": 60}
    study = apply(STUDY, Scenario("x", values | {"bid.pump.price": 2, "limits.vmax": 1.1, "der_price_scale": 2}))
    assert (study.grid.price, study.der[0].price) == ((5, 9, 5), (8, 2, 3))
    assert [der.kva for der in study.der] == [60, 70, 60]
    assert (study.bid[0].price, study.limits.vmax, study.der_price_scale) == (2, 1.1, 2)


def test_a_grid_is_the_product_of_its_axes():
    scenarios = grid_of(["der_price_scale=0.5, 1", "Grid.Price=0.1:0.5:5"], STUDY)
    assert [each.values["grid.price"] for each in scenarios] == [0.1, 0.2, 0.3, 0.4, 0.5] * 2
    assert scenarios[7].name == "der_price_scale=1 grid.price=0.3"


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        (["load_scale"], "no values"),
        (["load_scale=0:1:0.1"], "count of values"),
        (["load_scale=1,1"], "occurs twice"),
        (["load_scale=1", "load_scale=2"], "given twice"),
        (["load_scale=x", "price=1"], r"(?s)not a number.*unknown column"),
        (["load_scale=0:1:1000", "grid.price=0:1:1000"], "at most"),
    ],
)
def test_a_wrong_grid(axes, words):
    with pytest.raises(InputError, match=words):
        grid_of(axes, STUDY)
