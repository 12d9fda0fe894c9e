"""Sweeps in one process: their tables, their bad scenarios, and their folder."""

import csv
import json
import pickle
import zlib
from dataclasses import replace

import pandas as pd
import pytest
from small_feeders import write

import feeder3ph
from feeder3ph import Controls, Der, Grid, Horizon, InputError, Study, plots
from feeder3ph.cli import main
from feeder3ph.methods.moment import ascent
from feeder3ph.pipeline import Pipeline
from feeder3ph.sweeps import outputs

THREE = [{"scenario": name, "der_price_scale": scale} for name, scale in (("z", 0.5), ("007", 2), ("=1+1", 1))]


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    """The examples' tests draw a real report."""
    monkeypatch.setattr("feeder3ph.report.sweep_page.sweep_report", lambda rows, *_: f"{len(rows)} rows")


@pytest.fixture
def study(tmp_path):
    (tmp_path / "part.dss").write_text("New Load.more bus1=b kv=12.47 kw=300")
    der = Der(name="dg", bus="b", p_max_kw=100, q_max_kvar=20, price=0.08)
    return Study(write(tmp_path, "Redirect part.dss"), grid=Grid(price=0.1), der=[der])


@pytest.fixture
def solves(monkeypatch):
    cases, solve = [], Pipeline.solve
    monkeypatch.setattr(Pipeline, "solve", lambda self, case, *more: cases.append(case) or solve(self, case, *more))
    return cases


def test_a_sweep_gives_what_separate_solves_give(study):
    rows = [{"load_scale": 0.5, "der_price_scale": 1.0}, {"der_price_scale": 2.0}, {"der_price_scale": 0.5}]
    sweep = feeder3ph.sweep(study, pd.DataFrame(rows))
    assert list(sweep.scenario) == ["0", "1", "2"] and sweep.swept == ["load_scale", "der_price_scale"]
    for name, values, cost in zip(sweep.scenario, rows, sweep.cost, strict=True):
        alone = feeder3ph.solve(replace(study, **values))
        assert cost == pytest.approx(alone.cost, rel=1e-6)
        dispatch, prices = (table[table.scenario == name] for table in (sweep.dispatch, sweep.prices))
        assert list(dispatch.p_kw) == pytest.approx(list(alone.dispatch.p_kw), abs=0.01)
        assert list(prices.price_p) == pytest.approx(list(alone.nodes.price_p), abs=1e-5)
        assert list(prices.bus) == list(alone.nodes.bus)


@pytest.mark.parametrize("more", [{}, {"controls": Controls(settle=True)}, {"horizon": Horizon(steps=2)}])
def test_a_folder_reads_back_as_the_sweep_that_wrote_it(study, tmp_path, more):
    rows = [*THREE[1:], {"scenario": "bad", "load_scale": "much"}]
    sweep = feeder3ph.sweep(replace(study, **more), rows, out := tmp_path / "out", method="local")
    head, *lines = (out / "sweep.csv").read_text().splitlines(keepends=True)
    (out / "sweep.csv").write_text("".join([head, *reversed(lines)]))  # as if sorted in a spreadsheet
    again = feeder3ph.load_result(out)
    for table in "summary", "dispatch", "prices", "pairs":
        pd.testing.assert_frame_equal(getattr(again, table), getattr(sweep, table))
    assert again.swept == sweep.swept
    for kept in lines[1:], [*lines, "extra" + lines[0]]:
        (out / "sweep.csv").write_text("".join([head, *kept]))
        with pytest.raises(InputError, match="does not match"):
            feeder3ph.load_result(out)
    (out / "sweep.csv").unlink()
    with pytest.raises(InputError, match="unfinished"):
        feeder3ph.load_result(out)


def test_json_is_the_table_of_sweep_csv_and_needs_no_folder(study, tmp_path, capsys, monkeypatch):
    line = ["sweep", str(study.feeder), "--vary", "limits.vmin=0.9,2", "-q"]
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.iterdir())
    assert main(line) == 0 and "Nothing was saved" in capsys.readouterr().out and set(tmp_path.iterdir()) == before
    assert main([*line, "--json", "--out", "out"]) == 0
    content = json.loads(capsys.readouterr().out)
    table, printed = pd.read_csv("out/sweep.csv"), pd.DataFrame(content["scenarios"])
    assert (content["kind"], content["objective"], content["swept"]) == ("sweep", "cost", ["limits.vmin"])
    assert list(printed) == list(table) and list(printed.status) == ["optimal", "invalid"]
    assert printed.cost[0] == pytest.approx(table.cost[0]) and content["scenarios"][1]["cost"] is None
    assert " | ".join(printed.warnings[0]) == table.warnings[0]


