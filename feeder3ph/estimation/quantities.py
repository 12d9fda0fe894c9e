"""What meters read, as functions of the state, in the users' own units.

Each quantity is made of *terms*, each a pair of linear forms l and r:

    a power or a squared voltage  Σ Re(l x · conj(r x)),    a magnitude  |l x|,    an angle  arg(l x), in degrees.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feeder3ph.estimation.system import System
from feeder3ph.io.meter_file import OF_BUSES, POWERS, Reading
from feeder3ph.network.elements import conductors
from feeder3ph.network.model import GROUND
from feeder3ph.study.faults import shown, suggestion
from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse
from feeder3ph.support.sparse import real_part, real_split, scaled_rows

# Per unit. A phasor this small has no direction, so neither its magnitude nor its angle has a slope.
NO_DIRECTION = 1e-12
Form = dict[int, complex]


class Term(NamedTuple):
    left: Form
    right: Form
    node: int  # where it is read
    element: int = -1  # the branch or source that it lies in, if any


class Quantity(NamedTuple):
    reading: Reading
    terms: list[Term]
    terminals: Sequence[int] = ()  # those that it reads directly


class UnknownError(LookupError):
    """A reading names what the network does not have."""

    def __init__(self, cause: str, word: str = "", known: Iterable[str] = ()) -> None:
        super().__init__(cause)
        self.word, self.known = word, known

    def hint(self) -> str:
        return suggestion(self.word, list(self.known))


@dataclass(frozen=True, eq=False)
class Quantities:
    listed: Sequence[Quantity]
    states: int

    def __len__(self) -> int:
        return len(self.listed)

    def __add__(self, more: Iterable[Quantity]) -> "Quantities":
        return Quantities([*self.listed, *more], self.states)

    def where(self, chosen: Mask) -> "Quantities":
        return Quantities([self.listed[k] for k in np.flatnonzero(chosen).tolist()], self.states)

    @cached_property
    def value(self) -> Reals:
        return np.array([each.reading.value for each in self.listed], float)

    @cached_property
    def sigma(self) -> Reals:
        return np.array([each.reading.sigma for each in self.listed], float)

    def of_kind(self, *kinds: str) -> Mask:
        return np.array([each.reading.kind in kinds for each in self.listed], bool)

    @cached_property
    def is_angle(self) -> Mask:
        return self.of_kind("angle_deg")

    @cached_property
    def is_magnitude(self) -> Mask:
        return self.of_kind("v_pu", "amps")

    @cached_property
    def terms(self) -> list[Term]:
        return [term for each in self.listed for term in each.terms]

    @cached_property
    def owner(self) -> Indices:
        """Each term's quantity."""
        return np.repeat(np.arange(len(self)), np.array([len(each.terms) for each in self.listed], int))

    @cached_property
    def gather(self) -> Sparse:
        count = len(self.owner)
        return sp.csr_array((np.ones(count), (self.owner, np.arange(count))), shape=(len(self), count))

    def _matrix(self, forms: list[Form]) -> Sparse:
        entries = np.array([value for form in forms for value in form.values()], complex)
        columns, starts = np.array([k for form in forms for k in form], int), np.cumsum([0, *map(len, forms)])
        return sp.csr_array((entries, columns, starts), shape=(len(forms), self.states))

    @cached_property
    def left(self) -> Sparse:
        return self._matrix([term.left for term in self.terms])

    @cached_property
    def right(self) -> Sparse:
        return self._matrix([term.right for term in self.terms])

    def sides(self, state: Complexes) -> tuple[Complexes, Complexes]:
        return (self.left @ state).astype(complex), (self.right @ state).astype(complex)

    def at(self, state: Complexes) -> Reals:
        """The values. An angle is the one within half a turn of its reading."""
        left, right = self.sides(state)
        read = self.value[self.owner]
        angle = read + np.angle(left * np.exp(-1j * np.radians(read)), deg=True)
        choices = [self.is_angle[self.owner], self.is_magnitude[self.owner]]
        return self.gather @ np.select(choices, [angle, abs(left)], (left * right.conj()).real)

    def residuals(self, state: Complexes) -> Reals:
        """(reading - estimate) / sigma."""
        return (self.value - self.at(state)) / self.sigma

    def slopes(self, state: Complexes) -> Sparse:
        """The derivatives by (Re x, Im x), over sigma."""
        left, right = self.sides(state)
        angle, magnitude = self.is_angle[self.owner], self.is_magnitude[self.owner]
        inverse = np.divide(1, left, out=np.zeros_like(left), where=abs(left) > NO_DIRECTION)
        on_left = np.select([angle, magnitude], [-1j * np.degrees(1) * inverse, abs(left) * inverse], right.conj())
        change = scaled_rows(on_left, self.left) + scaled_rows(left.conj() * ~(angle | magnitude), self.right)
        return real_part(real_split(scaled_rows(1 / self.sigma, self.gather @ change)))


