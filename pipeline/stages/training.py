"""The battery policy of a study: built in, trained for it, reused, or the user's own."""

import dataclasses
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import TypeAdapter

import hem
import pfa_models
import profiles
from dask_config import Shared, Task, share
from pipeline.policies import POLICIES
from pipeline.stages.batteries import Equipment, Terms
from pipeline.stages.homes import STEP_HOURS, Owned, Population
from pipeline.study_file.sections import BatteryStudy
from pipeline.study_file.study import random_stream
from pipeline.workspace import Topic, Workspace

_TRAINING_HOMES = 64
_JUDGING_HOMES, _CANDIDATE_YEARS, _HARD_DAYS = 24, 12, 24
# The PFA serves every year of a study, so it is taught on demand that has fallen and grown.
_TRAINING_DEMAND = (0.8, 1.8)
_SCALE_RATIO, _LEAST_SHARE = 1.25, 0.15
_TRIAL = TypeAdapter(pfa_models.Trial)


def reused_pfa(study: BatteryStudy, workspace: Workspace) -> pfa_models.Pfa | None:
    """The PFA that the study names, if any. One for another step or tie-break is refused."""
    path = study.battery.pfa
    if path is None:
        return None
    pfa = workspace.input("pfa", pfa_models.load_pfa, path)
    pfa.check_suits(pfa.tariff, pfa.battery_range, STEP_HOURS, study.battery.tie_break)
    return pfa


def study_policy(
    name: str,
    tie_break: hem.TieBreak,
    study: BatteryStudy,
    population: Population,
    workspace: Workspace,
    meanwhile: Sequence[Task] = (),
) -> hem.Policy:
    """The policy of that name, trained on the household model's homes if it has to be.

    Args:
        meanwhile: Run beside any training, which takes only one worker.
    """
    kind = POLICIES[name]
    notice = f"{kind.label} {kind.about}."
    if kind.optimises:
        notice += (
            f" Among equally cheap schedules, the {tie_break} tie-break takes "
            f"{_TIE_BREAKS[tie_break]}."
        )
    workspace.notify([notice], Topic.BATTERIES)
    return kind.make(tie_break) or _pfa(tie_break, study, population, workspace, meanwhile)


def equip(
    policy: hem.Policy, study: BatteryStudy, workspace: Workspace, dispatch: Terms | None = None
) -> Shared:
    """The study's batteries and tariff under this policy, as `Equipment` for tasks to share."""
    if study.households.timezone is None:
        workspace.notify(
            ["The study names no time zone, so tariff hours keep standard time."], Topic.BATTERIES
        )
    equipment = Equipment(
        policy, study.tariff, study.battery.range, study.households.timezone, dispatch
    )
    if policy is workspace.policy and not hasattr(policy, "digest"):
        # Nothing tells when a user's code or the data behind it has changed, so nothing is reused.
        return Shared(uuid.uuid4().hex, lambda: equipment)
    return share(equipment)


def policy_scores(policy: hem.Policy) -> dict[str, Any] | None:
    """A PFA's scores for the summary; None for other policies."""
    if not isinstance(policy, pfa_models.Pfa):
        return None
    scores = policy.trial.scores if policy.trial else policy.scores
    shares = {"saving_share": scores.saving_share, "export_cut_share": scores.export_cut_share}
    return dataclasses.asdict(scores) | shares


def policy_files(policy: hem.Policy) -> dict[str, bytes]:
    """What a run folder keeps of the policy."""
    return {"pfa.safetensors": policy.to_bytes()} if isinstance(policy, pfa_models.Pfa) else {}


def _pfa(
    tie_break: hem.TieBreak,
    study: BatteryStudy,
    population: Population,
    workspace: Workspace,
    meanwhile: Sequence[Task],
) -> hem.Policy:
    earlier = reused_pfa(study, workspace)
    # Rounded, so that feeders of nearly one scale share a PFA.
    scale = _SCALE_RATIO ** round(np.log(population.today.demand).mean() / np.log(_SCALE_RATIO))
    owned = tuple(
        dataclasses.replace(one, today=0, typical=round(one.typical, 1)) for one in population.owned
    )
    homes = (
        share(population.model),
        scale,
        population.mean_pv_kw,
        owned,
        study.households.timezone,
    )
    wanted = (study.tariff, study.battery.range, tie_break, study.training, study.fitting_seed)
    label = "Scoring the reused PFA" if earlier else "Training the PFA"
    with workspace.stage("training"):
        tasks = [Task(_train, earlier, *homes, *wanted)]
        if not earlier and workspace.runner.missing(tasks):
            tasks += meanwhile
        found = workspace.runner.run(label, tasks)[0]
    pfa = pfa_models.Pfa.from_bytes(found["pfa"].tobytes())
    if earlier:
        trial = _TRIAL.validate_json(found["trial"].tobytes())
        pfa = dataclasses.replace(pfa, trial=trial)
        workspace.notify([trial.account], Topic.BATTERIES)
        workspace.warn([trial.doubt] if trial.doubt else [])
    workspace.notify(pfa.notices, Topic.BATTERIES)
    return pfa


