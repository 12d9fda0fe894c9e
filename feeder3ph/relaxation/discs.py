"""Voltage discs: rigorous enclosures of every feasible state, which narrow the cuts and show what can bind.

A port's current starts in the disc |j| ≤ |S| / l. The network is linear, so each voltage then lies in a disc too, and
j = conj(S / u) maps that back to a smaller disc for j. Every round is valid by itself.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from feeder3ph.decomposition.accuracy import voltage_error
from feeder3ph.decomposition.coordinates import Coordinates
from feeder3ph.decomposition.currents import CurrentCoordinates
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.offers import farthest, power_box
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.reach import Reach, input_sizes
from feeder3ph.relaxation.spread import Spread
from feeder3ph.support.arrays import Complexes, Reals, Sparse

MAX_ROUNDS = 100  # every round is valid, so this only caps the effort where the radii creep
SETTLED = 0.995  # a round that leaves this much of the radii is the last
# Added to every radius, for the rounding in the coordinates. That is measured for each model, at one state only, so
# the margin is widened wherever it would be less than this many times the error found.
SAFETY_PU, SAFETY_FACTOR = 1e-7, 10.0
# How sharply a limited voltage is bounded, beside a port's: it only screens a limit, while a port's shapes the cuts.
LIMIT_WEIGHT = 1e-2


@dataclass(frozen=True, eq=False)
class Enclosure:
    """What holds at every feasible point of a box. Each product lies within `radius` of `centre`."""

    box: Box
    trace: Reals  # for each area, a bound on |z|²
    centre: Complexes
    radius: Reals
    # On a feeder, the centres and the radii of each product's left and right form: (2, products) each.
    factors: tuple[Complexes, Reals] | None = None

    @property
    def empty(self) -> bool:
        """Whether the discs by themselves prove that there is no such point."""
        return self.box.empty


def _inverse(centre: Complexes, radius: Reals, low: Reals, high: Reals) -> tuple[Complexes, Reals]:
    """A disc around 1/u, for u in a disc and low ≤ |u| ≤ high: the disc's own image, or one around the sector."""
    size = abs(centre)
    clear = radius < size
    spread = np.where(clear, size**2 - radius**2, np.nan)
    cosine = np.sqrt(spread) / size
    middle = np.minimum((1 / low + 1 / high) / (2 * cosine), cosine / low)
    corners = [np.sqrt(np.maximum(end**-2.0 + middle**2 - 2 * middle * cosine / end, 0)) for end in (low, high)]
    sector = np.maximum(*corners)
    exact = radius / spread < sector
    inverse = np.where(exact, centre.conj() / spread, middle * centre.conj() / size)
    return np.where(clear, inverse, 0), np.where(clear, np.where(exact, radius / spread, sector), 1 / low)


class Discs:
    """Encloses any box of one model. `left` and `right` are the program's forms, expressed in the coordinates."""

    def __init__(self, model: Model, coordinates: Coordinates, left: Sparse, right: Sparse) -> None:
        self.coordinates = coordinates
        if isinstance(coordinates, CurrentCoordinates):
            area = coordinates.layout.site_area[model.program.product_site]
            distinct = np.flatnonzero(np.diff((model.program.left != model.program.right).indptr))
            self._right = np.arange(len(area))
            self._right[distinct] = len(area) + np.arange(len(distinct))
            self._forms, area = sp.vstack([left, right[distinct]], format="csr"), np.r_[area, area[distinct]]
            self._ports = left[model.draws.power]
            weights = np.zeros(len(area))
            weights[: len(model.case.voltage_limits.names)] = LIMIT_WEIGHT
            weights[model.draws.power] = weights[model.inputs.squared] = 1
            self._reach = Reach(model, coordinates, self._forms)
            self._spread = Spread(coordinates, coordinates.padded(self._forms, area), area, weights)
            self.safety_pu = max(SAFETY_PU, SAFETY_FACTOR * voltage_error(model, coordinates, left))

    def enclose(self, model: Model, box: Box) -> Enclosure:
        coordinates, draws = self.coordinates, model.draws
        if not isinstance(coordinates, CurrentCoordinates):
            ceiling = np.zeros(model.states)
            ceiling[model.ports.node[draws.port]] = box.high**2
            ceiling[model.nodes :] = input_sizes(model, ceiling[: model.nodes] ** 0.5) ** 2
            trace = np.array([ceiling[chart.states].sum() for chart in coordinates.charts])
            count = len(model.program.product_site)
            return Enclosure(box, trace, np.zeros(count, complex), np.full(count, np.inf))

        least, most = power_box(draws.supplied, draws.supply, box.lower, box.upper)
        low, high, idle = box.low, box.high, np.zeros(len(model.inputs))
        across, reach = np.zeros(len(draws), complex), high
        current, radius = np.zeros(len(draws), complex), np.full(len(draws), np.inf)
        for _ in range(MAX_ROUNDS):
            middle = (low**2 + high**2) / 2
            load, drift = draws.law(middle), draws.law.ceiling(low**2, high**2, 1) * (high**2 - middle)
            power, swing = load - (least + most) / 2, abs(most - least) / 2 + drift
            with np.errstate(all="ignore"):
                inverse, blur = _inverse(across, reach, low, high)
            offered = abs(power) * blur + swing * np.minimum(abs(inverse) + blur, 1 / low) + abs(draws.earthing) * reach
            plain = (farthest(load - most, load - least) + drift) / low + abs(draws.earthing) * high
            centre = np.where(offered < plain, (power * inverse).conj() - draws.earthing * across, 0)
            offered, before = np.minimum(offered, plain), radius @ draws.rating
            current, radius = np.where(offered < radius, centre, current), np.minimum(offered, radius)
            point = coordinates.from_currents(np.r_[current, idle])
            inputs, radii = self._reach(point, self._spread(np.r_[radius, idle]) + self.safety_pu)
            across, reach = self._ports @ point, radii[draws.power]
            low, high = np.maximum(low, abs(across) - reach), np.minimum(high, abs(across) + reach)
            if (low > high).any() or not radius @ draws.rating < SETTLED * before:
                break

        forms, count = self._forms @ point, len(self._right)
        left, right, left_radius, right_radius = forms[:count], forms[self._right], radii[:count], radii[self._right]
        product_radius = abs(left) * right_radius + abs(right) * left_radius + left_radius * right_radius
        largest = float(np.r_[abs(current) + radius, inputs].max(initial=0))
        trace = coordinates.traces(abs(point) + radii[len(forms) :], largest)
        centre, gauged = left * right.conj(), box.gauged
        if gauged is not None:
            at = np.array([model.gauges.power, model.gauges.power, model.gauges.squared])
            middle = (centre[at] * np.array([[1], [-1j], [1]])).real
            gauged = np.array(
                [np.maximum(gauged[0], middle - product_radius[at]), np.minimum(gauged[1], middle + product_radius[at])]
            )
        factors = np.array([left, right]), np.array([left_radius, right_radius])
        return Enclosure(box._replace(low=low, high=high, gauged=gauged), trace, centre, product_radius, factors)
