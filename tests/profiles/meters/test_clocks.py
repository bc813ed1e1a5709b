"""Energy keeps its amount and its place through resampling and clock changes.

The files are written from known power in UTC, with pandas as the independent clock.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from profiles.meters import MeterOptions, read_meters

# zone: its standard offset in hours, and the days on which its clocks go forward and back
ZONES = {
    "Australia/Sydney": (10, "2012-10-07", "2013-04-07"),
    "Australia/Adelaide": (9.5, "2023-10-01", "2023-04-02"),
    "Europe/Dublin": (0, "2023-03-26", "2023-10-29"),
    "Europe/Paris": (1, "2023-03-26", "2023-10-29"),
    "America/Chicago": (-6, "2023-03-12", "2023-11-05"),
    "America/Santiago": (-4, "2023-09-03", "2023-04-02"),  # changes at midnight
}
SYDNEY = "Australia/Sydney"
ENDS = ",".join(f"{m // 60 % 24}:{m % 60:02}" for m in range(30, 1441, 30))


def truth(zone, change, minutes, seed=0):
    """Power over the three wall-clock days around a change, by aware interval start."""
    day = pd.Timestamp(ZONES[zone][change])
    first, last = (pd.Timestamp(day + pd.Timedelta(days=n), tz=zone) for n in (-1, 2))
    start = pd.date_range(first, last, freq=f"{minutes}min", inclusive="left")
    return pd.Series(np.random.default_rng(seed).integers(600, 1200, len(start)) / 500, start)


def standard(kw, zone):
    return kw.index.tz_convert("UTC").tz_localize(None) + pd.Timedelta(hours=ZONES[zone][0])


def wall_rows(kw):
    return ["start,kW", *(f"{time:%Y-%m-%d %H:%M},{value}" for time, value in kw.items())]


@settings(max_examples=120)
@given(
    zone=st.sampled_from(list(ZONES)),
    change=st.sampled_from([1, 2]),
    minutes=st.sampled_from([5, 10, 15, 20, 30, 60]),
    step=st.sampled_from([15, 30, 60]),
    unit=st.sampled_from(["kW", "W", "kWh", "Wh"]),
    clock=st.sampled_from(["wall", "standard", "offset", "utc"]),
    stamps=st.sampled_from(["start", "end", "start plus interval"]),
    order=st.sampled_from([1, -1]),
    copies=st.sampled_from([1, 2]),
    seed=st.integers(0, 99),
)
def test_readings_land_where_they_were_measured(
    tmp_path_factory, zone, change, minutes, step, unit, clock, stamps, order, copies, seed
):
    kw, length = truth(zone, change, minutes, seed), pd.Timedelta(minutes=minutes)
    aware = kw.index + length * int(stamps == "end")
    times = {
        "wall": aware.tz_localize(None),
        "standard": standard(kw.set_axis(aware), zone),
        "offset": aware,
        "utc": aware.tz_convert("UTC"),
    }[clock] + length * int(stamps == "start plus interval")
    values = kw * (1 if unit[0] == "k" else 1000) * (minutes / 60 if unit[-1] == "h" else 1)
    rows = [f"{time},{value:.6f}" for time, value in zip(times, values, strict=True)]
    path = tmp_path_factory.getbasetemp() / "property.csv"
    header = f"{'start' if stamps == 'start' else 'end'},{unit}"
    path.write_text("\n".join([header, *rows[::order] * copies]))

    stated = "standard" if clock == "standard" and change == 2 else None  # autumn cannot show it
    options = MeterOptions(timezone=zone, step_minutes=step, clock=stated)
    traces = read_meters([path], options).traces

    fine = pd.date_range(standard(kw, zone)[0], periods=len(kw) * minutes // 5, freq="5min")
    expected = pd.Series(np.repeat(kw.to_numpy(), minutes // 5), fine).resample(f"{step}min").mean()
    np.testing.assert_array_equal(traces.time, expected.index.to_numpy("datetime64[s]"))
    np.testing.assert_allclose(traces.demand_kw[0], expected, rtol=1e-5)
    assert traces.demand_kw.sum() * step == pytest.approx(kw.sum() * minutes, rel=1e-5)


def day_rows(kw, *, is_folded):
    wall = kw.set_axis(kw.index.tz_localize(None)) / 2
    if is_folded:
        wall = wall.resample("30min").sum()
    return [
        f"74,2,2000,GC,{day:%d/%m/%Y}," + ",".join(map(str, kwh))
        for day, kwh in wall.groupby(wall.index.floor("D"))
    ]


AUSGRID = f"Customer,Generator Capacity,Postcode,Consumption Category,date,{ENDS},Row Quality"


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("is_folded", [False, True])
@pytest.mark.parametrize("change", [1, 2])
def test_days_of_46_48_or_50_readings(change, is_folded, copies, read):
    kw = truth(SYDNEY, change, 30)
    traces = read([AUSGRID, *day_rows(kw, is_folded=is_folded) * copies]).traces
    np.testing.assert_array_equal(traces.time, standard(kw, SYDNEY).to_numpy("datetime64[s]"))
    if is_folded:
        kw = kw.groupby(kw.index.tz_localize(None)).transform("mean")
    np.testing.assert_allclose(traces.demand_kw[0], kw, rtol=1e-6)
    assert traces.timezone == SYDNEY


def test_a_short_day_with_no_zone_names_the_clock_change(refusal):
    rows = day_rows(truth(SYDNEY, 1, 30), is_folded=False)
    header = f"Customer,Size code,Postcode,Type,Date,{ENDS}"
    message = refusal([header, *rows], unit="kWh")
    assert "line 3: home 74 has 46 readings on 7 Oct 2012, expected 48" in message
    assert "--timezone Australia/Sydney" in message


def test_a_row_cut_short_is_refused(refusal):
    rows = day_rows(truth(SYDNEY, 1, 30), is_folded=True)
    rows[0] = rows[0].rpartition(",")[0]
    assert "line 2: home 74 has 47 readings" in refusal([AUSGRID, *rows])


@pytest.mark.parametrize("change", [1, 2])
@pytest.mark.parametrize("zone", [SYDNEY, "Europe/Dublin", "Europe/Paris", "America/Chicago"])
def test_a_clock_change_with_no_zone_is_refused(zone, change, refusal):
    assert "--timezone" in refusal(wall_rows(truth(zone, change, 30)))


def test_readings_in_a_skipped_hour_keep_their_energy(read):
    kw = truth(SYDNEY, 1, 30)
    reading = read(wall_rows(kw.set_axis(standard(kw, SYDNEY))), timezone=SYDNEY, clock="wall")
    assert reading.traces.demand_kw.sum() == pytest.approx(kw.sum())
    assert "added to the next hour: 2." in " ".join(reading.notices)


def test_a_summer_file_keeps_the_clock_that_its_companion_shows(write):
    kw = truth(SYDNEY, 1, 30)
    rows = wall_rows(kw.set_axis(standard(kw, SYDNEY)))
    paths = [write([rows[0], *rows[100:]], "later.csv"), write(rows[:100], "earlier.csv")]
    traces = read_meters(paths, MeterOptions(timezone=SYDNEY, home="mine")).traces
    np.testing.assert_allclose(traces.demand_kw[0], kw, rtol=1e-6)


@pytest.mark.parametrize("zone", ["Europe/Dublin", "America/Chicago", SYDNEY])
def test_offsets_with_no_zone_give_the_winter_offset(zone, read):
    kw = truth(zone, 1, 30)
    traces = read(["start,kW", *(f"{time},{value}" for time, value in kw.items())]).traces
    np.testing.assert_array_equal(traces.time, standard(kw, zone).to_numpy("datetime64[s]"))


@pytest.mark.parametrize("change", [1, 2])
def test_numbered_periods_count_from_midnight(change, read, refusal):
    kw = truth("Europe/Dublin", change, 30)
    periods = kw.groupby(kw.index.date).cumcount() + 1
    rows = ["Date,Period,kW", *map("{},{},{}".format, kw.index.date, periods, kw)]
    assert "--timezone" in refusal(rows)
    np.testing.assert_allclose(read(rows, timezone="Europe/Dublin").traces.demand_kw[0], kw, 1e-6)


def test_ausgrid_stays_in_kwh_when_another_file_needs_a_unit(read):
    kw = truth(SYDNEY, 1, 30)
    reading = read([AUSGRID, *day_rows(kw, is_folded=True)], unit="kW")
    assert reading.traces.demand_kw.sum() == pytest.approx(kw.sum())
