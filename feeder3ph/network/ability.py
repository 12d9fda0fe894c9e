"""What a feeder's own generator, PV system or storage unit can do now. Powers are for one phase, and injected."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple


class Region(NamedTuple):
    """A convex set of outputs: a box, cut by |q| ≤ q_per_p · |p| where p keeps one sign."""

    p_min_kw: float
    p_max_kw: float
    q_min_kvar: float = 0.0
    q_max_kvar: float = 0.0
    q_per_p: float = inf

    def distance(self, power: complex) -> float:
        """Roughly how many kVA lie between an output and this region. It is 0 exactly within it."""
        p = min(max(power.real, self.p_min_kw), self.p_max_kw)
        reach = self.q_per_p * abs(p) if self.q_per_p < inf else inf
        return abs(power - complex(p, min(max(power.imag, self.q_min_kvar, -reach), self.q_max_kvar, reach)))


@dataclass(frozen=True)
class Ability:
    """The unit can give any output within `kva` that has all its phases in the same one of `regions`."""

    element: str  # "storage.cell"
    phases: int
    kva: float
    regions: tuple[Region, ...]  # several, where its limits are not convex
    p_kw: tuple[float, float]  # the range of a DER that states none
    limited_by: tuple[str, ...] = ()  # the file's properties that allow less than its plain ratings
    cautions: tuple[str, ...] = ()  # what the file says of it that a dispatch does not follow
    idling_kw: float = 0.0  # what it draws while it stands by, which no dispatch includes
    band_kv: tuple[float, float] = (0.0, inf)  # the voltage across a phase at which it keeps a constant power
