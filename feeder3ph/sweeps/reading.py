"""A finished sweep, read back from its folder."""

import csv
import io
from itertools import takewhile
from pathlib import Path

from feeder3ph.io.text import read_bytes
from feeder3ph.results.stored import MAX_RESULT_BYTES, to_csv
from feeder3ph.study.objectives import Objective
from feeder3ph.support.errors import InputError
from feeder3ph.support.files import begins_with
from feeder3ph.sweeps import store
from feeder3ph.sweeps.frame import Sweep, frames
from feeder3ph.sweeps.records import BEFORE, LEADING, TRAILING, Swept, summary_row

UNKNOWN = Objective("", "Objective", "", "", priced=False)  # the folder does not say which it was


def read_sweep(folder: Path) -> Sweep:
    """The journal has every figure and the names as they were given. Only sweep.csv has the swept values."""
    table = folder / "sweep.csv"
    if not table.exists():
        raise InputError(f"{folder}: this sweep is unfinished; run it again to resume it.")
    records = store.records_in(folder)
    try:
        reader = csv.DictReader(io.StringIO(read_bytes(table, MAX_RESULT_BYTES).decode("utf-8-sig"), newline=""))
        written = {to_csv([row["scenario"]], []): row for row in reader}  # escaping a name twice changes nothing
        later = list(reader.fieldnames or ())[len(LEADING) :]
        swept = tuple(takewhile(lambda name: name not in (BEFORE, *TRAILING), later))
        rows = [written.pop(to_csv([record.summary["scenario"]], [])) for record in records]
        values = [{name: float(row[name]) for name in swept if row[name]} for row in rows]
        if written or not rows:
            raise ValueError
    except (KeyError, TypeError, ValueError, csv.Error):
        raise InputError(f"{table} does not match {store.FILE}; run the sweep again to write it anew.") from None
    summary = [summary_row(swept, *each) for each in zip(values, records, strict=True)]
    stepped = begins_with(folder / "dispatch.csv", "scenario,step")
    return frames(Swept("", UNKNOWN, swept, summary, len(records), records, stepped))
