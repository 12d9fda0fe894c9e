"""The semidefinite relaxation of a quadratic program, on the blocks of a chordal extension.

w wᴴ becomes Z ⪰ 0. Only the entries of Z inside blocks are kept, and neighbouring blocks agree where they overlap,
which loses nothing: such entries can always be completed. In a real program only the blocks' real parts count.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from feeder3ph.lowrank.proofs import cholesky
from feeder3ph.lowrank.quadratics import Quadratics, power_of_two
from feeder3ph.solvers.blocks import BlockProblem
from feeder3ph.solvers.hermitian import by_order, pack, starts, unpack
from feeder3ph.support.arrays import Complexes, Indices, Reals, Sparse
from feeder3ph.support.errors import TooLargeError
from partition.chordal import elimination_tree
from partition.greedy import Tree, greedy_areas

WIDEST_SPLIT = 120  # beyond cliques of this order the elimination takes minutes, and overlaps have too many rows
MOST_ENTRIES = 4e7  # in the solver's dense arrays, of which it keeps about six copies
# The solver gives up as if infeasible when its bound passes what blocks of this mean diagonal could cost. Neither
# that verdict nor its bound is believed: see `proofs`.
ASSUMED_DIAGONAL = 1e6
JITTER = 1e-9  # of a block's trace, so that a block of rank one has a Cholesky factor


def _split(graph: Sparse, rows: Reals) -> tuple[Indices, Indices, list[Indices], list[int]]:
    """For a graph whose nodes bring so many `rows`: each node's block; and each block's parent, its nodes, and how many
    of those, which come first, it shares with the parent. An edge lies in the later of its ends' blocks."""
    count, degrees = graph.shape[0], np.diff(graph.indptr)
    root = cholesky(sp.diags_array(graph.sum(axis=1) + 1) + graph)
    assert root is not None
    widest = np.diff(sp.csc_array(root).indptr).max()
    if 2 * widest > count or widest > WIDEST_SPLIT:
        return np.zeros(count, int), np.array([-1]), [np.arange(count)], [0]
    # Hubs are eliminated last, as one group. Loose parts are tied to it, so that no block is empty.
    hub = int(degrees.argmax())
    group = np.unique(np.where(degrees > 4 * widest, hub, np.arange(count)), return_inverse=True)[1]
    part = connected_components(graph)[1]
    loose = np.delete(np.unique(part, return_index=True)[1], part[hub])
    edges = np.r_[np.transpose(sp.triu(graph, 1).coords), np.c_[loose, np.full(len(loose), hub)]]
    tree = elimination_tree(group.tolist(), edges.tolist(), int(group[hub]))
    vertex = np.argsort(tree.group)[-1 - group.max() :][group]
    sizes, own = (np.bincount(vertex, each, len(tree.parent)) for each in (None, rows))
    inherited = np.array([len(each) for each in tree.separator])
    areas = greedy_areas(Tree(np.array(tree.parent), sizes, own, inherited, 0 * inherited))
    home, shared = areas.of_vertex[vertex], [sorted(tree.separator[top]) for top in areas.top]
    owned = np.split(np.argsort(home, kind="stable"), np.cumsum(np.bincount(home, minlength=len(shared)))[:-1])
    nodes = [np.r_[above, mine].astype(int) for above, mine in zip(shared, owned, strict=True)]
    return home, areas.parent, nodes, [len(each) for each in shared]


