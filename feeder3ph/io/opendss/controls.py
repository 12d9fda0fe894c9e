"""Lets a feeder's controls settle, and records the states that they settle in."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from feeder3ph.io.opendss.commands import MAX_ITERATIONS
from feeder3ph.io.opendss.engine import Engine, UnsettledError
from feeder3ph.io.opendss.loads import GENERATORS, read_loads
from feeder3ph.io.opendss.positions import regulated, switch_commands, switched
from feeder3ph.io.opendss.records import some
from feeder3ph.io.opendss.survey import items
from feeder3ph.io.opendss.syntax import ScriptError, quoted

MAX_CONTROL_ITERATIONS = 100
_SWITCHING = ("swtcontrol", "fuse", "recloser", "relay")
_DISPATCHING = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")


class State(NamedTuple):
    control: str
    description: str
    commands: list[str]  # they restore it


def settle(engine: Engine) -> None:
    """Solves the file as written, with room to converge."""
    limit = max(MAX_CONTROL_ITERATIONS, engine.dss.Solution.MaxControlIterations())
    engine.run(f"Set MaxIterations={MAX_ITERATIONS} MaxControlIter={limit}")
    try:
        if not engine.solve():
            raise ScriptError(f"OpenDSS's power flow does not converge. {_why_divergent(engine)}")
    except UnsettledError:
        raise ScriptError(
            f"the controls do not settle in {limit} rounds; the likely cause is {some(_restless(engine))}. Widen the "
            "band or the gap between the on and off settings, or use Set ControlMode=Off"
        ) from None


def states(engine: Engine) -> Iterator[State]:
    element = engine.dss.CktElement
    for control, name, winding in regulated(engine):
        tap = items(engine.ask(name, "taps"))[winding - 1]
        command = f"Edit {quoted(name)} wdg={winding} tap={tap}"
        yield State(control, f"{name} at tap {float(tap):.6g}", [command])
    for control, name in switched(engine):
        steps = items(engine.ask(name, "states"))
        closed = 0 if element.IsOpen(1, 0) else steps.count("1")
        commands = [*switch_commands(engine, name, 1), f"Edit {quoted(name)} states=[{' '.join(steps)}]"]
        yield State(control, f"{name} with {closed} of {len(steps)} steps in", commands)
    for kind in _SWITCHING:
        for control in engine.each(kind):
            name, end = engine.ask(control, "switchedobj").lower(), int(engine.ask(control, "switchedterm"))
            commands = switch_commands(engine, name, end)
            yield State(control, f"{name} {'open' if element.IsOpen(end, 0) else 'closed'}", commands)
    for kind in _DISPATCHING:
        for control in engine.each(kind):
            yield State(control, "its units at their settled output", [])


def _restless(engine: Engine) -> list[str]:
    """The controls whose state changes over a few more rounds, or else those whose state we cannot see."""
    seen: dict[str, set[str]] = {}
    for rounds in (2, 3, 2, 3):
        engine.run(f"Set MaxControlIter={rounds}")
        with suppress(UnsettledError):
            engine.solve()
        for state in states(engine):
            seen.setdefault(state.control, set()).add(state.description)
    moving = [control for control, descriptions in seen.items() if len(descriptions) > 1]
    return moving or [control for control in seen if control.startswith(_DISPATCHING)] or list(seen)


def _why_divergent(engine: Engine) -> str:
    """Takes elements away until it converges. The circuit is of no use afterwards."""
    read_loads(engine)  # it names one whose values make no sense
    engine.run("Set ControlMode=Off")
    for kind in (*reversed(GENERATORS), "load"):
        names = list(engine.each(kind))
        engine.announce(f"{kind} elements, in search of why the power flow diverges")
        engine.run(*(f"Disable {quoted(name)}" for name in names))
        if names and engine.solve(afresh=True):
            return (
                f"It does without {some(names)}: look for one that is too large for the feeder, or that is "
                "wye-connected on an ungrounded (delta) section"
            )
    return "It fails even with no load: look for a zero impedance, a value that is no number, or an isolated section"
