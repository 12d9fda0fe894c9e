"""What `estimate` and `place` share."""

import re
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from feeder3ph.cli.common import EXIT_CODES, FLAGS, Ending, add_output
from feeder3ph.cli.console import Ticker
from feeder3ph.support.errors import InputError
from feeder3ph.support.ranks import Ranks


def add_shared(parser: ArgumentParser, out: str, options: tuple[str, ...], helps: dict[str, str]) -> Any:
    """Returns the group of the `options`. `helps` has the texts that differ from a solve's."""
    add_output(parser, out)
    group, helps = parser.add_argument_group("how to solve"), helps | {"time_limit": "end after S seconds"}
    for name in options:
        flag, settings = FLAGS[name]
        settings = {**settings, "help": helps.get(name, settings["help"])}
        group.add_argument(flag, dest=name, default=SUPPRESS, **settings)
    return group


def run_metering(
    job: Callable[..., Any], kind: Any, own: tuple[str, ...], arguments: Namespace, ranks: Ranks, ticker: Ticker
) -> Ending:
    """`own` names the job's keywords that are no options of a solve."""
    from feeder3ph.report.folder import check_folder, names_of
    from feeder3ph.report.metering_facts import metering_summary
    from feeder3ph.results.stored import ESTIMATED_FILES, to_json

    if arguments.out:
        more = ESTIMATED_FILES * (kind.kind == "estimate")
        ranks.from_first(lambda: check_folder(arguments.out, names_of(kind, *more)))
    keywords = {name: getattr(arguments, name) for name in ("meters", *own)} | arguments.options
    try:
        result = job(arguments.source, comm=ranks.comm, progress=ticker.solving, **keywords)
    except InputError as error:
        raise InputError(*(re.sub(f"^(?=({'|'.join(keywords)}): )", "--", each) for each in error.faults)) from None
    return Ending(
        lambda: to_json(result) if arguments.json else metering_summary(result) + "\n",
        EXIT_CODES[result.status],
        partial(result.save, arguments.out) if arguments.out else None,
    )
