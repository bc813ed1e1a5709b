"""The options to buy PV and batteries in place of a diesel generator, and to expand them.

Every payoff scales with demand, whose tail is so long that a few paths would decide a plain mean.
So values come from futures drawn in proportion to their demand, with each payoff divided by that
weight: an exact change of numeraire. Timing comes from the same rules on equally likely futures.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from pipeline.arrays import Floats
from pipeline.studies.diesel.settings import DieselStudy
from pipeline.study_file.study import random_stream
from rov import Gbm, MeanReverting, Move, Now, Paths, Project, simulate

DIESEL, INVESTED, EXPANDED = "diesel", "invested", "expanded"
INVEST, EXPAND = "Invest", "Expand"


@dataclass(frozen=True)
class Payoffs:
    """Expected gains over diesel from acting in each year, in money of that year.

    Attributes:
        paths: `demand` as a multiple of year 1's, `fuel` per litre, `price` per kW, and `since`:
            demand as a multiple of that at the close of the first window, and 1 until then.
        invest: Shape (path, year of the first window).
        expand: Shape (path, year of the second window).
        weight: Demand over its mean, shape (path, year).
    """

    paths: Paths
    invest: Floats
    expand: Floats
    weight: Floats


def simulate_payoffs(study: DieselStudy, *, weighted: bool = False) -> Payoffs:
    """Draw the futures, and price both steps in each year from what is known by then.

    Args:
        weighted: Draw each future in proportion to its demand.
    """
    valuation, demand, fuel, offer = study.valuation, study.demand, study.fuel, study.pv_battery
    drift, volatility = 12 * demand.drift_per_month, math.sqrt(12) * demand.volatility_per_month
    growth = Gbm(1, drift + weighted * volatility**2, volatility)
    reverting = MeanReverting(
        fuel.price_per_litre, fuel.level_per_litre, fuel.speed, fuel.volatility, "proportional"
    )
    price = Gbm(offer.price_per_kw, offer.drift, offer.volatility)
    first, years = valuation.invest_years, valuation.invest_years + valuation.expand_years
    paths = simulate(
        {"demand": growth, "fuel": reverting, "price": price},
        range(years),
        valuation.paths,
        random_stream(study.seed, "futures"),
        antithetic=valuation.paths % 2 == 0,
    )
    need, kwh = paths["demand"], 12_000 * demand.mwh_per_month
    discount = np.exp(-valuation.discount_rate * np.arange(valuation.life_years))
    upkeep = (study.diesel.upkeep_per_kw_year - offer.upkeep_per_kw_year) * discount.sum()
    per_kw = study.diesel.price_per_kw - offer.utility_share * paths["price"] + upkeep

    def gain(capacity: Floats) -> Floats:
        """From plant of that size, in multiples of year 1's demand, bought in each year."""
        fuel_saved = sum(
            factor * _served(study, need, capacity, age) * reverting.expected(paths["fuel"], 0, age)
            for age, factor in enumerate(discount)
        )
        return demand.peak_kw * capacity * per_kw + fuel_saved * kwh / study.diesel.kwh_per_litre

    waiting_per_kwh = (
        paths["fuel"] / study.diesel.kwh_per_litre
        if demand.waiting_cost_per_kwh is None
        else demand.waiting_cost_per_kwh
    )
    to_today = np.exp(-valuation.discount_rate * paths.times)
    each_year = kwh * need * waiting_per_kwh * to_today
    waited = (each_year.cumsum(axis=1) - each_year) / to_today
    whole, covered = gain(need), np.minimum(need, need[:, [first - 1]])
    invest, expand = (whole - waited)[:, :first], (whole - gain(covered))[:, first:]
    since = np.where(paths.times < first, 1, need / need[:, [first - 1]])
    paths = Paths(paths.times, {**paths.drivers, "since": since}, paths.antithetic)
    return Payoffs(paths, invest, expand, need / np.exp(drift * paths.times))


def _served(study: DieselStudy, need: Floats, capacity: Floats, years: int) -> Floats:
    """The expected lesser of `capacity` and the demand some years after it stood at `need`."""
    mean = need * math.exp(12 * study.demand.drift_per_month * years)
    spread = study.demand.volatility_per_month * math.sqrt(12 * years)
    if spread == 0:
        return np.minimum(mean, capacity)
    above = np.log(mean / capacity) / spread - spread / 2
    return capacity * ndtr(above) + mean * ndtr(-above - spread)


def options(
    study: DieselStudy, payoffs: Payoffs, *, invest: bool = True, expand: bool = True
) -> Project:
    """The compound option; or one step alone, the expansion as if the first had been taken.

    Its cash has the right mean only on weighted futures. Its decisions hold on any.
    """
    first = study.valuation.invest_years
    table = np.hstack([payoffs.invest, payoffs.expand]) / payoffs.weight

    def payoff(now: Now) -> Floats:
        return now.pick(table)

    def regressors(_state: object, now: Now) -> list[Floats]:
        history = 1 / np.maximum(now["since"], 0.5) if now.date >= first else payoff(now)
        return [now["price"], now["fuel"], history]

    moves = [Move(DIESEL, INVESTED, payoff, range(first), INVEST)] * invest
    moves += [Move(INVESTED, EXPANDED, payoff, range(first, table.shape[1]), EXPAND)] * expand
    rate = study.valuation.discount_rate
    return Project(payoffs.paths, moves, discount_rate=rate, regressors=regressors)
