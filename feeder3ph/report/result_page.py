"""report.html for one result. A section with nothing to show is left out."""

from collections.abc import Iterator

from feeder3ph.report import facts, history_figure, market_figures, network_figures, page
from feeder3ph.report.layout import Layout
from feeder3ph.report.map_section import map_section
from feeder3ph.report.page import folded, paragraph, picture, section, table
from feeder3ph.report.wording import fixed
from feeder3ph.results.record import Record

LOOSENED = "These voltages belong to the nearest dispatch, which needs the limits loosened. They are not a solution."


def _readouts(result: Record) -> dict[str, list[str]]:
    lines: dict[str, list[str]] = {}
    for point in facts.limited_points(result):
        price = "" if point["price_p"] is None else f", {fixed(point['price_p'], 4)} {result._objective.price_unit}"
        lines.setdefault(point["bus"], []).append(f"{facts.phase_of(point)}: {fixed(point['v_pu'], 4)} pu{price}")
    return lines


def feeder_map(result: Record, layout: Layout, when: str = "") -> str:
    phases = list(facts.by_phase(facts.priced_points(result)))
    views: dict[str, tuple[str, str | None]] = {"Price": ("price", None)} if phases else {}
    if len(phases) > 1:
        views |= {f"Price, phase {phase}": ("price", phase) for phase in phases[:3]}
    voltages = facts.by_phase(facts.limited_points(result))
    if len(voltages) > 1:
        views |= {"Lowest voltage": ("voltage", None), "Highest voltage": ("highest voltage", None)}
    else:
        views["Voltage" if voltages else "Buses"] = "voltage", None
    figures = {title: network_figures.feeder_map(result, layout, *view) for title, view in views.items()}
    grey = when + "Grey ones lack the phase, or have no voltage limits, as above the meter."
    return map_section(layout, figures, _readouts(result), grey, LOOSENED if voltages and result.cost is None else "")


def _market(result: Record) -> Iterator[str]:
    if facts.priced_points(result):
        yield section(
            "Price components",
            paragraph("What one more kW of load would add, at each bus: energy, plus loss, voltage and congestion."),
            picture(market_figures.price_components(result), "Price components by phase"),
        )
        network = table(facts.binding(result), "binding.csv")
        yield section(
            "Binding limits",
            paragraph("A shadow price is what loosening a limit saves." if network else "No network limit binds."),
            network,
            folded("The DERs' own limits", table(facts.binding(result, of_offers=True), "binding.csv")),
        )
    if result._table("dispatch")["der"]:
        yield section(
            "Dispatch",
            paragraph(f"{facts.dispatch_total(result)}. Injection is positive."),
            picture(market_figures.dispatch(result), "Dispatch by DER and phase"),
            folded("Every DER and phase", table(facts.dispatch(result, each_phase=True), "dispatch.csv")),
        )
    if result._table("settlement")["role"]:
        yield section(
            "Settlement",
            paragraph("Each trades at the price across its own terminals. The operator keeps the remainder."),
            table(facts.accounts(result, by_role=True), "settlement.csv"),
            picture(market_figures.settlement(result), "Payment and surplus by participant"),
            folded("Every participant", table(facts.accounts(result, by_role=False), "settlement.csv")),
        )


def _sections(result: Record) -> Iterator[str]:
    headline, layout = sorted(facts.headline(result), key=lambda fact: fact.label != "Gap"), Layout.of(result)
    yield page.header(result.status, result.status, result.feeder, paragraph(result.message), page.tiles(headline))
    if violations := table(facts.violations(result), "violations.csv"):
        advice = paragraph("Loosened to the values under “would do”, they can all be met together.")
        yield section("Limits that were not met", advice, violations)
    if result.warnings:
        yield section("Warnings", page.bullets(result.warnings))
    if controls := table(facts.controls(result), "controls.csv"):
        nearest = paragraph("These positions came nearest to the limits.") if result.cost is None else ""
        yield section("Taps and capacitors", nearest, controls)
    if layout.index:
        yield feeder_map(result, layout)
    if facts.limited_points(result):
        yield section(
            "Voltage profile",
            paragraph(LOOSENED) if result.cost is None else "",
            picture(network_figures.voltage_profile(result, layout), "Voltage by phase, against the limits"),
        )
    yield from _market(result)
    steps = picture(history_figure.convergence(result), "Convergence") if result._table("history")["stage"] else ""
    yield section("Convergence and checks", steps, page.tiles(facts.checks(result)))


def result_report(result: Record) -> str:
    with page.drawing():
        return page.document(f"{result.feeder}: {result.status}", _sections(result))
