"""Run one main study on many seeds, and set the spread of its answers beside its stated errors.

    python benchmarks/seeds.py [STUDY] [--seeds 20] [--vary fitting_seed] [--out DIR]

The study is the demo unless one is named. Work that is in the cache is reused.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

import pandas as pd

from pipeline import read_study
from pipeline.cli.studies import DEMO_STUDY
from pipeline.running.run import open_runner, run_on


def answers(study: Path, key: str, seeds: int, out: Path) -> pd.DataFrame:
    """A row for each seed."""
    rows = []
    with open_runner(read_study(study)) as runner:
        for seed in range(1, seeds + 1):
            summary = run_on(runner, read_study(study, {key: seed}), out / f"{seed}").summary
            decision = summary["decision"]
            best = decision["strategies"]["flexible"]
            rows.append(
                {
                    "expected_cost": best["expected_cost"],
                    "expected_cost_error": best["error"],
                    "option_value": summary["option_value"],
                    "option_value_error": summary["option_value_error"],
                    "waiting_value": decision["waiting_value"],
                    "waiting_value_error": decision["waiting_value_error"],
                    "over_predicted": best["expected_cost"] / decision["predicted_cost"] - 1,
                    "action": decision["works"] or "wait",
                    "firm": decision["firm"],
                }
            )
            print(f"{key} {seed}: {rows[-1]}", flush=True)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", type=Path, default=DEMO_STUDY)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--vary", choices=("seed", "fitting_seed"), default="seed")
    parser.add_argument("--out", type=Path, help="keep the run folders here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        out = arguments.out or Path(folder)
        runs = answers(arguments.study, arguments.vary, arguments.seeds, out)
    print("\n| | Mean | Standard deviation | Stated error | Spread over error |")
    print("|---|--:|--:|--:|--:|")
    for name in ("expected_cost", "waiting_value", "option_value"):
        mean, spread = runs[name].mean(), runs[name].std()
        stated = (runs[f"{name}_error"] ** 2).mean() ** 0.5
        if not stated:
            continue
        cells = f"{mean:,.0f} | {spread:,.0f} ({spread / abs(mean):.1%}) | {stated:,.0f}"
        print(f"| {name.replace('_', ' ').capitalize()} | {cells} | {spread / stated:.2f} |")
    least, most = runs["over_predicted"].agg(["min", "max"])
    print(f"Scored costs are {least:+.1%} to {most:+.1%} from the fitted ones")
    for (action, firm), count in Counter(zip(runs["action"], runs["firm"], strict=True)).items():
        print(f"{count} say {action}, {'firm' if firm else 'not firm'}")


if __name__ == "__main__":
    main()
