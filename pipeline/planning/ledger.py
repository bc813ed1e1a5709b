"""The present cost of owning an asset until the horizon: purchase, renewals and value left."""

import math
from dataclasses import dataclass

import numpy as np

from pipeline.arrays import Floats


@dataclass(frozen=True)
class Ledger:
    """Year 1 is today, cash falls at the start of a year, and the horizon ends the last one."""

    years: int
    discount_rate: float
    delay_years: int

    def discount(self, year: int) -> float:
        """The present value of one unit of money in a year."""
        return math.exp(-self.discount_rate * (year - 1))

    def net_cost(
        self, price: Floats | float, year: int, life_years: int, price_drift: float = 0.0
    ) -> Floats:
        """Of buying in a year and renewing as needed, less the value left at the horizon.

        Each unit is paid for when ordered and serves after the delay. Its value left is the share
        of that payment which buys service beyond the horizon, by discounted years, so that neither
        short nor long lives are favoured by where the horizon falls. Where prices fall, a later
        year of service is worth less, because a new unit could give it more cheaply.

        Args:
            price: One number, or shape (path, year).
            price_drift: The expected growth of the price a year, continuously compounded.
        """
        prices = np.broadcast_to(price, (*np.shape(price)[:-1], self.years))
        last_order = self.years - self.delay_years
        cost = np.zeros(prices.shape[:-1])
        for order in range(year, last_order + 1, life_years):
            years_used = min(last_order - order + 1, life_years)
            share = self.annuity(years_used, price_drift) / self.annuity(life_years, price_drift)
            cost += prices[..., order - 1] * self.discount(order) * share
        return cost

    def annuity(self, years: int, growth: float = 0.0) -> float:
        """The present value of a yearly payment that starts today at 1."""
        rate = growth - self.discount_rate
        return math.expm1(rate * years) / math.expm1(rate) if rate else float(years)
