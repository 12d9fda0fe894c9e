"""A case: a study bound to its network, with every name turned into an index and every default filled in."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from feeder3ph.network.ability import Ability
from feeder3ph.network.controls import Control
from feeder3ph.network.model import Network
from feeder3ph.study.objectives import COST, Objective
from feeder3ph.support.arrays import Indices, Reals

# An angle limit is a half-plane for V conj(V'), which says the same only within a quarter turn.
WIDEST_ANGLE_DEG = 90.0


@dataclass(frozen=True)
class Offer:
    """One phase of a DER or a demand bid. It injects p + jq between `node` and `other`."""

    der: str
    phase: int
    node: int
    other: int  # a node of the same bus, or GROUND
    p_min_kw: float
    steps: tuple[tuple[float, float], ...]  # (kW, $/kWh) from p_min_kw upwards; prices never fall; widths above 0
    q_min_kvar: float = 0.0
    q_max_kvar: float = 0.0
    cost_at_min: float = 0.0  # $/h at p_min_kw, without the quadratic part
    quadratic: float = 0.0  # $/h per kW², at least 0
    q_price: float = 0.0  # $/kvarh of |q|, at least 0
    q_curve: tuple[float, float] = (0.0, 0.0)  # a further a q + b q² in $/h, with b at least 0
    kva: float | None = None  # p² + q² ≤ kva²
    q_per_p_max: float | None = None  # |q| ≤ this · |p|; only where p keeps one sign
    q_per_p: float | None = None  # q = this · p, for a bid at a fixed power factor; the q range covers it
    balanced: bool = False  # every phase of this DER runs at the same p and q
    nominal: float = 1.0  # as `Terminal.nominal`
    ability: Ability | None = None  # of the feeder's own unit, with the regions that this offer reaches

    @property
    def p_max_kw(self) -> float:
        return self.p_min_kw + sum(width for width, _ in self.steps)

    def cost(self, p_kw: float, q_kvar: float) -> float:
        """In $/h. A bid's cost is negative: it is the value of what it consumes."""
        total, left = self.cost_at_min + self.quadratic * p_kw**2 + self.q_price * abs(q_kvar), p_kw - self.p_min_kw
        total += self.q_curve[0] * q_kvar + self.q_curve[1] * q_kvar**2
        for width, price in self.steps:
            total += price * min(max(left, 0.0), width)
            left -= width
        return total


@dataclass(frozen=True, eq=False)
class Meter:
    """Where the grid's power is bought: as it enters `nodes` from the `branches` and `sources` that feed them."""

    bus: str
    nodes: Indices  # (phases,)
    neutrals: Indices  # what enters these is shared evenly among the phases
    branches: tuple[int, ...]  # into `Network.branches`
    sources: tuple[int, ...]  # into `Network.sources`
    price: Reals  # (phases,) $/kWh
    q_price: Reals  # (phases,) $/kvarh of signed reactive import
    import_max_kw: float = np.inf  # over all phases
    export_max_kw: float = np.inf


@dataclass(frozen=True, eq=False)
class VoltageLimits:
    """low ≤ |V[node] - V[other]| / nominal ≤ high, once for each pair of nodes. `low` is 0 where there is none."""

    names: tuple[str, ...]  # "671.2", or "671.1.2" between two nodes
    node: Indices
    other: Indices
    nominal: Reals
    low: Reals
    high: Reals


@dataclass(frozen=True)
class FlowLimit:
    """A limit on what enters one conductor of a branch."""

    name: str  # "line.650632 at rg60.1"
    branch: int
    conductor: int  # into `Branch.nodes`
    unit: Literal["kVA", "A"]
    limit: float


@dataclass(frozen=True)
class AngleLimit:
    """low_deg ≤ angle(V[node]) - angle(V[other]) ≤ high_deg, for two nodes that a branch joins."""

    name: str
    node: int
    other: int
    low_deg: float
    high_deg: float

    @property
    def range_deg(self) -> tuple[float, float]:
        """A limit within a quarter turn is held as a half-plane, which also rules out angles half a turn from it."""
        low, high = self.low_deg, self.high_deg
        return (
            max(low, high - 180) if abs(high) < WIDEST_ANGLE_DEG else low,
            min(high, low + 180) if abs(low) < WIDEST_ANGLE_DEG else high,
        )


@dataclass(frozen=True)
class UnbalanceLimit:
    """|negative-sequence voltage| ≤ ratio · |positive-sequence voltage| on a three-phase bus."""

    name: str
    nodes: tuple[int, int, int]  # in positive sequence
    ratio: float


class Tolls(NamedTuple):
    """What stands in for the rest of a horizon: the objective becomes `weight` times itself, plus `on_offers` · p."""

    on_offers: Reals  # for each offer, in the objective's unit for each kW
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Case:
    network: Network
    meter: Meter | None  # None where generators supply everything (MATPOWER)
    offers: tuple[Offer, ...]
    voltage_limits: VoltageLimits  # they cover the pair of nodes of every terminal and offer
    flow_limits: tuple[FlowLimit, ...] = ()
    angle_limits: tuple[AngleLimit, ...] = ()
    unbalance_limits: tuple[UnbalanceLimit, ...] = ()
    objective: Objective = COST
    replaced: tuple[str, ...] = ()  # the file's own generators that became DERs, and so left `network.terminals`
    warnings: tuple[str, ...] = ()
    own_bands: frozenset[tuple[str, str]] = frozenset()  # (bus, "vmin" or "vmax") that the general key does not set
    tolls: Tolls | None = None
    # For each port, a scale in place of its own. No load is then folded into the network, so cases that differ only in
    # their loads and offers have the same coordinates.
    ratings: Reals | None = None

    @property
    def controls(self) -> tuple[Control, ...]:
        """Those that are to be decided. Arrays of positions are in this order."""
        return self.network.controls

    @property
    def ranges(self) -> Indices:
        """(2, controls): the lowest and the highest positions."""
        return np.array([(control.low, control.high) for control in self.controls], int).reshape(-1, 2).T

    def within(self, low: Indices, high: Indices, at: Reals | None = None) -> "Case":
        """As `Network.within`."""
        return replace(self, network=self.network.within(low, high, at))

    def held(self, positions: Indices) -> "Case":
        """The plain case with every control at its position."""
        return self.within(positions, positions)

    def frozen(self) -> "Case":
        """The plain case with the controls' branches as they are now: at first, where they were frozen."""
        return replace(self, network=replace(self.network, controls=()))
