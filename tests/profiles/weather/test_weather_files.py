"""One made-up place's weather, written as each service would, and read back."""

import numpy as np
import pandas as pd
import pytest

from profiles import ProfileError, read_weather

DATES = pd.date_range("1968-07-01", periods=400)
_RNG, _SEASON = np.random.default_rng(0), -np.cos(2 * np.pi * DATES.dayofyear.to_numpy() / 365)
HIGH = (16 + 9 * _SEASON + _RNG.normal(0, 2, 400)).round(1)
LOW = (HIGH - _RNG.uniform(5, 9, 400)).round(1)
KWH = ((4.4 + 3 * _SEASON) * _RNG.uniform(0.3, 1, 400)).round(2)
HOURS = pd.date_range(DATES[0], periods=400 * 24, freq="h")
AIR = (
    LOW[:, None] + (HIGH - LOW)[:, None] * (1 - np.cos((np.arange(24) - 3) * np.pi / 12)) / 2
).ravel()
_DAYLIGHT = np.sin((np.arange(24) - 6) * np.pi / 12).clip(0)
WATTS = (1000 * KWH[:, None] * _DAYLIGHT / _DAYLIGHT.sum()).ravel()
ISO, COMPACT = DATES.strftime("%Y-%m-%d"), DATES.strftime("%Y%m%d")


def fahrenheit(celsius):
    return celsius * 1.8 + 32


def tenths(values):
    return np.rint(10 * values).astype(int)


def table(columns, above="", **style):
    return above + pd.DataFrame(columns).to_csv(index=False, float_format="%.2f", **style)


def bureau(header, values):
    parts = {"Year": DATES.year, "Month": DATES.month, "Day": DATES.day}
    more = {f"Days of accumulation of {header.split(' (')[0].lower()}": 1, "Quality": "Y"}
    return table(
        {"Bureau of Meteorology station number": "066062", **parts, header: values, **more}
    )


def european(name, values):
    above = f"CLIMATE DATASET\nDATE : Date YYYYMMDD\n{name} : temperature, in 0.1 C\n\n"
    return table({"STAID": 1, "    DATE": COMPACT, f"   {name}": values, f" Q_{name}": 0}, above)


def epw():
    rows = [
        [t.year, t.month, t.day, t.hour + 1, 0, "?9", f"{c:.2f}", *[0] * 6, round(w), 7, 7]
        for t, c, w in zip(HOURS, AIR, WATTS, strict=True)
    ]
    head = "LOCATION,Town,-,GBR,AMY,1,51.15,-0.18,0.0,62\n" + "COMMENTS 1,none\n" * 7
    return head + "\n".join(",".join(map(str, row)) for row in rows)


