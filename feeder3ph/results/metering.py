"""The records of an estimate and of a placement. docs/estimation.md gives every field."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Literal

from feeder3ph.results.record import COLUMNS, MARK, Table, Tabled, frame, plain

# Above 1, so that a version which knows only solves refuses these.
FORMAT = 2
READING = "kind", "where", "phase", "terminal"
JUDGED = "value", "sigma", "estimate", "normalised_residual", "rejected"


@dataclass(frozen=True, kw_only=True, eq=False)
class MeteringRecord(Tabled):
    kind: ClassVar[str]
    status: Literal["optimal", "feasible", "infeasible", "failed"]
    method: str
    message: str = ""
    feeder: str = ""
    gap: float | None = None
    ranks: int = 1
    seconds: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    _tables: Mapping[str, Table] = field(default_factory=dict, repr=False)
    _files: Mapping[str, str] = field(default_factory=dict, repr=False)  # texts that are saved beside the tables
    _inputs: frozenset[str] = field(default=frozenset(), repr=False)  # the files read, which saving must not replace

    history = frame("history")
    branches = frame("branches")

    @classmethod
    def _tables_of(cls, rows: Mapping[str, list[Any]]) -> dict[str, Table]:
        """Each row lists its values in the order of its table's columns."""
        return {
            name: {column: plain([row[k] for row in listed]) for k, column in enumerate(cls._columns[name])}
            for name, listed in rows.items()
        }

    def to_dict(self) -> dict[str, Any]:
        """The content of result.json."""
        values = {each.name: getattr(self, each.name) for each in fields(self) if not each.name.startswith("_")}
        return (
            {"format": FORMAT, **MARK, "kind": self.kind}
            | {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}
            | {"files": list(self._files)}
            | {name: self._rows(name) for name in self._columns}
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class EstimateRecord(MeteringRecord):
    kind = "estimate"
    _columns: ClassVar = {
        "nodes": ("bus", "phase", "v_pu", "angle_deg", "v_sigma_pu", "angle_sigma_deg"),
        "meters": ("line", *READING, *JUDGED, "bus"),
        "forecasts": (*READING, *JUDGED),
        "loads": ("element", "bus", "phase", "p_kw", "q_kvar", "p_sigma_kw", "q_sigma_kvar", "basis"),
        "undetermined": ("kind", "where", "phase"),
        **{name: COLUMNS[name] for name in ("history", "buses", "branches")},
    }

    cost: float | None = None
    lower_bound: float | None = None
    degrees_of_freedom: int | None = None
    p_value: float | None = None
    rank_ratio: float | None = None
    areas: int = 0
    solver: str = "tree"

    nodes = frame("nodes")
    meters = frame("meters")
    forecasts = frame("forecasts")
    loads = frame("loads")
    undetermined = frame("undetermined")
    buses = frame("buses")


@dataclass(frozen=True, kw_only=True, eq=False)
class PlacementRecord(MeteringRecord):
    kind = "placement"
    _map = "map"  # `buses` are the chosen ones
    _columns: ClassVar = {
        "sites": ("bus", "pmu", "observed", "error_before", "error_after"),
        "readings": ("bus", *READING, "sigma"),
        "history": COLUMNS["history"],
        "map": COLUMNS["buses"],
        "branches": COLUMNS["branches"],
    }

    buses: tuple[str, ...] = ()
    fewest: int | None = None
    mse: float | None = None
    mse_before: float | None = None
    information_bits: float | None = None
    bound: float | None = None
    objective: str = "mse"
    observe: str = "complete"
    model: str = "ac"

    sites = frame("sites")
    readings = frame("readings")
    map = frame("map")
