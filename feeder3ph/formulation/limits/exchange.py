"""-export_max_kw ≤ the metered power ≤ import_max_kw."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from feeder3ph.formulation.flows import Flows
from feeder3ph.formulation.limits.base import Limit, Readings
from feeder3ph.formulation.program import Builder
from feeder3ph.study.case import Case

if TYPE_CHECKING:
    from feeder3ph.formulation.model import Model

# A substation limit of this many times all the loads and offers is left to the verification: its slack would swamp the
# other rows.
OUT_OF_REACH = 100.0


class Exchange(Limit):
    name, component = "exchange", "congestion"

    def write(self, model: Model, builder: Builder, kind: int) -> None:
        if (meter := model.case.meter) is None:
            return
        shares = np.array([-meter.export_max_kw, meter.import_max_kw]) / model.total_kw
        shares[abs(shares) > OUT_OF_REACH] *= np.inf
        if np.isfinite(shares).any():
            builder.on_products(builder.rows(kind, [0], *shares), model.metered, 1 / model.total_rating)

    def read(self, model: Model, flows: Flows) -> Readings:
        meter, total = model.case.meter, model.total_kw
        names, ends = ([meter.bus], (-meter.export_max_kw, meter.import_max_kw)) if meter else ([], (0, 0))
        return Readings.of(names, "kW", flows.metered_kva.real.sum(), *ends, total, 1 / total)

    def setting(self, case: Case, name: str, side: str, value: float) -> tuple[str, float]:
        return ("import_max_kw", value) if side == "max" else ("export_max_kw", -value)
