"""Electric cars that charge at home.

A session's arrival, stay and energy are quantiles of real sessions', each picked by a normal score.
Part of each score is the driver's own habit, as is how often they plug in.
"""

from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy.special import ndtr, ndtri

from profiles.appliances.appliance import Appliance, Settings, normal_scores
from profiles.synthesiser.compiling import kernel
from profiles.synthesiser.weather import Weather
from profiles.synthesiser.year import DAYS, STEPS, WEEKDAY, summer_time_hours

Floats = NDArray[np.float64]

_KNOTS = np.linspace(-3, 3, 25)
_DAY_STARTS = 5.0  # A session that begins before this hour belongs to the evening before.
_BAND_HOURS, _BANDS = 3, 8
_SESSIONS_A_DAY = 2
_FEWEST_DAYS = 28
_TIMER_HOURS = 8.0
_HABITS, _DAILY = 1, 2


class Charger(Settings):
    """A size of charger."""

    kw: float = Field(gt=0, le=50)
    """Its power, in kW. A home draws it over the phases that it is connected to."""
    share: float = Field(ge=0, le=1)
    """The share of cars that charge at this power."""


class Cars(Appliance):
    """The `[ev]` section: how electric cars charge. A home has at most one."""

    label: ClassVar[str] = "electric cars"

    chargers: tuple[Charger, ...] = Field((Charger(kw=7.4, share=1),), min_length=1)
    """The sizes of charger, each with `kw` and `share`. The shares add up to 1."""
    timer_share: float = Field(0.0, ge=0, le=1)
    """The share of cars that wait for a timer. The rest charge on arrival."""
    timer_start: str = Field("22:00", pattern=r"^([01]?[0-9]|2[0-3]):[0-5][0-9]$")
    """When every timer starts, as "HH:MM" on the wall clock: usually when the tariff's cheap hours
    do. A car that could not finish before it leaves starts sooner."""
    energy_factor: float = Field(1.0, gt=0, le=5)
    """The energy of each session, as a multiple of the fitted drivers', who charged about 2,200 kWh
    a year at home."""

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        if abs((total := sum(charger.share for charger in self.chargers)) - 1) > 1e-6:
            raise ValueError(f"the chargers' shares add up to {total:g}, not 1")
        return self

    def describe(self) -> str:
        """Its settings and the data behind it."""
        sizes = " or ".join(
            f"{one.kw:g} kW" + f" ({one.share:.0%})" * (one.share < 1) for one in self.chargers
        )
        timers = f"{self.timer_share:.0%} wait for a timer at {self.timer_start}"
        return (
            f"Cars charge at {sizes}, and {timers if self.timer_share else 'start on arrival'}. "
            "Their sessions are fitted to 267 Norwegian drivers' (Sørensen and others, 2024)."
        )

    def sample(
        self, seeds: NDArray[np.uint64], weather: Weather, timezone: str | None
    ) -> NDArray[np.float32]:
        """A year's kW, shape (home, step), in standard time."""
        fitted, own = self.statistics(), normal_scores(seeds, _HABITS, 6)
        habits = fitted["habit_means"] + own[:, :4] @ fitted["habit_root"].T
        shares = np.cumsum([charger.share for charger in self.chargers])[:-1]
        charger_kw = np.array([c.kw for c in self.chargers])[
            np.searchsorted(shares, ndtr(own[:, 4]))
        ]
        hour, minute = map(int, self.timer_start.split(":"))
        timer_hour = np.where(ndtr(own[:, 5]) < self.timer_share, hour + minute / 60, np.nan)

        year_seeds = seeds ^ np.uint64(weather.seed)
        daily = np.interp(habits[:, :1], _KNOTS, fitted["sessions_a_day"]) * fitted["week"][WEEKDAY]
        count = (daily + ndtr(normal_scores(year_seeds, _DAILY, DAYS))).astype(np.intp)
        count = np.minimum(count, _SESSIONS_A_DAY).ravel()
        home, day = np.divmod(np.repeat(np.arange(len(count)), count), DAYS)
        number = np.arange(len(day)) - np.repeat(np.cumsum(count) - count, count)
        # Multiplied, so that no session's numbers are those of another's.
        session = (_SESSIONS_A_DAY * day + number + 1).astype(np.uint64) * np.uint64(
            0xD1342543DE82EF95
        )
        own = normal_scores(year_seeds[home] + session, _DAILY + 1, 3)
        scores = habits[home, 1:] + own @ fitted["session_root"].T
        arrival = _quantile(
            fitted["arrival_hour"], (WEEKDAY[day] >= 5).astype(np.intp), scores[:, 0]
        )
        band = _band(arrival)
        stay, energy_kwh = (
            _quantile(fitted[name], band, scores[:, column])
            for column, name in enumerate(("stay_hours", "energy_kwh"), 1)
        )
        hours = np.minimum(self.energy_factor * energy_kwh / charger_kw[home], stay)
        wait = (timer_hour[home] - arrival) % 24
        wait = np.where(wait <= 24 - _TIMER_HOURS, np.minimum(wait, stay - hours), 0)
        start = 24 * day + arrival + wait - summer_time_hours(timezone)[day]
        order, power_kw = (
            np.lexsort((start, home)),
            np.zeros((len(seeds), DAYS * STEPS), np.float32),
        )
        _charge(
            home[order], start[order] * STEPS / 24, hours[order] * STEPS / 24, charger_kw, power_kw
        )
        return power_kw

    @classmethod
    def fit(cls, folder: Path) -> dict[str, Any]:
        """From `norway-ev-sessions.csv`."""
        import pandas as pd

        table = pd.read_csv(folder / "norway-ev-sessions.csv", sep=";", decimal=",").dropna()
        since = pd.to_datetime(table["plugin_time"]) - pd.Timedelta(hours=_DAY_STARTS)
        date, driver = since.dt.normalize(), table["user_id"]
        arrival = ((since - date) / pd.Timedelta(hours=1) + _DAY_STARTS).to_numpy()
        weekday, band = date.dt.dayofweek.to_numpy(), _band(arrival)
        fitted: dict[str, Any] = {"week": 7 * np.bincount(weekday) / len(weekday)}
        scores = pd.DataFrame(index=table.index)
        for name, values, group in (
            ("arrival_hour", pd.Series(arrival, table.index), weekday >= 5),
            ("stay_hours", table["connection_time"], band),
            ("energy_kwh", table["energy_session"], band),
        ):
            groups = values.groupby(group)
            fitted[name] = [np.quantile(part, ndtr(_KNOTS)) for _, part in groups]
            scores[name] = ndtri((groups.rank() - 0.5) / groups.transform("size"))
        days = date.groupby(driver).agg(lambda dates: (dates.max() - dates.min()).days + 1)
        days = days[days >= _FEWEST_DAYS].astype(float)
        rate = (driver.value_counts()[days.index] / days).sort_values()
        # Each driver counts for the days on which they were watched.
        days = days[rate.index]
        rank = (days.cumsum() - days / 2) / days.sum()
        fitted["sessions_a_day"] = np.interp(ndtr(_KNOTS), rank, rate)
        means = scores.groupby(driver).mean()
        habits = np.column_stack([ndtri(rank), means.loc[rate.index]])
        fitted["habit_means"] = np.average(habits, axis=0, weights=days)
        fitted["habit_root"] = np.linalg.cholesky(np.cov(habits.T, aweights=days))
        fitted["session_root"] = np.linalg.cholesky(
            np.cov((scores - means.loc[driver].to_numpy()).T)
        )
        return fitted


def _band(arrival_hour: Floats) -> NDArray[np.intp]:
    return np.minimum((arrival_hour - _DAY_STARTS) // _BAND_HOURS, _BANDS - 1).astype(np.intp)


def _quantile(tables: Floats, row: NDArray[np.intp], scores: Floats) -> Floats:
    position = np.clip((scores - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0]), 0, len(_KNOTS) - 1.001)
    knot = position.astype(np.intp)
    return tables[row, knot] + (position - knot) * (tables[row, knot + 1] - tables[row, knot])


@kernel
def _charge(
    home: NDArray[np.intp], start: Floats, length: Floats, charger_kw: Floats, power_kw: NDArray
) -> None:
    """Add each home's sessions in turn. Times are in steps, and wrap round the year."""
    steps, end = power_kw.shape[1], 0.0
    for at, row in enumerate(home):
        begin = max(start[at], end if at and home[at - 1] == row else 0.0)
        end = begin + length[at]
        for step in range(int(begin), int(end) + 1):
            added_kw = charger_kw[row] * (min(end, step + 1) - max(begin, step))
            power_kw[row, step % steps] = min(
                power_kw[row, step % steps] + added_kw, charger_kw[row]
            )
