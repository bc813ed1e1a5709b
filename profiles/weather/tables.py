"""Find the dated columns of one weather file: a table with a header, or an EPW file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.meters.cells import Column, clean, is_number
from profiles.meters.dates import DAY_S, HOUR_S, ORDERS, possible_days, serial_stamp, split_stamp
from profiles.meters.sheet import Sheet
from profiles.meters.sources import NotMeterData
from profiles.weather import headers

_FIRST_YEAR = 1700
_HEAD_ROWS = 200
_EPW_COLUMNS = {0: "year", 1: "month", 2: "day", 3: "hour", 6: "temperature (C)", 13: "ghi"}
_EPW_HEADER_ROWS = 8

Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True, eq=False)
class Series:
    """One column of one file.

    Attributes:
        second: Since 1970, by the file's own clock. Shape (reading,).
        values: As written, and NaN for none. Shape (reading,).
    """

    file: str
    header: str
    measure: headers.Measure
    second: NDArray[np.int64]
    values: NDArray[np.float64]


def read_table(sheet: Sheet) -> tuple[list[Series], tuple[float, float] | None]:
    """The columns that are of use, and the site if the file gives it."""
    rows = [(line, row) for line, row in sheet.rows() if any(map(str.strip, row))]
    if rows and clean(rows[0][1][0]).upper() == "LOCATION" and len(rows) > _EPW_HEADER_ROWS:
        names = [_EPW_COLUMNS.get(at, "other") for at in range(max(_EPW_COLUMNS) + 1)]
        columns = _columns(sheet, names, rows[_EPW_HEADER_ROWS:])
        site = _site(*[*rows[0][1], *[""] * 8][6:8])
    else:
        at = _header_row(sheet.name, rows)
        names = [clean(cell).lstrip("# ") for cell in rows[at][1]]
        body = [row for row in rows[at + 1 :] if row[1] != rows[at][1]]
        if body and not any(re.search(r"\d{2}", cell) for cell in body[0][1]):  # a row of units
            units = [*body.pop(0)[1], *[""] * len(names)]
            names = [
                f"{name} {unit}" if headers.measure_of(name) else name
                for name, unit in zip(names, units, strict=False)
            ]
        while body and sum(map(bool, body[-1][1])) < 2:  # notes at the foot
            body.pop()
        _check_no_spill(sheet.name, len(names), body)
        columns = _columns(sheet, names, body)
        site = _site_above(rows[:at])
    if not len(columns[0].lines):
        raise ProfileError(f"{sheet.name} has a header but no weather. Download it again.")
    _check_one_station(columns)
    second = _seconds(sheet.name, columns)
    series = [
        Series(sheet.name, column.header, measure, second, _numbers(column))
        for column in columns
        if (measure := headers.measure_of(column.header))
    ]
    return [one for one in series if not np.isnan(one.values).all()], site


def _header_row(name: str, rows: Rows) -> int:
    """The last row above the readings that names both a date and a measure."""
    found = None
    for at, (_, row) in enumerate(rows[:_HEAD_ROWS]):
        cells = [clean(cell).lstrip("# ") for cell in row]
        if found is not None and sum(map(is_number, cells)) > 0:
            break
        is_dated = any(headers.may_be_date(cell) or headers.date_part_of(cell) for cell in cells)
        if is_dated and any(map(headers.measure_of, cells)) and max(map(len, cells)) < 120:
            is_prose = at + 1 < len(rows) and len(rows[at + 1][1]) < 2
            found = found if is_prose else at
    if found is None:
        raise NotMeterData(
            f"{name} has no header row that names a date and the air temperature, radiation or "
            "sunshine. Give an EPW file, or a table with a header such as date,tmax,tmin."
        )
    return found


def _check_no_spill(name: str, width: int, rows: Rows) -> None:
    for line, row in rows:
        if any(cell.strip() for cell in row[width:]):
            raise ProfileError(
                f"{name}, line {line}: {len(row)} cells under a header of {width}. "
                "If commas mark decimals, save the file with semicolons between the cells."
            )


def _columns(sheet: Sheet, names: list[str], rows: Rows) -> list[Column]:
    lines = np.array([line for line, _ in rows], np.int32)

    def cells(at: int) -> pa.ChunkedArray:
        return pa.chunked_array(
            [[row[at] if at < len(row) else "" for _, row in rows]], pa.string()
        )

    return [
        Column(name, cells(at), sheet.name, lines, sheet.delimiter) for at, name in enumerate(names)
    ]


def _numbers(column: Column) -> NDArray[np.float64]:
    """Services mark a missing value with letters or dashes, and a doubtful one with a letter."""
    texts, codes = column.labels
    texts = [re.sub(r"^(M|T|\*+|-+|/+)$|(?<=\d) ?(s|\*|°[CF]?)$", "", text) for text in texts]
    return column.with_texts(texts, codes).numbers()


def _check_one_station(columns: list[Column]) -> None:
    for column in columns:
        stations = (
            [text for text in column.labels[0] if text] if headers.is_station(column.header) else []
        )
        if len(stations) > 1:
            raise column.fault(
                np.argmax(column.labels[1] == column.labels[0].index(stations[1])),
                f"station {stations[1][:40]!r} follows {stations[0][:40]!r}. Give the weather of "
                "the one station nearest the homes.",
            )


def _seconds(name: str, columns: list[Column]) -> NDArray[np.int64]:
    parts = {headers.date_part_of(column.header): column for column in columns}
    named = [c for c in columns if headers.may_be_date(c.header) and c.sample]
    stamped = [c for c in named if all(map(_stamp, c.sample[:3])) or _stamp(c.sample[-1])]
    dated = [c for c in stamped if any((_stamp(text) or ("",))[0] for text in c.sample)]
    if dated:
        second = _stamped_seconds(dated[0])
    elif "year" in parts and ("day_of_year" in parts or {"month", "day"} <= parts.keys()):
        second = DAY_S * _split_days(parts)
    else:
        raise ProfileError(
            f"{name} has no column of dates that can be read. Write them as 2024-01-31, or as "
            "columns of year, month and day. Monthly figures are of no use."
        )
    if (second % DAY_S).any():
        return second
    if "hour" in parts and parts["hour"] not in stamped:
        hour = np.nan_to_num(parts["hour"].numbers()).clip(0, 2400).astype(np.int64)
        hour = hour // 100 if hour.max() > 24 else hour
        return second + HOUR_S * (hour - (hour.min() > 0))
    for column in stamped:
        if column not in dated:
            texts, codes = column.labels
            return second + np.array([(_stamp(text) or ("", 0))[1] for text in texts])[codes]
    return second


def _stamp(text: str) -> tuple[str | None, int] | None:
    """The date as written, and the second of the day."""
    if compact := re.fullmatch(r"((?:1[7-9]|20)\d\d[01]\d[0-3]\d):?([0-2]\d)(\d\d)?", text):
        text = f"{compact[1]} {compact[2]}:{compact[3] or '00'}"
    stamp = split_stamp(text, _FIRST_YEAR) or serial_stamp(text)
    return stamp and (stamp.date, stamp.second_of_day or 0)


def _stamped_seconds(column: Column) -> NDArray[np.int64]:
    texts, codes = column.labels
    dates, seconds = [], []
    for code, text in enumerate(texts):
        date, second = _stamp(text) or (None, 0)
        if not date:
            raise column.fault(np.argmax(codes == code), f"{text[:40]!r} is not a date. Mend it.")
        dates.append(date)
        seconds.append(second)
    readings = {date: possible_days(date, _FIRST_YEAR) for date in dates}
    days = [
        np.array([readings[date][order] for date in dates])
        for order in ORDERS
        if all(order in reading for reading in readings.values())
    ]
    if not days:
        raise column.fault(
            0, "the dates are not all written in one order. Write them as 2024-01-31."
        )
    day = max(days, key=lambda days: np.sum(np.abs(np.diff(days)) == 1))
    if all(re.fullmatch(r"\d\d?\D+\w+\D+\d\d", date) for date in readings):
        day = _in_one_century(column, day)
    return (DAY_S * day + seconds)[codes]


def _in_one_century(column: Column, day: NDArray[np.int64]) -> NDArray[np.int64]:
    if np.abs(np.diff(day)).max(initial=0) > 50 * 365:
        raise column.fault(
            0, "the years have two digits, and reach back before 1970. Write all four."
        )
    return day


def _split_days(parts: dict[str | None, Column]) -> NDArray[np.int64]:
    def whole(part: str, least: int, most: int) -> NDArray[np.int64]:
        values = parts[part].numbers()
        if (wrong := ~((values >= least) & (values <= most) & (values % 1 == 0))).any():
            raise parts[part].fault(
                wrong.argmax(), f"this is no {part.replace('_', ' ')}. Mend it."
            )
        return values.astype(np.int64)

    year = (whole("year", _FIRST_YEAR, 2200) - 1970).astype("datetime64[Y]")
    if "month" not in parts or "day" not in parts:
        return year.astype("datetime64[D]").astype(np.int64) + whole("day_of_year", 1, 366) - 1
    month = year.astype("datetime64[M]") + whole("month", 1, 12) - 1
    day = month.astype("datetime64[D]") + whole("day", 1, 31) - 1
    if (wrong := day.astype("datetime64[M]") != month).any():
        raise parts["day"].fault(wrong.argmax(), "that month has no such day. Mend it.")
    return day.astype(np.int64)


def _site_above(rows: Rows) -> tuple[float, float] | None:
    """From the lines above the header: names over values, or each name before its value."""
    cells = [[clean(cell).lower() for cell in row] for _, row in rows]
    for names, values in pairwise(cells):
        by_name = dict(zip(names, values, strict=False))
        if by_name.keys() >= {"latitude", "longitude"}:
            return _site(by_name["latitude"], by_name["longitude"])
    return _site(*_named_degrees(" ".join(" ".join(row) for row in cells)))


def _named_degrees(text: str) -> Iterator[str]:
    for name, negative in (("latitude", "s|south"), ("longitude", "w|west")):
        hemisphere = rf" *(?:°|deg\w*)? *(?:{negative})\b"
        found = re.search(rf"{name}[a-z ():]{{1,24}}(-?)(\d+\.\d+)({hemisphere})?", text)
        yield ("-" if found[1] or found[3] else "") + found[2] if found else ""


def _site(latitude: str, longitude: str) -> tuple[float, float] | None:
    try:
        north, east = (float(text.replace(",", ".")) for text in (latitude, longitude))
    except ValueError:
        return None
    return (north, east) if abs(north) <= 90 and abs(east) <= 180 else None
