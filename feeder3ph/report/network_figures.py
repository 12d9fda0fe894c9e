"""Figures that follow the feeder's branches: its map and its voltage profile."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import Bbox

from feeder3ph.report import canvas, facts
from feeder3ph.report.canvas import ALARM, FAINT, INK, MOST_VECTOR_POINTS, label
from feeder3ph.report.facts import Row
from feeder3ph.report.layout import Layout
from feeder3ph.results.record import Record
from feeder3ph.support.arrays import Complexes, Reals

MOST_NAMED_BUSES, NAME_POINTS = 40, 8
LEAST_COLOUR_RANGE = 1e-4  # so that rounding error is not spread over the whole scale


class Mark(NamedTuple):
    """Buses that a map rings."""

    label: str
    buses: Iterable[str]
    marker: str = "o"
    colour: str = INK


def _xy(positions: Complexes) -> Reals:
    return np.stack([positions.real, positions.imag], axis=-1)


def _colouring(result: Record, layout: Layout, colour: str, phase: int | str | None) -> tuple[Reals, str]:
    """A value for each bus, NaN where it has none, and what the values are."""
    price = colour == "price"
    points = facts.priced_points(result) if price else facts.limited_points(result)
    pick = np.fmin if colour == "voltage" else np.fmax
    values = np.full(len(layout.given), np.nan)
    for point in points:
        if point["bus"] in layout.index and (phase is None or str(phase) == facts.phase_of(point)):
            bus = layout.index[point["bus"]]
            values[bus] = pick(values[bus], point["price_p" if price else "v_pu"])
    which = f"phase {phase}" if phase else f"{'lowest' if colour == 'voltage' else 'highest'} of each bus"
    return values, f"Price, {result._objective.price_unit} ({which})" if price else f"Voltage, pu ({which})"


def _mark_buses(axes: Axes, marks: Sequence[Mark], layout: Layout, size: float) -> None:
    at = layout.positions
    ring: dict[str, Any] = {"facecolors": "none", "linewidths": 1.1, "zorder": 4}
    axes.scatter(at[0].real, at[0].imag, 2 * size + 90, marker="s", label="source", edgecolors=INK, **ring)
    for title, names, marker, colour in marks:
        if buses := sorted({layout.index[name] for name in names if name in layout.index}):
            spots = at[buses]
            axes.scatter(spots.real, spots.imag, 2 * size + 60, marker=marker, label=title, edgecolors=colour, **ring)


def _name_buses(axes: Axes, layout: Layout) -> None:
    """A name that would run into an earlier one is left out."""
    axes.autoscale_view()
    axes.apply_aspect()
    at, taken = _xy(layout.positions), list[Bbox]()
    corners = axes.transData.transform(at) * 72 / axes.figure.dpi  # in points
    for name, bus in layout.index.items():
        text = label(name, 20)
        box = Bbox.from_bounds(corners[bus, 0], corners[bus, 1], 0.7 * NAME_POINTS * len(text), NAME_POINTS)
        if not any(map(box.overlaps, taken)):
            taken.append(box)
            axes.annotate(text, tuple(at[bus]), (7, 8), textcoords="offset points", fontsize=NAME_POINTS, color=INK)


def feeder_map(result: Record, layout: Layout, colour: str, phase: int | str | None = None) -> Figure:
    if not layout.index:
        return canvas.empty("This result does not list its buses.")
    scale, marks = "plasma" if colour == "price" else "viridis", [Mark("DER", result._table("dispatch")["bus"])]
    return coloured_map(layout, *_colouring(result, layout, colour, phase), marks, scale, colour == "voltage")


def coloured_map(
    layout: Layout, values: Reals, title: str, marks: Sequence[Mark], colours: str, lowest_on_top: bool = False
) -> Figure:
    """A value for each bus, or NaN. The first axes hold the map, and lie in the same place whatever the values."""
    at = layout.positions
    figure, known = canvas.Picture((canvas.WIDTH, 5.4)), np.isfinite(values)
    axes = figure.add_axes((0.01, 0.06, 0.85, 0.92))
    axes.set_axis_off()
    axes.margins(0.06)
    if layout.is_map:
        axes.set_aspect("equal", adjustable="datalim")
    size, width = float(np.clip(4000 / len(at), 2, 70)), 2.2 if len(at) < 2000 else 1.1
    pixels, lines = len(at) > MOST_VECTOR_POINTS, _xy(at[layout.edges])
    # A branch takes the colour of its end that is farther from the source.
    outer = values[np.where(np.diff(layout.depth[layout.edges])[:, 0] > 0, layout.edges[:, 1], layout.edges[:, 0])]
    lit = np.isfinite(outer)
    axes.add_collection(LineCollection(list(lines[~lit]), colors=FAINT, linewidths=width, rasterized=pixels))
    axes.scatter(at[~known].real, at[~known].imag, size, FAINT, linewidths=0, zorder=2, rasterized=pixels)
    if known.any():
        low, high = values[known].min(), values[known].max()
        pad = max(LEAST_COLOUR_RANGE - (high - low), 0) / 2
        style: dict[str, Any] = {"norm": Normalize(low - pad, high + pad), "rasterized": pixels, "zorder": 3}
        scale = colormaps[colours]
        style["cmap"] = ListedColormap(scale(np.linspace(0, 0.87, 128)))  # the palest end is lost on white
        axes.add_collection(LineCollection(list(lines[lit]), array=outer[lit], linewidths=width, **style))
        # Where buses share a spot, as at a regulator, the extreme that was asked for lies on top.
        order = np.argsort(-values if lowest_on_top else values)[: known.sum()]
        dots = axes.scatter(at[order].real, at[order].imag, size, values[order], linewidths=0, **style)
        bar = figure.colorbar(dots, figure.add_axes((0.885, 0.14, 0.014, 0.76)), format=ScalarFormatter(False))
        bar.set_label(label(title, 60), fontsize=9)
        bar.ax.tick_params(labelsize=9, length=0)
        bar.ax.spines[:].set_visible(False)
    _mark_buses(axes, marks, layout, size)
    if len(at) <= MOST_NAMED_BUSES:
        _name_buses(axes, layout)
    figure.legend(loc="lower left", ncols=1 + len(marks), frameon=False, fontsize=9, markerscale=0.7)
    return figure


def _draw_limits(axes: Axes, points: list[Row], layout: Layout) -> None:
    """A limit that every point shares is a line, and any others are marks at their own buses."""
    for column in filter(points[0].__contains__, ("v_min_pu", "v_max_pu")):
        marks = {(layout.distance[layout.index[p["bus"]]], p[column]) for p in points if p[column] is not None}
        if len({point[column] for point in points}) > 1:
            axes.plot(*zip(*sorted(marks), strict=True), "_", color=ALARM, markersize=9, label="limit")
        elif marks:
            axes.axhline(points[0][column], color=ALARM, linestyle="--", linewidth=1, label="limit")


def voltage_profile(result: Record, layout: Layout) -> Figure:
    return profile_of(facts.limited_points(result), layout)


def profile_of(points: list[Row], layout: Layout) -> Figure:
    points = [point for point in points if point["bus"] in layout.index]
    if not points:
        return canvas.empty("This result has no voltages.")
    figure, (axes,) = canvas.panels(3.8)
    pixels = len(points) > MOST_VECTOR_POINTS
    for phase, group in facts.by_phase(points).items():
        at = {(bus := layout.index[point["bus"]]): (layout.distance[bus], point["v_pu"]) for point in group}
        lines = [(at[parent], at[bus]) for bus in at if (parent := layout.parent[bus]) in at]
        style: dict[str, Any] = {"color": canvas.phase_colour(phase), "rasterized": pixels}
        axes.add_collection(LineCollection(lines, linewidths=1, alpha=0.8, **style))
        marker, size = "x" if "-" in phase else "o", 2 if pixels else 4
        axes.plot(*zip(*at.values(), strict=True), marker, markersize=size, label=f"phase {phase}", **style)
    _draw_limits(axes, points, layout)
    along = f"Distance from the source, {layout.unit or 'in the unit of the script'}"
    if layout.lengths is None:
        along = "Branches from the source"
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=along, ylabel="Voltage, pu")
    canvas.legend(figure)
    return figure
