"""report.html for an estimate or a placement. A section with nothing to show is left out."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from feeder3ph.report import canvas, facts, page
from feeder3ph.report import metering_facts as told
from feeder3ph.report.canvas import ALARM, MOST_VECTOR_POINTS
from feeder3ph.report.facts import Row
from feeder3ph.report.layout import Layout
from feeder3ph.report.map_section import map_section
from feeder3ph.report.network_figures import Mark, coloured_map, profile_of
from feeder3ph.report.page import folded, paragraph, picture, section, table
from feeder3ph.report.wording import figure, fixed
from feeder3ph.results.metering import EstimateRecord, MeteringRecord, PlacementRecord
from feeder3ph.support.arrays import Reals

# The maps of an estimate: the column, which of a bus's values is shown, the scale's title and its colours.
VIEWS: dict[str, tuple[str, np.ufunc, str, str]] = {
    "Lowest voltage": ("v_pu", np.fmin, "Voltage, pu (lowest of each bus)", "viridis"),
    "Highest voltage": ("v_pu", np.fmax, "Voltage, pu (highest of each bus)", "viridis"),
    "Uncertainty": ("v_sigma_pu", np.fmax, "Standard deviation of the voltage, pu", "plasma"),
}


def _by_bus(layout: Layout, rows: list[Row], column: str, pick: np.ufunc = np.fmax) -> Reals:
    values, rows = np.full(len(layout.given), np.nan), [row for row in rows if row["bus"] in layout.index]
    pick.at(
        values, np.array([layout.index[row["bus"]] for row in rows], int), np.array([r[column] for r in rows], float)
    )
    return values


def estimate_map(result: EstimateRecord, layout: Layout, view: str, phase: int | None = None) -> Figure:
    """One of `VIEWS`. A bus with an undetermined voltage among those shown has no colour."""
    meters, (column, pick, scale, colours) = result._rows("meters"), VIEWS[view]
    marks = [
        Mark("meter", [row["bus"] for row in meters if not row["where"].startswith("load.")]),
        Mark("rejected reading", [row["bus"] for row in meters if row["rejected"]], "D", ALARM),
    ]
    unknown = {row["bus"] for row in result._rows("nodes") if row["v_pu"] is None and phase in (None, row["phase"])}
    whole = [row for row in told.known_points(result) if row["bus"] not in unknown and phase in (None, row["phase"])]
    scale = scale if phase is None else f"Voltage, pu (phase {phase})"
    return coloured_map(layout, _by_bus(layout, whole, column, pick), scale, marks, colours, pick is np.fmin)


def _estimate_maps(result: EstimateRecord, layout: Layout) -> str:
    lines: dict[str, list[str]] = {}
    for point in told.known_points(result):
        line = f"{point['phase']}: {fixed(point['v_pu'], 4)} ± {figure(point['v_sigma_pu'], 2)} pu"
        lines.setdefault(point["bus"], []).append(line)
    views = {view: estimate_map(result, layout, view) for view in VIEWS}
    return map_section(layout, views, lines, "A grey one has an undetermined phase. Loads' meters have no ring.")


def _residuals(rows: list[Row]) -> Figure:
    drawn, (axes,) = canvas.panels(3.0)
    pixels = len(rows) > MOST_VECTOR_POINTS
    for (kind, group), colour in zip(facts.grouped(rows, "kind").items(), canvas.COLOURS, strict=False):
        spots = [(row["line"], row["normalised_residual"]) for row in group]
        size, name = 2 if pixels else 4, canvas.label(kind)
        axes.plot(*zip(*spots, strict=True), "o", markersize=size, color=colour, label=name, rasterized=pixels)
    if spots := [(row["line"], row["normalised_residual"]) for row in rows if row["rejected"]]:
        axes.plot(*zip(*spots, strict=True), "D", color=ALARM, fillstyle="none", markersize=10, label="rejected")
    axes.set(xlabel="Line of the meter file", ylabel="Normalised residual")
    canvas.legend(drawn)
    return drawn


def _estimate_sections(result: EstimateRecord, layout: Layout) -> Iterator[str]:
    if rejected := "".join(table(told.readings(result, name, True), f"{name}.csv") for name in ("meters", "forecasts")):
        yield section(
            "Rejected", paragraph("The estimate and its cost leave these out. A forecast has no line."), rejected
        )
    if unknown := table(told.undetermined(result), "undetermined.csv"):
        yield section("What the readings do not determine", unknown)
    if result.cost is None or not layout.index:
        return
    yield _estimate_maps(result, layout)
    if points := told.known_points(result):
        yield section("Voltage profile", picture(profile_of(points, layout), "Estimated voltage by phase"))
    checked = [row for row in result._rows("meters") if row["normalised_residual"] is not None]
    yield section(
        "Readings",
        paragraph("Noise leaves most normalised residuals within ±2. A reading that no other one checks has none."),
        picture(_residuals(checked), "Normalised residuals by line") if checked else "",
        folded("Every reading that was kept", table(told.readings(result, "meters", False), "meters.csv")),
        folded("Every forecast that was kept", table(told.readings(result, "forecasts", False), "forecasts.csv")),
    )
    if loads := table(told.loads(result), "loads.csv"):
        yield section("Loads and generators", paragraph("The power into each, so generation is negative."), loads)


def placement_map(result: PlacementRecord, layout: Layout, column: str = "error_after") -> Figure:
    subject, unit = told.ERRORS.get(result.model, told.ERRORS["ac"])
    marks, scale = [Mark("PMU", result.buses, "D", ALARM)], f"Root mean squared error of the {subject}, {unit}"
    return coloured_map(layout, _by_bus(layout, result._rows("sites"), column), scale, marks, "viridis")


def _placement_sections(result: PlacementRecord, layout: Layout) -> Iterator[str]:
    if not (rows := result._rows("sites")) or not layout.index:
        return
    unit = told.ERRORS.get(result.model, told.ERRORS["ac"])[1]
    views = {
        title: placement_map(result, layout, column)
        for title, column in (("With the PMUs", "error_after"), ("Without them", "error_before"))
    }
    lines = {
        row["bus"]: [
            "PMU" if row["pmu"] else "observed" if row["observed"] else "not observed",
            f"error {figure(row['error_after'], 2)} {unit}, from {figure(row['error_before'], 2)}",
        ]
        for row in rows
    }
    yield map_section(layout, views, lines, "Each view has its own colour scale.")
    if chosen := table(told.sites(result), "sites.csv"):
        yield section("PMUs", chosen)


def _sections(result: MeteringRecord) -> Iterator[str]:
    tiles, layout = page.tiles(told.headline(result)), Layout.of(result)
    yield page.header(result.status, result.status, f"{result.feeder}: {result.kind}", paragraph(result.message), tiles)
    if result.warnings:
        yield section("Warnings", page.bullets(result.warnings))
    if isinstance(result, EstimateRecord):
        yield from _estimate_sections(result, layout)
    elif isinstance(result, PlacementRecord):
        yield from _placement_sections(result, layout)
    yield section("Method", page.tiles(told.checks(result)))


def metering_report(result: MeteringRecord) -> str:
    with page.drawing():
        return page.document(f"{result.feeder}: {result.kind}, {result.status}", _sections(result))
