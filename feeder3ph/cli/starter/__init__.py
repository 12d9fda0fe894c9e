"""`feeder3ph init`: a commented starter study that is feasible for its feeder."""

import os
import shlex
from pathlib import Path

from feeder3ph.io import bundled
from feeder3ph.io.inputs import load
from feeder3ph.io.study_file import read_study
from feeder3ph.report.wording import printable
from feeder3ph.study import Study
from feeder3ph.support import interrupts
from feeder3ph.support.errors import InputError
from feeder3ph.support.files import check_writable, encoded, write_new, write_text, writing

DEFAULT_FILE = "study.toml"


def _reference(feeder: Path, study: Path | None) -> str:
    """How the study names its feeder. One that goes to standard output may end up anywhere."""
    feeder = Path(os.path.realpath(feeder.parent), feeder.name)
    if feeder.parent.name in bundled.names() and feeder.samefile(bundled.feeder_path(feeder.parent.name)):
        return feeder.parent.name
    name, folder = feeder.as_posix(), Path(os.path.realpath(study.parent)) if study else None
    if folder and folder.parts[:2] == feeder.parts[:2]:
        name = Path(os.path.relpath(feeder, folder)).as_posix()
    if any("\ud800" <= letter <= "\udfff" for letter in name):
        raise InputError(f"{feeder}: a study cannot hold a path that is not valid Unicode; rename it")
    return f"./{name}" if name[0] in "~ " else name


def _check(path: Path, force: bool) -> None:
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; name the study's file, such as {path / DEFAULT_FILE}")
    if path.suffix.lower() in (".dss", ".m"):
        raise InputError(f"{path}: a study of that name would be taken for a feeder; end it in .toml")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists; name another file with --out, or replace it with --force")
    check_writable(path.parent)


def init(source: str, out: str | None = None, force: bool = False, day: bool = False) -> str:
    """Writes the study, and gives the text for standard output. With `out` of "-", that text is the study."""
    path = None if out == "-" else Path(out or DEFAULT_FILE)
    if path:
        _check(path, force)
    feeder = Path(read_study(source).feeder)
    with load(Study(feeder)) as inputs:
        from feeder3ph.cli.starter import plan, text  # NumPy waits until the reader has started

        if day:
            from feeder3ph.cli.starter.day import for_day

            chosen = for_day(inputs)
        else:
            chosen = plan.for_feeder(inputs) if inputs.feeder else plan.for_case(inputs)
    study = text.render(chosen, inputs, _reference(feeder, path), plain_ascii=path is None)
    if path is None:
        return study
    with interrupts.writing, writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        if force:
            write_text(path, study)
        else:
            write_new(path, encoded(study))
    notes = [*chosen.notes, *(f"Warning: {warning}" for warning in inputs.case.network.warnings)]
    lines = [f"Wrote {path}.", *notes, f"Next: feeder3ph solve {shlex.quote(str(path))}"]
    return "\n".join(map(printable, lines)) + "\n"
