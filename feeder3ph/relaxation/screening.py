"""Which limits a relaxation carries. The bound is valid without any of them, so most wait until they are broken."""

import numpy as np

from feeder3ph.formulation.limits import by_row, kind_count, kind_named
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.program import Program
from feeder3ph.relaxation.discs import Enclosure
from feeder3ph.support.arrays import Indices, Mask, Reals

# How many limits an area takes at a time, for each kind, phase and side.
AT_A_TIME = 3


def _margins(program: Program) -> Reals:
    """How close to its end each row must be, at a typical point, to be carried. Infinite for those that always are."""
    return by_row(program.kind, lambda limit: limit.relaxed_margin, np.inf)


def excess(program: Program, values: Reals) -> Reals:
    """(rows, 2): how far each row is beyond its lower and its upper limit."""
    return np.c_[program.low - values, values - program.high]


def can_bind(program: Program, enclosure: Enclosure) -> Mask:
    """(rows, 2): the sides of inequalities that the enclosure reaches."""
    centre = program.on_products @ enclosure.centre + program.constant
    radius = abs(program.on_products) @ enclosure.radius
    radius[np.isnan(radius) | np.isinf(_margins(program))] = np.inf
    highest = np.where(program.circle, (abs(centre) + radius) ** 2, centre.real + radius)
    return np.c_[centre.real - radius < program.low, highest > program.high] & (program.low < program.high)[:, None]


def neighbourhoods(model: Model, site_area: Indices) -> Indices:
    """For each row that may wait, a label shared by those of its kind, area and phase. -1 for other rows."""
    program = model.program
    rows = np.flatnonzero(np.isfinite(_margins(program)))
    product = program.on_products.indices[program.on_products.indptr[rows]]
    # A form's last node tells the phase. A form without nodes, of a conductor that carries nothing, may get any.
    node = program.left.indices[np.maximum(program.left.indptr[product + 1] - 1, 0)]
    phase = np.r_[model.network.node_phase % 4, 0][np.minimum(node, model.network.size)]
    labels = np.full(len(program.kind), -1)
    labels[rows] = (site_area[program.product_site[product]] * kind_count() + program.kind[rows]) * 4 + phase
    return labels


def worst_few(badness: Reals, neighbourhood: Indices) -> Mask:
    """(rows, 2): of the sides with positive `badness`, the worst few of each neighbourhood."""
    rows, sides = np.nonzero((badness > 0) & (neighbourhood >= 0)[:, None])
    group = 2 * neighbourhood[rows] + sides
    order = np.lexsort((-badness[rows, sides], group))
    taken = order[np.arange(len(order)) - np.searchsorted(group[order], group[order]) < AT_A_TIME]
    chosen = np.zeros(badness.shape, bool)
    chosen[rows[taken], sides[taken]] = True
    return chosen


def closeness(program: Program, values: Reals) -> Reals:
    """(rows, 2): positive for the sides that are near or beyond their limit."""
    near = np.nan_to_num(_margins(program), posinf=0)
    return np.maximum(excess(program, values) + near[:, None], 0)


def at_offers(model: Model) -> Mask:
    """The rows that limit the voltage at a port with an offer."""
    program, draws = model.program, model.draws
    offered = draws.squared[np.diff(draws.supply.indptr) > 0]
    return (program.kind == kind_named("voltage")) & np.isin(program.subject, offered)


def first_choice(model: Model, possible: Mask, neighbourhood: Indices) -> Mask:
    """The sides to start with. The cuts already hold the voltage at every port without an offer within its limits,
    so a feeder carries those at the offers, and those that are close in the file's own solution."""
    program = model.program
    if not model.follows_dispatch:
        return possible
    idle = np.zeros(len(program.linear))
    values = program.row_values(program.products(model.state(model.network.voltages, idle)), idle)
    of_voltage, margins = program.kind == kind_named("voltage"), _margins(program)[:, None]
    certain = at_offers(model)[:, None] | np.isinf(margins)
    # Wherever the offers take the voltages, those that are now the most extreme reach their limits first.
    beyond, voltage = excess(program, values), of_voltage[:, None] & possible
    extreme = np.where(voltage, beyond - beyond.max(axis=0, where=voltage, initial=-1.0), -np.inf)
    extreme += margins[of_voltage].max(initial=0)
    likely = np.maximum(closeness(program, values) * possible, extreme)
    return possible & (certain | worst_few(likely, neighbourhood))
