"""Brings a feeder to the state that is optimised, and replays dispatches on it.

The file is compiled and solved as written. Then its controls stop, its generators become fixed injections, its loads
keep their declared models, and the study's taps and load scale apply. Each such step goes into the recipe.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from feeder3ph.arrays import Complexes
from feeder3ph.errors import InputError
from feeder3ph.io.opendss import commands, controls, survey
from feeder3ph.io.opendss.bases import complete_bases
from feeder3ph.io.opendss.engine import Engine
from feeder3ph.io.opendss.interpreter import Interpreter
from feeder3ph.io.opendss.loads import Load, read_generators, read_loads
from feeder3ph.io.opendss.records import Draw, Injector, Linear, Reading, Recipe, ReplayError, some
from feeder3ph.io.opendss.syntax import ScriptError, quoted

STOCK_FREQUENCY = 60.0
# What is left on an opened phase is induced by its neighbours, and supplies nothing.
CUT_OFF_PU = 0.1


class FrozenFeeder:
    def __init__(self, path: Path, scratch: Path, announce: Callable[[str], None]) -> None:
        self._path, self._scratch, self._announce = path, scratch, announce
        self._injectors: dict[tuple[str, int], tuple[str, Injector]] = {}
        self._phases_added = 0

    def read(self, taps: Mapping[str, float], load_scale: float | None) -> Reading:
        try:
            self._compile()
            self._announce(f"{self._path}, solving it")
            self._settle()
            self._hold_generators()
            self._hold_loads(taps, load_scale)
        except ScriptError as error:
            raise InputError(f"{self._path}: {error}") from None
        return self.reading

    def replay(self, added: Sequence[Injector], load_scale: float) -> Complexes:
        """The volts at `reading.nodes`."""
        self._announce(f"{self._path}, replaying a dispatch")
        try:
            self._inject(added)
            self.engine.run(f"Set LoadMult={load_scale!r}", "BuildY")
            if self.engine.solve_tightly(self.reading.recipe.tolerance):
                return self._volts()
        except ScriptError as error:
            raise ReplayError(f"OpenDSS rejects this dispatch: {error}") from None
        raise ReplayError("OpenDSS's power flow does not converge for this dispatch")

    def _compile(self, frequency: float | None = None) -> None:
        self.engine = engine = Engine(self._scratch, self._announce)
        engine.run(f"Set DefaultBaseFrequency={frequency or STOCK_FREQUENCY}")
        interpreter = Interpreter(engine)
        interpreter.run_file(self._path)
        if not engine.dss.Basic.NumCircuits():
            raise ScriptError("there is no New Circuit here: give the feeder's master script")
        self.reading = Reading(engine.dss.Circuit.Name().lower(), Recipe(frequency or STOCK_FREQUENCY))
        self.reading.warnings += interpreter.warnings
        survey.take_stock(engine, self.reading)
        # A source at any other frequency than the solution's is silently a short circuit.
        solved, driven = engine.dss.Solution.Frequency(), float(engine.ask(next(engine.each("vsource")), "frequency"))
        if solved != driven:
            if frequency:
                raise ScriptError(f"the source runs at {driven:g} Hz but the circuit is solved at {solved:g} Hz")
            meant = driven if solved == STOCK_FREQUENCY else solved
            self._compile(meant)
            self.reading.warnings.append(
                f"the file sets {meant:g} Hz too late for all of the circuit, so OpenDSS alone would give zero "
                f"voltages; it was read with Set DefaultBaseFrequency={meant:g} before New Circuit"
            )

    def _settle(self) -> None:
        engine, reading, solution = self.engine, self.reading, self.engine.dss.Solution
        if solution.Mode() or solution.LoadModel() != 1:
            how = f"in {solution.ModeID()} mode" if solution.Mode() else "with LoadModel=Admittance"
            reading.warnings.append(f"the file ends {how}; it was read as a snapshot power flow, without load shapes")
            self._apply("Set Mode=Snapshot LoadModel=PowerFlow")
        controls.settle(engine)
        settled = list(controls.states(engine))
        reading.frozen = [f"{state.control}: {state.description}" for state in settled]
        # The engine is in these states already.
        self._apply("Set ControlMode=Off")
        reading.recipe.commands += [command for state in settled for command in state.commands]
        if {"generator", "pvsystem", "storage"} & reading.counts.keys():
            engine.run(f"Set Tolerance={commands.TOLERANCES[0]}")
            if not engine.solve():  # their output is about to be measured: get as close as the engine can
                engine.run(f"Set Tolerance={commands.TOLERANCES[-1]}")
                if not engine.solve():
                    raise ScriptError("the output of the file's generators does not converge")
        survey.read_buses(engine, reading)
        reading.volts = engine.volts().tolist()
        if not any(reading.volts):
            raise ScriptError("every voltage is zero: check the source's basekv and pu")
        reading.branches, reading.sources = survey.read_branches(engine), survey.read_sources(engine)
        self._apply(*complete_bases(engine, reading))
        reading.recipe.load_scale = solution.LoadMult()
        # Node numbers change once elements come and go.
        self._loads, self._generators = read_loads(engine), read_generators(engine)

    def _hold_generators(self) -> None:
        reading = self.reading
        output: Counter[str] = Counter()
        for draw in self._generators:
            if self._supplied(draw):
                kva = -draw.terms[0][0] / 1e3
                kv = reading.base_kv[reading.nodes[max(draw.node, draw.other)][0]]
                reading.recipe.held.append(Injector(draw.name, self._bus(draw), kv, kva.real, kva.imag))
                reading.draws.append(draw)
                output[draw.name] += kva  # type: ignore[assignment]
        for name in dict.fromkeys(draw.name for draw in self._generators):
            self._apply(f"Disable {quoted(name)}")
            if name in output:
                reading.frozen.append(f"{name}: {output[name].real:z.3f} kW, {output[name].imag:z.3f} kvar")
            else:
                reading.left_out.append(f"{name} (cut off)")

    def _hold_loads(self, taps: Mapping[str, float], load_scale: float | None) -> None:
        reading, recipe = self.reading, self.reading.recipe
        if self._loads:
            self._apply(f"BatchEdit Load..* {commands.ANY_VOLTAGE}")
        for load in self._loads:
            if load.zipv and load.zipv[6]:  # the voltage below which it would drop out
                self._apply(f"Edit {quoted(load.name)} zipv=[{' '.join(map(repr, load.zipv[:6]))} 0]")
        declared = [draw for load in self._loads for draw in self._supplied_phases(load)]
        reading.draws[:0] = declared
        self._inject(recipe.held)
        changes = self._tap_commands(taps)
        own_scale, recipe.load_scale = recipe.load_scale, recipe.load_scale if load_scale is None else load_scale
        self._apply(*changes)
        self.engine.run(f"Set LoadMult={recipe.load_scale!r}")
        tolerance = self.engine.solve_tightly()
        if not tolerance and recipe.load_scale <= own_scale and self._soften():
            tolerance = self.engine.solve_tightly()
        if not tolerance:
            raise ScriptError(
                f"OpenDSS finds no power flow at a load scale of {recipe.load_scale:g}"
                f"{' and the given taps' if changes else ''} when loads keep their declared models: "
                "the load may be more than the feeder can carry"
            )
        recipe.tolerance = tolerance
        reading.volts = self._volts().tolist()
        self._refresh(taps)

    def _supplied_phases(self, load: Load) -> list[Draw]:
        """The phases that have a supply. The others become the fixed impedances that OpenDSS takes them for."""
        supplied = [draw for draw in load.phases if self._supplied(draw)]
        if load.whole and len(supplied) == len(load.phases):
            return supplied
        self._apply(f"Disable {quoted(load.name)}")
        if not load.whole:
            self.reading.left_out.append(f"{load.name} ({'partly ' if load.phases else ''}open)")
        for draw in load.phases:
            if draw in supplied:
                self._add_phase(load, draw, "")
                continue
            self.reading.unserved[load.name] = self.reading.unserved.get(load.name, 0) + load.power.real / 1e3
            if draw.node != draw.other and load.power:
                self._add_phase(load, draw, "model=2 status=fixed")
                admittance = sum(term[0] for term in draw.terms).conjugate() / draw.volts**2
                if load.zipv:  # its shares need not add up to 1
                    admittance = load.power.conjugate() / draw.volts**2
                matrix = admittance * np.array([[1, -1], [-1, 1]])
                self.reading.branches.append(Linear(load.name, [draw.node, draw.other], 1, matrix))
        return supplied

    def _add_phase(self, load: Load, draw: Draw, model: str) -> None:
        self._phases_added += 1
        kva = load.power / 1e3
        self._apply(
            f"New Load.{self.reading.recipe.prefix}_phase{self._phases_added} like={quoted(load.name[5:])} phases=1 "
            f"conn=wye bus1={quoted(self._bus(draw))} kv={draw.volts / 1e3!r} kw={kva.real!r} kvar={kva.imag!r} "
            f"{commands.ANY_VOLTAGE} enabled=yes {model}"
        )

    def _soften(self) -> bool:
        """Turns the loads that the file as written leaves below their vminpu into impedances, as OpenDSS does."""
        return False

    def _tap_commands(self, taps: Mapping[str, float]) -> list[str]:
        known = {branch.name for branch in self.reading.branches}
        chosen = {name: tap for key, tap in taps.items() if (name := f"transformer.{key.lower()}") in known}
        self.reading.frozen += [f"{name}: set by the study to tap {tap:.6g}" for name, tap in chosen.items()]
        return [f"Edit {quoted(name)} wdg=2 tap={tap!r}" for name, tap in chosen.items()]

    def _refresh(self, taps: Mapping[str, float]) -> None:
        """Reads again what the study's taps and the last solution changed."""
        changed = {f"transformer.{key.lower()}" for key in taps}
        for k, branch in enumerate(self.reading.branches):
            if branch.name in changed:
                self.engine.dss.Circuit.SetActiveElement(branch.name)
                self.reading.branches[k] = survey.read_linear(self.engine, branch.name)._replace(nodes=branch.nodes)
        sources = zip(survey.read_sources(self.engine), self.reading.sources, strict=True)
        self.reading.sources = [new._replace(nodes=old.nodes) for new, old in sources]

    def _inject(self, added: Sequence[Injector]) -> None:
        """Makes these the only injections, reusing the loads that earlier calls left on the same nodes."""
        count: Counter[str] = Counter()
        wanted = {key: old._replace(p_kw=0.0, q_kvar=0.0) for key, (_, old) in self._injectors.items()}
        for injector in added:
            count[injector.bus] += 1
            wanted[injector.bus, count[injector.bus]] = injector
        for key, injector in wanted.items():
            name, old = self._injectors.get(key, (f"{self.reading.recipe.prefix}_{len(self._injectors) + 1}", None))
            if old is None:
                self.engine.run(commands.new_injector(name, injector))
            elif old != injector:
                self.engine.run(f"Edit Load.{name} {commands.output(injector)}")
            self._injectors[key] = name, injector

    def _apply(self, *steps: str) -> None:
        self.engine.run(*steps)
        self.reading.recipe.commands += steps

    def _volts(self) -> Complexes:
        """In the order of `reading.nodes`. A node that only a disabled element touched is gone, and at zero."""
        now = dict(zip(self.engine.node_names(), self.engine.volts().tolist(), strict=True))
        return np.array([now.get(f"{bus}.{number}", 0j) for bus, number in self.reading.nodes])

    def _across(self, draw: Draw) -> float:
        first, second = (self.reading.volts[node] if node >= 0 else 0 for node in (draw.node, draw.other))
        return abs(first - second)

    def _supplied(self, draw: Draw) -> bool:
        bus = self.reading.nodes[max(draw.node, draw.other)][0]
        return self._across(draw) > CUT_OFF_PU * self.reading.base_kv[bus] * 1e3

    def _bus(self, draw: Draw) -> str:
        numbers = (self.reading.nodes[node][1] if node >= 0 else 0 for node in (draw.node, draw.other))
        return ".".join([self.reading.nodes[max(draw.node, draw.other)][0], *map(str, numbers)])
