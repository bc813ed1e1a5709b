"""The one calendar on which synthetic years run."""

import datetime as dt
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

STEPS = 48
DAYS = 365
MONTHS = 12
STEP = np.timedelta64(30, "m")

Dates = NDArray[np.datetime64]


def month_of(dates: Dates) -> NDArray[np.int64]:
    """Zero for January."""
    return dates.astype("datetime64[M]").astype(np.int64) % MONTHS


def day_of_year(dates: Dates) -> NDArray[np.int64]:
    """Zero for 1 January. The last two days of a leap year share a number."""
    return np.minimum((dates - dates.astype("datetime64[Y]")).astype(np.int64), DAYS - 1)


def is_weekend(dates: Dates) -> NDArray[np.bool_]:
    """Saturday or Sunday."""
    return ~np.is_busday(dates)


def weekday_of(dates: Dates) -> NDArray[np.int64]:
    """Zero for Monday."""
    return (dates.astype(np.int64) + 3) % 7  # day 0 was a Thursday


def days_apart(first: NDArray[np.int64] | int, second: NDArray[np.int64] | int) -> NDArray:
    """The distance between days of the year, the short way round."""
    return np.abs((np.subtract(first, second) + DAYS // 2) % DAYS - DAYS // 2)


DATES = np.arange("2025-01-01", "2026-01-01", dtype="datetime64[D]")
MONTH = month_of(DATES)
WEEKDAY = weekday_of(DATES)
WEEKEND = is_weekend(DATES)
# The start of each half hour of a synthetic year, in local standard time.
SYNTHETIC_TIME = (DATES[0] + np.arange(DAYS * STEPS) * STEP).astype("datetime64[s]")
SYNTHETIC_TIME.flags.writeable = False


def summer_time_hours(timezone: str | None, dates: Dates = DATES) -> NDArray[np.float64]:
    """How far the clocks are ahead of standard time at noon on each date."""
    return _summer_time_hours(timezone, dates.tobytes())


@lru_cache(maxsize=4)
def _summer_time_hours(timezone: str | None, dates: bytes) -> NDArray[np.float64]:
    zone = ZoneInfo(timezone or "UTC")

    def offset(*when: int) -> float:
        year, month, day = when
        return (zone.utcoffset(dt.datetime(year, month, day, 12)) or dt.timedelta()).total_seconds()

    seconds = [
        offset(date.year, date.month, date.day) - min(offset(date.year, m, 1) for m in (1, 7))
        for date in np.frombuffer(dates, "datetime64[D]").tolist()
    ]
    return np.array(seconds) / 3600
