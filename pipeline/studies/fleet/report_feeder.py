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
from pipeline.planning.report import plan_chapters
from pipeline.planning.report_maps import before_and_after
from pipeline.planning.report_story import key_figures, story
from pipeline.report import Bullets, Chapter, Report
from pipeline.report.content import DO_NOW, rough_money
from pipeline.studies.fleet.members import unpacked
from pipeline.studies.fleet.settings import FleetStudy

# In a larger fleet, pages are drawn on request.
_MOST_PAGES = 50
_DOUBTS = {
    "tied": "Another choice costs so nearly the same that other grounds should decide.",
    "unsettled": "The advice is not firm: the draws ran out first. Raise valuation.paths.",
}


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
    firmness = {"firm": row.firmness == "firm", "warnings": [_DOUBTS.get(row.firmness, "")]}
    outcome = Outcome({"decision": stored["decision"] | firmness}, tables)
    told = story(study, outcome)
    if row.status in ("left undone", "funded in part"):
        funded = f"only {row.works}, for {rough_money(row.outlay_today, study.currency)}"
        told[DO_NOW] = (
            f"The budget pays for {funded if row.funded else 'nothing here this year'}. The rest "
            f"of this page is the advice with no budget. {told[DO_NOW]}"
        )
    chapters = [*plan_chapters(study, outcome, before_and_after(study, tables)), assumed]
    figures = key_figures(study, outcome)
    return Report(row.name, told[DO_NOW], figures, chapters, stored["warnings"], told)
