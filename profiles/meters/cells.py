"""A column of cells, read as labels, times or numbers."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.meters.advice import Choice, Doubt
from profiles.meters.dates import Stamp, any_stamp
from profiles.meters.vocabulary import plain

_MISSING = {"", "null", "nan", "na", "n a", "none", "nil", "missing", "no data", "nd", "n d"}
_MISSING |= {"unavailable", "unknown"}
_NUMBER = re.compile(r"([+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:e[+-]?\d+)?) ?([km]?wh?)?", re.IGNORECASE)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d?[.,]\d{3}")  # 100,000 W is no home's
_SAMPLE_ROWS = 200


def clean(cell: str) -> str:
    """A cell without padding, or the guards that keep a spreadsheet from converting it."""
    cell = cell.strip()
    if not cell.isascii():
        cell = re.sub("[\xa0\u2009\u202f]", " ", unicodedata.normalize("NFC", cell))
        cell = re.sub("[\u200b\u200e\u200f]", "", cell).replace("\u2212", "-").strip()
    if cell.endswith('"') and cell.startswith(('="', '"')):
        return cell.removeprefix("=")[1:-1].strip()
    return cell.removeprefix("'")


def is_missing(text: str) -> bool:
    """Whether a clean cell says that there is no reading."""
    return not text or (not text[-1].isdigit() and plain(text) in _MISSING)


def is_number(text: str) -> bool:
    """Whether a clean cell is a number, in any country's spelling."""
    return bool(_NUMBER.fullmatch(text))


