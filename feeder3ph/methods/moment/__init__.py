"""Molzahn and Hiskens's sparse moment relaxations."""

from feeder3ph.methods.moment.ascent import run

__all__ = ["run"]
