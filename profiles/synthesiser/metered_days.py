"""Arrange traces as whole half-hourly days that cover every season."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.messages import first_few
from profiles.synthesiser.year import (
    DATES,
    DAYS,
    STEPS,
    Dates,
    day_of_year,
    days_apart,
    is_weekend,
)
from profiles.traces import Traces

FEWEST_DAYS = 28
FURTHEST_LOAN_DAYS = 31
_MOST_STEPS_FILLED = STEPS // 4
_SOLSTICE = 354
_MOST_TIMES_MEDIAN = 8
_LARGE_HOME_KW = 3
_SUSPECT_KW = 30
_IMPOSSIBLE_KW = 1000


@dataclass(frozen=True, eq=False)
class MeteredDays:
    """Readings by home, day and half hour. A home's day is either whole or all NaN.

    Attributes:
        dates: Shape (day,). Consecutive, and at least a year.
        demand_kw: Shape (home, day, step).
        pv_kw: Shape (home with PV, day, step).
        pv_size_kw: Shape (home with PV,).
        pv_owner_kw: Shape (home with PV,). Those homes' mean demand; NaN where unknown.
        notices: What was dropped or borrowed.
        lender: Shape (day,). The day whose demand each day holds, if any were borrowed.
    """

    dates: Dates
    demand_kw: NDArray[np.float32]
    pv_kw: NDArray[np.float32]
    pv_size_kw: NDArray[np.float64]
    pv_owner_kw: NDArray[np.float64]
    notices: tuple[str, ...] = ()
    lender: NDArray[np.intp] | None = None

    @property
    def read_on(self) -> Dates:
        """When each day's demand was metered. Shape (day,)."""
        return self.dates if self.lender is None else self.dates[self.lender]


