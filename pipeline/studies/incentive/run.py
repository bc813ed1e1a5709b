"""The main study from end to end."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dask_config import share
from pipeline.errors import StudyError
from pipeline.kinds import Kind
from pipeline.outcome import Outcome, Plan
from pipeline.planning import works
from pipeline.planning.decision import decide
from pipeline.planning.flips import find_flips
from pipeline.planning.measures import Sizes
from pipeline.planning.policy import Planner
from pipeline.planning.precision import judge_precision
from pipeline.planning.report_words import SHEETS
from pipeline.planning.sampling import find_ladder, gather_evidence, plan_futures, size_up
from pipeline.planning.starting import from_today, note_limits, owned_appliances
from pipeline.planning.warm_up import warm_up_tasks
from pipeline.policies import POLICIES
from pipeline.stages.batteries import demand_levels
from pipeline.stages.estimate import plan_work
from pipeline.stages.homes import STEPS_A_YEAR, study_population
from pipeline.stages.household_check import household_tables
from pipeline.stages.inputs import shared_engine, study_feeder
from pipeline.stages.measured_peak import Scaling
from pipeline.stages.training import equip, policy_files, policy_scores, study_policy
from pipeline.studies.incentive.loading import option_study, plan_draws
from pipeline.studies.incentive.option import Option
from pipeline.studies.incentive.peaks import peak_evidence
from pipeline.studies.incentive.report import describe
from pipeline.studies.incentive.settings import IncentiveStudy
from pipeline.workspace import Topic, Workspace

_MOST_PEAKS = 1_000_000_000
# The cost of screening and solving a year, in AC steps, for each transformer and for the rest.
_STEPS_A_TRANSFORMER, _OTHER_STEPS = 12, 350
_UNDER_INVERTER_CONTROL = 10
# What the PFA spends on each further level of demand, as a share of a whole year.
_FURTHER_LEVEL = 0.25


def run(study: IncentiveStudy, workspace: Workspace) -> Outcome:
    """Draws of homes and weather, their power flows, the plan, and then the thesis's option."""
    feeder = study_feeder(study.feeder, workspace)
    engine = shared_engine(study.power_flow.engine, feeder, study.inverters)
    study = from_today(study, feeder, workspace)
    pv_share = study.uncertainty.pv_share.start
    scaling = Scaling(study.feeder, feeder, pv_share, study.inverters, study.fitting_seed)
    population = study_population(study, feeder, workspace, owned_appliances(study))
    population = scaling.match(population, workspace)
    warm_up = warm_up_tasks(engine, population, study.power_flow.engine)
    policy = workspace.policy or study_policy(
        study.battery.policy, study.battery.tie_break, study, population, workspace, warm_up
    )
    equipment = equip(policy, study, workspace)
    population = scaling.match(population, workspace, equipment)
    option = Option(study, feeder, engine, population, equipment, workspace)
    if not study.needs_only_peaks:
        for_works = shared_engine(study.works_engine, feeder, study.inverters)
        shared = (for_works, share(population), equipment)
        peaks = option.solve(option.study.valuation.paths)
        ladder = find_ladder(study, for_works, population, equipment, workspace)

    paths: int | None = study.valuation.paths
    while paths:
        if study.needs_only_peaks:
            futures, loading = peaks = option.solve(paths)
            names = tuple(Sizes.of(feeder).rating_kva)
            evidence = peak_evidence(study, futures, loading, names, population.homes)
        else:
            futures = plan_futures(study, paths)
            evidence = gather_evidence(study, feeder, shared, ladder, futures, workspace)
        with workspace.stage("valuation"):
            choice = decide(planner := Planner(study, evidence, futures))
        precision = judge_precision(choice, study.valuation)
        paths = precision.next_paths

    of_option, tables = option.results(*peaks)
    with workspace.stage("valuation"):
        flips = find_flips(planner, choice)
    summary = {
        "homes": len(feeder.homes),
        "preset": study.preset,
        "paths": len(futures),
        "draws": choice.draws,
        "precision": precision.summary(),
        "decision": choice.summary() | {"flips": flips.to_dict("records")},
        "policy": "your own" if policy is workspace.policy else study.battery.policy,
        "tie_break": study.battery.tie_break,
        "pfa": policy_scores(policy),
        **of_option,
    }
    tables |= choice.tables() | household_tables(population.model, workspace)
    tables |= {
        "flips": flips,
        "futures": _future_table(planner),
        "preset": works.preset_table(study),
    }
    tables["years"] = tables["years"].assign(break_even_share=choice.years["break_even_share"])

    ordered = evidence.packages[planner.moves.package[choice.state]]
    tables["order"] = order = works.order_table(ordered, evidence.sizes)
    length_m = order["after"][order["asset"] == "line"].sum()
    tables["works"] = works.with_lines_named(choice.works, tables["lines"], length_m)
    workspace.warn(works.rating_doubts(tables["works"], tables["lines"]))
    if guessed := ", ".join(dict.fromkeys(flips["key"][flips["placeholder"]])):
        notice = f"Each of these is a placeholder, and could change the advice: {guessed}."
        workspace.notices = {notice: Topic.DECISIVE} | workspace.notices
    note_limits(study, population, study.needs_only_peaks, workspace)
    with workspace.stage("checks"):
        files = policy_files(policy) | works.changed_model(study, feeder, ordered)
        if not study.needs_only_peaks:
            tables["homes"] = tables["homes"].assign(battery_helps=ladder.helps)
            tables |= works.with_strain(tables, ladder, ordered)
            error_pu = works.audit_works(study.works_engine, feeder, ordered)
            summary["audit_voltage_error_pu"] = np.fmax(summary["audit_voltage_error_pu"], error_pu)
    return Outcome(summary, tables, files)


