"""How to solve: the keywords of `feeder3ph.solve`, which are also the command's options."""

import math
from dataclasses import dataclass, fields
from difflib import get_close_matches
from typing import Any, NamedTuple

from feeder3ph.study.faults import shown, suggestion
from feeder3ph.support.errors import InputError


class Method(NamedTuple):
    module: str  # in `feeder3ph.methods`
    distributed: bool = True  # it works on the tree of blocks that the ranks share; otherwise it runs on one
    blocks: bool = True  # it needs the areas' blocks, and so their memory
    relaxes: bool = True


METHODS = {
    "convex-iteration": Method("convex_iteration"),
    "relaxation": Method("relaxation"),
    "local": Method("local", distributed=False, blocks=False, relaxes=False),
    "penalized": Method("penalized"),
    "smooth-rank": Method("smooth_rank"),
    "ccp": Method("ccp", distributed=False, blocks=False),
    "moment": Method("moment", distributed=False),
}
DEFAULT_METHOD = next(iter(METHODS))
SOLVERS = ("tree", "clarabel", "scs", "mosek")
COUPLINGS = ("newton", "admm")
PARTITIONS = ("work", "nonzeros")
DEFAULT_GAP = 1e-3


@dataclass(frozen=True, kw_only=True)
class Options:
    method: str = DEFAULT_METHOD
    solver: str = SOLVERS[0]
    coupling: str = COUPLINGS[0]
    gap: float | None = None  # pursued if given; otherwise DEFAULT_GAP, with a small effort
    polish: bool = True
    time_limit: float | None = None
    seed: int = 0
    global_search: bool = False
    partition: str = PARTITIONS[0]
    max_rounds: int = 300  # of ADMM
    online: bool = False  # over a horizon, decide each step knowing only the vehicles that have arrived

    def __post_init__(self) -> None:
        faults = []
        for name, known in ("method", METHODS), ("solver", SOLVERS), ("coupling", COUPLINGS), ("partition", PARTITIONS):
            if (value := getattr(self, name)) not in list(known):
                hint = "".join(f" Did you mean {near}?" for near in get_close_matches(str(value), known, 1))
                faults.append(f"{name}: {value!r} is not one of {', '.join(known)}.{hint}")
        for name in "gap", "time_limit":
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | float) and 0 < value < math.inf):
                faults.append(f"{name}: must be a number above 0, not {value!r}")
        for name, least in ("seed", 0), ("max_rounds", 1):
            if not (isinstance(value := getattr(self, name), int) and value >= least):
                faults.append(f"{name}: must be a whole number of at least {least}, not {value!r}")
        if self.global_search and self.method != "smooth-rank":
            faults.append("global_search: belongs to the method smooth-rank")
        if self.coupling == "admm" and self.method != DEFAULT_METHOD:
            faults.append(f"coupling: admm belongs to the method {DEFAULT_METHOD}")
        if faults:
            raise InputError(*faults)

    @property
    def target_gap(self) -> float:
        return DEFAULT_GAP if self.gap is None else self.gap


def refuse_misfits(options: Options, has_horizon: bool) -> None:
    if options.online and not has_horizon:
        raise InputError("online: decides a horizon step by step, and this study has none; add a [horizon]")
    if has_horizon and not options.polish:
        raise InputError("polish: a horizon is always polished, since its bound needs the optimum's prices")


def refuse_for_controls(options: Options) -> None:
    cure = "use the default, or fix the taps in [taps] and decide nothing in [controls]"
    if options.method == "moment":
        raise InputError(f"method: moment cannot decide taps or capacitors; {cure}")
    if options.coupling == "admm":
        raise InputError(f"coupling: admm cannot decide taps or capacitors; {cure}")


def options_of(keywords: dict[str, Any]) -> Options:
    """Takes NumPy's numbers too. An unknown keyword is a TypeError, as in any call."""
    defaults = {each.name: each.default for each in fields(Options)}
    values = {name: value.item() if getattr(value, "ndim", 1) == 0 else value for name, value in keywords.items()}
    for name, value in values.items():
        if name not in defaults:
            raise TypeError(f"there is no option {shown(name)}{suggestion(name, defaults)}")
        if isinstance(defaults[name], bool) and value not in (True, False):
            raise InputError(f"{name}: must be True or False, not {shown(value)}")
    return Options(**values)
