"""Hashes of values that are the same in every process."""

import dataclasses
import hashlib
import pickle
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

import numpy as np
from pydantic import BaseModel


def fingerprint(*values: object) -> str:
    """A SHA-256 of what the values hold, in hexadecimal.

    A `Path` counts by the content of its file and an object with a `digest` string by that string.
    Arrays count by type, shape and values, whatever their layout; dictionaries and sets in any
    order; functions and classes by name; any other object by what pickling would record.

    Examples:
        >>> from dask_config import fingerprint
        >>> fingerprint({"homes": 55, "seed": 1}) == fingerprint({"seed": 1, "homes": 55})
        True
    """
    return Hasher().digest(values)


class Hasher:
    """Hashes values, and notes the modules that define the functions and classes among them."""

    def __init__(self) -> None:
        self.modules: set[str] = set()

    def digest(self, value: object) -> str:
        state = hashlib.sha256()
        for part in self._parts(value):
            # With each part's length, no two values run together into the same bytes.
            state.update(len(part).to_bytes(8, "little"))
            state.update(part)
        return state.hexdigest()

    def _parts(self, value: Any) -> Iterator[bytes | memoryview]:
        if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
            value = value.item()
        if value is None or type(value) in (bool, int, float, complex, str):
            yield repr(value).encode(errors="backslashreplace")
        elif type(value) in (bytes, bytearray):
            yield from (b"bytes", bytes(value))
        elif type(value) in (tuple, list):
            yield f"{type(value).__name__} {len(value)}".encode()
            for item in value:
                yield from self._parts(item)
        elif type(value) in (np.ndarray, np.memmap):
            yield from self._array_parts(value)
        elif isinstance(value, Path):
            yield from self._path_parts(value)
        elif _is_definition(value):
            yield self._name(value)
        elif isinstance(digest := getattr(value, "digest", None), str):
            yield from (b"digest", self._name(type(value)), digest.encode())
        elif isinstance(value, Mapping):
            yield f"mapping {len(value)}".encode()
            yield from sorted(self.digest(item).encode() for item in value.items())
        elif isinstance(value, set | frozenset):
            yield f"set {len(value)}".encode()
            yield from sorted(self.digest(item).encode() for item in value)
        else:
            yield self._name(type(value))
            yield from self._parts(_state(value))

    def _array_parts(self, array: np.ndarray) -> Iterator[bytes | memoryview]:
        yield f"array {array.dtype.descr} {array.shape}".encode()
        if array.dtype.hasobject:
            yield from self._parts(array.tolist())
        else:
            yield np.ascontiguousarray(array).reshape(-1).view(np.uint8).data

    def _path_parts(self, path: Path) -> Iterator[bytes | memoryview]:
        if path.is_dir():
            yield b"folder"
            yield from self._parts({child.name: child for child in path.iterdir()})
        else:
            with path.open("rb") as file:
                yield from (b"file", hashlib.file_digest(file, "sha256").digest())

    def _name(self, definition: Any) -> bytes:
        module = getattr(definition, "__module__", None) or "builtins"
        name = getattr(definition, "__qualname__", definition.__name__)
        typed_in = module == "__main__" and not hasattr(sys.modules[module], "__file__")
        if typed_in or "<" in name:
            # A closure, or a definition in a notebook: the name does not say what it does.
            import cloudpickle

            return cloudpickle.dumps(definition)
        self.modules.add(module)
        return f"{module}:{name}".encode()


def _is_definition(value: object) -> bool:
    if isinstance(value, BuiltinFunctionType):  # which may be a method, bound to some state
        return isinstance(value.__self__, ModuleType | None)
    return isinstance(value, type | FunctionType | np.ufunc)


def _state(value: Any) -> object:
    if isinstance(value, BaseModel):
        return dict(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    try:
        recipe = value.__reduce_ex__(4)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"cannot fingerprint a {type(value).__name__}: give it a `digest` string"
        ) from error
    if isinstance(recipe, str):
        return recipe
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]
