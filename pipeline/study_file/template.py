"""Commented study files and the key reference, both made from the settings models."""

import inspect
import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from pipeline.errors import StudyError
from pipeline.kinds import KINDS, MAIN_KIND, find_kind
from pipeline.study_file import schema
from pipeline.study_file.presets import PLACEHOLDER, PRESETS, preset_entries, preset_source
from pipeline.study_file.study import Study

_WIDTH = 100
# What a study under a preset has to give, or most often does.
_FIRST_KEYS = {
    "feeder": ("path", "transformer_kva", "measured_peak_kva"),
    "fleet": ("feeders", "budget", "table"),
}


def study_template(kind: str = MAIN_KIND, preset: str = "thesis") -> str:
    """A study file that runs as it stands.

    Under the default preset it has every key, at its default and explained. Under another it has
    the feeder, and then the preset's values as comments, each with its source.
    """
    model = find_kind(kind).study
    if preset not in PRESETS:
        raise StudyError(f"There is no preset {preset!r}. The presets are {', '.join(PRESETS)}.")
    if preset != "thesis":
        if "preset" not in model.model_fields:
            raise StudyError(f"A {kind} study takes no preset.")
        return _preset_template(model, kind, preset)
    lines = [*_comment(inspect.getdoc(model) or ""), ""]
    for name, field, keys in _sections(model):
        if name:
            lines += ["", *_comment(field.description if field else ""), f"[{name}]"]
        for key, (inner, value) in keys.items():
            lines += _comment(inner.description)
            if value is None and inner.is_required() and inner.examples:
                value = inner.examples[0]
            if value is None:
                lines.append(
                    f"# {key} = {toml_value(inner.examples[0]) if inner.examples else '...'}"
                )
            else:
                lines.append(f"{key} = {toml_value(value, _WIDTH - len(key) - 3)}")
    return "\n".join(lines) + "\n"


def _preset_template(model: type[Study], kind: str, preset: str) -> str:
    lines = [
        *_comment(inspect.getdoc(model)),
        *_comment(
            "The values in comments are the preset's. To change one, take away its # and edit it. "
            "Replace each placeholder that the report says could change the advice. "
            "`feederworth keys` lists every key."
        ),
        *[f"kind = {toml_value(kind)}"] * (kind != MAIN_KIND),
        f"preset = {toml_value(preset)}",
    ]
    entries = preset_entries(preset)
    for name, field, keys in _sections(model):
        own = {key: value for key, value in entries.items() if key.partition(".")[0] == name}
        own = own if name else {key: value for key, value in entries.items() if "." not in key}
        if name and (own or name in _FIRST_KEYS):
            lines += ["", *_comment(field.description if field else ""), f"[{name}]"]
        for key in (key for key in _FIRST_KEYS.get(name, ()) if key in keys):
            example = toml_value((keys[key][0].examples or [""])[0])
            lines += [
                *_comment(keys[key][0].description),
                f"{'# ' * (not keys[key][0].is_required())}{key} = {example}",
            ]
        if name == "households":
            lines += [*_comment(keys["meters"][0].description), '# meters = ["meters/*.csv"]']
        said = ""
        for dotted, value in own.items():
            key = dotted.removeprefix(f"{name}.")
            about = f"{_one_line(keys[key.partition('.')[0]][0].description or '')} "
            source = str(preset_source(preset, dotted))
            about += source if source.startswith(PLACEHOLDER) else f"Source: {source}"
            lines += _comment(about) if about != said else []
            lines += [
                f"# {line}" for line in f"{key} = {toml_value(value, _WIDTH - 25)}".split("\n")
            ]
            said = about
    return "\n".join(lines) + "\n"


def key_reference() -> str:
    """Every key of every kind, as Markdown. A section that kinds share is given once."""
    lines = [
        "# Study keys",
        "",
        "Made from the code by `feederworth keys`. [Studies](studies.md) explains the file itself.",
    ]
    first_seen: dict[str, str] = {}
    models: dict[str, type[Study]] = {"Every kind": Study}
    models |= {f"`{kind}`": find_kind(kind).study for kind in KINDS}
    for heading, model in models.items():
        lines += ["", f"## {heading}"]
        for name, field, keys in _sections(model):
            if model is not Study and name == "cluster":
                continue
            if model is not Study and not name:
                keys = {key: keys[key] for key in keys if key not in Study.model_fields}
            rows = "\n".join(_row(key, *entry) for key, entry in keys.items())
            if not rows:
                continue
            title = f"`[{name}]`" if name else "At the top of the file"
            if name + rows in first_seen:
                lines += ["", f"{title} is as under {first_seen[name + rows]}."]
                continue
            first_seen[name + rows] = heading
            about = f": {_one_line(field.description)}" if field and field.description else ""
            lines += ["", title + about, "", "| Key | Default | Meaning |", "|---|---|---|", rows]
    return "\n".join(lines) + "\n"


_Keys = dict[str, tuple[FieldInfo, Any]]


def _sections(model: type[BaseModel]) -> Iterator[tuple[str, FieldInfo | None, _Keys]]:
    """The top-level keys and then each section, with each key's field and default."""
    fields = schema.keys_of(model)
    sections = {
        name: inner
        for name, field in fields.items()
        if (inner := schema.section_type(field.annotation)) and field.default is not None
    }
    yield "", None, {key: _entry(field) for key, field in fields.items() if key not in sections}
    for name in sorted(sections, key=lambda name: name == "cluster"):
        keys = {key: _entry(field) for key, field in schema.keys_of(sections[name]).items()}
        if not fields[name].is_required():
            defaults = schema.as_table(fields[name].get_default(call_default_factory=True))
            keys = {key: (field, defaults.get(key)) for key, (field, _) in keys.items()}
        yield name, fields[name], keys


def _entry(field: FieldInfo) -> tuple[FieldInfo, Any]:
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    return field, to_jsonable_python(default, by_alias=True, exclude_none=True)


def _row(key: str, field: FieldInfo, value: Any) -> str:
    default = (
        "required" if field.is_required() else "" if value is None else f"`{toml_value(value)}`"
    )
    meaning = _one_line(field.description or "")
    inner = schema.section_type(schema.item_type(field.annotation) or field.annotation)
    if inner:
        meaning += "".join(
            f"<br>`{name}`: {_one_line(part.description or '')}"
            for name, part in schema.keys_of(inner).items()
        )
    return "| " + " | ".join(c.replace("|", r"\|") for c in (f"`{key}`", default, meaning)) + " |"


def toml_value(value: Any, width: int | None = None) -> str:
    """A value on one line, or a list on several if it is wider than `width`."""
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_toml_key(key)} = {toml_value(item)}" for key, item in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        items = [toml_value(item) for item in value]
        if width is None or len(", ".join(items)) + 2 <= width:
            return f"[{', '.join(items)}]"
        if not isinstance(value[0], Mapping):
            items = textwrap.wrap(", ".join(items), _WIDTH - 3, break_on_hyphens=False)
        return "[\n" + "".join(f"  {item.rstrip(',')},\n" for item in items) + "]"
    return json.dumps(value, ensure_ascii=False)


def _toml_key(key: str) -> str:
    return key if key.replace("-", "_").isidentifier() and key.isascii() else json.dumps(key)


def _comment(text: str | None) -> list[str]:
    paragraphs = (text or "").split("\n\n")
    return [f"# {line}" for part in paragraphs for line in textwrap.wrap(_one_line(part), 98)]


def _one_line(text: str) -> str:
    return " ".join(text.split())
