"""What the figures share: their size, colours and frame."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from feeder3ph.report.wording import shortened

WIDTH = 10.0  # inches
INK, MUTED, FAINT, ALARM = "#1c2733", "#5d6b7a", "#d5dbe2", "#c0262d"
# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000", "#8a8a8a"
_PHASES = "1", "2", "3", "1-2", "2-3", "1-3"
MOST_VECTOR_POINTS = 600  # more are drawn as pixels, to keep a page small


class Picture(Figure):
    """A figure that a notebook shows even before pyplot has chosen a backend."""

    def _repr_png_(self) -> bytes:
        self.savefig(drawn := io.BytesIO(), format="png")
        return drawn.getvalue()


def label(text: object, most: int = 28) -> str:
    """A user's text as matplotlib will show it: `$` would open mathematics, and a legend skips a leading `_`."""
    shown = shortened(text, most).replace("$", r"\$")
    return " " * shown.startswith("_") + shown


def phase_colour(phase: object) -> str:
    return COLOURS[_PHASES.index(str(phase))] if str(phase) in _PHASES else COLOURS[-1]


def panels(height: float, columns: int = 1, rows: int = 1, **options: Any) -> tuple[Figure, list[Axes]]:
    figure = Picture((WIDTH, height), layout="constrained")
    all_axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(FAINT)
        axes.tick_params(which="both", color=FAINT, labelcolor=MUTED, labelsize=9)
        axes.ticklabel_format(useOffset=False)
        axes.grid(color=FAINT, linewidth=0.5, alpha=0.6)
        axes.set_axisbelow(True)
    return figure, all_axes


def legend(figure: Figure) -> None:
    """One legend above all the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, names = axes.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if entries:
        columns = 4 if max(map(len, entries)) > 16 else 7
        handles, names = list(entries.values()), list(entries)
        figure.legend(handles, names, loc="outside upper right", ncols=columns, frameon=False, fontsize=9)


def empty(reason: str) -> Figure:
    """The figure for a result that has nothing of this kind to show."""
    figure = Picture((WIDTH, 0.8))
    figure.text(0.5, 0.5, reason, ha="center", va="center", color=MUTED)
    return figure
