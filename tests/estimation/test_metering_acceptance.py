"""Estimates and placements against figures that were computed by other means."""

import json
import re

import pytest

import feeder3ph
from feeder3ph.io.inputs import load

pytestmark = pytest.mark.shared
OBSERVE = {"depth1": "depth-one"}


@pytest.mark.parametrize("name", [f"ieee{size}{bad}" for size in (13, 123, 906) for bad in ("", "-bad")])
def test_the_least_squares_estimates(shared, name):
    folder = shared / "meters"
    expected = json.loads((folder / "expected.json").read_text())[name]
    result = feeder3ph.estimate(folder / expected["feeder"], folder / f"{name}.csv")
    found = {f"{row['bus']}.{row['phase']}": row["v_pu"] for row in result._rows("nodes")}
    assert result.cost == pytest.approx(expected["cost"], abs=1e-3) and result.lower_bound <= expected["cost"]
    assert {node: found[node] for node in expected["v_pu"]} == pytest.approx(expected["v_pu"], abs=1e-4)
    assert [row["line"] for row in result._rows("meters") if row["rejected"]] == [
        *filter(None, [expected.get("rejected_line")])
    ]


@pytest.mark.parametrize("sample", range(5))
def test_the_samples_of_liu_sun_and_tsang(shared, tmp_path, sample):
    data = json.loads((shared / "papers" / "data" / "se14.json").read_text())
    # Their model does not know that bus 7 draws nothing, so it gets a load, whose power is then unknown.
    text, found = re.subn(r"(?m)^(\s*7\s+1\s+)0\b", r"\g<1>1", (shared / "matpower/matpower/case14.m").read_text())
    (tmp_path / "case14.m").write_text(text)
    with load(tmp_path / "case14.m") as inputs:
        ends = {tuple(each.nodes + 1): each.name for each in inputs.case.network.branches}
    lines, known = ["kind,where,terminal,value,sigma"], data["samples"][sample]
    for name, value, sigma in zip(data["names"], known["z"], data["sigma"], strict=True):
        kind, buses = "p_kw" if name[0] == "P" else "q_kvar", tuple(map(int, re.findall(r"\d+", name)))
        if name.startswith("V2"):
            lines.append(f"v_squared_pu,{name[2:].strip()},,{value},{sigma}")
        elif len(buses) == 1:
            lines.append(f"{kind},bus.{buses[0]},,{-1e5 * value},{1e5 * sigma}")
        else:
            where = f"{ends[buses]},1" if buses in ends else f"{ends[buses[::-1]]},2"
            lines.append(f"{kind},{where},{1e5 * value},{1e5 * sigma}")
    (tmp_path / "meters.csv").write_text("\n".join(lines))
    result = feeder3ph.estimate(tmp_path / "case14.m", tmp_path / "meters.csv", forecasts=False)
    assert found == 1 and result.cost == pytest.approx(known["best_of_40_starts"], abs=1e-3)
    assert 0.99 * known["sdp_bound"] <= result.lower_bound <= result.cost
    assert [row["bus"] for row in result._rows("nodes") if row["angle_deg"] is None] == ["8"]


def pmu(shared):
    return json.loads((shared / "papers" / "data" / "pmu.json").read_text())


def test_every_minimum_count(shared):
    for case, expected in pmu(shared)["minimum"].items():
        for key in "complete", "depth1":
            result = feeder3ph.place(shared / f"matpower/matpower/{case}.m", observe=OBSERVE.get(key, key), gap=0.5)
            assert (result.status, len(result.buses)) == ("optimal", expected[key]["count"])


@pytest.mark.parametrize(
    ("objective", "field", "key"), [("mse", "mse", "mse"), ("information", "information_bits", "mi_bits")]
)
def test_every_exhaustive_optimum(shared, objective, field, key):
    for entry in pmu(shared)["exhaustive"]:
        case, observe = shared / f"matpower/matpower/{entry['case']}.m", entry["constraint"]
        result = feeder3ph.place(case, entry["S"], objective=objective, observe=OBSERVE.get(observe, observe))
        assert getattr(result, field) == (pytest.approx(entry[key], rel=1e-4) if entry["feasible"] else None), entry
