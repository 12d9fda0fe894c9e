"""What the commands share: their options, and how they end."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from feeder3ph.study.options import COUPLINGS, DEFAULT_GAP, METHODS, PARTITIONS, SOLVERS, Options
from feeder3ph.support.errors import InputError

STUDY = "a study file, a bundled name such as ieee13, or a bare .dss or .m file"
FEEDER = "an OpenDSS script, a MATPOWER .m file, a bundled name or a study"
EXIT_CODES = {"optimal": 0, "feasible": 0, "infeasible": 3, "failed": 4}


class Ending(NamedTuple):
    """What a command leaves to rank 0."""

    text: Callable[[], str]
    code: int = 0
    save: Callable[[], None] | None = None


def one_of(names: tuple[str, ...]) -> str:
    return ", ".join([f"{names[0]} (default)", *names[1:]])


# The flag of each field of `Options`, which checks the values.
FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "method": ("--method", {"metavar": "NAME", "help": one_of(tuple(METHODS))}),
    "solver": ("--solver", {"metavar": "NAME", "help": one_of(SOLVERS)}),
    "coupling": ("--coupling", {"metavar": "NAME", "help": f"how MPI ranks come to agree: {one_of(COUPLINGS)}"}),
    "gap": (
        "--gap",
        {"metavar": "G", "type": float, "help": f"pursue this relative gap; by default {DEFAULT_GAP:g} is optimal"},
    ),
    "polish": ("--no-polish", {"action": "store_false", "help": "stop at the method's own point, without prices"}),
    "time_limit": (
        "--time-limit",
        {"metavar": "S", "type": float, "help": "end a solve after S seconds, with the best that it has verified"},
    ),
    "online": ("--online", {"action": "store_true", "help": "decide a horizon knowing only the vehicles that arrived"}),
    "seed": ("--seed", {"metavar": "N", "type": int, "help": f"of the random restarts; default {Options.seed}"}),
    "global_search": ("--global-search", {"action": "store_true", "help": "add a global search to smooth-rank"}),
    "partition": ("--partition", {"metavar": "NAME", "help": f"what the partitioner minimises: {one_of(PARTITIONS)}"}),
    "max_rounds": ("--max-rounds", {"metavar": "N", "type": int, "help": f"of ADMM; default {Options.max_rounds}"}),
}


def flagged(error: InputError) -> InputError:
    """A fault that starts with an option's keyword gets its flag instead."""
    keyword = re.compile(f"^({'|'.join(FLAGS)})(?=: )")
    return InputError(*(keyword.sub(lambda name: FLAGS[name[0]][0], each) for each in error.faults))


def path(text: str) -> str:
    if not text.strip():  # an unset shell variable, which would mean the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    return text


def add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def add_output(parser: argparse.ArgumentParser, out: str) -> None:
    """`out` says what goes into the folder."""
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    parser.add_argument("--out", metavar="DIR", type=path, help=out)
    add_quiet(parser)


def add_solving(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("how to solve")
    for name, (flag, settings) in FLAGS.items():
        group.add_argument(flag, dest=name, default=argparse.SUPPRESS, **settings)
