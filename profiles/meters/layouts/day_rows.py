"""A row for each day, with a column for each interval."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.meters.advice import Doubt
from profiles.meters.blocks import dated_rows
from profiles.meters.candidates import Candidate
from profiles.meters.cells import Column, is_missing, is_number
from profiles.meters.choosing import choose, to_series
from profiles.meters.clocks import changing_zone, wall_starts
from profiles.meters.dates import DAY_S, HOUR_S, show_day, split_stamp
from profiles.meters.labelling import (
    file_home,
    find_labels,
    group_rows,
    pv_sizes,
    tell_apart,
    unit_above,
)
from profiles.meters.series import Channel, Readings, Series
from profiles.meters.sheet import Sheet, Table
from profiles.meters.timing import local_shift_s, read_days, time_columns
from profiles.meters.vocabulary import flow_of, plain, says, unit_of

_PER_DAY = (24, 48, 72, 96, 144, 288)
_FEWEST_COLUMNS = 12
_HEADER_TIME = re.compile(r"(?i)(?<!\d)\d{1,2}(?:[:.h]\d\d(?::\d\d)?(?: ?[ap]m)?| ?[ap]m)")


@dataclass(frozen=True)
class Slots:
    """Adjacent interval columns: where they lie in the table, and in the day.

    Attributes:
        used_option: Their times were taken as ends only because the user said so.
    """

    position: int
    count: int
    first_s: int
    step_s: int
    is_numbered: bool = False
    used_option: bool = False


def read(
    sheet: Sheet,
    usual_unit: str | None = None,
    usual_order: str | None = None,
    usual_timezone: str | None = None,
) -> Readings | None:
    """Read the table if its headers are times of day, or number a day's intervals."""
    table = _oldest_left(sheet.table)
    slots = _timed_slots(sheet, table.columns) or _numbered_slots(table.columns)
    if slots is None:
        return None
    span = slice(slots.position, slots.position + slots.count)
    others = {n: c for n, c in enumerate(table.columns) if not span.start <= n < span.stop}
    found = time_columns(sheet, list(others.values()))
    kinds = {list(others)[n]: kind for n, kind in found.items()}
    if not {"date", "both"} & set(kinds.values()) or (
        slots.is_numbered and set(kinds.values()) != {"date"}
    ):
        return None  # homes numbered from 1, not intervals
    date = min(
        kinds,
        key=lambda n: (
            ("date", "both", "time", "period").index(kinds[n]),
            says(others[n].header, "other_time"),
        ),
    )
    labels = find_labels(sheet, {n: c for n, c in others.items() if n not in kinds})

    table = dated_rows(sheet, table, [table.columns[date]], table.columns[span])
    columns = table.columns
    day_s = read_days(sheet, columns[date], usual_order)
    spare = [n for n in others if n not in kinds and n not in labels.positions]
    labels = tell_apart(sheet, columns, labels, day_s, spare)
    for position in (n for n in others if n not in kinds and columns[n].holds_numbers):
        what = f"column {columns[position].header!r}"
        if position in labels.positions:
            sheet.describe(what, labels.purpose(position))
        else:
            sheet.leave_out(what, "not one of the day's intervals")
    groups = list(group_rows(sheet, columns, labels))
    first_header = columns[span.start].header
    units = [group.unit or unit_of(first_header) or usual_unit for group in groups]
    fallback = sheet.options.unit or unit_above(sheet)
    thousands = any((unit or fallback) in ("W", "Wh") for unit in units)
    values, counts = _values(sheet, table, slots, thousands=thousands)

    timezone = sheet.options.timezone or usual_timezone
    usual_starts = slots.first_s + slots.step_s * np.arange(slots.count)
    is_cut = np.zeros(len(day_s), bool) if table.widths is None else table.widths < span.stop
    local_s = local_shift_s(sheet, int(day_s[0]), None)

    def uneven_starts(
        rows: NDArray[np.intp], home: str
    ) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
        """Each cell's start and whether it is a reading, where some days are short or long."""
        starts = np.zeros((len(rows), values.shape[1]), np.int64)
        starts[:, : slots.count] = day_s[rows, None] + usual_starts
        is_used = np.zeros(starts.shape, bool)
        is_used[:, : slots.count] = True
        for index in np.flatnonzero(counts[rows] != slots.count):
            row = rows[index]
            count = counts[row]
            wall = wall_starts(timezone, day_s[row], slots.step_s) if timezone else []
            if len(wall) == count:
                starts[index, :count] = wall
                is_used[index] = np.arange(starts.shape[1]) < count
            elif count > slots.count or (is_cut[row] and count):
                raise _miscount(columns[date], row, home, day_s[row], count, slots, timezone)
        return starts, is_used

    candidates = []
    shared_days = shared_s = np.empty(0, np.int64)
    for group, unit in zip(groups, units, strict=True):
        home = group.home or file_home(sheet)
        rows, cells = group.rows, values[group.rows]
        if (counts[rows] == slots.count).all():
            # Homes mostly have the same days, and times take more memory than readings.
            if not np.array_equal(day_s[rows], shared_days):
                shared_days = day_s[rows]
                shared_s = (shared_days[:, None] + usual_starts).ravel()
            stamp_s, readings = shared_s, cells[:, : slots.count].ravel()
            lines = np.repeat(columns[date].lines[rows], slots.count)
        else:
            starts, is_used = uneven_starts(rows, home)
            stamp_s, readings = starts[is_used], cells[is_used]
            lines = np.repeat(columns[date].lines[rows], is_used.sum(axis=1))
        one = Series(
            Channel(home, "demand", group.register), stamp_s, readings, "", lines, slots.step_s
        )
        candidate = Candidate.of_group(group, one, "", unit)
        candidate.flow = group.flow or (None if group.is_unclear else flow_of(first_header))
        candidate.type_header = columns[labels.types[-1]].header if labels.types else ""
        candidate.local_s = local_s
        candidates.append(candidate)
    series = to_series(sheet, choose(sheet, candidates))
    sizes = pv_sizes(sheet, columns, labels)
    return Readings(
        sheet.name,
        series,
        "start",
        pv_size_kw=sizes,
        is_judged=True,
        used_stamps_option=slots.used_option,
    )


