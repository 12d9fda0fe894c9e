"""The feeders that ship with the package, found by name.

Each is a folder NAME holding `study.toml` and the OpenDSS script `feeder.dss`. If it has `day.toml`, that is
the study NAME-day.
"""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_STUDY = "study.toml"
_FEEDER = "feeder.dss"
_DAY, _DAY_STUDY = "-day", "day.toml"


def names() -> list[str]:
    """The bundled names, smallest feeder first."""
    found = (study.parent.name for study in _root().glob(f"*/{_STUDY}"))
    return sorted(found, key=lambda name: (len(name), name))


def studies() -> list[str]:
    """The feeders' names, and then those of their days."""
    return names() + [name + _DAY for name in names() if (_root() / name / _DAY_STUDY).is_file()]


def study_path(name: str) -> Path:
    """Raises `KeyError` for a name that `studies()` does not list."""
    if name.endswith(_DAY) and name in studies():
        return _folder(name.removesuffix(_DAY)) / _DAY_STUDY
    return _folder(name) / _STUDY


def feeder_path(name: str) -> Path:
    """The OpenDSS script of a bundled feeder. Raises `KeyError` for a name that `names()` does not list."""
    return _folder(name) / _FEEDER


def meters_path(name: str) -> Path:
    """Where a bundled feeder's example readings are, if it has any."""
    return _folder(name) / "meters.csv"


def _folder(name: str) -> Path:
    if name not in names():
        raise KeyError(f"no bundled feeder is named {name!r}; choose from {', '.join(names())}")
    return _root() / name


def _root() -> Path:
    """A wheel carries `feeders/` inside the package; a checkout has it beside the package."""
    installed = _PACKAGE / "feeders"
    return installed if installed.is_dir() else _PACKAGE.parent / "feeders"
