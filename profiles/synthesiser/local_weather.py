"""The weather of a model that was fitted with weather files, and how its homes follow it.

The generator gives temperatures and sun, and the response turns those into a large group's demand.
Each day then takes the class of day nearest to that demand, and the shared score that closes the
gap. So the Dirichlet and Markov model still decides what each home does.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from profiles.errors import ProfileError
from profiles.synthesiser.compiling import kernel
from profiles.synthesiser.day_classes import (
    CLASSES,
    CLASSES_A_MONTH,
    ORDINARY_TIERS,
    RARE_TIERS,
    scores_by_month,
)
from profiles.synthesiser.demand import KNOTS, DemandModel
from profiles.synthesiser.response import Days, Response, temperatures_around
from profiles.synthesiser.temperatures import SEASON, YEAR, Temperatures, record_scores
from profiles.synthesiser.year import (
    DAYS,
    MONTH,
    MONTHS,
    STEPS,
    WEEKDAY,
    Dates,
    day_of_year,
    month_of,
    summer_time_hours,
    weekday_of,
)
from profiles.weather import WeatherRecord

Floats = NDArray[np.float64]

_SHIFTS = np.linspace(-1.5, 1.5, 13)
# A class from another month is taken only if its mean square distance is less by this much, in
# logarithms, for each month that it is away. So a hot day in spring can be like one in summer.
_A_MONTH_AWAY = 0.01


@dataclass(frozen=True, eq=False)
class LocalWeather:
    """What weather files add to a household model.

    Attributes:
        gain: With `contrast`, makes up for what sampling takes from, or adds to, the response.
        contrast: The exponent on the response over its mean.
        warming_c: Added to every temperature that is drawn.
    """

    temperatures: Temperatures
    response: Response
    gain: float = 1.0
    contrast: float = 1.0
    warming_c: float = 0.0

    def draw_days(self, timezone: str | None, rng: np.random.Generator) -> tuple[Floats, Days]:
        """A synthetic year's highs and lows, shape (day, 2), and all that its demand follows."""
        days_c, sun = self.temperatures.draw(rng)
        days_c = days_c + self.warming_c
        around_c, summer_time = temperatures_around(days_c)[YEAR], summer_time_hours(timezone)
        return days_c[YEAR], Days(around_c, sun[YEAR], SEASON[YEAR], WEEKDAY, summer_time)

    def recorded_days(
        self,
        record: WeatherRecord,
        first: np.datetime64,
        timezone: str | None,
        rng: np.random.Generator,
    ) -> tuple[Floats, Days]:
        """The same for a real year, with each day at its date's place in the synthetic calendar."""
        dates = np.arange(first, first + DAYS + 1)
        dates = dates[(month_of(dates) != 1) | (day_of_year(dates) != 59)][:DAYS]
        dates = dates[np.lexsort((dates - dates.astype("datetime64[M]"), month_of(dates)))]
        days = days_of(record, dates, recorded_sun(record), timezone)
        if (missing := np.isnan(days.around_c[:, 0])).any():
            raise ProfileError(
                f"The weather misses {missing.sum()} of the 365 days from {first}. "
                f"It covers {record.span}."
            )
        scores = np.nan_to_num(record_scores(record))
        drawn = self.temperatures.draw_sun(scores, day_of_year(record.dates), rng)
        sun = np.where(np.isnan(days.sun), record.on(drawn, dates), days.sun)
        return days.around_c[:, :2], days._replace(sun=sun)

    def aim_kw(self, group_kw: Floats) -> Floats:
        """What the classes of day must give, for the homes to have this mean demand."""
        mean_kw = self.response.least_kw.mean()
        return self.gain * mean_kw * (group_kw / mean_kw) ** self.contrast


def recorded_sun(record: WeatherRecord) -> Floats:
    """Normal scores for the radiation of a record's days or, without that, their sunshine."""
    month, season = month_of(record.dates), day_of_year(record.dates)
    scores = []
    for values in (record.radiation_kwh_per_m2, record.sunshine_hours):
        # Against the season's own mean, which changes fast within a month.
        known, kernel_days = ~np.isnan(values), np.hanning(31)
        sums = (np.bincount(season[known], weights, DAYS) for weights in (values[known], None))
        total, count = (
            np.convolve(np.tile(one, 3), kernel_days, "same")[DAYS:-DAYS] for one in sums
        )
        usual = np.maximum(total / np.maximum(count, 1e-9), 1e-3)
        scores.append(scores_by_month(values / usual[season], month))
    return np.where(np.isnan(scores[0]), scores[1], scores[0])


def days_of(record: WeatherRecord, dates: Dates, sun: Floats, timezone: str | None) -> Days:
    """Some dates' weather, NaN where the record has none. `sun` is for the record's own days."""
    around_c = temperatures_around(np.column_stack([record.max_c, record.min_c]))
    return Days(
        record.on(around_c, dates),
        record.on(sun, dates),
        day_of_year(dates),
        weekday_of(dates),
        summer_time_hours(timezone, dates),
    )


class ClassMeans:
    """A large group's mean demand in each class of day, at each shared score."""

    def __init__(self, demand: DemandModel) -> None:
        spread = np.sqrt(np.maximum(1 - (demand.activities**2).sum(axis=0), 0.1))
        edges = np.r_[-np.inf, (KNOTS[1:] + KNOTS[:-1]) / 2, np.inf]
        shares = np.diff(ndtr((edges - _SHIFTS[:, None]) / spread[:, None, None]))
        quantiles_kw = demand.group_quantiles_kw.transpose(1, 0, 2)
        means_kw = (quantiles_kw @ shares.transpose(0, 2, 1)).transpose(1, 0, 2)
        self._log_kw = np.log(np.ascontiguousarray(means_kw) + 1e-4 * (1 + np.arange(len(_SHIFTS))))
        month, tier = np.divmod(np.arange(CLASSES), CLASSES_A_MONTH)
        away = np.abs((month - np.arange(MONTHS)[:, None] + 6) % MONTHS - 6)
        is_rare, is_weekend = tier < RARE_TIERS, tier >= RARE_TIERS + ORDINARY_TIERS
        suits = is_rare | ((is_weekend == np.array([[False], [True]]))[:, None] & (away == 0))
        self._penalty = np.where(suits, _A_MONTH_AWAY * away, np.inf)

    def nearest(
        self, group_kw: Floats, weekend: NDArray[np.bool_]
    ) -> tuple[NDArray[np.int64], NDArray[np.float32]]:
        """Each day's class, and the shared scores that give it this demand, shape (day, step)."""
        log_kw, usual = np.log(group_kw), self._log_kw[:, :, len(_SHIFTS) // 2]
        distance = ((usual**2).sum(axis=1) - 2 * log_kw @ usual.T) / STEPS
        day_class = (distance + self._penalty[weekend.astype(np.intp), MONTH]).argmin(axis=1)
        return day_class, _shifts(self._log_kw, day_class, log_kw)


@kernel
def _shifts(table: Floats, day_class: NDArray[np.int64], log_kw: Floats) -> NDArray[np.float32]:
    shifts = np.empty((len(day_class), STEPS), np.float32)
    for day in range(len(day_class)):
        for step in range(STEPS):
            row, wanted, knot = table[day_class[day], step], log_kw[day, step], 0
            for inner in range(1, len(_SHIFTS) - 1):
                knot += row[inner] < wanted
            part = min(max((wanted - row[knot]) / (row[knot + 1] - row[knot]), 0), 1)
            shifts[day, step] = _SHIFTS[knot] + part * (_SHIFTS[1] - _SHIFTS[0])
    return shifts
