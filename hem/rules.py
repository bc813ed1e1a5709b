"""Run batteries as near to a wish as their limits allow, and the self-consumption rule."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hem.compiling import kernel
from hem.errors import HemError
from hem.problem import Problem, Schedule


@dataclass(frozen=True)
class SelfConsumption:
    """Store surplus PV as it comes, and cover demand while the charge lasts."""

    def schedule(self, problem: Problem) -> Schedule:
        """Schedule each home's battery, starting from its minimum charge."""
        return follow(problem, problem.pv_kw - problem.demand_kw)


def follow(problem: Problem, wanted_kw: ArrayLike) -> Schedule:
    """The schedule that gives the wanted power in each step, as far as the limits allow.

    Args:
        wanted_kw: Positive to charge. Shape (home, step), or any that broadcasts to it.

    Examples:
        A battery of 5 kWh and 3 kW is asked to charge at 4 kW for two hours.

        >>> import numpy as np
        >>> import hem
        >>> hours = np.array(["2025-01-01T02:00", "2025-01-01T03:00"], "datetime64[m]")
        >>> battery = hem.Batteries(capacity_kwh=5, power_kw=3, efficiency=1, min_kwh=0)
        >>> problem = hem.Problem([[0, 0]], [[0, 0]], [0], battery, hem.Tariff().prices(hours))
        >>> hem.follow(problem, 4).battery_kw.round(2).tolist()
        [[3.0, 2.0]]
    """
    shape = problem.demand_kw.shape
    try:
        wanted_kw = np.broadcast_to(np.asarray(wanted_kw, np.float32), shape)
    except ValueError:
        raise HemError(f"wanted_kw needs shape {shape}, not {np.shape(wanted_kw)}.") from None
    if np.isnan(wanted_kw).any():
        home, step = np.argwhere(np.isnan(wanted_kw))[0]
        raise HemError(f"wanted_kw is not a number for home {home} at step {step}.")
    schedule = Schedule(np.empty(shape, np.float32), np.empty(shape, np.float32))
    batteries = problem.batteries
    for home, wish_kw in enumerate(wanted_kw):
        if not problem.prices.grid_charging:
            surplus_kw = np.maximum(problem.pv_kw[home] - problem.demand_kw[home], 0)
            wish_kw = np.minimum(wish_kw, surplus_kw)
        _follow_home(
            np.clip(wish_kw, -batteries.power_kw[home], batteries.power_kw[home], dtype=float),
            batteries.min_kwh[home],
            batteries.capacity_kwh[home],
            batteries.efficiency[home],
            problem.prices.step_hours,
            schedule.battery_kw[home],
            schedule.stored_kwh[home],
        )
    return schedule


@kernel
def _follow_home(
    wanted_kw: NDArray[np.float64],
    min_kwh: float,
    capacity_kwh: float,
    efficiency: float,
    step_hours: float,
    battery_kw: NDArray[np.float32],
    stored_kwh: NDArray[np.float32],
) -> None:
    kwh_in, kwh_out = step_hours * efficiency, step_hours / efficiency
    stored = min_kwh
    for step, kw in enumerate(wanted_kw):
        after = min(max(stored + min(kw * kwh_in, kw * kwh_out), min_kwh), capacity_kwh)
        battery_kw[step] = max((after - stored) / kwh_in, (after - stored) / kwh_out)
        stored_kwh[step] = stored = after
