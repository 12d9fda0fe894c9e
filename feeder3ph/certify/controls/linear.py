"""The cost and the limits to first order in the positions and the offers, about a power flow.

The balances and Kirchhoff's law, F(x, p) = 0, give the state x from the parameters p: the offers' variables, and the
real and imaginary part of each control's δ. So a row r moves by r_p - r_x F_x⁻¹ F_p, which takes one adjoint solve.
Without a source, the reference bus's voltage is one more parameter, and its balance two more rows.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeder3ph.certify.controls.jobs import starting_at
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.program import Kind
from feeder3ph.formulation.smooth import Basis, Smooth
from feeder3ph.network.controls import Control
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Complexes, Indices, Reals
from feeder3ph.support.sparse import imaginary_part, real_part, real_split, widened


class Affine(NamedTuple):
    """Functions of (b, y): b has a 1 for each control's position, among all positions of all controls, and y lists the
    continuous parameters."""

    constant: Reals  # (functions,)
    slopes: Reals  # (functions, positions + parameters)

    def at(self, point: Reals) -> Reals:
        return self.constant + self.slopes @ point


def _effects(control: Control) -> Complexes:
    """What stands for δ at each position. A tap scales the squared voltages behind it by (1 + δ)⁻², so the δ that does
    the same to first order makes their rows exact."""
    return (1 - (1 + control.shifts) ** -2) / 2 if control.is_current.any() else control.shifts


class Linearisation:
    """Raises `RuntimeError` where the power flow's Jacobian is singular. The cost is in units of `unit`."""

    def __init__(self, case: Case, positions: Indices, variables: Reals, voltages: Complexes) -> None:
        model = formulate(starting_at(case.within(case.ranges[0], case.ranges[1], 1.0 * positions), voltages))
        program, inputs, basis = model.program, model.inputs, Basis.nodal(model)
        rows = np.flatnonzero(~np.isin(program.kind, [Kind.SOURCE, Kind.CONTROL]))
        state, smooth, self.unit = model.state(voltages, variables), Smooth(model, basis, rows), model.unit
        at, free = basis.unknowns(state, variables), 2 * model.states
        solved = program.kind[rows] == Kind.BALANCE
        reference = [] if model.follows_dispatch else [model.anchor]
        solved[solved] = np.tile(~np.isin(model.ports.node[model.draws.port], reference), 2)
        jacobian = smooth.jacobian(at)

        turned = real_split(model.picks(reference) * np.exp(-1j * np.angle(voltages[reference])).sum())
        pinned = real_split(model.picks(model.first_input + np.arange(len(inputs))))
        equations = [
            jacobian[solved][:, :free],
            basis.ties,
            real_part(turned),
            real_part(pinned),
            imaginary_part(pinned),
        ]
        self._factors = splu(sp.vstack(equations, format="csc"))
        # Each input is its driver, times its control's effect at the position that is chosen, over its reach.
        effects = [_effects(control) / reach for control, reach in zip(inputs.controls, inputs.reach, strict=True)]
        chosen = sp.csr_array(sp.block_diag([each[None] for each in effects], format="csr"))[inputs.owner]
        driven = sp.diags_array(inputs.drivers @ state) @ chosen
        count, self.parameters = chosen.shape[1], np.r_[variables, abs(voltages[reference])]
        self.offers, width = len(variables), count + len(self.parameters)
        on_parameters = sp.hstack([sp.csr_array((len(rows), count)), jacobian[:, free:]], format="csr")
        on_parameters = widened(on_parameters, (len(rows), width))
        self._pushes = sp.vstack(
            [
                -on_parameters[solved],
                sp.csr_array((len(basis.tied_to), width)),
                sp.eye_array(width, format="csr")[width - len(reference) :],
                *(widened(part(driven), (len(inputs), width)) for part in (real_part, imaginary_part)),
            ],
            format="csr",
        )
        self._origin = np.r_[np.zeros(count), self.parameters]
        self._on_state, self._on_parameters = jacobian[~solved][:, :free], on_parameters[~solved]
        self.values, self.low, self.high = (
            smooth.rows(at)[~solved],
            program.low[rows][~solved],
            program.high[rows][~solved],
        )
        gradient = smooth.gradient(at)
        direct = np.r_[np.zeros(count), gradient[free:], np.zeros(len(reference))]
        self.cost = self._affine(np.array([smooth.cost(at)]), gradient[None, :free], direct[None])

    def _affine(self, values: Reals, on_state: Reals, direct: Reals) -> Affine:
        slopes = direct + (self._pushes.T @ self._factors.solve(np.ascontiguousarray(on_state.T), "T")).T
        return Affine(values - slopes @ self._origin, slopes)

    def worst(self, values: Reals, allowed: float, most: int) -> Indices:
        """The sides that these values of the rows break by more than is allowed. Lower sides are numbered first."""
        excess = np.r_[self.low - values, values - self.high]
        return np.argsort(-excess, kind="stable")[: min(most, int((excess > allowed).sum()))]

    def sides(self, which: Indices) -> Affine:
        """As functions that should be at most 0."""
        rows, sign = which % len(self.values), np.where(which < len(self.values), -1.0, 1.0)
        found = self._affine(self.values[rows], self._on_state[rows].toarray(), self._on_parameters[rows].toarray())
        return Affine(sign * (found.constant - np.r_[self.low, self.high][which]), sign[:, None] * found.slopes)

    def predicted(self, point: Reals) -> Reals:
        """Every row at one (b, y)."""
        move = point - self._origin
        return self.values + self._on_state @ self._factors.solve(self._pushes @ move) + self._on_parameters @ move
