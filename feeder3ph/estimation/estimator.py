"""One estimate from its readings to its result: fit, reject, bound, verdict."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc

from feeder3ph.decomposition.areas import lay_out
from feeder3ph.estimation.fitting import Fit
from feeder3ph.estimation.lifted import HEADROOM, REACH, CurrentFit, FitRelaxation, VoltageFit
from feeder3ph.estimation.problem import FORECAST_SIGMA, Problem
from feeder3ph.estimation.screening import Screen, Screened, threshold_for
from feeder3ph.estimation.tables import estimate_tables
from feeder3ph.io.opendss.records import some
from feeder3ph.methods.job import Job
from feeder3ph.methods.smooth_rank.descent import Descent
from feeder3ph.pipeline import MEMORY_LIMIT_BYTES, solver_named
from feeder3ph.relaxation.geometry import Geometry
from feeder3ph.report.wording import counted, figure, percent
from feeder3ph.result import Estimate
from feeder3ph.results.record import table
from feeder3ph.results.tables import map_tables
from feeder3ph.study.options import Options
from feeder3ph.support.arrays import Complexes, Mask
from feeder3ph.support.progress import Journal
from feeder3ph.support.ranks import Ranks
from partition.greedy import COSTS

# The relaxation is seldom tight, so further digits of it are worth little.
BOUND_TOLERANCE = 1e-5
# A cost is in squared sigmas. The gap is relative to it, or to this if it is less.
SMALLEST_COST = 1.0
# Costs within this share of each other are a tie, and the state found first stays.
TIE = 1e-6
MOST_BETTER_STATES = 3
# The smooth rank's first weight. A higher rank gains a fit a good share of its cost, far more than it gains a solve.
RANK_WEIGHT = 0.3
# A cost that noise alone would exceed less often than this shows a fault in the model or in the sigmas.
IMPLAUSIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class Bound:
    cost: float | None = None
    rank_ratio: float | None = None
    areas: int = 0
    warnings: tuple[str, ...] = ()
    starts: tuple[tuple[Complexes, Complexes], ...] = ()  # voltages and powers, from the relaxation's points


class _FitJob(Job):
    def note(
        self, stage: str, step: int | None = None, cost: float | None = None, bound: float | None = None, **more: Any
    ) -> None:
        """A point's cost leaves out the soft rows, which here are all of it."""
        super().note(stage, step, None, bound, **more)


