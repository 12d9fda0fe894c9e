"""Digests of a sweep's inputs, by the name that a refusal gives each part.

They cover what the user wrote and nothing that was computed from it, so they are the same on every processor. Comments,
line ends, encodings, the order of keys and the place of the folder change nothing.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from feeder3ph.io.inputs import Inputs
from feeder3ph.io.opendss import syntax
from feeder3ph.io.scenarios import Scenario
from feeder3ph.io.text import read_bytes, read_text
from feeder3ph.study import Study
from feeder3ph.study.options import Options


def given(value: Any) -> dict[str, Any]:
    """A dataclass's fields, less those at their defaults: so a new key or option does not disown older folders."""
    found = {}
    for field in fields(value):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        if field.compare and _plain(part := getattr(value, field.name)) != _plain(default):
            found[field.name] = part
    return found


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        value = given(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    if isinstance(value, os.PathLike):  # a file that a study names counts by its text
        return read_text(Path(value))
    if isinstance(value, float) and value.is_integer():  # 60 and 60.0 are one time limit
        return int(value)
    return value


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()


def _commands(script: Path) -> Iterator[str]:
    for _, line in syntax.lines(read_text(script)):
        rest = line if "!" in line or "//" in line else ""
        while rest and not rest.startswith(("!", "//")):  # a mark inside quotes starts no comment
            rest = syntax.first(rest)[1]
        yield " ".join(line[: len(line) - len(rest)].split())


def _of_feeder(inputs: Inputs) -> str:
    if (feeder := inputs.feeder) is None:
        return hashlib.sha256(read_bytes(Path(inputs.study.feeder))).hexdigest()
    whole = hashlib.sha256()
    for path in dict.fromkeys(feeder.files):
        if path in feeder.scripts:
            content = "\n".join(_commands(Path(path))).encode()
        else:
            content = read_bytes(Path(path)).replace(b"\r\n", b"\n")
        whole.update(hashlib.sha256(content).digest())
    return whole.hexdigest()


def of_inputs(written: Study, inputs: Inputs) -> dict[str, str]:
    """`written` is the study before the feeder has filled anything in."""
    return {"study": _digest(replace(written, feeder="")), "feeder": _of_feeder(inputs)}


def of_request(scenarios: Sequence[Scenario], options: Options) -> dict[str, str]:
    rows = [(each.name, each.values, bool(each.faults)) for each in scenarios]
    return {"scenarios": _digest(rows), "options": _digest(options)}
