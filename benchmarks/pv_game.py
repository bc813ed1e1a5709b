"""The PV game on the 39 homes of chapter 7 of Ma's thesis, from an empty cache on two workers.

Run with `python benchmarks/pv_game.py`, with FEEDERWORTH_DATA set. `--cases` plays variations under
equal curtailment instead, to show what the inefficiency depends on. `--seeds` plays several
seeds, to show how far the figures depend on the one draw of customers.
"""

import argparse
import os
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import networks
import profiles
from pipeline import Run, run_study
from pipeline.stages.homes import Today
from pipeline.studies.pv_game.rules import make_rule
from pipeline.studies.pv_game.settings import PvGameStudy
from pipeline.studies.pv_game.year import draw_year

OPENDSS_STEPS = 100
CASES: dict[str, dict[str, dict[str, Any]]] = {
    "231 V, as in the thesis": {"feeder": {"no_load_voltage_v": 231}},
    "Systems of up to 20 kW": {"pv": {"max_kw": 20}},
    "242 V": {"feeder": {"no_load_voltage_v": 242}},
    "242 V, equal shares": {"feeder": {"no_load_voltage_v": 242}, "connection": {"equal": "share"}},
    "No binding limit": {"connection": {"max_voltage_v": 300}},
}


def play(folder: Path, workers: int, changes: dict[str, Any]) -> Run:
    path = Path(os.environ["FEEDERWORTH_DATA"], "feeders/enwl/network_1/Feeder_3/Master.dss")
    feeder = {"path": path, "no_load_voltage_v": 240, "strengthen": 3} | changes.get("feeder", {})
    settings = {
        **changes,
        "feeder": feeder,
        "households": {"timezone": "Australia/Sydney"},
        "cluster": {"workers": workers},
        "cache": folder / "cache",
    }
    return run_study(PvGameStudy.model_validate(settings), folder / "run")


def print_rows(rows: dict[str, dict[str, Any]]) -> None:
    print(
        "| | Total payoff | PV, kW | Curtailed | Inefficiency | PV over the optimum's "
        "| `max_regret` | Kept, near third | Kept, far third | Gini |\n" + "|---" * 10 + "|"
    )
    for name, rule in rows.items():
        played = rule["equilibrium"]
        print(
            f"| {name} | ${played['payoff']:,.0f} | {played['pv_kw']:.0f} "
            f"| {played['curtailed_share']:.1%} | {rule['inefficiency']:.3f} "
            f"| {rule['pv_ratio'] - 1:+.0%} | {rule['max_regret']:.3%} | {played['kept_near']:.0%} "
            f"| {played['kept_far']:.0%} | {played['gini']:.3f} |"
        )


def year_seconds(study: PvGameStudy) -> dict[str, float]:
    """One year of equal curtailment on each engine. OpenDSS's is scaled up from even steps."""
    settings = networks.FeederSettings(**study.feeder.model_dump(exclude={"path"}))
    feeder = networks.read_feeder(study.feeder.path, settings)
    year = draw_year(study, profiles.builtin_households(), Today.of(feeder))
    power = year.power(np.full(year.homes, study.pv.max_kw))
    sharing = make_rule("equal-curtailment", study, feeder, year).sharing
    assert sharing is not None
    seconds = {}
    for name, stride in (("batch", 1), ("opendss", year.steps // OPENDSS_STEPS)):
        solver = replace(
            sharing, engine=networks.make_engine(name, feeder, sharing.engine.inverters)
        )
        part = power.at(np.arange(0, year.steps, stride))
        solver.solve(part)
        start = time.process_time()
        solver.solve(part)
        seconds[name] = (time.process_time() - start) * year.steps / part.steps
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=CASES)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--strengthen", type=float, default=3)
    parser.add_argument("--seeds", type=int, nargs="+")
    arguments = parser.parse_args()
    if arguments.seeds:
        rows = {}
        for seed in arguments.seeds:
            with tempfile.TemporaryDirectory() as folder:
                settings = {"seed": seed, "feeder": {"strengthen": arguments.strengthen}}
                rules = play(Path(folder), arguments.workers, settings).summary["rules"]
            rows |= {f"{name}, seed {seed}": rule for name, rule in rules.items()}
        print_rows({name: rows[name] for name in sorted(rows) if rows[name]["converged"]})
        return
    if arguments.cases is not None:
        rows = {}
        for name in arguments.cases or CASES:
            connection = CASES[name].get("connection", {}) | {"rules": ["equal-curtailment"]}
            with tempfile.TemporaryDirectory() as folder:
                changes = CASES[name] | {"connection": connection}
                rows[name] = dict(play(Path(folder), arguments.workers, changes).summary)
        print_rows(rows)
        return
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        run = play(
            Path(folder), arguments.workers, {"feeder": {"strengthen": arguments.strengthen}}
        )
        seconds = time.perf_counter() - start
        summary, study = run.summary, run.study
    assert isinstance(study, PvGameStudy)
    print_rows(summary["rules"])
    print(f"\nExport limit: {summary['rules']['export-limit']['export_limit_kw']:.2f} kW.")
    print(f"Largest difference from OpenDSS: {summary['audit_voltage_error_pu']:.1e} pu.\n")
    year = year_seconds(study)
    print("| Work | Seconds | Compared with |\n|---|---|---|")
    print(f"| The study, three rules | {seconds:.0f} | |")
    print(
        f"| One year of equal curtailment | {year['batch']:.2f} | {year['opendss']:.0f} on "
        f"OpenDSS: {year['opendss'] / year['batch']:.0f} times as long |"
    )


if __name__ == "__main__":
    main()
