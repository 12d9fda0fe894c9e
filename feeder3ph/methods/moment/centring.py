"""Clique coordinates in which higher moments stay well conditioned.

At a *junction*, a bus with no load and no offer, V conj(I) = 0 and |V| > 0, so I = 0: a linear equation in the
voltages. The first-order relaxation does not notice it, but higher moments do, and are then singular at every feasible
point. So each area keeps only an independent set of its voltages.

Those n voltages are all near their mean, which then swamps every moment. So z is the voltages with their common part
divided by √n. Neither step lengthens the vector, so a bound on the voltages' trace holds for z too.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr
from scipy.sparse.linalg import splu

from feeder3ph.decomposition.areas import Layout
from feeder3ph.decomposition.coordinates import Chart, Coordinates, clique_coordinates
from feeder3ph.formulation.model import Model
from feeder3ph.support.arrays import Complexes, Indices, Reals

# A voltage with this little of its own is a combination of the others, up to rounding.
NEGLIGIBLE = 1e-12
# A junction's voltage is a weighted mean of the others. Weights beyond this mean resonance, and unreliable digits.
RESONANT = 1e3


def _independent(rows: Complexes) -> Indices:
    if not len(rows):
        return np.zeros(0, int)
    triangle, pivots = qr(rows.T, mode="r", pivoting=True)
    return np.sort(pivots[: (abs(triangle.diagonal()) > NEGLIGIBLE).sum()])


def _common_scaled(size: int, power: float) -> Reals:
    """The matrix that multiplies a vector's common part by size^power, and keeps the rest."""
    return np.eye(size) + (size**power - 1) / size if size else np.eye(0)


def _eliminate_junctions(model: Model) -> tuple[Complexes, Indices]:
    """Every voltage as a row on those of the other buses, and the junctions' ports."""
    draws, unit = model.draws, np.eye(model.states, dtype=complex)
    loaded = np.isin(np.arange(len(draws)), draws.law.owner[draws.law.coefficient != 0])
    idle = ~loaded & (np.diff(draws.supply.indptr) == 0) & (draws.supplied == 0)
    ports = np.flatnonzero(idle & (model.case.voltage_limits.low[draws.squared] > 0))
    if len(ports) in (0, len(draws)):
        return unit, ports[:0]
    junctions = model.ports.node[draws.port[ports]]
    others = np.setdiff1d(np.arange(model.states), junctions)
    law, voltages = sp.csr_array(model.network.admittance.astype(complex))[junctions], unit[:, others]
    try:
        voltages[junctions] = -splu(sp.csc_array(law[:, junctions])).solve(law[:, others].toarray())
    except RuntimeError:  # exactly at resonance
        return unit, ports[:0]
    return (voltages, ports) if abs(voltages).max() < RESONANT else (unit, ports[:0])


def centred_coordinates(model: Model, layout: Layout) -> tuple[Coordinates, Indices]:
    """The coordinates of a network without sources, and the ports whose balance they imply."""
    voltages, junctions = _eliminate_junctions(model)
    charts: list[Chart] = []
    for area, plain in enumerate(clique_coordinates(model, layout).charts):
        spanned = voltages[plain.states]
        chosen, shared = _independent(spanned), _independent(spanned[: len(plain.own)])
        rows = np.linalg.lstsq(spanned[chosen].T, spanned.T, rcond=0)[0].T @ _common_scaled(len(chosen), 0.5)
        overlap = _common_scaled(len(shared), -0.5)
        above = plain.above[shared] @ charts[layout.parent[area]].rows if area else rows[:0]
        charts.append(Chart(plain.states, rows, overlap @ rows[shared], overlap @ above))
    return Coordinates(layout, charts, model.states), junctions
