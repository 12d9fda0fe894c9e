"""The result that users hold."""

from feeder3ph.results.record import Record
from feeder3ph.results.stored import read_fields
from feeder3ph.support.files import Place


class Result(Record):
    """A verdict with its figures. Each table is a pandas frame, and a figure that does not exist is None."""

    def save(self, folder: Place) -> None:
        """Write result.json, a CSV for each table, dispatch.dss and report.html, as `--out` does."""
        from feeder3ph.report.folder import save

        save(self, folder)


def load_result(path: Place) -> Result:
    """Read back a `result.json`, or the folder that holds one. Anything else raises `InputError`."""
    return Result(**read_fields(path))
