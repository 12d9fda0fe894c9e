"""The elements that a study's names stand for. It imports nothing heavy, since the OpenDSS worker uses it too."""

from collections.abc import Collection, Mapping
from math import inf


def matches(name: str, known: Collection[str]) -> list[str]:
    """The `known` elements that a lower-case name, or the start of one followed by *, stands for."""
    if name.endswith("*"):
        return [each for each in known if each.startswith(name[:-1])]
    return [name] if name in known else []


def tapped(taps: Mapping[str, float], elements: Collection[str]) -> dict[str, float]:
    """The tap of each of `elements` that a study names, with or without its class. The narrower name wins."""
    named = {"transformer." + name.lower().removeprefix("transformer."): tap for name, tap in taps.items()}
    widest_first = sorted(named, key=lambda name: len(name) if name.endswith("*") else inf)
    return {element: named[name] for name in widest_first for element in matches(name, elements)}
