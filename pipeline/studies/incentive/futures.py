"""The futures of the main study, and what a planner knows of them in each year."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

import rov
from pipeline.arrays import Floats
from pipeline.studies.incentive.settings import Uncertainty
from pipeline.study_file.study import random_stream
from profiles import APPLIANCES


@dataclass(frozen=True)
class Futures:
    """The drivers, each of shape (path, year). Year y is at index y − 1.

    Attributes:
        demand: A multiple of what was metered.
        pv_share: The share of homes with PV installed. It never falls, nor passes 1.
        battery_price: Per kWh.
        simulated: The paths of demand, `pv_trend` and price that these came from, if any. The
            installed share is the trend's running maximum.
        paths_a_draw: Each run of this many paths shares its homes and its weather.
        price_drift: The expected growth of the battery price a year, continuously compounded.
        appliances: The share of homes with each that is in the study, by names such as `ev_share`.
    """

    demand: Floats
    pv_share: Floats
    battery_price: Floats
    simulated: rov.Paths | None = None
    paths_a_draw: int = 1
    price_drift: float = 0.0
    appliances: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def drivers(self) -> dict[str, Floats]:
        """What a decision may know, by name."""
        return {
            "demand": self.demand,
            "pv_share": self.pv_share,
            "battery_price": self.battery_price,
            **self.appliances,
        }


def simulate_futures(
    uncertainty: Uncertainty, paths: int, years: int, seed: int, paths_a_draw: int = 2
) -> Futures:
    """Draw the drivers, in pairs of paths that mirror each other.

    More paths leave the first ones as they were, and the battery price's settings never disturb
    demand or PV share, so power flows can be reused in both cases.
    """
    drivers = {
        "demand": uncertainty.demand,
        "pv_trend": uncertainty.pv_share,
        "battery_price": uncertainty.battery_price,
    }
    uptakes: dict[str, rov.Process] = {
        f"{name}_share": rov.SCurve(one.start, one.drift, one.volatility, one.ceiling)
        for name, one in uncertainty.uptakes.items()
    }
    drawn = rov.simulate(
        {name: rov.Gbm(d.start, d.drift, d.volatility) for name, d in drivers.items()} | uptakes,
        np.arange(years),
        paths + paths % 2,
        random_stream(seed, "futures"),
        correlation=block_diag(uncertainty.correlation.matrix(), np.eye(len(uptakes))),
        antithetic=True,
    )
    kept = {name: values[:paths] for name, values in drawn.drivers.items()}
    drawn = rov.Paths(drawn.times, kept, dynamics=drawn.dynamics)
    installed = np.minimum(np.maximum.accumulate(drawn["pv_trend"], axis=1), 1)
    demand, pv_share, price = map(
        np.ascontiguousarray, (drawn["demand"], installed, drawn["battery_price"])
    )
    shares = {name: np.ascontiguousarray(drawn[name]) for name in uptakes}
    return Futures(
        demand, pv_share, price, drawn, paths_a_draw, uncertainty.battery_price.drift, shares
    )


BASIS = rov.Polynomial(2)
"""Weather makes payoffs noisy, and at a thousand paths a cubic mostly fits that noise."""


def known_paths(futures: Futures, invest_years: int) -> rov.Paths:
    """The drivers, with a memory of the PV share in each year of the first window."""
    years = np.arange(futures.demand.shape[1])
    times, drivers = years.astype(float), futures.drivers
    for year in range(1, invest_years + 1):
        drivers[_memory(year)] = futures.pv_share[:, np.minimum(years, year - 1)]
    simulated = futures.simulated
    if simulated is None or simulated.dynamics is None:
        return rov.Paths(times, drivers, group_size=futures.paths_a_draw)
    drivers["pv_trend"] = simulated["pv_trend"]
    dynamics = _Remembering(simulated.dynamics, invest_years)
    return rov.Paths(times, drivers, dynamics=dynamics, group_size=futures.paths_a_draw)


def regressors(now: rov.Now, invested: int) -> list[Floats]:
    """The drivers and, after investing, the PV share that the first batteries covered."""
    known = [now["demand"], now["pv_share"], now["battery_price"]]
    known += [now[f"{name}_share"] for name in APPLIANCES if f"{name}_share" in now.drivers]
    return [*known, now[_memory(invested)]] if invested else known


def has_new_pv(now: rov.Now, invested: int) -> np.ndarray:
    """Whether any home has PV but was not offered a battery. `invested` is a year, or 0."""
    return now["pv_share"] > (now[_memory(invested)] if invested else 0)


def _memory(year: int) -> str:
    return f"pv_share_in_year_{year}"


@dataclass(frozen=True)
class _Remembering:
    trend: rov.Dynamics
    invest_years: int

    @property
    def shocks(self) -> int:
        return self.trend.shocks

    def step(self, date: int, drivers: Mapping[str, Floats], shocks: Floats) -> dict[str, Floats]:
        stepped = self.trend.step(date, drivers, shocks)
        share = stepped["pv_share"] = np.clip(stepped["pv_trend"], drivers["pv_share"], 1)
        for year in range(1, self.invest_years + 1):
            stepped[_memory(year)] = share if date + 2 <= year else drivers[_memory(year)]
        return stepped
