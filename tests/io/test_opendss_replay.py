"""Dispatches replayed in OpenDSS, and the script that reproduces them."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from small_feeders import REGULATED, read, stock, stock_voltages, write

from feeder3ph.io.opendss import Feeder, Injection, ReplayError
from feeder3ph.network.model import GROUND
from feeder3ph.network.ports import Ports, pair
from feeder3ph.network.powerflow import PowerFlow

CONTROLLED = (
    REGULATED + "New Capacitor.bank bus1=b kv=12.47 kvar=[300 300] numsteps=2 states=[0 0]\n"
    "New CapControl.on element=line.second terminal=2 capacitor=bank type=voltage ptratio=60 on=121 off=127\n"
    "New Capacitor.idle bus1=a kv=12.47 kvar=300\n"
    "New CapControl.off element=line.first terminal=2 capacitor=idle type=voltage ptratio=60 on=100 off=110\n"
    "New Line.tie bus1=sourcebus bus2=b linecode=wire length=9\n"
    "New SwtControl.tie switchedobj=line.tie switchedterm=1 normal=open state=open\n"
    "New PVSystem.roof bus1=c kv=12.47 pmpp=300 kva=330\nNew Generator.mill bus1=a kv=12.47 kw=200 conn=delta\n"
)


def injection(network, node, other, p_kw, q_kvar=0.0, der="dg"):
    index = network.node_names.index
    return Injection(der, 1, index(node), index(other) if other else GROUND, p_kw, q_kvar, 3**0.5 if other else 1)


def ours(network, injections, load_scale=1.0, replaced=()):
    terminals = tuple(terminal for terminal in network.terminals if terminal.name not in replaced)
    network = replace(network, terminals=terminals, load_scale=load_scale)
    ports = Ports.of(network, [(each.node, each.other) for each in injections])
    powers = np.zeros(len(ports), complex)
    for each in injections:
        powers[ports.index[pair(each.node, each.other)]] += complex(each.p_kw, each.q_kvar) / network.base_kva
    return PowerFlow(network, ports).solve(powers)


def test_replay_and_script_match_our_power_flow_for_dispatch_after_dispatch(tmp_path):
    with Feeder(write(tmp_path, CONTROLLED)) as feeder:
        network = feeder.network
        wye, delta = injection(network, "c.1", None, 700, -90), injection(network, "b.2", "b.3", -400, 250)
        for case in [
            ([wye, delta], 1.0, ()),
            ([wye, wye, wye._replace(p_kw=0.0)], 0.3, ("pvsystem.roof",)),
            ([delta], 1.4, ("generator.mill", "pvsystem.roof")),
            ([], 1.0, ()),
        ]:
            expected = ours(network, *case)
            assert feeder.replay(*case) == approx(expected, abs=1e-8)
            (script := tmp_path / "dispatch.dss").write_text(feeder.script(*case))
            assert stock_voltages(network, script) == approx(expected, abs=1e-8)
        assert feeder.replay([]) == approx(network.voltages, abs=1e-9)
    assert "capcontrol.off: capacitor.idle with 0 of 1 steps in" in network.frozen
    assert "swtcontrol.tie: line.tie open" in network.frozen


@pytest.mark.parametrize(
    ("extra", "after"),
    [
        ("Set DefaultBaseFrequency=50", "Solve"),
        (REGULATED, "Solve mode=daily number=2"),
        (REGULATED, "Solve\nSolve mode=faultstudy"),
        ("New Load.huge bus1=b kv=12.47 kw=40000 conn=delta", ""),
        ("New Load.x bus1=b kv=12.47 kw=300 model=5", "Open Line.second 1 2\nSet Year=4 LoadMult=0.7"),
        ("New Transformer.reg buses=[b c] kvs=[12.47 2.4]\nNew Load.x bus1=c kv=2.4 kw=200", ""),
    ],
)
def test_the_script_repeats_whatever_the_reader_changed(tmp_path, extra, after):
    with Feeder(write(tmp_path, extra, after), taps={"reg": 1.0125}) as feeder:
        network = feeder.network
        dispatch = [injection(network, "a.1", None, 250)]
        (script := tmp_path / "dispatch.dss").write_text(feeder.script(dispatch))
        expected = ours(network, dispatch, network.load_scale)
        assert feeder.replay(dispatch) == approx(expected, abs=1e-8)
    assert stock_voltages(network, script) == approx(expected, abs=1e-8)
    assert sorted(stock(script).Circuit.AllBusMagPu()) == approx(sorted(abs(expected)), abs=1e-8)


def test_a_script_can_be_read_as_a_feeder_in_its_turn(tmp_path):
    with Feeder(write(tmp_path, CONTROLLED)) as feeder:
        dispatch = [injection(feeder.network, "c.2", None, 300)]
        (script := tmp_path / "dispatch.dss").write_text(feeder.script(dispatch))
        expected = feeder.replay(dispatch * 2)
    with Feeder(script) as feeder:
        assert feeder.replay(dispatch) == approx(expected, abs=1e-8)


def test_heavy_exports_converge_and_impossible_ones_do_no_harm(tmp_path):
    with Feeder(write(tmp_path)) as feeder:
        network = feeder.network
        heavy = [injection(network, f"b.{phase}", None, 9000) for phase in (1, 2, 3)]
        with pytest.raises(ReplayError, match="does not converge"):
            feeder.replay([injection(network, "b.1", None, -1e6)])
        with pytest.raises(ReplayError, match="not a number"):
            feeder.replay([injection(network, "b.1", None, np.nan)])
        with pytest.raises(ValueError, match=r"load\.town"):
            feeder.replay([], replaced=["load.town"])
        assert feeder.replay(heavy) == approx(ours(network, heavy), abs=1e-8)


def test_a_ders_name_stays_text(tmp_path):
    (folder := tmp_path / 'a "quoted" (folder)').mkdir()
    with Feeder(write(folder)) as feeder:
        name = 'x kw=9e9"\r\nSet LoadMult=5\u2028Clear */'
        dispatch = [injection(feeder.network, "b.1", None, 100, der=name)]
        (script := tmp_path / "dispatch.dss").write_text(feeder.script(dispatch))
        assert stock_voltages(feeder.network, script) == approx(ours(feeder.network, dispatch), abs=1e-8)


def test_a_network_can_be_pickled(tmp_path):
    network = read(write(tmp_path, CONTROLLED))
    copy = pickle.loads(pickle.dumps(network))
    assert copy.terminals == network.terminals and np.array_equal(PowerFlow(copy).solve(), PowerFlow(network).solve())
    assert copy.branches[0].rating_amps == 310


@pytest.mark.parametrize(
    "lines",
    [
        'Set DataPath="C:\\Users\\joe\\out"\nRedirect more/loads.dss\n',
        "  /* an indented\n  comment */\nRedirect more/loads.dss\n",
        'Redirect "C:\\Users\\joe\\Feeder 12\\More\\loads.dss"\n',
    ],
)
def test_the_script_runs_where_opendss_would_stumble_on_the_feeder(tmp_path, lines):
    (tmp_path / "more").mkdir()
    (tmp_path / "more" / "loads.dss").write_text("New Load.far bus1=b kv=12.47 kw=300\n")
    (tmp_path / "loads.dss").write_text("New Load.other bus1=b kv=12.47 kw=1\n")
    with Feeder(write(tmp_path, lines)) as feeder:
        network = feeder.network
        (script := tmp_path / "dispatch.dss").write_text(feeder.script([]))
    assert {terminal.name for terminal in network.terminals} == {"load.town", "load.far"}
    assert any("Windows drive" in warning for warning in network.warnings) == ("Feeder 12" in lines)
    assert stock_voltages(network, script) == approx(network.voltages, abs=1e-8)


def test_the_script_ends_converged_where_rounding_is_above_the_tightest_tolerance(tmp_path):
    section = "New Transformer.dd buses=[b d] conns=[delta delta] kvs=[12.47 0.48] kvas=[900 900] xhl=4\n"
    with Feeder(write(tmp_path, section + "New Load.mill bus1=d conn=delta kv=0.48 kw=200\n")) as feeder:
        for kw in range(10, 200, 20):
            # No arithmetic reaches this, which stands for whatever the noise of a dispatch is.
            text = feeder.script([injection(feeder.network, "a.2", None, kw)])
            (script := tmp_path / "dispatch.dss").write_text(re.sub(r"Tolerance=\S+ ", "Tolerance=1e-19 ", text))
            assert stock(script).Solution.Converged()
