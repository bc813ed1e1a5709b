"""The files that a model refers to: finding them, and reading arrays and coordinates from them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from typing import TypeVar

import numpy as np

from networks.errors import FeederError
from networks.files import read_text
from networks.opendss.syntax import Parameter, bare, is_yes, number, split
from networks.opendss.vetting import MOST_POINTS

SENT_ROOT = "feederworth-sent"
"""A folder of this name stands for the root of the disk that a model was sent from."""

Folder = TypeVar("Folder", bound=PurePath)

_FILE_ARRAY = re.compile(r"""\W?\s*["'(\[{]?(file|sng\w*|dbl\w*)["')\]}]?\s*=""", re.IGNORECASE)
_SEPARATORS = re.compile(r"\s*,\s*|\s+")
_BINARY = {"sng": "<f4", "dbl": "<f8"}
_COLUMNS = {
    "loadshape": ("mult",),
    "tshape": ("temp",),
    "priceshape": ("price",),
    "xycurve": ("xarray", "yarray"),
    "growthshape": ("year", "mult"),
    "spectrum": ("harmonic", "%mag", "angle"),
}
DATA_KINDS = tuple(_COLUMNS)
_FILE_PROPERTIES = ("csvfile", "pqcsvfile", "sngfile", "dblfile")


def find(written: str, folder: Path) -> Path | None:
    """The file or folder that a path means on the Windows machine where it may have been written.

    An absolute path that is not on this machine is looked for by its tail, under `folder`.
    """
    for start, rest in places_to_look(written, folder):
        with suppress(OSError, StopIteration, ValueError):
            return _descend(start, rest)
    return None


def places_to_look(written: str, folder: Folder) -> list[tuple[Folder, list[str]]]:
    """Each folder that a path may start from, likeliest first, with the names that lead on."""
    written = written.strip().replace("\\", "/")
    parts = [part for part in written.split("/") if part]
    if not re.match(r"/|[a-zA-Z]:", written):
        return [(folder, parts)]
    tails = [(folder, parts[first:]) for first in range(1, len(parts))]
    sent = [above for above in (folder, *folder.parents) if above.name == SENT_ROOT]
    path = type(folder)(written)
    if sent or not path.anchor:
        return [((*sent, folder)[0], rootless(written)), *tails]
    # On Windows, the anchor of a network path holds its server and share.
    return [(type(folder)(path.anchor), list(path.parts[1:])), *tails]


def rootless(path: str) -> list[str]:
    """The parts of an absolute path, without its drive or Windows' mark of a long path."""
    path = re.sub(r"(?i)^(//[?.]/(UNC/)?)?([a-z]:)?", "", path.replace("\\", "/"))
    return [part for part in path.split("/") if part]


def _descend(path: Path, parts: list[str]) -> Path:
    for part in parts:
        if (path / part).exists():
            path /= part
        else:
            path = next(
                entry for entry in sorted(path.iterdir()) if entry.name.lower() == part.lower()
            )
    return path


def find_file(written: str, folder: Path, place: str) -> Path:
    """Like `find`, for a file that must exist. OpenDSS lets ".dss" be left off."""
    for name in (written, f"{written}.dss"):
        path = find(name, folder)
        if path is not None and path.is_file():
            return path
    raise FeederError(
        f"{place}: there is no file {written!r} in {folder}.\nPut it there, or correct the path."
    )


def _is_file_array(value: str) -> bool:
    return "=" in value and _FILE_ARRAY.match(value) is not None


def inlined(
    kind: str, parameters: tuple[Parameter, ...], folder: Path, place: str
) -> Iterator[Parameter]:
    """The same parameters, with numbers in place of the files that hold them."""
    count = "numharm" if kind == "spectrum" else "npts"
    most, has_times = None, False
    for name, value in parameters:
        if name in _FILE_PROPERTIES:
            names = ("mult", "qmult") if name == "pqcsvfile" else _COLUMNS[kind]
            names = ("hour", *names) if has_times else names
            path = find_file(bare(value), folder, place)
            columns = {key: _column(path, name[:3], at, len(names)) for at, key in enumerate(names)}
        elif _is_file_array(value):
            columns = {name: _file_array(value, folder, place)}
        elif kind == "xycurve" and name in ("points", "xarray", "yarray"):
            columns = {name: _numbers(value, place)}  # OpenDSS crashes on one of unknown length.
        else:
            if name == count:
                most = round(number(value))
            elif name.endswith("interval"):
                has_times = number(value) == 0
            yield Parameter(name, value)
            continue
        if pairs := columns.pop("points", None):  # It crashes on any list of points.
            columns = {"xarray": pairs[::2], "yarray": pairs[1::2]}
        if kind in _COLUMNS and columns:
            most = min(len(numbers[:most]) for numbers in columns.values())
            yield Parameter(count, str(most))
        yield from (_array(key, numbers[:most]) for key, numbers in columns.items())


def _file_array(value: str, folder: Path, place: str) -> list[float]:
    source, *rest = split(bare(value))
    options = {key[:1]: bare(text) for key, text in rest}
    path = find_file(bare(source.value), folder, place)
    if not options.get("c", "1").isdecimal():
        raise FeederError(f"{place}: the column in {value} is not a number.")
    column = int(options.get("c", "1")) - 1
    return _column(path, source.name[:3], column, 1, is_yes(options.get("h", "no")))


def _numbers(value: str, place: str) -> list[float]:
    try:
        return [float(word) for word in re.findall(r"""[^\s,|"'()\[\]{}]+""", value)]
    except ValueError:
        raise FeederError(f"{place}: {value[:60]} is not a list of numbers.") from None


def _array(name: str, numbers: list[float]) -> Parameter:
    return Parameter(name, f"[{' '.join(map(repr, numbers))}]")


def _column(path: Path, form: str, column: int, width: int, header: bool = False) -> list[float]:
    if form in _BINARY:
        stored = np.fromfile(path, dtype=_BINARY[form], count=MOST_POINTS * width)
        return list(stored[column::width].tolist())
    numbers = []
    lines = read_text(path, stray_nuls=True).split("\n", MOST_POINTS + 1)
    for row, line in enumerate(lines[header : MOST_POINTS + header], 1 + header):
        if line.strip(", \t"):
            try:
                numbers.append(float(_SEPARATORS.split(line.strip())[column].strip('"')))
            except (ValueError, IndexError):
                raise FeederError(
                    f"{path}, line {row}: expected a number in column {column + 1}, "
                    f"and found {line[:60]!r}."
                ) from None
    return numbers


def read_coordinates(path: Path) -> dict[str, tuple[float, float]]:
    """Each bus's two coordinates. Headings, comments and other rows are passed over."""
    coordinates = {}
    for line in read_text(path, stray_nuls=True).split("\n"):
        with suppress(ValueError):
            bus, first, second = (bare(value) for _, value in split(line)[:3])
            coordinates[bus.lower()] = (float(first), float(second))
    return coordinates