def test_the_result_is_the_table_of_sweep_csv(study, tmp_path):
    told = []
    sweep = feeder3ph.sweep(study, THREE, tmp_path / "out", progress=told.append)
    assert isinstance(sweep, pd.DataFrame) and type(sweep.summary) is type(sweep[sweep.cost > 0]) is pd.DataFrame
    assert list(sweep)[:6] == ["scenario", "status", "cost", "lower_bound", "gap", "der_price_scale"]
    assert pickle.loads(pickle.dumps(sweep)).prices.equals(sweep.prices)
    for name, table in ("sweep", sweep), ("dispatch", sweep.dispatch), ("prices", sweep.prices):
        saved = pd.read_csv(tmp_path / f"out/{name}.csv")
        assert list(saved) == list(table) and list(table.scenario.unique()) == ["z", "007", "=1+1"]
        assert list(saved.scenario.unique()) == ["z", "007", "'=1+1"]
        numbers = list(table.select_dtypes("number"))
        pd.testing.assert_frame_equal(saved[numbers], table[numbers], rtol=1e-12, atol=0)
    assert [(each.done, each.total) for each in told] == [(0, 3), (1, 3), (2, 3), (3, 3)]
    assert told[0].seconds_left is None and told[1].seconds_left > 0 == told[3].seconds_left


def test_each_kind_of_trouble_is_a_row(study, tmp_path, monkeypatch, capsys):
    def crashing(self, case, *more, solve=Pipeline.solve):
        return 1 / 0 if case.network.load_scale == 0.7 else solve(self, case, *more)

    monkeypatch.setattr(Pipeline, "solve", crashing)
    rows = "scenario,load_scale,limits.vmin\nfirst,1,\nword,x,\nbelow,-1,\ntight,,1.04\ncrash,0.7,\nlast,1,\n"
    (tmp_path / "rows.csv").write_text(rows)
    assert main(["sweep", str(study.feeder), "--scenarios", f"{tmp_path}/rows.csv", "--out", f"{tmp_path}/out"]) == 0
    table = list(csv.DictReader((tmp_path / "out/sweep.csv").read_text().splitlines()))
    assert [row["status"] for row in table] == ["optimal", "invalid", "invalid", "infeasible", "failed", "optimal"]
    assert "line 3" in table[1]["message"] and "ZeroDivisionError" in table[4]["message"]
    assert [row["cost"] for row in table[1:5]] == [""] * 4
    assert float(table[5]["cost"]) == pytest.approx(float(table[0]["cost"]), rel=1e-6)
    assert set(pd.read_csv(tmp_path / "out/prices.csv").scenario) == {"first", "last"}
    out, err = capsys.readouterr()
    assert "2 optimal, 2 invalid, 1 infeasible, 1 failed" in out and "6 of 6 scenarios" in err


def test_a_sweep_without_one_dispatch_has_empty_tables(study):
    sweep = feeder3ph.sweep(study, [{"load_scale": "x"}])
    assert list(sweep.status) == ["invalid"] and sweep.cost.isna().all()
    assert sweep.prices.empty and "price_p" in sweep.prices and sweep.dispatch.empty and "p_kw" in sweep.dispatch


def test_an_overloaded_study_spoils_only_the_scenarios_that_keep_its_load(study):
    sweep = feeder3ph.sweep(replace(study, load_scale=500), [{"load_scale": None}, {"load_scale": 1}])
    assert sweep.status[0] in ("infeasible", "failed")
    assert sweep.cost[1] == pytest.approx(feeder3ph.solve(study).cost, rel=1e-6)


