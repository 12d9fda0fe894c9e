"""Runs each pair side by side and prints ratios, with time by phase and peak memory.

    python scripts/benchmark.py [--studies FOLDER] [--repeat N] [SECTION...]

The sections are listed by --help; all run by default. FOLDER holds further studies. The lines on the 8500-node
feeder, which is not bundled, need an ieee8500.toml there. Every measurement is a process of its own, which first
solves a small case so that loading the libraries is not counted. The fastest of N runs is reported.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

MEASURE = Path(__file__).with_name("measurements.py")
BIN = Path(sys.executable).parent
BUNDLED = "ieee123", "ieee906"


class Bench:
    def __init__(self, studies: Path | None, repeat: int) -> None:
        large = studies / "ieee8500.toml" if studies else None
        self.others = sorted(studies.glob("*.toml")) if studies else []
        self.large = {"ieee8500": str(large)} if large and large.exists() else {}
        self.studies, self.repeat = {name: name for name in BUNDLED} | self.large, repeat

    def beside(self, pattern: str) -> list[Path]:
        """Files in the folders next to that of the studies."""
        return sorted(self.others[0].resolve().parents[1].glob(pattern)) if self.others else []

    def measure(self, what: str, *arguments: Any, ranks: int = 1, repeat: int | None = None) -> dict[str, Any]:
        launcher = [BIN / "mpirun", "-n", ranks] if ranks > 1 else []
        command = [str(part) for part in (*launcher, sys.executable, MEASURE, what, *arguments)]
        runs = [json.loads(subprocess.check_output(command)) for _ in range(repeat or self.repeat)]
        return min(runs, key=lambda run: run.get("seconds", 0))

    def process(self, *command: Any) -> float:
        def once() -> float:
            started = time.perf_counter()
            subprocess.run([str(part) for part in command], check=True, capture_output=True)
            return time.perf_counter() - started

        return min(once() for _ in range(self.repeat))


def table(*header: str) -> None:
    print("\n| " + " | ".join(header) + " |\n|" + " --- |" * len(header))


def row(*cells: Any) -> None:
    text = (f"{cell:.3g}" if isinstance(cell, float) and abs(cell) < 1000 else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def ipopt(bench: Bench) -> None:
    """The default solve against Ipopt on the full current-voltage model. `rooftops` and `faults` lie beside FOLDER"""
    table("Study", "Read, s", "Build, s", "Solve, s", "Peak, MB", "Gap", "Ipopt, s", "Build + solve over Ipopt")
    hard = [*bench.beside("*/ieee123-solar.toml"), *bench.beside("rooftops/ieee8500-rooftop.toml")]
    seconds = {}
    for name, study in (bench.studies | {path.stem: str(path) for path in hard}).items():
        repeat = None if name in bench.studies else 1
        ours, theirs = bench.measure("solve", study, repeat=repeat), bench.measure("baseline", study, repeat=repeat)
        assert abs(ours["cost"] / theirs["cost"] - 1) < 1e-5
        phases, seconds[name] = (ours[key] for key in ("read", "build", "solve", "megabytes", "gap")), ours["seconds"]
        row(name, *phases, theirs["seconds"], ours["seconds"] / theirs["seconds"])
    for study in bench.beside("faults/rural.toml") if bench.large else ():
        ours = bench.measure("solve", study, repeat=1)
        table("Study", "Gap", "Build + solve, s", "Over ieee8500")
        row(study.stem, ours["gap"], ours["seconds"], ours["seconds"] / seconds["ieee8500"])


def clarabel(bench: Bench) -> None:
    """The tree solver against Clarabel's own time, on the same relaxation"""
    table("Study", "Tree, s", "Bound", "Clarabel, s", "Bound", "Clarabel over tree")
    for name in BUNDLED:
        ours, theirs = (bench.measure("relaxation", name, solver) for solver in ("tree", "clarabel"))
        bounds = (f"{each['bound']:.7g}" for each in (ours, theirs))
        row(name, ours["seconds"], next(bounds), theirs["seconds"], next(bounds), theirs["seconds"] / ours["seconds"])


def ranks(bench: Bench) -> None:
    """One feeder on two ranks against one: the method `relaxation`, and a default solve that must close its gap"""
    table("Study", "Method", "Solve on 1 rank, s", "On 2, s", "Speed-up", "Peak of rank 0, MB")
    runs = [(name, study, "relaxation", None) for name, study in bench.studies.items()]
    runs += [(path.stem, str(path), "convex-iteration", 1) for path in bench.beside("*/ieee123-solar.toml")]
    for name, study, method, repeat in runs:
        options = json.dumps({"method": method})
        one, two = (bench.measure("solve", study, options, ranks=count, repeat=repeat) for count in (1, 2))
        row(name, method, one["solve"], two["solve"], one["solve"] / two["solve"], two["megabytes"])


