"""What the columns of a weather file hold, as weather services name them."""

import re
from typing import Literal

from profiles.meters.vocabulary import plain

Measure = Literal["max", "min", "air", "radiation", "sunshine"]

_OTHER = re.compile(
    r"\b(flag|quality|qual|qc|q [a-z]+|attributes?|source|accumulation|count|time|hour|date|id|j|q"
    r"|dew\w*|wet|wetb|apparent|feels\w*|felt|chill|humid\w*|soil|ground|grass|grss|conc|concrete"
    r"|surface temp\w*|skin|sea|water|cell|module|indoor|departure|anomaly|normal|degree days"
    r"|diffuse|direct|beam|clrsky|clear|longwave|infrared|net|uv|tilted|percent\w*|possible)\b"
)
_TEMPERATURE = r"(temp|temperatur\w*|t2m|dry ?bulb\w*)"
_MAX, _MIN = r"(max|maximum|maximale?|high|highest)", r"(min|minimum|minimale?|low|lowest)"
_PATTERNS: dict[Measure, str] = {
    "max": rf"^(t ?max|max ?t|tx|txk|max|high|tasmax)( [cfk]| deg.*| 0 1.*)?$|\btmax\b"
    rf"|(?=.*\b{_MAX}\b).*\b{_TEMPERATURE}\b|\b(tempmax|maxtemp)",
    "min": rf"^(t ?min|min ?t|tn|tnk|min|low|tasmin)( [cfk]| deg.*| 0 1.*)?$|\btmin\b"
    rf"|(?=.*\b{_MIN}\b).*\b{_TEMPERATURE}\b|\b(tempmin|mintemp)",
    "air": rf"^(t|tg|tmk|tas|tavg|tmean|tmp[cf]?|tt tu|t air|tair)( [cfk])?$|\b{_TEMPERATURE}\b",
    "radiation": r"^(qq|g h|rs)$|\b(ghi|sw dwn|irradia\w+|(solar)?radiation|solar exposure)\b",
    "sunshine": r"^(sq|ss|sdk|tsun)$|\bsun ?shine\b|\bsun hours\b",
}
_DATE_PARTS = {
    "year": ("year", "yr", "yyyy", "jahr"),
    "month": ("month", "mo", "mm", "mon", "monat"),
    "day": ("day", "dy", "dd", "tag"),
    "day_of_year": ("doy", "day of year"),
    "hour": ("hour", "hr", "hh"),
}
_DATE = re.compile(r"\b(date\w*|datum|time\w*|valid|yyyy ?mm ?dd|day|period end)\b|^$")
_STATION = re.compile(r"\b(stations?|stn|staid|src id|climate id)\b")


def _words(header: str) -> str:
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", header))


def measure_of(header: str) -> Measure | None:
    """What a column measures, if it is of use."""
    words = _words(header)
    if words == "q":  # The Dutch service's radiation; elsewhere the letter marks quality.
        return "radiation"
    if _OTHER.search(re.sub(r"\b(hours?|j (cm|m) ?2?|24 time)\b", "", words)):
        return None
    return next((name for name, words_of in _PATTERNS.items() if re.search(words_of, words)), None)


def date_part_of(header: str) -> str | None:
    """Which part of a date that is split over columns this is."""
    return next((part for part, names in _DATE_PARTS.items() if _words(header) in names), None)


def may_be_date(header: str) -> bool:
    """Whether the column is named as a date or time, or not named at all."""
    return bool(_DATE.search(_words(header))) and measure_of(header) is None


def is_station(header: str) -> bool:
    """Whether the column names a weather station."""
    return bool(_STATION.search(_words(header))) and not re.search("(?i)pres", header)


def stated_scale(header: str) -> Literal["Celsius", "Fahrenheit", "kelvin"] | None:
    """The temperature scale that a header names."""
    words = _words(header.replace("℉", " F").replace("℃", " C"))
    if re.search(r"\b(f|degf|fahrenheit|tmpf)\b", words):
        return "Fahrenheit"
    if re.search(r"\b(c|degc|celsius|tmpc)\b", words):
        return "Celsius"
    return "kelvin" if re.search(r"\b(k|kelvin)\b", words) else None
