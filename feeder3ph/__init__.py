"""Certified optimal power flow and nodal prices for unbalanced three-phase feeders.

The names in `__all__` are the public API. So is `feeder3ph.plots`; every other module is private.
"""

from importlib import import_module
from typing import Any

from feeder3ph.api import estimate, place, solve
from feeder3ph.result import Estimate, Placement, Result, load_result
from feeder3ph.study import Bid, Block, BusLimits, Controls, Der, Ev, Grid, Horizon, Limits, Storage, Study
from feeder3ph.support.errors import InputError
from feeder3ph.support.progress import Progress
from feeder3ph.sweeps.run import sweep

__all__ = [
    "Bid",
    "Block",
    "BusLimits",
    "Controls",
    "Der",
    "Estimate",
    "Ev",
    "Grid",
    "Horizon",
    "InputError",
    "Limits",
    "Placement",
    "Progress",
    "Result",
    "Storage",
    "Study",
    "estimate",
    "load_result",
    "place",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> Any:
    """`plots` and `__version__`, which take a while to load."""
    if name == "plots":
        return import_module("feeder3ph.plots")
    if name == "__version__":
        return import_module("importlib.metadata").version("feeder3ph")
    raise AttributeError(f"module 'feeder3ph' has no attribute {name!r}")
