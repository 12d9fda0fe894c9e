"""Closing the gap."""

from feeder3ph.methods.incumbent import Incumbent
from feeder3ph.methods.job import Job, Outcome


def close_gap(job: Job, outcome: Outcome, incumbent: Incumbent) -> Outcome:
    return outcome
