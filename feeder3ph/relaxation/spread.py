"""How far linear forms of z can move when each port current moves within a disc: |Z| r, without the dense Z.

Boxes in each area's own basis would swell at every overlap. Instead the currents that a subtree can send up are held
as discs along a few physical directions (one phase, one pair of phases) and a small ball for what those miss. A
direction is carried up unchanged, so nothing compounds. In the same way the forms of a subtree are reduced to a few
directions and a ball, whose radii come down from the root. All of it is one non-negative triangular system.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeder3ph.decomposition.areas import members
from feeder3ph.decomposition.currents import CurrentCoordinates
from feeder3ph.support.arrays import Complexes, Indices, Reals
from feeder3ph.support.sparse import placed

# A further direction is worth keeping while it would take this share of the whole out of the ball.
WORTH_A_DIRECTION = 2e-3
DIRECTIONS_PER_DIMENSION = 3


def _summarise(vectors: Complexes, weights: Reals) -> tuple[Complexes, Reals]:
    """Unit directions D, and for each vector v the sizes of c and of e in v = c · (one row of D) + e.

    Takes (count, dimension). Returns D as rows, and (count, len(D) + 1) with |e| last.
    """
    lengths = np.sqrt((abs(vectors) ** 2).sum(axis=1))
    enough, missed = WORTH_A_DIRECTION * (weights @ lengths), lengths
    chosen: list[Complexes] = []
    parts: list[Complexes] = []
    while len(chosen) < DIRECTIONS_PER_DIMENSION * vectors.shape[1] and weights @ missed > enough:
        pick = (weights * missed).argmax()
        chosen.append(vectors[pick] / lengths[pick])
        parts.append(vectors @ chosen[-1].conj())
        missed = np.minimum(missed, np.sqrt(np.maximum(lengths**2 - abs(parts[-1]) ** 2, 0)))
    directions, sizes = (
        np.array(chosen).reshape(len(chosen), vectors.shape[1]),
        np.zeros((len(vectors), len(chosen) + 1)),
    )
    sizes[:, -1] = lengths
    if chosen:
        along, every = np.array(parts).T, np.arange(len(vectors))
        nearest = abs(along).argmax(axis=1)
        part = along[every, nearest]
        sizes[every, nearest] = abs(part)
        sizes[:, -1] = np.sqrt((abs(vectors - part[:, None] * directions[nearest]) ** 2).sum(axis=1))
    return directions, sizes


def _stretch(matrix: Complexes) -> float:
    """An upper bound on the spectral norm, exact for orthogonal columns."""
    return float(np.sqrt(abs(matrix.conj().T @ matrix).sum(axis=0).max(initial=0)))


class Spread:
    """Takes the radii of the port currents to the radii of the given forms, and of every coordinate after them."""

    def __init__(self, coordinates: CurrentCoordinates, forms: Complexes, area: Indices, weights: Reals) -> None:
        """`forms` are padded rows in their `area`. Those with the greater `weights` are bounded more sharply."""
        self._coordinates, count = coordinates, len(coordinates.charts)
        self._ports = sum(len(norton.ports) for norton in coordinates.nortons)
        self._unknowns = self._ports
        self._links: list[tuple[Indices, Indices, Reals]] = []  # radii[rows] += block @ radii[columns]
        # For each area: the directions of its w as columns, each child's ball, and the unknowns that are their radii.
        self._inputs: dict[int, tuple[Complexes, list[Complexes], Indices]] = {}
        self._sweep_currents()
        self._outputs: list[tuple[Indices, Indices, Reals]] = []
        self._sweep_forms(forms, members(area, count), weights)
        system = sp.eye_array(self._unknowns, format="csc") - self._assemble(self._links, self._unknowns)
        self._system = splu(sp.csc_array(system), permc_spec="NATURAL", diag_pivot_thresh=0)
        self._read = self._assemble(self._outputs, len(forms) + coordinates.start[-1])
        del self._links, self._outputs, self._inputs

    def __call__(self, radii: Reals) -> Reals:
        return self._read @ abs(self._system.solve(np.r_[radii, np.zeros(self._unknowns - self._ports)]))

    def _assemble(self, blocks: list[tuple[Indices, Indices, Reals]], height: int) -> sp.csr_array:
        none = np.zeros(0, int)
        rows, columns = (np.concatenate([none, *(block[side] for block in blocks)]) for side in (0, 1))
        corners = np.cumsum([(0, 0), *(block.shape for _, _, block in blocks)], axis=0).tolist()
        diagonal = [(top, left, block) for (top, left), (_, _, block) in zip(corners, blocks, strict=False)]
        entries = sp.coo_array(placed(diagonal, (len(rows), len(columns))))
        return sp.csr_array((entries.data, (rows[entries.row], columns[entries.col])), shape=(height, self._unknowns))

    def _new(self, count: int) -> Indices:
        self._unknowns += count
        return np.arange(self._unknowns - count, self._unknowns)

    def _sweep_currents(self) -> None:
        sent: dict[int, tuple[Complexes, Reals, Reals, Indices]] = {}
        for area, norton in reversed(list(enumerate(self._coordinates.nortons))):
            unit = np.eye(norton.compress.shape[1])
            below = [(unit[:, span], *sent.pop(child)) for child, span in norton.children]
            columns = np.hstack(
                [unit[:, : len(norton.ports)], *(at @ (rays / gain).T for at, rays, gain, _, _ in below)]
            )
            balls = [at / gain for at, _, gain, _, _ in below]
            ids = np.concatenate([norton.ports, *(part[4][:-1] for part in below), *(part[4][-1:] for part in below)])
            weights = np.concatenate([np.ones(len(norton.ports)), *(part[3] for part in below)])
            self._inputs[area] = columns, balls, ids
            gain = np.sqrt((abs(norton.outlet) ** 2).sum(axis=0))
            physical = gain[:, None] * norton.compress
            directions, sizes = _summarise((physical @ columns).T, weights)
            block = np.zeros((len(directions) + 1, len(ids)))
            block[:, : len(sizes)] = sizes.T
            block[-1, len(sizes) :] = [_stretch(physical @ ball) for ball in balls]
            sent[area] = directions, gain, weights @ sizes[:, :-1], self._new(len(block))
            self._links.append((sent[area][3], ids, block))

    def _sweep_forms(self, forms: Complexes, own: list[Indices], importance: Reals) -> None:
        coordinates = self._coordinates
        asked: dict[int, tuple[Complexes, Reals, Complexes, Indices]] = {}
        for area, chart in reversed(list(enumerate(coordinates.charts))):
            gain, order = coordinates.voltage_gain[area], chart.rows.shape[1]
            columns, balls, input_ids = self._inputs[area]
            below = [asked.pop(child) for child, _ in coordinates.nortons[area].children]
            rows = np.vstack([forms[own[area], :order], np.eye(order), *(part[0] for part in below)])
            weights = np.concatenate([importance[own[area]], np.zeros(order), *(part[1] for part in below)])
            directions, sizes = _summarise(rows[:, : len(gain)] / gain, weights)
            on_inputs = rows[:, len(gain) :]
            on_balls = [np.sqrt((abs(on_inputs @ ball) ** 2).sum(axis=1, keepdims=True)) for ball in balls]
            block = np.hstack([sizes, abs(on_inputs @ columns), *on_balls])
            mine = self._new(len(directions) + 1)
            ids, done = np.concatenate([mine, input_ids]), len(own[area]) + order
            named = np.concatenate([own[area], len(forms) + np.arange(*coordinates.start[area : area + 2])])
            self._outputs.append((named, ids, block[:done]))
            for rays, _, whole, theirs in below:
                reach = whole[:, len(gain) :]
                ball = np.zeros((1, len(ids)))
                ball[0, len(mine) - 1] = _stretch(whole[:, : len(gain)] / gain)
                discs = np.sqrt((abs(reach @ columns) ** 2).sum(axis=0))
                ball[0, len(mine) :] = [*discs.tolist(), *(_stretch(reach @ other) for other in balls)]
                self._links.append((theirs, ids, np.vstack([block[done : done + len(rays)], ball])))
                done += len(rays)
            if area:  # the root's u is t, which does not move
                whole = gain[:, None] * chart.above[: len(gain)]
                asked[area] = directions @ whole, weights @ sizes[:, :-1], whole, mine
