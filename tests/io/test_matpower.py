"""MATPOWER cases: what is read, what a study may change, and what is refused."""

import cmath
import math

import numpy as np
import pytest

from feeder3ph.io.inputs import load
from feeder3ph.io.matpower.expression import value_of
from feeder3ph.io.scenarios import apply, read_scenarios
from feeder3ph.network.ports import Ports
from feeder3ph.study import BusLimits, Der, Grid, Limits, Study
from feeder3ph.support.errors import InputError

CASE = """function mpc = small
mpc.version = '2';  % it's a comment
mpc.baseMVA = 50;
mpc.bus = [
  10 1  20  5 0  0 1 1     0 20 1 1.1  0.9;
  20 3   0  0 0  0 1 1.02  0 20 1 1.06 0.94
  30, 1, 10, -2, 1, 4, ...
         1, 1, -3, 20, 1, 1.1, 0.9;
  40 1   1  0 0  0 1 1     0 20 1 1.1  0.9;
];
mpc.gen = [
  20 0 0 Inf -30 1 100 1 80 10;
  10 0 0  10 -10 1 100 0 50  0;
  30 0 0  10 -10 1 100 1 50  5;
];
mpc.branch = [
  20 10 0.01 0.1 0.04 60 0 0 0    0 1 -30  360;
  10 40 0.01 0.1 0    60 0 0 0    0 0 -360 360;
  10 30 0    0.2 0     0 0 0 0.95 10 1 0   0;
];
mpc.gencost = [
  2 0 0 3 0.1 20  100 0   0  0;
  2 0 0 2 1   0   0   0   0  0;
  1 0 0 3 10  150 20  350 40 950;
];
mpc.bus_name = { 'a; %'; 'b''s ]' };
%{
mpc.baseMVA = 1;
%}
"""
APPENDED = CASE.count("\n") + 1


@pytest.fixture
def read(tmp_path):
    def case(more="", text=CASE, **keys):
        (tmp_path / "small.m").write_text(text + more)
        return load(Study(tmp_path / "small.m", **keys))

    return case


def test_the_network(read):
    case = read().case
    network = case.network
    assert network.node_names == ("10.1", "20.1", "30.1")
    assert (network.reference, network.base_kva, network.sources, case.meter) == (1, 50_000, (), None)
    assert Ports.of(network).demand(np.ones(2)) == pytest.approx([0.4 + 0.1j, 0.2 - 0.04j])
    assert network.voltages[2] == pytest.approx(cmath.rect(1, math.radians(-3)))
    assert network.left_out == ("branch.2 (out of service)", "gen2 (out of service)", "bus.40 (cut off)")
    assert "infinite limits" in network.warnings[0] and "unserved" in network.warnings[1]
    line, shifter, shunt = network.branches
    assert line.admittance.sum(axis=1) == pytest.approx([0.02j, 0.02j])
    assert shunt.admittance.item() == pytest.approx(0.02 + 0.08j)
    # Unloaded, the far end sits at the near end's voltage over the ratio, delayed by the shift.
    assert shifter.admittance @ [1, cmath.rect(1 / 0.95, math.radians(-10))] == pytest.approx([0, 0])


def test_limits_and_costs(read):
    case = read().case
    assert list(case.voltage_limits.low) == [0.9, 0.94, 0.9]
    assert {flow.name: flow.limit for flow in case.flow_limits} == {"branch.1 at 20.1": 6e4, "branch.1 at 10.1": 6e4}
    assert [(each.node, each.other, each.low_deg, each.high_deg) for each in case.angle_limits] == [(1, 0, -30, 180)]
    first, third = case.offers
    assert (first.der, first.p_min_kw, first.p_max_kw, first.q_min_kvar) == ("gen1", 1e4, 8e4, -3e4)
    assert 1e5 < first.q_max_kvar < math.inf
    assert first.cost(30_000, 0) == pytest.approx(0.1 * 30**2 + 20 * 30 + 100)
    assert [third.cost(mw * 1e3, 0) for mw in (5, 10, 30, 50)] == pytest.approx([50, 150, 650, 1250])


