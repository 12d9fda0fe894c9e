"""A DER that names an element stays within what OpenDSS's own element does."""

import random
from dataclasses import replace

import pytest
from pytest import approx
from small_feeders import REGULATED, stock, warned, write

import feeder3ph
from feeder3ph import Controls, Der, Grid, Study
from feeder3ph.certify import regions
from feeder3ph.io.inputs import load
from feeder3ph.io.opendss import Feeder
from feeder3ph.network.ability import Region
from feeder3ph.pipeline import Pipeline
from feeder3ph.study.binding.ratings import within
from feeder3ph.study.case import Offer
from feeder3ph.study.options import Options
from feeder3ph.support.errors import InputError
from feeder3ph.support.ranks import Ranks

CURVE = "New XYCurve.eff npts=3 xarray=[0.1 0.4 1] yarray=[0.8 0.9 0.97]\n"
PV = "PVSystem.x pmpp=480 kva=540 "
STORE = "Storage.x kwrated=240 kva=270 kwhrated=900 %stored=50 "


def study(folder, element, q_price=0.0, **keys):
    name, _, settings = element.partition(" ")
    path = write(folder, f"{CURVE}New {name} bus1=b kv=12.47 {settings}")
    der = Der(element=name, **{"price": 0, "balanced": True, **keys})
    return Study(path, grid=Grid(price=0.1, q_price=q_price), der=[der])


def total(result):
    return complex(result.dispatch.p_kw.sum(), result.dispatch.q_kvar.sum())


def told(dss, name, kva):
    """What the element in a plain OpenDSS gives when it is set to this power."""
    dss.Circuit.SetActiveElement(name)
    if name.lower().startswith("pvsystem"):
        most, pmpp = (float(dss.Properties.Value(key)) for key in ("%pmpp", "pmpp"))
        real = f"%pmpp={min(max(100 * kva.real / pmpp, 0), most)}"
    else:
        real = f"kw={kva.real}"
    dss.Text.Commands(f"Edit {name} {real} kvar={kva.imag}\nSet Tolerance=1e-9 MaxIterations=99\nSolve")
    dss.Circuit.SetActiveElement(name)
    return -complex(*dss.CktElement.TotalPowers())


@pytest.mark.parametrize(
    ("element", "keys", "expected"),
    [
        (STORE + "%kwrated=25 kvarmax=40", {}, 60 + 40j),
        (STORE + "%kwrated=25 kvarmax=40", {"price": 0.5}, -60 + 40j),
        (STORE + "%reserve=60 kvarmax=40", {}, 40j),
        (STORE + "%kwrated=25 %pminkvarmax=50 kvarmax=100", {}, 60 + 50j),
        (PV + "irradiance=0.05 varfollowinverter=yes", {}, 0),
        (PV + "irradiance=0.05 kvarmax=70", {}, 70j),
        (PV + "irradiance=0.05 %pminnovars=5", {}, 0),
        (PV + "irradiance=0 %cutin=30 %cutout=10 kvarmax=9\nEdit PVSystem.x irradiance=0.25", {}, 9j),
        (PV + "irradiance=0.25 %cutin=30 %cutout=10 kvarmax=9", {}, 120 + 9j),
        (PV + "%pmpp=20 %pminnovars=25", {}, 96),
        (PV + "%pmpp=30 %pminkvarmax=40 kvarmax=100 kvarmaxabs=300", {}, 144 + 75j),
        (PV + "%pmpp=20 %pminkvarmax=40", {}, 96),
        (PV + "irradiance=0.45 effcurve=eff kvarmax=0", {}, 194.4),
    ],
)
def test_the_dispatch_is_the_most_that_the_element_gives(tmp_path, element, keys, expected):
    asked = study(tmp_path, element, q_price=0.02, **keys)
    result = feeder3ph.solve(asked)
    assert result.status == "optimal" and total(result) == approx(expected, abs=0.02), result.message
    assert told(stock(asked.feeder), element.split()[0], total(result) + 1e-3) == approx(expected, abs=2.5)


def test_a_generator_at_its_fuel_reserve_gives_nothing(tmp_path):
    asked = study(tmp_path, "Generator.x kw=300 usefuel=yes fuelkwh=1000 %fuel=15", q_price=0.02)
    assert total(feeder3ph.solve(asked)) == 0


