"""A page's section with the feeder's map: a tab for each view, and each bus's figures under the pointer."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from feeder3ph.report import page
from feeder3ph.report.layout import Layout
from feeder3ph.report.wording import counted, shortened


def _readouts(layout: Layout, drawn: Figure, by_bus: Mapping[str, list[str]]) -> str:
    """A clear layer over a map that has been drawn."""
    width, height = drawn.bbox.size
    spots = drawn.axes[0].transData.transform(np.c_[layout.positions.real, layout.positions.imag])
    lines: dict[tuple[int, int], list[str]] = {}
    for name, bus in layout.index.items():
        here = lines.setdefault((round(spots[bus, 0]), round(height - spots[bus, 1])), [])
        here += [f"Bus {shortened(name)}", *by_bus.get(name, [])]
    radius, newline = 9 if len(lines) < 300 else 4, "\n"
    circles = (
        f'<circle cx="{x}" cy="{y}" r="{radius}"><title>{newline.join(map(page.text, here))}</title></circle>'
        for (x, y), here in lines.items()
    )
    return f'<svg viewBox="0 0 {width:g} {height:g}" aria-hidden="true">{"".join(circles)}</svg>'


def map_section(
    layout: Layout, views: Mapping[str, Figure], by_bus: Mapping[str, list[str]], remark: str, caution: str = ""
) -> str:
    """`views` are by title, from `network_figures.coloured_map`. `by_bus` has the lines that the pointer shows."""
    tabs = page.tabs("map", {title: page.picture(figure, f"Feeder map: {title}") for title, figure in views.items()})
    guessed = int((~np.isfinite(layout.given)).sum())
    placed = f"at the file's coordinates, but for {guessed:,} placed by their neighbours"
    how = "drawn as a tree" if not layout.is_map else placed if guessed else "at the file's coordinates"
    return page.section(
        "Feeder map",
        page.paragraph(f"{counted(len(layout.index), 'bus')}, {how}. Point at one for its figures. {remark}"),
        page.paragraph(caution) if caution else "",
        f'<div class="map">{tabs}{_readouts(layout, next(iter(views.values())), by_bus)}</div>',
    )
