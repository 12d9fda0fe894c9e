"""What a kind of limit provides. The bound, the polish, the prices and the advice all follow from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from feeder3ph.formulation.flows import Flows
from feeder3ph.formulation.program import Builder
from feeder3ph.study.case import Case
from feeder3ph.support.arrays import Reals

if TYPE_CHECKING:
    from feeder3ph.formulation.model import Model


class Readings(NamedTuple):
    """The limits of one kind, in the user's units, in the order of their rows' subjects."""

    names: list[str]
    units: list[str]
    value: Reals
    low: Reals
    high: Reals
    scale: Reals  # what an excess is measured against
    row_slope: Reals  # of the program's row with respect to the value

    @classmethod
    def of(cls, names: list[str], unit: str | list[str], *columns: Any) -> Readings:
        """A unit or a column that is given once holds for all."""
        units = [unit] * len(names) if isinstance(unit, str) else unit
        return cls(names, units, *(np.broadcast_to(np.array(column, float), len(names)) for column in columns))

    @property
    def excess(self) -> Reals:
        return np.maximum(self.low - self.value, self.value - self.high) / self.scale


class Limit(ABC):
    name: str  # the `kind` in a result's tables
    component: Literal["voltage", "congestion"]  # of the nodal price
    # A kind with a row for every node or conductor, each within one area, may be left out until its rows come this
    # near to their ends: in the relaxation, and in the polish. The rows of other kinds are always carried.
    relaxed_margin = polished_margin = np.inf

    @abstractmethod
    def write(self, model: Model, builder: Builder, kind: int) -> None:
        """Add its rows, each scaled to be near 1."""

    @abstractmethod
    def read(self, model: Model, flows: Flows) -> Readings:
        """Its values in a power flow. This verifies the rows, so it must not read them."""

    def setting(self, case: Case, name: str, side: str, value: float) -> tuple[str, float]:
        """The study's key and value that would allow this reading."""
        return name.partition(" at ")[0], value
