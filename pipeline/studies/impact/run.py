"""The impact study from end to end."""

import numpy as np
import pandas as pd

import hem
from dask_config import Shared, Task, share
from networks import LIMIT_NAMES
from pipeline.errors import StudyError
from pipeline.kinds import Kind
from pipeline.outcome import Outcome, Plan
from pipeline.stages.audit import FeederYear, audit_study
from pipeline.stages.batteries import Terms
from pipeline.stages.estimate import plan_work
from pipeline.stages.homes import STEPS_A_YEAR, Owned, Population, study_population
from pipeline.stages.household_check import household_tables
from pipeline.stages.inputs import shared_engine, study_feeder
from pipeline.stages.measured_peak import Scaling
from pipeline.stages.training import equip, policy_files, policy_scores, study_policy
from pipeline.studies.impact.cases import measure_run, place, weather_year
from pipeline.studies.impact.hosting import ANY_LIMIT, failure_column, hosting_capacity
from pipeline.studies.impact.report import describe
from pipeline.studies.impact.settings import COMPARED, DISPATCH, ImpactStudy
from pipeline.workspace import Topic, Workspace

_MOST_FEEDER_YEARS = 2_000_000
_DISPATCH_YEARS = 2  # what dispatch adds to a case, in years of power flow


def run(study: ImpactStudy, workspace: Workspace) -> Outcome:
    """Every run at every share of PV and of batteries, under each policy."""
    feeder = study_feeder(study.feeder, workspace)
    engine = shared_engine(study.power_flow.engine, feeder, study.inverters)
    scaling = Scaling(study.feeder, feeder, 0.0, study.inverters, study.fitting_seed)
    population = scaling.match(study_population(study, feeder, workspace, _owned(study)), workspace)
    policies = _policies(study, population, workspace)
    terms = {DISPATCH: Terms(study.dispatch, study.limits)}
    equipment = {
        name: equip(policy, study, workspace, terms.get(name)) for name, policy in policies.items()
    }
    population = scaling.match(population, workspace, next(iter(equipment.values())))
    homes = share(population)
    shared = {name: (engine, homes, one) for name, one in equipment.items()}
    cases = pd.concat(
        [_solve(study, name, inputs, workspace) for name, inputs in shared.items()],
        ignore_index=True,
    )
    hosting, first = hosting_capacity(cases, study.impact.confidence), next(iter(policies))
    typical, hardest = _telling_years(study, population, cases[cases["policy"] == first])
    audit_steps = study.power_flow.audit_steps
    audit = audit_study(feeder, shared[first], typical, hardest, audit_steps, workspace)

    if feeder.customers.pv_kw or feeder.customers.battery_kwh:
        workspace.notify(
            [
                f"Today {len(feeder.customers.pv_kw) / population.homes:.0%} of the homes have PV, "
                f"and {len(feeder.customers.battery_kwh):,} a battery. They count towards every "
                "share, and a share below today's is solved as today's."
            ],
            Topic.HOMES,
        )
    if DISPATCH in policies:
        workspace.notify(
            [
                f"Under dispatch, {study.dispatch.availability:.0%} of batteries answer a call, on "
                f"at most {study.dispatch.most_events} days a year. They hold transformers and "
                "lines to their limits, and not voltages."
            ],
            Topic.BATTERIES,
        )
    if study.inverters.active:
        workspace.notify(["Bills are those of the schedules, before any PV is curtailed."])
    overall = hosting[(hosting["limit"] == ANY_LIMIT) & (hosting["policy"] == first)]
    means = cases.groupby(["policy", "battery_share", "pv_share"], sort=False).mean(True)
    pfa = next((p for p in policies.values() if policy_scores(p)), policies[first])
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
        **audit.summary,
    }
    tables = {"cases": cases, "hosting_capacity": hosting, **audit.tables}
    return Outcome(
        summary, tables | household_tables(population.model, workspace), policy_files(pfa)
    )


