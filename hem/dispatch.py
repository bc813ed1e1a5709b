"""Hold the network's limits on the days that were called, on top of the owners' own policy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hem.calls import EXPORT, IMPORT, Assets, Calls, Members
from hem.compiling import kernel
from hem.errors import HemError
from hem.problem import Problem, Schedule

# While there is time, a battery is filled or emptied over this long, to spare the other assets.
_GENTLE_HOURS = 5.0
# It returns to its owner's schedule at this share of its power, in time for midnight.
_RETURN_RATE = 0.5
# In kW or kWh: less than this is the rounding of a schedule.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Dispatch:
    """What the batteries did when called.

    Attributes:
        flow_kw: Through each asset, shape (asset, step).
        moved_kwh: Given, or not taken, at other times than the owners would have chosen.
        above_before_kwh: Energy beyond each asset's limits under the owners' policy, shape
            (asset,).
        above_kwh: What remains of it.
        owners_loss: The rise in each home's bill, shape (home,). A contract must pay at least this.
    """

    schedule: Schedule
    flow_kw: NDArray[np.float32]
    days_called: int
    moved_kwh: float
    above_before_kwh: NDArray[np.float64]
    above_kwh: NDArray[np.float64]
    owners_loss: NDArray[np.float64]

    def describe(self) -> str:
        """A few lines for a person, over all the steps and assets."""
        rows = {
            "Days called": f"{self.days_called:,}",
            "Energy moved": f"{self.moved_kwh:,.1f} kWh",
            "Above the limit, uncalled": f"{self.above_before_kwh.sum():,.1f} kWh",
            "Above the limit, with dispatch": f"{self.above_kwh.sum():,.1f} kWh",
            "Peak import": f"{self.flow_kw.max(initial=0):,.1f} kW",
            "Peak export": f"{abs(self.flow_kw.min(initial=0)):,.1f} kW",
            "Owners lose on their bills": f"{self.owners_loss.sum():,.2f} in all",
        }
        return "\n".join(f"{name:32}{value}" for name, value in rows.items())


class _Homes(NamedTuple):
    """Traces have shape (home, step), and the batteries' limits shape (home,)."""

    demand_kw: NDArray[np.float32]
    pv_kw: NDArray[np.float32]
    owner_kw: NDArray[np.float32]
    owner_kwh: NDArray[np.float32]
    min_kwh: NDArray[np.float64]
    capacity_kwh: NDArray[np.float64]
    power_kw: NDArray[np.float64]
    efficiency: NDArray[np.float64]
    hours: float
    grid_charging: bool


def hold_limits(problem: Problem, schedule: Schedule, assets: Assets, calls: Calls) -> Dispatch:
    """Run the called days step by step, seeing only the present flow.

    Batteries that answer build up the planned reserve beneath the limits, give what a limit needs,
    and leave the rest of their charge to their owners. They are back on the owners' schedule by
    midnight where the limits allow, and otherwise as soon after as they can be.

    Args:
        problem: The homes that have batteries.
        schedule: What the owners' policy does.
        assets: The flows and limits to hold, in kW.
        calls: From `call_days`.
    """
    assets.check_suits(problem, schedule)
    batteries, prices = problem.batteries, problem.prices
    if (calls.reserve.shape[1:], calls.answers.shape[1]) != (assets.flow_kw.shape, len(batteries)):
        raise HemError("The calls were planned for other assets, homes or steps.")
    homes = _Homes(
        *(problem.demand_kw, problem.pv_kw, schedule.battery_kw, schedule.stored_kwh),
        *(batteries.min_kwh, batteries.capacity_kwh, batteries.power_kw, batteries.efficiency),
        *(float(prices.step_hours), bool(prices.grid_charging)),
    )
    held = Schedule(schedule.battery_kw.copy(), schedule.stored_kwh.copy())
    flow_kw = assets.flow_kw.copy()
    touched = _run(
        homes,
        assets.members,
        # Smallest first, so that an asset counts on what those beneath it have already given.
        np.argsort(np.diff(assets.members.starts), kind="stable"),
        assets.limits_kw,
        (calls.day, calls.called, calls.answers),
        (calls.reserve, calls.day_reserve),
        (held.battery_kw, held.stored_kwh, flow_kw),
    )
    net_kw = problem.demand_kw[:, touched] - problem.pv_kw[:, touched].astype(float)
    before_kw, after_kw = (net_kw + one.battery_kw[:, touched] for one in (schedule, held))
    before, after = (
        np.where(kw > 0, prices.import_price[touched], prices.export_price[touched]) * kw
        for kw in (before_kw, after_kw)
    )
    return Dispatch(
        held,
        flow_kw,
        int(calls.called.sum()),
        prices.step_hours * float(np.maximum(before_kw - after_kw, 0).sum()),
        prices.step_hours * _above_kw(assets.flow_kw, assets),
        prices.step_hours * _above_kw(flow_kw, assets),
        prices.step_hours * (after - before).sum(axis=1),
    )


