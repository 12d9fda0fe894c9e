"""A first-order gain-scheduled H∞ controller for the rotational-translational actuator (RTAC).

    python scripts/examples/rtac_lpv.py [--order K] [--json]

The plant and the method are those of Y. Shi's thesis, chapter 3 and appendix A. The plant maps (x, wΔ, w, u) to
(dx/dt, zΔ, z, y), and wΔ = Δ zΔ for a measured Δ that moves at any speed within a polytope. The controller maps
(xK, wK, y) to (dxK/dt, zK, u), and wK = ΔK zK, where ΔK follows Δ through the same polytope.

A controller of order k exists if some LMIs hold and rank [[X, I], [I, Y]] ≤ n + k. The thesis recovers it by formulas
that are exact only at full order. Here X and Y give the closed loop's Lyapunov matrix, and one more LMI gives it.
"""

import argparse
import json
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
from h_infinity import frozen_check, negative, solved
from scipy.linalg import block_diag, null_space

import feeder3ph

A = np.array([[0, 1, 0, 0], [-1.0365, 0, 0, 0], [0, 0, 0, 1], [0.1946, 0, 0, 0]])
BD = np.array([[0, 0, 0], [-0.5, 0.5, 1.0365], [0, 0, 0], [0.5, 0.5, -0.1946]])
B1, B2 = np.c_[[0, 1.0365, 0, -0.1946]], np.c_[[0, -0.1946, 0, 1.03654]]
CD = np.array([[1.5157, 0, 0, 0], [0.7088, 0, 0, 0], [0, 0, 0, 1]])
DDD = np.array([[1.2311, 0, -1.5157], [0, -0.8419, -0.7088], [0, 0, 0]])
DD1, DD2 = np.c_[[-1.5157, -0.7088, 0]], np.c_[[1.5157, -0.7088, 0]]
C1, D12 = np.array([[0.31622, 0, 0, 0], [0, 0, 0.3162, 0], [0, 0, 0, 0]]), np.c_[[0, 0, 1.0]]
C2 = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0]])
CORNERS = [(1, 1), (1, -1), (-1, -1), (-1, 1)]
DELTAS = [np.diag([0.01224 * one, 0.01224 * one, 0.04794 * other]) for one, other in CORNERS]
STATES, CHANNELS = BD.shape

# Δ is divided by this and the channel is multiplied by its root at both ends, so that the multipliers are near 1.
SCALE = 0.03
PLANT = np.block([[A, BD * SCALE**0.5, B1], [CD * SCALE**0.5, DDD * SCALE, DD1 * SCALE**0.5], [C1, np.zeros((3, 4))]])
ACTUATED, MEASURED = np.r_[B2, DD2 * SCALE**0.5, D12], np.c_[C2, np.zeros((2, 4))]
LARGEST = 100.0  # of the unknown matrices. The measurements have no noise, so the least γ needs infinite gains
MARGIN = 1e-3  # in the synthesis, for what the rank's tolerance and the solver leave
SPARE = 1.005  # on the least γ, at which the inequalities for the controller would have almost no interior


def dissipation(system: Any, lyapunov: Any, on_input: Any, on_output: Any, gamma: Any, keep: Any = None) -> Any:
    """For a system from (x, wΔ, w) to (dx/dt, zΔ, z), the matrix that is negative definite if

        d(xᵀ lyapunov x)/dt + zΔᵀ on_output zΔ - wΔᵀ on_input wΔ + |z|²/γ - γ |w|² < 0

    for all (x, wΔ, w) in the span of `keep`. It is affine in the system, and in the rest if that is fixed."""
    n, m = lyapunov.shape[0], on_input.shape[0]
    keep = np.eye(system.shape[1]) if keep is None else keep
    x, w_delta, w = np.split(keep, [n, n + m])
    growth, z_delta, z = x.T @ lyapunov @ system[:n] @ keep, system[n : n + m] @ keep, system[n + m :] @ keep
    supply = growth + growth.T - w_delta.T @ on_input @ w_delta - gamma * (w.T @ w)
    weighted, zero = on_output @ z_delta, np.zeros((m, z.shape[0]))
    return cp.bmat([[supply, weighted.T, z.T], [weighted, -on_output, zero], [z, zero.T, -gamma * np.eye(z.shape[0])]])


def coupled(one: Any, other: Any) -> Any:
    return cp.bmat([[one, np.eye(one.shape[0])], [np.eye(one.shape[0]), other]])


def extended(one: Any, other: Any, extra: int) -> Any:
    """The matrix with `extra` more rows that starts with `one`, and whose inverse starts with `other`."""
    values, vectors = np.linalg.eigh(one.value - np.linalg.inv(other.value))
    side = vectors[:, ::-1][:, :extra] * np.sqrt(np.maximum(values[::-1][:extra], 0))
    return np.block([[np.linalg.inv(other.value) + side @ side.T, side], [side.T, np.eye(extra)]])