def test_a_dispatchable_load_keeps_its_power_factor(read):
    offer = read("mpc.gen(3, [4 5 9 10]) = [0 -5 0 -20];").case.offers[1]
    assert (offer.p_min_kw, offer.p_max_kw, offer.q_per_p) == (-2e4, 0, 0.25)


def test_a_case_without_costs_says_so(read):
    case = read("mpc.gencost = [];").case
    assert {offer.steps[0][1] for offer in case.offers} == {0.1} and "no costs" in case.network.warnings[1]


def test_a_study_overrides_only_what_it_names(read):
    limits = Limits(bus={"20": BusLimits(vmax=1.022)}, kva={"branch.1": 500})
    ders = [Der(element="GEN3", p_max_kw=15e3), Der(name="new", bus="10", p_max_kw=9, price=0.5)]
    case = read(limits=limits, der=ders, load_scale=2).case
    assert (list(case.voltage_limits.low), list(case.voltage_limits.high)) == ([0.9, 0.94, 0.9], [1.1, 1.022, 1.1])
    assert [flow.limit for flow in case.flow_limits] == [500, 500]
    assert {offer.der: offer.p_max_kw for offer in case.offers} == {"gen1": 8e4, "GEN3": 15e3, "new": 9}
    assert (case.offers[1].cost(1e4, 0), case.network.load_scale, case.replaced) == (pytest.approx(150), 2, ())
    with pytest.raises(InputError, match=r"(?s)grid: does not apply.*gen2 is open, out of service"):
        read(grid=Grid(price=1), der=[Der(element="gen2")])


def test_scenarios_reach_its_generators(read):
    inputs = read()
    (scenario,) = read_scenarios([{"der.gen3.price": 0.5, "der_price_scale": 2}], inputs.study)
    case = inputs.bind(apply(inputs.study, scenario))
    assert case.network is inputs.case.network
    assert [offer.cost(1e4, 0) for offer in case.offers] == pytest.approx([2 * 310, 2 * 5000])
    with pytest.raises(InputError, match="instead of a grid"):
        read_scenarios([{"grid.price": 1}], inputs.study)


