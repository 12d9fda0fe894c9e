"""Brings a feeder to the state that is optimised, and replays dispatches on it.

The file is compiled and solved as written. Then its controls stop, its generators become fixed injections, its loads
keep their declared models, and the study's taps and load scale apply. Each such step goes into the recipe.
"""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from feeder3ph.io.opendss import commands, controls, departure, jumpers, positions, quirks, survey
from feeder3ph.io.opendss.bases import complete_bases
from feeder3ph.io.opendss.engine import Engine, translated_errors
from feeder3ph.io.opendss.holding import Holding
from feeder3ph.io.opendss.interpreter import Interpreter
from feeder3ph.io.opendss.loads import GENERATORS
from feeder3ph.io.opendss.records import Injector, Linear, Reading, Recipe, ReplayError, Timeline, some
from feeder3ph.io.opendss.syntax import ScriptError, quoted
from feeder3ph.io.opendss.timeline import read_timeline
from feeder3ph.study import Controls
from feeder3ph.study.patterns import matches, tapped
from feeder3ph.support.arrays import Complexes
from feeder3ph.support.errors import InputError

STOCK_FREQUENCY = 60.0
# More than leaks through an open source, and less than any supply.
DEAD_VOLTS = 0.1
CONTROLS_OFF = -1  # the engine's number for that mode


