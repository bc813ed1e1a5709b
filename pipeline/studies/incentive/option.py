"""The thesis's option to subsidise, from its yearly peaks to its part of the results."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import networks
from dask_config import Shared, share
from pipeline.planning.futures import Futures
from pipeline.planning.settings import Costs
from pipeline.stages.audit import audit_study
from pipeline.stages.homes import Population
from pipeline.studies.incentive.loading import (
    Loading,
    measure_loading,
    option_futures,
    option_study,
    paths_a_draw,
    telling_years,
)
from pipeline.studies.incentive.peaks import overload_fee
from pipeline.studies.incentive.settings import IncentiveStudy
from pipeline.studies.incentive.valuation import value_incentive
from pipeline.workspace import Workspace


class Option:
    """The option's own futures and draws. Two of its years are also drawn, and audited."""

    def __init__(
        self,
        study: IncentiveStudy,
        feeder: networks.Feeder,
        engine: Shared,
        population: Population,
        equipment: Shared,
        workspace: Workspace,
    ) -> None:
        self.study, self._feeder, self._workspace = option_study(study), feeder, workspace
        self._homes = replace(population, weather_years=self.study.households.weather_years)
        self._shared = (engine, share(self._homes), equipment)
        self._size = paths_a_draw(self.study, population.homes)

    def solve(self, paths: int) -> tuple[Futures, Loading]:
        """So many futures, and the peaks of all their years."""
        loading = measure_loading(self.study, self._feeder, self._shared, paths, self._workspace)
        return option_futures(self.study, paths, self._size), loading

    def results(
        self, futures: Futures, loading: Loading
    ) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
        """Its keys of the summary, and its tables."""
        study, workspace = self.study, self._workspace
        examples = telling_years(study, self._homes, loading)
        audit = audit_study(
            self._feeder, self._shared, *examples, study.power_flow.audit_steps, workspace
        )
        with workspace.stage("valuation"):
            given = (
                _option_costs(study),
                study.valuation,
                study.decision,
                study.seed,
                study.currency,
            )
            value = value_incentive(futures, loading, *given)
        summary = {
            "option_paths": len(futures),
            "option_draws": -(-len(futures) // self._size),
            **value.summary(),
            "curtailed_kwh": _curtailment(loading.curtailed_kwh),
            "unsolved_steps": int(loading.unsolved_steps.sum()),
            **audit.summary,
        }
        tables = value.tables() | audit.tables
        tables["paths"] = tables["paths"].assign(
            draw=(tables["paths"]["path"] - 1) // self._size + 1,
            curtailed_kwh=loading.curtailed_kwh[:, :, 0].ravel(),
            unsolved_steps=loading.unsolved_steps.sum(axis=-1).ravel(),
        )
        tables["transformers"] = tables["transformers"].assign(
            mean_peak_kva_year_1=loading.transformer_kva[:, 0, 0].mean(axis=0),
            mean_peak_kva_last_year=loading.transformer_kva[:, -1, 0].mean(axis=0),
        )
        return summary, tables


def _option_costs(study: IncentiveStudy) -> Costs:
    """The option knows only a fee for overload. If energy at risk is priced, wires are cheaper."""
    costs = study.costs
    fees = {"overload_per_kw_year": overload_fee(study, study.uncertainty.battery_price.start)}
    if costs.energy_at_risk_per_kwh:
        fees = {
            "overload_per_kw_year": costs.transformer_per_kw,
            "line_overload_per_m_year": costs.line_per_m,
        }
    return costs.model_copy(update=fees)


def _curtailment(curtailed_kwh: np.ndarray) -> dict[str, np.ndarray]:
    """The mean in each year, with no batteries and with one in every PV home that takes one."""
    year = np.arange(curtailed_kwh.shape[1])
    return {
        "without_batteries": curtailed_kwh[:, :, 0].mean(axis=0),
        "with_batteries": curtailed_kwh[:, year, year + 1].mean(axis=0),
    }
