"""Synthetic homes against real ones."""

from dataclasses import dataclass

import numpy as np

from profiles.synthesiser.model import HouseholdModel, draw_years
from profiles.synthesiser.record import arrange_record
from profiles.synthesiser.statistics import (
    HouseholdStatistics,
    average,
    summarise_record,
    summarise_year,
)
from profiles.traces import Traces

_TARGETS = {
    "mean_demand_kw": ("Mean demand", "kW", 0.05),
    "pv_yield_kwh_per_kw": ("Mean PV yield", "kWh per kW", 0.05),
    "peak_kw": ("Group's yearly demand peak", "kW per home", 0.15),
    "high_kw": ("Group's 99.9th percentile of demand", "kW per home", 0.15),
    "reverse_peak_kw": ("Group's yearly reverse-flow peak", "kW per home", 0.05),
    "energy_spread_kwh": ("Spread of yearly energy between homes", "kWh", 0.20),
    "own_peak_kw": ("A home's own yearly peak", "kW", 0.20),
    "autocorrelation_half_hour": ("Demand autocorrelation at half an hour", "", 0.10),
    "autocorrelation_day": ("Demand autocorrelation at one day", "", 0.30),
}
_HOME_YEARS = 1200


@dataclass(frozen=True)
class ComparisonRow:
    """One statistic, and the relative difference that is tolerated."""

    label: str
    unit: str
    real: float
    synthetic: float
    tolerance: float

    @property
    def error(self) -> float:
        """Synthetic less real, as a share of real."""
        return (self.synthetic - self.real) / abs(self.real)

    @property
    def met(self) -> bool:
        """Whether the error is within the tolerance."""
        return abs(self.error) <= self.tolerance


@dataclass(frozen=True)
class HouseholdComparison:
    """Real and synthetic groups of the same size."""

    real: HouseholdStatistics
    synthetic: HouseholdStatistics

    @property
    def rows(self) -> tuple[ComparisonRow, ...]:
        """The statistics that the real homes have: none for PV without it, no spread for one."""
        return tuple(
            ComparisonRow(label, unit, real, getattr(self.synthetic, name), tolerance)
            for name, (label, unit, tolerance) in _TARGETS.items()
            if abs(real := getattr(self.real, name)) > 1e-6
        )

    def describe(self) -> str:
        """The rows as a Markdown table."""
        lines = ["| Statistic | Real | Synthetic | Difference | Target |", "|---|--:|--:|--:|---|"]
        for row in self.rows:
            digits = 0 if abs(row.real) >= 100 else 3
            lines.append(
                f"| {row.label}{', ' if row.unit else ''}{row.unit} | {row.real:,.{digits}f} "
                f"| {row.synthetic:,.{digits}f} | {row.error:+.1%} "
                f"| {row.tolerance:.0%}, {'met' if row.met else 'MISSED'} |"
            )
        return "\n".join(lines)


def compare_households(
    model: HouseholdModel,
    real: Traces | None = None,
    rng: np.random.Generator | None = None,
    years: int | None = None,
) -> HouseholdComparison:
    """Compare real homes with synthetic groups of the same size and mean PV size.

    Args:
        real: By default, the homes that the model was fitted to, whose statistics it carries.
        rng: By default, a fixed one.
        years: Synthetic years to average, each with new homes; by default, about 1,200 home-years.
    """
    statistics, mean_pv_kw = model.metered, None
    if real is not None:
        record = arrange_record(real)
        statistics = summarise_record(record)
        mean_pv_kw = record.pv_size_kw.mean() if len(record.pv_size_kw) else None
    years = years or whole_records(model, min(_HOME_YEARS // statistics.homes, 60))
    rng = rng or np.random.default_rng(0)
    synthetic = summarise_synthetic(model, statistics.homes, years, rng, mean_pv_kw)
    return HouseholdComparison(statistics, synthetic)


def whole_records(model: HouseholdModel, years: int) -> int:
    """About this many years, in whole runs of the metered record's length."""
    length = model.demand.classes.years
    return max(round(years / length), 1) * length


def summarise_synthetic(
    model: HouseholdModel,
    homes: int,
    years: int,
    rng: np.random.Generator,
    mean_pv_kw: float | None = None,
) -> HouseholdStatistics:
    """The statistics of a new group in each of several years."""
    yearly = []
    for weather in draw_years(model, years, rng):
        traces = model.sample(model.draw_homes(homes, rng, mean_pv_kw), weather)
        yearly.append(summarise_year(traces.demand_kw, traces.pv_kw, traces.pv_size_kw))
    return average(yearly)
