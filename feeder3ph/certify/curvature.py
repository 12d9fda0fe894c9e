"""A bound from a local optimum's own multipliers, without any semidefinite program.

`relaxation/expansion.py` writes the cost as a constant plus a quadratic form, for any multipliers of its inequalities.
Where the form is positive definite the constant is a bound, and one factoring along the tree of areas shows that. The
multipliers follow a rule with two numbers, which are searched: how firmly the ports' currents are tied to their
balances, and how much curvature is bought from the variables' ranges.

A definite form also confines every point that costs no more than the optimum to an ellipsoid. That narrows the ranges
in all areas at once, and narrower ranges need less to be bought. It also shows which variables the form leans on, and
the next round buys less from the others.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.model import Model
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.expansion import SAFETY, Expansion, Multipliers, Region
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.support.arrays import Reals
from feeder3ph.support.deadline import Deadline

# Both numbers are shares of a port's price. Its curvature is about that price times the feeder's voltage drop, and a
# tie should be a little firmer than that. These are tried in turn.
FIRMNESS = (0.03, 0.01, 0.1, 0.003, 0.3, 1.0)
# So little is always bought: it makes a flat direction definite, and costs less than the solvers resolve.
LEAST, MOST = 1e-9, 1.0
NEAR_ENOUGH = 1.4  # the ratio within which the least that will do is found
# A row is tied to its v with up to this many times the v's κ, while that costs at most this share of its curvature.
ROW_FIRMNESS, ROW_LOSS = 10.0, 0.06
NARROWEST = 1e-4  # a narrower range gives no more κ, which would only drown the rest in rounding
INSIDE = 1.2  # an ellipsoid is taken with this many times the least, since it is unbounded at that
# A κ times its variable's extent squared is its leverage: 1 if κ alone holds it, more if the form is nearly singular
# along it. Its share of what is bought is multiplied by that, within these limits.
LEVERAGE = 0.4, 1.5
PROGRESS, PATIENCE = 0.8, 2  # so many rounds in a row that leave more of the gap than this are the last


def applies(model: Model) -> bool:
    """It needs a state that follows from the ports' currents alone."""
    return model.follows_dispatch and not len(model.inputs) and bool(len(model.draws))


class Curvature:
    def __init__(self, model: Model, geometry: Geometry, optimum: Guess, box: Box | None = None) -> None:
        """Its bounds hold within the `box`, which the optimum need not lie in."""
        self._box = Box.of(model) if box is None else box
        self.expansion = expansion = Expansion(model, geometry, optimum)
        self.optimum, self._tree, draws = optimum, expansion.tree(), model.draws
        # A port whose power is free is still moved by the others, so each has its share of the mean price too.
        prices, shares = abs(expansion.prices), draws.rating / draws.rating.sum()
        self._prices = prices + max(prices.sum(), LEAST) * shares
        self._wanted = np.r_[self._prices @ abs(draws.supply).power(2), np.full(len(expansion.rows), LEAST)]

    def _multipliers(self, region: Region, firmness: float, bought: float) -> Multipliers:
        free = abs(self.expansion.slope) / np.maximum(region.ends[1] - region.ends[0], NARROWEST)
        changes = np.maximum(free, bought * self._wanted)
        held = slice(len(self.optimum.variables), None)
        rows = ROW_LOSS * abs(self.expansion.slope[held]) / (self.expansion.row_swings(region) + SAFETY)
        rows = np.minimum(rows, ROW_FIRMNESS * changes[held]) * bool(firmness)
        return Multipliers(changes, LEAST * self._prices, firmness * self._prices, rows)

    def _factors(self, region: Region, firmness: float, bought: float) -> list[tuple[Reals, Reals]] | None:
        return self._tree.factor(self.expansion.weights(region, self._multipliers(region, firmness, bought)))

    def _bound(self, region: Region, firmness: float, bought: float) -> float:
        return self.expansion.bound(region, self._multipliers(region, firmness, bought))

    def _cheapest(
        self, region: Region, tried: Sequence[float], most: float, deadline: Deadline
    ) -> tuple[float, float] | None:
        """The firmness with which the least must be bought, and how much that is."""
        for firmness in tried:
            if self._factors(region, firmness, LEAST):
                return firmness, LEAST
        best = None
        for firmness in tried:
            if deadline.passed or not self._factors(region, firmness, most := best[1] / NEAR_ENOUGH if best else most):
                continue
            low = LEAST
            while most > NEAR_ENOUGH * low:
                middle = max((low * most) ** 0.5, most / 8)
                low, most = (low, middle) if self._factors(region, firmness, middle) else (middle, most)
            best = firmness, most
        return best

    def rounds(self, deadline: Deadline) -> Iterator[tuple[float, Region]]:
        """Bounds, each with the region that holds every feasible point that costs no more than the optimum."""
        expansion, model = self.expansion, self.expansion.model
        region, tried, most = expansion.region(self._box), list(FIRMNESS), MOST
        if self._factors(region, 0.0, LEAST):  # convex in the currents as it stands, which spares the discs
            yield self._bound(region, 0.0, LEAST), region
        enclosure = expansion.geometry.discs.enclose(model, self._box)
        if enclosure.empty:
            return
        region = expansion.region(enclosure.box, enclosure)
        while found := self._cheapest(region, tried, most, deadline):
            yield self._bound(region, *found), region
            firmness, bought = found[0], INSIDE * found[1]
            if not (factors := self._factors(region, firmness, bought)):
                return
            room, extents = (
                max(expansion.cost - self._bound(region, firmness, bought), 0.0),
                self._tree.extents(factors),
            )
            leverage = self._multipliers(region, firmness, bought).changes * extents.modulus[expansion.groups.change]
            self._wanted = self._wanted * np.clip(leverage, *LEVERAGE)
            region = expansion.narrowed(region, room * extents.modulus, room * extents.real)
            tried, most = [firmness, 2 * firmness, firmness / 2], bought / LEVERAGE[0]

    def bound(self, enough: float, deadline: Deadline) -> float:
        """No feasible point costs less. Goes on until that reaches `enough`, or stops rising."""
        cost, best, idle = self.expansion.cost, -np.inf, 0
        for bound, _ in self.rounds(deadline):
            best, before = max(best, min(bound, cost)), best
            idle = 0 if cost - best < PROGRESS * (cost - before) else idle + 1
            if best >= enough or idle == PATIENCE:
                break
        return best
