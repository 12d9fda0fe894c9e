"""Whether the package `partition` is ours. An unrelated one of that name installs into the same folder."""

from importlib.util import find_spec
from pathlib import Path

from feeder3ph.support.errors import InputError

MODULES = "chordal.py", "greedy.py", "placement.py"
MARK = b'PART_OF = "feeder3ph"'


def check_partition() -> None:
    """Looks at its files, so that nobody else's code is run."""
    spec = find_spec("partition")
    origin = Path(spec.origin) if spec and spec.origin else None
    if origin and not origin.exists():  # inside an archive, where no installer overwrites it
        return
    if origin and all(origin.with_name(name).is_file() for name in MODULES) and MARK in origin.read_bytes():
        return
    if origin and origin.stem != "__init__":
        raise InputError(f"{origin} hides feeder3ph's own package `partition`. Rename that file")
    raise InputError(
        f"feeder3ph's own package `partition` is {f'replaced by another in {origin.parent}' if origin else 'missing'}. "
        "An unrelated package has the same name, and installing or removing it damages ours. Run `pip uninstall "
        "partition`, then install feeder3ph again with `pip install --force-reinstall --no-deps` and the path or URL "
        "that you installed it from"
    )
