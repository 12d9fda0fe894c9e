"""Makes the engine's loads and generators obey the laws that the network model gives them."""

from collections import Counter, defaultdict

import numpy as np

from feeder3ph.io.opendss.abilities import Properties
from feeder3ph.io.opendss.bench import specimen
from feeder3ph.io.opendss.commands import ANY_VOLTAGE
from feeder3ph.io.opendss.engine import Engine
from feeder3ph.io.opendss.loads import Load, measure, read_generators, read_loads
from feeder3ph.io.opendss.records import Draw, Injector, Linear, Reading, some
from feeder3ph.io.opendss.syntax import quoted
from feeder3ph.io.opendss.wiring import Wiring

# What is left on an opened phase is induced by its neighbours, and supplies nothing.
CUT_OFF_PU = 0.1


class Holding:
    """Made while the engine has the solution of the file as written. Methods fill `reading` and return commands."""

    def __init__(self, engine: Engine, reading: Reading) -> None:
        self._reading, self._volts = reading, [*reading.volts, 0j]
        self._load_scale = engine.dss.Solution.LoadMult()
        self._loads, self._generators = read_loads(engine), read_generators(engine)
        for name in dict.fromkeys(draw.name for draw in self._generators):
            reading.recipe.specimens[name] = specimen(Properties(engine, name))
        self._as_delta: set[str] = set()
        if self._generators:
            wiring = Wiring(reading)
            self._drop_islands(wiring)
            self._as_delta = _wyes_without_return(self._generators, self._volts, wiring)
        if self._as_delta:
            self._generators = read_generators(engine, self._as_delta)
            reading.warnings.append(
                f"{some(sorted(self._as_delta))}: wye-connected on an ungrounded section, where no current returns "
                "through earth, and so held as the delta with the same line currents"
            )
        self._stand_ins: dict[str, list[str]] = defaultdict(list)
        self._added = 0
        # The loads that OpenDSS has relieved by turning them into impedances, and what they then draw.
        self.sagging = {
            load.name: measure(engine, load.name)
            for load in self._loads
            if any(self._supplied(draw) and self._across(draw) < draw.band[0] * draw.volts for draw in load.phases)
        }

    def _drop_islands(self, wiring: Wiring) -> None:
        """A grid-forming unit can keep up the voltage of an island, which is still no part of the feeder."""
        energised = wiring.energised([draw for load in self._loads for draw in load.phases])
        formed = [
            draw.name for draw in self._generators if self._supplied(draw) and not energised[max(draw.node, draw.other)]
        ]
        if formed:
            self._volts = np.where([*energised, False], self._volts, 0).tolist()
            self._reading.warnings.append(
                f"{some(list(dict.fromkeys(formed)))}: on an island that no source reaches, which is left out with its "
                "loads, though OpenDSS gives it a voltage"
            )

    def measure_generators(self, engine: Engine) -> None:
        """Takes their output from the engine's present solution instead."""
        pairs = zip(self._generators, read_generators(engine, self._as_delta), strict=True)
        self._generators = [new._replace(node=old.node, other=old.other, ability=old.ability) for old, new in pairs]

    def generators(self) -> list[str]:
        """Swaps each generator for fixed injections, which go into `recipe.held`."""
        reading = self._reading
        output: dict[str, complex] = defaultdict(complex)
        supplied = list(filter(self._supplied, self._generators))
        for draw in supplied:
            kva, kv = -draw.terms[0][0] / 1e3, draw.volts / 1e3
            reading.recipe.held.append(Injector(draw.name, self._place(draw), kv, kva.real, kva.imag))
            reading.draws.append(draw._replace(band=(0.0, np.inf)))
            output[draw.name] += kva
        names = dict.fromkeys(draw.name for draw in self._generators)
        reading.frozen += [f"{name}: {kva.real:z.3f} kW, {kva.imag:z.3f} kvar" for name, kva in output.items()]
        if strayed := list(dict.fromkeys(draw.name for draw in supplied if not draw.band[0] <= 1 <= draw.band[1])):
            reading.warnings.append(
                f"{some(strayed)}: outside vminpu..vmaxpu, where OpenDSS changes a unit's output, and held at that "
                "changed output; check kV and those limits"
            )
        reading.left_out += [f"{name} (cut off)" for name in names if name not in output]
        return [f"Disable {quoted(name)}" for name in names]

    def loads(self) -> list[str]:
        """Holds each load to its declared model at every voltage, on the phases that have a supply."""
        commands = [f"BatchEdit Load..* {ANY_VOLTAGE}"] if self._loads else []
        for load in self._loads:
            if any(load.zipv[6:]):  # the voltage below which it would drop out
                commands.append(f"Edit {quoted(load.name)} zipv=[{' '.join(map(repr, load.zipv[:6]))} 0]")
            supplied = list(filter(self._supplied, load.phases))
            self._reading.draws += supplied
            if len(supplied) < len(load.phases):
                commands += self._split(load)
        return commands

    def relieve(self) -> list[str]:
        """Turns the sagging loads into the impedances that they are in the file's own solution."""
        reading, commands = self._reading, []
        scaling = {draw.name for draw in reading.draws if draw.terms[0][2] and self._load_scale}
        declared = {(draw.name, draw.node, draw.other) for draw in reading.draws}
        reading.draws = [draw for draw in reading.draws if draw.name not in self.sagging]
        for name, phases in self.sagging.items():
            commands += [f"Disable {quoted(each)}" for each in (name, *self._stand_ins[name])]
            scales = name in scaling
            for draw in phases:
                if (name, draw.node, draw.other) in declared:
                    power = draw.terms[0][0] / (self._load_scale if scales else 1)
                    reading.draws.append(draw._replace(terms=[(power, 2.0, scales)]))
                    commands.append(self._new_phase(draw, power, f"model=2 status={'variable' if scales else 'fixed'}"))
        reading.warnings.append(
            "the feeder has no power flow with every load at its declared model. These loads, which the file as "
            "written leaves below their vminpu, are instead the impedances that OpenDSS makes of them, and draw less "
            f"than their declared power: {some(list(self.sagging))}"
        )
        return commands

    def _split(self, load: Load) -> list[str]:
        """One load for each phase. One without a supply is a fixed impedance, as OpenDSS takes it to be."""
        reading, commands = self._reading, []
        for draw in load.phases:
            if self._supplied(draw):
                commands.append(self._new_phase(draw, load.power, f"like={quoted(load.name.partition('.')[2])}"))
                self._stand_ins[load.name].append(self._newest())
                continue
            reading.unserved[load.name] = reading.unserved.get(load.name, 0) + load.power.real / 1e3
            if self._across(draw) and load.power:
                commands.append(self._new_phase(draw, load.power, "model=2 status=fixed"))
                admittance = load.power.conjugate() / draw.volts**2 * np.array([[1, -1], [-1, 1]])
                reading.branches.append(Linear(load.name, [draw.node, draw.other], 1, admittance))
        return [*commands, f"Disable {quoted(load.name)}"]

    def _new_phase(self, draw: Draw, power: complex, model: str) -> str:
        self._added += 1
        if self._supplied(draw):
            self._reading.recipe.stand_ins[self._newest().lower()] = draw.name
        return (
            f"New {self._newest()} {model} phases=1 conn=wye bus1={quoted(self._place(draw))} "
            f"kv={draw.volts / 1e3!r} kw={power.real / 1e3!r} kvar={power.imag / 1e3!r} {ANY_VOLTAGE}"
        )

    def _newest(self) -> str:
        return f"Load.{self._reading.recipe.prefix}_phase{self._added}"

    def _across(self, draw: Draw) -> float:
        return abs(self._volts[draw.node] - self._volts[draw.other])

    def _supplied(self, draw: Draw) -> bool:
        return self._across(draw) > CUT_OFF_PU * self._reading.base_kv[self._bus(draw)] * 1e3

    def _bus(self, draw: Draw) -> str:
        return self._reading.nodes[max(draw.node, draw.other)][0]

    def _place(self, draw: Draw) -> str:
        first, second = (self._reading.nodes[node][1] if node >= 0 else 0 for node in (draw.node, draw.other))
        return f"{self._bus(draw)}.{first}.{second}"


def _wyes_without_return(generators: list[Draw], volts: list[complex], wiring: Wiring) -> set[str]:
    """Three fixed powers to ground would have to find the section's zero-sequence voltage between them, and cannot."""
    wyes = [draw for draw in generators if draw.star and draw.other < 0]
    if not wyes:
        return set()
    floating = wiring.floating()
    phases = Counter(draw.name for draw in wyes if floating[draw.node] and volts[draw.node])
    return {name for name, count in phases.items() if count == 3}
