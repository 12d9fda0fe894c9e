"""The folder of a result: result.json, a CSV for each table, dispatch.dss and report.html."""

import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from feeder3ph.results.record import COLUMNS, Record
from feeder3ph.results.stored import RESULT_FILE, SCRIPT_FILE, to_csv, to_json
from feeder3ph.support.errors import InputError
from feeder3ph.support.files import Place, check_writable, encoded, write_new, writing

REPORT_FILE = "report.html"
# result.json goes first and comes last, so a folder that has it has all the rest, from the same result.
NAMES = (RESULT_FILE, SCRIPT_FILE, REPORT_FILE, *(f"{name}.csv" for name in COLUMNS))
STAGING = ".feeder3ph-staging-"


def check_folder(folder: Place) -> None:
    """Raise `InputError` if `save` could not write there, or would replace a file that is not an earlier result's."""
    check_writable(folder)
    path = Path(folder)
    with writing(folder):
        ours = (path / RESULT_FILE).is_file() or any(path.glob(STAGING + "*"))  # or a save was cut short
        in_the_way = [name for name in NAMES if (path / name).is_dir() or (not ours and os.path.lexists(path / name))]
    if in_the_way:
        raise InputError(
            f"{folder}: saving would replace {', '.join(in_the_way)}, which no earlier result there wrote. "
            "Choose another folder."
        )


def _contents(result: Record) -> dict[str, bytes]:
    from feeder3ph.report.result_page import result_report

    texts = {f"{name}.csv": to_csv(columns, result._rows(name)) for name, columns in COLUMNS.items()}
    texts |= {RESULT_FILE: to_json(result), REPORT_FILE: result_report(result)}
    files = {name: encoded(text) for name, text in texts.items()}
    if result._script is not None:
        files[SCRIPT_FILE] = result._script.encode("utf-8", "surrogateescape")  # its paths must keep their bytes
    return files


def save(result: Record, folder: Place) -> None:
    """Write the folder. An earlier result there stays whole until every new file is on the disk."""
    check_folder(folder)
    if os.path.realpath(Path(folder, SCRIPT_FILE)) in result._feeder_scripts:
        raise InputError(
            f"{folder}: saving would replace {SCRIPT_FILE}, which the feeder reads. Choose another folder."
        )
    path, files = Path(folder), _contents(result)
    with writing(folder):
        path.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=STAGING, dir=path))
        try:
            for name, content in files.items():
                write_new(staging / name, content)
        except BaseException:
            shutil.rmtree(staging, ignore_errors=True)
            raise
        for name in NAMES:
            with suppress(FileNotFoundError):
                (path / name).unlink()
        for name in reversed(NAMES):
            if name in files:
                os.replace(staging / name, path / name)
    for left in path.glob(STAGING + "*"):
        shutil.rmtree(left, ignore_errors=True)
