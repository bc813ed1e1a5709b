"""The commands that train a PFA and schedule batteries."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pipeline.cli.meters import TracesOut, print_notices, with_meter_options
from pipeline.cli.studies import Assignments
from pipeline.errors import StudyError
from pipeline.policies import POLICIES

if TYPE_CHECKING:
    from pipeline.stages.scheduling import BatterySettings
    from profiles import MeterOptions, Traces

TracesIn = Annotated[
    list[Path], typer.Argument(metavar="TRACES", help="Traces, or meter files in any layout.")
]
StudyOption = Annotated[
    Path,
    typer.Option("--study", metavar="STUDY", help="The study whose tariff and batteries to use."),
]


PolicyName = StrEnum("PolicyName", {name: name for name in POLICIES})  # type: ignore[misc]


@with_meter_options
def train(
    files: TracesIn,
    study: StudyOption,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="The file to write: .safetensors.")],
    options: "MeterOptions",
    assignments: Assignments = None,
) -> None:
    """Train a PFA on homes' traces, and print its scores."""
    from pipeline import train_pfa
    from pipeline.cli.progress import show_progress

    settings = _settings(study, assignments, options)
    if out.is_dir():
        raise StudyError(f"{out} is a folder. Give --out a file, such as pfa.safetensors.")
    _check_out(out, [*files, study])
    traces = _traces(files, options, settings)
    with show_progress() as progress:
        pfa = train_pfa(traces, settings, progress)
    pfa.save(out)
    print(pfa.describe())
    print_notices(pfa.notices)
    print(f"Model: {out}")


@with_meter_options
def schedule(
    files: TracesIn,
    study: StudyOption,
    out: TracesOut,
    options: "MeterOptions",
    policy: Annotated[
        PolicyName | None, typer.Option(help="What runs the batteries; by default, the study's.")
    ] = None,
    pfa: Annotated[
        Path | None, typer.Option(metavar="MODEL", help="A model from `train`, for the pfa policy.")
    ] = None,
    assignments: Assignments = None,
    batteries: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PATTERN",
            help="The homes with a battery, by name: 'flat *'. Repeat for more. Default: all.",
        ),
    ] = None,
    limit_kw: Annotated[
        float | None,
        typer.Option(metavar="KW", min=0, help="Call the batteries to hold the group's import."),
    ] = None,
    export_limit_kw: Annotated[
        float | None, typer.Option(metavar="KW", min=0, help="The same for the group's export.")
    ] = None,
) -> None:
    """Run the homes' batteries, and write the traces with their power and charge."""
    from pfa_models import Pfa
    from pipeline.cli.progress import show_progress
    from pipeline.stages.scheduling import named_policy, schedule_traces
    from profiles import check_traces_path, write_traces

    if pfa and policy not in (None, "pfa"):
        raise StudyError(f"--pfa is for --policy pfa, not {policy}. Leave out one of them.")
    choice: dict[str, Any] = {"battery.policy": policy.value} if policy else {}
    if pfa:
        choice = {"battery.policy": "pfa", "battery.pfa": pfa.resolve()}
    settings = _settings(study, assignments, options, choice)
    check_traces_path(out)
    _check_out(out, files)
    chosen = named_policy(settings)
    traces = _traces(files, options, settings)
    with show_progress() as progress:
        result = schedule_traces(
            traces,
            settings,
            chosen,
            batteries=batteries or "*",
            limit_kw=limit_kw,
            export_limit_kw=export_limit_kw,
            progress=progress,
        )
    write_traces(traces, out, vars(result.schedule))
    if isinstance(chosen, Pfa):
        print(f"{chosen.describe()}\n\nOn these homes:")
    if result.scores:
        name = settings.battery.policy  # The DP already has a row, as the yardstick.
        print(result.scores.describe("DP" if name == "dp" else POLICIES[name].label))
    if result.dispatch:
        print(f"\n{result.dispatch.describe()}")
    print_notices(result.notices)
    print(f"Traces: {out}")


def _settings(
    study: Path,
    assignments: list[str] | None,
    options: "MeterOptions",
    choice: dict[str, Any] | None = None,
) -> "BatterySettings":
    """The study's settings, with --timezone where it names no zone."""
    from pipeline import read_battery_settings
    from pipeline.study_file.reading import parse_overrides

    overrides = parse_overrides(assignments) | (choice or {})
    settings = read_battery_settings(study, overrides)
    named, given = settings.households.timezone, options.timezone
    if given in (None, named):
        return settings
    if named:
        raise StudyError(
            f"--timezone is {given}, but households.timezone in {study} is {named}. "
            "Leave out --timezone, or make them agree."
        )
    return read_battery_settings(study, overrides | {"households.timezone": given})


def _check_out(out: Path, inputs: list[Path]) -> None:
    """Find out now, not after the work, that `out` cannot be written."""
    import tempfile

    from profiles import check_not_input

    check_not_input(out, inputs)
    try:
        existing = (folder for folder in out.absolute().parents if folder.exists())
        tempfile.TemporaryFile(dir=next(existing, out.parent)).close()  # a drive may be missing
    except OSError as error:
        raise StudyError(f"{out}: {error.strerror}. Give --out another place.") from None


def _traces(files: list[Path], options: "MeterOptions", settings: "BatterySettings") -> "Traces":
    from profiles import read_traces

    timezone = settings.households.timezone
    reading = read_traces(files, options.model_copy(update={"timezone": timezone}))
    print_notices(reading.notices)
    if timezone is None:
        print_notices(["The study names no time zone, so tariff hours keep standard time."])
    return reading.traces
