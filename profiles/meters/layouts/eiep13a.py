"""New Zealand's EIEP13A, the Electricity Authority's format for a consumer's own readings."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal, cast, get_args

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from profiles.meters.cells import Column, clean
from profiles.meters.clocks import changes, clock_signs
from profiles.meters.dates import DAY_S, HOUR_S, any_stamp, possible_days
from profiles.meters.intervals import most_common
from profiles.meters.options import Flow
from profiles.meters.revisions import ESTIMATES, SUPERSEDED, only
from profiles.meters.series import Channel, Readings, Series
from profiles.meters.sheet import Sheet
from profiles.meters.sources import NotMeterData
from profiles.meters.timing import read_days
from profiles.meters.vocabulary import plain, unit_of

Seconds = NDArray[np.int64]

_ZONE, _NZST_S = "Pacific/Auckland", 12 * HOUR_S
# Each field's place in a DET record, and its words where a retailer adds a row of headings.
_FIELDS = {
    "ICP": (2, r"\bicp"),
    "NZDT adjustment": (4, r"nzdt|nzst"),
    "meter": (5, r"serial|^meter(?: id| number)?$"),
    "direction": (6, r"direction"),
    "register": (7, r"regist|content"),
    "availability": (8, r"availab"),
    "start": (9, r"^(?!report).*start"),
    "end": (10, r"^(?!report).*\bend"),
    "status": (11, r"status"),
    "kWh": (12, r"^(?!.*(?:reactive|kvar)).*(?:active|kwh)"),
    "kVArh": (13, r"reactive|kvar"),
}
_REGISTER_FIELDS = ("ICP", "meter", "direction", "register", "availability")
_PLACES = {name: place for name, (place, _) in _FIELDS.items()}
_NEEDED = {"ICP", "direction", "start", "end", "kWh"}
# The directions are the network's: X is extraction from it, and I is injection into it.
_FLOWS: dict[str, Flow] = {
    "X": "import",
    "I": "export",
    "CONSUMPTION": "import",
    "GENERATION": "export",
}


@dataclass(frozen=True)
class _Register:
    """One register's readings, and which of the file's records they are."""

    name: str
    direction: str
    series: Series
    rows: NDArray[np.intp]


def read(sheet: Sheet) -> Readings | None:
    """Read the file if it has EIEP13A's detail records."""
    head = [row for _, row in sheet.head]
    header = next((row for row in head if row[0].upper() == "HDR"), [])
    kind = "".join(header[1:2]).upper()
    places = next(filter(None, map(_places, head)), None)
    if places is None and kind == "ICPSUMM":
        raise NotMeterData(
            f"{sheet.name} is EIEP13B, a summary of bills. Ask the retailer for EIEP13A."
        )
    places = places or _PLACES
    if kind != "ICPCONS" and not any(_is_detail(row, places) for row in head):
        return None
    fields = _details(sheet, places, "".join(header[8:9]) if kind == "ICPCONS" else "")
    if fields["kVArh"].cells.null_count < len(fields["kVArh"].cells):
        sheet.leave_out("kVArh", "reactive energy")
    (start_s, has_offset), (end_s, _) = (_seconds(sheet, fields[name]) for name in ("start", "end"))
    length_s = _lengths_s(start_s, end_s)
    kwh = fields["kWh"].numbers(sheet.options.decimal).astype(np.float32)
    is_standard = has_offset | _is(fields["NZDT adjustment"], "NZST")
    start_s, clock = _on_one_clock(start_s, kwh, is_standard)

    homes: dict[str, list[_Register]] = defaultdict(list)
    for rows in _rows_by_register(sheet, fields, length_s):
        if described := _describe(sheet, fields, rows[0]):
            name, direction, channel = described
            lines = fields["kWh"].lines[rows]
            one = Series(channel, start_s[rows], kwh[rows], "kWh", lines, length_s[rows])
            homes[channel.home].append(_Register(name, direction, one, rows))
    is_estimate = _is(fields["status"], "ES")
    rank = (~is_estimate).astype(np.int64) << 32 | _report_day(header)
    wall_zone = None if clock == "standard" else _ZONE
    series = []
    for registers in homes.values():
        is_reversed = not (sheet.role("I") or sheet.role("X")) and _is_reversed(registers)
        for register in _without_totals(sheet, registers):
            one, rows, how = register.series, register.rows, ""
            if is_reversed:
                flow: Flow = "export" if one.channel.flow == "import" else "import"
                one = replace(one, channel=replace(one.channel, flow=flow))
                how = "against the standard, since only I flows at night"
            sheet.use(register.name, one.channel.flow, "kWh", how)
            is_kept = sheet.revisions.current_readings(sheet.name, one, rank[rows], wall_zone)
            if not is_kept.all():
                sheet.leave_out(f"repeats of {register.name}", SUPERSEDED)
            sheet.count(ESTIMATES, is_estimate[rows][is_kept].sum())
            series.append(only(one, is_kept))
    zone = "Pacific/Chatham" if sheet.options.timezone == "Pacific/Chatham" else _ZONE
    return Readings(sheet.name, series, "start", clock, timezone=zone, revised=True)