class Binder:
    """Turns readings into quantities, or raises `UnknownError`."""

    def __init__(self, system: System) -> None:
        self.system, self.network, self.names = system, system.network, system.names
        self.table = conductors(self.network)
        sources = enumerate(self.network.sources, len(self.network.branches))
        self._linear = self.names.branches | {source.name.lower(): number for number, source in sources}

    def __call__(self, reading: Reading) -> Quantity:
        name = reading.where.lower()
        if reading.kind in OF_BUSES or name in self.system.elements or name.startswith("bus."):
            if reading.terminal not in (None, 1):
                raise UnknownError(f"terminal: {shown(reading.where)} has only one; leave the cell empty")
            return self._of_bus(reading, name) if reading.kind in OF_BUSES else self._of_terminals(reading, name)
        if name in self._linear:
            return self._of_linear(reading, self._linear[name])
        if self.names.is_left_out(name):
            raise UnknownError(f"where: {shown(reading.where)} is open, out of service or cut off; remove this row")
        if name in self.names.buses:
            raise UnknownError(
                f"where: {shown(reading.where)} is a bus; name an element, or bus.{name} for its loads and generators"
            )
        raise UnknownError(
            f"where: there is no element {shown(reading.where)}", name, [*self.system.elements, *self._linear]
        )

    def power(self, kind: str, terminal: int, share: float = 1.0) -> Term:
        """A share of the power into one terminal."""
        system, unit = self.system, self._unit(kind) * share
        ends = (int(system.node[terminal]), unit), (int(system.other[terminal]), -unit)
        voltage = {node: sign for node, sign in ends if node != GROUND}
        return Term(voltage, {system.first_current + terminal: 1}, max(voltage))

    def currents(self, terminals: Iterable[int]) -> dict[int, Form]:
        """By node, the current that enters these terminals there."""
        system, found = self.system, dict[int, Form]()
        for terminal in terminals:
            for node, sign in (int(system.node[terminal]), 1), (int(system.other[terminal]), -1):
                if node != GROUND:
                    found.setdefault(node, {})[system.first_current + terminal] = sign
        return found

    def _unit(self, kind: str) -> complex:
        return self.network.base_kva * (1 if kind == "p_kw" else -1j)

    def _bus(self, name: str) -> int:
        name = name if name in self.names.buses else name.removeprefix("bus.")
        if name in self.names.buses:
            return self.names.buses[name]
        if any(name == bus.lower() for bus, _ in self.network.dead_nodes):
            raise UnknownError(f"where: bus {shown(name)} is cut off from the supply; remove this row")
        raise UnknownError(f"where: there is no bus {shown(name)}", name, self.names.buses)

    def _node(self, reading: Reading, nodes: Iterable[int]) -> int:
        by_phase = {self.names.node_phase[node]: node for node in nodes}
        if reading.phase in by_phase or (reading.phase is None and len(by_phase) == 1):
            return by_phase[min(by_phase) if reading.phase is None else reading.phase]
        cause = "the cell is empty" if reading.phase is None else f"there is no live node {reading.phase}"
        listed = ", ".join(map(str, sorted(by_phase))) or "none"
        raise UnknownError(f"phase: {cause}; {shown(reading.where)} has {listed}")

    def _of_bus(self, reading: Reading, name: str) -> Quantity:
        bus = self._bus(name)
        node = self._node(reading, [*self.names.phases[bus].values(), *self.names.neutrals[bus].values()])
        return Quantity(reading, [Term({node: 1}, {node: 1}, node)])

    def _flow(self, reading: Reading, currents: dict[int, Form], element: int = -1) -> list[Term]:
        if reading.kind in POWERS:
            nodes = list(currents) if reading.phase is None else [self._node(reading, currents)]
            return [Term({node: self._unit(reading.kind)}, currents[node], node, element) for node in nodes]
        node = self._node(reading, currents)
        if not (base_kv := self.network.buses[self.names.node_bus[node]].base_kv) > 0:
            raise UnknownError(f"kind: the bus of {shown(reading.where)} has no base voltage, and so no amps")
        # A MATPOWER case's powers are those of all three phases.
        amps = self.network.base_kva / base_kv / (1 if self.network.sources else 3)
        form = {state: amps * value for state, value in currents[node].items()}
        return [Term(form, form, node, element)]

    def _of_terminals(self, reading: Reading, name: str) -> Quantity:
        system = self.system
        if not (terminals := system.elements.get(name)):
            at_bus = self.network.node_bus[np.maximum(system.node, system.other)] == self._bus(name)
            if not (terminals := np.flatnonzero(at_bus).tolist()):
                raise UnknownError(f"where: {shown(reading.where)} has no load or generator, and so draws nothing")
        if reading.phase is None and reading.kind in POWERS:
            return Quantity(reading, [self.power(reading.kind, terminal) for terminal in terminals], terminals)
        currents = self.currents(terminals)
        if reading.phase is None and len(terminals) == 1:  # what enters one end leaves the other
            currents = dict([next(iter(currents.items()))])
        terms = self._flow(reading, currents)
        return Quantity(reading, terms, [state - system.first_current for state in terms[0].right])

    def _of_linear(self, reading: Reading, element: int) -> Quantity:
        table, branches, currents = self.table, self.network.branches, dict[int, Form]()
        held = np.arange(table.first[element], table.first[element + 1])
        ends = branches[element].ends + 1 if element < len(branches) else np.ones(len(held), int)
        if (end := 1 if reading.terminal is None else reading.terminal) not in ends:
            listed = ", ".join(map(str, np.unique(ends)))
            raise UnknownError(f"terminal: there is no live terminal {end}; {shown(reading.where)} has {listed}")
        matrix = table.admittance
        for conductor in held[ends == end].tolist():
            form, row = currents.setdefault(int(table.node[conductor]), {}), slice(*matrix.indptr[conductor:][:2])
            for state, value in zip(matrix.indices[row].tolist(), matrix.data[row].tolist(), strict=True):
                form[state] = form.get(state, 0) + value
        return Quantity(reading, self._flow(reading, currents, element))
