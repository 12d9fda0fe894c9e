"""A check of the search against the best verified point.

The search's own bound is capped at its target, so it can never show a fault by exceeding the cost. What it has claimed
of each box can.
"""

from typing import NamedTuple

import numpy as np

from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.model import Model
from feeder3ph.relaxation.box import Box
from feeder3ph.support.arrays import Reals

# A verified point may be beyond a limit by 5e-7, and so this far outside a range that the limit has narrowed.
EDGE = 1e-5


class Claim(NamedTuple):
    """No feasible point within `ranges` costs less than `bound`, nor less than `target` outside all that is `kept`."""

    ranges: Reals
    bound: float
    kept: list[Reals]
    target: float


def _within(ranges: Reals, values: Reals, margin: float) -> bool:
    return bool(((ranges[0] - margin <= values) & (values <= ranges[1] + margin)).all())


def least_cost(claims: list[Claim], model: Model, root: Box, guess: Guess) -> float:
    """The most that the claims make this point cost."""
    products = model.program.products(model.state(guess.voltages, guess.variables))
    values, least = np.clip(root.values(model, guess.variables, products), *root.ranges), -np.inf
    for claim in claims:
        if _within(claim.ranges, values, 0.0):
            dropped = bool(claim.kept) and not any(_within(part, values, EDGE) for part in claim.kept)
            least = max(least, claim.bound, claim.target if dropped else -np.inf)
    return least