def _places(row: list[str]) -> dict[str, int] | None:
    """Where each field is, if this is a row of headings."""
    if not any("icp" in cell.lower() for cell in row[:40]):
        return None
    words = [plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", cell[:100])) for cell in row[:40]]
    places = {}
    for name, (_, pattern) in _FIELDS.items():
        if found := [place for place, cell in enumerate(words) if re.search(pattern, cell)]:
            places[name] = found[0]
    is_whole = places.keys() >= _NEEDED and unit_of(row[places["kWh"]]) in (None, "kWh")
    return places if is_whole else None


def _is_detail(row: list[str], places: dict[str, int]) -> bool:
    if places is _PLACES and row[0].upper() != "DET":
        return False
    direction, *times = ("".join(row[places[n] :][:1]) for n in ("direction", "start", "end"))
    return direction.upper() in _FLOWS and all(map(any_stamp, times))


def _details(sheet: Sheet, places: dict[str, int], stated_count: str) -> dict[str, Column]:
    """The fields of the DET records that hold readings. One that the file lacks is blank."""
    chunks: dict[str, list[pa.Array]] = {name: [] for name in _FIELDS}
    numbers: list[NDArray[np.int32]] = []
    records = _records(sheet, places, stated_count)
    while batch := list(islice(records, 10_000)):
        numbers.append(np.array([line for line, _ in batch], np.int32))
        for name, chunk in chunks.items():
            place = places.get(name)
            cells = [None if place is None else row[place] or None for _, row in batch]
            chunk.append(pa.array(cells, pa.string()))
    if not numbers:
        raise NotMeterData(
            f"{sheet.name} has no readings, as when a retailer rejects a request. Ask again."
        )
    lines = np.concatenate(numbers)
    return {
        name: Column(name, pa.chunked_array(chunk), sheet.name, lines, sheet.delimiter)
        for name, chunk in chunks.items()
    }


def _records(
    sheet: Sheet, places: dict[str, int], stated_count: str
) -> Iterator[tuple[int, list[str]]]:
    count, width = 0, max(places.values()) + 1
    start, kwh = places["start"], places["kWh"]
    is_fixed = places.get("kVArh") == kwh + 1 == width - 1
    for line, written in sheet.rows():
        row = written + [""] * (width - len(written))
        if row[0] != "DET" and not any(clean(cell).upper() == "DET" for cell in row):
            is_record = clean(row[0]).upper() != "HDR" and any_stamp(clean(row[start]))
            if is_record and places is _PLACES:
                raise sheet.fault(line, f"{row[0][:20]!r} is not an EIEP13A record.")
            if not is_record:
                continue
        if not row[start][:1].isdigit() and _places(row):
            continue
        count += 1
        if not (row[start].strip() or row[kwh].strip()) and not row[places["direction"]]:
            sheet.leave_out(f"ICP {clean(row[places['ICP']])}", "the request was rejected")
        elif len(written) <= kwh or (is_fixed and _has_spilt(row[kwh:])):
            raise sheet.fault(line, f"this record has {len(written)} fields, not {width}.")
        else:
            yield line, row
    if re.fullmatch("[0-9]{1,9}", stated_count) and count < int(stated_count):
        sheet.note("has fewer records than its header states, so it may have been cut short.")


def _has_spilt(cells: list[str]) -> bool:
    """Whether decimal commas have split the last two fields into more."""
    return len(cells) > 2 and cells[2].strip().isdigit()


def _text(column: Column, row: int) -> str:
    texts, codes = column.labels
    return texts[codes[row]].upper()


def _is(column: Column, text: str) -> NDArray[np.bool_]:
    texts, codes = column.labels
    return np.array([one.upper() == text for one in texts])[codes]


def _seconds(sheet: Sheet, column: Column) -> tuple[Seconds, NDArray[np.bool_]]:
    """The times, and which had an offset and so are now in standard time.

    They are rounded to the minute, since periods start at 00:00:01, and some end at 00:29:59.
    """
    day_s = read_days(sheet, column, "day-first")
    stamps, codes = list(filter(None, column.stamps)), column.labels[1]
    time_s = np.array([stamp.second_of_day or 0 for stamp in stamps], np.int64)
    has_offset = np.array([stamp.offset_s is not None for stamp in stamps])
    time_s += has_offset * (_NZST_S - np.array([stamp.offset_s or 0 for stamp in stamps]))
    return (day_s + time_s[codes] + 30) // 60 * 60, has_offset[codes]


def _lengths_s(start_s: Seconds, end_s: Seconds) -> Seconds:
    length_s = end_s - start_s
    length_s[length_s % 300 == 240] += 60  # an end written as 00:29
    is_short = (length_s > 0) & (length_s <= HOUR_S)
    if is_short.any():
        usual_s = most_common(length_s[is_short])
        # A period that spans a clock change seems an hour longer or shorter than it is.
        for change in changes(_ZONE, int(start_s.min()), int(start_s.max())):
            low, high = change.window
            is_near = (start_s >= low - HOUR_S) & (start_s <= high)
            length_s[is_near & (np.abs(length_s) <= 2 * HOUR_S)] = usual_s
    return length_s


def _on_one_clock(
    start_s: Seconds, kwh: NDArray[np.float32], is_standard: NDArray[np.bool_]
) -> tuple[Seconds, Literal["wall", "standard"] | None]:
    """The starts and their clock. Records marked NZST ignore summer time; the rest should not."""
    if not is_standard.any():
        return start_s, None
    if is_standard.all():
        signs = {sign for sign, _ in clock_signs(_ZONE, start_s, kwh, 0)}
        return start_s, "wall" if signs & {"skipped", "repeated"} else "standard"
    found = changes(_ZONE, int(start_s.min()) - 300 * DAY_S, int(start_s.max()))
    ahead_s = np.array([0, *(change.after_s - _NZST_S for change in found)])
    passed = np.searchsorted([change.utc_s + _NZST_S for change in found], start_s, "right")
    return start_s + ahead_s[passed] * is_standard, "wall"


def _report_day(header: list[str]) -> int:
    stamp = any_stamp("".join(header[6:7]))
    return possible_days(stamp.date).get("day-first", 0) if stamp and stamp.date else 0


def _rows_by_register(
    sheet: Sheet, fields: dict[str, Column], length_s: Seconds
) -> list[NDArray[np.intp]]:
    """The rows of each register's intervals, without the totals for days and months."""
    is_total = (length_s > HOUR_S) | ((length_s == 0) & (length_s == 0).all())
    if is_total.all():
        raise NotMeterData(
            f"{sheet.name} has only totals for days or months, and no interval readings. "
            "Ask the retailer for half-hourly readings."
        )
    if is_total.any():
        sheet.leave_out("periods of more than an hour", "totals, not intervals")
    is_odd = ~is_total & ((length_s <= 0) | (HOUR_S % np.maximum(length_s, 1) > 0))
    if is_odd.any():
        raise fields["end"].fault(
            is_odd.argmax(),
            f"a period of {length_s[is_odd.argmax()] // 60} minutes, which does not divide an "
            "hour. Correct it, or remove the row.",
        )
    is_unnamed = _is(fields["ICP"], "")
    if is_unnamed.any() and not is_unnamed.all():
        raise fields["ICP"].fault(is_unnamed.argmax(), "it is blank. Fill it in.")
    rows = np.flatnonzero(~is_total)
    key = np.zeros(len(rows), np.int64)
    for name in _REGISTER_FIELDS:
        texts, codes = fields[name].labels
        alike = np.unique([text.upper() for text in texts], return_inverse=True)[1]
        key = np.unique(key * len(texts) + alike[codes[rows]], return_inverse=True)[1]
    order = np.argsort(key, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(key[order])) + 1)


