"""The commands that write, run and redraw studies."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pipeline.cli.meters import print_notices
from pipeline.errors import StudyError
from pipeline.kinds import KINDS, MAIN_KIND

if TYPE_CHECKING:
    import pandas as pd

DEMO_STUDY = Path(__file__).with_name("demo.toml")

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A finished run's folder.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the study. Repeatable."),
]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Run on this many local workers.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler: tcp://… or its file."),
]


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The run folder.")] = Path("runs/demo"),
    assignments: Assignments = None,
    workers: Workers = None,
) -> None:
    """Run the main study on built-in inputs."""
    run(DEMO_STUDY, out, assignments, workers)


def init(
    kind: Annotated[str, typer.Argument(help=f"One of {', '.join(KINDS)}.")] = MAIN_KIND,
    preset: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="Prices, limits and homes: australia, britain or thesis."
        ),
    ] = "thesis",
) -> None:
    """Print a commented study file."""
    from pipeline import study_template

    _print_utf8(study_template(kind, preset))


def keys() -> None:
    """Print the reference of all study keys, as Markdown."""
    from pipeline.study_file.template import key_reference

    _print_utf8(key_reference())


def run(
    study: StudyFile,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The run folder; by default, runs/ and the study's name."),
    ] = None,
    assignments: Assignments = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check the inputs and estimate the needs.")
    ] = False,
) -> None:
    """Run a study, or resume it."""
    from pipeline import plan_study, read_study, run_study
    from pipeline.cli.progress import show_progress
    from pipeline.report.content import untold_cautions
    from pipeline.running.write_report import describe_run
    from pipeline.study_file.units import unit_warnings

    settings = read_study(study, _overrides(assignments, workers, scheduler))
    doubts = unit_warnings(settings)
    _warn(doubts)  # Before the work, which may be long if a unit is wrong.
    if dry_run:
        print(plan_study(settings).describe())
        return
    with show_progress() as progress:
        folder = out or Path("runs", study.stem)
        finished = run_study(settings, folder, progress=progress, notify=_note)
    found = describe_run(finished)
    _warn(caution for caution in untold_cautions(found) if caution not in doubts)
    for heading, text in found.story.items():
        print(f"{heading}: {text}")
    if not found.story:
        print(found.finding)
    print(f"Report: {finished.folder / 'report.html'}")


def sweep(
    study: StudyFile,
    vary: Annotated[
        list[str],
        typer.Option(metavar="KEY=A,B,C", help="A key and the values to try. Repeatable."),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for all the runs.")],
    assignments: Assignments = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Vary study keys one at a time, and draw the sensitivities."""
    from pipeline import read_study, sweep_study
    from pipeline.cli.progress import show_progress
    from pipeline.report import Table
    from pipeline.running.report_sweep import describe_sweep
    from pipeline.study_file.reading import parse_ranges

    overrides, ranges = _overrides(assignments, workers, scheduler), parse_ranges(vary)
    with show_progress() as progress:
        table = sweep_study(
            study, ranges, out, overrides=overrides, progress=progress, notify=_note
        )
    found = describe_sweep(read_study(study, overrides), ranges, table)
    _warn(found.cautions)
    for chapter in found.chapters:
        for block in chapter.blocks:
            if isinstance(block, Table):
                print(_sideways(block.rows), end="\n\n")
    print(found.finding)
    print(f"Report: {out / 'sweep.html'}")


def report(
    folder: RunFolder,
    feeder: Annotated[
        str | None, typer.Option(metavar="NAME", help="In a fleet, draw this feeder's page too.")
    ] = None,
) -> None:
    """Redraw a finished run's report."""
    from pipeline import open_run, write_report

    print(f"Report: {write_report(open_run(folder), feeder)}")


def export(
    folder: RunFolder,
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="A workbook (.xlsx), or a folder for CSV files.")
    ],
) -> None:
    """Export a finished run's tables to Excel or CSV."""
    from pipeline import export_tables, open_run

    for path in export_tables(open_run(folder), out):
        print(path)


def _overrides(
    assignments: list[str] | None, workers: int | None, scheduler: str | None
) -> dict[str, Any]:
    from pipeline.study_file.reading import parse_overrides

    overrides = parse_overrides(assignments)
    if workers and scheduler:
        raise StudyError("Give --workers or --scheduler, not both.")
    if workers:
        overrides |= {"cluster.scheduler": None, "cluster.scheduler_file": None}
        overrides |= {"cluster.kind": "local", "cluster.workers": workers}
    if scheduler:
        overrides["cluster.scheduler"] = scheduler
    return overrides


def _sideways(runs: "pd.DataFrame") -> str:
    """A sweep's table with a column for each run, as its headings are too long for a terminal."""
    from pipeline.running.report_sweep import show_figure

    figures = runs.set_index(runs.columns[0]).select_dtypes("number")
    return figures.T.to_string(float_format=show_figure)


def _warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr, flush=True)


def _note(notice: str) -> None:
    print_notices([notice])


def _print_utf8(text: str) -> None:
    # TOML is UTF-8, but Windows would encode redirected output in its code page.
    typer.echo(text.encode(), nl=False)
