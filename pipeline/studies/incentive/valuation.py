"""The option to subsidise batteries and later expand: Ma's thesis, chapter 5."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd

import rov
from pipeline.arrays import Floats
from pipeline.planning.futures import Futures
from pipeline.planning.settings import Costs, Decision, Valuation
from pipeline.studies.incentive.knowledge import BASIS, has_new_pv, known_paths, regressors
from pipeline.studies.incentive.loading import Loading
from pipeline.studies.incentive.payoffs import (
    Payoff,
    Totals,
    move_payoff,
    open_years,
    relief_prices,
    total_loading,
)
from pipeline.studies.incentive.triggers import trigger_table
from pipeline.study_file.sections import Basis
from pipeline.study_file.study import random_stream

Payoffs = Mapping[tuple[int, int], Payoff]
"""By the year of investing, or 0 for the investment itself, and the year of the move."""

WAITING, EXPANDED = 0, -1
"""The other states are the years of investing."""


@dataclass(frozen=True)
class BasisValue:
    """Present values under one way of counting relief."""

    option: rov.Estimate
    invest_now: rov.Estimate
    waiting: rov.Estimate
    defer_only: rov.Estimate
    expansion_only: rov.Estimate

    def summary(self) -> dict[str, float]:
        """`option_value`, `option_value_error` and so on."""
        return {
            f"{name}_value{suffix}": number
            for name, estimate in vars(self).items()
            for suffix, number in zip(("", "_error"), estimate, strict=True)
        }


@dataclass(frozen=True)
class IncentiveValue:
    """The valuation. All but `by_basis` is under the study's own basis.

    Attributes:
        years: A row for each year: its move, how often it is made, and its mean relief and payoff.
        weather: The option value if every year had one weather year's weather.
        path_years: A row for each path and year.
        foresight: What a planner who knew each path and its weather in advance would earn.
        bracket: On a regression model of the payoffs; None unless the futures were simulated.
    """

    basis: Basis
    by_basis: Mapping[Basis, BasisValue]
    years: pd.DataFrame
    weather: pd.DataFrame
    triggers: pd.DataFrame
    path_years: pd.DataFrame
    foresight: rov.Estimate
    bracket: rov.Bracket | None

    def summary(self) -> dict[str, Any]:
        """Plain JSON values."""
        invest, expand = (self.years[self.years["move"] == move] for move in ("invest", "expand"))
        by_weather = self.weather["option_value"]
        return {
            **self.by_basis[self.basis].summary(),
            "basis": self.basis,
            "by_basis": {basis: value.summary() for basis, value in self.by_basis.items()},
            "option_value_bracket": self._bracket_summary(),
            "option_value_by_weather": _plain(by_weather),
            "weather_spread": float(by_weather.max() - by_weather.min()),
            "invest_probability": _plain(invest["probability"]),
            "expand_probability": _plain(expand["probability"]),
            "transformer_relief_kw": _plain(invest["transformer_relief_kw"]),
            "line_relief_m": _plain(invest["line_relief_m"]),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        """By name."""
        return {
            "paths": self.path_years,
            "years": self.years,
            "weather": self.weather,
            "option_triggers": self.triggers,
        }

    def _bracket_summary(self) -> dict[str, float] | None:
        if self.bracket is None:
            return None
        value, error = self.by_basis[self.basis].option
        return {
            "lower": value,
            "upper": self.foresight.value,
            "error": max(error, self.foresight.error),
            "model_lower": self.bracket.lower,
            "model_upper": self.bracket.upper,
        }


def value_incentive(
    futures: Futures,
    loading: Loading,
    costs: Costs,
    valuation: Valuation,
    decision: Decision,
    seed: int,
    currency: str = "$",
) -> IncentiveValue:
    """Value the subsidy under both bases. The seed draws the bracket's new paths."""
    totals = total_loading(loading)
    paths = known_paths(futures, valuation.invest_years)
    invest_years, expand_years = open_years(valuation)
    moves = [(WAITING, year) for year in invest_years]
    moves += [(invested, year) for invested in invest_years for year in expand_years]

    prices = relief_prices(costs, valuation, decision.wire_life_years)
    payoff = partial(move_payoff, futures, totals, costs, valuation, prices)
    by_basis, solved = {}, {}
    for basis in get_args(Basis):
        payoffs = {(invested, year): payoff(basis, year, invested) for invested, year in moves}
        cash = {move: each.total for move, each in payoffs.items()}
        solve = partial(_solve, paths, valuation.discount_rate)
        flexible, now = solve(cash)
        defer_only, _ = solve({move: cash[move] for move in moves if not move[0]})
        expansion_only, _ = solve({move: cash[move] * bool(move[0]) for move in moves})
        by_basis[basis] = BasisValue(
            _estimate(flexible),
            _estimate(now),
            flexible.advantage_over(now),
            _estimate(defer_only),
            _estimate(expansion_only),
        )
        solved[basis] = flexible, payoffs

    flexible, payoffs = solved[costs.basis]
    path_years = _path_years(futures, loading, totals, valuation, payoffs, flexible)
    bracket = None
    if paths.dynamics:
        rng = random_stream(seed, "bracket")
        bracket = rov.bracket(flexible, rng, paths=500, fitting_paths=8000, payoff_basis=BASIS)
    return IncentiveValue(
        costs.basis,
        by_basis,
        _years(path_years, valuation, payoffs),
        _by_weather(futures, loading, valuation, payoffs, flexible),
        trigger_table(flexible.triggers(*futures.drivers), currency),
        path_years,
        _with_foresight(paths, valuation.discount_rate, payoffs),
        bracket,
    )


