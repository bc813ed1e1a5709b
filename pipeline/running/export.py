"""Export a run's tables to CSV and Excel, with names kept as text and never run as formulas."""

import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.errors import StudyError
from pipeline.files import write_file
from pipeline.running.folder import Run
from pipeline.running.report_sheet import sheets, summary_rows

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_OTHER_FILES = (
    *(".xls", ".xlsm", ".xlsb", ".ods", ".numbers", ".csv", ".tsv", ".txt"),
    *(".json", ".parquet", ".html", ".pdf", ".zip"),
)
_SHEET_ROWS = 1_048_575


def export_tables(
    tables: Run | Mapping[str, pd.DataFrame], out: str | os.PathLike[str]
) -> list[Path]:
    """Write a workbook with a sheet per table if `out` ends in `.xlsx`, else a folder of CSV files.

    Args:
        tables: By name, or a run's. A run's workbook opens on a summary, with the units.

    Returns:
        The files written.
    """
    out, summary = Path(out), summary_rows(tables) if isinstance(tables, Run) else None
    tables = sheets(tables) if isinstance(tables, Run) else tables
    if out.suffix.lower() == ".xlsx":
        out.parent.mkdir(parents=True, exist_ok=True)
        write_file(out, _workbook(tables, summary))
        return [out]
    if out.suffix.lower() in _OTHER_FILES and not out.is_dir():
        raise StudyError(
            f"Tables cannot be exported as one {out.suffix} file. Give {out.with_suffix('.xlsx')} "
            f"for a workbook, or {out.with_suffix('')} for a folder of CSV files."
        )
    out.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        write_file(out / f"{name}.csv", _csv(table))
    return [out / f"{name}.csv" for name in tables]


def export_table(name: str, table: pd.DataFrame, out: Path) -> None:
    """Write one table, as a CSV file or a workbook."""
    if out.suffix.lower() not in (".csv", ".xlsx"):
        raise StudyError(f"{out} must end in .csv or .xlsx.")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_file(out, _csv(table) if out.suffix.lower() == ".csv" else _workbook({name: table}))


def _csv(table: pd.DataFrame) -> bytes:
    defused = table.map(_defuse).rename(columns=_defuse)
    # Without the byte-order mark, Excel reads the file in the local code page.
    return defused.to_csv(index=False).encode("utf-8-sig")


def _defuse(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _workbook(
    tables: Mapping[str, pd.DataFrame], summary: Iterable[tuple[bool, list[Any]]] | None = None
) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import Cell, WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter

    for name, table in tables.items():
        if len(table) > _SHEET_ROWS:
            raise StudyError(
                f"The table {name} has {len(table):,} rows, more than a sheet holds. "
                "Export to a folder, as CSV."
            )

    def cell(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type = "s"
        return text

    book = Workbook(write_only=True)
    if summary is not None:
        sheet = book.create_sheet("Overview" if "summary" in tables else "Summary")
        sheet.column_dimensions["A"].width, sheet.column_dimensions["B"].width = 44, 100
        for is_heading, values in summary:
            cells = [cell(sheet, value) for value in values]
            cells = [one if isinstance(one, Cell) else WriteOnlyCell(sheet, one) for one in cells]
            for one in cells:
                one.font = Font(name="Calibri", bold=is_heading)
                one.alignment = Alignment("left", "top", wrap_text=not is_heading)
                if isinstance(one.value, float):
                    one.number_format = "#,##0" if abs(one.value) >= 100 else "General"
            sheet.append(cells)
    for name, table in tables.items():
        sheet = book.create_sheet(name[:31])
        sheet.freeze_panes = "A2"
        for at, column in enumerate(table.columns, 1):
            sheet.column_dimensions[get_column_letter(at)].width = max(len(str(column)) + 2, 12)
        for row in (table.columns, *table.itertuples(index=False)):
            sheet.append([cell(sheet, value) for value in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