LAYOUTS = {
    "a file a measure": lambda: [
        bureau("Maximum temperature (Degree C)", HIGH),
        bureau("Minimum temperature (Degree C)", LOW),
        bureau("Daily global solar exposure (MJ/m*m)", 3.6 * KWH),
    ],
    "tenths": lambda: [
        european("TX", tenths(HIGH)),
        european("TN", tenths(LOW)),
        european("QQ", KWH / 0.024),
    ],
    "Dutch": lambda: [
        table(
            {
                "# STN": 260,
                "YYYYMMDD": COMPACT,
                "TN": tenths(LOW),
                "TX": tenths(HIGH),
                "Q": 360 * KWH,
            }
        )
    ],
    "unlabelled Fahrenheit, month first": lambda: [
        table(
            {
                "STATION": "USW1",
                "DATE": DATES.strftime("%m/%d/%Y"),
                "TMAX": fahrenheit(HIGH),
                "TMAX_ATTRIBUTES": "W",
                "TMIN": fahrenheit(LOW),
                "solarradiation": KWH / 0.024,
            }
        )
    ],
    "a site above, and felt temperatures": lambda: [
        table(
            {
                "time": ISO,
                "apparent_temperature_max (°F)": fahrenheit(HIGH + 3),
                "temperature_2m_max (°F)": fahrenheit(HIGH),
                "temperature_2m_min (°F)": fahrenheit(LOW),
                "shortwave_radiation_sum (MJ/m²)": 3.6 * KWH,
            },
            "latitude,longitude,elevation\n51.15,-0.18,62\n\n",
        )
    ],
    "days of the year": lambda: [
        table(
            {
                "YEAR": DATES.year,
                "DOY": DATES.dayofyear,
                "T2M": LOW + 3,
                "T2M_MAX": HIGH,
                "T2M_MIN": LOW,
                "ALLSKY_SFC_SW_DWN": KWH,
            },
            "-BEGIN HEADER-\nLocation: Latitude  51.15   Longitude -0.18\n-END HEADER-\n",
        )
    ],
    "decimal commas, newest first": lambda: [
        table(
            {
                "Datum": DATES.strftime("%d.%m.%Y")[::-1],
                "TXK": HIGH[::-1],
                "TNK": LOW[::-1],
                "Radiation": KWH[::-1],
            },
            sep=";",
            decimal=",",
        )
    ],
    "hourly kelvin": lambda: [table({"time": HOURS, "t2m": AIR + 273.15, "GHI": WATTS})],
    "hourly in UTC, far to the east": lambda: [
        table(
            {
                "time_utc": HOURS - pd.Timedelta("11h"),
                "Air temperature": AIR,
                "dew point temperature": AIR - 4,
                "ghi": WATTS,
            }
        )
    ],
    "EPW": lambda: [epw()],
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(*texts):
        for number, text in enumerate(texts):
            (tmp_path / f"{number}.csv").write_text(text, encoding="utf-8")
        return read_weather([tmp_path / f"{number}.csv" for number in range(len(texts))])

    return write_and_read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_service_s_layout_gives_the_same_days(read, layout):
    record = read(*LAYOUTS[layout]())
    found = [record.max_c, record.min_c, record.radiation_kwh_per_m2]
    days = DATES.to_numpy().astype("datetime64[D]")[1:-1]
    for values, expected in zip(found, (HIGH, LOW, KWH), strict=True):
        np.testing.assert_allclose(record.on(values, days), expected[1:-1], atol=0.011)
    has_site = layout in ("EPW", "days of the year", "a site above, and felt temperatures")
    assert record.site == ((51.15, -0.18) if has_site else None)


def test_short_gaps_are_filled_and_long_ones_left_and_both_are_told(read):
    high = fahrenheit(HIGH)
    high[[10, 11]], high[20], high[100:130] = np.nan, 9999.9, -9999
    record = read(table({"date": ISO, "tmax": high, "tmin": fahrenheit(LOW)}))
    assert record.max_c[20] == pytest.approx(HIGH[[19, 21]].mean(), abs=0.01)
    assert np.flatnonzero(~record.is_known).tolist() == list(range(100, 130))
    notices = " ".join(record.notices)
    assert all(text in notices for text in ("Fahrenheit", "3 days in short", "30 days in longer"))


def test_a_hot_day_in_fahrenheit_is_no_code_for_missing(read):
    for high, low, expected in (
        (fahrenheit(HIGH), fahrenheit(LOW), 37.72),
        (HIGH, LOW, HIGH[[4, 6]].mean()),
    ):
        record = read(
            table({"date": ISO, "tmax": np.where(np.arange(400) == 5, 99.9, high), "tmin": low})
        )
        assert record.max_c[5] == pytest.approx(expected, abs=0.01)


def test_a_winter_in_fahrenheit_is_judged_with_the_rest_of_its_year(read):
    whole = pd.DataFrame({"date": ISO, "tmax": fahrenheit(HIGH - 5), "tmin": fahrenheit(LOW - 5)})
    record = read(*(table(whole[rows]) for rows in (slice(170), slice(170, 210), slice(210, 400))))
    np.testing.assert_allclose(record.max_c, HIGH - 5, atol=0.01)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"date": ISO, "tmax": HIGH}, "both its highest and its lowest"),
        ({"date": ISO, "tmax": LOW, "tmin": HIGH}, "swapped"),
        ({"date": ISO, "Max Temp (°C)": fahrenheit(HIGH), "tmin": LOW}, "would be in Fahrenheit"),
        ({"date": ISO, "rain": KWH}, "no header row that names"),
        ({"date": ISO, "radiation": KWH}, "no air temperatures"),
        (
            {"station": ["a", "b"] * 200, "date": ISO, "tmax": HIGH, "tmin": LOW},
            "line 3.*one station",
        ),
        ({"date": [*ISO[:-1], ISO[0]], "tmax": HIGH, "tmin": LOW}, "1968-07-01 has two"),
        ({"date": [*ISO[:-1], "soon"], "tmax": HIGH, "tmin": LOW}, "line 401.*not a date"),
        ({"date": ISO, "tmax": ["warm", *HIGH[1:]], "tmin": LOW}, "line 2.*not a number"),
        ({"year": DATES.year, "month": DATES.month, "tmax": HIGH, "tmin": LOW}, "Monthly"),
    ],
)
def test_what_cannot_be_read_is_refused_for_its_cause(read, columns, cause):
    with pytest.raises(ProfileError, match=cause):
        read(table(columns))


def test_decimal_commas_between_commas_are_refused_under_any_header(read):
    rows = (f"{date.year},{date.month},{date.day},25,3,17,4" for date in DATES)
    with pytest.raises(ProfileError, match="line 2: 7 cells under a header of 5"):
        read("\n".join(["year,month,day,tmax,tmin", *rows]))


@pytest.mark.parametrize(
    ("above", "site"),
    [
        ("Latitude: 33.45° S  Longitude: 70.67° W", (-33.45, -70.67)),
        ("Latitude -33.86 south, longitude 151.21 east", (-33.86, 151.21)),
        ("Latitude 51.15 Station 1 Longitude 0.18 Weather", (51.15, 0.18)),
    ],
)
def test_a_site_may_name_its_hemispheres(read, above, site):
    assert read(table({"date": ISO, "tmax": HIGH, "tmin": LOW}, above + "\n")).site == site


def test_the_public_files_are_read_as_pandas_reads_them(data):
    london = pd.read_csv(data / "weather/london-daily-weather-1979-2020.csv")
    record, sound = read_weather([data / "weather/london*"]), london.min_temp <= london.max_temp
    np.testing.assert_array_equal(record.max_c[sound], london.max_temp[sound])
    np.testing.assert_allclose(record.radiation_kwh_per_m2, 0.024 * london.global_radiation)
    sydney = read_weather([data / "weather/sydney*"])
    assert sydney.span == "1859-01-01 to 2018-04-15"
    assert sydney.on(sydney.max_c, np.array(["2013-01-18"], "datetime64[D]")) == 45.8
