"""Dates and times of day, however they are spelled."""

import datetime as dt
import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

from profiles.meters.vocabulary import plain

DAY_S = 86_400
HOUR_S = 3_600
_EPOCH = dt.date(1970, 1, 1)
_EXCEL_EPOCH_DAYS = 25_569
_MONTHS = (  # English, French, German, Dutch, Spanish, Italian, Portuguese
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa", "apr|avr|abr", "may|mai|mei|mag", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
# Other abbreviations mean different things in different countries, so they count as no offset.
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "aest": 10, "aedt": 11,
    "acst": 9.5, "acdt": 10.5, "awst": 8, "nzst": 12, "nzdt": 13,
}  # fmt: skip
_TIME = (
    r"(?P<time>\d{1,2}(?:[:.h]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?:\s*[ap]\.?m\.?)?|(?::0)?\s*[ap]m))"
    r"\s*(?P<zone>[a-z]{1,4})?\s*(?P<offset>[+-]\d{1,2}(?::?\d\d)?)?"
)
_DATE = (
    r"(?:[^\W\d]{2,10}\.?,?\s+(?=\d+\D+\d+\D+\d|\d+\W*[^\W\d]{3}|[^\W\d]))?"  # a weekday
    r"(?P<date>\d{1,4}\s?[-/.年 ]\s?\d{1,2}\s?[-/.月 ]\s?\d{1,4}[日.]?|\d{8}"
    r"|\d{1,4}(?:st|nd|rd|th)?[-/. ]*(?:de )?[^\W\d]{3,10}[-/., ]*(?:de )?\d{1,4}"
    r"|[^\W\d]{3,10}[-/. ]+\d{1,2}(?:st|nd|rd|th)?[-/, ]+\d{2,4})"
)
_UNTIL = r"(?P<until>\s+(?:to|-|–)\s+\d.*)?"
_STAMP = re.compile(rf"{_DATE}(?:(?:t|[\s,_:-]+(?:at )?){_TIME})?{_UNTIL}", re.IGNORECASE)
_TIME_ALONE = re.compile(rf"{_TIME}{_UNTIL}", re.IGNORECASE)
_RANGE = re.compile(r"(\d{1,2}:\d\d(?::\d\d)?(?: ?[ap]m)?)[-–](\d{1,2}:\d\d.*)", re.IGNORECASE)
_TIME_FIRST = re.compile(r"(?i)(\d\d?:[\d:]+(?: ?[ap]m)?),? +(\d+[-/.]\w+[-/.]\d+)")
_COMPACT = re.compile(r"((?:19|20)\d{6})[T ]?(\d\d)(\d\d)(\d\d)?(Z|[+-]\d{4})?")

ORDERS: dict[str, Callable[[int, int, int], tuple[int, int, int]]] = {
    "day-first": lambda day, month, year: (year, month, day),
    "month-first": lambda month, day, year: (year, month, day),
    "year-first": lambda year, month, day: (year, month, day),
}


class Stamp(NamedTuple):
    """A cell split up. The date stays text, since only the whole column can tell its order."""

    date: str | None
    second_of_day: int | None
    offset_s: int | None
    is_range: bool = False


def any_stamp(text: str) -> Stamp | None:
    """Read a cell that is known to be meant as a time, so may be a bare number."""
    return split_stamp(text) or serial_stamp(text)


def split_stamp(text: str, since: int = 1970) -> Stamp | None:
    """Split a date, a time of day, or both. None if the text is neither, or before that year."""
    if compact := _COMPACT.fullmatch(text):
        day, hour, minute, second, zone = compact.groups("")
        text = f"{day} {hour}:{minute}:{second or '00'}{zone}"
    elif span := _RANGE.fullmatch(text):
        text = " - ".join(span.groups())
    elif turned := _TIME_FIRST.fullmatch(text):
        text = f"{turned[2]} {turned[1]}"
    found = _STAMP.fullmatch(text)
    date = found["date"] if found else None
    if not found:
        found = _TIME_ALONE.fullmatch(text) if re.search("[:hHmM]", text) else None
    if not found or (date and not possible_days(date, since)):
        return None
    second_of_day = _second_of_day(found["time"]) if found["time"] else None
    if found["time"] and second_of_day is None:
        return None
    offset_s = _offset_s(found["zone"], found["offset"])
    return Stamp(date, second_of_day, offset_s, bool(found["until"]))


