"""OpenDSS's confirmation of a verified point."""

from typing import NamedTuple

import numpy as np

from feeder3ph.certify.incumbent import Incumbent, Verified
from feeder3ph.certify.setpoints import Trial, tried
from feeder3ph.certify.verify import Operation
from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.model import Model
from feeder3ph.io.opendss import Feeder, Injection, ReplayError
from feeder3ph.methods.job import Job
from feeder3ph.network.ports import incidence
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Complexes

CONFIRMED_PU = 1e-5


class Replay(NamedTuple):
    script: str
    voltages: Complexes | None = None  # OpenDSS's
    error_pu: float | None = None
    failure: str = ""  # why OpenDSS gave no voltages
    trial: Trial = Trial()  # of the set-points, on the feeder's own units

    @property
    def contradicts(self) -> bool:
        return self.error_pu is not None and not self.error_pu <= CONFIRMED_PU


def replayed(model: Model, feeder: Feeder, operation: Operation) -> Replay:
    case, network = model.case, model.network
    powers = zip(case.offers, operation.power_kva.tolist(), strict=True)
    dispatch = [Injection(o.der, o.phase, o.node, o.other, s.real, s.imag, o.nominal) for o, s in powers]
    script = feeder.script(dispatch, network.load_scale, case.replaced, network.positions)
    trial = Trial()
    try:
        trial = tried(case, feeder, operation)
        voltages = feeder.replay(dispatch, network.load_scale, case.replaced, network.positions)
    except ReplayError as error:
        return Replay(script, failure=str(error), trial=trial)
    return Replay(script, voltages, largest_pu(case, voltages - operation.voltages), trial=trial)


def largest_pu(case: Case, difference: Complexes) -> float:
    """Only leakage ties an ungrounded section to earth, so there the voltages between its nodes are what counts."""
    limits, network = case.voltage_limits, case.network
    limited = incidence(limits.node, limits.other, network.size) @ difference / limits.nominal
    return float(abs(np.r_[difference[~network.floating], limited]).max(initial=0))


def confirmed(job: Job, feeder: Feeder, best: Verified) -> tuple[Verified, Replay]:
    """A dispatch can have more than one power flow. Where OpenDSS finds another, that one is tried instead."""
    first = replayed(job.model, feeder, best.operation)
    if first.contradicts and first.voltages is not None:
        theirs = Guess(job.model.offers.variables(best.operation.power_kva), first.voltages)
        for polished in dict.fromkeys((job.options.polish, False)):
            other = Incumbent(job)
            other.consider_alone(theirs, polished)
            if other.best and not (again := replayed(job.model, feeder, other.best.operation)).contradicts:
                return other.best, again
    return best, first
