"""One step's power flow, and its quadratic model in what the schedule can move.

The equations E(x, s) = 0 decide the state x from the *parameters* s: the power at each port that has an offer, and the
controls' positions. With S = dx/ds from one factorisation, the cost's gradient is Sᵀ∇f, a limit's slope is ∇c S, and
the curvature is Sᵀ ∇²L S, for the Lagrangian L at the last multipliers. Its negative part is dropped.
"""

from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.limits import by_row, kind_count, kind_named
from feeder3ph.formulation.program import Kind, Program
from feeder3ph.formulation.smooth import Smooth
from feeder3ph.horizon.frame import Frame
from feeder3ph.horizon.local import KeptCurvature, Local, convex_part
from feeder3ph.horizon.regions import Units
from feeder3ph.network.powerflow import PowerFlowError
from feeder3ph.relaxation import screening
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.sparse import imaginary_part, real_part, real_split, scaled_rows

# Of Newton's method, in the areas' coordinates, which are near 1. Rounding may stop it at the second.
CONVERGED, ROUNDED, MOST_NEWTON_STEPS = 1e-12, 1e-9, 30
HALVINGS = 12  # of a move that leaves the feeder without a power flow
LEAST_FLOW = 1e-3  # of its limit. A smaller one has no direction
JOINING = 9  # how many limits a step takes on at a time


def limit_keys(program: Program) -> Indices:
    """(rows, 2): a number for each side of each row, which is the same in every model of the feeder."""
    return 2 * (program.subject * kind_count() + program.kind)[:, None] + np.arange(2)


class Point(NamedTuple):
    """Where a step stands. Multipliers are in the objective's own unit."""

    variables: Reals
    positions: Reals
    keys: Indices  # the limits that have multipliers
    on_limits: Reals
    on_offers: Reals  # of the offers' rows
    on_bounds: Reals


class Reached(NamedTuple):
    """What the power flow says of a move."""

    cost: float
    excess: float  # the worst over all limits; infinite if there is no power flow that far
    error: float  # of the quadratic model, in the Lagrangian
    worst: Indices  # the keys of the limits that are broken most


class Sensitivity:
    """S = -(dE/dx)⁻¹ dE/ds. A few rows times S take as few solves, and S itself one for each parameter."""

    def __init__(self, factors: SuperLU, pushes: sp.csc_array) -> None:
        self._factors, self._pushes = factors, pushes

    @cached_property
    def whole(self) -> Reals:
        dense = self._pushes.toarray(order="F")
        return np.ascontiguousarray(-self._factors.solve(dense)) if dense.size else dense

    def of(self, rows: Sparse) -> Reals:
        count, parameters = rows.shape[0], self._pushes.shape[1]
        if not count:
            return np.zeros((0, parameters))
        if "whole" in vars(self) or count >= parameters:  # S is at hand, or takes no more solves
            return rows @ self.whole
        return -self._factors.solve(rows.T.toarray(), "T").T @ self._pushes