def _above_kw(flow_kw: NDArray[np.float32], assets: Assets) -> NDArray[np.float64]:
    most, least = (limit[:, None].astype(np.float32) for limit in assets.limits_kw * [[1], [-1]])
    return np.abs(flow_kw - np.clip(flow_kw, least, most)).sum(axis=1, dtype=float)


@kernel
def _run(
    homes: _Homes,
    members: Members,
    order: NDArray[np.intp],
    limits_kw: NDArray[np.float64],
    calendar: tuple[NDArray[np.intp], NDArray[np.bool_], NDArray[np.bool_]],
    reserves: tuple[NDArray[np.float32], NDArray[np.float32]],
    out: tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.float32]],
) -> NDArray[np.bool_]:
    """Overwrite the owners' schedule and flows in `out`, and say at which steps."""
    day, called, answers = calendar
    battery_kw, stored_kwh, flow_kw = out
    count, touched = len(homes.min_kwh), np.zeros(len(day), np.bool_)
    stored, kw, away = np.empty(count), np.empty(count), np.zeros(count, np.bool_)
    # For each side: how far each battery could go to help it, and how long it could keep that up.
    furthest_kw, depth_kwh = np.empty((2, count)), np.empty((2, count))
    kept, any_away = np.empty((2, 2, count)), False
    for step, today in enumerate(day):
        if not (called[today] or any_away or _any_reserve(reserves[0], step)):
            continue
        touched[step] = True
        _reserves_by_home(members, reserves, answers[today], step, kept)
        steps_left = np.searchsorted(day, today, "right") - step - 1 if called[today] else 0
        if today + 1 < len(called) and called[today + 1]:
            steps_left = len(day)
        for home in range(count):
            stored[home] = stored_kwh[home, step - 1] if step else homes.min_kwh[home]
            least, most = _power_range(homes, home, step, stored[home])
            wish = float(homes.owner_kw[home, step])
            if away[home]:
                wish = _returning_kw(homes, home, step, stored[home], steps_left)
            wish = _keeping_reserves(homes, home, stored[home], wish, kept[:, :, home])
            kw[home] = min(max(wish, least), most)
            if not (answers[today, home] or away[home]):
                least = most = kw[home]
            furthest_kw[IMPORT, home], furthest_kw[EXPORT, home] = least, most
            depth_kwh[IMPORT, home] = max(stored[home] - homes.min_kwh[home], 0)
            depth_kwh[EXPORT, home] = max(homes.capacity_kwh[home] - stored[home], 0)

        # Import comes last, and so wins where two assets pull a battery opposite ways.
        for side, sign in ((EXPORT, -1.0), (IMPORT, 1.0)):
            for asset in order:
                owners_kw, limit_kw = flow_kw[asset, step], limits_kw[side, asset]
                if not called[today]:  # on the way to a call or back from one, only do no harm
                    limit_kw = max(limit_kw, sign * owners_kw)
                over_kw = (
                    sign * (owners_kw + _change_kw(homes, members, asset, step, kw)) - limit_kw
                )
                if over_kw > 0:
                    _relieve(members, asset, over_kw, sign, furthest_kw[side], depth_kwh[side], kw)

        any_away = False
        for home in range(count):
            if away[home] or abs(kw[home] - homes.owner_kw[home, step]) > _ROUNDING:
                gain = min(kw[home] * homes.efficiency[home], kw[home] / homes.efficiency[home])
                after = stored[home] + homes.hours * gain
                away[home] = abs(after - homes.owner_kwh[home, step]) > _ROUNDING
                battery_kw[home, step] = kw[home]
                if away[home]:
                    stored_kwh[home, step], any_away = after, True
            kw[home] = battery_kw[home, step]
        for asset in order:
            flow_kw[asset, step] += _change_kw(homes, members, asset, step, kw)
    return touched


@kernel
def _any_reserve(reserve: NDArray[np.float32], step: int) -> bool:
    found = False
    for asset in range(reserve.shape[1]):
        found |= reserve[IMPORT, asset, step] + reserve[EXPORT, asset, step] > 0
    return found


@kernel
def _reserves_by_home(
    members: Members,
    reserves: tuple[NDArray[np.float32], NDArray[np.float32]],
    answers: NDArray[np.bool_],
    step: int,
    kept: NDArray[np.float64],
) -> None:
    """The most that any of its assets asks of each battery: shape (now or today, side, home)."""
    kept[:] = 0
    for kind, side, asset in np.ndindex(2, 2, len(members.starts) - 1):
        share = reserves[kind][side, asset, step]
        if share > 0:
            for home in members.home[members.starts[asset] : members.starts[asset + 1]]:
                kept[kind, side, home] = max(kept[kind, side, home], share * answers[home])