_TIE_BREAKS = {
    "flat": "the one with the flattest exchange with the grid",
    "greedy": "the one at full power, which can raise the feeder's peak",
}


def _train(
    earlier: pfa_models.Pfa | None,
    model: profiles.HouseholdModel,
    demand: float,
    mean_pv_kw: float | None,
    owned: tuple[Owned, ...],
    timezone: str | None,
    tariff: hem.Tariff,
    batteries: hem.BatteryRange,
    tie_break: hem.TieBreak,
    settings: pfa_models.TrainingSettings,
    seed: int,
) -> dict[str, np.ndarray]:
    rng = random_stream(seed, "training")
    homes = model.draw_homes(_TRAINING_HOMES, rng, mean_pv_kw)
    weather = _testing_year(model, homes[:_JUDGING_HOMES], rng)
    traces, added = profiles.sample_homes(model, homes, weather, [one.appliance for one in owned])
    low, high = np.log(_TRAINING_DEMAND)
    growth = demand * np.exp(rng.uniform(low, high, (len(traces.homes), 1)))
    demand_kw = (growth * traces.demand_kw).astype(np.float32)
    for one, added_kw in zip(owned, added, strict=True):
        # Even a rare appliance is in some homes, so that the PFA has met it.
        owners = rng.permutation(len(homes))[: round(max(one.typical, _LEAST_SHARE) * len(homes))]
        demand_kw[owners] += added_kw[owners]
    problem = hem.Problem(
        demand_kw,
        traces.pv_kw,
        traces.pv_size_kw,
        batteries.for_pv(traces.pv_size_kw),
        tariff.prices(traces.time, timezone),
    )
    given = (problem, tariff, batteries, settings, rng)
    if earlier is None:
        files = {"pfa": pfa_models.train(*given, tie_break=tie_break).to_bytes()}
    else:
        pfa = pfa_models.reuse(earlier, *given, tie_break=tie_break)
        assert pfa.trial
        files = {"pfa": pfa.to_bytes(), "trial": _TRIAL.dump_json(pfa.trial)}
    return {name: np.frombuffer(content, np.uint8) for name, content in files.items()}


def _testing_year(
    model: profiles.HouseholdModel, homes: profiles.Homes, rng: np.random.Generator
) -> profiles.Weather:
    """An ordinary year, with the days of highest demand from many others spliced into it.

    A few extreme days set a feeder's peak. A PFA that has never met one charges from the grid on
    the morning of a heatwave, and so raises the peak that it should relieve. It buys most under
    cloud, so every second of those days gets the darkest sky of its date.
    """
    years = [model.draw_weather(rng), *model.spanning_weather(_CANDIDATE_YEARS, rng)]
    days = np.arange(len(years[0].day_class))
    demand, sun = np.array(
        [
            [kw.sum(axis=0).reshape(len(days), -1).sum(axis=1) for kw in (one.demand_kw, one.pv_kw)]
            for one in (model.sample(homes, year) for year in years)
        ]
    ).swapaxes(0, 1)
    hard = np.argsort(-demand.max(axis=0))[:_HARD_DAYS]
    source = np.where(np.isin(days, hard), demand.argmax(axis=0), 0)
    sky_source = np.where(np.isin(days, hard[::2]), sun.argmin(axis=0), source)
    sources = {"day_class": source, "activity": source, "sky": sky_source}
    if model.weather:
        sources["temperature_c"] = source
    spliced: dict[str, Any] = {
        name: np.array([getattr(year, name) for year in years])[chosen, days]
        for name, chosen in sources.items()
    }
    return dataclasses.replace(years[0], **spliced)
