"""Set metered days beside the weather that they had, and fit how the homes follow it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.synthesiser.local_weather import LocalWeather, days_of, recorded_sun
from profiles.synthesiser.metered_days import MeteredDays, known_days
from profiles.synthesiser.model import HouseholdModel, weather_from
from profiles.synthesiser.response import Days, fit_response
from profiles.synthesiser.temperatures import AMPLE_YEARS, fit_temperatures
from profiles.synthesiser.year import DAYS, MONTHS, STEPS, month_of
from profiles.weather import WeatherRecord

_FEWEST_DAYS_A_MONTH = 14
_LEAST_EXPLAINED = 0.02
_PILOT_YEARS, _PILOT_HOMES = 4, 150


def check_cover(record: WeatherRecord, readings: MeteredDays) -> None:
    """Refuse weather that was not recorded while the meters were, in every season."""
    dates = readings.read_on[known_days(readings.demand_kw).any(axis=0)]
    covered = ~np.isnan(record.on(record.max_c + record.min_c, dates))
    month = month_of(readings.dates[known_days(readings.demand_kw).any(axis=0)])
    wanted = np.minimum(np.bincount(month, minlength=MONTHS), _FEWEST_DAYS_A_MONTH)
    if (np.bincount(month[covered], minlength=MONTHS) < wanted).any():
        raise ProfileError(
            f"The weather covers {record.span}, and the meters {dates.min()} to {dates.max()}. It "
            f"has temperatures for {covered.sum():,} of their {len(dates):,} days, so it misses "
            "some seasons. Give the weather of the metered years: other years, or a typical year, "
            "cannot show how these homes respond."
        )
    days = np.bincount(month_of(record.dates[record.is_known]), minlength=MONTHS)
    if days.min() < _FEWEST_DAYS_A_MONTH:
        raise ProfileError(
            f"The weather covers {record.span}, with gaps or whole months missing. Give at least a "
            "whole year, and 30 years if you can."
        )


def with_weather(
    model: HouseholdModel,
    readings: MeteredDays,
    sun: NDArray[np.float64],
    record: WeatherRecord,
    rng: np.random.Generator,
) -> HouseholdModel:
    """The model, with homes that follow the weather of this record.

    Args:
        sun: Normal scores of the metered days, NaN where unknown. Shape (day,).
    """
    record_sun = recorded_sun(record)
    days = days_of(record, readings.read_on, record_sun, model.timezone)
    days = days._replace(sun=np.nan_to_num(np.where(np.isnan(sun), days.sun, sun)))
    read = known_days(readings.demand_kw).any(axis=0)
    used = read & ~np.isnan(days.around_c[:, 0])
    metered = Days._make(values[used] for values in days)
    response, explained = fit_response(readings.demand_kw[:, used], metered)

    day = (readings.dates - record.dates[0]).astype(int)
    own = used & (readings.read_on == readings.dates) & ~np.isnan(sun)
    record_sun[day[own]] = np.where(np.isnan(record_sun[day[own]]), sun[own], record_sun[day[own]])
    weather = LocalWeather(fit_temperatures(record, record_sun), response)

    notices = list(record.notices)
    if (read & ~used).any():
        notices.append(
            f"{(read & ~used).sum():,} metered days have no weather to be compared with."
        )
    if explained < _LEAST_EXPLAINED:
        notices.append(
            f"Temperature explains only {explained:.1%} of how these homes' days differ within a "
            "season. Check that the weather is for their place and dates."
        )
    if (years := record.is_known.sum() / DAYS) < AMPLE_YEARS:
        notices.append(
            f"The weather record is {years:.1f} years long, which is too short to show rare spells "
            "of heat and cold well. Give 30 years if you can."
        )
    model = replace(model, weather=weather, notices=(*model.notices, *notices))
    return _calibrated(model, weather, rng)


def _calibrated(
    model: HouseholdModel, weather: LocalWeather, rng: np.random.Generator
) -> HouseholdModel:
    """Bend the aim so that a pilot group's demand is the response's, at low and at high demand."""
    wanted, given = [], []
    for _ in range(_PILOT_YEARS):
        days_c, days = weather.draw_days(model.timezone, rng)
        wanted.append(weather.response.draw_kw(days, rng))
        year = weather_from(model, days_c, days, wanted[-1], rng)
        demand_kw = model.sample(model.draw_homes(_PILOT_HOMES, rng), year).demand_kw
        given.append(demand_kw.mean(axis=0).reshape(DAYS, STEPS))
    wanted_kw, given_kw = np.ravel(wanted), np.ravel(given).astype(float)
    low = weather.response.least_kw.mean()
    slope = np.polyfit(np.log(wanted_kw), np.log(given_kw + 1e-4), 1, w=wanted_kw)[0]
    contrast = float(np.clip(1 / max(slope, 1e-9), 0.8, 1.25))
    # What the pilot would have given, had it been aimed so, sets the gain.
    bent_kw = given_kw * (wanted_kw / low) ** (1 - 1 / contrast)
    gain = float(np.clip((wanted_kw.mean() / bent_kw.mean()) ** contrast, 0.7, 1.4))
    return replace(model, weather=replace(weather, gain=gain, contrast=contrast))