def plan(study: IncentiveStudy, workspace: Workspace) -> Plan:
    """Read every input, refuse what cannot run, and size the rest."""
    feeder = study_feeder(study.feeder, workspace)
    whole = from_today(study, feeder, workspace)
    study = option_study(whole)
    paths, years = study.valuation.paths, study.valuation.years
    transformers = max(int(feeder.transformers.is_counted.sum()), 1)
    most, key = paths, "option_paths" if study.valuation.option_paths else "paths"
    if study.needs_only_peaks and study.valuation.precision and study.valuation.most_paths > paths:
        most, key = study.valuation.most_paths, "most_paths"
    if most * years * (years + 1) * transformers > _MOST_PEAKS:
        raise StudyError(
            f"{most:,} futures of {years} years on {transformers:,} transformers would need "
            f"more than {_MOST_PEAKS:,} yearly peaks in memory. Lower valuation.{key}."
        )
    steps = _STEPS_A_TRANSFORMER * transformers + _OTHER_STEPS
    steps = min(steps * (_UNDER_INVERTER_CONTROL if study.inverters.active else 1), STEPS_A_YEAR)
    draws = plan_draws(study, len(feeder.homes), paths)
    levels = np.array([len(demand_levels(draw.demand, draw.demand[0, 0])) for draw in draws])
    is_quick = not (workspace.policy or POLICIES[study.battery.policy].maker)
    further = _FURTHER_LEVEL if is_quick and not study.power_flow.whole_years else 1
    steps = STEPS_A_YEAR if study.power_flow.whole_years else steps
    feeder_years = paths * years * (years + 3) // 2
    weather_years = sum(len(np.unique(draw.weather_year)) for draw in draws)
    if not whole.needs_only_peaks:
        more_weather, more_years, more_steps = size_up(whole)
        steps = (steps * feeder_years + more_steps * more_years) // (feeder_years + more_years)
        weather_years, feeder_years = weather_years + more_weather, feeder_years + more_years
    return plan_work(
        study,
        workspace,
        feeder_years=feeder_years,
        steps_each=steps,
        weather_years=weather_years,
        schedules=1 + further * (levels.mean() - 1),
        levels=int(levels.max()),
        policies=[] if workspace.policy else [study.battery.policy],
        owned=owned_appliances(study),
        rows_a_home=1 + float(np.mean([np.ptp(draw.shares, axis=(0, 1)).sum() for draw in draws])),
    )


def _future_table(planner: Planner) -> pd.DataFrame:
    """Percentiles over the futures, by year, of each driver and of an average year's peak."""
    series = planner.futures.drivers | {"peak_kva": planner.outlook.at("peak_kva", 0)}
    percents, years = (5, 25, 50, 75, 95), np.arange(planner.futures.years) + 1
    tables = [
        pd.DataFrame(
            np.percentile(values, percents, axis=0).T, columns=[f"p{one}" for one in percents]
        ).assign(driver=name, year=years)
        for name, values in series.items()
    ]
    return pd.concat(tables, ignore_index=True)[
        ["driver", "year", *(f"p{one}" for one in percents)]
    ]


def _advice(summary: Mapping[str, Any]) -> dict[str, Any]:
    decision = summary["decision"]
    advice = decision["works"] or "wait"
    return {"action": decision["action"], "advice": advice, "firm": decision["firm"]}


KIND = Kind(
    study=IncentiveStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "decision.strategies.flexible.expected_cost": "Least expected cost ({currency})",
        "decision.outlay_today": "Outlay today ({currency})",
        "decision.waiting_value": "Value of waiting ({currency})",
        "option_value": "The thesis's option value ({currency})",
        "waiting_value": "Waiting's part in that option ({currency})",
    },
    advice=_advice,
    sheets=SHEETS,
    aside=lambda study: () if study.needs_only_peaks else ("option_value", "waiting_value"),
)
