"""How far the voltages that current coordinates give are from the network's own."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeder3ph.decomposition.currents import CurrentCoordinates
from feeder3ph.formulation.model import Model
from feeder3ph.support.arrays import Sparse


def voltage_error(model: Model, coordinates: CurrentCoordinates, left: Sparse) -> float:
    """The largest error in a limited voltage, per unit, with every port at its rated current. `left` holds the
    program's forms, expressed in the coordinates.

    The true voltages are one Newton step away, on Kirchhoff's law summed in extended precision. The currents' angles
    are random, so that no direction that the coordinates have dropped is missed.
    """
    network, draws, across = model.network, model.draws, model.ports.across
    currents = np.exp(2j * np.pi * np.random.default_rng(0).random(len(draws)))
    z = coordinates.from_currents(np.r_[currents, np.zeros(len(model.inputs))])
    state, folded = coordinates.to_state @ z, across.T @ sp.diags_array(draws.shunt) @ across
    voltages, drawn = state[: network.size], across[draws.port].T @ (currents * draws.rating / draws.nominal)
    mismatch = network.admittance @ voltages - network.norton_currents + folded @ voltages + drawn
    voltages -= splu(sp.csc_array(network.admittance.astype(complex) + folded)).solve(mismatch.astype(complex))
    count = len(model.case.voltage_limits.names)
    return float(abs(left[:count] @ z - model.program.left[:count] @ state).max(initial=0))
