"""How numbers, names and units are written, in the terminal and on the page alike."""

import math
from collections.abc import Iterable
from decimal import ROUND_CEILING, Context

MISSING = "-"


def printable(text: object) -> str:
    """With escapes for what would act instead of show: control characters, direction overrides, stray bytes."""
    shown = str(text)
    return shown if shown.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown)


def shortened(text: object, most: int = 40) -> str:
    """Both ends of a long name, since names often differ only at the end."""
    shown = printable(text)
    return shown if len(shown) <= most else f"{shown[: most - 13]}...{shown[-10:]}"


def fixed(value: float | None, places: int) -> str:
    return MISSING if value is None else f"{value:z,.{places}f}"


def places_for(values: Iterable[float | None], digits: int, least: int = 0, most: int = 6) -> int:
    """The decimals that give the largest of a column that many digits."""
    largest = max((abs(value) for value in values if value), default=1.0)
    return min(max(digits - 1 - math.floor(math.log10(largest)), least), most)


def figure(value: float | None, digits: int = 6) -> str:
    """To that many digits, or to the unit if it has more."""
    if value is None:
        return MISSING
    return f"{value:z,.0f}" if abs(value) >= 10**digits - 1 else f"{value:z,.{digits}g}"


def percent(gap: float | None) -> str:
    """Two digits, rounded up: a gap must not look smaller than it is."""
    if gap is None:
        return MISSING
    if 0 < gap < 1e-8:
        return "< 0.000001%"
    return f"{Context(2, ROUND_CEILING).create_decimal(f'{100 * gap:.12g}'):zf}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('s') else 's'}"
