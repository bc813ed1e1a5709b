"""Draw a finished run's report."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from pipeline.errors import StudyError
from pipeline.files import write_file
from pipeline.kinds import find_kind
from pipeline.outcome import PAGES, Outcome
from pipeline.report import Block, Bullets, Chapter, Report, Table
from pipeline.running.folder import Run, damaged
from pipeline.study_file.units import unit_warnings
from pipeline.workspace import Topic


def describe_run(run: Run) -> Report:
    """The kind's own report, with what was assumed and what made the run."""
    report = find_kind(run.study.kind).describe(run.study, Outcome(run.summary, run.tables))
    versions = ", ".join(f"{name} {number}" for name, number in run.record["versions"].items())
    seconds = pd.DataFrame(
        [(stage.replace("_", " "), value) for stage, value in run.summary["seconds"].items()],
        columns=["Stage", "Seconds"],
    )
    origin: list[Block] = [
        f"Seed {run.record['seed']}; {versions}. The hashes of the inputs are in run.json.",
        Table("Time by stage", seconds, {"Seconds": ",.1f"}),
    ]
    return replace(
        report,
        title=run.study.title or report.title,
        cautions=[*unit_warnings(run.study), *run.summary.get("warnings", []), *report.cautions],
        chapters=[*report.chapters, Chapter("What was assumed for you", _assumptions(run))],
        appendix=[*report.appendix, Chapter("This run", origin)],
    )


def _assumptions(run: Run) -> list[Block]:
    """By topic, those that could change the advice first. The warnings are shown elsewhere."""
    notices, warnings = run.summary["notices"], run.summary.get("warnings", [])
    topics = run.summary.get("notice_topics") or [""] * len(notices)
    grouped = {topic: list[str]() for topic in (*Topic, *topics)}
    for notice, topic in zip(notices, topics, strict=True):
        grouped[topic] += [notice] * (notice not in warnings)
    return [Bullets(own, str(topic)) for topic, own in grouped.items() if own]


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

    pages = find_kind(run.study.kind).pages
    if feeder is not None and not pages:
        raise StudyError(f"Only a fleet has a page for each feeder, and this is {run.study.kind}.")
    outcome, asked = Outcome(run.summary, run.tables), [] if feeder is None else [feeder]
    for name, report in pages(run.study, outcome, run.folder, asked) if pages else ():
        page = run.folder / PAGES / f"{name}.html"
        write_file(page, render(report, run.study, shows_study=False).encode())
    path, drawn = run.folder / "report.html", run.folder.glob(f"{PAGES}/*.html")
    links = {f"{PAGES}/{one.name}" for one in drawn}
    write_file(path, render(describe_run(run), run.study, links).encode())
    return page if asked else path
