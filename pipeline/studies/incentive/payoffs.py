"""What a round of batteries relieves and pays, relative to doing without it."""

from dataclasses import dataclass

import numpy as np

from pipeline.arrays import Floats
from pipeline.errors import StudyError
from pipeline.planning.futures import Futures
from pipeline.planning.ledger import Ledger
from pipeline.planning.settings import Costs, Valuation
from pipeline.studies.incentive.loading import Loading
from pipeline.study_file.sections import Basis


@dataclass(frozen=True)
class Totals:
    """The loading summed over transformers. Each array has shape (path, year, cohort)."""

    peak_kw: Floats
    overload_kw: Floats
    overloaded_length_m: Floats
    battery_kwh: Floats
    """Shape (path, cohort)."""


@dataclass(frozen=True)
class Payoff:
    """One move, in money of the year in which it is made. Arrays have shape (path,).

    Attributes:
        transformer_relief_kw: In the first year of service, like `line_relief_m`. Either may be
            negative.
        battery_cost: The whole price, of which the utility pays its share.
        waiting_cost_avoided: The overload that is spared until the end of the move's window. It is
            for information: `benefit` already pays for those kW.
        benefit: What the relief is worth.
    """

    transformer_relief_kw: Floats
    line_relief_m: Floats
    battery_kwh: Floats
    battery_cost: Floats
    waiting_cost_avoided: Floats
    benefit: Floats
    total: Floats


def total_loading(loading: Loading) -> Totals:
    """Sum over transformers, so that spare capacity in one never hides another's overload."""
    peak_kva = loading.transformer_kva
    totals = Totals(
        peak_kva.sum(axis=-1, dtype=float),
        np.maximum(peak_kva - loading.rating_kva.astype(peak_kva.dtype), 0).sum(-1, dtype=float),
        loading.overloaded_length_m.astype(float),
        loading.battery_kwh.astype(float),
    )
    _, years, cohorts = totals.peak_kw.shape
    exists = np.tri(years, cohorts, k=1, dtype=bool)
    missing = exists & ~np.isfinite(totals.peak_kw + totals.overloaded_length_m)
    if missing.any():
        path, year, _ = np.argwhere(missing)[0]
        raise StudyError(
            f"The feeder has no known peak in year {year + 1} of future {path + 1}, so it cannot"
            " be valued. Check that it can carry that much load, or lower the growth in"
            " [uncertainty]."
        )
    return totals


def open_years(valuation: Valuation) -> tuple[range, range]:
    """The years for investing, and for expanding, whose batteries would serve within the study."""
    end = valuation.years - valuation.build_delay_years + 1
    second = valuation.invest_years + 1
    return range(1, min(second, end)), range(second, end)


def relief_prices(costs: Costs, valuation: Valuation, wire_life_years: int) -> tuple[float, float]:
    """What a kW and a metre of relief are worth.

    Doing without it costs the cheaper of buying the wires, and bearing the overload for as long as
    they would have lasted.
    """
    years = Ledger(valuation.years, valuation.discount_rate, 0).annuity(wire_life_years)
    return (
        min(costs.transformer_per_kw, years * costs.overload_per_kw_year),
        min(costs.line_per_m, years * costs.line_overload_per_m_year),
    )


def move_payoff(
    futures: Futures,
    totals: Totals,
    costs: Costs,
    valuation: Valuation,
    prices: tuple[float, float],
    basis: Basis,
    year: int,
    invested: int = 0,
) -> Payoff:
    """Invest in a year, or expand in it having `invested` in an earlier one.

    Args:
        prices: From `relief_prices`.
    """

    def fall(values: Floats) -> Floats:
        return values[..., invested] - values[..., year]

    first = year - 1 + valuation.build_delay_years
    window_end = valuation.years if invested else valuation.invest_years
    discount = np.exp(-valuation.discount_rate * (np.arange(valuation.years) - (year - 1)))
    overload_kw = fall(totals.overload_kw)
    relief_kw = (overload_kw if basis == "avoided-overload" else fall(totals.peak_kw))[:, first]
    relief_m = fall(totals.overloaded_length_m)[:, first]

    left, (per_kw, per_m) = slice(first, window_end), prices
    waiting = costs.overload_per_kw_year * overload_kw[:, left] @ discount[left]
    benefit = (per_kw * relief_kw + per_m * relief_m) * discount[first]

    battery_kwh = -fall(totals.battery_kwh)
    battery_cost = futures.battery_price[:, year - 1] * battery_kwh
    total = benefit - costs.utility_share * battery_cost
    return Payoff(relief_kw, relief_m, battery_kwh, battery_cost, waiting, benefit, total)
