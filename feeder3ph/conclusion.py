"""From a bound and a verified point to the verdict: OpenDSS's confirmation, the status, and the tables."""

from dataclasses import dataclass, field
from decimal import ROUND_UP, Context
from typing import Any, NamedTuple

import numpy as np

from feeder3ph.arrays import Complexes
from feeder3ph.io.opendss import Feeder, Injection, ReplayError
from feeder3ph.market import limits, tables
from feeder3ph.market.settlement import terminal_voltages
from feeder3ph.methods.incumbent import RESOLUTION, Incumbent, Verified, relative_gap
from feeder3ph.methods.job import Guess, Job
from feeder3ph.methods.nearest import nearest
from feeder3ph.methods.verify import TOLERANCE, Operation
from feeder3ph.network.model import Network
from feeder3ph.network.ports import incidence
from feeder3ph.relaxation.model import Model

CONFIRMED_PU = 1e-5
# A verified point may lie beyond a limit by the tolerance, and so cost a trifle less than the bound. This much, as a
# share of the case's turnover, is that and not a fault.
BOUND_SLACK = 2e-6
MOST_FAILURES = 3  # that a message lists
NEAR_ZERO = 0.01  # a cost, as a share of the turnover


@dataclass
class Verdict:
    """The fields of a `Result` that depend on the point."""

    status: str
    message: str
    fields: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Replay(NamedTuple):
    script: str
    voltages: Complexes | None = None  # OpenDSS's
    error_pu: float | None = None
    failure: str = ""  # why OpenDSS gave no voltages

    @property
    def contradicts(self) -> bool:
        return self.error_pu is not None and not self.error_pu <= CONFIRMED_PU


def _replay(model: Model, feeder: Feeder, operation: Operation) -> Replay:
    case, network = model.case, model.network
    powers = zip(case.offers, operation.power_kva.tolist(), strict=True)
    dispatch = [Injection(o.der, o.phase, o.node, o.other, s.real, s.imag, o.nominal) for o, s in powers]
    script = feeder.script(dispatch, network.load_scale, case.replaced)
    try:
        voltages = feeder.replay(dispatch, network.load_scale, case.replaced)
    except ReplayError as error:
        return Replay(script, failure=str(error))
    # Only leakage ties an ungrounded section to earth, so there the voltages between its nodes are what counts.
    limits, difference = case.voltage_limits, voltages - operation.voltages
    limited = incidence(limits.node, limits.other, network.size) @ difference / limits.nominal
    return Replay(script, voltages, float(abs(np.r_[difference[~network.floating], limited]).max(initial=0)))


def _confirmed(job: Job, feeder: Feeder, best: Verified) -> tuple[Verified, Replay]:
    """A dispatch can have more than one power flow. Where OpenDSS finds another, that one is tried instead."""
    first = _replay(job.model, feeder, best.operation)
    if first.contradicts and first.voltages is not None:
        theirs = Guess(job.model.offers.variables(best.operation.power_kva), first.voltages)
        for polished in dict.fromkeys((job.options.polish, False)):
            other = Incumbent(job)
            other.consider_alone(theirs, polished)
            if other.best and not (again := _replay(job.model, feeder, other.best.operation)).contradicts:
                return other.best, again
    return best, first


def _adrift_warning(model: Model) -> list[str]:
    if not model.draws.lent.any():
        return []
    node = model.network.node_names[model.ports.node[model.draws.port[np.flatnonzero(model.draws.lent)[0]]]]
    return [
        f"Only loads tie an ungrounded point to earth, as at {node}. It can then have several solutions close "
        "together, and the prices around it may not be dependable. Check the connections of those loads."
    ]


def _band_warning(network: Network, operation: Operation) -> list[str]:
    across = abs(terminal_voltages(network, operation.voltages)).tolist()
    outside = {t.name for t, u in zip(network.terminals, across, strict=True) if not t.band[0] <= u <= t.band[1]}
    if not outside:
        return []
    return [
        f"{len(outside)} of the loads and generators (such as {min(outside)}) are outside their vminpu..vmaxpu, where "
        "OpenDSS would turn them into impedances. They keep their declared model here and in dispatch.dss."
    ]


