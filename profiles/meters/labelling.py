"""Work out whose readings each row holds, of which flow, and in what unit."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.meters import vocabulary as words
from profiles.meters.cells import Column, is_missing, is_number
from profiles.meters.options import Flow
from profiles.meters.sheet import Sheet

# Headers that identify an export which names no unit, but is always in kWh.
_KWH_EXPORTS = {
    "profilereadvalue": "AGL",
    "amount used": "Origin",
    "con gen": "Jemena",
    "energy consumption time period start": "Southern California Edison",
}


@dataclass(frozen=True)
class Group:
    """The rows that share a home, a type and a unit; each is None if no column gives it."""

    rows: NDArray[np.intp]
    home: str | None
    flow: Flow | None
    register: str
    unit: str | None


@dataclass(frozen=True)
class Labels:
    """The positions of the columns that describe a row's readings."""

    home: int | None
    meter: int | None
    unit: int | None
    pv_size: int | None
    types: tuple[int, ...]

    @property
    def positions(self) -> list[int]:
        """All of them."""
        found = (self.home, self.meter, self.unit, self.pv_size, *self.types)
        return [position for position in found if position is not None]


def find_labels(sheet: Sheet, columns: dict[int, Column]) -> Labels:
    """Pick the describing columns from among these, by position."""
    roles = {n: sheet.role(c.header) for n, c in columns.items()}
    names = {n: words.plain(c.header) for n, c in columns.items() if roles[n] is None}

    def find(role: str | None, *patterns: str) -> int | None:
        stated = [n for n in columns if role and roles[n] == role]
        named = (
            n
            for pattern in patterns
            for n, name in names.items()
            if re.fullmatch(pattern, name) and (role == "pv-size" or _could_label(columns[n]))
        )
        return stated[0] if stated else next(named, None)

    home, unit = find("home", *words.HOME_NAMES), find("unit", words.UNIT_NAME)
    meter = find(None, words.METER_NAME)
    types = [n for n in columns if roles[n] == "type"] or [
        n for n in names if n not in (home, meter, unit) and _holds_types(sheet, columns[n])
    ]
    size = find("pv-size", f".*(?:{words.SIZE_NAME}).*")
    return Labels(home, None if meter == home else meter, unit, size, tuple(types))


def group_rows(sheet: Sheet, columns: list[Column], labels: Labels) -> Iterator[Group]:
    """The groups in order of appearance, but for those of gas, reactive power and the like."""
    keys = np.zeros(len(columns[0].lines), np.int64)
    for position in labels.positions:
        if position != labels.pv_size:
            texts, codes = columns[position].labels
            keys = pd.factorize(keys * len(texts) + codes)[0]
    order = np.argsort(keys, kind="stable")

    def text(position: int | None, row: int) -> str:
        if position is None:
            return ""
        texts, codes = columns[position].labels
        return texts[codes[row]]

    for rows in np.split(order, np.cumsum(np.bincount(keys))[:-1]):
        home, unit = _home_name(text(labels.home, rows[0])), text(labels.unit, rows[0])
        if labels.home is not None and not home:
            raise columns[labels.home].fault(rows[0], "the home has no name. Fill it in.")
        types = [text(position, rows[0]) for position in labels.types]
        meanings = [_meaning(sheet, label) for label in types]
        if "ignore" in meanings or (not is_missing(unit) and words.is_not_readings(unit)):
            sheet.note(f"rows of {' '.join([*types, unit]).strip()!r} were left out.")
            continue
        if labels.unit is not None and not is_missing(unit) and not words.unit_of(unit):
            raise columns[labels.unit].fault(
                rows[0], f"{unit!r} is not kWh, Wh, kW or W. Correct it, or remove these rows."
            )
        flow = next((f for f in ("export", "import", "net", "pv", "demand") if f in meanings), None)
        if types and flow is None:
            raise columns[labels.types[0]].fault(
                rows[0],
                f"it is not clear what {types[0]!r} measures. Pass --column "
                f'"{types[0]}=demand", or pv, import, export, net or ignore.',
            )
        register = words.plain(" ".join([*types, text(labels.meter, rows[0])]))
        stated_unit = next(filter(None, map(words.unit_of, [unit, *types])), None)
        yield Group(rows, home or None, cast(Flow | None, flow), register, stated_unit)


