"""What the worker tells the caller about a feeder, in volts, siemens and volt-amperes. Node -1 is ground."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from collections.abc import Sequence

    from feeder3ph.network.ability import Ability
    from feeder3ph.network.controls import Position
    from feeder3ph.support.arrays import Complexes

Pair = tuple[int, int]


class ReplayError(ArithmeticError):
    """OpenDSS found no power flow for a dispatch."""


class Winding(NamedTuple):
    coils: list[Pair]  # for each phase, the two conductors of the element that it lies between
    kv: float
    star: bool  # several coils meet at the last conductor
    earthed: bool  # the last conductor has its own impedance to ground


class Linear(NamedTuple):
    """An element that is an admittance: a branch, or with `currents` a source."""

    name: str
    nodes: list[int]  # by end, then by conductor
    ends: int
    admittance: Complexes
    amps: float | None = None
    windings: Sequence[Winding] = ()
    currents: Complexes | None = None  # into the element
    length: tuple[float, str] | None = None  # as `Branch.length`


class Draw(NamedTuple):
    """One phase of a load or generator. It draws Σ power · (|U| / volts) ** exponent."""

    name: str
    node: int
    other: int
    volts: float
    terms: list[tuple[complex, float, bool]]  # (power, exponent, whether LoadMult scales it)
    band: tuple[float, float] = (0.0, float("inf"))  # relative to `volts`
    star: bool = False  # `other` is the star point of several phases
    ability: Ability | None = None


class Specimen(NamedTuple):
    """How to make a copy of a generator, PV system or storage unit."""

    kind: str
    settings: str
    curves: dict[str, str]  # the points of an XYCurve, by the property that names it
    kva: float
    pmpp_kw: float = 0.0
    pmpp_percent: float = 100.0


class Injector(NamedTuple):
    """A constant-power injection between two nodes of a bus."""

    label: str  # whom it stands for
    bus: str  # "671.1.0"
    kv: float
    p_kw: float
    q_kvar: float


class Adjustable(NamedTuple):
    """A tap or a capacitor bank, with its positions from the lowest."""

    before: Position
    low: int
    settings: list[float]
    commands: list[list[str]]  # they set each position
    restore: list[str]
    samples: dict[int, Complexes]  # the element's admittance, at some of them
    winding: int = 0  # of a tap


@dataclass
class Recipe:
    """How to bring a compiled feeder to the state that was read."""

    frequency: float
    load_scale: float = 1.0
    tolerance: float = 0.0  # the tightest that this feeder's rounding noise allows
    prefix: str = "feeder3ph"  # begins the names of added elements, and none of the file's
    commands: list[str] = field(default_factory=list)
    scripts: frozenset[str] = frozenset()  # the real path of every one that was read
    files: tuple[str, ...] = ()  # the same with their data files, in the order of reading
    held: list[Injector] = field(default_factory=list)  # the file's generators, labelled by element
    specimens: dict[str, Specimen] = field(default_factory=dict)  # of the same
    stand_ins: dict[str, str] = field(default_factory=dict)  # for each load that is one phase of the file's, that one
    transcript: list[str] = field(default_factory=list)  # stands in for a feeder that OpenDSS alone would misread


@dataclass
class Reading:
    name: str
    recipe: Recipe
    nodes: list[tuple[str, int]] = field(default_factory=list)  # (bus, number)
    volts: Sequence[complex] = ()
    base_kv: dict[str, float] = field(default_factory=dict)  # by bus, line to neutral
    xy: dict[str, tuple[float, float]] = field(default_factory=dict)
    branches: list[Linear] = field(default_factory=list)
    sources: list[Linear] = field(default_factory=list)
    draws: list[Draw] = field(default_factory=list)
    unserved: dict[str, float] = field(default_factory=dict)  # kW by load
    warnings: list[str] = field(default_factory=list)
    frozen: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    adjustable: list[Adjustable] = field(default_factory=list)  # those to be decided. The next four are as in `Network`
    settled: list[Position] = field(default_factory=list)
    automatic: list[str] = field(default_factory=list)
    frozen_at: float = 1.0
    uncontrollable: dict[str, str] = field(default_factory=dict)
    imports_kw: tuple[float, float] | None = None  # as `Network.imports_kw`
    counts: dict[str, int] = field(default_factory=dict)


@dataclass
class Timeline:
    """What the file says of each step of a horizon, by element. Arrays have an entry for each step."""

    factors: dict[str, Complexes] = field(default_factory=dict)  # of a load's kW, and as the imaginary part of its kvar
    loads: list[tuple[str, str, float, float]] = field(default_factory=list)  # the engine's: whose factors, kW, kvar
    outputs: dict[str, Complexes] = field(default_factory=dict)  # kVA of each phase of a unit that is not dispatched
    abilities: dict[str, list[Ability]] = field(default_factory=dict)  # of the PV systems among them, and the stores
    specimens: dict[str, list[Specimen]] = field(default_factory=dict)  # of the same. A store has one for all steps
    stores: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def some(names: Sequence[str], most: int = 5) -> str:
    """A list short enough for a message."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
