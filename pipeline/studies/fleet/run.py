"""A fleet study from end to end."""

from collections import ChainMap, Counter
from collections.abc import Sequence
from dataclasses import replace

import hem
from pipeline.errors import StudyError
from pipeline.kinds import Kind
from pipeline.outcome import Outcome, Plan
from pipeline.planning.advice import FEW_PATHS
from pipeline.planning.sampling import paths_a_draw, plan_futures
from pipeline.planning.starting import note_limits, owned_appliances
from pipeline.planning.works import preset_table
from pipeline.policies import POLICIES
from pipeline.stages.homes import study_population
from pipeline.stages.training import equip, policy_files, policy_scores, reused_pfa, study_policy
from pipeline.studies.fleet.deciding import most_draws, settle
from pipeline.studies.fleet.flows import FIRST_DRAWS, Flows, Physics
from pipeline.studies.fleet.listing import Listed, list_feeders
from pipeline.studies.fleet.members import Member
from pipeline.studies.fleet.reading import read_fleet
from pipeline.studies.fleet.report import SHEETS, describe
from pipeline.studies.fleet.report_feeder import feeder_pages
from pipeline.studies.fleet.results import Funding
from pipeline.studies.fleet.screen import screen
from pipeline.studies.fleet.settings import FleetStudy
from pipeline.studies.fleet.whole_model import check_whole_models
from pipeline.workspace import Topic, Workspace
from profiles import SYNTHETIC_TIME

_MOST_CAUSES = 5
# For a feeder of about 50 homes under a preset, as measured on 29 of them.
_CORE_SECONDS_A_FEEDER, _CACHE_BYTES_A_FEEDER = 30, 7e5


def run(study: FleetStudy, workspace: Workspace) -> Outcome:
    """Read, screen, solve and decide for each feeder, and then share out the budget."""
    with workspace.stage("feeder"):
        members = read_fleet(_listed(study, workspace), study.feeder, workspace)
    _require_some(members)
    population = study_population(study, None, workspace, owned_appliances(study))
    policy = workspace.policy or study_policy(
        study.battery.policy, study.battery.tie_break, study, population, workspace
    )
    flows = Flows(Physics.of(study, population), equip(policy, study, workspace), workspace.runner)
    with workspace.stage("measured_peak"):
        audit_pu = flows.match_homes(members)
    with workspace.stage("search"):
        ladders = flows.find_ladders([one for one in members if not one.problem])
    with workspace.stage("screen"):
        ladders = screen(study, ladders, flows)
    verdicts = settle(study, ladders, flows, workspace)
    _require_some(members)
    with workspace.stage("budget"):
        funding = Funding(study, members, verdicts)
        outcome = funding.outcome()
    _note_feeders(members, workspace)
    with workspace.stage("checks"):
        checks = check_whole_models(funding.packages, flows, workspace)
    note_limits(study, population, False, workspace)
    return replace(
        outcome,
        summary={
            **outcome.summary,
            "audit_voltage_error_pu": audit_pu,
            "policy": "your own" if policy is workspace.policy else study.battery.policy,
            "pfa": policy_scores(policy),
        },
        tables={**outcome.tables, **checks, "preset": preset_table(study)},
        files=ChainMap(policy_files(policy), outcome.files),  # type: ignore[arg-type]
    )


def plan(study: FleetStudy, workspace: Workspace) -> Plan:
    """Check all that the feeders share. Their own faults are found, and kept local, in the run."""
    models = len(_listed(study, workspace))
    reused_pfa(study, workspace)
    if POLICIES[study.battery.policy].optimises:
        prices = study.tariff.prices(SYNTHETIC_TIME, study.households.timezone)
        workspace.notify(hem.DynamicProgramme.check(prices), Topic.BATTERIES)
    study_population(study, None, workspace, owned_appliances(study))
    plan_futures(study, study.valuation.paths)
    most = most_draws(study)
    if most * paths_a_draw(study) < FEW_PATHS:
        workspace.warn([f"No advice can be firm with under {FEW_PATHS} valuation.paths."])
    if study.needs_only_peaks:
        workspace.notify(
            [
                "A fleet solves each remedy and names its lines. A single study with only the "
                "thesis's prices does neither, so its advice may differ."
            ]
        )
    return Plan(
        work=(
            f"Models: {models:,}. They are read in the run, where each fault gets a row.",
            f"Draws: {min(FIRST_DRAWS, most)} to {most} for each feeder that needs something.",
            "The time and disk are for models of one circuit and about 50 homes.",
        ),
        core_seconds=models * _CORE_SECONDS_A_FEEDER,
        worker_bytes=2e9,
        disk_bytes=models * _CACHE_BYTES_A_FEEDER,
    )


def _listed(study: FleetStudy, workspace: Workspace) -> list[Listed]:
    return workspace.input("listing", list_feeders, study, workspace)


def _require_some(members: Sequence[Member]) -> None:
    if all(one.problem for one in members):
        causes = [f"{one.name}: {one.problem}" for one in members[:_MOST_CAUSES]]
        raise StudyError("\n".join(["No feeder could be studied.", *causes]))


def _note_feeders(members: Sequence[Member], workspace: Workspace) -> None:
    """Each feeder's page has all of its own. The fleet's has those that most of them share."""
    if failed := [one for one in members if one.problem]:
        workspace.warn(
            [
                f"{len(failed):,} of the {len(members):,} feeders could not be studied, and got "
                f"none of the budget. The first is {failed[0].name}: {failed[0].problem}"
            ]
        )
    studied = [one for one in members if not one.problem]
    doubts = Counter(
        warning.partition(". ")[0].rstrip(".") for one in studied for warning in one.warnings
    )
    if doubts:
        doubt, count = doubts.most_common(1)[0]
        workspace.warn(
            [
                f"{sum(bool(one.warnings) for one in studied):,} of the feeders have warnings on "
                f"their own pages. The commonest, on {count:,}: {doubt}."
            ]
        )
    notices = Counter(notice for one in studied for notice in one.notices.items())
    for (notice, topic), count in notices.items():
        if count > len(studied) / 2:
            workspace.notify([notice], topic)


KIND = Kind(
    study=FleetStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "net_benefit": "Gain over putting the works off ({currency})",
        "outlay_today": "Outlay today ({currency})",
        "funded": "Feeders funded",
    },
    changing_files=("fleet.feeders", "fleet.table"),
    workbook="fleet-results.xlsx",
    pages=feeder_pages,
    sheets=SHEETS,
)
