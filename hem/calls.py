"""The network's limits, and the days on which it calls the batteries to hold them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from hem.compiling import kernel
from hem.errors import HemError
from hem.problem import Problem, Schedule
from hem.settings import Settings

IMPORT, EXPORT = 0, 1

# A plan allows for a forecast that is too low by this many of its standard errors.
_CAUTION = 2.0
_MOST_TIMING_ERROR_HOURS = 1.0
_DAYS_A_YEAR = 365


class DispatchSettings(Settings):
    """The terms on which the network may call the batteries."""

    availability: float = Field(0.79, ge=0, le=1)
    """The share of batteries that answer a call. The default is the share of the expected power
    that 8,500 home batteries delivered for PG&E and Sunrun in 2023."""
    forecast_error: float = Field(0.1, ge=0, le=1)
    """The standard error of the day-ahead forecast of the street's flow: 0.1 is 10%. Unless it is
    0, the forecast is also up to an hour early or late."""
    most_events: int = Field(60, ge=0, le=366)
    """The most days a year that may be called. The default is the limit of Mass Save's scheme."""


class Members(NamedTuple):
    """The batteries that each asset feeds: those of asset a are at `starts[a]:starts[a + 1]`."""

    starts: NDArray[np.intp]
    home: NDArray[np.intp]
    share: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Assets:
    """What the network must keep within limits: windings, lines, or simply a group of homes.

    Attributes:
        share: The part of each battery's power that passes each asset, shape (asset, home). It is
            0 where the asset does not feed the home.
        flow_kw: With every battery on its owner's schedule, and all other load included. Positive
            towards the homes, shape (asset, step).
        import_limit_kw: Shape (asset,), or one number for all. Infinite for none.
        export_limit_kw: Likewise, as a positive number.
    """

    share: NDArray[np.float64]
    flow_kw: NDArray[np.float32]
    import_limit_kw: NDArray[np.float64]
    export_limit_kw: NDArray[np.float64]

    def __post_init__(self) -> None:
        share = np.ascontiguousarray(self.share, np.float64)
        flow_kw = np.ascontiguousarray(self.flow_kw, np.float32)
        if share.ndim != 2 or flow_kw.ndim != 2 or len(share) != len(flow_kw):
            raise HemError(
                "share needs shape (asset, home) and flow_kw shape (asset, step), not "
                f"{share.shape} and {flow_kw.shape}."
            )
        if not ((share >= 0).all() and np.isfinite(share).all() and np.isfinite(flow_kw).all()):
            raise HemError("Every share must be 0 or more, and every flow a number.")
        object.__setattr__(self, "share", share)
        object.__setattr__(self, "flow_kw", flow_kw)
        for name in ("import_limit_kw", "export_limit_kw"):
            limit_kw = np.asarray(getattr(self, name), np.float64)
            if limit_kw.shape not in ((), (len(share),)) or not (limit_kw >= 0).all():
                raise HemError(f"{name} needs a number of 0 or more, or one for each asset.")
            object.__setattr__(self, name, np.broadcast_to(limit_kw, len(share)))

    @cached_property
    def members(self) -> Members:
        """`share` without its zeros."""
        asset, home = np.nonzero(self.share)
        starts = np.searchsorted(asset, np.arange(len(self.share) + 1))
        return Members(starts, np.ascontiguousarray(home), self.share[asset, home])

    @property
    def limits_kw(self) -> NDArray[np.float64]:
        """On import and on export, shape (2, asset)."""
        return np.array([self.import_limit_kw, self.export_limit_kw])

    def check_suits(self, problem: Problem, schedule: Schedule) -> None:
        """Raise `HemError` unless all three cover the same homes and steps."""
        ours, shape = (self.share.shape[1], self.flow_kw.shape[1]), problem.demand_kw.shape
        if not ours == shape == schedule.battery_kw.shape == schedule.stored_kwh.shape:
            raise HemError(
                f"The problem has {shape[0]} homes and {shape[1]} steps, but the assets have "
                f"{ours[0]} and {ours[1]}, and the schedule has shape {schedule.battery_kw.shape}."
            )


@dataclass(frozen=True, eq=False)
class Calls:
    """All that is settled a day ahead, from the forecast.

    Attributes:
        day: Of each step, counted from 0, shape (step,).
        called: Shape (day,).
        answers: Whether each battery would answer a call, shape (day, home).
        reserve: The share of each battery that must be full for an import peak, and empty for an
            export peak, by the end of each step at the latest. Shape (2, asset, step).
        day_reserve: The most that `reserve` will ask for in the rest of a called day.
    """

    day: NDArray[np.intp]
    called: NDArray[np.bool_]
    answers: NDArray[np.bool_]
    reserve: NDArray[np.float32]
    day_reserve: NDArray[np.float32]


