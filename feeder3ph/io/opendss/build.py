"""Turns what the worker read into a per-unit `Network` of the energised nodes."""

from collections import defaultdict

import numpy as np

from feeder3ph.arrays import Complexes, Indices, Mask, Reals
from feeder3ph.io.opendss.records import Draw, Linear, Pair, Reading, some
from feeder3ph.network.grounding import components, floating_nodes, neutral_nodes, nominal_between
from feeder3ph.network.model import GROUND, Branch, Bus, Network, Source, Term, Terminal

BASE_KVA = 1000.0
# The engine leaves 1e-12 S on the diagonal of an open conductor, and nothing else in its row.
OPEN_SIEMENS = 2e-12


def build_network(reading: Reading) -> tuple[Network, list[int]]:
    """The network, and the index in `reading.nodes` of each of its nodes."""
    elements = [*reading.branches, *reading.sources]
    closed, couplings = _conduction(elements)
    live = _energised(reading, couplings)
    kept = np.flatnonzero(live)
    # Both end in an entry for ground, which is node -1.
    index = np.r_[np.where(live, np.cumsum(live) - 1, GROUND), GROUND]
    base_volts = np.array([*(reading.base_kv[bus] * 1e3 for bus, _ in reading.nodes), 0.0])
    voltages = np.array(reading.volts)[kept] / base_volts[kept]
    nodes = [reading.nodes[node] for node in kept]
    numbers = np.array([number for _, number in nodes])
    bus_index = {bus: k for k, bus in enumerate(dict.fromkeys(bus for bus, _ in nodes))}

    wires, cores = _ties(elements, closed)
    idle = _idle_wires(reading, wires)[kept]
    floating = floating_nodes(len(live), wires, cores)[kept] & ~idle
    by_role = np.isin(kept, _star_points(reading)) | (numbers > 3)
    neutral = neutral_nodes(voltages, by_role, floating) | idle

    branches, sources, left_out = [], [], list(reading.left_out)
    for element, conducts in zip(elements, closed, strict=True):
        used = np.flatnonzero((index[element.nodes] != GROUND) & conducts)
        if remark := _remark(element, conducts, len(used)):
            left_out.append(f"{element.name} ({remark})")
        if len(used):
            part = _per_unit(element, used, index, base_volts)
            if element.currents is None:
                branches.append(part)
            else:
                drawn = (element.currents * base_volts[element.nodes])[used] / (BASE_KVA * 1e3)
                emf = voltages[part.nodes] - np.linalg.lstsq(part.admittance, drawn)[0]
                sources.append(Source(part.name, part.nodes, part.admittance, emf))

    dead = [reading.nodes[node] for node in np.flatnonzero(~live)]
    unfed = [f"{bus}.{number}" for bus, number in (nodes[node] for node in np.flatnonzero(neutral & ~by_role))]
    network = Network(
        name=reading.name,
        buses=tuple(Bus(bus, reading.base_kv[bus], reading.xy.get(bus)) for bus in bus_index),
        node_bus=np.array([bus_index[bus] for bus, _ in nodes]),
        node_phase=numbers,
        branches=tuple(branches),
        sources=tuple(sources),
        terminals=tuple(_terminal(draw, index, base_volts, voltages, neutral, floating) for draw in reading.draws),
        voltages=voltages,
        neutral=neutral,
        floating=floating,
        base_kva=BASE_KVA,
        load_scale=reading.recipe.load_scale,
        dead_nodes=tuple(dead),
        warnings=(*reading.warnings, *_supply_warnings(reading, dead, unfed)),
        frozen=tuple(reading.frozen),
        left_out=(*left_out, *(f"{name} (unserved)" for name in reading.unserved)),
        counts=reading.counts,
    )
    return network, kept.tolist()


