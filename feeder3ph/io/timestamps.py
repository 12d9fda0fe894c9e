"""Timestamps as people export them, and the check that they follow each other a step apart."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import pairwise

from feeder3ph.study.faults import shown

_CLOCK = re.compile(
    r"(?:^|[ T,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d*)?))? ?([AP]M)? ?(Z|UTC|GMT)?([+-]\d\d?(?::?\d\d)?)?$"
)
_YEAR_FIRST = "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d"
_DAY_FIRST = "%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y"
_MONTH_FIRST = "%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y", "%b %d %Y", "%b %d, %Y"
DAY = 24 * 60
# A spreadsheet holds a time as a fraction of a day, and may show 00:59:59 for an hour.
TOLERANCE_MINUTES = 1.5 / 60


def _minutes(text: str, form: str) -> float:
    """Since some fixed moment. With the `form` "", the text is a time of day alone."""
    clock = _CLOCK.search(text.upper())
    date = text[: clock.start()] if clock else text
    if bool(date) != bool(form):
        raise ValueError(text)
    day = datetime.strptime(date, form).replace(tzinfo=UTC).timestamp() / 60 if form else 0.0
    if not clock:
        return day
    hour, minute, second, half, _, offset = clock.groups()
    if int(hour) > (12 if half else 24) or int(minute) > 59:
        raise ValueError(text)
    hours = int(hour) % 12 + 12 * (half == "PM") if half else int(hour)
    since = timedelta(hours=hours, minutes=int(minute), seconds=float(second or 0))
    if offset:
        digits = offset[1:].replace(":", "")
        digits = digits if len(digits) > 2 else digits + "00"
        since -= int(offset[0] + "1") * timedelta(hours=int(digits[:-2]), minutes=int(digits[-2:]))
    return day + since.total_seconds() / 60


def _read(texts: Sequence[str], form: str) -> list[float]:
    """As many as this form can read, from the first on."""
    found: list[float] = []
    with suppress(ValueError):
        for text in texts:
            # An interval, as in "00:00 - 00:15", counts by its start.
            found.append(_minutes(re.split(r" [-–] |(?<=^\d\d:\d\d)[-–](?=\d\d:\d\d$)", text)[0].strip(), form))
    return found


def _span(minutes: float) -> str:
    return f"{minutes:.4g} minutes" if minutes < 120 else f"{minutes / 60:.4g} hours"


def _breaks(texts: Sequence[str], times: Sequence[float], form: str, minutes: float) -> Iterator[tuple[int, str]]:
    for row, (before, after) in enumerate(pairwise(times), 1):
        apart = after - before if form else (after - before + DAY / 2) % DAY - DAY / 2
        if abs(apart - minutes) <= TOLERANCE_MINUTES or (not form and (apart - minutes) % DAY == 0):
            continue
        this, last = shown(texts[row]), shown(texts[row - 1])
        if abs(apart) <= TOLERANCE_MINUTES:
            cause = f"{this} repeats the time of the row before"
        elif apart < 0:
            cause = f"{this} is earlier than {last} in the row before"
        else:
            gap = ", so there is a gap" * (apart > minutes)
            cause = f"{this} is {_span(apart)} after {last}, but a step is {_span(minutes)} (horizon.minutes){gap}"
        changed = abs(abs(apart - minutes) - 60) <= TOLERANCE_MINUTES
        yield row, cause + "; if the clocks changed here, write UTC or its offset, as in 02:00+01:00" * changed


def out_of_step(texts: Sequence[str], minutes: float) -> list[tuple[int, str]]:
    """Each row, from 0, whose time is unreadable or is not a step after the last, with the cause.

    Only the spacing matters, so where 01/02 could be either month, the reading with the fewest faults is taken.
    """
    readings = {form: _read(texts, form) for form in ("", *_YEAR_FIRST, *_DAY_FIRST, *_MONTH_FIRST)}
    if (most := max(map(len, readings.values()))) < len(texts):
        like = "the rows above" if most else "2030-06-21 14:30"
        return [(most, f"{shown(texts[most])} is not a time that can be read; write it like {like}")]
    whole = (list(_breaks(texts, times, form, minutes)) for form, times in readings.items() if len(times) == most)
    return min(whole, key=len)
