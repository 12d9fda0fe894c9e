"""The folder of a result: result.json, a CSV for each table, dispatch.dss and report.html."""

import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from feeder3ph.results.day import DayRecord
from feeder3ph.results.metering import MeteringRecord
from feeder3ph.results.record import COLUMNS, MARK, Record, Tabled
from feeder3ph.results.stored import (
    ESTIMATED_FILES,
    ESTIMATED_STUDY,
    RESULT_FILE,
    SCRIPT_FILE,
    read_json,
    to_csv,
    to_json,
)
from feeder3ph.support.errors import InputError
from feeder3ph.support.files import Place, begins_with, check_writable, encoded, write_new, writing

REPORT_FILE = "report.html"
NAMES = (RESULT_FILE, SCRIPT_FILE, REPORT_FILE, *(f"{name}.csv" for name in COLUMNS))
STAGING = ".feeder3ph-staging-"
# What shows a result.json to be ours: the fields of a solve, or for any other kind of result `MARK`.
SOLVE_FIELDS = {"status", "method", "lower_bound", "rank_ratio", "replay_error_pu"}
SCRIPT_HEAD = "! A dispatch from feeder3ph."


def _written_with(file: Path) -> set[str]:
    """The names of the files that were saved with this result.json, and none if it is not ours."""
    try:
        content = read_json(file)
    except InputError:
        return set()
    if not (MARK.items() <= content.items() or content.keys() >= SOLVE_FIELDS):
        return set()
    lists = {key: value for key, value in content.items() if isinstance(value, list) and key != "warnings"}
    tables = {name for name in ESTIMATED_FILES if name in lists.get("files", ())}
    texts = {"files", "buses"} if content.get("kind") == "placement" else {"files"}
    tables |= {f"{key}.csv" for key in lists.keys() - texts}
    scripted = content.get("replay_error_pu") is not None or begins_with(file.with_name(SCRIPT_FILE), SCRIPT_HEAD)
    return {RESULT_FILE, REPORT_FILE, *tables, *[SCRIPT_FILE] * scripted}


def _ours(path: Path) -> set[str]:
    """The files in the folder that an earlier result of any kind wrote."""
    if os.path.lexists(path / RESULT_FILE):
        names = _written_with(path / RESULT_FILE)
    else:  # a save may have been cut short
        names = {name for file in path.glob(f"{STAGING}*/*.json") for name in _written_with(file)}
        names |= {SCRIPT_FILE} if names and begins_with(path / SCRIPT_FILE, SCRIPT_HEAD) else set()
    return {each.name for each in path.iterdir() if each.name in names and not each.is_dir()} if names else set()


def check_folder(folder: Place, names: Iterable[str] = NAMES) -> set[str]:
    """Raise `InputError` unless files of these names can be saved there, replacing only an earlier result's.

    Returns the names of that result's files.
    """
    check_writable(folder)
    path, names = Path(folder), list(names)
    with writing(folder):
        ours = _ours(path)
        in_the_way = [name for name in names if name not in ours and os.path.lexists(path / name)]
    if ESTIMATED_STUDY in ours and SCRIPT_FILE in names:  # most likely the very study that is being solved
        raise InputError(f"{folder}: saving would delete the study {ESTIMATED_STUDY}. Choose another folder.")
    if in_the_way:
        raise InputError(
            f"{folder}: saving would replace {', '.join(in_the_way)}, which no earlier result there wrote. "
            "Choose another folder."
        )
    return ours


def names_of(kind: type[Tabled], *more: str) -> list[str]:
    """The files that a result of this kind is saved as."""
    return [RESULT_FILE, REPORT_FILE, *(f"{name}.csv" for name in kind._columns), *more]


def _contents(result: Tabled, report: str, scripts: Mapping[str, str]) -> dict[str, bytes]:
    texts = {f"{name}.csv": to_csv(columns, result._rows(name)) for name, columns in result._saved.items()}
    texts |= {RESULT_FILE: to_json(result), REPORT_FILE: report}
    # The paths in a script must keep their bytes.
    return {name: encoded(text) for name, text in texts.items()} | {
        name: text.encode("utf-8", "surrogateescape") for name, text in scripts.items()
    }


def save(result: Record, folder: Place) -> None:
    check_folder(folder, names_of(type(result), SCRIPT_FILE))  # before the report is drawn
    if isinstance(result, DayRecord):
        from feeder3ph.report.day_page import day_report

        report = day_report(result)
    else:
        from feeder3ph.report.result_page import result_report

        report = result_report(result)
    scripts = {} if result._script is None else {SCRIPT_FILE: result._script}
    save_files(_contents(result, report, scripts), folder, result._feeder_scripts)


def save_metering(result: MeteringRecord, folder: Place) -> None:
    from feeder3ph.report.metering_pages import metering_report

    check_folder(folder, names_of(type(result), *result._files))
    save_files(_contents(result, metering_report(result), result._files), folder, result._inputs)


def save_files(files: Mapping[str, bytes], folder: Place, scripts: Collection[str] = ()) -> None:
    """Save any kind of result. An earlier one there stays whole until every new file is on the disk, and then goes.

    `files` has result.json, which holds `MARK` and a list for each NAME.csv. `scripts` are the feeder's real paths.
    """
    path, earlier = Path(folder), check_folder(folder, files)
    if read := sorted(name for name in {SCRIPT_FILE, *earlier} if os.path.realpath(path / name) in scripts):
        raise InputError(f"{folder}: saving would replace {read[0]}, which the feeder reads. Choose another folder.")
    with writing(folder):
        path.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=STAGING, dir=path))
        try:
            for name, content in files.items():
                write_new(staging / name, content)
        except BaseException:
            shutil.rmtree(staging, ignore_errors=True)
            raise
        # result.json goes first and comes last, so a folder that has it has all the rest, from the same result.
        if RESULT_FILE in earlier:
            os.replace(path / RESULT_FILE, staging / "earlier.json")
        for name in earlier:
            (path / name).unlink(missing_ok=True)
        for name in sorted(files, key=RESULT_FILE.__eq__):
            os.replace(staging / name, path / name)
    for left in path.glob(STAGING + "*"):
        shutil.rmtree(left, ignore_errors=True)
