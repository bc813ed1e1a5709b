"""A close look at two of the study's path-years: one to draw, and both to audit in OpenDSS."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import networks
from dask_config import Shared, Task
from pipeline.feeder_map import map_tables
from pipeline.incentive.loading import Loading
from pipeline.incentive.relief import PathYears, counted_transformers
from pipeline.incentive.settings import IncentiveStudy
from pipeline.study import random_stream
from pipeline.workspace import Workspace

_STEPS_A_DAY = 48


@dataclass(frozen=True)
class Inspection:
    """What joins the run's summary, and its tables."""

    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame]


def inspect(
    study: IncentiveStudy,
    feeder: networks.Feeder,
    engine: Shared,
    pools: Sequence[Shared],
    path_years: PathYears,
    loading: Loading,
    workspace: Workspace,
) -> Inspection:
    """Draw the median path in the last year of the first window; audit it and the hardest year."""
    strain = _strain(loading)
    paths, years = strain.shape
    year = study.valuation.invest_years - 1
    typical = np.argsort(strain[:, year], kind="stable")[paths // 2] * years + year
    steps = study.power_flow.audit_steps
    tasks = [
        Task(_look, engine, pools[path_years.weather_year[row]], path_years[[row]], count)
        for row, count in ((typical, steps - steps // 2), (strain.argmax(), steps // 2))
    ]
    with workspace.stage("checks"):
        shown, hardest = workspace.runner.run("Auditing in OpenDSS", tasks)
    lines, homes, transformers = map_tables(feeder)
    transformers = transformers[counted_transformers(feeder)].assign(
        mean_peak_kva_year_1=loading.transformer_kva[:, 0, 0].mean(axis=0),
        mean_peak_kva_last_year=loading.transformer_kva[:, -1, 0].mean(axis=0),
    )
    busiest = int(shown["transformer"])
    return Inspection(
        summary={
            "audit_voltage_error_pu": np.maximum(shown["audit_pu"], hardest["audit_pu"]),
            "audit_steps": steps,
            "peak_day": {
                "path": typical // years + 1,
                "year": year + 1,
                "day_of_year": int(shown["day"]) + 1,
                "transformer": feeder.transformers.names[busiest] if busiest >= 0 else None,
            },
        },
        tables={
            "peak_day": pd.DataFrame(
                {
                    "hour": np.arange(_STEPS_A_DAY) / 2 + 0.25,
                    "kw_without_batteries": shown["kw"][0],
                    "kw_with_batteries": shown["kw"][1],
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
            "transformers": transformers,
        },
    )


def _strain(loading: Loading) -> np.ndarray:
    """How hard each path-year is with no batteries, shape (path, year)."""
    if len(loading.rating_kva):
        return (loading.transformer_kva[:, :, 0] / loading.rating_kva).max(axis=-1)
    return loading.overloaded_length_m[:, :, 0]


def _look(
    engine: networks.Engine, pool: networks.Pool, path_year: PathYears, audit_steps: int
) -> dict[str, Any]:
    feeder = engine.feeder
    (placement,) = path_year.placements(len(feeder.homes), len(pool.demand_kw))
    peak_step = networks.yearly_peaks(engine, pool, [placement]).peak_step[0]
    day = peak_step // _STEPS_A_DAY
    steps = day * _STEPS_A_DAY + np.arange(_STEPS_A_DAY)
    cases = (0, placement.cases - 1)
    powers = [networks.placement_power(feeder, pool, placement, case, steps) for case in cases]
    flows = [engine.solve(power) for power in powers]
    loading = np.nan_to_num(flows[0].transformer_kva) / feeder.transformers.rating_kva[:, None]
    counted = np.flatnonzero(counted_transformers(feeder))
    busiest = counted[loading[counted].max(axis=1).argmax()] if len(counted) else -1
    return {
        "day": day,
        "transformer": busiest,
        "kw": [
            flow.transformer_kw[busiest] if len(counted) else np.sum(power.kw - power.pv_kw, axis=0)
            for power, flow in zip(powers, flows, strict=True)
        ],
        "current_a": [np.fmax.reduce(flow.line_current_a, axis=1) for flow in flows],
        "voltage_v": [_furthest_from_nominal(feeder, flow) for flow in flows],
        "audit_pu": _audit(engine, pool, placement, peak_step, audit_steps, path_year.seed),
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
) -> float:
    """The peak with no batteries, and steps at random with them."""
    if not count:
        return 0.0
    others = random_stream(seed, "audit").choice(pool.steps, count - 1, replace=False)
    powers = [
        networks.placement_power(engine.feeder, pool, placement, case, steps)
        for case, steps in ((0, np.array([peak_step])), (placement.cases - 1, np.sort(others)))
    ]
    return max(networks.audit(engine, power).voltage_pu for power in powers if power.steps)
