"""A fitted household model, and what can be drawn from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from profiles.errors import ProfileError
from profiles.synthesiser import storage
from profiles.synthesiser.day_classes import ranks_by_month
from profiles.synthesiser.demand import DemandModel
from profiles.synthesiser.homes import Homes, draw_homes
from profiles.synthesiser.local_weather import ClassMeans, LocalWeather
from profiles.synthesiser.response import Days
from profiles.synthesiser.solar import SolarModel
from profiles.synthesiser.statistics import HouseholdStatistics
from profiles.synthesiser.temperatures import half_hourly_c
from profiles.synthesiser.weather import Climate, Weather
from profiles.synthesiser.year import DAYS, MONTH, SYNTHETIC_TIME, WEEKEND
from profiles.traces import Traces
from profiles.weather import WeatherRecord

BUILTIN_NAMES = ("sydney", "london")
_BUILTIN = "builtin:"
_MOST_WARMING_C = 6
_YEARS_TO_COUNT = 100
_CANDIDATES_A_STRATUM = 9
_RANDOM_CANDIDATES = 8
_FEWEST_CANDIDATES = 180
_SUBSETS = 500
_MOST_MEAN_PV_KW = 100


@dataclass(frozen=True, eq=False)
class HouseholdModel:
    """Aggregate parameters from which any number of homes and years can be drawn.

    Attributes:
        demand: Clusters, habits and chains of demand.
        solar: The sky, roofs and sizes of PV.
        climate: Spells of heat and sun.
        metered: Statistics of the homes that it was fitted to.
        timezone: The zone whose standard time its traces keep, if known.
        credit: Whose readings it was fitted to.
        notices: What was assumed, dropped or borrowed in fitting.
        weather: Temperatures, and how demand follows them, if it was fitted with weather files.
    """

    demand: DemandModel
    solar: SolarModel
    climate: Climate
    metered: HouseholdStatistics
    timezone: str | None
    credit: str
    notices: tuple[str, ...]
    weather: LocalWeather | None = None

    def __getstate__(self) -> dict[str, object]:
        return storage.stored_fields(self)

    @cached_property
    def _class_means(self) -> ClassMeans:
        return ClassMeans(self.demand)

    @property
    def digest(self) -> str:
        """A hash of the content, which saving and loading keep."""
        return storage.digest(self)

    def save(self, path: Path | str) -> None:
        """Write one safetensors file, for `load_households`."""
        storage.save(self, Path(path), storage.FORMAT if self.weather else 1)

    def warmed(self, warming_c: float) -> "HouseholdModel":
        """The same homes in a climate that is so much warmer than today's, all year round."""
        if warming_c == (self.weather.warming_c if self.weather else 0):
            return self
        if not abs(warming_c) <= _MOST_WARMING_C:
            raise ProfileError(
                f"The warming must be within {_MOST_WARMING_C} °C, not {warming_c:g}."
            )
        return replace(self, weather=replace(self.require_weather("Warming"), warming_c=warming_c))

    def require_weather(self, purpose: str) -> LocalWeather:
        """Its `weather`, or an error that says what needs it."""
        if self.weather is None:
            raise ProfileError(
                f"{purpose} needs air temperatures, and this household model has none. Fit it with "
                "weather files (--weather, or households.weather), or use a built-in model."
            )
        return self.weather

    def describe_weather(self) -> tuple[str, ...]:
        """Where its weather comes from, and how often demand is extrapolated."""
        if self.weather is None:
            return (
                "The household model has no weather files behind it, so its years hold the "
                "extremes of the metered ones and nothing worse.",
            )
        weather, rng = self.weather, np.random.default_rng(0)
        record, years = weather.temperatures, range(_YEARS_TO_COUNT)
        around_c = np.vstack([weather.draw_days(self.timezone, rng)[1].around_c for _ in years])
        hotter, colder = 10 * weather.response.is_extrapolated(around_c).sum(axis=1) / len(years)
        climate = f", at the climate of {record.climate_year}" * bool(record.climate_year)
        climate += f", warmed by {weather.warming_c:g} °C" * bool(weather.warming_c)
        hottest_c, coldest_c = weather.response.metered_c
        return (
            f"Weather follows the record of {record.first_year} to {record.last_year}{climate}.",
            f"The metered days felt like {coldest_c:.0f} to {hottest_c:.0f} °C, as a mean of day "
            f"and night. In ten synthetic years about {hotter:.1f} days are hotter and "
            f"{colder:.1f} colder, and on those demand is extrapolated.",
        )

    def draw_homes(
        self, count: int, rng: np.random.Generator, mean_pv_kw: float | None = None
    ) -> Homes:
        """Homes, each with PV and with habits that hold in every year.

        Args:
            mean_pv_kw: The mean PV size; by default, that of the metered homes.
        """
        self.check_draw(count, mean_pv_kw)
        return draw_homes(self.demand, self.solar, count, rng, mean_pv_kw)

    @staticmethod
    def check_draw(count: int, mean_pv_kw: float | None = None) -> None:
        """Refuse what `draw_homes` would refuse, before time is spent on fitting a model."""
        if count < 1:
            raise ProfileError(f"The number of homes must be at least 1, not {count}.")
        if mean_pv_kw is not None and not 0 < mean_pv_kw <= _MOST_MEAN_PV_KW:
            raise ProfileError(
                f"The mean PV size must be above 0 and at most {_MOST_MEAN_PV_KW} kW, "
                f"not {mean_pv_kw:g}."
            )

    def draw_weather(self, rng: np.random.Generator) -> Weather:
        """One year of shared days."""
        return draw_years(self, 1, rng)[0]

    def recorded_weather(
        self, record: WeatherRecord, first_day: str | np.datetime64, rng: np.random.Generator
    ) -> Weather:
        """The 365 real days from a date, such as "2012-07-01", for homes to live through.

        Each day goes to its own date in the synthetic year, and keeps its real day of the week.
        29 February is left out. Sun that was not recorded is drawn to suit the temperatures.
        """
        weather, first = (
            self.require_weather("A real year"),
            np.datetime64(first_day).astype("M8[D]"),
        )
        days_c, days = weather.recorded_days(record, first, self.timezone, rng)
        return weather_from(self, days_c, days, weather.response.draw_kw(days, rng), rng)

    def spanning_weather(self, count: int, rng: np.random.Generator) -> tuple[Weather, ...]:
        """Equally likely years, in order from mild to extreme.

        Many years are ranked by the peak demand that they would bring to a large group, and cut
        into `count` equal strata. Each stratum gives its median year.
        """
        each = max(_CANDIDATES_A_STRATUM, _FEWEST_CANDIDATES // max(count, 1)) | 1
        return tuple(stratum[each // 2] for stratum in self._strata([each] * count, rng))

    def stratified_weather(
        self, count: int, rng: np.random.Generator, sizes: Sequence[int] | None = None
    ) -> tuple[Weather, ...]:
        """A random year from each of `count` equally likely strata, from mild to extreme.

        A mean over these years is unbiased, and varies less than one over as many free years.
        `spanning_weather` never gives the rarest years, and so understates what they cost.

        Args:
            sizes: For unequal strata, how many ranked years each holds. Weight a mean by them.
        """
        strata = self._strata(sizes or [_RANDOM_CANDIDATES if count > 1 else 1] * count, rng)
        return tuple(stratum[rng.integers(len(stratum))] for stratum in strata)

    def _strata(self, sizes: Sequence[int], rng: np.random.Generator) -> list[list[Weather]]:
        if not sizes:
            raise ProfileError("The number of weather years must be at least 1.")
        years = draw_years(self, sum(sizes), rng)
        order = np.argsort(self.demand.expected_highs_kw(years)[:, 0], kind="stable")
        return [
            [years[year] for year in stratum] for stratum in np.split(order, np.cumsum(sizes)[:-1])
        ]

    def sample(self, homes: Homes, weather: Weather) -> Traces:
        """A year of half-hourly traces. A home's rows do not depend on the other homes."""
        if len(homes) and homes.cluster.max() >= len(self.demand.counts):
            raise ProfileError("These homes were drawn from another household model.")
        seeds = homes.seed ^ np.uint64(weather.seed)
        return Traces(
            homes=tuple(map(str, homes.number)),
            time=SYNTHETIC_TIME.copy(),
            demand_kw=self.demand.sample(homes.cluster, homes.habits, seeds, weather),
            pv_kw=self.solar.sample(homes.pv_size_kw, homes.roofs, ~seeds, weather),
            pv_size_kw=homes.pv_size_kw,
            timezone=self.timezone,
        )


def weather_from(
    model: HouseholdModel, days_c: NDArray, days: Days, group_kw: NDArray, rng: np.random.Generator
) -> Weather:
    """The year with these highs and lows, shape (day, 2), in which homes average `group_kw`."""
    aim_kw = model.require_weather("This").aim_kw(group_kw)
    day_class, activity = model._class_means.nearest(aim_kw, days.weekend)
    (sky,) = model.solar.draw_skies(ndtr(days.sun)[None], rng)
    temperature_c = half_hourly_c(days_c, model.solar.sunrise_hour)
    return Weather(day_class, activity, sky, int(rng.integers(2**63)), temperature_c)


def draw_years(model: HouseholdModel, count: int, rng: np.random.Generator) -> list[Weather]:
    """Years of weather: from the generator or, with none, in runs as long as the metered record.

    Each run holds as many extreme days as the record did, but they fall in its years at random
    and in spells. So some years are mild, and the mean of yearly peaks is not biased.
    """
    if weather := model.weather:
        drawn = (weather.draw_days(model.timezone, rng) for _ in range(count))
        return [
            weather_from(model, days_c, days, weather.response.draw_kw(days, rng), rng)
            for days_c, days in drawn
        ]
    classes = model.demand.classes
    month, weekend = np.tile(MONTH, classes.years), np.tile(WEEKEND, classes.years)
    day_class: list[np.ndarray] = []
    sun_rank: list[np.ndarray] = []
    for _ in range(-(-count // classes.years)):
        heat, sun = model.climate.draw(classes.years, rng)
        day_class.extend(classes.classify(heat, month, weekend).reshape(-1, DAYS))
        sun_rank.extend(ranks_by_month(sun, month).reshape(-1, DAYS))
    skies = model.solar.draw_skies(np.array(sun_rank[:count]), rng)
    return [
        Weather(days, model.demand.draw_activity(ndtri(sun), rng), sky, int(rng.integers(2**63)))
        for days, sun, sky in zip(day_class, sun_rank, skies, strict=False)
    ]


def typical_years(model: HouseholdModel, count: int, rng: np.random.Generator) -> list[Weather]:
    """A few years whose mean peak, 99.9th percentile and sunshine are those of very many."""
    years = draw_years(model, max(_FEWEST_CANDIDATES, count), rng)
    sunshine = [model.solar.group_per_kw(year).sum() for year in years]
    measures = np.column_stack([model.demand.expected_highs_kw(years), sunshine])
    offsets = (measures - measures.mean(axis=0)) / (measures.std(axis=0) + 1e-9)
    subsets = rng.permuted(np.tile(np.arange(len(years)), (_SUBSETS, 1)), axis=1)[:, :count]
    best = subsets[(offsets[subsets].mean(axis=1) ** 2).sum(axis=1).argmin()]
    return [years[year] for year in best]


def load_households(path: Path | str) -> HouseholdModel:
    """Read a model that `HouseholdModel.save` wrote, or "builtin:sydney" or "builtin:london".

    Raises:
        ProfileError: The file is missing, damaged, of another kind or of another version.
    """
    if str(path).startswith(_BUILTIN):
        return builtin_households(str(path).removeprefix(_BUILTIN))
    return storage.load(HouseholdModel, Path(path))


def builtin_households(name: str = "sydney") -> HouseholdModel:
    """A model that comes with Feederworth, with the weather of its city.

    Args:
        name: "sydney", fitted to 40 of Ausgrid's solar homes in 2010–2013, or "london", fitted to
            homes of the Low Carbon London trial in 2013.
    """
    if name.lower() not in BUILTIN_NAMES:
        known = " and ".join(_BUILTIN + name for name in BUILTIN_NAMES)
        raise ProfileError(
            f"{_BUILTIN}{name} is not a built-in household model. There are {known}."
        )
    return load_households(Path(__file__).with_name(f"{name.lower()}.safetensors"))
