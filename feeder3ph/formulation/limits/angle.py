"""Im(V conj(V') e^(-jθ)) is at least 0 for a branch's lower limit θ, and at most 0 for its upper."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from feeder3ph.formulation.flows import Flows
from feeder3ph.formulation.limits.base import Limit, Readings
from feeder3ph.formulation.program import Builder
from feeder3ph.study.case import WIDEST_ANGLE_DEG

if TYPE_CHECKING:
    from feeder3ph.formulation.model import Model


class Angle(Limit):
    name, component = "angle", "congestion"

    def write(self, model: Model, builder: Builder, kind: int) -> None:
        if not (limits := model.case.angle_limits):
            return
        site = {frozenset(branch.nodes.tolist()): k for k, branch in enumerate(model.network.branches)}
        sites = [site[frozenset((limit.node, limit.other))] for limit in limits]
        ends = model.picks([limit.node for limit in limits]), model.picks([limit.other for limit in limits])
        products = builder.products(*ends, sites)
        for side, degrees in ("low", [k.low_deg for k in limits]), ("high", [k.high_deg for k in limits]):
            kept = np.flatnonzero(np.abs(degrees) < WIDEST_ANGLE_DEG)
            rows = builder.rows(kind, kept, **{side: 0.0})
            builder.on_products(rows, products[kept], -1j * np.exp(-1j * np.radians(degrees)[kept]))

    def read(self, model: Model, flows: Flows) -> Readings:
        limits, voltages = model.case.angle_limits, flows.voltages
        turn = voltages[[limit.node for limit in limits]] * voltages[[limit.other for limit in limits]].conj()
        names, ends = [limit.name for limit in limits], np.array([limit.range_deg for limit in limits]).reshape(-1, 2).T
        return Readings.of(names, "deg", np.angle(turn, deg=True), *ends, np.degrees(1), np.radians(abs(turn)))
