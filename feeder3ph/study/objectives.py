"""What a study can minimise, as its user sees it. `formulation/objectives.py` has the mathematics of each."""

from typing import NamedTuple


class Objective(NamedTuple):
    name: str  # in results
    title: str
    unit: str
    price_unit: str
    priced: bool  # whether it is money, so that participants need prices and have a settlement

    @property
    def total_unit(self) -> str:
        """Over a horizon."""
        return "$" if self.priced else "kWh"

    @property
    def total(self) -> "Objective":
        return self._replace(unit=self.total_unit)


COST = Objective("cost", "Cost", "$/h", "$/kWh", priced=True)
LOSSES = Objective("losses", "Losses", "kW", "kW/kW", priced=False)
# By a study's word. A bid's cost is negative, so the least cost is the most welfare.
OBJECTIVES = {"cost": COST, "welfare": COST, "losses": LOSSES}
