"""Binds studies to one network, keeping whatever does not depend on the study."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from feeder3ph.network.ability import Ability
from feeder3ph.network.elements import with_loads
from feeder3ph.network.model import Network
from feeder3ph.study import Der, Grid, Study
from feeder3ph.study.binding import controls, limits, ratings
from feeder3ph.study.binding.devices import Devices, Moment, bind_devices
from feeder3ph.study.binding.meter import DEFAULT_PRICE, Boundary, find_boundary, meter
from feeder3ph.study.binding.names import Names
from feeder3ph.study.binding.offers import Generators, available, offers_of, participants, single_ders
from feeder3ph.study.binding.units import doubled_deltas, of_terminal
from feeder3ph.study.case import AngleLimit, Case, VoltageLimits
from feeder3ph.study.faults import Faults
from feeder3ph.study.objectives import OBJECTIVES
from feeder3ph.study.patterns import tapped
from feeder3ph.support.arrays import Reals


@dataclass(frozen=True, eq=False)
class Market:
    """What a MATPOWER case states beside its network. A study may override it."""

    generators: Generators
    bands: Reals  # (buses, 2) the lowest and highest voltage
    kva: Mapping[int, float]  # by branch
    angle_limits: tuple[AngleLimit, ...]


class Binder:
    def __init__(self, network: Network, market: Market | None = None) -> None:
        self.network, self.market = network, market
        self.names = names = Names(network)
        own = {name: group for name, group in names.terminals.items() if group[0].rating_kw is not None}
        units = {name: [of_terminal(names, terminal) for terminal in group] for name, group in own.items()}
        self.generators = market.generators if market else units
        self._boundaries: dict[str | None, Boundary] = {}
        self._networks: dict[tuple[tuple[str, ...], float], Network] = {((), network.load_scale): network}
        self._voltage_limits: tuple[object, VoltageLimits] | None = None

    def bind(self, study: Study, faults: Faults, moment: Moment | None = None) -> tuple[Study, Case]:
        """The checked study with its DERs listed singly, and its case. Raises its faults along with `faults`."""
        names, market, moment = self.names, self.market, moment or Moment()
        generators = self._able(moment.abilities)
        boundary = None if market else self._boundary(study, faults)
        if market:
            _refuse_feeder_keys(study, faults)
        else:
            _check_feeder_keys(study, names, faults)
        about_controls = [] if market else list(controls.check_feeder(study, names, faults))
        metered = meter(names, boundary, study.grid, faults) if boundary else None
        upstream = boundary.upstream if boundary else frozenset()

        ders = single_ders(study, names, generators, faults)
        for index, share in moment.shares.items():
            ders[index] = ders[index][0], available(ders[index][1], share, generators)
        offers = [
            offer
            for key, entry in participants(ders, study.bid, faults)
            for offer in offers_of(entry, key, study.der_price_scale, names, generators, upstream, faults)
        ]
        offers += moment.offers

        bands, singled_out = limits.bus_bands(names, study.limits, market.bands if market else None, faults)
        free = (upstream | {boundary.bus}) - singled_out if boundary else frozenset()
        buses = [bus for bus in range(len(self.network.buses)) if bus not in free]
        flows = limits.flow_limits(names, study.limits, market.kva if market else {}, faults)
        ratio = study.limits.unbalance
        unbalance = tuple(limits.unbalance_limits(names, buses, ratio)) if ratio else ()
        if ratio and not unbalance:
            faults.add(("limits", "unbalance"), "no limited bus has three phases; remove this key")
        faults.raise_any()

        # Prices do not move the voltage limits, so a sweep of them builds the limits once.
        shape = study.limits, study.grid.bus, [(offer.node, offer.other) for offer in offers]
        if self._voltage_limits is None or self._voltage_limits[0] != shape:
            self._voltage_limits = shape, limits.voltage_limits(names, buses, [*self.network.terminals, *offers], bands)
        replaced = () if market else tuple(names.terminals[der.element][0].name for _, der in ders if der.element)
        replaced += moment.replaced
        explicit = replace(study, der=tuple(der for _, der in ders))
        return explicit, Case(
            self._network(replaced, study.load_scale),
            metered,
            tuple(offers),
            self._voltage_limits[1],
            flows,
            market.angle_limits if market else (),
            unbalance,
            OBJECTIVES[study.objective],
            replaced,
            tuple(about_controls)
            if moment.is_step
            else (
                *faults.warnings,
                *(boundary.warnings if boundary else ()),
                *about_controls * (study.horizon is None),
                *self._defaults_taken(study, explicit),
                *limits.cautions(names, flows),
                *ratings.cautions(self._abilities(explicit)),
                *doubled_deltas([*study.der, *study.bid]),
            ),
            limits.own_bands(names, study.limits, market is not None),
        )

    def devices(
        self, study: Study, own: Mapping[str, Mapping[str, float]], abilities: Mapping[str, Ability], faults: Faults
    ) -> Devices:
        """A horizon's stores and vehicles. `own` describes the feeder's storage units."""
        boundary = self._boundary(study, faults)
        explicit = replace(study, der=[der for _, der in single_ders(study, self.names, self.generators, faults)])
        upstream = boundary.upstream if boundary else ()
        return bind_devices(explicit, self.names, self._able(abilities), own, upstream, faults)

    def _able(self, abilities: Mapping[str, Ability]) -> Generators:
        """The feeder's units, of which these are in another state than the file's."""
        changed = {
            name: [
                replace(unit, p_kw=able.p_kw, ability=replace(able, band_kv=(unit.ability or able).band_kv))
                for unit in self.generators[name]
            ]
            for name, able in abilities.items()
            if name in self.generators
        }
        return {**self.generators, **changed} if changed else self.generators

    def _abilities(self, explicit: Study) -> Iterator[tuple[Der, Ability]]:
        for der in explicit.der:
            if der.element and (ability := self.generators[der.element][0].ability):
                yield der, ability

    def _boundary(self, study: Study, faults: Faults) -> Boundary | None:
        name = study.grid.bus
        if name not in self._boundaries and (boundary := find_boundary(self.names, name, faults)):
            self._boundaries[name] = boundary
        return self._boundaries.get(name)

    def _network(self, replaced: tuple[str, ...], load_scale: float | None) -> Network:
        whole = self.network
        key = replaced, whole.load_scale if load_scale is None else load_scale
        if key not in self._networks:
            self._networks = dict(list(self._networks.items())[-3:])  # a sweep of the load would keep them all
            gone = set(replaced)
            terminals = tuple(each for each in whole.terminals if each.name not in gone) if gone else whole.terminals
            self._networks[key] = with_loads(whole, terminals, key[1])
        return self._networks[key]

    def _defaults_taken(self, study: Study, explicit: Study) -> Iterator[str]:
        bare = study == Study(study.feeder)
        if self.market:
            if bare:
                yield "defaults are in use: the generators, costs and limits are the case file's own"
            return
        if bare:
            yield (
                f"defaults are in use: power costs {DEFAULT_PRICE:g} $/kWh at the source, voltages must lie within "
                f"{limits.DEFAULT_VMIN:g}..{limits.DEFAULT_VMAX:g} pu, and there are no DERs"
            )
        elif study.grid.price is None and OBJECTIVES[study.objective].priced:
            yield f"the study gives no grid price: {DEFAULT_PRICE:g} $/kWh is assumed"
        free = [
            der.name
            for der in explicit.der
            if der.element and der.price is None and not der.blocks and not der.quadratic
        ]
        if free and OBJECTIVES[study.objective].priced:
            yield f"{len(free)} of the feeder's own generators, such as {free[0]}, have no price: their power is free"


def _check_feeder_keys(study: Study, names: Names, faults: Faults) -> None:
    competing = (study.der or study.bid or study.storage or study.ev) and OBJECTIVES[study.objective].priced
    if competing and study.grid.price is None and ("grid", "price") not in faults:
        faults.add(("grid", "price"), "is missing; give the $/kWh that the DERs and bids compete with")
    for name, tap in study.taps.items():
        key = "taps", name
        if not tapped({name: tap}, names.branches) and not names.is_control(name, "transformer", key, faults):
            known = [each.split(".", 1)[1] for each in names.branches if each.startswith("transformer.")]
            faults.unknown(key, "transformer in service called", name, known)


def _refuse_feeder_keys(study: Study, faults: Faults) -> None:
    for key, given, instead in [
        (("grid",), study.grid != Grid(), "its generators supply everything"),
        (("horizon",), study.horizon, "a day is planned on an OpenDSS feeder, and `sweep` solves steps one by one"),
        (("taps",), study.taps, "set the ratio in its branch matrix"),
        (("limits", "amps"), study.limits.amps, "use [limits.kva]"),
        (("limits", "ratings"), study.limits.ratings, "its rateA limits always hold"),
    ]:
        if given:
            faults.add(key, f"does not apply to a MATPOWER case; {instead}")
