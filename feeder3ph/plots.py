"""The report's plots, for use from Python.

Each returns a new matplotlib `Figure` that pyplot knows nothing of: keep it with `figure.savefig("map.png")`, or let a
notebook show it. Where a result has nothing of the kind to show, the figure says so.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, cast

from feeder3ph.report import day_figures, facts, history_figure, market_figures, network_figures, sweep_figures
from feeder3ph.report.layout import Layout
from feeder3ph.report.metering_facts import known_points
from feeder3ph.report.metering_pages import estimate_map, placement_map
from feeder3ph.results.day import DayRecord
from feeder3ph.results.metering import EstimateRecord, PlacementRecord
from feeder3ph.results.record import Record
from feeder3ph.study.objectives import OBJECTIVES
from feeder3ph.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from feeder3ph.result import Estimate, Placement, Result

__all__ = [
    "convergence",
    "day_controls",
    "day_energy",
    "day_power",
    "day_prices",
    "day_voltages",
    "dispatch",
    "feeder_map",
    "price_components",
    "settlement",
    "sweep_cost",
    "sweep_dispatch",
    "voltage_profile",
]


def _require(name: str, value: object, choices: list[str]) -> None:
    if value is not None and str(value) not in choices:
        raise InputError(f"`{name}` is {value!r}, which is not among: {', '.join(choices) or '(none)'}.")


def _solved(result: Any) -> Result:
    if not isinstance(result, Record):
        raise InputError(f"this plot shows the result of a solve, and cannot show this {type(result).__name__}.")
    return cast("Result", result)


def _moment(result: Any) -> Result:
    if isinstance(_solved(result), DayRecord):
        raise InputError("this plot shows one moment; give it `result.at(step)`, or use the plots named day_...")
    return result


def _day(result: Result) -> DayRecord:
    _solved(result)
    if not isinstance(result, DayRecord):
        raise InputError("this plot shows a horizon, and the result's study has none.")
    return result


def feeder_map(
    result: Result | Estimate | Placement,
    by: Literal["price", "voltage", "highest voltage"] | None = None,
    phase: int | str | None = None,
) -> Figure:
    """The feeder, coloured `by` each bus's highest price, lowest voltage or highest voltage, or by one `phase`'s.

    The default is the price, if the result has prices. A pair of phases is written "1-2". An estimate has only
    voltages, and a placement is coloured by the error that it leaves.
    """
    if isinstance(result, PlacementRecord):
        _require("by", by, [])
        _require("phase", phase, [])
        return placement_map(result, Layout.of(result))
    if isinstance(result, EstimateRecord):
        _require("by", by, ["voltage", "highest voltage"])
        _require("phase", phase, sorted({str(row["phase"]) for row in known_points(result)}))
        view = "Highest voltage" if by == "highest voltage" else "Lowest voltage"
        return estimate_map(result, Layout.of(result), view, None if phase is None else int(phase))
    _require("by", by, ["price", "voltage", "highest voltage"])
    _require("phase", phase, list(facts.by_phase(facts.limited_points(_moment(result)))))
    colour = by or ("price" if facts.priced_points(result) else "voltage")
    return network_figures.feeder_map(result, Layout.of(result), colour, phase)


def voltage_profile(result: Result | Estimate) -> Figure:
    """Each limited or estimated voltage against its distance from the source, by phase, with any limits."""
    if isinstance(result, EstimateRecord):
        return network_figures.profile_of(known_points(result), Layout.of(result))
    return network_figures.voltage_profile(_moment(result), Layout.of(result))


def price_components(result: Result) -> Figure:
    """For each phase, the price of real power at each bus, split into energy, loss, voltage and congestion."""
    return market_figures.price_components(_moment(result))


def dispatch(result: Result) -> Figure:
    """The real and reactive power of the largest DERs, by phase."""
    return market_figures.dispatch(_moment(result))


def settlement(result: Result) -> Figure:
    """The payment and surplus of the largest participants."""
    return market_figures.settlement(_moment(result))


def convergence(result: Result) -> Figure:
    """The residual, rank ratio, cost and bound, step by step."""
    return history_figure.convergence(_solved(result))


def day_power(result: Result) -> Figure:
    """Over a horizon, the power that the grid, the DERs, the stores and the vehicles give and take."""
    return day_figures.power(_day(result))


def day_energy(result: Result) -> Figure:
    """What the stores hold, and what the vehicles have drawn."""
    return day_figures.energy(_day(result))


def day_voltages(result: Result) -> Figure:
    """The band of the limited voltages at each step."""
    return day_figures.voltages(_day(result))


def day_prices(result: Result) -> Figure:
    """The range of the prices at each step, and each bus against the cheapest."""
    return day_figures.prices(_day(result))


def day_controls(result: Result) -> Figure:
    """The position of each tap and capacitor at each step."""
    return day_figures.positions(_day(result))


def _rows(frame: Any) -> list[facts.Row]:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def _axis(sweep: Any, against: str | None) -> sweep_figures.Axis:
    if not hasattr(sweep, "swept"):
        raise InputError("give the frame that `feeder3ph.sweep` returned: one derived from it lacks its other tables.")
    rows, swept = _rows(sweep.summary), list(sweep.swept)
    _require("against", against, [*swept, "scenario"])
    column = None if against == "scenario" else against or sweep_figures.best_column(rows, swept)
    return sweep_figures.axis_for(rows, swept, column)


def sweep_cost(sweep: Any, against: str | None = None) -> Figure:
    """The cost in what `feeder3ph.sweep` returned, `against` a swept column or "scenario".

    The default is "scenario" where up to 40 have names of their own, and else the column that takes the most values.
    """
    axis = _axis(sweep, against)
    objective = OBJECTIVES.get(sweep.objective)
    total = objective.total if objective and "step" in sweep.dispatch else objective
    return sweep_figures.cost(_rows(sweep.summary), axis, total)


def sweep_dispatch(sweep: Any, against: str | None = None) -> Figure:
    """The real power of the DERs that move most in a sweep. `against` is as for `sweep_cost`."""
    axis = _axis(sweep, against)
    return sweep_figures.dispatch(_rows(sweep.dispatch), axis)