def call_days(
    problem: Problem,
    schedule: Schedule,
    assets: Assets,
    settings: DispatchSettings,
    rng: np.random.Generator,
) -> Calls:
    """Forecast each day's flows, call the days that may pass a limit, and plan their reserves.

    A day's forecast is its true flow, wrong in size and in timing by one draw for all assets.

    Args:
        problem: The homes that have batteries.
        schedule: What their owners' policy does.
        assets: The flows and limits to hold, in kW.
        settings: The forecast's error, the share of batteries that answer, and the most days.
        rng: Draws the forecast's errors, and the batteries that answer.
    """
    assets.check_suits(problem, schedule)
    batteries, hours = problem.batteries, problem.prices.step_hours
    dates = problem.prices.time.astype("datetime64[D]")
    day = (dates - dates[0]).astype(np.intp)
    days, error = day[-1] + 1, settings.forecast_error
    factor = np.exp(error * rng.standard_normal(days))
    shift = np.rint(rng.uniform(-1, 1, days) * _MOST_TIMING_ERROR_HOURS / hours) * (error > 0)
    seen = np.clip(np.arange(len(day)) + shift.astype(np.intp)[day], 0, len(day) - 1)
    # Drawn home by home, so that a battery answers alike whichever others come after it.
    answers = settings.availability > rng.random((len(batteries), days)).T

    helped = assets.share.any(axis=1)
    flow_kw, starts = assets.flow_kw[helped][:, seen], np.flatnonzero(np.diff(day, prepend=-1))
    peaks_kw = np.zeros((2, len(flow_kw), days))
    peaks_kw[IMPORT][:, day[starts]] = np.maximum.reduceat(flow_kw, starts, axis=1)
    peaks_kw[EXPORT][:, day[starts]] = -np.minimum.reduceat(flow_kw, starts, axis=1)
    limits_kw = np.maximum(assets.limits_kw[:, helped, None], np.finfo(np.float32).eps)
    called = _ration(factor * (peaks_kw / limits_kw).max(axis=(0, 1), initial=0), settings)
    # Those who will answer tomorrow's call are the ones who prepare for it this evening.
    answers = np.where(called[:, None], answers, np.roll(answers, -1, axis=0))

    reserves = np.zeros((2, 2, *assets.flow_kw.shape), np.float32)
    calls = Calls(day, called, np.ascontiguousarray(answers), *reserves)
    _plan_reserves(
        assets.members,
        (assets.flow_kw, schedule.battery_kw, assets.limits_kw),
        (batteries.usable_kwh, batteries.power_kw, batteries.efficiency),
        (day, called, calls.answers),
        (seen, factor, np.expm1(_CAUTION * error)),
        hours,
        reserves,
    )
    # The peak may come later than was forecast, so each reserve is let go that much later.
    for _ in range(round(_MOST_TIMING_ERROR_HOURS / hours) * (error > 0)):
        np.maximum(reserves[..., 1:], reserves[..., :-1], out=reserves[..., 1:])
    return calls


def _ration(forecast_loading: NDArray[np.float64], settings: DispatchSettings) -> NDArray[np.bool_]:
    """Call days as they come. The fewer are left in the year, the surer a call has to be."""
    called, left = np.zeros(len(forecast_loading), bool), 0
    for day, loading in enumerate(forecast_loading.tolist()):
        left = left if day % _DAYS_A_YEAR else settings.most_events
        if left:
            caution = _CAUTION * settings.forecast_error * left / settings.most_events
            called[day] = loading > np.exp(-caution)
            left -= int(called[day])
    return called


@kernel
def _plan_reserves(
    members: Members,
    flows: tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.float64]],
    batteries: tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]],
    calendar: tuple[NDArray[np.intp], NDArray[np.bool_], NDArray[np.bool_]],
    forecast: tuple[NDArray[np.intp], NDArray[np.float64], float],
    hours: float,
    reserves: NDArray[np.float32],
) -> None:
    """Work back from each peak, as if the batteries that answer were one."""
    flow_kw, owner_kw, limits_kw = flows
    usable_kwh, power_kw, efficiency = batteries
    day, called, answers = calendar
    seen, factor, margin = forecast
    for side, asset in np.ndindex(limits_kw.shape):
        if np.isinf(limits_kw[side, asset]):
            continue
        needed, most_needed = 0.0, 0.0
        for step in range(len(day) - 1, -1, -1):
            today = day[step]
            if not (called[today] or needed > 0):
                continue
            same_call = called[today] and step + 1 < len(day) and day[step + 1] == today
            most_needed = max(needed, most_needed * same_call)
            reserves[0, side, asset, step] = needed
            reserves[1, side, asset, step] = most_needed

            idle_kw, total_kw, in_kwh, out_kwh = float(flow_kw[asset, seen[step]]), 0.0, 0.0, 0.0
            for member in range(members.starts[asset], members.starts[asset + 1]):
                home, share = members.home[member], members.share[member]
                if answers[today, home]:
                    idle_kw -= share * owner_kw[home, seen[step]]
                    total_kw += share * power_kw[home]
                    in_kwh += share * usable_kwh[home] / efficiency[home]
                    out_kwh += share * usable_kwh[home] * efficiency[home]
            if total_kw == 0:
                needed = 0.0
                continue
            expected_kw = factor[today] * (idle_kw if side == IMPORT else -idle_kw)
            over_kw = expected_kw + margin * abs(expected_kw) - limits_kw[side, asset]
            over_kw = min(max(over_kw, -total_kw), total_kw if called[today] else 0.0)
            discharges = (over_kw > 0) == (side == IMPORT)
            needed += hours * over_kw / (out_kwh if discharges else in_kwh)
            needed = min(max(needed, 0.0), 1.0)
