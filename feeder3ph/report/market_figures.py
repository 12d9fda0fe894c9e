"""Figures of the market: what makes up the prices, who runs, and who is paid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from feeder3ph.report import canvas, facts
from feeder3ph.report.canvas import COLOURS, INK, MUTED, label
from feeder3ph.report.facts import Row
from feeder3ph.results.record import Record

PARTS = {"loss": COLOURS[4], "voltage": COLOURS[3], "congestion": COLOURS[5]}
MOST_BARS = 20
MOST_STEPS = 300  # of a curve of prices: a panel is no more pixels wide


def _stack(axes: Axes, points: list[Row]) -> None:
    """Parts that add to the price pile up from the energy price, and those that take away hang below it."""
    ranked = sorted(points, key=lambda point: (point["energy"] or 0, point["price_p"]))
    edges = np.linspace(0, len(ranked), min(len(ranked), MOST_STEPS) + 1)
    shown = [ranked[k] for k in np.linspace(0, len(ranked) - 1, len(edges) - 1).round().astype(int)]
    values = {key: np.array([point[key] for point in shown], float) for key in ("price_p", "energy", *PARTS)}
    corners = edges.repeat(2)[1:-1]
    above = below = values["energy"]
    for part, colour in PARTS.items():
        start = np.where(values[part] > 0, above, below)
        ends = start.repeat(2), (start + values[part]).repeat(2)
        axes.fill_between(corners, *ends, color=colour, alpha=0.7, linewidth=0, label=part)
        above, below = above + values[part].clip(min=0), below + values[part].clip(max=0)
    axes.plot(corners, values["energy"].repeat(2), linewidth=1, color=MUTED, linestyle="--", label="energy")
    axes.plot(corners, values["price_p"].repeat(2), color=INK, linewidth=1.4, label="price")
    axes.grid(False, axis="x")
    if len(shown) <= MOST_BARS:
        axes.set_xticks(edges[1:] - 0.5, [label(point["bus"], 16) for point in shown], rotation=90, fontsize=8)
    else:
        axes.set_xlabel("Buses, by energy and then price" if np.ptp(values["energy"]) else "Buses, cheapest first")


def price_components(result: Record) -> Figure:
    phases = facts.by_phase(facts.priced_points(result))
    if not phases:
        return canvas.empty("This result has no prices.")
    rows = -(-len(phases) // 3)
    figure, panels = canvas.panels(0.6 + 2.8 * rows, min(len(phases), 3), rows)
    for axes, (phase, points) in zip(panels, phases.items(), strict=False):
        _stack(axes, points)
        axes.set_title(f"Phase {phase}", loc="left", fontsize=10)
    for axes in panels[len(phases) :]:
        axes.remove()
    panels[0].set_ylabel(label(f"Price, {result._objective.price_unit}"))
    canvas.legend(figure)
    return figure


def _bar_panels(names: list[str], of: int, titles: list[str]) -> tuple[Figure, list[Axes]]:
    figure, panels = canvas.panels(1.2 + 0.27 * len(names), len(titles), sharey=True)
    for axes, title in zip(panels, titles, strict=True):
        axes.axvline(0, color=MUTED, linewidth=0.8)
        axes.grid(False, axis="y")
        axes.set_xlabel(label(title, 60))
    panels[0].set_yticks(range(len(names)), [label(name) for name in names])
    panels[0].set_ylim(len(names) - 0.4, -0.6)
    if of > len(names):
        panels[0].set_title(f"The largest {len(names)} of {of:,}", loc="left", fontsize=9, color=MUTED)
    return figure, panels


def dispatch(result: Record) -> Figure:
    ders = facts.grouped(result._rows("dispatch"), "der")
    if not ders:
        return canvas.empty("This result dispatches nothing.")
    names = sorted(ders, key=lambda der: -round(sum(abs(row["p_kw"] or 0) for row in ders[der]), 3))[:MOST_BARS]
    figure, panels = _bar_panels(names, len(ders), ["Injection, kW", "Injection, kvar"])
    phases = facts.by_phase([row for name in names for row in ders[name]])
    for axes, column in zip(panels, ("p_kw", "q_kvar"), strict=True):
        right, left = np.zeros((2, len(names)))
        for phase, rows in phases.items():
            power = np.zeros(len(names))
            np.add.at(power, [names.index(row["der"]) for row in rows], [row[column] or 0 for row in rows])
            start, colour = np.where(power > 0, right, left), canvas.phase_colour(phase)
            axes.barh(range(len(names)), power, 0.65, start, color=colour, label=f"phase {phase}")
            right, left = right + power.clip(min=0), left + power.clip(max=0)
        axes.use_sticky_edges = False
    canvas.legend(figure)
    return figure


def settlement(result: Record) -> Figure:
    """The loads are one bar. Surplus has a panel of its own, since it is small beside the payments."""
    rows = result._rows("settlement")
    if not rows:
        return canvas.empty("This result has no settlement.")
    accounts = [(row["participant"], row["payment"], row["surplus"]) for row in rows if row["role"] != "load"]
    if loads := [row for row in rows if row["role"] == "load"]:
        accounts.append(("all loads", facts.total(loads, "payment"), None))
    names, *amounts = zip(*sorted(accounts, key=lambda account: -abs(account[1] or 0))[:MOST_BARS], strict=True)
    figure, panels = _bar_panels(list(names), len(accounts), ["Receives, $/h", "Surplus, $/h"])
    for axes, values in zip(panels, np.array(amounts, float), strict=True):
        axes.barh(range(len(names)), values, 0.65, color=np.where(values < 0, COLOURS[5], MUTED).tolist())
    return figure
