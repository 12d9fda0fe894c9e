"""A case's generators and their costs, in kW and $/kWh."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, groupby, pairwise

from feeder3ph.io.matpower.rounding import convex_within_rounding, straight_within_rounding
from feeder3ph.io.matpower.rows import Row
from feeder3ph.study.binding.meter import DEFAULT_PRICE
from feeder3ph.study.binding.units import Curve, Unit
from feeder3ph.study.schema import LARGEST

KILO = 1000.0
# Slopes worked out from points on one line differ by rounding, relatively about this much.
SLOPE_ROUNDING = 1e-9
# A cost that is moved by less than this share, a hundredth of the default gap, draws no warning.
UNNOTICED = 1e-5
LIMITS = {"PMIN": -1, "PMAX": 1, "QMIN": -1, "QMAX": 1}
VAST = 100.0  # times the stand-in. A range that wide leaves too few digits for the part of it that is used


def endless(gen: Row, unlimited_mw: float) -> list[str]:
    """The generator's limits that are infinite, or so vast that they mean no limit."""
    return [key for key, side in LIMITS.items() if side * gen[key] > VAST * unlimited_mw]


def unit_of(gen: Row, costs: Sequence[Row], node: int, unlimited_mw: float) -> Unit:
    """The generator, with `unlimited_mw` standing in for an endless limit. `costs` are of p, then any of q."""
    ranges, open_ends = [], endless(gen, unlimited_mw)
    for least, most in (("PMIN", "PMAX"), ("QMIN", "QMAX")):
        low, high = gen[least], gen[most]
        if low > high or low == math.inf or high == -math.inf:
            gen.refuse(f"no output lies between {least} = {low:g} and {most} = {high:g}")
        reach = unlimited_mw + sum(abs(gen[key]) for key in (least, most) if key not in open_ends)
        ranges.append((max(low, -reach) * KILO, min(high, reach) * KILO))
    p_kw, q_kvar = ranges
    if _has_capability_curve(gen):
        gen.refuse("capability curves are not modelled; set PC1 and PC2 to 0 to keep only the box of limits")
    ratio = None
    # MATPOWER runs a dispatchable load at the power factor that its limits imply.
    if p_kw[0] < 0 == p_kw[1] and any(q_kvar):
        if all(q_kvar):
            gen.refuse("a dispatchable load (PMIN < PMAX = 0) needs QMIN or QMAX to be 0, to fix its power factor")
        ratio = sum(q_kvar) / p_kw[0]
    curve = _curve(costs[0]) if costs else Curve((DEFAULT_PRICE,))
    for cost in costs[1:]:
        of_q = _curve(cost, straight=True)
        if len(set(of_q.prices)) > 1:
            cost.refuse("a piecewise-linear cost of reactive power is not modelled; use a polynomial")
        curve = replace(curve, constant=curve.constant + of_q.constant, reactive=(of_q.prices[0], of_q.quadratic))
    return Unit(1, node, p_kw=p_kw, q_kvar=q_kvar, q_per_p=ratio, curve=curve)


def _has_capability_curve(gen: Row) -> bool:
    """Whether either sloping side of the curve cuts into the box of limits."""
    if gen["PC1"] == gen["PC2"]:
        return False
    for share in ((gen[p] - gen["PC1"]) / (gen["PC2"] - gen["PC1"]) for p in ("PMIN", "PMAX")):
        low, high = (gen[f"QC1{side}"] + share * (gen[f"QC2{side}"] - gen[f"QC1{side}"]) for side in ("MIN", "MAX"))
        if not (low <= gen["QMIN"] and high >= gen["QMAX"]):
            return True
    return False


def _curve(cost: Row, straight: bool = False) -> Curve:
    model, count = cost["MODEL"], cost["NCOST"]
    needed = int(count) * (2 if model == 1 else 1)
    numbers = cost.values[4 : 4 + needed]
    if model not in (1, 2):
        cost.refuse(f"MODEL is {model:g}; it must be 1 (piecewise linear) or 2 (polynomial)")
    elif count != int(count) or len(numbers) != needed or (model == 1 and count < 2):
        cost.refuse(
            f"NCOST is {count:g}, which does not fit this model and the {len(cost.values) - 4} numbers after it"
        )
    elif not all(abs(number) <= LARGEST for number in numbers):
        cost.refuse("a cost must be a finite number")
    else:
        return _piecewise(cost, numbers[::2], numbers[1::2], straight) if model == 1 else _polynomial(cost, numbers)
    return Curve()


def _polynomial(cost: Row, coefficients: list[float]) -> Curve:
    *higher, quadratic, linear, constant = [0.0, 0.0, 0.0, *coefficients]
    if any(higher):
        cost.refuse("a cost of degree above 2 is not modelled; use a quadratic or a piecewise-linear one")
    if quadratic < 0:
        cost.refuse(f"a concave cost (quadratic coefficient {quadratic:g}) is not modelled")
    return Curve((linear / KILO,), (), quadratic / KILO**2, constant)


def _piecewise(cost: Row, mw: list[float], dollars: list[float], straight: bool) -> Curve:
    """As in MATPOWER, the first and last segments extend beyond their points. `straight` asks for one segment."""
    points = [point for point, _ in groupby(zip(mw, dollars, strict=True))]  # rounding may have merged two
    if len(points) > 1:
        mw, dollars = [x for x, _ in points], [y for _, y in points]
    if any(after <= before for before, after in pairwise(mw)):
        cost.refuse("the MW of a piecewise-linear cost's points must rise")
        return Curve()
    curve = _through(mw, dollars)
    if straight and straight_within_rounding(mw, dollars):
        curve = _through([mw[0], mw[-1]], [dollars[0], dollars[-1]])
    elif any(after < before - SLOPE_ROUNDING * abs(before) for before, after in pairwise(_prices(mw, dollars))):
        if not (kept := convex_within_rounding(mw, dollars)):
            cost.refuse("a piecewise-linear cost whose slope falls is not convex, and is not modelled")
            return curve
        curve = _through([mw[k] for k in kept], [dollars[k] for k in kept])
    moved = max(abs(y - curve.linear_part(x * KILO)) for x, y in zip(mw, dollars, strict=True))
    if moved > UNNOTICED * max(map(abs, dollars)):
        cost.faults.warnings.append(
            f"mpc.gencost, row {cost.number}: its points look rounded, and were moved by up to {moved:.2g} $/h to make "
            "the cost convex"
        )
    return curve


def _prices(mw: list[float], dollars: list[float]) -> list[float]:
    return [(y1 - y0) / (x1 - x0) / KILO for (x0, y0), (x1, y1) in pairwise(zip(mw, dollars, strict=True))]


def _through(mw: list[float], dollars: list[float]) -> Curve:
    shape = tuple(accumulate(_prices(mw, dollars), max)), tuple(x * KILO for x in mw[1:-1])
    return Curve(*shape, constant=dollars[0] - Curve(*shape).linear_part(mw[0] * KILO))
