"""Reads OpenDSS feeders and compares our power flow with OpenDSS's at every node.

    python scripts/check_feeders.py PATH...

A path is a master script, a folder (every .dss file under it that has a New Circuit), or a tab-separated table whose
`master` column names scripts beside it. Exits 1 if a feeder that was read disagrees, or if none agrees.
"""

import argparse
import csv
import re
import sys
from collections import Counter
from pathlib import Path

from feeder3ph.errors import InputError
from feeder3ph.io.opendss import Feeder
from feeder3ph.io.text import read_text
from feeder3ph.network.powerflow import PowerFlowError
from feeder3ph.network.topology import describe, power_flow_error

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


def check(path: Path) -> tuple[str, str]:
    """The verdict and its details."""
    try:
        with Feeder(path) as feeder:
            network = feeder.network
        error, node = power_flow_error(network)
    except InputError as fault:
        return "refused", str(fault)
    except PowerFlowError as fault:
        return "differs", f"{path}: {fault}"
    details = f"{path}: {network.size} nodes, {describe(network).shape}, {error:.1e} pu at {node}"
    return "agrees" if error <= AGREEMENT_PU else "differs", details


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH")
    try:
        feeders = [master for path in parser.parse_args().paths for master in masters(path)]
    except InputError as fault:
        parser.error(str(fault))
    tally: Counter[str] = Counter()
    for feeder in feeders:
        verdict, details = check(feeder)
        tally[verdict] += 1
        print(f"{verdict:8}{details}", flush=True)
    print(f"{tally['agrees']} of {len(feeders)} agree to {AGREEMENT_PU:g} pu; ", end="")
    print(f"{tally['differs']} differ and {tally['refused']} were refused")
    return int(bool(tally["differs"]) or not tally["agrees"])


if __name__ == "__main__":
    sys.exit(main())
