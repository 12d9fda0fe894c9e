"""Sparse moment relaxations whose order rises only where it is needed (Molzahn and Hiskens).

The areas are cliques in which every bus meets all its neighbours. After each solve, the nearest rank-one point leaves
a power mismatch at each bus, and the order rises in the areas of the worst buses. The highest order grows only when
all the buses with a mismatch have reached it. This ends when the bound certifies a verified dispatch.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from feeder3ph.formulation.guess import Guess
from feeder3ph.formulation.model import Model
from feeder3ph.methods.job import Job, Outcome
from feeder3ph.methods.moment.hierarchy import Hierarchy
from feeder3ph.support.arrays import Indices, Reals
from feeder3ph.support.errors import TooLargeError

AT_A_TIME = 2  # buses, as in the paper
# A mismatch below this share of the worst is only its echo, and one below this share of the case's power is rounding.
ECHO, ROUNDING = 1e-2, 1e-9
# For all the higher orders together. Near this size one solve takes minutes.
MEMORY_LIMIT_BYTES = 1.5e9
# Beyond this the moments span too many digits for double precision.
HIGHEST_ORDER = 4
# An unpolished point must meet its limits to 1e-5 after a power flow, which magnifies the moments' errors.
TOLERANCE = 1e-9


def port_errors(model: Model, guess: Guess) -> Reals:
    """For each port, the error in the power balance of its node, as a share of the case's power."""
    errors = model.mismatches(guess.variables, guess.voltages)
    return errors[model.ports.node[model.draws.port]] / model.total_rating


def wanted(orders: Indices, homes: Indices, errors: Reals) -> list[int]:
    """The ports whose areas should rise, worst first."""
    ports = np.argsort(-errors, kind="stable")[: (errors > max(ROUNDING, ECHO * errors.max(initial=0))).sum()]
    behind = ports[orders[homes[ports]] < orders.max()]
    return (behind if len(behind) else ports)[:AT_A_TIME].tolist()


def too_large(hierarchy: Hierarchy, orders: Indices, area: int, bus: str) -> str | None:
    """Why these orders cannot be solved, now that this area's has risen."""
    if orders[area] > HIGHEST_ORDER:
        return f"bus {bus} would need an order above {HIGHEST_ORDER}"
    memory = sum(hierarchy.size(k, int(orders[k]))[1] for k in np.flatnonzero(orders > 1).tolist())
    if memory <= MEMORY_LIMIT_BYTES:
        return None
    return (
        f"order {orders[area]} at bus {bus}, whose area has {hierarchy.coordinates.orders[area]} coordinates, needs "
        f"a block of order {hierarchy.size(area, int(orders[area]))[0]} and about {memory / 1e9:,.1f} GB in all, "
        f"which is above the limit of {MEMORY_LIMIT_BYTES / 1e9:g} GB"
    )


def rise(hierarchy: Hierarchy, orders: Indices, guess: Guess) -> tuple[Indices, list[str]]:
    """The next orders, and why any that should have risen did not."""
    model, homes, raised, reasons = hierarchy.relaxation.model, hierarchy.homes(), orders, []
    for port in wanted(orders, homes, port_errors(model, guess)):
        trial, bus = raised.copy(), model.network.node_bus[model.ports.node[model.draws.port[port]]]
        trial[homes[port]] = orders[homes[port]] + 1
        if reason := too_large(hierarchy, trial, homes[port], model.network.buses[bus].name):
            reasons.append(reason)
        else:
            raised = trial
    return raised, reasons


def ascend(job: Job, outcome: Outcome, must_rise: bool) -> Iterator[Outcome]:
    """The first order's outcome, then each higher one's, for as long as there is one."""
    yield outcome
    hierarchy = Hierarchy(job.model, job.solver)
    orders = np.ones(len(hierarchy.coordinates.charts), int)
    while not job.late():
        last, (orders, reasons) = orders, rise(hierarchy, orders, outcome.guesses[0])
        if (orders == last).all():
            if reasons and must_rise and orders.max() == 1:
                raise TooLargeError(f"--method moment: {reasons[0]}. Use the default method with --gap instead")
            if reasons:
                yield replace(outcome, warnings=(f"The order rose no further: {reasons[0]}.",))
            return
        point = hierarchy.solve(orders, job.request("interior point", tolerance=TOLERANCE))
        bound = max(point.solution.bound, -np.inf if outcome.bound is None else outcome.bound)
        if not point.usable:
            warning = f"The relaxation of order {orders.max()} did not converge in the solver `{job.options.solver}`."
            yield replace(outcome, bound=bound, warnings=() if bound == np.inf or job.late() else (warning,))
            return
        job.note(f"moments of order {orders.max()}", int((orders > 1).sum()), bound=bound, rank_ratio=point.rank_ratio)
        outcome = Outcome([Guess(point.variables(), point.voltages())], bound, point.rank_ratio)
        yield outcome


def run(job: Job) -> Outcome:
    best, incumbent, polish = job.relax(), job.judge(job), job.options.polish
    if best.root is None:
        return best
    for outcome in ascend(job, replace(best, root=None), must_rise=True):
        before = incumbent.cost
        incumbent.consider(outcome.guesses[0], polish)
        if incumbent.cost < before or before == np.inf:
            best = outcome
        if incumbent.gap(outcome.bound) <= job.options.target_gap or job.late():
            break
    if not polish:  # only the first guess will be verified
        return replace(outcome, guesses=best.guesses, rank_ratio=best.rank_ratio)
    # The verified point goes along, since no time may be left to find it again.
    found = incumbent.best_guess()
    return replace(outcome, guesses=[*outcome.guesses, found]) if found else outcome
