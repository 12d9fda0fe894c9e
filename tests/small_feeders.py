"""A small feeder to add things to, and an OpenDSS of the tests' own to compare with."""

from pathlib import Path

import numpy as np
import opendssdirect

from feeder3ph.io.opendss import Feeder
from feeder3ph.network.topology import power_flow_error

HEAD = """\
New Circuit.small basekv=12.47 pu=1.02 mvasc3=200 mvasc1=180
New Linecode.wire nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=9 c0=4 units=km normamps=310
New Line.first bus1=sourcebus bus2=a linecode=wire length=2 units=km
New Line.second bus1=a bus2=b linecode=wire length=2 units=km
New Load.town bus1=a kv=12.47 kw=900 kvar=300
"""
TAIL = "\nSet VoltageBases=[12.47 4.16 0.48 0.208]\nCalcVoltageBases\n"
PLAIN = HEAD + TAIL
REGULATED = """\
New Transformer.reg phases=3 buses=[b c] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=125 band=1.5 ptratio=60
New Load.far bus1=c kv=12.47 kw=2000 kvar=800
"""
# The neutral's earth is left to the test.
FOUR_WIRE = """\
New Transformer.t buses=[b x.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=4
New Line.drop phases=4 bus1=x.1.2.3.4 bus2=y.1.2.3.4 r1=0.06 x1=0.03 r0=0.12 x0=0.2 c1=0 c0=0
New Load.one phases=1 bus1=y.1.4 kv=0.277 kw=30 vminpu=0.5
New Load.two phases=1 bus1=y.2.4 kv=0.277 kw=5
"""


def write(folder, extra="", after=""):
    """The small feeder, with `extra` before its voltage bases are set and `after` behind them."""
    path = Path(folder) / "master.dss"
    path.write_text(HEAD + extra + TAIL + after, encoding="utf-8")
    return path


def read(path, **options):
    """The network, once our power flow has been seen to agree with OpenDSS's on it."""
    with Feeder(path, **options) as feeder:
        assert power_flow_error(feeder.network)[0] < 1e-6
        return feeder.network


def stock(path, *commands):
    """A plain OpenDSS that has compiled the script and run the commands."""
    dss = opendssdirect.dss.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    for command in (f'Compile "{path}"', *commands):
        dss.Text.Command(command)
    return dss


def stock_voltages(network, path, *commands):
    """The per-unit voltages of `stock`, in the network's order."""
    dss = stock(path, *commands)
    volts = dict(zip(dss.Circuit.YNodeOrder(), np.array(dss.Circuit.YNodeVArray()).view(complex), strict=True))
    bases = [network.buses[bus].base_kv * 1e3 for bus in network.node_bus]
    return np.array([volts[name.upper()] for name in network.node_names]) / bases


def as_written(network, path):
    """How far the network's voltages are from those of a plain OpenDSS."""
    solved = stock_voltages(network, path, "Set MaxIterations=300 Tolerance=1e-9", "Solve", "Solve")
    return abs(solved - network.voltages).max()


def names(network, mask):
    return {name for name, chosen in zip(network.node_names, mask, strict=True) if chosen}


def terminals(network, name):
    return [terminal for terminal in network.terminals if terminal.name == name]


def drawn_kva(network, name):
    """What an element draws at the network's voltages."""
    voltages, total = np.r_[network.voltages, 0], 0
    for terminal in terminals(network, name):
        across = abs(voltages[terminal.node] - voltages[terminal.other])
        total += sum(s * across**n * (network.load_scale if scales else 1) for s, n, scales in terminal.terms)
    return total * network.base_kva


def warned(network, *words):
    return any(all(word in warning for word in words) for warning in network.warnings)