def traffic(bench: Bench) -> None:
    """What crosses between ranks in one step of the tree solver, and the speed-up that the area tree predicts"""
    table("Study", "Ranks", "Messages", "Bytes", "Reductions", "Bytes from each rank in them")
    for name, study in bench.studies.items():
        for count in 2, 4:
            seen = bench.measure("traffic", study, ranks=count, repeat=1)
            row(name, count, *(round(seen[key]) for key in ("messages", "bytes", "reductions", "reduction_bytes")))
    counts = 2, 4, 8, 16, 32, 64
    table("Predicted speed-up of a step", "Areas", *(f"{count} ranks" for count in counts))
    for name, study in bench.studies.items():
        seen = bench.measure("prediction", study, *counts, repeat=1)
        row(name, seen["areas"], *seen["speed_ups"])


def admm(bench: Bench) -> None:
    """ADMM on two ranks"""
    table("Study", "Rounds", "Overlap residual", "Own point above the optimum", "Gap", "Solve, s")
    for name in "ieee13", *BUNDLED:
        seen = bench.measure("solve", name, '{"coupling": "admm"}', ranks=2, repeat=1)
        talks = seen["admm"]
        row(
            name,
            talks["rounds"],
            talks["overlap_residual"],
            talks["cost"] / seen["cost"] - 1,
            seen["gap"],
            seen["solve"],
        )


def command(bench: Bench) -> None:
    """Whole processes"""
    table("Command", "Seconds")
    for arguments in ["--help"], *(["solve", name] for name in BUNDLED):
        row(f"`feeder3ph {' '.join(arguments)}`", bench.process(BIN / "feeder3ph", *arguments))
    with tempfile.TemporaryDirectory() as folder:
        row("`feeder3ph solve ieee13`", bench.process(BIN / "feeder3ph", "solve", "ieee13"))
        row("`feeder3ph solve ieee13 --out DIR`", bench.process(BIN / "feeder3ph", "solve", "ieee13", "--out", folder))


def copies(bench: Bench) -> None:
    """Copies of a feeder on one source"""
    table(
        "Study", "Copies", "Build + solve, s", "Added memory, MB", "Time for each over one", "Memory for each over one"
    )
    for name, study in bench.studies.items():
        count = 5 if name in bench.large else 10
        one, many = (bench.measure("copies", study, number) for number in (1, count))
        ratios = (many[key] / count / one[key] for key in ("seconds", "megabytes"))
        row(name, count, many["seconds"], many["megabytes"], *ratios)


def sweep(bench: Bench) -> None:
    """100 prices on ieee123: a sweep against separate solves in one process, and two ranks against one"""
    apart = bench.measure("separate", repeat=1)
    one, two = (bench.measure("sweep", ranks=count) for count in (1, 2))
    worst = max(
        abs(mine / its - 1) for run in (one, two) for mine, its in zip(run["costs"], apart["costs"], strict=True)
    )
    table("Separate, s", "Sweep, s", "Sweep over separate", "On 2 ranks, s", "Speed-up", "Largest cost difference")
    seconds = apart["seconds"], one["seconds"], two["seconds"]
    row(*seconds[:2], seconds[1] / seconds[0], seconds[2], seconds[1] / seconds[2], worst)

    def whole(*launcher: Any) -> float:
        with tempfile.TemporaryDirectory() as folder:
            arguments = "sweep", "ieee123", "--vary", "der_price_scale=0.5:1.5:100", "--out", folder
            return Bench(None, 1).process(*launcher, BIN / "feeder3ph", *arguments)

    alone, together = whole(), whole(BIN / "mpirun", "-n", 2)
    table("The command, with start-up and report, s", "On 2 ranks, s", "Speed-up")
    row(alone, together, alone / together)


def choices(bench: Bench) -> None:
    """The partitioner's two costs"""
    table("Study", "Areas by work", "Build + solve, s", "Areas by nonzeros", "Build + solve, s")
    for name, study in bench.studies.items():
        runs = [
            bench.measure("solve", study, json.dumps({"method": "relaxation", "partition": cost}))
            for cost in ("work", "nonzeros")
        ]
        row(name, *(run[key] for run in runs for key in ("areas", "seconds")))


def gaps(bench: Bench) -> None:
    """The studies of FOLDER and of `rooftops` beside it: the default solve, and two minutes for a gap of 1e-4"""
    table("Study", "Default gap", "Build + solve, s", "Gap with `--gap 1e-4`", "Build + solve, s")
    for study in *bench.others, *bench.beside("rooftops/*.toml"):
        default = bench.measure("solve", study, repeat=1)
        if default["gap"] is not None:
            pursued = '{"gap": 1e-4, "time_limit": 120}'
            finer = bench.measure("solve", study, pursued, repeat=1) if default["gap"] > 1e-4 else None
            row(
                study.stem,
                default["gap"],
                default["seconds"],
                *((finer["gap"], finer["seconds"]) if finer else ("", "")),
            )


def controls(bench: Bench) -> None:
    """The studies with [controls] in the folder `controls`, beside that of --studies"""
    table("Study", "Cost", "Gap", "Build + solve, s")
    for study in sorted(bench.others[0].parent.with_name("controls").glob("*.toml")) if bench.others else ():
        seen = bench.measure("solve", study, repeat=1)
        row(study.stem, f"{seen['cost']:.8g}", seen["gap"], seen["seconds"])


