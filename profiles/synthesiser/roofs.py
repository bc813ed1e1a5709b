"""PV output where none was metered: a spread of roofs under the recorded weather, by pvlib."""

import re
from importlib import resources

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri

from profiles.errors import ProfileError
from profiles.meters.clocks import standard_offset_s
from profiles.synthesiser.metered_days import MeteredDays
from profiles.synthesiser.temperatures import half_hourly_c
from profiles.synthesiser.year import DAYS, STEP, STEPS, day_of_year, month_of
from profiles.weather import WeatherRecord

Floats = NDArray[np.float64]

_ROOFS, _YEARS = 16, 8
_TILTS = (15, 45)
_FACING_SPREAD, _MOST_FACING = 45.0, 90.0
_SIZES_KW = (3.5, 0.35)  # the median, and the spread of the logarithm
_MOST_SHADE = 0.1
_LOSSES, _INVERTER_SHARE, _PER_DEGREE = 0.14, 1 / 1.1, -0.004
# Half-hourly sunlight over a clear sky's runs between these, and a cloud lasts about two hours.
_DULLEST, _BRIGHTEST, _CLOUD_SPREAD, _CLOUD_SPELL = 0.03, 1.1, 0.7, 0.8
_OWN_CLOUD_SPREAD = 0.15


def zone_site(timezone: str | None) -> tuple[float, float] | None:
    """Degrees north and east of the city after which a time zone is named."""
    table = resources.files("tzdata.zoneinfo").joinpath("zone.tab").read_text(encoding="utf-8")
    for columns in (line.split("\t") for line in table.splitlines()):
        if columns[2:3] == [timezone]:
            found = re.fullmatch(r"(.)(\d\d)(\d\d)\d*?([+-])(\d{3})(\d\d)\d*", columns[1])
            assert found
            north, east = (
                float(f"{sign}1") * (int(degrees) + int(minutes) / 60)
                for sign, degrees, minutes in (found.groups()[:3], found.groups()[3:])
            )
            return north, east
    return None


def modelled_roofs(
    record: WeatherRecord, site: tuple[float, float], timezone: str | None, rng: np.random.Generator
) -> tuple[MeteredDays, str]:
    """The record's last years as 16 roofs would have metered them, and what gave their sunlight.

    Sunlight is split into beam and diffuse by Erbs's model, put on each roof by Hay and Davies's,
    and turned into power by PVWatts with Faiman's cell temperature.
    """
    import pandas as pd
    import pvlib

    days, source = _last_years(record)
    dates = record.dates[days]
    # One year's sun serves all, by the day of the year.
    middles = np.datetime64("2025-01-01") + STEP * np.arange(DAYS * STEPS) + STEP // 2
    times = pd.DatetimeIndex(middles - _offset(timezone, site[1]), tz="UTC")
    place = pvlib.location.Location(*site, altitude=0)
    position = place.get_solarposition(times)
    clear = place.get_clearsky(times, solar_position=position)["ghi"]
    zenith, azimuth, clear_w, above_w = (
        np.asarray(values).reshape(DAYS, STEPS)[day_of_year(dates)]
        for values in (
            position["apparent_zenith"],
            position["azimuth"],
            clear,
            pvlib.irradiance.get_extra_radiation(times),
        )
    )
    top_kwh = (above_w * np.cos(np.radians(zenith)).clip(0)).mean(axis=1) * 0.024
    daily_kwh = _daily_kwh(record, days, source, top_kwh, (zenith < 90).mean(axis=1) * 24)
    cloud = _clouds(daily_kwh, clear_w, rng)
    sunrise_hour = (zenith < 90).argmax(axis=1).clip(6, 20) * 24 / STEPS
    air_c = half_hourly_c(np.column_stack([record.max_c, record.min_c])[days], sunrise_hour)

    lit, season = zenith < 90, np.broadcast_to(day_of_year(dates)[:, None] + 1, zenith.shape)
    sun = (zenith[lit], azimuth[lit])
    evenly = (np.arange(_ROOFS) + 0.5) / _ROOFS
    tilts, facings, shades, sizes = rng.permuted(np.tile(evenly, (4, 1)), axis=1)
    pv_kw = np.zeros((_ROOFS, *lit.shape), np.float32)
    size_kw = _SIZES_KW[0] * np.exp(_SIZES_KW[1] * ndtri(sizes))
    for roof in range(_ROOFS):
        own = cloud[lit] + _OWN_CLOUD_SPREAD * rng.standard_normal(lit.sum())
        level_w = _clearness(own) * clear_w[lit]
        parts = pvlib.irradiance.erbs(level_w, sun[0], season[lit])
        facing = np.clip(_FACING_SPREAD * ndtri(facings[roof]), -_MOST_FACING, _MOST_FACING)
        plane = (np.interp(tilts[roof], (0, 1), _TILTS), (180 * (site[0] >= 0) + facing) % 360)
        light = pvlib.irradiance.get_total_irradiance(
            *plane, *sun, parts["dni"], level_w, parts["dhi"], above_w[lit], model="haydavies"
        )
        through_glass = pvlib.iam.physical(pvlib.irradiance.aoi(*plane, *sun))
        taken_w = light["poa_direct"] * through_glass + light["poa_diffuse"]
        cell_c = pvlib.temperature.faiman(light["poa_global"], air_c[lit])
        dc = pvlib.pvsystem.pvwatts_dc(taken_w, cell_c, 1.0, _PER_DEGREE)
        dc = np.nan_to_num(dc) * (1 - _LOSSES) * (1 - _MOST_SHADE * shades[roof])
        pv_kw[roof][lit] = size_kw[roof] * pvlib.inverter.pvwatts(dc, _INVERTER_SHARE / 0.96)
    return MeteredDays(dates, pv_kw[:0], pv_kw, size_kw, np.full(_ROOFS, np.nan)), source


