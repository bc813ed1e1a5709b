"""Turn weather files' columns into days, in known units, and join them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.messages import NoticeLog, first_few
from profiles.meters.account import Account
from profiles.meters.dates import DAY_S, HOUR_S
from profiles.meters.homes import fill_short_gaps
from profiles.meters.options import MeterOptions
from profiles.meters.revisions import Revisions
from profiles.meters.sheet import Sheet
from profiles.meters.sources import NotMeterData, open_sources
from profiles.weather.headers import stated_scale
from profiles.weather.record import WeatherRecord
from profiles.weather.tables import Series, read_table

Floats = NDArray[np.float64]

_LONGEST_FILLED_DAYS = 3
_USUAL_RANGE_C = 8.0
_COLDEST_C, _HOTTEST_C, _HOTTEST_NIGHT_C = -70.0, 57.0, 40.0
_MISSING_CODES = (999, 999.9, 9999, 9999.9, 99999)
# These mean "missing" in Celsius, but are real temperatures in Fahrenheit or in tenths.
_DOUBTFUL_CODES = (99.9, 99.99, -99, -99.9)
# Each scale's factor and offset to Celsius, in the order that they are tried.
_SCALES = {
    "Celsius": (1.0, 0.0),
    "Fahrenheit": (5 / 9, -160 / 9),
    "kelvin": (1.0, -273.15),
    "tenths of a degree Celsius": (0.1, 0.0),
}
# Wherever people live, the brightest twentieth of days reach this range, which is narrower than
# the step from any unit to the next. So the values tell their unit, as most headers do not.
_BRIGHT_DAY = {"radiation": (4.0, 10.5), "sunshine": (7.0, 20.0)}
_MOST = {"radiation": 12.5, "sunshine": 24.0}
_AMOUNT_UNITS = {
    "radiation": (1, 1 / 3.6, 1 / 360, 1e-3, 1 / 3600, 1 / 3.6e6),  # kWh, MJ, J/cm², Wh, kJ, J
    "sunshine": (1, 0.1, 1 / 60, 1 / 3600),
}
_KWH_A_DAY_AT_ONE_W = 0.024
_SEASONS_DAYS = 300
_WARMEST_HOURS = (12.5, 17.5)


def read_weather(paths: Sequence[Path | str]) -> WeatherRecord:
    """Read daily or hourly weather: tables as weather services publish them, or EPW files.

    Files may hold different measures, or different years, of one place. Where two give the same
    measure for a day, the first counts. Read the result's `notices`.

    Returns:
        A daily record, with temperatures in °C whatever scale the files use.

    Raises:
        ProfileError: A file cannot be read, or they hold no air temperatures.
    """
    if not paths:
        raise ProfileError("No weather files were named.")
    notices, series, site = NoticeLog(), list[Series](), None
    for source in open_sources(paths):
        # A model keeps these notices and may be shared, so they name no folders.
        source = replace(source, name=re.split(r"[/\\]", source.name)[-1])
        sheet = Sheet(source, MeterOptions(), NoticeLog(), Account(), set(), Revisions("refuse"))
        try:
            found, place = read_table(sheet)
        except NotMeterData as error:
            if not source.incidental:
                raise ProfileError(str(error)) from None
            notices.add(source.name, "left out, as it holds no weather.")
            continue
        for kind in dict.fromkeys(one.measure for one in found):
            first, *others = (repr(one.header) for one in found if one.measure == kind)
            if others:
                notices.add(
                    source.name, f"{first} is read, and {first_few(others)} only fills its gaps."
                )
        series += _on_local_time([_without_codes(one) for one in found], notices)
        site = site or place
    files = first_few(dict.fromkeys(one.file for one in series)) or "The weather files"
    days: dict[str, list[tuple[Series, NDArray[np.int64], Floats]]] = {}
    for one in _in_units(series, notices):
        for measure, (day, values) in _by_day(one).items():
            days.setdefault(measure, []).append((one, day, values))
    every_day = np.concatenate([[], *(day for found in days.values() for _, day, _ in found)])
    if not days.keys() & {"max", "min", "air"} or not len(every_day):
        raise ProfileError(f"{files}: there are no air temperatures. Add a file that has them.")
    span = np.arange(every_day.min(), every_day.max() + 1, dtype=np.int64)
    joined = {
        measure: _joined(days.get(measure, []), span, notices)
        for measure in ("max", "min", "air", "radiation", "sunshine")
    }
    max_c, min_c = _temperatures(joined, files, notices)
    sun = joined["radiation"], joined["sunshine"]
    return WeatherRecord(span.astype("datetime64[D]"), max_c, min_c, *sun, site, notices.texts())


def _without_codes(one: Series) -> Series:
    codes = _MISSING_CODES if one.measure in ("max", "min", "air") else (9999, 99999)
    is_code = np.isin(one.values, codes) | (one.values <= -999)
    if one.measure in _MOST:
        is_code |= one.values < -5
    return replace(one, values=np.where(is_code, np.nan, one.values))


def _step_s(one: Series) -> int:
    """The usual time from one reading to the next, and a day at most."""
    gaps = np.diff(np.unique(one.second))
    return min(int(np.sort(gaps)[len(gaps) // 2]), DAY_S) if len(gaps) else DAY_S


def _on_local_time(series: list[Series], notices: NoticeLog) -> list[Series]:
    """One file's columns. Hours in UTC, far from Greenwich, would cut each day in two."""
    series = [one for one in series if not np.isnan(one.values).all()]
    air = next((one for one in series if one.measure == "air"), None)
    if air is None or _step_s(air) > 3 * HOUR_S or np.ptp(air.second) < 28 * DAY_S:
        return series
    known = ~np.isnan(air.values)
    turn = np.exp(2j * np.pi * (air.second[known] % DAY_S) / DAY_S)
    hour = np.angle((air.values[known] - air.values[known].mean()) @ turn) / (2 * np.pi) * 24 % 24
    if _WARMEST_HOURS[0] <= hour <= _WARMEST_HOURS[1]:
        return series
    shift = round((np.mean(_WARMEST_HOURS) - hour + 10.5) % 24 - 10.5)
    notices.add(
        air.file,
        f"the air is warmest at about {hour:.0f}:00, so the times are taken to be UTC and are "
        f"moved by {shift:+d} hours.",
    )
    return [replace(one, second=one.second + shift * HOUR_S) for one in series]


