"""Lay a report out as one self-contained HTML page."""

import base64
import hashlib
import itertools
from collections.abc import Collection, Iterator, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup

from pipeline.report.content import Block, Chart, FeederMap, Report, Table, money
from pipeline.report.drawing import chart_svg, map_svg


class _Cell(NamedTuple):
    text: str
    number: float | None
    link: str


def render(report: Report, currency: str, study_text: str = "", pages: Collection[str] = ()) -> str:
    """The page, with the study file that made it folded away at the end.

    Args:
        pages: Those beside it that may be linked to.
    """
    numbers, script = itertools.count(1), ""
    blocks = (block for chapter in report.chapters for block in chapter.blocks)
    if any(isinstance(block, Table) and block.is_sortable for block in blocks):
        script = Path(__file__).with_name("sorting.js").read_text("utf-8")

    def draw(figure: Chart | FeederMap) -> Markup:
        name = f"figure{next(numbers)}"
        return Markup(
            chart_svg(figure, name) if isinstance(figure, Chart) else map_svg(figure, name)
        )

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        report=report,
        study_text=study_text,
        grouped=_grouped,
        draw=draw,
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        cells=lambda table: _cells(table, currency, pages),
        is_numeric=lambda table: [
            pd.api.types.is_numeric_dtype(dtype) for dtype in table.rows.dtypes
        ],
    )


def _grouped(blocks: Sequence[Block]) -> Iterator[tuple[str, list[Block]]]:
    """Runs of blocks of one sort, so that neighbouring figures can share a row."""

    def sort(block: Block) -> str:
        return "figure" if isinstance(block, Chart | FeederMap) else type(block).__name__.lower()

    return ((name, list(run)) for name, run in itertools.groupby(blocks, sort))


def _cells(table: Table, currency: str, pages: Collection[str]) -> Iterator[list[_Cell]]:
    for at, row in enumerate(table.rows.itertuples(index=False)):
        cells = []
        for column, value in zip(table.rows.columns, row, strict=True):
            text = _cell(value, table.formats.get(column, ""), currency)
            is_key = table.is_sortable and isinstance(value, Real) and not pd.isna(value)
            link = table.links[column][at] if column in table.links else ""
            cells.append(_Cell(text, float(value) if is_key else None, link * (link in pages)))
        yield cells


def _cell(value: Any, spec: str, currency: str) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "–"
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    if spec == "money":
        return money(float(value), currency)
    if not spec:
        spec = ",.0f" if isinstance(value, Integral) or abs(float(value)) >= 1000 else ".4g"
    return format(value, spec).replace("-", "−")
