"""Sweeps the grid's price over the example market, and prints what each participant supplies at each price.

python scripts/examples/price_sweep.py
"""

from pathlib import Path

import feeder3ph

scenarios = [{"scenario": f"{price:.2f}", "grid.price": price} for price in (0.04, 0.07, 0.10, 0.14, 0.20, 0.32)]
sweep = feeder3ph.sweep(Path(__file__).with_name("market.toml"), scenarios)

supply_kw = sweep.dispatch.pivot_table(index="scenario", columns="der", values="p_kw", aggfunc="sum")
table = sweep.set_index("scenario")[["status", "cost"]].join(supply_kw.round() + 0)
print(table.rename_axis("$/kWh").to_string(float_format="{:.0f}".format))
