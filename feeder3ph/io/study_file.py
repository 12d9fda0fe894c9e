"""Finds and reads a study. Nothing here imports NumPy, so the feeder's reader can be started early."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from feeder3ph.io import bundled
from feeder3ph.io.der_file import SECTIONS, read_entries
from feeder3ph.io.paths import find, not_found
from feeder3ph.io.profiles import with_profiles
from feeder3ph.io.text import MAX_BYTES, decode
from feeder3ph.io.toml import MAX_STUDY_BYTES, parse_toml
from feeder3ph.study import Study
from feeder3ph.study.faults import Faults, shown
from feeder3ph.study.schema import checked, fields_of
from feeder3ph.support.errors import InputError

Source = str | os.PathLike[str] | Study
# OpenDSS takes a script under any name, and Master.txt is a common one. No line of TOML looks like these.
_SCRIPT = re.compile(r"^[ \t]*(new|redirect|compile)[ \t]+[^\s=.]", re.IGNORECASE | re.MULTILINE)


def read_study(source: Source) -> Study:
    """The checked study of a TOML file, a bundled name, a bare .dss or .m file, or a `Study`.

    Its `feeder` is an absolute path, its profiles are read, and the rows of its `der_file` and the like have joined it.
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
    path = find(name) or (bundled.study_path(name.lower()) if name.lower() in bundled.studies() else None)
    if path is None:
        raise InputError(not_found(name, Path(), bundled.studies()))
    faults = Faults(str(path))
    if path.suffix.lower() in (".dss", ".m"):
        return _complete({"feeder": path}, Path(), faults)
    if path.suffix.lower() in (".csv", ".tsv"):
        raise InputError(
            f"{path}: this is a table, not a study; name it as a study's der_file, or as a sweep's scenarios"
        )
    text = decode(path, MAX_STUDY_BYTES if path.suffix.lower() == ".toml" else MAX_BYTES)
    if path.suffix.lower() != ".toml" and _SCRIPT.search(text.content):
        return _complete({"feeder": path}, Path(), faults)
    return _complete(parse_toml(text, faults), path.parent, faults)


def _complete(content: Mapping[str, Any], folder: Path, faults: Faults) -> tuple[Study, Faults]:
    spelling = {key.strip().lower(): key for key in content}
    for section in SECTIONS:
        if isinstance(name := content.get(spelling.get(f"{section}_file", "")), str | os.PathLike):
            key = spelling.get(section, section)
            listed = [] if content.get(key) is None else content[key]
            given = list(listed) if isinstance(listed, list | tuple) else [listed]
            content = {**content, key: given + _more(os.fspath(name).strip(), section, folder, len(given), faults)}
    study = replace(checked(content, faults), der_file=None, storage_file=None, ev_file=None)
    study = with_profiles(study, folder, faults)
    if study.feeder is None:
        if ("feeder",) not in faults:
            faults.add(("feeder",), 'is missing; start the study with feeder = "Master.dss" or a bundled name')
        return study, faults
    name = os.fspath(study.feeder)
    path = find(name, folder) or (bundled.feeder_path(name.lower()) if name.lower() in bundled.names() else None)
    if path is None:
        faults.add(("feeder",), not_found(name, folder, bundled.names()))
    elif path.suffix.lower() == ".toml":
        faults.add(("feeder",), f"{shown(name)} is a study; name an OpenDSS script or a MATPOWER .m file")
    return replace(study, feeder=path.absolute() if path else name), faults


def _more(name: str, section: str, folder: Path, first: int, faults: Faults) -> list[dict[str, Any]]:
    if not name or min(name) < " ":  # the key's own check says why
        return []
    try:
        if path := find(name, folder):
            return read_entries(path, section, first, faults)
        faults.add((f"{section}_file",), not_found(name, folder))
    except InputError as error:
        faults.extend(*error.faults)
    return []
