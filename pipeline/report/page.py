"""Lay a report out as one self-contained HTML page."""

import base64
import hashlib
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup

from pipeline.report.content import (
    DO_NOW,
    Block,
    Chart,
    FeederMap,
    Report,
    Table,
    money,
    untold_cautions,
)
from pipeline.report.drawing import chart_svg
from pipeline.report.maps import map_svg
from pipeline.study_file.reading import named_files, study_text
from pipeline.study_file.study import Study

# Where a whole path may start. TOML doubles Windows' backslashes.
_ROOT, _SLASHES = re.compile(r"(?<![\w.:/\\])(?:[a-zA-Z]:)?[/\\]"), re.compile(r"[/\\]+")


class _Cell(NamedTuple):
    text: str
    number: float | None
    link: str

    @property
    def has_long_word(self) -> bool:
        """Such as a key or a file's name, which may be broken so that its table fits."""
        return any(len(word) > 18 for word in self.text.split())


def render(
    report: Report, study: Study, pages: Collection[str] = (), shows_study: bool = True
) -> str:
    """The page. It names the study's files without their folders, as it may be passed on.

    Args:
        pages: Those beside it that may be linked to.
        shows_study: Whether the study file is folded away at the end.
    """
    numbers = itertools.count(1)
    blocks = [block for one in (*report.chapters, *report.appendix) for block in one.blocks]
    scripts = {
        "sorting.js": any(isinstance(block, Table) and block.is_sortable for block in blocks),
        "pointing.js": any(isinstance(block, FeederMap) for block in blocks),
    }
    script = "".join(
        Path(__file__).with_name(name).read_text("utf-8") for name in scripts if scripts[name]
    )

    def draw(figure: Chart | FeederMap) -> Markup:
        if isinstance(figure, FeederMap):
            return map_svg(figure)
        return Markup(chart_svg(figure, f"figure{next(numbers)}"))

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("pipeline.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_without_folders(study),
    )
    return environment.get_template("page.html").render(
        report=report,
        do_now=DO_NOW,
        cautions=untold_cautions(report),
        study_text=study_text(study, left_out=("cluster", "cache")) if shows_study else "",
        grouped=_grouped,
        draw=draw,
        script=Markup(script),
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        cells=lambda table: _cells(table, study.currency, pages),
        is_numeric=lambda table: [
            pd.api.types.is_numeric_dtype(dtype) and not pd.api.types.is_bool_dtype(dtype)
            for dtype in table.rows.dtypes
        ],
    )


def _without_folders(study: Study) -> Callable[[Any], Any]:
    """Takes out of any text each folder that holds one of the study's files, and those above."""
    folders = {one for _, path in named_files(study) for one in path.absolute().parents[:-1]}
    known = {_SLASHES.sub("/", f"{one}/") for one in folders}

    def shortened(value: Any) -> Any:
        if type(value) is not str:
            return value
        for start in reversed([one.start() for one in _ROOT.finditer(value)]):
            ends = (start + one.end() for one in _SLASHES.finditer(value[start : start + 500]))
            held = [end for end in ends if _SLASHES.sub("/", value[start:end]) in known]
            value = value[:start] + value[max(held, default=start) :]
        return value

    return shortened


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
