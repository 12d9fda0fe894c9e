"""A lower bound for the whole horizon, from any tolls λ on the devices' power p.

    Σ cost_t + wear  =  Σ (cost_t + λ_t · p_t)  +  (wear - λ · p)  ≥  Σ B_t(λ)  +  the least of the last term

Each B_t is the bound of an ordinary snapshot, in which the devices are DERs at the price λ. The last term falls apart
into a small program for each device. With the costs weighted by zero, a sum above zero proves that no schedule exists.
A step's bound holds over every position of the controls; `outer.py` adds what `max_moves` and whole values cost.
"""

from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from feeder3ph.certify.controls.jobs import with_own_voltages
from feeder3ph.certify.curvature import Curvature
from feeder3ph.certify.incumbent import SMALLEST_COST, Incumbent
from feeder3ph.certify.search import starts_locally
from feeder3ph.formulation.forms import formulate
from feeder3ph.formulation.model import Model
from feeder3ph.formulation.objectives import Tolled
from feeder3ph.horizon import step
from feeder3ph.horizon.fleet import Fleet
from feeder3ph.horizon.planning import BINDS, MET, Plan
from feeder3ph.horizon.steps import Steps
from feeder3ph.methods.job import Job
from feeder3ph.pipeline import MEMORY_LIMIT_BYTES, Pipeline, solver_named
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.relaxation.reach import UnboundedError
from feeder3ph.relaxation.relaxed import Point
from feeder3ph.result import Result
from feeder3ph.solvers.quadratic import Problem
from feeder3ph.study.case import Tolls
from feeder3ph.study.options import Options
from feeder3ph.support.arrays import Indices, Reals
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.ranks import Ranks

# A first bound is solved to this share of the gap that is asked for.
ACCURACY, FINEST, COARSEST = 1e-2, 1e-8, 1e-4
FAIR = 0.2  # of a step's share of that gap: a curvature that leaves less spares the relaxation
FACETS = 4  # how many of a step's limits get a cut of their own
DEVICE_GAP, DEVICE_NODES = 1e-7, 2000
BOTH_WAYS = 1e-4  # a store that charges and discharges this much at once has a better bound with whole modes


class Cuts(NamedTuple):
    """For each step, weight · its cost + tolls · its links' power ≥ bound, at every point that meets its limits."""

    weights: Reals
    tolls: Reals  # for each link
    bounds: Reals
    at_plan: Reals  # the left side at the plan that the tolls came from


@dataclass(frozen=True, kw_only=True)
class _Share(Options):
    """A step's options: the effort that the user asked for, towards its own share of the gap."""

    share: float = 0.0

    @property
    def target_gap(self) -> float:
        return self.share


def can_bound(steps: Steps) -> bool:
    return steps.frame.layout.memory_bytes() <= MEMORY_LIMIT_BYTES


def _tolled(steps: Steps, fleet: Fleet, cuts: Cuts, number: int) -> Model:
    """The step's own model, with only its objective written again."""
    model, here = copy(steps.held[number].model), fleet.step == number
    tolls = Tolls(np.zeros(len(model.case.offers)), float(cuts.weights[number]))
    tolls.on_offers[fleet.offer[here]] = cuts.tolls[here]
    model.case, model.objective = replace(model.case, tolls=tolls), (objective := Tolled(model.objective, tolls))
    model.program, model.unit = objective.changed(model, model.program, model.unit)
    return model


def _relax(steps: Steps, model: Model, geometry: Geometry, number: int, enough: float) -> tuple[float, Point | None]:
    """The plain relaxation, which stops once it has proved `enough`."""
    if steps.deadline.passed:
        return -np.inf, None
    options, journal = steps.options, steps.aside("bound of step", number)
    job = Job(model, geometry, solver_named(options.solver), options, steps.deadline, journal, Incumbent)
    try:
        if job.relaxation.enclosure.empty:
            return np.inf, None
    except UnboundedError:  # the controls' ranges must be split first
        return -np.inf, None
    tolerance = float(np.clip(ACCURACY * options.target_gap, FINEST, COARSEST))
    point = job.relaxation.solve(job.request("interior point", tolerance=tolerance, cutoff=enough / model.unit))
    bound: float | None = point.solution.bound
    if not point.usable and point.solution.status != "cut off":
        bound = job.unsolved(point.lifted.problem, point.solution).bound
    return -np.inf if bound is None else bound * model.unit, point if point.usable else None


