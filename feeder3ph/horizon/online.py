"""Model-predictive charging, after chapter 6 of Shi's thesis: plan with the vehicles that are there, and apply a step.

The profiles are known, so a plan stays optimal until the next vehicle arrives, and only then is it made again. As in
the thesis it reaches to the last departure. With stores it reaches a day ahead, where they must have what the standing
plan gave them; and with a limit on moves, to the end.
"""

import math

import numpy as np

from feeder3ph.horizon.fleet import Fleet, State, gain
from feeder3ph.horizon.planning import begin, optimise
from feeder3ph.horizon.rounding import rounded
from feeder3ph.horizon.steps import Steps
from feeder3ph.io.day import Day
from feeder3ph.support.arrays import Reals

AHEAD_HOURS = 24


def _state(day: Day, window: range, power_kw: Reals, positions: Reals) -> State:
    """`power_kw` (steps, devices) and `positions` (steps, controls) are those of the standing plan."""
    first, stores, now = State.first(day), day.devices.stores, window.start
    if not now:
        return first
    levels = np.array([s.initial + np.cumsum(gain(s, power_kw[:, k], day.hours)) for k, s in enumerate(stores)])
    levels = levels.reshape(-1, day.steps).T.clip([store.reserve for store in stores], 1)
    # Rounding in the steps already taken must not put the end out of reach.
    final = np.minimum(levels[window.stop - 1], first.final if window.stop == day.steps else 1) - 1e-8
    needs = first.needs_kwh + day.hours * power_kw[:now, len(stores) :].sum(axis=0)
    moves = first.moves - abs(np.diff(positions[:now], axis=0)).sum(axis=0)
    return State(levels[now - 1], final, needs, positions[now - 1], moves)


def follow(steps: Steps) -> tuple[int | None, bool]:
    """Leaves every step as it was applied. Gives the step at which no plan was found, if any, and whether the plans'
    multipliers are prices. Collective."""
    day, vehicles, optimal = steps.day, steps.day.devices.vehicles, True
    power_kw, positions = np.zeros((day.steps, len(day.devices.each))), np.zeros((day.steps, len(day.whole.controls)))
    ahead = math.ceil(AHEAD_HOURS / day.hours) * bool(day.devices.stores)
    for now in sorted({0, *(car.first for car in vehicles if car.end > car.first)}):
        steps.journal.note("online step", now)
        end = max([now + ahead, *(car.end for car in vehicles if car.first <= now)])
        window = range(now, day.steps if not now or day.max_moves is not None else min(end, day.steps))
        fleet = Fleet.of(day, window, _state(day, window, power_kw, positions), now)
        plan = None if begin(steps, window, now) else optimise(steps, fleet)
        plan = rounded(steps, plan) if plan and plan.feasible else None
        if plan is None or not plan.feasible:
            return now, False
        steps.restore(plan.fleet.window, plan.proposal.points)
        power_kw[now : window.stop], optimal = fleet.devices_kw(plan.proposal.x), optimal and plan.optimal
        positions[now : window.stop] = plan.proposal.x[fleet.positions].T.round()
    return None, optimal
