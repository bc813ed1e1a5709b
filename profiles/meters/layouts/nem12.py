"""Australia's NEM12, after AEMO's Meter Data File Format Specification."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast, get_args

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.meters.cells import clean, is_missing
from profiles.meters.dates import DAY_S, HOUR_S, possible_days, split_stamp
from profiles.meters.options import Flow
from profiles.meters.revisions import ESTIMATES, SUPERSEDED, Versions, only
from profiles.meters.series import Channel, Readings, Series
from profiles.meters.sheet import Sheet
from profiles.meters.sources import NotMeterData
from profiles.meters.vocabulary import KILO, unit_of

Rows = list[tuple[int, list[str]]]

# By the first letter of a data stream's suffix. The market's "export" is the home's import.
_FLOWS = {"E": "import", "B": "export", "N": "net"}
_OTHER_STREAMS = {
    **dict.fromkeys("CF", "a check meter"),
    **dict.fromkeys("AD", "the mean of a meter and its check meter"),
    **dict.fromkeys("JKLPQRX", "reactive energy"),
}
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}")
_TRUST = {"E": 0, "S": 1, "F": 2}  # a forward estimate, a substitute, and a final substitute
_ACTUAL = 3
_MARKET_OFFSET_S = 10 * HOUR_S
# The market runs on eastern standard time, which is not these zones' own.
_CENTRAL_ZONES = {f"Australia/{n}" for n in ("Adelaide", "South", "Broken_Hill", "Yancowinna")}


@dataclass(slots=True)
class _Day:
    """A 300 record, with the qualities of its 400 records applied.

    Attributes:
        values: Shape (interval,). In kWh or kW, as `unit` says.
        updated_s: When the provider last changed it; else when the file was made; else 0.
        trust: That of its least trusted reading.
    """

    line: int
    start_s: int
    values: NDArray[np.float32]
    unit: str
    meter: str
    updated_s: int
    made_s: int
    trust: int = _ACTUAL
    estimates: int = 0

    def qualify(self, quality: str, first: int, last: int) -> None:
        if quality == "N":  # a placeholder for a reading that does not exist
            self.values[first - 1 : last] = np.nan
        elif quality in _TRUST:
            self.trust = min(self.trust, _TRUST[quality])
            self.estimates += last - first + 1

    @property
    def rank(self) -> int:
        """By update time, then quality, then the minute in which the file was made."""
        if not self.updated_s:
            return self.trust - _ACTUAL - 1
        return (self.updated_s << 2 | self.trust) << 27 | self.made_s // 60


def read(sheet: Sheet) -> Readings | None:
    """Read the file if it has NEM12's records."""
    head = [[_tidy(cell) for cell in row[:5]] for _, row in sheet.head]
    records = [row[0] for row in head]
    versions = {row[1].upper() for row in head if row[0] == "100" and row[1:]}
    if "NEM13" in versions:
        raise NotMeterData(
            f"{sheet.name} is NEM13, which holds accumulated totals and no interval readings. "
            "Ask the retailer or distributor for NEM12."
        )
    if "NEM12" not in versions:
        is_headless = any(
            row[0] == "200" and re.fullmatch("(?i)[a-z]\\w", "".join(row[4:5])) and after == "300"
            for row, after in zip(head, records[1:], strict=False)
        )
        if not is_headless:
            return None
        sheet.note("has no header record (100); read as NEM12.")
    channels: dict[Channel, list[_Day]] = defaultdict(list)
    for made_s, block in _blocks(sheet):
        if found := _read_block(sheet, block, made_s):
            channels[found[0]] += found[1]
    series = [one for key in list(channels) for one in _series(sheet, key, channels.pop(key))]
    clock = sheet.options.clock
    if clock is None and sheet.options.timezone in _CENTRAL_ZONES:
        sheet.note("moved from market time (UTC+10) to the zone's standard time (see --clock).")
        for one in series:
            one.stamp_s[:] -= _MARKET_OFFSET_S
        clock = "utc"
    return Readings(sheet.name, series, "start", clock or "standard", revised=True)


def _tidy(cell: str) -> str:
    """A program that saved the file again may have written 300 as 300.0."""
    return clean(cell).removesuffix(".0") or ("0" if ".0" in cell else "")


