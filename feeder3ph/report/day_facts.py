"""What the summary and the page both say about a horizon. Its tables are long, so they are read by column."""

from collections import defaultdict
from itertools import pairwise
from typing import Any

from feeder3ph.report import facts
from feeder3ph.report.facts import Fact, Listing
from feeder3ph.report.wording import MISSING, counted, figure, fixed, percent, places_for, shortened
from feeder3ph.results.day import DayRecord

ROLES = facts.ROLES | {"storage": "stores", "ev": "vehicles"}
SOURCES = {"grid_kw": "grid", "der_kw": "DERs", "generator_kw": "generators", "storage_kw": "stores"}
SOURCES |= {"ev_kw": "vehicles", "load_kw": "loads", "losses_kw": "losses"}


def length(result: DayRecord) -> str:
    minutes, steps = result.horizon["minutes"], result.horizon["steps"]
    each = f"{minutes / 60:g} h" if minutes % 60 == 0 else f"{minutes:g} min"
    return f"{counted(steps, 'step')} of {each}" + ", decided online" * bool(result.horizon.get("online"))


def limited(result: DayRecord, column: str) -> list[tuple[float, int, str, str]]:
    """(value, step, bus, phase) at each point that has a lower voltage limit."""
    found = []
    for name in "nodes", "pairs":
        table = result._table(name)
        phases = table["phase"] if name == "nodes" else map("{}-{}".format, table["phase"], table["other_phase"])
        rows = zip(table[column], table["step"], table["bus"], phases, table["v_min_pu"], strict=True)
        found += [(value, step, bus, phase) for value, step, bus, phase, low in rows if None not in (value, low)]
    return found


def headline(result: DayRecord) -> list[Fact]:
    objective, places = result._objective, places_for([result.cost, result.lower_bound], 7, least=2)
    amounts = (objective.title, result.cost), ("Lower bound", result.lower_bound)
    found = [Fact(label, f"{fixed(value, places)} {objective.unit}") for label, value in amounts if value is not None]
    found += [Fact("Gap", percent(result.gap))] * (result.gap is not None) + [Fact("Horizon", length(result))]
    for label, column, unit in ("Voltage", "v_pu", "pu"), ("Price", "price_p", objective.price_unit):
        if points := limited(result, column):
            low, high = (pick(points, key=lambda point: point[0]) for pick in (min, max))
            where = (
                f"{word} at {shortened(at[2])}.{at[3]} in step {at[1]}"
                for word, at in (("lowest", low), ("highest", high))
            )
            found.append(Fact(label, f"{fixed(low[0], 4)} to {fixed(high[0], 4)} {unit}", ", ".join(where)))
    return found


def sources(result: DayRecord) -> list[str]:
    """The columns of `steps` that are not zero throughout."""
    table = result._table("steps")
    return [name for name in SOURCES if any(abs(kw or 0) > 1e-6 for kw in table[name])]


def schedule(result: DayRecord) -> Listing:
    rows, used = result._rows("steps"), sources(result)
    places = places_for([row[name] for row in rows for name in used], 4, most=3)
    money, timed = places_for([row["cost"] for row in rows], 4, least=2), any(row["time"] for row in rows)
    body = [
        [str(row["step"]), shortened(row["time"] or MISSING) if timed else figure(row["hour"], 5)]
        + [fixed(row[name], places) for name in used]
        + [fixed(row["v_low_pu"], 4), fixed(row["v_high_pu"], 4), fixed(row["cost"], money)]
        for row in rows
    ]
    header = ["step", "time" if timed else "hour", *(SOURCES[name] for name in used), "low pu", "high pu"]
    return Listing([*header, result._objective.unit], body, names=2)


