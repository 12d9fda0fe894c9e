"""A finished sweep's files, and its overview for the terminal."""

import os
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any

from feeder3ph.report.summary import WIDTH
from feeder3ph.report.wording import counted, fixed, percent, places_for, printable, shortened
from feeder3ph.results.stored import json_lines, to_csv
from feeder3ph.support import interrupts
from feeder3ph.support.errors import InputError
from feeder3ph.support.files import Place, begins_with, encoded, writing
from feeder3ph.support.ranks import Ranks
from feeder3ph.sweeps.records import DISPATCH_COLUMNS, LEADING, PAIR_COLUMNS, PRICE_COLUMNS, Swept, long_columns
from feeder3ph.sweeps.store import Store

# In the order of writing: a folder that has sweep.csv has the other tables.
FILES = "prices.csv", "pairs.csv", "dispatch.csv", "sweep.csv", "report.html"
MOST_ROWS, MOST_NOTES = 20, 5
JSON_FORMAT = 1


def _replace(path: Path, parts: Iterable[str]) -> None:
    """In one step, and without holding the text in memory. The store's lock makes the staged name ours."""
    staged = path.with_name(f".{path.name}.part")
    with interrupts.writing, writing(path):
        try:
            with staged.open("wb") as file:
                file.writelines(map(encoded, parts))
            os.replace(staged, path)
        finally:
            staged.unlink(missing_ok=True)


def refuse_others(folder: Place) -> None:
    """For an unfinished sweep's folder, where something else may have taken a table's name in the meantime."""
    for name, columns in zip(FILES, (PRICE_COLUMNS, PAIR_COLUMNS, DISPATCH_COLUMNS, LEADING), strict=False):
        path = Path(folder, name)
        if os.path.lexists(path) and not any(begins_with(path, f"scenario,{key}") for key in (columns[1], "step")):
            raise InputError(f"{folder}: the sweep would replace {name}, which it did not write. Move that file away")


def prepare_to_draw() -> None:
    """Loads matplotlib, which takes as long as several scenarios."""
    import_module("feeder3ph.report.sweep_page")
    import_module("matplotlib.backends.backend_svg")


def save(swept: Swept | None, store: Store | None, folder: Place, ranks: Ranks) -> None:
    """Collective. Rank 0, which has `swept` and `store`, writes the tables while the last rank draws the report."""
    prices, pairs, dispatch, summary, report = (Path(folder, name) for name in FILES)
    last, page = ranks.size - 1, ""
    with ranks.sharing_faults():
        if swept is not None and store is not None:
            of_prices, of_pairs, of_dispatch = (
                long_columns(each, swept.stepped) for each in (PRICE_COLUMNS, PAIR_COLUMNS, DISPATCH_COLUMNS)
            )
            rows = [dict(zip(of_dispatch, row, strict=True)) for record in store for row in record.dispatch]
            material = swept.summary, rows, list(swept.swept), swept.feeder, swept.objective
            if last:
                ranks.post(material, last)
                ranks.finish_posting()
            _replace(prices, chain([to_csv(of_prices, [])], (record.prices for record in store)))
            _replace(pairs, chain([to_csv(of_pairs, [])], (record.pairs for record in store)))
            _replace(dispatch, [to_csv(of_dispatch, rows)])
            _replace(summary, [to_csv(swept.columns, swept.summary)])
        if ranks.rank == last:
            from feeder3ph.report.sweep_page import sweep_report

            page = sweep_report(*(ranks.take_post() if last else material))
    page = ranks.collect(page)[last]
    ranks.from_first(lambda: _replace(report, [page]))


def _table(swept: Swept) -> list[str]:
    shown, goal = swept.summary[:MOST_ROWS], swept.objective
    places = places_for((row["cost"] for row in shown), 6)
    cells = [("Scenario", "Status", f"{goal.title} {goal.unit}", "Lower bound", "Gap")]
    for row in shown:
        figures = fixed(row["cost"], places), fixed(row["lower_bound"], places), percent(row["gap"])
        cells.append((shortened(row["scenario"], 50), row["status"], *figures))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  " + "  ".join(f"{cell:{'<<>>>'[k]}{widths[k]}}" for k, cell in enumerate(row)) for row in cells]
    return lines + [f"  ... and {len(swept.summary) - MOST_ROWS:,} more"] * (len(swept.summary) > MOST_ROWS)


def _notes(notes: list[str]) -> list[str]:
    more = [f"... and {len(notes) - MOST_NOTES:,} more, in sweep.csv"] * (len(notes) > MOST_NOTES)
    wrapper = textwrap.TextWrapper(WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [line for note in notes[:MOST_NOTES] + more for line in wrapper.wrap(printable(note))]


def as_json(swept: Swept) -> str:
    """The table of sweep.csv, with a list for each row's warnings."""
    columns = swept.columns
    rows = [dict.fromkeys(columns) | row | {"warnings": _warnings(row)} for row in swept.summary]
    content = {"format": JSON_FORMAT, "kind": "sweep", "feeder": swept.feeder, "objective": swept.objective.name}
    return json_lines(content | {"swept": swept.swept, "resumed": swept.resumed, "scenarios": rows})


def _warnings(row: Mapping[str, Any]) -> list[str]:
    return list(filter(None, row["warnings"].split(" | ")))


def overview(swept: Swept, folder: Place | None) -> str:
    rows = swept.summary
    tally = ", ".join(f"{count:,} {status}" for status, count in Counter(row["status"] for row in rows).most_common())
    earlier = f" ({swept.resumed:,} from an earlier run)" * bool(swept.resumed)
    warnings = Counter(warning for row in rows for warning in _warnings(row))
    saved = f"{', '.join(FILES)} are in {folder}" if folder else "Nothing was saved; --out DIR keeps the tables."
    blocks = [
        [printable(f"{counted(len(rows), 'scenario')} of {swept.feeder}{earlier}: {tally}")],
        _table(swept),
        _notes([f"{row['scenario']}: {row['message']}" for row in rows if row["cost"] is None]),
        _notes([f"Warning in {counted(count, 'scenario')}: {text}" for text, count in warnings.most_common()]),
        [printable(saved)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"
