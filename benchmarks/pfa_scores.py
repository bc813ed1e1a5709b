"""The PFA on Ausgrid homes and a year that it never saw.

    FEEDERWORTH_DATA=... python benchmarks/pfa_scores.py [--seed S] [CASE...]

The seed splits the 40 homes in two, and seeds the training. Each case trains once, and the default
one is then carried over to other tariffs and batteries.
"""

import argparse
import os
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import numpy as np  # noqa: E402

import hem  # noqa: E402
import pfa_models  # noqa: E402
import profiles  # noqa: E402

ZONE = "Australia/Sydney"
YEAR = 17_520
MEAN_PV_KW = 5.5
CASES = ("default", "outlook", "imitation", "small", "synthetic")


def tariff(
    import_price: float, export_price: float, *periods: tuple[int, int, float]
) -> hem.Tariff:
    hours = [{"from": f"{a}:00", "to": f"{b}:00", "import_price": price} for a, b, price in periods]
    return hem.Tariff(import_price=import_price, export_price=export_price, periods=hours)


def one_size(capacity_kwh: float, power_kw: float, **more: float) -> hem.BatteryRange:
    size = hem.BatterySize(up_to_pv_kw=100, capacity_kwh=capacity_kwh, power_kw=power_kw)
    return hem.BatteryRange(sizes=[size], **more)


OTHER_TARIFFS = {
    "Other prices: 22, 30 and 48c; export 5c": tariff(0.22, 0.05, (7, 22, 0.3), (14, 20, 0.48)),
    "Other hours: 20c, and 50c from 16:00 to 21:00": tariff(0.2, 0.06, (16, 21, 0.5)),
    "Two peaks: 18c, and 45c at 6–9 and 17–21": tariff(0.18, 0.06, (6, 9, 0.45), (17, 21, 0.45)),
    "A cheap night: 32c, and 8c until 6:00": tariff(0.32, 0.05, (0, 6, 0.08)),
    "No export price": hem.Tariff(export_price=0),
}
OTHER_BATTERIES = {
    "5 kWh at 2.5 kW": one_size(5, 2.5),
    "13.5 kWh at 5 kW, 92% efficient, all usable": one_size(13.5, 5, efficiency=0.92, min_charge=0),
    "20 kWh at 10 kW": one_size(20, 10),
}


def read_ausgrid() -> profiles.Traces:
    folder = os.environ.get("FEEDERWORTH_DATA")
    if not folder:
        sys.exit("Set FEEDERWORTH_DATA to the folder of public feeders and meter files.")
    options = profiles.MeterOptions(timezone=ZONE)
    return profiles.read_traces([Path(folder, "meters", "ausgrid")], options).traces


def as_problem(traces: profiles.Traces, mean_pv_kw: float | None = MEAN_PV_KW) -> hem.Problem:
    factor = mean_pv_kw / traces.pv_size_kw.mean() if mean_pv_kw else 1
    size_kw = factor * traces.pv_size_kw
    batteries, prices = hem.BatteryRange().for_pv(size_kw), hem.Tariff().prices(traces.time, ZONE)
    return hem.Problem(traces.demand_kw, factor * traces.pv_kw, size_kw, batteries, prices)


def ausgrid_year(
    traces: profiles.Traces, years: Sequence[int], mean_pv_kw: float | None = MEAN_PV_KW
) -> hem.Problem:
    """A run of years, counted from 0."""
    steps = slice(years[0] * YEAR, (years[-1] + 1) * YEAR)
    return as_problem(traces, mean_pv_kw).select(steps=steps)


def training_homes(case: str, real: profiles.Traces, seen: np.ndarray, seed: int) -> hem.Problem:
    if case == "small":
        return ausgrid_year(real, [1]).select(seen[:3])
    if case != "synthetic":
        return ausgrid_year(real, [0, 1]).select(seen)
    rng, steps = np.random.default_rng(seed), slice(2 * YEAR)
    known = profiles.Traces(
        tuple(map(str, seen)),
        real.time[steps],
        real.demand_kw[seen, steps],
        real.pv_kw[seen, steps],
        real.pv_size_kw[seen],
        ZONE,
    )
    return as_problem(profiles.synthesise(profiles.fit_households(known, rng), 64, rng))


def show(name: str, test: str, scores: pfa_models.Scores) -> None:
    """Print a row. `evaluate` has already refused any step outside a battery's limits."""
    peaks = (row.import_peak_kw for row in (scores.no_battery, scores.dp, scores.policy))
    cells = (
        name,
        test,
        f"{scores.saving_share:.1%}",
        f"{scores.self_consumption.saving / scores.dp.saving:.1%}",
        f"{scores.export_cut_share:.0%}",
        " / ".join(f"{kw:.2f}" for kw in peaks),
    )
    print(f"| {' | '.join(cells)} |", flush=True)


def show_reuse(pfa: pfa_models.Pfa, seen: hem.Problem, test: hem.Problem, seconds: float) -> None:
    """Reuse is decided, and any tuning done, on the homes and years that trained it."""
    uses = {name: (one, hem.BatteryRange()) for name, one in OTHER_TARIFFS.items()}
    uses |= {name: (hem.Tariff(), one) for name, one in OTHER_BATTERIES.items()}
    for name, (prices, sizes) in uses.items():
        ours, theirs = (
            replace(
                p, prices=prices.prices(p.prices.time, ZONE), batteries=sizes.for_pv(p.pv_size_kw)
            )
            for p in (seen, test)
        )
        start, rng = time.process_time(), np.random.default_rng(0)
        reused = pfa_models.reuse(pfa, ours, prices, sizes, pfa_models.TrainingSettings(), rng)
        done = "Tuned" if "was tuned" in reused.trial.account else "As it is"
        share = (time.process_time() - start) / seconds
        show(
            name, f"{done}, in {share:.0%} of training's time", pfa_models.evaluate(reused, theirs)
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    real = read_ausgrid()
    seen, unseen = np.split(np.random.default_rng(arguments.seed).permutation(len(real.homes)), 2)
    tests = {
        "Year 3": ausgrid_year(real, [2]).select(unseen),
        "Year 3, PV as metered": ausgrid_year(real, [2], None).select(unseen),
        "Year 2": ausgrid_year(real, [1]).select(unseen),
    }
    print(
        "| Case | Unseen homes in | Saving | Self-consumption's | Export-peak cut "
        "| Import peak, kW: none / DP / PFA |\n|---|---|--:|--:|--:|--:|"
    )
    rough, given = pfa_models.TrainingSettings(effort=0.001), (hem.Tariff(), hem.BatteryRange())
    pfa_models.train(tests["Year 2"], *given, rough, np.random.default_rng(0))  # compiles
    seconds = []
    for case in arguments.cases or CASES:
        problem, start = training_homes(case, real, seen, arguments.seed), time.process_time()
        settings = pfa_models.TrainingSettings(
            outlook_error=0.2 if case == "outlook" else None,
            method="imitation" if case == "imitation" else "bill",
        )
        pfa = pfa_models.train(problem, *given, settings, np.random.default_rng(arguments.seed))
        seconds.append(time.process_time() - start)
        for name, test in tests.items():
            show(f"`{case}`", name, pfa_models.evaluate(pfa, test))
        if case == "default":
            show_reuse(pfa, problem, tests["Year 3"], seconds[-1])
    print(f"\nTraining took a median of {np.median(seconds):.0f} CPU seconds.")


if __name__ == "__main__":
    main()
