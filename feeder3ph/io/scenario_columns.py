"""The columns that a scenario may have, and what each changes in a study."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

from feeder3ph.io.study_file import is_matpower, read_study
from feeder3ph.study import Bid, Der, Study
from feeder3ph.study.faults import MOST_FAULTS, shown, suggestion
from feeder3ph.support.errors import InputError

NAME = "scenario"
FIELDS = {
    "": ("der_price_scale", "load_scale"),
    "grid": ("price", "q_price", "import_max_kw", "export_max_kw"),
    "limits": ("vmin", "vmax", "unbalance"),
    "der": ("price", "p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "kva", "quadratic", "q_price"),
    "bid": ("price", "max_kw"),
}
PER_PHASE = {("grid", "price"), ("grid", "q_price"), ("der", "price"), ("bid", "price")}


class _Target(NamedTuple):
    section: str
    field: str
    phase: int | None = None
    entries: tuple[int, ...] = ()  # which DERs or bids
    narrowness: float = math.inf  # of two columns that set one value, the narrower has the last word


class Columns:
    """What the columns of a scenario mean for one study."""

    def __init__(self, study: Study) -> None:
        self.study = study = read_study(study)
        self.entries: dict[str, Sequence[Der | Bid]] = {"der": study.der, "bid": study.bid}
        self.names = {
            section: {entry.name or getattr(entry, "element", ""): index for index, entry in enumerate(entries)}
            for section, entries in self.entries.items()
        }
        self.folded = {section: {name.lower(): name for name in names} for section, names in self.names.items()}
        self.plain = {
            ".".join(filter(None, map(str, [section, field, phase or ""]))): _Target(section, field, phase)
            for section in ("", "limits", *["grid"] * (not is_matpower(study.feeder)))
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
        records: dict[str, list[Any]] = {"": [study], "grid": [study.grid], "limits": [study.limits]}
        records |= {"der": list(study.der), "bid": list(study.bid)}
        changes = [(self._target(column)[1], value) for column, value in values.items()]
        for target, value in sorted(changes, key=lambda change: (change[0].narrowness, change[0].phase or 0)):
            for index in target.entries or (0,):
                records[target.section][index] = _changed(records[target.section][index], target, value)
        (study,), (grid,), (limits,), der, bid = records.values()
        return replace(study, grid=grid, limits=limits, der=der, bid=bid)

    def _target(self, column: str) -> tuple[str, _Target]:
        column = column.lower()
        if column in self.plain:
            return column, self.plain[column]
        found = re.fullmatch(r"(der|bid)\.(.+)\.([^.\d][^.]*)(?:\.(\d{1,3}))?", column)
        if not found:
            known = [*self.plain, "der.NAME.price", "bid.NAME.price"]
            matpower = column.startswith("grid.") and is_matpower(self.study.feeder)
            hint = "; a MATPOWER case has generators instead of a grid" if matpower else suggestion(column, known)
            raise ValueError(f"unknown column {shown(column)}{hint}")
        section, name, field, phase = found.groups()
        names, folded = self.names[section], self.folded[section]
        if field not in FIELDS[section]:
            raise ValueError(f"{column}: a scenario cannot set {shown(field)}{suggestion(field, FIELDS[section])}")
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
        return replace(record, **{target.field: value})
    if (old := getattr(record, target.field)) is None:
        owner = getattr(record, "name", None) or target.section
        raise ValueError(f"{owner} has no {target.field} for its other phases; give it one for all phases")
    values = [old] * 3 if isinstance(old, Real) else list(old)
    values[target.phase - 1] = value
    return replace(record, **{target.field: tuple(values)})
