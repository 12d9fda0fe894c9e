"""Figures of a sweep: cost and dispatch against a swept value, or in the scenarios' order."""

import re
from collections.abc import Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from feeder3ph.report import canvas, facts
from feeder3ph.report.canvas import ALARM, COLOURS, MOST_VECTOR_POINTS, MUTED, label
from feeder3ph.report.facts import Row
from feeder3ph.report.wording import figure as written
from feeder3ph.study.objectives import COST, Objective
from feeder3ph.support.arrays import Reals

MOST_NAMED_SCENARIOS = 40
# The names of scenarios that the user did not name: their numbers, or their values in a grid.
_UNNAMED = re.compile(r"[-+.\de]+|\S+=\S+( \S+=\S+)*")


class Axis(NamedTuple):
    """The scenarios along the horizontal axis."""

    column: str | None  # None for the scenarios' own order
    curves: dict[str, list[tuple[float, Row]]]  # scenarios that differ in nothing else, by what they share
    left_out: int = 0  # those with no number in the column


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and value == value


def numeric_columns(rows: list[Row], swept: Sequence[str]) -> list[str]:
    """The swept columns that take several numbers, the one with the most first."""
    counts = {column: len({row[column] for row in rows if _is_number(row.get(column))}) for column in swept}
    return sorted((column for column in swept if counts[column] > 1), key=lambda column: -counts[column])


def axis_for(rows: list[Row], swept: Sequence[str], column: str | None) -> Axis:
    if column is None:
        return Axis(None, {"": list(enumerate(rows, 1))})
    placed = [row for row in rows if _is_number(row.get(column))]
    others = [key for key in swept if key != column and len({str(row.get(key)) for row in placed}) > 1]
    curves: dict[str, list[tuple[float, Row]]] = {}
    for row in sorted(placed, key=lambda row: row[column]):
        shared = ", ".join(f"{key} = {'study' if row.get(key) is None else row[key]}" for key in others)
        curves.setdefault(shared, []).append((row[column], row))
    return Axis(column, curves, len(rows) - len(placed))


def best_column(rows: list[Row], swept: Sequence[str]) -> str | None:
    """The column to plot against: None if the scenarios have names to go by, or too many lack it."""
    if len(rows) <= MOST_NAMED_SCENARIOS and not all(_UNNAMED.fullmatch(str(row["scenario"])) for row in rows):
        return None
    placed = {column: sum(_is_number(row.get(column)) for row in rows) for column in numeric_columns(rows, swept)}
    return next((column for column, count in placed.items() if count > len(rows) / 2), None)


def _trace(curves: list[list[tuple[float, Row]]], values: dict[str, float | None]) -> Reals:
    """(2, points) for one line through all the curves. It breaks between them, and where a scenario has no value."""
    points = [
        each for curve in curves for each in (*((x, values.get(row["scenario"])) for x, row in curve), [None] * 2)
    ]
    return np.array(points, float).reshape(-1, 2).T


def _plot(axes: Axes, axis: Axis, trace: Reals, colour: str, name: str) -> None:
    many = trace.shape[1] > MOST_VECTOR_POINTS
    # Scenarios that merely follow each other in a file have nothing between them.
    line = "none" if axis.column is None else "-"
    size = 2 if trace.shape[1] > 100 else 5 if axis.column is None else 3.5
    axes.plot(*trace, marker="o", ms=size, ls=line, lw=1.3, color=colour, label=name, rasterized=many)


def _finish(figure: Figure, axes: Axes, axis: Axis, title: str) -> Figure:
    points = [point for curve in axis.curves.values() for point in curve]
    unsolved = [(x, row) for x, row in points if not _is_number(row.get("cost"))]
    for infeasible, marker, name in ((True, "x", "infeasible"), (False, "|", "no result")):
        if at := [x for x, row in unsolved if (row.get("status") == "infeasible") == infeasible]:
            axes.plot(at, [0.03] * len(at), marker, color=ALARM, transform=axes.get_xaxis_transform(), label=name)
    if axis.column is not None:
        left_out = f" (not shown: {written(axis.left_out)} without a value of it)" if axis.left_out else ""
        axes.set_xlabel(label(axis.column, 60) + left_out)
    elif len(points) <= MOST_NAMED_SCENARIOS:
        axes.set_xticks([x for x, _ in points], [label(row["scenario"], 20) for _, row in points])
        if len(points) > 6:
            axes.tick_params(axis="x", labelrotation=90)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_xlabel("Scenario, in the order given")
    axes.set_ylabel(label(title))
    canvas.legend(figure)
    return figure


def cost(rows: list[Row], axis: Axis, objective: Objective | None) -> Figure:
    """If the `objective` is not known, then neither is the unit."""
    costs, shown = {row["scenario"]: row.get("cost") for row in rows}, objective or COST
    if not any(map(_is_number, costs.values())):
        return canvas.empty("No scenario has a dispatch.")
    figure, (axes,) = canvas.panels(3.8)
    curves = list(axis.curves.values())
    if 1 < len(curves) <= len(COLOURS):
        for (name, curve), colour in zip(axis.curves.items(), COLOURS, strict=False):
            _plot(axes, axis, _trace([curve], costs), colour, label(name, 36))
    else:
        _plot(axes, axis, _trace(curves, costs), COLOURS[0], shown.title.lower())
    # Where a scenario is optimal its bound would hide under its cost.
    bounds = {row["scenario"]: row.get("lower_bound") for row in rows if row.get("status") == "feasible"}
    if any(map(_is_number, bounds.values())):
        axes.plot(*_trace(curves, bounds), "_", color=MUTED, label="bound, if not optimal")
    return _finish(figure, axes, axis, f"{shown.title}, {shown.unit}" if objective else "Objective")


def dispatch(dispatch_rows: list[Row], axis: Axis) -> Figure:
    """Each DER's total over its phases, and its mean over a horizon. Of many DERs, those that move the most."""
    steps = len({row.get("step") for row in dispatch_rows})
    power = {
        der: {
            scenario: (kw := facts.total(phases, "p_kw")) and round(kw / steps, 3)
            for scenario, phases in facts.grouped(rows, "scenario").items()
        }
        for der, rows in facts.grouped(dispatch_rows, "der").items()
    }
    if not power:
        return canvas.empty("No scenario dispatches anything.")
    figure, (axes,) = canvas.panels(3.8)
    moving = sorted(power, key=lambda der: -round(np.ptp([kw or 0 for kw in power[der].values()]), 3))
    for der, colour in zip(moving, COLOURS, strict=False):
        _plot(axes, axis, _trace(list(axis.curves.values()), power[der]), colour, label(der))
    if len(power) > len(COLOURS):
        axes.set_title(f"The {len(COLOURS)} of {len(power):,} DERs that move most", loc="left", fontsize=9, color=MUTED)
    return _finish(figure, axes, axis, "Mean injection, kW" if steps > 1 else "Injection, kW")
