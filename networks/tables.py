"""Read a table that a planner keeps by hand, from CSV or Excel, however it was saved."""

import csv
import difflib
import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from networks.errors import FeederError, listed
from networks.files import read_text

BLANK = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"}

_DELIMITERS = ",;\t|"
_HEADER_WITHIN, _MOST_ROWS, _MOST_COLUMNS = 50, 1_048_576, 256
_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

_Lines = list[tuple[str, list[str]]]


@dataclass(frozen=True)
class TableLayout:
    """What a table may hold.

    Attributes:
        subject: As in "a table of customers".
        columns: The first says what each row is about, and must be there.
        units: For each column of numbers, a pattern for the unit that may follow one.
        ignored: Other columns, which need no remark.
        stems: Titles that are only part of a column's name, and are surely meant for it.
    """

    subject: str
    columns: tuple[str, ...]
    units: Mapping[str, str]
    ignored: tuple[str, ...] = ()
    stems: tuple[str, ...] = ()

    def column(self, title: str) -> str:
        """A title as the column's name, so that "PV (kW)" is pv_kw."""
        letters = re.sub(r"[\W_]", "", title.lower())
        return next((name for name in self.columns if letters == name.replace("_", "")), letters)


class Row(NamedTuple):
    """One row. `place` is where it is, for messages, and `numbers` leaves out empty cells."""

    place: str
    cells: dict[str, str]
    numbers: dict[str, float]


def read_table(path: Path, layout: TableLayout) -> tuple[list[Row], list[str]]:
    """The rows, and notes on what was not read."""
    if not path.is_file():
        raise FeederError(f"There is no table of {layout.subject} {path}. Check the path.")
    (_, titles), *lines = _from_header(path, layout)
    header, columns, units = list(map(layout.column, titles)), layout.columns, layout.units
    if repeated := [name for name in columns if header.count(name) > 1]:
        raise FeederError(f"{path} has more than one column for {repeated[0]}. Keep one.")
    notes, rows = _unread(path, titles, header, layout), []
    for place, cells in lines:
        if any(cells[len(header) :]):
            raise FeederError(
                f"{place}: the row has more cells than the header. Put quotes around a cell that "
                "holds a comma."
            )
        row = {name: cell for name, cell in zip(header, cells, strict=False) if name in columns}
        if not _only_units(row, units) and list(map(layout.column, cells)) != header:
            rows.append(Row(place, row, {}))
    if not rows:
        raise FeederError(
            f"{path} has no rows. Give one for each {columns[0]} that you know about."
        )
    marks = _decimal_marks([row.cells.get(name, "") for row in rows for name in units])
    for place, row, numbers in rows:
        for name in (name for name in units if row.get(name, "").lower() not in BLANK):
            numbers[name] = _number(row[name], name, units[name], marks, place)
    return rows, notes


def _only_units(row: dict[str, str], units: Mapping[str, str]) -> bool:
    """Whether a row is blank, or only repeats the units that the columns' names give."""
    return all(
        cell.lower() in BLANK or re.fullmatch(units.get(name, ""), cell.lower().strip("[()]"))
        for name, cell in row.items()
    )


def _unread(path: Path, titles: list[str], header: list[str], layout: TableLayout) -> list[str]:
    columns, known = layout.columns, ("", *layout.columns, *layout.ignored)
    others = {title: name for title, name in zip(titles, header, strict=True) if name not in known}
    missing = {name.replace("_", ""): name for name in columns if name not in header}
    for title, name in others.items():
        close = difflib.get_close_matches(name, missing, 1, 0.85)
        if close := close or [key for key in missing if name in layout.stems and name in key]:
            raise FeederError(f"{path} has a column {title!r}. Did you mean {missing[close[0]]}?")
    if len(missing) == len(columns) - 1:
        raise FeederError(
            f"{path} says nothing of its {columns[0]}s. Add any of {listed(columns[1:], 20)}."
        )
    return [f"These columns of {path.name} are not read: {listed(list(others))}."] * bool(others)


