"""The command line's grammar and help."""

import argparse
import re
import sys
from dataclasses import fields
from difflib import get_close_matches
from itertools import takewhile
from typing import Any, NoReturn

from feeder3ph.errors import InputError
from feeder3ph.options import COUPLINGS, DEFAULT_GAP, METHODS, PARTITIONS, SOLVERS, Options

STUDY = "a study file, a bundled name such as ieee13, or a bare .dss or .m file"
FEEDER = "an OpenDSS script, a MATPOWER .m file, a bundled name or a study"
EPILOG = """\
examples:
  feeder3ph solve ieee13
  feeder3ph init Master.dss --out study.toml
  feeder3ph solve study.toml --out results
  mpirun -n 4 feeder3ph sweep study.toml --vary load_scale=0.5:1:11 --out sweep

exit codes: 0 optimal or feasible, 2 bad input, 3 infeasible, 4 failed"""


def _one_of(names: tuple[str, ...]) -> str:
    return ", ".join([f"{names[0]} (default)", *names[1:]])


# The flag of each field of `Options`, which checks the values.
FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "method": ("--method", {"metavar": "NAME", "help": _one_of(METHODS)}),
    "solver": ("--solver", {"metavar": "NAME", "help": _one_of(SOLVERS)}),
    "coupling": ("--coupling", {"metavar": "NAME", "help": f"how MPI ranks come to agree: {_one_of(COUPLINGS)}"}),
    "gap": (
        "--gap",
        {"metavar": "G", "type": float, "help": f"pursue this relative gap; by default {DEFAULT_GAP:g} is optimal"},
    ),
    "polish": ("--no-polish", {"action": "store_false", "help": "stop at the method's own point, without prices"}),
    "time_limit": (
        "--time-limit",
        {"metavar": "S", "type": float, "help": "end a solve after S seconds, with the best that it has verified"},
    ),
    "seed": ("--seed", {"metavar": "N", "type": int, "help": f"of the random restarts; default {Options.seed}"}),
    "global_search": ("--global-search", {"action": "store_true", "help": "add a global search to smooth-rank"}),
    "partition": ("--partition", {"metavar": "NAME", "help": f"what the partitioner minimises: {_one_of(PARTITIONS)}"}),
    "max_rounds": ("--max-rounds", {"metavar": "N", "type": int, "help": f"of ADMM; default {Options.max_rounds}"}),
}


class Answered(Exception):
    """The command line asks only for this text: help, or the version."""


class _Parser(argparse.ArgumentParser):
    """Raises instead of printing and exiting, so that one rank speaks for all."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break with the next new option.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def print_help(self, file: Any = None) -> NoReturn:
        raise Answered(self.format_help())

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        known = self._option_string_actions
        # A mistyped flag is named first: argparse would only say that the real one is missing.
        for word in takewhile(lambda word: word != "--" and (self._subparsers is None or word[:1] == "-"), args):
            if word.startswith("--") and (flag := word.partition("=")[0]) not in known:
                near = get_close_matches(flag.lstrip("-").lower(), [name[2:] for name in known], 1)
                hint = " (options follow the command)" if self._subparsers and not near else ""
                self.error(f"unknown argument {word}{hint}" + "".join(f" (did you mean --{name}?)" for name in near))
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            self.error(f"unknown argument {unknown[0]}")
        return parsed, unknown


class _Version(argparse.Action):
    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        raise Answered(f"feeder3ph {version('feeder3ph')}\n")


def _path(text: str) -> str:
    if not text.strip():  # an unset shell variable, which would mean the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    return text


def _parser() -> _Parser:
    description = "Certified AC optimal power flow and nodal prices for three-phase feeders."
    parser = _Parser(prog="feeder3ph", description=description, epilog=EPILOG)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, purpose: str, metavar: str, accepts: str) -> _Parser:
        added = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        added.add_argument("source", metavar=metavar, type=_path, help=accepts)
        added.add_argument("--version", action=_Version, nargs=0, help=argparse.SUPPRESS)
        return added

    solve = command("solve", "find the cheapest dispatch, its prices, and a bound that proves it", "STUDY", STUDY)
    solve.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    solve.add_argument("--out", metavar="DIR", type=_path, help="write result.json, CSVs, dispatch.dss, report.html")

    sweep = command("sweep", "solve a study once for each scenario", "STUDY", STUDY)
    given = sweep.add_mutually_exclusive_group(required=True)
    given.add_argument("--scenarios", metavar="FILE.csv", type=_path, help="one scenario a row")
    axes = "every combination of axes such as der_price_scale=0.5,1,2 or grid.price=FIRST:LAST:COUNT"
    given.add_argument("--vary", metavar="KEY=VALUES", nargs="+", action="extend", help=axes)
    sweep.add_argument("--out", metavar="DIR", type=_path, required=True, help="for the tables; run again to resume")

    for solving in solve, sweep:
        solving.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        group = solving.add_argument_group("how to solve")
        for name, (flag, settings) in FLAGS.items():
            group.add_argument(flag, dest=name, default=argparse.SUPPRESS, **settings)

    inspect = command("inspect", "say what was read, and compare its power flow with OpenDSS's", "FEEDER", FEEDER)
    inspect.add_argument("--json", action="store_true", help="print JSON, with every list in full")

    init = command("init", "write a commented starter study that is feasible for a feeder", "FEEDER", FEEDER)
    init.add_argument("--out", metavar="FILE", type=_path, help="default: study.toml; - for standard output")
    init.add_argument("--force", action="store_true", help="replace the file if it exists")
    return parser


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Raises `Answered` or `InputError`. The namespace's `options` holds the keywords of `Options` that were given."""
    parser = _parser()
    arguments = parser.parse_args(sys.argv[1:] if argv is None else argv)
    if arguments.command is None:
        parser.error("name a command: solve, sweep, inspect or init")
    arguments.options = {each.name: getattr(arguments, each.name) for each in fields(Options) if each.name in arguments}
    try:
        Options(**arguments.options)
    except InputError as error:
        flagged = (re.sub(f"^({'|'.join(FLAGS)})(?=:)", lambda name: FLAGS[name[0]][0], each) for each in error.faults)
        raise InputError(*flagged) from None
    return arguments
