"""Work out the interval that each reading covers."""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.messages import NoticeLog
from profiles.meters.advice import Doubt
from profiles.meters.clocks import utc_offset_s
from profiles.meters.dates import DAY_S, HOUR_S
from profiles.meters.options import MeterOptions
from profiles.meters.series import Readings, Series, Side
from profiles.meters.sources import NotMeterData

# So long a stretch at another spacing is a change of interval, and not a pattern of gaps.
_STEADY_S, _STEADY_READINGS = 12 * HOUR_S, 8
# What a home's first and last times suggest, from the most telling to the least.
_SIGNS = {
    ("start", "start"): "start",
    ("end", "end"): "end",
    ("start", None): "start",
    ("end", None): "end",
    ("end", "start"): "torn",
    (None, "start"): "start",
}


def to_starts(readings: Readings, options: MeterOptions, notices: NoticeLog) -> Readings:
    """The same readings, oldest first, each stamped at its start and with its length stated.

    Readings at instants keep their stamps. The result's `stamps` still says how they were written.
    """
    series = [_as_samples(_oldest_first(one)) for one in readings.series]
    spacings = [_spacing_s(readings.file, one) for one in series]
    usual_s = Counter(filter(None, spacings)).most_common(1)
    if not usual_s:
        raise ProfileError(
            f"{readings.file} has only one time for each home, so its interval is unknown. "
            "Export a longer period."
        )
    steps = [
        usual_s[0][0] if s is None or len(one.stamp_s) < 6 else s
        for s, one in zip(spacings, series, strict=True)
    ]
    side = readings.stamps or options.stamps
    intervals = [pair for pair in zip(series, steps, strict=True) if pair[0].kind == "interval"]
    if not intervals:
        side = readings.stamps or "end"
    elif side is None:
        side = _likely_side(readings, intervals, options.timezone)
        notices.add(readings.file, f"times were taken as the {side}s of intervals (see --stamps).")
    elif options.stamps not in (None, side) and not (
        readings.finished or readings.used_stamps_option
    ):
        notices.add(
            readings.file,
            "the file itself shows where intervals start, so --stamps was not needed.",
        )
    return replace(
        readings,
        series=[
            _with_starts(readings.file, one, step, side)
            if one.kind == "interval"
            else _with_instants(readings, one, step)
            for one, step in zip(series, steps, strict=True)
        ],
        stamps=side,
    )


def _oldest_first(series: Series) -> Series:
    steps = np.diff(series.stamp_s)
    if np.count_nonzero(steps < 0) <= np.count_nonzero(steps > 0):
        return series
    return series.take(slice(None, None, -1))


def most_common(values: NDArray[np.int64]) -> int:
    """The most common value; the smallest of them in a tie."""
    if values.min() == values.max():
        return int(values[0])
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def usual_length_s(series: Series) -> int:
    """The most common interval of a series whose lengths are stated."""
    return most_common(np.atleast_1d(np.asarray(series.length_s)))


def _distinct(stamp_s: NDArray[np.int64]) -> NDArray[np.int64]:
    ordered = np.sort(stamp_s, kind="stable")
    return ordered[np.diff(ordered, prepend=ordered[0] - 1) > 0]


def _known_stamps(series: Series) -> NDArray[np.int64]:
    """The distinct times. A column may be filled only in some of the rows of a finer table."""
    is_known = ~np.isnan(series.values)
    is_all = is_known.all() or np.count_nonzero(is_known) < 12
    return _distinct(series.stamp_s if is_all else series.stamp_s[is_known])


def _as_samples(series: Series) -> Series:
    """Power that a logger wrote every few seconds, or when it pleased, has no intervals."""
    if series.length_s is not None or not series.unit.endswith("W") or len(series.values) < 12:
        return series
    if not (series.stamp_s % 300).any():
        return series
    stamp_s = _distinct(series.stamp_s)
    gap_s = np.median(np.diff(stamp_s)) if len(stamp_s) > 1 else HOUR_S
    step_s = max(round(gap_s / 60), 1) * 60
    phase = _on_the_minute(stamp_s, step_s) % step_s
    is_regular = gap_s >= 45 and not HOUR_S % step_s and (phase == most_common(phase)).mean() > 0.95
    return series if is_regular or gap_s > HOUR_S / 2 else replace(series, kind="sample")


