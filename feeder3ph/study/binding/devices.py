"""Stores and vehicles: offers without a price, whose energy ties the steps of a horizon together."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from feeder3ph.network.ability import Ability
from feeder3ph.study import Der, Ev, Horizon, Storage, Study
from feeder3ph.study.binding.names import Names
from feeder3ph.study.binding.offers import Generators
from feeder3ph.study.binding.ratings import cautions, named, narrowed
from feeder3ph.study.binding.units import Unit, at_bus
from feeder3ph.study.case import Offer
from feeder3ph.study.faults import Faults, Key, shown

DEFAULTS = {"efficiency": 0.95, "initial": 0.5, "reserve": 0.0}  # of a store that the feeder does not describe
# A time within this share of a step of its edge is on it, as 7.3333 hours is for steps of 20 minutes.
ON_EDGE = 1e-3


@dataclass(frozen=True)
class Store:
    """Energies are shares of `kwh`."""

    name: str
    offers: tuple[Offer, ...]
    kwh: float
    charging: float  # efficiencies
    discharging: float
    initial: float
    final: float
    reserve: float
    wear_price: float


@dataclass(frozen=True)
class Vehicle:
    name: str
    offers: tuple[Offer, ...]
    kwh: float
    first: int  # the first step in which it can charge, and so the first at which it is known
    end: int  # the step after its last
    on_off: bool

    @property
    def full_kw(self) -> float:
        return -sum(offer.p_min_kw for offer in self.offers)


@dataclass(frozen=True)
class Devices:
    stores: tuple[Store, ...] = ()
    vehicles: tuple[Vehicle, ...] = ()
    replaced: tuple[str, ...] = ()  # the feeder's own storage units among them
    warnings: tuple[str, ...] = ()

    @property
    def each(self) -> tuple[Store | Vehicle, ...]:
        return *self.stores, *self.vehicles

    @property
    def offers(self) -> list[Offer]:
        return [offer for device in self.each for offer in device.offers]


@dataclass(frozen=True)
class Moment:
    """What a horizon adds to the binding of a study."""

    offers: Sequence[Offer] = ()  # the devices'
    replaced: tuple[str, ...] = ()
    abilities: Mapping[str, Ability] = field(default_factory=dict)  # of the feeder's units, where they have changed
    shares: Mapping[int, float] = field(default_factory=dict)  # how much of each DER is available, by its index
    is_step: bool = False  # then what holds for the whole horizon is not warned of again


def unplugged(offer: Offer) -> Offer:
    return replace(offer, p_min_kw=0.0, steps=())


def _offer(name: str, unit: Unit, low: float, high: float, balanced: bool, **more: Any) -> Offer:
    steps = ((high - low, 0.0),) if high > low else ()
    return Offer(
        name, unit.phase, unit.node, unit.other, 0.0 + low, steps, balanced=balanced, nominal=unit.nominal, **more
    )


def _store(entry: Storage, units: list[Unit], own: Mapping[str, float], key: Key, faults: Faults) -> Store:
    """`own` has the values of the feeder's element, if it is one. The study may lower its ratings, not raise them."""
    given = {name: value for name, value in vars(entry).items() if value is not None}
    values = {**DEFAULTS, **own, **given}
    p_kw, kva = (min(values.get(name, math.inf), own.get(name, math.inf)) for name in ("p_max_kw", "kva"))
    reach = min(values.get("q_max_kvar", kva if kva < math.inf else 0.0), kva)
    ranges = {
        "q_min_kvar": 0.0 - min(reach, own.get("absorbs", reach)),
        "q_max_kvar": min(reach, own.get("gives", reach)),
    }
    name, p_kw, balanced = values["name"], min(p_kw, kva), entry.balanced and len(units) > 1
    offers = [
        _offer(name, unit, -p_kw, p_kw, balanced, kva=kva if 0 < kva < math.inf else None, **ranges) for unit in units
    ]
    if units and (able := units[0].ability):
        able = replace(able, regions=tuple(region for region in able.regions if narrowed(offers[0], region)))
        offers = [replace(offer, ability=able) for offer in offers]
    if not (values["kwh"] > 0 and min(own.get("in", 1), own.get("out", 1)) > 0):
        faults.add(key, "its kWhRated and efficiencies in the feeder must be above 0")
    if values["initial"] < values["reserve"]:
        faults.add((*key, "initial"), f"{values['initial']:g} is below the reserve, {values['reserve']:g}; lower that")
    charging, discharging = (given.get("efficiency", own.get(way, values["efficiency"])) for way in ("in", "out"))
    levels = values["initial"], values.get("final", values["initial"]), values["reserve"]
    return Store(name, tuple(offers), values["kwh"], charging, discharging, *levels, entry.wear_price)


