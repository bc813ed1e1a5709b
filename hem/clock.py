"""From local standard time to the wall clock."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from hem.errors import HemError


def wall_clock(time: NDArray[np.datetime64], timezone: str | None) -> NDArray[np.datetime64]:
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
        standard = min(zone.utcoffset(datetime(moment.year, m, 1)) or timedelta() for m in (1, 7))
        wall = (moment - standard).replace(tzinfo=UTC).astimezone(zone)
        shifts.append(wall.utcoffset() - standard)
    return np.array(shifts, "timedelta64[s]")
