import numpy as np
import pandas as pd
import pytest

from profiles.errors import ProfileError
from profiles.meters import MeterOptions, read_meters, read_traces, write_traces
from profiles.traces import Traces


def make_traces(minutes=30):
    time = np.datetime64("2012-10-06T00:00", "s") + np.arange(150) * 60 * minutes
    demand_kw, pv_kw = np.random.default_rng(0).gamma(1, 1, (2, 5, 150))
    demand_kw[0, [0, 7, 149]] = pv_kw[1] = np.nan
    homes = ("007", "=1+1", 'Ünit "2", rear', "'quoted", "NA")
    return Traces(homes, time, demand_kw, pv_kw, [1 / 3, np.nan, 2, 3, 4], "Australia/Sydney")


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
def test_traces_round_trip_exactly(suffix, tmp_path):
    traces, path = make_traces(), tmp_path / f"traces{suffix}"
    write_traces(traces, path, {"battery_kw": traces.demand_kw, "stored_kwh": traces.demand_kw})
    again = read_meters([path]).traces
    assert again.homes == traces.homes
    for name in ("time", "demand_kw", "pv_kw", "pv_size_kw"):
        np.testing.assert_array_equal(getattr(again, name), getattr(traces, name))
    assert again.timezone == (traces.timezone if suffix == ".parquet" else None)
    zoned = read_meters([path], MeterOptions(timezone="Australia/Sydney")).traces
    np.testing.assert_array_equal(zoned.demand_kw, traces.demand_kw)


def test_pandas_reads_both_formats_and_no_name_is_a_formula(tmp_path):
    for name in ("a.csv", "a.parquet"):
        write_traces(make_traces(), tmp_path / name)
    text = pd.read_csv(tmp_path / "a.csv", parse_dates=["time"])
    binary = pd.read_parquet(tmp_path / "a.parquet")
    assert list(binary) == ["home", "time", "demand_kw", "pv_kw", "pv_size_kw"]
    assert (text.time == binary.time).all()
    assert text.home[150] == "'=1+1"


def test_traces_keep_their_step_for_scheduling(tmp_path):
    write_traces(make_traces(15), path := tmp_path / "traces.parquet")
    assert read_traces([path]).traces.step_hours == 0.25
    assert read_meters([path]).traces.step_hours == 0.5


def test_traces_from_a_users_own_script(days, tmp_path, check):
    table = {"home": 5, "time": days.start, "demand_kw": 2 * days.used, "pv_kw": 2 * days.made}
    pd.DataFrame(table | {"pv_size_kw": 3}).to_parquet(path := tmp_path / "mine.parquet")
    reading = read_meters([path], MeterOptions(timezone="Australia/Sydney"))
    check(reading, pv=True)
    assert (reading.traces.homes, reading.traces.pv_size_kw[0]) == (("5",), 3)


def test_a_newer_format_and_another_zone_are_refused(tmp_path):
    write_traces(make_traces(), path := tmp_path / "traces.csv")
    path.write_bytes(path.read_bytes().replace(b",1\n", b",2\n"))
    with pytest.raises(ProfileError, match="format 2"):
        read_meters([path])
    write_traces(make_traces(), path := tmp_path / "traces.parquet")
    with pytest.raises(ProfileError, match="Australia/Sydney, not of Europe/London"):
        read_meters([path], MeterOptions(timezone="Europe/London"))


def test_traces_check_their_shapes_and_times():
    time, kw = np.array([0, 60, 180], "datetime64[s]"), np.zeros((1, 3))
    with pytest.raises(ProfileError, match="equal steps"):
        Traces(("a",), time, kw, kw, [1])
    with pytest.raises(ProfileError, match="shapes"):
        Traces(("a", "b"), time, kw, kw, [1])