def _first_bound(steps: Steps, model: Model, number: int, enough: float) -> float:
    return _relax(steps, model, steps.frame.geometry(model), number, enough)[0]


def _bound_near(steps: Steps, model: Model, number: int, point: step.Point, enough: float, fair: float) -> float:
    """Under its own tolls a plan is each step's local optimum, so the curvature there is tried first. The relaxation
    follows unless that proves what is `fair`."""
    bound = -np.inf
    if starts_locally(model, steps.options, steps.options.method) and not steps.deadline.passed:
        curvature = Curvature(model, steps.frame.geometry(model), steps.held[number].guess_at(point, model.unit))
        bound = curvature.bound(enough / model.unit, steps.deadline) * model.unit
    return bound if bound >= fair else max(bound, _first_bound(steps, model, number, enough))


def bound_within(steps: Steps, fleet: Fleet, cuts: Cuts, number: int, ranges: Indices) -> tuple[float, Reals]:
    """A step's bound with its controls in these ranges, and where its relaxation puts them."""
    case, positions = replace(_tolled(steps, fleet, cuts, number).case, ratings=None), ranges.mean(axis=0)
    model = formulate(with_own_voltages(case.within(*ranges)))
    bound, point = _relax(steps, model, Geometry(model, steps.frame.layout, Ranks()), number, np.inf)
    if point and model.inputs.controls:
        positions[ranges[0] < ranges[1]] = point.positions()
    return bound, positions


def has_no_point(steps: Steps, numbers: list[int]) -> bool:
    """Whether it is proved of one of these steps. Collective."""
    proofs = steps.each(numbers, lambda k: _first_bound(steps, steps.held[k].model, k, np.inf), "bound of step")
    return np.inf in proofs


def cuts_at(steps: Steps, plan: Plan, weights: Reals | float = 1.0) -> Cuts:
    """With the plan's multipliers as tolls. Collective."""
    fleet, tolls, count = plan.fleet, plan.proposal.tolls, len(plan.costs)
    weights = np.broadcast_to(weights, count)
    at_plan = weights * plan.costs + np.bincount(fleet.step, tolls * fleet.power_kw(plan.proposal.x), count)
    cuts = Cuts(weights, tolls, np.full(count, np.nan), at_plan)
    share = steps.options.target_gap * abs(plan.cost) / count

    def bound(k: int) -> float:
        model = _tolled(steps, fleet, cuts, k)
        if plan.proposal.slack[k] >= MET or not weights[k]:
            return _first_bound(steps, model, k, np.inf)
        aims = at_plan[k] - ACCURACY * share, at_plan[k] - FAIR * share
        return _bound_near(steps, model, k, plan.proposal.points[k], *aims)

    return cuts._replace(bounds=np.array(steps.each(range(count), bound, "bound of step")))


def facets(plan: Plan) -> list[Cuts]:
    """Cuts without their bounds, for the steps where limits bind: along each such limit, and along the plain cost.

    The plan's own tolls mix those, and so value any capacity that whole chargers must leave unused at its shadow price.
    """
    fleet, count = plan.fleet, len(plan.costs)
    tolls, wanted = np.zeros((1 + FACETS, len(fleet.step))), np.zeros((1 + FACETS, count), bool)
    for k, (model, point) in enumerate(zip(plan.models, plan.proposal.points, strict=True)):
        binding = np.argsort(-point.on_limits, kind="stable")[
            : min(FACETS, (point.on_limits > BINDS * plan.unit).sum())
        ]
        if len(binding) and len(links := np.flatnonzero(fleet.step == k)):
            slopes = np.vstack([model.gradient, plan.unit * model.slopes[binding]]) @ model.moves
            wanted[: len(slopes), k] = True
            for link, phases in zip(links, fleet.phases[fleet.link_owner[links]], strict=True):
                variables = model.first_variable[fleet.offer[link] + np.arange(phases)]
                tolls[: len(slopes), link] = -slopes[:, variables].sum(axis=1) / fleet.width_kw[link]
    return [
        Cuts(np.full(count, float(not row)), tolls[row], np.where(wanted[row], np.nan, -np.inf), np.zeros(count))
        for row in np.flatnonzero(wanted.any(axis=1))
    ]