def _blocks(sheet: Sheet) -> Iterator[tuple[int, Rows]]:
    """When the file was made, and a channel's record (200) with its days (300) and events (400)."""
    block: Rows = []
    last, made_s = "", 0
    for line, row in sheet.rows():
        record = _tidy(row[0]) if row else ""
        if record in ("100", "200") and block:
            yield made_s, block
            block = []
        if record == "100":
            made_s = _moment_s("".join(row[2:3]))
        elif record == "200":
            block = [(line, row)]
        elif record in ("300", "400"):
            if not block or (record == "400" and len(block) == 1):
                missing = "200" if not block else "300"
                raise sheet.fault(line, f"this {record} record has no {missing} record before it.")
            block.append((line, row))
        elif record == "500":
            sheet.leave_out("500 records", "details of meter reads, not intervals")
        elif record != "900":
            filled = sum(bool(clean(cell)) for cell in row)
            if block and filled > 20:
                raise sheet.fault(line, f"{record[:20]!r} is not a NEM12 record.")
            sheet.count("lines that are not NEM12 records skipped: {}.", bool(filled))
            continue
        last = record
    if last != "900":
        sheet.note("has no end record (900), so it may have been cut short.")
    if block:
        yield made_s, block


def _read_block(sheet: Sheet, block: Rows, made_s: int) -> tuple[Channel, list[_Day]] | None:
    line, details = block[0]
    _, nmi, _, _, suffix, _, meter, written_unit, minutes = [*map(_tidy, details), *[""] * 9][:9]
    suffix, unit = suffix.upper(), unit_of(written_unit)
    role = sheet.role(suffix) or _FLOWS.get(suffix[:1])
    if role is None and unit and not suffix[:1].isalpha():
        raise sheet.fault(line, f"{suffix!r} is not a data stream such as E1 or B1.")
    if role not in get_args(Flow):
        reason = _OTHER_STREAMS.get(suffix[:1], "neither import nor export")
        sheet.leave_out(f"channel {suffix}", "as --column asks" if role else reason)
        return None
    unit = unit or (None if written_unit else sheet.options.unit)
    if unit is None:
        raise sheet.fault(line, f"channel {suffix} has the unit {written_unit!r}, not kWh or Wh.")
    if not nmi or not _count(minutes) or 60 % _count(minutes):
        raise sheet.fault(line, "a 200 record needs an NMI and an interval of 5 to 60 minutes.")
    sheet.use(f"channel {suffix}", cast(Flow, role), unit)
    per_day, kilo_unit = 1440 // _count(minutes), "kWh" if unit.endswith("h") else "kW"
    days: list[_Day] = []
    for line, row in block[1:]:
        if _tidy(row[0]) == "400":
            days[-1].qualify(*_event(sheet, line, row, per_day))
            continue
        start_s = _day_s(sheet, line, _tidy("".join(row[1:2])))
        values, quality, updated_s = _readings(sheet, line, row[2:], per_day)
        kilo = (values * KILO[unit]).astype(np.float32)
        days.append(_Day(line, start_s, kilo, kilo_unit, meter, updated_s or made_s, made_s))
        days[-1].qualify(quality, 1, per_day)
    return Channel(nmi, cast(Flow, role), suffix), days


def _count(text: str) -> int:
    """A whole number, however a spreadsheet has spelt it; else 0."""
    with suppress(ValueError):
        if 0 < (number := float(text)) < 1e9 and number.is_integer():
            return int(number)
    return 0


def _moment_s(cell: str) -> int:
    """A time such as 20240131183000; 0 if there is none, or a spreadsheet has rounded it."""
    found = re.fullmatch(r"(\d{8})([01]\d|2[0-3])([0-5]\d)([0-5]\d)?", _tidy(cell))
    if not found or not (days := possible_days(found[1])):
        return 0
    hour, minute, second = map(int, found.groups("0")[1:])
    return next(iter(days.values())) * DAY_S + hour * HOUR_S + minute * 60 + second


def _day_s(sheet: Sheet, line: int, text: str) -> int:
    stamp = split_stamp(text)
    days = possible_days(stamp.date) if stamp and stamp.date else {}
    if sheet.options.date_order in days:
        days = {"": days[sheet.options.date_order]}
    if len(set(days.values())) != 1:
        raise sheet.fault(line, f"{text[:40]!r} is not a date such as 20240131.")
    return next(iter(days.values())) * DAY_S


def _readings(
    sheet: Sheet, line: int, cells: list[str], per_day: int
) -> tuple[NDArray[np.float64], str, int]:
    """From the cells after a day's date: its readings, their quality, and its update time."""
    values = None
    if len(cells) > per_day + 3 and _QUALITY.fullmatch(cells[per_day]):
        with suppress(ValueError):
            values = np.array(cells[:per_day], np.float64)
    if values is None or not (np.abs(values) < 1e20).all():
        cells = [_tidy(cell) for cell in cells]
        _check_count(sheet, line, cells, per_day)
        values = np.array([_value(sheet, line, *cell) for cell in enumerate(cells[:per_day], 1)])
    quality = "".join(cells[per_day : per_day + 1])[:1].upper()
    return values, quality, next(filter(None, map(_moment_s, cells[per_day:][3:][:1])), 0)