def known_days(power_kw: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Which days of an array of `MeteredDays` hold readings. Shape (home, day)."""
    return ~np.isnan(power_kw[:, :, 0])


def years_covered(power_kw: NDArray[np.float32]) -> int:
    """The days on which an array of `MeteredDays` holds readings, to the nearest year."""
    return max(1, round(known_days(power_kw).any(axis=0).sum() / DAYS))


def arrange_days(traces: Traces) -> MeteredDays:
    """Keep the whole days of the homes that have enough, and borrow the seasons that are missing.

    Raises:
        ProfileError: The demand readings are too few to stand for a year.
    """
    notices: list[str] = []
    if traces.step_hours > 0.5:
        notices.append("Readings are coarser than half an hour, so peaks are understated.")
    dates, demand_kw = _whole_days(traces, traces.demand_kw, notices)
    kept = _usable_homes(demand_kw)
    if not kept.any():
        raise ProfileError(
            f"The synthesiser needs at least {FEWEST_DAYS} whole days of demand above zero from a "
            f"home, and the most is {(demand_kw > 0).any(axis=2).sum(axis=1).max(initial=0)}. "
            "Give a year of readings, or give none to use the built-in Sydney model."
        )
    if not kept.all():
        notices.append(
            f"{(~kept).sum()} of {len(kept)} homes have too little demand data, and are left out "
            f"of the demand model: {_some_names(traces, ~kept)}."
        )
    mean_kw = np.full(len(kept), np.nan)
    mean_kw[kept] = np.nanmean(demand_kw.mean(axis=2)[kept], axis=1)
    huge = mean_kw > max(_MOST_TIMES_MEDIAN * np.nanmedian(mean_kw), _LARGE_HOME_KW)
    if huge.any():
        notices.append(
            f"Meters that use over {_MOST_TIMES_MEDIAN} times the median energy are taken not to "
            f"be homes, and are left out of the demand model: {_some_names(traces, huge)}."
        )
        kept &= ~huge
    demand_kw = demand_kw[kept]
    lender = _borrow_seasons(demand_kw, dates, "demand", notices)

    _, pv_kw = _whole_days(traces, traces.pv_kw, notices)
    pv_kw[~(traces.pv_size_kw > 0)] = np.nan
    has_pv = _usable_homes(pv_kw)
    pv_kw = pv_kw[has_pv]
    try:
        if has_pv.any():
            _borrow_seasons(pv_kw, dates, "PV", notices)
    except ProfileError:
        notices.append("The PV readings cover too little of the year to be used.")
        has_pv[:], pv_kw = False, pv_kw[:0]
    if has_pv.any() and (kept & ~has_pv).any():
        notices.append(
            f"{(kept & ~has_pv).sum()} of {kept.sum()} homes have too little PV data or none. "
            f"Every synthetic home has PV, modelled on the {has_pv.sum()} with enough."
        )
    sizes_kw = traces.pv_size_kw[has_pv].astype(np.float64)
    return MeteredDays(dates, demand_kw, pv_kw, sizes_kw, mean_kw[has_pv], tuple(notices), lender)


def _whole_days(
    traces: Traces, power_kw: NDArray[np.float32], notices: list[str]
) -> tuple[Dates, NDArray[np.float32]]:
    """Half-hourly means by day, with short gaps filled and days with longer ones blanked."""
    step_s = round(traces.step_hours * 3600)
    if step_s > 3600 or (1800 % step_s and step_s != 3600):
        raise ProfileError(
            f"The synthesiser needs readings every hour, every half hour or at a step that divides "
            f"it, not every {step_s / 60:g} minutes. Read the meters with a step of 30 minutes."
        )
    first, last = traces.time[[0, -1]].astype("datetime64[D]")
    dates = np.arange(first, max(last + 1, first + DAYS))
    repeat, pooled = max(step_s // 1800, 1), max(1800 // step_s, 1)
    start = int((traces.time[0] - first) / np.timedelta64(min(step_s, 1800), "s"))
    days = np.empty((len(power_kw), len(dates), STEPS), np.float32)
    faulty = np.zeros(len(power_kw), np.int64)
    for home, readings in enumerate(power_kw):
        fine = np.full(len(dates) * STEPS * pooled, np.nan, np.float32)
        readings = np.repeat(readings, repeat)[: len(fine) - start]
        fine[start : start + len(readings)] = np.where(np.isfinite(readings), readings, np.nan)
        series = np.maximum(fine.reshape(-1, pooled).mean(axis=1), 0)
        if (series > _SUSPECT_KW).any():
            faulty[home] = _blank_spikes(series, traces.homes[home])
        missing = np.isnan(series)
        if missing.any() and not missing.all():
            series[missing] = np.interp(
                np.flatnonzero(missing), np.flatnonzero(~missing), series[~missing]
            )
        days[home] = series.reshape(-1, STEPS)
        days[home, missing.reshape(-1, STEPS).sum(axis=1) > _MOST_STEPS_FILLED] = np.nan
    if faulty.any():
        notices.append(
            f"Readings far beyond their home's usual highest are taken as faults and left out: "
            f"{faulty.sum()}, in homes {_some_names(traces, faulty > 0)}."
        )
    return dates, days


def _blank_spikes(series_kw: NDArray[np.float32], home: str) -> int:
    high_kw = np.nanquantile(series_kw, 0.999)
    if high_kw > _IMPOSSIBLE_KW:
        raise ProfileError(
            f"Home {home} often reads {high_kw:,.0f} kW, which no home does. "
            "Check the unit of its readings (--unit), or leave it out."
        )
    spikes = series_kw > max(_SUSPECT_KW, 5 * float(high_kw))
    series_kw[spikes] = np.nan
    return int(spikes.sum())


def _usable_homes(power_kw: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Blank the days that too few homes saw to show their weather, and say which homes remain."""
    present = known_days(power_kw).sum(axis=0)
    if present.any():
        power_kw[:, present < np.median(np.repeat(present, present)) / 4] = np.nan
    return np.asarray((power_kw > 0).any(axis=2).sum(axis=1) >= FEWEST_DAYS)


def _borrow_seasons(
    power_kw: NDArray[np.float32], dates: Dates, what: str, notices: list[str]
) -> NDArray[np.intp]:
    """Fill each day of the year that was never read from a day of about the same length.

    Returns:
        The day whose readings each day holds.
    """
    lender = np.arange(len(dates))
    read = np.flatnonzero(known_days(power_kw).any(axis=0))
    season, weekend = day_of_year(dates), is_weekend(dates)
    # Not all 365 numbers: a year that starts after a leap day skips one.
    missing = np.setdiff1d(season, season[read])
    if not len(missing):
        return lender
    distance = np.minimum(
        days_apart(missing[:, None], season[read]),
        days_apart(2 * _SOLSTICE - missing[:, None], season[read]),
    )
    if distance.min(axis=1).max() > FURTHEST_LOAN_DAYS:
        furthest = DATES[missing[distance.min(axis=1).argmax()]].item()
        raise ProfileError(
            f"The {what} readings cover {DAYS - len(missing)} days of the year "
            f"({dates[read[0]]} to {dates[read[-1]]}), and none is like {furthest:%B}, so the "
            "yearly peak cannot be known. Give readings that reach from midwinter to midsummer, "
            "or give none to use the built-in Sydney model."
        )
    loans = np.zeros(len(read))
    for day, apart in zip(missing, distance, strict=True):
        candidates = np.flatnonzero(season == day)
        target = candidates[np.abs(candidates - np.median(read)).argmin()]
        # A week's penalty for each loan spreads them over several days.
        source = np.argmin(apart + 7 * loans + DAYS * (weekend[read] != weekend[target]))
        loans[source] += 1
        power_kw[:, target] = power_kw[:, read[source]]
        lender[target] = read[source]
    notices.append(
        f"The {what} readings miss {len(missing)} of the year's {DAYS} days. Those borrow from "
        "days of about the same length, so any extreme weather of their own is missed."
    )
    return lender


def _some_names(traces: Traces, chosen: NDArray[np.bool_]) -> str:
    return first_few((traces.homes[home] for home in np.flatnonzero(chosen)), 5)
