"""An OpenDSS feeder: its network, and OpenDSS's verdict on any dispatch."""

from __future__ import annotations

import math
import os
import weakref
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from feeder3ph.io.opendss import commands, process
from feeder3ph.io.opendss.records import Adjustable, Injector, Reading, Recipe, ReplayError, Specimen, Timeline
from feeder3ph.study import Controls
from feeder3ph.support.errors import InputError

if TYPE_CHECKING:
    from feeder3ph.network.controls import Position
    from feeder3ph.network.model import Network
    from feeder3ph.support.arrays import Complexes


class Injection(NamedTuple):
    """What one phase of a DER injects between two nodes of the network."""

    der: str
    phase: int
    node: int
    other: int  # a node of the same bus, or GROUND
    p_kw: float
    q_kvar: float
    nominal: float = 1.0


class Setting(NamedTuple):
    """One step of a schedule, as the arguments of `Feeder.replay`."""

    injections: Sequence[Injection]
    load_scale: float
    replaced: Sequence[str]
    positions: Sequence[Position]
    loads: Sequence[tuple[str, float, float]]


class _Read(NamedTuple):
    network: Network
    recipe: Recipe
    kept: list[int]  # the network's nodes among the file's
    adjustable: list[Adjustable]


class Feeder:
    """Starts reading a feeder in the background. Close it, or use it in a `with` block.

    `taps` sets winding 2 of the named transformers, and names that the feeder lacks are skipped. `load_scale` replaces
    the file's LoadMult. Both apply after the controls have settled, unless `controls` says that those settle at them;
    the generators that `dispatched` names are then off meanwhile.
    """

    def __init__(
        self,
        path: Path,
        taps: Mapping[str, float] = MappingProxyType({}),
        load_scale: float | None = None,
        controls: Controls | None = None,
        dispatched: Sequence[str] = (),
    ) -> None:
        path = Path(path)
        self.path = Path(os.path.realpath(path.parent), path.name)
        scale = None if load_scale is None else float(load_scale)
        self._request = (
            "read",
            self.path,
            {name: float(tap) for name, tap in taps.items()},
            scale,
            controls or Controls(),
            list(dispatched),
        )
        self._outcome: _Read | InputError | None = None
        self._start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Lets the engine go. A network that has been read, and `script`, stay available."""
        self._release()

    @property
    def network(self) -> Network:
        return self._read().network

    @property
    def scripts(self) -> frozenset[str]:
        """The real path of every script that the feeder is made of."""
        return self._read().recipe.scripts

    @property
    def files(self) -> tuple[str, ...]:
        """The real paths of the scripts and their data files, in the order of reading."""
        return self._read().recipe.files

    def replay(
        self,
        injections: Sequence[Injection],
        load_scale: float | None = None,
        replaced: Sequence[str] = (),
        positions: Sequence[Position] = (),
        loads: Sequence[tuple[str, float, float]] = (),
    ) -> Complexes:
        """OpenDSS's per-unit voltages, in the network's node order, with `injections` in place of `replaced`.

        `loads` get this kW and kvar, and keep them.
        """
        network, _, kept, *_ = self._read()
        added, scale = self._dispatch(injections, load_scale, replaced)
        volts = self._ask("replay", added, scale, self._moves(positions) + commands.resized(loads))
        return volts[kept] / [network.buses[bus].base_kv * 1e3 for bus in network.node_bus.tolist()]

    def outputs(
        self, set_points: Mapping[str, complex], changed: Mapping[str, Specimen] = MappingProxyType({})
    ) -> dict[str, complex]:
        """What the file's own units give when they are set to these powers, in kW + j kvar over all their phases.

        Those in `changed` are in that state, and not the file's.
        """
        specimens = {**self._read().recipe.specimens, **changed}
        return self._ask("outputs", {name: (specimens[name], complex(kva)) for name, kva in set_points.items()})

    def script(
        self,
        injections: Sequence[Injection],
        load_scale: float | None = None,
        replaced: Sequence[str] = (),
        positions: Sequence[Position] = (),
    ) -> str:
        """The text of an OpenDSS script that gives the voltages of `replay`."""
        return commands.script(
            self.path, self._read().recipe, *self._dispatch(injections, load_scale, replaced), self._moves(positions)
        )

    def restated(self, powers: Sequence[complex], volts: Sequence[float], dispatched: Sequence[str]) -> str:
        """The text of this feeder with each terminal at this power and voltage, but for the `dispatched` generators."""
        from feeder3ph.io.opendss.restating import restating

        network, recipe, *_ = self._read()
        return commands.restated(self.path, recipe, restating(network, recipe, powers, volts, dispatched))

    def timeline(self, kind: str | None, start: float, hours: float, steps: int) -> Timeline:
        """`kind` is that of the shapes to follow. Ask before any replay with `loads`."""
        self._read()
        try:
            return self._ask("timeline", kind, start, hours, steps)
        except ReplayError as error:
            raise InputError(f"{self.path}, in its load shapes: {error}") from None

    def schedule(self, settings: Iterable[Setting]) -> str:
        """The text of an OpenDSS script that solves these steps in turn."""
        steps = (
            (*self._dispatch(*each[:3]), self._moves(each.positions), commands.resized(each.loads)) for each in settings
        )
        return commands.schedule(self.path, self._read().recipe, steps)

    def _moves(self, positions: Sequence[Position]) -> list[str]:
        """The commands that put each control where it was decided, or else back where it was frozen."""
        decided, commands = {each.element: each.position for each in positions}, []
        for found in self._read().adjustable:
            position = decided.get(found.before.element)
            commands += found.restore if position is None else found.commands[position - found.low]
        return commands

    def _ask(self, *request: Any) -> Any:
        self._require_open()
        try:
            if self._worker.busy or not self._worker.alive:  # an earlier replay crashed or was interrupted
                self._restart()
                self._reading()
            self._worker.send(*request)
            return self._worker.receive()
        except process.WorkerError as error:
            raise ReplayError(error.cause) from None

    def _start(self) -> None:
        self._worker = process.acquire()
        self._release = weakref.finalize(self, process.release, self._worker)
        self._worker.send(*self._request)

    def _restart(self) -> None:
        self.close()
        self._start()

    def _reading(self) -> Reading:
        try:
            return self._worker.receive()
        except process.WorkerError as error:
            if not (error.crashed and self._worker.reads):
                raise
        self._restart()  # an earlier feeder may have damaged that worker
        return self._reading()

    def _require_open(self) -> None:
        if not self._release.alive:
            raise ValueError("the feeder is closed")

    def _read(self) -> _Read:
        if self._outcome is None:
            self._require_open()
            # SciPy loads here, while the worker compiles.
            from feeder3ph.io.opendss.build import build_network

            try:
                reading = self._reading()
                network, kept = build_network(reading)
                self._outcome = _Read(network, reading.recipe, kept, reading.adjustable)
            except process.WorkerError as error:
                self._outcome = InputError(f"{error.place or self.path}: {error.cause}")
            except InputError as error:
                self._outcome = error
        if isinstance(self._outcome, InputError):
            raise self._outcome
        return self._outcome

    def _dispatch(
        self, injections: Sequence[Injection], load_scale: float | None, replaced: Sequence[str]
    ) -> tuple[list[Injector], float]:
        network, recipe, *_ = self._read()
        scale = recipe.load_scale if load_scale is None else float(load_scale)
        if unknown := {name.lower() for name in replaced} - {each.label for each in recipe.held}:
            raise ValueError(f"the feeder has no generator, PV system or storage called {min(unknown)}")
        dispatch = []
        for der, phase, node, other, p_kw, q_kvar, nominal in injections:
            if not math.isfinite(p_kw + q_kvar):
                raise ReplayError(f"the dispatch of {der} is not a number")
            bus = network.buses[network.node_bus[max(node, other)]]
            numbers = (str(network.node_phase[end] if end >= 0 else 0) for end in (node, other))
            place = ".".join([bus.name, *numbers])
            dispatch.append(Injector(f"{der} phase {phase}", place, bus.base_kv * nominal, float(p_kw), float(q_kvar)))
        return commands.injectors(recipe, dispatch, replaced), scale
