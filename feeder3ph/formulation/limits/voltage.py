"""low² ≤ |V[node] - V[other]|² ≤ high², in units of the nominal voltage."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from feeder3ph.formulation.flows import Flows
from feeder3ph.formulation.limits.base import Limit, Readings
from feeder3ph.formulation.program import Builder
from feeder3ph.network.ports import incidence
from feeder3ph.study.case import Case

if TYPE_CHECKING:
    from feeder3ph.formulation.model import Model


class Voltage(Limit):
    name, component = "voltage", "voltage"
    relaxed_margin, polished_margin = 0.04, 0.004  # 2% and 0.2% in voltage

    def write(self, model: Model, builder: Builder, kind: int) -> None:
        limits = model.case.voltage_limits
        squared = np.arange(len(limits.names))  # the first products
        rows = builder.rows(kind, squared, np.where(limits.low > 0, limits.low**2, -np.inf), limits.high**2)
        builder.on_products(rows, squared)

    def read(self, model: Model, flows: Flows) -> Readings:
        limits, voltages = model.case.voltage_limits, flows.voltages
        across = abs(incidence(limits.node, limits.other, len(voltages)) @ voltages) / limits.nominal
        low = np.where(limits.low > 0, limits.low, -np.inf)
        return Readings.of(list(limits.names), "pu", across, low, limits.high, 1, 2 * across)

    def setting(self, case: Case, name: str, side: str, value: float) -> tuple[str, float]:
        bus, key = name.partition(".")[0].lower(), f"v{side}"
        return f"bus.{bus}.{key}" if (bus, key) in case.own_bands else key, value
