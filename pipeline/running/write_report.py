"""Draw a finished run's report."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from pipeline.errors import StudyError
from pipeline.files import write_file
from pipeline.kinds import find_kind
from pipeline.outcome import PAGES, Outcome
from pipeline.report import Bullets, Chapter, Report, Table
from pipeline.running.folder import Run, damaged
from pipeline.study_file.reading import study_text
from pipeline.study_file.units import unit_warnings


def describe_run(run: Run) -> Report:
    """The kind's own report, followed by what was assumed and what made the run."""
    report = find_kind(run.study.kind).describe(run.study, Outcome(run.summary, run.tables))
    warnings = run.summary.get("warnings", [])
    notices = [notice for notice in run.summary["notices"] if notice not in warnings]
    versions = ", ".join(f"{name} {number}" for name, number in run.record["versions"].items())
    seconds = pd.DataFrame(
        [(stage.replace("_", " "), value) for stage, value in run.summary["seconds"].items()],
        columns=["Stage", "Seconds"],
    )
    closing = [
        Chapter("What was assumed for you", [Bullets(notices)] if notices else []),
        Chapter(
            "This run",
            [
                f"Seed {run.record['seed']}; {versions}. The hashes of the inputs are in run.json.",
                Table("Time by stage", seconds, {"Seconds": ",.1f"}),
            ],
        ),
    ]
    title = run.study.title or report.title
    cautions = [*unit_warnings(run.study), *warnings, *report.cautions]
    return replace(report, title=title, cautions=cautions, chapters=[*report.chapters, *closing])


def write_report(run: Run, feeder: str | None = None) -> Path:
    """Draw `report.html` in the run's folder, from its stored results alone.

    Args:
        feeder: In a fleet, draw this feeder's page too, and return that. It is the feeder's name
            in the report, or its path.
    """
    try:
        return draw_report(run, feeder)
    except StudyError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        cause = f"its results lack {error}" if isinstance(error, KeyError) else str(error)
        raise damaged(run.folder, cause) from error


def draw_report(run: Run, feeder: str | None = None) -> Path:
    """Like `write_report`, for results that were just computed, and so cannot be damaged."""
    from pipeline.report.page import render  # Matplotlib is slow to import, and workers skip it

    pages, currency = find_kind(run.study.kind).pages, run.study.currency
    if feeder is not None and not pages:
        raise StudyError(f"Only a fleet has a page for each feeder, and this is {run.study.kind}.")
    outcome, asked = Outcome(run.summary, run.tables), [] if feeder is None else [feeder]
    for name, report in pages(run.study, outcome, run.folder, asked) if pages else ():
        page = run.folder / PAGES / f"{name}.html"
        write_file(page, render(report, currency).encode())
    path, drawn = run.folder / "report.html", run.folder.glob(f"{PAGES}/*.html")
    links = {f"{PAGES}/{one.name}" for one in drawn}
    write_file(path, render(describe_run(run), currency, study_text(run.study), links).encode())
    return page if asked else path
