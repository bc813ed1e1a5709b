"""Published beside computed values for the four valuation papers, and each example's run time.

Each example runs through `feederworth run` with an empty cache, so its time includes starting
Python and the workers, and drawing the report. Run with `python benchmarks/papers.py [KIND...]`.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pipeline import Run, open_run, read_study
from pipeline.studies.household.cash import HouseholdCash
from pipeline.studies.household.graph import list_purchases, routes
from pipeline.studies.household.savings import given_savings
from pipeline.studies.household.values import with_hindsight
from pipeline.studies.microgrid.strategies import LABELS as MICROGRID_LABELS
from pipeline.studies.microgrid.strategies import solve_strategies
from pipeline.studies.storage_or_line.portfolio import solve_portfolio, split_strategies
from pipeline.studies.storage_or_line.report import LABELS as STORAGE_LABELS
from rov import solve

ROOT = Path(__file__).parents[1]
PUBLISHED = tomllib.loads((ROOT / "benchmarks/published.toml").read_text(encoding="utf-8"))


def example(kind: str, overrides: dict[str, Any] | None = None) -> Any:
    return read_study(ROOT / "examples" / f"{kind}.toml", overrides)


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n")
    for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print("| " + " | ".join(map(str, row)) + " |")


def pair(published: float, computed: float | None, form: str = ",.0f") -> str:
    """A cell of the form `published / computed`."""
    first = "none" if math.isnan(published) else f"{published:,.10g}"
    second = "infeasible" if computed is None else format(computed, form)
    return f"{first} / {second}".replace("-", "−")


def microgrid(run: Run) -> None:
    paper, found = PUBLISHED["microgrid"], []
    for volatility in paper["volatility"]:
        choices = solve_strategies(example("microgrid"), volatility)
        prices = {name: each.threshold for name, each in choices.strategies.items()}
        prices |= {"peak": choices.peak.threshold, "exchanger": choices.exchanger.threshold}
        found.append({name: price and 1e4 * price for name, price in prices.items()})
    labels = {**MICROGRID_LABELS, "peak": "Add peak", "exchanger": "Add exchanger"}
    rows, misses = [], []
    for row in paper["thresholds"]:
        cells = [(p, each[row["key"]]) for p, each in zip(row["values"], found, strict=True)]
        misses += [abs(p - (ours or 0)) for p, ours in cells if not math.isnan(p)]
        label = f"{labels[row['key']]} ({row['symbol']}, Table {row['table']})"
        rows.append([label, *(pair(*cell, ".2f") for cell in cells)])
    header = ["Threshold", *(f"σ = {volatility:.2f}" for volatility in paper["volatility"])]
    table("Thresholds, in 0.0001 $/kWh", header, rows)
    print(f"\nLargest of the {len(misses)} differences: {max(misses) / 1e4:.6f} $/kWh.")
    print(f"Value at σ = 0.30: ${run.summary['option_value']:,.0f}.")


def household(run: Run) -> None:
    paper, summary, study = PUBLISHED["household"], run.summary, example("household")
    ways = ("rigid", "single", "compound")
    rows = [
        [name, *(pair(paper[way][index], summary["systems"][name][way]) for way in ways)]
        for index, name in enumerate(paper["systems"])
    ]
    table("Values, in $", ["System", *map(str.capitalize, ways)], rows)
    print(f"\nStandard error of the whole graph's value: ${summary['option_value_error']:.0f}.")
    print(f"With hindsight: ${summary['hindsight']['value']:,.0f}.")

    plain = example("household", {"choices.bundle_discount": 0})
    cash = HouseholdCash(plain, given_savings(plain)[1])
    undiscounted = with_hindsight(cash, list(routes(list_purchases(plain))))
    names = ["Nothing", *paper["systems"]]
    rules = {
        "Hindsight": summary["hindsight"],
        "Hindsight, no bundle discount": undiscounted,
        "As prices unfold": summary,
    }
    rows = [["Published", *paper["final_percent"]]]
    for label, each in rules.items():
        rows.append([label, *(f"{100 * each['final_states'][name]:.1f}" for name in names)])
    table("Final states, in % of futures", ["Rule", *names], rows)

    rows = []
    for name, values in paper["sensitivity"].items():
        cells = []
        for factor, value in zip((0.75, 1.25), values, strict=True):
            varied = example("household", household_variations(study, factor)[name])
            cash = HouseholdCash(varied, given_savings(varied)[1])
            change = solve(cash.project(list_purchases(varied))).value - summary["option_value"]
            cells.append(pair(value - paper["compound"][-1], change))
        rows.append([name, *cells])
    table("Change in the whole graph's value, in $", ["Input", "At 75%", "At 125%"], rows)


def household_variations(study: Any, factor: float) -> dict[str, dict[str, Any]]:
    trends = {"PV": "pv", "Battery": "battery", "Electricity": "electricity"}
    return {
        **{
            f"{label} drift": {f"{key}.drift": [factor * x for x in getattr(study, key).drift]}
            for label, key in trends.items()
        },
        "Volatilities": {
            f"{key}.volatility": factor * getattr(study, key).volatility for key in trends.values()
        },
        "Savings": {
            f"choices.systems.{index}.saving": factor * system.saving
            for index, system in enumerate(study.choices.systems)
        },
    }


def diesel(run: Run) -> None:
    paper, summary = PUBLISHED["diesel"], run.summary
    rows = [
        [
            f"S{index + 1} {name.lower().replace('pv', 'PV')}",
            *(pair(paper[k][index], each[k] / 1e3) for k in ("standard_npv", "option_value")),
            pair(paper["year_5_percent"][index], 100 * each["last_year_share"]),
        ]
        for index, (name, each) in enumerate({"as given": summary, **summary["scenarios"]}.items())
    ]
    header = ["Scenario", "Standard NPV", "Compound option", "Invest in year 5, %"]
    table("Scenarios, in $1,000", header, rows)
    alone = [pair(paper[k], summary[k] / 1e3) for k in ("defer_only_value", "expansion_only_value")]
    print("\nIn S1, deferral alone: {}; expansion alone: {}.".format(*alone))


def storage(run: Run) -> None:
    paper, summary = PUBLISHED["storage"], run.summary
    parts = ("static", "flexibility", "total")
    rows = [
        [label, *(pair(paper[p][index], summary["strategies"][name][p] / 1e3) for p in parts)]
        for index, (name, label) in enumerate(STORAGE_LABELS.items())
    ]
    table("Strategies, in £1,000", ["Strategy", *map(str.capitalize, parts)], rows)
    print(f"\nStandard error of the best total: £{summary['option_value_error']:,.0f}.")
    print(f"Against AC: voltage within {summary['audit_voltage_error_pu']:.5f} pu, ", end="")
    print(f"losses within {summary['audit_loss_error']:.1%}.")

    swept, names, rows = paper["sensitivity"], ("battery_now", "line_now", "wait"), []
    for index, volatility in enumerate(swept["volatility"]):
        study = example("storage-or-line", {"growth.volatility": volatility})
        found = split_strategies(solve_portfolio(study, run.tables["operating_costs"]))[0]
        cells = (pair(swept[name][index], found[name]["flexibility"] / 1e3) for name in names)
        rows.append([volatility, *cells])
    table("Flexibility, in £1,000", ["Volatility", *map(STORAGE_LABELS.get, names)], rows)


COMPARISONS = {
    "microgrid": microgrid,
    "household": household,
    "diesel-deferral": diesel,
    "storage-or-line": storage,
}


def timed_run(kind: str, folder: Path) -> float:
    command = [sys.executable, "-c", "from pipeline.cli import main; main()", "run"]
    command += [str(ROOT / "examples" / f"{kind}.toml"), "--out", str(folder / "run")]
    environment = os.environ | {"FEEDERWORTH_CACHE": str(folder / "cache")}
    start = time.perf_counter()
    subprocess.run(command, env=environment, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - start


def main() -> None:
    kinds = sys.argv[1:] or list(COMPARISONS)
    if not set(kinds) <= set(COMPARISONS):
        sys.exit(f"The kinds are {', '.join(COMPARISONS)}.")
    print("Cells read published / computed.")
    times = []
    for kind in kinds:
        with tempfile.TemporaryDirectory() as folder:
            times.append([f"`{kind}`", f"{timed_run(kind, Path(folder)):.0f}"])
            print(f"\n## {kind}")
            COMPARISONS[kind](open_run(Path(folder, "run")))
    table(f"Run times on {os.cpu_count()} cores", ["Example", "Seconds"], times)


if __name__ == "__main__":
    main()
