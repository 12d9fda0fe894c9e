"""`feeder3ph.solve_qcqp`: relax, drive the blocks to rank one, polish, and check the point and the bound."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from feeder3ph.lowrank import proofs
from feeder3ph.lowrank.cliques import Cliques
from feeder3ph.lowrank.descent import PENALTIES, Pass, descend
from feeder3ph.lowrank.quadratics import Quadratics, power_of_two, read
from feeder3ph.lowrank.ranges import propagate, with_cuts
from feeder3ph.solvers.blocks import BlockProblem, Request, Solution
from feeder3ph.solvers.hermitian import identity
from feeder3ph.solvers.ipopt import Ipopt
from feeder3ph.solvers.tree import TreeSolver
from feeder3ph.study.options import DEFAULT_GAP, DEFAULT_METHOD, Options, options_of
from feeder3ph.support.arrays import Complexes, Reals
from feeder3ph.support.deadline import Deadline
from feeder3ph.support.errors import InputError

METHODS = (*PENALTIES, "relaxation", "local")
FEASIBLE = 1e-7  # of a constraint's size. Ipopt's own tolerance is a tenth of this
SMALL_COST = 1e-4  # of the lightest variable's coefficient. The gap of a cost nearer to zero is a share of this
SIMPLE = 2.0**10  # a point that is within the tolerance of multiples of its inverse, as signs are, is put on them
BOUND_TOLERANCE, PASS_TOLERANCE, RANK_ONE = 1e-9, 1e-5, 1e-3  # the passes only lead to a start for the polish
FIRST_WEIGHT, MAX_PASSES = 0.1, 25
# Points are drawn by the thousand where that is cheap, and those of least cost + PRICE · violation are polished.
DRAWS, DRAWN_TERMS, POLISHED, PRICE = (8, 2000), 2e6, 4, 10.0
MARGINS = 1e-7, 1e-4  # taken off the cost's diagonal, so that M is positive definite by as much
NEGLIGIBLE = 1e-6  # of the largest multiplier. Such ones only spoil a proof of infeasibility
GRIDS = 1, 12, 840, 2**30  # rays and multipliers are rounded to each: terms cancel only at simple fractions
MISSCALED = 32.0  # if the relaxation's variables are this far from their expected size, it is solved again


@dataclass(frozen=True, eq=False)
class QcqpResult:
    """`status` is optimal, feasible, infeasible, unbounded or failed. See docs/general.md."""

    status: str
    x: Complexes | None = None
    cost: float | None = None
    lower_bound: float = -np.inf
    gap: float | None = None
    violation: float | None = None  # the most by which x breaks a constraint
    ray: Complexes | None = None
    warnings: tuple[str, ...] = ()


class Local:
    """Ipopt on a program."""

    def __init__(self, program: Quadratics, deadline: Deadline) -> None:
        self._dtype, self._deadline = program.value.dtype, deadline
        real, equal = program.real(), program.low == program.high
        self._ipopt, self._free = Ipopt(real, sp.csr_array((0, real.size))), np.full(real.size, np.inf)
        # Ipopt refuses more equations than variables, and with as many it ignores the cost even if they repeat.
        play = equal * (FEASIBLE / 100 if equal.sum() >= real.size else 0.0)
        self._limits = (program.low - play)[1:], (program.high + play)[1:]

    def __call__(self, start: Complexes) -> Complexes:
        unknowns = np.array(start, self._dtype).view(float)
        found = self._ipopt.solve(unknowns, (-self._free, self._free), self._limits, self._deadline)
        return found.unknowns.view(self._dtype)


def _flipped(program: Quadratics, start: Complexes, random: np.random.Generator) -> Complexes:
    """With signs turned while that lowers the cost, among the variables whose sign no constraint sees. Ipopt cannot
    make such a move. Turning xⱼ saves 4 Re(conj xⱼ · Σ Mⱼₖ xₖ) over k ≠ j."""
    cross, w = program.only(program.left != program.right), np.r_[start, 1]
    seen = np.r_[cross.left[cross.form > 0], cross.right[cross.form > 0], program.size]
    cost, free = cross.combination(np.eye(1, len(program.low))[0]), ~np.isin(np.arange(len(w)), seen)
    rows, columns = cost.nonzero()
    while (gains := free & ((w.conj() * (cost @ w)).real > FEASIBLE * (abs(w) * (abs(cost) @ abs(w))))).any():
        turn = gains * (1 + random.permutation(len(w)))
        gains[rows[turn[rows] < turn[columns]]] = False  # neighbours wait for each other
        w[gains] *= -1
    return w[:-1]


def _expected_sizes(given: Quadratics, radii: Reals) -> Reals:
    """Each variable's radius; or else the size at which a typical constraint meets its limit."""
    sides = given.sides()
    square, linear = (sides.only(terms).largest() for terms in (sides.left < given.size, sides.left == given.size))
    with np.errstate(all="ignore"):
        sizes = np.where(square > 0, np.sqrt(abs(sides.high) / square), abs(sides.high) / linear)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return power_of_two(np.where(np.isfinite(radii), radii, np.median(sizes) if len(sizes) else 1.0))