class FrozenFeeder:
    def __init__(self, path: Path, scratch: Path, announce: Callable[[str], None]) -> None:
        self._path, self._scratch, self._announce = path, scratch, announce
        self._injectors: dict[tuple[str, int], tuple[str, Injector]] = {}
        self._softened: set[str] = set()
        self._written: departure.AsWritten | None = None

    def read(
        self, taps: Mapping[str, float], load_scale: float | None, wanted: Controls, dispatched: Sequence[str]
    ) -> Reading:
        try:
            with translated_errors():
                self._compile()
                self._announce(f"{self._path}, while solving it")
                self._rewrite(wanted)
                if wanted.settle:
                    self._settle_for_study(taps, load_scale, dispatched)
                else:
                    self._settle()
                self._written = self._written or departure.measure(self.engine)
                self._survey()
                self._hold(taps, load_scale)
                if wanted != Controls():
                    fixed = tapped(taps, [branch.name for branch in self.reading.branches])
                    positions.read_positions(self.engine, self.reading, wanted, fixed)
        except ScriptError as error:
            raise InputError(f"{self._path}: {error}") from None
        return self.reading

    def replay(self, added: Sequence[Injector], load_scale: float, moves: Sequence[str]) -> Complexes:
        """The volts at `reading.nodes`, after the commands `moves`."""
        self._announce(f"{self._path}, replaying a dispatch")
        try:
            self._inject(added)
            self.engine.run(*moves, f"Set LoadMult={load_scale!r}", "BuildY")
            if self.engine.solve_tightly(self.reading.recipe.tolerance):
                return self._despite_jumpers(self._volts())
        except ScriptError as error:
            raise ReplayError(f"OpenDSS rejects this dispatch: {error}") from None
        raise ReplayError("OpenDSS's power flow does not converge for this dispatch")

    def timeline(self, kind: str | None, start: float, hours: float, steps: int) -> Timeline:
        try:
            with translated_errors():
                return read_timeline(self.engine, self.reading, kind, start, hours, steps)
        except ScriptError as error:
            raise InputError(f"{self._path}, in its load shapes: {error}") from None

    def _despite_jumpers(self, volts: Complexes) -> Complexes:
        softened = [each for each in self.reading.branches if each.name in self._softened]
        if (drop := jumpers.drop_pu(self.reading, softened, volts)) > jumpers.NEGLIGIBLE_PU:
            raise ReplayError(
                f"the impedance that was given to {some(sorted(self._softened))} drops {drop:.1e} pu at this dispatch, "
                "which is not negligible; give it its real impedance in the feeder, or join its two buses"
            )
        return volts

    def _compile(self, frequency: float | None = None) -> None:
        self.engine = engine = Engine(self._scratch, self._announce)
        engine.run(f"Set DefaultBaseFrequency={frequency or STOCK_FREQUENCY}")
        interpreter = Interpreter(engine)
        interpreter.run_file(self._path)
        if not engine.dss.Basic.NumCircuits():
            raise ScriptError("there is no New Circuit here: give the feeder's master script")
        self.reading = Reading(engine.dss.Circuit.Name().lower(), Recipe(frequency or STOCK_FREQUENCY))
        self.reading.recipe.transcript = [] if interpreter.portable else interpreter.transcript
        self.reading.recipe.scripts = frozenset(map(os.path.realpath, interpreter.scripts))
        self.reading.recipe.files = tuple(map(os.path.realpath, interpreter.files))
        self.reading.warnings += interpreter.warnings
        if interpreter.idle_edits:
            self.reading.warnings.append(f"edits of undefined elements do nothing: {some(interpreter.idle_edits, 3)}")
        if interpreter.moved:
            self.reading.warnings.append(f"files on a Windows drive were read from here: {some(interpreter.moved, 3)}")
        if interpreter.decimal_commas:
            self.reading.warnings.append(
                f"OpenDSS reads a decimal comma as two values, so write a point: {some(interpreter.decimal_commas, 3)}"
            )
        self._mode = interpreter.other_mode or engine.dss.Solution.ModeID().lower()
        survey.take_stock(engine, self.reading)
        # A source at any other frequency than the solution's is silently a short circuit.
        solved, driven = engine.dss.Solution.Frequency(), float(engine.ask(next(engine.each("vsource")), "frequency"))
        if solved != driven:
            if frequency:
                raise ScriptError(f"the source runs at {driven:g} Hz but the circuit is solved at {solved:g} Hz")
            meant = driven if solved == STOCK_FREQUENCY else solved
            engine.clear()
            self._compile(meant)
            self.reading.warnings.append(
                f"the file sets {meant:g} Hz too late for all of the circuit, so OpenDSS alone would give zero "
                f"voltages; it was read with Set DefaultBaseFrequency={meant:g} before New Circuit"
            )

    def _rewrite(self, wanted: Controls) -> None:
        engine, reading, solution = self.engine, self.reading, self.engine.dss.Solution
        if jumpers.has_extremes(engine):
            self._soften(jumpers.extreme(survey.read_branches(engine)))
        if self._mode != "snap" or solution.LoadModel() != 1:
            how = "with LoadModel=Admittance" if self._mode == "snap" else f"in {self._mode} mode"
            reading.warnings.append(f"the file ends {how}; it was read as a snapshot power flow, without load shapes")
            self._depart("Set Mode=Snapshot LoadModel=PowerFlow")
        if engine.dss.Settings.CktModel():
            reading.warnings.append("the file is a positive-sequence model: powers and costs are those of one phase")
        for rewrite in quirks.REWRITES:
            self._depart(*rewrite(engine, reading))
        self._apply(*positions.unstar(engine, wanted))

    def _settle_for_study(self, taps: Mapping[str, float], load_scale: float | None, dispatched: Sequence[str]) -> None:
        """At the study's load and taps, and without the generators that it dispatches."""
        engine = self.engine
        fixed = tapped(taps, list(engine.each("transformer")))
        units = [name for kind in GENERATORS for name in engine.each(kind)]
        off = dict.fromkeys(quoted(unit) for name in dispatched for unit in matches(name.lower(), units))
        self._apply(
            *(f"Disable {quoted(control)}" for control, name, _ in positions.regulated(engine) if name in fixed)
        )
        self._written = None  # the model is compared with the script at this load instead
        engine.run(*(f"Edit {quoted(name)} wdg=2 tap={tap!r}" for name, tap in fixed.items()))
        engine.run(*[f"Set LoadMult={load_scale!r}"] * (load_scale is not None), *(f"Disable {unit}" for unit in off))
        self._settle()
        if off:
            engine.run(*(f"Enable {unit}" for unit in off))
            controls.settle(engine)

    def _settle(self) -> None:
        engine, reading = self.engine, self.reading
        controls.settle(engine)
        reading.frozen_at = engine.dss.Solution.LoadMult()
        if engine.dss.Solution.ControlMode() != CONTROLS_OFF:
            moved = [each[1] for each in positions.regulated(engine)] + [each[1] for each in positions.switched(engine)]
            reading.automatic = list(dict.fromkeys(moved))
        settled = list(controls.states(engine))
        reading.frozen += [f"{state.control}: {state.description}" for state in settled]
        # The engine is in these states already.
        self._apply("Set ControlMode=Off")
        reading.recipe.commands += [command for state in settled for command in state.commands]

    def _survey(self) -> None:
        engine, reading = self.engine, self.reading
        survey.read_buses(engine, reading)
        reading.volts = engine.volts().tolist()
        if max(map(abs, reading.volts)) < DEAD_VOLTS:
            raise ScriptError("every voltage is zero: check the source's basekv and pu, and that it is not open")
        reading.branches, reading.sources = survey.read_branches(engine), survey.read_sources(engine)
        self._apply(*complete_bases(engine, reading))

    def _hold(self, taps: Mapping[str, float], load_scale: float | None) -> None:
        engine, reading, recipe = self.engine, self.reading, self.reading.recipe
        holding = Holding(engine, reading)
        self._apply(*holding.loads())
        generating = not reading.counts.keys().isdisjoint(GENERATORS)
        # Only a feeder that is overloaded as written has its loads relieved, never one that the study overloads.
        overloaded = bool(generating or holding.sagging) and not engine.solve_tightly()
        if generating and not overloaded:
            holding.measure_generators(engine)
        self._apply(*holding.generators())
        self._inject(recipe.held)
        self._soften(jumpers.noisy(reading))
        reading.branches = [self._reread(each) if each.name in self._softened else each for each in reading.branches]
        if self._softened:
            reading.warnings.append(
                f"{some(sorted(self._softened))}: so little impedance that OpenDSS's own voltages would be noisy. Here "
                "and in dispatch.dss it has the least that is sound, and each replay checks that its drop is negligible"
            )
        assert self._written
        taps = tapped(taps, [branch.name for branch in reading.branches])
        reading.warnings += positions.beyond_range(engine, taps)
        noted = len(reading.warnings)
        departure.report(engine, reading, self._written)
        reading.frozen += [f"{name}: set by the study to tap {tap:.6g}" for name, tap in taps.items()]
        self._apply(*(f"Edit {quoted(name)} wdg=2 tap={tap!r}" for name, tap in taps.items()))
        recipe.load_scale = engine.dss.Solution.LoadMult() if load_scale is None else load_scale
        engine.run(f"Set LoadMult={recipe.load_scale!r}", "BuildY")
        tolerance = engine.solve_tightly()
        if not tolerance and overloaded and holding.sagging:
            del reading.warnings[noted:]
            self._apply(*holding.relieve())
            if not taps:
                engine.run(f"Set LoadMult={self._written.load_scale!r}", "BuildY")
                departure.report(engine, reading, self._written)
                engine.run(f"Set LoadMult={recipe.load_scale!r}", "BuildY")
            tolerance = engine.solve_tightly()
        if not tolerance:
            raise ScriptError(
                f"OpenDSS finds no power flow at a load scale of {recipe.load_scale:g}"
                f"{' and the given taps' if taps else ''} when loads keep their declared models: "
                "the load may be more than the feeder can carry"
            )
        recipe.tolerance, reading.volts = tolerance, self._volts().tolist()
        reading.branches = [self._reread(each) if each.name in taps else each for each in reading.branches]
        reading.sources = [self._reread(each) for each in reading.sources]

    def _depart(self, *steps: str) -> None:
        """Applies steps that change what the script means, having measured it as it was."""
        if steps and not self._written:
            self._written = departure.before_changes(self.engine)
        self._apply(*steps)

    def _soften(self, stiff: Sequence[tuple[Linear, float]]) -> None:
        if stiff:
            self._apply(*[jumpers.soften(self.engine, jumper, factor) for jumper, factor in stiff])
            self.engine.run("BuildY")
            self._softened |= {jumper.name for jumper, _ in stiff}

    def _reread(self, element: Linear) -> Linear:
        """With its first node numbers: the engine's change as elements come and go."""
        self.engine.dss.Circuit.SetActiveElement(element.name)
        return survey.read_linear(self.engine, element.name)._replace(nodes=element.nodes)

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
