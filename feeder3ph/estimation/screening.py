"""Bad data: the largest normalised residual is rejected, and the rest fitted again, until none is too large.

A residual's variance Ω is less than its reading's, since the fit follows the reading. r / √Ω is standard normal under
noise alone. For a reading that was left out, the same number is its residual over √(1 + the estimate's variance).
"""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import scipy.sparse as sp

from feeder3ph.estimation.fitting import Fit, Linearised
from feeder3ph.estimation.problem import Problem
from feeder3ph.support.arrays import Complexes, Mask, Reals
from feeder3ph.support.progress import Journal

# The chance that a file without any gross error loses a reading.
FALSE_ALARM = 0.002
# A residual with less variance than this is zero whatever the error: no other reading checks its reading.
UNCHECKED = 1e-8
# Residuals that are correlated more closely cannot show which of their readings is wrong.
TWINS = 0.99
# A fit that has moved a voltage this far, per unit, was dragged off by an absurd reading. Its slopes say nothing.
ASTRAY_PU = 0.3
# After a rejection the variances are updated. They are computed anew once the suspect's is off by this share.
DRIFT = 0.02
# Another optimum that costs less than this much more is as plausible. What it moves by so many standard deviations,
# beyond the fits' own precision, is not determined.
PLAUSIBLE, APART, PRECISION = 9.0, 6.0, 1e-5


def threshold_for(count: int) -> float:
    """By Bonferroni's inequality."""
    return -NormalDist().inv_cdf(FALSE_ALARM / (2 * max(count, 1)))


@dataclass(frozen=True, eq=False)
class Screened:
    """Arrays are over the problem's readings, but for the last two, which are over its voltages and then its loads."""

    fit: Fit
    kept: Mask
    normalised: Reals  # NaN where nothing checks a reading
    freedom: int
    twins: dict[int, list[int]]  # for a rejected reading, the others that would explain its residual as well
    spread: Reals  # standard deviations, over the quantities' sizes
    loose: Mask


class Screen:
    def __init__(self, problem: Problem, threshold: float, journal: Journal) -> None:
        self.problem, self.threshold, self.journal = problem, threshold, journal
        self.kept = np.ones(len(problem.readings), bool)
        self._twins: dict[int, list[int]] = {}
        self._readmitted = np.zeros_like(self.kept)

    def run(self, start: Complexes) -> Screened:
        """From this state, with the readings that are kept so far."""
        fitter = self.problem.fitter
        fit = self._fit(start)
        while True:
            found, variances = self._judge(fit)
            if fitter.deadline.passed:
                return found
            if (later := self._reject(fit, variances)) is not None:
                fit = later
                continue
            # A good reading may have been blamed while several bad ones were still in. Each gets one more hearing.
            cleared = ~self.kept & ~self._readmitted & (abs(found.normalised) <= self.threshold)
            if not cleared.any():
                return found
            best = np.argmin(np.where(cleared, abs(found.normalised), np.inf))
            self.kept[best] = self._readmitted[best] = True
            fit = self._fit(fit.state)

    def beside(self, found: Screened, rivals: list[Fit]) -> Screened:
        """With whatever these other optima of the same readings put in doubt."""
        shown, loose = self.problem.voltages + self.problem.loads.listed, found.loose
        for rival in rivals:
            if rival.cost < found.fit.cost + PLAUSIBLE:
                moved = abs(shown.at(rival.state) - shown.at(found.fit.state))
                moved = np.where(shown.is_angle, np.minimum(moved, 360 - moved), moved)
                loose = loose | (moved / shown.sigma > APART * found.spread + PRECISION)
        return replace(found, loose=loose)

    def _fit(self, start: Complexes) -> Fit:
        fit = self.problem.fitter.fit(self.problem.readings.where(self.kept), start)
        self.journal.note("least squares", int((~self.kept).sum()) or None, cost=fit.cost)
        return fit

    def _judge(self, fit: Fit) -> tuple[Screened, Reals]:
        problem, kept, state = self.problem, self.kept.copy(), fit.state
        self.journal.note("standard deviations", keep=False)
        linear, out = Linearised(problem.fitter, problem.readings.where(kept), state), problem.readings.where(~kept)
        slopes = sp.vstack([each.slopes(state) for each in (out, problem.voltages, problem.loads)], format="csr")
        variances, (inside, outside) = np.zeros(len(kept)), linear.variances(slopes)
        variances[kept], variances[~kept] = inside, 1 + outside[: len(out)]
        residuals = problem.readings.residuals(state)
        if fit.anchored:  # without the anchors' pull
            residuals[kept] = linear.step(residuals[kept])[0]
        loose = problem.fitter.undetermined(problem.readings.where(kept), state, slopes[len(out) :])
        normalised = residuals / np.sqrt(np.where(variances > UNCHECKED, variances, np.nan))
        twins = {reading: others for reading, others in self._twins.items() if others and not kept[reading]}
        freedom = max(round(inside.sum()) - problem.repeated, 0)
        return Screened(fit, kept, normalised, freedom, twins, np.sqrt(outside[len(out) :]), loose), variances

    def _astray(self, fit: Fit) -> bool:
        size = self.problem.system.network.size
        return not fit.converged or abs(abs(fit.state[:size]) - abs(self.problem.start[:size])).max() > ASTRAY_PU

    def _reject(self, fit: Fit, variances: Reals) -> Fit | None:
        """The fit after every rejection that is called for, or None if none is."""
        problem, count, stale = self.problem, self.kept.sum(), False
        while not problem.fitter.deadline.passed:
            places, readings = np.flatnonzero(self.kept), problem.readings.where(self.kept)
            astray = self._astray(fit)
            state = problem.start if astray else fit.state
            linear = Linearised(problem.fitter, readings, state)
            if astray or stale:
                variances[places] = linear.variances(linear.slopes[:0])[0]
            if astray and fit.converged and fit.cost <= self.threshold**2 + 2 * len(places):
                break  # the readings agree on it
            own, residuals = variances[places], linear.step(readings.residuals(state))[0]
            scale = np.where(own > UNCHECKED, own, np.inf) ** -0.5
            sizes = abs(residuals) * scale
            if not sizes.max(initial=0) > self.threshold:
                break
            worst = int(sizes.argmax())
            response = linear.response(worst)
            if abs(response[worst] - own[worst]) > DRIFT * own[worst] + UNCHECKED and not (stale or astray):
                stale = True  # the updates have drifted
                continue
            alike = np.flatnonzero((abs(response) * scale * scale[worst] > TWINS) | (np.arange(len(own)) == worst))
            if places[alike[-1]] >= problem.metered:  # in doubt, a forecast is wrong and not a meter
                worst, response = int(alike[-1]), linear.response(int(alike[-1]))
            self.kept[places[worst]] = False
            self._twins[int(places[worst])] = places[alike[alike != worst]].tolist()
            variances[places] -= response**2 / max(response[worst], UNCHECKED)
            stale = astray
            fit = self._fit(problem.start if astray else fit.state)
        return fit if self.kept.sum() < count else None
