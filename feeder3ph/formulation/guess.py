"""Points that are not yet verified."""

from typing import NamedTuple

import numpy as np

from feeder3ph.formulation.model import Model
from feeder3ph.network.powerflow import PowerFlow, PowerFlowError
from feeder3ph.support.arrays import Complexes, Reals


class Guess(NamedTuple):
    """A point that is not yet verified. `multipliers`, of the program's rows, mark it as nearly optimal."""

    variables: Reals
    voltages: Complexes
    multipliers: Reals | None = None
    positions: Reals | None = None  # of the controls, if the model has any; not whole numbers


def cold_starts(model: Model) -> list[Guess]:
    """Every offer in the middle of its range; and, in case that is far too much, as near idle as it can be."""
    idle = model.offers.variables(np.zeros(len(model.case.offers), complex))
    return [Guess(variables, model.network.voltages) for variables in (np.full(len(idle), 0.5), idle)]


def settled(model: Model, guess: Guess) -> Guess:
    """On a feeder, the guess with the voltages that its dispatch really gives, if a power flow finds them."""
    if model.follows_dispatch:
        try:
            injection = model.injection(model.offers.power(guess.variables))
            return guess._replace(voltages=PowerFlow(model.network, model.ports).solve(injection, guess.voltages))
        except PowerFlowError:
            pass
    return guess
