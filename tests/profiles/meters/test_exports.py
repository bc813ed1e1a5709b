"""Made-up readings in the layouts of real utilities' exports."""

# ruff: noqa: E501 (a row of a file reads best on one line)

import numpy as np
import pandas as pd
import pytest

SECOND, MINUTE = pd.Timedelta("1s"), pd.Timedelta("1min")
STARTS = [f"{m // 60:02}:{m % 60:02}" for m in range(0, 1440, 30)]
ENDS = [*STARTS[1:], "00:00"]


def comma(number):
    return f"{number:.3f}".replace(".", ",")


# name: (header, the rows for one half hour, options, home, whether it has PV)
ROW_PER_READING = {
    "low carbon london": (
        "LCLid,stdorToU,DateTime,KWH/hh (per half hour) ,Acorn,Acorn_grouped",
        lambda r: f"MAC1,Std,{r.start}.0000000, {r.used} ,ACORN-A,Affluent",
        {}, "MAC1", False,
    ),
    "pg&e": (
        'Name,A PERSON\nAddress,"1 MAIN ST, TOWN"\nAccount Number,42\nService,Service 1\n\n'
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES",
        lambda r: f"Electric usage,{r.start:%Y-%m-%d,%H:%M},{r.end - MINUTE:%H:%M},{r.used},kWh,$0.10,\n"
        f"Natural gas usage,{r.start:%Y-%m-%d,%H:%M},{r.end - MINUTE:%H:%M},1,therms,$1.00,",
        {}, "42", False,
    ),
    "pg&e with solar": (
        "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES",
        lambda r: f"Electric usage,{r.start:%m/%d/%y,%H:%M},{r.end - MINUTE:%H:%M},{r.used},{r.made}",
        {}, "meter", True,
    ),
    "sdg&e": (
        "Name,A\nReading Start,1/13/2024 00:00\nReading End,1/15/2024 23:30\nTotal Usage,99\nUOM,kWh\n"
        "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net",
        lambda r: f'"07","{r.start:%m/%d/%Y}","{r.start:%I:%M %p}","30","{r.used}","{r.made}","{r.used - r.made:.3f}"',
        {}, "07", True,
    ),
    "southern california edison": (
        "Energy Usage Information\nFor location: 1 MAIN ST\n\n"
        "Date,Energy Consumption time Period Start,Energy Consumption time Period End,Delivered,Received",
        lambda r: f'"{r.start:%m/%d/%Y}\xa0","{r.start:%m/%d/%Y %I:%M%p} ","{r.end:%m/%d/%Y %I:%M%p} ","{r.used}","{r.made}"',
        {}, "meter", True,
    ),
    "green button periods": (
        "Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality",
        lambda r: f'"{r.start} to {r.end}","{r.used}",""',
        {}, "meter", False,
    ),
    "smart meter texas": (
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,CONSUMPTION_SURPLUSGENERATION",
        lambda r: "\n".join(
            f"'1044,{r.start:%m/%d/%Y},02/20/2024 07:40:29, {r.start:%H:%M}, {r.end:%H:%M},{kwh},A,{kind}"
            for kwh, kind in ((r.used, "Consumption"), (r.made, "Surplus Generation"))
        ),
        {}, "1044", True,
    ),
    "octopus": (
        "Consumption (kWh), Estimated Cost Inc. Tax (p), Start, End",
        lambda r: f"{r.used}, 3.1, {r.start:%Y-%m-%dT%H:%M:%S}+00:00, {r.end:%Y-%m-%dT%H:%M:%S}+00:00",
        {"timezone": "Europe/London"}, "meter", False,
    ),
    "esb networks": (
        "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time",
        lambda r: f"100,0031,{2 * r.used},Active Import Interval (kW),{r.end:%d-%m-%Y %H:%M}\n"
        f"100,0031,{2 * r.made},Active Export Interval (kW),{r.end:%d-%m-%Y %H:%M}",
        {"timezone": "Europe/Dublin"}, "100", True,
    ),
    "fluvius": (
        "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Metertype;Register;Volume;Eenheid;Validatiestatus;Omschrijving",
        lambda r: "\n".join(
            f'{r.start:%d-%m-%Y;%H:%M:%S};{r.end:%d-%m-%Y;%H:%M:%S};="5414";1SAG;Digitale meter;'
            f"{kind} {'Dag' if 7 <= r.start.hour < 12 else 'Nacht'};{comma(kwh)};kWh;Uitgelezen;"
            for kwh, kind in ((r.used, "Afname"), (r.made, "Injectie"))
        ),
        {}, "5414", True,
    ),
    "enedis": (
        "Identifiant PRM;Type de donnees;Date de debut;Date de fin;Grandeur physique;Grandeur metier;Etape metier;Unite;Pas en minutes\n"
        "0123;Courbe de charge;13/01/2024;16/01/2024;Energie active;Consommation;Comptage Brut;W;\nHorodate;Valeur",
        lambda r: f"{r.end:%Y-%m-%dT%H:%M:%S}+01:00;{2000 * r.used:.0f}",
        {}, "0123", False,
    ),
    "agl": (
        "AccountNumber,NMI,DeviceNumber,DeviceType,RegisterCode,RateTypeDescription,StartDate,EndDate,ProfileReadValue,RegisterReadValue,QualityFlag",
        lambda r: "\n".join(
            f"70,312,EDA1,COMMS4D,103#{kind},{r.start:%d/%m/%Y %I:%M:%S %p},{r.end - SECOND:%d/%m/%Y %I:%M:%S %p},{kwh:.3f},0,A"
            for kwh, kind in ((r.used - 0.01, "E1,Generalusage"), (0.01, "E2,Controlledload"), (r.made, "B1,Solar"))
        ),
        {}, "312", True,
    ),
    "origin": (
        "Usage Type,Amount Used,From (date/time),To (date/time)",
        lambda r: "\n".join(
            f"{kind},{kwh:.3f},{r.end + 30 * MINUTE:%Y-%m-%dT%H:%M:%S}+11:00,{r.end + 60 * MINUTE - SECOND:%Y-%m-%dT%H:%M:%S}+11:00"
            for kwh, kind in ((r.used - 0.01, "Consumption"), (0.01, "Consumption"), (r.made, "Feed In"))
        ),
        {"timezone": "Australia/Sydney", "repeats": "sum"}, "meter", True,
    ),
    "smart grid smart city": (
        "CUSTOMER_ID,READING_DATETIME,CALENDAR_KEY,EVENT_KEY,GENERAL_SUPPLY_KWH,CONTROLLED_LOAD_KWH,GROSS_GENERATION_KWH,NET_GENERATION_KWH,OTHER_KWH",
        lambda r: f"10006414,{r.start},{281000 + r.Index},0,{r.used - 0.01:.3f},0.01,{r.made},0,0",
        {}, "10006414", True,
    ),
    "pecan street": (
        "dataid,local_15min,air1,car1,grid,leg1v,leg2v,oven1,solar,solar2",
        lambda r: f"661,{r.start}-06,0.1,,{2 * (r.used - r.made):.3f},121.5,122.0,0.0,{2 * r.made},",
        {"unit": "kW"}, "661", True,
    ),
    "uci household": (
        "Date;Time;Global_active_power;Global_reactive_power;Voltage;Global_intensity;Sub_metering_1",
        lambda r: "\n".join(
            f"{r.start + n * MINUTE:%d/%m/%Y;%H:%M:%S};{2 * r.used:.3f};0.418;234.840;18.400;1.000"
            for n in range(30)
        ),
        {"unit": "kW"}, "meter", False,
    ),
    "uci load diagrams": (
        '"";"MT_001";"MT_002"',
        lambda r: f'"{r.end - 15 * MINUTE}";{comma(2 * r.used)};0\n"{r.end}";{comma(2 * r.used)};0',
        {"unit": "kW"}, "MT_001", False,
    ),
    "a column for each home and flow": (
        "Timestamp,House 1 demand (kWh),House 1 PV (kWh),House 2 demand (kWh),House 2 PV (kWh)",
        lambda r: f"{r.start},{r.used},{r.made},1,0",
        {}, "House 1", True,
    ),
    "homes and their total": (
        "time,A (kWh),B (kWh),Total (kWh)", lambda r: f"{r.start},{r.used},1,{r.used + 1}", {}, "A", False,
    ),
    "the export's bounds on every row": (
        "Identifiant PRM;Date de début;Date de fin;Unité;Horodate;Valeur;Pas",
        lambda r: f"0123;2024-01-13 00:30:00;2024-01-16 00:00:00;W;{r.end};{2000 * r.used:.0f};PT30M",
        {}, "0123", False,
    ),
    "times with no colon": (
        "Date,Time,Direction,Power (W) mean",
        lambda r: "\n".join(
            f"{r.start:%Y%m%d},{r.start.hour * 100 + r.start.minute},{way},{2000 * kwh:.0f}"
            for kwh, way in ((r.used, "In"), (r.made, "Out"))
        ),
        {}, "meter", True,
    ),
    "homes named like streams": (
        "time,B1,A1,C1", lambda r: f"{r.start},{r.used},1,2", {"unit": "kWh"}, "B1", False,
    ),
    "24 numbered homes": (
        "time," + ",".join(map(str, range(1, 25))),
        lambda r: f"{r.start}" + f",{r.used}" * 24,
        {"unit": "kWh"}, "1", False,
    ),
    "streams in columns": (
        "NMI,Interval End,E1,B1,Q1", lambda r: f"61,{r.end},{r.used},{r.made},9", {"unit": "kWh"}, "61", True,
    ),
    "unix times": (
        "timestamp,energy_wh", lambda r: f"{r.start.timestamp():.0f},{1000 * r.used:.0f}", {}, "meter", False,
    ),
    "settlement periods": (
        "MPAN,Settlement Date,Settlement Period,kWh",
        lambda r: f"12,{r.start:%Y%m%d},{r.Index % 48 + 1},{r.used}",
        {}, "12", False,
    ),
    "midnight closes the day": (
        "Date,Time,kWh", lambda r: f"{r.start:%d %b %Y},{r.end:%H:%M},{r.used}", {}, "meter", False,
    ),
    "a row of units": (
        "Zeitpunkt;Verbrauch;Erzeugung\n;[kWh];[kWh]",
        lambda r: f"{r.start:%d.%m.%Y %H:%M};{comma(r.used)};{comma(r.made)}",
        {}, "meter", True,
    ),
    "import, export and gross pv": (
        "time,import_kwh,export_kwh,pv_kwh",
        lambda r: f"{r.start},{max(r.used - r.made, 0):.3f},{max(r.made - r.used, 0):.3f},{r.made}",
        {}, "meter", True,
    ),
    "export written as negative": (
        "time,Import kWh,Export kWh", lambda r: f"{r.start},{r.used},{-r.made}", {}, "meter", True,
    ),
    "columns named by the user": (
        "Wann,Wer,Haupt,Dach,Sonst",
        lambda r: f"{r.start},x,{r.used},{r.made},3",
        {"unit": "kWh", "columns": {"wer": "home", "Haupt": "demand", "Dach": "pv"}}, "x", True,
    ),
}  # fmt: skip


