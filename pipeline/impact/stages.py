"""The impact study from end to end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import hem
import networks
import profiles
from dask_config import Shared, Task
from networks.metrics.year import LIMITS
from pipeline.checks import household_tables
from pipeline.errors import StudyError
from pipeline.impact.cases import measure_run, place
from pipeline.impact.hosting import ANY_LIMIT, failure_column, hosting_capacity
from pipeline.impact.settings import ImpactStudy
from pipeline.inputs import shared_engine, study_feeder, study_households
from pipeline.inspection import FeederYear, inspect
from pipeline.outcome import Outcome, Plan
from pipeline.policies import equip, policy_files, policy_scores, study_policy
from pipeline.pool import STEPS_A_YEAR, HomePool, schedule_pool, synthesise_pool, weather_years
from pipeline.settlement import settle
from pipeline.sizing import plan_work
from pipeline.workspace import Workspace

_MOST_FEEDER_YEARS = 2_000_000


@dataclass(frozen=True)
class _Fleet:
    """The pool under one policy. `bills` has shape (weather year, 3, home)."""

    policy: hem.Policy
    pools: Sequence[Shared]
    bills: np.ndarray


def run(study: ImpactStudy, workspace: Workspace) -> Outcome:
    """Every run at every share of PV and of batteries, under each policy."""
    feeder = study_feeder(study.feeder, workspace)
    engine = shared_engine(study.power_flow.engine, feeder, study.inverters)
    model = study_households(study.households, study.seed, workspace)
    pool = synthesise_pool(model, study.households, study.seed, workspace)
    fleets = {
        name: _schedule(policy, study, pool, workspace)
        for name, policy in _policies(study, model, workspace).items()
    }
    cases = pd.concat(
        [
            _solve(study, feeder, engine, pool, fleet, workspace).assign(policy=name)
            for name, fleet in fleets.items()
        ],
        ignore_index=True,
    )
    cases = cases[["policy", *cases.columns.drop("policy")]]
    hosting = hosting_capacity(cases, study.impact.confidence)
    typical, hardest = _telling_years(study, len(feeder.homes), fleets, cases)
    audit_steps = study.power_flow.audit_steps
    inspection = inspect(feeder, engine, typical, hardest, audit_steps, study.seed, workspace)

    if study.inverters.active:
        workspace.notify(["Bills are those of the schedules, before any PV is curtailed."])
    overall = hosting[(hosting["limit"] == ANY_LIMIT) & (hosting["policy"] == next(iter(fleets)))]
    means = cases.groupby(["policy", "battery_share", "pv_share"], sort=False).mean(True)
    pfa = fleets.get("pfa", next(iter(fleets.values()))).policy
    summary = {
        "homes": len(feeder.homes),
        "runs": study.impact.runs,
        "feeder_years": len(cases),
        "hosted_pv_share": overall["median"].iloc[0],
        "hosted_pv_share_with_batteries": overall["median"].iloc[-1],
        "hosting_capacity": hosting.to_dict("records"),
        "means": means.drop(columns=["run", "weather_year"]).reset_index().to_dict("records"),
        "pfa": policy_scores(pfa),
        "unsolved_steps": int(cases["unsolved_steps"].sum()),
        **inspection.summary,
    }
    tables = {"cases": cases, "hosting_capacity": hosting, **inspection.tables}
    return Outcome(summary, tables | household_tables(model, workspace), policy_files(pfa))


def plan(study: ImpactStudy, workspace: Workspace) -> Plan:
    """Read every input, refuse what cannot run, and size the rest."""
    impact = study.impact
    policies = _policy_names(study, workspace)
    fleets = len(policies) + (workspace.policy is not None)
    cases = impact.runs * len(impact.pv_shares) * len(impact.battery_shares) * fleets
    if cases > _MOST_FEEDER_YEARS:
        raise StudyError(
            f"[impact] asks for {cases:,} feeder-years, and a study takes at most "
            f"{_MOST_FEEDER_YEARS:,}. Lower impact.runs."
        )
    return plan_work(study, workspace, cases, STEPS_A_YEAR, fleets, policies)


def _policy_names(study: ImpactStudy, workspace: Workspace) -> list[str]:
    """The built-in policies to run. A user's own takes the place of the one in `[battery]`."""
    battery = study.battery
    if study.impact.policies or workspace.policy:
        return list(dict.fromkeys(study.impact.policies))
    return [f"dp-{battery.tie_break}" if battery.policy == "dp" else battery.policy]


