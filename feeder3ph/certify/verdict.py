"""From a bound, a verified point and OpenDSS's replay of it to the status and its message. It solves nothing."""

from dataclasses import dataclass, field
from decimal import ROUND_UP, Context
from typing import Any

import numpy as np

from feeder3ph.certify.incumbent import RESOLUTION, WITHHELD, Verified, refutes, relative_gap
from feeder3ph.certify.replay import Replay
from feeder3ph.certify.verify import TOLERANCE, Operation
from feeder3ph.formulation.model import Model
from feeder3ph.methods.job import Job
from feeder3ph.network.model import Network
from feeder3ph.network.ports import terminal_voltages

CONFIRMED = "A power flow confirms the dispatch"
MOST_FAILURES = 3  # that a message lists
NEAR_ZERO = 0.01  # a cost, as a share of the turnover


@dataclass
class Verdict:
    """The fields of a `Result` that depend on the point."""

    status: str
    message: str
    fields: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def adrift_warning(model: Model) -> list[str]:
    ports, floats = model.draws.port[model.draws.earthing != 0], np.r_[model.network.floating, False]
    nodes = model.ports.node[ports][floats[model.ports.node[ports]] != floats[model.ports.other[ports]]]
    if not len(nodes):
        return []
    node = model.network.node_names[nodes[0]]
    return [
        f"Only loads tie an ungrounded point to earth, as at {node}. It can then have several solutions close "
        "together, and the prices around it may not be dependable. Check the connections of those loads."
    ]


def band_warning(network: Network, operation: Operation) -> list[str]:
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
    verdict = Verdict("feasible", f"{CONFIRMED}. Nothing bounds how far it is from the optimum.")
    if bound is None:
        return verdict
    if refutes(model, operation, bound):
        verdict.warnings.append(WITHHELD)
        return verdict
    lower = min(bound * model.unit, operation.cost)
    gap = relative_gap(operation.cost / model.unit, lower / model.unit)
    verdict.fields |= {"lower_bound": lower, "gap": gap if np.isfinite(gap) else None}
    most = Context(prec=3, rounding=ROUND_UP).create_decimal(operation.cost - lower)
    verdict.message = f"{CONFIRMED}, and no dispatch is better by more than {float(most):g}"
    verdict.message += f" {model.case.objective.unit}"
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


def of_point(job: Job, best: Verified, replay: Replay | None, bound: float | None) -> Verdict:
    """`bound` is in units of the program's objective. A MATPOWER case has no `replay`."""
    model, operation = job.model, best.operation
    verdict = _graded(job, operation, bound)
    verdict.warnings += adrift_warning(model)
    if replay is not None:
        verdict.fields["replay_error_pu"] = replay.error_pu
        if replay.contradicts:
            verdict.status, verdict.fields["gap"] = "failed", None
            verdict.message = (
                f"OpenDSS does not confirm the dispatch found: voltages differ by {replay.error_pu:.1e} pu."
            )
            return verdict
        if missed := replay.trial.missed:
            verdict.status, verdict.fields["gap"] = "failed", None
            verdict.message = (
                "No dispatch was found that the feeder's own units can hold. In the best one found, OpenDSS's "
                f"{'; '.join(missed[:MOST_FAILURES])}."
            )
            return verdict
        verdict.warnings += replay.trial.warnings
        verdict.fields["_script"] = replay.script
        if replay.failure:
            verdict.status = "feasible"
            verdict.message = verdict.message.replace(CONFIRMED, "The dispatch meets the limits in our own power flow")
            verdict.message += (
                " But OpenDSS could not replay it, so it is not confirmed, and not called optimal."
                " It may be near the edge of what the feeder can do."
            )
            verdict.warnings.append(f"OpenDSS could not replay the dispatch: {replay.failure}")
    verdict.fields["cost"] = operation.cost
    verdict.warnings += band_warning(model.network, operation)
    if best.optimum is None:
        verdict.warnings.append("There are no prices: they need a point that the polish has converged to.")
    if operation.excess > TOLERANCE:
        verdict.warnings.append(f"Without the polish, the dispatch exceeds a limit by {operation.excess:.1e}.")
    return verdict


def of_no_point(job: Job, failures: list[str], bound: float | None) -> Verdict:
    """`bound` is infinite on a certificate of infeasibility."""
    if bound == np.inf:
        return Verdict("infeasible", "The relaxation proves that no dispatch meets the limits.")
    tried = "; ".join([*dict.fromkeys(failures)][:MOST_FAILURES]) or "it gave no point"
    cause = "The time limit passed first" if job.deadline.passed else f"`{job.options.method}` was tried: {tried}"
    message = f"No dispatch that meets the limits was found, nor a proof that there is none. {cause}."
    return Verdict("failed", message, {"lower_bound": None if bound is None else bound * job.model.unit})
