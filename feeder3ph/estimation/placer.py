"""One placement from its network to its result: the fewest PMUs, the best choice, the verdict."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from feeder3ph.estimation import sites
from feeder3ph.estimation.gaussian import Gaussian
from feeder3ph.estimation.problem import FORECAST_SIGMA, Problem
from feeder3ph.estimation.quantities import Quantity
from feeder3ph.estimation.screening import Screen, threshold_for
from feeder3ph.estimation.selection import Cover, Selection
from feeder3ph.estimation.settings import PlaceSettings
from feeder3ph.io.opendss.records import some
from feeder3ph.report.wording import counted, percent
from feeder3ph.result import Placement
from feeder3ph.results.record import table
from feeder3ph.results.tables import map_tables
from feeder3ph.study.options import Options
from feeder3ph.support.arrays import Mask
from feeder3ph.support.errors import InputError
from feeder3ph.support.progress import Journal

# The model is dense: a row for each reading of each possible PMU, and a column for each unknown or known reading. Past
# this many entries a single sweep of swaps takes minutes.
MOST_ENTRIES = 2e7
# HiGHS's bound on a count holds to its tolerances, which are far inside this.
COUNT_SLACK = 1e-4


class Placer:
    def __init__(self, problem: Problem, settings: PlaceSettings, options: Options, journal: Journal) -> None:
        self.problem, self.settings, self.options, self.journal = problem, settings, options, journal
        self.system, self.network, self.deadline = problem.system, problem.system.network, problem.fitter.deadline
        self.model = settings.model or ("ac" if self.network.sources or problem.metered else "dc")
        self.warnings: list[str] = []
        self._readings: list[list[Quantity]] = []
        self._state, self._known = problem.start, problem.readings
        self._refuse_faults()

    def _too_large(self) -> str | None:
        network, problem = self.network, self.problem
        rows, unknowns = 2 * (network.size + len(problem.binder.table.node)), 2 * len(network.terminals)
        entries = max(rows * unknowns, self.system.states * len(problem.readings))
        if self.model == "dc":
            entries = rows * network.size // 2
        fault = f"the model of the errors would have {entries:.1e} entries, and the limit is {MOST_ENTRIES:.0e}"
        return fault if entries > MOST_ENTRIES else None

    def _refuse_faults(self) -> None:
        count, buses, faults = self.settings.count, len(self.network.buses), []
        if self.model == "dc" and self.network.sources:
            faults.append("model: dc is for MATPOWER cases; an OpenDSS feeder has the model ac")
        elif self.model == "dc" and self.problem.metered:
            faults.append("model: dc cannot count meters; choose ac")
        if count is not None and count > buses:
            faults.append(f"count: {count} is more than the {counted(buses, 'live bus')} of {self.network.name}")
        if count is not None and (size := self._too_large()):
            faults.append(f"count: {self.network.name} is too large to choose on: {size}; leave it out for the fewest")
        if not self.network.terminals or buses == 1:
            faults.append(f"{self.network.name} has no load or only one bus, so its state is known without any PMU")
        if faults:
            raise InputError(*faults)

    def _estimate(self) -> bool:
        """Moves to the state that the meters show, and says whether one was found."""
        problem = self.problem
        found = Screen(problem, threshold_for(len(problem.readings)), self.journal).run(problem.start)
        self._state, self._known = found.fit.state, problem.readings.where(found.kept)
        if lines := [
            str(each.reading.line) for each in problem.readings.where(~found.kept).listed if each.reading.line
        ]:
            self.warnings.append(f"The readings on these lines are bad data, and do not count: {some(lines)}.")
        return found.fit.converged

    def _linear(self) -> sites.Linear:
        self.journal.note("build", keep=False)
        if self.model == "dc":
            linear, held = sites.dc_model(self.system)
            self.warnings += ["The case has no shunts to fix its angles, so the reference's is taken as known."] * held
            return linear
        if guessed := len(self.problem.unread) + len(self.problem.part_read):
            sigma = f"{FORECAST_SIGMA:.0%}"
            self.warnings.append(f"{counted(guessed, 'element')} rest on the file's forecast, with a sigma of {sigma}.")
        return sites.ac_model(self.problem, self._known, self._state, self._readings)

    def run(self, started: float) -> Placement:
        settings = self.settings
        fields, rows = self._solve()
        drawn = map_tables(self.network)
        tables = Placement._tables_of(rows) | {"map": drawn["buses"], "branches": drawn["branches"]}
        if self.deadline.passed and fields["status"] != "failed":
            self.warnings.append("The time limit passed: this is the best that was found by then.")
        result = Placement(method="penalty", feeder=self.network.name, model=self.model, **fields)
        return replace(
            result,
            objective=settings.objective,
            observe=settings.requirement,
            seconds={"solve": time.perf_counter() - started},
            warnings=tuple(self.warnings),
            _tables=tables | {"history": table("history", self.journal.history)},
        )

    def _solve(self) -> tuple[dict[str, Any], dict[str, list[Any]]]:
        count, observe, size = self.settings.count, self.settings.requirement, len(self.network.buses)
        if self.problem.metered and not self._estimate():
            return {"status": "failed", "message": "No state fits the meters: run `estimate` on them to see why."}, {}
        observed = sites.already_observed(self.system, self._known)
        cover = Cover(sites.requirement(self.system, observe, observed), self.deadline)
        self.journal.note("fewest", keep=False)
        least = cover.cheapest(np.ones(size), None)
        fewest = math.ceil(max(least.bound, 0) - COUNT_SLACK)
        fields: dict[str, Any] = {"fewest": None if observe == "none" else fewest}
        if count is not None and count < fewest:
            message = f"{observe.capitalize()} observability needs at least {counted(fewest, 'PMU')}, not {count}."
            return fields | {"status": "infeasible", "message": message}, {}
        if least.x is None or round(least.cost) > (size if count is None else count):
            return fields | {"status": "failed", "message": "The time limit passed before any choice was found."}, {}

        chosen = least.x > 0.5
        if self.model == "ac":
            self._readings = sites.pmu_readings(self.problem.binder, self._state)
        errors = np.full((2, size), np.nan)
        if large := self._too_large():
            self.warnings.append(f"This is any one of the fewest choices, and its error is not known: {large}.")
        else:
            linear = self._linear()
            model, bound = Gaussian(linear.error, linear.sites, self.settings.objective), None
            if wanted := count or int(chosen.sum()):
                selection = Selection(model, cover, wanted, self.journal)
                chosen, bound = selection.choose(chosen, self.options.seed, self.options.target_gap)
            before, after = model.worth(np.zeros(size, bool)), model.worth(chosen)
            errors = np.sqrt([np.bincount(linear.error_bus, each.squared_errors, size) for each in (before, after)])
            fields |= {"mse": after.mse, "mse_before": before.mse, "information_bits": after.information_bits}
            if bound is not None and np.isfinite(bound):
                cost = model.cost(chosen)
                bound = max(min(bound, cost), 0) if model.by_error else min(bound, cost)
                fields |= {"bound": abs(bound), "gap": (cost - bound) / abs(cost) if cost else 0.0}
        fields["buses"] = tuple(self.network.buses[bus].name for bus in np.flatnonzero(chosen))
        return fields | self._verdict(fields), self._rows(chosen, observed, errors)

    def _verdict(self, fields: dict[str, Any]) -> dict[str, str]:
        used, gap, settings = len(fields["buses"]), fields.get("gap"), self.settings
        aim = "mean squared error" if settings.objective == "mse" else "information"
        best = gap is not None and gap <= self.options.target_gap
        most = percent(gap).lstrip("< ")
        choice = "" if gap is None else f"No choice of as many has a better {aim} by more than {most}."
        if settings.count is not None:
            found = f"The best choice of {counted(used, 'PMU')} that was found."
            return {"status": "optimal" if best else "feasible", "message": f"{found} {choice}".strip()}
        proved = used == fields["fewest"]
        rest = "no fewer do" if proved else f"at least {fields['fewest']} are needed"
        message = f"{settings.requirement.capitalize()} observability takes {counted(used, 'new PMU')}, and {rest}."
        return {"status": "optimal" if proved else "feasible", "message": f"{message} {choice}".strip()}

    def _rows(self, chosen: Mask, observed: Mask, errors: Any) -> dict[str, list[Any]]:
        names = [bus.name for bus in self.network.buses]
        observed = observed | (sites.neighbourhoods(self.system) @ (1.0 * chosen) > 0)
        readings = [
            (names[bus], *each.reading[:4], each.reading.sigma)
            for bus, site in enumerate(self._readings)
            for each in site * bool(chosen[bus])
        ]
        rows = zip(names, chosen.tolist(), observed.tolist(), *errors.tolist(), strict=True)
        return {"sites": list(rows), "readings": readings}
