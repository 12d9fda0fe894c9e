"""The network's named constraints, a file for each. The rows of `LIMITS[k]` are of the kind `Kind.LIMIT + k`."""

from collections.abc import Callable

import numpy as np

from feeder3ph.formulation.limits import angle, exchange, flow, unbalance, voltage
from feeder3ph.formulation.limits.base import Limit
from feeder3ph.formulation.program import Kind
from feeder3ph.support.arrays import Indices, Reals

LIMITS: list[Limit] = [voltage.Voltage(), flow.Flow(), exchange.Exchange(), unbalance.Unbalance(), angle.Angle()]


def kind_count() -> int:
    return Kind.LIMIT + len(LIMITS)


def kind_named(name: str) -> int:
    return Kind.LIMIT + [limit.name for limit in LIMITS].index(name)


def limit_of(kind: int) -> Limit:
    return LIMITS[kind - Kind.LIMIT]


def by_row(kinds: Indices, value: Callable[[Limit], float], otherwise: float) -> Reals:
    """For each row, a value of its limit; `otherwise` for the rows that are no limits."""
    return np.array([otherwise] * Kind.LIMIT + [value(limit) for limit in LIMITS])[kinds]