def _describe(sheet: Sheet, fields: dict[str, Column], row: int) -> tuple[str, str, Channel] | None:
    """The name, direction and channel of a record's register, unless the user leaves it out."""
    icp, meter, direction, content, hours = (_text(fields[name], row) for name in _REGISTER_FIELDS)
    role = sheet.role(direction) or _FLOWS.get(direction)
    if role == "ignore":
        sheet.leave_out(f"direction {direction}", "as --column asks")
        return None
    if role not in get_args(Flow):
        cause = f"{direction[:20]!r} is neither X (import) nor I (export). Correct it."
        raise fields["direction"].fault(row, cause)
    home = icp or sheet.options.home or sheet.stem
    channel = Channel(home, cast(Flow, role), f"{meter.lstrip('0')} {content} {hours}")
    return (
        " ".join(filter(None, ["register", content, hours, f"({direction})"])),
        direction,
        channel,
    )


def _is_reversed(registers: list[_Register]) -> bool:
    """Whether the retailer has taken I for import and X for export, as some do."""
    night_kwh: dict[str, float] = defaultdict(float)
    kwh: dict[str, float] = defaultdict(float)
    for register in registers:
        one = register.series
        is_night = (one.stamp_s + 2 * HOUR_S) % DAY_S < 7 * HOUR_S  # 22:00 to 05:00
        night_kwh[register.direction] += float(np.nansum(one.values[is_night]))
        kwh[register.direction] += float(np.nansum(one.values))
    return night_kwh["I"] > 0.05 * kwh["I"] > 0 and night_kwh["X"] < 0.002 * kwh["X"]


def _without_totals(sheet: Sheet, registers: list[_Register]) -> list[_Register]:
    """Leave out a register that only adds up the home's others, or repeats one."""
    for flow in ("import", "export"):
        alike = [one for one in registers if one.series.channel.flow == flow]
        if len(alike) < 2:
            continue
        whole = max(alike, key=lambda one: np.nansum(one.series.values))
        stamp_s = np.concatenate([one.series.stamp_s for one in alike])
        kwh = [np.nan_to_num(one.series.values) * (-1 if one is whole else 1) for one in alike]
        excess_kwh = np.bincount(np.unique(stamp_s, return_inverse=True)[1], np.concatenate(kwh))
        rounding_kwh = 0.0051 * len(alike)
        if np.abs(excess_kwh).max() <= rounding_kwh < np.nan_to_num(whole.series.values).mean() / 4:
            sheet.leave_out(whole.name, "the sum of the other registers")
            registers = [one for one in registers if one is not whole]
    return registers
