"""H∞ fuzzy PID controllers for an inverted pendulum and for Duffing's oscillator.

    python scripts/examples/fuzzy_pid.py [--json]

The plants and the method are those of Y. Shi's thesis, chapter 4. A plant blends its rules by weights that move at any
speed, and the controller blends u = (RP + RI/s + RD/(s + τ)) y by the same weights. The bounded-real inequalities are
linear in the Lyapunov matrix X and in the products of the gains R with the row v = C₂ X. Those products are entries of
(R, v, 1)(R, v, 1)ᵀ, so the design is a set of LMIs and one matrix of rank one, which the spectral penalty enforces.

The thesis bisects on γ and solves each problem afresh. On these plants the penalty then stalls at loops that are only
marginally stable. So the gains here start by placing each rule's own poles, and each round solves the rank-one problem
near the last round's design: first for stability, and then for γ.
"""

import argparse
import json
from itertools import permutations
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from h_infinity import frozen_check, negative, solved
from scipy.linalg import solve_continuous_lyapunov

import feeder3ph


class Plant(NamedTuple):
    """dx/dt = A x + B1 w + B2 u, z = C1 x + D11 w and y = C2 x, with an A and a B2 for each rule."""

    a: Any
    b2: Any
    c2: Any
    tau: float


B1, C1, D11 = np.array([0, 0.1]), np.array([1.0, 1.0]), 0.1
PLANTS = {
    "pendulum": Plant(
        np.array([[[0, 1], [17.2941, 0]], [[0, 1], [12.6305, 0]]]),
        np.array([[0, -0.1765], [0, -0.0779]]),
        np.array([3.0, 0]),
        6.0,
    ),
    "duffing": Plant(
        np.array([[[0, 1], [0, -0.2]], [[0, 1], [-16, -0.2]]]), np.array([[0, 1.0], [0, 1]]), np.array([1.0, 0]), 2.0
    ),
}
RULES, ORDER = 2, 4  # the states are the plant's two, the integral and the filtered derivative
DECAY = 0.01  # per second, of every state. It makes the inequalities strict, and keeps RI from vanishing
STABLE = 0.05  # the decay rate at which the first stage ends
ROUNDS, PASSES, SETTLED = 40, 25, 2e-3  # a stage also ends when a round lowers γ by less than this share


class Design(NamedTuple):
    merit: float  # the growth rate in the first stage, and γ in the second
    gains: Any  # RP, RI and RD for each rule in turn, in their `units`
    x: Any


def units(plant: Plant) -> tuple[float, Any]:
    """The size of u that goes with a state of 1, and the sizes of RP, RI and RD. At these sizes the loop is about as
    fast as the derivative's filter."""
    force = plant.tau**2 / abs(plant.b2).max(axis=1).mean()
    return force, force / abs(plant.c2).max() * np.array([1, 1, plant.tau])


def inequalities(plant: Plant, root: Any, x: Any, products: Any, gamma: Any, rate: float) -> list[Any]:
    """(4.17) and (4.18), for the Lyapunov matrix X = root · x · rootᵀ and in the states that `root` maps from. If they
    are negative definite, γ holds and no state grows faster than `rate`. `products` has a row R · C₂ · root · x for
    each gain. With no `gamma`, only the rate is tested."""
    (force, sizes), inverse = units(plant), np.linalg.inv(root)
    b, c = inverse @ np.r_[B1, 0, 0][:, None] / D11, np.r_[C1, 0, 0][None] @ root  # w is in units of 1 / D11

    def pair(i: int, j: int) -> Any:
        a, driven = np.diag([0, 0, 0, -plant.tau]), np.diag([0, 1 / force, 1 / force], -1)[:, :3]
        a[:2], driven[:2, 0] = np.c_[plant.a[i], force * plant.b2[i], force * plant.b2[i]], plant.b2[i]
        growth = inverse @ a @ root @ x + inverse @ (driven * sizes) @ products[3 * j : 3 * j + 3] - rate * x
        if gamma is None:
            return growth + growth.T
        level, one = gamma / D11 * np.ones((1, 1)), np.ones((1, 1))
        return cp.bmat([[growth + growth.T, b, x @ c.T], [b.T, -level, one], [c @ x, one, -level]])

    own, weight = [pair(i, i) for i in range(RULES)], 1 / RULES  # the weight makes each a mean
    mixed = [weight * own[i] + (1 - weight) * (pair(i, j) + pair(j, i)) / 2 for i, j in permutations(range(RULES), 2)]
    return own + mixed


def exact(plant: Plant, gains: Any, root: Any, x: Any) -> Any:
    """The products that `inequalities` takes, for known gains."""
    return np.outer(gains, np.r_[plant.c2, 0, 0] @ root) @ x