def bounded(steps: Steps, fleet: Fleet, cuts: Cuts) -> Cuts:
    """With the bounds that are NaN worked out. Collective."""
    bounds, wanted = cuts.bounds.copy(), np.flatnonzero(np.isnan(cuts.bounds)).tolist()

    def bound(k: int) -> float:
        return _first_bound(steps, _tolled(steps, fleet, cuts, k), k, np.inf)

    bounds[wanted] = steps.each(wanted, bound, "bound of step")
    return cuts._replace(bounds=bounds)


def refined(
    steps: Steps, fleet: Fleet, cuts: Cuts, chosen: list[int], room: float, deadline: Deadline
) -> tuple[Cuts, dict[int, Result]]:
    """The chosen steps solved as snapshots, each until it gives away no more than `room`. Collective."""
    left = sum(number % steps.ranks.size == steps.ranks.rank for number in chosen)

    def solve(number: int) -> Result:
        nonlocal left
        size = max(abs(cuts.at_plan[number]) + room, SMALLEST_COST * steps.held[number].model.unit)
        limit = max(deadline.left, 1e-3) if deadline.left < np.inf else None
        options = _Share(**vars(replace(steps.options, time_limit=limit, online=False)), share=room / size)
        # Most steps need far less than an even share of the time, and leave the rest to the next.
        mine, left = deadline.share(min(2 / left, 1.0)), left - 1
        case = replace(_tolled(steps, fleet, cuts, number).case, ratings=None)
        found = Pipeline(options, None, Ranks()).solve(case, steps.aside("closing step", number), mine)
        return replace(found, _tables={"dispatch": found._table("dispatch")})

    results, bounds = dict(zip(chosen, steps.each(chosen, solve, "closing step"), strict=True)), cuts.bounds.copy()
    for number, result in results.items():
        proved = np.inf if result.status == "infeasible" else result.lower_bound
        bounds[number] = max(bounds[number], -np.inf if proved is None else proved)
    return cuts._replace(bounds=bounds), results


def devices_bounds(steps: Steps, plan: Plan, weight: float = 1.0) -> Reals:
    """For each device, a bound on weight · its wear - tolls · its power, over all that it can do. Collective."""
    fleet, x, count = plan.fleet, plan.proposal.x, len(steps.day.devices.each)
    on_variables, constants = fleet.on_power(plan.proposal.tolls)
    problem = replace(fleet.problem, cost=weight * fleet.problem.cost - on_variables)
    row_owner = fleet.owner[problem.matrix.indices[problem.matrix.indptr[:-1]]]
    of_variables, of_rows = problem.bound(plan.proposal.on_rows * (row_owner >= 0))

    def by_device(owner: Reals, terms: Reals) -> Reals:
        return np.bincount(owner.astype(int) + 1, terms, count + 1)[1:]

    bounds = by_device(fleet.owner, of_variables) + by_device(row_owner, of_rows)

    def whole(store: int) -> float:
        mine, rows = np.flatnonzero(fleet.owner == store), np.flatnonzero(row_owner == store)
        ends = problem.lower[mine], problem.upper[mine], problem.whole[mine]
        limits = problem.matrix[rows][:, mine], problem.low[rows], problem.high[rows]
        nothing = problem.curvature[:0], problem.circles[:, mine], problem.centres
        alone = Problem(problem.cost[mine] / plan.unit, *ends, *limits, *nothing)
        bound = alone.mixed(steps.deadline, DEVICE_GAP, DEVICE_NODES).bound
        return bound * plan.unit if bound < np.inf else -np.inf

    doubles = [
        store
        for store, cells in enumerate(fleet.cells)
        if np.minimum(x[cells.charging].max(axis=0), x[cells.discharging].max(axis=0)).max() > BOTH_WAYS
    ]
    bounds[doubles] = np.maximum(bounds[doubles], steps.each(doubles, whole))
    return bounds - by_device(fleet.link_owner, constants)
