"""The keys of a study that the `synthesise` command takes."""

from pydantic import ValidationError

from pipeline.errors import StudyError
from pipeline.study_file.faults import explain
from pipeline.study_file.reading import parse_overrides
from pipeline.study_file.sections import ApplianceSections, WeatherKeys


class SynthesisSettings(ApplianceSections):
    """The appliances, and the part of `[households]` that changes a fitted model's weather."""

    households: WeatherKeys = WeatherKeys()


def read_synthesis_settings(assignments: list[str] | None) -> SynthesisSettings:
    """From the command line's `SECTION.KEY=VALUE` words."""
    known = [
        f"{section}.{key}"
        for section, settings in SynthesisSettings()
        for key in type(settings).model_fields
    ]
    table: dict[str, dict[str, object]] = {}
    for dotted, value in parse_overrides(assignments).items():
        if dotted not in known:
            raise StudyError(f"--set {dotted}: the keys here are {', '.join(known)}.")
        section, key = dotted.split(".")
        table.setdefault(section, {})[key] = value
    try:
        return SynthesisSettings.model_validate(table)
    except ValidationError as error:
        faults = explain(error.errors(), table).values()
        raise StudyError("\n".join(f"--set: {fault}" for fault in faults)) from None
