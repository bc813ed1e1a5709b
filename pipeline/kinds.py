"""The kinds of study. A new kind is a folder in `studies`, and a line in `KINDS`."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.errors import StudyError

if TYPE_CHECKING:
    from pipeline.outcome import Outcome, Plan
    from pipeline.report import Report
    from pipeline.study_file.study import Study
    from pipeline.workspace import Workspace

MAIN_KIND = "battery-incentive"

KINDS = {
    "battery-incentive": "incentive",
    "fleet": "fleet",
    "impact": "impact",
    "community-storage": "community",
    "diesel-deferral": "diesel",
    "household": "household",
    "microgrid": "microgrid",
    "storage-or-line": "storage_or_line",
    "pv-game": "pv_game",
}


@dataclass(frozen=True)
class Kind:
    """Everything that the commands need to know about one kind of study.

    Attributes:
        study: Its settings. The class docstring heads the `init` template.
        run: Does the work.
        describe: Lays out the report from the stored outcome alone, so that it can be redrawn.
        headline: The summary's numbers that a sweep draws, each with its axis label.
            `{currency}` in a label stands for the study's.
        plan: Reads and checks the inputs, quickly, and sizes the work.
        advice: From a summary, the `action`, the `advice` in words, and whether it is `firm`.
        changing_files: Keys whose files may be missing, added or mended between runs in one folder.
        workbook: The name of a workbook of all its tables, if each run writes one.
        pages: Lays out the pages that the report links to, each with its name in `PAGES`. It takes
            the run's folder, and the feeders that were asked for, if any.
        sheets: What each table holds, in the order that a workbook has them.
        aside: Those of the headline's numbers that would only distract from a study's answer.
    """

    study: type[Study]
    run: Callable[[Any, Workspace], Outcome]
    describe: Callable[[Any, Outcome], Report]
    headline: dict[str, str]
    plan: Callable[[Any, Workspace], Plan] | None = None
    advice: Callable[[Mapping[str, Any]], dict[str, Any]] | None = None
    changing_files: tuple[str, ...] = ()
    workbook: str = ""
    pages: Callable[[Any, Outcome, Path, Sequence[str]], Iterable[tuple[str, Report]]] | None = None
    sheets: Mapping[str, str] = field(default_factory=dict)
    aside: Callable[[Any], Collection[str]] = lambda _: ()

    def labels(self, study: Study) -> dict[str, str]:
        """Of the headline's numbers that are worth showing, in the study's currency."""
        return {
            name: text.replace("{currency}", study.currency)
            for name, text in self.headline.items()
            if name not in self.aside(study)
        }

    @staticmethod
    def figure(summary: Any, name: str) -> float:
        """One of the headline's numbers, or NaN if the summary has none."""
        for part in name.split("."):
            if summary is not None:
                summary = summary[int(part)] if isinstance(summary, list) else summary.get(part)
        return float("nan") if summary is None else summary


def find_kind(name: object) -> Kind:
    """The kind of that name, imported only now."""
    if not isinstance(name, str) or name not in KINDS:
        nearest = difflib.get_close_matches(str(name).lower(), KINDS, n=1)
        mend = f"Did you mean {nearest[0]}?" if nearest else f"The kinds are {', '.join(KINDS)}."
        raise StudyError(f"there is no kind of study called {name!r}. {mend}")
    return importlib.import_module(f"pipeline.studies.{KINDS[name]}.run").KIND