def pv_sizes(sheet: Sheet, columns: list[Column], labels: Labels) -> dict[str, float]:
    """The largest PV size that the table gives for each home, in kW."""
    if labels.pv_size is None:
        return {}
    column = columns[labels.pv_size]
    in_watts = bool(re.search(r"\bwp?$", words.plain(column.header)))
    sizes = column.numbers(sheet.options.decimal, thousands=in_watts) / (1000 if in_watts else 1)
    if (sizes < 0).any():
        raise column.fault(np.argmax(sizes < 0), "a PV size cannot be negative. Correct it.")
    homes, codes = [file_home(sheet)], np.zeros(len(sizes), np.int32)
    if labels.home is not None:
        homes, codes = columns[labels.home].labels
    largest = pd.Series(sizes).groupby(codes).max().dropna()
    return {_home_name(homes[code]): float(size) for code, size in largest.items()}


def file_home(sheet: Sheet) -> str:
    """The home of a file with no column of homes."""
    facts = _facts(sheet)
    named = (v for pattern in words.HOME_NAMES[:3] for k, v in facts if re.fullmatch(pattern, k))
    return sheet.options.home or next(named, sheet.stem)


def file_flow(sheet: Sheet) -> Flow:
    """The flow of readings whose header and row name none."""
    flows = (words.flow_of(v) for k, v in _facts(sheet) if re.search(words.TYPE_NAME, k))
    return next(filter(None, flows), "demand")


def settle_unit(sheet: Sheet, stated: str | None, what: str) -> str:
    """The unit of some readings: as stated beside them, or known of the export, or by the user."""
    for column in () if stated else sheet.table.columns:
        if utility := _KWH_EXPORTS.get(words.plain(column.header)):
            sheet.note(f"names no unit; read as kWh, as exports from {utility} are.")
            stated = "kWh"
    given = sheet.options.unit
    if stated:
        if given and given != stated:
            sheet.note(f"the readings are in {stated}, so --unit {given} was not applied.")
        return stated
    cells = [cell for row in sheet.table.preamble for cell in row]
    # In "5 kW system" the unit is not that of the readings.
    units = {words.unit_of(re.sub(r"\d\s*[kKmM]?[wW]\w*", "", cell)) for cell in cells} - {None}
    above = units.pop() if len(units) == 1 else None
    if above and above != given:
        sheet.note(
            f"the lines above the header name {above}; read as {given or above} (see --unit)."
        )
    if unit := given or above:
        return unit
    raise ProfileError(
        f"{sheet.name}: the header does not say whether {what} is energy or power. "
        "Pass --unit kWh or --unit kW (or Wh, or W)."
    )


def _home_name(label: str) -> str:
    """A number that passed through a column of floats, as 12.0, still names home 12."""
    return label.removesuffix(".0") if re.fullmatch(r"\d+\.0", label) else label


def _facts(sheet: Sheet) -> list[tuple[str, str]]:
    """Names and values above the header, side by side or one above the other."""
    rows = [[cell for cell in row if cell] for row in sheet.table.preamble]
    pairs = [(row[0], row[1]) for row in rows if len(row) == 2]
    pairs += [(k, v.strip()) for row in rows for k, _, v in [row[0].partition(":")] if v.strip()]
    if len(rows) == 2 and len(rows[0]) > 2:
        pairs += zip(*sheet.table.preamble, strict=False)
    return [(words.plain(name), value) for name, value in pairs if value]


def _could_label(column: Column) -> bool:
    """False of row numbers, and of readings under a header such as "House"."""
    sample = column.sample
    has_fractions = any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", text) for text in sample)
    if not sample or (has_fractions and len(set(sample)) > 1):
        return False
    return len(set(sample)) < len(sample) or len(column.labels[0]) < max(2, len(column.lines))


def _holds_types(sheet: Sheet, column: Column) -> bool:
    is_named = re.search(words.TYPE_NAME, words.plain(column.header))
    if not column.sample or len(set(column.sample)) > 50:
        return False
    if all(map(is_number, column.sample)) and not is_named:
        return False
    known = [_meaning(sheet, label) not in (None, "ignore") for label in column.sample]
    if is_named:
        return any(known) or all(re.search(r"(?i)\bgas\b", label) for label in column.sample)
    return sum(known) > len(known) / 2 and "" not in column.labels[0][:1]


def _meaning(sheet: Sheet, label: str) -> str | None:
    stated = sheet.role(label)
    if stated in (*get_args(Flow), "ignore"):
        return stated
    if words.is_not_readings(label) or re.fullmatch(r"\d+ [qk]\d", words.plain(label)):
        return "ignore"
    register = "demand" if words.names_a_register(label) else None
    return words.stream_of(label) or words.flow_of(label) or register
