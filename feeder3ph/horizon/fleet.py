"""What ties the steps together, as a linear program: the stores' energy, the vehicles' needs and the controls' moves.

At each step a store has a mode m, and shares c ≤ 1 - m and d ≤ m of its rating at which it charges and discharges. Its
energy gains η c - d / η. With m whole it never does both. A vehicle has a share of its charger's rating, and a control
a position, and the distance that it moves. *Links* tie these to the steps' own variables.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from feeder3ph.horizon.regions import Holds
from feeder3ph.io.day import Day
from feeder3ph.solvers.quadratic import Problem, Writer
from feeder3ph.study.binding.devices import Store, Vehicle
from feeder3ph.support.arrays import Indices, Mask, Reals, Sparse

# A need within this share of a whole number of steps at full power is that number.
WHOLE = 1e-6
# A store that both charges and discharges is a fault once its real energy would pass its capacity by this share.
OVERFLOW, TRACE = 1e-6, 1e-7


class State(NamedTuple):
    """What the steps before a window leave, and what those after it need."""

    stored: Reals  # for each store, a share of its capacity
    final: Reals
    needs_kwh: Reals  # for each vehicle
    positions: Reals | None  # at the step before
    moves: Reals  # for each control, how many are left

    @classmethod
    def first(cls, day: Day) -> "State":
        stores, most = day.devices.stores, np.inf if day.max_moves is None else day.max_moves
        levels = (np.array([getattr(store, name) for store in stores]) for name in ("initial", "final"))
        needs = np.array([vehicle.kwh for vehicle in day.devices.vehicles])
        return cls(next(levels), next(levels), needs, None, np.full(len(day.whole.controls), float(most)))


class Cells(NamedTuple):
    """A store's variables. The first two have a row for each phase that runs on its own."""

    charging: Indices
    discharging: Indices
    mode: Indices


def gain(store: Store, power_kw: Reals, hours: float) -> Reals:
    """What each step adds to a store's energy, as a share of its capacity."""
    return -hours / store.kwh * np.where(power_kw > 0, power_kw / store.discharging, power_kw * store.charging)


def impossible(day: Day) -> Iterator[str]:
    """Why a device cannot do what it must, whatever the network allows."""
    for store in day.devices.stores:
        rate = -sum(offer.p_min_kw for offer in store.offers) * store.charging * day.hours / store.kwh
        if (most := store.initial + rate * day.steps) < store.final - 1e-12:
            yield f"the store {store.name} can charge only to {most:.4g}, short of final = {store.final:g}"
    for car in day.devices.vehicles:
        count, each = car.end - car.first, car.full_kw * day.hours
        if car.kwh > count * each * (1 + WHOLE):
            stay = f"{count} whole step{'s' * (count != 1)} of its stay"
            yield f"the vehicle {car.name} needs {car.kwh:g} kWh, but can draw {count * each:g} in the {stay}"
        elif car.on_off and car.kwh and abs((needed := car.kwh / each) - round(needed)) > WHOLE * needed:
            yield (
                f"the vehicle {car.name} charges on or off, {each:.10g} kWh a step, so it can draw "
                f"{int(needed) * each:.10g} or {int(needed + 1) * each:.10g} kWh, but not {car.kwh:g}"
            )


