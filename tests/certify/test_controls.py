"""Decided taps and capacitors, against OpenDSS and against every setting."""

import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from mpi_launch import mpirun
from regulated_feeders import regulated_study, settings
from small_feeders import REGULATED, stock_voltages, write
from test_soundness import check_relaxation

import feeder3ph
from feeder3ph import Controls, InputError, Limits, Study
from feeder3ph.certify.controls import decision
from feeder3ph.certify.controls.branching import Branching
from feeder3ph.certify.controls.jobs import centred, with_own_voltages
from feeder3ph.certify.controls.linear import Linearisation
from feeder3ph.certify.controls.local import Descent
from feeder3ph.certify.polish import polish
from feeder3ph.certify.verify import operate
from feeder3ph.decomposition.areas import lay_out
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.guess import cold_starts
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Basis
from feeder3ph.io.inputs import load
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.relaxation.relaxed import Relaxation
from feeder3ph.report.summary import summary
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.ranks import Ranks
from partition.greedy import solver_work

KINDS = [
    (1, "bank", "ungrounded", False),
    (2, "gang", "delta", True),
    (3, "open delta", "wye", False),
    (4, "substation", "wye", True),
    (5, "parallel", "delta", False),
]
OTHER_SEEDS = [(seed + 10, *rest, not ders) for seed, *rest, ders in KINDS]
MORE = [pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS[3:] + OTHER_SEEDS]


def best_at(case, positions):
    """The local optimum of the plain case at these positions, with its variables. It may break the limits."""
    model = formulate(with_own_voltages(case.held(positions)))
    guess = cold_starts(model)[0]
    if case.offers:
        guess = polish(model, Basis.nodal(model), guess, Deadline()).guess
    return operate(model, model.offers.power(guess.variables), guess.voltages), guess.variables


@pytest.fixture(scope="module", params=KINDS[:3] + MORE, ids=str)
def enumerated(request, tmp_path_factory):
    study = regulated_study(tmp_path_factory.mktemp("regulated"), *request.param)
    with load(study) as inputs:
        case = inputs.case
    found = [(positions, *best_at(case, positions)) for positions in settings(case)]
    feasible = [each for each in found if each[1].excess <= 1e-8]
    assert 0 < len(feasible) < len(found)
    return study, case, feasible


def test_a_closed_gap_finds_the_best_setting(enumerated, tmp_path):
    study, case, feasible = enumerated
    result, best = feeder3ph.solve(study, gap=1e-5), min(operation.cost for _, operation, _ in feasible)
    assert result.status == "optimal" and result.cost == pytest.approx(best, rel=1e-5)
    assert list(result.controls.element) == [control.name for control in case.controls]
    (tmp_path / "dispatch.dss").write_text(result._script)
    theirs = abs(stock_voltages(case.network, tmp_path / "dispatch.dss"))
    grounded = ~case.network.floating
    assert theirs[grounded] == pytest.approx(result.nodes.v_pu[: len(theirs)][grounded].to_numpy(), abs=1e-5)


def test_every_setting_lies_in_one_node_and_costs_at_least_its_bound(enumerated, monkeypatch):
    """The search believes in a cost above every setting's and never improves it, so nothing is cut off."""
    study, _, feasible = enumerated
    trees = []

    class Blind(Branching):
        def share(self):
            super().share()
            self.cost = 1.01 * max(operation.cost for _, operation, _ in feasible)
            trees.append(self)

        def _closed(self, job, node, point):
            return node.bound

        @property
        def finished(self):
            return not self.open or self.nodes >= 10

    monkeypatch.setattr(decision, "Branching", Blind)
    monkeypatch.setattr(Descent, "descend", lambda self: None)
    feeder3ph.solve(study)
    nodes = trees[0].open + trees[0].closed
    assert len(nodes) > 4
    for positions, operation, _ in feasible:
        (node,) = [node for node in nodes if ((node.ranges[0] <= positions) & (positions <= node.ranges[1])).all()]
        assert node.bound <= operation.cost * (1 + 1e-7)


