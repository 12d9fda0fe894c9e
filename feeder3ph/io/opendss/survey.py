"""Copies the circuit's buses and linear elements out of the engine."""

from collections import Counter

from feeder3ph.io.opendss.engine import Engine, complexes
from feeder3ph.io.opendss.records import Linear, Reading, Winding, some
from feeder3ph.io.opendss.syntax import ScriptError

_BRANCHES = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "gictransformer")
_UNSUPPORTED = ("isource", "vccs", "upfc", "indmach012", "gicsource", "gicline", "vsconverter")
# By the engine's number for miles, thousands of feet, km, m, feet, inches, cm and mm.
_KILOMETRES = dict(enumerate((1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6), 1))


def take_stock(engine: Engine, reading: Reading) -> None:
    """Counts the elements, lists the disabled ones, and refuses those that the model has no place for."""
    if refused := [name for kind in _UNSUPPORTED for name in engine.each(kind)]:
        raise ScriptError(
            f"{some(refused, 10)} cannot be modelled: the only power-conversion elements that can are Load, "
            "Generator, PVSystem, Storage and Vsource. Disable or replace the others"
        )
    names = [name.lower() for name in engine.dss.Circuit.AllElementNames()]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ScriptError(f"several elements share a name, so give each its own: {some(repeated)}")
    counts: Counter[str] = Counter()
    for name in names:
        engine.dss.Circuit.SetActiveElement(name)
        if engine.dss.CktElement.Enabled():
            counts[name.partition(".")[0]] += 1
        else:
            reading.left_out.append(f"{name} (disabled)")
    if not counts["vsource"]:
        raise ScriptError("the circuit has no enabled Vsource")
    reading.counts = dict(sorted(counts.items()))
    while any(f".{reading.recipe.prefix}_" in name for name in names):
        reading.recipe.prefix += "x"


def read_buses(engine: Engine, reading: Reading) -> None:
    reading.nodes = [(bus, int(number)) for bus, _, number in (name.rpartition(".") for name in engine.node_names())]
    bus = engine.dss.Bus
    for index, name in enumerate(engine.dss.Circuit.AllBusNames()):
        engine.dss.Circuit.SetActiveBusi(index)
        reading.base_kv[name.lower()] = bus.kVBase()
        if bus.Coorddefined():
            reading.xy[name.lower()] = bus.X(), bus.Y()


def read_branches(engine: Engine) -> list[Linear]:
    return [read_linear(engine, name) for kind in _BRANCHES for name in engine.each(kind)]


def read_sources(engine: Engine) -> list[Linear]:
    return [read_linear(engine, name) for name in engine.each("vsource")]


def active_nodes(engine: Engine) -> list[int]:
    return [node - 1 for node in engine.dss.CktElement.NodeRef()]


def read_linear(engine: Engine, name: str) -> Linear:
    """The active element."""
    element, nodes = engine.dss.CktElement, active_nodes(engine)
    admittance = complexes(element.YPrim()).reshape(len(nodes), -1).T
    ends = element.NumTerminals()
    windings = _windings(engine, name, nodes, ends) if name.startswith(("transformer.", "autotrans.")) else ()
    currents = complexes(element.Currents()) if name.startswith("vsource.") else None
    linear = Linear(name, nodes, ends, admittance, element.NormalAmps() or None, windings, currents)
    return linear._replace(length=_length(engine, name)) if name.startswith("line.") else linear


def _length(engine: Engine, name: str) -> tuple[float, str] | None:
    """Of the active line. Without a unit of its own, it has its code's. A switch has none."""
    lines, codes = engine.dss.Lines, engine.dss.LineCodes
    if lines.Name().lower() != name.partition(".")[2]:
        lines.Name(name.partition(".")[2])
    if lines.IsSwitch():
        return None
    length, unit = lines.Length(), int(lines.Units())
    if not unit and (code := lines.LineCode()):
        codes.Name(code)
        unit = int(codes.Units())
    return (length * _KILOMETRES[unit], "km") if unit in _KILOMETRES else (length, "")


def _windings(engine: Engine, name: str, nodes: list[int], ends: int) -> list[Winding]:
    phases, width = engine.dss.CktElement.NumPhases(), len(nodes) // ends
    connections, ratings = (items(engine.dss.Properties.Value(key)) for key in ("conns", "kvs"))
    found = []
    for end, (connection, kv) in enumerate(zip(connections, ratings, strict=True)):
        start, last = end * width, (end + 1) * width - 1
        star = phases > 1 and connection.lower() != "delta"
        earthed = False
        if name.startswith("autotrans."):  # both ends of each coil are conductors
            coils, star = [(start + k, start + phases + k) for k in range(phases)], False
        elif star or phases == 1:
            coils = [(start + k, last) for k in range(phases)]
            if nodes[last] >= 0 and connection.lower() != "delta":
                engine.dss.Transformers.Name(name.partition(".")[2])
                engine.dss.Transformers.Wdg(end + 1)
                earthed = engine.dss.Transformers.Rneut() >= 0
        else:
            coils = [(start + k, start + (k + 1) % phases) for k in range(phases)]
        found.append(Winding(coils, float(kv), star, earthed))
    return found


def items(array: str) -> list[str]:
    """The entries of an array as the engine prints it."""
    return array.strip("[]() ").replace(",", " ").split()
