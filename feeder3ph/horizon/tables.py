"""A schedule's verification and its tables. A step is verified as a snapshot is, and a device from its dispatch."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from feeder3ph.certify.polish import Polished
from feeder3ph.certify.verdict import adrift_warning, band_warning
from feeder3ph.certify.verify import Operation, operate
from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.program import Kind
from feeder3ph.horizon.steps import Steps
from feeder3ph.io.day import Day
from feeder3ph.market import limits
from feeder3ph.network.controls import Position
from feeder3ph.network.ports import terminal_voltages
from feeder3ph.network.powerflow import PowerFlowError
from feeder3ph.results import tables
from feeder3ph.results.day import day_table
from feeder3ph.results.record import Table, table
from feeder3ph.study.binding.devices import Store
from feeder3ph.support.arrays import Complexes, Reals

# How far a device may miss its energy, as a share of it; and its direction or its rating, as a share of that.
DEVICE_TOLERANCE = 5e-6


class Seen(NamedTuple):
    """One step in the verifying power flow."""

    operation: Operation  # without its readings
    load_scale: float
    positions: tuple[Position, ...]
    fixed_kw: tuple[float, float]  # what the loads draw, and what the generators that are not dispatched give
    v_pu: tuple[float, float]  # the lowest and highest that is limited
    tables: dict[str, Table]
    warnings: tuple[str, ...]
    out_of_band: list[str]  # a warning, in words that differ from step to step


def look(steps: Steps, number: int, priced: bool) -> Seen | None:
    """The step where it stands, or None without a power flow. Where it breaks limits, the tables say which.

    Its model is let go, which makes room for its tables.
    """
    step = steps.held.pop(number)
    model, point, multipliers = step.model, step.point, step.multipliers()
    if model.case.controls:
        multipliers = multipliers[model.program.kind != Kind.CONTROL]
        model = steps.frame.model(model.case.held(point.positions.round().astype(int)))
    try:
        operation = operate(model, model.offers.power(point.variables), step.voltages())
    except PowerFlowError:
        return None
    # A device's own range is not what holds its power, and the split of that price has no meaning.
    on_devices = (model.offers.owner >= steps.day.first_offer) & (model.offers.span.sum(axis=0).real != 0)
    guess = Guess(point.variables, operation.voltages, multipliers)
    optimum = Polished("", True, guess, point.on_bounds * ~on_devices / model.unit) if priced else None
    found = tables.operation_tables(model, operation, optimum)
    found.pop("controls", None)
    found["violations"] = table("violations", limits.violations(operation))
    network, fixed = model.network, [0.0, 0.0]
    for terminal, across in zip(network.terminals, abs(terminal_voltages(network, operation.voltages)), strict=True):
        drawn = sum(
            s.real * across**power * (network.load_scale if scales else 1) for s, power, scales in terminal.terms
        )
        fixed[terminal.rating_kw is not None] += float(drawn) * network.base_kva
    volts = operation.readings["voltage"]
    limited = volts.value[np.isfinite(volts.low)] if np.isfinite(volts.low).any() else np.full(1, np.nan)
    ends, light = (float(limited.min()), float(limited.max())), replace(operation, readings={})
    warnings = (*model.case.warnings, *adrift_warning(model)), band_warning(network, operation)
    return Seen(light, network.load_scale, network.positions, (fixed[0], -fixed[1]), ends, found, *warnings)


def _by_device(day: Day, seen: Sequence[Seen]) -> Iterator[tuple[Any, Reals]]:
    """Each device, with its (steps, phases) of kW."""
    power: Complexes = np.array([each.operation.power_kva for each in seen])
    first = day.first_offer
    for device in day.devices.each:
        yield device, power[:, first : (first := first + len(device.offers))].real


def _energy_kwh(device: Any, kw: Reals, hours: float) -> Reals:
    """After each step: what a store holds, or what a vehicle has drawn."""
    if not isinstance(device, Store):
        return 0.0 - hours * np.cumsum(kw.sum(axis=1))
    taken = kw.clip(0).sum(axis=1) / device.discharging + kw.clip(None, 0).sum(axis=1) * device.charging
    return device.initial * device.kwh - hours * np.cumsum(taken)


def faults(day: Day, seen: Sequence[Seen]) -> Iterator[str]:
    """The rules across steps that a schedule breaks. Nothing here reads the fleet's program."""
    for device, kw in _by_device(day, seen):
        kwh, rating = _energy_kwh(device, kw, day.hours), -device.offers[0].p_min_kw or 1.0
        if isinstance(device, Store):
            share = kwh / device.kwh
            missed = [share.max() - 1, device.reserve - share.min(), device.final - share[-1]]
            missed.append(np.minimum(kw.max(axis=1), -kw.min(axis=1)).max() / rating)
        else:
            missed = [abs(kwh[-1] - device.kwh) / max(device.kwh, rating * day.hours)]
            missed.append(device.on_off * np.minimum(abs(kw), abs(kw + rating)).max() / rating)
        if max(missed) > DEVICE_TOLERANCE:
            yield f"{device.name} misses its energy or its way of running by {max(missed):.1e}"
    paths = np.array([[each.position for each in step.positions] for step in seen])
    if day.max_moves is not None and abs(np.diff(paths, axis=0)).sum(axis=0).max(initial=0) > day.max_moves:
        yield "a control moves more than max_moves"


