"""Time-of-use and feed-in tariffs, their prices step by step, and bills."""

import datetime
import re
from dataclasses import dataclass
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, field_validator, model_validator

from hem.errors import HemError
from hem.settings import Settings

Day = Literal["weekdays", "weekends", "mon", "tue", "wed", "thu", "fri", "sat", "sun"]

_WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_NUMBERS = {
    "weekdays": (0, 1, 2, 3, 4),
    "weekends": (5, 6),
    **{name[:3]: (number,) for number, name in enumerate(_WEEK)},
}
_DAY_SPELLINGS = {"weekday": "weekdays", "weekend": "weekends", **{day: day[:3] for day in _WEEK}}
_MINUTES_A_DAY = 1440


@dataclass(frozen=True, eq=False)
class Prices:
    """What a kWh costs and earns in each step.

    Attributes:
        time: Shape (step,). Evenly spaced interval starts, in local standard time.
        import_price: Shape (step,).
        export_price: Shape (step,). Negative where exporting costs money.
        timezone: The zone whose wall clock the tariff's hours followed, if any.
        grid_charging: Whether a battery may charge with more than the home's surplus PV.
    """

    time: NDArray[np.datetime64]
    import_price: NDArray[np.float64]
    export_price: NDArray[np.float64]
    timezone: str | None = None
    grid_charging: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", _checked_time(self.time))
        for name in ("import_price", "export_price"):
            price = np.array(getattr(self, name), np.float64)
            if price.shape != self.time.shape or not np.isfinite(price).all():
                raise HemError(f"{name} needs a number for each of the {len(self.time)} steps.")
            object.__setattr__(self, name, price)
        if self.import_price.min() < 0:
            when = self.time[self.import_price.argmin()]
            raise HemError(f"import_price is negative at {when}. Only export prices may be.")

    @property
    def step_hours(self) -> float:
        """The length of a step."""
        return float((self.time[1] - self.time[0]) / np.timedelta64(1, "h"))

    def during(self, steps: slice) -> "Prices":
        """The prices of a run of steps."""
        return Prices(
            self.time[steps],
            self.import_price[steps],
            self.export_price[steps],
            self.timezone,
            self.grid_charging,
        )


class Period(Settings):
    """Hours with prices of their own."""

    start: str = Field("00:00", alias="from")
    """When the period starts, as "HH:MM" on the wall clock."""
    end: str = Field("24:00", alias="to")
    """When it ends; a time before `from` runs over midnight."""
    days: tuple[Day, ...] | None = Field(None, min_length=1, examples=[["weekdays"]])
    """The days on which these hours count: "weekdays", "weekends", or "mon" to "sun"; by default,
    all."""
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] | None = Field(
        None, min_length=1, examples=[[11, 12, 1, 2, 3]]
    )
    """The months in which they count, each listed, from 1 to 12; by default, all."""
    import_price: float | None = Field(None, ge=0, examples=[0.55])
    """The price of a kWh from the grid; by default, unchanged."""
    export_price: float | None = Field(None, examples=[-0.02])
    """What a kWh sent to the grid earns, negative for a charge; by default, unchanged."""

    @field_validator("start", "end", mode="before")
    @classmethod
    def _read_time(cls, time: object) -> str:
        text = time.isoformat() if isinstance(time, datetime.time) else str(time).strip()
        match = re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(:00)?", text)
        if not match or (int(match[1]), int(match[2])) > (24, 0):
            raise ValueError(f'{text!r} is not a time of day; write "00:00" to "24:00"')
        return f"{int(match[1]):02}:{match[2]}"

    @field_validator("days", mode="before")
    @classmethod
    def _read_days(cls, days: object) -> object:
        if not isinstance(days, str | list | tuple):
            return days
        names = [str(day).strip().lower() for day in ([days] if isinstance(days, str) else days)]
        return tuple(_DAY_SPELLINGS.get(name, name) for name in names)

    @model_validator(mode="after")
    def _check_meaning(self) -> Self:
        if self.import_price is None and self.export_price is None:
            raise ValueError("a period needs an import_price, an export_price or both")
        if self.start == self.end != "00:00" or (self.start, self.end) == ("24:00", "00:00"):
            raise ValueError(
                f"from {self.start} to {self.end} is no time; for whole days, leave both out"
            )
        return self

    def covers(self) -> NDArray[np.bool_]:
        """Whether the period applies. Shape (month, day of the week, minute of the day)."""
        start, end = (int(time[:2]) * 60 + int(time[3:]) for time in (self.start, self.end))
        minute = np.arange(_MINUTES_A_DAY)
        begun, not_over = minute >= start, minute < end
        hours = begun & not_over if start < end else begun | not_over
        numbers = [number for day in self.days or _DAY_NUMBERS for number in _DAY_NUMBERS[day]]
        days = np.isin(np.arange(7), numbers)
        months = np.isin(np.arange(1, 13), self.months or range(1, 13))
        return months[:, None, None] & days[:, None] & hours


