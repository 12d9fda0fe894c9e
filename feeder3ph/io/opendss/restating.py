"""The commands that make a feeder's loads and generators draw given powers, phase by phase.

OpenDSS splits a load evenly among its phases, so each phase becomes a load of its own. It is rated at the voltage at
which it draws that power, and follows the voltage from there as the script's load does.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from feeder3ph.io.opendss.commands import ANY_VOLTAGE, new_injector
from feeder3ph.io.opendss.records import Injector, Recipe
from feeder3ph.io.opendss.syntax import quoted
from feeder3ph.network.model import Network, Terminal

_MODEL_OF_EXPONENT = {0: 1, 1: 5, 2: 2}


def _shares(parts: list[tuple[float, float]]) -> dict[float, float]:
    """By exponent. A power that the script lacks is constant."""
    found, total = defaultdict[float, float](float), sum(part for _, part in parts)
    for exponent, part in parts if total else ():
        if part:
            found[exponent] += part / total
    return found or {0.0: 1.0}


def _model(terminal: Terminal, volts: float) -> str:
    drawn = [(exponent, power * volts**exponent) for power, exponent, _ in terminal.terms]
    p, q = _shares([(k, power.real) for k, power in drawn]), _shares([(k, power.imag) for k, power in drawn])
    if len(exponents := {*p, *q}) == 1 and exponents <= _MODEL_OF_EXPONENT.keys():
        return f"model={_MODEL_OF_EXPONENT[int(min(p))]}"
    if len(p) == len(q) == 1:
        return f"model=4 cvrwatts={min(p)!r} cvrvars={min(q)!r}"
    return f"model=8 zipv=[{' '.join(repr(part.get(k, 0.0)) for part in (p, q) for k in (2, 1, 0))} 0]"


def restating(
    network: Network, recipe: Recipe, powers: Sequence[complex], volts: Sequence[float], dispatched: Sequence[str]
) -> Iterator[str]:
    """Both are per unit, for each terminal. The `dispatched` generators are put back as the script has them."""
    kept, count = {name.lower() for name in dispatched}, Counter[str]()
    loads = dict.fromkeys(each.name for each in network.terminals if each.name.startswith("load."))
    yield from (f"Disable {quoted(name)}" for name in (*loads, *recipe.stand_ins))
    yield from (f"Enable {quoted(name)}" for name in sorted(kept & {each.label for each in recipe.held}))
    for terminal, power, across in zip(network.terminals, powers, volts, strict=True):
        if terminal.name in kept:
            continue
        ends = terminal.node, terminal.other
        bus = network.buses[network.node_bus[max(ends)]]
        place = ".".join([bus.name, *(str(network.node_phase[end] if end >= 0 else 0) for end in ends)])
        label = "".join(c if c.isascii() and c.isalnum() else "_" for c in terminal.name.removeprefix("load."))
        count[label] += 1
        name, kv, kva = f"{recipe.prefix}_{label}_{count[label]}", bus.base_kv * across, power * network.base_kva
        if terminal.name not in loads:
            yield new_injector(name, Injector(terminal.name, place, kv, -kva.real, -kva.imag))
            continue
        status = " status=fixed" * (bool(terminal.terms) and not any(term.scales for term in terminal.terms))
        # OpenDSS gives a wye's second conductor a leak to earth, on which an ungrounded section may diverge.
        conn = "delta" if min(ends) >= 0 and not network.neutral[terminal.other] else "wye"
        yield (
            f"New Load.{name} phases=1 conn={conn} bus1={quoted(place)} kv={kv!r} "
            f"kw={kva.real!r} kvar={kva.imag!r} {_model(terminal, across)}{status} {ANY_VOLTAGE}"
        )
