"""`feeder3ph inspect`."""

from argparse import ArgumentParser, Namespace

from feeder3ph.cli.common import FEEDER, Ending, add_quiet
from feeder3ph.cli.console import Ticker
from feeder3ph.support.ranks import Ranks

PURPOSE = "say what was read, and compare its power flow with OpenDSS's"
SOURCE = "FEEDER", FEEDER


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, with every list in full")
    add_quiet(parser)


def run(arguments: Namespace, ranks: Ranks, _: Ticker) -> Ending:
    from feeder3ph.cli.inspection import as_json, as_text, inspect

    facts = ranks.from_first(lambda: inspect(arguments.source))
    return Ending(lambda: as_json(facts) if arguments.json else as_text(facts))