def test_feasible_points_meet_the_controls_rows_and_discs(enumerated):
    _, case, feasible = enumerated
    model = formulate(centred(case))
    relaxation = Relaxation(model, Geometry(model, lay_out(model, solver_work), Ranks()), TreeSolver())
    inputs, program, first = model.inputs, model.program, model.first_input
    for positions, operation, variables in feasible:
        shifts = [control.shift(at) for control, at in zip(inputs.controls, positions, strict=True)]
        driven = (shifts / inputs.reach)[inputs.owner, None] * inputs.drivers.toarray()
        state = model.state(operation.voltages, variables)
        state[first:] = np.linalg.solve(np.eye(len(inputs)) - driven[:, first:], driven[:, :first] @ state[:first])
        values, own = program.row_values(program.products(state), variables), program.kind == Kind.CONTROL
        assert np.maximum(program.low - values, values - program.high)[own].max() < 1e-9
        assert abs(model.kirchhoff() @ state * model.kirchhoff_scale()).max() < 1e-7
        assert program.cost(program.products(state), variables) * model.unit == pytest.approx(operation.cost, rel=1e-7)
        check_relaxation(relaxation, variables, state)


def test_the_linearisation_foretells_a_neighbouring_setting(tmp_path):
    with load(regulated_study(tmp_path, 2, "gang")) as inputs:
        case = inputs.case
    (here, _), (there, _) = (best_at(case, np.array(positions)) for positions in ([0, 1], [1, 1]))
    linear = Linearisation(case, np.array([0, 1]), np.zeros(0), here.voltages)
    chosen = np.r_[np.arange(-4, 5) == 1, np.arange(3) == 1]
    assert linear.cost.at(chosen)[0] * linear.unit - here.cost == pytest.approx(there.cost - here.cost, rel=0.02)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    study = regulated_study(tmp_path_factory.mktemp("plain"), 2, "gang", ders=True)
    study = replace(study, limits=Limits(vmin=0.9, vmax=1.08))  # which the frozen controls can meet
    return study, feeder3ph.solve(study)


def test_prices_and_the_saving_are_those_of_plain_studies(plain):
    study, result = plain
    frozen = feeder3ph.solve(replace(study, controls=Controls()))
    assert result.cost_before == pytest.approx(frozen.cost) and result.cost < frozen.cost
    assert frozen.controls.empty and not {"controls", "cost_before"} & frozen.to_dict().keys()
    taps = {"reg": result.controls.setting[0]}
    fixed = feeder3ph.solve(replace(study, taps=taps, controls=Controls(capacitors=True)))
    assert fixed.nodes.price_p.to_numpy() == pytest.approx(result.nodes.price_p.to_numpy(), abs=1e-6, nan_ok=True)


def test_a_time_limit_does_not_inflate_the_saving(plain):
    study, result = plain
    hurried = feeder3ph.solve(study, time_limit=1e-3)
    assert hurried.cost_before == pytest.approx(result.cost_before)


@pytest.mark.parametrize(
    ("keys", "meant"),
    [
        ({"taps": {"LTC": 1.0}}, "transformer.reg"),
        ({"controls": Controls(taps=["regcontrol.ltc"])}, "transformer.reg"),
        ({"controls": Controls(capacitors=["relay"])}, "capacitor.bank"),
    ],
)
def test_a_control_that_is_named_for_its_element_points_to_it(tmp_path, keys, meant):
    bank = "New Capacitor.bank bus1=c kv=12.47 kvar=300\n"
    relay = "New CapControl.relay capacitor=bank element=transformer.reg type=voltage ptratio=60 on=110 off=135"
    feeder = write(tmp_path, REGULATED.replace("RegControl.reg", "RegControl.ltc") + bank + relay)
    with pytest.raises(InputError, match=f'that it moves, "{meant}"'):
        feeder3ph.solve(Study(feeder, **keys))


@pytest.mark.parametrize(("tap", "warned"), [(0.89, True), (1.1, False), (1.11, True)])
def test_a_fixed_tap_beyond_the_transformers_range_draws_a_warning(tmp_path, tap, warned):
    result = feeder3ph.solve(Study(write(tmp_path, REGULATED), taps={"reg": tap}), method="local")
    assert any("MinTap..MaxTap of 0.9..1.1" in warning for warning in result.warnings) == warned


def test_the_controls_are_shown_stored_and_reopened(plain, tmp_path):
    _, result = plain
    result.save(tmp_path)
    again = feeder3ph.load_result(tmp_path)
    assert again.to_dict() == result.to_dict() and again.cost_before == result.cost_before
    assert (tmp_path / "controls.csv").read_text().splitlines()[1].startswith("transformer.reg,")
    for text in summary(again), (tmp_path / "report.html").read_text():
        assert "Saving" in text and "transformer.reg" in text and "before" in text