def _graded(job: Job, operation: Operation, bound: float | None) -> Verdict:
    model, target = job.model, job.options.target_gap
    verdict = Verdict("feasible", "A power flow confirms the dispatch. Nothing bounds how far it is from the optimum.")
    if bound is None:
        return verdict
    if bound > operation.cost / model.unit + max(BOUND_SLACK, 10 * operation.excess):
        verdict.warnings.append("The bound came out above the verified cost, so it is withheld.")
        return verdict
    lower = min(bound * model.unit, operation.cost)
    gap = relative_gap(operation.cost, lower)
    verdict.fields |= {"lower_bound": lower, "gap": gap if np.isfinite(gap) else None}
    most = Context(prec=3, rounding=ROUND_UP).create_decimal(operation.cost - lower)
    verdict.message = f"A power flow confirms the dispatch, and no dispatch is better by more than {float(most):g}"
    verdict.message += " kW" if model.case.objective == "losses" else " $/h"
    if gap <= target:
        verdict.status = "optimal"
    elif operation.cost - lower <= 2 * RESOLUTION * model.unit:
        verdict.message += (
            ", though the cost is too near zero for that to be a small share of it"
            if abs(operation.cost) < NEAR_ZERO * model.unit
            else f", which is as close as the solvers resolve: a gap of {target:g} is too fine for them"
        )
    else:
        verdict.message += f", which is more than the gap of {target:g} allows"
    verdict.message += "."
    return verdict


def _found(job: Job, feeder: Feeder | None, best: Verified, bound: float | None) -> Verdict:
    best, replay = _confirmed(job, feeder, best) if feeder else (best, None)
    model, operation = job.model, best.operation
    verdict = _graded(job, operation, bound)
    verdict.warnings += _adrift_warning(model)
    if replay is not None:
        verdict.fields["replay_error_pu"] = replay.error_pu
        if replay.contradicts:
            verdict.status, verdict.fields["gap"] = "failed", None
            verdict.message = (
                f"OpenDSS does not confirm the dispatch found: voltages differ by {replay.error_pu:.1e} pu."
            )
            return verdict
        verdict.fields["_script"] = replay.script
        if replay.failure:
            verdict.message += " But OpenDSS could not replay it, so it may be near the edge of what the feeder can do."
            verdict.warnings.append(f"OpenDSS could not replay the dispatch: {replay.failure}")
    verdict.fields["cost"] = operation.cost
    verdict.tables = tables.operation_tables(model, operation, best.optimum)
    verdict.warnings += _band_warning(model.network, operation)
    if best.optimum is None:
        verdict.warnings.append("There are no prices: they need a point that the polish has converged to.")
    if operation.excess > TOLERANCE:
        verdict.warnings.append(f"Without the polish, the dispatch exceeds a limit by {operation.excess:.1e}.")
    return verdict


def _none_found(job: Job, feeder: Feeder | None, incumbent: Incumbent, bound: float | None) -> Verdict:
    model = job.model
    if bound == np.inf:
        verdict = Verdict("infeasible", "The relaxation proves that no dispatch meets the limits.")
    else:
        tried = "; ".join([*dict.fromkeys(incumbent.failures)][:MOST_FAILURES]) or "it gave no point"
        cause = "The time limit passed first" if job.deadline.passed else f"`{job.options.method}` was tried: {tried}"
        verdict = Verdict(
            "failed", f"No dispatch that meets the limits was found, nor a proof that there is none. {cause}."
        )
        verdict.fields["lower_bound"] = None if bound is None else bound * model.unit
        if job.deadline.passed or not job.options.polish:
            return verdict
    job.journal.note("nearest limits", keep=False)
    operation = nearest(model, incumbent.basis, job.deadline)
    if operation is None:
        verdict.message += (
            " The time limit passed before the nearest limits that would work were found."
            if job.deadline.passed
            else " No operating point was found even with the limits loosened: the load may be too great to supply."
        )
        return verdict
    if operation.excess <= (0 if bound == np.inf else TOLERANCE):  # it meets the limits after all
        incumbent.consider_alone(Guess(model.offers.variables(operation.power_kva), operation.voltages))
        if incumbent.best:
            return _found(job, feeder, incumbent.best, bound)
    broken = limits.violations(operation)
    verdict.tables = tables.voltage_tables(model, operation.voltages) | {"violations": broken}
    if broken["name"]:
        verdict.message += " " + limits.advice(broken, model.case.own_bands)
    elif verdict.status == "infeasible":
        verdict.message += f" They are missed by less than {TOLERANCE:g}, so the least loosening would do."
    return verdict


def conclude(job: Job, feeder: Feeder | None, incumbent: Incumbent, bound: float | None) -> Verdict:
    """`bound` is in units of the program's objective, and infinite on a certificate of infeasibility."""
    verdict = (
        _none_found(job, feeder, incumbent, bound)
        if incumbent.best is None
        else _found(job, feeder, incumbent.best, bound)
    )
    verdict.tables |= tables.map_tables(job.model.network)
    return verdict
