"""Turns a MATPOWER case into a one-phase network, and the market that the file sets on it."""

import cmath
import math
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from feeder3ph.io.matpower.generators import KILO, VAST, endless, unit_of
from feeder3ph.io.matpower.rows import Row, rows_of
from feeder3ph.io.matpower.script import Script
from feeder3ph.network.model import GROUND, Branch, Bus, Network, Term, Terminal
from feeder3ph.study.binding import Market
from feeder3ph.study.binding.meter import DEFAULT_PRICE
from feeder3ph.study.case import AngleLimit
from feeder3ph.study.faults import Faults
from feeder3ph.study.schema import LARGEST

REFERENCE, ISOLATED = 3, 4
# An infinite limit becomes this many times all of the case's demand.
UNLIMITED = 10


def read_matpower(path: Path) -> tuple[Network, Market]:
    script, faults = Script(path), Faults(str(path))
    rows, base = rows_of(script, faults), script.matrix("baseMVA")
    base_mva = base.item() if base is not None and base.size == 1 else math.nan
    if not 1 / LARGEST < base_mva < LARGEST:
        faults.extend(f"{path if base is None else script.place('baseMVA')}: mpc.baseMVA must be one number above 0")
    faults.raise_any()
    _check_references(rows)
    faults.raise_any()
    buses, reference = _energised(rows, path, faults)
    faults.raise_any()

    node = {bus["BUS_I"]: index for index, bus in enumerate(buses)}
    lines = [row for row in rows["branch"] if row["BR_STATUS"] > 0 and row["F_BUS"] in node and row["T_BUS"] in node]
    gens = [row for row in rows["gen"] if row["GEN_STATUS"] > 0 and row["GEN_BUS"] in node]
    dead = [bus for bus in rows["bus"] if bus["BUS_I"] not in node]
    branches = [_branch(row, node[row["F_BUS"]], node[row["T_BUS"]]) for row in lines]
    loads = []
    for index, bus in enumerate(buses):
        if shunt := complex(bus["GS"], bus["BS"]) / base_mva:
            branches.append(Branch(f"shunt.{_name(bus)}", np.array([index]), np.array([[shunt]]), np.array([0])))
        if demand := complex(bus["PD"], bus["QD"]) / base_mva:
            loads.append(Terminal(f"load.{_name(bus)}", index, GROUND, (Term(demand, 0.0, True),)))

    demand_mva = sum(abs(bus[column]) for bus in buses for column in ("PD", "QD", "GS", "BS"))
    demand_mva += sum(abs(line["BR_B"]) for line in lines) * base_mva
    vast = VAST * UNLIMITED * max(demand_mva, base_mva)
    demand_mva += sum(-gen["PMIN"] for gen in gens if -vast < gen["PMIN"] < 0)
    unlimited = UNLIMITED * max(demand_mva, base_mva)
    costs = rows["gencost"]
    if len(costs) not in (0, len(rows["gen"]), 2 * len(rows["gen"])):
        costs[-1].refuse(f"there are {len(costs)} rows of costs for {len(rows['gen'])} generators")
    own_costs = {gen.number: costs[gen.number - 1 :: len(rows["gen"])] for gen in gens}
    market = Market(
        {f"gen{gen.number}": [unit_of(gen, own_costs[gen.number], node[gen["GEN_BUS"]], unlimited)] for gen in gens},
        np.array([[bus["VMIN"], bus["VMAX"]] for bus in buses]),
        {index: row["RATE_A"] * KILO for index, row in enumerate(lines) if 0 < row["RATE_A"] < math.inf},
        tuple(limit for row, branch in zip(lines, branches, strict=False) if (limit := _angle_limit(row, branch))),
    )

    warnings = []
    if open_ended := [gen for gen in gens if endless(gen, unlimited)]:
        warnings.append(
            f"{len(open_ended)} generators, such as gen{open_ended[0].number}, have vast or infinite limits: "
            f"{unlimited:.0f} MW or Mvar, {UNLIMITED} times the case's demand, stands in for them"
        )
    if rounded := faults.warnings:
        warnings.append(rounded[0] + f", as were those of {len(rounded) - 1} more rows" * (len(rounded) > 1))
    if not costs:
        warnings.append(
            f"the case has no costs: a generator that the study does not price costs {DEFAULT_PRICE:g} $/kWh"
        )
    if unserved := [bus for bus in dead if bus["PD"] or bus["QD"]]:
        warnings.append(f"the loads of {len(unserved)} buses, such as {_name(unserved[0])}, are cut off and unserved")
    kept = {(row.field, row.number) for row in (*lines, *gens)}
    left_out = [
        f"{prefix}{row.number} ({'cut off' if row[status] > 0 else 'out of service'})"
        for field, prefix, status in (("branch", "branch.", "BR_STATUS"), ("gen", "gen", "GEN_STATUS"))
        for row in rows[field]
        if (field, row.number) not in kept
    ]
    left_out += [f"bus.{_name(bus)} ({'out of service' if bus['BUS_TYPE'] == ISOLATED else 'cut off'})" for bus in dead]
    network = Network(
        name=path.stem,
        buses=tuple(Bus(_name(bus), bus["BASE_KV"] / math.sqrt(3)) for bus in buses),
        node_bus=np.arange(len(buses)),
        node_phase=np.ones(len(buses), int),
        branches=tuple(branches),
        sources=(),
        terminals=tuple(loads),
        voltages=np.array([cmath.rect(bus["VM"] if bus["VM"] > 0 else 1.0, math.radians(bus["VA"])) for bus in buses]),
        neutral=np.zeros(len(buses), bool),
        floating=np.zeros(len(buses), bool),
        base_kva=base_mva * KILO,
        reference=node[reference],
        dead_nodes=tuple((_name(bus), 1) for bus in dead),
        warnings=tuple(warnings),
        left_out=tuple(left_out),
        counts={"branch": len(lines), "shunt": len(branches) - len(lines), "load": len(loads), "generator": len(gens)},
    )
    faults.raise_any()
    return network, market


