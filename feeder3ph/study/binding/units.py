"""Units: the places where a DER's phases connect, with whatever the feeder file says about each."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from feeder3ph.network.ability import Ability
from feeder3ph.network.model import GROUND, Terminal
from feeder3ph.study import Bid, Der
from feeder3ph.study.binding.names import Names
from feeder3ph.study.faults import Faults, Key, shown


@dataclass(frozen=True)
class Curve:
    """A cost in $/h: constant + quadratic · p² + the integral, from 0 to p, of a price that steps at `knots`."""

    prices: tuple[float, ...] = (0.0,)  # $/kWh; the first and last hold without end
    knots: tuple[float, ...] = ()  # kW, rising; one fewer than `prices`
    quadratic: float = 0.0
    constant: float = 0.0
    reactive: tuple[float, float] = (0.0, 0.0)  # as `Offer.q_curve`

    def steps(self, low: float, high: float) -> tuple[tuple[float, float], ...]:
        """The (kW, $/kWh) steps from `low` up to `high`."""
        edges = [low, *(knot for knot in self.knots if low < knot < high), high]
        return tuple((b - a, self.prices[bisect_right(self.knots, a)]) for a, b in pairwise(edges) if b > a)

    def linear_part(self, p_kw: float) -> float:
        integral = sum(width * price for width, price in self.steps(min(p_kw, 0), max(p_kw, 0)))
        return self.constant + (integral if p_kw > 0 else -integral)


@dataclass(frozen=True)
class Unit:
    phase: int
    node: int
    other: int = GROUND
    nominal: float = 1.0
    p_kw: tuple[float, float] | None = None
    q_kvar: tuple[float, float] | None = None
    kva: float | None = None
    q_per_p: float | None = None
    curve: Curve | None = None
    ability: Ability | None = None  # of an OpenDSS element, which no study can take beyond it


def of_terminal(names: Names, terminal: Terminal) -> Unit:
    node, other = terminal.node, terminal.other
    # Between two phases, "phase k" is the one that the other follows.
    if (
        other != GROUND
        and not names.network.neutral[other]
        and names.node_phase[other] % 3 + 1 == names.node_phase[node]
    ):
        node, other = other, node
    unit = Unit(names.node_phase[node], node, other, terminal.nominal)
    return replace(unit, p_kw=terminal.rating_kw, kva=terminal.rating_kva, ability=terminal.ability)


def doubled_deltas(entries: Iterable[Der | Bid]) -> Iterator[str]:
    """A warning for each delta connection that OpenDSS would read as one unit, and a study as two."""
    for place in dict.fromkeys(each.bus for each in entries if each.bus and each.conn == "delta"):
        name, *numbers = (part.strip() for part in place.split("."))
        if len(numbers) == 2:
            one, other = map(int, numbers)
            yield (
                f"{shown(place)} in delta is two units, each between its phase and the next; for one unit across "
                f'those two phases, as in OpenDSS, write "{name}.{one if one % 3 + 1 == other else other}"'
            )


def at_bus(names: Names, place: str, delta: bool, key: Key, faults: Faults) -> list[Unit]:
    """The units of a new DER or bid at a place such as "671" or "671.1.3"."""
    name, *numbers = (part.strip() for part in place.split("."))
    if (bus := names.bus(name, key, faults)) is None:
        return []
    phases, returns = names.phases[bus], {} if delta else {**names.neutrals[bus], 0: GROUND}
    listed = [int(number) if number.isdecimal() and len(number) < 9 else -1 for number in numbers]
    listed = [] if listed == [0] else listed  # a spreadsheet's 671.0
    # As in OpenDSS, a last node may name the return of a wye connection.
    other = returns[listed.pop()] if listed[1:] and listed[-1] in returns else next(iter(returns.values()), GROUND)
    possible = [phase for phase in phases if not delta or (phase <= 3 and phase % 3 + 1 in phases)]
    chosen, has = listed or possible, f"bus {name} has phases {', '.join(map(str, phases)) or 'none'}"
    if not set(listed) <= set(phases):
        faults.add(key, f"{shown(place)} names a phase that is not there; {has}")
    elif len(set(listed)) < len(listed):
        faults.add(key, f"{shown(place)} names a phase twice; name each once")
    elif not possible:
        faults.add(key, f"{has}, too few for a {'delta' if delta else 'wye'} connection; choose another")
    elif not set(listed) <= set(possible):
        fit = ".".join(map(str, [name, *possible]))
        faults.add(key, f'delta phase k lies between phase k and the next, and {has}; write "{fit}"')
    elif delta:
        legs = [(phase, phases[phase], phases[phase % 3 + 1]) for phase in chosen]
        return [Unit(phase, node, other, names.nominal(node, other)) for phase, node, other in legs]
    elif other == GROUND and any(names.network.floating[phases[phase]] for phase in chosen):
        faults.add(key, f'bus {name} is ungrounded, so a wye connection has no return; write conn = "delta"')
    else:
        return [Unit(phase, phases[phase], other, names.nominal(phases[phase], other)) for phase in chosen]
    return []
