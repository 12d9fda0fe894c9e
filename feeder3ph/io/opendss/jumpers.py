"""Gives a busbar or jumper of almost no impedance the least that OpenDSS can solve with.

Added to a node's diagonal, an admittance y rounds away about 1e-16 y of what else is there, and that moves the
voltage by 1e-16 y times the impedance back to the source. A busbar of 1e-10 Ω behind 50 Ω is thus wrong by 5e-5 pu.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from feeder3ph.io.opendss.records import Linear, Reading
from feeder3ph.io.opendss.syntax import quoted
from feeder3ph.support.arrays import Complexes

if TYPE_CHECKING:
    from feeder3ph.io.opendss.engine import Engine

JUMPERS = "line.", "reactor."  # which files give next to no impedance, to make a switch
# An element's admittance over the feeder's load. At this ratio its voltage drop, and the rounding in its power, are
# each about 1e-8. An "infinite bus" or a jumper is made this soft, so that its current, Y ΔV, is more than rounding.
STIFFEST, LEAST_LOAD_VA = 1e8, 1e5
NOISY = 10.0  # times stiffer still, rounding can show in the engine's own voltages behind a weak transformer
# Until the loads and voltage bases are known: sound enough for controls to settle, and 1e-5 V at 10 kA.
FIRST_SIEMENS = 1e9
# The drop across all the softened jumpers together: a tenth of the difference that still confirms a dispatch.
NEGLIGIBLE_PU = 1e-6
_WHOLE_MATRIX = 2


def series(jumper: Linear) -> Complexes:
    width = len(jumper.nodes) // 2
    return -jumper.admittance[:width, width:]


def siemens(element: Linear) -> float:
    """A jumper's least series admittance on a closed conductor; 0 for any other element."""
    if not (element.name.startswith(JUMPERS) and element.ends == 2):
        return 0.0
    through = abs(series(element).diagonal())
    return float(through[through > 0].min()) if through.any() else 0.0


def has_extremes(engine: Engine) -> bool:
    """Whether the circuit holds an admittance above `FIRST_SIEMENS`. It is quicker than reading each element's."""
    engine.run("Get Mode")  # any command clears the flag that an aborted solution leaves
    engine.dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    matrix = engine.dss.YMatrix.getYsparse(True)
    return matrix is not None and bool((abs(matrix[0]) > FIRST_SIEMENS).any())


def extreme(branches: Iterable[Linear]) -> list[tuple[Linear, float]]:
    """The jumpers that could spoil even the first solution, each with the factor by which it is too stiff."""
    return [(each, excess) for each in branches if (excess := siemens(each) / FIRST_SIEMENS) > 1 and _joins(each)]


def stiffest_va(reading: Reading) -> float:
    """The largest admittance that the model takes, as the power that it would draw at 1 pu."""
    return STIFFEST * max(sum(abs(power) for draw in reading.draws for power, _, _ in draw.terms), LEAST_LOAD_VA)


def noisy(reading: Reading) -> list[tuple[Linear, float]]:
    """As `extreme`, for those too stiff for this feeder's load."""
    most, found = stiffest_va(reading), []
    for each in reading.branches:
        bus = reading.nodes[max(each.nodes)][0]
        excess = siemens(each) * (reading.base_kv[bus] * 1e3) ** 2 / most
        if excess > NOISY and _joins(each):
            found.append((each, excess))
    return found


def _joins(jumper: Linear) -> bool:
    """One that only earths a node rounds nothing away that matters."""
    width = len(jumper.nodes) // 2
    return any(min(pair) >= 0 for pair in zip(jumper.nodes[:width], jumper.nodes[width:], strict=True))


def soften(engine: Engine, jumper: Linear, factor: float) -> str:
    """The command that multiplies its series impedance, and leaves its capacitance."""
    width = len(jumper.nodes) // 2
    if jumper.name.startswith("line."):
        lines = engine.dss.Lines
        lines.Name(jumper.name.partition(".")[2])
        ohms = factor * (np.array(lines.RMatrix()) + 1j * np.array(lines.XMatrix())).reshape(width, width)
        rest = f"cmatrix={_triangle(np.reshape(lines.CMatrix(), (width, width)))} length={lines.Length()!r} units=none"
    else:
        admittance = series(jumper)
        # An open conductor stays open, whatever impedance it is given.
        opened = np.diag(admittance.diagonal() == 0) * abs(admittance).max()
        ohms, rest = factor * np.linalg.inv(admittance + opened), "parallel=no"
    return f"Edit {quoted(jumper.name)} rmatrix={_triangle(ohms.real)} xmatrix={_triangle(ohms.imag)} {rest}"


def _triangle(matrix: np.ndarray) -> str:
    return "[" + " | ".join(" ".join(map(repr, row[: k + 1])) for k, row in enumerate(matrix.tolist())) + "]"


def drop_pu(reading: Reading, softened: Sequence[Linear], volts: Complexes) -> float:
    """The sum of the voltages across these jumpers, which is about the most that softening them moved any node."""
    potentials, total = np.r_[volts, 0], 0.0
    for jumper in softened:
        near, far = potentials[jumper.nodes].reshape(2, -1)
        across = abs(near - far)[series(jumper).diagonal() != 0].max()
        total += float(across) / (reading.base_kv[reading.nodes[max(jumper.nodes)][0]] * 1e3 or np.inf)
    return total