@pytest.mark.parametrize(
    ("statements", "load_mva"),
    [
        ("mpc.bus(:,3)=2.5*mpc.bus(:,3)", 50 + 5j),
        ("mpc.bus(1:end, 4) = -1; mpc.bus(2, 3) = 0, mpc.bus(1, 3) = 7", 7 - 1j),
        (
            "[~, ~, ~, ~, I, T, ...\n P, Q] = idx_bus;\nk = mpc.bus(1, 10) / 2;\n"
            "mpc.bus(:, [P Q]) = mpc.bus(:, [P, Q]) / k",
            2 + 0.5j,
        ),
        ("define_constants; pf = 0.8; mpc.bus(:, QD) = mpc.bus(:, PD) .* tan(acos(pf));\nend", 20 + 15j),
    ],
)
def test_rescaling_statements(read, statements, load_mva):
    assert read(statements).case.network.terminals[0].terms[0].power * 50 == pytest.approx(load_mva)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", [-4]),
        ("2^-1^2", [0.25]),
        ("8/2/2 - 1 - 1d-1", [0.9]),
        ("[1 -2 - 3 (4) .5, 6/sqrt(4)]", [1, -5, 4, 0.5, 3]),
        ("2.^[1:3]", [2, 4, 8]),
    ],
)
def test_arithmetic_is_matlabs(text, expected):
    assert value_of(text, {}).ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("statement", "line", "words"),
    [
        ("mpc = scale_load(2, mpc);", APPENDED, "not modelled"),
        ("disp('hello')", APPENDED, "only assignments"),
        ("if true", APPENDED, "only assignments"),
        ("mpc.bus(:, 3) = rand(4, 1);", APPENDED, '"rand" is not a number'),
        ("mpc.bus(:, 3) = mpc.bus(:, 3)';", APPENDED, "not expected"),
        ("mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);", APPENDED, "products"),
        ("mpc.bus(2, :) = [];", APPENDED, "cannot interpret"),
        ("mpc.bus(5, 3) = 1;", APPENDED, "outside the 4 by 13 matrix"),
        ("mpc.dcline = [10 20 1];", APPENDED, "DC lines"),
        ("mpc.version = '1';", APPENDED, "version 2"),
        ("mpc.baseMVA = 0;", APPENDED, "above 0"),
        ("x = " + "(" * 2000 + "1" + ")" * 2000, APPENDED, "nested too deeply"),
        ("mpc.gen = [1 2", APPENDED, "never closed"),
        ("mpc.gen = [1 2\n3];", APPENDED + 1, "has 1 entries"),
        ("mpc.gen = [1 2 3];", APPENDED, "3 of 10 columns"),
        ("mpc.gen = [20 0 0 9 -9 1 1 1 80 0 0 80 -9 9 -5 5]; mpc.gencost = [];", APPENDED, "capability curves"),
        ("mpc.gencost = [2 0 0 1 0; 2 0 0 1 0];", APPENDED, "2 rows of costs for 3"),
        ("mpc.gencost = [" + "1 0 0 3 0 0 1 1 2 4;" * 6 + "];", APPENDED, "reactive"),
        ("mpc.gencost(1, 4) = 4;", 22, "degree above 2"),
        ("mpc.gencost(1, 4) = 7;", 22, "NCOST is 7"),
        ("mpc.gencost(1, 5) = -1;", 22, "concave"),
        ("mpc.gencost(3, 10) = 400;", 24, "not convex"),
        ("mpc.gen(3, 10) = 60;", 14, "no output lies between"),
        ("mpc.gen(3, 1) = 31;", 14, "does not list"),
        ("mpc.gen(3, [9 10]) = [0 -5];", 14, "dispatchable load"),
        ("mpc.branch(3, 11) = 0;", 14, "island"),
        ("mpc.branch(3, 4) = 0;", 19, "no impedance"),
        ("mpc.bus(4, 1) = 10;", 9, "of its own"),
        ("mpc.bus(3, 2) = 3;", 7, "second reference"),
        ("mpc.bus(3, 3) = NaN;", 7, "PD is nan"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_cannot_be_modelled_is_refused_by_line(read, statement, line, words):
    with pytest.raises(InputError) as caught:
        read(statement)
    assert f"small.m, line {line}: " in caught.value.faults[0] and words in caught.value.faults[0]


def test_a_bus_without_a_lower_limit_needs_one_from_the_study(read):
    with pytest.raises(InputError, match="vmin must be above 0"):
        read("mpc.bus(1, 13) = 0;")
    assert read("mpc.bus(1, 13) = 0;", limits=Limits(vmin=0.8)).case.voltage_limits.low[0] == 0.8


@pytest.mark.shared
def test_every_public_case_reads(shared):
    header, *rows = (line.split("\t") for line in (shared / "matpower" / "baseline.tsv").read_text().splitlines())
    for row in (dict(zip(header, row, strict=False)) for row in rows):
        network = load(shared / "matpower" / row["file"]).case.network
        expected = int(row["buses"]), int(row["branches"]) - int(row["branches_off"])
        assert (network.size, network.counts["branch"]) == expected


@pytest.mark.shared
@pytest.mark.parametrize("name", ["case39", "case2383wp"])
def test_a_solved_case_balances_at_its_own_voltages(shared, name):
    case = load(shared / "matpower" / "matpower" / f"{name}.m").case
    network = case.network
    power = network.voltages * (network.admittance @ network.voltages).conj()
    for terminal in network.terminals:
        power[terminal.node] += terminal.terms[0].power
    # The voltages are printed to a few decimals, and each bus's own admittance multiplies that rounding.
    error_pu = abs(power / network.admittance.diagonal())
    assert np.delete(error_pu, [offer.node for offer in case.offers]).max() < 1e-5
