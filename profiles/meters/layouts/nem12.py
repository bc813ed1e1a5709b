"""Australia's NEM12. Rows are checked here, since nemreader skips or truncates faulty ones."""

import datetime as dt
import re
from collections.abc import Iterator
from typing import cast, get_args

import numpy as np

from profiles.errors import ProfileError
from profiles.meters.cells import clean, is_missing
from profiles.meters.dates import DAY_S, HOUR_S, possible_days, split_stamp
from profiles.meters.options import Flow
from profiles.meters.series import Channel, Readings, Series
from profiles.meters.sheet import Sheet
from profiles.meters.vocabulary import unit_of

Rows = list[tuple[int, list[str]]]

_FLOWS = {"E": "import", "B": "export", "N": "net"}
_QUALITY = re.compile(r"[AEFNSV]\d{0,2}")
_MARKET_OFFSET_S = 10 * HOUR_S
# The market runs on eastern standard time, which is not these zones' own.
_CENTRAL_ZONES = {f"Australia/{n}" for n in ("Adelaide", "South", "Broken_Hill", "Yancowinna")}


def read(sheet: Sheet) -> Readings | None:
    """Read the file if it has NEM12's records."""
    head = [[_tidy(cell) for cell in row[:5]] for _, row in sheet.head]
    records = [row[0] for row in head]
    versions = {row[1].upper() for row in head if row[0] == "100" and row[1:]}
    if "NEM13" in versions:
        raise ProfileError(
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
    series = [found for block in _blocks(sheet) if (found := _series(sheet, block))]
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


def _blocks(sheet: Sheet) -> Iterator[Rows]:
    """Each channel's record (200), with its days (300) and their events (400)."""
    block: Rows = []
    last = ""
    for line, cells in sheet.rows():
        row = [_tidy(cell) for cell in cells]
        if not any(row):
            continue
        if row[0] == "200":
            if block:
                yield block
            block = [(line, row)]
        elif row[0] in ("300", "400"):
            if not block or (row[0] == "400" and len(block) == 1):
                missing = "200" if not block else "300"
                raise _fault(
                    sheet, line, f"this {row[0]} record has no {missing} record before it."
                )
            block.append((line, row))
        elif row[0] not in ("100", "500", "900"):
            if block and sum(map(bool, row)) > 20:
                raise _fault(sheet, line, f"{row[0][:20]!r} is not a NEM12 record.")
            sheet.count("lines that are not NEM12 records skipped: {}.", 1)
            continue
        last = row[0]
    if last != "900":
        sheet.note("has no end record (900), so it may have been cut short.")
    if block:
        yield block


def _series(sheet: Sheet, block: Rows) -> Series | None:
    from nemreader.nem_reader import parse_nem12_rows

    line, details = block[0]
    details = [*details, *[""] * 9][:9]
    nmi, suffix, unit, minutes = details[1], details[4].upper(), unit_of(details[7]), details[8]
    role = sheet.role(suffix) or _FLOWS.get(suffix[:1])
    if role is None and unit and not suffix[:1].isalpha():
        raise _fault(sheet, line, f"{suffix!r} is not a data stream such as E1 or B1.")
    if role not in get_args(Flow):
        sheet.note(f"channel {suffix} ({details[7] or 'no unit'}) was left out (see --column).")
        return None
    unit = unit or (None if details[7] else sheet.options.unit)
    if unit is None:
        raise _fault(sheet, line, f"channel {suffix} has the unit {details[7]!r}, not kWh or Wh.")
    if not nmi or not minutes.isdigit() or not int(minutes) or 60 % int(minutes):
        raise _fault(sheet, line, "a 200 record needs an NMI and an interval of 5 to 60 minutes.")
    per_day = 1440 // int(minutes)
    rows = [details] + [
        (_day if row[0] == "300" else _event)(sheet, line, row, per_day) for line, row in block[1:]
    ]
    readings = parse_nem12_rows([*rows, ["900"]]).readings[nmi][details[4]]
    if not readings:
        return None
    flags = [(one.quality_method or "")[:1] for one in readings]
    # Quality N marks a placeholder for a reading that does not exist.
    values = [
        None if flag == "N" else one.read_value for one, flag in zip(readings, flags, strict=True)
    ]
    estimates = sum(flag in ("E", "F", "S") for flag in flags)
    sheet.count("estimated or substituted readings kept: {}.", estimates)
    days = np.array([one.t_start for one in readings[::per_day]], "datetime64[s]").astype(np.int64)
    step_s = DAY_S // per_day
    return Series(
        Channel(nmi, cast(Flow, role), suffix),
        (days[:, None] + step_s * np.arange(per_day)).ravel(),
        np.array(values, np.float32),
        unit,
        np.repeat([line for line, row in block if row[0] == "300"], per_day).astype(np.int32),
        step_s,
    )


def _day(sheet: Sheet, line: int, row: list[str], per_day: int) -> list[str]:
    stamp = split_stamp("".join(row[1:2]))
    days = possible_days(stamp.date) if stamp and stamp.date else {}
    if sheet.options.date_order in days:
        days = {"": days[sheet.options.date_order]}
    if len(set(days.values())) != 1:
        raise _fault(sheet, line, f"{''.join(row[1:2])!r} is not a date such as 20240131.")
    cells = row[2:]
    flags = (
        n for n, cell in enumerate(cells) if cell[:1].isalpha() and _QUALITY.fullmatch(cell.upper())
    )
    count = next(flags, None)
    if count is None or (not any(cells[count + 1 :]) and len(cells) < count + 4):
        sheet.note("some 300 records lack their last columns; their readings were kept.")
    quality = "A" if count is None else cells[count].upper()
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
        raise _fault(sheet, line, cause)
    values = [cell.replace(",", ".") for cell in cells[:count]]
    for index, cell in enumerate(values):
        try:
            is_valid = abs(float(cell)) < 1e30
        except ValueError:
            is_valid = False
        if not is_valid and not is_missing(cell):
            raise _fault(sheet, line, f"reading {index + 1}, {cell[:20]!r}, is not a number.")
        values[index] = cell if is_valid else ""
    date = dt.date(1970, 1, 1) + dt.timedelta(next(iter(days.values())))
    return ["300", f"{date:%Y%m%d}", *values, quality, "", "", ""]


def _event(sheet: Sheet, line: int, row: list[str], per_day: int) -> list[str]:
    _, first, last, quality = [*row, "", "", ""][:4]
    if not (first.isdigit() and last.isdigit() and 1 <= int(first) <= int(last) <= per_day):
        raise _fault(sheet, line, f"a 400 record needs a range of intervals from 1 to {per_day}.")
    return ["400", first, last, quality.upper(), "", ""]


def _fault(sheet: Sheet, line: int, cause: str) -> ProfileError:
    return ProfileError(
        f"{sheet.name}, line {line}: {cause} Correct it, or download the file again."
    )
