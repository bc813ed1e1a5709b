"""Fit a household model to traces."""

import datetime as dt
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from profiles.errors import ProfileError
from profiles.synthesiser.calibration import calibrate
from profiles.synthesiser.clusters import FEWEST_HOMES
from profiles.synthesiser.day_classes import heat_indices, scores_by_month
from profiles.synthesiser.demand_fit import fit_demand
from profiles.synthesiser.local_weather import recorded_sun
from profiles.synthesiser.metered_days import arrange_days, known_days
from profiles.synthesiser.model import HouseholdModel, builtin_households
from profiles.synthesiser.roofs import modelled_roofs, zone_site
from profiles.synthesiser.solar import SolarModel
from profiles.synthesiser.solar_fit import fit_solar
from profiles.synthesiser.statistics import summarise_metered
from profiles.synthesiser.weather import fit_climate
from profiles.synthesiser.weather_fit import check_cover, with_weather
from profiles.synthesiser.year import is_weekend, month_of
from profiles.traces import Traces
from profiles.weather import WeatherRecord

_HOMES_TO_SEE_WEATHER = 10


def fit_households(
    traces: Traces,
    rng: np.random.Generator,
    credit: str = "",
    *,
    weather: WeatherRecord | None = None,
    site: tuple[float, float] | None = None,
) -> HouseholdModel:
    """Fit the synthesiser to metered homes. Read the result's `notices`.

    A Dirichlet-process mixture sorts the homes into kinds, and Markov chains move each home's
    demand and PV from one half hour to the next. That follows section 3.2 of Ma's thesis (2021).
    Unlike the thesis's, the synthetic homes share their weather.

    Args:
        traces: Demand and PV in kW, for any number of homes and years. Gaps are NaN.
        credit: Whose readings they are, to be kept in the model and shown in reports.
        weather: From `read_weather`. It must cover the metered days, and 30 years serve best.
        site: Degrees north and east, for modelling PV where none was metered. By default, the
            weather's, or else that of the city that names the time zone.

    Raises:
        ProfileError: The readings are too few to stand for a year, or the weather misses them.
    """
    if site and not weather:
        raise ProfileError("A site is for modelling PV from the weather, so give the weather too.")
    readings = arrange_days(traces)
    notices = list(readings.notices)
    month, weekend = month_of(readings.dates), is_weekend(readings.dates)
    if weather:
        check_cover(weather, readings)
    sun = np.full(len(month), np.nan)
    if len(readings.pv_size_kw):
        solar, clearness = fit_solar(readings, rng)
        sun = scores_by_month(clearness, month)
    elif weather:
        solar, notice = _model_solar(weather, site, traces.timezone, rng)
        sun = weather.on(recorded_sun(weather), readings.read_on)
        notices.append(notice)
    else:
        solar, notice = _borrow_solar(traces.timezone)
        notices.append(notice)

    read = known_days(readings.demand_kw).any(axis=0)
    demand_kw = readings.demand_kw if read.all() else readings.demand_kw[:, read]
    heat = np.full(len(month), np.nan)
    heat[read], others_heat = heat_indices(demand_kw, month[read])
    demand = fit_demand(
        demand_kw, month[read], weekend[read], others_heat, np.nan_to_num(sun[read]), rng
    )
    climate = fit_climate(scores_by_month(heat, month), sun, month)
    if not len(readings.pv_size_kw) and not weather:
        climate = replace(climate, sun_spells=builtin_households().climate.sun_spells)

    metered = summarise_metered(readings)
    notices += _limits(metered.homes, demand.classes.years == 1 and not weather)
    model = HouseholdModel(demand, solar, climate, metered, traces.timezone, credit, tuple(notices))
    model = calibrate(model, rng)
    return with_weather(model, readings, sun, weather, rng) if weather else model


def _limits(homes: int, has_one_year: bool) -> list[str]:
    """What so few homes or years cannot show."""
    notices = []
    if homes == 1:
        notices.append(
            "One metered home cannot show how homes differ, or how they peak together. Synthetic "
            "homes all have its habits and share no heatwaves, so a group's peak is unreliable."
        )
    elif homes < _HOMES_TO_SEE_WEATHER:
        notices.append(
            f"{homes} metered homes show only roughly how homes peak together, so a larger "
            "group's peak is uncertain."
        )
    if homes < FEWEST_HOMES:
        notices.append(f"A model of fewer than {FEWEST_HOMES} homes shows their habits if shared.")
    if has_one_year:
        notices.append(
            "One year of readings cannot show how years differ. Every synthetic year has about "
            "that year's extremes, on other days."
        )
    return notices


def _model_solar(
    weather: WeatherRecord,
    site: tuple[float, float] | None,
    timezone: str | None,
    rng: np.random.Generator,
) -> tuple[SolarModel, str]:
    place = site or weather.site or zone_site(timezone)
    if place is None:
        raise ProfileError(
            "No home has enough PV data, and modelling PV needs the homes' place. Give their time "
            "zone (--timezone), or their latitude and longitude (--site)."
        )
    if not (abs(place[0]) <= 90 and abs(place[1]) <= 180):
        raise ProfileError(f"The site needs a latitude and then a longitude, not {place}.")
    roofs, source = modelled_roofs(weather, place, timezone, rng)
    where = f"{abs(place[0]):.1f}°{'NS'[place[0] < 0]} {abs(place[1]):.1f}°{'EW'[place[1] < 0]}"
    where += "" if site or weather.site else f", which is {str(timezone).rpartition('/')[2]}"
    notice = (
        f"No home has enough PV data, so PV is modelled from the weather's {source}, for a spread "
        f"of roofs at {where}."
    )
    return fit_solar(roofs, rng)[0], notice


def _borrow_solar(timezone: str | None) -> tuple[SolarModel, str]:
    builtin = builtin_households()
    notice = f"No home has enough PV data, so PV is the built-in Sydney model's ({builtin.credit})"
    northern = _is_northern(timezone) if timezone else None
    if northern:
        return builtin.solar.half_a_year_on(), f"{notice}, moved six months to suit {timezone}."
    if northern is None:
        return builtin.solar, (
            f"{notice}, with summer in January. For homes in the northern hemisphere, give their "
            "time zone, such as Europe/London."
        )
    return builtin.solar, f"{notice}."


def _is_northern(timezone: str) -> bool | None:
    """From the zone's latitude or, for an alias such as US/Pacific, its summer time."""
    if site := zone_site(timezone):
        return site[0] >= 0
    january, july = (dt.datetime(2025, month, 15, tzinfo=ZoneInfo(timezone)) for month in (1, 7))
    shift = (july.utcoffset() or dt.timedelta()) - (january.utcoffset() or dt.timedelta())
    return shift > dt.timedelta() if shift else None
