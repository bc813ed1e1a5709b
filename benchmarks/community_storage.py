"""The community-storage study on the public feeder nearest to that of the thesis's chapter 6.

    python benchmarks/community_storage.py [--workers N] [--thesis-pv] [--out DIR]

It needs FEEDERWORTH_DATA. It runs the whole study with an empty cache, and then times the sizing of
one peak-shaving battery against the same linear programme in HiGHS.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import numpy as np

import networks
import profiles
from networks import storage
from pipeline import Run, read_study, run_study

STUDY = """\
kind = "community-storage"

[feeder]
path = '{feeder}'
no_load_voltage_v = 230
strengthen = 3
transformer_kva = 800

[costs]
basis = "equivalent-capacity"

[cluster]
workers = {workers}
"""
THESIS_PV = {
    "households.mean_pv_kw": 1,
    "households.pv_share": 1,
    "storage.most_units": 1,
    "valuation.years": 1,
    "checks.programmes": 1,
}


def print_designs(run: Run) -> None:
    """A row for each number of units, and the valuation."""
    designs, summary = run.tables["designs"], run.summary
    idle = designs.iloc[0]
    print(
        "| Units | Losses, kWh | Saved | Linear against AC | Gap | PV hosted, kW | Rise |", end=""
    )
    print(" Peak unbalance |\n" + "|---" * 8 + "|")
    for row in designs.itertuples():
        print(
            f"| {row.units} | {row.loss_kwh:,.0f} | {1 - row.loss_kwh / idle.loss_kwh:.1%} "
            f"| {row.linear_loss_kwh / row.loss_kwh - 1:+.1%} | {row.gap:.1%} "
            f"| {row.hosting_capacity_kw:,.0f} "
            f"| {row.hosting_capacity_kw / idle.hosting_capacity_kw - 1:.1%} "
            f"| {row.unbalance_sequence:.2%} |"
        )
    means = run.tables["payoffs"].set_index(["quantity", "year"])["mean"]
    sample, last = run.tables["programmes"], run.study.valuation.years
    figures = {
        "Capacity for least losses, kWh": f"{summary['capacity_kwh']:,.0f}",
        "Peak-shaving size today, kWh": f"{means['size_kwh', 1]:,.0f}",
        "Transformer avoided today": f"{means['transformer', 1]:,.0f}",
        "Lines avoided today": f"{means['lines', 1]:,.0f}",
        "Payoff today": f"{means['payoff', 1]:,.0f}",
        f"Mean payoff in year {last}": f"{means['payoff', last]:,.0f}",
        "Option value": f"{summary['option_value']:,.0f} ± {summary['option_value_error']:,.0f}",
        "Bought, by year": ", ".join(f"{share:.0%}" for share in summary["invest_probability"]),
        "Path-years with an infeasible band": f"{summary['infeasible_share']:.1%}",
        "Objective against the full programme": f"{summary['programme_error']:.0e}",
        "Largest error of a payoff read from the grid": (
            f"{abs(sample['grid_payoff'] - sample['payoff']).max():,.0f}"
        ),
        "Voltage against OpenDSS, pu": f"{summary['audit_voltage_error_pu']:.0e}",
        **{f"Seconds: {stage}": f"{each:.0f}" for stage, each in summary["seconds"].items()},
    }
    print("\n| Figure | Value |\n|---|---|")
    print("\n".join(f"| {name} | {value} |" for name, value in figures.items()))


def print_sizing_speed(feeder_path: Path) -> None:
    """One year of the feeder's load, shaved both ways."""
    homes, rng = len(networks.read_feeder(feeder_path).homes), np.random.default_rng(1)
    model = profiles.builtin_households()
    traces = model.sample(model.draw_homes(homes, rng, 5.5), model.spanning_weather(1, rng)[0])
    flow_kw = np.sum(traces.demand_kw - traces.pv_kw / 2, axis=0, dtype=float)
    reach_kw = np.full(len(flow_kw), 1e5)
    problem = storage.Shaving(flow_kw, -reach_kw, reach_kw, 0.01, storage.Cycle())
    print("\n| Sizing one year | Peak, kW | Size, kWh | Seconds | Times bisection's |")
    print("|---" * 5 + "|")
    seconds = []
    for name, solve in (("Bisection", problem.solve), ("HiGHS", problem.solve_in_full)):
        start = time.process_time()
        shave = solve()
        seconds.append(time.process_time() - start)
        print(
            f"| {name} | {shave.peak_kw:.4f} | {shave.size_kwh:.3f} | {seconds[-1]:.3f} "
            f"| {seconds[-1] / seconds[0]:.0f} |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument(
        "--thesis-pv", action="store_true", help="1 kW at every home; one battery, bought today"
    )
    parser.add_argument("--out", type=Path, help="keep the run folder here")
    options = parser.parse_args()
    if "FEEDERWORTH_DATA" not in os.environ:
        parser.error("set FEEDERWORTH_DATA to the folder of public feeders")
    data = Path(os.environ["FEEDERWORTH_DATA"]).resolve()
    feeder = data / "feeders/enwl/network_9/Feeder_5/Master.dss"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text('cache = "cache"\n' + STUDY.format(feeder=feeder, workers=options.workers))
        study = read_study(path, THESIS_PV if options.thesis_pv else {})
        print_designs(run_study(study, options.out or Path(folder, "run")))
    print_sizing_speed(feeder)


if __name__ == "__main__":
    main()
