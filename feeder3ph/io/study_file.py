"""Finds and reads a study. Nothing here imports NumPy, so the feeder's reader can be started early."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from feeder3ph.errors import InputError
from feeder3ph.io import bundled
from feeder3ph.io.der_file import read_ders
from feeder3ph.io.faults import Faults, nearest, shown
from feeder3ph.io.schema import checked, fields_of
from feeder3ph.io.toml import read_toml
from feeder3ph.study import Study

Source = str | os.PathLike[str] | Study


def read_study(source: Source) -> Study:
    """The checked study of a TOML file, a bundled name, a bare .dss or .m file, or a `Study`.

    Its `feeder` is an absolute path, and the DERs of its `der_file` have joined `der`.
    """
    study, faults = draft(source)
    faults.raise_any()
    return study


def is_matpower(feeder: str | os.PathLike[str]) -> bool:
    return Path(feeder).suffix.lower() == ".m"


def draft(source: Source) -> tuple[Study, Faults]:
    """As `read_study`, but it returns the faults, so that those which only the feeder shows can join them."""
    if isinstance(source, Study):
        return _complete(fields_of(source), Path(), Faults())
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a study is a path, a bundled name or a Study, not {shown(source)}")
    name = os.fspath(source)
    path = _find(name, Path()) or (bundled.study_path(name.lower()) if name.lower() in bundled.names() else None)
    if path is None:
        raise InputError(_not_found(name, Path(), bundled.names()))
    faults = Faults(str(path))
    if path.suffix.lower() in (".dss", ".m"):
        return _complete({"feeder": path}, Path(), faults)
    content, lines = read_toml(path)
    faults.places = {key: f"{path}, line {line}" for key, line in lines.items()}
    return _complete(content, path.parent, faults)


def _complete(content: Mapping[str, Any], folder: Path, faults: Faults) -> tuple[Study, Faults]:
    spelling = {key.strip().lower(): key for key in content}
    if isinstance(name := content.get(spelling.get("der_file", "")), str | os.PathLike):
        key = spelling.get("der", "der")
        listed = content.get(key) or []
        ders = list(listed) if isinstance(listed, list | tuple) else [listed]
        content = {**content, key: ders + _more_ders(os.fspath(name).strip(), folder, len(ders), faults)}
    study = replace(checked(content, faults), der_file=None)
    if study.feeder is None:
        if ("feeder",) not in faults:
            faults.add(("feeder",), 'is missing; start the study with feeder = "Master.dss" or a bundled name')
        return study, faults
    name = os.fspath(study.feeder)
    path = _find(name, folder) or (bundled.feeder_path(name.lower()) if name.lower() in bundled.names() else None)
    if path is None:
        faults.add(("feeder",), _not_found(name, folder, bundled.names()))
    elif path.suffix.lower() == ".toml":
        faults.add(("feeder",), f"{shown(name)} is a study; name an OpenDSS script or a MATPOWER .m file")
    return replace(study, feeder=path.absolute() if path else name), faults


def _more_ders(name: str, folder: Path, first: int, faults: Faults) -> list[dict[str, Any]]:
    if not name or min(name) < " ":  # the key's own check says why
        return []
    try:
        if path := _find(name, folder):
            return read_ders(path, first, faults)
        faults.add(("der_file",), _not_found(name, folder, []))
    except InputError as error:
        faults.extend(*error.faults)
    return []


def _find(name: str, folder: Path) -> Path | None:
    """The file that `name` means, even as Windows would take it: with backslashes, and in any letter case."""
    if os.path.isfile(path := folder / os.path.expanduser(name)):
        return path
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        alike = (
            [part] if os.path.exists(path / part) else [each for each in _listing(path) if each.lower() == part.lower()]
        )
        if len(alike) != 1:
            return None
        path /= alike[0]
    return path if os.path.isfile(path) else None


def _listing(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)
    except (OSError, ValueError):
        return []


def _not_found(name: str, folder: Path, names: list[str]) -> str:
    path = folder / name
    if os.path.isdir(path):
        return f"{path} is a folder; name a file in it"
    meant = nearest(path.name, [*_listing(path.parent), *names])
    hint = f'; did you mean "{meant}"?' if meant else f"; the bundled feeders are {', '.join(names)}" * bool(names)
    return f"there is no file {path}{hint}"
