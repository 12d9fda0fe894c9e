"""The record of a horizon. Its tables gain a `step`, and its costs are totals, so it has a format of its own."""

from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from feeder3ph.results.record import COLUMNS, Record, Table, frame, plain
from feeder3ph.study.objectives import Objective

FORMAT = 2
SOURCES = "grid_kw", "der_kw", "generator_kw", "storage_kw", "ev_kw", "load_kw", "losses_kw"
STEPPED = tuple(name for name in COLUMNS if name not in ("history", "buses", "branches", "controls"))
DAY_COLUMNS = {name: ("step",) * (name in STEPPED) + columns for name, columns in COLUMNS.items()} | {
    "steps": ("step", "hour", "time", "cost", *SOURCES, "v_low_pu", "v_high_pu"),
    "controls": ("step", "element", "position", "setting"),
    "energy": ("step", "name", "kind", "p_kw", "kwh", "share"),
    "accounts": ("participant", "role", "supplied_kwh", "drawn_kwh", "payment", "cost", "surplus"),
}


def day_table(name: str, rows: list[Any]) -> Table:
    return {column: plain([row[k] for row in rows]) for k, column in enumerate(DAY_COLUMNS[name])}


@dataclass(frozen=True, kw_only=True, eq=False)
class DayRecord(Record):
    _columns: ClassVar[Mapping[str, tuple[str, ...]]] = DAY_COLUMNS
    kind: ClassVar[str] = "day"
    horizon: Mapping[str, Any] = field(default_factory=dict)  # `steps`, `minutes`, `start` and `online`

    controls = frame("controls")
    steps = frame("steps")
    energy = frame("energy")
    accounts = frame("accounts")

    @property
    def _hours(self) -> float:
        return self.horizon["minutes"] / 60

    @property
    def _objective(self) -> Objective:
        return super()._objective.total

    def _step(self, step: int) -> dict[str, Any]:
        """The fields of the record of one step. Its cost is a rate, as a snapshot's is, and nothing bounds it alone."""
        tables = {name: self._table(name) for name in ("buses", "branches")}
        for name in STEPPED:
            table = self._table(name)
            rows = slice(bisect_left(table["step"], step), bisect_right(table["step"], step))
            tables[name] = {column: table[column][rows] for column in COLUMNS[name]}
        costs = self._table("steps")["cost"]
        kept = {each.name: getattr(self, each.name) for each in fields(Record)}
        alone = {"cost": costs[step] / self._hours if costs else None, "lower_bound": None, "gap": None}
        return kept | alone | {"message": f"Step {step} of a horizon.", "_tables": tables, "_script": None}

    def to_dict(self) -> dict[str, Any]:
        head = {"format": FORMAT, "kind": self.kind}
        content = head | super().to_dict() | head | {"horizon": dict(self.horizon)}
        return content | {name: self._rows(name) for name in DAY_COLUMNS if name not in content}