def _spacing_s(file: str, series: Series) -> int | None:
    if series.length_s is not None:
        return usual_length_s(series)
    gaps = np.diff(_known_stamps(series))
    if not len(gaps):
        return None
    if np.median(gaps) < 45 and series.kind == "interval":
        raise ProfileError(
            f"{file}: the readings are {np.median(gaps):g} seconds apart. "
            "Add them up to intervals of 1 to 60 minutes."
        )
    minutes = np.maximum((gaps + 30) // 60, 1)
    return (most_common(minutes) if series.kind == "interval" else int(np.median(minutes))) * 60


def _likely_side(
    readings: Readings, intervals: list[tuple[Series, int]], timezone: str | None
) -> Side:
    """Exports cover whole days, from 00:00 to 23:30 or from 00:30 to 00:00, or stop part-way."""
    firsts, lasts = defaultdict(list), defaultdict(list)
    for one, step_s in intervals:
        stamp_s = _on_the_minute(one.stamp_s, step_s)
        length_s = np.broadcast_to(_lengths_s(one, stamp_s, step_s, "start"), stamp_s.shape)
        firsts[one.channel.home].append((stamp_s.min(), length_s[stamp_s.argmin()]))
        lasts[one.channel.home].append((stamp_s.max(), length_s[stamp_s.argmax()]))
    votes: Counter[str] = Counter()
    for home, its_firsts in firsts.items():
        (first, first_step), (last, last_step) = min(its_firsts), max(lasts[home])
        offsets = [readings.written_offsets_s]
        if timezone and readings.clock == "utc":  # its days may be those of either clock
            offsets.append((utc_offset_s(timezone, first), utc_offset_s(timezone, last)))
        signs = [
            (
                {0: "start", first_step: "end"}.get((first + before) % DAY_S),
                {0: "end", DAY_S - last_step: "start"}.get((last + after) % DAY_S),
            )
            for before, after in offsets
        ]
        best = next((sign for sign in _SIGNS if sign in signs), None)
        is_torn = {("start", "start"), ("end", "end")} <= set(signs)
        votes["torn" if is_torn else _SIGNS[best] if best else "unknown"] += 1
    if votes["start"] != votes["end"]:
        return "start" if votes["start"] > votes["end"] else "end"
    if votes["torn"] > votes["unknown"] and not readings.likely_stamps:
        raise Doubt(
            f"{readings.file}: the times fit whole days as well if they are the starts of "
            "intervals as if they are the ends.",
            [{"stamps": "start"}, {"stamps": "end"}],
        )
    return readings.likely_stamps or "start"


def _on_the_minute(stamp_s: NDArray[np.int64], step_s: int) -> NDArray[np.int64]:
    """Round off a logger's lateness, and ends such as 00:29 or 00:29:59."""
    grain_s = 300 if step_s % 300 == 0 else 60
    if np.array_equal(stamp_s // grain_s * grain_s, stamp_s):  # faster than a remainder
        return stamp_s
    if np.count_nonzero(np.isin(np.diff(stamp_s), (60, 120))) > 3:  # a stretch of finer readings
        grain_s = 60
    nearest = (stamp_s + grain_s // 2) // grain_s * grain_s
    return np.where(np.abs(nearest - stamp_s) <= 60, nearest, (stamp_s + 30) // 60 * 60)


def _check_step(file: str, series: Series, step_s: int) -> None:
    if step_s > HOUR_S + 300 or (HOUR_S % step_s and series.kind == "interval"):
        raise (NotMeterData if step_s >= DAY_S - HOUR_S else ProfileError)(
            f"{file}: home {series.channel.home} has a reading every {step_s // 60:,} minutes. "
            "Export readings at intervals that divide an hour, such as 5, 15, 30 or 60 minutes."
        )


def _with_instants(readings: Readings, series: Series, step_s: int) -> Series:
    """A running total beside the start of an interval is the one at its end."""
    _check_step(readings.file, series, step_s)
    stamp_s = series.stamp_s
    if series.kind == "total" and readings.stamps == "start":
        stamp_s = _on_the_minute(stamp_s, step_s)
        stamp_s = stamp_s + (step_s if series.length_s is None else series.length_s)
    return replace(series, stamp_s=stamp_s, length_s=step_s)


def _with_starts(file: str, series: Series, step_s: int, side: Side) -> Series:
    _check_step(file, series, step_s)
    stamp_s = _on_the_minute(series.stamp_s, step_s)
    length_s = series.length_s
    if length_s is None:
        length_s = _lengths_s(series, stamp_s, step_s, side)
    return replace(
        series, stamp_s=stamp_s - length_s if side == "end" else stamp_s, length_s=length_s
    )


def _lengths_s(
    series: Series, stamp_s: NDArray[np.int64], step_s: int, side: Side
) -> NDArray[np.int64] | int:
    """The usual step, or one for each reading if the meter's interval changed along the way."""
    distinct = _known_stamps(replace(series, stamp_s=stamp_s))
    gaps = np.diff(distinct)
    edges = np.flatnonzero(np.diff(gaps, prepend=-1))
    spacing, count = gaps[edges], np.diff(edges, append=len(gaps))
    is_steady = (HOUR_S % spacing == 0) & np.where(
        spacing > step_s, (spacing * count >= _STEADY_S) | (count >= _STEADY_READINGS), count >= 4
    )
    if (spacing[is_steady] == step_s).all():
        return step_s
    # A start takes the spacing after it and an end the one before. At a gap, the other serves.
    first, spacing = edges[is_steady], spacing[is_steady]
    beyond, number = first + count[is_steady], np.arange(len(distinct))
    if side == "start":
        stretch = np.searchsorted(first, number, side="right") - 1
    else:
        stretch = np.searchsorted(beyond, number)
    lengths = spacing[stretch.clip(0, len(spacing) - 1)]
    return np.asarray(lengths[np.searchsorted(distinct, stamp_s).clip(max=len(distinct) - 1)])
