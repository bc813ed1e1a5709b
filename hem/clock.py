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
    moments: list[datetime] = time.astype("datetime64[s]").tolist()
    standard = {year: _standard_offset(zone, year) for year in {moment.year for moment in moments}}
    return np.array(
        [
            ((moment - standard[moment.year]).replace(tzinfo=UTC).astimezone(zone))
            .replace(tzinfo=UTC)
            .timestamp()
            for moment in moments
        ],
        np.int64,
    ).astype("datetime64[s]")


def _standard_offset(zone: ZoneInfo, year: int) -> timedelta:
    # The winter offset. `dst()` would not do: Ireland's rules call summer the standard.
    return min(zone.utcoffset(datetime(year, month, 1)) or timedelta() for month in (1, 7))
