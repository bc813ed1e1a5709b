"""Put a file's readings on a regular grid of local standard time, as mean power."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.messages import NoticeLog
from profiles.meters import evidence
from profiles.meters.advice import Choice, Doubt
from profiles.meters.clocks import instants_to_standard, wall_to_standard
from profiles.meters.dates import HOUR_S, show_day, show_time
from profiles.meters.intervals import most_common, usual_length_s
from profiles.meters.local_time import stamp_lag_s
from profiles.meters.options import MeterOptions
from profiles.meters.plausibility import LARGEST_HOME_KW
from profiles.meters.registers import mean_power, rises
from profiles.meters.series import Readings, Run, Series
from profiles.meters.vocabulary import KILO

REPEATED = "repeated readings dropped: {}."
REPLACED = "readings replaced by later ones for the same interval: {}."
FILLED = "hours of readings filled across short gaps: {} (see --fill-minutes)."
SUMMED = "readings added to others for the same interval: {}."
_IMPOSSIBLE = (
    "lone readings of far more than a home draws, taken as codes for missing ones: {} "
    "(see --implausible)."
)
_LONGEST_SILENCE_S = 10 * 366 * 24 * HOUR_S


def to_runs(file: Readings, options: MeterOptions, notices: NoticeLog) -> Iterator[Run]:
    """Runs from readings whose starts, lengths and clock are settled: one for each length."""
    for series in file.series:
        if np.isnan(series.values).all() and not file.finished:
            continue
        if series.kind != "interval":
            yield from _between_instants(file, series, options, notices)
            continue
        _refuse_running_totals(file, series)
        start_s, values, lines = series.stamp_s, series.values, series.lines
        length_s = np.asarray(series.length_s)
        is_extra = np.zeros(len(start_s), bool)
        if file.clock == "utc":
            start_s = start_s + (file.offset_s or 0)
        elif file.clock == "wall" and file.timezone:
            lag_s, summed = stamp_lag_s(file, series), options.repeats == "sum"
            start_s, source, share, is_extra = wall_to_standard(
                file.timezone, start_s, values, lag_s, summed=summed
            )
            values, lines = values[source] * share, lines[source]
            length_s = length_s[source] if length_s.ndim else length_s
            notices.count(
                file.file,
                "readings shared between both passes of an hour that the clocks repeated: {}.",
                np.count_nonzero(abs(values[share < 1]) > 0) / 2,
            )
            notices.count(
                file.file,
                "readings in an hour that the clocks skipped, added to the next hour: {}.",
                np.count_nonzero(abs(values[is_extra]) > 0),
            )
        is_kept = ~np.isnan(values) | file.finished
        notices.count(file.file, "empty or null readings: {}.", (~is_kept & ~is_extra).sum())
        is_kept &= ~(is_extra & (values == 0))
        lengths_s = length_s[is_kept] if length_s.ndim else length_s[is_kept.any()]
        for step_s in np.flatnonzero(np.bincount(lengths_s // 60)) * 60:
            rows = is_kept & (length_s == step_s)
            scale = KILO[series.unit] * (HOUR_S / step_s if series.unit.endswith("h") else 1)
            its_values, its_lines = values[rows], lines[rows]
            first_s, slots = _slots(file, start_s[rows], int(step_s), its_lines)
            grid = np.full(slots.max() + 1, np.nan, np.float32)
            extra = is_extra[rows]
            own = ~extra if extra.any() else slice(None)
            placed = (slots[own], its_values[own], its_lines[own])
            if not _place(grid, placed[0], placed[1]):
                _place_repeats(file, series, grid, *placed, options, notices)
            grid[slots[extra]] = np.nan_to_num(grid[slots[extra]]) + its_values[extra]
            kw = (grid.astype(np.float64) * scale).astype(np.float32)
            if file.is_judged and options.implausible == "refuse":
                notices.count(file.file, _IMPOSSIBLE, _blank_impossible(kw))
            yield Run(
                series.channel, file.file, first_s, int(step_s), kw, file.revised, file.finished
            )


def _between_instants(
    file: Readings, series: Series, options: MeterOptions, notices: NoticeLog
) -> Iterator[Run]:
    """The run of a running total, or of samples of power that each hold until the next."""
    time_s = series.stamp_s + ((file.offset_s or 0) if file.clock == "utc" else 0)
    if file.clock == "wall" and file.timezone:
        time_s = instants_to_standard(file.timezone, time_s)
    rows = np.flatnonzero(~np.isnan(series.values))
    if not len(rows):
        return
    rows = rows[np.argsort(time_s[rows], kind="stable")]
    _slots(file, time_s[rows], 1, series.lines[rows])
    is_last = np.r_[np.diff(time_s[rows]) > 0, True]
    clashes = ~is_last[:-1] & (np.diff(series.values[rows]) != 0)
    if clashes.sum() > 0.2 * is_last.sum():
        raise ProfileError(
            f"{file.file}, line {series.lines[rows[clashes.argmax()]]}: many times have two "
            "different readings, and nothing tells them apart. Put each meter in a file of its own."
        )
    time_s = time_s[rows[is_last]]
    values = series.values[rows[is_last]].astype(np.float64) * KILO[series.unit]
    if series.kind == "total":
        time_s, kwh, restarts, faults = rises(time_s, values)
        notices.count(file.file, "resets and roll-overs of a running total bridged: {}.", restarts)
        notices.count(file.file, "falls and leaps in a running total left out: {}.", faults)
    else:
        kwh = values[:-1] * np.diff(time_s) / HOUR_S
        notices.add(file.file, "samples of power at uneven times; each was held until the next.")
    if not len(kwh):
        return
    usual_s = usual_length_s(series)
    step_s = usual_s if not (HOUR_S % usual_s or (time_s % usual_s).any()) else 300
    longest_s = 2 * usual_s - 1 + options.fill_minutes * 60
    first_s, kw = mean_power(time_s, kwh, step_s, longest_s)
    span_s = np.diff(time_s)
    is_gap = (span_s >= 2 * usual_s) & (kwh > 0)
    notices.count(file.file, FILLED, span_s[is_gap & (span_s <= longest_s)].sum() / HOUR_S)
    if series.kind == "total":
        text = "kWh that a running total gained during long gaps, left out: {}."
        notices.count(file.file, text, kwh[is_gap & (span_s > longest_s)].sum())
    yield Run(series.channel, file.file, first_s, step_s, kw)


def _blank_impossible(kw: NDArray[np.float32]) -> int:
    """Blank, in place, codes such as 9999 among a home's readings; count them."""
    if not (np.fmax.reduce(kw) > LARGEST_HOME_KW or np.fmin.reduce(kw) < -LARGEST_HOME_KW):
        return 0
    sizes = np.abs(kw)
    busy_kw = np.quantile(sizes[sizes > 0], 0.9, method="lower")
    is_code = sizes > max(LARGEST_HOME_KW, 50 * busy_kw)
    kw[is_code] = np.nan
    return int(is_code.sum())


