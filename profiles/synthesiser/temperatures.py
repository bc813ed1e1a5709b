"""A generator of daily air temperatures and sunniness, fitted to a long record.

A day's highest and lowest temperature are the season's usual ones, at today's climate, plus
anomalies. Each anomaly is a quantile of that month's, picked by a normal score. The scores follow
a vector autoregression, as in Richardson (1981), which gives spells of heat and cold.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.special import ndtr

from profiles.synthesiser.compiling import kernel
from profiles.synthesiser.day_classes import scores_by_month
from profiles.synthesiser.storage import check_shapes
from profiles.synthesiser.year import (
    DATES,
    DAYS,
    MONTH,
    MONTHS,
    STEPS,
    Dates,
    day_of_year,
    days_apart,
    month_of,
)
from profiles.weather import WeatherRecord

Floats = NDArray[np.float64]

LEAD_DAYS = 14
"""A year is drawn with so many days before it, and one after: homes feel the days around them."""
SEASON = np.arange(-LEAD_DAYS, DAYS + 1) % DAYS
YEAR = slice(LEAD_DAYS, -1)

_KNOTS = np.linspace(-4.5, 4.5, 37)
_LAGS, _SUN_TERMS = 8, 21
AMPLE_YEARS, _TREND_YEARS, _MOST_CARRIED_YEARS = 10, 45, 10
_BEYOND_RECORD_C = 2.0
_MOST_SUN_SCORE = 1.8  # Sun is not extrapolated from rarer temperatures.
_WARM_UP_DAYS = 30
_WARMEST_HOUR = 14.5


@dataclass(frozen=True, eq=False)
class Temperatures:
    """Aggregate parameters of the weather. The last axis of 2 is the day's highest and lowest.

    Attributes:
        usual_c: Shape (day, 2). At today's climate.
        anomalies_c: Shape (month, 2, knot).
        persistence: Shape (month, 2, lag, 2). Today's scores from those of the days before.
        shocks: Shape (month, 2, 2). A square root of the covariance of what that leaves.
        sun_weights: Shape (term,). A day's normal score for sun, from `_sun_terms`.
        sun_noise: Shape (month,). The standard deviation of the rest of that score.
        sun_spell: The correlation of that rest from one day to the next.
        first_year: Of the record.
        last_year: Of the record.
        climate_year: The year to which its warming trend was carried, or 0 if it has none.
    """

    usual_c: Floats
    anomalies_c: Floats
    persistence: Floats
    shocks: Floats
    sun_weights: Floats
    sun_noise: Floats
    sun_spell: float
    first_year: int
    last_year: int
    climate_year: int

    def __post_init__(self) -> None:
        check_shapes(
            self,
            usual_c=(DAYS, 2),
            anomalies_c=(MONTHS, 2, len(_KNOTS)),
            persistence=(MONTHS, 2, _LAGS, 2),
            shocks=(MONTHS, 2, 2),
            sun_weights=(_SUN_TERMS,),
            sun_noise=(MONTHS,),
        )

    def draw(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """One year's days of `SEASON`: temperatures, shape (day, 2), and scores for sun, (day,)."""
        month = MONTH[np.arange(-LEAD_DAYS - _WARM_UP_DAYS, DAYS + 1) % DAYS]
        scores = rng.standard_normal((len(month), 2))
        _persist(self.persistence, self.shocks, month, scores)
        scores, month = scores[_WARM_UP_DAYS:], month[_WARM_UP_DAYS:]
        position = np.interp(scores, _KNOTS, np.arange(len(_KNOTS))).clip(max=len(_KNOTS) - 1.001)
        knot, at = position.astype(np.intp), (month[:, None], np.arange(2))
        below, above = self.anomalies_c[*at, knot], self.anomalies_c[*at, knot + 1]
        days_c = self.usual_c[SEASON] + below + (position - knot) * (above - below)
        return np.sort(days_c)[:, ::-1], self.draw_sun(scores, SEASON, rng)

    def draw_sun(self, scores: Floats, season: NDArray, rng: np.random.Generator) -> Floats:
        """Scores for sun on consecutive days with these scores for temperature."""
        noise = rng.standard_normal(len(scores))
        noise[1:] *= np.sqrt(1 - self.sun_spell**2)
        noise = lfilter([1], [1, -self.sun_spell], noise) * self.sun_noise[MONTH[season]]
        return _sun_terms(scores, season) @ self.sun_weights + noise


