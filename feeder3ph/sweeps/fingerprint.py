"""Digests of a sweep's inputs. They cover what was read, so a comment or a moved folder changes nothing."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from feeder3ph.io.inputs import Inputs
from feeder3ph.io.scenarios import Scenario
from feeder3ph.study.options import Options

# About ten digits: another processor may read the same feeder with other rounding.
MANTISSA_BITS = 34


def _flatten(value: Any, words: list[str], numbers: list[Any]) -> None:
    if isinstance(value, int | float | complex) or hasattr(value, "dtype"):  # 60 and 60.0 are one time limit
        words.append("#")
        numbers.append(value)
    elif is_dataclass(value):
        # A field at its default is left out, so that a new option or key does not disown older folders.
        for field in fields(value):
            if field.compare and (hasattr(part := getattr(value, field.name), "dtype") or part != field.default):
                words.append(field.name)
                _flatten(part, words, numbers)
    elif isinstance(value, Mapping):
        _flatten(sorted(value.items()), words, numbers)
    elif isinstance(value, list | tuple):
        words.append(f"[{len(value)}")
        for part in value:
            _flatten(part, words, numbers)
    else:
        words.append(ascii(value))


def _digest(value: Any) -> str:
    import numpy as np

    words: list[str] = []
    numbers: list[Any] = [0j]
    _flatten(value, words, numbers)
    mantissa, exponent = np.frexp(np.concatenate([np.ravel(each) for each in numbers]).astype(complex).view(float))
    rounded = np.ldexp(np.round(np.ldexp(mantissa, MANTISSA_BITS)), exponent - MANTISSA_BITS) + 0.0
    return hashlib.sha256(" ".join(words).encode() + rounded.astype("<f8").tobytes()).hexdigest()


def _of_feeder(inputs: Inputs) -> str:
    if inputs.feeder is None:  # a MATPOWER case is one file, and holds costs and limits beside its network
        return hashlib.sha256(Path(inputs.study.feeder).read_bytes()).hexdigest()
    network = inputs.feeder.network
    # The voltages follow from the rest, and the notes may quote paths.
    return _digest(replace(network, voltages=network.voltages[:0], warnings=(), frozen=(), left_out=()))


def of_inputs(inputs: Inputs) -> dict[str, str]:
    """By the name that a refusal gives each part."""
    return {"study": _digest(replace(inputs.study, feeder="")), "feeder": _of_feeder(inputs)}


def of_request(scenarios: Sequence[Scenario], options: Options) -> dict[str, str]:
    rows = [(each.name, each.values, bool(each.faults)) for each in scenarios]
    return {"scenarios": _digest(rows), "options": _digest(options)}
