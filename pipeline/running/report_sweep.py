"""A sweep's report: where the advice changes, how the figures move, and the runs' warnings."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import pandas as pd

from pipeline.kinds import find_kind
from pipeline.report import Bars, Block, Bullets, Chapter, Chart, Line, Points, Report, Table
from pipeline.report.content import Layer
from pipeline.study_file.study import Study

_MOST_CAUTIONS = 3


def describe_sweep(base: Study, vary: Mapping[str, Sequence[Any]], table: pd.DataFrame) -> Report:
    """From the table that `sweep_study` returns."""
    headline = find_kind(base.kind).labels(base)
    by_key = {key: _in_order(table[table["key"] == key], values) for key, values in vary.items()}
    flips = {key: _flips(key, rows) for key, rows in by_key.items()}
    chapters = [_chapter(key, rows, headline, flips[key]) for key, rows in by_key.items()]
    warnings = _warnings(table)
    if len(more := warnings[_MOST_CAUTIONS:]):
        chapters.append(Chapter("More warnings", [Bullets(more)]))
        warnings[_MOST_CAUTIONS:] = [f"The sweep's report ends with {len(more)} more warnings."]
    finding = (
        f"{_advice(table, flips)}{_widest(table, headline)} Each of the {len(table)} runs changes "
        "one key, and has its own report in its folder."
    )
    return Report(f"Sensitivities: {base.title or base.kind}", finding, (), chapters, warnings)


def _in_order(rows: pd.DataFrame, values: Sequence[Any]) -> pd.DataFrame:
    """Numbers get an `x`, and are sorted by it."""
    if all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        return rows.assign(x=list(values)).sort_values("x")
    return rows


def _flips(key: str, rows: pd.DataFrame) -> list[str]:
    if "advice" not in rows:
        return []
    return [
        f"Between {key} = {one.value} and {other.value}, the advice changes from "
        f"“{one.advice}” to “{other.advice}”."
        for one, other in pairwise(rows.itertuples())
        if one.advice != other.advice
    ]


def _advice(table: pd.DataFrame, flips: Mapping[str, list[str]]) -> str:
    if "advice" not in table:
        return ""
    found = [flip for own in flips.values() for flip in own]
    if len(found) > 1:
        keys = ", ".join(key for key, own in flips.items() if own)
        return f"{found[0]} It changes {len(found)} times in all, with {keys}. "
    if found:
        return f"{found[0]} "
    if table["advice"].nunique() == 1:
        return f"The advice is the same in every run: {table['advice'].iloc[0]}. "
    return "The advice differs between the keys, but not between one key's values. "


def show_figure(value: float) -> str:
    """In whole units from a thousand up, and to four digits below that."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _widest(table: pd.DataFrame, headline: Mapping[str, str]) -> str:
    name, label = next(iter(headline.items()))
    ranges = table.groupby("key")[name].agg(["min", "max"]).fillna(0)
    widest = (ranges["max"] - ranges["min"]).idxmax()
    low, high = map(show_figure, ranges.loc[widest])
    if low == high:
        return f"{label} stays at {low}."
    most = ", the key that moves it most" * (len(ranges) > 1)
    return f"{label} ranges from {low} to {high} over the values of {widest}{most}."


def _chapter(
    key: str, rows: pd.DataFrame, headline: Mapping[str, str], flips: list[str]
) -> Chapter:
    def layers(name: str) -> list[Layer]:
        if "x" not in rows:
            return [Bars("", rows["value"], rows[name])]
        actions = rows.groupby("action", sort=False) if "action" in rows else ()
        marks = [Points(f"Advice: {action}", own["x"], own[name]) for action, own in actions]
        return [Line("", rows["x"], rows[name]), *marks]

    blocks: list[Block] = [Bullets(flips)] if flips else []
    blocks += [
        Chart(label, key, label, layers(name))
        for name, label in headline.items()
        if rows[name].nunique() > 1
    ]
    words = {"advice": "Advice", "firm": "Firm"} if "advice" in rows else {"finding": "Finding"}
    columns = {"value": key, **words, **headline}
    return Chapter(key, [*blocks, Table("Each run", rows[list(columns)].rename(columns=columns))])


def _warnings(table: pd.DataFrame) -> list[str]:
    """Each once, with the runs that have it. The commonest come first."""
    runs = defaultdict[str, list[str]](list)
    for row in table.itertuples():
        for warning in row.warnings.splitlines():
            runs[warning].append(f"{row.key} = {row.value}")
    return [
        f"{'In every run' if len(own) == len(table) else 'With ' + ', '.join(own)}: {warning}"
        for warning, own in sorted(runs.items(), key=lambda one: -len(one[1]))
    ]