@dataclass(frozen=True, eq=False)
class Fleet:
    """Costs are in the objective's unit, summed over the steps."""

    day: Day
    window: range
    state: State
    problem: Problem
    owner: Indices  # each variable's device, or -1
    cells: list[Cells]
    positions: Indices  # (controls, steps)
    # Link k: the offer's variable is `rest[k] + (links @ x)[k]`, and its power is `least_kw + width_kw` times that.
    links: Sparse
    rest: Reals
    step: Indices
    offer: Indices
    least_kw: Reals
    width_kw: Reals
    holds: Holds = field(default_factory=dict)

    @classmethod
    def of(cls, day: Day, window: range, state: State, now: int | None = None) -> "Fleet":
        """At the step `now`, the vehicles that arrive later are not known."""
        writer, owners, cells, offer = Writer(), list[int](), [], day.first_offer
        ties = Writer()  # its rows are the links
        linked: list[tuple[int, int, float]] = []

        def link(offer: int, steps: range, rest: float, *terms: tuple[Indices, float]) -> None:
            rows = ties.rows(len(steps))
            linked.extend((step, offer, rest) for step in steps)
            for columns, weight in terms:
                ties.put(rows, columns, weight)

        for number, device in enumerate(day.devices.each):
            if isinstance(device, Store):
                cells.append(_store(writer, day, device, len(window), state.stored[number], state.final[number]))
                for lane, (charging, discharging) in enumerate(zip(*cells[-1][:2], strict=True)):
                    if device.offers[0].steps:
                        link(offer + lane, window, 0.5, (charging, -0.5), (discharging, 0.5))
            elif device.offers[0].steps and (now is None or device.first <= now):
                stay = range(max(device.first, window.start), min(device.end, window.stop))
                shares = _vehicle(writer, day, device, len(stay), state.needs_kwh[number - len(cells)])
                link(offer, stay, 1.0, (shares, -1.0))
            owners += [number] * (writer.size - len(owners))
            offer += len(device.offers)
        positions = _controls(writer, day, len(window), state)
        ties.variables(writer.size)
        step, offers, rest = np.array(linked).reshape(-1, 3).T
        ends = np.array([(each.p_min_kw, each.p_max_kw - each.p_min_kw) for each in day.whole.offers]).reshape(-1, 2)
        owner = np.array(owners + [-1] * (writer.size - len(owners)), int)
        links = ties.build().matrix, rest, step.astype(int), offers.astype(int), *ends[offers.astype(int)].T
        return cls(day, window, state, writer.build(), owner, cells, positions, *links)

    def within(self, lower: Reals, upper: Reals) -> "Fleet":
        """With narrower ranges. A store whose mode is fixed loses the other direction."""
        upper = upper.copy()
        for cells in self.cells:
            upper[cells.charging] *= 1 - lower[cells.mode]
            upper[cells.discharging] *= upper[cells.mode]
        return replace(self, problem=replace(self.problem, lower=lower, upper=upper))

    def fixed(self, chosen: Mask, x: Reals) -> "Fleet":
        return self.within(np.where(chosen, x, self.problem.lower), np.where(chosen, x, self.problem.upper))

    @property
    def modes(self) -> Mask:
        found = np.zeros(len(self.owner), bool)
        found[[mode for cells in self.cells for mode in cells.mode]] = True
        return found

    @property
    def settled(self) -> Mask:
        """The links that have no freedom left."""
        return abs(self.links) @ (self.problem.upper - self.problem.lower) == 0

    def power_kw(self, x: Reals) -> Reals:
        """Of each link's own phase."""
        return self.least_kw + self.width_kw * (self.rest + self.links @ x)

    @cached_property
    def link_owner(self) -> Indices:
        return self.owner[self.links.indices[self.links.indptr[:-1]]]

    @cached_property
    def phases(self) -> Indices:
        """For each device, how many phases follow each of its links."""
        return np.array([len(each.offers) if each.offers[0].balanced else 1 for each in self.day.devices.each], int)

    def devices_kw(self, x: Reals) -> Reals:
        """(steps, devices): each one's power over all its phases."""
        phases, power = self.phases, np.zeros((len(self.window), len(self.phases)))
        np.add.at(power, (self.step - self.window.start, self.link_owner), self.power_kw(x) * phases[self.link_owner])
        return power

    def on_power(self, tolls: Reals) -> tuple[Reals, Reals]:
        """tolls · power, as a weight on each variable and a constant for each link."""
        return (tolls * self.width_kw) @ self.links, tolls * (self.least_kw + self.width_kw * self.rest)

    def netted(self, x: Reals) -> Reals:
        """The same powers, with each store doing only the difference, and its mode set by that."""
        x = x.copy()
        for cells in self.cells:
            net = x[cells.discharging] - x[cells.charging]
            x[cells.charging], x[cells.discharging], x[cells.mode] = (-net).clip(0), net.clip(0), net.sum(axis=0) > 0
        return x

    def both_ways(self, x: Reals) -> Mask:
        """The modes of the stores that gain by charging and discharging at once, at the steps where they do."""
        found = np.zeros(len(x), bool)
        for store, cells, stored in zip(self.day.devices.stores, self.cells, self.state.stored, strict=True):
            charging, discharging = x[cells.charging], x[cells.discharging]
            net, rating = discharging - charging, sum(offer.p_max_kw for offer in store.offers)
            levels = stored + np.cumsum(gain(store, rating * net.mean(axis=0), self.day.hours))
            overflows = (levels.max() > 1 + OVERFLOW) & (np.minimum(charging, discharging).max(axis=0) > TRACE)
            found[cells.mode] = overflows | (np.minimum(net.max(axis=0), -net.min(axis=0)) > OVERFLOW)
        return found & (self.problem.lower < self.problem.upper)