def _conduction(elements: list[Linear]) -> tuple[list[Mask], Indices]:
    """For each element which conductors are closed, and all the pairs of nodes that an admittance couples."""
    by_size = defaultdict(list)
    for k, element in enumerate(elements):
        by_size[len(element.nodes)].append(k)
    closed: dict[int, Mask] = {}
    pairs = []
    for members in by_size.values():
        nodes = np.array([elements[k].nodes for k in members])
        coupled = abs(np.array([elements[k].admittance for k in members])) > OPEN_SIEMENS
        closed.update(zip(members, np.asarray(coupled.any(axis=2)), strict=True))
        member, row, column = np.nonzero(coupled)
        pairs.append(np.c_[nodes[member, row], nodes[member, column]])
    return [closed[k] for k in range(len(elements))], np.concatenate(pairs)


def _energised(reading: Reading, couplings: Indices) -> Mask:
    links = np.r_[couplings, np.array([(draw.node, draw.other) for draw in reading.draws], int).reshape(-1, 2)]
    label = components(len(reading.nodes), links[(links != GROUND).all(axis=1)])
    fed = [node for source in reading.sources for node in source.nodes if node != GROUND and reading.volts[node]]
    return np.isin(label, label[fed])


def _ties(elements: list[Linear], closed: list[Mask]) -> tuple[list[Pair], list[tuple[Pair, Pair]]]:
    """The wires and the cores of `floating_nodes`. Shunt capacitors and loads do not ground a section."""
    wires: list[Pair] = []
    cores: list[tuple[Pair, Pair]] = []
    for element, mask in zip(elements, closed, strict=True):
        nodes, conducts = element.nodes, mask.tolist()
        width = len(nodes) // element.ends
        if element.windings:
            wires += [(nodes[winding.coils[0][1]], GROUND) for winding in element.windings if winding.earthed]
            for leg in zip(*(winding.coils for winding in element.windings), strict=True):
                coils = [(nodes[a], nodes[b]) for a, b in leg if conducts[a] and conducts[b]]
                cores += [(coils[0], coil) for coil in coils[1:]]
        elif element.name.startswith("load."):  # unserved: it drains what is induced on its phase
            wires.append((nodes[0], nodes[1]))
        elif element.ends > 1:
            series = [(nodes[k], nodes[k + width]) for k in range(width) if conducts[k] and conducts[k + width]]
            wires += [pair for pair in series if GROUND not in pair or not element.name.startswith("capacitor.")]
    return wires, cores


def _idle_wires(reading: Reading, wires: list[Pair]) -> Mask:
    """The nodes on wires that reach no source, winding or supplied load: they carry only what is induced."""
    label = components(len(reading.nodes), [wire for wire in wires if GROUND not in wire])
    active = [node for source in reading.sources for node in source.nodes]
    active += [node for branch in reading.branches if branch.windings for node in branch.nodes]
    active += [node for draw in reading.draws for node in (draw.node, draw.other)]
    return ~np.isin(label, label[[node for node in active if node != GROUND]])


def _star_points(reading: Reading) -> list[int]:
    coils = [(branch, winding.coils[0]) for branch in reading.branches for winding in branch.windings if winding.star]
    return [branch.nodes[star] for branch, (_, star) in coils] + [draw.other for draw in reading.draws if draw.star]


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
    return Branch(element.name, index[nodes], admittance, used // (len(element.nodes) // element.ends), element.amps)


def _terminal(
    draw: Draw, index: Indices, base_volts: Reals, voltages: Complexes, neutral: Mask, floating: Mask
) -> Terminal:
    ends = (draw.other, draw.node) if draw.node == GROUND else (draw.node, draw.other)
    node, other = int(index[ends[0]]), int(index[ends[1]])
    rated = draw.volts / float(base_volts[ends[0]])
    terms = tuple(Term(power / (BASE_KVA * 1e3) / rated**order, order, scales) for power, order, scales in draw.terms)
    nominal = nominal_between(node, other, voltages, neutral, floating)
    band = draw.band[0] * rated, draw.band[1] * rated
    return Terminal(draw.name, node, other, terms, nominal, band, draw.rating_kw, draw.rating_kva)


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
