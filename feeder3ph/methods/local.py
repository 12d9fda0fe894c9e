"""No relaxation and no bound: the polish alone, from its cold starts."""

from feeder3ph.methods.job import Job, Outcome


def run(job: Job) -> Outcome:
    return Outcome()
