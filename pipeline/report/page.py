"""Lay a report out as one self-contained HTML page."""

import itertools
from collections.abc import Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from pipeline.report.content import Block, Chart, FeederMap, Report, Table, money
from pipeline.report.drawing import chart_svg, map_svg


def render(report: Report, currency: str, study_text: str = "") -> str:
    """The page, with the study file that made it folded away at the end."""
    numbers = itertools.count(1)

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
        cells=lambda table: _cells(table, currency),
        is_numeric=lambda table: [
            pd.api.types.is_numeric_dtype(dtype) for dtype in table.rows.dtypes
        ],
    )


def _grouped(blocks: Sequence[Block]) -> Iterator[tuple[str, list[Block]]]:
    """Runs of blocks of one sort, so that neighbouring figures can share a row."""

    def sort(block: Block) -> str:
        return "figure" if isinstance(block, Chart | FeederMap) else type(block).__name__.lower()

    return ((name, list(run)) for name, run in itertools.groupby(blocks, sort))


def _cells(table: Table, currency: str) -> Iterator[list[str]]:
    formats = [table.formats.get(column, "") for column in table.rows.columns]
    for row in table.rows.itertuples(index=False):
        yield [_cell(value, spec, currency) for value, spec in zip(row, formats, strict=True)]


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