def _store(writer: Writer, day: Day, store: Store, count: int, initial: float, final: float) -> Cells:
    lanes = 1 if store.offers[0].balanced else len(store.offers)
    kw = sum(offer.p_max_kw for offer in store.offers) / lanes
    wear = store.wear_price * kw * day.whole.objective.priced
    charging, discharging = (writer.variables(lanes * count, 0, 1, cost).reshape(lanes, -1) for cost in (0.0, wear))
    mode, floor = writer.variables(count, 0, 1, whole=True), np.full(count, store.reserve)
    floor[-1] = max(final, store.reserve)
    energy, rate = writer.variables(count, floor, 1), kw * day.hours / store.kwh
    before = np.r_[initial, np.zeros(count - 1)]
    rows = writer.rows(count, before, before)
    writer.put(rows, energy)
    writer.put(rows[1:], energy[:-1], -1.0)
    writer.put(rows, charging, -rate * store.charging)
    writer.put(rows, discharging, rate / store.discharging)
    for shares, sign, most in (charging, 1.0, 1.0), (discharging, -1.0, 0.0):
        rows = writer.rows(lanes * count, high=most).reshape(lanes, -1)
        writer.put(rows, shares)
        writer.put(rows, mode, sign)
    return Cells(charging, discharging, mode)


def _vehicle(writer: Writer, day: Day, vehicle: Vehicle, count: int, kwh: float) -> Indices:
    steps = max(kwh, 0.0) / (vehicle.full_kw * day.hours)
    steps = round(steps) if vehicle.on_off else steps
    # With no choice left, the shares are fixed outright, or their multipliers would have no bound.
    if count and not WHOLE / 100 < steps < count * (1 - WHOLE / 10):
        return writer.variables(count, min(steps / count, 1), min(steps / count, 1))
    shares = writer.variables(count, 0, 1, whole=vehicle.on_off)
    writer.put(writer.rows(min(count, 1), steps, steps), shares)
    return shares


def _controls(writer: Writer, day: Day, count: int, state: State) -> Indices:
    low, high = np.repeat(day.whole.ranges, count, axis=1)
    positions = writer.variables(len(low), low, high, whole=True).reshape(-1, count)
    for number in np.flatnonzero(np.isfinite(state.moves)).tolist():
        path, most = positions[number], state.moves[number]
        if state.positions is not None:
            path = np.r_[writer.variables(1, state.positions[number], state.positions[number]), path]
        moves = writer.variables(len(path) - 1, 0, most)
        writer.put(writer.rows(min(len(moves), 1), high=most), moves)
        for sign in (1.0, -1.0) if most else (1.0,):
            rows = writer.rows(len(moves), -np.inf if most else 0.0, 0.0)
            writer.put(rows, np.array([path[1:], path[:-1], moves]), np.array([[sign], [-sign], [-1.0]]))
    return positions