@dataclass(frozen=True, eq=False)
class Column:
    """A header and its cells, with the file's name and the cells' line numbers for messages.

    Cells from a typed file have no delimiter, and are neither padded nor guarded.
    """

    header: str
    cells: pa.ChunkedArray
    file: str
    lines: NDArray[np.int32]
    delimiter: str | None = None

    def take(self, rows: NDArray[np.intp]) -> "Column":
        """Some of the rows."""
        return replace(self, cells=self.cells.take(rows), lines=self.lines[rows])

    def with_texts(self, texts: list[str], codes: NDArray[np.int32]) -> "Column":
        """The column with other cells, given as `labels` gives them."""
        cells = pa.chunked_array([pa.array(texts, pa.string()).take(codes)])
        return replace(self, cells=cells)

    def fault(self, row: int | np.integer, cause: str, *choices: Choice) -> ProfileError:
        """An error that points at one cell, with any changes of option that may settle it."""
        column = f", column {self.header!r}" if self.header else ""
        text = f"{self.file}, line {self.lines[row]}{column}: {cause}"
        return Doubt(text, choices) if choices else ProfileError(text)

    @cached_property
    def sample(self) -> list[str]:
        """The cells that hold something, among some from all parts of the column."""
        # Irrational spacing, so that no regular pattern of rows can hide from the sample.
        rows = (np.arange(_SAMPLE_ROWS) * 0.6180339887 % 1 * len(self.cells)).astype(np.intp)
        texts, codes = self.take(np.unique(rows)).labels
        found = [texts[code] for code in codes if not is_missing(texts[code])]
        if len(found) < 5 and len(self.cells) > _SAMPLE_ROWS:  # it may be sparse, and not empty
            texts, codes = self.labels
            is_written = np.array([not is_missing(text) for text in texts])[codes]
            found = [texts[code] for code in codes[is_written][:_SAMPLE_ROWS]]
        return found

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether at least half of the cells that hold something are numbers."""
        return bool(self.sample) and 2 * sum(map(is_number, self.sample)) >= len(self.sample)

    @cached_property
    def labels(self) -> tuple[list[str], NDArray[np.int32]]:
        """The distinct clean texts in order of appearance, and each row's index among them."""
        cells = self.cells
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        distinct = pc.unique(cells)
        found = pc.index_in(cells, value_set=distinct).to_numpy()
        tidy = clean if self.delimiter else str
        index: dict[str, int] = {}
        codes = [
            index.setdefault("" if cell is None else tidy(str(cell)), len(index))
            for cell in distinct.to_pylist()
        ]
        return list(index), np.array(codes, np.int32)[found]

    @cached_property
    def stamps(self) -> list[Stamp | None]:
        """Each of the distinct texts in `labels`, as a date or time."""
        return [any_stamp(text) for text in self.labels[0]]

    def numbers(
        self, decimal: str | None = None, *, thousands: bool = False
    ) -> NDArray[np.float64]:
        """The cells as numbers, NaN where they say that there is no reading.

        Args:
            decimal: "point" or "comma", if known.
            thousands: Whether values in the thousands are plausible, so that 1,234 is in doubt.
        """
        if (decimal != "comma" and not thousands) or not pa.types.is_string(self.cells.type):
            try:
                values = self.cells.cast(pa.float64(), safe=False).to_numpy()
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                pass
            else:
                if not np.isinf(values).any():
                    return values
        texts, codes = self.labels
        if decimal is None and thousands:
            decimal = self._decimal_mark(texts, codes)
        parsed = [_number(text, decimal) for text in texts]
        if None in parsed:
            bad = parsed.index(None)
            raise self.fault(
                np.argmax(codes == bad),
                f"{texts[bad][:40]!r} is not a number. Correct it, or leave the cell empty.",
            )
        self._check_one_unit(texts, codes)
        return np.array(parsed, np.float64)[codes]

    def lenient_numbers(self, decimal: str | None) -> NDArray[np.float64]:
        """The cells as numbers, NaN wherever they hold anything else."""
        texts, codes = self.labels
        numbers = np.array([_number(text, decimal) for text in texts], np.float64)
        return numbers.clip(-1e30, 1e30)[codes]  # so that no sum of them overflows

    def _check_one_unit(self, texts: list[str], codes: NDArray[np.int32]) -> None:
        """Some apps write 850 Wh in one cell and 1.2 kWh in the next."""
        first_with: dict[str, int] = {}
        for code, text in enumerate(texts):
            if text[-1:].isalpha() and (found := _NUMBER.fullmatch(text)):
                first_with.setdefault(found[2].lower(), code)
        if len(first_with) > 1:
            one, other, *_ = first_with.values()
            raise self.fault(
                np.argmax(codes == other),
                f"{texts[other][:40]!r} is in another unit than {texts[one][:40]!r}. "
                "Use one for the column.",
            )

    def _decimal_mark(self, texts: list[str], codes: NDArray[np.int32]) -> str | None:
        doubtful = None
        for code, text in enumerate(texts):
            found = _NUMBER.fullmatch(text)
            marks = re.findall("[.,]", found[1]) if found else []
            if found and _COULD_BE_THOUSANDS.fullmatch(found[1]):
                doubtful = code if doubtful is None else doubtful
            elif marks:
                is_repeated = marks.count(marks[-1]) > 1
                return "point" if (marks[-1] == ".") != is_repeated else "comma"
        if doubtful is None:
            return None
        if "." in texts[doubtful] and self.delimiter in (",", None):
            return "point"
        raise self.fault(
            np.argmax(codes == doubtful),
            f"the mark in {texts[doubtful]!r} could separate decimals or thousands.",
            {"decimal": "point"},
            {"decimal": "comma"},
        )


def _number(text: str, decimal: str | None) -> float | None:
    found = _NUMBER.fullmatch(unicodedata.normalize("NFKC", text))
    if not found:
        return np.nan if is_missing(text) else None
    digits = re.sub(r"[ '](?=\d{3})", "", found[1].strip())
    if decimal is None:
        decimal = "comma" if digits.rfind(",") > digits.rfind(".") else "point"
    grouping = r"\." if decimal == "comma" else ","
    digits = re.sub(rf"(?<=\d)(?<!^0){grouping}(?=\d{{3}}(?!\d))", "", digits)
    try:
        value = float(digits.replace(",", "."))
    except ValueError:
        return None
    return value if np.isfinite(value) else None
