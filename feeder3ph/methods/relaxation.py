"""The plain relaxation: its bound, and its nearest rank-one point."""

from feeder3ph.methods.job import Job, Outcome


def run(job: Job) -> Outcome:
    return job.relax()
