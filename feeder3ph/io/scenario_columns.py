"""The columns that a scenario may have, and what each changes in a study."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

from feeder3ph.io.study_file import is_matpower, read_study
from feeder3ph.study import Controls, Study
from feeder3ph.study.faults import MOST_FAULTS, shown, suggestion
from feeder3ph.support.errors import InputError

NAME = "scenario"
FIELDS = {
    "": ("der_price_scale", "load_scale"),
    "grid": ("price", "q_price", "import_max_kw", "export_max_kw"),
    "limits": ("vmin", "vmax", "unbalance"),
    "der": ("price", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "kva", "quadratic", "q_price"),
    "bid": ("price", "max_kw"),
    "storage": ("p_max_kw", "q_max_kvar", "kva", "kwh", "efficiency", "initial", "final", "reserve", "wear_price"),
    "ev": ("max_kw", "kwh", "arrive", "depart"),
    "horizon": ("start", "load_scale", "price_scale"),
    "controls": ("max_moves",),
}
SINGLE = "grid", "limits", "horizon", "controls"  # the sections that a study has once
AVAILABLE = "available"  # of a DER, in a horizon's profiles: a share of its p_max_kw
PER_PHASE = {("grid", "price"), ("grid", "q_price"), ("der", "price"), ("bid", "price")}


class _Target(NamedTuple):
    section: str
    field: str
    phase: int | None = None
    entries: tuple[int, ...] = ()  # which DERs or bids
    narrowness: float = math.inf  # of two columns that set one value, the narrower has the last word


class Columns:
    """What the columns of a scenario mean for one study."""

    def __init__(self, study: Study, of_profiles: bool = False) -> None:
        self.study = study = read_study(study)
        self.fields = FIELDS | {"der": (*FIELDS["der"], *[AVAILABLE] * of_profiles)}
        self.entries: dict[str, Sequence[Any]] = {
            name: getattr(study, name) for name in ("der", "bid", "storage", "ev")
        }
        self._targets: dict[str, tuple[str, _Target]] = {}
        self.names = {
            section: {entry.name or getattr(entry, "element", ""): index for index, entry in enumerate(entries)}
            for section, entries in self.entries.items()
        }
        self.folded = {section: {name.lower(): name for name in names} for section, names in self.names.items()}
        of_days = ["horizon", "controls"] * (study.horizon is not None)
        self.plain = {
            ".".join(filter(None, map(str, [section, field, phase or ""]))): _Target(section, field, phase)
            for section in ("", "limits", *["grid"] * (not is_matpower(study.feeder)), *of_days)
            for field in FIELDS[section]
            for phase in (None, *[1, 2, 3] * ((section, field) in PER_PHASE))
        }

    def spelling(self, columns: Iterable[str], place: str, named: bool = True) -> dict[str, str]:
        """Each column, with its DER's name spelt as in the study."""
        spelling: dict[str, str] = {}
        faults = []
        for column in columns:
            try:
                if column in spelling:
                    raise ValueError(f"{column} is given twice; keep one")
                if column != NAME or not named:
                    spelling[column] = self._target(column)[0]
                    self._refuse_overridden(column)
            except ValueError as error:
                faults.append(f"{place}: {error}")
            if len(faults) == MOST_FAULTS:
                break
        if faults:
            raise InputError(*faults)
        return spelling

    def with_values(self, values: Mapping[str, float]) -> Study:
        """The study with these values by column, unchecked. A ValueError says why one cannot be set."""
        study = self.study
        records: dict[str, list[Any]] = {"": [study]} | {section: [getattr(study, section)] for section in SINGLE}
        records |= {section: list(entries) for section, entries in self.entries.items()}
        for target, value in self._changes(values):
            for index in () if target.field == AVAILABLE else target.entries or (0,):
                records[target.section][index] = _changed(records[target.section][index], target, value)
        (study,) = records.pop("")
        return replace(study, **{section: each[0] if section in SINGLE else each for section, each in records.items()})

    def shares(self, values: Mapping[str, float]) -> dict[int, float]:
        """How much of each DER is available, by its index."""
        found: dict[int, float] = {}
        for target, value in self._changes(values):
            if target.field == AVAILABLE and not 0 <= value <= 1:
                raise ValueError(f"{AVAILABLE} is a share of p_max_kw, from 0 to 1, and cannot be {value:g}")
            found |= dict.fromkeys(target.entries if target.field == AVAILABLE else (), value)
        return found

    def _refuse_overridden(self, column: str) -> None:
        """A scenario would change nothing with a value that the profiles replace at every step."""
        if self.study.horizon is None or not (profiles := self.study.horizon.profiles):
            return
        own = Columns(replace(self.study, horizon=None, storage=(), ev=(), controls=Controls()), of_profiles=True)
        always = [name for name in profiles.columns if all(name in row for row in profiles.rows)]
        if self._places(column) <= {place for name in always for place in own._places(name)}:
            section, field, *_ = self._target(column)[1]
            scale = {("", "load_scale"): "horizon.load_scale", ("grid", "price"): "horizon.price_scale"}
            cure = f"vary {scale[section, field]}" if (section, field) in scale else "remove it from the profiles"
            raise ValueError(f"{column}: the profiles replace this at every step; {cure} instead")

    def _places(self, column: str) -> set[tuple[str, str, int, int]]:
        """Each value that a column sets."""
        section, field, phase, entries, _ = self._target(column)[1]
        return {
            (section, field, entry, each) for entry in entries or (0,) for each in ([phase] if phase else (1, 2, 3))
        }

    def _changes(self, values: Mapping[str, float]) -> list[tuple[_Target, float]]:
        changes = [(self._target(column)[1], value) for column, value in values.items()]
        return sorted(changes, key=lambda change: (change[0].narrowness, change[0].phase or 0))

    def _target(self, column: str) -> tuple[str, _Target]:
        if column not in self._targets:
            self._targets[column] = self._find(column.lower())
        return self._targets[column]

    def _find(self, column: str) -> tuple[str, _Target]:
        if column in self.plain:
            return column, self.plain[column]
        found = re.fullmatch(r"(der|bid|storage|ev)\.(.+)\.([^.\d][^.]*)(?:\.(\d{1,3}))?", column)
        if not found:
            known = [*self.plain, "der.NAME.price", "bid.NAME.price"]
            matpower = column.startswith("grid.") and is_matpower(self.study.feeder)
            hint = "; a MATPOWER case has generators instead of a grid" if matpower else suggestion(column, known)
            raise ValueError(f"unknown column {shown(column)}{hint}")
        section, name, field, phase = found.groups()
        names, folded = self.names[section], self.folded[section]
        if (of_profiles := AVAILABLE in self.fields["der"]) and section in ("storage", "ev"):
            raise ValueError(f"{column}: a store or a vehicle is the same at every step; set this in the study")
        if field not in (fields := self.fields[section]):
            what = "a profile" if of_profiles else "a scenario"
            raise ValueError(f"{column}: {what} cannot set {shown(field)}{suggestion(field, fields)}")
        if phase and ((section, field) not in PER_PHASE or phase not in ("1", "2", "3")):
            raise ValueError(f"{column}: only a price can be set for one phase, and that is 1, 2 or 3")
        group = name.endswith("*") and name not in folded
        matches = [each for each in folded if each.startswith(name[:-1])] if group else [name]
        if not (chosen := [folded[each] for each in matches if each in folded]):
            raise ValueError(f"{column}: the study has no {section} {shown(name)}{suggestion(name, names)}")
        if field == "price" and (stepped := [each for each in chosen if self.entries[section][names[each]].blocks]):
            hint = "; use der_price_scale" if section == "der" else ""
            raise ValueError(f"{column}: {stepped[0]} has blocks instead of one price{hint}")
        spelt = ".".join(filter(None, [section, name if group else chosen[0], field, phase]))
        entries = tuple(names[each] for each in chosen)
        return spelt, _Target(section, field, int(phase) if phase else None, entries, len(name) if group else math.inf)


def _changed(record: Any, target: _Target, value: float) -> Any:
    if target.phase is None:
        whole = target.field == "max_moves" and value % 1 == 0
        return replace(record, **{target.field: int(value) if whole else value})
    if (old := getattr(record, target.field)) is None:
        owner = getattr(record, "name", None) or target.section
        raise ValueError(f"{owner} has no {target.field} for its other phases; give it one for all phases")
    values = [old] * 3 if isinstance(old, Real) else list(old)
    values[target.phase - 1] = value
    return replace(record, **{target.field: tuple(values)})
