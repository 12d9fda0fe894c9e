"""A feeder's program, expanded exactly about one point, and the quadratic inequalities that its feasible points obey.

Write Δ for a change from that point. A product changes by a linear part and by Δl conj(Δr), and by nothing else. Let
v list the changes of the variables, and of the rows that bind. With multipliers that make the point stationary in the
state, every feasible point has

    cost ≥ constant + d · v + Δᵀ H Δ,

where H is the Lagrangian's curvature. Where H is not positive, these are added, all sums of squares of linear forms:

- *Ranges.* On its range, d v - κ v² is least at an end. For a v that sits at one, κ = |d| / (the width) costs nothing.
- *Ports.* The linear part of a port's balance is -Δu conj(Δj), so its square is at most δ² |Δj|² if |Δu| ≤ δ. A load
  that follows the voltage adds a term in |Δu|. So a current can change only as far as its DER's variables do.
- *Rows.* In the same way, a binding row's linear part is nearly its v. So a voltage at its limit holds the currents
  that would move it, which no cut on the Hermitian blocks can say.

Each is sharper the narrower the ranges are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.decomposition.currents import CurrentCoordinates
from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Smooth, adjoint
from feeder3ph.relaxation.box import Box
from feeder3ph.relaxation.conic import metered_rounding
from feeder3ph.relaxation.discs import Enclosure
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.solvers.definite import TreeForm
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import imaginary_part, placed, real_part, real_split, scaled_rows, widened

# Added to every radius that is derived, for the rounding in the coordinates and in K⁻¹.
SAFETY = 1e-6
ROUNDING = 1e-9  # of the turnover, for the same in the cost
# A row's residual at the point is about 1e-9, so it gets this small a share of the weight in Cauchy's inequality.
RESIDUAL_SHARE = 1e-3


class Region(NamedTuple):
    """What is known of the points that matter."""

    radius: Reals  # of each form
    ends: Reals  # (2, n): of each v
    low: Reals  # of |u| at the ports
    high: Reals


class Multipliers(NamedTuple):
    """Any that are not negative give a valid bound."""

    changes: Reals  # κ
    currents: Reals  # of |Δj|² ≤ its radius²
    ports: Reals
    rows: Reals


class Groups(NamedTuple):
    """Which of the forms are which."""

    voltage: Indices  # Δu, turned so that its real part is along u
    current: Indices
    balance: Indices  # its linear part
    change: Indices  # v
    row: Indices  # its linear part, less its v
    left: Indices  # Δl and Δr of the products in those rows
    right: Indices


def _split_overlaps(coordinates: CurrentCoordinates) -> tuple[Sparse, Indices, Sparse]:
    """New coordinates z = T ζ, in which the overlaps say that each area's first few are a function of its parent's.
    Returns T, which those are, and that function."""
    turns, links, shared = [], [], np.zeros(coordinates.start[-1], int)
    for area, (chart, start) in enumerate(zip(coordinates.charts, coordinates.start.tolist(), strict=False)):
        own = chart.own if area else chart.own[:1]  # the root shares t, which does not change
        left, sizes, right = np.linalg.svd(own)
        turns.append((start, start, right.conj().T))
        shared[start : start + len(own)] = 1
        if area:
            above, _, turn = turns[coordinates.layout.parent[area]]
            links.append((start, above, (left.conj() / sizes).T @ chart.above @ turn))
    return placed(turns, (len(shared),) * 2), shared, placed(links, (len(shared),) * 2)


def _on_both_parts(matrix: Sparse) -> Sparse:
    """The real matrix that does to (Re z, Im z) what `matrix` does to z."""
    split = real_split(matrix)
    return sp.vstack([real_part(split), imaginary_part(split)], format="csr")


class Expansion:
    """Its unknowns are (Re Δz, Im Δz, v). Any point and any multipliers will do, but only an optimum's prove much."""

    def __init__(self, model: Model, geometry: Geometry, guess: Guess) -> None:
        assert isinstance(geometry.coordinates, CurrentCoordinates) and guess.multipliers is not None
        self.model, self.geometry, self.coordinates, self.variables = (
            model,
            geometry,
            geometry.coordinates,
            guess.variables,
        )
        program, draws, basis = model.program, model.draws, geometry.basis(model)
        ports, count = len(draws), len(guess.variables)
        self.unknowns = basis.unknowns(model.state(guess.voltages, guess.variables), guess.variables)
        z = basis.split(self.unknowns)[0]
        free, left, right = 2 * len(z), geometry.left @ z, geometry.right @ z
        at_rows = (
            program.on_products @ (left * right.conj()) + program.on_variables @ guess.variables + program.constant
        )

        # A multiplier counts only on the side where its row has a limit.
        given = np.clip(
            guess.multipliers, *np.where(np.isfinite([program.low, program.high]), [[-np.inf], [np.inf]], 0)
        )
        rows = np.flatnonzero(((given != 0) | (program.low == program.high)) & (program.kind != Kind.SOURCE))
        smooth, multipliers = Smooth(model, basis, rows), given[rows]
        values, slopes, gradient = (
            smooth.rows(self.unknowns),
            smooth.jacobian(self.unknowns),
            smooth.gradient(self.unknowns),
        )
        equations = sp.vstack([slopes[: 2 * ports], widened(basis.ties, (len(basis.tied_to), smooth.size))], "csr")
        multipliers[: 2 * ports] = 0
        gradient = gradient + multipliers @ slopes
        found = adjoint(equations[:, :free], gradient[:free])
        multipliers[: 2 * ports], gradient = found[: 2 * ports], gradient + found @ equations

        # The rows that get a v: those that bind, lie in one area, and are not circles of variables alone.
        ends = np.array([program.low[rows], program.high[rows]]) - values
        slack = np.where(multipliers > 0, ends[1], np.where(multipliers < 0, ends[0], 0))
        turn = np.where(program.circle[rows], 2 * at_rows[rows].conj(), 1)
        on_products = scaled_rows(turn, program.on_products[rows])
        variable_area = geometry.layout.site_area[program.variable_site]
        touched = sp.hstack([on_products, program.on_variables[rows]], "coo")
        touched_area, home = np.r_[geometry.area, variable_area][touched.col], np.full(len(rows), -1)
        home[touched.row] = touched_area
        home[touched.row[home[touched.row] != touched_area]] = -1
        round_offer = program.circle[rows] & (np.diff(on_products.indptr) == 0)
        binds = (abs(multipliers) >= abs(slack)) & (home >= 0) & ~round_offer
        held = 2 * ports + np.flatnonzero(binds[2 * ports :])
        self.rows, self.slope = rows[held], np.r_[gradient[free:], -multipliers[held]]
        self._ends = np.hstack([[-guess.variables, 1 - guess.variables], ends[:, held]])
        slack[held] = 0
        self._residual = abs(values[:ports] + 1j * values[ports : 2 * ports])

        size = free + len(self.slope)
        self._terms = sp.coo_array(on_products[held])
        self.voltage, self.current = left[draws.power], right[draws.power]
        self._law_slope = draws.curved(abs(self.voltage) ** 2, 1)
        aligned = self.voltage.conj() / abs(self.voltage)
        lefts, rights = (widened(real_split(each), (each.shape[0], size)) for each in (geometry.left, geometry.right))
        voltage, current, changes = (
            scaled_rows(aligned, lefts[draws.power]),
            rights[draws.power],
            sp.eye_array(size, format="csr")[free:],
        )
        balance = widened(slopes[:ports] + 1j * slopes[ports : 2 * ports], (ports, size))
        linear = widened(slopes[held], (len(held), size)) - changes[count:]
        groups = [voltage, current, balance, changes, linear]
        groups += [lefts[self._terms.col], rights[self._terms.col]]
        self.forms = sp.vstack(groups, format="csr")
        self.groups = Groups(
            *np.split(np.arange(self.forms.shape[0]), np.cumsum([each.shape[0] for each in groups])[:-1])
        )
        self._factors = np.array([left, right])
        self._on_variables = abs(slopes[held][:, free:])

        self.prices = multipliers[:ports] - 1j * multipliers[ports : 2 * ports]
        weights = program.objective + multipliers @ on_products
        np.subtract.at(weights, draws.squared, (self.prices * self._law_slope).real)
        used = np.flatnonzero(weights)
        cross = real_part(lefts[used].T @ scaled_rows(weights[used], rights[used].conj()))
        circles = scaled_rows(multipliers[round_offer] ** 0.5, program.on_variables[rows[round_offer]])
        convex = sp.vstack([program.squares, circles], format="csr") @ changes[:count]
        self.curvature = (cross + cross.T) / 2 + real_part(convex.conj().T @ convex)

        # What rounding leaves of the gradient is charged on a crude bound of the state.
        self._largest = self._crude_lengths(z)
        area = np.tile(np.repeat(np.arange(len(geometry.layout)), self.coordinates.orders), 2)
        self.area = np.r_[area, variable_area, home[held]]
        stray = abs(gradient[:free]) @ self._largest[area]
        self.cost = smooth.cost(self.unknowns)
        self.constant = self.cost - multipliers @ slack - stray - metered_rounding(program) - ROUNDING

    def _largest_currents(self, box: Box) -> Reals:
        draws = self.model.draws
        power = draws.law.ceiling(box.low**2, box.high**2) + abs(draws.supplied) + abs(draws.supply).sum(axis=1)
        return power / box.low

    def _crude_lengths(self, z: Complexes) -> Reals:
        """For each area, a bound on |Δz|."""
        box = Box.of(self.model)
        current = (self._largest_currents(box) + abs(self.model.draws.earthing) * box.high).max(initial=0)
        traces = self.coordinates.traces(np.r_[1, np.full(len(z) - 1, np.inf)], current)
        return np.sqrt(traces) + np.sqrt(np.add.reduceat(abs(z) ** 2, self.coordinates.start[:-1]))

    def tree(self) -> TreeForm:
        turn, shared, links = _split_overlaps(self.coordinates)
        others, size = len(self.slope), len(self.area)
        turn = sp.block_diag([_on_both_parts(turn), sp.eye_array(others)], format="csr")
        shared, links = np.r_[shared, shared, np.zeros(others, int)], widened(_on_both_parts(links), (size, size))
        return TreeForm(
            self.geometry.layout.parent, self.area, shared, links, turn.T @ self.curvature @ turn, self.forms @ turn
        )

    def region(self, box: Box, enclosure: Enclosure | None = None) -> Region:
        """What holds at every feasible point of a box. Without its discs that is very little."""
        groups, products, ports = self.groups, self._terms.col, self.model.draws.power
        radius, ends = np.full(self.forms.shape[0], np.inf), self._ends.copy()
        ends[:, : len(self.variables)] = box.lower - self.variables, box.upper - self.variables
        radius[groups.voltage] = abs(self.voltage) + box.high
        radius[groups.current] = abs(self.current) + self._largest_currents(box)
        for group in groups.left, groups.right:
            radius[group] = abs(self.forms[group]).sum(axis=1) * self._largest[self.geometry.area[products]]
        if enclosure is not None and enclosure.factors is not None:
            reach = abs(enclosure.factors[0] - self._factors) + enclosure.factors[1]
            at = np.r_[groups.voltage, groups.current, groups.left, groups.right]
            radius[at] = np.minimum(radius[at], np.r_[reach[:, ports].ravel(), reach[:, products].ravel()])
        return self._consistent(Region(radius, ends, box.low, box.high))

    def narrowed(self, region: Region, modulus: Reals, real: Reals) -> Region:
        """With new bounds on the square of each form, and of its real part."""
        voltage, changes, size = self.groups.voltage, self.groups.change, abs(self.voltage)
        radius, along = np.minimum(region.radius, np.sqrt(modulus) + SAFETY), np.sqrt(real[voltage]) + SAFETY
        ends = np.clip(region.ends, -radius[changes], radius[changes])
        highest = np.sqrt(size**2 + 2 * size * along + radius[voltage] ** 2)
        return self._consistent(
            Region(radius, ends, np.maximum(region.low, size - along), np.minimum(region.high, highest))
        )

    def _consistent(self, region: Region) -> Region:
        """What the balances and the rows make of the other ranges."""
        (voltage, current, _, changes, _, lefts, rights), draws = self.groups, self.model.draws
        radius, ends, count = region.radius.copy(), region.ends.copy(), len(self.variables)
        moves, size = abs(ends[:, :count]).max(axis=0), abs(self.voltage)
        a, b = np.minimum(region.low, size) ** 2, np.maximum(region.high, size) ** 2
        power = abs(draws.supply) @ moves + draws.curved.ceiling(a, b, 1) * np.maximum(b - size**2, size**2 - a)
        most = (power + self._residual + radius[voltage] * abs(self.current)) / region.low
        radius[current] = np.minimum(radius[current], most + SAFETY)
        left, right = abs(self._factors[:, self._terms.col])
        products = left * radius[rights] + (right + radius[rights]) * radius[lefts]
        most = np.bincount(self._terms.row, abs(self._terms.data) * products, len(self.rows)) + SAFETY
        most += self._on_variables @ moves
        ends[:, count:] = np.clip(ends[:, count:], -most, most)
        radius[changes] = abs(ends).max(axis=0)
        return region._replace(radius=radius, ends=ends)

    def row_swings(self, region: Region) -> Reals:
        """For each row that binds, the sum of its products' δ², weighted as the row weights them."""
        terms = self._terms
        return np.bincount(terms.row, abs(terms.data) * region.radius[self.groups.left] ** 2, len(self.rows))

    def weights(self, region: Region, multipliers: Multipliers) -> Reals:
        """Of the forms' squares, which are added to H."""
        groups, curved, radius, terms = self.groups, self.model.draws.curved, region.radius, self._terms
        size, swing, slope = abs(self.voltage), radius[groups.voltage], abs(self._law_slope)
        a, b = np.minimum(region.low, size) ** 2, np.maximum(region.high, size) ** 2
        stretch = size + region.high  # |ΔW| is at most this times |Δu|
        concave = (self.prices[curved.owner] * curved.coefficient).real
        concave *= concave * curved.order * (curved.order - 1) > 0
        # A load differs from its linear part by at most `stray` · |Δu|.
        stray = np.minimum(
            (slope + curved.ceiling(a, b, 2) * stretch**2 / 2) * swing,
            curved.ceiling(a, b, 1) * stretch + 2 * size * slope,
        )
        # (Σ x)² ≤ Σ x² / share, for shares that add up to 1.
        share = np.clip(stray / (stray + swing), RESIDUAL_SHARE, 1 / 2)
        counts = np.bincount(terms.row, minlength=len(self.rows))[terms.row]
        weights = np.zeros(len(radius))
        weights[groups.voltage] = -replace(curved, coefficient=concave).ceiling(a, b, 2) * stretch**2 / 2
        weights[groups.voltage] -= multipliers.ports * stray**2 / share
        weights[groups.current] = multipliers.currents - multipliers.ports * swing**2 / (1 - share - RESIDUAL_SHARE)
        weights[groups.balance], weights[groups.change] = multipliers.ports, multipliers.changes
        weights[groups.row] = multipliers.rows
        weights[groups.right] = -multipliers.rows[terms.row] * counts * (abs(terms.data) * radius[groups.left]) ** 2
        return weights

    def bound(self, region: Region, multipliers: Multipliers) -> float:
        """No point of the region costs less than this plus the form. So this is a bound, if the form is definite."""
        least = (self.slope * region.ends - multipliers.changes * region.ends**2).min(axis=0).sum()
        price = multipliers.currents @ region.radius[self.groups.current] ** 2
        return float(self.constant + least - price - multipliers.ports @ self._residual**2 / RESIDUAL_SHARE)
