"""Demand and PV output of a group of homes, on one regular grid of time."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError


@dataclass(frozen=True, eq=False)
class Traces:
    """Mean power in each step. NaN means unknown, which is never the same as zero.

    Attributes:
        homes: The homes' names.
        time: Shape (step,). Evenly spaced interval starts, in local standard time.
        demand_kw: Shape (home, step).
        pv_kw: Shape (home, step). All NaN for a home whose PV is not metered.
        pv_size_kw: Shape (home,). NaN for a home whose PV is not metered.
        timezone: The IANA zone whose standard time `time` keeps, if known.
    """

    homes: tuple[str, ...]
    time: NDArray[np.datetime64]
    demand_kw: NDArray[np.float32]
    pv_kw: NDArray[np.float32]
    pv_size_kw: NDArray[np.floating]
    timezone: str | None = None

    def __post_init__(self) -> None:
        for name, value in {
            "homes": tuple(map(str, self.homes)),
            "time": np.asarray(self.time, "datetime64[s]"),
            "demand_kw": np.ascontiguousarray(self.demand_kw, np.float32),
            "pv_kw": np.ascontiguousarray(self.pv_kw, np.float32),
            "pv_size_kw": np.asarray(self.pv_size_kw, np.float64),
        }.items():
            object.__setattr__(self, name, value)
        shape = (len(self.homes), len(self.time))
        shapes = (self.demand_kw.shape, self.pv_kw.shape, self.pv_size_kw.shape)
        if shapes != (shape, shape, shape[:1]):
            raise ProfileError(
                f"With {shape[0]} homes and {shape[1]} steps, demand_kw, pv_kw and pv_size_kw "
                f"need shapes {(shape, shape, shape[:1])}, not {shapes}."
            )
        steps = np.diff(self.time).astype(np.int64)
        if not len(steps) or steps[0] <= 0 or (steps != steps[0]).any():
            raise ProfileError("Traces need two or more times, rising in equal steps.")

    @property
    def step_hours(self) -> float:
        """The length of a step."""
        return float((self.time[1] - self.time[0]) / np.timedelta64(1, "h"))

    @property
    def has_pv(self) -> NDArray[np.bool_]:
        """Whether any PV output was recorded. Shape (home,)."""
        return np.asarray((self.pv_kw > 0).any(axis=1))