@kernel
def _persist(persistence: Floats, shocks: Floats, month: NDArray, scores: Floats) -> None:
    """Turn independent normal numbers, shape (day, 2), into the autoregression's scores."""
    for day in range(len(scores)):
        first, second = scores[day]
        for side in range(2):
            total = shocks[month[day], side, 0] * first + shocks[month[day], side, 1] * second
            for lag in range(min(_LAGS, day)):
                weights, earlier = persistence[month[day], side, lag], scores[day - 1 - lag]
                total += weights[0] * earlier[0] + weights[1] * earlier[1]
            scores[day, side] = total


def half_hourly_c(days_c: Floats, sunrise_hour: Floats) -> NDArray[np.float32]:
    """Air temperature that is lowest at sunrise and highest at 14:30, with half cosines between.

    Args:
        days_c: Each day's highest and lowest, shape (day, 2).
        sunrise_hour: Shape (day,).

    Returns:
        Shape (day, step).
    """
    midnight = 24 * np.arange(len(days_c))
    turns = np.column_stack([midnight + sunrise_hour, midnight + _WARMEST_HOUR]).ravel()
    hours, count = (np.arange(len(days_c) * STEPS) + 0.5) * 24 / STEPS, np.arange(len(turns))
    part, turn = np.modf(np.interp(hours, turns, count))
    eased = turn + (1 - np.cos(np.pi * part)) / 2
    return np.interp(eased, count, days_c[:, ::-1].ravel()).reshape(-1, STEPS).astype(np.float32)


def fit_temperatures(record: WeatherRecord, sun: Floats) -> Temperatures:
    """Fit to a record that covers every month.

    Args:
        sun: Normal scores for each of its days, NaN where unknown. Shape (day,).
    """
    known, season = record.is_known, day_of_year(record.dates)
    usual_c, anomalies_c, climate_year = _remove_climate(record)
    is_ample = known.sum() >= AMPLE_YEARS * DAYS
    quantiles_c, persistence, shocks = [], [], []
    scores = _scores(anomalies_c, record.dates)
    earlier = np.stack([np.roll(scores, lag, axis=0) for lag in range(1, _LAGS + 1)], axis=1)
    earlier[:_LAGS] = np.nan
    earlier = earlier.reshape(len(scores), -1)
    whole = known & ~np.isnan(earlier).any(axis=1)
    for month in range(MONTHS):
        apart = days_apart(season, int(np.median(np.flatnonzero(month == MONTH))))
        near = anomalies_c[known & (apart <= (20 if is_ample else 45))]
        quantiles_c.append([_quantiles(values) for values in near.T])
        rows = whole & (apart <= (45 if is_ample else DAYS))
        weights = _ridge(earlier[rows], scores[rows], 10)
        persistence.append(weights.T.reshape(2, _LAGS, 2))
        left = scores[rows] - earlier[rows] @ weights
        shocks.append(np.linalg.cholesky(np.cov(left.T) + 1e-6 * np.eye(2)))
    years = record.dates[known][[0, -1]].astype("datetime64[Y]").astype(int) + 1970
    return Temperatures(
        usual_c,
        np.array(quantiles_c),
        np.array(persistence),
        np.array(shocks),
        *_fit_sun(scores, sun, season),
        int(years[0]),
        int(years[1]),
        climate_year,
    )


def record_scores(record: WeatherRecord) -> Floats:
    """The normal scores of a record's own temperatures, shape (day, 2). NaN where unknown."""
    return _scores(_remove_climate(record)[1], record.dates)


def _scores(anomalies_c: Floats, dates: Dates) -> Floats:
    return np.column_stack([scores_by_month(values, month_of(dates)) for values in anomalies_c.T])


