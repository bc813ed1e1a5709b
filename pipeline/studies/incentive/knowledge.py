"""What the holder of the option to subsidise knows in each year."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

import rov
from pipeline.arrays import Floats
from pipeline.planning.futures import Futures
from profiles import APPLIANCES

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
