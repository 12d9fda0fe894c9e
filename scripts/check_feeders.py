"""Reads OpenDSS feeders and compares our power flow with OpenDSS's at every node.

    python scripts/check_feeders.py [--solve] [--max-nodes N] PATH...

A path is a master script, a folder (every .dss file under it that has a New Circuit), or a tab-separated table whose
`master` column names scripts beside it. Exits 1 if a feeder that was read disagrees, or if none agrees.

With --solve, each feeder that agrees also gets `feeder3ph init` and then `feeder3ph solve`, which must end optimal or
feasible.
"""

import argparse
import csv
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import feeder3ph
from feeder3ph.cli.starter import init
from feeder3ph.io.opendss import Feeder
from feeder3ph.io.text import read_text
from feeder3ph.network.powerflow import PowerFlowError
from feeder3ph.network.topology import describe, power_flow_error
from feeder3ph.support.errors import InputError

# A thousandth of the narrowest voltage band that anyone sets.
AGREEMENT_PU = 1e-5
_NEW_CIRCUIT = re.compile(r"""^\s*new\s+(object\s*=\s*)?["']?circuit\.""", re.IGNORECASE | re.MULTILINE)


def masters(path: Path) -> list[Path]:
    if path.is_dir():
        scripts = sorted(each for each in path.rglob("*") if each.suffix.lower() == ".dss")
        return [script for script in scripts if _is_master(script)]
    if path.suffix.lower() == ".tsv":
        table = csv.DictReader(read_text(path).splitlines(), delimiter="\t")
        if "master" not in (table.fieldnames or ()):
            raise InputError(f"{path}, line 1: there is no column called master")
        return [path.parent / row["master"] for row in table]
    return [path]


def _is_master(script: Path) -> bool:
    try:
        return bool(_NEW_CIRCUIT.search(read_text(script)))
    except InputError:
        return True  # so that its fault is reported


def check(path: Path, max_nodes: int | None) -> tuple[str, str]:
    """The verdict and its details."""
    try:
        with Feeder(path) as feeder:
            network = feeder.network
        if max_nodes is not None and network.size > max_nodes:
            return "skipped", f"{path}: {network.size} nodes"
        error, node = power_flow_error(network)
    except InputError as fault:
        return "refused", str(fault)
    except PowerFlowError as fault:
        return "differs", f"{path}: {fault}"
    details = f"{path}: {network.size} nodes, {describe(network).shape}, {error:.1e} pu at {node}"
    return "agrees" if error <= AGREEMENT_PU else "differs", details


def start_and_solve(path: Path) -> tuple[str, str]:
    """The status of the feeder's starter study, and its details."""
    with tempfile.TemporaryDirectory() as folder:
        study = Path(folder, "study.toml")
        try:
            init(str(path), str(study))
            result = feeder3ph.solve(study)
        except Exception as error:  # the other feeders are still worth checking
            return "failed", repr(error)
    gap = "no gap" if result.gap is None else f"gap {result.gap:.1e}"
    return result.status, f"{gap}, {sum(result.seconds.values()):.1f} s. {result.message * (result.cost is None)}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH")
    parser.add_argument("--solve", action="store_true", help="also solve a starter study of each feeder")
    parser.add_argument("--max-nodes", type=int, metavar="N", help="skip larger feeders")
    arguments = parser.parse_args()
    try:
        feeders = [master for path in arguments.paths for master in masters(path)]
    except InputError as fault:
        parser.error(str(fault))
    tally: Counter[str] = Counter()
    for feeder in feeders:
        verdict, details = check(feeder, arguments.max_nodes)
        tally[verdict] += 1
        print(f"{verdict:8}{details}", flush=True)
        if arguments.solve and verdict == "agrees":
            status, details = start_and_solve(feeder)
            tally[status] += 1
            print(f"{'':8}{status}: {details}".rstrip(), flush=True)
    print(f"{tally['agrees']} of {len(feeders)} agree to {AGREEMENT_PU:g} pu; ", end="")
    print(f"{tally['differs']} differ and {tally['refused']} were refused", end="")
    print(f"; {tally['skipped']} skipped" * bool(tally["skipped"]))
    unsolved = tally["infeasible"] + tally["failed"]
    if arguments.solve:
        print(f"Starter studies: {tally['optimal']} optimal, {tally['feasible']} feasible, {unsolved} neither")
    return int(bool(tally["differs"] or unsolved) or not tally["agrees"])


if __name__ == "__main__":
    sys.exit(main())
