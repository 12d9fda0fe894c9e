"""`feeder3ph sweep`."""

from argparse import ArgumentParser, Namespace
from functools import partial

from feeder3ph.cli.common import STUDY, Ending, add_output, add_solving, path
from feeder3ph.cli.console import Ticker
from feeder3ph.support.ranks import Ranks

PURPOSE = "solve a study once for each scenario"
SOURCE = "STUDY", STUDY


def add_arguments(parser: ArgumentParser) -> None:
    given = parser.add_mutually_exclusive_group(required=True)
    given.add_argument("--scenarios", metavar="FILE.csv", type=path, help="one scenario a row")
    axes = "every combination of axes such as der_price_scale=0.5,1,2 or grid.price=FIRST:LAST:COUNT"
    given.add_argument("--vary", metavar="KEY=VALUES", nargs="+", action="extend", help=axes)
    add_output(parser, "write CSVs, report.html and a journal; run again to resume")
    add_solving(parser)


def run(arguments: Namespace, ranks: Ranks, ticker: Ticker) -> Ending:
    from feeder3ph.io.scenarios import grid_of, read_scenarios
    from feeder3ph.study.options import Options
    from feeder3ph.sweeps.outputs import as_json, overview
    from feeder3ph.sweeps.run import run as sweep

    scenarios = partial(grid_of, arguments.vary) if arguments.vary else partial(read_scenarios, arguments.scenarios)
    swept = sweep(arguments.source, scenarios, Options(**arguments.options), arguments.out, ranks, ticker.sweeping)
    return Ending(lambda: "" if swept is None else as_json(swept) if arguments.json else overview(swept, arguments.out))
