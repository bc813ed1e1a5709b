"""Doubts are named with the option that settles them, and faults with their place."""

import re

import numpy as np
import pytest

from profiles.errors import ProfileError
from profiles.meters import MeterOptions, read_meters, read_traces


def said(reading):
    return " ".join(reading.notices)


def advice(message):
    return re.findall(r"^  (--.*?)  gives ", message, re.MULTILINE)


def test_an_unnamed_unit_is_asked_for(lines, read, refusal, check):
    lines[0] = "time,demand"
    assert advice(refusal(lines)) == ["--unit kWh", "--unit kW"]  # in W or Wh it is no home's
    check(read(lines, unit="kwh"))


def test_a_named_unit_outranks_the_option(lines, read, check):
    reading = read(lines, unit="kW")
    check(reading)
    assert "--unit kW was not applied" in said(reading)


def test_a_column_whose_cells_change_their_unit_is_refused(days, read, refusal, check):
    rows = ["start,Usage", *(f"{r.start},{1000 * r.used:.0f} Wh" for r in days.itertuples())]
    check(read(rows))
    rows[9] = f"{days.start[8]},1.2 kWh"
    assert "line 10, column 'Usage': '1.2 kWh' is in another unit" in refusal(rows)


def test_day_or_month_first_is_asked_for(read, refusal):
    rows = ["time,kWh", *(f"01/02/2024 {hour}:00,1" for hour in range(24))]
    assert "--date-order" in refusal(rows)
    assert str(read(rows, date_order="day-first").traces.time[0]).startswith("2024-02-01")
    assert str(read(rows, date_order="month-first").traces.time[0]).startswith("2024-01-02")


def test_consecutive_days_settle_the_order_with_a_notice(read):
    reading = read(["time,kWh", *(f"03/0{d}/2024 {h}:00,1" for d in (4, 5) for h in range(24))])
    assert str(reading.traces.time[0]).startswith("2024-03-04")
    assert "month-first" in said(reading)


def test_unlabelled_stamps_are_judged_with_a_notice(lines, days, read):
    assert "starts of intervals (see --stamps)" in said(read(lines))
    assert read(lines, stamps="end").traces.time[1] == days.start[0]


def test_rival_columns_are_asked_about(lines, read, refusal, check):
    rows = ["time,usage_kwh,consumption_kwh", *(line + ",9" for line in lines[1:])]
    assert "--column" in refusal(rows)
    check(read(rows, columns={"usage_kwh": "demand"}))
    assert "--column Mian: no file has" in said(read(lines, columns={"Mian": "pv"}))


def test_an_unknown_type_is_asked_about(lines, days, read, refusal, check):
    rows = ["type,time,kWh", *("Import," + line for line in lines[1:])]
    annex = [f"Annex,{r.start},{r.used / 3}" for r in days.itertuples()]
    assert advice(refusal(rows + annex)) == ['--column "Annex=ignore"', '--column "Annex=demand"']
    check(read(rows + annex, columns={"Annex": "ignore"}))
    check(read(rows + [f"Roof,{r.start},{r.made}" for r in days.itertuples()]), pv=True)


def test_different_readings_for_one_interval(lines, days, read, refusal):
    lines.append(f"{days.start[3]},2")
    assert "lines 5 and 146" in refusal(lines)
    assert read(lines, repeats="last").traces.demand_kw[0, 3] == 4
    assert read(lines, repeats="sum").traces.demand_kw[0, 3] == pytest.approx(4 + 2 * days.used[3])


def test_files_that_disagree_are_both_named(lines, days, write):
    paths = [write(lines, "a.csv"), write([*lines[:9], f"{days.start[8]},2"], "b.csv")]
    with pytest.raises(ProfileError, match=r"a\.csv and .*b\.csv .* 13 Jan 2024 04:00"):
        read_meters(paths, MeterOptions(home="mine"))


@pytest.mark.parametrize("number", [2, 50, 145])
@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-01-14 00:00,abc", "'abc' is not a number"),
        ("2024-01-14 00:00,inf", "'inf' is not a number"),
        ("2024-02-31 00:00,1", "is not a date"),
        ("2024-01-14 00:10,1", "out of step"),
        ("2042-01-14 00:00,1", "ten years"),
        ("2024-01-14 00:00,0,5", "more numbers than the header"),
        ("2024-01-14 00:00+10:00,1", "offset"),
    ],
)
def test_a_faulty_row_is_named(row, cause, number, lines, refusal):
    lines[number - 1] = row
    message = refusal(lines)
    assert cause in message
    assert f"line {number}" in message


def test_an_open_quote_does_not_swallow_the_rows_below(lines, refusal):
    lines[9] = '"' + lines[9]
    assert "line 10: a quotation mark" in refusal(lines)


def test_files_that_hold_no_interval_readings(lines, days, refusal):
    totals = (5000 + days.used.cumsum()).round(3)
    assert "running total" in refusal(["time,kW", *map("{},{}".format, days.start, totals)])
    assert "daily" in refusal(["date,kWh", *(f"2024-01-{day},9" for day in range(13, 20))])
    assert "every 120 minutes" in refusal([lines[0], *lines[1::4]])
    assert "no header row" in refusal(lines[1:])


def test_short_gaps_are_filled_and_long_ones_left_empty(lines, days, read):
    lines[11] = f"{days.start[10]},Null"
    lines.insert(20, "2024-01-13 09:13:42,Null")
    del lines[62:72]
    reading = read(lines)
    demand_kw = reading.traces.demand_kw[0]
    assert demand_kw[10] == pytest.approx(days.used[9] + days.used[11])
    assert np.flatnonzero(np.isnan(demand_kw)).tolist() == list(range(60, 70))
    assert "short gaps: 0.5 " in said(reading)
    assert "rather than zero: 5, of 72 in all homes." in said(reading)
    assert np.isnan(read(lines, fill_minutes=0).traces.demand_kw[0, 10])


def test_complete_traces_copy_the_nearest_day(lines, days, write):
    del lines[101:111]
    reading = read_traces([write(lines)])
    np.testing.assert_allclose(reading.traces.demand_kw[0, 100:110], 2 * days.used[52:62], 1e-6)
    assert (reading.traces.pv_kw == 0).all()
    assert "nearest recorded day: 5." in said(reading)


def test_homes_without_pv_data_are_marked(lines, read):
    reading = read(lines)
    assert not reading.traces.has_pv[0]
    assert np.isnan(reading.traces.pv_size_kw[0])
    assert "no PV data" in said(reading)


def test_codes_for_missing_readings_draw_a_notice(lines, days, read):
    lines[5] = f"{days.start[4]},9999"
    assert "more than a home draws" in said(read(lines))


def test_one_period_exported_under_two_headings_counts_once(lines, days, write, check):
    typed = ["type,time,kWh", *("General usage," + line for line in lines[60:])]
    paths = [write(lines[:100], "a.csv"), write(typed, "b.csv")]
    reading = read_meters(paths, MeterOptions(home="mine"))
    check(reading)
    assert "counted once: 20." in said(reading)


def test_usage_renamed_as_import_is_one_record(lines, write, check):
    paths = [write(lines[:49], "a.csv"), write(["time,import_kwh", *lines[49:]], "b.csv")]
    check(read_meters(paths, MeterOptions(home="mine")))
