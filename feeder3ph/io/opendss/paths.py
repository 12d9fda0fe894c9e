"""Finding the files that a script names, as Windows would."""

import os
from pathlib import Path, PureWindowsPath

from feeder3ph.io.opendss.syntax import ScriptError


def locate(name: str, folder: Path, suffix: str = "") -> Path:
    """The existing path for `name` seen from `folder`, in any letter case, with either slash, or with `suffix`."""
    spelling = name.strip().replace("\\", "/")
    if spelling.startswith("//") and not str(folder).replace("\\", "/").startswith("//"):
        raise ScriptError(f'"{name}" is on a network share, which a feeder may not reach out to')
    for candidate in dict.fromkeys((spelling, spelling + suffix)):
        if found := _match(folder / candidate):
            return Path(os.path.realpath(found.parent), found.name)
    if PureWindowsPath(name).drive and os.name != "nt":
        raise ScriptError(f'cannot find "{name}": give the path relative to the script, not from a Windows drive')
    raise ScriptError(f'cannot find "{name}" in {folder}')


def _match(path: Path) -> Path | None:
    if os.path.exists(path):
        return path
    found = Path(path.anchor)
    for part in path.parts[1:]:
        if not os.path.exists(found / part):
            try:
                matches = sorted(entry for entry in os.listdir(found) if entry.casefold() == part.casefold())
            except OSError:
                return None
            if not matches:
                return None
            if len(matches) > 1:
                raise ScriptError(f'"{part}" could be {" or ".join(matches)} in {found}')
            part = matches[0]
        found /= part
    return found
