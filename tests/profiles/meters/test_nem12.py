import numpy as np
import pytest


def channel(suffix, minutes=30, unit="kWh"):
    return f"200,NMI1,E1B1,1,{suffix},N1,M1,{unit},{minutes},"


def day(date, value, count=48, tail=",A,,,20240101000000,"):
    return f"300,{date}," + ",".join([str(value)] * count) + tail


def nem12(*rows):
    return ["100,NEM12,202401010000,MDP,RETAILER", *rows, "900"]


def test_a_late_channel_keeps_its_dates_and_missing_is_not_zero(read):
    rows = [channel("E1"), day(20240113, 1), day(20240114, 2)]
    reading = read(nem12(*rows, channel("B1", 5, "Wh"), day(20240114, 100, 288)))
    np.testing.assert_allclose(reading.traces.demand_kw[0], np.repeat([2, 4], 48))
    np.testing.assert_allclose(reading.traces.pv_kw[0], np.repeat([np.nan, 1.2], 48), 1e-6)
    assert "net meter" in " ".join(reading.notices)


def test_import_registers_add_up_and_reactive_ones_are_left_out(read):
    rows = [channel("E1"), day(20240113, 1), channel("E2", 15), day(20240113, 0.25, 96)]
    reading = read(nem12(*rows, channel("Q1", unit="kVArh"), day(20240113, 9)))
    assert (reading.traces.demand_kw == 3).all()
    assert "Q1" in " ".join(reading.notices)


@pytest.mark.parametrize("tail", ["", ",A", ",A,,"])
def test_a_portal_may_drop_the_header_and_last_columns(tail, read):
    reading = read([channel("E1"), day(20240113, 1, tail=tail)])
    assert (reading.traces.demand_kw == 2).all()
    assert "no header record" in " ".join(reading.notices)
    assert "last columns" in " ".join(reading.notices)


@pytest.mark.parametrize("tail", ["", ",A,,,,"])
@pytest.mark.parametrize("count", [288, 95])
def test_each_rows_count_is_checked(count, tail, refusal):
    message = refusal(nem12(channel("E1", 15), day(20240113, 1, count, tail)))
    assert f"line 3: {count} readings, but 15-minute intervals need 96" in message


def test_null_quality_is_missing_and_a_revision_replaces(read):
    rows = [day(20240113, 9), day(20240113, 1, tail=",V,,,,"), "400,1,48,A,,"]
    rows += [day(20240114, 0, tail=",V,,,,"), "400,1,24,N,,", "400,25,48,A,,"]
    traces = read(nem12(channel("E1"), *rows)).traces
    np.testing.assert_array_equal(traces.demand_kw[0], np.repeat([2, 2, np.nan, 0], 24))


@pytest.mark.parametrize(
    ("zone", "first"),
    [("Australia/Sydney", "2023-10-01T00:00"), ("Australia/Adelaide", "2023-09-30T23:30")],
)
def test_market_time_ignores_daylight_saving(zone, first, read):
    traces = read(nem12(channel("E1"), day(20231001, 1), day(20231002, 1)), timezone=zone).traces
    assert traces.time[0] == np.datetime64(first)
    assert traces.demand_kw.tolist() == [[2] * 96]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([day(20240113, 1)], "no 200 record"),
        ([channel("E1"), day(20241313, 1)], "not a date"),
        ([channel("E1"), day(20240113, "x")], "not a number"),
        ([channel("E1", 0), day(20240113, 1)], "interval of 5 to 60"),
        ([channel("E1"), day(20240113, 1), "400,1,49,A,,"], "from 1 to 48"),
        ([channel("Q1", unit="kVArh"), day(20240113, 1)], "no interval readings"),
        ([channel("B1"), day(20240113, 1)], "no readings of demand"),
    ],
)
def test_faulty_records(rows, cause, refusal):
    assert cause in refusal(nem12(*rows))
