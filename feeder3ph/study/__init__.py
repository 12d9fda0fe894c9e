"""A study: a feeder, what its power costs, who may run on it, and the limits to keep.

Every field is the study file's key of the same name (see docs/study.md). Powers are for each phase, and injection is
positive. A study is checked whenever it is used, so that all of its faults are reported together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from os import PathLike
from typing import Any, Literal, NamedTuple, TypeAlias

__all__ = ["Bid", "Block", "BusLimits", "Controls", "Der", "Ev", "Grid", "Horizon", "Limits", "Storage", "Study"]

# One number, or one for each of phases 1, 2 and 3.
PerPhase: TypeAlias = float | Sequence[float]


class Block(NamedTuple):
    """A step of an offer or a bid. A plain `(kw, price)` pair will do."""

    kw: float
    price: float  # $/kWh


@dataclass(frozen=True, kw_only=True)
class Der:
    """A dispatchable resource: a new one at `bus`, or the feeder file's own `element`, whose ratings are defaults."""

    name: str | None = None  # an element's own name by default
    bus: str | None = None  # "671" for every phase of the bus, "671.1.3" for some
    element: str | None = None  # "pvsystem.pv1", "pvsystem.*", or a MATPOWER generator such as "gen3"
    conn: Literal["wye", "delta"] | None = None  # wye by default; delta phase k lies between phase k and the next
    p_min_kw: float | None = None  # 0 by default
    p_max_kw: float | None = None
    q_min_kvar: float | None = None  # -q_max_kvar by default
    q_max_kvar: float | None = None  # by default, what `kva` and `power_factor` allow; 0 without them
    kva: float | None = None
    power_factor: float | None = None  # the lowest allowed, leading or lagging
    balanced: bool = False  # every phase runs at the same power
    price: PerPhase | None = None  # $/kWh
    blocks: Sequence[tuple[float, float]] = ()  # instead of `price`; they rise from 0, or from a negative p_min_kw
    quadratic: float | None = None  # $/h per kW²
    q_price: float = 0.0  # $/kvarh, injected or absorbed


@dataclass(frozen=True, kw_only=True)
class Bid:
    """Demand that is served where power is worth less than it bids. Consumption is positive here."""

    name: str
    bus: str
    conn: Literal["wye", "delta"] | None = None
    max_kw: float | None = None
    price: PerPhase | None = None  # $/kWh
    blocks: Sequence[tuple[float, float]] = ()  # instead of `price`; the dearest first
    power_factor: float = 1.0  # fixed; negative for leading
    balanced: bool = False


@dataclass(frozen=True, kw_only=True)
class Grid:
    """The supply at the substation. Exports earn what imports cost."""

    price: PerPhase | None = None  # $/kWh
    q_price: PerPhase = 0.0  # $/kvarh
    bus: str | None = None  # power is metered as it enters this bus; the source's by default
    import_max_kw: float | None = None  # over all phases
    export_max_kw: float | None = None


