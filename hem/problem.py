"""What a policy is given, what it returns, and the check that it kept to the limits."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from hem.battery import Batteries
from hem.errors import HemError
from hem.tariff import Prices

# In kW or kWh: far above the rounding of float32, and far below anything that a feeder feels.
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Problem:
    """Homes whose batteries are to be scheduled.

    Attributes:
        demand_kw: Shape (home, step).
        pv_kw: Shape (home, step).
        pv_size_kw: Shape (home,).
    """

    demand_kw: NDArray[np.float32]
    pv_kw: NDArray[np.float32]
    pv_size_kw: NDArray[np.floating]
    batteries: Batteries
    prices: Prices

    def __post_init__(self) -> None:
        shape = (len(self.batteries), len(self.prices.time))
        for name, kind, needed in (
            ("demand_kw", np.float32, shape),
            ("pv_kw", np.float32, shape),
            ("pv_size_kw", np.float64, shape[:1]),
        ):
            values = np.ascontiguousarray(getattr(self, name), kind)
            if values.shape != needed:
                raise HemError(
                    f"With {shape[0]} batteries and prices for {shape[1]} steps, {name} needs "
                    f"shape {needed}, not {values.shape}."
                )
            if not np.isfinite(values).all():
                home, *step = np.argwhere(~np.isfinite(values))[0]
                when = f" at {self.prices.time[step[0]]}" if step else ""
                raise HemError(
                    f"{name} is unknown for home {home}{when}. A battery cannot be scheduled "
                    "through a gap: fill it, or leave the home out."
                )
            object.__setattr__(self, name, values)

    @property
    def net_kw(self) -> NDArray[np.float32]:
        """The exchange with the grid with no battery, positive when importing. (home, step)."""
        return self.demand_kw - self.pv_kw

    def select(self, homes: Any = slice(None), steps: slice = slice(None)) -> "Problem":
        """Some of the homes, by slice, indices or mask, over a run of steps."""
        return Problem(
            self.demand_kw[homes, steps],
            self.pv_kw[homes, steps],
            self.pv_size_kw[homes],
            self.batteries[homes],
            self.prices.during(steps),
        )


@dataclass(frozen=True, eq=False)
class Schedule:
    """What the batteries do.

    Attributes:
        battery_kw: Shape (home, step). On the AC side, positive when charging.
        stored_kwh: Shape (home, step). At the end of each step.
    """

    battery_kw: NDArray[np.float32]
    stored_kwh: NDArray[np.float32]

    def __post_init__(self) -> None:
        for name in ("battery_kw", "stored_kwh"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.float32))


@runtime_checkable
class Policy(Protocol):
    """Anything that runs batteries."""

    def schedule(self, problem: Problem) -> Schedule:
        """Schedule each home's battery, starting from its minimum charge."""
        ...


def check_schedule(problem: Problem, schedule: Schedule) -> None:
    """Refuse a schedule that no battery could follow, naming the first home and step at fault."""
    if not isinstance(schedule, Schedule):
        raise HemError(f"A policy must return a hem.Schedule, not {type(schedule).__name__}.")
    shapes = (schedule.battery_kw.shape, schedule.stored_kwh.shape)
    if shapes != (problem.demand_kw.shape,) * 2:
        raise HemError(
            f"battery_kw and stored_kwh need shape {problem.demand_kw.shape}, not {shapes}."
        )
    for home in range(len(problem.batteries)):
        faults = _faults(problem, schedule, home)
        broken = [(wrong.argmax(), cause) for cause, wrong in faults.items() if wrong.any()]
        if broken:
            step, cause = min(broken, key=lambda fault: fault[0])
            raise HemError(
                f"The battery of home {home} {cause} at {problem.prices.time[step]} (step {step}): "
                f"battery_kw is {schedule.battery_kw[home, step]:.4g} and stored_kwh "
                f"{schedule.stored_kwh[home, step]:.4g}. Pass the power that the policy wants "
                "through hem.follow, which holds it to the limits."
            )


def _faults(problem: Problem, schedule: Schedule, home: int) -> dict[str, NDArray[np.bool_]]:
    batteries = problem.batteries
    kw, kwh = schedule.battery_kw[home], schedule.stored_kwh[home]
    power, efficiency = batteries.power_kw[home], batteries.efficiency[home]
    least, most = batteries.min_kwh[home], batteries.capacity_kwh[home]
    surplus_kw = np.maximum(problem.pv_kw[home] - problem.demand_kw[home], 0)
    with np.errstate(invalid="ignore"):
        gain_kwh = problem.prices.step_hours * np.minimum(kw * efficiency, kw / efficiency)
        unexplained_kwh = np.diff(kwh, prepend=least) - gain_kwh
    return {
        "has a value that is not a number": ~(np.isfinite(kw) & np.isfinite(kwh)),
        f"exceeds its power limit of {power:g} kW": np.abs(kw) > power + _TOLERANCE,
        f"exceeds its capacity of {most:g} kWh": kwh > most + _TOLERANCE,
        f"falls below its minimum charge of {least:g} kWh": kwh < least - _TOLERANCE,
        "stores energy that its power does not account for": np.abs(unexplained_kwh) > _TOLERANCE,
        "charges from the grid, which the tariff forbids,": (kw > surplus_kw + _TOLERANCE)
        & (not problem.prices.grid_charging),
    }