def _remove_climate(record: WeatherRecord) -> tuple[Floats, Floats, int]:
    """Today's usual temperatures, each day's departure from those of its own time, and "today".

    The trend is straight within each span of 45 years, counted back from the record's end.
    """
    known, year = record.is_known, record.dates.astype(float) / 365.25 + 1970
    first, last = year[known][[0, -1]]
    has_trend = known.sum() >= 2 * AMPLE_YEARS * DAYS
    bends = np.arange(last - _TREND_YEARS, first + _TREND_YEARS / 2, -_TREND_YEARS)
    ours = DATES[0].item().year + 0.5
    today = float(np.clip(ours, last, last + _MOST_CARRIED_YEARS))

    def terms(season: NDArray, year: Floats) -> Floats:
        angle = 2 * np.pi * season / DAYS
        harmonics = (1, 2, 3) if known.sum() >= AMPLE_YEARS * DAYS else (1, 2)
        columns = [np.ones(len(year)), *(f(n * angle) for n in harmonics for f in (np.cos, np.sin))]
        trend = [year - last, *(np.minimum(year - bend, 0) for bend in bends)]
        return np.column_stack(columns + trend * bool(has_trend))

    days_c = np.where(known[:, None], np.column_stack([record.max_c, record.min_c]), np.nan)
    design = terms(day_of_year(record.dates), year)
    weights = _ridge(design[known], days_c[known], 1e-6)
    usual_c = terms(np.arange(DAYS), np.full(DAYS, today)) @ weights
    return usual_c, days_c - design @ weights, int(today) if has_trend else 0


def _quantiles(values: Floats) -> Floats:
    """At `_KNOTS`. Beyond the rarest that the sample shows well, each tail goes straight on."""
    reach = max(_KNOTS[ndtr(-_KNOTS) * len(values) >= 3].max(initial=0), 1)
    inner = np.quantile(values, ndtr(_KNOTS.clip(-reach, reach)))
    low, lower, higher, high = np.quantile(values, ndtr([-reach, 1 - reach, reach - 1, reach]))
    tails = (_KNOTS + reach).clip(max=0) * (lower - low) + (_KNOTS - reach).clip(0) * (
        high - higher
    )
    return (inner + tails).clip(values.min() - _BEYOND_RECORD_C, values.max() + _BEYOND_RECORD_C)


def _sun_terms(scores: Floats, season: NDArray) -> Floats:
    """A clear day is warm and a clear night cold, by amounts that change with the season."""
    day, night = scores.clip(-_MOST_SUN_SCORE, _MOST_SUN_SCORE).T
    next_night = np.roll(night, -1)
    # A warm night means cloud on most days, but not in a heatwave.
    extremes = np.maximum(day - 1, 0), np.maximum(np.minimum(day, next_night) - 0.5, 0)
    terms = np.column_stack([np.ones(len(day)), day, night, next_night, np.roll(day, 1), *extremes])
    angle = 2 * np.pi * season[:, None] / DAYS
    return np.hstack([terms, terms * np.cos(angle), terms * np.sin(angle)])


def _fit_sun(scores: Floats, sun: Floats, season: NDArray) -> tuple[Floats, Floats, float]:
    terms = _sun_terms(scores, season)
    warm = ~np.isnan(terms).any(axis=1)
    both = warm & ~np.isnan(sun)
    weights = _ridge(terms[both], sun[both], 5)
    explained = np.where(warm, np.nan_to_num(terms) @ weights, np.nan)
    left = np.nan_to_num(sun - explained)
    variance = [np.mean(explained[warm & (MONTH[season] == m)] ** 2) for m in range(MONTHS)]
    spell = left[1:] @ left[:-1] / (left @ left + 1e-9)
    return weights, np.sqrt(np.clip(1 - np.array(variance), 0.05, 1)), float(spell)


def _ridge(design: Floats, values: Floats, penalty: float) -> NDArray:
    gram = design.T @ design + penalty * np.eye(design.shape[1])
    return np.linalg.solve(gram, design.T @ values)
