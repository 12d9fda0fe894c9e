"""Finding the files that a script names."""

import os
from pathlib import Path, PureWindowsPath

from feeder3ph.io.opendss.syntax import ScriptError
from feeder3ph.io.paths import hint, spellings


def tails(name: str) -> list[str]:
    """For a path on a Windows drive that is not here: the ends of it, longest first."""
    path = PureWindowsPath(name.strip())
    if not path.drive.endswith(":") or (os.name == "nt" and os.path.exists(path)):
        return []
    return ["/".join(path.parts[start:]) for start in range(1, len(path.parts))]


def locate(name: str, folder: Path, suffix: str = "") -> Path:
    """The existing path for `name` seen from `folder`, in any letter case, with either slash, or with `suffix`."""
    spelling = name.strip().replace("\\", "/")
    if spelling.startswith("//") and not str(folder).replace("\\", "/").startswith("//"):
        raise ScriptError(f'"{name}" is on a network share, which a feeder may not reach out to')
    for candidate in dict.fromkeys((spelling, spelling + suffix)):
        found = spellings(folder / candidate)
        if len(found) > 1:
            raise ScriptError(f'"{name}" could be {" or ".join(os.path.relpath(each, folder) for each in found)}')
        if found:
            return Path(os.path.realpath(found[0].parent), found[0].name)
    if PureWindowsPath(name).drive and os.name != "nt":
        raise ScriptError(f'cannot find "{name}": give the path relative to the script, not from a Windows drive')
    raise ScriptError(f'cannot find "{name}" in {folder}{hint(folder / spelling)}')
