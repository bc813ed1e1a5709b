"""Train a PFA on traces, and schedule their batteries, with no feeder."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

import hem
import pfa_models
from pipeline.arrays import Bools
from pipeline.errors import StudyError
from pipeline.policies import POLICIES, UNTRAINED
from pipeline.study_file.reading import read_sections
from pipeline.study_file.sections import BatterySection, HouseholdsSection
from pipeline.study_file.study import Section, Study, random_stream
from profiles import Traces


class BatterySettings(Section):
    """The parts of a study that decide what batteries do. Of `households`, only the time zone."""

    seed: int = Study.model_fields["seed"]  # type: ignore[assignment]
    households: HouseholdsSection = HouseholdsSection()
    tariff: hem.Tariff = hem.Tariff()
    battery: BatterySection = BatterySection()
    training: pfa_models.TrainingSettings = pfa_models.TrainingSettings()
    dispatch: hem.DispatchSettings = hem.DispatchSettings()


@dataclass(frozen=True, eq=False)
class ScheduledTraces:
    """What a policy did with some homes.

    Attributes:
        schedule: A row for every home, of zeros where it has no battery.
        scores: The policy's own, on the homes with a battery. None under a tariff that the DP,
            their yardstick, cannot solve.
        dispatch: For the homes with a battery, if there was a limit to hold.
    """

    schedule: hem.Schedule
    scores: pfa_models.Scores | None
    notices: tuple[str, ...]
    dispatch: hem.Dispatch | None = None


def read_battery_settings(
    path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> BatterySettings:
    """Read from a study file only what training and scheduling need."""
    return read_sections(path, BatterySettings, overrides)


def train_pfa(
    traces: Traces,
    settings: BatterySettings,
    progress: Callable[[str, int, int], None] | None = None,
) -> pfa_models.Pfa:
    """Train a PFA on these homes, for the study's tariff and batteries."""
    return pfa_models.train(
        _problem(traces, settings),
        settings.tariff,
        settings.battery.range,
        settings.training,
        random_stream(settings.seed, "training"),
        progress,
        tie_break=settings.battery.tie_break,
    )


def named_policy(settings: BatterySettings) -> hem.Policy:
    """The policy that the `[battery]` section names. A PFA must have been trained already."""
    battery = settings.battery
    if policy := POLICIES[battery.policy].make(battery.tie_break):
        return policy
    if battery.pfa is None:
        raise StudyError(
            "The pfa policy needs a trained model. Write one with `feederworth train` and name it "
            f"with --pfa or battery.pfa, or choose --policy {' or '.join(UNTRAINED)}."
        )
    return pfa_models.load_pfa(battery.pfa)


def schedule_traces(
    traces: Traces,
    settings: BatterySettings,
    policy: hem.Policy | None = None,
    *,
    batteries: str | Sequence[str] = "*",
    limit_kw: float | None = None,
    export_limit_kw: float | None = None,
    progress: Callable[[str, int, int], None] | None = None,
) -> ScheduledTraces:
    """Give homes their batteries, and run those under the study's policy or under `policy`.

    A PFA for another tariff or other batteries is carried over by `pfa_models.reuse`.

    Args:
        batteries: The names of the homes that have one, in which `*` and `?` are wildcards.
        limit_kw: A limit on the import of all the homes together, for dispatch to hold.
        export_limit_kw: The same on export.
    """
    battery = settings.battery
    policy = named_policy(settings) if policy is None else policy
    notices: list[str] = []
    has_battery = _named(traces.homes, [batteries] if isinstance(batteries, str) else batteries)
    if without := int((has_battery & ~traces.has_pv).sum()):
        notices.append(f"Homes with no PV output have a battery too: {without:,}.")
    street = _problem(traces, settings)
    problem = street if has_battery.all() else street.select(has_battery)
    if isinstance(policy, pfa_models.Pfa):
        wanted = (settings.tariff, battery.range, settings.training)
        rng = random_stream(settings.seed, "training")
        policy = pfa_models.reuse(
            policy, problem, *wanted, rng, progress, tie_break=battery.tie_break
        )
        assert policy.trial
        notices += [*policy.notices, policy.trial.account, *filter(None, [policy.trial.doubt])]
    schedule = policy.schedule(problem)
    try:
        notices += hem.DynamicProgramme.check(problem.prices)
    except hem.HemError:
        hem.check_schedule(problem, schedule)
        scores = None
        notices.append("There are no scores: the DP cannot solve export prices above import.")
    else:
        scores = pfa_models.evaluate(schedule, problem, battery.tie_break)
        if not isinstance(policy, hem.DynamicProgramme):
            faults = scores.shortfalls(battery.tie_break)
            notices += [f"On these homes the policy {fault}." for fault in faults]
    dispatch = None
    if (limit_kw, export_limit_kw) != (None, None):
        flow_kw = street.net_kw.sum(axis=0) + schedule.battery_kw.sum(axis=0)
        limits_kw = (np.array(np.inf if kw is None else kw) for kw in (limit_kw, export_limit_kw))
        group = hem.Assets(np.ones((1, has_battery.sum())), flow_kw[None], *limits_kw)
        rng = random_stream(settings.seed, "dispatch")
        calls = hem.call_days(problem, schedule, group, settings.dispatch, rng)
        dispatch = hem.hold_limits(problem, schedule, group, calls)
        schedule = dispatch.schedule
    if not has_battery.all():
        rows = np.zeros((2, *street.demand_kw.shape), np.float32)
        rows[:, has_battery] = schedule.battery_kw, schedule.stored_kwh
        schedule = hem.Schedule(*rows)
    return ScheduledTraces(schedule, scores, tuple(dict.fromkeys(notices)), dispatch)


def _named(homes: Sequence[str], patterns: Sequence[str]) -> Bools:
    chosen = np.zeros(len(homes), bool)
    for pattern in patterns:
        matches = [home == pattern or fnmatchcase(home, pattern) for home in homes]
        if not any(matches):
            raise StudyError(
                f"No home's name matches {pattern!r}, so it gives no batteries. The names begin "
                f"{', '.join(map(repr, homes[:3]))}."
            )
        chosen |= matches
    if not chosen.any():
        raise StudyError("Name at least one home that has a battery.")
    return chosen


def _problem(traces: Traces, settings: BatterySettings) -> hem.Problem:
    timezone = settings.households.timezone
    if timezone and traces.timezone not in (None, timezone):
        raise StudyError(
            f"The homes are in {traces.timezone}, but the study's households.timezone is "
            f"{timezone}. Name the homes' zone there, so that the tariff follows their clocks."
        )
    return hem.Problem(
        traces.demand_kw,
        traces.pv_kw,
        traces.pv_size_kw,
        settings.battery.range.for_pv(traces.pv_size_kw),
        settings.tariff.prices(traces.time, timezone),
    )
