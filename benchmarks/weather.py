"""Homes that follow the weather, and what they plug in, against real and published figures.

FEEDERWORTH_DATA=... python benchmarks/weather.py [PART...]
"""

import argparse
import os
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

from pfa_scores import ZONE, as_problem, read_ausgrid  # isort: skip (it limits NumPy's threads)

import numpy as np
import pandas as pd
from synthesiser import ALL, part

import hem
import pfa_models
import profiles

FIRST_DAYS = ("2010-07-01", "2011-07-01", "2012-07-01")
REPEATS = 24
read_ausgrid = cache(read_ausgrid)


@cache
def record(city: str) -> profiles.WeatherRecord:
    return profiles.read_weather([Path(os.environ["FEEDERWORTH_DATA"], "weather", f"{city}*")])


def real_year(year: int) -> profiles.Traces:
    """An Ausgrid year, from 0, with each day at its date's place in the synthetic year."""
    real = read_ausgrid()
    time = pd.DatetimeIndex(real.time)
    inside = (time >= FIRST_DAYS[year]) & (time < f"{2011 + year}-07-01")
    steps = np.flatnonzero(inside & ((time.month != 2) | (time.day != 29)))
    steps = steps[np.argsort(time.month[steps], kind="stable")]
    kw = {name: getattr(real, name)[:, steps] for name in ("demand_kw", "pv_kw")}
    return replace(real, time=profiles.SYNTHETIC_TIME, **kw)


def with_metered_sun() -> profiles.WeatherRecord:
    """Sydney's record has no sun, so the real roofs' daily output stands for it."""
    real, weather = read_ausgrid(), record("sydney")
    kwh = by_day(real.pv_kw).sum(axis=1) / 2 / real.pv_size_kw.mean()
    radiation = np.full(len(weather.dates), np.nan)
    radiation[np.searchsorted(weather.dates, real.time[::48])] = kwh
    return replace(weather, radiation_kwh_per_m2=radiation)


def lived(
    model: profiles.HouseholdModel,
    year: int,
    count: int,
    real: profiles.WeatherRecord | None = None,
) -> list[profiles.Traces]:
    """Groups of 40 synthetic homes in that year's real weather."""
    rng = np.random.default_rng(year)
    weathers = [
        model.recorded_weather(real or record("sydney"), FIRST_DAYS[year], rng)
        for _ in range(count)
    ]
    return [model.sample(model.draw_homes(40, rng), weather) for weather in weathers]


def by_day(kw: np.ndarray) -> np.ndarray:
    return kw.mean(axis=0).reshape(-1, 48)


def held_out_years() -> None:
    print("| Year held out | Correlation of daily peaks | Ten highest, kW a home | Real |")
    print("|---|--:|--:|--:|")
    real = read_ausgrid()
    for year, first in enumerate(FIRST_DAYS):
        hidden = (real.time >= np.datetime64(first)) & (
            real.time < np.datetime64(f"{2011 + year}-07")
        )
        kw = {n: np.where(hidden, np.nan, getattr(real, n)) for n in ("demand_kw", "pv_kw")}
        rng = np.random.default_rng(0)
        model = profiles.fit_households(replace(real, **kw), rng, weather=record("sydney"))
        years = lived(model, year, REPEATS)
        expected = np.mean([by_day(one.demand_kw).max(axis=1) for one in years], axis=0)
        peaks = by_day(real_year(year).demand_kw).max(axis=1)
        ours, theirs = (np.sort(kw)[-10:].mean() for kw in (expected, peaks))
        correlation = np.corrcoef(expected, peaks)[0, 1]
        ten = f"{ours:.2f} ({ours / theirs - 1:+.0%})"
        print(f"| {first[:4]}–{year + 11} | {correlation:.2f} | {ten} | {theirs:.2f} |")