def synthesise(order: int) -> tuple[float, Any, Any, Any]:
    """γ, and the closed loop's Lyapunov matrix and two multipliers. These are (3.9) with the controller eliminated,
    (3.10) and (3.22), with the signs of Q and E turned."""
    x, y, q, e, r, h = unknowns = [cp.Variable((n, n), symmetric=True) for n in [STATES] * 2 + [CHANNELS] * 4]
    gamma = cp.Variable()
    matrices = [
        dissipation(PLANT, x, q, r, gamma, null_space(MEASURED)),
        dissipation(PLANT.T, y, h, e, gamma, null_space(ACTUATED.T)),
        -coupled(q, e),
        -coupled(r, h),
    ]
    for delta in np.array(DELTAS) / SCALE:
        matrices += [delta.T @ q @ delta - r, delta @ h @ delta.T - e]
    constraints = [negative(each, MARGIN) for each in matrices] + [negative(each, -LARGEST) for each in unknowns]
    found = feeder3ph.solve_low_rank(cp.Problem(cp.Minimize(gamma), constraints), coupled(x, y), STATES + order)
    if found.status != "feasible":
        raise SystemExit(f"No controller of order {order} was found. {' '.join(found.warnings)}")
    return SPARE * float(gamma.value), extended(x, y, order), extended(q, e, CHANNELS), extended(r, h, CHANNELS)


def closed(controller: Any, order: int) -> Any:
    """The loop from (x, xK, wΔ, wK, w) to (dx/dt, dxK/dt, zΔ, zK, z)."""
    own = np.r_[STATES : STATES + order, STATES + order + CHANNELS + np.arange(CHANNELS)]
    rows, columns = (np.eye(size + len(own)) for size in PLANT.shape)
    into, out_of = np.delete(rows, own, axis=1), np.delete(columns, own, axis=0)
    drives, reads = np.c_[rows[:, own], into @ ACTUATED], np.r_[columns[own], MEASURED @ out_of]
    return into @ PLANT @ out_of + drives @ controller @ reads


def recover(order: int, gamma: float, lyapunov: Any, on_input: Any, on_output: Any) -> tuple[Any, Any]:
    """The controller, and ΔK at each corner. The inequalities here are the certificate."""
    margin, controller = cp.Variable(), cp.Variable((order + CHANNELS + B2.shape[1], order + CHANNELS + len(C2)))
    schedule, zero = [cp.Variable((CHANNELS, CHANNELS)) for _ in DELTAS], np.zeros((CHANNELS, CHANNELS))
    matrices = [dissipation(closed(controller, order), lyapunov, on_input, on_output, gamma)]
    for delta, own in zip(DELTAS, schedule, strict=True):
        weighted = on_input @ cp.bmat([[delta / SCALE, zero], [zero, own]])
        matrices.append(-cp.bmat([[on_output, weighted.T], [weighted, on_input]]))
    problem = cp.Problem(cp.Maximize(margin), [negative(each, margin) for each in matrices])
    if not solved(problem, [cp.Constant(-lyapunov), *matrices]):
        raise SystemExit("The controller that was found has no certificate.")
    return controller.value, np.array([each.value for each in schedule])


def with_feedback(system: Any, states: int, gain: Any) -> Any:
    """With the inputs after the states set to `gain` times the outputs after the states."""
    loop = slice(states, states + len(gain))
    through = system[:, loop] @ np.linalg.solve(np.eye(len(gain)) - gain @ system[loop, loop], gain @ system[loop])
    return np.delete(np.delete(system + through, loop, axis=0), loop, axis=1)


def frozen(controller: Any, schedule: Any, order: int, one: float, other: float) -> tuple[Any, Any, Any, Any]:
    """The closed loop at a point of [-1, 1]², from the published matrices and none of the code of the design."""
    shares = [(1 + one * first) * (1 + other * second) / 4 for first, second in CORNERS]
    whole = np.block([[A, BD, B1, B2], [CD, DDD, DD1, DD2], [C1, np.zeros((3, 4)), D12], [C2, np.zeros((2, 5))]])
    plant = with_feedback(whole, STATES, np.tensordot(shares, DELTAS, 1))
    law = with_feedback(controller, order, np.tensordot(shares, schedule, 1))
    law = law @ block_diag(np.eye(order), C2)  # from (xK, x) to (dxK/dt, u)
    rows = block_diag(np.zeros((0, order)), plant[:-2, :-1]) + np.c_[plant[:-2, -1:] @ law[order:], np.zeros(7)]
    a = np.r_[law[:order], rows[:STATES, :-1]]
    return a, np.r_[np.zeros((order, 1)), rows[:STATES, -1:]], rows[STATES:, :-1], rows[STATES:, -1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--order", type=int, choices=range(1, STATES + 1), default=1)
    parser.add_argument("--json", action="store_true", help="print the controller and its figures as JSON")
    arguments = parser.parse_args()
    order = arguments.order
    gamma, *certificate = synthesise(order)
    controller, schedule = recover(order, gamma, *certificate)
    grid = product(np.linspace(-1, 1, 21), repeat=2)
    check = frozen_check((frozen(controller, schedule, order, *point) for point in grid), gamma)
    if arguments.json:
        print(
            json.dumps({"order": order, "gamma": gamma, "K": controller.tolist(), "DeltaK": schedule.tolist()} | check)
        )
        return
    print(f"Order {order}: certified γ {gamma:.4f}")
    print("At 441 held parameters: rightmost pole {rightmost_pole:.4f}, peak gain {peak_gain:.4f}".format(**check))
    with np.printoptions(precision=4, suppress=True, linewidth=120):
        print(f"K, from (xK, wK, y) to (dxK/dt, zK, u):\n{controller}\nΔK at the corners {CORNERS}:\n{schedule}")


if __name__ == "__main__":
    main()
