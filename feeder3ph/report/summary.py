"""The summary of a result for the terminal."""

import textwrap

from feeder3ph.report import day_facts, facts
from feeder3ph.report.facts import Fact, Listing
from feeder3ph.report.wording import printable
from feeder3ph.results.day import DayRecord
from feeder3ph.results.record import Record, Tabled

WIDTH = 100
MOST_ROWS, MOST_STEPS = 12, 24  # of one table, and of a schedule
MOST_CONTROLS = 30


def _wrapped(text: str, first: str = "") -> list[str]:
    indent = " " * len(first)
    return textwrap.wrap(printable(text), WIDTH, initial_indent=first, subsequent_indent=indent, break_on_hyphens=False)


def fact_lines(listed: list[Fact]) -> list[str]:
    return [f"  {label:<12} {value}" + (f"  ({remark})" if remark else "") for label, value, remark in listed]


def table_lines(title: str, listing: Listing, file: str, most: int = MOST_ROWS) -> list[str]:
    if not listing.rows:
        return []
    shown = [listing.header, *listing.rows[:most]]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = [title]
    for row in shown:
        cells = (cell.ljust(widths[k]) if k < listing.names else cell.rjust(widths[k]) for k, cell in enumerate(row))
        lines.append(("  " + "  ".join(cells)).rstrip())
    if (more := len(listing.rows) - most) > 0:
        lines.append(f"  ... and {more:,} more, in the table `{file}`")
    return lines


def summary(result: Record) -> str:
    """The verdict first, then what an engineer asks next. No final newline."""
    if isinstance(result, DayRecord):
        return _of_day(result)
    each_phase = len(result._table("dispatch")["der"]) <= MOST_ROWS
    binding = table_lines("Binding network limits", facts.binding(result), "binding")
    # Without multipliers the table is empty whether or not a limit binds.
    if not binding and any(price is not None for price in result._table("nodes")["price_p"]):
        binding = ["No network limit binds."]
    blocks = [
        fact_lines(facts.headline(result)),
        table_lines("Limits that were not met", facts.violations(result), "violations"),
        binding,
        table_lines("Taps and capacitors", facts.controls(result), "controls", MOST_CONTROLS),
        table_lines(f"Dispatch: {facts.dispatch_total(result)}", facts.dispatch(result, each_phase), "dispatch"),
        table_lines("Settlement", facts.accounts(result, by_role=True), "settlement"),
        fact_lines(facts.checks(result)),
    ]
    return framed(result, blocks)


def _of_day(result: DayRecord) -> str:
    blocks = [
        fact_lines(day_facts.headline(result)),
        table_lines("Limits that were not met", day_facts.violations(result), "violations"),
        table_lines("Binding network limits", day_facts.binding(result), "binding"),
        table_lines("Schedule, in kW given to the feeder", day_facts.schedule(result), "steps", MOST_STEPS),
        table_lines("Stores and vehicles", day_facts.devices(result), "energy"),
        table_lines("Taps and capacitors", day_facts.controls(result), "controls"),
        table_lines("Settlement", day_facts.accounts(result, by_role=True), "accounts"),
        fact_lines(facts.checks(result)),
    ]
    return framed(result, blocks)


def framed(result: Tabled, blocks: list[list[str]]) -> str:
    """Blocks of lines, between a result's verdict and its warnings."""
    verdict = [f"{result.status.upper()}  {result.feeder}".rstrip(), *_wrapped(result.message)]
    warnings = [line for warning in result.warnings for line in _wrapped(warning, "Warning: ")]
    return "\n\n".join("\n".join(map(printable, block)) for block in (verdict, *blocks, warnings) if block)
