"""Nested dataclasses of arrays in one safetensors file, with a version and a checksum."""

import hashlib
import json
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args

import numpy as np
import safetensors
import safetensors.numpy

from profiles.errors import ProfileError
from profiles.files import replacing

# Format 2 adds weather. A model without it is still written in format 1.
FORMAT = 2
_KEY = "feederworth-households"

Stored = TypeVar("Stored")


def digest(value: Any) -> str:
    """A hash of everything that would be stored."""
    return _checksum(*_flatten(value))


def save(value: Any, path: Path, version: int) -> None:
    """Write the whole file or, on failure, leave what was there."""
    arrays, scalars = _flatten(value)
    header = {"format": version, "values": scalars, "sha256": _checksum(arrays, scalars)}
    content = safetensors.numpy.save(arrays, {_KEY: json.dumps(header, sort_keys=True)})
    with replacing(path) as partial:
        partial.write_bytes(content)


def load(kind: type[Stored], path: Path) -> Stored:
    """Read what `save` wrote, and refuse anything else."""
    if not path.is_file():
        raise ProfileError(f"{path}: no such file. `feederworth fit` writes a household model.")
    damaged = ProfileError(
        f"{path}: this is not a household model, or it is damaged. "
        "Copy it again, or make one with `feederworth fit`."
    )
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = json.loads((file.metadata() or {})[_KEY])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        version = header["format"]
        if version in range(1, FORMAT + 1):
            if header["sha256"] != _checksum(arrays, header["values"]):
                raise damaged
            return _build(kind, arrays | header["values"])
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise damaged from None
    raise ProfileError(
        f"{path}: this household model has format {version}, and this version of Feederworth "
        f"reads up to format {FORMAT}. Upgrade Feederworth, or fit the model again."
    )


def stored_fields(value: Any) -> dict[str, object]:
    """A dataclass's own fields, for pickling it without the tables that it has worked out."""
    return {field.name: getattr(value, field.name) for field in fields(value)}


def check_shapes(value: Any, **shapes: tuple[int, ...]) -> None:
    """Raise unless the named arrays are finite and so shaped. Compiled code does not check."""
    for name, shape in shapes.items():
        array = getattr(value, name)
        if np.shape(array) != shape or not np.isfinite(array).all():
            raise ValueError(f"{type(value).__name__}.{name} must be finite, with shape {shape}")


def _flatten(value: Any, prefix: str = "") -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    arrays: dict[str, np.ndarray] = {}
    scalars: dict[str, Any] = {}
    for field in fields(value):
        name, part = prefix + field.name, getattr(value, field.name)
        if is_dataclass(part):
            inner_arrays, inner_scalars = _flatten(part, name + ".")
            arrays |= inner_arrays
            scalars |= inner_scalars
        elif isinstance(part, np.ndarray):
            arrays[name] = np.ascontiguousarray(part)
        elif part is not None or field.default is not None:
            scalars[name] = part
    return arrays, scalars


def _build(kind: Any, parts: dict[str, Any], prefix: str = "") -> Any:
    values = {}
    for field in fields(kind):
        name = prefix + field.name
        inner = next(filter(is_dataclass, (field.type, *get_args(field.type))), None)
        if field.default is None and not any(key.startswith(name) for key in parts):
            continue
        part = _build(inner, parts, name + ".") if inner else parts[name]
        values[field.name] = tuple(part) if isinstance(part, list) else part
    return kind(**values)


def _checksum(arrays: dict[str, np.ndarray], scalars: dict[str, Any]) -> str:
    checksum = hashlib.sha256(json.dumps(scalars, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        checksum.update(f"{name}{array.dtype.str}{array.shape}".encode())
        checksum.update(array.tobytes())
    return checksum.hexdigest()
