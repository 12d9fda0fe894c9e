"""From a first plan to the best schedule and the bound that the gap asks for, or to a proof that there is none.

The gap has two parts. What the steps' bounds give away is closed step by step, as in a snapshot. What whole values
cost is closed by Benders' method: the program of `outer.py` gives a bound and the next choice to try, and that choice
gives more cuts and cells.
"""

import numpy as np

from feeder3ph.certify.closing import PURSUIT_SECONDS
from feeder3ph.certify.incumbent import SMALLEST_COST
from feeder3ph.horizon import proof
from feeder3ph.horizon.outer import Outer
from feeder3ph.horizon.planning import MET, PENALTIES, Plan, optimise
from feeder3ph.horizon.proof import Cuts
from feeder3ph.horizon.rounding import LARGE_GAP, held_at, rounded
from feeder3ph.horizon.steps import Steps
from feeder3ph.result import Result
from feeder3ph.study.options import DEFAULT_METHOD
from feeder3ph.support.arrays import Reals
from feeder3ph.support.deadline import Deadline

# Without --gap: how many steps are closed, and the predicted seconds that Benders' method may take.
DEFAULT_STEPS, DEFAULT_SECONDS = 6, 8.0
MANY_WHOLE = 100
# Of the gap asked for: what may be used in all, and what the steps get if the rest alone is too much.
TARGET_SHARE, STEPS_SHARE = 0.95, 0.3
# A sum that proves infeasibility must be this far above zero, as a share of its terms.
CLEARLY = 1e-9


def water_level(slacks: Reals, room: float) -> float:
    """The most that each may keep, so that together they keep no more than `room`."""
    rising = np.sort(slacks.clip(0, room))
    return float(((room - np.r_[0, np.cumsum(rising)[:-1]]) / np.arange(len(rising), 0, -1)).max())


