"""The main study from end to end."""

import numpy as np

import networks
from dask_config import share
from pipeline.errors import StudyError
from pipeline.kinds import Kind
from pipeline.outcome import Outcome, Plan
from pipeline.policies import POLICIES
from pipeline.stages.audit import audit_study
from pipeline.stages.batteries import demand_levels
from pipeline.stages.estimate import plan_work
from pipeline.stages.homes import STEPS_A_YEAR, starting_pv_share, study_population
from pipeline.stages.household_check import household_tables
from pipeline.stages.inputs import shared_engine, study_feeder
from pipeline.stages.measured_peak import Scaling
from pipeline.stages.training import equip, policy_files, policy_scores, study_policy
from pipeline.studies.incentive.decision import decide
from pipeline.studies.incentive.futures import simulate_futures
from pipeline.studies.incentive.loading import (
    measure_loading,
    owned_appliances,
    paths_a_draw,
    plan_draws,
    telling_years,
)
from pipeline.studies.incentive.precision import judge_precision
from pipeline.studies.incentive.report import describe
from pipeline.studies.incentive.settings import IncentiveStudy
from pipeline.studies.incentive.valuation import value_incentive
from pipeline.workspace import Workspace

_MOST_PEAKS = 1_000_000_000
# The cost of screening and solving a year, in AC steps, for each transformer and for the rest.
_STEPS_A_TRANSFORMER, _OTHER_STEPS = 12, 350
_UNDER_INVERTER_CONTROL = 10
# What the PFA spends on each further level of demand, as a share of a whole year.
_FURTHER_LEVEL = 0.25


def run(study: IncentiveStudy, workspace: Workspace) -> Outcome:
    """Draws of homes and weather, solved on every path, and then the money."""
    feeder = study_feeder(study.feeder, workspace)
    engine = shared_engine(study.power_flow.engine, feeder, study.inverters)
    study = _from_today(study, feeder, workspace)
    pv_share = study.uncertainty.pv_share.start
    scaling = Scaling(study.feeder, feeder, pv_share, study.inverters, study.fitting_seed)
    population = study_population(study, feeder, workspace, owned_appliances(study))
    population = scaling.match(population, workspace)
    policy = workspace.policy or study_policy(
        study.battery.policy, study.battery.tie_break, study, population, workspace
    )
    equipment = equip(policy, study, workspace)
    population = scaling.match(population, workspace, equipment)
    shared = (engine, share(population), equipment)
    costs, valuation = study.costs, study.valuation

    paths, size = valuation.paths, paths_a_draw(study, population.homes)
    while True:
        loading = measure_loading(study, feeder, shared, paths, workspace)
        with workspace.stage("valuation"):
            futures = simulate_futures(study.uncertainty, paths, valuation.years, study.seed, size)
            choice = decide(futures, loading, costs, valuation, study.decision, study.currency)
        precision = judge_precision(choice, valuation)
        if precision.next_paths is None:
            break
        paths = precision.next_paths

    examples = telling_years(study, population, loading)
    audit = audit_study(feeder, shared, *examples, study.power_flow.audit_steps, workspace)
    with workspace.stage("valuation"):
        value = value_incentive(
            futures, loading, costs, valuation, study.decision, study.seed, study.currency
        )

    workspace.notify(
        [
            "Relief is thermal only: voltage limits are not priced.",
            "Synthetic homes flatter batteries. On 40 real Sydney homes, over three years, the PFA "
            "cut the yearly peak by about a third less than on homes synthesised from them.",
        ]
    )
    summary = {
        "homes": len(feeder.homes),
        "paths": paths,
        "draws": choice.draws,
        "precision": precision.summary(),
        **value.summary(),
        "decision": choice.summary(),
        "policy": "your own" if policy is workspace.policy else study.battery.policy,
        "tie_break": study.battery.tie_break,
        "pfa": policy_scores(policy),
        "curtailed_kwh": _curtailment(loading.curtailed_kwh),
        "unsolved_steps": int(loading.unsolved_steps.sum()),
        **audit.summary,
    }
    tables = value.tables() | choice.tables() | audit.tables
    tables["paths"] = tables["paths"].assign(
        draw=(tables["paths"]["path"] - 1) // size + 1,
        curtailed_kwh=loading.curtailed_kwh[:, :, 0].ravel(),
        unsolved_steps=loading.unsolved_steps.sum(axis=-1).ravel(),
    )
    tables["years"] = tables["years"].assign(break_even_share=choice.years["break_even_share"])
    tables["transformers"] = tables["transformers"].assign(
        mean_peak_kva_year_1=loading.transformer_kva[:, 0, 0].mean(axis=0),
        mean_peak_kva_last_year=loading.transformer_kva[:, -1, 0].mean(axis=0),
    )
    tables |= household_tables(population.model, workspace)
    return Outcome(summary, tables, policy_files(policy))