def _solve(
    paths: rov.Paths, rate: float, cash: Mapping[tuple[int, int], Floats]
) -> tuple[rov.Valuation, rov.Valuation]:
    """The best policy, and the best that invests today.

    A fixed plan is one of the policies, so it stands in for a fit that earns less.
    """
    moves = [
        rov.Move(
            invested,
            EXPANDED if invested else year,
            rov.Realised(payoff[:, None]),
            dates=[year - 1],
            name="expand" if invested else "invest",
            when=partial(has_new_pv, invested=invested),
        )
        for (invested, year), payoff in cash.items()
    ]

    def known(state: Any, now: rov.Now) -> list[Floats]:
        return regressors(now, max(state, 0))

    fitted = rov.solve(rov.Project(paths, moves, discount_rate=rate, regressors=known), basis=BASIS)
    plans = [
        {invested - 1: invested, year - 1: EXPANDED} if invested else {year - 1: year}
        for invested, year in cash
    ]
    today, later = (
        [fitted.with_plan(p) for p in plans if (0 in p) == now] for now in (True, False)
    )
    now = _best([fitted.with_first_move(1), *today])
    return _best([fitted, fitted.with_plan({}), now, *later]), now


def _best(policies: list[rov.Valuation]) -> rov.Valuation:
    """The first of those that earn most, to within rounding."""
    most = max(policy.value for policy in policies)
    return next(policy for policy in policies if policy.value >= most - 1e-9 * abs(most))


def _with_foresight(paths: rov.Paths, rate: float, payoffs: Payoffs) -> rov.Estimate:
    """Each path's own best plan, which no policy can beat there."""
    worth = {move: p.total * np.exp(-rate * (move[1] - 1)) for move, p in payoffs.items()}
    plans = [worth.get((WAITING, invested), 0) + cash for (invested, _), cash in worth.items()]
    best = np.maximum(np.max(plans, axis=0), 0)
    return rov.Estimate(float(best.mean()), paths.standard_error(best))


def _estimate(valuation: rov.Valuation) -> rov.Estimate:
    return rov.Estimate(valuation.value, valuation.error)


def _plain(column: pd.Series) -> list[float | None]:
    return [None if np.isnan(value) else value for value in column.tolist()]


