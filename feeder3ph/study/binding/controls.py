"""A study's `[controls]`. On a feeder the reader has found them, and here the names are checked. A MATPOWER case has
none of its own, so here they are made."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feeder3ph.network.controls import Control, Position
from feeder3ph.network.model import Branch, Network
from feeder3ph.study import Controls, Study, SwitchedShunt, TapRange
from feeder3ph.study.binding.names import Names
from feeder3ph.study.faults import Faults, Key
from feeder3ph.study.patterns import chosen, qualified, tapped
from feeder3ph.support.arrays import Reals

# A load this far from that at which the controls were frozen moves a typical regulator by more than its band.
FAR_LOAD = 0.15
MOST_STEPS = 1000


def check_feeder(study: Study, names: Names, faults: Faults) -> Iterator[str]:
    """Adds the faults of the section, and gives its warnings."""
    network, wanted = names.network, study.controls
    fixed, decided = tapped(study.taps, names.branches), {control.name for control in network.controls}
    for key in "branch", "shunt":
        if getattr(wanted, key):
            faults.add(("controls", key), "is for a MATPOWER case; on a feeder, use taps and capacitors")
    named = set()
    for key, kind in ("taps", "transformer"), ("capacitors", "capacitor"):
        given, place = getattr(wanted, key), ("controls", key)
        known = [] if isinstance(given, bool) else chosen(True, kind, [*names.branches, *network.uncontrollable])
        if given is True and not chosen(True, kind, [*decided, *fixed]):
            yield f"[controls] has {key} = true, but there are none to decide"
        for pattern in () if isinstance(given, bool) else given:
            if not (found := chosen([pattern], kind, known)):
                if pattern.lower() in names.branches:
                    faults.add(place, f"{pattern} is no {kind}, so it cannot be decided here")
                elif not names.is_control(pattern, kind, place, faults):
                    names.matching(qualified(pattern, kind), known, kind, place, faults)
            for name in found if not pattern.endswith("*") else ():
                named.add(name)
                if name in fixed:
                    faults.add(place, f"[taps] fixes {name}, so it cannot be decided; remove it from one of the two")
                elif name in network.uncontrollable:
                    faults.add(place, f"{name} cannot be decided: {network.uncontrollable[name]}")
    for name in sorted(network.uncontrollable.keys() - named):
        yield f"{name} stays as it is, and is not decided: {network.uncontrollable[name]}"
    frozen = [name for name in network.automatic if name not in decided and name not in fixed]
    load = network.load_scale if study.load_scale is None else study.load_scale
    if frozen and abs(load - network.frozen_at) > FAR_LOAD * network.frozen_at:
        yield (
            f"{len(frozen)} of the feeder's controls, such as {frozen[0]}, are frozen where they settle at a load "
            f"scale of {network.frozen_at:g}, which is far from the study's. In [controls], settle = true lets "
            "them act at the study's load, and taps = true and capacitors = true decide them"
        )


def with_case_controls(wanted: Controls, network: Network, faults: Faults) -> Network:
    """A MATPOWER case's network with the study's tap changers and switched shunts."""
    names, branches, controls = Names(network), list(network.branches), list[Control]()
    for key in "taps", "capacitors", "settle":
        if getattr(wanted, key):
            instead = "it has no controls of its own; use [controls.branch] and [controls.shunt]"
            faults.add(("controls", key), f"does not apply to a MATPOWER case: {instead}")
    known = [name for name in names.branches if name.startswith("branch.")]
    for name, ratios in wanted.branch.items():
        place: Key = "controls", "branch", name
        for found in names.matching(qualified(name, "branch"), known, "branch", place, faults):
            if any(control.name == found for control in controls):
                faults.add(place, f"{found} is named twice; keep one")
            elif taps := _taps(ratios, place, faults):
                controls.append(_tap_changer(branches[number := names.branches[found]], number, np.array(taps)))
    for name, shunt in wanted.shunt.items():
        place = "controls", "shunt", name
        if (bus := names.bus(name, place, faults)) is not None and _complete(shunt, place, faults):
            nodes, own = np.array([*names.phases[bus].values()]), f"shunt.{network.buses[bus].name}"
            if (number := names.branches.get(own, len(branches))) == len(branches):
                branches.append(Branch(own, nodes, np.zeros((1, 1), complex), np.array([0])))
            kvar = shunt.kvar * np.arange(shunt.steps + 1)
            shifts = 1j * kvar / network.base_kva
            controls.append(Control.shunt(number, Position(own, 0, 0.0), kvar, shifts, np.ones((1, 1))))
    return replace(network, branches=tuple(branches), controls=tuple(controls)) if controls else network


def _complete(entry: TapRange | SwitchedShunt, place: Key, faults: Faults) -> bool:
    for key, value in vars(entry).items():
        if value is None and (*place, key) not in faults:
            faults.add((*place, key), "is missing")
    return place not in faults


def _taps(ratios: TapRange, place: Key, faults: Faults) -> list[float]:
    if not _complete(ratios, place, faults):
        return []
    steps = (ratios.max - ratios.min) / ratios.step
    if not 1 <= round(steps) <= MOST_STEPS or abs(steps - round(steps)) > 1e-6:
        cause = f"from min to max must be a whole number of steps, from 1 to {MOST_STEPS}, and is {steps:g}"
        faults.add((*place, "step"), cause)
        return []
    return [round(ratios.min + k * ratios.step, 12) for k in range(round(steps) + 1)]


def _tap_changer(branch: Branch, number: int, taps: Reals) -> Control:
    """The tap is at the "from" end, where it divides the admittance by its square."""
    ratio = round(float(abs(branch.admittance[1, 1] / branch.admittance[0, 0]) ** 0.5), 12)
    low = -((len(taps) - 1) // 2)
    before = Position(branch.name, low + round((ratio - taps[0]) / (taps[1] - taps[0])), ratio)
    return Control.tap(number, before, low, taps, branch.admittance, np.array([[1.0, 0.0]]), branch.ends == 0)
