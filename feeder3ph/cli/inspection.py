"""`feeder3ph inspect`: what was read, how it is partitioned, and how its power flow compares with OpenDSS's."""

from __future__ import annotations

import json
import re
import textwrap
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from feeder3ph.io.inputs import load
from feeder3ph.io.study_file import Source
from feeder3ph.report.summary import WIDTH
from feeder3ph.report.wording import counted, figure, printable

if TYPE_CHECKING:
    from feeder3ph.io.day import Day
    from feeder3ph.network.model import Network
    from feeder3ph.study.case import Case

FORMAT = 1
MOST_LISTED = 10


def _partition(case: Case) -> dict[str, Any]:
    from feeder3ph.decomposition.areas import lay_out
    from feeder3ph.formulation.forms import formulate
    from feeder3ph.pipeline import MEMORY_LIMIT_BYTES

    layout = lay_out(formulate(case))
    memory = layout.memory_bytes()
    return {
        "areas": len(layout),
        "largest_block": int(layout.shape.size.max()),
        "memory_bytes": round(memory),
        "too_dense": memory > MEMORY_LIMIT_BYTES,
    }


def _voltages(case: Case, network: Network) -> dict[str, Any]:
    """The range covers every grounded phase node, and every pair of nodes that the study limits."""
    from feeder3ph.network.ports import incidence

    limits, grounded = case.voltage_limits, ~network.neutral & ~network.floating
    across = abs(incidence(limits.node, limits.other, network.size) @ network.voltages) / limits.nominal
    nodes = zip(abs(network.voltages).tolist(), network.node_names, grounded, strict=True)
    pairs = zip(across.tolist(), limits.names, limits.low > 0, strict=True)
    seen = [(value, name) for value, name, counts in (*nodes, *pairs) if counts]
    ends = [min(seen), max(seen)] if seen else []
    return {
        "voltage_range_pu": [value for value, _ in ends] or None,
        "voltage_range_at": [name for _, name in ends] or None,
        "voltages_outside_limits": int(((across < limits.low) | (across > limits.high)).sum()),
    }


def _comparison(network: Network) -> tuple[float | None, str | None, list[str]]:
    """The largest difference from OpenDSS, its node, and any warning."""
    from feeder3ph.certify.replay import CONFIRMED_PU
    from feeder3ph.network.powerflow import PowerFlowError
    from feeder3ph.network.topology import power_flow_error

    try:
        error_pu, node = power_flow_error(network)
    except PowerFlowError as error:
        return None, None, [f"OpenDSS solves this feeder, but in our model {error}"]
    doubt = f"our power flow differs from OpenDSS's by more than {CONFIRMED_PU:g} pu, so a solve may not be confirmed"
    return error_pu, node, [doubt] * (error_pu > CONFIRMED_PU)


def _decisions(case: Case, day: Day | None) -> dict[str, Any]:
    """What a solve of the study would decide."""
    controls = [{"element": c.name, "low": c.low, "high": c.high, "position": c.before.position} for c in case.controls]
    horizon = day and {
        "steps": day.steps,
        "minutes": day.horizon.minutes,
        "loadshapes": day.horizon.loadshapes,
        "profiles": list(day.profiles.columns),
        "stores": len(day.devices.stores),
        "vehicles": len(day.devices.vehicles),
    }
    ders = {offer.der for offer in case.offers[: day.first_offer if day else None]}
    return {"participants": len(ders), "controls": controls, "horizon": horizon}


def _still_frozen(network: Network, case: Case, day: Day | None) -> list[str]:
    """An entry names its element before the colon, or after it if that is a control's."""
    free = {*case.replaced, *(control.name for control in case.controls), *(day.timeline.outputs if day else ())}
    return [entry for entry in network.frozen if free.isdisjoint(re.split(r": | at tap | with \d", entry)[:2])]


def inspect(source: Source) -> dict[str, Any]:
    """The facts, as docs/commands.md lists them."""
    with load(source) as inputs:
        case, is_script = inputs.case, inputs.feeder is not None
        day = inputs.day and inputs.day.checked()
        # The case's own network lacks the generators that became DERs.
        network = inputs.feeder.network if inputs.feeder else case.network
    from feeder3ph.network.topology import describe

    topology = describe(network)
    error_pu, node, doubts = _comparison(network) if is_script else (None, None, [])
    about_study = [warning for warning in (day or case).warnings if not warning.startswith("defaults are in use")]
    return {
        "format": FORMAT,
        "feeder": network.name,
        "file": str(inputs.study.feeder),
        "reader": "opendss" if is_script else "matpower",
        "counts": dict(network.counts),
        "topology": topology.shape,
        **asdict(topology),
        "dead_nodes": len(network.dead_nodes),
        "load_scale": case.network.load_scale,
        **_voltages(case, network),
        **_partition(case),
        "replay_error_pu": error_pu,
        "replay_error_at": node,
        "import_kw": dict(zip(("as_written", "modelled"), network.imports_kw, strict=True))
        if network.imports_kw
        else None,
        **_decisions(case, day),
        "frozen": _still_frozen(network, case, day),
        "left_out": list(network.left_out),
        "warnings": [*doubts, *about_study, *network.warnings],
    }


