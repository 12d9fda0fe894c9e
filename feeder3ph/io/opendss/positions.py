"""The positions of the taps and capacitors that a study wants decided, and their admittances as the engine has them."""

from collections.abc import Collection, Iterator, Mapping
from itertools import accumulate
from math import isclose

from feeder3ph.io.opendss.engine import Engine, complexes
from feeder3ph.io.opendss.records import Adjustable, Reading
from feeder3ph.io.opendss.survey import active_nodes, items
from feeder3ph.io.opendss.syntax import ScriptError, quoted
from feeder3ph.network.controls import Position
from feeder3ph.study import Controls
from feeder3ph.study.patterns import chosen

# The search over positions is of no use beyond this, and the engine would be long in giving their admittances.
MOST_CONTROLS, MOST_POSITIONS = 100, 1000
_WHOLE_MATRIX = 2


def regulated(engine: Engine) -> Iterator[tuple[str, str, int]]:
    """Each RegControl, its transformer, and the winding whose tap it moves."""
    for control in engine.each("regcontrol"):
        name, winding = engine.ask(control, "transformer").lower(), int(engine.ask(control, "tapwinding"))
        kind = "transformer" if engine.dss.Circuit.SetActiveElement(f"transformer.{name}") >= 0 else "autotrans"
        yield control, f"{kind}.{name}", winding


def switched(engine: Engine) -> Iterator[tuple[str, str]]:
    """Each CapControl and its capacitor."""
    for control in engine.each("capcontrol"):
        yield control, f"capacitor.{engine.ask(control, 'capacitor').lower()}"


def switch_commands(engine: Engine, name: str, end: int) -> list[str]:
    """They restore the conductors of one end to what they are now."""
    engine.dss.Circuit.SetActiveElement(name)
    element = engine.dss.CktElement
    opened = [k for k in range(1, element.NumPhases() + 1) if element.IsOpen(end, k)]
    return [f"Close {quoted(name)} {end}", *(f"Open {quoted(name)} {end} {k}" for k in opened)]


def tap_changer(engine: Engine, name: str, winding: int) -> Adjustable:
    """As in OpenDSS, position 0 is midway between MinTap and MaxTap."""
    edit = f"Edit {quoted(name)} wdg={winding}"
    engine.run(edit)
    least, most, steps = (float(engine.ask(name, key)) for key in ("mintap", "maxtap", "numtaps"))
    now, half = items(engine.ask(name, "taps"))[winding - 1], int(steps) // 2
    if not (0 < least < most and 0 < 2 * half <= MOST_POSITIONS):
        least, most, steps, half = 0.0, 2 * float(now), 1, 0
    middle, step = (least + most) / 2, (most - least) / steps
    taps = [round(middle + k * step, 12) for k in range(-half, half + 1)]
    before = Position(name, round((float(now) - middle) / step), float(now))
    return Adjustable(
        before, -half, taps, [[f"{edit} tap={tap!r}"] for tap in taps], [f"{edit} tap={now}"], {}, winding
    )


def beyond_range(engine: Engine, taps: Mapping[str, float]) -> Iterator[str]:
    """A warning for each tap of a study that winding 2 cannot reach. OpenDSS takes any."""
    for name, tap in taps.items():
        engine.run(f"Edit {quoted(name)} wdg=2")
        least, most = (float(engine.ask(name, key)) for key in ("mintap", "maxtap"))
        if not least - 1e-9 <= tap <= most + 1e-9:
            yield f"[taps] sets {name} to {tap:g}, outside its MinTap..MaxTap of {least:g}..{most:g}"


def bank(engine: Engine, name: str) -> Adjustable:
    """Position k closes the first k steps."""
    states, steps = items(engine.ask(name, "states")), [float(kvar) for kvar in items(engine.ask(name, "kvar"))]
    edit, is_open = f"Edit {quoted(name)} states=", engine.dss.CktElement.IsOpen(1, 0)
    closed = [kvar for state, kvar in zip(states, steps, strict=True) if state == "1" and not is_open]
    settings = [" ".join("1" * k + "0" * (len(steps) - k)) for k in range(len(steps) + 1)]
    commands = [[f"Close {quoted(name)} 1", f"{edit}[{each}]"] for each in settings]
    restore = [*switch_commands(engine, name, 1), f"{edit}[{' '.join(states)}]"]
    return Adjustable(Position(name, len(closed), sum(closed)), 0, [0.0, *accumulate(steps)], commands, restore, {})


