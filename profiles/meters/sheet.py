"""Split a file into cells, and find its table among titles and notes."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby, islice

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from profiles.errors import ProfileError
from profiles.messages import NoticeLog
from profiles.meters.account import Account
from profiles.meters.cells import Column, clean, is_missing, is_number
from profiles.meters.dates import serial_stamp, split_stamp
from profiles.meters.options import Flow, MeterOptions, Role
from profiles.meters.revisions import Revisions
from profiles.meters.sources import NotMeterData, Source, to_utf8
from profiles.meters.vocabulary import KILO, is_just, plain, says, unit_of

_HEAD_ROWS = 100
_DELIMITERS = "\t;|,"  # the comma comes last, since it may be a decimal mark


@dataclass(frozen=True)
class Table:
    """Columns under one header.

    Attributes:
        preamble: The rows above the header.
        spill: Columns of cells beyond the end of the header.
        widths: Shape (row,). The cells written in each row, where rows differ.
        metadata: A Parquet file's own.
    """

    columns: list[Column]
    preamble: list[list[str]] = field(default_factory=list)
    spill: list[Column] = field(default_factory=list)
    widths: NDArray[np.intp] | None = None
    metadata: dict[bytes, bytes] = field(default_factory=dict)

    def take(self, rows: NDArray[np.intp]) -> "Table":
        """Some of the rows."""
        if len(rows) == len(self.columns[0].lines):
            return self
        return Table(
            [column.take(rows) for column in self.columns],
            self.preamble,
            [column.take(rows) for column in self.spill],
            None if self.widths is None else self.widths[rows],
            self.metadata,
        )


class Sheet:
    """A file as a layout sees it: its bytes, its rows or its table, with the user's options."""

    def __init__(
        self,
        source: Source,
        options: MeterOptions,
        notices: NoticeLog,
        account: Account,
        unmet: set[str],
        revisions: Revisions,
    ) -> None:
        """`unmet` holds the names in `options.columns` that no file has had yet."""
        self.name, self.stem, self.options = source.name, source.stem, options
        self.source, self._notices, self._unmet = source, notices, unmet
        self._account, self.revisions = account, revisions
        self._is_parquet = source.data.startswith(b"PAR1")

    @cached_property
    def _data(self) -> bytes:
        # Decoded on first use, so that a layout can take a file that is no table from `source`.
        if self._is_parquet:
            return self.source.data
        return to_utf8(self.source, self.options.encoding, self._notices)

    def role(self, name: str) -> Role | None:
        """The role that the user gave to a column or label, in any letter case."""
        for spelling in (str.casefold, _with_sign):
            for key, role in self.options.columns.items():
                if spelling(key) == spelling(name):
                    self._unmet.discard(key)
                    return role
        return None

    def use(self, what: str, flow: Flow, unit: str, how: str = "") -> None:
        """Account for a column, channel or kind of row that is read, such as "channel E1"."""
        outcome = f"{'PV' if flow == 'pv' else flow}, in {unit}"
        self._account.enter(self.name, what, f"{outcome}, {how}" if how else outcome)

    def describe(self, what: str, purpose: str) -> None:
        """Account for one that labels the readings, such as a column of meter numbers."""
        self._account.enter(self.name, what, purpose)

    def leave_out(self, what: str, reason: str) -> None:
        """Account for one that is not read. The reason follows "left out: "."""
        self._account.enter(self.name, what, f"left out: {reason}")

    def note(self, text: str) -> None:
        """Tell the user something about this file."""
        self._notices.add(self.name, text)

    def count(self, text: str, amount: float) -> None:
        """Tell the user a total over all files, which replaces the {} in `text`."""
        self._notices.count(self.name, text, amount)

    def fault(self, line: int, cause: str) -> ProfileError:
        """An error that points at a record which breaks its format."""
        return ProfileError(
            f"{self.name}, line {line}: {cause} Correct it, or download the file again."
        )

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's last line number and its cells, as written."""
        if self._is_parquet:
            return
        text = io.TextIOWrapper(io.BytesIO(self._data), "utf-8", newline="")
        reader = csv.reader(text, delimiter=self.delimiter, skipinitialspace=True)
        line = 0
        try:
            for row in reader:
                line = reader.line_num
                yield line, row
        except csv.Error:
            raise self._open_quote(line + 1) from None

    @cached_property
    def head(self) -> list[tuple[int, list[str]]]:
        """The first rows that are not blank, with clean cells."""
        rows = ((line, [clean(cell) for cell in row]) for line, row in self.rows())
        return list(islice(((line, row) for line, row in rows if any(row)), _HEAD_ROWS))

    @cached_property
    def delimiter(self) -> str:
        """The character between cells."""
        start = self._data[:100_000].decode(errors="ignore")
        lines = [
            re.sub(r'"[^"]*"', "", line) for line in start.split("\n") if re.search(r"\d", line)
        ]
        counts = {mark: sum(mark in line for line in lines) for mark in _DELIMITERS}
        # Tabs may be mere padding beside another delimiter.
        counts["\t"] = sum(bool(re.search(r"[^,;\s] *\t+ *[^,;\s]", line)) for line in lines)
        most = max(counts.values())
        return next((mark for mark, n in counts.items() if n and n >= 0.6 * most), ",")

    @cached_property
    def table(self) -> Table:
        """The table of readings."""
        if self._is_parquet:
            return self._parquet_table()
        first = self._first_data_row()
        above = [row for _, row in self.head[:first]]
        header = above.pop()
        if above and _is_row_of_units(header) and sum(map(bool, above[-1])) > 1:
            names = above.pop()
            header += [""] * (len(names) - len(header))
            header = [
                name if is_missing(unit) else f"{name} {unit}".strip()
                for name, unit in zip(names, header, strict=False)
            ]
        header_line = self.head[first - 1][0]
        cells, lines, widths = self._body(header_line, len(header))
        headers = header + [""] * (cells.num_columns - len(header))
        columns = [
            Column(name, column, self.name, lines, self.delimiter)
            for name, column in zip(headers, cells.columns, strict=True)
        ]
        named = max((number for number, name in enumerate(header, 1) if name), default=1)
        return Table(columns[:named], above, columns[named:], widths)

    def _first_data_row(self) -> int:
        rows = [row for _, row in self.head]
        streaks = [
            list(numbers)
            for is_dated, numbers in groupby(range(len(rows)), lambda n: _is_dated(rows[n]))
            if is_dated
        ]
        # Titles hold dates too, but not on several rows running and beside numbers.
        tables = [s for s in streaks if any(is_number(c) for n in s for c in rows[n]) or s[9:]]
        first = None
        if tables:
            first = next((s for s in tables if s[2:]), max(reversed(tables), key=len))[0]
        if first is None or not any(s[2:] for s in tables):
            first = (
                self._first_row_of_serial_times(rows) or _first_row_of_split_dates(rows) or first
            )
        if first is None:
            raise NotMeterData(
                f"{self.name} has no rows with a date and a reading. It needs a header row, "
                "then rows such as 2024-01-31 18:30,0.42."
            )
        # A row with a mistyped date is still data, and is reported as such later.
        while first > 1 and _is_like(rows[first - 1], rows[first]):
            first -= 1
        # So are the lines between the header and the readings, such as the meter's number.
        for under in range(first - 1, max(first - 4, 0), -1):
            if sum(map(bool, rows[under])) > 1 and not _is_fact(rows[under], rows[first]):
                break
            if _could_head(rows[under - 1], rows[first]):
                return under
        if first == 0 or sum(map(bool, rows[first - 1])) < min(2, len(rows[first - 1])):
            if first and not rows[first - 1][0]:
                return first
            raise ProfileError(
                f"{self.name}, line {self.head[first][0]}: the readings have no header row. "
                "Add one above them, such as time,demand_kwh."
            )
        return first

    def _first_row_of_serial_times(self, rows: list[list[str]]) -> int | None:
        for number in range(1, len(rows) - 1):
            for name, *cells in zip(*rows[number - 1 : number + 2], strict=False):
                is_time = self.role(name) == "time"
                if (is_time or says(name, "time")) and all(map(serial_stamp, cells)):
                    return number
        return None

    def _body(
        self, header_line: int, width: int
    ) -> tuple[pa.Table, NDArray[np.int32], NDArray[np.intp] | None]:
        start = 0
        for _ in range(header_line):
            start = self._data.index(b"\n", start) + 1
        line_count = self._data.count(b"\n", start) + (not self._data.endswith(b"\n"))
        try:
            cells = _split(pa.py_buffer(self._data)[start:], self.delimiter, width)
            if len(cells) == line_count:
                return cells, np.arange(1, line_count + 1, dtype=np.int32) + header_line, None
        except pa.ArrowInvalid:
            pass
        return self._ragged_body(header_line, width)

    def _ragged_body(
        self, header_line: int, width: int
    ) -> tuple[pa.Table, NDArray[np.int32], NDArray[np.intp]]:
        texts, lines, widths = [], [header_line], []
        for line, row in self.rows():
            if line > header_line:
                text = "\x1f".join(row)
                if line > lines[-1] + 1 and re.search(rf"\n.*\d{re.escape(self.delimiter)}", text):
                    raise self._open_quote(lines[-1] + 1)
                texts.append(text.replace("\n", " "))
                lines.append(line)
                widths.append(text.count("\x1f") + 1)
        widest = max(width, *widths)
        if widest > 2 * width + 300:
            raise ProfileError(
                f"{self.name}, line {lines[1 + widths.index(widest)]}: {widest} cells under a "
                f"header of {width}. Put each row on a line of its own."
            )
        padded = "".join(
            t + "\x1f" * (widest - n) + "\n" for t, n in zip(texts, widths, strict=True)
        )
        cells = _split(pa.py_buffer(padded.encode()), "\x1f", widest, quote=False)
        return cells, np.array(lines[1:], np.int32), np.array(widths)

    def _open_quote(self, line: int) -> ProfileError:
        return ProfileError(f"{self.name}, line {line}: a quotation mark is not closed. Remove it.")

    def _parquet_table(self) -> Table:
        try:
            table = parquet.ParquetFile(pa.BufferReader(self._data)).read(use_threads=False)
            table.validate(full=True)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise ProfileError(
                f"{self.name} is a damaged Parquet file ({error}). Write it again."
            ) from None
        if not len(table):
            raise NotMeterData(f"{self.name} has no rows. Export the readings again.")
        lines = np.arange(1, len(table) + 1, dtype=np.int32)
        columns = [
            Column(re.sub(r"__index_level_\d+__", "", name), cells, self.name, lines)
            for name, cells in zip(table.column_names, table.columns, strict=True)
            if not pa.types.is_nested(cells.type)
        ]
        return Table(columns, metadata=table.schema.metadata or {})