def _vehicle(entry: Ev, units: list[Unit], horizon: Horizon) -> Vehicle:
    hours = horizon.minutes / 60
    first = min(max(math.ceil(entry.arrive / hours - ON_EDGE), 0), horizon.steps)
    end = horizon.steps if entry.depart is None else min(math.floor(entry.depart / hours + ON_EDGE), horizon.steps)
    offers = tuple(_offer(entry.name, unit, -entry.max_kw, 0.0, len(units) > 1) for unit in units)
    return Vehicle(entry.name, offers, entry.kwh, first, max(first, end), entry.on_off)


def _single_stores(study: Study, names: Names, known: Collection[str], faults: Faults) -> list[tuple[Key, Storage]]:
    """An element's own entry overrides that of its class."""
    stores: dict[object, tuple[Key, Storage]] = {}
    claimed = {entry.element.lower() for entry in study.storage if entry.element}
    for index, entry in enumerate(study.storage):
        key = "storage", index
        if entry.element is None:
            stores[key] = key, entry
            continue
        group = entry.element.endswith("*")
        for element in names.matching(entry.element, known, "storage unit", (*key, "element"), faults):
            if group and element in claimed:
                continue
            if element in stores:
                faults.add((*key, "element"), f"{element} is already a store; keep one entry for it")
            member = f"{entry.name}.{element.split('.', 1)[-1]}" if entry.name else element
            stores[element] = key, replace(entry, element=element, name=member if group else entry.name or element)
    return list(stores.values())


def bind_devices(
    study: Study,
    names: Names,
    generators: Generators,
    own: Mapping[str, Mapping[str, float]],
    upstream: Collection[int],
    faults: Faults,
) -> Devices:
    """`study` lists its DERs singly. `own` describes the feeder's storage units, by the keys of a [[storage]]."""
    assert study.horizon is not None
    used = {(name or "").casefold() for name in (*(der.name for der in study.der), *(bid.name for bid in study.bid))}
    known = [name for name in own if name in generators]
    listed: list[tuple[Key, Any]] = _single_stores(study, names, known, faults)
    if endless := [der.element for der in study.der if der.element in known]:
        cause = f"as a DER, {named(endless)} would run at every step whatever its energy"
        faults.add(("der",), f"{cause}; over a horizon, name it as the element of a [[storage]] instead")
    listed += [(("ev", index), entry) for index, entry in enumerate(study.ev)]
    stores, vehicles, replaced = [], [], []
    for key, entry in listed:
        if key in faults:
            continue
        element = getattr(entry, "element", None)
        units = (
            generators[element] if element else at_bus(names, entry.bus, entry.conn == "delta", (*key, "bus"), faults)
        )
        if entry.name.casefold() in used:
            faults.add((*key, "name"), f"another participant is called {shown(entry.name)}; give each its own name")
        used.add(entry.name.casefold())
        if units and names.node_bus[units[0].node] in upstream:
            cause = f"{entry.name} is upstream of the metered bus, where its power would not be paid for"
            faults.add((*key, "bus"), f"{cause}; move it, or meter a bus nearer the source")
        if isinstance(entry, Ev):
            vehicles.append(_vehicle(entry, units, study.horizon))
        else:
            stores.append(_store(entry, units, own.get(element or "", {}), key, faults))
            replaced += [element] if element else []
    warnings = []
    if idle := [name for name in known if name not in replaced]:
        warnings.append(
            f"{len(idle)} of the feeder's storage units, such as {idle[0]}, keep the file's output at every step, "
            'whatever their energy; to plan them, add a [[storage]] with element = "storage.*"'
        )
    if idling := [name for name in replaced if own[name]["idling_kw"]]:
        warnings.append(f"{named(idling)}: %IdlingkW is left out of the plan, its energy and its cost")
    warnings += cautions((Der(), able) for store in stores for offer in store.offers[:1] if (able := offer.ability))
    length = study.horizon.steps * study.horizon.minutes / 60
    if late := [entry.name for entry in study.ev if (entry.depart or 0) > length * (1 + 1e-9)]:
        warnings.append(
            f"{len(late)} of the vehicles, such as {late[0]}, depart after the horizon, and are charged within it"
        )
    return Devices(tuple(stores), tuple(vehicles), tuple(replaced), tuple(warnings))
