"""The jobs of the cases that a case with controls gives, as its ranges are cut down or its positions are held."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from feeder3ph.formulation.model import Model
from feeder3ph.methods.job import Job
from feeder3ph.network.powerflow import PowerFlow, PowerFlowError
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Complexes
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks


def starting_at(case: Case, voltages: Complexes) -> Case:
    network = replace(case.network, voltages=np.array(voltages))
    vars(network).update(node_names=case.network.node_names, admittance=case.network.admittance)
    return replace(case, network=network)


def with_own_voltages(case: Case) -> Case:
    """A feeder whose branches have moved, with the power flow that they give. Scales and first guesses rest on it."""
    if case.network.sources:
        with suppress(PowerFlowError):
            return starting_at(case, PowerFlow(case.network).solve())
    return case


def centred(case: Case) -> Case:
    """The same problem, with every control's branch at the middle of its range, where its inputs are smallest."""
    return with_own_voltages(case.within(*case.ranges)) if case.controls else case


def job_for(like: Job, model: Model, ranks: Ranks) -> Job:
    """On the areas of a job of the same feeder. Its stages are not the whole solve's, so they are not reported."""
    geometry = Geometry(model, like.geometry.layout, ranks)
    return replace(like, model=model, geometry=geometry, journal=Journal(like.journal.tick), earlier=None, _built=[])
