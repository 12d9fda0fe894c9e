"""Finds the files that users name, as Windows would: with either slash, and in any letter case."""

import os
from collections.abc import Sequence
from pathlib import Path

from feeder3ph.study.faults import nearest


def spellings(path: Path) -> list[Path]:
    """What exists at `path`, or else at the same in other letter case. More than one is ambiguous."""
    if os.path.exists(path):
        return [path]
    found = [Path(path.anchor)]
    for part in path.parts[bool(path.anchor) :]:
        found = [
            folder / entry
            for folder in found[:2]  # two are enough to show an ambiguity
            for entry in ([part] if os.path.exists(folder / part) else _listing(folder))
            if entry.casefold() == part.casefold()
        ]
    return found


def find(name: str, folder: Path = Path()) -> Path | None:
    """The one file that `name` means."""
    if os.path.isfile(path := folder / os.path.expanduser(name)):
        return path
    found = spellings(folder / name.replace("\\", "/"))
    return found[0] if len(found) == 1 and os.path.isfile(found[0]) else None


def hint(path: Path, names: Sequence[str] = ()) -> str:
    """The end of a message about a missing file: one beside it, or one of `names`, that may have been meant."""
    beside = [entry for folder in spellings(path.parent) for entry in _listing(folder)]
    meant = nearest(path.name, [*beside, *names])
    return f'; did you mean "{meant}"?' if meant else ""


def not_found(name: str, folder: Path = Path(), bundled: Sequence[str] = ()) -> str:
    path = folder / name.replace("\\", "/")
    if os.path.isdir(path):
        return f"{path} is a folder; name a file in it"
    listed = f"; the bundled feeders are {', '.join(bundled)}" * bool(bundled)
    return f"there is no file {path}{hint(path, bundled) or listed}"


def _listing(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (OSError, ValueError):
        return []
