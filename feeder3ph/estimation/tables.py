"""An estimate's tables, under the user's own names. A value that the readings do not determine is None."""

from typing import Any

import numpy as np

from feeder3ph.estimation.problem import Problem
from feeder3ph.estimation.quantities import Quantities
from feeder3ph.estimation.screening import Screened
from feeder3ph.results.metering import EstimateRecord
from feeder3ph.results.record import Table
from feeder3ph.support.arrays import Complexes, Mask, Reals


def _pairs(quantities: Quantities, state: Complexes, spread: Reals, loose: Mask) -> list[list[float]]:
    """For each two quantities in turn, their values and then their standard deviations."""
    both = np.where(loose, np.nan, [quantities.at(state), spread * quantities.sigma])
    return np.hstack(list(both.reshape(2, -1, 2))).tolist()


def estimate_tables(problem: Problem, found: Screened) -> dict[str, Table]:
    network, state, split = problem.system.network, found.fit.state, len(problem.voltages)
    bus_of = [network.buses[bus].name for bus in network.node_bus.tolist()]
    rows: dict[str, list[Any]] = {"meters": [], "forecasts": []}

    voltages = _pairs(problem.voltages, state, found.spread[:split], found.loose[:split])
    rows["nodes"] = [(*at, *each) for *at, each in zip(bus_of, network.node_phase.tolist(), voltages, strict=True)]
    rows["nodes"] += [(bus, phase, 0.0, None, 0.0, None) for bus, phase in network.dead_nodes]

    judged = problem.readings.at(state).tolist(), found.normalised.tolist(), (~found.kept).tolist()
    forecast = set()
    for (reading, terms, _), *verdict in zip(problem.readings.listed, *judged, strict=True):
        if reading.line is None:
            rows["forecasts"].append((*reading[:-1], *verdict))
            forecast |= set() if verdict[-1] else {reading.where}
        else:
            rows["meters"].append((reading.line, *reading[:-1], *verdict, bus_of[terms[0].node]))

    rows["loads"], powers = [], _pairs(problem.loads, state, found.spread[split:], found.loose[split:])
    for (reading, terms, _), values in zip(problem.loads.listed[::2], powers, strict=True):
        basis = "undetermined" if np.isnan(values).any() else "forecast" if reading.where in forecast else "readings"
        rows["loads"].append((reading.where, bus_of[terms[0].node], reading.phase, *values, basis))

    # A neutral's voltage is next to nothing, and its angle means as little.
    rows["undetermined"] = [
        reading[:3]
        for reading, terms, _ in (problem.voltages + problem.loads.listed).where(found.loose).listed
        if not (reading.kind == "angle_deg" and network.neutral[terms[0].node])
    ]
    return EstimateRecord._tables_of(rows)