class Cliques:
    """`program` is the one given, with |w[-1]|² = 1 as a last constraint if it has linear terms."""

    def __init__(self, program: Quadratics) -> None:
        size = program.size
        self.count = size + bool((program.left == size).any())
        if self.count > size:
            last, one = np.array([size]), np.ones(1)
            program = program.joined(Quadratics(size, 0 * last, last, last, one, one, one))
        self.program, terms = program, np.bincount(program.form, minlength=len(program.low))
        equal = program.low == program.high
        sides = [np.flatnonzero(each & (terms > 0)) for each in (equal, ~equal & np.isfinite(program.high))]
        sides.append(np.flatnonzero(~equal & np.isfinite(program.low) & (terms > 0)))
        self._forms = forms = np.concatenate(sides)
        anchor = np.zeros(len(terms), int)  # a variable of each form
        anchor[program.form] = program.right
        edges = sp.csr_array((np.ones(len(program.left)), (program.left, program.right)), shape=(self.count,) * 2)
        home, self._parent, self._nodes, self._shared = _split(
            edges + edges.T, np.bincount(anchor[forms], minlength=self.count)
        )
        self.orders = orders = np.array([len(each) for each in self._nodes])
        self._keys = np.concatenate([block * self.count + each for block, each in enumerate(self._nodes)])
        block = np.maximum(home[program.left], home[program.right])
        lifted = self._rows(program.form, block, program.left, program.right, program.value, len(terms))
        # A far limit would dwarf the other residuals, so each row is divided by its limit if that is large.
        limits = np.r_[program.high[np.r_[sides[0], sides[1]]], program.low[sides[2]]]
        self._weights = 1 / power_of_two(np.maximum(abs(limits), 1))
        rows = sp.vstack([sp.diags_array(self._weights) @ lifted[forms], self._overlaps()], format="csr")
        self._refuse_if_large(rows)
        slack = np.arange(len(sides[0]), len(forms))
        signs = np.repeat([1.0, -1.0], [len(sides[1]), len(sides[2])])
        slacks = sp.csr_array((signs, (slack, np.arange(len(slack)))), shape=(rows.shape[0], len(slack)))
        slack_block = np.zeros(len(terms), int)
        slack_block[program.form] = block
        cone_order = np.r_[orders, np.ones(len(slack), int)]
        self.problem = BlockProblem(
            parent=self._parent,
            cone_area=np.r_[np.arange(len(orders)), slack_block[forms[slack]]],
            cone_order=cone_order,
            trace=ASSUMED_DIAGONAL * cone_order,
            matrix=sp.hstack([rows, slacks], format="csr"),
            rhs=np.r_[limits * self._weights, np.zeros(rows.shape[0] - len(forms))],
            cost=np.r_[lifted[:1].toarray()[0], np.zeros(len(slack))],
        )

    def _rows(
        self, row: Indices, block: Indices, left: Indices, right: Indices, value: Complexes, count: int
    ) -> Sparse:
        """Rows on the packed blocks, from terms Re(value · Z[right, left]) of the given blocks."""
        by_key, begin, order = np.argsort(self._keys), starts(self.orders), self.orders[block]
        found = by_key[np.searchsorted(self._keys[by_key], block * self.count + np.array([left, right]))]
        i, j = found - (np.cumsum(self.orders) - self.orders)[block]
        entries = np.r_[value.real + value.imag, value.real - value.imag] / 2
        columns = np.r_[begin[block] + i * order + j, begin[block] + j * order + i]
        return sp.csr_array((entries, (np.tile(row, 2), columns)), shape=(count, begin[-1]))

    def _overlaps(self) -> Sparse:
        pairs = [
            (block, i, j)
            for block, (nodes, shared) in enumerate(zip(self._nodes, self._shared, strict=True))
            for i in nodes[:shared].tolist()
            for j in nodes[:shared].tolist()
            if i <= j or self.program.is_complex
        ]
        block, left, right = np.array(pairs, int).reshape(-1, 3).T
        row, value = np.arange(len(block)), np.where(left <= right, 1, 1j)
        below, above = (self._rows(row, each, left, right, value, len(row)) for each in (block, self._parent[block]))
        return below - above

    def _refuse_if_large(self, rows: Sparse) -> None:
        entries = sp.coo_array(rows)
        block = np.searchsorted(starts(self.orders), entries.col, side="right") - 1
        touched = np.unique(block * rows.shape[0] + entries.row) // max(rows.shape[0], 1)
        fronts = np.bincount(touched, minlength=len(self.orders)) + 1.0
        if (needed := fronts @ (self.orders**2 + fronts)) > MOST_ENTRIES:
            raise TooLargeError(
                f"The relaxation has a block of order {self.orders.max()} and needs arrays of {needed:.2g} entries; "
                f"the limit is {MOST_ENTRIES:.2g}. method='local' gives a point without a bound"
            )

    def multipliers(self, y: Reals) -> Reals:
        """Those of the program's constraints, from those of the rows."""
        return np.bincount(self._forms, y[: len(self._forms)] * self._weights, len(self.program.low))[1:] * 1.0

    def _matrices(self, packed: Reals) -> Complexes:
        return unpack(packed) if self.program.is_complex else unpack(packed).real

    def blocks(self, x: Reals) -> list[Complexes]:
        """A batch for each order."""
        return [self._matrices(x[places]) for _, _, places in by_order(self.orders)]

    def penalised(self, slopes: list[Complexes]) -> BlockProblem:
        cost = self.problem.cost.copy()
        for (_, _, places), slope in zip(by_order(self.orders), slopes, strict=True):
            cost[places] += pack(slope)
        return replace(self.problem, cost=cost)

    def rounded(self, x: Reals, count: int, random: np.random.Generator) -> Complexes:
        """(count, size): points with the moduli √Zⱼⱼ, and the signs or phases of normal draws of covariance Z. This is
        Goemans and Williamson's rounding, and at rank one every draw gives the point itself."""
        draws = random.standard_normal((self.count, count * (1 + self.program.is_complex))).view(
            self.program.value.dtype
        )
        moduli, begin = np.zeros(self.count), starts(self.orders)
        for block, (nodes, shared) in enumerate(zip(self._nodes, self._shared, strict=True)):
            matrix = self._matrices(x[begin[block] : begin[block + 1]])
            moduli[nodes] = np.sqrt(abs(matrix.diagonal()))
            lower = np.linalg.cholesky(matrix + JITTER * (matrix.trace().real + JITTER) * np.eye(len(nodes)))
            given = np.linalg.solve(lower[:shared, :shared], draws[nodes[:shared]])  # condition on the parent's draws
            draws[nodes[shared:]] = lower[shared:] @ np.r_[given, draws[nodes[shared:]]]
        phases = np.sign(draws)
        if self.count > self.program.size:
            phases = phases * phases[-1].conj()
        return (moduli[:, None] * phases)[: self.program.size].T
