"""Compare the methods on public cases, and print the Markdown tables of docs/comparison.md.

    python scripts/compare_methods.py FOLDER [--case NAME ...] [--time-limit SECONDS]

FOLDER, or a folder inside it, holds the MATPOWER files that `CASES` names. No point is polished, so each row shows
the method's own.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import feeder3ph
from feeder3ph.study import BusLimits, Limits, Study
from feeder3ph.support.errors import InputError

METHODS = "local", "relaxation", "convex-iteration", "smooth-rank", "penalized", "ccp", "moment"
HEADINGS = "Method", "Status", "Cost", "Above reference", "Bound", "Rank ratio", "Mismatch, kVA", "Seconds"
LIU, SHI, PGLIB = "Liu, Sun and Tsang", "Shi", "PGLib-OPF"


class Case(NamedTuple):
    name: str
    file: str | None = None  # a bundled study has none
    cost: float | None = None
    known: str = ""  # where the cost comes from, and what else is published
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
    Case("ieee4"),
    Case("ieee13"),
)


def study_of(case: Case, folder: Path) -> Study | str | None:
    if case.file is None:
        return case.name
    path = min(folder.rglob(case.file), default=None)
    buses = {case.vmax[0]: BusLimits(vmax=case.vmax[1])} if case.vmax else {}
    return None if path is None else Study(path, limits=Limits(bus=buses))


def measure(case: Case, study: Study | str, method: str, time_limit: float) -> list[str]:
    try:
        result = feeder3ph.solve(study, method=method, polish=False, time_limit=time_limit)
    except InputError as error:
        if not str(error).startswith("--method"):
            raise
        return [f"`{method}`", "refused", *[""] * (len(HEADINGS) - 2)]
    seconds = result.seconds["build"] + result.seconds["solve"]
    # A published cost has five or six digits, so finer differences mean nothing.
    excess = round(result.cost / case.cost - 1, 5) + 0.0 if result.cost is not None and case.cost else None
    figures = [(result.cost, ".7g"), (excess, "+.3%"), (result.lower_bound, ".7g"), (result.rank_ratio, ".0e")]
    figures += [(result.mismatch_kva, ".0e"), (seconds, ".2f")]
    status = result.status + (", out of time" if any("time limit" in each for each in result.warnings) else "")
    return [f"`{method}`", status, *("" if value is None else format(value, form) for value, form in figures)]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--case", nargs="+", choices=[case.name for case in CASES], help="only these cases")
    parser.add_argument("--time-limit", type=float, default=60.0, help="for each run, in seconds (default 60)")
    arguments = parser.parse_args()
    chosen = [case for case in CASES if not arguments.case or case.name in arguments.case]
    studies = {case: study for case in chosen if (study := study_of(case, arguments.folder))}
    if missing := [str(case.file) for case in chosen if case not in studies]:
        parser.error(f"not found under {arguments.folder}: {', '.join(missing)}")
    feeder3ph.solve("ieee4")  # so that no row pays for loading the libraries
    for case, study in studies.items():
        print(f"### {case.name}\n")
        print(f"Reference cost {case.cost}: {case.known}.\n" if case.cost else "A bundled three-phase study.\n")
        print("|", " | ".join(HEADINGS), "|\n| --- | --- |" + " ---: |" * (len(HEADINGS) - 2))
        for method in METHODS:
            print("|", " | ".join(measure(case, study, method, arguments.time_limit)), "|", flush=True)
        print()
    return 0


if __name__ == "__main__":
    sys.exit(main())
