"""Decide which clock each file keeps."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from profiles.errors import ProfileError
from profiles.messages import NoticeLog
from profiles.meters.advice import Doubt
from profiles.meters.clocks import COMMON_ZONES, clock_signs, standard_offset_s
from profiles.meters.dates import HOUR_S, show_day, show_time
from profiles.meters.intervals import usual_length_s
from profiles.meters.options import MeterOptions
from profiles.meters.series import Readings, Series


def settle_clocks(
    files: list[Readings], options: MeterOptions, notices: NoticeLog
) -> list[Readings]:
    """The files, each with its `clock` and `timezone` set, and `offset_s` that of local time.

    A file that spans no clock change is taken to keep the same clock as those that do.
    """
    signs = [
        _signs(file, zone)
        if (zone := options.timezone or file.timezone) and not (file.clock or options.clock)
        else Counter()
        for file in files
    ]
    pooled: Counter[str] = sum(signs, Counter())
    offsets = [file.offset_s for file in files if file.offset_s is not None]
    settled = []
    for file, own in zip(files, signs, strict=True):
        timezone = _timezone(file, options)
        clock = file.clock or options.clock
        if timezone is None:
            offset_s = min(filter(None, offsets), default=0)
            _check_without_zone(file, clock, offset_s, notices)
            settled.append(replace(file, clock=clock or "standard", offset_s=offset_s))
            continue
        if clock is None:
            is_wall = _is_wall(own, pooled, is_usual=file.timezone is not None)
            clock = "wall" if is_wall else "standard"
            if not is_wall:
                notices.add(
                    file.file,
                    "read as standard time, since the times run straight through a clock change "
                    "(see --clock).",
                )
            elif file.timezone is None:
                notices.add(file.file, f"read as wall-clock time in {timezone} (see --clock).")
        last_s = max(int(series.stamp_s.max()) for series in file.series)
        offset_s = standard_offset_s(timezone, last_s)
        settled.append(replace(file, clock=clock, timezone=timezone, offset_s=offset_s))
    return settled


def stamp_lag_s(file: Readings, series: Series) -> int:
    """How long after its interval's start a reading was stamped."""
    return usual_length_s(series) if file.stamps == "end" else 0


def _signs(file: Readings, timezone: str) -> Counter[str]:
    return Counter(sign for series in file.series for sign, _ in _shown(file, series, timezone))


def _shown(file: Readings, series: Series, timezone: str) -> Iterator[tuple[str, int]]:
    signs = clock_signs(timezone, series.stamp_s, series.values, stamp_lag_s(file, series))
    # The size of a reading at an instant says nothing of the length of an hour.
    sure = ("skipped", "repeated", "unbroken")
    return (sign for sign in signs if series.kind == "interval" or sign[0] in sure)


def _wall_margin(signs: Counter[str]) -> int:
    return signs["skipped"] + signs["zeroed"] + signs["repeated"] - signs["unbroken"]


def _is_wall(own: Counter[str], pooled: Counter[str], *, is_usual: bool) -> bool:
    if own["repeated"] > own["single"] + own["doubled"]:
        return True
    faint = 0 if is_usual else pooled["doubled"] - pooled["single"]
    return (_wall_margin(own) or _wall_margin(pooled) or faint) >= 0


def _timezone(file: Readings, options: MeterOptions) -> str | None:
    if file.timezone and options.timezone:
        last_s = int(file.series[0].stamp_s.max())
        if len({standard_offset_s(zone, last_s) for zone in (file.timezone, options.timezone)}) > 1:
            raise ProfileError(
                f"{file.file} keeps the standard time of {file.timezone}, not of "
                f"{options.timezone}. Give that time zone, or none."
            )
    return options.timezone or file.timezone


def _check_without_zone(
    file: Readings, clock: str | None, offset_s: int, notices: NoticeLog
) -> None:
    if clock == "wall":
        raise ProfileError(f"{file.file}: wall-clock times need a time zone. Pass --timezone.")
    if clock == "utc":
        notices.add(
            file.file,
            f"with no time zone, UTC{offset_s / HOUR_S:+g} was taken as local standard time. "
            "Pass --timezone if it is not.",
        )
    if clock is not None:
        return
    advice = (
        "with no time zone, times were taken as standard time. "
        "If they follow the wall clock, pass --timezone."
    )
    for zone in COMMON_ZONES:
        signs = _signs(file, zone)
        if _wall_margin(signs) <= 0 and not signs["repeated"]:
            continue
        for series in file.series:
            for sign, second in _shown(file, series, zone):
                if sign in ("skipped", "repeated"):
                    line = series.lines[np.abs(series.stamp_s - second).argmin()]
                    raise Doubt(
                        f"{file.file}, line {line}: the hour from {show_time(second)} is {sign}, "
                        f"as at a clock change in {zone}.",
                        [{"timezone": zone}],
                        "If the homes are in another zone, give that one.",
                    )
                if sign == "zeroed":
                    advice = (
                        f"an hour of zeros on {show_day(second)} looks like a clock change in "
                        f"{zone}. Without --timezone, summer readings stay an hour late."
                    )
    notices.add(file.file, advice)
