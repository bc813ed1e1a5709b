"""Set synthetic homes beside the real ones that their model was fitted to."""

from typing import Any

import numpy as np
import pandas as pd

import profiles
from dask_config import Task, share
from pipeline.workspace import Topic, Workspace

_SOURCES = ("real", "synthetic")
_TABLES = {
    "household_statistics": ("statistic", "unit", *_SOURCES, "error", "tolerance"),
    "household_day": ("source", "hour", "demand_kw", "pv_kw"),
    "household_duration": ("source", "hours", "demand_kw", "net_kw"),
}


def household_tables(
    model: profiles.HouseholdModel, workspace: Workspace
) -> dict[str, pd.DataFrame]:
    """Synthetic homes against the real ones that the model was fitted to, as a run's tables."""
    with workspace.stage("checks"):
        (found,) = workspace.runner.run(
            "Checking households", [Task(_compare, share(model.warmed(0)))]
        )
    tables = {
        name: pd.DataFrame({column: found[f"{name}.{column}"] for column in columns})
        for name, columns in _TABLES.items()
    }
    far = tables["household_statistics"].query("abs(error) > tolerance")
    if gaps := [f"{one.statistic} {one.error:+.1%}" for one in far.itertuples()]:
        notice = f"The synthetic homes are unusually far from the metered ones: {'; '.join(gaps)}."
        if model.weather:
            notice += " They are at today's climate, which the metered years may not have had."
        workspace.notify([notice], Topic.DECISIVE)
    return tables


def _compare(model: profiles.HouseholdModel) -> dict[str, np.ndarray]:
    comparison = profiles.compare_households(model)
    groups = list(zip(_SOURCES, (comparison.real, comparison.synthetic), strict=True))
    rows: dict[str, list[tuple[Any, ...]]] = {
        "household_statistics": [
            (row.label, row.unit, row.real, row.synthetic, row.error, row.tolerance)
            for row in comparison.rows
        ],
        "household_day": [
            (source, step / 2 + 0.25, *kw)
            for source, group in groups
            for step, kw in enumerate(zip(group.daily_demand_kw, group.daily_pv_kw, strict=True))
        ],
        "household_duration": [
            (source, *point)
            for source, group in groups
            for point in zip(
                group.duration_hours, group.duration_demand_kw, group.duration_net_kw, strict=True
            )
        ],
    }
    return {
        f"{name}.{column}": np.array(values)
        for name, columns in _TABLES.items()
        for column, values in zip(columns, zip(*rows[name], strict=True), strict=True)
    }
