"""Figures of a horizon, against the hour."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from feeder3ph.report import canvas, day_facts
from feeder3ph.report.canvas import ALARM, COLOURS, INK, MUTED, label
from feeder3ph.results.day import DayRecord
from feeder3ph.support.arrays import Reals

STACKED = {"grid_kw": COLOURS[7], "der_kw": COLOURS[1], "generator_kw": COLOURS[2]}
STACKED |= {"storage_kw": COLOURS[0], "ev_kw": COLOURS[3]}
MOST_LINES, MOST_NAMED_BUSES, MOST_CONTROLS = 7, 30, 24


def _edges(result: DayRecord) -> Reals:
    return result.horizon["start"] + result._hours * np.arange(result.horizon["steps"] + 1)


def _by_hour(result: DayRecord, axes: Axes, title: str | None = None) -> None:
    edges = _edges(result)
    axes.set_xlim(edges[0], edges[-1])
    axes.xaxis.set_major_locator(
        MaxNLocator(12, steps=[1, 1.2, 2, 2.4, 3, 4.8, 6, 10], integer=edges[-1] - edges[0] > 3)
    )
    first = next(iter(result._table("steps")["time"]), None)
    axes.set_xlabel(label(f"Hour ({edges[0]:g} is {first})", 60) if first else "Hour")
    if title:
        axes.set_ylabel(label(title, 60))


def _extremes(result: DayRecord, column: str) -> tuple[Reals, Reals]:
    """The least and the most at each step, among the limited points."""
    points, (low, high) = day_facts.limited(result, column), np.full((2, result.horizon["steps"]), np.nan)
    values, steps = np.array([point[0] for point in points]), np.array([point[1] for point in points], int)
    np.fmin.at(low, steps, values)
    np.fmax.at(high, steps, values)
    return low, high


def _band(axes: Axes, edges: Reals, low: Reals, high: Reals, name: str) -> None:
    corners = edges.repeat(2)[1:-1]
    axes.fill_between(
        corners, low.repeat(2), high.repeat(2), facecolor=COLOURS[4] + "66", edgecolor=COLOURS[0], label=name
    )


def power(result: DayRecord) -> Figure:
    table, edges = result._table("steps"), _edges(result)
    if not table["step"]:
        return canvas.empty("This result has no schedule.")
    figure, (axes,) = canvas.panels(3.8)
    above, below = np.zeros((2, len(table["step"])))
    for name in (name for name in day_facts.sources(result) if name in STACKED):
        kw, ends = np.array(table[name], float), []
        for start, part in (above, kw.clip(0)), (below, kw.clip(None, 0)):
            ends.append((start.repeat(2), (start + part).repeat(2)))
            start += part
        for side, named in zip(ends, (day_facts.SOURCES[name], None), strict=True):
            axes.fill_between(edges.repeat(2)[1:-1], *side, color=STACKED[name], alpha=0.75, linewidth=0, label=named)
    demand = -np.array(table["load_kw"], float) - np.array(table["losses_kw"], float)
    axes.stairs(demand, edges, baseline=None, color=INK, linewidth=1.6, label="loads and losses")
    axes.axhline(0, color=MUTED, linewidth=0.8)
    _by_hour(result, axes, "Given (+) and taken (−), kW")
    canvas.legend(figure)
    return figure


def energy(result: DayRecord) -> Figure:
    """A line for each store, or a band for a fleet; and the vehicles' energy together."""
    table, edges = result._table("energy"), _edges(result)
    if not (count := len(table["step"]) // (len(edges) - 1)):
        return canvas.empty("This result has no stores or vehicles.")
    kw, kwh, share = (np.array(table[key], float).reshape(-1, count) for key in ("p_kw", "kwh", "share"))
    stores = np.array(table["kind"][:count]) == "storage"
    figure, panels = canvas.panels(3.2, int(stores.any()) + int(not stores.all()))
    if stores.any():
        names, axes = np.array(table["name"][:count])[stores], panels[0]
        if len(names) <= MOST_LINES:
            for name, levels, colour in zip(names, share[:, stores].T, COLOURS, strict=False):
                axes.plot(
                    edges[1:], 100 * levels, color=colour, marker="o" * (len(edges) < 50), ms=3, label=label(name)
                )
        else:
            ends = 100 * share[:, stores].min(axis=1), 100 * share[:, stores].max(axis=1)
            axes.fill_between(
                edges[1:], *ends, color=COLOURS[4], alpha=0.4, linewidth=0, label=f"{len(names):,} stores"
            )
            axes.plot(edges[1:], 100 * share[:, stores].mean(axis=1), color=COLOURS[0], label="their mean")
        axes.set_ylim(-2, 102)
        _by_hour(result, axes, "Stored at the end of each step, %")
    if not stores.all():
        drawn = np.r_[0, kwh[:, ~stores].sum(axis=1)]
        panels[-1].plot(edges, drawn, color=COLOURS[3], linewidth=2, label="all vehicles")
        busy = (kw[:, ~stores] < -1e-3).sum(axis=1).max()
        panels[-1].set_title(
            f"At most {busy:,} of {(~stores).sum():,} charge at once", loc="left", fontsize=9, color=MUTED
        )
        _by_hour(result, panels[-1], "Drawn so far, kWh")
    canvas.legend(figure)
    return figure


def voltages(result: DayRecord) -> Figure:
    low, high = _extremes(result, "v_pu")
    if np.isnan(low).all():
        return canvas.empty("This result has no limited voltages.")
    (figure, (axes,)), edges = canvas.panels(3.0), _edges(result)
    _band(axes, edges, low, high, "lowest to highest")
    for limit in _extremes(result, "v_min_pu")[0], _extremes(result, "v_max_pu")[1]:
        axes.stairs(limit, edges, baseline=None, color=ALARM, linestyle="--", label="widest limits")
    _by_hour(result, axes, "Voltage, pu")
    canvas.legend(figure)
    return figure


def prices(result: DayRecord) -> Figure:
    """Their range over the feeder; and each bus's dearest phase, less the cheapest price of that step."""
    points, edges, unit = day_facts.limited(result, "price_p"), _edges(result), result._objective.price_unit
    if not points:
        return canvas.empty("This result has no prices.")
    figure, (above, below) = canvas.panels(6.2, 1, 2, height_ratios=[2, 3], sharex=True)
    low, high = _extremes(result, "price_p")
    _band(above, edges, low, high, "cheapest to dearest node")
    above.set_ylabel(label(f"Price, {unit}"))
    index = {bus: k for k, bus in enumerate(dict.fromkeys(point[2] for point in points))}
    grid = np.full((len(index), len(low)), np.nan)
    np.fmax.at(
        grid, ([index[point[2]] for point in points], [point[1] for point in points]), [point[0] for point in points]
    )
    order = np.argsort(np.nansum(grid, axis=1), kind="stable")
    extent = edges[0], edges[-1], -0.5, len(index) - 0.5
    image = below.imshow(
        (grid - low)[order], "magma_r", aspect="auto", origin="lower", extent=extent, interpolation="nearest"
    )
    figure.colorbar(
        image, ax=below, pad=0.01, label=label(f"Above the step's cheapest, {unit}", 60)
    ).outline.set_visible(False)
    named = np.unique(np.linspace(0, len(index) - 1, min(len(index), MOST_NAMED_BUSES // 2 + 5)).round().astype(int))
    below.set_yticks(named, [label(name, 16) for name in np.array(list(index))[order][named]], fontsize=8)
    below.grid(False)
    _by_hour(result, below, "Buses, dearest at the top")
    canvas.legend(figure)
    return figure


def positions(result: DayRecord) -> Figure:
    """A panel for each control, those that move most first."""
    paths = day_facts.paths(result)
    if not paths:
        return canvas.empty("This result decides no controls.")
    shown = sorted(paths, key=lambda name: -abs(np.diff(paths[name])).sum())[:MOST_CONTROLS]
    columns = min(len(shown), 3)
    figure, panels = canvas.panels(0.5 + 1.5 * (rows := -(-len(shown) // columns)), columns, rows)
    for number, (axes, name) in enumerate(zip(panels, shown, strict=False)):
        axes.stairs(paths[name], _edges(result), baseline=None, color=COLOURS[0], linewidth=1.8)
        axes.set_title(label(name, 36), loc="left", fontsize=9)
        axes.set_ylim(min(paths[name]) - 0.5, max(paths[name]) + 0.5)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        _by_hour(result, axes)
        axes.locator_params("x", nbins=6)
        axes.set_xlabel("Hour" if number >= len(shown) - columns else "")
    for axes in panels[len(shown) :]:
        axes.remove()
    return figure