def _policies(
    study: ImpactStudy, model: profiles.HouseholdModel, workspace: Workspace
) -> dict[str, hem.Policy]:
    tie_break = study.battery.tie_break
    policies = {"your own": workspace.policy} if workspace.policy else {}
    named: dict[str, tuple[str, hem.TieBreak]] = {
        "dp-flat": ("dp", "flat"),
        "dp-greedy": ("dp", "greedy"),
    }
    for name in _policy_names(study, workspace):
        policies[name] = study_policy(*named.get(name, (name, tie_break)), study, model, workspace)
    return policies


def _schedule(
    policy: hem.Policy, study: ImpactStudy, pool: HomePool, workspace: Workspace
) -> _Fleet:
    equipment, levels = equip(policy, study, workspace), (study.impact.demand,)
    schedules = schedule_pool(pool, equipment, levels, workspace)
    bills = np.hstack([schedule["bills"] for schedule in schedules])
    return _Fleet(
        policy,
        weather_years(pool, equipment, schedules, levels),
        bills.reshape(3, len(pool.weather), -1).swapaxes(0, 1),
    )


def _placements(study: ImpactStudy, homes: int, run: int) -> list[networks.Placement]:
    who, impact = settle(homes, study.households.homes, study.seed, run), study.impact
    return [place(who, share, impact.battery_shares, impact.demand) for share in impact.pv_shares]


def _weather_year(study: ImpactStudy, run: int) -> int:
    """The years in turn, from the middle one, so that a few runs are not all mild."""
    years = study.households.weather_years
    return int(np.argsort(np.abs(np.arange(years) - (years - 1) / 2), kind="stable")[run % years])


def _solve(
    study: ImpactStudy,
    feeder: networks.Feeder,
    engine: Shared,
    pool: HomePool,
    fleet: _Fleet,
    workspace: Workspace,
) -> pd.DataFrame:
    impact = study.impact
    runs = sorted((_weather_year(study, run), run) for run in range(impact.runs))
    placed = [_placements(study, len(feeder.homes), run) for _, run in runs]
    tasks = [
        Task(measure_run, engine, fleet.pools[year], placements, study.limits)
        for (year, _), placements in zip(runs, placed, strict=True)
    ]
    with workspace.stage("power_flow"):
        results = workspace.runner.run("Power flow", tasks)
    pv_share, battery_share = np.meshgrid(impact.pv_shares, impact.battery_shares, indexing="ij")
    tables = []
    for (year, run), placements, measures in zip(runs, placed, results, strict=True):
        columns: dict[str, ArrayLike] = {
            "pv_share": pv_share,
            "battery_share": battery_share,
            "pv_kw": [[p.has_pv @ pool.homes.pv_size_kw[p.trace]] * p.cases for p in placements],
            **{name: values for name, values in measures.items() if name not in LIMITS},
            "mean_bill": [_mean_bill(placement, fleet.bills[year]) for placement in placements],
            **{failure_column(limit): measures[limit] for limit in LIMITS},
        }
        flat = {name: np.ravel(values) for name, values in columns.items()}
        tables.append(pd.DataFrame({"run": run + 1, "weather_year": year + 1, **flat}))
    return pd.concat(tables).sort_values("run", kind="stable")


def _mean_bill(placement: networks.Placement, bills: np.ndarray) -> np.ndarray:
    equipment = placement.has_pv.astype(int) + placement.has_battery
    return bills[equipment, placement.trace].mean(axis=1)


def _telling_years(
    study: ImpactStudy, homes: int, fleets: dict[str, _Fleet], cases: pd.DataFrame
) -> tuple[FeederYear, FeederYear]:
    """The median and the hardest run at the most PV, with no batteries and with the most."""
    name, fleet = next(iter(fleets.items()))
    impact = study.impact
    most_pv = cases[
        (cases["policy"] == name)
        & (cases["pv_share"] == impact.pv_shares[-1])
        & (cases["battery_share"] == impact.battery_shares[0])
    ]
    ranked = most_pv.sort_values(["transformer_loading", "line_loading"])["run"].to_numpy() - 1

    def year_of(run: int) -> FeederYear:
        who = settle(homes, study.households.homes, study.seed, run)
        shares = (0.0, impact.battery_shares[-1])
        placement = place(who, impact.pv_shares[-1], shares, impact.demand)
        return fleet.pools[_weather_year(study, run)], placement

    return year_of(ranked[len(ranked) // 2]), year_of(ranked[-1])