def devices(result: DayRecord) -> Listing:
    """Each store's and vehicle's energy, and what it is paid."""
    table, hours = result._table("energy"), result._hours
    sums: dict[tuple[str, str], list[Any]] = defaultdict(lambda: [0.0, 0.0])
    for name, kind, kw in zip(table["name"], table["kind"], table["p_kw"], strict=True):
        sums[name, kind][(kw or 0) > 0] += abs(kw or 0) * hours
    paid = {(row["participant"], row["role"]): row for row in result._rows("accounts")}
    places = places_for([kwh for pair in sums.values() for kwh in pair], 4, least=1, most=3)
    money = ("payment", "cost", "surplus") * bool(paid)
    body = [
        [shortened(key[0]), "store" if key[1] == "storage" else "vehicle", *(fixed(kwh, places) for kwh in pair)]
        + [fixed(paid.get(key, {}).get(column), 2) for column in money]
        for key, pair in sums.items()
    ]
    return Listing(
        ["name", "kind", "draws, kWh", "gives, kWh", *("receives, $", "wear, $", "surplus, $") * bool(paid)], body, 2
    )


def accounts(result: DayRecord, by_role: bool) -> Listing:
    """The settlement of the whole horizon."""
    rows, columns = result._rows("accounts"), ("supplied_kwh", "drawn_kwh", "payment", "cost", "surplus")
    if by_role:
        groups = [([ROLES.get(role, str(role))], group) for role, group in facts.grouped(rows, "role").items()]
    else:
        rows.sort(key=lambda row: (row["role"] == "load", -abs(row["payment"] or 0)))
        groups = [([shortened(row["participant"]), str(row["role"])], [row]) for row in rows]
    body = [
        [*names, *(fixed(facts.total(group, key), 1 if "kwh" in key else 2) for key in columns)]
        for names, group in groups
    ]
    titles = ["who"] if by_role else ["participant", "role"]
    return Listing([*titles, "gives, kWh", "draws, kWh", "receives, $", "cost, $", "surplus, $"], body, len(titles))


def binding(result: DayRecord) -> Listing:
    """Each of the network's limits once, with what loosening it at every step would save."""
    found: dict[tuple[str, ...], list[facts.Row]] = defaultdict(list)
    for row in result._rows("binding"):
        if row["kind"] != "der":
            found[str(row["kind"]), shortened(row["name"], 60), str(row["side"]), str(row["unit"])].append(row)
    worth = {key: result._hours * (facts.total(rows, "shadow_price") or 0) for key, rows in found.items()}
    body = [
        [
            *key,
            shortened(step_runs([row["step"] for row in found[key]]), 30),
            f"{figure(worth[key], 4)} {result._objective.unit} per {key[3]}",
        ]
        for key in sorted(found, key=lambda key: -worth[key])
    ]
    return Listing(("kind", "where", "side", "unit", "steps", "shadow price"), body, names=5)


def step_runs(steps: list[int]) -> str:
    starts = [step for step in steps if step - 1 not in steps]
    ends = [step for step in steps if step + 1 not in steps]
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=False))


def violations(result: DayRecord) -> Listing:
    """The worst first."""
    header, body, names = facts.violations(result)
    table = result._table("violations")
    share = [
        (short or 0) / (abs(limit or 0) or 1) for short, limit in zip(table["shortfall"], table["limit"], strict=True)
    ]
    order = sorted(range(len(body)), key=lambda row: -share[row])
    return Listing(["step", *header], [[str(table["step"][row]), *body[row]] for row in order], names + 1)


def paths(result: DayRecord) -> dict[str, list[int]]:
    """Each control's position at every step."""
    table, found = result._table("controls"), defaultdict(list)
    for element, position in zip(table["element"], table["position"], strict=True):
        found[element].append(position or 0)
    return found


def controls(result: DayRecord) -> Listing:
    body = []
    for element, path in paths(result).items():
        moves = sum(abs(after - before) for before, after in pairwise(path))
        body.append([shortened(element), *map(str, (path[0], min(path), max(path), moves))])
    return Listing(("element", "first", "lowest", "highest", "moves"), body)
