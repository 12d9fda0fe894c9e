"""The optimal power flow as a quadratic program: the one statement that the bound, the polish and the prices read.

The *state* x is complex: node voltages, then for a feeder the scalar t that multiplies the sources' EMF, and the port
currents. Everything nonlinear is a *product* s = (left · x) conj(right · x): a squared voltage, a power, a squared
current. Beside the state there are real *variables* y in [0, 1], which set the offers. With c = C s + D y + c₀,

    minimise  Re(objective · s) + linear · y + |squares @ y|² + offset
    subject to  low ≤ Re c ≤ high on each row,  or |c|² ≤ high on a row marked `circle`.

Products and variables each have a *site*, a branch, source or bus, which decides the area that holds them.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
import scipy.sparse as sp

from feeder3ph.support.arrays import Complexes, Indices, Mask, Reals, Sparse
from feeder3ph.support.sparse import widened


class Kind(IntEnum):
    """What a row says. From LIMIT on they are the network's limits, as `limits.LIMITS` lists them."""

    BALANCE = 0
    SOURCE = 1
    OFFER = 2
    CUT = 3
    RANGE = 4
    CONTROL = 5
    LIMIT = 6


@dataclass(frozen=True, eq=False)
class Program:
    left: Sparse  # (products, state)
    right: Sparse
    product_site: Indices
    variable_site: Indices
    on_products: Sparse  # C
    on_variables: Sparse  # D
    constant: Complexes  # c₀
    low: Reals
    high: Reals
    circle: Mask
    kind: Indices
    subject: Indices  # which of its kind each row is about: an index into the case's limits
    objective: Complexes
    linear: Reals
    squares: Sparse
    offset: float = 0.0

    @classmethod
    def empty(cls, states: int) -> "Program":
        none, nothing, forms = np.zeros(0, int), np.zeros(0), sp.csr_array((0, states), dtype=complex)
        table = sp.csr_array((0, 0))
        rows = table, table, nothing, nothing, nothing, none > 0, none, none
        return cls(forms, forms, none, none, *rows, nothing, nothing, table)

    def products(self, state: Complexes) -> Complexes:
        return (self.left @ state) * (self.right @ state).conj()

    def row_values(self, products: Complexes, variables: Reals) -> Reals:
        values = self.on_products @ products + self.on_variables @ variables + self.constant
        return np.where(self.circle, abs(values) ** 2, values.real)

    def cost(self, products: Complexes, variables: Reals) -> float:
        curved = self.squares @ variables
        return float((self.objective @ products).real + self.linear @ variables + curved @ curved + self.offset)


class Builder:
    """Adds to a program. Each call takes arrays, and returns the indices of what it made."""

    def __init__(self, base: Program) -> None:
        self._base = base
        self._added: dict[str, list[Any]] = {}
        self._entries: dict[str, list[Any]] = {"on_products": [], "on_variables": []}
        self._counts = {"products": len(base.product_site), "variables": len(base.variable_site), "rows": len(base.low)}

    def _add(self, what: str, count: int, **fields: Any) -> Indices:
        for name, value in fields.items():
            self._added.setdefault(name, []).append(value if sp.issparse(value) else np.broadcast_to(value, count))
        self._counts[what] += count
        return np.arange(self._counts[what] - count, self._counts[what])

    def products(self, left: Sparse, right: Sparse, site: Any) -> Indices:
        return self._add("products", left.shape[0], left=left, right=right, product_site=site, objective=0j)

    def variables(self, site: Indices) -> Indices:
        return self._add("variables", len(site), variable_site=site, linear=0.0)

    def rows(
        self, kind: int, subject: Any, low: Any = -np.inf, high: Any = np.inf, constant: Any = 0j, circle: Any = False
    ) -> Indices:
        subject = np.asarray(subject, int)
        fields = {"low": low, "high": high, "constant": constant, "circle": circle}
        return self._add("rows", len(subject), kind=int(kind), subject=subject, **fields)

    def on_products(self, rows: Any, products: Any, coefficients: Any = 1.0) -> None:
        self._entries["on_products"].append(np.broadcast_arrays(coefficients, rows, products))

    def on_variables(self, rows: Any, variables: Any, coefficients: Any = 1.0) -> None:
        self._entries["on_variables"].append(np.broadcast_arrays(coefficients, rows, variables))

    def on_variables_by(self, rows: Indices, matrix: Sparse) -> None:
        entries = sp.coo_array(matrix)
        self.on_variables(rows[entries.row], entries.col, entries.data)

    def build(self) -> Program:
        fields: dict[str, Any] = {}
        for name, parts in self._added.items():
            parts = [getattr(self._base, name), *parts]
            fields[name] = sp.vstack(parts, format="csr") if sp.issparse(parts[0]) else np.concatenate(parts)
        for name, entries in self._entries.items():
            old = sp.coo_array(getattr(self._base, name))
            columns = zip((old.data, old.row, old.col), *entries, strict=True)
            values, rows, places = (np.concatenate([np.ravel(part) for part in column]) for column in columns)
            shape = self._counts["rows"], self._counts[name.removeprefix("on_")]
            fields[name] = sp.csr_array((values.astype(complex), (rows.astype(int), places.astype(int))), shape=shape)
        squares = widened(self._base.squares, (self._base.squares.shape[0], self._counts["variables"]))
        return replace(self._base, squares=squares, **fields)
