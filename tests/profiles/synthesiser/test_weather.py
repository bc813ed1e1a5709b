"""Homes whose answer to the weather is known, under a made-up climate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import profiles
from profiles.synthesiser.temperatures import fit_temperatures, half_hourly_c

DATES = np.arange("1985-01-01", "2025-01-01", dtype="datetime64[D]")
WARMING_A_YEAR, SPELL, SPREAD_C = 0.04, 0.7, 3.0
KW_A_DEGREE = 0.05


@pytest.fixture(scope="module")
def record():
    rng, day = np.random.default_rng(0), np.arange(len(DATES))
    anomaly = lfilter([SPREAD_C * np.sqrt(1 - SPELL**2)], [1, -SPELL], rng.normal(size=len(day)))
    mean_c = 10 - 7 * np.cos(2 * np.pi * day / 365.25) + WARMING_A_YEAR * day / 365.25 + anomaly
    half_c, unknown = rng.uniform(2, 6, len(day)), np.full(len(day), np.nan)
    return profiles.WeatherRecord(DATES, mean_c + half_c, mean_c - half_c, unknown, unknown)


def heating_kw(mean_c):
    return 0.4 + KW_A_DEGREE * np.maximum(15 - mean_c, 0)


@pytest.fixture(scope="module")
def metered(record):
    """Twelve homes in 2023, with no PV."""
    rng, dates = np.random.default_rng(1), np.arange("2023", "2024", dtype="datetime64[D]")
    mean_kw = heating_kw(record.on((record.max_c + record.min_c) / 2, dates)).repeat(48)
    demand_kw = (
        mean_kw * rng.gamma(8, 1 / 8, (12, len(mean_kw))) * np.linspace(0.8, 1.2, 12)[:, None]
    )
    time = dates[0] + np.arange(len(mean_kw)) * np.timedelta64(30, "m")
    no_pv = (demand_kw * np.nan, np.full(12, np.nan))
    return profiles.Traces(range(12), time, demand_kw, *no_pv, "Europe/London")


@pytest.fixture(scope="module")
def model(metered, record):
    return profiles.fit_households(metered, np.random.default_rng(0), weather=record)


def test_drawn_years_have_the_record_s_spread_and_spells_at_today_s_climate(record):
    fitted, rng = fit_temperatures(record, np.full(len(DATES), np.nan)), np.random.default_rng(0)
    mean_c = np.array([fitted.draw(rng)[0].mean(axis=1)[14:-1] for _ in range(200)])
    anomaly = mean_c - mean_c.mean(axis=0)
    assert mean_c.mean() == pytest.approx(10 + 40.5 * WARMING_A_YEAR, abs=0.25)
    assert anomaly.std() == pytest.approx(SPREAD_C, rel=0.05)
    spell = np.mean(anomaly[:, 1:] * anomaly[:, :-1]) / anomaly.var()
    assert spell == pytest.approx(SPELL, abs=0.03)


def test_half_hours_run_between_each_day_s_lowest_and_highest():
    air_c = half_hourly_c(np.array([[20.0, 10], [30, 14], [22, 12]]), np.full(3, 6.0))
    assert air_c[1, [12, 29]] == pytest.approx([14, 30], abs=0.05)
    assert np.abs(np.diff(air_c.ravel())).max() < 1.5


def test_homes_in_a_year_that_was_never_metered_follow_its_weather(model, record):
    rng, dates = np.random.default_rng(2), np.arange("2010", "2011", dtype="datetime64[D]")
    weather = model.recorded_weather(record, "2010-01-01", rng)
    mean_c = record.on((record.max_c + record.min_c) / 2, dates)
    daily_kw = model.sample(model.draw_homes(100, rng), weather).demand_kw.reshape(100, 365, 48)
    errors = daily_kw.mean(axis=(0, 2)) / heating_kw(mean_c) - 1
    assert abs(errors.mean()) < 0.02
    assert errors.std() < 0.06
    assert np.corrcoef(weather.temperature_c.mean(axis=1), mean_c)[0, 1] > 0.99


def test_warming_adds_its_degrees_and_saves_heating(model):
    today, warmer = (
        profiles.synthesise_in_parts(one, 20, np.random.default_rng(0))
        for one in (model, model.warmed(2))
    )
    np.testing.assert_allclose(warmer[1]["temperature_c"] - today[1]["temperature_c"], 2, atol=1e-4)
    air_c = today[1]["temperature_c"][0].reshape(365, 48).mean(axis=1)
    saved_kw = today[0].demand_kw.mean() - warmer[0].demand_kw.mean()
    assert saved_kw == pytest.approx((heating_kw(air_c) - heating_kw(air_c + 2)).mean(), rel=0.2)
    assert "warmed by 2 °C" in model.warmed(2).describe_weather()[0]


def test_pv_that_was_not_metered_is_modelled_for_the_site(model):
    traces = profiles.synthesise(model, 30, np.random.default_rng(0))
    per_kw = pd.Series(traces.pv_kw.sum(axis=0) / traces.pv_size_kw.sum(), traces.time)
    assert 750 < per_kw.sum() / 2 < 1100
    assert per_kw["2025-06"].sum() > 3 * per_kw["2025-12"].sum()
    noon = np.average(per_kw.index.hour + per_kw.index.minute / 60 + 0.25, weights=per_kw)
    assert noon == pytest.approx(12, abs=0.3)


def test_a_model_with_weather_is_saved_whole(model, tmp_path):
    model.save(tmp_path / "model.safetensors")
    again = profiles.load_households(tmp_path / "model.safetensors")
    first, second = (profiles.synthesise(m, 2, np.random.default_rng(0)) for m in (model, again))
    np.testing.assert_array_equal(first.demand_kw, second.demand_kw)
    assert again.digest == model.digest


@pytest.mark.parametrize("last", ["2020-01-01", "2023-08-01"])
def test_weather_for_other_years_than_the_meters_is_refused(metered, record, last):
    earlier = replace(record, max_c=np.where(np.datetime64(last) > DATES, record.max_c, np.nan))
    with pytest.raises(profiles.ProfileError, match=r"covers 1985-01-01 to .* meters 2023-01-01"):
        profiles.fit_households(metered, np.random.default_rng(0), weather=earlier)


def test_homes_with_their_own_weather_do_not_move_together():
    model, spreads = profiles.builtin_households(), []
    for shared in (True, False):
        rng = np.random.default_rng(0)
        traces, _ = profiles.synthesise_in_parts(model, 40, rng, shared_weather=shared)
        spreads.append(np.diff(traces.pv_kw.reshape(40, 365, 48).sum(axis=(0, 2))).std())
    assert spreads[1] < 2 * spreads[0] / np.sqrt(40)


def test_the_london_model_matches_its_metered_homes():
    assert all(
        row.met for row in profiles.compare_households(profiles.builtin_households("london")).rows
    )