def unstar(engine: Engine, wanted: Controls) -> Iterator[str]:
    """Commands that make the like delta of each bank to be decided whose star point hangs on nothing else. With all
    its steps open, that point would leave the engine's matrix singular, and the engine does not say so."""
    for name in chosen(wanted.capacitors, "capacitor", list(engine.each("capacitor"))):
        engine.dss.Circuit.SetActiveElement(name)
        element = engine.dss.CktElement
        buses, numbers = [bus.lower().partition(".")[0] for bus in element.BusNames()], element.NodeOrder()
        if len(numbers) != 6 or buses[0] != buses[-1] or len(set(numbers[3:])) > 1 or not numbers[-1]:
            continue
        star, sharing = active_nodes(engine)[-1], 0
        for other in engine.dss.Circuit.AllElementNames():
            engine.dss.Circuit.SetActiveElement(other)
            here = element.Enabled() and any(bus.lower().partition(".")[0] == buses[0] for bus in element.BusNames())
            sharing += (
                here and not other.lower().startswith(("capcontrol.", "monitor.")) and star in active_nodes(engine)
            )
        if sharing == 1:
            ohms = {key: [str(3 * float(each)) for each in items(engine.ask(name, key))] for key in ("r", "xl")}
            # Only an edit of a bus makes the engine list its nodes anew, and so forget the star point.
            edit = f"Edit {quoted(name)} conn=delta bus1={quoted(engine.ask(name, 'bus1'))} "
            yield edit + " ".join(f"{key}=[{' '.join(ohms[key])}]" for key in ohms)


def read_positions(engine: Engine, reading: Reading, wanted: Controls, fixed: Collection[str]) -> None:
    """Fills `reading.adjustable` and `reading.settled`. The elements are left as they were."""
    windings: dict[str, set[int]] = {}
    for _, name, winding in regulated(engine):
        windings.setdefault(name, set()).add(winding)
    names = dict.fromkeys(branch.name for branch in reading.branches if branch.name not in fixed)
    taps = list(windings) if wanted.taps is True else chosen(wanted.taps, "transformer", names)
    decided = [name for name in (*taps, *chosen(wanted.capacitors, "capacitor", names)) if name in names]
    if len(decided) > MOST_CONTROLS:
        raise ScriptError(f"[controls] names {len(decided)} elements, and the limit is {MOST_CONTROLS}; name fewer")

    def read(name: str) -> Adjustable:
        is_bank = name.startswith("capacitor.")
        return bank(engine, name) if is_bank else tap_changer(engine, name, min(windings.get(name, {2})))

    for name in decided:
        if len(windings.get(name, ())) > 1:
            reading.uncontrollable[name] = "RegControls move the taps of more than one of its windings"
        elif len((found := read(name)).settings) < 2:
            reading.uncontrollable[name] = f"it needs 0 < MinTap < MaxTap, and from 2 to {MOST_POSITIONS} NumTaps"
        else:
            reading.adjustable.append(found)
    _sample(engine, reading)
    for found in map(
        read, [name for name in reading.automatic if name in names and name not in decided] * wanted.settle
    ):
        reading.settled.append(found.before)
        if found.winding and not any(isclose(tap, found.before.setting) for tap in found.settings):
            reading.warnings.append(f"{found.before.element} settles between two positions; the nearer one is listed")


def _sample(engine: Engine, reading: Reading) -> None:
    """Each bank's admittance at every position, and each tap's at its ends and its middle. All move at once, since
    the engine works out admittances only for the whole circuit."""

    def sampled(found: Adjustable) -> list[int]:
        count = len(found.settings)
        return [0, count // 2, count - 1] if found.winding else list(range(count))

    for turn in range(max((len(sampled(found)) for found in reading.adjustable), default=0)):
        moved = [(found, sampled(found)[turn]) for found in reading.adjustable if turn < len(sampled(found))]
        engine.run(*(command for found, k in moved for command in found.commands[k]))
        engine.dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
        for found, k in moved:
            engine.dss.Circuit.SetActiveElement(found.before.element)
            admittance = complexes(engine.dss.CktElement.YPrim())
            found.samples[k] = admittance.reshape(round(len(admittance) ** 0.5), -1).T
    engine.run(*(command for found in reading.adjustable for command in found.restore))
