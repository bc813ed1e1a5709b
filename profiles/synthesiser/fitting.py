"""Fit a household model to traces."""

import numpy as np

from profiles.synthesiser.day_classes import heat_indices, scores_by_month
from profiles.synthesiser.demand_fit import fit_demand
from profiles.synthesiser.model import HouseholdModel
from profiles.synthesiser.record import arrange_record, known_days
from profiles.synthesiser.solar_fit import fit_solar
from profiles.synthesiser.statistics import summarise_record
from profiles.synthesiser.weather import fit_climate
from profiles.synthesiser.year import is_weekend, month_of
from profiles.traces import Traces


def fit_households(traces: Traces, rng: np.random.Generator, credit: str = "") -> HouseholdModel:
    """Fit the synthesiser to metered homes."""
    record = arrange_record(traces)
    month, weekend = month_of(record.dates), is_weekend(record.dates)
    solar, clearness = fit_solar(record, rng)
    sun = scores_by_month(clearness, month)
    read = known_days(record.demand_kw).any(axis=0)
    demand_kw = record.demand_kw[:, read]
    heat = np.full(len(read), np.nan)
    heat[read], others_heat = heat_indices(demand_kw, month[read])
    demand = fit_demand(
        demand_kw, month[read], weekend[read], others_heat, np.nan_to_num(sun[read]), rng
    )
    climate = fit_climate(scores_by_month(heat, month), sun, month)
    return HouseholdModel(
        demand, solar, climate, summarise_record(record), traces.timezone, credit, record.notices
    )
