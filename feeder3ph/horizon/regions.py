"""Units whose limits are not convex, such as an inverter with a cut-out, within the master program.

A step offers each a convex set around all its regions. Where a plan falls between them, a mixed-integer program picks
one, with a whole z for each and Σ z = 1, and the unit is then held there:

    Σ z · least ≤ p, q ≤ Σ z · most,    |q| ≤ slope · |p| + (1 - z) · (1 + slope) · kVA.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from feeder3ph.certify.regions import OUTSIDE
from feeder3ph.formulation.offers import Offers
from feeder3ph.network.ability import Ability, Region
from feeder3ph.solvers.quadratic import Writer
from feeder3ph.study.case import Offer
from feeder3ph.support.arrays import Indices, Reals
from feeder3ph.support.sparse import imaginary_part, real_part

# By step and name: the one region that a unit is held to, or those that it must choose from.
Holds = Mapping[tuple[int, str], tuple[Region, ...]]


class Units(NamedTuple):
    """Those of one step that could fall outside their regions. A store's offers are never cut to its own."""

    offers: Offers
    named: dict[str, tuple[Ability, list[int]]]  # with its offers

    @classmethod
    def of(cls, listed: Sequence[Offer], offers: Offers) -> "Units":
        named: dict[str, tuple[Ability, list[int]]] = {}
        for number, offer in enumerate(listed):
            if (able := offer.ability) and able.kva and (len(able.regions) > 1 or offer.p_min_kw < 0):
                named.setdefault(offer.der, (able, []))[1].append(number)
        return cls(offers, named)

    def strays(self, variables: Reals) -> Iterator[tuple[str, tuple[Region, ...]]]:
        """Each that lies in none of its regions, with those from the nearest on."""
        power = self.offers.power(variables).tolist()
        for name, (able, phases) in self.named.items():
            far = {region: max(region.distance(power[k]) for k in phases) for region in able.regions}
            if min(far.values()) > OUTSIDE * able.kva:
                yield name, tuple(sorted(far, key=far.__getitem__))

    def hold(self, writer: Writer, y: Indices, name: str, regions: Sequence[Region]) -> Indices:
        """Writes the rows on the step's variables y, and gives z."""
        able, phases = self.named[name]
        start, span = self.offers.start[phases] / able.kva, self.offers.span[phases] / able.kva
        ends = (np.array(regions)[:, :4] / able.kva).clip(-1, 1)
        z = writer.variables(len(regions), float(len(regions) == 1), 1, whole=True)
        writer.put(writer.rows(1, 1, 1), z)

        def rows(weight: complex, low: float = -np.inf, high: float = np.inf) -> Indices:
            """On Re(weight · power), for each phase."""
            made = writer.rows(len(phases), low - (weight * start).real, high - (weight * start).real)
            writer.put_block(made, y, weight.real * real_part(span) - weight.imag * imaginary_part(span))
            return made[:, None]

        for weight, (least, most) in (1 + 0j, ends.T[:2]), (-1j, ends.T[2:]):
            if len(regions) == 1:  # one row, which is an equation where the ends meet
                rows(weight, least[0], most[0])
            else:
                writer.put(rows(weight, low=0), z, -least)
                writer.put(rows(weight, high=0), z, -most)
        for chosen, region in zip(z, regions, strict=True):
            slope = region.q_per_p * (1 if region.p_min_kw >= 0 else -1)
            for side in (1j, -1j) if np.isfinite(slope) else ():
                writer.put(rows(side - slope, high=1 + abs(slope)), chosen, 1 + abs(slope))
        return z
