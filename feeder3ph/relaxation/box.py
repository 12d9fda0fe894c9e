"""The ranges within which a relaxation holds."""

from typing import NamedTuple

import numpy as np

from feeder3ph.formulation.model import Model
from feeder3ph.support.arrays import Complexes, Reals


class Box(NamedTuple):
    lower: Reals  # of the variables
    upper: Reals
    low: Reals  # of |u| at the ports
    high: Reals
    gauged: Reals | None = None  # (2, 3, gauges): the least and the most of P, Q and W, if gauges are in use

    @classmethod
    def of(cls, model: Model) -> "Box":
        limits, count, at = model.case.voltage_limits, len(model.offers.owner), model.draws.squared
        return cls(np.zeros(count), np.ones(count), limits.low[at], limits.high[at])

    def with_gauges(self, model: Model) -> "Box":
        limits, at = model.case.voltage_limits, model.gauges.limit
        unknown = np.full(len(at), np.inf)
        return self._replace(
            gauged=np.array([[-unknown, -unknown, limits.low[at] ** 2], [unknown, unknown, limits.high[at] ** 2]])
        )

    @property
    def ranges(self) -> Reals:
        """(2, n): the ranges that can be cut down: the variables, the gauges' P, Q and W, and the ports' W."""
        gauged = np.zeros((2, 0)) if self.gauged is None else self.gauged.reshape(2, -1)
        return np.hstack([[self.lower, self.upper], gauged, [self.low**2, self.high**2]])

    def values(self, model: Model, variables: Reals, products: Complexes) -> Reals:
        """What each of the `ranges` is a range of, at a point."""
        power, squared = products[model.gauges.power], products[model.gauges.squared].real
        gauged = [] if self.gauged is None else [power.real, power.imag, squared]
        return np.concatenate([variables, *gauged, products[model.draws.squared].real])

    @property
    def splittable(self) -> int:
        """How many of the ranges come before the ports'. Those follow from the dispatch, so they are only narrowed."""
        return len(self.lower) + (0 if self.gauged is None else self.gauged[0].size)

    def with_ranges(self, ranges: Reals) -> "Box":
        (lower, upper), at_gauges, squared = np.hsplit(ranges, [len(self.lower), self.splittable])
        gauged = None if self.gauged is None else at_gauges.reshape(self.gauged.shape)
        return Box(lower, upper, squared[0] ** 0.5, squared[1] ** 0.5, gauged)

    @property
    def empty(self) -> bool:
        return bool(np.greater(*self.ranges).any())
