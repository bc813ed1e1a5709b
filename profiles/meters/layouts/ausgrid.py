"""Ausgrid's Solar home electricity data: day rows in kWh, on the Sydney wall clock."""

from dataclasses import replace

from profiles.meters.layouts import day_rows
from profiles.meters.series import Readings
from profiles.meters.sheet import Sheet
from profiles.meters.vocabulary import plain

_HEADERS = {"customer", "consumptioncategory", "date"}
_TIMEZONE = "Australia/Sydney"


def read(sheet: Sheet) -> Readings | None:
    """Read the table if it has Ausgrid's headers."""
    headers = {plain(column.header).replace(" ", "") for column in sheet.table.columns}
    if not headers >= _HEADERS:
        return None
    readings = day_rows.read(sheet, "kWh", "day-first", _TIMEZONE)
    if readings is None:
        return None
    if sheet.options.timezone:
        return replace(readings, timezone=sheet.options.timezone)
    sheet.note(f"in Ausgrid's layout, so the time zone was taken as {_TIMEZONE} (see --timezone).")
    return replace(readings, timezone=_TIMEZONE)