@kernel
def _kw_for(homes: _Homes, home: int, gain_kwh: float) -> float:
    """The power that changes a battery's charge by so much in a step."""
    efficiency = homes.efficiency[home]
    return max(gain_kwh / efficiency, gain_kwh * efficiency) / homes.hours


@kernel
def _power_range(homes: _Homes, home: int, step: int, stored: float) -> tuple[float, float]:
    least = max(_kw_for(homes, home, homes.min_kwh[home] - stored), -homes.power_kw[home])
    most = min(_kw_for(homes, home, homes.capacity_kwh[home] - stored), homes.power_kw[home])
    if not homes.grid_charging:
        most = min(most, homes.pv_kw[home, step] - homes.demand_kw[home, step])
    return min(least, 0.0), max(most, 0.0)


@kernel
def _returning_kw(homes: _Homes, home: int, step: int, stored: float, steps_left: int) -> float:
    """Close the gap to the owner's charge: on the home's own demand and PV while there is time."""
    owner_kw, gap_kwh = homes.owner_kw[home, step], homes.owner_kwh[home, step] - stored
    spare_kw = homes.pv_kw[home, step] - homes.demand_kw[home, step]
    slack_kwh = steps_left * homes.hours * _RETURN_RATE * homes.power_kw[home]
    cheap_kw = min(
        max(_kw_for(homes, home, gap_kwh), min(owner_kw, spare_kw, 0.0)),
        max(owner_kw, spare_kw, 0.0),
    )
    return min(
        max(cheap_kw, _kw_for(homes, home, gap_kwh - slack_kwh)),
        _kw_for(homes, home, gap_kwh + slack_kwh),
    )


@kernel
def _keeping_reserves(
    homes: _Homes, home: int, stored: float, kw: float, kept: NDArray[np.float64]
) -> float:
    """Bend a power towards the day's reserves gently, and towards those due now at any rate."""
    usable_kwh = homes.capacity_kwh[home] - homes.min_kwh[home]
    charge = (stored - homes.min_kwh[home]) / usable_kwh
    for kind, pace in ((1, homes.hours / _GENTLE_HOURS), (0, 1.0)):
        if kept[kind, IMPORT] > 0:
            fill = min(kept[kind, IMPORT] - charge, pace)
            kw = max(kw, _kw_for(homes, home, fill * usable_kwh))
        # The sun peaks before the evening does, so room comes first until the charge is due.
        if kept[kind, EXPORT] > 0:
            full = max(1 - kept[kind, EXPORT], kept[0, IMPORT])
            kw = min(kw, _kw_for(homes, home, max(full - charge, -pace) * usable_kwh))
    return kw


@kernel
def _change_kw(
    homes: _Homes, members: Members, asset: int, step: int, kw: NDArray[np.float64]
) -> float:
    """What these powers add to an asset's flow, over the owners' own."""
    change_kw = 0.0
    for member in range(members.starts[asset], members.starts[asset + 1]):
        home = members.home[member]
        change_kw += members.share[member] * (kw[home] - homes.owner_kw[home, step])
    return change_kw


@kernel
def _relieve(
    members: Members,
    asset: int,
    over_kw: float,
    sign: float,
    furthest_kw: NDArray[np.float64],
    depth_kwh: NDArray[np.float64],
    kw: NDArray[np.float64],
) -> None:
    """Take `over_kw` off an asset's import (`sign` 1) or export (−1), as far as its batteries can.

    Those that add to the flow ease off first. Then all help in proportion to what they have left,
    so that they run out together.
    """
    span = slice(members.starts[asset], members.starts[asset + 1])
    homes, shares = members.home[span], members.share[span]
    for is_easing in (True, False):
        # Each round ends the excess, or brings at least one more battery to its limit.
        for _ in homes:
            weight = 0.0
            for home, share in zip(homes, shares):  # noqa: B905
                room_kw = _room_kw(kw[home], furthest_kw[home], sign, is_easing)
                weight += share * (room_kw if is_easing else depth_kwh[home] * (room_kw > 0))
            if weight <= 0 or over_kw < 1e-9:
                break
            rate = over_kw / weight
            for home, share in zip(homes, shares):  # noqa: B905
                room_kw = _room_kw(kw[home], furthest_kw[home], sign, is_easing)
                given_kw = min(rate * (room_kw if is_easing else depth_kwh[home]), room_kw)
                kw[home] -= sign * given_kw
                over_kw -= share * given_kw


@kernel
def _room_kw(kw: float, furthest_kw: float, sign: float, is_easing: bool) -> float:
    room_kw = sign * (kw - furthest_kw)
    room_kw = min(room_kw, sign * kw) if is_easing else room_kw
    return room_kw if room_kw > 1e-9 else 0.0