def test_a_fault_of_the_study_keeps_its_line(study, tmp_path):
    (path := tmp_path / "study.toml").write_text(f"feeder = '{study.feeder}'\nload_scale = 0.5\ngrid.bus = 'nowhere'")
    with pytest.raises(InputError, match="line 3"):
        feeder3ph.sweep(path, THREE, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_fault_of_the_options_ends_the_sweep_and_leaves_the_folder_free(study, tmp_path):
    with pytest.raises(InputError, match="ccp"):
        feeder3ph.sweep(study, THREE, tmp_path / "out", method="ccp")
    assert set(feeder3ph.sweep(study, THREE, tmp_path / "out", method="local").status) == {"feasible"}


def test_only_what_is_missing_torn_or_damaged_is_solved_again(study, tmp_path, solves):
    whole = feeder3ph.sweep(study, THREE, tmp_path / "out")
    journal = tmp_path / "out/sweep.journal"
    header, first, second, third = journal.read_bytes().splitlines(keepends=True)
    for content, again in [
        (header + first + second + third[:-1], 1),
        (header + first.replace(b"optimal", b"optimax") + second + third[:50], 2),
        (None, 0),
    ]:
        if content:
            journal.write_bytes(content)
        solves.clear()
        resumed = feeder3ph.sweep(study, THREE, tmp_path / "out")
        assert len(solves) == again and list(resumed.status) == ["optimal"] * 3
        assert list(resumed.cost) == pytest.approx(list(whole.cost), rel=1e-6)
        assert list(resumed.prices.scenario) == list(whole.prices.scenario)


def test_a_folder_of_other_inputs_is_refused_and_left_alone(study, tmp_path, solves):
    out, rows = tmp_path / "out", THREE[:1]
    feeder3ph.sweep(study, rows, out, time_limit=600)
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    assert set(before) == {"sweep.journal", *outputs.FILES}

    def refused(part, study=study, rows=rows, time_limit=600.0):
        with pytest.raises(InputError, match=f"other inputs: the {part} changed"):
            feeder3ph.sweep(study, rows, out, time_limit=time_limit)

    refused("study", study=replace(study, grid=Grid(price=0.11)))
    refused("study", study=replace(study, load_scale=0.9))
    refused("scenarios", rows=[rows[0] | {"der_price_scale": 0.51}])
    refused("options", time_limit=None)
    (tmp_path / "part.dss").write_text("New Load.more bus1=b kv=12.47 kw=300.001")
    refused("feeder")
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    (tmp_path / "part.dss").write_text("! only a comment\nNew Load.more bus1=b kv=12.47 kw=300")
    feeder3ph.sweep(study, rows, out, time_limit=600.0)
    assert len(solves) == 1


def test_other_peoples_files_and_formats_are_refused(study, tmp_path):
    newer = b'{"format":99}'
    for name, content, said in [
        ("prices.csv", b"mine", "would replace prices.csv"),
        ("sweep.journal", b"dear diary\n", "not a sweep's journal"),
        ("sweep.journal", b"%08x %s\n" % (zlib.crc32(newer), newer), "another version"),
    ]:
        (folder := tmp_path / said).mkdir()
        (folder / name).write_bytes(content)
        with pytest.raises(InputError, match=f"{folder}.*{said}"):
            feeder3ph.sweep(study, THREE, folder)
        assert [path.read_bytes() for path in folder.iterdir()] == [content]


def test_two_sweeps_cannot_share_a_folder(study, tmp_path):
    def second(_):
        with pytest.raises(InputError, match="another sweep is writing"):
            feeder3ph.sweep(study, THREE[:1], tmp_path / "out")

    assert list(feeder3ph.sweep(study, THREE[:1], tmp_path / "out", progress=second).status) == ["optimal"]


def test_prices_across_pairs_of_nodes_are_kept(tmp_path):
    sweep = feeder3ph.sweep("ieee13", [{"scenario": "a"}, {"scenario": "b", "load_scale": 0.9}], out=tmp_path)
    alone, columns = feeder3ph.solve("ieee13").pairs, ["phase", "other_phase", "v_pu", "price_p", "price_q"]
    for pairs in sweep.pairs, pd.read_csv(tmp_path / "pairs.csv", dtype={"bus": str}):
        first = pairs.query("scenario == 'a'")
        assert len(pairs) == 2 * len(alone) > 0 and first.bus.tolist() == alone.bus.tolist()
        assert first[columns].to_numpy() == pytest.approx(alone[columns].to_numpy(), abs=1e-6)


def test_a_block_too_large_for_one_scenario_fails_only_that_one(monkeypatch):
    monkeypatch.setattr(ascent, "MEMORY_LIMIT_BYTES", 1)
    sweep = feeder3ph.sweep("ieee4", [{"load_scale": 1}, {"limits.vmin": 1.04}], method="moment", gap=1e-6)
    assert list(sweep.status) == ["failed", "infeasible"] and "above the limit" in sweep.message[0]


@pytest.mark.parametrize("plot", [plots.sweep_cost, plots.sweep_dispatch])
def test_a_derived_frame_is_refused_by_the_plots(study, plot):
    with pytest.raises(InputError, match="derived"):
        plot(feeder3ph.sweep(study, THREE[:1]).head())
