"""`feeder3ph place`."""

from argparse import ArgumentParser, Namespace

from feeder3ph.cli.common import FEEDER, Ending, one_of, path
from feeder3ph.cli.console import Ticker
from feeder3ph.cli.metering import add_shared, run_metering
from feeder3ph.estimation.settings import OBJECTIVES, PLACE_OPTIONS
from feeder3ph.study.options import DEFAULT_GAP
from feeder3ph.support.ranks import Ranks

PURPOSE = "choose the buses that should get a PMU"
SOURCE = "FEEDER", FEEDER


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--count", metavar="S", type=int, help="place so many; by default, the fewest for --observe")
    parser.add_argument("--objective", metavar="NAME", default=OBJECTIVES[0], help=one_of(OBJECTIVES))
    observe = "complete, depth-one or none; by default none with --count, and complete without"
    parser.add_argument("--observe", metavar="NAME", help=observe)
    parser.add_argument("--meters", metavar="FILE.csv", type=path, help="the readings of the meters that are there")
    model = "ac, that of `estimate`; or dc, the default for a MATPOWER case without meters"
    parser.add_argument("--model", metavar="NAME", help=model)
    helps = {"gap": f"stop at this relative gap, which counts as optimal; default {DEFAULT_GAP:g}"}
    add_shared(parser, "write result.json, CSVs, report.html", PLACE_OPTIONS, helps)


def run(arguments: Namespace, ranks: Ranks, ticker: Ticker) -> Ending:
    from feeder3ph.api import place
    from feeder3ph.results.metering import PlacementRecord

    return run_metering(place, PlacementRecord, ("count", "objective", "observe", "model"), arguments, ranks, ticker)
