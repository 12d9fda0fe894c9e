"""`feeder3ph estimate`."""

from argparse import ArgumentParser, Namespace

from feeder3ph.cli.common import FEEDER, Ending, one_of, path
from feeder3ph.cli.console import Ticker
from feeder3ph.cli.metering import add_shared, run_metering
from feeder3ph.estimation.settings import ESTIMATE_OPTIONS, METHODS
from feeder3ph.study.options import DEFAULT_GAP
from feeder3ph.support.ranks import Ranks

PURPOSE = "find the state that fits a feeder's meters best, and the readings that are wrong"
SOURCE = "FEEDER", FEEDER


def add_arguments(parser: ArgumentParser) -> None:
    meters = "the readings, one a row; or ieee13, for the bundled example"
    parser.add_argument("--meters", metavar="FILE.csv", type=path, required=True, help=meters)
    helps = {
        "method": f"{one_of(METHODS)}; local gives no bound",
        "gap": f"the relative gap that counts as optimal; default {DEFAULT_GAP:g}",
    }
    group = add_shared(parser, "write result.json, CSVs, estimated.toml, report.html", ESTIMATE_OPTIONS, helps)
    threshold = "reject a normalised residual above T; inf keeps every reading. By default it grows with their number"
    group.add_argument("--threshold", metavar="T", type=float, help=threshold)
    forecasts = "take no load from the feeder's file, and name what is then undetermined"
    group.add_argument("--no-forecasts", dest="forecasts", action="store_false", help=forecasts)


def run(arguments: Namespace, ranks: Ranks, ticker: Ticker) -> Ending:
    from feeder3ph.api import estimate
    from feeder3ph.results.metering import EstimateRecord

    return run_metering(estimate, EstimateRecord, ("forecasts", "threshold"), arguments, ranks, ticker)
