from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

import profiles
from profiles import Cars, HeatPumps

ZONE = "Europe/London"


@pytest.fixture(scope="module")
def street():
    model, rng = profiles.builtin_households("london"), np.random.default_rng(0)
    return model.draw_homes(300, rng).seed, model.draw_weather(rng), model.draw_weather(rng)


@pytest.mark.parametrize("kind", profiles.APPLIANCES.values())
def test_a_home_s_appliance_keeps_its_habits_whoever_is_beside_it(street, kind):
    seeds, year, next_year = street
    first, second = (kind().sample(seeds, one, ZONE) for one in (year, next_year))
    assert first.shape == (300, 17_520)
    assert first.min() >= 0
    assert np.corrcoef(first.sum(axis=1), second.sum(axis=1))[0, 1] > 0.95
    assert not np.array_equal(first, second)
    np.testing.assert_allclose(kind().sample(seeds[7:9], year, ZONE), first[7:9], atol=1e-4)


@pytest.mark.parametrize("kind", profiles.APPLIANCES.values())
def test_the_stored_statistics_are_those_of_the_public_files(data, kind):
    for name, values in kind.fit(data / "appliances").items():
        np.testing.assert_allclose(kind.statistics()[name], values, atol=2e-4)


def test_cars_take_the_real_sessions_energy_at_the_real_hours(data, street):
    table = pd.read_csv(data / "appliances/norway-ev-sessions.csv", sep=";", decimal=",")
    start = pd.to_datetime(table.plugin_time)
    days = start.groupby(table.user_id).agg(lambda times: (times.max() - times.min()).days + 1)
    first = (start.dt.hour + start.dt.minute / 60).to_numpy()[:, None]
    last = first + table.energy_session.to_numpy()[:, None] / 7.4
    hours = (np.minimum(last, np.arange(1, 49)) - np.maximum(first, np.arange(48))).clip(0)
    real_kw = 7.4 * hours.sum(axis=0).reshape(2, 24).sum(axis=0) / days.sum()
    ours_kw = (
        Cars().sample(street[0], street[1], None).reshape(300, 365, 24, 2).mean(axis=(0, 1, 3))
    )
    assert ours_kw.mean() == pytest.approx(real_kw.mean(), rel=0.1)
    assert np.abs(ours_kw - real_kw).max() < 0.15 * real_kw.max()


def test_timers_start_together_by_the_wall_clock_and_lose_no_energy(street):
    free, timed = (
        Cars(timer_share=share, timer_start="23:00").sample(*street[:2], ZONE) for share in (0, 1)
    )
    assert timed.sum() == pytest.approx(free.sum(), rel=0.005)
    by_day = timed.mean(axis=0).reshape(365, 48)
    assert [by_day[days].mean(axis=0).argmax() for days in (slice(60), slice(150, 210))] == [46, 44]
    assert by_day.max() > 2 * free.mean(axis=0).max()


def test_each_car_has_one_of_the_chargers(street):
    cars = Cars(chargers=[{"kw": 3.6, "share": 0.7}, {"kw": 11, "share": 0.3}])
    sizes, counts = np.unique(cars.sample(*street[:2], ZONE).max(axis=1), return_counts=True)
    assert sizes == pytest.approx([3.6, 11])
    assert counts[0] / 300 == pytest.approx(0.7, abs=0.08)
    with pytest.raises(ValidationError, match=r"add up to 0\.7"):
        Cars(chargers=[{"kw": 3.6, "share": 0.7}])


def test_heat_pumps_draw_what_hamelin_s_did_at_each_temperature(data, street):
    table = pd.read_csv(data / "appliances/hamelin-heat-pumps-2019-2020.csv")
    daily = table.groupby(table.time_utc.str[:10]).mean(numeric_only=True)
    for air_c in (1, 7, 13, 20):
        near = daily[(daily.temperature_c - air_c).abs() < 1.5]
        steady = replace(street[1], temperature_c=np.full((365, 48), near.temperature_c.mean()))
        real_kw = near.heat_pumps_total_w.mean() / 22_000
        assert HeatPumps().sample(street[0], steady, ZONE).mean() == pytest.approx(
            real_kw, rel=0.15
        )


def test_a_hundred_homes_peak_as_published_trials_did(street):
    seeds, year, _ = street
    cars_kw, heat_kw = (
        kind().sample(seeds[:100], year, ZONE).mean(axis=0) for kind in (Cars, HeatPumps)
    )
    assert 1 < cars_kw.max() < 2.3
    assert 1.3 < heat_kw.max() < 3
    assert year.temperature_c[heat_kw.argmax() // 48].mean() < 4


def test_shares_add_appliances_to_the_same_homes():
    model = profiles.builtin_households("london")
    plain = profiles.synthesise(model, 10, np.random.default_rng(0))
    shares = {"ev": 0.3, "heat_pump": 0.5}
    traces, parts = profiles.synthesise_in_parts(model, 10, np.random.default_rng(0), shares=shares)
    assert [parts[f"{name}_kw"].any(axis=1).sum() for name in shares] == [3, 5]
    rest_kw = traces.demand_kw - parts["ev_kw"] - parts["heat_pump_kw"]
    np.testing.assert_allclose(rest_kw, plain.demand_kw, atol=1e-5)
    with pytest.raises(profiles.ProfileError, match="heat pumps needs air temperatures"):
        profiles.synthesise_in_parts(
            replace(model, weather=None), 1, np.random.default_rng(0), shares=shares
        )
