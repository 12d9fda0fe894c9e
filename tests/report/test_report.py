"""The terminal summary, the plots and the HTML pages."""

import base64
import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from small_feeders import FOUR_WIRE, write

import feeder3ph
from feeder3ph import Der, Grid, InputError, Limits, Result, Study, plots
from feeder3ph.report.layout import Layout
from feeder3ph.report.result_page import result_report
from feeder3ph.report.summary import summary
from feeder3ph.report.sweep_page import sweep_report
from feeder3ph.report.wording import percent
from feeder3ph.results.record import COLUMNS, table
from feeder3ph.study.objectives import COST, LOSSES

DOCS = Path(__file__).parents[2] / "docs" / "results.md"
MARKUP = '_<script>"$\\x{$&'
FAILED = Result(status="failed", method="local", message="Nothing was found.")


def study(**limits):
    der = Der(name="engine", bus="675", p_max_kw=400, q_max_kvar=100, price=0.25)
    return Study("ieee13", grid=Grid(price=0.1, bus="650"), limits=Limits(vmax=1.07, **limits), der=[der])


@pytest.fixture(scope="module")
def congested():
    return feeder3ph.solve(study(vmin=0.9, kva={"line.650632": 1250}))


@pytest.fixture(scope="module")
def infeasible():
    return feeder3ph.solve(study(vmin=1.04))


def renamed(result, names):
    tables = {
        name: {column: [names.get(value, value) for value in values] for column, values in columns.items()}
        for name, columns in result._tables.items()
    }
    return replace(result, _tables=tables)


class Page(HTMLParser):
    """What a browser would make of a page: its tags, its text, and the text in its pictures."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.words, self.drawn, self.headings = [], [], [], [], re.findall("<h2>(.*?)<", text)
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]
        if tag == "img":
            for element in ElementTree.fromstring(base64.b64decode(self.links[-1].partition(",")[2])).iter():
                self.links += [value for key, value in element.attrib.items() if key.endswith("href")]
                self.drawn += [element.text.strip()] if element.tag.endswith("}text") and element.text else []

    def handle_data(self, data):
        self.words.append(data.strip())


def test_the_summary_gives_the_results_own_figures(congested):
    text, limited = summary(congested), congested.nodes.dropna(subset="v_min_pu")
    limit, accounts = congested.binding.iloc[0], congested.settlement
    assert text.startswith("OPTIMAL  ieee13\n")
    assert f"{congested.cost:.4f} $/h" in text and f"{congested.lower_bound:.4f} $/h" in text
    assert f"{limited.v_pu.min():.4f} to {limited.v_pu.max():.4f} pu" in text
    assert f"{limited.price_p.min():.4f} to {limited.price_p.max():.4f} $/kWh" in text
    assert re.search(rf"{limit['name']} +max +kVA +1,250 +{limit.shadow_price:.4g} \$/h per kVA", text)
    assert re.search(rf"loads .* {accounts.payment[accounts.role == 'load'].sum():.2f} ", text)


def test_the_summary_claims_nothing_that_is_not_known(infeasible):
    text = summary(infeasible)
    assert re.search(rf"{infeasible.violations.name[0]} +min +pu +1.04 .* {infeasible.violations.would_do[0]}\n", text)
    assert "with the limits loosened" in text
    assert not re.search("Cost|Price|binds|Dispatch|None|nan", text + summary(FAILED))


def test_losses_are_not_money():
    text = summary(feeder3ph.solve(replace(study(vmin=0.9), objective="losses")))
    assert re.search(r"Losses +[\d.]+ kW\n", text) and "$" not in text


def test_many_ders_are_summed_and_cut_short():
    rows = [(f"d{k}", phase, float(k), 0.0, "b", None, None) for k in range(500) for phase in (1, 2)]
    admm = {"rounds": 1234, "primal_residual": 1.234e-5}
    text = summary(replace(FAILED, admm=admm, _tables={"dispatch": table("dispatch", rows)}))
    assert "500 DERs, net 249,500.0 kW" in text and re.search(r"d499 +b +1,2 +998.0", text) and "488 more" in text
    assert "rounds 1234, primal residual 1.23e-05" in text and text.count("\n") < 30


def test_control_characters_do_not_reach_the_terminal(congested):
    name = "a\x1b[2J\r\n\x9b\u202e\udcff"
    text = summary(replace(renamed(congested, {"engine": name, "675": name}), feeder=name, warnings=(name,)))
    assert text.replace("\n", "").isprintable() and text.count(r"a\x1b[2J\r\n") >= 8


@pytest.mark.parametrize(("gap", "shown"), [(0.0, "0%"), (1e-3, "0.1%"), (1.0001e-3, "0.11%"), (12.34, "1300%")])
def test_a_gap_is_never_shown_smaller_than_it_is(gap, shown):
    assert percent(gap) == shown


def test_heavy_libraries_load_only_when_needed():
    script = """
