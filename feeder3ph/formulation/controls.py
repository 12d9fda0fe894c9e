"""The controls that are still to be decided, as inputs of the state and rows of the program.

Scaled, each input is s = θ d, where |θ| ≤ 1 is the control's δ over its reach, and its driver d is near 1. If the θ of
all positions lie in the disc of centre c and radius r, and on a line of direction e, then with w = (s - c d) / e

    |w_p|² ≤ r² |d_p|²  for each input,    w_p conj(d_q) = d_p conj(w_q)  for each two inputs of one control.

These are linear in the products, and at rank one they say exactly that θ lies on the segment. The second kind makes the
phases of a gang share their position, and keeps a tap from making or using power.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from feeder3ph.formulation.program import Builder, Kind
from feeder3ph.network.controls import Control
from feeder3ph.network.elements import Conductors
from feeder3ph.network.model import Network
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import placed, scaled_rows, widened

# A current is scaled by what it is in the network's own solution, but by no less than this share of the case's power.
LEAST_CURRENT = 0.03
# Added to r² |d|², so that a coil without any current still leaves the blocks an interior.
INTERIOR = 1e-6
# Positions that stray from a line by less than this share of the reach are on it, but for rounding.
STRAIGHT = 1e-11


@dataclass(frozen=True, eq=False)
class Inputs:
    """They are the last entries of the state."""

    controls: tuple[Control, ...]
    reach: Reals  # for each control, the largest |δ|
    owner: Indices  # each input's control
    site: Indices
    into: Sparse  # (conductors, inputs): the currents that they send into their branches
    drivers: Sparse  # (inputs, state)
    # The products |d|² and s conj(d), once the rows are written.
    squared: Indices
    along: Indices

    def __len__(self) -> int:
        return len(self.owner)

    @classmethod
    def of(cls, network: Network, table: Conductors, first: int, total_rating: float) -> "Inputs":
        """`first` is the number of states before them."""
        controls, none = network.controls, np.zeros(0, int)
        reach = np.array([abs(control.shifts).max() for control in controls])
        owner = np.repeat(np.arange(len(controls)), [len(control.sense) for control in controls]).astype(int)
        into, sense, through = [], [], []
        for control, size, top in zip(controls, reach, np.searchsorted(owner, range(len(controls))), strict=True):
            begin, present = table.first[control.branch], network.voltages[network.branches[control.branch].nodes]
            current = np.clip(abs(control.sense @ present), LEAST_CURRENT * total_rating, total_rating)
            scale = np.where(control.is_current, current, np.linalg.norm(control.sense, axis=1))
            into.append((begin, top, control.into * size * scale))
            sense.append((top, begin, control.sense / scale[:, None]))
            through.append((top, first + top, control.through * size * scale / scale[:, None]))
        shape, conductors = (len(owner), first + len(owner)), len(table.node)
        on_nodes = placed(sense, (len(owner), conductors)) @ sp.eye_array(first, format="csr")[table.node]
        drivers = sp.csr_array(widened(on_nodes, shape) + placed(through, shape))
        site = np.array([control.branch for control in controls], int)[owner]
        return cls(controls, reach, owner, site, placed(into, (conductors, len(owner))), drivers, none, none)

    def written(self, builder: Builder) -> "Inputs":
        """Add the rows, with each control's number as their subject."""
        if not len(self):
            return self
        centre, radius, direction, straight = np.array([_hull(each.shifts) for each in self.controls]).T[:, self.owner]
        states, size = self.drivers.shape[1], self.reach[self.owner]
        own, drivers = sp.eye_array(states, format="csr")[states - len(self) :], self.drivers
        squared, along = (builder.products(left, drivers, self.site) for left in (drivers, own))
        turned = scaled_rows(size / (radius * direction), own - scaled_rows(centre / size, drivers))
        rows = builder.rows(Kind.CONTROL, self.owner, high=INTERIOR)
        builder.on_products(rows, builder.products(turned, turned, self.site))
        builder.on_products(rows, squared, -1.0)

        p, q = np.nonzero((self.owner[:, None] == self.owner) & (straight != 0))
        products = np.zeros((len(self),) * 2, int)
        products[p, q] = builder.products(turned[p], drivers[q], self.site[p])
        # w_p conj(d_q) is a Hermitian matrix: its real part is symmetric, and its imaginary part antisymmetric.
        for part, sign, kept in (1, -1, p < q), (-1j, 1, p <= q):
            rows = builder.rows(Kind.CONTROL, self.owner[p[kept]], 0.0, 0.0)
            builder.on_products(rows, products[p, q][kept], part)
            builder.on_products(rows, products[q, p][kept], sign * part)
        return replace(self, squared=squared, along=along)

    def positions(self, products: Complexes) -> Reals:
        """Where the products put each control: at the θ that fits s = θ d best for its voltages."""
        voltages = ~np.concatenate([np.zeros(0, bool), *(control.is_current for control in self.controls)])
        sums = (self.owner == np.arange(len(self.controls))[:, None]) * voltages
        shifts = self.reach * (sums @ products[self.along]) / np.maximum(sums @ products[self.squared].real, INTERIOR)
        return np.array([control.position(shift) for control, shift in zip(self.controls, shifts, strict=True)])


def _hull(shifts: Complexes) -> tuple[complex, float, complex, bool]:
    """The centre and radius of a disc around these, the direction of their chord, and whether they lie on that."""
    centre, chord = (shifts[0] + shifts[-1]) / 2, shifts[-1] - shifts[0]
    straight = abs(((shifts - centre) / chord).imag).max() < STRAIGHT
    return centre, abs(shifts - centre).max(), chord / abs(chord), straight
