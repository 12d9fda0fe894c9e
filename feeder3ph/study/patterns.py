"""The elements that a study's names stand for. It imports nothing heavy, since the OpenDSS worker uses it too."""

from collections.abc import Collection, Mapping, Sequence
from math import inf


def matches(name: str, known: Collection[str]) -> list[str]:
    """The `known` elements that a lower-case name, or the start of one followed by *, stands for."""
    if name.endswith("*"):
        return [each for each in known if each.startswith(name[:-1])]
    return [name] if name in known else []


def qualified(name: str, kind: str) -> str:
    """A name that may lack its class, in lower case and with it."""
    return f"{kind}.{name.lower().removeprefix(kind + '.')}"


def chosen(names: bool | Sequence[str], kind: str, elements: Collection[str]) -> list[str]:
    """Those of one class that a study lists; for True, all. An autotransformer counts as a transformer."""
    kinds = (kind, "autotrans") if kind == "transformer" else (kind,)
    listed = ["*"] * names if isinstance(names, bool) else names
    found = {each for name in listed for kind in kinds for each in matches(qualified(name, kind), elements)}
    return [element for element in elements if element in found]


def tapped(taps: Mapping[str, float], elements: Collection[str]) -> dict[str, float]:
    """The tap of each of `elements` that a study names, with or without its class. The narrower name wins."""
    named = {qualified(name, "transformer"): tap for name, tap in taps.items()}
    widest_first = sorted(named, key=lambda name: len(name) if name.endswith("*") else inf)
    return {element: named[name] for name in widest_first for element in matches(name, elements)}
