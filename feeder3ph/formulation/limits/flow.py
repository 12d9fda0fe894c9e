"""|S / limit|² ≤ 1 or |I / limit|² ≤ 1, for what enters one conductor of a branch."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from feeder3ph.formulation.flows import Flows
from feeder3ph.formulation.limits.base import Limit, Readings
from feeder3ph.formulation.program import Builder
from feeder3ph.support.arrays import Indices, Mask, Reals

if TYPE_CHECKING:
    from feeder3ph.formulation.model import Model


def _listed(model: Model) -> tuple[Indices, Mask, Reals]:
    """Each limit's conductor, whether it is in amperes, and its value."""
    limits = model.case.flow_limits
    chosen = np.array([model.conductors.first[limit.branch] + limit.conductor for limit in limits], int)
    return chosen, np.array([limit.unit == "A" for limit in limits], bool), np.array([limit.limit for limit in limits])


class Flow(Limit):
    name, component = "flow", "congestion"
    relaxed_margin, polished_margin = 0.5, 0.2  # 30% and 10% of the limit

    def write(self, model: Model, builder: Builder, kind: int) -> None:
        chosen, in_amps, most = _listed(model)
        base = np.where(in_amps, model.conductors.base_amps[chosen], model.network.base_kva)
        flows = model.entering(builder, chosen, base / most, in_amps)
        builder.on_products(builder.rows(kind, range(len(most)), high=1.0, circle=~in_amps), flows)

    def read(self, model: Model, flows: Flows) -> Readings:
        limits, table, (at, in_amps, most) = model.case.flow_limits, model.conductors, _listed(model)
        factor = np.where(in_amps, table.base_amps[at], abs(flows.voltages[table.node[at]]) * model.network.base_kva)
        flow, names = abs(flows.currents[at]) * factor, [limit.name for limit in limits]
        return Readings.of(names, [limit.unit for limit in limits], flow, -np.inf, most, most, 2 * flow / most**2)
