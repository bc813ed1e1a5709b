"""Read 300 homes over three years, in Ausgrid's layout: memory, and time against pandas.

The files are generated, so no data is needed. Each reader runs in a process of its own.
"""

import io
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from profiles import MeterOptions, read_meters

HOMES = 300
YEARS = (2010, 2011, 2012)
TIMEZONE = "Australia/Sydney"
ENDS = [f"{minute // 60 % 24}:{minute % 60:02}" for minute in range(30, 1441, 30)]


def generate(folder: Path) -> float:
    """Write a file a year, with controlled load in every second home. Returns the kWh in them."""
    rng = np.random.default_rng(0)
    daylight = np.maximum(-np.cos(2 * np.pi * np.arange(48) / 48), 0)
    shapes = {"CL": np.arange(48) < 10, "GC": np.ones(48), "GG": daylight}
    total_kwh = 0.0
    for year in YEARS:
        days = pd.date_range(f"{year}-07-01", f"{year + 1}-06-30")
        two_am = days + pd.Timedelta(hours=2)
        is_short = two_am.tz_localize(TIMEZONE, ambiguous=True, nonexistent="NaT").isna()
        rows = pd.MultiIndex.from_product([range(1, HOMES + 1), range(len(days)), shapes])
        rows = rows.to_frame(index=False, name=["home", "day", "kind"]).query(
            "kind != 'CL' or home % 2 == 0"
        )
        kwh = rng.gamma(2, 0.15, (len(rows), 48)) * np.array([shapes[kind] for kind in rows.kind])
        kwh = kwh.round(3)
        kwh[is_short[rows.day], 4:6] = 0
        total_kwh += kwh.sum()
        table = {
            "Customer": rows.home,
            "Generator Capacity": np.full(len(rows), 1.5),
            "Postcode": np.full(len(rows), 2000),
            "Consumption Category": rows.kind,
            "date": days.strftime("%d/%m/%Y")[rows.day],
            **dict(zip(ENDS, kwh.T, strict=True)),
            "Row Quality": pa.nulls(len(rows), pa.string()),
        }
        text = io.BytesIO()
        csv.write_csv(pa.table(table), text, csv.WriteOptions(quoting_style="none"))
        (folder / f"{year}.csv").write_bytes(b"Generated readings\n" + text.getvalue())
    return total_kwh


def measure(reader: str, files: list[Path]) -> tuple[float, float, float]:
    """Processor seconds, the process's peak memory in GB, and the kWh read."""
    started = time.process_time()
    if reader == "pandas.read_csv":
        tables = [pd.read_csv(file, skiprows=1) for file in files]
        seconds = time.process_time() - started
        kwh = sum(table[ENDS].sum().sum() for table in tables)
    else:
        traces = read_meters(files, MeterOptions(timezone=TIMEZONE)).traces
        seconds = time.process_time() - started
        kwh = (traces.demand_kw.sum(dtype=float) + traces.pv_kw.sum(dtype=float)) / 2
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e9, kwh


def main() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        written_kwh = pool.submit(generate, Path(folder)).result()
        files = sorted(Path(folder).iterdir())
        megabytes = sum(file.stat().st_size for file in files) / 1e6
        results = {
            reader: pool.submit(measure, reader, files).result()
            for reader in ("pandas.read_csv", "read_meters")
        }
    print(f"{HOMES} homes, {len(YEARS)} years, {megabytes:.0f} MB of CSV\n")
    print("| Reader | Seconds | Against pandas | Peak memory, GB | Energy error |")
    print("|---|---|---|---|---|")
    for reader, (seconds, gigabytes, kwh) in results.items():
        print(
            f"| `{reader}` | {seconds:.1f} | {seconds / results['pandas.read_csv'][0]:.1f}× "
            f"| {gigabytes:.2f} | {abs(kwh / written_kwh - 1):.0e} |"
        )


if __name__ == "__main__":
    main()
