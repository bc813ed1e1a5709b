"""Check the inputs of a study of homes with batteries, and estimate what it needs."""

from collections.abc import Collection, Sequence

import hem
from pipeline.outcome import Plan
from pipeline.policies import POLICIES, UNTRAINED
from pipeline.stages.homes import STEPS_A_YEAR, Owned, study_population
from pipeline.stages.inputs import shared_engine, study_feeder
from pipeline.stages.measured_peak import check_peak, plan_matching
from pipeline.stages.training import reused_pfa
from pipeline.study_file.sections import BatteryStudy
from pipeline.workspace import Topic, Workspace
from profiles import SYNTHETIC_TIME

_PROCESS_BYTES = 0.5e9
# Core-seconds, as measured on the 223-home feeder.
_TRAINING_SECONDS = 30.0
_SECONDS_A_HOME_YEAR = {"synthesis": 1.2e-3, "schedule": 2e-3}
_SECONDS_A_HOME_STEP = {"batch": 2e-8, "pandapower": 1e-3}
_OTHER_SECONDS_A_HOME_STEP = 2e-5  # as in OpenDSS


def plan_work(
    study: BatteryStudy,
    workspace: Workspace,
    feeder_years: int,
    steps_each: int,
    weather_years: int,
    schedules: float,
    levels: int,
    policies: Collection[str],
    owned: Sequence[Owned],
    rows_a_home: float = 1.0,
) -> Plan:
    """The plan for that many feeder-years.

    Args:
        steps_each: The cost of one, in steps of full power flow.
        weather_years: The years of homes that are synthesised, over all draws.
        schedules: The cost of scheduling each of those, in whole years.
        levels: The most levels of demand that one is scheduled at.
        rows_a_home: The sets of appliances that a home is scheduled with, on average.
    """
    feeder = study_feeder(study.feeder, workspace)
    shared_engine(study.power_flow.engine, feeder, study.inverters)
    trains = reused_pfa(study, workspace) is None and bool(set(policies) - set(UNTRAINED))
    if any(POLICIES[name].optimises for name in policies):
        prices = study.tariff.prices(SYNTHETIC_TIME, study.households.timezone)
        workspace.notify(hem.DynamicProgramme.check(prices), Topic.BATTERIES)
    population = study_population(study, feeder, workspace, owned)
    check_peak(study.feeder, feeder, population, workspace)
    traces, matching_years = plan_matching(study.feeder, feeder, population)
    homes = len(feeder.homes)
    home_years, seconds = traces * weather_years, _SECONDS_A_HOME_YEAR
    step_seconds = _SECONDS_A_HOME_STEP.get(study.power_flow.engine, _OTHER_SECONDS_A_HOME_STEP)
    return Plan(
        work=(
            f"Feeder: {feeder.name}, with {homes:,} homes and {len(feeder.lines):,} lines.",
            f"Homes: {home_years:,} synthetic home-years, over all the draws.",
            f"Power flow: {feeder_years:,} feeder-years.",
        ),
        core_seconds=trains * _TRAINING_SECONDS * study.training.effort
        + matching_years * 2 * seconds["synthesis"]
        + home_years * (seconds["synthesis"] + rows_a_home * schedules * seconds["schedule"])
        + feeder_years * steps_each * homes * step_seconds,
        worker_bytes=_PROCESS_BYTES + 6.0 * STEPS_A_YEAR * traces * rows_a_home * (4 + levels),
        disk_bytes=4.0 * feeder_years * (len(feeder.transformers) + 20),
        inputs={"feeder": feeder.digest},
    )