def _header_times(columns: list[Column]) -> dict[int, int]:
    """The second of the day that each header names, by position."""
    seconds = {}
    for position, column in enumerate(columns):
        time = _HEADER_TIME.search(column.header)
        stamp = split_stamp(time[0].replace(".", ":")) if time else None
        if stamp and stamp.second_of_day is not None:
            seconds[position] = stamp.second_of_day
    return seconds


def _oldest_left(table: Table) -> Table:
    steps = np.diff(list(_header_times(table.columns).values()))
    if (steps < 0).sum() < _FEWEST_COLUMNS:
        return table
    return Table(table.columns[::-1], table.preamble)


def _timed_slots(sheet: Sheet, columns: list[Column]) -> Slots | None:
    seconds = _header_times(columns)
    if len(seconds) < _FEWEST_COLUMNS:
        return None
    positions, times = np.array(list(seconds)), np.array(list(seconds.values()))
    steps = np.diff(times) % DAY_S
    step_s = int(np.median(steps))
    if not step_s or HOUR_S % step_s:
        return None
    for index in np.flatnonzero((steps != step_s) | (np.diff(positions) != 1))[:1]:
        before, after = (columns[n].header for n in positions[index : index + 2])
        raise ProfileError(
            f"{sheet.name}: the column {after!r} does not follow {before!r} by {step_s // 60} "
            "minutes. Give the day one column for each interval, side by side."
        )
    first_s = -(-int(times[0]) // 60) * 60
    first_s += 60 * (first_s % 300 == 240)  # 00:29 closes the first half hour
    is_range = len(re.findall(r"\d:\d\d(?::\d\d)?", columns[positions[0]].header)) > 1
    used_option = not is_range and first_s != step_s and sheet.options.stamps == "end"
    if used_option or (not is_range and first_s == step_s):
        first_s -= step_s
    elif not is_range and first_s and sheet.options.stamps is None:
        sheet.note("the columns' times were taken as the starts of intervals (see --stamps).")
    return Slots(int(positions[0]), len(times), first_s, step_s, used_option=used_option)


def _numbered_slots(columns: list[Column]) -> Slots | None:
    found = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", plain(column.header)) for column in columns]
    for position, first in enumerate(found):
        if first and int(first[2]) <= 1:
            count = 0
            for other in found[position:]:
                if not other or (other[1], int(other[2])) != (first[1], int(first[2]) + count):
                    break
                count += 1
            for per_day in _PER_DAY:
                if count in (per_day, per_day + per_day // 24):  # with room for a 25-hour day
                    return Slots(position, per_day, 0, DAY_S // per_day, is_numbered=True)
    return None


def _values(
    sheet: Sheet, table: Table, slots: Slots, *, thousands: bool
) -> tuple[NDArray[np.float32], NDArray[np.intp]]:
    """Readings of shape (row, slot), with any that overflow the slots, and each row's count."""
    cells = [*table.columns, *table.spill][slots.position :]
    values = np.full((len(cells), len(cells[0].lines)), np.nan, np.float32)
    is_written = np.zeros(values.shape, bool)
    for index, column in enumerate(cells):
        if index >= slots.count:
            is_overflow = slots.is_numbered and plain(column.header)[-1:].isdigit()
            numbers = [text for text in column.sample if is_number(text)]
            if column.header and not is_overflow and 2 * len(numbers) > len(column.sample) > 5:
                return _before_totals(table, slots, values[:index], column)
            column = _numbers_only(column)
        values[index] = column.numbers(sheet.options.decimal, thousands=thousands).clip(-1e30, 1e30)
        is_written[index] = ~np.isnan(values[index])
        if index >= slots.count and says(column.header, "total"):
            return _before_totals(table, slots, values[:index], column)
    counts = np.where(is_written.any(axis=0), len(cells) - is_written[::-1].argmax(axis=0), 0)
    return values.T, counts


def _before_totals(
    table: Table, slots: Slots, values: NDArray[np.float32], totals: Column
) -> tuple[NDArray[np.float32], NDArray[np.intp]]:
    """With other numbers after the readings, a row of another length cannot be told apart."""
    if table.widths is not None:
        for row in np.flatnonzero(table.widths != np.median(table.widths))[:1]:
            raise totals.fault(
                row, "this row is not as long as the others. Correct it, or remove this column."
            )
    return values[: slots.count].T, np.full(values.shape[1], slots.count)


def _numbers_only(column: Column) -> Column:
    """A column of flags or notes, in which a long row may have left a reading."""
    texts, codes = column.labels
    return column.with_texts([t if is_number(t) or is_missing(t) else "" for t in texts], codes)


def _miscount(
    dates: Column, row: int, home: str, day_s: int, count: int, slots: Slots, timezone: str | None
) -> ProfileError:
    zone = None if timezone else changing_zone(day_s, count * slots.step_s)
    cause = (
        f"{dates.file}, line {dates.lines[row]}: home {home} has {count} readings on "
        f"{show_day(day_s)}, expected {slots.count}."
    )
    if zone:
        cause += f" That day is a clock change in {zone}."
        return Doubt(
            cause, [{"timezone": zone}], "If the homes are in another zone, give that one."
        )
    return ProfileError(
        f"{cause}\nCorrect the row, leaving an empty cell for each missing reading."
    )
