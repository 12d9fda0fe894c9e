"""Voltage bases for the buses that the file leaves without a fitting one."""

from collections import defaultdict, deque
from math import sqrt

from feeder3ph.io.opendss.engine import Engine
from feeder3ph.io.opendss.records import Linear, Reading, Winding, some
from feeder3ph.io.opendss.syntax import quoted

# OpenDSS gives a bus the nearest listed base, however far. This far from its rating, its level was left off the list.
UNLISTED_RATIO = 1.5
# A listed level that OpenDSS mistook stays the file's choice, unless the bus would then look dead.
ABSURD_RATIO = 5.0
# Ratings and bases differ by less than this in sound files (0.48 against 0.46 kV, 13.8 against 12.47 kV).
DOUBTFUL_RATIO = 1.12


def complete_bases(engine: Engine, reading: Reading) -> list[str]:
    """Mends `reading.base_kv`, and returns the commands that do the same in OpenDSS."""
    highest: dict[str, float] = defaultdict(float)
    for (bus, _), volts in zip(reading.nodes, reading.volts, strict=True):
        highest[bus] = max(highest[bus], abs(volts) / 1e3)
    listed = [kv / sqrt(3) for kv in engine.dss.Settings.VoltageBases()]
    derived, doubtful = [], []
    for bus, rated in _rated_levels(engine, reading).items():
        given = reading.base_kv[bus]
        misfit = _apart(highest[bus], rated) < _apart(highest[bus], given)
        unlisted = all(_apart(rated, kv) > DOUBTFUL_RATIO for kv in listed)
        if not given or (misfit and _apart(given, rated) > (UNLISTED_RATIO if unlisted else ABSURD_RATIO)):
            reading.base_kv[bus] = rated
            derived.append(bus)
        elif misfit and _apart(given, rated) > DOUBTFUL_RATIO:
            doubtful.append(bus)
    if derived:
        reading.warnings.append(
            f"the file gives no fitting voltage base for {_described(derived, reading)}; "
            "these were derived from the source's and the transformers' ratings"
        )
    if doubtful:
        reading.warnings.append(
            f"the file's voltage base differs from the rating of what feeds {_described(doubtful, reading)}; "
            "per-unit voltages and limits use the file's, so check Set VoltageBases"
        )
    commands = [f"SetkVBase bus={quoted(bus)} kVLN={reading.base_kv[bus]!r}" for bus in derived]
    # A script that never solves has no buses yet, and OpenDSS passes over a bus that it does not know.
    return ["MakeBusList", *commands] if commands else []


def _rated_levels(engine: Engine, reading: Reading) -> dict[str, float]:
    """Each bus's line-to-neutral kV by the nameplate of the source or winding that feeds it."""
    touching: dict[str, list[Linear]] = defaultdict(list)
    for branch in reading.branches:
        for bus in _buses(branch.nodes, reading):
            touching[bus].append(branch)
    queue: deque[tuple[str, float]] = deque()
    for source in reading.sources:
        kv = float(engine.ask(source.name, "basekv")) / (sqrt(3) if len(source.nodes) > 2 else 1)
        queue.extend((bus, kv) for bus in _buses(source.nodes, reading))
    levels: dict[str, float] = {}
    while queue:
        bus, kv = queue.popleft()
        if bus in levels or not kv > 0:
            continue
        levels[bus] = kv
        for branch in touching[bus]:
            if not branch.windings:  # a level holds along all its lines before any winding has a say
                queue.extendleft((other, kv) for other in _buses(branch.nodes, reading))
            for winding in branch.windings:
                nodes = [branch.nodes[conductor] for conductor in winding.coils[0]]
                queue.extend((other, _winding_level(winding, nodes, reading)) for other in _buses(nodes, reading)[:1])
    return levels


def _winding_level(winding: Winding, nodes: list[int], reading: Reading) -> float:
    """A single-phase winding is rated across its coil, whose ends may both be phases."""
    low, high = sorted(abs(reading.volts[node]) if node >= 0 else 0.0 for node in nodes)
    return winding.kv / sqrt(3) if len(winding.coils) > 1 or low > high / 5 else winding.kv


def _buses(nodes: list[int], reading: Reading) -> list[str]:
    return list(dict.fromkeys(reading.nodes[node][0] for node in nodes if node >= 0))


def _apart(a: float, b: float) -> float:
    return max(a / b, b / a) if a and b else float("inf")


def _described(buses: list[str], reading: Reading) -> str:
    return some([f"bus {bus} ({reading.base_kv[bus] * sqrt(3):.4g} kV)" for bus in buses])