def plan(study: ImpactStudy, workspace: Workspace) -> Plan:
    """Read every input, refuse what cannot run, and size the rest."""
    impact = study.impact
    policies = _policy_names(study, workspace)
    scheduled = len(policies) + (workspace.policy is not None)
    cases = impact.runs * len(impact.pv_shares) * len(impact.battery_shares) * scheduled
    if cases > _MOST_FEEDER_YEARS:
        raise StudyError(
            f"[impact] asks for {cases:,} feeder-years, and a study takes at most "
            f"{_MOST_FEEDER_YEARS:,}. Lower impact.runs."
        )
    names = [COMPARED[name][0] if name in COMPARED else study.battery.policy for name in policies]
    steps = round(STEPS_A_YEAR * (1 + _DISPATCH_YEARS * (DISPATCH in policies) / scheduled))
    years = impact.runs * scheduled
    return plan_work(study, workspace, cases, steps, years, 1, 1, names, _owned(study))


def _owned(study: ImpactStudy) -> list[Owned]:
    shares = {name: getattr(study.impact, f"{name}_share") for name in study.appliances}
    return [Owned(name, study.appliances[name], one, one) for name, one in shares.items() if one]


def _policy_names(study: ImpactStudy, workspace: Workspace) -> list[str]:
    """The built-in policies to run. A user's own takes the place of the one in `[battery]`."""
    battery = study.battery
    if study.impact.policies or workspace.policy:
        return list(dict.fromkeys(study.impact.policies))
    return [
        battery.policy if battery.policy in COMPARED else f"{battery.policy}-{battery.tie_break}"
    ]


def _policies(
    study: ImpactStudy, population: Population, workspace: Workspace
) -> dict[str, hem.Policy]:
    policies = {"your own": workspace.policy} if workspace.policy else {}
    for name in _policy_names(study, workspace):
        if name == DISPATCH and workspace.policy:
            policies[name] = workspace.policy
            continue
        policy, tie_break = COMPARED.get(name, (study.battery.policy, None))
        tie_break = tie_break or study.battery.tie_break
        policies[name] = study_policy(policy, tie_break, study, population, workspace)
    return policies


def _solve(
    study: ImpactStudy, policy: str, shared: tuple[Shared, Shared, Shared], workspace: Workspace
) -> pd.DataFrame:
    impact = study.impact
    grid = (impact.pv_shares, impact.battery_shares, impact.demand)
    tasks = [Task(measure_run, *shared, run, *grid, study.limits) for run in range(impact.runs)]
    with workspace.stage("power_flow"):
        results = workspace.runner.run("Power flow", tasks)
    pv_share, battery_share = np.meshgrid(impact.pv_shares, impact.battery_shares, indexing="ij")
    tables = []
    for run, measures in enumerate(results):
        columns = {"pv_share": pv_share, "battery_share": battery_share} | {
            failure_column(name) if name in LIMIT_NAMES else name: values
            for name, values in measures.items()
        }
        year = weather_year(study.seed, study.households.weather_years, run)
        flat = {name: np.ravel(values) for name, values in columns.items()}
        tables.append(
            pd.DataFrame({"policy": policy, "run": run + 1, "weather_year": year + 1, **flat})
        )
    return pd.concat(tables)


def _telling_years(
    study: ImpactStudy, population: Population, cases: pd.DataFrame
) -> tuple[FeederYear, FeederYear]:
    """The median and the hardest run at the most PV, with no batteries and with the most."""
    impact = study.impact
    most_pv = cases[
        (cases["pv_share"] == impact.pv_shares[-1])
        & (cases["battery_share"] == impact.battery_shares[0])
    ]
    ranked = most_pv.sort_values(["transformer_loading", "line_loading"])["run"].to_numpy() - 1

    def year_of(run: int) -> FeederYear:
        shares = (0.0, impact.battery_shares[-1])
        placement = place(population.residents(run), impact.pv_shares[-1], shares, impact.demand)
        year = weather_year(study.seed, population.weather_years, run)
        return FeederYear(run, year, placement, tuple(one.today for one in population.owned))

    return year_of(int(ranked[len(ranked) // 2])), year_of(int(ranked[-1]))


KIND = Kind(
    study=ImpactStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "hosted_pv_share": "Median PV share hosted, fewest batteries",
        "hosted_pv_share_with_batteries": "Median PV share hosted, most batteries",
    },
)
