"""A starter study as TOML. Every example behind a `#` uses the feeder's own names, so that it works once uncovered."""

import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import asdict

from feeder3ph.cli.starter.plan import Plan
from feeder3ph.io.inputs import Inputs
from feeder3ph.report.wording import counted, printable
from feeder3ph.study import Ev, Storage

Quote = Callable[[str], str]
WIDTH = 110
REMARK_COLUMN = 30


def _quoted(text: str, plain_ascii: bool) -> str:
    def spelt(letter: str) -> str:
        if letter in '"\\':
            return "\\" + letter
        if letter.isprintable() and (letter.isascii() or not plain_ascii):
            return letter
        return f"\\u{ord(letter):04X}" if ord(letter) < 0x10000 else f"\\U{ord(letter):08X}"

    return f'"{"".join(map(spelt, text))}"'


def _prose(text: str) -> list[str]:
    plain = printable(text).encode("ascii", "backslashreplace").decode()
    return textwrap.wrap(plain, WIDTH, initial_indent="# ", subsequent_indent="# ")


def _line(setting: str, remark: str) -> str:
    return f"{setting:<{REMARK_COLUMN}}  # {remark}"


def _limits(plan: Plan, quote: Quote) -> Iterator[str]:
    limits = plan.study.limits
    yield from ("", "[limits]", *(line for note in plan.notes for line in _prose(note)))
    if limits.vmin is not None:
        yield _line(f"vmin = {limits.vmin:g}", "per unit")
        yield f"vmax = {limits.vmax:g}"
    for name, band in limits.bus.items():
        sides = ", ".join(f"{side} = {value:g}" for side, value in asdict(band).items() if value is not None)
        yield f"bus.{name if re.fullmatch('[A-Za-z0-9_-]+', name) else quote(name)} = {{ {sides} }}"
    for name, kva in limits.kva.items():
        yield f"kva.{quote(name)} = {kva}"


def _limit_examples(plan: Plan, inputs: Inputs, quote: Quote) -> Iterator[str]:
    network, limits = inputs.case.network, plan.study.limits
    if buses := [bus.name for bus in network.buses if bus.name not in limits.bus]:
        yield _line(f"# bus.{quote(buses[-1])} = {{ vmin = 0.9, vmax = 1.1 }}", "one bus's own limits")
    series = (each for each in network.branches if len(set(network.node_bus[each.nodes].tolist())) > 1)
    if branch := next((each for each in series if each.name not in limits.kva), None):
        kva = 2000 if inputs.feeder else round(network.base_kva)
        yield _line(f"# kva.{quote(branch.name)} = {kva}", "on each phase, at both ends")
        if inputs.feeder:
            yield _line(f"# amps.{quote(branch.name)} = 400", "on each phase")
            yield _line("# ratings = true", "keep to the ampere ratings in the feeder file")


def _controls(plan: Plan, inputs: Inputs) -> Iterator[str]:
    network = inputs.case.network
    regulators = sum(not name.startswith("capacitor.") for name in network.automatic)
    banks = sum(branch.name.startswith("capacitor.") for branch in network.branches)
    if regulators or banks:
        yield from ("", "# The feeder's controls are frozen as they are at its own load, unless this frees them.")
        yield "# [controls]"
    if regulators:
        yield _line("# taps = true", f"decide the taps of {counted(regulators, 'regulator')}, or list some by name")
    if banks:
        yield _line("# capacitors = true", f"decide the steps of {counted(banks, 'capacitor')}, or list some")
    if (regulators or banks) and plan.study.horizon:
        yield _line("# max_moves = 8", "positions that each may move in the day")
    if network.automatic:
        yield _line("# settle = true", "those that are not decided act at the study's load")


def _feeder(plan: Plan, inputs: Inputs, quote: Quote) -> Iterator[str]:
    network, meter, study = inputs.case.network, inputs.case.meter, plan.study
    assert meter
    yield from ("", "[grid]", _line(f"price = {study.grid.price}", "$/kWh, or one for each phase: [0.1, 0.12, 0.11]"))
    yield _line(f"# bus = {quote(meter.bus)}", "where power is metered; voltage limits hold downstream of it")
    yield _line("# q_price = 0.01", "$/kvarh")
    yield _line("# import_max_kw = 5000", "over all phases")
    yield "# export_max_kw = 0"
    yield from _limits(plan, quote)
    yield from _limit_examples(plan, inputs, quote)
    if len(meter.nodes) == 3 and len(network.buses) > 1:
        yield _line("# unbalance = 0.02", "negative- over positive-sequence voltage")
    yield from _controls(plan, inputs)
    if windings := [each.name.partition(".")[2] for each in network.branches if each.name.startswith("transformer.")]:
        yield from ("", "# Taps stay where the feeder's controls settle, unless they are set here.", "# [taps]")
        yield _line(f"# {quote(windings[0])} = 1.0", "winding 2, per unit")
    if study.der:
        yield from ("", "# These DERs are made up: put your own in their place. Powers are for each phase.")
    for number, der in enumerate(study.der):
        yield from [""] * bool(number) + ["[[der]]", f'name = "{der.name}"']
        first = (lambda setting, _: setting) if number else _line
        yield first(f"bus = {quote(str(der.bus))}", 'every phase of the bus, or "BUS.1.3" for some')
        if der.conn:
            yield _line(f'conn = "{der.conn}"', "this bus is ungrounded")
        yield f"p_max_kw = {der.p_max_kw:g}"
        yield first(f"q_max_kvar = {der.q_max_kvar:g}", "either sign")
        yield first(f"price = {der.price}", "$/kWh")
        if number == 0:
            yield _line(f"# kva = {der.p_max_kw:g}", "an inverter's rating")
            yield _line("# power_factor = 0.9", "the lowest allowed")
            yield _line("# balanced = true", "every phase runs alike")
    for kind in dict.fromkeys(each.name.partition(".")[0] for each in network.terminals if each.rating_kw):
        if kind == "storage" and study.horizon:
            yield from ("", "# The feeder's own storage elements hold their output, unless they are planned.")
            yield from ("# [[storage]]", '# element = "storage.*"')
            continue
        yield from ("", f"# The feeder's own {kind} elements hold their output, unless they are made DERs.")
        yield from ("# [[der]]", f'# element = "{kind}.*"', "# price = 0")