@dataclass(frozen=True, kw_only=True)
class BusLimits:
    """The voltage limits of one bus, per unit, where they differ from the general ones."""

    vmin: float | None = None
    vmax: float | None = None


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What the network must keep to."""

    vmin: float | None = None  # per unit; 0.95 by default, or a MATPOWER case's own
    vmax: float | None = None  # 1.05 by default, or a MATPOWER case's own
    bus: Mapping[str, BusLimits] = field(default_factory=dict)
    unbalance: float | None = None  # negative- over positive-sequence voltage: 0.02 is 2%
    kva: Mapping[str, float] = field(default_factory=dict)  # by element, for each phase at both ends
    amps: Mapping[str, float] = field(default_factory=dict)  # by element, for each phase
    ratings: bool | Sequence[str] = False  # keep to the feeder file's ampere ratings: all of them, or these elements'


@dataclass(frozen=True, kw_only=True)
class TapRange:
    """The ratios that a MATPOWER branch may take. A dict with these keys will do."""

    min: float
    max: float
    step: float


@dataclass(frozen=True, kw_only=True)
class SwitchedShunt:
    """Equal steps that may be switched in at a MATPOWER bus, beside its own shunt. A dict with these keys will do."""

    kvar: float  # of each step, at 1 pu; negative for a reactor
    steps: int = 1


@dataclass(frozen=True, kw_only=True)
class Controls:
    """The taps and capacitors that are decided beside the DERs, and what becomes of the others."""

    taps: bool | Sequence[str] = False  # every transformer that a RegControl drives, or these
    capacitors: bool | Sequence[str] = False  # every capacitor, or these
    settle: bool = False  # the others act at the study's load, with the DERs off, before they freeze
    max_moves: int | None = None  # over a horizon: for each element, the sum of its changes of position
    branch: Mapping[str, TapRange] = field(default_factory=dict)  # MATPOWER: by the branch's row, from 1
    shunt: Mapping[str, SwitchedShunt] = field(default_factory=dict)  # MATPOWER: by bus


@dataclass(frozen=True, kw_only=True)
class Horizon:
    """Makes the study a plan over equal steps. See docs/day.md."""

    steps: int
    minutes: float = 60.0
    profiles: Any = None  # a CSV file, a pandas frame, a dict of lists or a list of dicts, with a row for each step
    start: float = 0.0  # the hour of the feeder's load shapes at which step 0 begins
    loadshapes: Literal["yearly", "daily"] | None = None
    load_scale: float = 1.0  # multiplies that of every step
    price_scale: float = 1.0  # multiplies the grid's prices at every step


@dataclass(frozen=True, kw_only=True)
class Storage:
    """A store of energy over a horizon: a new one at `bus`, or the feeder file's own `element`."""

    name: str | None = None
    bus: str | None = None
    element: str | None = None  # "storage.cell" or "storage.*", which gives the defaults
    conn: Literal["wye", "delta"] | None = None
    p_max_kw: float | None = None  # for each phase, charging or discharging
    q_max_kvar: float | None = None  # by default, what `kva` allows; 0 without it
    kva: float | None = None
    kwh: float | None = None  # over all phases
    efficiency: float | None = None  # one way; 0.95 by default
    initial: float | None = None  # shares of `kwh`; 0.5 by default
    final: float | None = None  # the least at the end; `initial` by default
    reserve: float | None = None  # 0 by default
    wear_price: float = 0.0  # $/kWh discharged
    balanced: bool = True


@dataclass(frozen=True, kw_only=True)
class Ev:
    """A vehicle that must draw `kwh` in the steps that lie wholly within its stay."""

    name: str
    bus: str
    conn: Literal["wye", "delta"] | None = None
    max_kw: float  # for each phase
    kwh: float  # over all phases
    arrive: float = 0.0  # hours after the horizon's start
    depart: float | None = None  # its end by default
    on_off: bool = False  # `max_kw` or nothing


@dataclass(frozen=True)
class Study:
    """One problem to solve. Vary it with `dataclasses.replace`."""

    feeder: str | PathLike[str]  # an OpenDSS script, a MATPOWER .m file or a bundled name
    _: KW_ONLY
    grid: Grid = Grid()
    limits: Limits = field(default_factory=Limits)
    der: Sequence[Der] = ()
    der_file: str | PathLike[str] | None = None  # a CSV file of more DERs
    bid: Sequence[Bid] = ()
    taps: Mapping[str, float] = field(default_factory=dict)  # winding 2 of each named transformer, per unit
    controls: Controls = field(default_factory=Controls)
    horizon: Horizon | None = None
    storage: Sequence[Storage] = ()
    storage_file: str | PathLike[str] | None = None  # CSV files of more stores and vehicles
    ev: Sequence[Ev] = ()
    ev_file: str | PathLike[str] | None = None
    load_scale: float | None = None  # replaces the feeder file's LoadMult
    der_price_scale: float = 1.0  # multiplies every DER's cost
    objective: Literal["cost", "welfare", "losses"] = "cost"
