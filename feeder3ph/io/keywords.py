"""Reads the options that a Python caller gives as keywords."""

from dataclasses import fields
from typing import Any

from feeder3ph.errors import InputError
from feeder3ph.io.faults import shown, suggestion
from feeder3ph.options import Options


def options_of(keywords: dict[str, Any]) -> Options:
    """Takes NumPy's numbers too. An unknown keyword is a TypeError, as in any call."""
    defaults = {each.name: each.default for each in fields(Options)}
    values = {name: value.item() if getattr(value, "ndim", 1) == 0 else value for name, value in keywords.items()}
    for name, value in values.items():
        if name not in defaults:
            raise TypeError(f"there is no option {shown(name)}{suggestion(name, defaults)}")
        if isinstance(defaults[name], bool) and value not in (True, False):
            raise InputError(f"{name}: must be True or False, not {shown(value)}")
    return Options(**values)
