"""The command line's grammar and help."""

import argparse
import sys
from dataclasses import fields
from difflib import get_close_matches
from itertools import takewhile
from types import ModuleType
from typing import Any, NoReturn

from feeder3ph.cli import estimate, init, inspect, place, solve, sweep
from feeder3ph.cli.common import flagged, path
from feeder3ph.study.options import Options
from feeder3ph.support.errors import InputError

# Each has its PURPOSE, its SOURCE, `add_arguments` and `run`.
COMMANDS: dict[str, ModuleType] = {
    each.__name__.rpartition(".")[2]: each for each in (solve, sweep, estimate, place, inspect, init)
}
EPILOG = """\
examples:
  feeder3ph solve ieee13
  feeder3ph init Master.dss --out study.toml
  feeder3ph solve study.toml --out results
  feeder3ph estimate study.toml --meters readings.csv --out state
  feeder3ph place ieee123 --count 5
  mpirun -n 4 feeder3ph sweep study.toml --vary load_scale=0.5:1:11 --out sweep

exit codes: 0 optimal or feasible, 2 bad input, 3 infeasible, 4 failed"""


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


def _parser() -> _Parser:
    description = "Certified AC optimal power flow and nodal prices for three-phase feeders."
    parser = _Parser(prog="feeder3ph", description=description, epilog=EPILOG)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, command in COMMANDS.items():
        purpose, (metavar, accepts) = command.PURPOSE, command.SOURCE
        added = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        added.add_argument("source", metavar=metavar, type=path, help=accepts)
        added.add_argument("--version", action=_Version, nargs=0, help=argparse.SUPPRESS)
        command.add_arguments(added)
    return parser


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Raises `Answered` or `InputError`. The namespace's `options` holds the keywords of `Options` that were given."""
    parser = _parser()
    arguments = parser.parse_args(sys.argv[1:] if argv is None else argv)
    if arguments.command is None:
        *others, last = COMMANDS
        parser.error(f"name a command: {', '.join(others)} or {last}")
    arguments.options = {each.name: getattr(arguments, each.name) for each in fields(Options) if each.name in arguments}
    try:
        Options(**arguments.options)
    except InputError as error:
        raise flagged(error) from None
    return arguments