def peak_days() -> None:
    """Half of the homes have PV, of 5.5 kW on average, and a battery."""
    model, rng = profiles.builtin_households(), np.random.default_rng(0)
    examples = as_problem(profiles.synthesise(model, 64, rng))
    settings = pfa_models.TrainingSettings()
    pfa = pfa_models.train(examples, hem.Tariff(), hem.BatteryRange(), settings, rng)

    def measure(traces: profiles.Traces, splits: int) -> np.ndarray:
        problem = as_problem(replace(traces, timezone=ZONE))
        battery_kw, found = pfa.schedule(problem).battery_kw, []
        sun = by_day(problem.pv_kw).sum(axis=1) / 2 / problem.pv_size_kw.mean()
        for _ in range(splits):
            equipped = rng.permutation(40)[:20]
            net_kw = problem.demand_kw.sum(axis=0) - problem.pv_kw[equipped].sum(axis=0)
            days_kw = net_kw.reshape(-1, 48)
            top = np.argsort(days_kw.max(axis=1))[-10:]
            relief_kw = (net_kw.max() - (net_kw + battery_kw[equipped].sum(axis=0)).max()) / 20
            hour = days_kw[top].argmax(axis=1).mean() / 2 + 0.25
            found.append([net_kw.max() / 40, hour, sun[top].mean(), relief_kw])
        return np.mean(found, axis=0)

    print("| Homes | Peak, kW a home | Its hour | Sun, kWh a kW | Relief, kW a battery |")
    print("|---|--:|--:|--:|--:|")
    real = [measure(real_year(year), 40) for year in range(3)]
    rows = {"Real, three years": real}
    for name, weather in (("temperatures and sun", with_metered_sun()), ("temperatures", None)):
        years = (one for year in range(3) for one in lived(model, year, REPEATS, weather))
        rows[f"Synthetic, in those years' {name}"] = [measure(one, 4) for one in years]
    years = (profiles.synthesise(model, 40, rng) for _ in range(3 * REPEATS))
    rows["Synthetic, in drawn weather"] = [measure(one, 4) for one in years]
    for name, values in rows.items():
        print(f"| {name} | " + " | ".join(f"{v:.2f}" for v in np.mean(values, axis=0)) + " |")


def spells() -> None:
    """Against the record's last 40 years, which are moved to the model's mean temperature."""
    print("| City | Each year's | Record: median, 1 in 10 | Drawn |\n|---|---|--:|--:|")
    for city in ("sydney", "london"):
        model, rng, real = profiles.builtin_households(city), np.random.default_rng(0), record(city)
        drawn = np.array([model.weather.draw_days(None, rng)[0] for _ in range(1000)])
        days = pd.DataFrame({"max": real.max_c, "min": real.min_c}, real.dates).interpolate()
        years = [year.to_numpy()[:365] for _, year in days.groupby(days.index.year)]
        years = np.array([year for year in years if not np.isnan(year).any() and len(year) == 365])[
            -40:
        ]
        trend = np.polyval(np.polyfit(np.arange(40), years.mean(axis=1), 1), np.arange(40)[:, None])
        years += (drawn.mean(axis=(0, 1)) - trend)[:, None]
        for name, sign, values in (
            ("highest temperature", 1, lambda c: c[..., 0]),
            ("hottest three days' mean", 1, lambda c: _three_days(c.mean(axis=2))),
            ("coldest three days' mean", -1, lambda c: _three_days(c.mean(axis=2))),
        ):
            extremes = ((sign * values(c)).max(axis=1) for c in (years, drawn))
            cells = ["{:.1f}, {:.1f}".format(*sign * np.quantile(e, [0.5, 0.9])) for e in extremes]
            print(f"| {city.title()} | {name} | {' | '.join(cells)} |")


def _three_days(values: np.ndarray) -> np.ndarray:
    return (values[:, 2:] + values[:, 1:-1] + values[:, :-2]) / 3