import sys, feeder3ph.report.summary, feeder3ph.report.folder
feeder3ph.report.summary.summary(feeder3ph.Result(status="failed", method="local"))
assert not {"numpy", "pandas", "matplotlib"} & set(sys.modules)
import feeder3ph.plots
assert "matplotlib.pyplot" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0


def test_the_page_is_whole_offline_and_keeps_names_as_text(congested):
    named = renamed(congested, {"engine": MARKUP, "675": MARKUP, "633": "変電所\x00"})
    with matplotlib.rc_context({"text.usetex": True}):
        page = Page(result_report(replace(named, feeder=MARKUP, warnings=(MARKUP,))))
        assert matplotlib.rcParams["text.usetex"]
    assert page.words.index("optimal") < page.words.index("Gap") < page.words.index("Cost")
    assert page.headings[1:4] == ["Feeder map", "Voltage profile", "Price components"] and len(page.headings) == 8
    assert all(link.startswith(("data:", "#")) for link in page.links) and "script" not in page.tags
    assert MARKUP in page.words and MARKUP in page.drawn and "変電所\\x00" in page.drawn
    assert page.tags.count("circle") == len(congested.buses)


def test_pages_without_a_dispatch(infeasible):
    page = Page(result_report(infeasible))
    assert page.headings == ["Limits that were not met", "Feeder map", "Voltage profile", "Convergence and checks"]
    assert any("not a solution" in words for words in page.words)
    assert "Nothing was found." in Page(result_report(FAILED)).words
    only_map = replace(FAILED, _tables={name: infeasible._tables[name] for name in ("buses", "branches")})
    assert Page(result_report(only_map)).headings == ["Feeder map", "Convergence and checks"]


def test_the_map_is_coloured_by_what_was_asked(congested):
    nodes = congested.nodes.dropna(subset="v_min_pu")
    for options, expected in [
        ({}, nodes.groupby("bus", sort=False).price_p.max()),
        ({"by": "voltage"}, pd.concat([nodes, congested.pairs]).groupby("bus", sort=False).v_pu.min()),
        ({"by": "price", "phase": 2}, nodes.price_p[nodes.phase == 2]),
    ]:
        dots = [each for each in plots.feeder_map(congested, **options).axes[0].collections if each.colorbar]
        assert dots[0].get_array().tolist() == sorted(expected, reverse=options.get("by") == "voltage")
    for wrong in ({"by": "cost"}, {"phase": 4}):
        with pytest.raises(InputError, match="not among"):
            plots.feeder_map(congested, **wrong)


def test_the_profile_and_the_bars_show_the_tables(congested):
    lines = {line.get_label(): line for line in plots.voltage_profile(congested).axes[0].lines}
    assert lines["phase 2"].get_ydata().tolist() == congested.nodes.query("phase == 2 and v_min_pu > 0").v_pu.tolist()
    assert lines["phase 1-2"].get_ydata().tolist()[0] in congested.pairs.v_pu.tolist()
    assert lines["limit"].get_ydata()[0] == 1.07
    assert [bar.get_width() for bar in plots.dispatch(congested).axes[0].patches] == pytest.approx(
        congested.dispatch.p_kw.tolist()
    )
    assert sum(bar.get_width() for bar in plots.settlement(congested).axes[0].patches) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", [name for name in plots.__all__ if not name.startswith(("sweep", "day"))])
def test_a_plot_with_nothing_to_show_says_so(name):
    figure = getattr(plots, name)(FAILED)
    assert not figure.axes and figure.texts[0].get_text().startswith("This ")


def layout(edges, located, size):
    buses = table("buses", [(str(k), 1.0, *located.get(k, (None, None)), None) for k in range(size)])
    branches = table("branches", [("line", str(a), str(b), None, None) for a, b in edges])
    return Layout.of(replace(FAILED, _tables={"buses": buses, "branches": branches}))


def test_buses_without_coordinates_are_placed_by_their_neighbours():
    edges = [(0, 1), (1, 2), (2, 3), (3, 4), (3, 5), (1, 6), (7, 8)]
    at = layout(edges, {0: (1e6, 0.0), 3: (1e6 + 30, 0.0), 6: (1e6 + 10, 0.0)}, 10).positions - 1e6
    assert at[:4] == pytest.approx([0, 10, 20, 30])
    assert 0 < abs(at[4] - at[3]) < 5 and at[4] != at[5]
    assert abs(at).max() < 40 and at[7] != at[8]