def _refuse_running_totals(file: Readings, series: Series) -> None:
    """Those that a layout did not mark are in a unit of power, or in a format that has none."""
    is_cleared = file.is_traces or (file.is_judged and series.unit.endswith("h"))
    if not is_cleared and evidence.is_running_total(series.stamp_s, series.values):
        rising = np.diff(series.values[~np.isnan(series.values)]) >= 0
        if rising.mean() > 0.99:
            raise ProfileError(
                f"{file.file}, line {series.lines[0]}: the readings only ever rise, as a meter's "
                f"running total does, but are given as {series.unit} in each interval. "
                "Correct the unit, or export the energy in each interval."
            )


def _slots(
    file: Readings, start_s: NDArray[np.int64], step_s: int, lines: NDArray[np.int32]
) -> tuple[int, NDArray[np.int64]]:
    first_s = int(start_s.min())
    since_s = start_s - first_s
    slots = since_s // step_s
    phase = since_s - slots * step_s  # several times as fast as divmod
    if phase.any():
        stray = np.argmax(phase != most_common(phase))
        raise ProfileError(
            f"{file.file}, line {lines[stray]}: this time is out of step with the "
            f"{step_s // 60}-minute readings around it. Correct it, or remove the row."
        )
    if slots.max() * step_s > _LONGEST_SILENCE_S:
        ordered = np.sort(start_s)
        if np.diff(ordered).max() > _LONGEST_SILENCE_S:
            stray = np.abs(start_s - np.median(start_s)).argmax()
            raise ProfileError(
                f"{file.file}, line {lines[stray]}: {show_day(start_s[stray])} is more than ten "
                "years from the other readings. Correct the date, or remove the row."
            )
    return first_s, slots


