"""|V₋ / ratio|² - |V₊|² ≤ 0, for the negative- and positive-sequence voltages of a bus."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.flows import Flows
from feeder3ph.formulation.limits.base import Limit, Readings
from feeder3ph.formulation.program import Builder
from feeder3ph.study.case import Case

if TYPE_CHECKING:
    from feeder3ph.formulation.model import Model


class Unbalance(Limit):
    name, component = "unbalance", "voltage"
    relaxed_margin, polished_margin = 0.5, 0.3  # 30% and 16% of the limit

    def write(self, model: Model, builder: Builder, kind: int) -> None:
        limits = model.case.unbalance_limits
        nodes = np.array([limit.nodes for limit in limits], int).reshape(-1, 3)
        rows = builder.rows(kind, range(len(limits)), high=0.0)
        for sequence, scale in (-1, np.array([1 / limit.ratio for limit in limits])), (1, np.ones(len(limits))):
            weights = scale[:, None] * np.exp(sequence * 2j * np.pi / 3 * np.arange(3)) / 3
            entries = weights.ravel(), nodes.ravel(), 3 * np.arange(len(limits) + 1)
            form = sp.csr_array(entries, (len(limits), model.states))
            builder.on_products(rows, builder.products(form, form, model.bus_site(nodes[:, 0])), -sequence)

    def read(self, model: Model, flows: Flows) -> Readings:
        limits = model.case.unbalance_limits
        phases = flows.voltages[np.array([limit.nodes for limit in limits], int).reshape(-1, 3)]
        positive, negative = (abs(phases @ np.exp(turn * 2j * np.pi / 3 * np.arange(3))) / 3 for turn in (1, -1))
        most, names = np.array([limit.ratio for limit in limits]), [limit.name for limit in limits]
        return Readings.of(names, "ratio", negative / positive, -np.inf, most, 1, 2 * negative * positive / most**2)

    def setting(self, case: Case, name: str, side: str, value: float) -> tuple[str, float]:
        return "unbalance", value
