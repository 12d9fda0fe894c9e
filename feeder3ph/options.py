"""How to solve: the keywords of `feeder3ph.solve`, which are also the command's options."""

import math
from dataclasses import dataclass
from difflib import get_close_matches

from feeder3ph.errors import InputError

METHODS = ("convex-iteration", "relaxation", "local", "penalized", "smooth-rank", "ccp", "moment")
SOLVERS = ("tree", "clarabel", "scs", "mosek")
COUPLINGS = ("newton", "admm")
PARTITIONS = ("work", "nonzeros")
DEFAULT_GAP = 1e-3


@dataclass(frozen=True, kw_only=True)
class Options:
    method: str = METHODS[0]
    solver: str = SOLVERS[0]
    coupling: str = COUPLINGS[0]
    gap: float | None = None  # pursued if given; otherwise DEFAULT_GAP, with a small effort
    polish: bool = True
    time_limit: float | None = None
    seed: int = 0
    global_search: bool = False
    partition: str = PARTITIONS[0]
    max_rounds: int = 300  # of ADMM

    def __post_init__(self) -> None:
        faults = []
        for name, known in ("method", METHODS), ("solver", SOLVERS), ("coupling", COUPLINGS), ("partition", PARTITIONS):
            if (value := getattr(self, name)) not in known:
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
        if self.coupling == "admm" and self.method != METHODS[0]:
            faults.append(f"coupling: admm belongs to the method {METHODS[0]}")
        if faults:
            raise InputError(*faults)

    @property
    def target_gap(self) -> float:
        return DEFAULT_GAP if self.gap is None else self.gap
