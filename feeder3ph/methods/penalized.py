"""The one-shot reactive-power penalty, which the papers on the other methods use as a baseline.

The relaxation is solved once more with ε · ΣQ added to the cost, ΣQ being all the reactive power that the offers and
the grid supply. A block above rank one acts as a reactive load that does not exist, so the penalty often removes it.
Nothing adapts ε: the point may stay above rank one, or be dearer than it need be.
"""

import numpy as np
import scipy.sparse as sp

from feeder3ph.methods.job import Job, Outcome
from feeder3ph.relaxation.relaxed import Relaxation
from feeder3ph.support.arrays import Reals

# ε, as a share of the case's mean price of real power.
WEIGHT = 0.1
# A relaxation with a rank ratio below this is of rank one, to the accuracy that it was solved to: it needs no penalty.
RANK_ONE = 1e-6
# An unpolished point must meet its limits to 1e-5 after a power flow, which magnifies the blocks' errors.
TOLERANCE = 1e-10
# Loads that follow the voltage are linearised this often. Each time squares their error.
TANGENTS = 2


def reactive_supply(relaxation: Relaxation) -> Reals:
    """ΣQ over the case's total rating, less a constant, as a row on this rank's blocks."""
    model = relaxation.model
    draws = model.draws
    offered = np.flatnonzero(np.diff(draws.supply.indptr))
    # A port's reactive balance says that its offers supply its load less what the network delivers.
    weights = -draws.rating[offered] @ model.program.on_products[len(draws) + offered]
    weights[model.metered] -= 1j
    return relaxation.lifter.on_blocks(sp.csr_array(weights[None] / model.total_rating)).toarray()[0]


def run(job: Job) -> Outcome:
    relaxed = job.relax()
    if relaxed.root is None:
        return relaxed
    point, relaxation = relaxed.root, relaxed.root.relaxation
    penalty = reactive_supply(relaxation) * (WEIGHT if point.rank_ratio > RANK_ONE else 0.0)
    for number in range(1, 1 + (TANGENTS if len(job.model.draws.curved.owner) else 1)):
        if job.late():
            break
        request = job.request("interior point", tolerance=TOLERANCE)
        found = relaxation.solve(request, penalty, point.squared_voltages())
        if not found.usable:
            return relaxed.with_point(point, "The penalised relaxation did not converge.")
        point = found
        job.note("penalized", number, point.cost, rank_ratio=point.rank_ratio)
    return relaxed.with_point(point)
