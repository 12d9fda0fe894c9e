"""`feeder3ph solve`."""

import os
from argparse import ArgumentParser, Namespace
from functools import partial

from feeder3ph.cli.common import EXIT_CODES, STUDY, Ending, add_output, add_solving
from feeder3ph.cli.console import Ticker
from feeder3ph.support.ranks import Ranks

PURPOSE = "find the cheapest dispatch, its prices, and a bound that proves it"
SOURCE = "STUDY", STUDY


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser, "write result.json, CSVs, dispatch.dss, report.html")
    add_solving(parser)


def _check_out(source: str, out: str) -> None:
    from feeder3ph.io.study_file import draft
    from feeder3ph.report.folder import check_folder, names_of
    from feeder3ph.results.day import DayRecord

    check_folder(out)
    further = [name for name in names_of(DayRecord) if os.path.lexists(os.path.join(out, name))]
    if further and draft(source)[0].horizon:
        check_folder(out, further)


def run(arguments: Namespace, ranks: Ranks, ticker: Ticker) -> Ending:
    from feeder3ph.api import solve
    from feeder3ph.report.summary import summary
    from feeder3ph.results.stored import to_json

    if arguments.out:
        ranks.from_first(lambda: _check_out(arguments.source, arguments.out))
    result = solve(arguments.source, comm=ranks.comm, progress=ticker.solving, **arguments.options)
    return Ending(
        lambda: to_json(result) if arguments.json else summary(result) + "\n",
        EXIT_CODES[result.status],
        partial(result.save, arguments.out) if arguments.out else None,
    )
