"""Read the planner's table of customers, from CSV or Excel."""

import difflib
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from networks.errors import FeederError, listed
from networks.tables import BLANK, TableLayout, read_table, unguarded

COLUMNS = ("load", "customer", "count", "is_home", "pv_kw", "battery_kwh")

_UNITS = {"count": "", "pv_kw": "kwp?", "battery_kwh": "kwh"}
_LAYOUT = TableLayout("customers", COLUMNS, _UNITS, ("reason",), ("pv", "battery"))
_YES = {"true", "yes", "y", "t", "1", "1.0", "x", "wahr", "ja", "vrai", "oui", "verdadero", "sí"}
_NO = {"false", "no", "n", "f", "0", "0.0", "falsch", "nein", "faux", "non", "falso"}


@dataclass(frozen=True)
class Entry:
    """One row, with None for each cell that is empty. `place` is where it is, for messages."""

    place: str
    customer: str | None = None
    count: int | None = None
    is_home: bool | None = None
    pv_kw: float | None = None
    battery_kwh: float | None = None


def read_customers(path: Path, loads: Collection[str]) -> tuple[dict[str, Entry], list[str]]:
    """The table's entries by the model's name for each load, and notes on what was not read."""
    rows, notes = read_table(path, _LAYOUT)
    names, entries = _Names(loads), dict[str, Entry]()
    for place, row, numbers in rows:
        load = names.find(row.get("load", ""), place)
        if load in entries:
            raise FeederError(
                f"{place}: {load} is listed already, at {entries[load].place}. Give it one row."
            )
        count, pv_kw, battery_kwh = map(numbers.get, _UNITS)
        if count is not None and count % 1:
            raise FeederError(f"{place}: count is {row['count']}, but must be a whole number.")
        customer = unguarded(row.get("customer", ""))
        entries[load] = Entry(
            place,
            None if customer.lower() in BLANK else customer,
            None if count is None else int(count),
            _flag(row.get("is_home", ""), place),
            pv_kw,
            battery_kwh,
        )
    return entries, notes


class _Names:
    """Finds a load in any letter case, and after a spreadsheet has turned 007 into 7."""

    def __init__(self, loads: Collection[str]) -> None:
        self._loads = dict.fromkeys(loads)
        self._by_number: dict[float, list[str]] = defaultdict(list)
        for name in loads:
            with suppress(ValueError):
                self._by_number[float(name)].append(name)

    def find(self, cell: str, place: str) -> str:
        name = " ".join(unguarded(cell).lower().split())
        for spelt in (cell.lower(), name, name.removeprefix("load."), name.removeprefix("'")):
            if spelt in self._loads:
                return spelt
        with suppress(ValueError):
            (only,) = self._by_number.get(float(name), [])
            return only
        if not name:
            raise FeederError(f"{place}: the row names no load.")
        close = difflib.get_close_matches(name, self._loads, 1)
        hint = f"Did you mean {close[0]}?" if close else f"It has {listed(list(self._loads))}."
        raise FeederError(f"{place}: the model has no load {cell!r}. {hint}")


def _flag(cell: str, place: str) -> bool | None:
    word = cell.lower()
    if word not in _YES | _NO | BLANK:
        raise FeederError(f"{place}: is_home has {cell!r}. Write yes or no.")
    return None if word in BLANK else word in _YES