def _lightest(program: Quadratics) -> float:
    """The least, over the objective's variables, of a variable's largest coefficient there."""
    cost, weights = program.only(program.form == 0), np.zeros(program.size + 1)
    np.maximum.at(weights, np.r_[cost.left, cost.right], np.tile(abs(cost.value), 2))
    return float(weights[weights > 0].min()) if weights.any() else 1.0


class Search:
    """The best checked point and the best proved bound, both in the user's units. The solvers see a scaled program."""

    def __init__(self, given: Quadratics, sizes: Reals, options: Options) -> None:
        self.given, self.options, self.deadline = given, options, Deadline(options.time_limit)
        self.random, self.solver = np.random.default_rng(options.seed), TreeSolver()
        self.x: Complexes | None = None
        self.cost, self.bound = np.inf, -np.inf
        self.scale(sizes)

    def scale(self, sizes: Reals) -> None:
        self.sizes, (self.program, units) = sizes, self.given.scaled(sizes)
        self.unit, self.polish = float(units[0]), Local(self.program, self.deadline)
        self._small_cost = SMALL_COST * min(_lightest(self.given), self.unit * _lightest(self.program))

    @np.errstate(all="ignore")
    def feasible(self, point: Complexes) -> bool:
        x = point * self.sizes
        # A constraint's size is that of its terms, with tiny variables taken as ordinary ones. So are huge ones, or
        # a point that has run far away would pass any test.
        sizes = np.minimum(np.maximum(abs(x), min(1.0, abs(x).max())), self.sizes)
        values = self.given.values(x)
        limits = abs(np.clip(values, self.given.low, self.given.high))
        allowed = FEASIBLE * (limits + self.given.magnitudes(sizes))
        return bool(np.isfinite(values).all() and (self.given.excess(values) <= allowed).all())

    def _keep(self, point: Complexes) -> bool:
        """Whether the point is feasible. If it is also the cheapest so far, it becomes `x`."""
        if (holds := self.feasible(point)) and (cost := float(self.given.values(point * self.sizes)[0])) < self.cost:
            self.x, self.cost = point * self.sizes, cost
        return holds

    def consider(self, points: Complexes) -> None:
        """Polish the most promising of these, and keep the best that passes the check."""
        values = self.program.values(points)
        merits = values[:, 0] + PRICE * self.program.excess(values).sum(axis=1)
        for start in points[np.unique(merits.round(6), return_index=True)[1][:POLISHED]]:
            polished = self.polish(_flipped(self.program, start, self.random))
            simple = np.round(polished * SIMPLE) / SIMPLE + 0
            if abs(simple - polished).max() < FEASIBLE and not self.program.excess(self.program.values(simple)).any():
                polished = simple
            # The start is only a fallback, since it may owe a lower cost to the tolerance.
            if not self._keep(polished):
                self._keep(start)
            if self.done:
                break

    def draws(self, count: int) -> Complexes:
        parts = 1 + self.program.is_complex
        return self.random.standard_normal((count, parts * self.program.size)).view(self.program.value.dtype)

    @property
    def gap(self) -> float:
        if self.x is None:
            return np.inf
        return max(self.cost - self.bound, 0.0) / max(abs(self.cost), self._small_cost)

    @property
    def done(self) -> bool:
        return self.gap <= self.options.target_gap or self.deadline.passed

    def _solve(self, problem: BlockProblem, tolerance: float = BOUND_TOLERANCE) -> Solution:
        return self.solver(problem, Request(tolerance=tolerance, deadline=self.deadline))

    def _round(self, cliques: Cliques, solution: Solution) -> None:
        count = int(np.clip(DRAWN_TERMS / max(len(self.program.value), cliques.count), *DRAWS))
        self.consider(cliques.rounded(solution.x, count, self.random))

    def _refuted(self, cliques: Cliques, root: Solution, radii: Reals) -> bool:
        def proves(y: Reals) -> bool:
            found = cliques.multipliers(y)
            pruned = found * (abs(found) > NEGLIGIBLE * abs(found).max(initial=0))
            if any(proofs.lower_bound(cliques.program, each, radii, weight=0.0) > 0 for each in (found, pruned)):
                return True
            own = found[: len(self.program.low) - 1]  # without the cuts
            if not 0 < (most := abs(own).max(initial=0)) < np.inf:
                return False
            return any(proofs.cancels(self.program.real(), np.round(grid * own / most)) for grid in GRIDS)

        return proves(root.y) or proves(self._solve(cliques.problem.elastic()).y)

    def _prove(self, cliques: Cliques, root: Solution) -> None:
        # Only points that are cheaper than ours matter, which may give more variables a range.
        ranges, problem = propagate(self.program, self.cost / self.unit), cliques.problem

        def proved(y: Reals) -> float:
            return self.unit * proofs.lower_bound(cliques.program, cliques.multipliers(y), ranges.radii)

        bound = np.inf if ranges.empty else max(proved(root.y), proved(0 * root.y))
        for margin in MARGINS if root.usable and np.isinf(ranges.radii).any() else ():
            if self.unit * root.objective - bound > margin * max(abs(root.objective), 1) * self.unit * 100:
                diagonal = np.pad(identity(cliques.orders), (0, len(problem.cone_order) - len(cliques.orders)))
                bound = max(bound, proved(self._solve(replace(problem, cost=problem.cost - margin * diagonal)).y))
        self.bound = max(self.bound, min(bound, self.cost))

    def relax(self, may_rescale: bool = True) -> None:
        ranges = propagate(self.program)
        cliques = Cliques(with_cuts(self.program, ranges))
        root = self._solve(cliques.problem)
        if root.usable:
            self._round(cliques, root)
        if self.x is None and self._refuted(cliques, root, ranges.radii):
            self.bound = np.inf
            return
        self._prove(cliques, root)
        if self.done or not root.usable:
            return
        moduli = abs(cliques.rounded(root.x, 1, self.random)[0])
        if may_rescale and not 1 / MISSCALED < moduli.max() < MISSCALED:
            self.scale(self.sizes * power_of_two(np.maximum(moduli, moduli.max() / MISSCALED)))
            self.relax(may_rescale=False)
        elif self.options.method in PENALTIES:
            self._descend(cliques, root)

    def _descend(self, cliques: Cliques, root: Solution) -> None:
        def seen(solution: Solution) -> Pass:
            return Pass(float(cliques.problem.cost @ solution.x), cliques.blocks(solution.x), solution)

        def solve(slopes: list[Complexes]) -> Pass | None:
            found = self._solve(cliques.penalised(slopes), PASS_TOLERANCE)
            return seen(found) if found.usable and not self.deadline.passed else None

        last, method = seen(root), self.options.method
        passes = descend(
            solve, last, rank=1, method=method, weight=FIRST_WEIGHT, tolerance=RANK_ONE, random=self.random
        )
        for last in islice(passes, MAX_PASSES):
            if last.ratio(1) <= RANK_ONE:
                break
        self._round(cliques, last.solution)

    def find_ray(self, radii: Reals) -> Complexes | None:
        """A direction in which the cost falls without end from `x`, which this then sets."""
        program, real = self.program, self.program.real()
        inside = Local(program.only(program.form > 0), self.deadline)
        free = np.r_[np.repeat(np.isinf(radii), real.size // program.size), False]
        for start, heading, flat in zip(self.draws(POLISHED), self.draws(POLISHED), (False, True) * 2, strict=True):
            if not self._keep(point := inside(start)):
                continue
            found = Local(_recession(real, point.view(float), free, flat), self.deadline)(heading.view(float))
            if not 0 < (most := abs(found * free[:-1]).max()) < np.inf:
                continue
            for direction in (np.round(grid * found / most) * free[:-1] for grid in GRIDS):
                if proofs.is_ray(real, point.view(float), direction):
                    self.x = point * self.sizes
                    return direction.view(point.dtype) * self.sizes
        return None


def _recession(real: Quadratics, point: Reals, free: Reals, flat: bool) -> Quadratics:
    """What a ray d from the point must meet. No form may curve towards a limit; nor may it slope towards one, if it
    does not curve or if `flat`. The objective must fall. With no cost, Ipopt ends well inside these where it can."""
    curves, slopes, count = (
        real.only(free[real.left] & free[real.right]),
        sp.coo_array(real.slopes(point)),
        len(real.low),
    )
    low, high = np.where(np.isfinite(real.low), 0, -np.inf), np.where(np.isfinite(real.high), 0, np.inf)
    high[0], one = 0, np.full(slopes.nnz, real.size)
    slopes = Quadratics(real.size, slopes.row, one, slopes.col, slopes.data, low, high)
    straight = flat | (np.bincount(curves.form, minlength=count) == 0)
    forms = replace(curves, low=low, high=high).joined(slopes.only(free[slopes.right] & straight[slopes.form]))
    falls = replace(forms.only(forms.form % count == 0), low=np.array([-np.inf]), high=np.array([-1.0]))
    forms = forms.joined(replace(falls, form=0 * falls.form))
    kept = forms.picked(used := np.unique(forms.form), np.ones(len(used)))
    return replace(falls.only(np.zeros(0, int)), high=np.array([np.inf])).joined(kept)


def _pinned(given: Quadratics) -> tuple[Quadratics, Reals]:
    """With a cost on the variables that appear nowhere, which would drift; and those variables."""
    idle = np.setdiff1d(np.arange(given.size), np.r_[given.left, given.right])
    terms = {"form": 0 * idle, "left": idle, "right": idle, "value": np.full(len(idle), given.largest()[0] or 1.0)}
    return replace(given, **{name: np.r_[getattr(given, name), more] for name, more in terms.items()}), idle


def solve_qcqp(
    objective: Any,
    constraints: Iterable[Any] = (),
    *,
    method: str = DEFAULT_METHOD,
    gap: float = DEFAULT_GAP,
    time_limit: float | None = None,
    seed: int = 0,
) -> QcqpResult:
    """Minimise xᴴ·objective·x subject to low ≤ xᴴ·matrix·x ≤ high, for each (matrix, low, high) of `constraints`.

    Matrices are Hermitian, dense or sparse; x is complex if any of the data are. To add a linear term Re(vectorᴴ·x),
    give the objective as (matrix, vector), or a constraint as (matrix, vector, low, high). A matrix beside a vector
    may be None, as may a limit. Bad input raises `InputError`.
    """
    if method not in METHODS:
        raise InputError(f"method: {method!r} is not one of {', '.join(METHODS)}")
    options = options_of({"method": method, "gap": gap, "time_limit": time_limit, "seed": seed})
    plain = read(objective, constraints)
    given, idle = _pinned(plain)
    ranges = propagate(given)
    crossed = [f"constraints[{k - 1}] has its low above its high." for k in np.flatnonzero(given.low > given.high)]
    if ranges.empty or crossed:
        return QcqpResult("infeasible", lower_bound=np.inf, warnings=tuple(crossed))
    with threadpool_limits(1):
        search, ray = Search(given, _expected_sizes(given, ranges.radii), options), None
        if method != "local":
            search.relax()
        if search.bound == np.inf:
            return QcqpResult("infeasible", lower_bound=np.inf)
        if search.bound == -np.inf and np.isinf(ranges.radii).any():
            ray = search.find_ray(ranges.radii)
        if ray is None and (search.x is None or search.bound == -np.inf):
            search.consider(search.draws(4 * POLISHED))
    warnings = ["The time limit passed."] * search.deadline.passed
    if search.x is None:
        warnings.append("No feasible point was found, and no proof that there is none.")
        return QcqpResult("failed", lower_bound=search.bound, warnings=tuple(warnings))
    search.x[idle] = 0
    values = plain.values(search.x)
    cost, violation = float(values[0]), float(plain.excess(values).max())
    if ray is not None:
        return QcqpResult("unbounded", search.x, -np.inf, violation=violation, ray=ray)
    if search.bound == -np.inf and method != "local":
        warnings.append("No lower bound was proved, and the problem may be unbounded. Limit every variable to get one.")
    status = "optimal" if search.gap <= options.target_gap else "feasible"
    return QcqpResult(status, search.x, cost, min(search.bound, cost), search.gap, violation, None, tuple(warnings))
