"""report.html for a sweep."""

from collections import Counter

from feeder3ph.report import page, sweep_figures
from feeder3ph.report.facts import Fact, Listing, Row
from feeder3ph.report.wording import counted, figure, fixed, percent, places_for, shortened
from feeder3ph.results.record import plain
from feeder3ph.study.objectives import Objective

MOST_AXES = 4
SOLVED = "optimal", "feasible"


def _header(rows: list[Row], swept: list[str], title: str, objective: Objective) -> str:
    statuses = Counter(row["status"] for row in rows)
    solved = [row for row in rows if row.get("cost") is not None]
    listed = [Fact(str(status).capitalize(), f"{count:,}") for status, count in statuses.most_common()]
    if gaps := [row["gap"] for row in solved if row.get("gap") is not None]:
        without = len(solved) - len(gaps)
        listed.append(Fact("Widest gap", percent(max(gaps)), f"{without:,} more without a gap" if without else ""))
    for name, pick in (("Lowest", min), ("Highest", max)) if solved else ():
        row = pick(solved, key=lambda row: row["cost"])
        value = f"{figure(row['cost'], 7)} {objective.unit}"
        listed.append(Fact(f"{name} {objective.title.lower()}", value, shortened(row["scenario"])))
    tone = "failed" if not solved else "optimal" if statuses["optimal"] == len(rows) else "feasible"
    about = counted(len(rows), "scenario") + (f", sweeping {', '.join(swept)}." if swept else ".")
    verdict = f"{statuses['optimal']:,} of {len(rows):,} optimal"
    return page.header(tone, verdict, title, page.paragraph(about), page.tiles(listed))


def _plots(rows: list[Row], dispatch_rows: list[Row], swept: list[str], objective: Objective) -> str:
    numeric = sweep_figures.numeric_columns(rows, swept)[:MOST_AXES]
    views = {}
    for column in dict.fromkeys([sweep_figures.best_column(rows, swept), *numeric, None]):
        axis, name = sweep_figures.axis_for(rows, swept, column), column or "scenario"
        views[f"Against {name}"] = page.picture(
            sweep_figures.cost(rows, axis, objective), f"{objective.title} against {name}"
        ) + page.picture(sweep_figures.dispatch(dispatch_rows, axis), f"Dispatch against {name}")
    note = page.paragraph("A line joins scenarios that differ in nothing else.")
    return page.section(f"{objective.title} and dispatch", note, page.tabs("axis", views))


def _scenarios(rows: list[Row], swept: list[str], objective: Objective) -> Listing:
    places = places_for([row.get("cost") for row in rows], 7, least=2)
    body = [
        [shortened(row["scenario"]), str(row["status"])]
        + [figure(value) if isinstance(value, float) else "" if value is None else str(value) for value in values]
        + [fixed(row.get("cost"), places), fixed(row.get("lower_bound"), places), percent(row.get("gap"))]
        for row in rows
        for values in [map(row.get, swept)]
    ]
    amounts = f"{objective.title.lower()}, {objective.unit}", f"lower bound, {objective.unit}", "gap"
    return Listing(["scenario", "status", *swept, *amounts], body, names=2)


def sweep_report(
    summary_rows: list[Row], dispatch_rows: list[Row], swept: list[str], title: str, objective: Objective
) -> str:
    """Summary rows have a key for each of `swept`, which is None where the study's value was kept."""
    rows = [dict(zip(row, plain(row.values()), strict=True)) for row in summary_rows]
    parts = [_header(rows, swept, title, objective)]
    if any(row.get("cost") is not None for row in rows):
        with page.drawing():
            parts.append(_plots(rows, dispatch_rows, swept, objective))
    unsolved = [row for row in rows if row["status"] not in SOLVED]
    if reasons := [[shortened(row["scenario"]), row["status"], row.get("message") or ""] for row in unsolved]:
        listing = Listing(["scenario", "status", "why"], reasons, names=3)
        parts.append(page.section("Without a dispatch", page.table(listing, "sweep.csv")))
    note = page.paragraph("An empty cell keeps the study's value.")
    parts.append(page.section("Scenarios", note, page.table(_scenarios(rows, swept, objective), "sweep.csv")))
    return page.document(f"{title}: sweep", parts)
