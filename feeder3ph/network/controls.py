"""Taps and switched shunts: branches whose admittance depends on a position.

Each is its branch as the network has it, and a few *inputs* x that are one number δ times their *drivers* d:

    currents into the branch = Y V + B x,    d = D V + F x,    x = δ d.

So the network stays linear, and all that a position does lies in x = δ d.

- A switched shunt draws δ times a fixed pattern of currents.
- A tap is an ideal transformer in series with each coil of a winding. With δ = (present tap) / (new tap) - 1, it adds
  the EMF δ u to the coil's voltage u, and draws δ i beside the coil's current i. That also scales the winding's
  impedance with the square of its tap, as OpenDSS does.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from feeder3ph.support.arrays import Complexes, Mask, Reals


class Position(NamedTuple):
    """Where an element stands."""

    element: str
    position: int
    setting: float  # the tap in per unit, or the kvar that are switched in


@dataclass(frozen=True, eq=False)
class Control:
    name: str  # "transformer.reg1"
    branch: int
    low: int  # the lowest position that is allowed; the arrays over positions start there
    settings: Reals  # (positions,) as in `Position`
    shifts: Complexes  # (positions,) δ
    before: Position  # where it was frozen. That may lie between positions, or beyond them
    into: Complexes  # B, (conductors, inputs)
    sense: Complexes  # D, (inputs, conductors)
    through: Complexes  # F, (inputs, inputs)
    is_current: Mask  # (inputs,) whether the driver is a current; the others are voltages, and come first

    @classmethod
    def tap(
        cls, branch: int, before: Position, low: int, taps: Reals, core: Complexes, coils: Reals, winding: Mask
    ) -> "Control":
        """`core` is the part of the branch's admittance that lies behind the coils. `coils` takes the conductors'
        voltages to those across independent coils of the `winding`."""
        back, count = np.linalg.pinv(coils), len(coils)
        emf, current = (core * winding) @ back, back.T @ (winding[:, None] * core)
        through = np.zeros((2 * count, 2 * count), complex)
        through[count:, :count] = (current * winding) @ back
        matrices = np.hstack([emf, coils.T]), np.vstack([coils, current]), through
        shifts = before.setting / taps - 1 + 0j
        return cls(before.element, branch, low, taps, shifts, before, *matrices, np.arange(2 * count) >= count)

    @classmethod
    def shunt(cls, branch: int, before: Position, kvar: Reals, shifts: Complexes, across: Reals) -> "Control":
        """At each position, from 0, the branch's admittance has `shifts` times acrossᵀ across added to it."""
        none = np.zeros((len(across),) * 2, complex)
        return cls(before.element, branch, 0, kvar, shifts, before, across.T, across, none, np.zeros(len(across), bool))

    @property
    def high(self) -> int:
        return self.low + len(self.shifts) - 1

    def at(self, position: int) -> Position:
        return Position(self.name, position, float(self.settings[position - self.low]))

    def shift(self, position: float) -> complex:
        """δ, on a straight line between whole positions."""
        return complex(np.interp(position, np.arange(self.low, self.high + 1), self.shifts))

    def position(self, shift: complex) -> float:
        """The inverse of `shift`, within the allowed range."""
        chord = self.shifts[-1] - self.shifts[0]
        along = np.maximum.accumulate((self.shifts / chord).real)
        return float(np.interp((shift / chord).real, along, np.arange(self.low, self.high + 1)))

    def within(self, low: int, high: int) -> "Control":
        kept = slice(low - self.low, high - self.low + 1)
        return replace(self, low=low, settings=self.settings[kept], shifts=self.shifts[kept])

    def moved(self, shift: complex) -> tuple[Complexes, "Control"]:
        """What the branch's admittance gains at δ = shift, and the same control as it is seen from there.

        With x = shift · d + x' and M = (I - shift · F)⁻¹, the drivers are d = M D V + M F x'.
        """
        loop = np.linalg.inv(np.eye(len(self.through)) - shift * self.through)
        into, sense, through = self.into @ loop, loop @ self.sense, loop @ self.through
        seen = replace(self, shifts=self.shifts - shift, into=into, sense=sense, through=through)
        return shift * self.into @ sense, seen
