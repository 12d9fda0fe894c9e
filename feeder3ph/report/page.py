"""The parts of a self-contained HTML page. Each takes plain text, and escapes it, unless a parameter says `html`."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files

import matplotlib.style
from matplotlib.figure import Figure

from feeder3ph.report.facts import Fact, Listing
from feeder3ph.report.wording import printable

MOST_ROWS = 1000  # of one table
# Should some text ever escape its escaping, the browser would still run nothing and fetch nothing.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# The browser sets the text, so names in any script show. The salt makes the same result give the same page.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "feeder3ph", "axes.labelsize": 9}
# A title in a fixed place spares measuring every tick for it, each time that a figure is laid out or drawn.
_STYLE |= {"axes.titley": 1.0}


def text(value: object) -> str:
    return html.escape(printable(value))


@contextmanager
def drawing() -> Iterator[None]:
    """A page looks the same whatever the user's matplotlibrc says."""
    with matplotlib.style.context(_STYLE, after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def picture(figure: Figure, description: str) -> str:
    drawn = io.BytesIO()
    if engine := figure.get_layout_engine():  # left to `savefig`, it would draw the whole figure twice
        engine.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(drawn, format="svg", dpi=150, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    source = f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"
    return f'<div class="figure"><img alt="{text(description)}" src="{source}"></div>'


def paragraph(words: str) -> str:
    return f"<p>{text(words)}</p>"


def bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{text(item)}</li>" for item in items) + "</ul>"


def tiles(facts: Iterable[Fact]) -> str:
    cells = (f"<div><dt>{text(a)}</dt><dd>{text(b)}<small>{text(remark)}</small></dd></div>" for a, b, remark in facts)
    return f"<dl>{''.join(cells)}</dl>"


def table(listing: Listing, file: str) -> str:
    """`file` has the rows that there is no room for."""
    if not listing.rows:
        return ""

    def row(tag: str, cells: Iterable[str]) -> str:
        opened = f"<{tag}>", f'<{tag} class="word">'
        inner = "".join(f"{opened[k < listing.names]}{text(cell)}</{tag}>" for k, cell in enumerate(cells))
        return f"<tr>{inner}</tr>\n"

    body, more = "".join(row("td", cells) for cells in listing.rows[:MOST_ROWS]), len(listing.rows) - MOST_ROWS
    rest = paragraph(f"{more:,} more rows are in {file}.") if more > 0 else ""
    return f'<div class="scroll"><table>{row("th", listing.header)}{body}</table></div>{rest}'


def folded(title: str, inner_html: str) -> str:
    return inner_html and f"<details><summary>{text(title)}</summary>{inner_html}</details>"


def tabs(group: str, html_by_title: Mapping[str, str]) -> str:
    parts = (
        f'<input type="radio" name="{group}" id="{group}{k}"{" checked" * (k == 0)}>'
        f'<label for="{group}{k}">{text(title)}</label><div>{inner}</div>'
        for k, (title, inner) in enumerate(html_by_title.items())
    )
    return f'<div class="tabs">{"".join(parts)}</div>'


def section(title: str, *inner_html: str) -> str:
    return f"<section><h2>{text(title)}</h2>{''.join(inner_html)}</section>\n"


def header(tone: str, verdict: str, name: str, *inner_html: str) -> str:
    """`tone` is the status whose colour it takes."""
    return f'<header class="{text(tone)}"><h1><b>{text(verdict)}</b> {text(name)}</h1>{"".join(inner_html)}</header>\n'


def document(title: str, body_html: Iterable[str]) -> str:
    style = files("feeder3ph.report").joinpath("page.css").read_text("utf-8")
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">\n'
        f"<title>{text(title)}</title>\n<style>\n{style}</style></head>\n"
        f"<body><main>\n{''.join(body_html)}</main></body></html>\n"
    )
