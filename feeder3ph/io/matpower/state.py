"""The operating point that a case file states, and the same case at another one."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from feeder3ph.io.matpower.columns import COLUMNS, CONSTANTS
from feeder3ph.io.matpower.generators import KILO
from feeder3ph.io.matpower.rows import rows_of
from feeder3ph.io.matpower.script import Script
from feeder3ph.study.faults import Faults


class Generation(NamedTuple):
    name: str  # "gen3"
    bus: str
    kva: complex


def stated_generation(path: Path) -> list[Generation]:
    """Of each generator in service."""
    faults = Faults(str(path))
    rows = [row for row in rows_of(Script(path), faults)["gen"] if row["GEN_STATUS"] > 0]
    found = [Generation(f"gen{r.number}", f"{r['GEN_BUS']:.0f}", complex(r["PG"], r["QG"]) * KILO) for r in rows]
    faults.raise_any()
    return found


def restated(path: Path, drawn_kva: Mapping[str, complex], remark: str) -> str:
    """The text of the case, with these loads and generators drawing these powers."""
    script, lines = Script(path), ["function mpc = estimated", f"% {remark}", "mpc.version = '2';"]
    for field in ("baseMVA", *COLUMNS):
        if (matrix := script.matrix(field)) is None:
            continue
        rows = matrix.tolist()
        for number, row in enumerate(rows if field in ("bus", "gen") else [], 1):
            name, first, sign = (f"load.{row[0]:.0f}", "PD", 1) if field == "bus" else (f"gen{number}", "PG", -1)
            if (kva := drawn_kva.get(name)) is not None:
                row[CONSTANTS[first] - 1 : CONSTANTS[first] + 1] = sign * kva.real / KILO, sign * kva.imag / KILO
        body = ["\t".join(repr(value).replace("inf", "Inf").replace("nan", "NaN") for value in row) for row in rows]
        table = "[\n" + "".join(f"\t{row};\n" for row in body) + "]"
        lines.append(f"mpc.{field} = {body[0] if field == 'baseMVA' else table};")
    return "\n".join(lines) + "\n"