class Search:
    """Collective throughout. Costs are in the objective's unit, summed over the steps."""

    def __init__(self, steps: Steps, relaxed: Plan, first: Plan | None) -> None:
        """`first` is the plan that rounding made of `relaxed`."""
        self.steps, self.relaxed, self.best = steps, relaxed, first if first and first.feasible else None
        self.bound, self.notes = -np.inf, list[str]()
        self.bad_steps: list[int] = []  # at which no dispatch at all meets the limits
        self.bad_devices: list[str] = []  # whose needs the other steps cannot meet
        self.by_whole_values = False  # whether it takes those, or max_moves, to rule out every schedule
        self._asked, self._effort = steps.options.gap is not None, DEFAULT_SECONDS
        self._patience = (
            Deadline(PURSUIT_SECONDS) if self._asked and steps.options.time_limit is None else steps.deadline
        )

    @property
    def allowed(self) -> float:
        cost = abs((self.best or self.relaxed).cost)
        return self.steps.options.target_gap * max(cost, SMALLEST_COST * self.relaxed.unit * len(self.relaxed.costs))

    @property
    def wants_more(self) -> bool:
        wide = self.bound < np.inf and (self.best is None or self.best.cost - self.bound > self.allowed)
        return wide and not self.steps.ranks.any(self._patience.passed)

    def _raise(self, bound: float) -> None:
        self.bound, hours = max(self.bound, float(bound)), self.steps.day.hours
        self.steps.journal.note(
            "bound", cost=self.best.cost * hours if self.best else None, lower_bound=self.bound * hours
        )

    def _offer(self, plan: Plan | None) -> None:
        if plan and plan.feasible and (self.best is None or plan.cost < self.best.cost - 1e-3 * self.allowed):
            self.best = plan

    def run(self) -> None:
        steps, relaxed = self.steps, self.relaxed
        if not relaxed.feasible:
            return self._refute()
        cuts, devices = proof.cuts_at(steps, relaxed), float(proof.devices_bounds(steps, relaxed).sum())
        self._raise(cuts.bounds.sum() + devices)
        other_method = steps.options.method != DEFAULT_METHOD
        if self.wants_more or other_method:
            rest = self.best.cost - cuts.at_plan.sum() - devices if self.best else 0.0
            room = max(TARGET_SHARE * self.allowed - rest, 0.0)
            cuts, found = self._refine(cuts, room, other_method)
            self._raise(cuts.bounds.sum() + devices)
            self._restart(cuts, found)
        if self.wants_more:
            self._benders(cuts)
        if self.best and self.best.cost - self.bound > self.allowed and not steps.late():
            spent = steps.ranks.any(self._patience.passed)
            self.notes += ["Closing the gap stopped after a small effort; --gap goes on with it."] * (not self._asked)
            self.notes += [f"Closing the gap stopped after {PURSUIT_SECONDS:.0f} s; --time-limit allows more."] * spent
            self.notes += ["More time would not narrow the gap: no further cut was found."] * (
                self._asked and not spent
            )

    def _refine(self, cuts: Cuts, room: float, every: bool = False) -> tuple[Cuts, dict[int, Result]]:
        """Without --gap, only where a few steps hold enough of the gap to close it."""
        slacks, fleet = cuts.at_plan - cuts.bounds, self.relaxed.fleet
        if self._asked or every:
            level = water_level(slacks, room if room > STEPS_SHARE * self.allowed / 3 else STEPS_SHARE * self.allowed)
            chosen = np.flatnonzero((slacks > level) | every)
        else:
            worst, level = np.argsort(-slacks, kind="stable"), 0.0
            if (spare := room - slacks[worst[DEFAULT_STEPS:]].sum()) > 0 and not self.steps.day.whole.controls:
                level = water_level(slacks[worst[:DEFAULT_STEPS]], spare)
            chosen = np.sort(worst[:DEFAULT_STEPS][(slacks[worst[:DEFAULT_STEPS]] > level) & (level > 0)])
        return proof.refined(self.steps, fleet, cuts, chosen.tolist(), level, self._patience)

    def _restart(self, cuts: Cuts, found: dict[int, Result]) -> None:
        """Where a snapshot has found a better local optimum, the plan is made again from there."""
        steps, least = self.steps, 0.1 * self.allowed / len(cuts.bounds)
        better = {k: r for k, r in found.items() if r.cost is not None and r.cost < cuts.at_plan[k] - least}
        if not better or steps.day.whole.controls or not self.wants_more:
            return

        def start(number: int) -> None:
            step, rows = steps.held[number], better[number]._table("dispatch")
            step.start(np.array(rows["p_kw"]) + 1j * np.array(rows["q_kvar"]), step.point.positions)

        steps.each(better, start)
        if (plan := optimise(steps, self.relaxed.fleet)) and plan.feasible:
            self._offer(rounded(steps, plan))

    def _affords(self, relaxations: int) -> bool:
        """Without --gap, whether there is effort left for so many more."""
        seconds = relaxations * self.steps.frame.predicted_seconds()
        if affordable := self._asked or seconds <= self._effort:
            self._effort -= seconds
        return affordable

    def _benders(self, first: Cuts) -> None:
        steps, relaxed, fleet, tried = self.steps, self.relaxed, self.relaxed.fleet, set[bytes]()
        whole = fleet.problem.whole & (fleet.problem.lower < fleet.problem.upper)
        chargers = whole & ~fleet.modes & (fleet.owner >= 0)
        of_devices = chargers.any() or fleet.both_ways(relaxed.proposal.x).any()
        outer, count = Outer(steps, relaxed, first), len(fleet.window)
        for cuts in proof.facets(relaxed) if chargers.any() else ():
            if self._affords(int(np.isnan(cuts.bounds).sum())):
                outer.cuts.append(proof.bounded(steps, fleet, cuts))
        learnt, gap = len(outer.cuts) > 1, LARGE_GAP / 3 * (not self._asked and whole.sum() > MANY_WHOLE)
        while self.wants_more:
            if (cells := outer.to_bound()) and self._affords(3 * count):
                outer.bound(cells)
            elif not learnt and not (of_devices and not tried and self._affords(count)):
                return
            found = outer.solve(self._patience.share(0.5), gap)
            if found.bound < np.inf or self.best is None:
                self._raise(found.bound)
            if self.bound == np.inf:
                self.bad_steps = np.flatnonzero(outer.cuts[0].bounds == np.inf).tolist()
                at_fault = np.unique(fleet.owner[whole & (fleet.owner >= 0)]).tolist() if of_devices else []
                self.bad_devices, self.by_whole_values = [steps.day.devices.each[k].name for k in at_fault], True
            if found.x is None or not self.wants_more:
                return
            learnt = False
            if (key := found.x[whole & (of_devices | ~fleet.modes)].tobytes()) not in tried and self._affords(count):
                tried.add(key)
                self._offer(plan := held_at(steps, fleet, found.x, fleet.modes & of_devices, {}))
                if plan and (learnt := bool(of_devices) and self._affords(count)):
                    outer.cuts.append(self._cuts_at(plan))
                learnt &= plan is not None

    def _cuts_at(self, plan: Plan) -> Cuts:
        """Where the plan breaks a limit, the cut should rule its powers out. With --gap it is closed until it does."""
        broken = plan.excess > MET
        cuts = proof.cuts_at(self.steps, plan, 1.0 * ~broken)
        if not self._asked or plan.feasible:
            return self._refine(cuts, 0.0)[0] if self._asked else cuts
        worth = PENALTIES[0] * plan.unit * plan.excess  # about how far beyond the true cut the plan lies
        weak = np.flatnonzero(broken & (cuts.bounds < cuts.at_plan + worth / 2))
        return proof.refined(self.steps, plan.fleet, cuts, weak.tolist(), worth[broken].min() / 4, self._patience)[0]

    def _refute(self) -> None:
        """The multipliers of a plan that breaks limits weigh the steps against the devices' needs."""
        steps, plan = self.steps, self.relaxed
        cuts, devices = proof.cuts_at(steps, plan, 0.0), proof.devices_bounds(steps, plan, 0.0)

        def proved() -> bool:
            terms = np.r_[cuts.bounds, devices]
            return bool((terms == np.inf).any() or terms.sum() > CLEARLY * abs(terms).sum())

        if not proved() and not steps.late():
            worst = np.argsort(-plan.excess, kind="stable")[: None if self._asked else DEFAULT_STEPS]
            room = max(float(cuts.at_plan.sum() + devices.sum()), plan.unit) / len(worst) / 100
            broken = np.sort(worst[plan.excess[worst] > MET]).tolist()
            cuts = proof.refined(steps, plan.fleet, cuts, broken, room, self._patience)[0]
        if proved():
            self.bound, self.bad_steps = np.inf, np.flatnonzero(cuts.bounds == np.inf).tolist()
            needy = [k for k in np.argsort(-devices, kind="stable").tolist() if devices[k] > 1e-3 * abs(devices).max()]
            self.bad_devices = [steps.day.devices.each[k].name for k in needy or np.flatnonzero(devices).tolist()]
        elif (plan.fleet.problem.whole & ~plan.fleet.modes).any() and not steps.late():
            count = len(plan.costs)
            plain = Cuts(np.ones(count), 0 * cuts.tolls, np.full(count, np.nan), plan.costs)
            self._benders(proof.bounded(steps, plan.fleet, plain))
