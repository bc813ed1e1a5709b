"""A year's measures from weighted days, on cases that can be worked by hand."""

import numpy as np
import pytest

from networks import (
    Days,
    InverterSettings,
    Limits,
    Power,
    SolvedDays,
    ThermalSettings,
    make_engine,
    year_metrics,
)

# So stiff that a kW at a home is a kVA at the transformer.
STIFF = """
New Circuit.stiff basekv=11 mvasc3=1e4 mvasc1=1e4
New Transformer.tx buses=[sourcebus lv] conns=[delta wye] kvs=[11 0.4] kvas=[60 60] xhl=0.01
~ %loadloss=0.01
New Linecode.c nphases=3 r1=0.01 x1=0.01 r0=0.01 x0=0.01 c1=0 c0=0 units=km
New Line.main bus1=lv bus2=a linecode=c length=1 units=m normamps=1000
New Line.spur bus1=a bus2=b linecode=c length=1 units=m normamps=43.3
New Load.near bus1=a.1 phases=1 kv=0.23 kw=1
New Load.far bus1=b.1 phases=1 kv=0.23 kw=1
New Load.other bus1=b.2 phases=1 kv=0.23 kw=1
"""


def solve(feeder, kw, weight=(365,), air_c=0.0, limits=None, **power):
    days = Days(Power(kw, **power), np.array(weight, float), np.full((len(weight), 48), air_c))
    return SolvedDays.of(make_engine("batch", feeder), days, limits or Limits(), ThermalSettings())


@pytest.mark.parametrize(
    ("kw", "expected"),
    [
        ((5, 9, 9), (0, 0, 0)),
        ((0, 13, 12), (0, 5, 0)),  # The spur carries 10 kW a phase, and the transformer 20.
        ((9, 13, 0), (0, 3, 0)),  # What the spur sheds is enough for the transformer.
        ((14, 13, 0), (4, 3, 0)),
        ((-14, -13, 12), (0, 2, 7)),
    ],
)
def test_energy_that_passes_two_overloaded_assets_is_at_risk_once(read_model, kw, expected):
    day = np.zeros((3, 48))
    day[:, 36] = kw
    solved = solve(read_model(STIFF), day)
    assert solved.at_risk_kw[:, 36] == pytest.approx(expected, abs=0.01)
    assert solved.at_risk_kw.sum(axis=0) @ solved.days.hours == pytest.approx(
        365 / 2 * sum(expected), abs=2
    )


def test_a_brief_peak_above_the_nameplate_is_at_risk_only_in_a_heatwave(read_model):
    feeder = read_model(STIFF.replace("normamps=43.3", "normamps=1000").replace("a.1", "a.3"))
    day = np.full((3, 48), 13.0)
    day[:, 32:40] = 26
    cool, hot = (
        solve(feeder, day, air_c=c, limits=Limits(transformer_loading=1.5)) for c in (0, 40)
    )
    assert cool.at_risk_kw.sum() == 0
    assert 1.03 < hot.daily_limit()[0, 0] < 1.09  # The rest of its day is above half of that.
    assert hot.at_risk_kw[0, 35] == pytest.approx(78 - 60 * hot.daily_limit()[0, 0], abs=0.05)
    assert cool.heat[0][0] < 120 < hot.heat[0][0]


def test_a_step_with_no_solution_is_a_blackout(street):
    day = np.ones((6, 48))
    day[:, 40] = 300
    solved = solve(street, day, weight=(2,))
    assert solved.at_risk_kw[:2, 40].sum() == 1800
    assert solved.voltages[2].all()


def test_whole_days_give_the_voltages_losses_and_curtailment_of_a_whole_year(street):
    rng = np.random.default_rng(2)
    kw, sun = rng.uniform(0, 9, (6, 7 * 48)), np.sin(np.arange(7 * 48) / 48 * np.pi) ** 8
    power = Power(kw, pv_kw=np.outer(np.full(6, 22), sun), inverter_kva=np.full(6, 22))
    engine = make_engine("batch", street, InverterSettings(export_limit_kw=15))
    limits = Limits(min_voltage_v=225.5, max_voltage_v=245)
    days = Days(power, np.ones(7), np.zeros((7, 48)))
    solved = SolvedDays.of(engine, days, limits, ThermalSettings())
    whole = year_metrics(engine, power, limits)
    assert 0 < whole.outside_band.sum() < 6
    assert (solved.voltages[2] | solved.voltages[3]).tolist() == whole.outside_band.tolist()
    assert solved.loss_kwh == pytest.approx(whole.loss_kwh, rel=1e-5)
    assert solved.inverter_curtailed_kwh == pytest.approx(whole.curtailed_kwh, rel=1e-5)


def test_solving_only_the_changed_steps_gives_the_same_flow(street):
    kw = np.random.default_rng(3).uniform(0, 9, (6, 48)).astype(np.float32)
    change_kw = np.where(np.arange(48) % 5, 0, 3 - kw).astype(np.float32)
    part, whole = solve(street, kw).changed(change_kw), solve(street, kw + change_kw)
    np.testing.assert_allclose(part.flow.voltage_v, whole.flow.voltage_v, rtol=1e-5)
    assert part.loss_kwh == pytest.approx(whole.loss_kwh, rel=1e-4)


def test_on_any_kind_of_feeder_what_is_at_risk_is_some_of_what_is_drawn(read_model, model_name):
    feeder = read_model(model_name)
    day = np.zeros((len(feeder.homes), 48))
    day[:, 36], limits = 6, Limits(transformer_loading=0.05, line_loading=0.05)
    night = {"hours": np.arange(48) / 2, "sun": np.zeros(48)}
    at_risk_kw = solve(feeder, day, limits=limits, **night).at_risk_kw[:2, 36].sum()
    assert (
        0.3 * day.sum()
        < at_risk_kw
        < 1.3 * (day.sum() + feeder.loads.kw[~feeder.loads.is_home].sum())
    )
