"""Cuts, without which the relaxation invents currents, and envelopes for the loads that follow the voltage.

At a port, W = |u|² lies in [a, b], L = |j|², and the power drawn S obeys |S|² = W L. The blocks give only
|S|² ≤ W L, so the cuts bound L from above:

- With no offer, L = |S(W)|² / W is a function of W, and lies under a line. For constant power that is the secant.
- With an offer, S lies in a box, so |S|² ≤ σ(S), the sum of the secants of P² and Q². From (W - a)(L - L₋) ≥ 0 and
  (b - W)(L₊ - L) ≥ 0 follow  a L + L₋ W - a L₋ ≤ σ  and  b L + L₊ W - b L₊ ≤ σ.

A load's P(W) and Q(W) each lie between two parallel lines, and a new variable says where.
"""

from dataclasses import replace

import numpy as np

from feeder3ph.formulation.model import Model
from feeder3ph.formulation.offers import farthest, power_box
from feeder3ph.formulation.program import Builder, Kind, Program
from feeder3ph.relaxation.box import Box
from feeder3ph.support.arrays import Complexes, Indices, Reals

SAMPLES = 33
# Ranges of |u| are kept this wide. A cut then leaves an interior of about 1e-6, which costs the bound less than that.
NARROWEST_PU = 1e-3
# A trunk's current is a mean over its ports, so its interior falls with their number, and the Schur complement's
# condition rises with the square of that. Beyond this many ports the ranges are kept wider, to make up for it.
FEW_PORTS = 100
# While loads are linearised the cuts step back by this many envelope widths, so as not to contradict them.
ROOM = 8


def _strip(grid: Reals, values: Reals, curvature: Reals) -> tuple[Reals, Reals, Reals]:
    """Slope m and the range of f(W) - m W, from samples of f. Between samples it strays by at most |f''| h² / 8."""
    slope = (values[:, -1] - values[:, 0]) / (grid[:, -1] - grid[:, 0])
    rest, margin = values - slope[:, None] * grid, curvature * (grid[:, 1] - grid[:, 0]) ** 2 / 8
    return slope, rest.min(axis=1) - margin, rest.max(axis=1) + margin


def convexify(model: Model, box: Box, linearised_at: Reals | None = None) -> Program:
    """The program with its cuts, and with no curved term left: valid for every feasible point of the box.

    Given `linearised_at`, a W for each port, the loads follow their tangents there instead. That is exact at rank one
    once W settles, and proves nothing. The rows and variables are the same either way.
    """
    draws, builder = model.draws, Builder(model.program)
    narrowest = NARROWEST_PU * max(1.0, len(draws) / FEW_PORTS) ** 0.5
    pad = np.maximum(narrowest - (box.high - box.low), 0) / 2
    a, b = np.maximum(box.low - pad, box.low / 2) ** 2, (box.high + pad) ** 2
    grid = np.linspace(a, b, SAMPLES, axis=1)
    curved, room, shifts = draws.curved, np.zeros(len(draws)), np.zeros(2 * len(draws))
    for offset, part in (0, 1), (len(draws), -1j):
        law = replace(curved, coefficient=(part * curved.coefficient).real)
        ports = np.unique(law.owner[law.coefficient != 0])
        slope, least, most = _strip(grid, law(grid).real, law.ceiling(a, b, 2))
        if linearised_at is not None:
            room += ROOM * (most - least)
            slope = law(linearised_at, 1).real
            least = most = law(linearised_at).real - slope * linearised_at
        shifts[offset + ports] = least[ports]
        builder.on_products(offset + ports, draws.squared[ports], -slope[ports])
        where = builder.variables(model.program.product_site[draws.squared[ports]])
        builder.on_variables(offset + ports, where, -(most - least)[ports])
    if len(draws.current):
        _current_cuts(builder, model, box, grid, room)
    if box.gauged is not None:
        _gauge_cuts(builder, model, box.gauged)
    program = builder.build()
    return replace(program, constant=program.constant - np.r_[shifts, np.zeros(len(program.low) - len(shifts))])


def _current_cuts(builder: Builder, model: Model, box: Box, grid: Reals, room: Reals) -> None:
    draws, a, b = model.draws, grid[:, 0], grid[:, -1]
    offered = np.diff(draws.supply.indptr) > 0
    size, first, second = (draws.law.ceiling(a, b, derivative) for derivative in range(3))
    size, load = size + abs(draws.supplied), draws.law(grid)

    curvature = 2 * (size * second + first**2) / a + 4 * size * first / a**2 + 2 * size**2 / a**3
    curvature *= first > 0  # at constant power L is convex, and its secant needs no margin
    slope, _, top = _strip(grid, abs(load - draws.supplied[:, None]) ** 2 / grid, curvature)
    ports = np.flatnonzero(~offered)
    rows = builder.rows(Kind.CUT, ports, high=(top + room)[ports])
    builder.on_products(rows, draws.current[ports])
    builder.on_products(rows, draws.squared[ports], -slope[ports])

    least, most = power_box(draws.supplied, draws.supply, box.lower, box.upper)
    margin = (1 + 1j) * second * (grid[:, 1] - a) ** 2 / 8
    low = load.real.min(axis=1) + 1j * load.imag.min(axis=1) - margin - most
    high = load.real.max(axis=1) + 1j * load.imag.max(axis=1) + margin - least
    at = np.flatnonzero(offered)
    _box_cuts(
        builder, at, draws.power[at], draws.current[at], draws.squared[at], low[at], high[at], a[at], b[at], room[at]
    )


def _gauge_cuts(builder: Builder, model: Model, ranges: Reals) -> None:
    gauges, subjects = model.gauges, len(model.draws) + np.arange(ranges.shape[2])
    pad = np.maximum(NARROWEST_PU - (ranges[1] - ranges[0]), 0) / 2
    least, most = ranges[0] - pad, ranges[1] + pad
    low, high = least[0] + 1j * least[1], most[0] + 1j * most[1]
    _box_cuts(builder, subjects, gauges.power, gauges.current, gauges.squared, low, high, least[2], most[2], 0.0)
    for part, products, weight in (0, gauges.power, 1), (1, gauges.power, -1j), (2, gauges.squared, 1):
        for sign, end in (-1, least), (1, most):
            builder.on_products(builder.rows(Kind.RANGE, subjects, high=sign * end[part]), products, sign * weight)


def _box_cuts(
    builder: Builder,
    subjects: Indices,
    power: Indices,
    current: Indices,
    squared: Indices,
    low: Complexes,
    high: Complexes,
    a: Reals,
    b: Reals,
    room: Reals | float,
) -> None:
    """The two cuts for power in the box from `low` to `high`, and W in [a, b]."""
    nearest = np.clip(0, low.real, high.real) ** 2 + np.clip(0, low.imag, high.imag) ** 2
    for end, extreme in (a, nearest / b), (b, farthest(low, high) ** 2 / a):
        rows = builder.rows(Kind.CUT, subjects, high=end * extreme - (low * high.conj()).real + room)
        builder.on_products(rows, current, end)
        builder.on_products(rows, squared, extreme)
        builder.on_products(rows, power, -(low + high).conj())