def _in_units(series: list[Series], notices: NoticeLog) -> list[Series]:
    """Temperatures in Celsius, and sun in kWh a square metre or hours for each reading.

    A file of under a year is judged together with the others that have the same column.
    """
    converted = []
    for one in series:
        alike = [one]
        if np.ptp(one.second) < _SEASONS_DAYS * DAY_S:
            alike = [other for other in series if other.header == one.header]
        if one.measure not in _MOST:
            converted.append(_in_celsius(one, alike, notices))
        elif (factor := _sun_factor(one, alike)) is None:
            notices.add(one.file, f"{one.header!r} is left out, as its unit cannot be told.")
        else:
            converted.append(replace(one, values=factor * np.maximum(one.values, 0)))
    return converted


def _in_celsius(one: Series, alike: list[Series], notices: NoticeLog) -> Series:
    written = np.concatenate([other.values for other in alike])
    sure = written[~np.isin(written, _DOUBTFUL_CODES) & ~np.isnan(written)]
    low, high = np.quantile(sure if len(sure) else 0, [0.005, 0.995])
    hottest = _HOTTEST_NIGHT_C if one.measure == "min" else _HOTTEST_C
    possible = [
        name
        for name, (factor, offset) in _SCALES.items()
        if factor * low + offset >= _COLDEST_C and factor * high + offset <= hottest
    ]
    if {"kelvin", "tenths of a degree Celsius"} <= set(possible) and high - low > 0.3 * high:
        possible.remove("kelvin")
    stated = stated_scale(one.header)
    if stated == "Celsius" and "Celsius" not in possible and (one.values % 1 == 0).any():
        stated = None if possible[:1] == ["tenths of a degree Celsius"] else stated
    if not possible or (stated and stated not in possible):
        scale = f"in {stated}" if stated else "on any scale"
        hint = f" They would be in {possible[0]}." if possible else ""
        raise ProfileError(
            f"{one.file}, column {one.header!r}: values from {low:g} to {high:g} are not air "
            f"temperatures {scale}.{hint} Check the column and the unit in its header."
        )
    name = stated or possible[0]
    if name != "Celsius":
        notices.add(one.file, f"temperatures are read as {name}.")
    factor, offset = _SCALES[name]
    values = factor * one.values + offset
    impossible = (values < _COLDEST_C) | (values > _HOTTEST_C)
    notices.count(one.file, "{} impossible temperatures are left out.", impossible.sum())
    return replace(one, values=np.where(impossible, np.nan, values))


