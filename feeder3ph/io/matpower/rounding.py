"""Whether a cost's points are convex, or straight, but for the rounding of their printed digits."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from feeder3ph.support.arrays import Reals

# Nobody rounds to fewer: 0.5 and 100 are round figures, not rounded ones.
FEWEST_DIGITS = 3
# Whatever the digits, a bend of more than this share of the cost's range is meant.
LARGEST_ROUNDING = 0.01


def _rounding(values: Sequence[float]) -> Reals:
    """Half a unit of each one's last place, had all been printed with the same decimals or the same digits."""
    printed = [Decimal(repr(value)).normalize() for value in values]
    digits = max(FEWEST_DIGITS, *(len(each.as_tuple().digits) for each in printed))
    finest = min(0, *(int(each.as_tuple().exponent) for each in printed))
    return 0.5 * 10.0 ** np.array([max(finest, each.adjusted() + 1 - digits) if each else finest for each in printed])


def _allowance(x: Sequence[float], y: Sequence[float]) -> Reals:
    """How far rounding may have moved each point up or down. Whole megawatts are taken as exact."""
    slopes = abs(np.diff(y) / np.diff(x))
    sideways = 0.0 if all(each % 1 == 0 for each in x) else _rounding(x)
    moved = _rounding(y) + sideways * np.maximum(np.r_[slopes, 0], np.r_[0, slopes])
    return np.minimum(moved, LARGEST_ROUNDING / 2 * np.ptp(y))


def _lower_hull(x: Sequence[float], y: Sequence[float]) -> list[int]:
    hull: list[int] = []
    for k in range(len(x)):
        while len(hull) > 1:
            first, middle = hull[-2:]
            if (y[middle] - y[first]) * (x[k] - x[first]) < (y[k] - y[first]) * (x[middle] - x[first]):
                break
            hull.pop()
        hull.append(k)
    return hull


def convex_within_rounding(x: Sequence[float], y: Sequence[float]) -> list[int]:
    """The points of the greatest convex function below all, or none if no convex function rounds to the points.

    One lies between y - e and y + e exactly if the lower hull of y + e stays above y - e.
    """
    allowance = _allowance(x, y)
    highest = y + allowance
    hull = _lower_hull(x, highest.tolist())
    return _lower_hull(x, y) if (np.interp(x, np.take(x, hull), highest[hull]) >= y - allowance).all() else []


def straight_within_rounding(x: Sequence[float], y: Sequence[float]) -> bool:
    return bool(convex_within_rounding(x, y) and convex_within_rounding(x, [-each for each in y]))
