"""The DP against HiGHS, and the PFA against one OpenDSS feeder-year, in CPU seconds on one core.

FEEDERWORTH_DATA=... python benchmarks/policy_speed.py
"""

import os
import sys
import time
from pathlib import Path

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

import highspy  # noqa: E402
import numpy as np  # noqa: E402
from opendss_year import opendss_year_seconds  # noqa: E402
from pfa_scores import ausgrid_year, read_ausgrid  # noqa: E402
from scipy import sparse  # noqa: E402

import hem  # noqa: E402
import networks  # noqa: E402
import pfa_models  # noqa: E402

FEEDER = "feeders/enwl/network_17/Feeder_6/Master.dss"
HOMES = 5
POOL, BATCH = 3000, 250
BILL_GAP = 0.005


def highs(problem: hem.Problem) -> tuple[float, float]:
    """One home's lowest bill, and the seconds that solving took, leaving out the set-up."""
    prices, battery, net_kw = problem.prices, problem.batteries, problem.net_kw[0]
    steps, hours, efficiency = len(net_kw), prices.step_hours, battery.efficiency[0]
    one, none = sparse.eye(steps), np.zeros(steps)
    gain, loss = hours * efficiency * one, hours / efficiency * one
    # The columns: charge, discharge, import, export, and energy above the minimum.
    rows = sparse.bmat(
        [[-one, one, one, -one, None], [-gain, loss, None, None, one - sparse.eye(steps, k=-1)]],
        format="csr",
    )
    power_kw, sides = battery.power_kw[0], np.concatenate([net_kw, none])
    most = np.repeat([power_kw, power_kw, np.inf, np.inf, battery.usable_kwh[0]], steps)
    cost = hours * np.concatenate([none, none, prices.import_price, -prices.export_price, none])
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("threads", 1)
    solver.addVars(len(most), np.zeros_like(most), most)
    solver.changeColsCost(len(cost), np.arange(len(cost)), cost)
    solver.addRows(len(sides), sides, sides, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    start = time.process_time()
    solver.run()
    seconds = time.process_time() - start
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue(), seconds


def seconds_for(policy: hem.Policy, problem: hem.Problem, repeats: int) -> float:
    """The time for all the repeats, after a first call that compiles."""
    policy.schedule(problem)
    start = time.process_time()
    for _ in range(repeats):
        policy.schedule(problem)
    return time.process_time() - start


def show_dp(year: hem.Problem) -> bool:
    """Print the times, and say whether the bills agree with HiGHS's."""
    homes = [year.select([home]) for home in range(HOMES)]
    lowest, seconds = np.array([highs(home) for home in homes]).T
    few = year.select(slice(HOMES))
    saving = hem.bill(few.net_kw, few.prices) - lowest
    print("| One home-year | Milliseconds | Times HiGHS | Bill's gap, of the saving |")
    print(f"|---|--:|--:|--:|\n| HiGHS | {1e3 * seconds.mean():,.0f} | 1 | |")
    agrees = True
    for tie_break in ("greedy", "flat"):
        policy = hem.DynamicProgramme(tie_break)
        each = np.mean([seconds_for(policy, home, 20) / 20 for home in homes])
        bills = hem.bill(few.net_kw + policy.schedule(few).battery_kw, few.prices)
        ratio, gap = seconds.mean() / each, np.abs((bills - lowest) / saving).max()
        print(f"| DP, `{tie_break}` | {1e3 * each:.2f} | {ratio:,.0f} | {gap:.0e} |")
        agrees &= gap <= BILL_GAP
    return agrees


def show_pfa(year: hem.Problem, data: Path) -> None:
    # The time to schedule does not depend on how well the weights were trained.
    settings, rng = pfa_models.TrainingSettings(effort=0.02), np.random.default_rng(0)
    pfa = pfa_models.train(year, hem.Tariff(), hem.BatteryRange(), settings, rng)
    seconds = seconds_for(pfa, year.select(np.arange(BATCH) % len(year.batteries)), POOL // BATCH)
    feeder = networks.read_feeder(data / FEEDER)
    peer = opendss_year_seconds(feeder)
    print("| Work | Seconds | Share of OpenDSS |\n|---|--:|--:|")
    print(f"| OpenDSS, a year of the {len(feeder.homes)}-home feeder | {peer:.1f} | 1 |")
    print(f"| PFA, {POOL:,} home-years | {seconds:.1f} | {seconds / peer:.2f} |")


def main() -> int:
    year = ausgrid_year(read_ausgrid(), [2])
    agrees = show_dp(year)
    print()
    show_pfa(year, Path(os.environ["FEEDERWORTH_DATA"]))
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main())