def _place(
    grid: NDArray[np.float32], slots: NDArray[np.int64], values: NDArray[np.floating]
) -> bool:
    """Put values in their slots, and say whether each had one to itself."""
    grid[slots] = values
    return bool(np.bincount(slots, minlength=1).max() <= 1)


def repeats_doubt(
    cause: str,
    time_s: NDArray[np.int64],
    earlier: NDArray[np.floating],
    later: NDArray[np.floating],
) -> Doubt:
    """The refusal of two readings for each of these times, with the options that could be right."""
    if len(time_s) < 20:
        return Doubt(cause, [{"repeats": "last"}, {"repeats": "sum"}])
    if any(evidence.is_daylight(evidence.hourly_shares(time_s, x)) for x in (earlier, later)):
        return Doubt(
            f"{cause} One of the two appears only in daylight, so it is export or PV. "
            "Head it so, or put it in a file of its own."
        )
    if any(evidence.is_running_total(time_s, values) for values in (earlier, later)):
        return Doubt(f"{cause} They are two running totals. Give each its own header, or file.")
    is_revision = np.isclose(earlier, later, rtol=0.1).mean() > 0.5
    choices: list[Choice] = [{"repeats": "last" if is_revision else "sum"}]
    return Doubt(cause, choices, "If they are different homes', add a column that names each.")


def _place_repeats(
    file: Readings,
    series: Series,
    grid: NDArray[np.float32],
    slots: NDArray[np.int64],
    values: NDArray[np.floating],
    lines: NDArray[np.int32],
    options: MeterOptions,
    notices: NoticeLog,
) -> None:
    order = np.lexsort((lines, slots))
    slots, values, lines = slots[order], values[order], lines[order]
    is_repeat = np.diff(slots) == 0
    if options.repeats == "sum":
        grid[slots] = np.bincount(slots, values)[slots]
        notices.count(file.file, SUMMED, is_repeat.sum())
        return
    differs = is_repeat & ~np.isclose(values[1:], values[:-1], rtol=1e-6, atol=0, equal_nan=True)
    if differs.any() and options.repeats == "refuse" and not file.revised:
        clash = differs.argmax()
        when = show_time(series.stamp_s[series.lines == lines[clash]].min())
        cause = (
            f"{file.file}, lines {lines[clash]} and {lines[clash + 1]}: home "
            f"{series.channel.home} has two readings for the same interval from {when}: "
            f"{values[clash]:g} and {values[clash + 1]:g}."
        )
        passes = (values[:-1][is_repeat], values[1:][is_repeat])
        time_s = slots[1:][is_repeat] * usual_length_s(series)
        raise repeats_doubt(cause, time_s + series.stamp_s.min(), *passes)
    is_last = np.r_[~is_repeat, True]
    grid[slots[is_last]] = values[is_last]
    notices.count(file.file, REPLACED, differs.sum())
    notices.count(file.file, REPEATED, is_repeat.sum() - differs.sum())
