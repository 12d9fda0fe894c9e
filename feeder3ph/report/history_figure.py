"""The figure of a solve's convergence."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from feeder3ph.report import canvas
from feeder3ph.report.canvas import COLOURS, label
from feeder3ph.results.record import Record


def convergence(result: Record) -> Figure:
    """A panel for each measure that the history has, against the steps of the whole solve."""
    history, objective = result._table("history"), result._objective
    measures = {
        "Residual": ["residual"],
        "Rank ratio": ["rank_ratio"],
        f"{objective.title} (●) and bound (▲), {objective.unit}": ["cost", "lower_bound"],
    }
    measures = {title: keys for title, keys in measures.items() if any(any(history[key]) for key in keys)}
    if not measures:
        return canvas.empty("This solve recorded no steps.")
    figure, panels = canvas.panels(3.0, len(measures))
    stages = list(dict.fromkeys(history["stage"]))
    for axes, (title, keys) in zip(panels, measures.items(), strict=True):
        for key, marker in zip(keys, "o^", strict=False):
            for k, stage in enumerate(stages):
                values = zip(history["stage"], history[key], strict=True)
                steps = [(n, value) for n, (at, value) in enumerate(values, 1) if at == stage and value is not None]
                if steps:
                    colour = COLOURS[k % len(COLOURS)]
                    axes.plot(*zip(*steps, strict=True), marker=marker, ms=4, lw=1, color=colour, label=label(stage))
        if len(keys) == 1:
            axes.set_yscale("log")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.set_title(label(title, 60), loc="left", fontsize=10)
        axes.set_xlabel("Step")
    canvas.legend(figure)
    return figure
