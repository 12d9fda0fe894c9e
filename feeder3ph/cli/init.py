"""`feeder3ph init`."""

from argparse import ArgumentParser, Namespace

from feeder3ph.cli.common import FEEDER, Ending, add_quiet, path
from feeder3ph.cli.console import Ticker
from feeder3ph.support.ranks import Ranks

PURPOSE = "write a commented starter study that is feasible for a feeder"
SOURCE = "FEEDER", FEEDER


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", type=path, help="default: study.toml; - for standard output")
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")
    parser.add_argument("--day", action="store_true", help="plan 24 hours, with profiles, a store and a vehicle")
    add_quiet(parser)


def run(arguments: Namespace, ranks: Ranks, _: Ticker) -> Ending:
    from feeder3ph.cli.starter import init

    said = ranks.from_first(lambda: init(arguments.source, arguments.out, arguments.force, arguments.day))
    return Ending(lambda: said)