def random_unit(draw):
    def some(**choices):
        return " ".join(f"{key.replace('pct_', '%')}={draw.choice(each)}" for key, each in choices.items())

    inverter = some(
        kvarmax=[60, 150, 270],
        kvarmaxabs=[90, 150],
        pct_pminnovars=[0, 0, 20],
        pct_pminkvarmax=[0, 10, 50],
        varfollowinverter=["yes", "no"],
    )
    inverter += draw.choice(["", " effcurve=eff"]) + draw.choice(["", " %cutin=25 %cutout=15"])
    if draw.random() < 0.5:
        return f"{PV}{inverter} {some(irradiance=[0.1, 0.3, 0.9], pct_pmpp=[30, 100])}"
    return f"{STORE}{inverter} {some(pct_kwrated=[40, 100], pct_stored=[20, 50, 100], kw=[0, 200, -200])}"


@pytest.mark.parametrize("seed", range(12))
def test_the_regions_are_what_the_element_does_and_survive_the_offer(tmp_path, seed):
    draw = random.Random(seed)
    element = random_unit(draw)
    asked, name = study(tmp_path, element), element.split()[0].lower()
    with load(asked) as inputs:
        offer, dss = inputs.case.offers[0], stock(asked.feeder)
        unit = offer.ability
        around = Region(offer.p_min_kw, offer.p_max_kw, offer.q_min_kvar, offer.q_max_kvar, offer.q_per_p_max or 1e9)
        for _ in range(12):
            wanted = complex(draw.uniform(-0.7 * (name == "storage.x"), 0.7), draw.uniform(-0.6, 0.6)) * unit.kva
            dss.Text.Commands(f'Clear\nCompile "{asked.feeder}"\nSolve')
            given = told(dss, name, 3 * wanted) / 3
            if min(region.distance(wanted) for region in unit.regions) == 0:
                assert given == approx(wanted, abs=1e-3)
                assert inputs.feeder.outputs({name: 3 * wanted})[name] == approx(3 * wanted, abs=0.03)
            elif abs(given.real - wanted.real) < 1e-3:  # else it may be standing by
                assert abs(given - wanted) > 1e-3
                assert inputs.feeder.outputs({name: 3 * wanted})[name] == approx(3 * given, abs=0.1)
            if name == "pvsystem.x" or abs(given.real - wanted.real) < 1e-3:
                assert min(region.distance(given) for region in unit.regions) < 1e-3
                assert around.distance(given) < 1e-3 or not around.p_max_kw


@pytest.mark.parametrize(
    ("element", "keys"),
    [
        (STORE + "%cutin=50 %cutout=50", {"price": 0.08, "quadratic": 4e-4, "q_max_kvar": 0}),
        (STORE + "%cutin=50 %cutout=50", {"price": 0.09, "quadratic": 4e-4, "q_max_kvar": 0}),
        (STORE + "%cutin=30 %cutout=30 varfollowinverter=yes kvarmax=90", {"price": 0.1, "quadratic": 4e-4}),
        (PV + "%pminnovars=30 kvarmax=150", {"price": 0.11}),
        (PV + "%pminnovars=30 kvarmax=150", {"price": 0.2}),
    ],
)
def test_limits_that_are_not_convex_are_met_at_the_least_cost(tmp_path, element, keys):
    asked, name = study(tmp_path, element, q_price=0.02, **keys), element.split()[0]
    result = feeder3ph.solve(asked)
    assert result.status == "optimal"
    nudged = total(result) * (1 + 1e-5)
    assert told(stock(asked.feeder), name, nudged) == approx(nudged, abs=2.5 if abs(nudged.real) < 0.1 else 0.01)
    # The same choices, written as plain DERs.
    with load(asked) as inputs:
        unit = inputs.case.offers[0].ability
    plain = replace(asked.der[0], element=None, name="plain", bus="b", kva=unit.kva)
    bare, costs = write(tmp_path), []
    for p_min, p_max, q_min, q_max, _ in unit.regions:
        reactive = {} if "q_max_kvar" in keys else {"q_min_kvar": q_min, "q_max_kvar": q_max}
        der = replace(plain, p_min_kw=p_min, p_max_kw=p_max, **reactive)
        costs.append(feeder3ph.solve(replace(asked, feeder=bare, der=[der]), method="local").cost)
    assert result.cost == approx(min(costs), rel=1e-4) and result.lower_bound <= min(costs) * (1 + 1e-6)


def test_a_search_that_is_cut_short_keeps_a_true_bound(tmp_path, monkeypatch):
    asked = study(tmp_path, PV + "%pminnovars=30 kvarmax=150", q_price=0.02, price=0.2)
    whole = feeder3ph.solve(asked)
    monkeypatch.setattr(regions, "MOST_SOLVES", 2)
    short = feeder3ph.solve(asked)
    assert short.status == "feasible" and short.lower_bound < whole.cost <= short.cost + 1e-4