def _path_years(
    futures: Futures,
    loading: Loading,
    totals: Totals,
    valuation: Valuation,
    payoffs: Payoffs,
    flexible: rov.Valuation,
) -> pd.DataFrame:
    """Relief and payoff are those of investing that year or, later, of the path's own expansion."""
    shape = futures.demand.shape
    path, year = np.indices(shape) + 1
    moved, first_window = flexible.moves >= 0, year <= valuation.invest_years
    invested_in = (year * (moved & first_window)).sum(axis=1)
    fields = ("transformer_relief_kw", "line_relief_m", "battery_kwh", "waiting_cost_avoided")
    of_move = {name: np.full(shape, np.nan) for name in (*fields, "total")}
    for (invested, when), payoff in payoffs.items():
        rows = invested_in == invested if invested else slice(None)
        for name, values in of_move.items():
            values[rows, when - 1] = getattr(payoff, name)[rows]
    cash = of_move["payoff"] = of_move.pop("total")
    columns: dict[str, Any] = {
        "path": path,
        "year": year,
        **futures.drivers,
        "weather_year": loading.weather_year + 1,
        "peak_kw": totals.peak_kw[..., 0],
        "overload_kw": totals.overload_kw[..., 0],
        "overloaded_length_m": totals.overloaded_length_m[..., 0],
        **of_move,
        "action": np.where(moved, np.where(first_window, "invest", "expand"), "none"),
        "present_value": np.where(moved, cash * np.exp(-valuation.discount_rate * (year - 1)), 0),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def _years(path_years: pd.DataFrame, valuation: Valuation, payoffs: Payoffs) -> pd.DataFrame:
    means = ["transformer_relief_kw", "line_relief_m", "battery_kwh", "payoff"]
    rows = path_years.assign(probability=path_years["action"] != "none")
    years = rows.groupby("year", as_index=False)[["probability", *means]].mean()
    years.insert(1, "move", np.where(years["year"] <= valuation.invest_years, "invest", "expand"))
    break_even = {
        year: payoff.benefit.sum() / payoff.battery_cost.sum()
        for (invested, year), payoff in payoffs.items()
        if not invested and payoff.battery_cost.any()
    }
    return years.assign(zero_payoff_share=years["year"].map(break_even).astype(float))


def _by_weather(
    futures: Futures,
    loading: Loading,
    valuation: Valuation,
    payoffs: Payoffs,
    flexible: rov.Valuation,
) -> pd.DataFrame:
    """The policy's value if every year had weather of one severity.

    No decision knows the weather, so the paths that met one severity in a given year are a fair
    sample. Each year adds those paths' mean of the benefit that nothing else explains.
    """
    benefit, arriving_kwh = np.zeros((2, *futures.demand.shape))
    for index, ((_, year), payoff) in enumerate(payoffs.items()):
        rows, first = flexible.moves[:, year - 1] == index, year - 1 + valuation.build_delay_years
        benefit[rows, first] = payoff.benefit[rows] * np.exp(-valuation.discount_rate * (year - 1))
        arriving_kwh[rows, first] = payoff.battery_kwh[rows]
    weather_years = np.unique(loading.weather_year)
    # Each path's part in each value, so that errors can be taken between draws.
    parts = np.tile(flexible.cash, (len(weather_years), 1))
    for year in range(valuation.years):
        known = [futures.demand[:, year], arriving_kwh[:, year]]
        known += [share[:, year] for share in futures.appliances.values()]
        expected = rov.forecast(
            known, benefit[:, year], basis=BASIS, group_size=futures.paths_a_draw
        )
        surprise = benefit[:, year] - expected
        for part, weather in zip(parts, weather_years, strict=True):
            if (met := loading.weather_year[:, year] == weather).any():
                mean = surprise[met].mean()
                part += mean + (surprise - mean) * met / met.mean() - surprise
    return pd.DataFrame(
        {
            "weather_year": weather_years + 1,
            "option_value": parts.mean(axis=1),
            "error": [flexible.project.paths.standard_error(part) for part in parts],
        }
    )