class Estimator:
    """Every rank calls `run`. Rank 0 fits, and all share the relaxation."""

    def __init__(
        self, problem: Problem, options: Options, threshold: float | None, journal: Journal, ranks: Ranks
    ) -> None:
        self.problem, self.options, self.journal, self.ranks = problem, options, journal, ranks
        self.deadline = problem.fitter.deadline
        self.screen = Screen(problem, threshold or threshold_for(len(problem.readings)), journal)
        self._rivals: list[tuple[Mask, Fit]] = []  # every optimum so far, with the readings that it kept

    def run(self, started: float) -> tuple[Estimate, Complexes | None]:
        """The result, and its state if that determines every load."""
        ranks, bound = self.ranks, Bound()
        found = ranks.from_first(lambda: self.screen.run(self.problem.start))
        fitted = time.perf_counter()
        for left in reversed(range(MOST_BETTER_STATES * (self.options.method != "local"))):
            bound, cost = self._bound(found), found.fit.cost
            found = ranks.from_first(partial(self._challenged, found, bound, bool(left)))
            if found.fit.cost == cost:  # else the domain has moved with the estimate, which needs a bound of its own
                break
        seconds = {"fit": fitted - started, "bound": time.perf_counter() - fitted}
        known = found.fit.converged and not found.loose[len(self.problem.voltages) :].any()
        return ranks.from_first(lambda: self._result(found, bound, seconds)), found.fit.state if known else None

    def _bound(self, found: Screened) -> Bound:
        problem, options, fit = self.problem, self.options, found.fit
        if fit.cost <= TIE * SMALLEST_COST:
            return Bound(0.0)
        if self.ranks.any(self.deadline.passed):
            return Bound()
        self.journal.note("build", keep=False)
        form = CurrentFit if problem.system.network.sources else VoltageFit
        model = form(problem.system, problem.size, problem.readings.where(found.kept), fit.state, fit.cost)
        layout = lay_out(model, COSTS[options.partition])
        if (memory := layout.memory_bytes()) > MEMORY_LIMIT_BYTES * self.ranks.size:
            return Bound(warnings=(f"The network is too densely meshed to bound: that needs {memory / 1e9:.0f} GB.",))
        geometry = Geometry(model, layout, self.ranks, model.coordinates(layout))
        relaxation = FitRelaxation(model, geometry, solver_named(options.solver))
        job = _FitJob(model, geometry, relaxation.solver, options, self.deadline, self.journal, _no_judge)
        tolerance = min(BOUND_TOLERANCE, options.target_gap / 100)
        root = relaxation.solve(job.request("interior point", keep=True, tolerance=tolerance))
        cost = relaxation.cost_bound(root.solution.bound)
        if not root.usable:
            cause = "ran out of time" if root.solution.status == "out of time" else "did not converge"
            return Bound(cost, None, len(layout), (f"The relaxation {cause}, so the bound is valid but weak.",))
        self.journal.note("relaxation", cost=fit.cost, lower_bound=cost, rank_ratio=root.rank_ratio)
        points = [root]
        if options.method == "smooth-rank":
            descent = Descent(job, root)
            descent.weight = RANK_WEIGHT
            points.insert(0, descent.to_rank_one())
        starts = tuple((point.voltages(), model.powers(point)) for point in points)
        return Bound(cost, points[0].rank_ratio, len(layout), starts=starts)

    def _challenged(self, found: Screened, bound: Bound, may_move: bool) -> Screened:
        """Fits again from the relaxation's points, which may lead to a better state or to one as good."""
        fitter, readings, fits = self.problem.fitter, self.problem.readings.where(found.kept), []
        for start in bound.starts:
            self.journal.note("least squares from the relaxation", keep=False)
            with suppress(RuntimeError):  # a point with a collapsed voltage
                fits.append(fitter.fit(readings, fitter.lawful(*start)))
        self._rivals += [(found.kept, fit) for fit in (found.fit, *fits) if fit.converged]
        best, own = min((fit for fit in fits if fit.converged), key=lambda fit: fit.cost, default=None), found.fit
        if may_move and best and (not own.converged or best.cost < own.cost - TIE * max(own.cost, SMALLEST_COST)):
            found = self.screen.run(best.state)
        return self.screen.beside(found, [fit for kept, fit in self._rivals if (kept == found.kept).all()])

    def _result(self, found: Screened, bound: Bound, seconds: dict[str, float]) -> Estimate:
        network, cost, lower = self.problem.system.network, found.fit.cost, bound.cost
        tables = map_tables(network) | {"history": table("history", self.journal.history)}
        common: dict[str, Any] = {"method": self.options.method, "solver": self.options.solver, "seconds": seconds}
        result = Estimate(status="failed", feeder=network.name, ranks=self.ranks.size, _tables=tables, **common)
        if not found.fit.converged:
            late = "The time limit passed before the fit converged."
            lost = "The fit did not converge: check the readings' units and signs, and the feeder's switches and taps."
            return replace(result, message=late if self.deadline.passed else lost)
        warnings, chance = list(bound.warnings), float(chdtrc(found.freedom, cost)) if found.freedom else None
        if lower is not None and lower > cost + TIE * max(cost, SMALLEST_COST):
            warnings.append("The relaxation's bound is above the estimate's own cost, so it is false and is withheld.")
            lower = None
        lower = None if lower is None else min(lower, cost)
        gap = None if lower is None else (cost - lower) / max(cost, SMALLEST_COST)
        optimal = gap is not None and gap <= self.options.target_gap
        return replace(
            result,
            status="optimal" if optimal else "feasible",
            message=_claim(optimal, gap, cost - (lower or 0), found.fit.anchored),
            cost=cost,
            lower_bound=lower,
            gap=gap,
            degrees_of_freedom=found.freedom,
            p_value=chance,
            rank_ratio=bound.rank_ratio,
            areas=bound.areas,
            warnings=(*self._cautions(found, chance), *warnings),
            _tables=tables | estimate_tables(self.problem, found),
        )

    def _cautions(self, found: Screened, chance: float | None) -> Iterator[str]:
        problem, listed = self.problem, self.problem.readings.listed

        def named(number: int) -> str:
            reading = listed[number].reading
            return f"line {reading.line}" if reading.line else f"the forecast of {reading.where}"

        if self.deadline.passed:
            yield "The time limit passed: this is the best that was found by then, and it may still hold bad data."
        if chance is not None and chance < IMPLAUSIBLE:
            yield (
                "The readings disagree by more than their sigmas allow, so the standard deviations are too small. "
                "Check the sigmas, and the feeder's switches and taps."
            )
        if 2 * (lost := int((~found.kept[: problem.metered]).sum())) > problem.metered:
            which = "Every reading was" if lost == problem.metered else f"{lost} of {problem.metered} readings were"
            yield f"{which} rejected, so this is not the state that the meters show. Check their units and signs."
        elif lost > max(2, problem.metered / 20):
            yield f"{lost} readings were rejected, which points at the feeder's model rather than at the meters."
        for number, others in found.twins.items():
            if number < problem.metered:
                rivals = some([named(other) for other in others])
                yield f"Line {listed[number].reading.line} was rejected, but the error may as well lie in {rivals}."
        if unchecked := np.flatnonzero(np.isnan(found.normalised[: problem.metered])).tolist():
            lines = some([named(number) for number in unchecked])
            yield f"Nothing checks {counted(len(unchecked), 'reading')}, where an error would go unseen: {lines}."
        forecast = f"a forecast from the feeder's file, with a sigma of {FORECAST_SIGMA:.0%}"
        if problem.unread:
            yield f"Without any reading, these have {forecast}: {some(problem.unread)}."
        if problem.part_read:
            yield f"The readings do not determine all of these, and the rest has {forecast}: {some(problem.part_read)}."
        if found.loose[len(problem.voltages) :].any():
            yield "The readings do not determine every load, so no study of the estimated loads can be written."
        if found.fit.anchored:
            yield "The undetermined loads were held near the feeder file's: absurd ones would fit a little better."


def _no_judge(job: Job) -> Any:
    raise NotImplementedError("an estimate has no dispatch to verify")


def _claim(optimal: bool, gap: float | None, excess: float, anchored: bool) -> str:
    local = f"This state fits the readings better than any near it{' with the same undetermined loads' * anchored}."
    if gap is None:
        return f"{local} Nothing is proved of others."
    domain = f"with currents up to {REACH:g} times the loads' sizes and voltages up to {HEADROOM:g} times their own"
    if optimal:
        return f"Of all states {domain}, none fits the readings better, to within a gap of {percent(gap).lstrip('< ')}."
    return (
        f"{local} Of all states {domain}, none costs less by more "
        f"than {figure(excess, 3)}; one reading that is a sigma off costs 1."
    )
