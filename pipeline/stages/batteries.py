"""Schedule the batteries of a draw's homes, at the levels of demand that a study needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

import hem
import networks
import pfa_models
import profiles
from pipeline.arrays import Floats, Ints
from pipeline.stages.homes import STEPS_A_DAY, Year

LEVEL_RATIO = 1.2
"""Schedules are interpolated between levels of demand that are at most this factor apart."""

# The days of a year that are scheduled at every level: those of the highest import without
# batteries, of the highest import with them, and of the highest export with them.
_STRESSED_DAYS = (6, 12, 8)


@dataclass(frozen=True)
class Terms:
    """On what terms the network may call the batteries, and the limits that it holds."""

    settings: hem.DispatchSettings
    limits: networks.Limits


@dataclass(frozen=True, eq=False)
class Equipment:
    """What decides how the homes' batteries behave.

    Attributes:
        timezone: The zone whose wall clock the tariff follows.
        dispatch: If the network may call them. `policy` is then their owners'.
    """

    policy: hem.Policy
    tariff: hem.Tariff
    batteries: hem.BatteryRange
    timezone: str | None
    dispatch: Terms | None = None

    @cached_property
    def prices(self) -> hem.Prices:
        """The tariff over a synthetic year."""
        return self.tariff.prices(profiles.SYNTHETIC_TIME, self.timezone)

    def schedule(self, year: Year, demand: float) -> tuple[hem.Problem, hem.Schedule]:
        """What the owners' policy does all year, with the metered demand at this multiple."""
        problem, size = self._problem(year, year.demand_kw(demand))
        schedule = self.policy.schedule(problem)
        if type(self.policy).__module__.partition(".")[0] not in ("hem", "pfa_models"):
            hem.check_schedule(problem, schedule)
        if size is None:
            return problem, schedule
        usual, factor, traces = problem.batteries, size[:, 0], year.traces
        sizes = (factor * usual.capacity_kwh, factor * usual.power_kw)
        batteries = hem.Batteries(*sizes, usual.efficiency, factor * usual.min_kwh)
        return (
            hem.Problem(
                year.demand_kw(demand), traces.pv_kw, traces.pv_size_kw, batteries, self.prices
            ),
            hem.Schedule(size * schedule.battery_kw, size * schedule.stored_kwh),
        )

    def whole_year(self, year: Year, demand: float) -> NDArray[np.float32]:
        """The batteries' kW in that schedule, shape (row, step)."""
        return self.schedule(year, demand)[1].battery_kw

    def at_levels(
        self, year: Year, levels: Floats, pv_share: float, whole_years: bool
    ) -> NDArray[np.float32]:
        """Each battery's kW at each level of demand, shape (level, row, step).

        A PFA schedules the whole year at the middle level. At the other levels it schedules the
        days that can set a peak, and the rest keep the middle level's schedule.

        Args:
            pv_share: Roughly the share of the homes that will have PV and a battery.
            whole_years: Schedule every day at every level, as any other policy does.
        """
        if whole_years or len(levels) == 1 or not isinstance(self.policy, pfa_models.Pfa):
            return np.array([self.whole_year(year, level) for level in levels])
        middle = len(levels) // 2
        battery_kw = np.repeat(self.whole_year(year, levels[middle])[None], len(levels), axis=0)
        steps = _stressed_steps(year, battery_kw[middle], levels[middle], pv_share)
        others = np.delete(np.arange(len(levels)), middle)
        problem, size = self._problem(year, year.traces.demand_kw)
        factor = np.ones((1, 1), np.float32) if size is None else size
        added_kw = None if year.added_kw is None else year.added_kw / factor
        found = self.policy.power_at(problem, steps, levels[others].tolist(), added_kw)
        for level, kw in zip(others, found, strict=True):
            battery_kw[level][:, steps] = kw * factor
        return battery_kw

    def _problem(
        self, year: Year, demand_kw: NDArray[np.float32]
    ) -> tuple[hem.Problem, NDArray[np.float32] | None]:
        """The problem, and what multiplies its schedules if anything does, shape (row, 1).

        A PFA knows only the study's sizes. A home with another is scaled, whole, to the nearest.
        """
        pv_kw, pv_size_kw, own_kwh = year.traces.pv_kw, year.traces.pv_size_kw, year.battery_kwh
        if not own_kwh.any():
            batteries = self.batteries.for_pv(pv_size_kw)
            return hem.Problem(demand_kw, pv_kw, pv_size_kw, batteries, self.prices), None
        sizes, has_one = self.batteries.sizes, own_kwh > 0
        capacity_kwh, limit_kw = np.array([(s.capacity_kwh, s.up_to_pv_kw) for s in sizes]).T
        nearest = np.abs(own_kwh[:, None] - capacity_kwh).argmin(axis=1)
        batteries = self.batteries.for_pv(np.where(has_one, limit_kw[nearest], pv_size_kw))
        size = np.where(has_one, own_kwh / capacity_kwh[nearest], 1).astype(np.float32)[:, None]
        homes = (demand_kw / size, pv_kw / size, pv_size_kw / size[:, 0])
        return hem.Problem(*homes, batteries, self.prices), size


def demand_levels(demands: Floats, today: float) -> Floats:
    """Rising levels that span the demands: their least and greatest, and a grid through today's."""
    low, high = demands.min(), demands.max()
    first, last = np.log([low / today, high / today]) / np.log(LEVEL_RATIO)
    grid = today * LEVEL_RATIO ** np.arange(np.floor(first), np.ceil(last) + 1)
    return np.unique(np.clip(grid, low, high))


def _stressed_steps(
    year: Year, battery_kw: NDArray[np.float32], demand: float, pv_share: float
) -> Ints:
    without = demand * year.traces.demand_kw.sum(axis=0) - pv_share * year.traces.pv_kw.sum(axis=0)
    if year.added_kw is not None:
        without += year.added_kw.sum(axis=0)
    with_batteries = without + pv_share * battery_kw.sum(axis=0)
    days = [
        np.argsort(-kw.reshape(-1, STEPS_A_DAY).max(axis=1))[:count]
        for kw, count in zip(
            (without, with_batteries, -with_batteries), _STRESSED_DAYS, strict=True
        )
    ]
    return (np.unique(np.concatenate(days))[:, None] * STEPS_A_DAY + np.arange(STEPS_A_DAY)).ravel()