class Tariff(Settings):
    """What a home pays and earns for a kWh."""

    import_price: float = Field(0.15, ge=0)
    """The price of a kWh from the grid, outside the periods."""
    export_price: float = 0.08
    """What a kWh sent to the grid earns outside the periods, negative for a charge."""
    periods: tuple[Period, ...] = (
        Period(start="07:00", end="22:00", import_price=0.25),
        Period(start="14:00", end="20:00", import_price=0.55),
    )
    """Hours with other prices, each with `from`, `to` and optional `days` and `months`; a later
    period overrides an earlier one, and [] gives a flat tariff."""
    grid_charging: bool = True
    """Whether batteries may charge from the grid, and not only from surplus PV."""

    def prices(self, time: ArrayLike, timezone: str | None = None) -> Prices:
        """The mean prices over each step.

        Args:
            time: Shape (step,). Evenly spaced interval starts, in local standard time.
            timezone: Periods follow this zone's wall clock; with none, they follow `time`.
        """
        starts = _checked_time(time)
        step_minutes = (starts[1] - starts[0]) // np.timedelta64(1, "m")
        wall = _wall_clock(starts, timezone).astype("datetime64[m]")
        day, minute = np.divmod(
            wall.astype(np.int64)[:, None] + np.arange(step_minutes), _MINUTES_A_DAY
        )
        dates = np.arange(day.min(), day.max() + 1).astype("datetime64[D]")
        month = (dates.astype("datetime64[M]").astype(np.int64) % 12)[day - day.min()]
        weekday = (day + 3) % 7  # day 0 was a Thursday
        # Rounding makes the mean of equal prices that very price, so that ties stay ties.
        bought, sold = (table[month, weekday, minute].mean(1).round(12) for table in self.table())
        return Prices(starts, bought, sold, timezone, self.grid_charging)

    def table(self) -> NDArray[np.float64]:
        """Import and export prices. Shape (2, month, day of the week, minute of the day)."""
        table = np.empty((2, 12, 7, _MINUTES_A_DAY))
        table[0], table[1] = self.import_price, self.export_price
        for period in self.periods:
            for side, price in enumerate((period.import_price, period.export_price)):
                if price is not None:
                    table[side, period.covers()] = price
        return table


def bill(grid_kw: ArrayLike, prices: Prices) -> NDArray[np.float64]:
    """What each home pays over all the steps, less what it earns.

    Args:
        grid_kw: Shape (home, step). Positive when importing.
        prices: For a kWh in each step, as from `Tariff.prices`.

    Returns:
        In the money of the prices, shape (home,).

    Examples:
        >>> import numpy as np
        >>> import hem
        >>> hours = np.array(["2025-01-01T12:00", "2025-01-01T13:00"], "datetime64[m]")
        >>> prices = hem.Tariff(import_price=0.30, export_price=0.10, periods=()).prices(hours)
        >>> hem.bill([[2, -1]], prices).round(2).tolist()  # buy 2 kWh, and then sell 1
        [0.5]
    """
    grid_kw = np.asarray(grid_kw)
    if grid_kw.ndim != 2 or grid_kw.shape[1] != len(prices.time):
        raise HemError(f"grid_kw needs shape (home, {len(prices.time)}), not {grid_kw.shape}.")
    return prices.step_hours * np.array(
        [(np.where(kw > 0, prices.import_price, prices.export_price) * kw).sum() for kw in grid_kw]
    )


def _checked_time(time: ArrayLike) -> NDArray[np.datetime64]:
    starts = np.asarray(time, "datetime64[s]")
    seconds = np.diff(starts.ravel()).astype(np.int64)
    if starts.ndim != 1 or not len(seconds) or seconds[0] <= 0 or (seconds != seconds[0]).any():
        raise HemError("Prices need two or more times, rising in equal steps.")
    if seconds[0] % 60:
        raise HemError(f"A step of {seconds[0]} seconds is not a whole number of minutes.")
    return starts


def _wall_clock(time: NDArray[np.datetime64], timezone: str | None) -> NDArray[np.datetime64]:
    """What the clocks in `timezone` show at each local standard time. Both have shape (step,)."""
    if timezone is None:
        return time
    try:
        zone = ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise HemError(
            f"{timezone!r} is not a time zone. Give an IANA name such as Australia/Sydney."
        ) from None
    # Only the days on which the clocks change need asking about step by step.
    days = time.astype("datetime64[D]")
    at_midnight = _shifts(np.arange(days.min(), days.max() + 2), zone)
    day = (days - days.min()).astype(np.int64)
    shift = at_midnight[day]
    changing = shift != at_midnight[day + 1]
    shift[changing] = _shifts(time[changing], zone)
    return time + shift


def _shifts(time: NDArray[np.datetime64], zone: ZoneInfo) -> NDArray[np.timedelta64]:
    """How far the wall clock is ahead at each standard time."""
    shifts = []
    for moment in time.astype("datetime64[s]").tolist():
        # The winter offset. `dst()` would not do: Ireland's rules call summer the standard.
        standard = min(
            zone.utcoffset(datetime.datetime(moment.year, month, 1)) or datetime.timedelta()
            for month in (1, 7)
        )
        wall = (moment - standard).replace(tzinfo=datetime.UTC).astimezone(zone)
        shifts.append(wall.utcoffset() - standard)
    return np.array(shifts, "timedelta64[s]")
