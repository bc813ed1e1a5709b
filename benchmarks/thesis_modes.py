"""What each of the thesis's own methods changes in its study of chapter 5.

    python benchmarks/thesis_modes.py [CASE ...] [--out DIR]

The study is studies/incentive-223.toml, whose files are in FEEDERWORTH_DATA. Work that is in the
cache is reused.
"""

import argparse
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

from pipeline import Run, read_study, run_study

MODES = {
    "independent": {"households.shared_weather": False},
    "imitation": {"training.method": "imitation"},
    "substation": {"costs.overload_cost": "substation-battery"},
}
ALL = {key: value for keys in MODES.values() for key, value in keys.items()}
# Not the rate that the thesis states, but one at which the subsidy's cost falls as it reports.
FASTER = {"uncertainty.battery_price.drift": -0.154}
CASES = {"ours": {}, **MODES, "all": ALL, "faster": FASTER, "all-faster": ALL | FASTER}


def row(name: str, run: Run) -> str:
    summary, years = run.summary, run.tables["years"]
    peak_kva = run.tables["paths"].query("year == 1")["peak_kw"].mean()
    chances = summary["invest_probability"]
    cells = (
        f"{peak_kva:,.0f}",
        *(f"{summary['transformer_relief_kw'][year]:.0f}" for year in (0, 4)),
        f"{summary['line_relief_m'][4]:.0f}",
        *(
            f"{summary[key]:,.0f} ± {summary[key + '_error']:,.0f}"
            for key in ("invest_now_value", "option_value")
        ),
        f"{sum(chances):.0%}" + f", most in year {np.argmax(chances) + 1}" * any(chances),
        f"{years['zero_payoff_share'][4]:.0%}",
    )
    return f"| {name} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--out", type=Path, help="keep the run folders here")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(unknown)}")
    print(
        "| Case | Peak in year 1, kVA | Relief in year 1, kW | In year 5 | Line relief in year 5, m"
        " | Investing now | Option value | Futures that invest | Share that breaks even in year 5 |"
        "\n|---" + "|--:" * 8 + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        study = shutil.copy(Path(__file__).parent / "studies/incentive-223.toml", folder)
        Path(folder, "data").symlink_to(Path(os.environ["FEEDERWORTH_DATA"]).resolve())
        for name in arguments.cases or CASES:
            out = (arguments.out or Path(folder)) / name
            print(row(name, run_study(read_study(study, CASES[name]), out)), flush=True)


if __name__ == "__main__":
    main()
