"""A result as a few lines of HTML, for a notebook."""

from html import escape

from feeder3ph.report import day_facts, facts, metering_facts
from feeder3ph.report.wording import printable
from feeder3ph.results.day import DayRecord
from feeder3ph.results.metering import MeteringRecord
from feeder3ph.results.record import Record

MOST_WARNINGS = 3


def _text(words: str) -> str:
    # Between two dollar signs a notebook would see mathematics, unless they lie in different elements.
    return escape(printable(words)).replace("$", "<span>$</span>")


def brief_html(result: Record | MeteringRecord) -> str:
    if isinstance(result, MeteringRecord):
        headline = metering_facts.headline(result)
    else:
        headline = day_facts.headline(result) if isinstance(result, DayRecord) else facts.headline(result)
    cell = '<td style="text-align: left">{}</td>'.format
    rows = "".join(f"<tr>{''.join(cell(_text(part)) for part in fact)}</tr>" for fact in headline)
    notes = [f"Warning: {warning}" for warning in result.warnings[:MOST_WARNINGS]]
    notes += [f"{len(result.warnings) - MOST_WARNINGS} more are in .warnings."] * (len(result.warnings) > MOST_WARNINGS)
    notes.append("Tables: " + ", ".join(f".{name}" for name in result._saved if any(result._table(name).values())))
    below = "".join(f"<p>{_text(note)}</p>" for note in notes)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_text(result.status.upper())}</b> {_text(result.feeder)}'
        f"<br>{_text(result.message)}</p><table>{rows}</table>{below}</div>"
    )