def _sun_factor(one: Series, alike: list[Series]) -> float | None:
    totals = np.concatenate([_by_day(other).get(one.measure, ((), ()))[1] for other in alike])
    if len(totals) < _SEASONS_DAYS:
        return None
    watts = [_KWH_A_DAY_AT_ONE_W * _step_s(one) / DAY_S] * (one.measure == "radiation")
    (least, most), bright = _BRIGHT_DAY[one.measure], np.quantile(totals, 0.95)
    units = (*watts, *_AMOUNT_UNITS[one.measure])
    return next((factor for factor in units if least <= factor * bright <= most), None)


def _by_day(one: Series) -> dict[str, tuple[NDArray[np.int64], Floats]]:
    """The days that have enough readings, and their values, for each measure that these give."""
    known, step_s = ~np.isnan(one.values), _step_s(one)
    second, first, row = np.unique(one.second[known], return_index=True, return_inverse=True)
    values = one.values[known][first]
    if not len(values):
        return {}
    if step_s == DAY_S and (differs := values[row] != one.values[known]).any():
        date = np.datetime64(int(second[row[differs.argmax()]]) // DAY_S, "D")
        raise ProfileError(
            f"{one.file}, column {one.header!r}: {date} has two different values. Give one row "
            "for each day, or the time of each."
        )
    day, start, count = np.unique(second // DAY_S, return_index=True, return_counts=True)
    found = {"max": np.maximum.reduceat(values, start), "min": np.minimum.reduceat(values, start)}
    mean = np.add.reduceat(values, start) / count
    if one.measure in _MOST:
        found, least = {one.measure: mean * (DAY_S // step_s)}, 0.95
    elif one.measure != "air":
        found, least = {one.measure: found[one.measure]}, 0.75
    else:
        found, least = found if step_s <= 6 * HOUR_S else {"air": mean}, 0.75
    whole = count >= least * (DAY_S // step_s)
    return {measure: (day[whole], daily[whole]) for measure, daily in found.items()}


def _joined(
    found: list[tuple[Series, NDArray[np.int64], Floats]], span: NDArray, notices: NoticeLog
) -> Floats:
    joined, source = np.full(len(span), np.nan), np.full(len(span), "", object)
    # Extremes that were recorded as such come before those taken from hourly readings.
    for one, day, values in sorted(found, key=lambda part: part[0].measure == "air"):
        at = day - span[0]
        values = np.where(values <= _MOST.get(one.measure, np.inf), values, np.nan)
        differs = (np.abs(joined[at] - values) > 1) & (source[at] != one.file)
        text = "{} daily values differ from another file's, and are left out."
        notices.count(one.file, text, differs.sum())
        new = np.isnan(joined[at])
        joined[at[new]], source[at[new]] = values[new], one.file
    return joined


def _temperatures(joined: dict[str, Floats], files: str, notices: NoticeLog) -> list[Floats]:
    """Each day's highest and lowest, with short gaps filled."""
    max_c, min_c, mean_c = joined["max"], joined["min"], joined["air"]
    if np.isnan(max_c + min_c).all():
        if np.isnan(mean_c).all():
            raise ProfileError(
                f"{files}: no day has both its highest and its lowest temperature. Some services "
                "give a file for each: name both."
            )
        notices.add(
            files,
            f"days have only a mean temperature, so their range is put at {_USUAL_RANGE_C:g} °C.",
        )
        max_c, min_c = mean_c + _USUAL_RANGE_C / 2, mean_c - _USUAL_RANGE_C / 2
    crossed = min_c > max_c
    if crossed.sum() > 0.2 * np.sum(~np.isnan(max_c + min_c)):
        raise ProfileError(
            f"{files}: the lowest temperature is above the highest on {crossed.sum():,} days. "
            "Check that the columns are not swapped, and that both have one unit."
        )
    text = "{} days have their lowest temperature above their highest, and count as gaps."
    notices.count(files, text, crossed.sum())
    max_c, min_c = (np.where(crossed, np.nan, values) for values in (max_c, min_c))
    was_gap = np.isnan(max_c + min_c)
    for values in (max_c, min_c):
        fill_short_gaps(values, _LONGEST_FILLED_DAYS)
    is_gap = np.isnan(max_c + min_c)
    notices.count(files, "{} days in short gaps are interpolated.", (was_gap & ~is_gap).sum())
    inside = np.flatnonzero(~is_gap)
    left = is_gap[inside[0] : inside[-1]].sum() if len(inside) else 0
    notices.count(files, "{} days in longer gaps are left out.", left)
    return [np.maximum(max_c, min_c), np.minimum(max_c, min_c)]
