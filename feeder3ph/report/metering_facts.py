"""What the summary and the page both say about an estimate or a placement."""

from feeder3ph.report import facts
from feeder3ph.report.facts import NEUTRAL_PU, Fact, Listing, Row
from feeder3ph.report.summary import fact_lines, framed, table_lines
from feeder3ph.report.wording import MISSING, counted, figure, fixed, percent, shortened
from feeder3ph.results.metering import EstimateRecord, MeteringRecord, PlacementRecord

MOST_NAMED_BUSES = 200
# By model: what a placement's error is the error of, and its unit.
ERRORS = {"ac": ("voltage phasors", "pu"), "dc": ("angles", "rad")}


def known_points(result: EstimateRecord) -> list[Row]:
    """The live phase nodes whose voltage is determined."""
    return [row for row in result._rows("nodes") if (row["v_pu"] or 0) > NEUTRAL_PU]


def _estimate_headline(result: EstimateRecord) -> list[Fact]:
    if result.cost is None:
        return []
    often = "over 99%" if (result.p_value or 0) > 0.99 else percent(result.p_value)
    chance = "" if result.p_value is None else f"; noise alone gives more {often} of the time"
    listed = [Fact("Cost", fixed(result.cost, 4), f"degrees of freedom: {result.degrees_of_freedom}{chance}")]
    if result.lower_bound is not None:
        listed += [Fact("Lower bound", fixed(result.lower_bound, 4)), Fact("Gap", percent(result.gap))]
    rejected, points = result._table("meters")["rejected"], known_points(result)
    forecasts = counted(len(result._table("forecasts")["kind"]), "forecast")
    listed.append(Fact("Readings", f"{rejected.count(False):,} kept, {rejected.count(True):,} rejected", forecasts))
    if unknown := (voltages := result._table("nodes")["v_pu"]).count(None):
        listed.append(Fact("Undetermined", f"{unknown:,} of {len(voltages):,} voltages", "what follows is of the rest"))
    listed += facts.span("Voltage", points, "v_pu", "pu")
    if points:
        worst = max(points, key=lambda point: point["v_sigma_pu"] or 0)
        where = f"a voltage's standard deviation, at {facts.place_of(worst)}"
        listed.append(Fact("Uncertainty", f"up to {figure(worst['v_sigma_pu'], 2)} pu", where))
    return listed


def _placement_headline(result: PlacementRecord) -> list[Fact]:
    fewest = "" if result.fewest is None else f"{result.observe} observability needs at least {result.fewest}"
    if result.status in ("infeasible", "failed"):
        return []
    (subject, unit), observed = ERRORS.get(result.model, ERRORS["ac"]), result._table("sites")["observed"]
    listed = [
        Fact("PMUs", f"{len(result.buses):,}", fewest),
        Fact("Observed", f"{observed.count(True):,} of {counted(len(observed), 'bus')}"),
    ]
    if result.mse is not None:
        before = f"summed over all {subject}; {figure(result.mse_before)} without these PMUs"
        listed.append(Fact("MSE", f"{figure(result.mse)} {unit}²", before))
        listed.append(Fact("Information", f"{figure(result.information_bits)} bits"))
    if result.bound is not None:
        side, unit = ("at least", f"{unit}²") if result.objective == "mse" else ("at most", "bits")
        listed.append(Fact("Bound", f"{side} {figure(result.bound)} {unit}", "for any choice of as many"))
        listed.append(Fact("Gap", percent(result.gap)))
    return listed


def headline(result: MeteringRecord) -> list[Fact]:
    if isinstance(result, EstimateRecord):
        return _estimate_headline(result)
    assert isinstance(result, PlacementRecord)
    return _placement_headline(result)


def checks(result: MeteringRecord) -> list[Fact]:
    how = counted(result.ranks, "rank")
    if isinstance(result, EstimateRecord) and result.areas:
        how = f"solver {result.solver}, {counted(result.areas, 'area')}, {how}"
    elif isinstance(result, PlacementRecord):
        how = f"model {result.model}, objective {result.objective}, {how}"
    return [Fact("Method", result.method, how), *facts.timing(result)]


def _place(row: Row) -> list[str]:
    end = f", terminal {row['terminal']}" if (row.get("terminal") or 1) > 1 else ""
    return [str(row["kind"]), shortened(row["where"]) + end, "all" if row["phase"] is None else str(row["phase"])]


def readings(result: EstimateRecord, name: str, rejected: bool) -> Listing:
    """Those of the table `meters` or `forecasts` that were or were not rejected, with the largest residuals first."""
    rows = [row for row in result._rows(name) if row["rejected"] == rejected]
    rows.sort(key=lambda row: -abs(row["normalised_residual"] or 0))
    body = [
        [str(row.get("line") or MISSING), *_place(row)]
        + [figure(row[column], digits) for column, digits in (("value", 6), ("estimate", 6), ("sigma", 3))]
        + [fixed(row["normalised_residual"], 2)]
        for row in rows
    ]
    return Listing(("line", "kind", "where", "phase", "value", "estimate", "sigma", "normalised residual"), body, 4)


def undetermined(result: EstimateRecord) -> Listing:
    return Listing(("kind", "where", "phase"), [_place(row) for row in result._rows("undetermined")], 3)


def loads(result: EstimateRecord) -> Listing:
    body = [
        [shortened(row["element"]), facts.place_of(row), str(row["basis"])]
        + [fixed(row[column], 2) for column in ("p_kw", "p_sigma_kw", "q_kvar", "q_sigma_kvar")]
        for row in result._rows("loads")
    ]
    return Listing(("element", "node", "rests on", "kW", "sigma", "kvar", "sigma"), body, 3)


def sites(result: PlacementRecord) -> Listing:
    unit = ERRORS.get(result.model, ERRORS["ac"])[1]
    chosen = (row for row in result._rows("sites") if row["pmu"])
    body = [[shortened(row["bus"]), figure(row["error_before"], 3), figure(row["error_after"], 3)] for row in chosen]
    return Listing(("bus", f"error before, {unit}", f"after, {unit}"), body)


def metering_summary(result: MeteringRecord) -> str:
    """As `summary` is for a solve."""
    tables = []
    if isinstance(result, EstimateRecord):
        tables = [
            table_lines("Rejected readings", readings(result, "meters", True), "meters"),
            table_lines("Rejected forecasts", readings(result, "forecasts", True), "forecasts"),
            table_lines("What the readings do not determine", undetermined(result), "undetermined"),
        ]
    elif isinstance(result, PlacementRecord):
        tables = [table_lines("PMUs", sites(result), "sites", MOST_NAMED_BUSES)]
    return framed(result, [fact_lines(headline(result)), *tables, fact_lines(checks(result))])