def step(plant: Plant, last: Design, radius: float, stable: bool) -> Design:
    """The rank-one problem, for changes of R and v within `radius`, in the states where the last X is I."""
    root, count = np.linalg.cholesky(last.x), len(last.gains)
    row, reach = np.r_[plant.c2, 0, 0] @ root, radius * (abs(last.gains) + 0.2)
    x, merit = cp.Variable((ORDER, ORDER), symmetric=True), cp.Variable()
    lifted, size = cp.Variable((count + ORDER + 1,) * 2, symmetric=True), radius * np.linalg.norm(row)
    # With R = R₀ + reach · r and v = row + size · d, `lifted` stands for (r, d, 1)(r, d, 1)ᵀ.
    changes = lifted[:count, -1:] @ row[None] + size * lifted[:count, count:-1]
    products = exact(plant, last.gains, root, x) + np.diag(reach) @ changes
    constraints = [lifted[-1, -1] == 1, row @ x == row + size * lifted[-1, count:-1], cp.trace(lifted) <= 1.5]
    constraints += [x >> np.eye(ORDER) / 4, x << 4 * np.eye(ORDER)]
    if stable:
        constraints += [negative(each, 0) for each in inequalities(plant, root, x, products, merit, -DECAY)]
    else:
        constraints += [negative(each, -merit) for each in inequalities(plant, root, x, products, None, last.merit)]
    problem, weight = cp.Problem(cp.Minimize(merit), constraints), radius**2 * (last.merit / 5 if stable else 1)
    found = feeder3ph.solve_low_rank(problem, lifted, 1, weight=weight, max_passes=PASSES)
    if found.status != "feasible":
        return last
    gains = last.gains + reach * lifted.value[-1, :count]
    return (with_gamma if stable else with_rate)(plant, gains, root @ x.value @ root.T)


def with_rate(plant: Plant, gains: Any, x: Any) -> Design:
    root, one = np.linalg.cholesky(x), np.eye(ORDER)
    matrices = inequalities(plant, root, one, exact(plant, gains, root, one), None, 0.0)
    return Design(np.linalg.eigvalsh(matrices).max() / 2, gains, x)


def with_gamma(plant: Plant, gains: Any, near: Any) -> Design:
    """The least γ that is proved for these gains, by an X of about the shape of `near`."""
    root, x, gamma = np.linalg.cholesky(near), cp.Variable((ORDER, ORDER), symmetric=True), cp.Variable()
    products = exact(plant, gains, root, x)
    constraints = [negative(each, 1e-6) for each in [-x, *inequalities(plant, root, x, products, gamma, -DECAY)]]
    if solved(cp.Problem(cp.Minimize(gamma), constraints), [-x, *inequalities(plant, root, x, products, gamma, 0.0)]):
        return Design(float(gamma.value), gains, root @ x.value @ root.T)
    return Design(np.inf, gains, near)


def improve(plant: Plant, design: Design, stable: bool) -> Design:
    radius = 1.0
    for _ in range(ROUNDS):
        found = step(plant, design, radius, stable)
        if found.merit >= design.merit:
            radius /= 2
            continue
        before, design, radius = design, found, min(1.5 * radius, 2.0)
        if design.merit > (1 - SETTLED) * before.merit if stable else design.merit < -STABLE:
            break
    return design


def placed(plant: Plant, rule: int) -> Any:
    """The gains that give this rule's own loop equally damped poles. The characteristic polynomial is affine in the
    gains, and the sum of its roots is fixed."""
    plain, *others = (np.poly(frozen(plant, [gains, gains], 1 - rule)[0]) for gains in np.eye(4, 3, -1))
    wanted = np.poly(plain[1] / ORDER * np.array([-1 + 1j, -1 - 1j, -1 + 3j, -1 - 3j]))
    return np.linalg.solve((others - plain).T[2:], (wanted - plain)[2:])


def synthesise(plant: Plant) -> tuple[float, Any]:
    """γ and the gains, (rules, 3). As in the thesis, the blended loop is first made stable."""
    force, sizes = units(plant)
    gains, states = np.array([placed(plant, rule) for rule in range(RULES)]), np.array([1, 1, force, force])
    x = solve_continuous_lyapunov(frozen(plant, gains, 0.5)[0] * states / states[:, None], -np.eye(ORDER))
    design = improve(plant, with_rate(plant, (gains / sizes).ravel(), x), stable=False)
    design = with_gamma(plant, design.gains, design.x)
    if design.merit == np.inf:
        raise SystemExit("No stabilising controller was found.")
    design = improve(plant, design, stable=True)
    return design.merit, design.gains.reshape(RULES, 3) * sizes


def frozen(plant: Plant, gains: Any, share: float) -> tuple[Any, Any, Any, Any]:
    """The closed loop with the first rule's weight held at `share`, from none of the code of the design."""
    a, b2, (rp, ri, rd) = (share * each[0] + (1 - share) * each[1] for each in (plant.a, plant.b2, gains))
    loop = np.block(
        [
            [a + rp * np.outer(b2, plant.c2), np.c_[b2, b2]],
            [np.outer([ri, rd], plant.c2), np.diag([0, -plant.tau])],
        ]
    )
    return loop, np.r_[B1, 0, 0][:, None], np.r_[C1, 0, 0][None], D11


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--json", action="store_true", help="print the controllers and their figures as JSON")
    as_json, results = parser.parse_args().json, {}
    for name, plant in PLANTS.items():
        gamma, gains = synthesise(plant)
        check = frozen_check((frozen(plant, gains, share) for share in np.linspace(0, 1, 201)), gamma)
        listed = {key: gains[:, [k]].tolist() for k, key in enumerate(("RP", "RI", "RD"))}
        results[name] = {"gamma": gamma} | listed | check
        if not as_json:
            print(f"{name}: certified γ {gamma:.4f}")
            for rule, (rp, ri, rd) in enumerate(gains, 1):
                print(f"  rule {rule}: RP {rp:.6g}, RI {ri:.6g}, RD {rd:.6g}")
            print(
                "  at 201 held weights: rightmost pole {rightmost_pole:.4f}, peak gain {peak_gain:.4f}".format(**check)
            )
    if as_json:
        print(json.dumps(results))


if __name__ == "__main__":
    main()