@pytest.mark.parametrize(
    "options", [{"method": "local"}, {"method": "relaxation"}, {"method": "smooth-rank"}, {"polish": False}], ids=str
)
def test_other_methods_give_whole_positions(plain, options):
    study, best = plain
    result = feeder3ph.solve(study, **options)
    assert result.cost >= best.lower_bound and result.replay_error_pu < 1e-5 and len(result.controls) == 2
    assert result.lower_bound is None if options.get("method") == "local" else result.lower_bound <= best.cost


@pytest.mark.parametrize("options", [{"method": "moment"}, {"coupling": "admm"}, {"method": "ccp"}], ids=str)
def test_methods_that_cannot_decide_say_so(plain, options):
    with pytest.raises(InputError, match=next(iter(options.values()))):
        feeder3ph.solve(plain[0], **options)


def test_infeasible_means_that_no_setting_works(tmp_path):
    """Some tap between two positions would meet these limits, so only branching can tell."""
    study = replace(regulated_study(tmp_path, 2, "gang"), controls=Controls(taps=True))
    with load(study) as inputs:
        case = inputs.case
    seen = [best_at(case, np.array([position]))[0].readings["voltage"] for position in (0, 1)]
    between = ((seen[0].value + seen[1].value) / 2)[
        (seen[0].low > 0) & ~np.char.startswith(case.voltage_limits.names, "sourcebus")
    ]
    study = replace(
        study,
        limits=Limits(
            vmin=between.min() - 1e-3, vmax=between.max() + 1e-3, bus={"sourcebus": {"vmin": 0.5, "vmax": 1.5}}
        ),
    )
    result = feeder3ph.solve(study)
    assert result.status == "infeasible" and "any setting" in result.message
    assert result.controls.position[0] in (0, 1) and len(result.violations)
    wider = replace(study.limits, vmin=between.min() - 6e-3)
    assert feeder3ph.solve(replace(study, limits=wider)).controls.position[0] == 0


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"controls": Controls(taps=["rek1"])}, "rek1.*reg1"),
        ({"controls": Controls(capacitors=["line.650632"])}, "is no capacitor"),
        ({"controls": Controls(taps=["reg1"]), "taps": {"reg1": 1.0}}, r"\[taps\] fixes transformer.reg1"),
        ({"controls": Controls(shunt={"675": {"kvar": 5, "steps": 2}})}, "for a MATPOWER case"),
    ],
)
def test_what_cannot_be_decided_is_named(keys, words):
    with pytest.raises(InputError, match=words):
        feeder3ph.solve(Study("ieee13", **keys))


def test_controls_settle_for_each_scenario_as_in_opendss(tmp_path):
    study = Study("ieee13", limits=Limits(vmin=0.85, vmax=1.15), controls=Controls(settle=True))
    scales = [0.3, 0.3, 1.0, 0.6]
    swept = feeder3ph.sweep(study, [{"load_scale": scale} for scale in scales])
    with load("ieee13") as inputs:
        network, feeder = inputs.case.network, inputs.study.feeder
    for scale, (_, row) in list(zip(scales, swept.iterrows(), strict=True))[1:]:
        theirs = abs(stock_voltages(network, feeder, f"Set LoadMult={scale}", "Solve"))
        ours = swept.prices[swept.prices.scenario == row.scenario].v_pu
        assert ours.to_numpy() == pytest.approx(theirs, abs=2e-3) and "frozen" not in row.warnings
    assert swept["position.transformer.reg1"].nunique() == 3
    (warning,) = [
        each
        for each in feeder3ph.solve(replace(study, load_scale=0.3, controls=Controls())).warnings
        if "frozen" in each
    ]
    assert "settle = true" in warning and "taps = true" in warning


def test_two_ranks_decide_alike(tmp_path):
    (tmp_path / "study.toml").write_text('feeder = "ieee13"\n[controls]\ntaps = true\ncapacitors = true\n')
    alone = feeder3ph.solve(tmp_path / "study.toml", gap=2e-4)
    shared = json.loads(
        mpirun(2, sys.executable, "-m", "feeder3ph", "solve", tmp_path / "study.toml", "--gap", "2e-4", "--json").stdout
    )
    assert shared["ranks"] == 2 and shared["controls"] == alone.to_dict()["controls"]
    assert (shared["cost"], shared["lower_bound"]) == pytest.approx((alone.cost, alone.lower_bound), rel=1e-6)
