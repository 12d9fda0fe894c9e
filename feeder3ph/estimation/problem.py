"""The least-squares problem of a system and its readings, with forecasts for what those leave open."""

from collections.abc import Iterator, Sequence

import numpy as np

from feeder3ph.estimation.fitting import Fitter
from feeder3ph.estimation.quantities import Binder, Quantities, Quantity, Term, UnknownError
from feeder3ph.estimation.system import System
from feeder3ph.io.meter_file import POWERS, MeterFile, Reading
from feeder3ph.study.faults import MOST_FAULTS
from feeder3ph.support.arrays import Reals
from feeder3ph.support.deadline import Deadline

# A forecast's sigma, as a share of its terminal's size.
FORECAST_SIGMA = 0.3
# That which holds an undetermined power near the script's. A fit would otherwise chase the noise with absurd currents,
# along what the readings barely see, and distort the rest.
ANCHOR_SIGMA = 5.0
# The size of a voltage's magnitude, and of its angle: about the range that they take in service.
VOLTAGE_SIZE_PU = 0.05
ANGLE_SIZE_DEG = float(np.degrees(VOLTAGE_SIZE_PU))


def bound_readings(binder: Binder, meters: MeterFile) -> list[Quantity]:
    """Raises every fault of the file at once."""
    found = []
    for reading in meters.readings:
        try:
            found.append(binder(reading))
        except UnknownError as error:
            meters.refuse(reading.line, f"{error}{error.hint() if meters.fault_count < MOST_FAULTS else ''}")
    meters.raise_any()
    return found


