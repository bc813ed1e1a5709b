"""Find a design for each number of units, and check each in full AC over the year.

The designs are those of the first draw. Every draw sites one battery, which shows how far the site
and its effects depend on the homes and the weather.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import networks
from dask_config import Shared, Task, share
from networks import storage
from pipeline.errors import StudyError
from pipeline.stages.feeder_map import bus_places
from pipeline.stages.homes import STEPS_A_DAY
from pipeline.stages.inputs import shared_engine
from pipeline.studies.community.settings import CommunityStudy
from pipeline.studies.community.years import Year, Years
from pipeline.study_file.study import random_stream
from pipeline.workspace import Workspace

_METRICS = (
    "loss_kwh",
    "lowest_voltage_v",
    "highest_voltage_v",
    "outside_share",
    "transformer_loading",
    "line_loading",
    "overloaded_length_m",
    "unbalance_sequence",
    "mean_unbalance_sequence",
    "unsolved_steps",
)
_FAR_V = 1e4


@dataclass(frozen=True, eq=False)
class Designs:
    """The designs, from no battery upward.

    Attributes:
        buses: The site of the single battery in each draw.
        peak_kw: Through the transformer above that site, in the first draw.
        tables: `designs`, with a row for each, `sites`, `peak_day`, and `draws`.
    """

    buses: list[int]
    peak_kw: float
    tables: dict[str, pd.DataFrame]


def find_designs(
    study: CommunityStudy,
    feeder: networks.Feeder,
    buses: np.ndarray,
    inputs: tuple[Shared, Shared],
    workspace: Workspace,
) -> Designs:
    """Site and size in the typical year at today's demand, and then solve that year in AC.

    Args:
        inputs: The feeder and its `Years`.
    """
    keys = study.storage
    search = (keys.most_units, keys.capacity_kwh, keys.duration_hours, keys.tries)
    with workspace.stage("siting"):
        task = Task(_site_first_draw, *inputs, buses, study.limits, *search)
        (found,) = workspace.runner.run("Siting batteries", [task])
    if "refusal" in found:
        more = "raise storage.capacity_kwh, " if keys.capacity_kwh else ""
        raise StudyError(
            f"{found['refusal']}\nWiden limits.min_voltage_v and limits.max_voltage_v, {more}move "
            "feeder.no_load_voltage_v, or lower households.pv_share or the demand."
        )
    count = len(found["linear_loss_kwh"])
    if count <= keys.most_units:
        workspace.notify([f"There are only {count - 1} distinct sites, so designs stop there."])

    # One feeder with a battery at every site in use serves all the designs.
    used, row = np.unique(found["bus"], return_inverse=True)
    engine = shared_engine("batch", storage.connect_batteries(feeder, used))
    tasks, audit = [], (study.checks.audit_steps, study.seed)
    for units in range(count):
        own = found["units"] == units
        battery_kw = np.zeros((len(used), found["kw"].shape[1]), np.float32)
        battery_kw[row[own]] = found["kw"][own]
        tasks.append(Task(_check, engine, inputs[1], share(battery_kw), study.limits, *audit))
    with workspace.stage("power_flow"):
        checked = list(workspace.runner.run("Checking designs in AC", tasks))

    columns = ("linear_loss_kwh", "gap", "tried", "is_exhaustive")
    designs = pd.DataFrame(
        {
            "units": range(count),
            "capacity_kwh": np.bincount(found["units"], found["size_kwh"]),
            **{name: found[name] for name in columns},
            **{name: [each[name].item() for each in checked] for name in checked[0]},
        }
    )
    if designs.pop("hosts_more").any():
        workspace.notify(
            [
                f"Hosting capacity is tried only up to {storage.MOST_HOSTED_SCALE:g} times the PV, "
                "and reached that."
            ]
        )
    place = bus_places(feeder)[found["bus"]]
    sites = pd.DataFrame(
        {
            "units": found["units"],
            "bus": [feeder.buses.names[bus] for bus in found["bus"]],
            "distance_m": feeder.buses.distance_m[found["bus"]],
            "size_kwh": found["size_kwh"],
            "peak_kw": np.abs(found["kw"]).max(axis=1),
            "x": place[:, 0],
            "y": place[:, 1],
        }
    )
    day = np.abs(found["flow_kw"]).argmax() // STEPS_A_DAY
    steps = day * STEPS_A_DAY + np.arange(STEPS_A_DAY)
    peak_day = pd.DataFrame(
        {
            "day_of_year": day + 1,
            "hour": np.arange(STEPS_A_DAY) / 2 + 0.25,
            "load_kw": found["flow_kw"][steps],
            "battery_kw": found["kw"][0, steps],
        }
    )
    sites = sites.sort_values(["units", "distance_m"], kind="stable")
    one = (buses, study.limits, keys.capacity_kwh, keys.duration_hours)
    tasks = [Task(_site_one, *inputs, number, *one) for number in range(study.valuation.draws_used)]
    with workspace.stage("siting"):
        singles = workspace.runner.run("Siting one battery in each draw", tasks)
    draws = pd.DataFrame([{name: value.item() for name, value in row.items()} for row in singles])
    best = draws["bus"].tolist()
    draws["bus"] = [feeder.buses.names[bus] for bus in best]
    draws.insert(0, "draw", draws.index + 1)
    tables = {"designs": designs, "sites": sites, "peak_day": peak_day, "draws": draws}
    return Designs(best, float(np.abs(found["flow_kw"]).max()), tables)


def _site_one(
    feeder: networks.Feeder,
    years: Years,
    number: int,
    buses: np.ndarray,
    limits: networks.Limits,
    *battery: Any,
) -> dict[str, Any]:
    """A draw's best single battery, and its effects in AC. It ignores a band that none holds."""
    year, model = years.typical(number), storage.linearise(feeder, buses)
    power, holds_band = networks.placement_power(feeder, *year, 0), True
    try:
        design = storage.site_batteries(model, power, limits, 1, *battery)[1]
    except storage.BandError:
        unbound = limits.model_copy(update={"min_voltage_v": -_FAR_V, "max_voltage_v": _FAR_V})
        design, holds_band = storage.site_batteries(model, power, unbound, 1, *battery)[1], False
    engine = networks.make_engine("batch", storage.connect_batteries(feeder, design.buses))
    idle, busy = (
        _in_ac(engine, year, kw, limits) for kw in (0 * design.battery_kw, design.battery_kw)
    )
    return {
        "bus": design.buses[0],
        "capacity_kwh": design.size_kwh[0],
        "holds_band": holds_band,
        "loss_reduction": 1 - busy["loss_kwh"] / idle["loss_kwh"],
        **{
            f"{name}_{when}": found[name]
            for name in ("loss_kwh", "hosting_capacity_kw")
            for when, found in (("before", idle), ("after", busy))
        },
    }


