"""Checks a stored scenario against the feeder as it is now, where no digest can say whether that has changed."""

import csv
import io

import numpy as np

from feeder3ph.certify.verify import UNPOLISHED_TOLERANCE, operate
from feeder3ph.formulation.forms import formulate
from feeder3ph.io.inputs import Inputs
from feeder3ph.io.scenarios import Scenario, apply
from feeder3ph.network.powerflow import PowerFlowError
from feeder3ph.pipeline import Pipeline
from feeder3ph.results.tables import voltage_tables
from feeder3ph.study.options import Options
from feeder3ph.support.errors import InputError
from feeder3ph.support.ranks import Ranks
from feeder3ph.sweeps.records import Record

# Processors differ by far less, in per unit and as a share of the cost. Above this, the feeder is another one.
SAME_PU, SAME_COST = 1e-8, 1e-7
# Where only leakage decides the voltage to earth, rounding is magnified.
SAME_FLOATING_PU = 1e-4
# A bound holds to the solvers' accuracy, as a share of the cost.
SAME_OPTIMUM = 1e-5


def _magnitudes(lines: str, column: int) -> list[float]:
    return [float(row[column]) for row in csv.reader(io.StringIO(lines))]


def objection(record: Record, scenario: Scenario, inputs: Inputs, options: Options) -> str | None:
    """Why a record that has a dispatch is not of this feeder, if it is not."""
    try:
        case = inputs.bind(apply(inputs.study, scenario))
    except InputError:
        return "can no longer be bound to it"
    model, network, cost = formulate(case), case.network, record.summary["cost"]
    buses = [name.rpartition(".")[0] for name in network.node_names] + [bus for bus, _ in network.dead_nodes]
    if record.buses != buses or [row[1:3] for row in record.dispatch] != [[o.der, o.phase] for o in case.offers]:
        return "has other nodes or DERs"
    stored = np.array(_magnitudes(record.prices, 3)[: network.size])
    power = np.array([complex(*row[3:5]) for row in record.dispatch], complex)
    try:
        operation = operate(model, power, stored * np.exp(1j * np.angle(network.voltages)))
    except PowerFlowError:
        return "has no power flow"
    pairs, stored_pairs = voltage_tables(model, operation.voltages)["pairs"]["v_pu"], _magnitudes(record.pairs, 4)
    same_nodes = abs(abs(operation.voltages) - stored) <= np.where(network.floating, SAME_FLOATING_PU, SAME_PU)
    if not (same_nodes.all() and len(pairs) == len(stored_pairs) and np.allclose(pairs, stored_pairs, 0, SAME_PU)):
        return "has other voltages"
    size = max(abs(cost), model.unit)
    if abs(operation.cost - cost) > SAME_COST * size:
        return "has another cost"
    if operation.excess > UNPOLISHED_TOLERANCE:
        return "breaks a limit"
    # A rating that was raised changes no power flow, but may allow a dispatch below the stored bound.
    floor = cost if options.method == "local" else record.summary["lower_bound"]
    if floor is not None and (case.replaced or inputs.study.limits.ratings):
        better = Pipeline(Options(method="local"), inputs.feeder, Ranks()).solve(case).cost
        if better is not None and better < floor - SAME_OPTIMUM * size:
            return "is no longer the optimum"
    return None
