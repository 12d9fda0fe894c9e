"""From a bound and a verified point to the verdict: OpenDSS's confirmation, the status, and the tables."""

from dataclasses import dataclass, field
from decimal import ROUND_UP, Context
from typing import Any

import numpy as np

from feeder3ph.io.opendss import Feeder, Injection, ReplayError
from feeder3ph.market import limits, tables
from feeder3ph.market.settlement import terminal_voltages
from feeder3ph.methods.incumbent import Incumbent, Verified, relative_gap
from feeder3ph.methods.job import Job
from feeder3ph.methods.nearest import nearest
from feeder3ph.methods.verify import TOLERANCE, Operation
from feeder3ph.network.model import Network
from feeder3ph.network.ports import incidence
from feeder3ph.relaxation.model import Model

CONFIRMED_PU = 1e-5
# A verified point may lie beyond a limit by the tolerance, and so cost a trifle less than the bound. This much, as a
# share of the case's turnover, is that and not a fault.
BOUND_SLACK = 2e-6


@dataclass
class Verdict:
    """The fields of a `Result` that depend on the point."""

    status: str
    message: str
    fields: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def _replay(model: Model, feeder: Feeder, operation: Operation, verdict: Verdict) -> None:
    case, network = model.case, model.network
    powers = zip(case.offers, operation.power_kva.tolist(), strict=True)
    dispatch = [Injection(o.der, o.phase, o.node, o.other, s.real, s.imag, o.nominal) for o, s in powers]
    verdict.fields["_script"] = feeder.script(dispatch, network.load_scale, case.replaced)
    try:
        difference = feeder.replay(dispatch, network.load_scale, case.replaced) - operation.voltages
    except ReplayError as error:
        verdict.warnings.append(f"Our power flow confirms this dispatch, but OpenDSS could not replay it: {error}")
        return
    # Only leakage ties an ungrounded section to earth, so there the voltages between its nodes are what counts.
    limited = incidence(case.voltage_limits.node, case.voltage_limits.other, network.size) @ difference
    error_pu = float(abs(np.r_[difference[~network.floating], limited / case.voltage_limits.nominal]).max(initial=0))
    verdict.fields["replay_error_pu"] = error_pu
    if not error_pu <= CONFIRMED_PU:
        verdict.status = "failed"
        verdict.message = (
            f"OpenDSS does not confirm the dispatch that was found: its voltages differ by {error_pu:.1e} pu."
        )


def _band_warning(network: Network, operation: Operation) -> list[str]:
    across = abs(terminal_voltages(network, operation.voltages)).tolist()
    outside = {t.name for t, u in zip(network.terminals, across, strict=True) if not t.band[0] <= u <= t.band[1]}
    if not outside:
        return []
    return [
        f"{len(outside)} of the loads and generators (such as {min(outside)}) are outside their vminpu..vmaxpu, where "
        "OpenDSS would turn them into impedances. They keep their declared model here and in dispatch.dss."
    ]


def _found(job: Job, feeder: Feeder | None, best: Verified, bound: float | None) -> Verdict:
    model, operation, target = job.model, best.operation, job.options.target_gap
    verdict = Verdict("feasible", "A power flow confirms the dispatch. Nothing bounds how far it is from the optimum.")
    if bound is not None and bound * model.unit > operation.cost + max(BOUND_SLACK, 10 * operation.excess) * model.unit:
        verdict.warnings.append(
            "The bound came out above the verified cost. Rounding has spoilt it, so it is withheld."
        )
        bound = None
    if bound is not None:
        lower = min(bound * model.unit, operation.cost)
        gap = relative_gap(operation.cost, lower)
        verdict.fields |= {"lower_bound": lower, "gap": gap if np.isfinite(gap) else None}
        most = Context(prec=3, rounding=ROUND_UP).create_decimal(operation.cost - lower)
        verdict.message = f"A power flow confirms the dispatch, and no dispatch is better by more than {float(most):g}"
        verdict.message += " kW" if model.case.objective == "losses" else " $/h"
        verdict.status = "optimal" if gap <= target else "feasible"
        verdict.message += "." if gap <= target else f", which is more than the gap of {target:g} allows."
    if feeder is not None:
        _replay(model, feeder, operation, verdict)
    if verdict.status == "failed":
        verdict.fields |= {"gap": None, "_script": None}
        return verdict
    verdict.fields["cost"] = operation.cost
    verdict.tables = tables.operation_tables(model, operation, best.optimum)
    verdict.warnings += _band_warning(model.network, operation)
    if best.optimum is None:
        verdict.warnings.append("There are no prices: they need a point that the polish has converged to.")
    if operation.excess > TOLERANCE:
        verdict.warnings.append(f"Without the polish, the dispatch exceeds a limit by {operation.excess:.1e}.")
    return verdict


def _none_found(job: Job, incumbent: Incumbent, bound: float | None) -> Verdict:
    model = job.model
    if bound == np.inf:
        verdict = Verdict("infeasible", "The relaxation proves that no dispatch meets the limits.")
    else:
        tried = "; ".join(dict.fromkeys(incumbent.failures)) or "it gave no point"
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
            " No operating point was found even with the limits loosened: the load may be too great to supply."
        )
        return verdict
    broken = limits.violations(operation)
    verdict.tables = tables.voltage_tables(model, operation.voltages) | {"violations": broken}
    if broken["name"]:
        verdict.message += " " + limits.advice(broken)
    elif verdict.status == "infeasible":
        verdict.message += f" They are missed by less than {TOLERANCE:g}, so the least loosening would do."
    return verdict


def conclude(job: Job, feeder: Feeder | None, incumbent: Incumbent, bound: float | None) -> Verdict:
    """`bound` is in units of the program's objective, and infinite on a certificate of infeasibility."""
    verdict = (
        _none_found(job, incumbent, bound) if incumbent.best is None else _found(job, feeder, incumbent.best, bound)
    )
    verdict.tables |= tables.map_tables(job.model.network)
    return verdict