class Problem:
    """`readings` has the meters' `metered` first, and then the forecasts. Other quantities have sizes for sigmas."""

    def __init__(self, binder: Binder, metered: Sequence[Quantity], forecasts: bool, deadline: Deadline) -> None:
        self.binder, self.metered = binder, len(metered)
        self.system: System = binder.system
        system, network = self.system, binder.network
        self.size = self._sizes(metered)
        self.fitter = Fitter(system, Quantities(list(self._tethers()), system.states), deadline)
        self.start = self.fitter.lawful(network.voltages, system.scripted)
        self.loads = Quantities(list(self._loads()), system.states)
        self.voltages = Quantities(list(self._voltages()), system.states)
        self.readings = Quantities(metered, system.states)
        self.unread: list[str] = []  # the elements that have a forecast for want of any reading
        self.part_read: list[str] = []  # and those that have one for what their readings leave open
        self.repeated = 0  # forecasts that follow from others
        if forecasts:
            self._forecast()
        for reading, _, terminals in self._left_open():
            self.fitter.anchors += [self._power(reading.kind, k, ANCHOR_SIGMA * self.size[k]) for k in terminals]

    def _left_open(self) -> Sequence[Quantity]:
        return self.loads.where(
            self.fitter.undetermined(self.readings, self.start, self.loads.slopes(self.start))
        ).listed

    def _sizes(self, metered: Sequence[Quantity]) -> Reals:
        """A terminal is as large as the script or its own readings make it, whichever is more."""
        size, base_kva = self.system.size.copy(), self.binder.network.base_kva
        for reading, _, terminals in metered:
            if reading.kind in POWERS and (own := list(terminals)) and not reading.where.lower().startswith("bus."):
                size[own] = np.maximum(size[own], (abs(reading.value) + reading.sigma) / len(own) / base_kva)
        return size

    def _power(self, kind: str, terminal: int, sigma: float) -> Quantity:
        """The script's, with a sigma that is given per unit."""
        network, term = self.binder.network, self.binder.power(kind, terminal)
        scripted, own = self.system.scripted[terminal] * network.base_kva, network.terminals[terminal]
        value, phase = scripted.real if kind == "p_kw" else scripted.imag, int(network.node_phase[own.node])
        return Quantity(Reading(kind, own.name, phase, None, value, sigma * network.base_kva), [term], [terminal])

    def _tethers(self) -> Iterator[Quantity]:
        network = self.binder.network
        for terminal, size in enumerate(self.size.tolist()):
            yield from (self._power(kind, terminal, size) for kind in POWERS)
        # The powers alone do not hold the level of a network without a source, nor the star point of an idle load.
        for node in range(0 if network.sources else network.size):
            yield Quantity(Reading("v_pu", "", sigma=VOLTAGE_SIZE_PU), [Term({node: 1}, {node: 1}, node)])
        for node in np.flatnonzero(network.admittance.diagonal() == 0).tolist():
            for part in 1, -1j:
                yield Quantity(Reading("v_squared_pu", ""), [Term({node: part}, {network.size: 1}, node)])

    def _loads(self) -> Iterator[Quantity]:
        """The real and then the reactive power of each phase of each element, as a meter would read it.

        A delta is read at its nodes, so what circulates in it, which nothing outside it shows, does not count.
        """
        binder, network = self.binder, self.binder.network
        for terminals in self.system.elements.values():
            currents, own = binder.currents(terminals), [network.terminals[k] for k in terminals]
            closed = len(terminals) > 1 and all(len(form) > 1 for form in currents.values())
            closed = closed and len(currents) == len(terminals) and all(each.other >= 0 for each in own)
            for place in currents if closed else terminals:
                for kind in POWERS:
                    if not closed:
                        yield self._power(kind, place, self.size[place])
                        continue
                    sigma = self.size[terminals].max() * network.base_kva
                    yield binder(Reading(kind, own[0].name, binder.names.node_phase[place], sigma=sigma))

    def _voltages(self) -> Iterator[Quantity]:
        """Each node's magnitude and then its angle."""
        network, names = self.binder.network, self.binder.names
        for node, (bus, phase) in enumerate(zip(names.node_bus, names.node_phase, strict=True)):
            terms = [Term({node: 1}, {node: 1}, node)]
            for kind, size in ("v_pu", VOLTAGE_SIZE_PU), ("angle_deg", ANGLE_SIZE_DEG):
                yield Quantity(Reading(kind, network.buses[bus].name, phase, sigma=size), terms)

    def _forecast(self) -> None:
        system, metered = self.system, self.readings.listed
        read = {terminal for each in metered for terminal in each.terminals}
        self.unread = [name for name, terminals in system.elements.items() if read.isdisjoint(terminals)]
        unread = [terminal for name in self.unread for terminal in system.elements[name]]
        self.readings += (self._power(kind, k, FORECAST_SIGMA * self.size[k]) for k in unread for kind in POWERS)

        left_open: dict[tuple[str, str], dict[int, None]] = {}
        for reading, _, terminals in self._left_open():
            left_open.setdefault((reading.where.lower(), reading.kind), {}).update(dict.fromkeys(terminals))
        summed = {(each.reading.where.lower(), each.reading.kind) for each in metered if each.reading.phase is None}
        added: list[Quantity] = []
        for (name, kind), places in left_open.items():
            forecasts = [self._power(kind, terminal, FORECAST_SIGMA * self.size[terminal]) for terminal in places]
            added += self._unbalance(forecasts) if (name, kind) in summed and len(places) > 1 else forecasts
        self.readings += added
        self.part_read = list(dict.fromkeys(name for name, _ in left_open))

    def _unbalance(self, forecasts: list[Quantity]) -> Iterator[Quantity]:
        """Where a meter gives the sum, only each phase's difference from their mean is forecast."""
        self.repeated += 1
        mean, terminals = np.mean([each.reading.value for each in forecasts]), [f.terminals[0] for f in forecasts]
        for reading, _, own in forecasts:
            terms = [self.binder.power(reading.kind, k, (k in own) - 1 / len(terminals)) for k in terminals]
            named = reading._replace(kind=f"{reading.kind} above mean", value=float(reading.value - mean))
            yield Quantity(named, terms, own)