def _name(bus: Row) -> str:
    return f"{bus['BUS_I']:.0f}"


def _check_references(rows: dict[str, list[Row]]) -> None:
    numbers = set()
    for bus in rows["bus"]:
        if bus["BUS_I"] in numbers or bus["BUS_I"] % 1 or bus["BUS_I"] < 0:
            bus.refuse(f"BUS_I is {bus['BUS_I']:g}; each bus needs a whole number of its own")
        if bus["BUS_TYPE"] not in (1, 2, REFERENCE, ISOLATED):
            bus.refuse(f"BUS_TYPE is {bus['BUS_TYPE']:g}; it must be 1, 2, 3 or 4")
        numbers.add(bus["BUS_I"])
    for field, column in (("gen", "GEN_BUS"), ("branch", "F_BUS"), ("branch", "T_BUS")):
        for row in rows[field]:
            if row[column] not in numbers:
                row.refuse(f"{column} is {row[column]:g}, which mpc.bus does not list")


def _energised(rows: dict[str, list[Row]], path: Path, faults: Faults) -> tuple[list[Row], float]:
    """The buses of the one island that has generators, and the number of its reference bus."""
    buses = [bus for bus in rows["bus"] if bus["BUS_TYPE"] != ISOLATED]
    index = {bus["BUS_I"]: k for k, bus in enumerate(buses)}
    gens = [gen for gen in rows["gen"] if gen["GEN_STATUS"] > 0 and gen["GEN_BUS"] in index]
    if not gens:
        faults.extend(f"{path}: no generator is in service")
        return [], 0
    pairs = [(row["F_BUS"], row["T_BUS"]) for row in rows["branch"] if row["BR_STATUS"] > 0]
    ends = np.array([(index[a], index[b]) for a, b in pairs if a in index and b in index], int).reshape(-1, 2).T
    islands = connected_components(sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(buses),) * 2), False)[1]
    island = dict(zip(index, islands.tolist(), strict=True))
    supplied = {island[gen["GEN_BUS"]] for gen in gens}
    references = [bus for bus in buses if bus["BUS_TYPE"] == REFERENCE and island[bus["BUS_I"]] in supplied]
    reference = references[0]["BUS_I"] if references else gens[0]["GEN_BUS"]
    for gen in gens:
        if island[gen["GEN_BUS"]] != island[reference]:
            gen.refuse(f"no branch joins it to reference bus {reference:.0f}; make each island a case of its own")
    for bus in references[1:]:
        if island[bus["BUS_I"]] == island[reference]:
            bus.refuse(f"a second reference bus, beside {reference:.0f}, would fix their angles apart; make it type 2")
    return [bus for bus in buses if island[bus["BUS_I"]] == island[reference]], reference


def _branch(row: Row, start: int, end: int) -> Branch:
    """A π section behind an ideal transformer at its "from" end."""
    impedance, tap = complex(row["BR_R"], row["BR_X"]), row["TAP"] or 1.0
    for wrong, cause in [
        (abs(impedance) < 1 / LARGEST, "it has no impedance; give it a small one, or merge its buses"),
        (start == end, "it joins a bus to itself"),
        (tap < 1 / LARGEST, f"TAP is {tap:g}; it must be above 0, or 0 for a line"),
        (row["RATE_A"] < 0, f"RATE_A is {row['RATE_A']:g}; it must be above 0, or 0 for no limit"),
    ]:
        if wrong:
            row.refuse(cause)
            impedance, tap = 1, 1
    series, ratio = 1 / impedance, cmath.rect(tap, math.radians(row["SHIFT"]))
    own = series + 0.5j * row["BR_B"]
    admittance = np.array([[own / tap**2, -series / ratio.conjugate()], [-series / ratio, own]])
    return Branch(f"branch.{row.number}", np.array([start, end]), admittance, np.array([0, 1]))


def _angle_limit(row: Row, branch: Branch) -> AngleLimit | None:
    """Two zeros mean no limit. Nor does a bound beyond half a turn, which is all that phasors can differ by."""
    low, high = max(row["ANGMIN"], -180.0), min(row["ANGMAX"], 180.0)
    if low > high:
        row.refuse(f"no angle lies between ANGMIN = {row['ANGMIN']:g} and ANGMAX = {row['ANGMAX']:g}")
    start, end = branch.nodes.tolist()
    return None if (low, high) in ((0, 0), (-180, 180)) else AngleLimit(branch.name, start, end, low, high)
