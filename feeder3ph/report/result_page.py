"""report.html for one result. A section with nothing to show is left out."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from feeder3ph.report import facts, history_figure, market_figures, network_figures, page
from feeder3ph.report.layout import Layout
from feeder3ph.report.page import folded, paragraph, picture, section, table
from feeder3ph.report.wording import counted, fixed, shortened
from feeder3ph.results.record import Record

LOOSENED = "These voltages belong to the nearest dispatch, which needs the limits loosened. They are not a solution."


def _readouts(result: Record, layout: Layout, drawn: Figure) -> str:
    """A clear layer over a map that has been drawn, which gives a bus's figures when the pointer rests on it."""
    points, unit = facts.grouped(facts.limited_points(result), "bus"), result._objective.price_unit
    width, height = drawn.bbox.size
    spots = drawn.axes[0].transData.transform(np.c_[layout.positions.real, layout.positions.imag])
    lines: dict[tuple[int, int], list[str]] = {}
    for name, bus in layout.index.items():
        here = lines.setdefault((round(spots[bus, 0]), round(height - spots[bus, 1])), [])
        here.append(f"Bus {shortened(name)}")
        for point in points.get(name, []):
            price = "" if point["price_p"] is None else f", {fixed(point['price_p'], 4)} {unit}"
            here.append(f"{facts.phase_of(point)}: {fixed(point['v_pu'], 4)} pu{price}")
    radius, newline = 9 if len(lines) < 300 else 4, "\n"
    circles = (
        f'<circle cx="{x}" cy="{y}" r="{radius}"><title>{newline.join(map(page.text, here))}</title></circle>'
        for (x, y), here in lines.items()
    )
    return f'<svg viewBox="0 0 {width:g} {height:g}" aria-hidden="true">{"".join(circles)}</svg>'


def _map(result: Record, layout: Layout) -> str:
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
    tabs = page.tabs("map", {title: picture(figure, f"Feeder map: {title}") for title, figure in figures.items()})
    guessed = int((~np.isfinite(layout.given)).sum())
    placed = f"at the file's coordinates, but for {guessed:,} placed by their neighbours"
    how = "drawn as a tree" if not layout.is_map else placed if guessed else "at the file's coordinates"
    return section(
        "Feeder map",
        paragraph(
            f"{counted(len(layout.index), 'bus')}, {how}. Point at one for its figures. "
            "Grey ones lack the phase, or have no voltage limits, as above the meter."
        ),
        paragraph(LOOSENED) if voltages and result.cost is None else "",
        f'<div class="map">{tabs}{_readouts(result, layout, next(iter(figures.values())))}</div>',
    )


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
    if layout.index:
        yield _map(result, layout)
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
