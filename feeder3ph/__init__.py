"""Certified optimal power flow and nodal prices for unbalanced three-phase feeders.

The names in `__all__` are the public API. So is `feeder3ph.plots`; every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from feeder3ph.api import estimate, load_result, place, solve
from feeder3ph.result import Estimate, Placement, Result
from feeder3ph.study import Bid, Block, BusLimits, Controls, Der, Ev, Grid, Horizon, Limits, Storage, Study
from feeder3ph.support.errors import InputError
from feeder3ph.support.progress import Progress
from feeder3ph.sweeps.run import sweep

if TYPE_CHECKING:
    from feeder3ph.graphs import to_networkx
    from feeder3ph.lowrank.lmi import solve_low_rank
    from feeder3ph.lowrank.qcqp import solve_qcqp
    from partition.graphs import partition_graph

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
    "partition_graph",
    "place",
    "solve",
    "solve_low_rank",
    "solve_qcqp",
    "sweep",
    "to_networkx",
]
# These take a while to load, so that waits until they are used.
_LATER = {
    "partition_graph": "partition.graphs",
    "solve_low_rank": "feeder3ph.lowrank.lmi",
    "solve_qcqp": "feeder3ph.lowrank.qcqp",
    "to_networkx": "feeder3ph.graphs",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("feeder3ph.plots")
    if name in _LATER:
        return getattr(import_module(_LATER[name]), name)
    if name == "__version__":
        return import_module("importlib.metadata").version("feeder3ph")
    raise AttributeError(f"module 'feeder3ph' has no attribute {name!r}")
