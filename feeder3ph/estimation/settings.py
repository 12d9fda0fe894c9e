"""What `estimate` and `place` take beside the options that they share with `solve`. Nothing here imports NumPy."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from feeder3ph.study.faults import shown, suggestion
from feeder3ph.study.options import Options, options_of
from feeder3ph.support.errors import InputError

METHODS = ("relaxation", "smooth-rank", "local")
ESTIMATE_OPTIONS = ("method", "solver", "gap", "time_limit", "partition")
PLACE_OPTIONS = ("gap", "time_limit", "seed")
OBJECTIVES, OBSERVABILITIES, MODELS = ("mse", "information"), ("complete", "depth-one", "none"), ("ac", "dc")


def shared_options(keywords: dict[str, Any], allowed: tuple[str, ...]) -> Options:
    for name in keywords.keys() - allowed:
        raise TypeError(f"there is no option {shown(name)}{suggestion(name, allowed)}")
    if faults := _choice("method", keywords.get("method", METHODS[0]), METHODS):
        raise InputError(*faults)
    return options_of({"method": METHODS[0]} | keywords)


def _choice(name: str, value: object, known: tuple[str, ...]) -> list[str]:
    return [] if value in known else [f"{name}: there is no {shown(value)}{suggestion(str(value), known)}"]


@dataclass(frozen=True)
class EstimateSettings:
    forecasts: bool = True
    threshold: float | None = None

    def __post_init__(self) -> None:
        faults, limit = [], self.threshold
        if self.forecasts not in (True, False):
            faults.append(f"forecasts: must be True or False, not {shown(self.forecasts)}")
        if limit is not None and not (isinstance(limit, Real) and 1 < float(limit) <= math.inf):
            faults.append(f"threshold: must be a number above 1, or inf to keep every reading, not {shown(limit)}")
        if faults:
            raise InputError(*faults)


@dataclass(frozen=True)
class PlaceSettings:
    count: int | None = None
    objective: str = OBJECTIVES[0]
    observe: str | None = None
    model: str | None = None

    def __post_init__(self) -> None:
        faults = _choice("objective", self.objective, OBJECTIVES) + _choice(
            "observe", self.requirement, OBSERVABILITIES
        )
        faults += _choice("model", self.model or MODELS[0], MODELS)
        count = self.count
        if count is not None and (isinstance(count, bool) or not isinstance(count, Integral) or count < 1):
            faults.append(f"count: must be a whole number of at least 1, not {shown(count)}")
        if count is None and self.observe == "none":
            faults.append("observe: none needs a count, since no PMU at all is the fewest")
        if faults:
            raise InputError(*faults)

    @property
    def requirement(self) -> str:
        return self.observe or ("complete" if self.count is None else "none")
