"""Run folders: claim one, store a run in it, and open it again."""

import importlib.metadata
import json
import os
import platform
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from pipeline.errors import StudyError
from pipeline.files import write_file
from pipeline.kinds import find_kind
from pipeline.outcome import PAGES, Outcome
from pipeline.report.content import told, untold_cautions
from pipeline.study_file.reading import named_files, read_study, study_text
from pipeline.study_file.schema import as_table
from pipeline.study_file.study import Study

RUN_FORMAT = 1

_RECORD = "run.json"
_NAME = re.compile(r"\w+")
_OUR_FILES = ("study.toml", "summary.json", "report.html", "*.parquet", "pfa.safetensors", PAGES)
_PACKAGES = (
    "feederworth",
    "numpy",
    "numba",
    "scikit-learn",
    "torch",
    "opendssdirect.py",
    "pandapower",
    "dask",
)


@dataclass(frozen=True, repr=False)
class Run:
    """A finished study.

    Attributes:
        summary: The content of `summary.json`.
        tables: The stored tables, by name.
        record: The versions, seed and input hashes that made it.
    """

    folder: Path
    study: Study
    summary: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame]
    record: Mapping[str, Any]

    def __repr__(self) -> str:
        tables = ", ".join(self.tables)
        return f"<Run of {self.study.kind} in {str(self.folder)!r}, with the tables {tables}>"

    def _repr_html_(self) -> str:
        """For a notebook: the top of the report."""
        from pipeline.running.write_report import describe_run

        report = describe_run(self)
        rows = [*told(report).items(), *(("Warning", one) for one in untold_cautions(report))]
        rows += [("Report", str(self.folder / "report.html")), ("Tables", ", ".join(self.tables))]
        lines = [f"<p><b>{escape(heading)}:</b> {escape(text)}</p>" for heading, text in rows]
        # Notebooks read what is between two dollar signs as mathematics.
        classes = "tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}"><h4>{escape(report.title)}</h4>{"".join(lines)}</div>'


def open_run(folder: str | os.PathLike[str]) -> Run:
    """Open a finished run. The files that its study named need not exist any more."""
    folder = Path(folder)
    record = _read_record(folder)
    if record is None:
        raise StudyError(f"{folder} is not a run folder: it has no {_RECORD}.")
    if "tables" not in record:
        raise StudyError(f"The run in {folder} did not finish. Run the same command to resume it.")
    name = _RECORD
    try:
        _require(record, seed=int, versions=dict, tables=list)
        if not all(isinstance(table, str) and _NAME.fullmatch(table) for table in record["tables"]):
            raise ValueError("its tables are not plain names")
        name = "summary.json"
        summary = json.loads((folder / name).read_bytes())
        _require(summary, kind=str, notices=list, seconds=dict)
        tables = {}
        for table in record["tables"]:
            name = f"{table}.parquet"
            tables[table] = pd.read_parquet(folder / name)
    except (OSError, ValueError, RecursionError) as error:
        raise damaged(folder, f"{name}: {getattr(error, 'strerror', None) or error}") from None
    return Run(folder, _stored_study(folder), summary, tables, record)


def damaged(folder: Path, cause: str) -> StudyError:
    """The error for a run folder that is not as it was written."""
    return StudyError(f"{folder} is damaged ({cause}). Run the study again.")


def _require(content: Any, **types: type) -> None:
    for key, kind in types.items():
        if not (isinstance(content, dict) and isinstance(content.get(key), kind)):
            raise ValueError(f"it lacks {key}")


