"""Read meter files into traces."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from profiles.meters.options import MeterOptions
from profiles.traces import Traces


@dataclass(frozen=True)
class MeterReading:
    """Traces, and what was assumed, filled or dropped to make them."""

    traces: Traces
    notices: tuple[str, ...]


def read_meters(paths: Sequence[Path | str], options: MeterOptions | None = None) -> MeterReading:
    """Read files in Ausgrid's layout."""
    zone = (options and options.timezone) or "Australia/Sydney"
    files = sorted(name for path in paths for name in glob.glob(str(path)))
    rows = pd.concat(pd.read_csv(name, skiprows=1) for name in files)
    days = {text: pd.to_datetime(text, dayfirst=True) for text in rows["date"].unique()}
    wall = pd.date_range(min(days.values()), periods=48 * len(days), freq="30min")
    time = pd.DatetimeIndex(wall).tz_localize("Etc/GMT-10").tz_convert(zone).tz_localize(None)
    source = wall.get_indexer(time)
    home, names = pd.factorize(rows["Customer"])
    day = (rows["date"].map(days) - wall[0]).dt.days.to_numpy()
    kw = np.zeros((2, len(names), len(days), 48))
    is_pv = (rows["Consumption Category"] == "GG").to_numpy(int)
    np.add.at(kw, (is_pv, home, day), 2 * rows.iloc[:, 5:53].to_numpy(float))
    kw = kw.reshape(2, len(names), -1)[:, :, source] / np.bincount(source)[source]
    sizes = rows.groupby(home)["Generator Capacity"].first().to_numpy()
    return MeterReading(Traces(tuple(names), wall.to_numpy(), kw[0], kw[1], sizes, zone), ())
