"""Gathers a study's faults, each with its place, so that the user sees them all at once."""

import difflib
from collections.abc import Collection

from feeder3ph.support.errors import InputError

# The way to a value in a study: ("der", 2, "bus").
Key = tuple[str | int, ...]

# Past these, a message is too long to read and a search for near names too slow to wait for.
MOST_FAULTS = 100
MOST_LISTED = 12
MOST_SHOWN = 60


def dotted(key: Key) -> str:
    return ".".join(str(part).strip() for part in key).lower()


def shown(value: object) -> str:
    """A value as a message quotes it."""
    text = f'"{value}"' if isinstance(value, str) and value.isprintable() else repr(value)
    return text if len(text) <= MOST_SHOWN else text[:MOST_SHOWN] + "..."


def nearest(word: str, known: Collection[str]) -> str | None:
    """What a mistyped or shortened word most likely stands for."""
    word, spelling = word.lower()[:MOST_SHOWN], {name.lower(): name for name in known}
    longer = [name for name in spelling if name.startswith(word + "_") or name.endswith("." + word)]
    close = longer[:1] or difflib.get_close_matches(word, spelling, n=1)
    return spelling[close[0]] if close else None


def suggestion(word: str, known: Collection[str]) -> str:
    """The end of a message about an unknown name."""
    if close := nearest(word, known):
        return f'; did you mean "{close}"?'
    listed = ", ".join(list(known)[:MOST_LISTED]) + (", ..." if len(known) > MOST_LISTED else "")
    return f"; choose from {listed}" if known else ""


class Faults:
    """The faults of one study. `key in faults` tells whether that value, or any within it, has one."""

    def __init__(self, origin: str = "study") -> None:
        self.origin = origin
        self.places: dict[str, str] = {}  # "file:line" by `dotted` key
        self.labels: dict[Key, str] = {}  # the names of a list's entries
        self.messages: dict[str, None] = {}
        self.warnings: list[str] = []  # about how the files were decoded
        self._faulty: set[Key] = set()

    def __contains__(self, key: Key) -> bool:
        return key in self._faulty

    def mark(self, key: Key) -> None:
        """Notes that a value is unusable, so that its absence is not reported as well."""
        self._faulty.update(key[:length] for length in range(len(key) + 1))

    def add(self, key: Key, cause: str) -> None:
        self.mark(key)
        heads = [key[:length] for length in range(1, len(key) + 1)]
        place = next((self.places[dotted(head)] for head in reversed(heads) if dotted(head) in self.places), None)
        path = "".join(
            f"[{head[-1] + 1}]"
            if isinstance(head[-1], int) and head not in self.labels
            else f".{self.labels.get(head, head[-1])}"
            for head in heads
        )
        self.extend(": ".join(filter(None, [place or self.origin, path[1:], cause])))

    def unknown(self, key: Key, kind: str, word: str, known: Collection[str]) -> None:
        hint = suggestion(word, known) if len(self.messages) < MOST_FAULTS else ""
        self.add(key, f"there is no {kind} {shown(word)}{hint}")

    def extend(self, *messages: str) -> None:
        """Adds faults that already name their place."""
        self.messages.update(dict.fromkeys(messages))

    def raise_any(self) -> None:
        if messages := list(self.messages):
            if not all(map(str.isascii, messages)):  # a name that is not found may be one that was garbled
                messages = list(dict.fromkeys([*self.warnings, *messages]))
            more = len(messages) - MOST_FAULTS
            raise InputError(*messages[:MOST_FAULTS], *([f"{self.origin}: and {more} more faults"] * (more > 0)))