def as_json(facts: dict[str, Any]) -> str:
    return json.dumps(facts, indent=2, allow_nan=False) + "\n"


def _headlines(facts: dict[str, Any]) -> dict[str, str]:
    def some(**nouns: str) -> list[str]:
        return [counted(facts[key], noun) for key, noun in nouns.items() if facts[key]]

    kinds = some(neutral_nodes="neutral node", floating_nodes="ungrounded node", dead_nodes="dead node")
    size = ", ".join(some(buses="bus", nodes="node")) + f" ({', '.join(kinds)})" * bool(kinds)
    shape = [facts["topology"], *some(loops="loop", parallel_branches="parallel path", sources="source")]
    shape += some(islands="island") * (facts["islands"] > 1)
    voltage = "no phase is grounded or limited"
    if facts["voltage_range_pu"]:
        ends = zip(facts["voltage_range_pu"], facts["voltage_range_at"], strict=True)
        voltage = " to ".join(f"{value:.4f} pu at {name}" for value, name in ends)
        voltage += ", as the file lists them" if facts["reader"] == "matpower" else ", before any dispatch"
        voltage += f"; {facts['voltages_outside_limits'] or 'none'} outside the limits"
    partition = f"{counted(facts['areas'], 'area')}, largest block of order {facts['largest_block']}, "
    partition += f"about {figure(facts['memory_bytes'] / 1e6, 2)} MB predicted for the solver"
    if facts["too_dense"]:
        partition += ". That is too dense to bound on one rank: a solve gives a verified local optimum"
    replay = "does not apply to a MATPOWER case" if facts["reader"] == "matpower" else "could not be compared"
    if facts["replay_error_pu"] is not None:
        replay = f"differs from our power flow by at most {facts['replay_error_pu']:.1e} pu, at "
        replay += facts["replay_error_at"]
    if imports := facts["import_kw"]:
        replay = f"on our model, {replay}. But the script as written imports {imports['as_written']:,.1f} kW, "
        replay += f"and our model {imports['modelled']:,.1f} kW: see the warning"
    return {
        "Elements": ", ".join(f"{kind}={count}" for kind, count in facts["counts"].items() if count),
        "Size": size,
        "Topology": ", ".join(shape),
        "Load scale": f"{facts['load_scale']:g}",
        "Voltage": voltage,
        "Partition": partition,
        "OpenDSS": replay,
    } | _study_headlines(facts)


def _study_headlines(facts: dict[str, Any]) -> dict[str, str]:
    counts, lines = {"DERs and bids": facts["participants"], "taps and capacitors": len(facts["controls"])}, {}
    if horizon := facts["horizon"]:
        counts |= {"stores": horizon["stores"], "vehicles": horizon["vehicles"]}
        follows = [f"the feeder's {horizon['loadshapes']} shapes"] * bool(horizon["loadshapes"])
        follows += [counted(len(horizon["profiles"]), "profile")] * bool(horizon["profiles"])
        steps = f"{counted(horizon['steps'], 'step')} of {horizon['minutes']:g} minutes"
        lines["Horizon"] = steps + f", on {' and '.join(follows)}. The voltages above are without those" * bool(follows)
    if decides := ", ".join(f"{kind}: {count:,}" for kind, count in counts.items() if count):
        lines["Decides"] = decides
    return lines


def _wrapped(start: str, text: str) -> str:
    indent = " " * len(start)
    return textwrap.fill(printable(text), WIDTH, initial_indent=start, subsequent_indent=indent, break_on_hyphens=False)


def as_text(facts: dict[str, Any]) -> str:
    blocks = [[printable(f"{facts['feeder']}  ({facts['file']})")]]
    blocks.append([_wrapped(f"  {label:<12}", text) for label, text in _headlines(facts).items()])
    decided = ["{element}: positions {low} to {high}, now at {position}".format(**each) for each in facts["controls"]]
    lists = {"Decided": decided} if decided else {}
    for title, listed in (lists | {"Frozen": facts["frozen"], "Left out": facts["left_out"]}).items():
        more = [f"... and {len(listed) - MOST_LISTED:,} more, which --json lists"] * (len(listed) > MOST_LISTED)
        lines = [_wrapped("  ", entry) for entry in listed[:MOST_LISTED] + more]
        blocks.append([title, *lines] if listed else [f"{title}: nothing"])
    blocks.append([_wrapped("Warning: ", warning) for warning in facts["warnings"]])
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"