@contextmanager
def claim(folder: Path, study: Study, inputs: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    """Hold the folder for this study, refusing one that is in use or holds other results.

    Yields:
        The run's record.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".lock", timeout=0)
        lock.acquire()
    except filelock.Timeout:
        raise StudyError(
            f"Another run is working in {folder}. Wait for it, or choose another --out."
        ) from None
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise StudyError(f"Cannot use {folder} as a run folder: {error.strerror}.") from None
    try:
        earlier = _read_record(folder)
        _refuse_other_results(folder, earlier, study, inputs)
        record = {
            "format": RUN_FORMAT,
            "seed": study.seed,
            "inputs": dict(inputs),
            "versions": _versions(),
        }
        if earlier is None:
            write_file(folder / _RECORD, json_bytes(record))
        if not (folder / "study.toml").exists():
            write_file(folder / "study.toml", study_text(study).encode())
        try:
            yield record
        except ValueError as error:
            # The study is about to be mended, and then should not be refused as a different one.
            if earlier is None and getattr(error, "bad_input", False):
                (folder / "study.toml").unlink()
                (folder / _RECORD).unlink()
            raise
    finally:
        lock.release()


def store(folder: Path, study: Study, outcome: Outcome, record: Mapping[str, Any]) -> None:
    """Write the outcome. The record goes last, and so marks the run as finished."""
    if find_kind(study.kind).changing_files:
        _clear_earlier_results(folder, record)
    for name, table in outcome.tables.items():
        write_file(folder / f"{name}.parquet", table.to_parquet(index=False))
    for name, content in outcome.files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        write_file(folder / name, content)
    write_file(folder / "study.toml", study_text(study).encode())
    write_file(folder / "summary.json", json_bytes(outcome.summary))
    write_file(folder / _RECORD, json_bytes({**record, "tables": list(outcome.tables)}))


def _clear_earlier_results(folder: Path, record: Mapping[str, Any]) -> None:
    """A fleet may have lost a feeder or a table since it last ran here."""
    tables = (_read_record(folder) or {}).get("tables", [])
    write_file(folder / _RECORD, json_bytes(record))
    stale = [folder / f"{name}.parquet" for name in tables if _NAME.fullmatch(str(name))]
    for path in (*stale, *folder.glob(f"{PAGES}/*.json.gz"), *folder.glob(f"{PAGES}/*.html")):
        path.unlink(missing_ok=True)


def json_bytes(value: Any) -> bytes:
    """Strict JSON: NumPy values become plain ones, and NaN becomes null."""
    return (json.dumps(_plain(value), indent=2, ensure_ascii=False) + "\n").encode()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _stored_study(folder: Path) -> Study:
    # The cluster that it ran on may be larger than this computer allows.
    return read_study(folder / "study.toml", {"cluster": {}})


def _read_record(folder: Path) -> dict[str, Any] | None:
    path = folder / _RECORD
    if not path.is_file():
        return None
    try:
        record = json.loads(path.read_bytes())
        is_newer = record["format"] > RUN_FORMAT
        _require(record, inputs=dict)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise StudyError(f"{path} is damaged, or is not Feederworth's.") from None
    if is_newer:
        raise StudyError(f"{folder} was made by a newer Feederworth. Upgrade to use it.")
    return record


def _refuse_other_results(
    folder: Path, earlier: Mapping[str, Any] | None, study: Study, inputs: Mapping[str, str]
) -> None:
    mend = "Choose another --out, or delete that folder; cached work is reused either way."
    if earlier is None:
        ours = filter(None, (*_OUR_FILES, find_kind(study.kind).workbook))
        for path in (path for pattern in ours for path in folder.glob(pattern)):
            raise StudyError(
                f"{folder} is not a run folder, and a run could overwrite its {path.name}. "
                "Choose another --out."
            )
        return
    changed = _differences(earlier["inputs"], inputs)
    if (folder / "study.toml").exists():
        changed += _differences(_essence(_stored_study(folder)), _essence(study))
    if changed:
        raise StudyError(
            f"{folder} holds a different study (it differs in {', '.join(changed[:4])}). {mend}"
        )


def _essence(study: Study) -> dict[str, Any]:
    """The settings that decide the answer, by dotted key. Files count by content, not by name."""

    def flatten(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for key, value in table.items():
            if isinstance(value, Mapping):
                yield from flatten(value, f"{prefix}{key}.")
            else:
                yield prefix + key, value

    table = as_table(study)
    del table["cluster"]
    files = {key for key, _ in named_files(study)}.union(find_kind(study.kind).changing_files)
    return {key: value for key, value in flatten(table, "") if key not in files}


def _differences(one: Mapping[str, Any], other: Mapping[str, Any]) -> list[str]:
    return [key for key in {**one, **other} if one.get(key) != other.get(key)]


def _versions() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in _PACKAGES}
    return {**versions, "python": platform.python_version()}
