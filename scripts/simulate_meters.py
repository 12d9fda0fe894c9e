"""Prints a meter file for a feeder, with OpenDSS as the real world and seeded noise on every reading.

    python scripts/simulate_meters.py Master.dss [SEED] > meters.csv

The controls settle as the script has them. Then each load strays from the script by up to 30%. Three in ten have a
smart meter, which also reads the voltage, and the others a rough figure. A few lines have their flows read.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import opendssdirect

HEADER = "kind,where,phase,value,sigma"
SMART, FINE, ROUGH = 0.3, 0.02, 0.2  # the share of smart meters, and sigmas as shares of a load's kVA
FLOW_SIGMA, VOLTAGE_SIGMA_PU, ANGLE_SIGMA_DEG = 0.01, 0.002, 0.05
LINES, ANGLES = 3, 3

Row = tuple[str, str, int | str, float, float]


class World(NamedTuple):
    rows: list[Row]  # with their true values
    voltages: dict[str, complex]  # per unit, by node


def simulate(master: str | Path, seed: int = 0, *commands: str) -> World:
    dss, random = opendssdirect.dss.NewContext(), np.random.default_rng(seed)
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    for command in f'Compile "{master}"', "Set MaxIterations=500 MaxControlIter=200", "Solve", "Set ControlMode=Off":
        dss.Text.Command(command)
    for load in dss.Loads:
        kw, kvar = load.kW() * random.uniform(0.7, 1.3), load.kvar() * random.uniform(0.7, 1.3)
        load.kW(kw)
        load.kvar(kvar)
    for command in *commands, "Set Tolerance=1e-9", "Solve":
        dss.Text.Command(command)
    if not dss.Solution.Converged():
        raise RuntimeError(f"OpenDSS finds no power flow for {master} with the loads of seed {seed}")
    angles = np.angle(np.array(dss.Circuit.AllBusVolts()).view(complex))
    voltages = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu() * np.exp(1j * angles), strict=True))
    element, rows, places = dss.CktElement, list[Row](), []

    def by_node(pairs: list[float]) -> dict[int, complex]:
        """Of the active element's first terminal, where several conductors may share a node."""
        nodes, values = element.NodeOrder()[: element.NumConductors()], np.array(pairs).view(complex)
        return {node: values[: len(nodes)][np.equal(nodes, node)].sum() for node in nodes}

    def read_powers(share: float, summed: bool) -> None:
        kva, phases = by_node(element.Powers()), dict.fromkeys(element.NodeOrder()[: element.NumPhases()])
        for phase, power in [("", sum(kva.values()))] if summed else [(each, kva[each]) for each in phases if each]:
            sigma, name = share * max(abs(power), 0.1), element.Name().lower()
            rows.extend([("p_kw", name, phase, power.real, sigma), ("q_kvar", name, phase, power.imag, sigma)])

    for _ in dss.Loads:
        smart, bus, node = random.random() < SMART, element.BusNames()[0].partition(".")[0], element.NodeOrder()[0]
        read_powers(FINE if smart else ROUGH, element.NumPhases() == 1)
        rows += [("v_pu", bus, node, abs(voltages[f"{bus}.{node}"]), VOLTAGE_SIGMA_PU)] * smart
        places.append((bus, node))
    loaded = [line.Name() for line in dss.Lines if abs(element.Powers()[0]) > 1 and not line.IsSwitch()]
    for name in loaded[:: -(-len(loaded) // LINES) or 1]:
        dss.Lines.Name(name)
        read_powers(FLOW_SIGMA, False)
        node, amps = next(iter(by_node(element.Currents()).items()))
        rows.append(("amps", element.Name().lower(), node, abs(amps), FLOW_SIGMA * abs(amps)))
    for bus, node in places[:: -(-len(places) // ANGLES)]:
        rows.append(("angle_deg", bus, node, np.angle(voltages[f"{bus}.{node}"], deg=True), ANGLE_SIGMA_DEG))
    return World(rows, voltages)


def noisy(rows: list[Row], seed: int = 0) -> list[Row]:
    noise = np.random.default_rng([seed, 1]).standard_normal(len(rows))
    return [(*row[:3], row[3] + error * row[4], row[4]) for row, error in zip(rows, noise, strict=True)]


def as_csv(rows: list[Row], digits: int = 10) -> str:
    lines = (f"{kind},{where},{phase},{value:.{digits}g},{sigma:.3g}" for kind, where, phase, value, sigma in rows)
    return "\n".join([HEADER, *lines, ""])


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3) or not Path(sys.argv[1]).is_file():
        sys.exit(__doc__)
    chosen = int(sys.argv[2]) if sys.argv[2:] else 0
    print(as_csv(noisy(simulate(sys.argv[1], chosen).rows, chosen), 6), end="")