def test_without_coordinates_a_deep_meshed_feeder_with_an_island_is_a_tree():
    edges = [(k, k + 1) for k in range(3000)] + [(0, 2), (5, 3001), (3002, 3003)]
    tree = layout(edges, dict.fromkeys(range(3004), (0.0, 0.0)), 3004)
    assert not tree.is_map and len(np.unique(tree.positions)) == 3004
    assert tree.positions.real[[0, 1, 2, 3000, 3002]].tolist() == [0, 1, 1, 2999, 0]


def scenarios(values):
    """Every fifth is infeasible."""
    solved = [
        {"status": "optimal", "cost": 10.0 + k, "lower_bound": 9.99 + k, "gap": 1e-3, "message": ""}
        if k % 5 < 4
        else {"status": "infeasible", "cost": None, "lower_bound": None, "gap": None, "message": MARKUP}
        for k in range(len(values))
    ]
    rows = [{"scenario": f"{MARKUP}{k}", **row, **values[k]} for k, row in enumerate(solved)]
    first = {"der": MARKUP, "phase": 1, "q_kvar": 0.0}
    return rows, [{"scenario": row["scenario"], "p_kw": row["cost"], **first} for row in rows if row["cost"]]


@pytest.mark.parametrize(
    ("values", "axis"),
    [
        ([{}] * 5, MARKUP + "0"),
        ([{MARKUP: k / 2 or None} for k in range(5)], MARKUP + " (not shown: 1 without a value of it)"),
        ([{"a": k % 10, "b": k // 10} for k in range(1000)], "b"),
    ],
)
def test_a_sweeps_page(values, axis):
    text = sweep_report(*scenarios(values), list(values[0]), MARKUP, LOSSES)
    page = Page(text)
    assert f"{len(values) * 4 // 5} of {len(values):,} optimal" in page.words
    assert {axis, MARKUP, "infeasible", "Losses, kW"} <= set(page.drawn)
    assert "script" not in page.tags and "Without a dispatch" in page.headings and len(text) < 2e6


def test_a_sweep_with_no_dispatch_has_no_plots():
    for rows in ([], scenarios([{"a": 1.0}] * 5)[0][4:]):
        page = Page(sweep_report(rows, [], ["a"], "feeder", COST))
        assert f"0 of {len(rows)} optimal" in page.words and "img" not in page.tags


def test_the_plots_of_a_real_sweep():
    swept = feeder3ph.sweep(study(vmin=0.9), [{"scenario": str(p), "grid.price": p} for p in (0.4, 0.1)])
    x, cost = plots.sweep_cost(swept).axes[0].lines[0].get_data()
    assert x[:2].tolist() == [0.1, 0.4] and cost[:2].tolist() == swept.summary.cost[::-1].tolist()
    power = plots.sweep_dispatch(swept, against="scenario").axes[0].lines[0].get_ydata()
    assert power[:2] == pytest.approx([1200, 0], abs=0.01)
    with pytest.raises(InputError, match=r"grid\.price"):
        plots.sweep_cost(swept, against="load_scale")


def test_the_manual_names_everything_and_its_example_runs(tmp_path, monkeypatch):
    text = DOCS.read_text(encoding="utf-8")
    names = {*FAILED.to_dict(), *(column for columns in COLUMNS.values() for column in columns), *plots.__all__}
    assert not {name for name in names if not re.search(f"`{name}[`(]", text)}
    monkeypatch.chdir(tmp_path)
    exec(re.search("```python\n(.*?)```", text, re.DOTALL)[1], {})
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "Feeder map" in Page((tmp_path / "out" / "report.html").read_text(encoding="utf-8")).headings


def test_the_prices_shown_include_those_that_four_wire_customers_pay(tmp_path):
    feeder = write(tmp_path, FOUR_WIRE + "New Reactor.earth phases=1 bus1=x.4 r=2 x=0")
    result = feeder3ph.solve(Study(feeder, grid=Grid(price=0.1), limits=Limits(vmin=0.8)))
    dearest = result.pairs.price_p.max()
    assert dearest > result.nodes.price_p.max() and f"to {dearest:.4f} $/kWh" in summary(result)
    assert "Phase 1-4" in [axes.get_title("left") for axes in plots.price_components(result).axes]


@pytest.mark.parametrize(
    ("names", "first"),
    [(["winter", "summer"], "scenario"), (["1", "2"], "load_scale"), (["a=1 b=2", "a=2"], "load_scale")],
)
def test_a_sweep_opens_by_scenario_where_the_user_named_them(names, first):
    rows = [
        {"scenario": name, "status": "optimal", "cost": 1.0 + k, "load_scale": 1.0 + k} for k, name in enumerate(names)
    ]
    assert re.search(r"Against (\w+)", sweep_report(rows, [], ["load_scale"], "feeder", COST))[1] == first