def test_a_set_point_that_the_element_does_not_hold_is_not_confirmed(tmp_path):
    with load(study(tmp_path, STORE + "%kwrated=25")) as inputs:
        generous = [replace(offer, steps=((100.0, 0.0),)) for offer in inputs.case.offers]
        result = Pipeline(Options(), inputs.feeder, Ranks()).solve(replace(inputs.case, offers=tuple(generous)))
    assert result.status == "failed" and "storage.x gives 60.00 kW" in result.message and "%kWRated" in result.message


@pytest.mark.parametrize(
    ("element", "key", "value", "field", "held"),
    [
        (STORE + "%kwrated=25", "p_max_kw", 80, "p_max_kw", 20),
        (STORE + "%kwrated=25", "p_min_kw", -80, "p_min_kw", -20),
        (PV + "irradiance=0.5", "p_max_kw", 160, "p_max_kw", 80),
        (PV + "kvarmax=90", "q_max_kvar", 100, "q_max_kvar", 30),
        (PV + "kvarmaxabs=60", "q_min_kvar", -100, "q_min_kvar", -20),
        (PV, "kva", 400, "kva", 180),
        ("Generator.x kw=300 kva=360", "p_max_kw", 200, "p_max_kw", 120),
    ],
)
def test_a_study_cannot_ask_for_more_than_the_element_has(tmp_path, element, key, value, field, held):
    with load(study(tmp_path, element, **{key: value})) as inputs:
        assert getattr(inputs.case.offers[0], field) == approx(held)
        assert warned(inputs.case, element.split()[0].lower(), f"{key} = {value}")
        assert not inputs.bind(study(tmp_path, element, **{key: held / 2})).warnings


def test_a_range_that_the_element_cannot_reach_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"storage.x cannot run .* -20 to 20 kW.*%kWRated"):
        load(study(tmp_path, STORE + "%kwrated=25", p_min_kw=30, p_max_kw=50))


def test_cutting_an_offer_keeps_its_costs(tmp_path):
    with Feeder(study(tmp_path, STORE + "%kwrated=25").feeder) as feeder:
        unit = feeder.network.terminals[-1].ability
    offer = Offer("x", 1, 0, -1, -50, ((40, 0.1), (20, 0.2), (50, 0.3)), cost_at_min=-6, quadratic=0.01)
    cut = within(offer, unit)
    assert (cut.p_min_kw, cut.p_max_kw) == approx((-20, 20))
    assert [cut.cost(p, 0) for p in (-20, -3, 20)] == approx([offer.cost(p, 0) for p in (-20, -3, 20)])


@pytest.mark.parametrize(
    ("element", "keys", "word"),
    [
        (PV, {"balanced": False, "price": [0, 0.5, 0]}, "`balanced = true`"),
        (PV + "vmaxpu=1", {}, "vmaxpu"),
        (PV + "model=2", {}, "Model=2"),
        (STORE + "%cutin=10 %cutout=10 %reserve=60", {}, "%IdlingkW"),
        ("Generator.x kw=300 dispmode=price dispvalue=99", {}, "DispMode"),
        ("Generator.x kw=100 kva=600", {"p_max_kw": 100}, "above the generator's kW"),
    ],
)
def test_what_is_not_followed_is_named(tmp_path, element, keys, word):
    result = feeder3ph.solve(study(tmp_path, element, **keys))
    assert result.status == "optimal" and warned(result, element.split()[0].lower(), word)
    assert warned(result, "unequally") == ("balanced" in keys)


@pytest.mark.parametrize("element", [PV, STORE, STORE + "%stored=100 "])
def test_the_offer_holds_the_elements_most_q_on_either_side_of_a_ramp(tmp_path, element):
    asked, name = study(tmp_path, element + "%pminkvarmax=50 %cutout=0 kvarmax=60 kvarmaxabs=150"), element.split()[0]
    with load(asked) as inputs:
        offer = inputs.case.offers[0]
    around = Region(offer.p_min_kw, offer.p_max_kw, offer.q_min_kvar, offer.q_max_kvar, offer.q_per_p_max or 1e9)
    given = [told(stock(asked.feeder), name, complex(p, q)) for p in (30, 100, 200) for q in (-160, 160)]
    assert min(each.imag for each in given) < -100 and max(around.distance(each / 3) for each in given) < 1e-3


def test_a_unit_stays_in_its_regions_while_taps_are_decided(tmp_path):
    plain = study(tmp_path, STORE + "%cutin=50 %cutout=50\n" + REGULATED, price=0.08, quadratic=4e-4, q_max_kvar=0)
    result = feeder3ph.solve(replace(plain, controls=Controls(taps=True)))
    fixed = feeder3ph.solve(replace(plain, taps={"reg": result.controls.setting[0]}))
    assert result.status == "optimal" and result.lower_bound <= fixed.cost == approx(result.cost)
    assert not 1e-3 < abs(total(result)) < 135 - 1e-3
