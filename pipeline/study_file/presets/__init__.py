"""Presets: a layer of defaults under a study's own keys, each with its source."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

PRESETS = ("thesis", "australia", "britain")
PLACEHOLDER = "Placeholder"


def preset_values(name: str) -> dict[str, Any]:
    """As a study file has them. The thesis's are the keys' own defaults, so it has none."""
    return _read(name).get("values", {})


def preset_source(name: str, key: str) -> str | None:
    """Where a preset's value for a dotted key, or for a table above it, comes from."""
    sources, parts = _read(name).get("sources", {}), key.split(".")
    above = (".".join(parts[:depth]) for depth in range(len(parts), 0, -1))
    return next((sources[one] for one in above if one in sources), None)


def preset_entries(name: str) -> dict[str, Any]:
    """Each value by its dotted key. A list is one value."""

    def leaves(table: dict[str, Any], above: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in table.items():
            found |= (
                leaves(value, f"{above}{key}.") if isinstance(value, dict) else {above + key: value}
            )
        return found

    return leaves(preset_values(name), "")


def is_placeholder(name: str, key: str, value: Any) -> bool:
    """Whether a study's value is a preset's guess, which its user has left as it was."""
    is_own = preset_entries(name).get(key) == value
    return is_own and str(preset_source(name, key)).startswith(PLACEHOLDER)


def with_preset(name: str, table: dict[str, Any]) -> dict[str, Any]:
    """A study file's table, with the preset's values wherever it has none of its own."""
    return _under(preset_values(name), table)


def _under(defaults: Any, given: Any) -> Any:
    if not (isinstance(defaults, dict) and isinstance(given, dict)):
        return given
    return defaults | {key: _under(defaults.get(key), value) for key, value in given.items()}


def _read(name: str) -> dict[str, Any]:
    return tomllib.loads(_text(name))


@cache
def _text(name: str) -> str:
    return "" if name == "thesis" else Path(__file__).with_name(f"{name}.toml").read_text("utf-8")