class Step:
    def __init__(self, frame: Frame, case: Case) -> None:
        self.model = model = frame.model(case)
        self._basis, program = frame.basis(model), model.program
        self._balances, self._free = 2 * len(model.draws), 2 * self._basis.left.shape[1]
        self._offer_rows = rows = np.flatnonzero(program.kind == Kind.OFFER)
        ends = program.constant[rows], program.low[rows], program.high[rows], program.circle[rows]
        self._offers = program.on_variables[rows], *ends
        supply = real_part(program.on_variables[: self._balances])
        supply.eliminate_zeros()
        self._moved = np.flatnonzero(np.diff(supply.indptr))
        # Each parameter's whole range is 1.
        self._reach = np.r_[abs(supply).sum(axis=1)[self._moved], np.diff(case.ranges, axis=0)[0]]
        moves = sp.block_diag([supply[self._moved], sp.eye_array(len(case.controls))], format="csr")
        self._moves = scaled_rows(1 / self._reach, moves)
        self._inputs = [real_split(forms[model.inputs.along]) for forms in (self._basis.left, self._basis.right)]
        self._curves = []
        for control, reach in zip(case.controls, model.inputs.reach, strict=True):
            from scipy.interpolate import CubicSpline

            self._curves.append(CubicSpline(np.arange(control.low, control.high + 1), control.shifts / reach))
        self.carried = np.zeros(0, int)  # the keys of the limits that the model has had
        self._rows = np.arange(self._balances)
        self._smooth = Smooth(model, self._basis, self._rows)
        self._local: Local | None = None
        self._curvature: KeptCurvature | None = None

    def start(self, power_kva: Complexes | None, positions: Reals) -> Reached:
        """At this dispatch, or idle; and if the feeder cannot carry that, with the offers half and fully on."""
        model, none = self.model, np.zeros(0)
        first = model.offers.variables(np.zeros(len(model.case.offers), complex) if power_kva is None else power_kva)
        for variables in first, np.full(len(first), 0.5), np.ones(len(first)):
            self.point = Point(variables, positions, np.zeros(0, int), none, np.zeros(len(self._offer_rows)), 0 * first)
            self._unknowns = self._basis.unknowns(model.state(model.network.voltages, variables), variables)
            if self._flow(variables, positions):
                return self._reached(np.inf)
        raise PowerFlowError("no power flow was found: the load may be more than the feeder can carry")

    def _shifts(self, positions: Reals, derivative: int = 0) -> Complexes:
        """θ, or a derivative of it, for each input."""
        each = [curve(position, derivative) for curve, position in zip(self._curves, positions, strict=True)]
        return np.array(each, complex)[self.model.inputs.owner]

    def _ties(self, positions: Reals) -> Sparse:
        """The linear equations: the basis's own, and input = θ · driver."""
        if not self._curves:
            return self._basis.ties
        held = self._inputs[0] - scaled_rows(self._shifts(positions), self._inputs[1])
        return sp.vstack([self._basis.ties, real_part(held), imaginary_part(held)], format="csr")

    def _factors(self, jacobian: Sparse, ties: Sparse) -> SuperLU:
        return splu(sp.vstack([jacobian[: self._balances, : self._free], ties], format="csc"))

    def _flow(self, variables: Reals, positions: Reals) -> bool:
        """Newton's method from the present state, which changes only if it converges."""
        at, ties = np.r_[self._unknowns[: self._free], variables], self._ties(positions)
        tied_to = np.r_[self._basis.tied_to, np.zeros(2 * len(self.model.inputs))]
        factors, last = None, np.inf
        with np.errstate(all="ignore"):
            for _ in range(MOST_NEWTON_STEPS):
                residual = np.r_[self._smooth.rows(at)[: self._balances], ties @ at[: self._free] - tied_to]
                try:
                    factors = factors or self._factors(self._smooth.jacobian(at), ties)
                except RuntimeError:
                    return False
                change = factors.solve(residual)
                at[: self._free] -= change
                length = abs(change).max() / max(abs(at).max(), 1)
                if length < CONVERGED or last / 2 < length < ROUNDED:
                    self._unknowns = at
                    return True
                if not np.isfinite(length):
                    break
                factors, last = (factors if length < last / 5 else None), length
        return False

    def move(self, point: Point) -> Reached:
        """Goes there, or as far that way as there is a power flow."""
        old, whole = self.point, True
        for _ in range(HALVINGS):
            if self._flow(point.variables, point.positions):
                self.point = point
                break
            halfway = ((old[k] + point[k]) / 2 for k in (0, 1))
            point, whole = old._replace(variables=next(halfway), positions=next(halfway)), False
        reached = self._reached(np.inf)
        if not whole:
            return reached._replace(excess=np.inf)
        local, self._local = self._local, None
        foretold = local is not None and np.array_equal(local.keys, point.keys)
        return reached._replace(error=self._error(local, reached.cost)) if local and foretold else reached

    def _reached(self, error: float) -> Reached:
        model, basis, program = self.model, self._basis, self.model.program
        z, variables = basis.split(self._unknowns)
        products = (basis.left @ z) * (basis.right @ z).conj()
        self._excess = screening.excess(program, program.row_values(products, variables))
        self._excess[program.kind < Kind.LIMIT] = -np.inf
        # A flow's row |S|² ≤ 1 is read as 2 |S| ≤ 2. That has the same multiplier, and tangents that hold from afar.
        flows, self._size = program.kind == kind_named("flow"), np.ones(len(program.kind))
        self._size[flows] = np.sqrt(np.maximum(self._excess[flows, 1] + 1, LEAST_FLOW**2))
        self._excess[flows, 1] = 2 * (self._size[flows] - 1)
        self._cost = program.cost(products, variables) * model.unit
        worst = int(np.argmax(self._excess))
        excess = float(self._excess.flat[worst])
        return Reached(self._cost, max(excess, 0.0), error, limit_keys(program).ravel()[[worst] * (excess > 0)])

    def _places(self, keys: Indices) -> Indices:
        """Where these keys are among all sides of all rows, flattened. Those that this step lacks are left out."""
        return np.flatnonzero(np.isin(limit_keys(self.model.program).ravel(), keys) & np.isfinite(self._excess.ravel()))

    def _error(self, local: Local, cost: float) -> float:
        point = self.point
        s = local.moves @ np.r_[point.variables - local.variables, point.positions - local.positions]
        own = [local.linear @ y + ((local.squares @ y) ** 2).sum() for y in (local.variables, point.variables)]
        curved = (((local.factor @ s) ** 2).sum() + local.diagonal @ s**2) / 2
        limits = self._excess.flat[self._places(local.keys)] - local.excess - local.slopes @ s
        return abs(cost - local.cost - local.gradient @ s - curved - own[1] + own[0] + point.on_limits @ limits)

    def multipliers(self) -> Reals:
        """Of the program's rows, in its units. Those of the balances are left at zero."""
        point, found = self.point, np.zeros(self._excess.shape)
        found.flat[self._places(point.keys)] = point.on_limits
        found[self._offer_rows, 1] = point.on_offers
        return (found[:, 1] - found[:, 0]) / self.model.unit

    def voltages(self) -> Complexes:
        return (self._basis.to_state @ self._basis.split(self._unknowns)[0])[: self.model.network.size]

    def guess_at(self, point: Point, unit: float) -> Guess:
        """The power flow there, with the point's multipliers in this unit. The step itself stays where it stands."""
        there = copy(self)
        there.move(point)
        return Guess(there.point.variables, there.voltages(), there.multipliers() * self.model.unit / unit)

    def _take_on(self, frame: Frame) -> None:
        """The limits that are nearest to their ends, one from each area and phase."""
        program = self.model.program
        margin = by_row(program.kind, lambda limit: limit.polished_margin, 0.0)[:, None]
        keys, always = limit_keys(program), np.isinf(margin) & np.isfinite(self._excess)
        scale = np.where((margin > 0) & np.isfinite(margin), margin, 1)
        badness = np.where(np.isinf(margin), -1.0, self._excess / scale + 1).ravel()
        near = np.flatnonzero(badness > 0)
        near = near[np.argsort(-badness[near], kind="stable")]
        label = screening.neighbourhoods(self.model, frame.layout.site_area)[near // 2] * 2 + near % 2
        first = near[np.sort(np.unique(label, return_index=True)[1])]
        self.carried = np.union1d(self.carried, np.r_[keys[always], keys.ravel()[first[:JOINING]]])

    def linearise(self, frame: Frame, shared: Indices, damping: float) -> Local:
        """`shared` are the keys of limits that matter at other steps. `damping` adds that much curvature."""
        model, point, at, free, count = self.model, self.point, self._unknowns, self._free, self._balances
        self._take_on(frame)
        places = self._places(np.r_[self.carried, shared])
        if len(np.setdiff1d(places // 2, self._rows)):
            self._rows = np.union1d(self._rows, places // 2)
            self._smooth = Smooth(model, self._basis, self._rows)
        jacobian, gradient = self._smooth.jacobian(at), self._smooth.gradient(at)[:free]
        factors, on_state = self._factors(jacobian, self._ties(point.positions)), jacobian[:, :free]

        ports, owner = len(self._moved), model.inputs.owner
        drivers, turning = self._inputs[1] @ at[:free], self._shifts(point.positions, 1)
        held = free - 2 * len(owner) + np.arange(2 * len(owner))
        entries = np.r_[np.ones(ports), -(turning * drivers).real, -(turning * drivers).imag]
        columns = np.r_[np.arange(ports), np.tile(ports + owner, 2)]
        shape = free, len(self._reach)
        pushes = sp.csc_array((entries * self._reach[columns], (np.r_[self._moved, held], columns)), shape)  # dE/ds
        sensitivity = Sensitivity(factors, pushes)

        on_rows = (self.multipliers() / self._size)[self._rows]
        on_equations = -factors.solve(gradient + on_rows @ on_state, "T")
        on_rows[:count] = on_equations[:count]
        if self._curvature is None or not self._curvature.serves(on_rows[:count]):
            curvature = self._second_order(sensitivity.whole, on_rows, on_equations[held])
            self._curvature = KeptCurvature(*convex_part(curvature * model.unit), on_rows[:count])
        factor, diagonal, _ = self._curvature

        slopes = sensitivity.of(on_state[np.searchsorted(self._rows, places // 2)])
        slopes *= ((2 * (places % 2) - 1) / self._size[places // 2])[:, None]
        excess, keys = self._excess.flat[places], limit_keys(model.program).flat[places]
        # Another step's limit is left out if no move can bring it near.
        now, ends = (
            np.r_[point.variables, point.positions],
            np.c_[np.tile([[0], [1]], len(point.variables)), model.case.ranges],
        )
        direct = slopes @ self._moves
        kept = excess + 2 * np.maximum(direct * (ends[0] - now), direct * (ends[1] - now)).sum(axis=1) > 0
        kept |= np.isin(keys, self.carried)
        program, unit = model.program, model.unit
        self._local = Local(
            *point[:2],
            unit,
            self._cost,
            program.linear * unit,
            program.squares * unit**0.5,
            self._moves,
            sensitivity.of(sp.csr_array(gradient[None]))[0] * unit,
            factor,
            diagonal + damping * unit,
            keys[kept],
            excess[kept],
            slopes[kept],
            self._offers,
            np.searchsorted(model.offers.owner, np.arange(len(model.case.offers))),
            Units.of(model.case.offers, model.offers),
            self._across(places[kept] // 2, sensitivity),
            excess[kept] > 0,
        )
        return self._local

    def _second_order(self, response: Reals, on_rows: Reals, on_held: Reals) -> Reals:
        """Sᵀ ∇²L S. The held inputs add to it, being bilinear in the positions and the state."""
        at, free, owner, positions = self._unknowns, self._free, self.model.inputs.owner, self.point.positions
        curvature = response.T @ (self._smooth.hessian(at, 1.0, on_rows)[:free, :free] @ response)
        if not len(owner):
            return curvature
        weights, own = on_held[: len(owner)] - 1j * on_held[len(owner) :], len(self._moved) + owner
        cross = -((weights * self._shifts(positions, 1))[:, None] * (self._inputs[1] @ response)).real
        bending = (weights * self._shifts(positions, 2) * (self._inputs[1] @ at[:free])).real
        cross[np.arange(len(owner)), own] -= bending * self._reach[own] / 2
        mixed = np.zeros_like(curvature)
        np.add.at(mixed, own, cross * self._reach[own, None])
        return curvature + mixed + mixed.T

    def _across(self, rows: Indices, sensitivity: Sensitivity) -> Reals:
        program, found = self.model.program, np.zeros((len(rows), len(self._reach)))
        if len(flows := np.flatnonzero(program.kind[rows] == kind_named("flow"))):
            products, circle = program.on_products[rows[flows]].indices, program.circle[rows[flows]] != 0
            left, right = (real_split(forms[products]) for forms in (self._basis.left, self._basis.right))
            voltage, current = (forms @ self._unknowns[: self._free] for forms in (left, right))
            turn = np.exp(-1j * np.angle(np.where(circle, voltage * current.conj(), current)))
            # Each flow's change, turned so that the flow itself is real: that of a power, or else of a current.
            change = scaled_rows(circle * turn * current.conj(), left) + scaled_rows(~circle * turn, right)
            change += scaled_rows(circle * turn * voltage, right.conj())
            found[flows] = 2 * sensitivity.of(imaginary_part(change))
        return found