def _split(text: pa.Buffer, delimiter: str, width: int, *, quote: bool = True) -> pa.Table:
    names = [str(number) for number in range(width)]
    return arrow_csv.read_csv(
        pa.BufferReader(text),
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 23),
        arrow_csv.ParseOptions(
            delimiter=delimiter, quote_char='"' if quote else False, ignore_empty_lines=False
        ),
        arrow_csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )


def _first_row_of_split_dates(rows: list[list[str]]) -> int | None:
    """The row under a header that has a column each for the year, the month and the day."""
    for number, row in enumerate(rows[:-1], 1):
        if all(any(is_just(cell, part) for cell in row[:50]) for part in ("year", "month", "day")):
            return number
    return None


def _with_sign(name: str) -> str:
    """Plain, but A+ is not A-."""
    return plain(name) + "".join(re.findall(r"\+|-(?!\w)(?<=\w-)|(?<!\S)-(?=\w)", name))


def _could_head(row: list[str], data_row: list[str]) -> bool:
    is_wide = sum(map(bool, row)) >= max(2, sum(map(bool, data_row)) - 1)
    return is_wide and not _is_dated(row) and not any(map(is_number, row))


def _is_fact(row: list[str], data_row: list[str]) -> bool:
    """Whether a row is a name and its value, such as a meter's number, above wider rows."""
    cells = [cell for cell in row if cell]
    is_pair = len(cells) == 2 < len(data_row) and bool(re.search(r"\d{3}", cells[1]))
    return is_pair and not says(cells[0], "time")


def _is_dated(row: list[str]) -> bool:
    stamps = (split_stamp(cell) for cell in row[:20] + row[20:][-10:] if len(cell) > 5)
    return len(row) > 1 and any(stamp and stamp.date for stamp in stamps)


def _is_like(row: list[str], data_row: list[str]) -> bool:
    def shape(cells: list[str]) -> list[str]:
        return ["0" if cell[:1].isdigit() else cell for cell in cells]

    decimals = [cell for cell in row if re.fullmatch(r"-?\d+[.,]\d+", cell)]
    return shape(row) == shape(data_row) or (0 < len(decimals) < 12 and len(row) == len(data_row))


def _is_row_of_units(row: list[str]) -> bool:
    cells = [cell for cell in row if not is_missing(cell)]
    if sum(cell in KILO for cell in cells) > len(cells) / 2:  # the rest may name the time zone
        return True
    is_short = all(len(plain(cell)) <= 5 or re.search("(?i)yy|hh", cell) for cell in cells)
    is_header = any(says(cell, "time") for cell in cells)
    return is_short and not is_header and (not cells or any(map(unit_of, cells)))
