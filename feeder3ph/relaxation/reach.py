"""How far the controls' inputs can move the state.

Each input has |s| ≤ |d|, and its driver d is linear in the state, inputs included: d = d₀ + G s. So
|s| ≤ |d₀| + |G| |s|, and where the spectral radius of |G| is below 1, that gives |s| ≤ (I - |G|)⁻¹ |d₀|.
"""

import numpy as np
import scipy.sparse as sp

from feeder3ph.decomposition.currents import CurrentCoordinates
from feeder3ph.formulation.model import Model
from feeder3ph.support.arrays import Complexes, Reals, Sparse

# Nearer to 1 than this, the radii would be too large to be of any use.
LARGEST_GAIN = 0.9


class UnboundedError(ArithmeticError):
    """The controls' ranges are too wide to enclose the state, as for two tap changers side by side."""


def _amplification(gain: Reals) -> Reals:
    if abs(np.linalg.eigvals(gain)).max(initial=0) > LARGEST_GAIN:
        raise UnboundedError
    return abs(np.linalg.inv(np.eye(len(gain)) - gain))


def input_sizes(model: Model, voltages: Reals) -> Reals:
    """Bounds on the inputs of a model in plain voltages, from bounds on those."""
    drivers = abs(model.inputs.drivers)
    return _amplification(drivers[:, model.nodes :].toarray()) @ (drivers[:, : model.nodes] @ voltages)


class Reach:
    """For the `forms` of a feeder's products, and every coordinate after them."""

    def __init__(self, model: Model, coordinates: CurrentCoordinates, forms: Sparse) -> None:
        self._squared, self._drivers = model.inputs.squared, forms[model.inputs.squared]
        ports, count = len(model.draws), len(model.inputs)
        moves = [coordinates.from_currents(np.r_[np.zeros(ports), unit], t=0.0) for unit in np.eye(count)]
        moved = np.reshape(moves, (count, forms.shape[1])).T
        self._gains = abs(sp.vstack([forms, sp.eye_array(forms.shape[1])], format="csr") @ moved)
        self._amplification = _amplification(self._gains[self._squared])

    def __call__(self, point: Complexes, radii: Reals) -> tuple[Reals, Reals]:
        """From the centre and the radii with all inputs at zero: bounds on the inputs, and the radii with them."""
        sizes = self._amplification @ (abs(self._drivers @ point) + radii[self._squared])
        return sizes, radii + self._gains @ sizes
