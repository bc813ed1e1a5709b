"""Compare the peaks from candidate steps with those from whole years, and time both.

FEEDERWORTH_DATA=... python benchmarks/screening.py [PATTERN]

PATTERN keeps the rows whose feeder's path holds it.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from pathlib import Path

import numpy as np

import hem
import profiles
from networks import (
    FeederSettings,
    InverterSettings,
    Placement,
    Pool,
    make_engine,
    read_feeder,
    yearly_peaks,
)

POOL_HOMES, DEMAND_LEVELS = 500, (0.75, 1.0, 4 / 3, 16 / 9)
CONTROLS = {
    "none": InverterSettings(),
    "1.5 kW limit": InverterSettings(export_limit_kw=1.5),
    "Volt/Var, Volt/Watt": InverterSettings(volt_var=True, volt_watt=True),
}
SETTINGS = {
    "enwl/network_17/Feeder_6/Master.dss": FeederSettings(
        no_load_voltage_v=230, strengthen=3, line_rating_a=400, transformer_kva=800
    )
}
# The feeder, the control, the batteries' policy, the placements, and those also solved whole.
ROWS = [
    ("enwl/network_17/Feeder_6/Master.dss", "none", "flat", 20, 10),
    ("enwl/network_17/Feeder_6/Master.dss", "none", "greedy", 20, 5),
    ("enwl/network_17/Feeder_6/Master.dss", "Volt/Var, Volt/Watt", "flat", 20, 5),
    ("cre21/Master.txt", "none", "flat", 5, 2),
    ("cre21/Master.txt", "Volt/Var, Volt/Watt", "flat", 1, 1),
    ("enwl/network_9/Feeder_5/Master.dss", "none", "flat", 20, 10),
    ("enwl/network_9/Feeder_5/Master.dss", "Volt/Var, Volt/Watt", "flat", 10, 5),
    ("ieee/LVTestCase/Master.dss", "1.5 kW limit", "flat", 20, 10),
    ("ieee/LVTestCase/Master.dss", "Volt/Var, Volt/Watt", "flat", 20, 10),
    ("four-wire/network N/Master.dss", "none", "greedy", 10, 5),
]


def make_pool(tie_break: hem.TieBreak) -> Pool:
    """The built-in households in a hot year, with batteries under the dynamic programme."""
    rng, model = np.random.default_rng(1), profiles.builtin_households()
    homes, weather = model.draw_homes(POOL_HOMES, rng, 5.5), model.spanning_weather(6, rng)[4]
    traces = model.sample(homes, weather)
    batteries = hem.BatteryRange().for_pv(traces.pv_size_kw)
    prices = hem.Tariff().prices(traces.time, "Australia/Sydney")
    battery_kw = np.empty((len(DEMAND_LEVELS), *traces.pv_kw.shape), np.float32)
    for row, level in enumerate(DEMAND_LEVELS):
        demand_kw = level * traces.demand_kw
        problem = hem.Problem(demand_kw, traces.pv_kw, traces.pv_size_kw, batteries, prices)
        battery_kw[row] = hem.DynamicProgramme(tie_break).schedule(problem).battery_kw
    return Pool(
        traces.demand_kw, traces.pv_kw, traces.pv_size_kw, battery_kw, np.array(DEMAND_LEVELS)
    )


def make_placements(homes: int, count: int) -> list[Placement]:
    """Years of the main study's default futures: no batteries, then a case for each cohort."""
    rng, placements = np.random.default_rng(0), []
    for year in np.resize([1, 8, 4, 9, 0, 6, 3, 7, 2, 5], count):
        demand = np.exp(rng.normal(0.021 * year, 0.034 * np.sqrt(year)))
        trend = 0.5 * np.exp(np.append(0, np.cumsum(rng.normal(0.051, 0.049, year))))
        has_pv = (
            rng.permutation(homes) < homes * np.append(0, np.maximum.accumulate(trend))[:, None]
        )
        trace = rng.permutation(np.resize(rng.permutation(POOL_HOMES), homes))
        placements.append(Placement(trace, demand, has_pv[-1], has_pv))
    return placements


def largest_error(found: np.ndarray, true: np.ndarray) -> str:
    """The worst difference, as a share of the true value."""
    return f"{(np.abs(found[: len(true)] - true) / np.maximum(true, 1e-9)).max():.2%}"


def main(pattern: str = "") -> None:
    """Print a row for each feeder and control."""
    folder = Path(os.environ["FEEDERWORTH_DATA"]) / "feeders"
    rows = [row for row in ROWS if pattern in row[0]]
    pools = {tie_break: make_pool(tie_break) for tie_break in {row[2] for row in rows}}
    print(
        "| Homes | Inverters | Batteries | Cases | Peak error | Length error | Unsolved found "
        "| Curtailment error | Steps a case | ms a case | Whole year, ms |\n" + "|---" * 11 + "|"
    )
    for path, control, tie_break, count, checked in rows:
        feeder, pool = read_feeder(folder / path, SETTINGS.get(path)), pools[tie_break]
        engine = make_engine("batch", feeder, CONTROLS[control])
        placements = make_placements(len(feeder.homes), count)
        yearly_peaks(engine, pool, placements[:1])  # sets up the feeder and the pool
        start = time.process_time()
        screened = yearly_peaks(engine, pool, placements)
        middle = time.process_time()
        whole = yearly_peaks(engine, pool, placements[:checked], whole_years=True)
        cases, end = len(whole.peak_step), time.process_time()
        sampled_kwh, true_kwh = screened.curtailed_kwh[:cases].sum(), whole.curtailed_kwh.sum()
        cells = [
            f"{len(feeder.homes):,}",
            control,
            tie_break,
            cases,
            largest_error(screened.transformer_kva, whole.transformer_kva),
            largest_error(screened.overloaded_length_m, whole.overloaded_length_m),
            f"{screened.unsolved_steps[:cases].sum()} / {whole.unsolved_steps.sum()}",
            f"{sampled_kwh / true_kwh - 1:+.0%}" if true_kwh > cases else "",
            f"{screened.solved_steps.mean():.0f}",
            f"{1000 * (middle - start) / len(screened.peak_step):.1f}",
            f"{1000 * (end - middle) / cases:,.0f}",
        ]
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
