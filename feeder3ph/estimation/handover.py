"""An estimate as a study: the user's own, on a feeder whose loads draw what was estimated."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from feeder3ph.estimation.system import System
from feeder3ph.io.inputs import Inputs
from feeder3ph.io.matpower.state import restated
from feeder3ph.results.stored import ESTIMATED_CASE, ESTIMATED_SCRIPT, ESTIMATED_STUDY
from feeder3ph.study import Study
from feeder3ph.support.arrays import Complexes

HEAD = "# A study of the estimated loads, from feeder3ph. The next estimate in this folder replaces it, so edit a copy."


def estimated_files(study: Study, inputs: Inputs, system: System, state: Complexes) -> dict[str, str]:
    network, powers = system.network, system.powers(state).tolist()
    if inputs.feeder:
        # The file's own terminals come first. The study's other DERs are dispatched anew.
        own = len(inputs.feeder.network.terminals)
        volts = abs(system.across @ state).astype(float).tolist()
        dispatched = [der.element for der in inputs.study.der if der.element]
        name, text = ESTIMATED_SCRIPT, inputs.feeder.restated(powers[:own], volts[:own], dispatched)
    else:
        kva: dict[str, complex] = defaultdict(complex)
        for terminal, power in zip(network.terminals, powers, strict=True):
            kva[terminal.name] += power * network.base_kva
        name, text = ESTIMATED_CASE, restated(Path(study.feeder), kva, "The case at a state that feeder3ph estimated.")
    # The loads and the controls are now where the estimate has them.
    controls = replace(study.controls, settle=False, max_moves=None)
    moment = replace(study, feeder=name, load_scale=None, controls=controls, horizon=None, storage=(), ev=())
    return {ESTIMATED_STUDY: _toml(moment), name: text}


def _given(entry: Any) -> Iterator[tuple[str, Any]]:
    """A table's keys as TOML spells them, but for those at their defaults."""
    if isinstance(entry, Mapping):
        yield from ((_spelt(key), value) for key, value in entry.items())
        return
    for each in fields(entry):
        default = each.default if each.default_factory is MISSING else each.default_factory()
        if (value := getattr(entry, each.name)) != default:
            yield each.name, value


def _spelt(value: Any) -> str:
    if is_dataclass(value) or isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_spelt(each)}" for key, each in _given(value)) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_spelt, value)) + "]"
    if isinstance(value, str | bool):  # TOML has JSON's escapes, and needs one more
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(value)


def _toml(study: Study) -> str:
    lines, tables = [HEAD], []
    for key, value in _given(study):
        if is_dataclass(value) or isinstance(value, Mapping):
            tables.append((f"[{key}]", value))
        elif isinstance(value, list | tuple):
            tables += [(f"[[{key}]]", each) for each in value]
        else:
            lines.append(f"{key} = {_spelt(value)}")
    for head, entry in tables:
        lines += ["", head, *(f"{key} = {_spelt(each)}" for key, each in _given(entry))]
    return "\n".join(lines) + "\n"
