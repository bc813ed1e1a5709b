"""The page of one feeder in a fleet."""

import difflib
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pipeline.errors import StudyError
from pipeline.outcome import PAGES, Outcome
from pipeline.planning.report import key_figures, plan_chapters
from pipeline.report import Bullets, Chapter, FeederMap, Report
from pipeline.report.content import rough_money
from pipeline.report.peak_day import landmarks
from pipeline.studies.fleet.members import unpacked
from pipeline.studies.fleet.settings import FleetStudy

# In a larger fleet, pages are drawn on request.
_MOST_PAGES = 50


def feeder_pages(
    study: FleetStudy, outcome: Outcome, folder: Path, asked: Sequence[str]
) -> Iterator[tuple[str, Report]]:
    """Those that were asked for, or else all of a small fleet's."""
    feeders = outcome.tables["feeders"]
    if asked:
        feeders = pd.concat([_named(feeders, name) for name in asked])
    elif len(feeders) > _MOST_PAGES:
        return
    for row in feeders[feeders["problem"] == ""].itertuples():
        if not re.fullmatch(r"[a-z0-9-]+", row.page):
            raise ValueError("its pages are not plain names")
        try:
            stored = unpacked((folder / PAGES / f"{row.page}.json.gz").read_bytes())
        except (OSError, EOFError, zlib.error):
            raise ValueError(f"{PAGES}/{row.page}.json.gz cannot be read") from None
        yield row.page, _page(study, row, stored)


def _named(feeders: pd.DataFrame, name: str) -> pd.DataFrame:
    found = feeders[(feeders["name"] == name) | (feeders["feeder"] == name)][:1]
    if found.empty:
        close = difflib.get_close_matches(name, feeders["name"].tolist(), 1)
        hint = f"Did you mean {close[0]}?" if close else "Give its name in the report."
        raise StudyError(f"The fleet has no feeder {name!r}. {hint}")
    if problem := found["problem"].iloc[0]:
        raise StudyError(f"{name} has no page, as it could not be studied: {problem}")
    return found


def _page(study: FleetStudy, row: Any, stored: dict[str, Any]) -> Report:
    notices = stored["notices"]
    assumed = Chapter("What was assumed for this feeder", [Bullets(notices)] if notices else [])
    if "decision" not in stored:
        finding = (
            "Do nothing: this feeder is within its limits today, and no remedy would pay even in a "
            f"hard future, {study.valuation.horizon} years on."
        )
        return Report(row.name, finding, (), [assumed], stored["warnings"])
    tables = {name: pd.DataFrame(columns) for name, columns in stored["tables"].items()}
    # A fleet judges firmness on its own terms, as it gives fewer draws to the plainest cases.
    outcome = Outcome({"decision": stored["decision"] | {"firm": row.firmness == "firm"}}, tables)
    finding = stored["decision"]["recommendation"]
    figures = key_figures(study, outcome)
    if row.status in ("left undone", "funded in part"):
        funded = f"only {row.works}, for {rough_money(row.outlay_today, study.currency)}"
        finding = (
            f"The budget pays for {funded if row.funded else 'nothing here this year'}. The rest "
            f"of this page is the advice with no budget. {finding}"
        )
    lines = tables["lines"].assign(value=100 * tables["lines"]["loading"])
    plan = FeederMap(
        "Line loading today",
        lines,
        landmarks(tables["transformers"]),
        "% of rating",
        "The yearly peak in a hard year, with nothing done.",
        scale=(0, max(100, lines["value"].max())),
    )
    chapters = [
        *plan_chapters(study, outcome),
        Chapter("Where the feeder strains", [plan]),
        assumed,
    ]
    return Report(row.name, f"{row.need}. {finding}", figures, chapters, stored["warnings"])
