"""Public meter files give the energy that a plain sum of their cells gives."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from profiles.errors import ProfileError
from profiles.meters import MeterOptions, read_meters


def energy_kwh(traces):
    flows = (traces.demand_kw, traces.pv_kw)
    return [np.nansum(kw, dtype=float) * traces.step_hours for kw in flows]


def test_forty_ausgrid_homes(data):
    traces = read_meters([data / "meters/ausgrid/*.csv"]).traces
    assert traces.demand_kw.shape == (40, 1096 * 48)
    assert energy_kwh(traces) == pytest.approx([827_861, 385_506], abs=0.5)  # the files' totals
    assert not np.isnan(traces.demand_kw).any()
    # On standard time, the sun peaks near noon in summer as in winter.
    time = pd.DatetimeIndex(traces.time)
    hour, pv_kw = time.hour + time.minute / 60 + 0.25, traces.pv_kw.sum(axis=0)
    for month in (1, 7):
        assert np.average(hour, weights=pv_kw * (time.month == month)) == pytest.approx(12, abs=0.4)


def test_controlled_load_is_demand(data):
    path = data / "meters/ausgrid-sample/three-days.csv"
    kwh = (
        pd.read_csv(path, skiprows=1, index_col=3).iloc[:, 4:52].sum(axis=1).groupby(level=0).sum()
    )
    assert energy_kwh(read_meters([path]).traces) == pytest.approx([kwh.GC + kwh.CL, kwh.GG])


def test_a_file_with_no_unit(data):
    path = data / "meters/ausgrid-sample/customer-12.csv"
    with pytest.raises(ProfileError, match="--unit"):
        read_meters([path])
    traces = read_meters([path], MeterOptions(unit="kW", timezone="Australia/Sydney")).traces
    assert energy_kwh(traces) == pytest.approx(list(pd.read_csv(path, index_col=0).sum() / 2))


def test_every_nem12_example(data):
    paths = [path for path in (data / "meters/nem12").glob("Example*") if "NEM13" not in path.name]
    assert len(paths) >= 7
    for path in paths:
        is_zip = path.suffix == ".zip"
        text = (next(zipfile.Path(path).iterdir()) if is_zip else path).read_text()
        kwh = {"E": 0, "B": 0}
        for row in (line.split(",") for line in text.splitlines()):
            if row[0] == "200":
                stream, count = row[4][0], 1440 // int(row[8])
            elif row[0] == "300" and stream in kwh:
                kwh[stream] += sum(map(float, row[2 : 2 + count]))
        assert energy_kwh(read_meters([path]).traces) == pytest.approx(list(kwh.values())), path


def test_nem13_is_refused_for_holding_no_intervals(data):
    with pytest.raises(ProfileError, match="no interval readings"):
        read_meters([data / "meters/nem12/Example_NEM13_consumption_data.csv"])
