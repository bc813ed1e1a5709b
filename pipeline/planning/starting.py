"""Where a plan starts from: what the homes have today, and what is assumed of them."""

from typing import Any, TypeVar

import networks
from pipeline.planning.futures import simulate_futures
from pipeline.planning.sampling import TYPICAL_PATHS
from pipeline.planning.settings import PlanningStudy
from pipeline.stages.homes import Owned, Population, starting_pv_share
from pipeline.workspace import Topic, Workspace

Planned = TypeVar("Planned", bound=PlanningStudy)


def from_today(study: Planned, feeder: networks.Feeder, workspace: Workspace) -> Planned:
    """The study, with its share of PV starting from the homes that are known to have it."""
    driver = study.uncertainty.pv_share
    start = starting_pv_share(feeder, driver.start, "uncertainty.pv_share.start", workspace)
    if batteries := len(feeder.customers.battery_kwh):
        workspace.notify(
            [f"Today's {batteries:,} batteries run in every case, and are paid no incentive."],
            Topic.BATTERIES,
        )
    changed: dict[str, Any] = {"pv_share": driver.model_copy(update={"start": start})}
    unaided, share_today = study.uncertainty.battery_share, batteries / len(feeder.homes)
    if (unaided.start or unaided.drift) and share_today > unaided.start:
        bounds = {"start": share_today, "ceiling": max(share_today, unaided.ceiling)}
        changed["battery_share"] = unaided.model_copy(update=bounds)
    return study.model_copy(update={"uncertainty": study.uncertainty.model_copy(update=changed)})


def owned_appliances(study: PlanningStudy) -> list[Owned]:
    """The appliances that some home has or may buy. The study's seed does not move their shares."""
    futures = simulate_futures(study.uncertainty, TYPICAL_PATHS, study.valuation.horizon, 0)
    return [
        Owned(name, study.appliances[name], one.start, futures.appliances[f"{name}_share"].mean())
        for name, one in study.uncertainty.uptakes.items()
    ]


def note_limits(
    study: PlanningStudy, population: Population, by_peaks: bool, workspace: Workspace
) -> None:
    """Record what the plan cannot know. `by_peaks` is for one that is made as in the thesis."""
    notices = [
        "Synthetic homes flatter batteries. On 40 real Sydney homes, over three years, the PFA "
        "cut the yearly peak by about a third less than on homes synthesised from them."
    ]
    if by_peaks:
        notices.append(
            "As in Ma's thesis, relief is thermal only, any kW above a rating has a price, and new "
            'wires leave the flows as they were. preset = "australia" or "britain" also prices '
            "voltage and heating, and solves each remedy."
        )
    elif not population.model.weather:
        notices.append(
            f"The household model has no weather, so transformers stand in air at "
            f"{study.thermal.air_c:g} °C all year. Give households.weather, or set thermal.air_c."
        )
    if study.remedies.transformer.catalogue:
        workspace.notify(["Transformers are priced by remedies.transformer.catalogue alone."])
    workspace.notify(notices, Topic.DECISIVE)