def _check_count(sheet: Sheet, line: int, cells: list[str], per_day: int) -> None:
    flags = (
        n for n, cell in enumerate(cells) if cell[:1].isalpha() and _QUALITY.fullmatch(cell.upper())
    )
    count = next(flags, None)
    if count is None or (not any(cells[count + 1 :]) and len(cells) < count + 4):
        sheet.note("some 300 records lack their last columns; their readings were kept.")
    if count is None:
        written = [
            n for n, cell in enumerate(cells, 1) if cell and not re.fullmatch(r"\d{12,}", cell)
        ]
        count = max(min(len(cells), per_day), *written, 0)
    if count != per_day:
        cause = f"{count} readings, but {1440 // per_day}-minute intervals need {per_day}."
        if count in (24, 48, 96, 144, 288):
            raise ProfileError(
                f"{sheet.name}, line {line}: {cause} If these are {1440 // count}-minute "
                "readings, correct the interval length in the 200 record above."
            )
        raise sheet.fault(line, cause)


def _value(sheet: Sheet, line: int, number: int, cell: str) -> float:
    with suppress(ValueError):
        if abs(value := float(unicodedata.normalize("NFKC", cell).replace(",", "."))) < 1e20:
            return value
    if not is_missing(cell):
        raise sheet.fault(line, f"reading {number}, {cell[:20]!r}, is not a number.")
    return np.nan


def _event(sheet: Sheet, line: int, row: list[str], per_day: int) -> tuple[str, int, int]:
    _, first, last, quality = [*map(_tidy, row[:4]), "", "", ""][:4]
    if not 1 <= _count(first) <= _count(last) <= per_day:
        raise sheet.fault(line, f"a 400 record needs a range of intervals from 1 to {per_day}.")
    return quality[:1].upper(), _count(first), _count(last)


def _series(sheet: Sheet, channel: Channel, days: list[_Day]) -> Iterator[Series]:
    """The latest version of each of a channel's days, as one series for each interval length."""
    days = _join_changed_meters(days)
    is_null = np.array([np.isnan(day.values).all() for day in days], bool)
    given = [day for day, null in zip(days, is_null, strict=True) if not null]
    versions = Versions(
        np.array([day.start_s for day in given], np.int64),
        np.array([day.rank for day in given], np.int64),
        np.array([np.nansum(day.values, dtype=np.float64) for day in given], np.float32),
        np.array([day.line for day in given], np.int32),
    )
    is_kept = is_null.copy()
    is_kept[~is_null] = sheet.revisions.current(sheet.name, channel, versions, in_order=True)
    if not is_kept.all():
        sheet.leave_out(f"stale days of channel {channel.register}", SUPERSEDED)
    estimates = sum(day.estimates for day, kept in zip(days, is_kept, strict=True) if kept)
    sheet.count(ESTIMATES, estimates)
    alike: dict[tuple[int, str], list[int]] = defaultdict(list)
    for number, day in enumerate(days):
        alike[len(day.values), day.unit].append(number)
    for (per_day, unit), numbers in alike.items():
        its, step_s = [days[number] for number in numbers], DAY_S // per_day
        series = Series(
            channel,
            np.add.outer([day.start_s for day in its], step_s * np.arange(per_day)).ravel(),
            np.concatenate([day.values for day in its], dtype=np.float32),
            unit,
            np.repeat([day.line for day in its], per_day).astype(np.int32),
            step_s,
        )
        yield only(series, np.repeat(is_kept[numbers], per_day))


def _join_changed_meters(days: list[_Day]) -> list[_Day]:
    """On the day that a meter is changed, the old and the new may each give their part of it."""
    joined: list[_Day] = []
    places: dict[int, int] = {}
    for day in days:
        place = places.setdefault(day.start_s, len(joined))
        other = joined[place] if place < len(joined) else day
        if other.meter != day.meter and other.unit == day.unit == "kWh":
            count = math.lcm(len(day.values), len(other.values))
            parts = np.array([_spread(one.values, count) for one in (day, other)])
            if (np.nan_to_num(parts) != 0).all(axis=0).sum() <= count // 24:
                values = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
                joined[place] = replace(max(day, other, key=lambda d: d.rank), values=values)
                continue
        joined.append(day)
    return joined


def _spread(kwh: NDArray[np.float32], count: int) -> NDArray[np.float32]:
    return np.repeat(kwh, count // len(kwh)) / np.float32(count // len(kwh))
