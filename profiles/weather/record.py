"""The weather at one place, day by day."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError


@dataclass(frozen=True, eq=False)
class WeatherRecord:
    """Daily weather. Every array has shape (day,), and is NaN where nothing was recorded.

    Attributes:
        dates: Consecutive.
        max_c: The day's highest air temperature.
        min_c: Its lowest.
        radiation_kwh_per_m2: The day's sunlight on level ground.
        sunshine_hours: Of bright sun.
        site: Degrees north and east, if a file gave them.
        notices: What was assumed, filled or dropped in reading.
    """

    dates: NDArray[np.datetime64]
    max_c: NDArray[np.float64]
    min_c: NDArray[np.float64]
    radiation_kwh_per_m2: NDArray[np.float64]
    sunshine_hours: NDArray[np.float64]
    site: tuple[float, float] | None = None
    notices: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        dates = np.asarray(self.dates, "datetime64[D]")
        if dates.ndim != 1 or not len(dates) or (np.diff(dates).astype(int) != 1).any():
            raise ProfileError("A weather record needs one or more dates, a day apart.")
        object.__setattr__(self, "dates", dates)
        for name in ("max_c", "min_c", "radiation_kwh_per_m2", "sunshine_hours"):
            values = np.asarray(getattr(self, name), np.float64)
            if values.shape != dates.shape:
                raise ProfileError(f"{name} needs a value, or NaN, for each of the dates.")
            object.__setattr__(self, name, values)

    @property
    def is_known(self) -> NDArray[np.bool_]:
        """Whether a day has both temperatures. Shape (day,)."""
        return ~np.isnan(self.max_c + self.min_c)

    @property
    def span(self) -> str:
        """The first and last dates with temperatures, for messages."""
        known = self.dates[self.is_known]
        return f"{known[0]} to {known[-1]}" if len(known) else "no day"

    def on(self, values: NDArray[np.float64], dates: NDArray[np.datetime64]) -> NDArray[np.float64]:
        """Some values for each of its days, at other dates. NaN outside the record."""
        day = (dates - self.dates[0]).astype(np.int64)
        inside = (day >= 0) & (day < len(self.dates))
        found = np.full((*dates.shape, *values.shape[1:]), np.nan)
        found[inside] = values[day[inside]]
        return found
