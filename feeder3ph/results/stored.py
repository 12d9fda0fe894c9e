"""Results as JSON and CSV, and back."""

import csv
import dataclasses
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

from feeder3ph.io.text import read_bytes
from feeder3ph.results import day, metering
from feeder3ph.results.record import COLUMNS, FLAG_COLUMNS, FORMAT, OPTIONAL_COLUMNS, TEXT_COLUMNS, Table, Tabled
from feeder3ph.study.profiles import MOST_STEPS
from feeder3ph.support.errors import InputError
from feeder3ph.support.files import Place

RESULT_FILE, SCRIPT_FILE = "result.json", "dispatch.dss"
# An estimate as a study, and the feeder that the study names.
ESTIMATED_FILES = ESTIMATED_STUDY, ESTIMATED_SCRIPT, ESTIMATED_CASE = "estimated.toml", "estimated.dss", "estimated.m"
# A result takes about 500 bytes for each node.
MAX_RESULT_BYTES = 2**30
_FORMULA = re.compile(r"[\t\r]|\s*[=+\-@]")
_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]*)?([eE][+-]?[0-9]+)?")
_STATUSES = "optimal", "feasible", "infeasible", "failed"
_NUMBER = int, float
_FIELDS: dict[str, Any] = {
    **dict.fromkeys(("status", "method", "message", "feeder", "objective", "solver"), str),
    **dict.fromkeys(("cost", "lower_bound", "gap", "rank_ratio", "replay_error_pu", "mismatch_kva"), _NUMBER),
    **{"cost_before": _NUMBER, "areas": int, "ranks": int, "seconds": dict, "admm": dict, "warnings": list},
}

Row = Mapping[str, Any] | Sequence[Any]


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return _plain(value.tolist()) if hasattr(value, "tolist") else value


def to_json(result: Tabled) -> str:
    return json_lines(result.to_dict())


def json_lines(content: Mapping[str, Any]) -> str:
    """Strict ASCII JSON, with a line for each field and for each row of a table."""
    encode, parts = json.JSONEncoder(allow_nan=False).encode, []
    for key, value in _plain(content).items():
        by_line = isinstance(value, list) and value
        text = "[\n    " + ",\n    ".join(map(encode, value)) + "\n  ]" if by_line else encode(value)
        parts.append(f'  "{key}": {text}')
    return "{\n" + ",\n".join(parts) + "\n}\n"


def _cell(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value) and not _NEGATIVE.fullmatch(value):
        return "'" + value
    return _plain(value)


