"""A year's operating cost by load level, with and without each asset."""

import math

import numpy as np
import pandas as pd

from dask_config import Runner, Task
from networks.radial import LinearOpf, OperatingDay, RadialFeeder, ac_solution
from pipeline.arrays import Floats
from pipeline.studies.storage_or_line.network import Network
from pipeline.studies.storage_or_line.settings import StorageOrLineStudy

NEITHER, BATTERY, LINE, BOTH = STATES = ("neither", "battery", "line", "both")
PARTS = ("supply", "losses", "shedding", "congestion")

_AUDITED_LEVELS = 3


def load_levels(study: StorageOrLineStudy) -> Floats:
    """From year 1's load to the most that capped growth can reach, whatever the paths."""
    valuation = study.valuation
    steps = (valuation.years - 1) * math.log1p(study.growth.cap) / math.log1p(valuation.load_step)
    return (1 + valuation.load_step) ** np.arange(math.ceil(steps) + 1)


def tabulate(
    study: StorageOrLineStudy, network: Network, runner: Runner
) -> tuple[pd.DataFrame, ...]:
    """Solve every day, level and state.

    Returns:
        Yearly costs, with a row for each state and level; and the check against an AC power flow,
        with a row for each hour checked.
    """
    levels = load_levels(study)
    tasks = [
        Task(operate, network.feeder, day, levels, network.reinforced_kva, has_storage)
        for day in network.days
        for has_storage in (False, True)
    ]
    results = list(runner.run("optimal power flow", tasks))
    shape = (len(network.days), 2, 2, len(levels), len(PARTS))
    daily = np.reshape([result["costs"] for result in results], shape)
    days = np.array([day.days for day in study.profiles.days])
    yearly = np.einsum("d,dslkp->lskp", days, daily)  # line before storage: the order of STATES
    index = pd.MultiIndex.from_product([STATES, levels], names=["state", "level"])
    costs = pd.DataFrame(yearly.reshape(-1, len(PARTS)), index, PARTS).reset_index()
    costs["total"] = costs[list(PARTS)].sum(axis=1)

    cases = {
        name: np.concatenate([result[name] for result in results])
        for name in ("level", "hour", "demand_kva", "voltage_pu", "loss_kw")
    }
    ac_pu, ac_kw = ac_solution(network.feeder, cases["demand_kva"])
    audit = {
        "day": np.repeat([day.name for day in study.profiles.days], len(ac_kw) // len(days)),
        "level": cases["level"],
        "hour": cases["hour"],
        "voltage_error_pu": np.abs(cases["voltage_pu"] - ac_pu).max(axis=1),
        "loss_kw": cases["loss_kw"],
        "ac_loss_kw": ac_kw,
    }
    return costs, pd.DataFrame(audit)


def operate(
    feeder: RadialFeeder,
    day: OperatingDay,
    levels: Floats,
    reinforced_kva: Floats,
    has_storage: bool,
) -> dict[str, np.ndarray]:
    """One day's `costs`, shape (without or with the line, level, part), and some hours to audit.

    Those are the hours of highest and of lowest import, at the first, middle and last levels.
    """
    programme = LinearOpf(feeder, day, levels[-1])
    costs = np.empty((2, len(levels), len(PARTS)))
    audited = np.linspace(0, len(levels) - 1, _AUDITED_LEVELS).round()
    cases = []
    for index, level in enumerate(levels):
        before = programme.solve(level, has_storage)
        is_binding = before.flow_kva.max(axis=0) > feeder.rating_kva * (1 - 1e-6)
        can_gain = (is_binding & (reinforced_kva > feeder.rating_kva)).any()
        after = programme.solve(level, has_storage, reinforced_kva) if can_gain else before
        costs[:, index] = [[each.costs[part] for part in PARTS] for each in (before, after)]
        if index in audited:
            cases += [
                (level, hour, after.demand_kva[hour], after.voltage_pu[hour], after.loss_kw[hour])
                for hour in (after.import_kw.argmax(), after.import_kw.argmin())
            ]
    names = ("level", "hour", "demand_kva", "voltage_pu", "loss_kw")
    columns = zip(names, zip(*cases, strict=True), strict=True)
    return {"costs": costs, **{name: np.array(values) for name, values in columns}}
