"""Chooses a starter study's limits and DERs.

On a feeder every DER may stay off, so limits that hold in the feeder's own power flow make the study feasible. A
MATPOWER case has no such point of its own, so there a solve has to find one.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feeder3ph.io.inputs import Inputs
from feeder3ph.network.ports import incidence
from feeder3ph.network.powerflow import PowerFlow, PowerFlowError
from feeder3ph.result import Result
from feeder3ph.study import BusLimits, Der, Grid, Limits, Study
from feeder3ph.study.binding.limits import DEFAULT_VMAX, DEFAULT_VMIN
from feeder3ph.study.binding.meter import DEFAULT_PRICE
from feeder3ph.study.binding.names import Names
from feeder3ph.study.binding.units import at_bus
from feeder3ph.study.faults import Faults
from feeder3ph.study.options import Options
from feeder3ph.support.arrays import Complexes, Reals
from feeder3ph.support.errors import InputError
from feeder3ph.support.ranks import Ranks

# A limit holds if it leaves the solver this much room. One that has to move goes further, to a round figure.
HOLDS_PU, ROOM_PU = 1e-4, 0.005
# Buses get limits of their own if they are this few, and either the rest keep the default or this far from them.
MOST_ODD, MOST_ODD_SHARE, APART_PU = 8, 0.25, 0.03
# Two that undercut the grid, and one that runs only where losses or limits raise the price.
DER_PRICES = 0.06, 0.09, 0.12
DER_SHARE = 0.25  # of its bus's load
SOUND_PU = 0.7, 1.3  # an example DER goes only where the voltage is this ordinary
FLOW_ROOM = 1.02


class Plan(NamedTuple):
    study: Study
    notes: list[str]  # what the limits rest on


def _widened(value: float, upper: bool) -> float:
    if upper:
        return math.ceil(100 * (value + ROOM_PU)) / 100
    return math.floor(100 * (value - ROOM_PU)) / 100 if value > 10 * ROOM_PU else float(f"{value / 2:.1g}")


def _ders(names: Names, voltages: Complexes, metered: str) -> list[Der]:
    """At the most loaded bus, at the loaded one with the lowest voltage, and at the next most loaded."""
    network, grounded = names.network, np.r_[voltages, 0]
    load_kw: dict[int, float] = defaultdict(float)
    for terminal in network.terminals:
        terms = (
            s.real * terminal.nominal**n * (network.load_scale if scales else 1) for s, n, scales in terminal.terms
        )
        load_kw[names.node_bus[terminal.node]] += max(sum(terms), 0) * network.base_kva
    sites, lowest = {}, {}
    for bus in sorted(load_kw, key=load_kw.__getitem__, reverse=True):
        name, delta = network.buses[bus].name, any(network.floating[node] for node in names.phases[bus].values())
        units = at_bus(names, name, delta, (), Faults()) if load_kw[bus] > 0 and name != metered else []
        across = [abs(grounded[unit.node] - grounded[unit.other]) / unit.nominal for unit in units]
        if units and SOUND_PU[0] < min(across) and max(across) < SOUND_PU[1]:
            size = float(f"{DER_SHARE * load_kw[bus] / len(units):.1g}")
            sites[bus] = Der(bus=name, conn="delta" if delta else None, p_max_kw=size, q_max_kvar=size / 2)
            lowest[bus] = min(across)
    order = [*list(sites)[:1], *sorted(sites, key=lowest.__getitem__)[:1], *sites]
    chosen = zip(dict.fromkeys(order), DER_PRICES, strict=False)
    return [replace(sites[bus], name=f"der{k}", price=price) for k, (bus, price) in enumerate(chosen, 1)]


def _extremes(inputs: Inputs, study: Study, states: Sequence[Complexes]) -> tuple[Reals, Reals]:
    """Each bus's lowest and highest voltage among those that the study limits; infinite where there is none."""
    limits, network = inputs.bind(study).voltage_limits, inputs.case.network
    across = abs(incidence(limits.node, limits.other, network.size) @ np.transpose(states)).T / limits.nominal
    low, high = np.full(len(network.buses), np.inf), np.full(len(network.buses), -np.inf)
    np.minimum.at(low, network.node_bus[limits.node], np.where(limits.low > 0, across.min(axis=0), np.inf))
    np.maximum.at(high, network.node_bus[limits.node], across.max(axis=0))
    return low, high