def _last_years(record: WeatherRecord) -> tuple[NDArray[np.intp], str]:
    """The latest days with the best measure of sunlight that covers every month."""
    for source, values in (
        ("radiation", record.radiation_kwh_per_m2),
        ("hours of sunshine", record.sunshine_hours),
        ("daily range of temperature", record.max_c),
    ):
        days = np.flatnonzero(record.is_known & ~np.isnan(values))[-_YEARS * DAYS :]
        if np.bincount(month_of(record.dates[days]), minlength=12).min() >= 20:
            return days, source
    raise ProfileError("The weather has too few days in some month to model PV. Give a whole year.")


def _offset(timezone: str | None, longitude: float) -> np.timedelta64:
    """Of local standard time from UTC."""
    if timezone is None:
        return np.timedelta64(round(longitude / 15), "h")
    midyear_s = int(np.datetime64("2025-07-01", "s").astype(int))
    return np.timedelta64(standard_offset_s(timezone, midyear_s), "s")


def _daily_kwh(
    record: WeatherRecord, days: NDArray, source: str, top_kwh: Floats, daylight_hours: Floats
) -> Floats:
    """As measured, or by Ångström's or Hargreaves's formula: FAO paper 56, equations 35 and 50."""
    if source == "radiation":
        return record.radiation_kwh_per_m2[days]
    if source == "hours of sunshine":
        share = np.minimum(record.sunshine_hours[days] / np.maximum(daylight_hours, 0.1), 1)
        return (0.25 + 0.5 * share) * top_kwh
    return np.minimum(0.175 * np.sqrt((record.max_c - record.min_c)[days]), 0.75) * top_kwh


def _clearness(cloud: Floats) -> Floats:
    return _DULLEST + (_BRIGHTEST - _DULLEST) * ndtr(cloud)


def _clouds(daily_kwh: Floats, clear_w: Floats, rng: np.random.Generator) -> Floats:
    """Passing clouds whose `_clearness` gives each day its total. Shape (day, step)."""
    passing = lfilter(
        [np.sqrt(1 - _CLOUD_SPELL**2)], [1, -_CLOUD_SPELL], rng.normal(size=clear_w.shape)
    )
    level = np.zeros((len(daily_kwh), 1))
    for stride in 2 * 0.5 ** np.arange(12):
        kwh = (_clearness(level + _CLOUD_SPREAD * passing) * clear_w).mean(axis=1) * 0.024
        level += stride * np.sign(daily_kwh - kwh)[:, None]
    return level + _CLOUD_SPREAD * passing