@pytest.mark.parametrize("is_newest_first", [False, True])
@pytest.mark.parametrize("name", ROW_PER_READING)
def test_a_row_per_reading(name, is_newest_first, days, read, check):
    header, rows, options, home, has_pv = ROW_PER_READING[name]
    body = "\n".join(map(rows, days.itertuples())).split("\n")
    reading = read([header, *(body[::-1] if is_newest_first else body)], **options)
    check(reading, pv=has_pv)
    assert reading.traces.homes[0] == home


ROW_PER_DAY = {
    "jemena": (
        "NMI,METER SERIAL NUMBER,CON/GEN,DATE,ESTIMATED?,"
        + ",".join(f"{start} - {end}" for start, end in zip(STARTS, ENDS, strict=True)),
        "600,17,Consumption,{day:%Y-%m-%d},No,{used}\n600,17,Generation,{day:%Y-%m-%d},No,{made}",
        {},
    ),
    "ausgrid": (
        "A title\nCustomer,Generator Capacity,Postcode,Consumption Category,date,"
        + ",".join(ENDS) + ",Row Quality",
        "1,3.5,2000,GC,{day:%d/%m/%Y},{used},NA\n1,3.5,2000,GG,{day:%d/%m/%Y},{made},",
        {"timezone": "Australia/Brisbane"},
    ),
    "starts and a total": (
        "Date," + ",".join(STARTS) + ",Total", "{day:%d %B %Y},{used},33.3", {"unit": "kWh"},
    ),
    "numbered from zero": (
        "LCLid,day," + ",".join(f"hh_{n}" for n in range(48)), "MAC1,{day:%Y-%m-%d},{used}", {"unit": "kWh"},
    ),
    "numbered, with room for a long day": (
        "MPAN,Date,Unit," + ",".join(map(str, range(1, 51))), "12,{day:%Y%m%d},kWh,{used},,", {},
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", ROW_PER_DAY)
def test_a_row_per_day(name, days, read, check):
    header, rows, options = ROW_PER_DAY[name]
    body = [
        rows.format(day=day, used=",".join(map(str, its.used)), made=",".join(map(str, its.made)))
        for day, its in days.groupby(days.start.dt.floor("D"))
    ]
    check(read([header, *body], **options), pv="{made}" in rows)


def test_columns_of_times_are_ends_on_request_unless_they_are_ranges(days, read, check):
    body = [
        f"{day}," + ",".join(map(str, its.used)) for day, its in days.groupby(days.start.dt.date)
    ]
    moved = read(["Date," + ",".join(STARTS), *body], unit="kWh", stamps="end")
    assert moved.traces.time[1] == days.start[0]
    assert "not needed" not in " ".join(moved.notices)
    ranges = ",".join(map("{} - {}".format, STARTS, ENDS))
    kept = read(["Date," + ranges, *body], unit="kWh", stamps="end")
    check(kept)
    assert "--stamps was not needed" in " ".join(kept.notices)


def test_signed_net_readings_become_import_and_export(days, read):
    net = days.used - days.made
    rows = (f"{time},{kwh:.3f}" for time, kwh in zip(days.start, net, strict=True))
    reading = read(["time,usage_kwh", *rows])
    np.testing.assert_allclose(reading.traces.demand_kw[0], 2 * net.clip(lower=0), atol=1e-5)
    np.testing.assert_allclose(reading.traces.pv_kw[0], -2 * net.clip(upper=0), atol=1e-5)
    assert "net meter" in " ".join(reading.notices)


def test_a_meter_that_changes_its_interval_keeps_its_energy(days, read, check):
    rows = [f"{r.end},{r.used}" for r in days[:60].itertuples()]
    rows += [
        f"{r.end - n * 10 * MINUTE},{r.used / 3}" for r in days[60:].itertuples() for n in (2, 1, 0)
    ]
    check(read(["interval end,kWh", *rows]))
