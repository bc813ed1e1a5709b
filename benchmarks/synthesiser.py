"""The household synthesiser against the Ausgrid homes: fitted, in parts, and held out.

Run with FEEDERWORTH_DATA set to the folder that holds meters/ausgrid.
"""

import os
import sys
import time
from dataclasses import replace
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402
from numpy.typing import NDArray  # noqa: E402

from profiles import (  # noqa: E402
    HouseholdComparison,
    HouseholdModel,
    MeterOptions,
    Traces,
    WeatherRecord,
    builtin_households,
    compare_households,
    fit_households,
    read_meters,
    read_weather,
    synthesise,
)

YEAR = 17_520
SPLITS = 6
ALL = slice(None)


def part(traces: Traces, homes: NDArray | slice = ALL, steps: slice = ALL) -> Traces:
    return replace(
        traces,
        homes=tuple(np.array(traces.homes)[homes]),
        time=traces.time[steps],
        demand_kw=traces.demand_kw[homes, steps],
        pv_kw=traces.pv_kw[homes, steps],
        pv_size_kw=traces.pv_size_kw[homes],
    )


def with_pv_of(traces: Traces, mean_kw: float) -> Traces:
    factor = mean_kw / traces.pv_size_kw.mean()
    return replace(traces, pv_kw=traces.pv_kw * factor, pv_size_kw=traces.pv_size_kw * factor)


def fit(traces: Traces, weather: WeatherRecord | None = None) -> HouseholdModel:
    return fit_households(traces, np.random.default_rng(0), weather=weather)


def compare(model: HouseholdModel, real: Traces | None, years: int = 12) -> HouseholdComparison:
    """On random numbers other than those that calibrated the model."""
    return compare_households(model, real, np.random.default_rng(1), years)


def show_errors(results: dict[str, HouseholdComparison]) -> None:
    labels = [row.label for row in next(iter(results.values())).rows]
    print("| Fitted to | " + " | ".join(labels) + " |\n|---|" + "--:|" * len(labels))
    for name, comparison in results.items():
        cells = {r.label: f"{r.error:+.1%}{'' if r.met else ' MISSED'}" for r in comparison.rows}
        print(f"| {name} | " + " | ".join(cells.get(label, "") for label in labels) + " |")


def show_parts(real: Traces, model: HouseholdModel) -> bool:
    order = np.random.default_rng(0).permutation(len(real.homes))
    years = [slice(year * YEAR, (year + 1) * YEAR) for year in range(3)]
    net_kw = real.demand_kw - real.pv_kw
    net = replace(real, demand_kw=np.maximum(net_kw, 0), pv_kw=np.maximum(-net_kw, 0))
    no_pv = replace(real, pv_kw=real.pv_kw * np.nan, pv_size_kw=real.pv_size_kw * np.nan)
    parts = {f"Year {n + 1}": part(real, ALL, year) for n, year in enumerate(years)}
    parts |= {f"{homes} homes": part(real, order[:homes]) for homes in (20, 10, 5)}
    parts["3 homes, year 1"] = part(real, order[:3], years[0])
    parts["1 home, year 3"] = part(real, order[:1], years[2])
    parts["Net meters"] = net
    parts["No PV, year 2"] = part(no_pv, ALL, years[1])
    results = {name: compare(fit(traces), traces, 16) for name, traces in parts.items()}
    results["All, with weather, and PV scaled to 5.5 kW"] = compare(model, with_pv_of(real, 5.5))
    show_errors(results)
    return all(row.met for comparison in results.values() for row in comparison.rows)


def show_short_records(real: Traces) -> None:
    """What is lost by borrowing seasons. Days count from 1 July 2010."""
    results = {}
    for name, first, days in (("July to January", 0, 215), ("March to November", 243, 275)):
        short, whole = (part(real, ALL, slice(first * 48, (first + n) * 48)) for n in (days, 365))
        model = fit(short)
        results[f"{name}, against itself"] = compare(model, short)
        results[f"{name}, against the whole year"] = compare(model, whole)
    show_errors(results)