def _from_header(path: Path, layout: TableLayout) -> _Lines:
    """The header, then the rows below it. Titles may come first, and so may other sheets."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0" or path.suffix.lower() == ".ods":
        raise FeederError(f"{path} is an old or encrypted workbook. Save it as .xlsx or CSV.")
    is_workbook, found, (key, *others) = start == b"PK\x03\x04", [], layout.columns
    for lines in _sheets(path) if is_workbook else _delimited(path):
        for at, (_, cells) in enumerate(lines[:_HEADER_WITHIN]):
            names = set(map(layout.column, cells))
            if key in names:
                found.append((len(names.intersection(layout.columns)), lines[at:]))
    if not found:
        raise FeederError(
            f"{path} has no `{key}` column.\nIts header is {key}, and any of {listed(others, 20)}."
        )
    most = max(count for count, _ in found)
    best = [lines for count, lines in found if count == most]
    if is_workbook and len({lines[0][0].rpartition(",")[0] for lines in best}) > 1:
        raise FeederError(
            f"{path} has a table of {layout.subject} on more than one sheet. Keep one."
        )
    return best[0]


def _delimited(path: Path) -> Iterator[_Lines]:
    text = read_text(path)
    for delimiter in [mark for mark in _DELIMITERS if mark in text] or [","]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            yield [(f"{path}, line {reader.line_num}", [c.strip() for c in row]) for row in reader]


def _sheets(path: Path) -> list[_Lines]:
    import openpyxl

    def cells(row: tuple[object, ...]) -> list[str]:
        # A fourth decimal keeps a stored 1.125 from being taken for thousands.
        texts = ("" if value is None else str(value).strip() for value in row)
        return [
            f"{text}0" if isinstance(value, float) and _THOUSANDS.fullmatch(text) else text
            for value, text in zip(row, texts, strict=True)
        ]

    try:
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            sheets = []
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()
                rows = enumerate(islice(sheet.iter_rows(values_only=True), _MOST_ROWS), 1)
                where = f"{path}, sheet {sheet.title}, row"
                lines = [(f"{where} {at}", cells(row[:_MOST_COLUMNS])) for at, row in rows]
                width = max((len(row) for _, row in lines), default=0)
                sheets.append([(place, row + [""] * (width - len(row))) for place, row in lines])
            return sheets
    except Exception as error:  # A damaged workbook raises whatever its zip or its XML does.
        raise FeederError(f"{path} cannot be read as an Excel workbook: {error}") from None


def unguarded(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running a name as a formula."""
    return re.sub(r"^'(?=[=+\-@])", "", cell)


def _decimal_marks(cells: list[str]) -> set[str]:
    """The marks that some number uses for decimals beyond doubt."""
    plain = (re.match(r"\d*([.,])\d+(?![\d.,])", cell) for cell in cells)
    return {match[1] for match in plain if match and not _THOUSANDS.fullmatch(match[0])}


def _number(cell: str, column: str, unit: str, marks: set[str], place: str) -> float:
    text = re.sub(rf"\s*({unit})$", "", cell.lower())
    if re.fullmatch(r"[1-9]\d{0,2}(\s\d{3})+([.,]\d+)?", text):
        text = "".join(text.split())
    if _THOUSANDS.fullmatch(text) and text[-4] not in marks and (text[-4] == "," or marks):
        raise FeederError(
            f"{place}: {column} has {cell!r}, which may be decimals or thousands. Write it with "
            "another number of decimals, or no separator."
        )
    with suppress(ValueError):
        value = float(text.replace(",", ".")) / (100 if cell.endswith("%") else 1)
        if value >= 0 and math.isfinite(value) and "_" not in text:
            return value
    raise FeederError(f"{place}: {column} has {cell!r} where a number belongs, zero or more.")