def stacked(seen: Sequence[Seen | None], names: Sequence[str]) -> dict[str, Table]:
    """These tables of all steps, one below the other, with the step as their first column."""
    found: dict[str, dict[str, list[Any]]] = {}
    for number, step in enumerate(seen):
        for name in names:
            if step and (part := step.tables.get(name)):
                whole = found.setdefault(name, {"step": []})
                whole["step"] += [number] * len(next(iter(part.values())))
                for column, values in part.items():
                    whole.setdefault(column, []).extend(values)
    return dict(found)


def day_tables(day: Day, seen: Sequence[Seen]) -> tuple[dict[str, Table], float]:
    """All tables of a verified schedule, and its cost."""
    found, hours, energy = stacked(seen, [*dict.fromkeys(name for each in seen for name in each.tables)]), day.hours, []
    kinds = {device.name: "storage" if isinstance(device, Store) else "ev" for device in day.devices.each}
    totals, wear = {kind: np.zeros(day.steps) for kind in ("storage", "ev")}, {}
    for device, kw in _by_device(day, seen):
        net, kwh = kw.sum(axis=1), _energy_kwh(device, kw, hours)
        totals[kinds[device.name]] += net
        if isinstance(device, Store) and day.whole.objective.priced:
            wear[device.name] = device.wear_price * kw.clip(0).sum(axis=1)
        values = zip(net.tolist(), kwh.tolist(), (kwh / device.kwh if device.kwh else kwh + 1).tolist(), strict=True)
        energy += [(step, device.name, kinds[device.name], *each) for step, each in enumerate(values)]
    found["energy"] = day_table("energy", sorted(energy, key=lambda row: row[0]))

    costs, rows = hours * (np.array([each.operation.cost for each in seen]) + sum(wear.values())), []
    for k, (operation, _, _, (load, given), ends, *_) in enumerate(seen):
        offered = float(operation.power_kva[: day.first_offer].real.sum())
        supplied = (
            float(operation.metered_kva.real.sum()),
            offered,
            given,
            float(totals["storage"][k]),
            float(totals["ev"][k]),
        )
        when = day.horizon.start + k * hours, day.profiles.times[k] if day.profiles.times else None
        rows.append((k, *when, float(costs[k]), *supplied, -load, load - sum(supplied), *ends))
    found["steps"] = day_table("steps", rows)
    found["controls"] = day_table("controls", [(k, *each) for k, step in enumerate(seen) for each in step.positions])
    if trades := found.get("settlement"):
        found["accounts"] = _accounts(trades, kinds, wear, hours)
    return found, float(costs.sum())


def _accounts(trades: Table, kinds: dict[str, str], wear: dict[str, Reals], hours: float) -> Table:
    """The day's totals. The devices' rows of the settlement get their roles and their wear on the way."""
    accounts: dict[tuple[str, str], list[float]] = {}
    for row, (step, name, role) in enumerate(zip(trades["step"], trades["participant"], trades["role"], strict=True)):
        if role in ("der", "bid") and name in kinds:
            trades["role"][row] = role = kinds[name]
            trades["cost"][row] = float(wear[name][step]) if name in wear else 0.0
            trades["surplus"][row] = trades["payment"][row] and trades["payment"][row] - trades["cost"][row]
        elif role == "der" and (name, "bid") in accounts:  # a bid of nothing looks like a DER
            trades["role"][row] = role = "bid"
        kw, *money = (np.nan if (value := trades[key][row]) is None else value for key in ("p_kw", "payment", "cost"))
        account = accounts.setdefault((name, role), [0.0] * 4)
        account[:] = (
            total + hours * part for total, part in zip(account, (max(kw, 0), max(-kw, 0), *money), strict=True)
        )
    return day_table("accounts", [(*key, *sums, sums[2] - sums[3]) for key, sums in accounts.items()])
