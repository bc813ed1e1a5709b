"""Write TRACES: a row for each home and step, as Parquet or CSV."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv, parquet

from profiles.errors import ProfileError
from profiles.files import replacing
from profiles.traces import Traces

FORMAT = 1
METADATA_KEY = b"feederworth.traces"
COLUMNS = ("home", "time", "demand_kw", "pv_kw", "pv_size_kw")
_ROWS_AT_ONCE = 1_000_000


def write_traces(
    traces: Traces, path: Path | str, extra: Mapping[str, NDArray[np.floating]] | None = None
) -> None:
    """Write Parquet or CSV, by extension. An existing file is replaced only by a whole new one.

    Args:
        traces: Written with a row for each home and step, with powers in kW.
        extra: More columns by name, each of shape (home, step).
    """
    path = Path(path)
    check_traces_path(path)
    extra = extra or {}
    for name, values in extra.items():
        if name in (*COLUMNS, "format") or np.shape(values) != traces.demand_kw.shape:
            raise ProfileError(
                f"The extra column {name!r} needs a new name and shape {traces.demand_kw.shape}."
            )
    write = _write_csv if path.suffix.lower() == ".csv" else _write_parquet
    with replacing(path) as partial:
        write(traces, extra, partial)


def check_traces_path(path: Path | str) -> None:
    """Refuse a path that `write_traces` would refuse, before time is spent on the traces."""
    path = Path(path)
    if path.is_dir():
        raise ProfileError(f"{path} is a folder. Name a .parquet or .csv file to write.")
    if path.suffix.lower() not in (".parquet", ".csv"):
        raise ProfileError(f"{path}: traces are written as .parquet or .csv. Use one of those.")


def _write_parquet(traces: Traces, extra: Mapping[str, NDArray[np.floating]], path: Path) -> None:
    tables = _tables(traces, traces.homes, extra)
    first = next(tables)
    about = json.dumps({"format": FORMAT, "timezone": traces.timezone})
    schema = first.schema.with_metadata({METADATA_KEY: about})
    with parquet.ParquetWriter(path, schema, compression="zstd") as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_csv(traces: Traces, extra: Mapping[str, NDArray[np.floating]], path: Path) -> None:
    # An apostrophe keeps a spreadsheet from running a name as a formula; the reader removes it.
    names = tuple("'" + name if name.startswith(tuple("=+-@'")) else name for name in traces.homes)
    with path.open("wb") as file:
        for number, table in enumerate(_tables(traces, names, extra)):
            table = table.append_column("format", pa.repeat(FORMAT, len(table)))
            if number == 0:
                file.write(",".join(table.column_names).encode() + b"\n")
            csv.write_csv(table, file, csv.WriteOptions(include_header=False))


def _tables(
    traces: Traces, names: tuple[str, ...], extra: Mapping[str, NDArray[np.floating]]
) -> Iterator[pa.Table]:
    steps = len(traces.time)
    homes_at_once = max(1, _ROWS_AT_ONCE // steps)
    for first in range(0, max(len(names), 1), homes_at_once):
        part = slice(first, first + homes_at_once)
        count = len(names[part])
        numbers = {
            "demand_kw": traces.demand_kw[part],
            "pv_kw": traces.pv_kw[part],
            "pv_size_kw": np.repeat(traces.pv_size_kw[part], steps),
            **{name: values[part] for name, values in extra.items()},
        }
        yield pa.table(
            {
                "home": pa.array(names[part], pa.string()).take(np.repeat(np.arange(count), steps)),
                "time": np.tile(traces.time, count),
                **{name: pa.array(np.ravel(v), from_pandas=True) for name, v in numbers.items()},
            }
        )
