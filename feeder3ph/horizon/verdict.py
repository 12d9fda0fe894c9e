"""From what was found, and OpenDSS's replay of every step, to the status and its message."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import ROUND_UP, Context
from itertools import groupby

from feeder3ph.certify.incumbent import BOUND_SLACK, SLACK_PER_EXCESS, relative_gap
from feeder3ph.certify.replay import CONFIRMED_PU, largest_pu
from feeder3ph.certify.setpoints import Trial, tried
from feeder3ph.certify.verdict import WITHHELD, Verdict
from feeder3ph.certify.verify import TOLERANCE
from feeder3ph.horizon import tables
from feeder3ph.horizon.tables import Seen
from feeder3ph.io.day import Day
from feeder3ph.io.opendss import Feeder, ReplayError
from feeder3ph.io.opendss.feeder import Setting
from feeder3ph.io.opendss.records import some
from feeder3ph.market import limits
from feeder3ph.results.record import COLUMNS, Table
from feeder3ph.study.options import Options
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.progress import Journal

MOST_NAMED = 8


@dataclass(frozen=True)
class Finding:
    standing: bool = False  # whether every step stands at a power flow
    feasible: bool = False  # and those are a schedule
    priced: bool = False
    bound: float | None = None  # in the result's unit, as is the turnover
    turnover: float = 1.0
    notes: Sequence[str] = ()
    proved: bool = False  # that there is no schedule
    reasons: Sequence[str] = ()  # why a device cannot do what it must
    stuck: Sequence[int] = ()  # the steps without a power flow
    steps: Sequence[int] = ()  # those at which no dispatch meets the limits
    devices: Sequence[str] = field(default=())  # those whose needs the limits rule out
    by_whole_values: bool = False  # whether the proof rests on those, or on max_moves
    online_at: int | None = None  # the step at which the online plan found no way on


def named_steps(numbers: Sequence[int]) -> str:
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    words = [str(run[0]) if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    return f"step{'s' * (len(numbers) > 1)} {some(words, MOST_NAMED)}"


def _without_schedule(
    day: Day, found: Finding, seen: Sequence[Seen | None], late: bool
) -> tuple[Verdict, dict[str, Table]]:
    if found.reasons:
        more = f"; and {len(found.reasons) - MOST_NAMED} more like these" * (len(found.reasons) > MOST_NAMED)
        return Verdict("infeasible", f"No schedule exists: {'; '.join(found.reasons[:MOST_NAMED])}{more}."), {}
    made = tables.stacked(seen, ["nodes", "pairs", "violations"])
    rows = made.get("violations", {"step": []})
    broken, whom = sorted(set(rows["step"])), some(found.devices or ["the devices"], MOST_NAMED)
    verdict = Verdict("infeasible", "") if found.proved else Verdict("failed", "", {"lower_bound": found.bound})
    if found.stuck:
        at = named_steps(found.stuck)
        verdict.message = f"The relaxation proves that no dispatch meets the limits at {at}. " * found.proved
        verdict.message += f"No power flow was found at {at}: the load may be too great to supply."
    elif found.online_at is not None:
        cause = (
            "the time limit passed" if late else "the steps already taken left no way that was found to meet every need"
        )
        verdict.message = f"A schedule exists, but online none was found: at step {found.online_at}, {cause}."
    elif found.steps:
        verdict.message = f"The relaxation proves that no dispatch meets the limits at {named_steps(found.steps)}."
    elif found.proved and found.by_whole_values:
        rules = [f"{whom} either on or off, and running one way at a time"] * bool(found.devices)
        within = f", within max_moves = {day.max_moves}" * (day.max_moves is not None)
        rules += [f"the controls at whole positions{within}"] * bool(day.whole.controls)
        verdict.message = f"No schedule meets the limits with {', and '.join(rules)}."
        verdict.message += f" The nearest breaks them at {named_steps(broken)}." if broken else ""
    elif found.proved:
        at = f" at {named_steps(broken)}" * bool(broken)
        verdict.message = f"The relaxation proves that no schedule meets both the limits{at} and the energy of {whom}."
    else:
        verdict.message = "No schedule that meets the limits was found, nor a proof that there is none."
        verdict.message += " The time limit passed first." * late
        verdict.message += f" The nearest breaks them at {named_steps(broken)}." if broken and not late else ""
        verdict.message += " Raising max_moves may help." * (day.max_moves is not None and not late)
    if late and not found.proved:
        return verdict, {}
    if broken and all(seen) and not any(tables.faults(day, [step for step in seen if step])):
        listed = list(zip(*(rows[column] for column in COLUMNS["violations"]), strict=True))
        verdict.message += " " + limits.advice(day.whole, listed).replace(
            "The nearest limits that would work", "These limits would work"
        )
    return verdict, made


def _graded(day: Day, options: Options, found: Finding, cost: float, excess: float) -> Verdict:
    opening = "Power flows confirm the schedule at every step"
    verdict = Verdict("feasible", f"{opening}. Nothing bounds how far it is from the optimum.", {"cost": cost})
    if found.bound is None:
        return verdict
    if found.bound > cost + found.turnover * max(BOUND_SLACK, SLACK_PER_EXCESS * excess):
        verdict.warnings.append(WITHHELD)
        return verdict
    lower = min(found.bound, cost)
    gap, most = (
        relative_gap(cost / found.turnover, lower / found.turnover),
        Context(3, ROUND_UP).create_decimal(cost - lower),
    )
    verdict.fields |= {"lower_bound": lower, "gap": gap}
    verdict.status = "optimal" if gap <= options.target_gap else "feasible"
    rivals = "no schedule, even one made with full knowledge of the vehicles," if options.online else "no schedule"
    verdict.message = f"{opening}, and {rivals} is better by more than {float(most):g} {day.whole.objective.total_unit}"
    verdict.message += (
        f", which is more than the gap of {options.target_gap:g} allows" * (gap > options.target_gap) + "."
    )
    return verdict


def conclude(
    day: Day,
    feeder: Feeder,
    options: Options,
    found: Finding,
    looks: Sequence[Seen | None],
    journal: Journal,
    deadline: Deadline,
) -> tuple[Verdict, dict[str, Table]]:
    if not found.feasible:
        return _without_schedule(
            day, found, looks, deadline.passed or any("time limit" in note for note in found.notes)
        )
    seen = [step for step in looks if step]
    wrong = [k for k, step in enumerate(looks) if step is None or step.operation.excess > TOLERANCE]
    if faults := [f"it breaks a limit at {named_steps(wrong)}"] if wrong else list(tables.faults(day, seen)):
        return Verdict("failed", f"The schedule found did not pass its verification: {some(faults)}."), {}

    def setting(number: int) -> Setting:
        return day.setting(number, seen[number].operation.power_kva, seen[number].load_scale, seen[number].positions)

    errors, unconfirmed, trials = {}, {}, dict[int, Trial]()
    for number, step in enumerate(seen):
        journal.note("replay step", number, keep=False)
        try:
            if any(offer.ability for offer in day.whole.offers):
                trials[number] = tried(day.case(number), feeder, step.operation, day.specimens(number))
            errors[number] = largest_pu(day.whole, feeder.replay(*setting(number)) - step.operation.voltages)
        except ReplayError as error:
            unconfirmed[number] = str(error)
    if wrong := [number for number, error in errors.items() if not error <= CONFIRMED_PU]:
        worst = max(errors[number] for number in wrong)
        message = f"OpenDSS does not confirm the schedule at {named_steps(wrong)}: voltages differ by {worst:.1e} pu."
        return Verdict("failed", message, {"replay_error_pu": worst, "lower_bound": found.bound}), {}
    if wrong := [number for number, trial in trials.items() if trial.missed]:
        message = f"No schedule was found that the feeder's own units can hold at {named_steps(wrong)}."
        return Verdict("failed", f"{message} In OpenDSS, {trials[wrong[0]].missed[0]}."), {}
    made, cost = tables.day_tables(day, seen)
    verdict = _graded(day, options, found, cost, max(step.operation.excess for step in seen))
    verdict.fields["_script"] = feeder.schedule(map(setting, range(day.steps)))
    if unconfirmed:
        at, verdict.status = named_steps(list(unconfirmed)), "feasible"
        verdict.message += f" But OpenDSS could not replay {at}, so it is not confirmed, and not called optimal."
        verdict.warnings.append(f"OpenDSS could not replay {at}: {next(iter(unconfirmed.values()))}")
    else:
        verdict.fields["replay_error_pu"] = max(errors.values())
    for warnings in {k: each.warnings for k, each in trials.items()}, dict(enumerate(s.out_of_band for s in seen)):
        # A store's idling has been warned of for the whole horizon.
        said = {k: kept for k, texts in warnings.items() if (kept := [t for t in texts if "%IdlingkW" not in t])}
        for number, texts in list(said.items())[:1]:
            more = f", and likewise at {named_steps(list(said)[1:])}" if len(said) > 1 else ""
            verdict.warnings += [f"At step {number}{more}: {text}" for text in texts]
    if not found.priced:
        verdict.warnings.append("There are no prices: they need a schedule that the planning has converged to.")
    return verdict, made
