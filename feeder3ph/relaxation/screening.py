"""Which limits a relaxation carries. The bound is valid without any of them, so most wait until they are broken."""

import numpy as np

from feeder3ph.arrays import Indices, Mask, Reals
from feeder3ph.relaxation.discs import Enclosure
from feeder3ph.relaxation.model import Model
from feeder3ph.relaxation.program import Kind, Program

# The kinds that can have a row for every node or conductor. Each such row lies within one area.
NUMEROUS = Kind.VOLTAGE, Kind.FLOW, Kind.UNBALANCE
# How many of them an area takes at a time, for each kind and side: about two for each phase.
AT_A_TIME = 6


def excess(program: Program, values: Reals) -> Reals:
    """(rows, 2): how far each row is beyond its lower and its upper limit."""
    return np.c_[program.low - values, values - program.high]


def can_bind(program: Program, enclosure: Enclosure) -> Reals:
    """(rows, 2): how far beyond each side the enclosure reaches. A limit for which this is negative never binds."""
    centre = program.on_products @ enclosure.centre + program.constant
    radius = abs(program.on_products) @ enclosure.radius
    radius[np.isnan(radius) | ~np.isin(program.kind, NUMEROUS)] = np.inf
    with np.errstate(invalid="ignore"):
        high = np.where(program.circle, (abs(centre) + radius) ** 2, centre.real + radius) - program.high
        reach = np.c_[program.low - (centre.real - radius), high]
    inequality = np.isfinite(np.c_[program.low, program.high]) & (program.low < program.high)[:, None]
    return np.where(inequality, reach, -np.inf)


def worst_in_each_area(program: Program, badness: Reals, site_area: Indices) -> Mask:
    """(rows, 2): of the sides with positive `badness`, the worst few of each area and kind."""
    rows, sides = np.nonzero((badness > 0) & np.isin(program.kind, NUMEROUS)[:, None])
    area = site_area[program.product_site[program.on_products.indices[program.on_products.indptr[rows]]]]
    group = (area * len(Kind) + program.kind[rows]) * 2 + sides
    order = np.lexsort((-badness[rows, sides], group))
    taken = order[np.arange(len(order)) - np.searchsorted(group[order], group[order]) < AT_A_TIME]
    chosen = np.zeros(badness.shape, bool)
    chosen[rows[taken], sides[taken]] = True
    return chosen


def first_choice(model: Model, enclosure: Enclosure, site_area: Indices) -> Mask:
    """The sides to start with: of those that can bind, all at the ports, and the likeliest of the rest."""
    program = model.program
    reach = can_bind(program, enclosure)
    at_port = (program.kind == Kind.VOLTAGE) & np.isin(program.subject, model.draws.squared)
    certain = (reach == np.inf) | ((reach > 0) & at_port[:, None])
    return certain | worst_in_each_area(program, np.where(certain, 0, reach), site_area)
