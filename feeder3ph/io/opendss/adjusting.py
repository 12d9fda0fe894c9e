"""Fits the laws of `network/controls.py` to the admittances that the engine gave, and checks them against those."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from feeder3ph.io.opendss.records import Adjustable, Linear, Reading
from feeder3ph.network.controls import Control
from feeder3ph.network.model import Branch, Network
from feeder3ph.support.arrays import Complexes, Indices, Reals

# How far a law may miss an admittance, as a share of its largest entry. Rounding leaves about 1e-15.
MISFIT = 1e-12
# A bank with reactors in its steps comes out of an inversion, which leaves more.
BANK_MISFIT = 1e-9

# Given an element with any admittance: its branch on the energised conductors, and which those are.
PerUnit = Callable[[Linear], tuple[Branch, Indices]]


class Unfit(Exception):
    """Why an element cannot be decided."""


def _independent(rows: Reals) -> Reals:
    kept = rows[:0]
    for row in rows:
        if np.linalg.matrix_rank(more := np.vstack([kept, row])) > len(kept):
            kept = more
    return kept


def _across(pairs: list[tuple[int, int]], used: Indices) -> Reals:
    """The voltages between these pairs of the element's conductors, from those of the `used` ones."""
    return np.array([1.0 * (used == one) - (used == other) for one, other in pairs])


def _tap(found: Adjustable, element: Linear, used: Indices, number: int, branch: Branch, samples: dict) -> Control:
    """With S scaling the winding's conductors by (present tap) / tap, the admittance is S core S + a constant."""
    winding, taps = branch.ends == found.winding - 1, np.array(found.settings)
    first, last = found.before.setting / taps[[0, -1]]
    own = (samples[0] - samples[len(taps) - 1]) / (first**2 - last**2)
    core = np.where(np.outer(winding, winding), own, branch.admittance)
    coils = _independent(_across(element.windings[found.winding - 1].coils, used))
    return Control.tap(number, found.before, found.low, taps, core, coils, winding)


def _bank(found: Adjustable, element: Linear, used: Indices, number: int, branch: Branch, samples: dict) -> Control:
    width = len(element.nodes) // element.ends
    pairs = [(k, k + width) if element.ends == 2 else (k, (k + 1) % width) for k in range(width)]
    coils = _across(pairs, used)
    across = _independent(coils)
    # Fewer inputs make the same pattern where the phases close a delta.
    mixing = coils @ np.linalg.pinv(across)
    across = np.linalg.cholesky(mixing.T @ mixing).T @ across
    pattern = across.T @ across
    shifts = np.array([np.vdot(pattern, samples[k] - branch.admittance) for k in sorted(samples)]) / (pattern**2).sum()
    if not (np.diff(shifts.imag) > 0).all():
        raise Unfit("each of its steps must add capacitance")
    return Control.shunt(number, found.before, np.array(found.settings), shifts, across)


def _control(found: Adjustable, element: Linear, per_unit: PerUnit, branches: list[Branch], bus: Indices) -> Control:
    branch, used = per_unit(element)
    number = next((k for k, each in enumerate(branches) if each.name == element.name), len(branches))
    if not len(used):
        raise Unfit("it is cut off from the supply")
    if not found.winding and len(set(bus[branch.nodes].tolist())) > 1:
        raise Unfit("it is a series capacitor, and opening it would cut the feeder")
    if number < len(branches) and len(branches[number].nodes) != len(used):
        raise Unfit("some of its conductors are open")
    if number == len(branches) and found.winding:
        raise Unfit("it is open")
    samples: dict[int, Complexes] = {
        k: per_unit(element._replace(admittance=admittance))[0].admittance for k, admittance in found.samples.items()
    }
    control = (_tap if found.winding else _bank)(found, element, used, number, branch, samples)
    misfit = max(abs(branch.admittance + control.moved(control.shifts[k])[0] - samples[k]).max() for k in samples)
    if misfit > (MISFIT if found.winding else BANK_MISFIT) * max(abs(each).max() for each in samples.values()):
        raise Unfit("its admittance does not follow its position as a tap's or a bank of equal phases' does")
    branches[number : number + 1] = [branch]  # an open bank was left out
    return control


def with_controls(network: Network, reading: Reading, per_unit: PerUnit) -> Network:
    branches, controls, unfit = list(network.branches), [], dict(reading.uncontrollable)
    elements = {element.name: element for element in reading.branches}
    for found in reading.adjustable:
        try:
            controls.append(_control(found, elements[found.before.element], per_unit, branches, network.node_bus))
        except Unfit as cause:
            unfit[found.before.element] = str(cause)
    opened = {f"{control.name} (open)" for control in controls}
    return replace(
        network,
        branches=tuple(branches),
        left_out=tuple(entry for entry in network.left_out if entry not in opened),
        controls=tuple(controls),
        settled=tuple(reading.settled),
        automatic=tuple(reading.automatic),
        frozen_at=reading.frozen_at,
        uncontrollable=unfit,
    )