def london() -> None:
    options = profiles.MeterOptions(timezone="Europe/London", clock="utc", unit="kWh", stamps="end")
    folder = Path(os.environ["FEEDERWORTH_DATA"], "meters", "london")
    real, rng = profiles.read_meters([folder], options).traces, np.random.default_rng(0)
    complete = np.flatnonzero(np.isnan(real.demand_kw).mean(axis=1) < 0.05)
    rows = []
    for _ in range(4):
        halves = np.array_split(rng.permutation(complete), 2)
        groups = [[real.demand_kw[rng.permutation(h)[:55]] for _ in range(100)] for h in halves]
        metered = [np.mean([np.nanmax(_present_mean(kw)) for kw in half]) for half in groups]
        for fitted, own_kw, other_kw in zip(halves, metered, metered[::-1], strict=True):
            model = profiles.fit_households(part(real, fitted, ALL), rng, weather=record("london"))
            homes, peaks = model.draw_homes(55 * 30, rng), []
            for first in range(0, len(homes), 55):
                years = (
                    model.recorded_weather(record("london"), "2013-01-01", rng),
                    model.draw_weather(rng),
                )
                street = homes[first : first + 55]
                peaks.append([by_day(model.sample(street, year).demand_kw).max() for year in years])
            rows.append(np.array([own_kw, *np.mean(peaks, axis=0)]) / other_kw - 1)
    print(
        "| Yearly peak of 55, against the other half's | Mean | Each of 8 halves |\n|---|--:|---|"
    )
    names = (
        "The fitted half itself",
        "Synthetic, in 2013's weather",
        "Synthetic, in drawn weather",
    )
    for name, errors in zip(names, np.transpose(rows), strict=True):
        print(f"| {name} | {errors.mean():+.1%} | {', '.join(f'{e:+.0%}' for e in errors)} |")


def _present_mean(kw: np.ndarray) -> np.ndarray:
    present = (~np.isnan(kw)).sum(axis=0)
    return np.nansum(kw, axis=0) / np.where(present > 0.8 * len(kw), present, np.nan)


def appliances() -> None:
    model, rng = profiles.builtin_households("london"), np.random.default_rng(0)
    slow = profiles.Cars(chargers=[{"kw": 3.7, "share": 1}])
    kinds = {
        "Cars, 7.4 kW, on arrival": profiles.Cars(),
        "Cars, 3.7 kW, on arrival": slow,
        "Cars, 7.4 kW, all on a timer": profiles.Cars(timer_share=1),
        "Heat pumps": profiles.HeatPumps(),
    }
    rows, yields = {name: [] for name in kinds}, []
    for _ in range(40):
        weather = model.draw_weather(rng)
        homes = model.draw_homes(100, rng)
        traces, added = profiles.sample_homes(model, homes, weather, list(kinds.values()))
        yields.append(traces.pv_kw.sum(dtype=float) / 2 / traces.pv_size_kw.sum())
        for name, kw in zip(kinds, added, strict=True):
            day, step = divmod(kw.mean(axis=0).argmax(), 48)
            air_c = weather.temperature_c[day].mean()
            rows[name].append([by_day(kw).max(), step / 2 + 0.25, air_c, kw.mean() * 8760])
    print("| 100 London homes | Peak, kW each (range) | Hour | Air that day, °C | kWh a year |")
    print("|---|--:|--:|--:|--:|")
    for name, values in rows.items():
        peak, hour, air_c, kwh = np.array(values).T
        print(
            f"| {name} | {peak.mean():.2f} ({peak.min():.2f} to {peak.max():.2f}) | "
            f"{np.median(hour):.1f} | {air_c.mean():.1f} | {kwh.mean():,.0f} |"
        )
    print(f"\nPV yields {np.mean(yields):.0f} kWh a kW ({min(yields):.0f} to {max(yields):.0f}).")


def speed() -> None:
    model, rng = profiles.builtin_households(), np.random.default_rng(0)
    homes, everything = (
        model.draw_homes(223, rng),
        [kind() for kind in profiles.APPLIANCES.values()],
    )
    cases = {
        "No weather": (replace(model, weather=None), []),
        "Weather": (model, []),
        "Weather, cars and heat pumps": (model, everything),
    }
    seconds = {name: [] for name in cases}
    for _ in range(6):
        for name, (one, kinds) in cases.items():
            start = time.process_time()
            for weather in one.stratified_weather(6, rng):
                profiles.sample_homes(one, homes, weather, kinds)
            seconds[name].append(time.process_time() - start)
    print("| A draw of 223 homes | Milliseconds a home-year | Ratio |\n|---|--:|--:|")
    for name, times in seconds.items():
        ratio = min(times) / min(seconds["No weather"])
        print(f"| {name} | {1000 * min(times) / 6 / len(homes):.2f} | {ratio:.2f} |")


def main() -> None:
    parts = {f.__name__: f for f in (held_out_years, peak_days, spells, london, appliances, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}")
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        sys.exit(f"No such part: {', '.join(unknown)}")
    for name in chosen:
        parts[name]()
        print(flush=True)


if __name__ == "__main__":
    main()