def plan(study: IncentiveStudy, workspace: Workspace) -> Plan:
    """Read every input, refuse what cannot run, and size the rest."""
    feeder = study_feeder(study.feeder, workspace)
    study = _from_today(study, feeder, workspace)
    paths, years = study.valuation.paths, study.valuation.years
    transformers = max(int(feeder.transformers.is_counted.sum()), 1)
    most, key = paths, "paths"
    if study.valuation.precision is not None and study.valuation.most_paths > paths:
        most, key = study.valuation.most_paths, "most_paths"
    if most * years * (years + 1) * transformers > _MOST_PEAKS:
        raise StudyError(
            f"{most:,} paths of {years} years on {transformers:,} transformers would need more "
            f"than {_MOST_PEAKS:,} yearly peaks in memory. Lower valuation.{key}."
        )
    steps = _STEPS_A_TRANSFORMER * transformers + _OTHER_STEPS
    steps = min(steps * (_UNDER_INVERTER_CONTROL if study.inverters.active else 1), STEPS_A_YEAR)
    draws = plan_draws(study, len(feeder.homes), paths)
    levels = np.array([len(demand_levels(draw.demand, draw.demand[0, 0])) for draw in draws])
    is_quick = not (workspace.policy or POLICIES[study.battery.policy].maker)
    further = _FURTHER_LEVEL if is_quick and not study.power_flow.whole_years else 1
    return plan_work(
        study,
        workspace,
        feeder_years=paths * years * (years + 3) // 2,
        steps_each=STEPS_A_YEAR if study.power_flow.whole_years else steps,
        weather_years=sum(len(np.unique(draw.weather_year)) for draw in draws),
        schedules=1 + further * (levels.mean() - 1),
        levels=int(levels.max()),
        policies=[] if workspace.policy else [study.battery.policy],
        owned=owned_appliances(study),
        rows_a_home=1 + float(np.mean([np.ptp(draw.shares, axis=(0, 1)).sum() for draw in draws])),
    )


def _from_today(
    study: IncentiveStudy, feeder: networks.Feeder, workspace: Workspace
) -> IncentiveStudy:
    """The study, with its share of PV starting from the homes that are known to have it."""
    driver = study.uncertainty.pv_share
    start = starting_pv_share(feeder, driver.start, "uncertainty.pv_share.start", workspace)
    if batteries := len(feeder.customers.battery_kwh):
        workspace.notify(
            [f"Today's {batteries:,} batteries run in every case, and are paid no incentive."]
        )
    changed = {"pv_share": driver.model_copy(update={"start": start})}
    return study.model_copy(update={"uncertainty": study.uncertainty.model_copy(update=changed)})


def _curtailment(curtailed_kwh: np.ndarray) -> dict[str, np.ndarray]:
    """The mean in each year, with no batteries and with one in every PV home that takes one."""
    year = np.arange(curtailed_kwh.shape[1])
    return {
        "without_batteries": curtailed_kwh[:, :, 0].mean(axis=0),
        "with_batteries": curtailed_kwh[:, year, year + 1].mean(axis=0),
    }


KIND = Kind(
    study=IncentiveStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "option_value": "Option value ({currency})",
        "waiting_value": "Value of waiting ({currency})",
        "decision.strategies.flexible.expected_cost": "Least expected cost ({currency})",
    },
)
