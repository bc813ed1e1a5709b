"""The futures of the main study: demand, PV share and battery price on every path."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import rov
from pipeline.incentive.settings import Uncertainty
from pipeline.study import random_stream

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Futures:
    """The drivers, each of shape (path, year). Year y is at index y − 1.

    Attributes:
        demand: A multiple of what was metered.
        pv_share: The share of homes with PV installed. It never falls, nor passes 1.
        battery_price: Per kWh.
        simulated: The paths of demand, `pv_trend` and price that these came from, if any. The
            installed share is the trend's running maximum.
    """

    demand: Floats
    pv_share: Floats
    battery_price: Floats
    simulated: rov.Paths | None = None

    @property
    def drivers(self) -> dict[str, Floats]:
        """What a decision may know, by name."""
        return {
            "demand": self.demand,
            "pv_share": self.pv_share,
            "battery_price": self.battery_price,
        }


def simulate_futures(uncertainty: Uncertainty, paths: int, years: int, seed: int) -> Futures:
    """Draw the drivers.

    More paths leave the first ones as they were, and the battery price's settings never disturb
    demand or PV share, so power flows can be reused in both cases.
    """
    drivers = {
        "demand": uncertainty.demand,
        "pv_trend": uncertainty.pv_share,
        "battery_price": uncertainty.battery_price,
    }
    drawn = rov.simulate(
        {name: rov.Gbm(d.start, d.drift, d.volatility) for name, d in drivers.items()},
        np.arange(years),
        paths,
        random_stream(seed, "futures"),
        correlation=uncertainty.correlation.matrix(),
    )
    installed = np.minimum(np.maximum.accumulate(drawn["pv_trend"], axis=1), 1)
    demand, pv_share, price = map(
        np.ascontiguousarray, (drawn["demand"], installed, drawn["battery_price"])
    )
    return Futures(demand, pv_share, price, drawn)
