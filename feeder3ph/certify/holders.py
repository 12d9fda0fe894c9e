"""What holds a gap that could not be closed, in the user's own names."""

import numpy as np

from feeder3ph.formulation.model import Model
from feeder3ph.support.arrays import Indices, Reals

MOST_NAMED = 4
MOST_OF_IT = 0.8


def how_many(parts: Reals, share: float) -> int:
    """The fewest of the parts that make up this share of their sum."""
    return 1 + int(np.searchsorted(np.cumsum(-np.sort(-parts)), share * parts.sum()))


def holders(model: Model, gap_part: Reals) -> str:
    """A sentence, from the part of the gap that is due to each range of a box with gauges."""
    case, network = model.case, model.network

    def at(nodes: Indices, what: str) -> list[str]:
        return [f"the {what} bus {network.buses[bus].name}" for bus in network.node_bus[nodes].tolist()]

    trunk = case.voltage_limits.node[model.gauges.limit]
    names = [f"DER {case.offers[offer].der}" for offer in model.offers.owner.tolist()]
    names += 2 * at(trunk, "flow into") + at(np.r_[trunk, model.ports.node[model.draws.port]], "voltage at")
    distinct, which = np.unique(names, return_inverse=True)
    shares = np.bincount(which, gap_part) / gap_part.sum()
    count, order = how_many(shares, MOST_OF_IT), np.argsort(-shares, kind="stable")
    listed = ", ".join(f"{distinct[k]} ({shares[k]:.1%})" for k in order[: min(count, MOST_NAMED)])
    if count <= MOST_NAMED:
        return f"Most of the gap is held by {listed}."
    ders = int(np.char.startswith(distinct[order[:count]], "DER ").sum())
    return f"Most of the gap is spread over {ders} DERs and {count - ders} voltages and flows, led by {listed}."
