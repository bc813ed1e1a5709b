"""Synthetic homes against real ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from profiles.synthesiser.homes import Homes
from profiles.synthesiser.metered_days import arrange_days
from profiles.synthesiser.model import HouseholdModel, typical_years
from profiles.synthesiser.statistics import (
    HouseholdStatistics,
    average,
    summarise_metered,
    summarise_year,
)
from profiles.synthesiser.weather import Weather
from profiles.traces import Traces


class Target(NamedTuple):
    """How a statistic is shown, and the relative difference that is tolerated."""

    label: str
    unit: str
    tolerance: float


TARGETS = {
    "mean_demand_kw": Target("Mean demand", "kW", 0.05),
    "pv_yield_kwh_per_kw": Target("Mean PV yield", "kWh per kW", 0.05),
    "peak_kw": Target("Group's yearly demand peak", "kW per home", 0.15),
    "high_kw": Target("Group's 99.9th percentile of demand", "kW per home", 0.15),
    "reverse_peak_kw": Target("Group's yearly reverse-flow peak", "kW per home", 0.05),
    "energy_spread_kwh": Target("Spread of yearly energy between homes", "kWh", 0.20),
    "own_peak_kw": Target("A home's own yearly peak", "kW", 0.20),
    "autocorrelation_half_hour": Target("Demand autocorrelation at half an hour", "", 0.10),
    "autocorrelation_day": Target("Demand autocorrelation at one day", "", 0.30),
}
_HOME_YEARS = 800
_MOST_YEARS = 40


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
            for name, (label, unit, tolerance) in TARGETS.items()
            if abs(real := getattr(self.real, name)) > 1e-6
        )

    def describe(self) -> str:
        """The rows as a Markdown table."""
        lines = ["| Statistic | Real | Synthetic | Difference |", "|---|--:|--:|--:|"]
        for row in self.rows:
            digits = 0 if abs(row.real) >= 100 else 3
            lines.append(
                f"| {row.label}{', ' if row.unit else ''}{row.unit} | {row.real:,.{digits}f} "
                f"| {row.synthetic:,.{digits}f} | {row.error:+.1%} |"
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
        years: Synthetic years to average, each with new homes; by default, about 800 home-years.
    """
    statistics, mean_pv_kw = model.metered, None
    if real is not None:
        readings = arrange_days(real)
        statistics = summarise_metered(readings)
        mean_pv_kw = readings.pv_size_kw.mean() if len(readings.pv_size_kw) else None
    years = years or int(np.clip(_HOME_YEARS // statistics.homes, 3, _MOST_YEARS))
    rng = rng or np.random.default_rng(0)
    weathers = typical_years(model, years, rng)
    groups = [model.draw_homes(statistics.homes, rng, mean_pv_kw) for _ in weathers]
    synthetic = summarise_synthetic(model, groups, weathers)
    return HouseholdComparison(statistics, synthetic)


def summarise_synthetic(
    model: HouseholdModel, groups: Sequence[Homes], weathers: Sequence[Weather]
) -> HouseholdStatistics:
    """The mean statistics of each group in its own year."""
    years = map(model.sample, groups, weathers)
    return average([summarise_year(t.demand_kw, t.pv_kw, t.pv_size_kw) for t in years])
