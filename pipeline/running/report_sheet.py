"""The sheet that a run's workbook opens on."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from pipeline.kinds import find_kind
from pipeline.planning.measures import MEASURES
from pipeline.report.content import told, untold_cautions
from pipeline.running.folder import Run
from pipeline.running.write_report import describe_run

_UNITS = {
    "kw": "kW",
    "kva": "kVA",
    "kvar": "kvar",
    "kwh": "kWh",
    "mwh": "MWh",
    "mw": "MW",
    "v": "V",
    "a": "A",
    "m": "m",
    "c": "°C",
    "pu": "per unit",
}


def sheets(run: Run) -> dict[str, pd.DataFrame]:
    """A run's tables, the most useful first."""
    first = [name for name in find_kind(run.study.kind).sheets if name in run.tables]
    return {name: run.tables[name] for name in (*first, *run.tables)}


def summary_rows(run: Run) -> Iterator[tuple[bool, list[Any]]]:
    """Each row, and whether it is a heading: the advice, its figures, and the other sheets."""
    report, kind, currency = describe_run(run), find_kind(run.study.kind), run.study.currency
    yield True, [report.title]
    yield from ((False, [heading, text]) for heading, text in told(report).items())
    yield from ((False, ["Warning", caution]) for caution in untold_cautions(report))
    yield from ((False, []), (True, ["Figure", "Value"]))
    for name, label in kind.labels(run.study).items():
        yield False, [label, kind.figure(run.summary, name)]
    yield from ((False, []), (True, ["Sheet", "What it holds, and the units of its columns"]))
    for name, table in sheets(run).items():
        units = [f"{column}: {unit}" for column in table if (unit := _unit(str(column)))]
        if name == "measures":  # Each of its rows has a unit of its own.
            units = [f"{one}: {MEASURES[one].label}" for one in table["measure"]]
        about = [kind.sheets.get(name, ""), "; ".join(units) if len(table) else "There are none."]
        yield False, [name, " ".join(filter(None, about))]
    yield False, ["Elsewhere", f"Money is in {currency}. Shares and loadings are out of 1."]


def _unit(column: str) -> str:
    """A quantity's unit is a word of its name. A price per unit is money."""
    words = column.split("_")
    found = {_UNITS[word] for word in words if word in _UNITS}
    return found.pop() if len(found) == 1 and "per" not in words else ""
