"""Spells out a study's limits, node by node and conductor by conductor."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from typing import Literal

import numpy as np

from feeder3ph.network.model import GROUND, Terminal
from feeder3ph.network.ports import pair
from feeder3ph.study import BusLimits, Limits
from feeder3ph.study.binding.names import Names
from feeder3ph.study.case import FlowLimit, Offer, UnbalanceLimit, VoltageLimits
from feeder3ph.study.faults import Faults, Key
from feeder3ph.support.arrays import Reals

DEFAULT_VMIN, DEFAULT_VMAX = 0.95, 1.05


def bus_bands(names: Names, limits: Limits, own: Reals | None, faults: Faults) -> tuple[Reals, set[int]]:
    """The (buses, 2) lowest and highest voltages, given the file's `own`; and the buses that the study singles out."""
    buses = names.network.buses
    bands = np.tile([DEFAULT_VMIN, DEFAULT_VMAX], (len(buses), 1)) if own is None else own.copy()
    keys: dict[int, Key] = {}

    def override(rows: Reals, band: Limits | BusLimits) -> None:
        for side, value in enumerate([band.vmin, band.vmax]):
            if value is not None:
                rows[..., side] = value

    override(bands, limits)
    for name, band in limits.bus.items():
        if (bus := names.bus(name, ("limits", "bus", name), faults)) is not None:
            keys[bus] = "limits", "bus", name
            override(bands[bus], band)
    for bus in np.flatnonzero(~((bands[:, 0] > 0) & (bands[:, 0] <= bands[:, 1]) & (bands[:, 1] < np.inf))).tolist():
        key, (low, high) = keys.get(bus, ("limits",)), bands[bus]
        if not any((*where, side) in faults for where in (key, ("limits",)) for side in ("vmin", "vmax")):
            cause = "vmin is above vmax" if low > high else "vmin must be above 0, and vmax finite"
            whose = f"bus {buses[bus].name}" if bus in keys or own is not None else "voltages"
            faults.add((*key, "vmin"), f"{whose} would lie in {low:g}..{high:g}: {cause}; give both")
    return bands, set(keys)


def own_bands(names: Names, limits: Limits, in_file: bool) -> frozenset[tuple[str, str]]:
    """The limits that a bus has of its own, from the study or, if `in_file`, from a case file."""
    own = set()
    for key in "vmin", "vmax":
        own |= {(bus.lower(), key) for bus, band in limits.bus.items() if getattr(band, key) is not None}
        if in_file and getattr(limits, key) is None:
            own |= {(bus, key) for bus in names.buses}
    return frozenset(own)


def voltage_limits(
    names: Names, buses: Iterable[int], users: Iterable[Terminal | Offer], bands: Reals
) -> VoltageLimits:
    """Limits on every node of `buses`, and across each of `users` wherever it is."""
    network = names.network
    across: dict[tuple[int, int], float] = {}
    for user in users:
        across.setdefault(pair(user.node, user.other), user.nominal)
    nominals, no_floor, floating = dict(across), set(), network.floating.tolist()
    for bus in buses:
        for node in names.phases[bus].values():
            if not floating[node]:
                nominals.setdefault((node, GROUND), network.off_centre.get(node, 1.0))
        for nodes in combinations([node for node in names.phases[bus].values() if floating[node]], 2):
            nominals.setdefault(pair(*nodes), names.nominal(*nodes))
        for node in names.neutrals[bus].values():
            if not floating[node] and (node, GROUND) not in across:
                nominals[node, GROUND] = 1.0
                no_floor.add((node, GROUND))
    pairs = sorted(nominals)
    node, other = np.array(pairs, int).reshape(-1, 2).T
    low, high = bands[network.node_bus[node]].T
    labels = tuple(_pair_name(names, *nodes) for nodes in pairs)
    floor = np.where([nodes in no_floor for nodes in pairs], 0.0, low)
    return VoltageLimits(labels, node, other, np.array([nominals[nodes] for nodes in pairs]), floor, high)


def _pair_name(names: Names, node: int, other: int) -> str:
    if other == GROUND:
        return names.network.node_names[node]
    first, second = sorted([node, other], key=names.node_phase.__getitem__)
    return f"{names.network.node_names[first]}.{names.node_phase[second]}"


def unbalance_limits(names: Names, buses: Iterable[int], ratio: float) -> Iterator[UnbalanceLimit]:
    turn = np.exp(2j * np.pi / 3 * np.arange(3))
    for bus in buses:
        if len(names.phases[bus]) == 3:
            a, b, c = names.phases[bus].values()
            voltages = names.network.voltages[[a, b, c]]
            forward = abs(voltages @ turn) >= abs(voltages @ turn.conj())
            yield UnbalanceLimit(names.network.buses[bus].name, (a, b, c) if forward else (a, c, b), ratio)


def flow_limits(names: Names, limits: Limits, own_kva: Mapping[int, float], faults: Faults) -> tuple[FlowLimit, ...]:
    """The study's limits on elements, over those that the file sets."""
    branches = names.network.branches

    def chosen(name: str, key: Key) -> list[int]:
        found = [names.branches[each] for each in names.matching(name, names.branches, "element", key, faults)]
        # A class leaves out capacitors and other shunts, whose current is not a flow that a dispatch can relieve.
        return [index for index in found if len(names.branch_buses[index]) > 1 or not name.endswith("*")]

    def given(section: str, table: Mapping[str, float]) -> dict[int, float]:
        widest_first = sorted(table, key=lambda name: (not name.endswith("*"), len(name)))
        return {index: table[name] for name in widest_first for index in chosen(name, ("limits", section, name))}

    rated: dict[int, float] = {}
    for name in ["*"] * limits.ratings if isinstance(limits.ratings, bool) else limits.ratings:
        found = chosen(name, ("limits", "ratings"))
        ratings = {index: rating for index in found if (rating := branches[index].rating_amps)}
        if found and not ratings:
            faults.add(("limits", "ratings"), f"the feeder file has no rating for {name}; give one in [limits.amps]")
        rated |= ratings
    kva, amps = {**own_kva, **given("kva", limits.kva)}, rated | given("amps", limits.amps)
    return (*_on_conductors(names, kva, "kVA"), *_on_conductors(names, amps, "A"))


def cautions(names: Names, flows: Iterable[FlowLimit]) -> Iterator[str]:
    network = names.network
    for flow in flows:
        if flow.unit == "kVA" and network.floating[network.branches[flow.branch].nodes[flow.conductor]]:
            yield (
                f"the kVA of {flow.name} rests on an ungrounded section's voltage to ground, which only leakage "
                "decides: a limit in [limits.amps] means more there"
            )
            return


def _on_conductors(names: Names, limits: Mapping[int, float], unit: Literal["kVA", "A"]) -> Iterator[FlowLimit]:
    network = names.network
    for index, limit in limits.items():
        branch = network.branches[index]
        # A transformer's windings carry different currents, and its rating is the first one's.
        every_end = unit == "kVA" or not branch.name.lower().startswith(("transformer.", "autotrans."))
        for conductor, (node, end) in enumerate(zip(branch.nodes.tolist(), branch.ends.tolist(), strict=True)):
            if not network.neutral[node] and (every_end or end == 0):
                yield FlowLimit(f"{branch.name} at {network.node_names[node]}", index, conductor, unit, limit)
