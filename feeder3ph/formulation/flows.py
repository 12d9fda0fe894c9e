"""A power flow in the terms that limits and objectives are judged in. Nothing here comes from the program."""

from typing import NamedTuple

import numpy as np

from feeder3ph.network.elements import Conductors
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Complexes


class Flows(NamedTuple):
    case: Case
    conductors: Conductors
    power_kva: Complexes  # for each offer
    voltages: Complexes
    currents: Complexes  # entering each conductor, per unit
    entering_kva: Complexes
    metered_kva: Complexes  # for each metered phase

    @classmethod
    def at(cls, case: Case, table: Conductors, power_kva: Complexes, voltages: Complexes) -> "Flows":
        currents = (table.admittance.astype(np.clongdouble) @ np.r_[voltages, 1]).astype(complex)
        entering_kva, metered = voltages[table.node] * currents.conj() * case.network.base_kva, np.zeros(0, complex)
        if meter := case.meter:
            chosen, shares = table.feeding(meter.nodes, meter.neutrals, meter.branches, meter.sources)
            metered = -entering_kva[chosen] @ shares
        return cls(case, table, power_kva, voltages, currents, entering_kva, metered)
