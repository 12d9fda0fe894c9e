"""Compare the methods on public cases, and print the Markdown table of docs/comparison.md.

    python scripts/compare_methods.py FOLDER [--case NAME ...] [--time-limit SECONDS] [--details]

FOLDER, or a folder inside it, holds the MATPOWER files that `CASES` names. No point is polished, so each cell shows
the method's own: its cost above the reference, then its bound below it.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import feeder3ph
from feeder3ph.study import BusLimits, Limits, Study
from feeder3ph.support.errors import InputError

METHODS = "local", "relaxation", "convex-iteration", "smooth-rank", "penalized", "ccp", "moment"
HEADINGS = "Method", "Status", "Cost", "Bound", "Rank ratio", "Mismatch, kVA", "Seconds"
LIU, SHI, PGLIB = "Liu, Sun and Tsang", "Shi", "PGLib-OPF"


class Case(NamedTuple):
    name: str
    file: str | None  # a bundled study has none
    cost: float
    known: str  # where the cost comes from, and what else is published
    vmax: tuple[str, float] | None = None  # a bus, and the limit that replaces its own


CASES = (
    Case("case14", "case14.m", 8081.53, f"also the first-order bound ({LIU})"),
    Case("case57", "case57.m", 41737.8, f"also the first-order bound ({LIU})"),
    Case("case118", "case118.m", 129660.7, f"first-order bound 129654.4 ({LIU})"),
    Case("case33bw", "case33bw.m", 78.3535, "a local optimum by PYPOWER"),
    Case(
        "case3_lmbd", "pglib_opf_case3_lmbd.m", 5812.64, f"first-order bound 5789.9 ({LIU}); cone gap 1.32% ({PGLIB})"
    ),
    Case("case30_ieee", "pglib_opf_case30_ieee.m", 8208.52, f"cone gap 18.84% ({PGLIB})"),
    Case("WB2", "WB2.m", 905.73, f"with bus 2 limited to 1.022 pu; first-order bound 888.08 ({SHI})", ("2", 1.022)),
    Case("WB5", "WB5.m", 946.58, f"first-order bound 946.53; a local solver stops at 1082.33 ({SHI})"),
    Case("case9mod", "case9mod.m", 3087.8, "as NESTA lists it; PYPOWER stops at 4267.07"),
    Case("ieee4", None, 3274.373, "a bundled three-phase study, at its polished cost"),
    Case("ieee13", None, 2314.708, "the same"),
)


def study_of(case: Case, folder: Path) -> Study | str | None:
    if case.file is None:
        return case.name
    path = min(folder.rglob(case.file), default=None)
    buses = {case.vmax[0]: BusLimits(vmax=case.vmax[1])} if case.vmax else {}
    return None if path is None else Study(path, limits=Limits(bus=buses))


def solved(study: Study | str, method: str, time_limit: float) -> feeder3ph.Result | None:
    """None if the method does not apply."""
    try:
        return feeder3ph.solve(study, method=method, polish=False, time_limit=time_limit)
    except InputError as error:
        if not str(error).startswith("--method"):
            raise
        return None


def brief(case: Case, result: feeder3ph.Result | None) -> str:
    def percent(share: float) -> str:
        return f"{round(100 * share, 3) + 0.0:g}"  # a published cost has five or six digits

    if result is None:
        return "refused"
    cost = "failed" if result.cost is None else percent(result.cost / case.cost - 1)
    return cost if result.lower_bound is None else f"{cost} / {percent(1 - result.lower_bound / case.cost)}"


def details(result: feeder3ph.Result) -> list[str]:
    figures = [(result.cost, ".7g"), (result.lower_bound, ".7g"), (result.rank_ratio, ".0e")]
    figures += [(result.mismatch_kva, ".0e"), (result.seconds["build"] + result.seconds["solve"], ".2f")]
    status = result.status + (", out of time" if any("time limit" in each for each in result.warnings) else "")
    return [f"`{result.method}`", status, *("" if value is None else format(value, form) for value, form in figures)]


def table(header: list[str], rows: list[list[str]]) -> None:
    print("\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)), end="\n\n")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--case", nargs="+", choices=[case.name for case in CASES], help="only these cases")
    parser.add_argument("--time-limit", type=float, default=60.0, help="for each run, in seconds (default 60)")
    parser.add_argument("--details", action="store_true", help="also each run's rank ratio, mismatch and time")
    arguments = parser.parse_args()
    chosen = [case for case in CASES if not arguments.case or case.name in arguments.case]
    studies = {case: study for case in chosen if (study := study_of(case, arguments.folder))}
    if missing := [str(case.file) for case in chosen if case not in studies]:
        parser.error(f"not found under {arguments.folder}: {', '.join(missing)}")
    feeder3ph.solve("ieee4")  # so that no row pays for loading the libraries
    results = {case: [solved(study, each, arguments.time_limit) for each in METHODS] for case, study in studies.items()}
    rows = [[case.name, str(case.cost), *(brief(case, each) for each in found)] for case, found in results.items()]
    table(["Case", "Reference, $/h", *(f"`{method}`" for method in METHODS)], rows)
    table(["Case", "Its reference"], [[case.name, case.known] for case in results])
    for case, found in results.items() if arguments.details else ():
        print(f"### {case.name}\n")
        table(list(HEADINGS), [details(each) for each in found if each])
    return 0


if __name__ == "__main__":
    sys.exit(main())
