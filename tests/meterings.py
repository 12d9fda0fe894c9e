"""Meter files whose truth is known: from OpenDSS for feeders, and from first principles for a ring of buses."""

import runpy
from pathlib import Path

import numpy as np
from random_feeders import random_feeder

import feeder3ph

_SIMULATOR = runpy.run_path(Path(__file__).parents[1] / "scripts" / "simulate_meters.py")
simulate, noisy, as_csv = (_SIMULATOR[name] for name in ("simulate", "noisy", "as_csv"))


def saved(folder, rows):
    path = Path(folder) / "readings.csv"
    path.write_text(as_csv(rows), encoding="utf-8")
    return path


def random_world(folder, seed):
    path = Path(folder) / "random.dss"
    path.write_text(random_feeder(seed, loops=seed % 3))
    return path, simulate(path, seed)


def fitted(feeder, folder, rows, **keywords):
    return feeder3ph.estimate(feeder, saved(folder, rows), **{"method": "local"} | keywords)


def errors(result, voltages):
    """(shown nodes, 2): each magnitude's and angle's error over its stated sigma. NaN where it is not shown."""
    found = []
    for row in result._rows("nodes"):
        true = voltages[f"{row['bus']}.{row['phase']}"]
        v, angle, *sigmas = np.array([row[k] for k in ("v_pu", "angle_deg", "v_sigma_pu", "angle_sigma_deg")], float)
        found.append(np.array([v - abs(true), np.angle(np.exp(1j * np.radians(angle)) / true, deg=True)]) / sigmas)
    return np.array(found)


def ring(folder, seed=0, size=7):
    """A MATPOWER case with a chord, true readings of it, and its voltages. Powers follow from chosen voltages."""
    random = np.random.default_rng(seed)
    voltages = random.uniform(0.98, 1.04, size) * np.exp(1j * np.r_[0, random.uniform(-0.12, -0.04, size - 1)])
    lines, drawn, rows = [], np.zeros(size, complex), []
    for number, (a, b) in enumerate([*((k, (k + 1) % size) for k in range(size)), (0, 3)], 1):
        r, x, charging = random.uniform(0.01, 0.04), random.uniform(0.1, 0.2), 0.04
        lines.append(f"{a + 1} {b + 1} {r!r} {x!r} {charging} 0 0 0 0 0 1 -360 360")
        for near, far in (b, a), (a, b):
            current = (voltages[near] - voltages[far]) / complex(r, x) + 0.5j * charging * voltages[near]
            kva = voltages[near] * current.conjugate() * 1e5
            drawn[near] -= kva
        rows += [("p_kw", f"branch.{number}", "", kva.real, 1e3), ("q_kvar", f"branch.{number}", "", kva.imag, 1e3)]
    rows.append(("amps", f"branch.{number}", "", abs(current) * 1e5 / (3**0.5 * 110), 5))
    for k, (kva, voltage) in enumerate(zip(drawn, voltages, strict=True), 1):
        rows += [("p_kw", f"bus.{k}", "", kva.real, 2e3), ("q_kvar", f"bus.{k}", "", kva.imag, 2e3)]
        rows += [("v_pu", k, "", abs(voltage), 0.004), ("angle_deg", k, "", np.angle(voltage, deg=True), 0.1)][: k % 3]
    # The file has other loads, and a flat start.
    buses = [f"{k + 1} 1 {8e-4 * kva.real} {8e-4 * kva.imag} 0 0 1 1 0 110 1 1.1 0.9" for k, kva in enumerate(drawn)]
    tables = {"bus": ["1 3 0 0 0 0 1 1 0 110 1 1.1 0.9", *buses[1:]], "gen": ["1 100 0 300 -300 1 100 1 900 0"]}
    tables |= {"branch": lines, "gencost": ["2 0 0 2 20 0"]}
    text = "".join(f"mpc.{name} = [{'; '.join(listed)}];\n" for name, listed in tables.items())
    path = Path(folder) / "ring.m"
    path.write_text("function mpc = ring\nmpc.version = '2';\nmpc.baseMVA = 100;\n" + text)
    return path, rows, {f"{k}.1": voltage for k, voltage in enumerate(voltages, 1)}