def _day(plan: Plan, quote: Quote) -> Iterator[str]:
    if (horizon := plan.study.horizon) is None:
        return
    yield from ("", "# The day. Its keys are described in docs/day.md.", "[horizon]", f"steps = {horizon.steps}")
    yield f"minutes = {horizon.minutes:g}"
    if horizon.loadshapes:
        yield _line(f'loadshapes = "{horizon.loadshapes}"', "each load follows its own shape in the feeder")
        yield _line("start = 0", "the hour of those shapes at which the day begins")
    yield from _prose(
        "These profiles are made up. Each has a value for every step, which replaces the study's own. To read them "
        'from a CSV file with a step or time column, put profiles = "day.csv" in place of them.'
    )
    for column, values in horizon.profiles.items():
        rows = (", ".join(f"{value:g}" for value in values[first : first + 12]) for first in range(0, len(values), 12))
        yield from (f'profiles."{column}" = [', *(f"  {row}," for row in rows), "]")

    def entry(table: str, device: Storage | Ev) -> list[str]:
        place = f'name = "{device.name}"', f"bus = {quote(str(device.bus))}"
        return [f"[[{table}]]", *place, *['conn = "delta"'] * bool(device.conn)]

    for store in plan.study.storage:
        yield from ("", "# The store and the vehicle are made up too.", *entry("storage", store))
        yield _line(f"p_max_kw = {store.p_max_kw:g}", "for each phase, charging or discharging")
        yield _line(f"kwh = {store.kwh:g}", "over all phases")
        yield _line("efficiency = 0.95", "one way")
        yield _line("initial = 0.5", "a share of kwh; it ends the day with at least as much")
        yield _line("# reserve = 0.1", "it never holds less")
        yield _line("# wear_price = 0.01", "$/kWh discharged")
    for car in plan.study.ev:
        yield from ("", *entry("ev", car), _line(f"max_kw = {car.max_kw:g}", "for each phase"))
        yield _line(f"kwh = {car.kwh:g}", "what it must draw")
        yield from (_line(f"arrive = {car.arrive:g}", "hours after the start"), f"depart = {car.depart:g}")


def _case(plan: Plan, inputs: Inputs, quote: Quote) -> Iterator[str]:
    yield from _limits(plan, quote)
    yield from ("# vmin = 0.9", _line("# vmax = 1.1", "per unit; these replace every bus's own"))
    yield from _limit_examples(plan, inputs, quote)
    yield from ("", "# The case's generators are dispatched at its own costs and limits, unless they are changed here.")
    yield from ("# [[der]]", f"# element = {quote(str(inputs.study.der[0].element))}", _line("# price = 0.03", "$/kWh"))


def _participants(plan: Plan, inputs: Inputs, quote: Quote) -> Iterator[str]:
    network = inputs.case.network
    if plan.study.der:
        site = plan.study.der[0]
        bus, kw, delta = str(site.bus), site.p_max_kw, site.conn
    elif inputs.case.meter:
        bus, kw, delta = inputs.case.meter.bus, 10, None
    else:
        bus, kw, delta = network.buses[-1].name, network.base_kva / 100, None
    place = [f"# bus = {quote(bus)}", *['# conn = "delta"'] * bool(delta)]
    yield from ("", "# A stepped offer, in [kW, $/kWh] at rising prices.", "# [[der]]", '# name = "engine"', *place)
    yield f"# blocks = [[{kw:g}, 0.07], [{kw:g}, 0.13]]"
    yield from ("", "# Demand that is served where power costs less than it bids.", "# [[bid]]", '# name = "pumps"')
    yield from (*place, f"# max_kw = {kw:g}", "# price = 0.15")


def render(plan: Plan, inputs: Inputs, feeder: str, plain_ascii: bool) -> str:
    """`plain_ascii` escapes every other letter, for a stream whose encoding is not ours to choose."""

    def quote(text: str) -> str:
        return _quoted(text, plain_ascii)

    scaling = "multiplies the loads" + ", in place of the file's LoadMult" * bool(inputs.feeder)
    profiles = plan.study.horizon.profiles if plan.study.horizon else {}
    lines = [
        *_prose(f"A starter study of {inputs.case.network.name}. Every key is described in feeder3ph's docs/study.md."),
        "# A key behind a # is an example: remove the # to use it.",
        "",
        _line(f"feeder = {quote(feeder)}", "a path, taken from this file's folder, or a bundled name"),
        *[_line("# load_scale = 0.8", scaling)] * ("load_scale" not in profiles),
        _line("# der_price_scale = 1.2", "multiplies every DER's cost"),
        _line('# objective = "losses"', 'instead of "cost"'),
        _line('# der_file = "ders.csv"', "more DERs, one a row, with their keys as columns"),
        *(_feeder if inputs.feeder else _case)(plan, inputs, quote),
        *_day(plan, quote),
        *_participants(plan, inputs, quote),
    ]
    return "\n".join(lines) + "\n"
