"""What the summary and the page both say about a result. Plain Python, so that the summary starts fast."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from feeder3ph.report.wording import counted, figure, fixed, percent, places_for, shortened
from feeder3ph.results.record import Record, Tabled

Row = dict[str, Any]
NEUTRAL_PU = 0.5  # a node with no lower limit that lies below this is a neutral
ROLES = {"der": "DERs", "bid": "bids", "grid": "grid", "generator": "fixed generators", "load": "loads"}


class Fact(NamedTuple):
    label: str
    value: str
    remark: str = ""


class Listing(NamedTuple):
    """A table of text. Its first `names` columns are words, and the rest numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int = 1


def limited_points(result: Record) -> list[Row]:
    """The phase nodes and node pairs that have voltage limits; if none has, every live phase node.

    That leaves out neutrals, the voltages to earth of an ungrounded section, and whatever lies above the meter.
    """
    points = [row for name in ("nodes", "pairs") for row in result._rows(name) if row["v_pu"] is not None]
    live = [row for row in points if row["v_min_pu"] is not None or row["v_pu"] > NEUTRAL_PU]
    return [row for row in live if row["v_min_pu"] is not None or row["v_max_pu"] is not None] or live


def priced_points(result: Record) -> list[Row]:
    """The limited points that have a price, but for the pairs whose nodes are both among them."""
    points = [point for point in limited_points(result) if point["price_p"] is not None]
    nodes = {(point["bus"], point["phase"]) for point in points if "other_phase" not in point}
    return [
        point
        for point in points
        if not all((point["bus"], point.get(end)) in nodes for end in ("phase", "other_phase"))
    ]


def phase_of(point: Row) -> str:
    other = point.get("other_phase")
    return str(point["phase"]) if other is None else "-".join(sorted(map(str, (point["phase"], other))))


def by_phase(points: list[Row]) -> dict[str, list[Row]]:
    """Single phases in order, then pairs."""
    groups: dict[str, list[Row]] = {}
    for point in points:
        groups.setdefault(phase_of(point), []).append(point)
    return {phase: groups[phase] for phase in sorted(groups, key=lambda phase: (len(phase), phase))}


def place_of(point: Row) -> str:
    return f"{shortened(point['bus'])}.{phase_of(point)}"


def span(label: str, points: list[Row], column: str, unit: str, remark: str = "") -> list[Fact]:
    known = [point for point in points if point[column] is not None]
    if not known:
        return []
    low, high = (pick(known, key=lambda point: point[column]) for pick in (min, max))
    where = f"lowest at {place_of(low)}, highest at {place_of(high)}{remark}"
    return [Fact(label, f"{fixed(low[column], 4)} to {fixed(high[column], 4)} {unit}", where)]


def headline(result: Record) -> list[Fact]:
    """Cost, bound, gap and the ranges of voltage and price: those that exist."""
    objective, points = result._objective, limited_points(result)
    places = places_for([result.cost, result.lower_bound], 7, least=2)
    amounts = (objective.title, result.cost), ("Lower bound", result.lower_bound)
    facts = [Fact(label, f"{fixed(value, places)} {objective.unit}") for label, value in amounts if value is not None]
    if result.gap is not None:
        facts.append(Fact("Gap", percent(result.gap)))
    facts += saving(result, places)
    facts += span("Voltage", points, "v_pu", "pu", ", with the limits loosened" if result.cost is None else "")
    return facts + span("Price", points, "price_p", objective.price_unit)


def saving(result: Record, places: int) -> list[Fact]:
    """What moving the controls saved."""
    if result.cost is None or "decided" not in result._table("controls").get("mode", ()):
        return []
    if result.cost_before is None:
        return [Fact("Saving", "-", "with the controls as they were, no dispatch was found that meets the limits")]
    unit, saved = result._objective.unit, result.cost_before - result.cost
    remark = f"from {fixed(result.cost_before, places)} {unit}, the best found with the controls as they were"
    return [Fact("Saving", f"{fixed(saved, places)} {unit}", remark)]


def controls(result: Record) -> Listing:
    """Those that moved come first."""

    def setting(row: Row, key: str) -> str:
        is_bank = row["element"].startswith(("capacitor.", "shunt."))
        return "" if row[key] is None else f"{figure(row[key])} kvar" if is_bank else f"{fixed(row[key], 5)} pu"

    def cells(row: Row) -> list[str]:
        positions = "settled" if row["mode"] == "settled" else str(row["position_before"]), str(row["position"])
        return [shortened(row["element"]), *positions, setting(row, "setting_before"), setting(row, "setting")]

    rows = sorted(result._rows("controls"), key=lambda row: row["setting"] == row["setting_before"])
    body = [cells(row) for row in rows]
    return Listing(("element", "before", "after", "setting before", "setting after"), body)