def _general(values: Reals, upper: bool) -> float:
    """The limit on one side for all buses but a few odd ones."""
    default, sign = (DEFAULT_VMAX, 1) if upper else (DEFAULT_VMIN, -1)
    worst_first = sign * np.sort(sign * values[np.isfinite(values)])[::-1]
    most = min(MOST_ODD, int(MOST_ODD_SHARE * len(worst_first)))
    if not len(worst_first) or sign * (default - worst_first[most]) >= HOLDS_PU:
        return default
    odd = max((k for k in range(1, most + 1) if abs(worst_first[k - 1] - worst_first[k]) > APART_PU), default=0)
    return _widened(worst_first[odd], upper)


def for_feeder(inputs: Inputs, states: Sequence[Complexes] = ()) -> Plan:
    """The limits hold at these `states` of the voltages; by default, at the feeder's own."""
    network, meter = inputs.case.network, inputs.case.meter
    assert meter
    try:
        voltages = PowerFlow(network).solve()
    except PowerFlowError as error:
        raise InputError(f"{inputs.study.feeder}: no limits can be chosen, since {error}") from None
    study = replace(inputs.study, grid=Grid(price=DEFAULT_PRICE), der=_ders(Names(network), voltages, meter.bus))
    low, high = _extremes(inputs, study, states := states or [voltages])
    vmin, vmax = _general(low, upper=False), _general(high, upper=True)
    odd = {bus: network.buses[bus].name for bus in np.flatnonzero((low < vmin + HOLDS_PU) | (high > vmax - HOLDS_PU))}
    # Naming the metered bus puts limits on more of its nodes, so the odd buses are measured again.
    named = Limits(bus=dict.fromkeys(odd.values(), BusLimits(vmin=vmin, vmax=vmax)))
    low, high = _extremes(inputs, replace(study, limits=named), states)
    if not low.min() > 0:
        dead = network.buses[low.argmin()].name
        raise InputError(f"{inputs.study.feeder}: a phase of bus {dead} has no voltage, which no limit allows")
    own = {
        name: BusLimits(
            vmin=_widened(low[bus], upper=False) if low[bus] < vmin + HOLDS_PU else None,
            vmax=_widened(high[bus], upper=True) if high[bus] > vmax - HOLDS_PU else None,
        )
        for bus, name in odd.items()
    }
    notes = []
    if np.isfinite(low.min()):
        notes.append(f"With the DERs off, the limited voltages lie between {low.min():.4f} and {high.max():.4f} pu.")
    if (vmin, vmax) != (DEFAULT_VMIN, DEFAULT_VMAX):
        notes.append(f"The usual {DEFAULT_VMIN}..{DEFAULT_VMAX} pu is therefore widened to {vmin:g}..{vmax:g}.")
    if own:
        notes.append(f"These buses need wider limits of their own: {', '.join(own)}.")
    return Plan(replace(study, limits=Limits(vmin=vmin, vmax=vmax, bus=own)), notes)


def _loosened(result: Result) -> Limits:
    """Limits that admit the nearest operating point."""
    buses: dict[str, dict[str, float]] = defaultdict(dict)
    kva: dict[str, float] = {}
    for row in result._rows("violations"):
        if row["kind"] == "voltage":
            buses[row["name"].partition(".")[0]][f"v{row['side']}"] = _widened(row["value"], row["side"] == "max")
        elif row["kind"] == "flow":
            branch = row["name"].partition(" at ")[0]
            kva[branch] = max(kva.get(branch, 0), math.ceil(FLOW_ROOM * row["value"]))
    return Limits(bus={name: BusLimits(**band) for name, band in buses.items()}, kva=kva)


def for_case(inputs: Inputs) -> Plan:
    from feeder3ph.pipeline import Pipeline

    def attempt(study: Study) -> Result:
        """Ipopt alone is quick, and usually enough."""
        case = inputs.bind(study)
        result = Pipeline(Options(method="local"), None, Ranks()).solve(case)
        return result if result.cost is not None else Pipeline(Options(), None, Ranks()).solve(case)

    study = Study(inputs.study.feeder)
    if (result := attempt(study)).cost is not None:
        return Plan(study, ["The case's own limits can be met, and are kept."])
    study = replace(study, limits=_loosened(result))
    if study.limits == Limits() or attempt(study).cost is None:
        cause = "no dispatch was found, and wider voltage and flow limits do not help"
        raise InputError(f"{study.feeder}: {cause}; `feeder3ph solve` on this file says more")
    widened = ", ".join([*(f"bus {name}" for name in study.limits.bus), *study.limits.kva])
    return Plan(study, [f"No dispatch was found within the case's own limits, so these are widened: {widened}."])
