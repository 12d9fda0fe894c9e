"""Tiny days, and an OpenDSS of the tests' own that costs any schedule of them."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
from small_feeders import stock, write

from feeder3ph import Controls, Der, Ev, Horizon, Limits, Storage, Study

# A long, weak line to "c", so that a few hundred kW move its voltage by per cent.
WEAK = """\
New Line.weak bus1=b bus2=c linecode=wire length=14 units=km
New Load.farm bus1=c kv=12.47 kw=500 kvar=150 vminpu=0.5 vmaxpu=1.5
New Load.shed phases=1 bus1=c.2 kv=7.2 kw=80 kvar=20 model=2
Edit Load.town vminpu=0.5 vmaxpu=1.5
"""
# Its load follows the voltage, so a low tap saves money.
TAPPED = """\
New Transformer.reg phases=3 buses=[b r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
~ wdg=2 mintap=0.97 maxtap=1.03 numtaps=6
New Line.weak bus1=r bus2=c linecode=wire length=14 units=km
New Load.farm bus1=c kv=12.47 kw=1100 kvar=400 model=5 vminpu=0.5 vmaxpu=1.5
New Capacitor.bank bus1=c kv=12.47 kvar=300
Edit Load.town vminpu=0.5 vmaxpu=1.5
"""
STORE = Storage(name="cell", bus="c", p_max_kw=100, kwh=500, efficiency=0.9, initial=0.4, reserve=0.1)
CAR = Ev(name="van", bus="c.1", max_kw=120, kwh=240)
SUN = Der(name="sun", bus="b", p_max_kw=80, q_max_kvar=30, price=0)


def tiny(folder, prices=(0.05, 0.2, 0.1), loads=None, feeder=WEAK, vmin=0.9, vmax=1.1, minutes=60, **more):
    profiles = {"grid.price": list(prices), "load_scale": list(loads or [1.0] * len(prices))}
    horizon = Horizon(steps=len(prices), minutes=minutes, profiles=profiles)
    return Study(write(folder, feeder), horizon=horizon, limits=Limits(vmin=vmin, vmax=vmax), **more)


def tapped(folder, prices, loads, max_moves, **more):
    controls = Controls(taps=["reg"], capacitors=True, max_moves=max_moves)
    return tiny(folder, prices, loads, TAPPED, controls=controls, **more)


def with_profile(study, column, values):
    return replace(study, horizon=replace(study.horizon, profiles={**study.horizon.profiles, column: list(values)}))


def net_kw(result, name):
    rows = result.dispatch
    return rows[rows.der == name].groupby("step").p_kw.sum().to_numpy()


class Judge:
    """Costs a step of a tiny day in a stock OpenDSS. A device is a constant power on each of its phases."""

    def __init__(self, study):
        self.study, self.devices = study, [*study.storage, *study.ev]
        self.hours, self.steps = study.horizon.minutes / 60, range(study.horizon.steps)
        self.phases = [each.bus.split(".")[1:] or ["1", "2", "3"] for each in self.devices]
        loads = [
            f"New Load.d{k}_{phase} phases=1 bus1={each.bus.split('.')[0]}.{phase} kv=7.2 kw=0 kvar=0 status=fixed "
            "vminpu=0.5 vmaxpu=1.5"
            for k, each in enumerate(self.devices)
            for phase in self.phases[k]
        ]
        self.dss = stock(study.feeder, *loads, "Set Tolerance=1e-10 MaxIterations=200")
        self.step = cache(self._step)

    def _step(self, step, kw, positions=()):
        """In $, and infinite where a voltage is out of its limits. `kw` is each device's injection on each phase."""
        dss, profiles, limits = self.dss, self.study.horizon.profiles, self.study.limits
        commands = [f"Set LoadMult={profiles['load_scale'][step]}"]
        commands += [f"Edit Load.d{k}_{p} kw={-each} kvar=0" for k, each in enumerate(kw) for p in self.phases[k]]
        if positions:
            commands += [f"Edit Transformer.reg wdg=2 tap={1 + positions[0] / 100}"]
            commands += [f"Edit Capacitor.bank states=[{positions[1]}]"]
        for command in [*commands, "Solve"]:
            dss.Text.Command(command)
        volts = np.array(dss.Circuit.AllBusMagPu()[3:])
        if volts.min() < limits.vmin or volts.max() > limits.vmax:
            return np.inf
        return -dss.Circuit.TotalPower()[0] * profiles["grid.price"][step] * self.hours

    def _runs(self, device, phases, levels):
        """Each way that a device can run on a grid of powers, with its wear."""
        if isinstance(device, Ev):
            stay = [device.arrive <= k * self.hours < (device.depart or np.inf) for k in self.steps]
            shares = np.linspace(0, 1, 2 if device.on_off else levels)
            for run in product(*(-device.max_kw * shares if here else [0.0] for here in stay)):
                if np.isclose(-sum(run) * phases * self.hours, device.kwh):
                    yield run, 0.0
            return
        for run in product(np.linspace(-device.p_max_kw, device.p_max_kw, levels).tolist(), repeat=len(self.steps)):
            kwh, eta = np.array(run) * phases * self.hours, device.efficiency
            held = device.initial - np.cumsum(np.where(kwh > 0, kwh / eta, kwh * eta)) / device.kwh
            if held.min() >= device.reserve and held.max() <= 1 and held[-1] >= (device.final or device.initial):
                yield run, device.wear_price * kwh.clip(0).sum()

    def best(self, levels=5):
        """The least cost over a grid of the devices' powers, and over all positions of a `tapped` day."""
        paths, most = [[()] * len(self.steps)], self.study.controls.max_moves
        if self.study.controls.taps:
            every = (product(positions, repeat=len(self.steps)) for positions in (range(-3, 4), range(2)))
            allowed = ([p for p in each if most is None or abs(np.diff(p)).sum() <= most] for each in every)
            paths = [list(zip(*pair, strict=True)) for pair in product(*allowed)]
        runs = [list(self._runs(each, len(on), levels)) for each, on in zip(self.devices, self.phases, strict=True)]
        return min(
            sum(wear for _, wear in chosen)
            + sum(self.step(k, tuple(run[k] for run, _ in chosen), path[k]) for k in self.steps)
            for chosen in product(*runs)
            for path in paths
        )
