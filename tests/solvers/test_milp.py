"""What a mixed-integer program gives to a proof, however HiGHS ends."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

from feeder3ph.solvers.milp import solve_milp
from feeder3ph.support.deadline import Deadline


def solved(cost, rows, low, high, deadline=None, **limits):
    ends, whole = (np.zeros(len(cost)), np.ones(len(cost))), np.ones(len(cost), bool)
    return solve_milp(cost, sp.csr_array(rows), (low, high), ends, whole, deadline or Deadline(), **limits)


@pytest.mark.parametrize(
    "limits", [{"gap": 0.2}, {"most_nodes": 1}, {"deadline": Deadline(1e-9)}], ids=lambda each: next(iter(each))
)
def test_a_search_that_stops_early_gives_its_dual_bound(limits):
    points, short = np.array(list(product((0, 1), repeat=14))), 0
    for seed in range(6):
        rng = np.random.default_rng(seed)
        rows = rng.uniform(1, 9, (5, 14))
        cost, high = -rows.mean(axis=0) - rng.random(14), rows.sum(axis=1) / 2
        best = (points @ cost)[(points @ rows.T <= high).all(axis=1)].min()
        found = solved(cost, rows, -np.inf, high, **limits)
        assert found.bound <= best + 1e-6 <= found.cost + 2e-6
        short += found.bound < found.cost - 1e-3
    assert short


def test_only_a_proof_makes_the_bound_infinite():
    assert solved(np.ones(2), [[2.0, 2.0]], 1, 1).bound == np.inf
    assert solved(np.ones(2), [[1e16, 1.0]], 0, 1).bound <= 0
