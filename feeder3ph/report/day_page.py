"""report.html for a horizon. A section with nothing to show is left out."""

from collections.abc import Iterator

from feeder3ph.report import day_facts, day_figures, facts, history_figure, page
from feeder3ph.report.layout import Layout
from feeder3ph.report.page import folded, paragraph, picture, section, table
from feeder3ph.report.result_page import feeder_map
from feeder3ph.results.day import DayRecord
from feeder3ph.results.record import Record

LOOSENED = "These voltages belong to the nearest schedule, which needs the limits loosened. They are not a solution."


def _telling_step(result: DayRecord) -> tuple[int, str]:
    """The one step that gets a map."""
    if broken := day_facts.violations(result).rows:
        return int(broken[0][0]), "where a limit is missed by most"
    if prices := day_facts.limited(result, "price_p"):
        return max(prices, key=lambda point: point[0])[1], "where the price is highest"
    return min(day_facts.limited(result, "v_pu"), key=lambda point: point[0])[1], "where the voltage is lowest"


def _sections(result: DayRecord) -> Iterator[str]:
    headline = sorted(day_facts.headline(result), key=lambda fact: fact.label != "Gap")
    shown = {fact.label for fact in headline}
    yield page.header(result.status, result.status, result.feeder, paragraph(result.message), page.tiles(headline))
    if violations := table(day_facts.violations(result), "violations.csv"):
        yield section("Limits that were not met", violations)
    if result.warnings:
        yield section("Warnings", page.bullets(result.warnings))
    if result._table("steps")["step"]:
        yield section(
            "Power by source",
            picture(day_figures.power(result), "Power by source at each step"),
            folded("Every step, in kW", table(day_facts.schedule(result), "steps.csv")),
        )
    if result._table("energy")["step"]:
        yield section(
            "Stores and vehicles",
            picture(day_figures.energy(result), "Stored energy"),
            folded("Each one's account", table(day_facts.devices(result), "energy.csv and accounts.csv")),
        )
    if "Voltage" in shown:
        loosened = paragraph(LOOSENED) if result.cost is None else ""
        yield section(
            "Voltage band", loosened, picture(day_figures.voltages(result), "Voltage band, against the limits")
        )
    if controls := table(day_facts.controls(result), "controls.csv"):
        yield section("Taps and capacitors", picture(day_figures.positions(result), "Control positions"), controls)
    if "Price" in shown:
        limits = table(day_facts.binding(result), "binding.csv")
        yield section(
            "Prices",
            paragraph("What one more kW of load would add, at each bus and step."),
            picture(day_figures.prices(result), "Prices by bus and hour"),
            paragraph(
                "A shadow price is what loosening a limit at all those steps saves."
                if limits
                else "No network limit binds."
            ),
            limits,
        )
    if result._table("accounts")["role"]:
        yield section(
            "Settlement",
            paragraph(
                "Each trades at the price across its own terminals, step by step. The operator keeps the remainder."
            ),
            table(day_facts.accounts(result, by_role=True), "accounts.csv"),
            folded("Every participant", table(day_facts.accounts(result, by_role=False), "accounts.csv")),
        )
    if "Voltage" in shown and (layout := Layout.of(result)).index:
        step, why = _telling_step(result)
        yield feeder_map(Record(**result._step(step)), layout, f"This is step {step}, {why}. ")
    rounds = picture(history_figure.convergence(result), "Convergence") if result._table("history")["stage"] else ""
    yield section("Convergence and checks", rounds, page.tiles(facts.checks(result)))


def day_report(result: DayRecord) -> str:
    with page.drawing():
        return page.document(f"{result.feeder}: {result.status}", _sections(result))
