"""Checks the set-points of a feeder's own units against those units, which a replay swaps for loads."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from feeder3ph.certify.verify import Operation
from feeder3ph.io.opendss import Feeder
from feeder3ph.io.opendss.records import Specimen
from feeder3ph.network.ability import Ability
from feeder3ph.study.binding.ratings import named
from feeder3ph.study.case import Case

# Of a unit's kVA: far above the verification's tolerance, and far below what an inverter meters.
SAME_OUTPUT = 1e-3


class Trial(NamedTuple):
    missed: tuple[str, ...] = ()  # for each unit that does not give its set-point, what it does instead
    warnings: tuple[str, ...] = ()


def tried(case: Case, feeder: Feeder, operation: Operation, changed: Mapping[str, Specimen] | None = None) -> Trial:
    """`changed` is as for `Feeder.outputs`."""
    network, voltages = case.network, np.r_[operation.voltages, 0]
    phases: dict[Ability, list[complex]] = defaultdict(list)
    outside: dict[str, None] = {}
    for offer, power in zip(case.offers, operation.power_kva.tolist(), strict=True):
        if unit := offer.ability:
            phases[unit].append(power)
            kv = abs(voltages[offer.node] - voltages[offer.other]) * network.buses[network.node_bus[offer.node]].base_kv
            if not unit.band_kv[0] <= kv <= unit.band_kv[1] and abs(power) > SAME_OUTPUT * unit.kva:
                outside[unit.element] = None
    if not phases:
        return Trial()
    # A unit that has lost a phase is tried whole, with that phase like the others.
    wanted = {unit.element: sum(powers) / len(powers) * unit.phases for unit, powers in phases.items()}
    outputs = feeder.outputs(wanted, changed or {})
    missed, idle, unequal = [], [], []
    for unit, powers in phases.items():
        asked, given = wanted[unit.element], outputs[unit.element]
        slack = max(SAME_OUTPUT, 10 * operation.excess) * unit.kva
        whole = slack * unit.phases
        if unit.idling_kw and abs(asked.real) <= whole and given.real < asked.real - whole:
            idle.append(f"{unit.element} ({-given.real:.3g} kW)")
            given = complex(asked.real, given.imag)
        if not abs(given - asked) <= whole:
            causes = f"; see its {', '.join(unit.limited_by)}" * bool(unit.limited_by)
            missed.append(f"{unit.element} gives {_figures(given)} when it is set to {_figures(asked)}{causes}")
        if max(abs(power - powers[0]) for power in powers) > slack:
            unequal.append(unit.element)
    causes_by_units = [
        (unequal, "run unequally on its phases, which OpenDSS's own element cannot be; `balanced = true` prevents it"),
        (idle, "standing by, when it draws its %IdlingkW, which the dispatch and its cost leave out"),
        (
            list(outside),
            "dispatched at a voltage outside its vminpu..vmaxpu, where OpenDSS's own element becomes an impedance or, "
            "with LimitCurrent, limits its current; check its kV and those limits",
        ),
    ]
    return Trial(tuple(missed), tuple(f"{named(units)}: {cause}." for units, cause in causes_by_units if units))


def _figures(kva: complex) -> str:
    return f"{kva.real:z.2f} kW and {kva.imag:z.2f} kvar"