def to_csv(columns: Sequence[str], rows: Iterable[Row]) -> str:
    """A row is a mapping, or its values in order. Text that a spreadsheet would evaluate gets an apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text)
    for row in (columns, *rows):
        writer.writerow(map(_cell, [row.get(column) for column in columns] if isinstance(row, Mapping) else row))
        # Lines end in LF, but only a writer that ends them in CR LF quotes a cell that holds either.
        text.seek(text.tell() - 2)
        text.write("\n")
        text.truncate()
    return text.getvalue()


def _require(values: Iterable[Any], kind: Any, place: str) -> None:
    if not all(isinstance(value, kind) and isinstance(value, bool) == (kind is bool) for value in values):
        raise ValueError(f"`{place}` holds the wrong kind of value")


def _read_table(name: str, rows: Any, names: Sequence[str]) -> Table:
    _require([rows], list, name)
    _require(rows, dict, name)
    columns = {column: [row.get(column) for row in rows] for column in names}
    for column, values in columns.items():
        known = (value for value in values if value is not None)
        _require(
            known, str if column in TEXT_COLUMNS else bool if column in FLAG_COLUMNS else _NUMBER, f"{name}.{column}"
        )
    return columns


def _checked(content: dict[str, Any], kinds: Mapping[str, Any], columns: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """The fields of these `kinds`, of which a list holds text, and the tables."""
    fields = {name: content[name] for name in kinds if content.get(name) is not None}
    for name, value in fields.items():
        _require([value], kinds[name], name)
        if kinds[name] is list:
            _require(value, str, name)
            fields[name] = tuple(value)
    if fields.get("status") not in _STATUSES or "method" not in fields:
        raise ValueError("it lacks a known `status` or a `method`")
    _require(fields.get("seconds", {}).values(), _NUMBER, "seconds")
    present = (name for name in columns if content.get(name) is not None)
    return fields | {"_tables": {name: _read_table(name, content[name], columns[name]) for name in present}}


def _from_dict(content: dict[str, Any], script: str | None) -> dict[str, Any]:
    fields = _checked(content, _FIELDS, COLUMNS | OPTIONAL_COLUMNS)
    return fields | {"_script": script if "cost" in fields else None}


def _day_fields(content: dict[str, Any], script: str | None) -> dict[str, Any]:
    fields = _checked(content, _FIELDS | {"horizon": dict}, day.DAY_COLUMNS)
    steps, minutes, start = (fields.get("horizon", {}).get(name) for name in ("steps", "minutes", "start"))
    _require([steps], int, "horizon.steps")
    _require([minutes, start], _NUMBER, "horizon")
    if not (0 < steps <= MOST_STEPS and minutes > 0):
        raise ValueError("its `horizon` has no steps, or too many")
    for name, table in fields["_tables"].items():
        numbers = table["step"] if name != "history" and "step" in table else []
        _require(numbers, int, f"{name}.step")
        if numbers != sorted(numbers) or not set(numbers) <= set(range(steps)):
            raise ValueError(f"the steps of `{name}` are out of order, or beyond the horizon")
        if name in ("steps", "energy") and numbers != sorted([*range(steps)] * (len(numbers) // steps)):
            raise ValueError(f"`{name}` lacks some steps")
    return fields | {"_script": script if "cost" in fields else None}


def _json_kind(annotation: Any) -> Any:
    if container := {tuple: list, Mapping: dict}.get(get_origin(annotation)):
        return container
    options = (annotation, *get_args(annotation))
    return _NUMBER if float in options else int if int in options else str


def _metering_fields(content: dict[str, Any], record: type[metering.MeteringRecord], file: Path) -> dict[str, Any]:
    kinds = {each.name: _json_kind(each.type) for each in dataclasses.fields(record) if not each.name.startswith("_")}
    fields = _checked(content, kinds | {"files": list}, record._columns)
    listed = fields.pop("files", ())
    texts = {name: _beside(file, name) for name in ESTIMATED_FILES if name in listed}
    return fields | {"_files": {name: text for name, text in texts.items() if text is not None}}


def _beside(file: Path, name: str) -> str | None:
    """A file that was saved with this one. Without it, saving the result over itself would delete it."""
    path = file.with_name(name)
    return read_bytes(path).decode("utf-8", "surrogateescape") if file.name == RESULT_FILE and path.is_file() else None


def read_json(file: Path) -> dict[str, Any]:
    """The content of any kind of result, unchecked but for having a `format`."""
    data = read_bytes(file, MAX_RESULT_BYTES)
    try:
        text = data.decode(json.detect_encoding(data), "surrogatepass")
        # Somebody else's large file is refused without being parsed.
        content = json.loads(text, parse_constant=lambda _: None) if '"format"' in text else None
    except (ValueError, RecursionError) as error:
        raise _damaged(file, error) from error
    if not isinstance(content, dict) or "format" not in content:
        raise _damaged(file, "it has no `format`")
    return content


def _damaged(file: Path, cause: object) -> InputError:
    return InputError(f"{file}: this is not a feeder3ph result, or it is damaged: {cause}.")


def read_fields(path: Place) -> tuple[str | None, dict[str, Any]]:
    """The kind and the fields of the record in a `result.json`, or in the folder with one. A solve has no kind."""
    file = Path(path)
    try:
        file = file / RESULT_FILE if file.is_dir() else file
        file.stat()
        content = read_json(file)
        for record in metering.EstimateRecord, metering.PlacementRecord:
            if (content["format"], content.get("kind")) == (metering.FORMAT, record.kind):
                return record.kind, _metering_fields(content, record, file)
        if (content["format"], content.get("kind")) == (day.FORMAT, day.DayRecord.kind):
            return day.DayRecord.kind, _day_fields(content, _beside(file, SCRIPT_FILE))
        if content["format"] == FORMAT:
            return None, _from_dict(content, _beside(file, SCRIPT_FILE))
    except OSError as error:
        raise InputError(f"{error.filename or file}: cannot be read: {error.strerror or error}.") from error
    except InputError:
        raise
    except ValueError as error:
        raise _damaged(file, error) from error
    what = f"format {content['format']!r}" + f" and is of the kind {content.get('kind')!r}" * ("kind" in content)
    raise InputError(f"{file}: this result has {what}, which this feeder3ph cannot read.")
