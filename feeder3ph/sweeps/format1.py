"""Whether a journal of format 1 is of these inputs.

Its digests hash our own field names and, for an OpenDSS feeder, computed numbers. `FIELDS` describes the classes as
they were then, and must never change: a field that a class has gained since is not hashed.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from feeder3ph.io.inputs import Inputs
from feeder3ph.io.scenarios import Scenario
from feeder3ph.io.text import read_bytes
from feeder3ph.study import Study
from feeder3ph.study.options import Options
from feeder3ph.sweeps.fingerprint import given

MANTISSA_BITS = 34  # numbers were rounded to about ten digits
ALWAYS = object()


def _fields(names: str, **defaults: Any) -> dict[str, Any]:
    """In order, each with the value at which it was left out. One marked ! never was, and None is the usual value."""
    return {name.rstrip("!"): ALWAYS if name.endswith("!") else defaults.get(name) for name in names.split()}


FIELDS = {
    "Study": _fields(
        "feeder! grid limits! der der_file bid taps! load_scale der_price_scale objective",
        der=(),
        bid=(),
        der_price_scale=1,
        objective="cost",
    ),
    "Grid": _fields("price q_price bus import_max_kw export_max_kw", q_price=0),
    "Limits": _fields("vmin vmax bus! unbalance kva! amps! ratings", ratings=False),
    "BusLimits": _fields("vmin vmax"),
    "Der": _fields(
        "name bus element conn p_min_kw p_max_kw q_min_kvar q_max_kvar kva power_factor balanced price blocks "
        "quadratic q_price",
        balanced=False,
        blocks=(),
        q_price=0,
    ),
    "Bid": _fields(
        "name! bus! conn max_kw price blocks power_factor balanced", blocks=(), power_factor=1, balanced=False
    ),
    "Options": _fields(
        "method solver coupling gap polish time_limit seed global_search partition max_rounds",
        method="convex-iteration",
        solver="tree",
        coupling="newton",
        polish=True,
        seed=0,
        global_search=False,
        partition="work",
        max_rounds=300,
    ),
    "Network": _fields(
        "name! buses! node_bus! node_phase! branches! sources! terminals! voltages! neutral! floating! base_kva "
        "load_scale reference dead_nodes counts!",
        base_kva=1000,
        load_scale=1,
        dead_nodes=(),
    ),
    "Bus": _fields("name! base_kv! xy"),
    "Branch": _fields("name! nodes! admittance! ends! rating_amps"),
    "Source": _fields("name! nodes! admittance! emf!"),
    "Terminal": _fields(
        "name! node! other! terms! nominal band rating_kw rating_kva rating_kvar",
        nominal=1,
        band=(0, np.inf),
        rating_kvar=(-np.inf, np.inf),
    ),
}


def _hashed(value: Any) -> Iterator[tuple[str, Any]]:
    kind = type(value)
    for name, default in FIELDS.get(kind.__name__, {}).items():
        part = getattr(value, name, default)
        # A field at today's default was not given either.
        if default is ALWAYS or part not in (default, getattr(kind, name, default)):
            yield name, part


def _flatten(value: Any, words: list[str], numbers: list[Any]) -> None:
    if isinstance(value, int | float | complex) or hasattr(value, "dtype"):
        words.append("#")
        numbers.append(value)
    elif is_dataclass(value):
        for name, part in _hashed(value):
            words.append(name)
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
    words: list[str] = []
    numbers: list[Any] = [0j]
    _flatten(value, words, numbers)
    mantissa, exponent = np.frexp(np.concatenate([np.ravel(each) for each in numbers]).astype(complex).view(float))
    rounded = np.ldexp(np.round(np.ldexp(mantissa, MANTISSA_BITS)), exponent - MANTISSA_BITS) + 0.0
    return hashlib.sha256(" ".join(words).encode() + rounded.astype("<f8").tobytes()).hexdigest()


def _uses_later_keys(value: Any) -> bool:
    if is_dataclass(value):
        value, known = given(value), FIELDS.get(type(value).__name__, {})
        if value.keys() - known.keys():
            return True
    parts = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return any(map(_uses_later_keys, parts))


def _of_feeder(inputs: Inputs) -> str:
    if inputs.feeder is None:
        return hashlib.sha256(read_bytes(Path(inputs.study.feeder))).hexdigest()
    network = inputs.feeder.network
    return _digest(replace(network, voltages=network.voltages[:0]))


def digests(written: Study, inputs: Inputs, scenarios: Sequence[Scenario], options: Options) -> dict[str, str | None]:
    """None for a part that no journal of this format can have held."""
    return {
        "study": None if _uses_later_keys(replace(written, feeder="")) else _digest(replace(inputs.study, feeder="")),
        "feeder": _of_feeder(inputs),
        "scenarios": _digest([(each.name, each.values, bool(each.faults)) for each in scenarios]),
        "options": None if _uses_later_keys(options) else _digest(options),
    }
