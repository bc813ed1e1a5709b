"""Read and write study files."""

import copy
import difflib
import glob
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from pipeline.errors import StudyError
from pipeline.kinds import MAIN_KIND, find_kind
from pipeline.study_file import schema
from pipeline.study_file.faults import explain
from pipeline.study_file.presets import PRESETS, preset_entries, with_preset
from pipeline.study_file.study import STUDY_FORMAT, Study
from pipeline.study_file.toml_text import (
    DEEPEST,
    odd_character,
    parse_value,
    portable_path,
    read_toml,
)

BUILTIN = "builtin:"
_MOST_FAULTS = 12

Settings = TypeVar("Settings", bound=BaseModel)


def read_study(path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Study:
    """Read and check a study file of any kind.

    Args:
        path: A TOML file. Paths inside it are relative to its folder.
        overrides: Values to use in place of the file's, by dotted key: `{"valuation.paths": 200}`.
    """
    source = _Source(Path(path), dict(overrides or {}))
    table, model = source.table()
    return source.validate(table, model)


def read_sections(
    path: str | os.PathLike[str],
    model: type[Settings],
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    """Read only the keys and sections that `model` names, from a study file of any kind."""
    source = _Source(Path(path), dict(overrides or {}))
    table, study = source.table()
    wanted = schema.keys_of(model)
    own = schema.keys_of(find_kind(MAIN_KIND).study) | schema.keys_of(study)
    for key in table.keys() - own.keys() - wanted.keys():
        raise source.unknown(key, "", own | wanted)
    table = {key: table[key] for key in table.keys() & wanted.keys()}
    for name, section in table.items():
        if isinstance(section, dict) and name in own:  # A kind may add keys to a shared section.
            for key in _section_keys(own[name]) - _section_keys(wanted[name]):
                section.pop(key, None)
    return source.validate(table, model)


def _section_keys(field: FieldInfo) -> set[str]:
    model = schema.section_type(field.annotation)
    return set(schema.keys_of(model)) if model else set()


def parse_overrides(assignments: list[str] | None) -> dict[str, Any]:
    """Turn the command line's `KEY=VALUE` words into overrides."""
    overrides = {}
    for assignment in assignments or ():
        key, equals, value = assignment.partition("=")
        if not equals or not key.strip():
            raise StudyError(
                f"--set {assignment}: expected KEY=VALUE, such as valuation.paths=200."
            )
        overrides[key.strip()] = parse_value(value.strip())
    return overrides


def parse_ranges(ranges: list[str]) -> dict[str, list[Any]]:
    """Turn the command line's `KEY=A,B,C` words into the values of a sweep."""
    vary: dict[str, list[Any]] = {}
    for text in ranges:
        key, equals, listed = text.partition("=")
        if not equals or not key.strip():
            raise StudyError(f"--vary {text}: expected KEY=A,B,C, such as seed=1,2,3.")
        values = parse_value(f"[{listed}]")
        if not isinstance(values, list):
            values = [parse_value(value.strip()) for value in listed.split(",")]
        vary.setdefault(key.strip(), []).extend(values)
    return vary


def study_text(study: Study, left_out: tuple[str, ...] = ()) -> str:
    """The study with every default written out, as TOML that `read_study` reads back."""
    return tomli_w.dumps({k: v for k, v in schema.as_table(study).items() if k not in left_out})


def named_files(settings: Any, key: str = "") -> Iterator[tuple[str, Path]]:
    """Each path in the settings with its dotted key, patterns expanded to the files they match."""
    if isinstance(settings, Path):
        if not str(settings).startswith(BUILTIN):
            yield from ((key, match) for match in _matches(settings) or [settings])
    elif isinstance(settings, BaseModel):
        for name, value in settings:
            yield from named_files(value, _join(key, name))
    elif isinstance(settings, tuple):
        for item in settings:
            yield from named_files(item, key)


@dataclass(frozen=True)
class _Source:
    """A study file and its overrides; knows where each value came from."""

    path: Path
    overrides: dict[str, Any]

    def table(self) -> tuple[dict[str, Any], type[Study]]:
        """The values with the overrides in place, and the settings of their kind of study."""
        table = read_toml(self.path)
        table.setdefault("kind", MAIN_KIND)
        version = self.overrides.get("format", table.get("format", STUDY_FORMAT))
        if isinstance(version, int) and version > STUDY_FORMAT:
            raise StudyError(
                f"{self.path} has format {version}, and this Feederworth reads up to "
                f"{STUDY_FORMAT}. Upgrade Feederworth."
            )
        try:
            model = find_kind(self.overrides.get("kind", table["kind"])).study
        except StudyError as error:
            raise StudyError(f"{self.path}: {error}") from None
        preset = self.overrides.get("preset", table.get("preset"))
        if "preset" not in model.model_fields or preset not in PRESETS:
            return self._overridden(table, model), model
        table = self._overridden(with_preset(preset, table), model)
        # A study's own meters take the place of the preset's homes.
        homes = table.get("households")
        if (
            isinstance(homes, dict)
            and homes.get("meters")
            and homes.get("model") == preset_entries(preset).get("households.model", False)
        ):
            del homes["model"]
        return table, model

    def validate(self, table: dict[str, Any], model: type[Settings]) -> Settings:
        prepared = self._prepare_section(table, model, None, "")
        try:
            return model.model_validate(prepared)
        except ValidationError as error:
            faults = list(explain(error.errors(), prepared).items())[:_MOST_FAULTS]
            lines = (f"{self._origin(dotted)}: {fault}" for dotted, fault in faults)
            raise StudyError("\n".join(lines)) from None

    def unknown(self, key: str, parent: str, known: Mapping[str, Any]) -> StudyError:
        key = key[:80]
        nearest = difflib.get_close_matches(key.lower(), list(known), n=1, cutoff=0.6)
        mend = (
            f"Did you mean {_join(parent, nearest[0])}?"
            if nearest
            else f"The keys here are {', '.join(known)}."
        )
        dotted = _join(parent, key)
        return StudyError(
            f"{self._origin(dotted)}: unknown key {dotted}. {odd_character(key)}{mend}"
        )

    def _overridden(self, table: dict[str, Any], model: type[Study]) -> dict[str, Any]:
        for dotted, value in self.overrides.items():
            *parents, last = dotted.split(".", DEEPEST)
            place: Any = table
            try:
                for depth, part in enumerate(parents, 1):
                    if isinstance(place, list):
                        place = place[int(part)]
                    else:  # One item of a list that the file leaves out changes the default list.
                        default = schema.default_at(model, parents[:depth])
                        place = place.setdefault(part, default if isinstance(default, list) else {})
                place[int(last) if isinstance(place, list) else last] = copy.deepcopy(value)
            except (AttributeError, IndexError, TypeError, ValueError):
                counted = ""
                if isinstance(place, list):
                    counted = f" That list has {len(place)} items, counted from 0."
                raise StudyError(
                    f"--set {dotted}: {self.path} has no such place.{counted}"
                ) from None
        return table

    def _is_overridden(self, dotted: str) -> bool:
        return any(
            f"{dotted}.".startswith(f"{key}.") or key.startswith(f"{dotted}.")
            for key in self.overrides
        )

    def _origin(self, dotted: str) -> str:
        return f"{self.path} with --set" if self._is_overridden(dotted) else str(self.path)

    def _prepare_section(
        self, table: dict[str, Any], model: type[BaseModel], default: Any, dotted: str
    ) -> dict[str, Any]:
        fields = schema.keys_of(model)
        # A table that gives only some keys keeps the rest of its own default.
        prepared = (
            default.model_dump(by_alias=True, exclude_unset=True)
            if isinstance(default, model)
            else {}
        )
        for key, value in table.items():
            if key not in fields:
                raise self.unknown(key, dotted, fields)
            field = fields[key]
            inner = getattr(default, key, None) or field.get_default(call_default_factory=True)
            prepared[key] = self._prepare(value, field.annotation, inner, _join(dotted, key))
        for key, field in fields.items():
            if field.is_required() and schema.section_type(field.annotation):
                prepared.setdefault(key, {})  # so that the error names the key that is missing
        return prepared

    def _prepare(self, value: Any, annotation: Any, default: Any, dotted: str) -> Any:
        allowed = list(schema.alternatives(annotation))
        item = schema.item_type(annotation)
        if isinstance(value, dict):
            if model := schema.section_type(annotation):
                return self._prepare_section(value, model, default, dotted)
            if inner := schema.value_type(annotation):
                return {k: self._prepare(v, inner, None, f"{dotted}.{k}") for k, v in value.items()}
        elif item is not None and (isinstance(value, list | tuple) or len(allowed) == 1):
            values = value if isinstance(value, list | tuple) else [value]
            return [self._prepare(v, item, None, f"{dotted}.{i}") for i, v in enumerate(values)]
        elif isinstance(value, str | os.PathLike) and Path in allowed:
            try:
                return self._resolve(os.fspath(value), dotted)
            except (OSError, RuntimeError, ValueError) as error:
                cause = getattr(error, "strerror", error)
                raise StudyError(f"{self._origin(dotted)}: {dotted} is no path: {cause}.") from None
        elif isinstance(value, bool) and bool not in allowed and {int, float} & set(allowed):
            shown = str(value).lower()
            raise StudyError(f"{self._origin(dotted)}: {dotted} must be a number, not {shown}.")
        return value

    def _resolve(self, text: str, dotted: str) -> Path:
        if text.startswith(BUILTIN):
            return Path(text)
        given = Path(portable_path(text)).expanduser()
        beside_study = (self.path.parent / given).resolve()
        if not self._is_overridden(dotted):
            return beside_study
        # A path typed on the command line may mean either folder.
        beside_user = given.resolve()
        if beside_user != beside_study and _matches(beside_user) and _matches(beside_study):
            raise StudyError(
                f"--set {dotted}: both {beside_user} and {beside_study} exist. Give the full path."
            )
        return beside_study if _matches(beside_study) else beside_user


def _join(parent: str, key: str) -> str:
    return f"{parent}.{key}" if parent else key


def _matches(pattern: Path) -> list[Path]:
    if pattern.exists():
        return [pattern]
    # Only the part that does not exist is a pattern: a folder may be called "runs [2024]".
    base = next((folder for folder in pattern.parents if folder.is_dir()), pattern.parent)
    found = glob.glob(str(pattern.relative_to(base)), root_dir=base, recursive=True)  # noqa: PTH207
    return [base / name for name in sorted(found)]