def checks(result: Record) -> list[Fact]:
    """How the result was reached, and how well it was confirmed."""
    size = f"{counted(result.areas, 'area')}, {counted(result.ranks, 'rank')}"
    solver = "" if result.method == "local" else f"solver {result.solver}, "
    facts = [Fact("Method", result.method, solver + size)]
    measures = [
        ("Rank ratio", result.rank_ratio, "", "before the polish"),
        ("Mismatch", result.mismatch_kva, " kVA", "before the power flow and polish"),
        ("OpenDSS", result.replay_error_pu, " pu", "largest difference in its replay"),
    ]
    facts += [Fact(label, f"{value:.1e}{unit}", note) for label, value, unit, note in measures if value is not None]
    if result.admm:
        known = {key: value for key, value in result.admm.items() if value is not None}
        shown = {key: figure(value, 3) if isinstance(value, float) else value for key, value in known.items()}
        facts.append(Fact("ADMM", ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in shown.items())))
    return facts + timing(result)


def timing(result: Tabled) -> list[Fact]:
    phases = ", ".join(f"{name} {seconds:.2f}" for name, seconds in result.seconds.items())
    return [Fact("Time", f"{sum(result.seconds.values()):.2f} s", phases)] if phases else []


def _limit(row: Row) -> list[str]:
    return [str(row["kind"]), shortened(row["name"], 60), str(row["side"]), str(row["unit"]), figure(row["limit"])]


def binding(result: Record, of_offers: bool = False) -> Listing:
    """The network's binding limits, or the offers' own."""
    rows = [row for row in result._rows("binding") if (row["kind"] == "der") == of_offers]
    cost = result._objective.unit
    body = [[*_limit(row), f"{figure(row['shadow_price'], 4)} {cost} per {row['unit']}"] for row in rows]
    return Listing(("kind", "where", "side", "unit", "limit", "shadow price"), body, names=4)


def violations(result: Record) -> Listing:
    rows = [
        [*_limit(row), figure(row["value"]), figure(row["shortfall"], 3), figure(row["would_do"])]
        for row in result._rows("violations")
    ]
    return Listing(("kind", "where", "side", "unit", "limit", "reached", "short by", "would do"), rows, names=4)


def grouped(rows: list[Row], key: str) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(row[key], []).append(row)
    return groups


def total(rows: list[Row], column: str) -> float | None:
    """None if any term is missing, for then the sum is not known."""
    values = [row[column] for row in rows]
    return None if None in values else sum(values)


def accounts(result: Record, by_role: bool) -> Listing:
    """The settlement: totals for each role, or each participant with the largest payments first."""
    rows, columns = result._rows("settlement"), ("p_kw", "payment", "cost", "surplus")
    if by_role:
        groups = [([ROLES.get(role, str(role))], group) for role, group in grouped(rows, "role").items()]
    else:
        rows.sort(key=lambda row: (row["role"] == "load", -abs(row["payment"] or 0)))
        groups = [([shortened(row["participant"]), str(row["role"])], [row]) for row in rows]
    sums = [[total(group, column) for column in columns] for _, group in groups]
    power, money = (places_for([each[k] for each in sums], 5, least) for k, least in enumerate((1, 2)))
    body = [
        [*names, fixed(kw, power), *(fixed(amount, money) for amount in amounts)]
        for (names, _), (kw, *amounts) in zip(groups, sums, strict=True)
    ]
    titles = ["who"] if by_role else ["participant", "role"]
    return Listing([*titles, "supplies, kW", "receives, $/h", "cost, $/h", "surplus, $/h"], body, len(titles))


def dispatch(result: Record, each_phase: bool) -> Listing:
    """Each phase in the study's order, or each DER's total with the largest first."""
    rows = result._rows("dispatch")
    groups = [[row] for row in rows] if each_phase else list(grouped(rows, "der").values())
    if not each_phase:
        groups.sort(key=lambda group: -round(abs(total(group, "p_kw") or 0), 3))
    places = places_for([row[column] for row in rows for column in ("p_kw", "q_kvar")], 4, least=1, most=4)
    priced = each_phase and any(row["price_p"] is not None for row in rows)
    body = [
        [shortened(group[0]["der"]), shortened(group[0]["bus"]), ",".join(str(row["phase"]) for row in group)]
        + [fixed(total(group, column), places) for column in ("p_kw", "q_kvar")]
        + [fixed(group[0]["price_p"], 4)] * priced
        for group in groups
    ]
    header = ["DER", "bus", "phase" if each_phase else "phases", "kW", "kvar"]
    return Listing(header + [f"price, {result._objective.price_unit}"] * priced, body, names=3)


def dispatch_total(result: Record) -> str:
    rows = result._rows("dispatch")
    p_kw, q_kvar = (fixed(total(rows, column), 1) for column in ("p_kw", "q_kvar"))
    return f"{counted(len(grouped(rows, 'der')), 'DER')}, net {p_kw} kW and {q_kvar} kvar"
