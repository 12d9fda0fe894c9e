"""Turns what the worker read into a per-unit `Network` of the energised nodes."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from feeder3ph.io.opendss import jumpers
from feeder3ph.io.opendss.adjusting import with_controls
from feeder3ph.io.opendss.records import Draw, Linear, Reading, some
from feeder3ph.io.opendss.wiring import Wiring
from feeder3ph.network.grounding import neutral_nodes, nominal_between, off_centre_nodes
from feeder3ph.network.model import GROUND, Branch, Bus, Network, Source, Term, Terminal
from feeder3ph.support.arrays import Indices, Mask, Reals

BASE_KVA = 1000.0


def build_network(reading: Reading) -> tuple[Network, list[int]]:
    """The network, and the index in `reading.nodes` of each of its nodes."""
    wiring = Wiring(reading)
    live = wiring.energised(reading.draws)
    kept = np.flatnonzero(live)
    # Both end in an entry for ground, which is node -1.
    index = np.r_[np.where(live, np.cumsum(live) - 1, GROUND), GROUND]
    base_volts = np.array([*(reading.base_kv[bus] * 1e3 for bus, _ in reading.nodes), 0.0])
    voltages = np.array(reading.volts)[kept] / base_volts[kept]
    nodes = [reading.nodes[node] for node in kept]
    bus_index = {bus: k for k, bus in enumerate(dict.fromkeys(bus for bus, _ in nodes))}

    idle, by_role = wiring.idle()[kept], wiring.neutral_by_role()[kept]
    floating = wiring.floating()[kept] & ~idle
    neutral = neutral_nodes(voltages, by_role, floating) | idle
    phases = defaultdict(list)
    for node in np.flatnonzero(~neutral & ~floating).tolist():
        phases[nodes[node][0]].append(node)
    off_centre = off_centre_nodes(voltages, phases.values(), wiring.wire()[kept])
    nominal = partial(nominal_between, voltages=voltages, neutral=neutral, floating=floating, off_centre=off_centre)
    terminals = tuple(_terminal(draw, index, base_volts, nominal) for draw in reading.draws)
    stiffest = jumpers.stiffest_va(reading) / (BASE_KVA * 1e3)

    branches, sources, left_out = [], [], list(reading.left_out)
    for element, conducts in zip(wiring.elements, wiring.closed, strict=True):
        used = np.flatnonzero((index[element.nodes] != GROUND) & conducts)
        if remark := _remark(element, conducts, len(used)):
            left_out.append(f"{element.name} ({remark})")
        if len(used):
            if element.name.startswith(jumpers.JUMPERS):
                element = _softened(element, stiffest * BASE_KVA * 1e3 / base_volts[element.nodes].max() ** 2)
            part = _per_unit(element, used, index, base_volts)
            if element.currents is None:
                branches.append(part)
            else:
                drawn = (element.currents * base_volts[element.nodes])[used] / (BASE_KVA * 1e3)
                emf = voltages[part.nodes] - np.linalg.lstsq(part.admittance, drawn)[0]
                excess = max(abs(part.admittance).max() / stiffest, 1.0)
                sources.append(Source(part.name, part.nodes, part.admittance / excess, emf))

    dead = [reading.nodes[node] for node in np.flatnonzero(~live)]
    unfed = [f"{bus}.{number}" for bus, number in (nodes[node] for node in np.flatnonzero(neutral & ~by_role))]
    warnings = [*reading.warnings, *_supply_warnings(reading, dead, unfed), *_delta_warning(nodes, off_centre)]
    network = Network(
        name=reading.name,
        buses=tuple(Bus(bus, reading.base_kv[bus], reading.xy.get(bus)) for bus in bus_index),
        node_bus=np.array([bus_index[bus] for bus, _ in nodes]),
        node_phase=np.array([number for _, number in nodes]),
        branches=tuple(branches),
        sources=tuple(sources),
        terminals=terminals,
        voltages=voltages,
        neutral=neutral,
        floating=floating,
        off_centre=off_centre,
        base_kva=BASE_KVA,
        load_scale=reading.recipe.load_scale,
        dead_nodes=tuple(dead),
        warnings=tuple(warnings),
        frozen=tuple(reading.frozen),
        left_out=(*left_out, *(f"{name} (unserved)" for name in reading.unserved)),
        counts=reading.counts,
        imports_kw=reading.imports_kw,
    )

    def energised(element: Linear) -> tuple[Branch, Indices]:
        used = np.flatnonzero(index[element.nodes] != GROUND)
        return _per_unit(element, used, index, base_volts), used

    return with_controls(network, reading, energised), kept.tolist()


def _softened(jumper: Linear, siemens: float) -> Linear:
    """The jumper with a series admittance of at most `siemens`, and its shunts as they were."""
    if (excess := jumpers.siemens(jumper) / siemens) <= 1:
        return jumper
    stamp = np.kron([[1, -1], [-1, 1]], jumpers.series(jumper))
    return jumper._replace(admittance=(jumper.admittance - stamp) + stamp / excess)


def _remark(element: Linear, conducts: Mask, used: int) -> str:
    """Why an element is left out, in whole or in part."""
    if element.name.startswith("load."):  # listed as unserved
        return ""
    if not conducts.all():
        wired = conducts & (np.array(element.nodes) != GROUND)
        by_end = conducts.reshape(element.ends, -1)
        if not by_end.any(axis=1).all() or (element.name.startswith("capacitor.") and not wired.any()):
            return "open"
        if (wired != (np.array(element.nodes) != GROUND)).any():
            return "partly open"
    return "" if used else "cut off"


def _per_unit(element: Linear, used: Indices, index: Indices, base_volts: Reals) -> Branch:
    nodes = np.array(element.nodes)[used]
    scale = base_volts[nodes]
    admittance = element.admittance[used[:, None], used] * (scale[:, None] * scale / (BASE_KVA * 1e3))
    ends = used // (len(element.nodes) // element.ends)
    return Branch(element.name, index[nodes], admittance, ends, element.amps, element.length)


def _terminal(draw: Draw, index: Indices, base_volts: Reals, nominal: Callable[[int, int], float]) -> Terminal:
    ends = (draw.other, draw.node) if draw.node == GROUND else (draw.node, draw.other)
    node, other = int(index[ends[0]]), int(index[ends[1]])
    rated = draw.volts / float(base_volts[ends[0]])
    terms = tuple(Term(power / (BASE_KVA * 1e3) / rated**order, order, scales) for power, order, scales in draw.terms)
    band = draw.band[0] * rated, draw.band[1] * rated
    return Terminal(draw.name, node, other, terms, nominal(node, other), band, draw.ability)


def _delta_warning(nodes: list[tuple[str, int]], off_centre: dict[int, float]) -> list[str]:
    named = [f"{nodes[node][0]}.{nodes[node][1]} ({pu:.2f} pu)" for node, pu in off_centre.items() if pu != 1]
    cause = "on a delta that is grounded at a corner or has a high leg, voltage limits scale with the design voltage"
    return [f"{cause} to earth: {some(named)}"] * bool(named)


def _supply_warnings(reading: Reading, dead: list[tuple[str, int]], unfed: list[str]) -> list[str]:
    found = []
    if reading.unserved:
        kw, names = sum(reading.unserved.values()), some(list(reading.unserved))
        found.append(f"{kw:.6g} kW of load is unserved, being cut off or left with almost no voltage: {names}")
    if dead:
        found.append(f"nodes that no source reaches are left out: {some([f'{bus}.{number}' for bus, number in dead])}")
    if unfed:
        found.append(
            f"nodes numbered as phases are earthed or have no supply, so no lower voltage limit applies: {some(unfed)}"
        )
    return found
