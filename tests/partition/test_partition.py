"""The graph algorithms, against exhaustive search and their own definitions."""

import itertools

import numpy as np
import pytest

from partition.chordal import elimination_tree
from partition.greedy import Areas, Tree, greedy_areas, nonzeros, solver_work
from partition.placement import place


def random_graph(rng, size, loops):
    edges = [(rng.integers(max(0, k - 3), k), k) for k in range(1, size)]
    return edges + [tuple(rng.choice(size, 2, replace=False)) for _ in range(loops)]


def small_feeder(seed, size):
    """Three-phase buses with up to three loads each."""
    rng = np.random.default_rng(seed)
    parent = np.array(elimination_tree(range(size), random_graph(rng, size, 0), 0).parent)
    loads, three = rng.integers(1, 4, len(parent)), np.full(len(parent), 3)
    return Tree(parent, loads, 3 * loads, np.r_[1, three[1:]], three)


@pytest.mark.parametrize("cost", [solver_work, nonzeros])
@pytest.mark.parametrize("seed", range(4))
def test_greedy_is_near_the_exhaustive_best_and_no_cut_improves_it(seed, cost):
    tree = small_feeder(seed, 10)
    count = len(tree.parent)
    totals = {
        cuts: cost(Areas.from_cuts(tree, np.array([0, *cuts])).shape).sum()
        for cuts in itertools.product((0, 1), repeat=count - 1)
    }
    found = tuple(np.isin(np.arange(1, count), greedy_areas(tree, cost).top).astype(int))
    assert totals[found] <= 1.25 * min(totals.values())
    for k in range(count - 1):
        assert totals[(*found[:k], 1, *found[k + 1 :])] >= totals[found]


def test_greedy_prices_a_near_linear_number_of_cuts():
    def cuts_priced(size):
        priced = []
        greedy_areas(small_feeder(0, size), lambda shape: priced.append(len(shape.size)) or solver_work(shape))
        return sum(priced)

    assert cuts_priced(4000) < 15 * cuts_priced(400)


@pytest.mark.parametrize("seed", range(10))
def test_elimination_gives_a_binary_tree_decomposition(seed):
    rng = np.random.default_rng(seed)
    edges = random_graph(rng, 30, seed) + [(0, k) for k in range(1, 8)] * (seed % 2)
    tree = elimination_tree(range(30), edges, 0)
    bags = [separator | {group} - {-1} for separator, group in zip(tree.separator, tree.group, strict=True)]
    assert sorted(group for group in tree.group if group >= 0) == list(range(30))
    assert np.bincount(tree.parent[1:]).max() <= 2
    assert all(set(edge) <= bags[vertex] for edge, vertex in zip(edges, tree.element_vertex, strict=True))
    assert all(tree.separator[vertex] <= bags[tree.parent[vertex]] for vertex in range(1, len(bags)))
    if seed == 0:
        assert max(map(len, tree.separator)) == 1


@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 20])
@pytest.mark.parametrize("seed", range(4))
def test_placement_is_connected_and_as_balanced_as_any(seed, ranks):
    parent = small_feeder(seed, 10).parent
    work = np.random.default_rng(seed).uniform(1, 3, len(parent))
    placed = place(parent, work, work / 4, ranks)

    def busiest(tops):
        owner = list(range(len(parent)))
        for area in range(1, len(parent)):
            owner[area] = area if area in tops else owner[parent[area]]
        return np.bincount(owner, work).max()

    choices = itertools.combinations(range(1, len(parent)), min(ranks, len(parent)) - 1)
    assert placed.busiest == pytest.approx(min(map(busiest, choices)))
    assert (placed.owner[1:] != placed.owner[parent[1:]]).sum() == placed.owner.max() < ranks
    edges = [{frozenset(edge) for edge in enumerate(tree.tolist()) if edge[1] >= 0} for tree in (parent, placed.parent)]
    assert edges[0] == edges[1]


def test_a_chain_is_hung_from_its_middle():
    placed = place(np.arange(-1, 39), np.ones(40), np.ones(40), 4)
    assert np.flatnonzero(placed.parent < 0)[0] in (19, 20)
    assert placed.serial <= 11
