"""A close look at two of a study's feeder-years: one to draw, and both to audit in OpenDSS."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import networks
from dask_config import Shared, Task
from pipeline.stages.batteries import Equipment
from pipeline.stages.dispatch import dispatch_year
from pipeline.stages.feeder_map import map_tables
from pipeline.stages.homes import STEPS_A_DAY, Population
from pipeline.study_file.study import random_stream
from pipeline.workspace import Workspace


@dataclass(frozen=True)
class FeederYear:
    """One weather year of one draw, with a placement whose first case has the fewest batteries.

    Attributes:
        shares: Of homes with each of the population's appliances.
    """

    draw: int
    weather_year: int
    placement: networks.Placement
    shares: tuple[float, ...]


@dataclass(frozen=True)
class StudyAudit:
    """What joins the run's summary, and its tables."""

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]


def audit_study(
    feeder: networks.Feeder,
    shared: tuple[Shared, Shared, Shared],
    typical: FeederYear,
    hardest: FeederYear,
    audit_steps: int,
    workspace: Workspace,
) -> StudyAudit:
    """Solve the typical year's peak day in its first and last battery case, and audit both years.

    Args:
        shared: The engine, the `Population` and the `Equipment`.
    """
    tasks = [
        Task(_look, *shared, typical, audit_steps - audit_steps // 2),
        Task(_look, *shared, hardest, audit_steps // 2),
    ]
    with workspace.stage("checks"):
        shown, other = workspace.runner.run("Auditing in OpenDSS", tasks)
    lines, homes, transformers = map_tables(feeder)
    audits = np.vstack([shown["audits"], other["audits"]])
    busiest = int(shown["transformer"])
    return StudyAudit(
        summary={
            "audit_voltage_error_pu": np.fmax.reduce(audits[:, 0]),
            "audit_steps": audit_steps,
            "audit_disputed_steps": int(audits[:, 1].sum()),
            "audit_wrong_tap_steps": int(audits[:, 2].sum()),
            "peak_day": {
                "day_of_year": int(shown["day"]) + 1,
                "transformer": feeder.transformers.names[busiest] if busiest >= 0 else None,
            },
        },
        tables={
            "peak_day": pd.DataFrame(
                {
                    "hour": np.arange(STEPS_A_DAY) / 2 + 0.25,
                    "kw_without_batteries": shown["kw"][0],
                    "kw_with_batteries": shown["kw"][1],
                    "worst_winding_kva_without_batteries": shown["winding_kva"][0],
                    "worst_winding_kva_with_batteries": shown["winding_kva"][1],
                }
            ),
            "lines": lines.assign(
                loading_without_batteries=shown["current_a"][0] / feeder.lines.rating_a,
                loading_with_batteries=shown["current_a"][1] / feeder.lines.rating_a,
            ),
            "homes": homes.assign(
                voltage_v_without_batteries=shown["voltage_v"][0],
                voltage_v_with_batteries=shown["voltage_v"][1],
            ),
            "transformers": transformers[feeder.transformers.is_counted],
        },
    )


def _look(
    engine: networks.Engine,
    population: Population,
    equipment: Equipment,
    year: FeederYear,
    audit_steps: int,
) -> dict[str, Any]:
    feeder, placement, draw = engine.feeder, year.placement, population.draw(year.draw)
    homes, demand = draw.year(year.weather_year, [year.shares]), placement.demand_scale
    owners = equipment.schedule(homes, demand)
    pool = homes.pool(owners[1].battery_kw[None], [demand])
    peak_step = networks.yearly_peaks(engine, pool, [placement]).peak_step[0]
    day = peak_step // STEPS_A_DAY
    steps = day * STEPS_A_DAY + np.arange(STEPS_A_DAY)
    cases = (0, placement.cases - 1)
    powers = [networks.placement_power(feeder, pool, placement, case, steps) for case in cases]
    if equipment.dispatch:
        rng = random_stream(population.seed, "dispatch", year.draw)
        called = dispatch_year(engine, pool, placement, cases[1], owners, equipment.dispatch, rng)
        powers[1] = called.changed(powers[1], steps)
    flows = [engine.solve(power) for power in powers]
    loading = np.nan_to_num(flows[0].worst_winding_kva) / feeder.transformers.rating_kva[:, None]
    counted = np.flatnonzero(feeder.transformers.is_counted)
    busiest = counted[loading[counted].max(axis=1).argmax()] if len(counted) else -1
    return {
        "day": day,
        "transformer": busiest,
        "kw": [
            flow.transformer_kw[busiest] if len(counted) else power.net_kw.sum(axis=0)
            for power, flow in zip(powers, flows, strict=True)
        ],
        "winding_kva": [
            flow.worst_winding_kva[busiest] if len(counted) else np.full(len(steps), np.nan)
            for flow in flows
        ],
        "current_a": [np.fmax.reduce(flow.line_current_a, axis=1) for flow in flows],
        "voltage_v": [_furthest_from_nominal(feeder, flow) for flow in flows],
        "audits": _audit(engine, pool, placement, peak_step, audit_steps, population.seed),
    }


def _furthest_from_nominal(feeder: networks.Feeder, flow: networks.Flow) -> np.ndarray:
    voltage_v = flow.voltage_v[feeder.homes]
    distance = np.nan_to_num(np.abs(voltage_v - feeder.loads.nominal_v[feeder.homes, None]))
    return voltage_v[np.arange(len(voltage_v)), distance.argmax(axis=1)]


def _audit(
    engine: networks.Engine,
    pool: networks.Pool,
    placement: networks.Placement,
    peak_step: int,
    count: int,
    seed: int,
) -> np.ndarray:
    """The voltage error, disputed steps and wrong taps: at the peak, then at random steps."""
    if not count:
        return np.empty((0, 3))
    others = random_stream(seed, "audit").choice(pool.steps, count - 1, replace=False)
    powers = [
        networks.placement_power(engine.feeder, pool, placement, case, steps)
        for case, steps in ((0, np.array([peak_step])), (placement.cases - 1, np.sort(others)))
    ]
    audits = [networks.audit(engine, power) for power in powers if power.steps]
    return np.array([(one.voltage_pu, one.disputed_steps, one.wrong_tap_steps) for one in audits])
