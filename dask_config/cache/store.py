"""Finished results on disk, each under the hash of what it depends on.

A chunk is a zip of NumPy arrays, which `numpy.load` opens. Zip's CRC guards each array, and its
comment holds the format number, the key, the stage and the arrays' names.
"""

import errno
import io
import json
import os
import re
import shutil
import time
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from dask_config.errors import ClusterError, RunStoppedError
from dask_config.files import replacing

Arrays = dict[str, np.ndarray]

FORMAT = 1
_OUR_FILE = re.compile(r"[0-9a-f]{64}\.chunk|([0-9a-f]{64})?\.[0-9a-f]{32}\.partial")
_DAY_SECONDS = 86_400


class DamagedChunkError(Exception):
    """A chunk's file does not hold what was written."""


@dataclass(frozen=True)
class CacheEntry:
    """What the cache holds for one stage."""

    label: str
    chunks: int
    size_bytes: int
    last_used: float
    """Seconds since 1970."""


class Cache:
    """A folder of results that any number of runs may use at once.

    Args:
        folder: By default `FEEDERWORTH_CACHE`, or else the platform's user cache folder.
    """

    def __init__(self, folder: Path | str | None = None) -> None:
        chosen = (
            folder
            or os.environ.get("FEEDERWORTH_CACHE")
            or platformdirs.user_cache_path("feederworth", appauthor=False)
        )
        self.folder = Path(chosen).expanduser().absolute()
        self._chunks = self.folder / "chunks"

    def entries(self) -> list[CacheEntry]:
        """What is stored, by stage, largest first."""
        return _summarise(self._files())

    def clear(self, unused_days: float = 0) -> list[CacheEntry]:
        """Delete the chunks last used at least that many days ago, and say what went.

        Any other file in the folder is left alone.
        """
        before = time.time() - unused_days * _DAY_SECONDS if unused_days else float("inf")
        old = [file for file in self._files() if file[2].st_mtime <= before]
        for path, _, _ in old:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise ClusterError(f"cannot delete {path}: {error.strerror}.") from error
        return _summarise(old)

    def free_bytes(self) -> int:
        """Room left on the disk that holds the cache."""
        existing = (path for path in (self.folder, *self.folder.parents) if path.exists())
        # On Windows none may exist, if the drive is not connected. The error then names the folder.
        return shutil.disk_usage(next(existing, self.folder)).free

    def _path(self, key: str) -> Path:
        return self._chunks / key[:2] / f"{key}.chunk"

    def _files(self) -> list[tuple[Path, str, os.stat_result]]:
        files = []
        for path in self._chunks.glob("??/*"):
            if _OUR_FILE.fullmatch(path.name) and path.is_file():
                with suppress(FileNotFoundError):  # another run has just renamed it
                    files.append((path, _label(path), path.stat()))
        return files


def check_writable(cache: Cache) -> None:
    """Refuse a cache that could not keep a result, before any is computed."""
    try:
        cache._chunks.mkdir(parents=True, exist_ok=True)
        if not os.access(cache._chunks, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    except OSError as error:
        if error.errno == errno.ENOSPC:
            raise _cannot_save(cache, error) from error
        raise ClusterError(
            f"cannot write to the cache folder {cache.folder}: {error.strerror}.\n"
            "Name another in the study or in FEEDERWORTH_CACHE."
        ) from error


def holds_chunk(cache: Cache, key: str) -> bool:
    """Whether a chunk is stored. This finds a cut file; only reading it finds a changed byte.

    Raises:
        DamagedChunkError: If there is a file, but not a whole one.
    """
    path = cache._path(key)
    try:
        with zipfile.ZipFile(path) as archive:
            _header(archive, key)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except Exception as error:  # damage surfaces as almost any kind of error
        raise DamagedChunkError(path) from error
    return True


def read_chunk(cache: Cache, key: str) -> Arrays | None:
    """A chunk's arrays, or None if it is not stored.

    Raises:
        DamagedChunkError: If any checksum fails.
    """
    path = cache._path(key)
    try:
        with zipfile.ZipFile(path) as archive:
            return dict(_read_arrays(archive, _header(archive, key)["names"]))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except Exception as error:
        raise DamagedChunkError(path) from error


def mark_used(cache: Cache, key: str) -> None:
    with suppress(OSError):  # a read-only cache still serves
        os.utime(cache._path(key))


def encode_chunk(key: str, label: str, arrays: Arrays) -> bytes:
    """The content of a chunk's file."""
    header = {"format": FORMAT, "key": key, "label": label, "names": list(arrays)}
    comment = json.dumps(header).encode()
    if len(comment) > 0xFFFF:
        raise ValueError(f"a result of '{label}' has too many arrays, {len(arrays)}: stack them")
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.comment = comment
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return file.getvalue()


def write_chunk(cache: Cache, key: str, chunk: bytes) -> None:
    """Store a chunk, so that its name only ever refers to a whole file."""
    path = cache._path(key)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as partial:
            partial.write_bytes(chunk)
    except OSError as error:
        raise _cannot_save(cache, error) from error


def write_chunks_in(cache: Cache, key: str, chunk: bytes) -> None:
    """Store the chunks that are the arrays of another, each under its name."""
    with zipfile.ZipFile(io.BytesIO(chunk)) as archive:
        for own_key, content in _read_arrays(archive, _header(archive, key)["names"]):
            write_chunk(cache, own_key, content.tobytes())


def _cannot_save(cache: Cache, error: OSError) -> RunStoppedError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return RunStoppedError(
            f"the disk that holds the cache, {cache.folder}, is full",
            "Make room (`feederworth cache` shows what is stored)",
        )
    return RunStoppedError(
        f"cannot save a result in the cache, {cache.folder}: {error.strerror}",
        "Make the folder writable",
    )


def _header(archive: zipfile.ZipFile, key: str) -> dict[str, Any]:
    header = json.loads(archive.comment)
    members = [f"{name}.npy" for name in header["names"]]
    if (header["format"], header["key"], members) != (FORMAT, key, archive.namelist()):
        raise ValueError("the header is another chunk's")
    return header


def _read_arrays(archive: zipfile.ZipFile, names: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    for name in names:
        with archive.open(f"{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # zip checks the CRC only on reaching the end
                raise ValueError("the array is shorter than its data")
        yield name, array


def _label(path: Path) -> str:
    if path.suffix == ".partial":
        return "(unfinished)"
    try:
        with zipfile.ZipFile(path) as archive:
            return str(_header(archive, path.stem)["label"])
    except Exception:
        return "(damaged)"


def _summarise(files: list[tuple[Path, str, os.stat_result]]) -> list[CacheEntry]:
    by_label: dict[str, list[os.stat_result]] = {}
    for _, label, status in files:
        by_label.setdefault(label, []).append(status)
    entries = [
        CacheEntry(
            label,
            chunks=len(statuses),
            size_bytes=sum(status.st_size for status in statuses),
            last_used=max(status.st_mtime for status in statuses),
        )
        for label, statuses in by_label.items()
    ]
    return sorted(entries, key=lambda entry: (-entry.size_bytes, entry.label))