def _site_first_draw(
    feeder: networks.Feeder, years: Years, buses: np.ndarray, limits: networks.Limits, *search: Any
) -> dict[str, Any]:
    model = storage.linearise(feeder, buses)
    power = networks.placement_power(feeder, *years.typical(0), 0)
    try:
        designs = storage.site_batteries(model, power, limits, *search)
    except storage.BandError as error:
        return {"refusal": str(error)}
    transformer = storage.supplying_transformer(feeder, designs[1].buses[0])
    return {
        "units": np.repeat(range(len(designs)), range(len(designs))),
        "bus": np.concatenate([design.buses for design in designs]),
        "size_kwh": np.concatenate([design.size_kwh for design in designs]),
        "kw": np.vstack([design.battery_kw for design in designs]),
        "flow_kw": model.flow_kw(model.powers(power), transformer),
        "linear_loss_kwh": [design.loss_kwh for design in designs],
        "gap": [design.gap for design in designs],
        "tried": [design.tried for design in designs],
        "is_exhaustive": [design.is_exhaustive for design in designs],
    }


def _check(
    engine: networks.Engine,
    years: Years,
    battery_kw: np.ndarray,
    limits: networks.Limits,
    audit_steps: int,
    seed: int,
) -> dict[str, Any]:
    year = years.typical(0)
    power = _power(engine.feeder, year, battery_kw)
    hardest = np.abs(battery_kw).sum(axis=0).argmax()
    others = random_stream(seed, "audit").choice(power.steps, audit_steps - 1, replace=False)
    audit = networks.audit(engine, power.at(np.append(hardest, others)))
    return _in_ac(engine, year, battery_kw, limits) | {
        "audit_voltage_error_pu": audit.voltage_pu,
        "audit_disputed_steps": audit.disputed_steps,
    }


def _power(connected: networks.Feeder, year: Year, battery_kw: np.ndarray) -> networks.Power:
    homes = networks.placement_power(connected, *year, 0)
    return storage.battery_power(connected, homes, battery_kw)


def _in_ac(
    engine: networks.Engine, year: Year, battery_kw: np.ndarray, limits: networks.Limits
) -> dict[str, Any]:
    (pool, placement), power = year, _power(engine.feeder, year, battery_kw)
    metrics = networks.year_metrics(engine, power, limits)
    grows = placement.has_pv if placement.has_pv.any() else ~placement.has_pv
    pv_kw = np.pad(pool.pv_kw[placement.trace] * grows[:, None], ((0, len(battery_kw)), (0, 0)))
    scale = storage.hosted_scale(engine, power, pv_kw, limits.max_voltage_v)
    return {
        **{name: getattr(metrics, name) for name in _METRICS},
        "breaks": ", ".join(f"{limit} at {place}" for limit, place in metrics.failures.items()),
        "hosting_capacity_kw": scale * float(pool.pv_size_kw[placement.trace] @ grows),
        "hosts_more": scale >= storage.MOST_HOSTED_SCALE,
    }