def same_to_rounding(one: HouseholdModel, other: HouseholdModel) -> bool:
    """Whether every statistic agrees to 0.5%, on the same random numbers.

    Processors round differently, and the least change sends a Markov chain down another path. So
    two fits' traces cannot be compared step by step.
    """
    rows = (compare(model, None).rows for model in (one, other))
    return all(abs(a.synthetic / b.synthetic - 1) < 0.005 for a, b in zip(*rows, strict=True))


def show_held_out(real: Traces) -> None:
    """Fit to half of the homes and compare with the rest, both ways round, on several splits."""
    rng = np.random.default_rng(0)
    synthetic, between_halves = [], []
    for _ in range(SPLITS):
        # Equal mean PV sizes, as in a study, so that the reverse flows are comparable.
        halves = np.array_split(rng.permutation(len(real.homes)), 2)
        groups = [with_pv_of(part(real, half), 5.5) for half in halves]
        rows = [compare(fit(groups[1 - n]), groups[n], 9).rows for n in (0, 1)]
        for held_out, fitted in (rows, rows[::-1]):
            synthetic.append([row.error for row in held_out])
            pairs = zip(fitted, held_out, strict=True)
            between_halves.append([one.real / other.real - 1 for one, other in pairs])
    print(
        "| Statistic | Synthetic against held out: mean (10th to 90th percentile) "
        "| Fitted real homes against held out |\n|---|--:|--:|"
    )
    for number, row in enumerate(rows[0]):
        cells = []
        for errors in (np.array(synthetic)[:, number], np.array(between_halves)[:, number]):
            low, high = np.quantile(errors, [0.1, 0.9])
            cells.append(f"{errors.mean():+.1%} ({low:+.1%} to {high:+.1%})")
        print(f"| {row.label} | " + " | ".join(cells) + " |")


def show_speed(real: Traces, model: HouseholdModel) -> HouseholdModel:
    """Returns the model that was fitted."""
    rng = np.random.default_rng(0)
    marks = [time.process_time()]
    refitted = fit(real, read_weather([Path(os.environ["FEEDERWORTH_DATA"], "weather", "sydney*")]))
    marks.append(time.process_time())
    homes = model.draw_homes(500, rng, mean_pv_kw=5.5)
    for weather in model.spanning_weather(6, rng):
        model.sample(homes, weather)
    marks.append(time.process_time())
    for _ in range(12):
        rng.standard_normal((500, YEAR), np.float32)
    marks.append(time.process_time())
    fitting, sampling, noise = np.diff(marks)
    print("| Work | Seconds |\n|---|--:|")
    print(f"| Fit 40 homes × 3 years, with weather | {fitting:.1f} |")
    print(f"| Sample 3,000 home-years | {sampling:.1f} |")
    print(f"| As many normal random numbers from NumPy | {noise:.1f} ({sampling / noise:.1f}×) |")
    return refitted


def main() -> int:
    folder = os.environ.get("FEEDERWORTH_DATA")
    if not folder:
        sys.exit("Set FEEDERWORTH_DATA to the folder of public feeders and meter files.")
    options = MeterOptions(timezone="Australia/Sydney")
    real = read_meters([Path(folder, "meters", "ausgrid")], options).traces
    model = builtin_households()
    synthesise(model, 1, np.random.default_rng(0))  # compiles, so that timings leave it out

    print("## The built-in model against the homes that it was fitted to\n")
    whole = compare(model, real, 60)
    print(whole.describe())
    print("\n## London's, against its own\n")
    print(compare(builtin_households("london"), None).describe())
    print("\n## Models of parts of the data, each against its own part\n")
    parts_met = show_parts(real, model)
    print("\n## Models of less than a year\n")
    show_short_records(real)
    print("\n## Held-out homes\n")
    show_held_out(real)
    print("\n## Speed\n")
    current = same_to_rounding(model, show_speed(real, model))
    print(f"\nThe built-in model is {'' if current else 'NOT '}what this code fits to these homes.")
    return 0 if current and parts_met and all(row.met for row in whole.rows) else 1


if __name__ == "__main__":
    sys.exit(main())