def serial_stamp(text: str) -> Stamp | None:
    """Read a Unix time, in seconds or milliseconds, or a spreadsheet's count of days."""
    if not re.fullmatch(r"\d+(?:[.,]\d+)?", text):
        return None
    number = float(text.replace(",", "."))
    if 3e11 < number < 4e12:
        number /= 1000
    if 3e8 < number < 4e9:
        seconds, offset_s = round(number), 0
    elif 30_000 < number < 73_000:
        seconds, offset_s = round((number - _EXCEL_EPOCH_DAYS) * 1440) * 60, None
    else:
        return None
    day, second_of_day = divmod(seconds, DAY_S)
    return Stamp(str(_EPOCH + dt.timedelta(day)), second_of_day, offset_s)


@lru_cache(maxsize=16_384)
def possible_days(date: str, since: int = 1970) -> dict[str, int]:
    """Days since 1970 under each order that makes a real date of the text."""
    if re.fullmatch(r"\d{8}", date):
        date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
    numbers = re.findall(r"\d+", date)
    if len(numbers) == 2:
        name = re.search(r"[a-z]{3,}", re.sub(r"\d(?:st|nd|rd|th)", "", plain(date)))
        months = [n for n, start in enumerate(_MONTHS, 1) if name and re.match(start, name[0])]
        if not months:
            return {}
        day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
        numbers = [year if len(year) == 4 else str(_full_year(int(year))), str(months[0]), day]
    first, second, third = map(int, numbers)
    if len(numbers[0]) == 4:
        readings = dict.fromkeys(ORDERS, (first, second, third))
    else:
        readings = {order: arrange(first, second, third) for order, arrange in ORDERS.items()}
    days = {}
    for order, (year, month, day_of_month) in readings.items():
        try:
            found = dt.date(_full_year(year), month, day_of_month)
        except ValueError:
            continue
        if since <= found.year <= 2100 and len(numbers[2]) + len(numbers[0]) > 2:
            days[order] = (found - _EPOCH).days
    return days


def consecutive_days(dates: Iterable[str], order: str) -> int:
    """How many of the dates are followed by the next day, if read in this order."""
    days = {possible_days(date)[order] for date in dates}
    return sum(day + 1 in days for day in days)


def show_day(second: int) -> str:
    """Such as 7 Oct 2012."""
    day = _EPOCH + dt.timedelta(int(second) // DAY_S)
    return f"{day.day} {day:%b %Y}"


def show_time(second: int) -> str:
    """Such as 7 Oct 2012 02:30."""
    hour, minute = divmod(int(second) % DAY_S // 60, 60)
    return f"{show_day(second)} {hour:02}:{minute:02}"


def _full_year(year: int) -> int:
    return year if year > 99 else year + (2000 if year < 70 else 1900)


@lru_cache(maxsize=4096)
def _second_of_day(time: str) -> int | None:
    hour, minute, second = map(int, [*re.findall(r"\d+", time), 0, 0][:3])
    half = re.search("[ap]", time.lower())
    if half and hour <= 12:
        hour = hour % 12 + (12 if half[0] == "p" else 0)
    seconds = hour * HOUR_S + minute * 60 + second
    return seconds if minute < 60 and second < 60 and seconds <= DAY_S else None


@lru_cache(maxsize=256)
def _offset_s(zone: str | None, offset: str | None) -> int | None:
    if offset:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
        return (-1 if offset[0] == "-" else 1) * (int(hours) * HOUR_S + int(minutes) * 60)
    zone_hours = _ZONE_HOURS.get((zone or "").lower())
    return None if zone_hours is None else round(zone_hours * HOUR_S)