def qcqp(bench: Bench) -> None:
    """`solve_qcqp` on a banded problem in ±1 variables, with three bands on each side of the diagonal"""
    table("Variables", "Seconds", "Gap", "Time for each variable over that of the first")
    runs = {size: bench.measure("banded", size) for size in (500, 1000, 2000, 4000)}
    for size, run in runs.items():
        row(size, run["seconds"], run["gap"], run["seconds"] / size / (runs[500]["seconds"] / 500))


def meters(bench: Bench) -> None:
    """Estimates with one gross error and their bound, and placements. case118 is in ../matpower/matpower from FOLDER"""
    table("Feeder", "Readings", "Cost", "Bound", "Read, s", "Fit and reject, s", "Bound, s", "In all, s")
    for name, study in bench.studies.items():
        seen = bench.measure("estimate", study, repeat=1 if name in bench.large else None)
        row(name, *(seen[key] for key in ("readings", "cost", "lower_bound", "read", "fit", "bound", "seconds")))
    table("Network", "PMUs", "MSE", "Gap", "In all, s")
    cases = [each.resolve().parents[1] / "matpower" / "matpower" / "case118.m" for each in bench.others[:1]]
    for feeder, count in [("ieee123", 5), *((case, 40) for case in cases if case.exists())]:
        seen = bench.measure("place", feeder, count, repeat=1)
        row(Path(feeder).stem, count, seen["mse"], seen["gap"], seen["seconds"])


def day(bench: Bench) -> None:
    """Days: against Ipopt on all steps at once, on two ranks, and over more steps. `days` lies beside FOLDER"""
    folder = bench.others[0].resolve().parent.with_name("days") if bench.others else None
    public = {path.stem: path for path in sorted(folder.glob("*.toml"))} if folder else {}
    table("Study", "Gap", "Build + solve, s", "Ipopt, s", "Over Ipopt", "On 2 ranks, s", "Speed-up")
    for name in "ieee123-day", "ieee906-day":
        one, two = (bench.measure("solve", public.get(name, name), ranks=count, repeat=1) for count in (1, 2))
        assert (one["cost"], one["gap"]) == (two["cost"], two["gap"])
        theirs = float("nan")
        if folder and name in public:
            command = [sys.executable, str(folder.with_name("oracle_day.py")), "solve", str(public[name])]
            said = subprocess.run(command, check=True, capture_output=True, text=True).stderr
            theirs = float(re.findall(r" ([\d.]+)s cost ", said)[0])
        mine = one["seconds"]
        row(name, one["gap"], mine, theirs, mine / theirs, two["seconds"], mine / two["seconds"])
    table("Steps of ieee123-day", "Gap", "Build + solve, s", "Added memory, MB", "Time for each over 24", "Memory")
    runs = {
        steps: bench.measure("longer", steps, minutes, repeat=1) for steps, minutes in ((24, 60), (240, 60), (672, 15))
    }
    for steps, run in runs.items():
        ratios = (run[key] / steps / (runs[24][key] / 24) for key in ("seconds", "megabytes"))
        row(steps, run["gap"], run["seconds"], run["megabytes"], *ratios)


def days(bench: Bench) -> None:
    """The other studies of the folder `days`, beside that of --studies; ieee906-day online; and a large feeder"""
    table("Study", "Cost", "Gap", "Build + solve, s")
    for study in sorted(bench.others[0].parent.with_name("days").glob("*.toml")) if bench.others else ():
        if study.stem != "ieee123-day":
            online = study.stem == "ieee906-day"
            seen = bench.measure("solve", study, json.dumps({"online": online}), repeat=1)
            row(study.stem + ", online" * online, f"{seen['cost']:.7g}", seen["gap"], seen["seconds"])
    for study in bench.beside("rooftops/ckt5-rooftop.toml"):
        seen = bench.measure("sunny", study, repeat=1)
        row(f"{study.stem}, over a day", f"{seen['cost']:.7g}", seen["gap"], seen["seconds"])


SECTIONS = {
    each.__name__: each
    for each in (
        ipopt,
        gaps,
        clarabel,
        ranks,
        traffic,
        admm,
        command,
        copies,
        sweep,
        choices,
        controls,
        qcqp,
        meters,
        day,
        days,
    )
}


def main() -> None:
    listing = "\n".join(f"  {name:10}{section.__doc__}" for name, section in SECTIONS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"sections:\n{listing}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION")
    parser.add_argument("--studies", type=Path, metavar="FOLDER")
    parser.add_argument("--repeat", type=int, default=3, metavar="N")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section called {min(unknown)}")
    for name in arguments.sections or SECTIONS:
        print(f"\n## {SECTIONS[name].__doc__}")
        SECTIONS[name](Bench(arguments.studies, arguments.repeat))


if __name__ == "__main__":
    main()
