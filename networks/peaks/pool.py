"""A year of household traces, and which of them lives at each home of a feeder."""

from dataclasses import dataclass
from functools import cached_property

import numba
import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.batch.compiling import kernel
from networks.errors import FeederError
from networks.model.feeder import Feeder
from networks.model.flow import Power


@dataclass(frozen=True, eq=False)
class Pool:
    """Households that share one year of weather.

    Attributes:
        demand_kw: Shape (trace, step).
        pv_kw: Shape (trace, step).
        pv_size_kw: Also the inverter's rating in kVA, shape (trace,).
        battery_kw: Positive when charging, as scheduled with the demand scaled to each of
            `demand_levels`, shape (level, trace, step).
        demand_levels: Rising, shape (level,).
        power_factor: Of demand, lagging. PV and batteries run at unity.
        step_hours: The length of a step.
        added_kw: Further demand, such as cars', which runs at unity and which a placement does not
            scale, shape (trace, step).
    """

    demand_kw: Floats
    pv_kw: Floats
    pv_size_kw: Floats
    battery_kw: Floats
    demand_levels: Floats
    power_factor: float = 0.95
    step_hours: float = 0.5
    added_kw: Floats | None = None

    def __post_init__(self) -> None:
        added = ("added_kw",) * (self.added_kw is not None)
        for name in ("demand_kw", "pv_kw", "pv_size_kw", "battery_kw", *added):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.float32))
        object.__setattr__(self, "demand_levels", np.asarray(self.demand_levels, dtype=float))
        shape, levels = self.demand_kw.shape, self.demand_levels
        if len(shape) != 2 or 0 in shape:
            raise FeederError(f"demand_kw has shape {shape}, but needs (trace, step).")
        if levels.ndim != 1 or not len(levels) or not np.all(np.diff(levels) > 0):
            raise FeederError("demand_levels must be one or more rising numbers.")
        needs = {"pv_kw": shape, "pv_size_kw": shape[:1], "battery_kw": (len(levels), *shape)}
        for name, needed in (needs | dict.fromkeys(added, shape)).items():
            if (found := getattr(self, name).shape) != needed:
                raise FeederError(f"{name} has shape {found}, but needs {needed}.")
        if not 0 < self.power_factor <= 1:
            raise FeederError(f"power_factor is {self.power_factor}, but must be in (0, 1].")
        if not self.step_hours > 0:
            raise FeederError(f"step_hours is {self.step_hours}, but must be positive.")

    @property
    def steps(self) -> int:
        """The number of steps."""
        return int(self.demand_kw.shape[1])

    @property
    def kvar_per_kw(self) -> float:
        """The reactive power of demand."""
        return float(np.tan(np.arccos(self.power_factor)))

    @property
    def added_rows(self) -> Floats:
        """`added_kw`, or else no rows, for kernels."""
        return self.demand_kw[:0] if self.added_kw is None else self.added_kw

    @cached_property
    def sun(self) -> Floats:
        """The output of a kW of the traces' PV, which the feeder's own follows, shape (step,)."""
        return self.pv_kw.sum(axis=0) / max(self.pv_size_kw.sum(), np.float32(1e-6))

    def largest_kva(self, demand_scale: float) -> Floats:
        """A bound on each trace's power either way, with or without PV and battery, (trace,)."""
        lower, upper, weight = self.levels_around(demand_scale)
        at_levels, demand = self._largest_kva[:-1], self._largest_kva[-1]
        beyond = abs(demand_scale - np.clip(demand_scale, *self.demand_levels[[0, -1]]))
        return (1 - weight) * at_levels[lower] + weight * at_levels[upper] + beyond * demand

    @cached_property
    def _largest_kva(self) -> Floats:
        """At each level, and then of unscaled demand alone, shape (level + 1, trace)."""
        largest = np.empty((len(self.demand_levels) + 1, len(self.demand_kw)))
        traces = (self.demand_kw, self.pv_kw, self.battery_kw, self.added_rows)
        levels = self.demand_levels.astype(np.float32)
        _find_largest(traces, levels, np.float32(self.kvar_per_kw), largest)
        largest[-1] /= self.power_factor
        if len(gaps := np.flatnonzero(~np.isfinite(largest).all(axis=0))):
            raise FeederError(f"Trace {gaps[0]} of the pool has values that are not numbers.")
        return largest

    def levels_around(self, demand_scale: float) -> tuple[int, int, float]:
        """The levels below and above a scale, and the weight of the upper. Flat past the ends."""
        levels = self.demand_levels
        position = float(np.interp(demand_scale, levels, np.arange(len(levels))))
        lower = int(position)
        return lower, lower + (position > lower), position - lower


@kernel
def largest_size(values: Floats) -> np.float32:
    """The largest magnitude of some float32 values, or NaN if one is.

    Without their signs they rank as their bits do, and a maximum of integers vectorises.
    """
    most = np.int32(0)
    for at in range(len(values)):
        most = max(most, np.int32(np.float32(values[at]).view(np.int32) & 0x7FFFFFFF))
    return np.int32(most).view(np.float32)


@numba.njit(cache=True, nogil=True)
def _find_largest(
    traces: tuple[Floats, Floats, Floats, Floats],
    levels: Floats,
    kvar_per_kw: np.float32,
    largest: Floats,
) -> None:
    squared, zero = np.empty(traces[0].shape[1], np.float32), np.float32(0)
    nothing = np.zeros_like(squared)
    for trace in range(largest.shape[1]):
        added_kw = traces[3][trace] if len(traces[3]) else nothing
        demand_kw, pv_kw = traces[0][trace], traces[1][trace]
        largest[-1, trace] = largest_size(demand_kw)
        for level, scale in enumerate(levels):
            battery_kw = traces[2][level, trace]
            for step in range(len(squared)):
                kw, stored, sun = scale * demand_kw[step], battery_kw[step], pv_kw[step]
                most = kw + added_kw[step] + max(stored, zero) - min(sun, zero)
                least = kw + added_kw[step] + min(stored, zero) - max(sun, zero)
                size, kvar = max(most, -least), kvar_per_kw * kw
                # The last term keeps any gap, which a maximum may drop.
                squared[step] = size * size + kvar * kvar + zero * (stored + sun + added_kw[step])
            largest[level, trace] = np.sqrt(largest_size(squared))


@dataclass(frozen=True, eq=False)
class Placement:
    """Who lives where in one year, with one or more cases of who has a battery.

    A home draws `demand_scale` times its demand, less its PV, plus its battery and any added
    demand. These take the place of any that the model gives it, which `Feeder.customers` lists.

    Attributes:
        trace: Each home's row of the pool, shape (home,).
        demand_scale: Multiplies all demand.
        has_pv: Shape (home,).
        has_battery: Shape (case, home). Cases that each add to the last are the fastest.
    """

    trace: Ints
    demand_scale: float
    has_pv: Bools
    has_battery: Bools

    def __post_init__(self) -> None:
        for name, kind in (("trace", np.intp), ("has_pv", np.bool_), ("has_battery", np.bool_)):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), kind))
        object.__setattr__(self, "demand_scale", float(self.demand_scale))

    @property
    def cases(self) -> int:
        """The number of battery cases."""
        return len(self.has_battery)

    def check(self, feeder: Feeder, pool: Pool) -> None:
        """Raise `FeederError` unless this places the pool's traces at the feeder's homes."""
        feeder.require_homes()
        homes = (len(feeder.homes),)
        shapes = (self.trace.shape, self.has_pv.shape, self.has_battery.shape[1:])
        if shapes != (homes, homes, homes) or not self.cases:
            raise FeederError(
                f"The feeder has {homes[0]} homes, so a placement needs trace and has_pv of shape "
                f"{homes} and has_battery of shape (case, {homes[0]}), not {self.trace.shape}, "
                f"{self.has_pv.shape} and {self.has_battery.shape}."
            )
        if self.trace.min() < 0 or self.trace.max() >= len(pool.demand_kw):
            raise FeederError(f"Each trace must be from 0 to {len(pool.demand_kw) - 1}.")
        if not 0 <= self.demand_scale < np.inf:
            raise FeederError(f"demand_scale is {self.demand_scale}, but must be zero or more.")


def placement_power(
    feeder: Feeder, pool: Pool, placement: Placement, case: int, steps: Ints | slice | None = None
) -> Power:
    """The homes' powers in one battery case, at the given steps or over the whole year.

    Args:
        case: A row of `placement.has_battery`.
        steps: Indices into the pool's steps.

    Returns:
        Powers in kW, for an engine to solve.
    """
    placement.check(feeder, pool)
    chosen = np.arange(pool.steps)[slice(None) if steps is None else steps]
    cases = np.full(len(chosen), range(placement.cases)[case])
    return paired_power(pool, placement, cases, chosen)


def paired_power(pool: Pool, placement: Placement, cases: Ints, steps: Ints) -> Power:
    """The homes' powers with a column for each pair of a case and a step. Nothing is checked."""
    lower, upper, weight = pool.levels_around(placement.demand_scale)
    kw, kvar, pv_kw = np.empty((3, len(placement.trace), len(steps)), np.float32)
    # Columns of one case and consecutive steps are copied as a run, which vectorises.
    breaks = np.flatnonzero((np.diff(steps) != 1) | (np.diff(cases) != 0)) + 1
    runs = np.concatenate([[0], breaks, [len(steps)]]) if len(steps) else breaks
    _gather(
        (
            pool.demand_kw,
            pool.pv_kw,
            pool.battery_kw[lower],
            pool.battery_kw[upper],
            pool.added_rows,
        ),
        np.array([placement.demand_scale, pool.kvar_per_kw, weight], np.float32),
        (placement.trace, placement.has_pv, placement.has_battery),
        (cases.astype(np.uint32), steps.astype(np.uint64), runs.astype(np.uint64)),
        (kw, kvar, pv_kw),
    )
    inverter_kva = pool.pv_size_kw[placement.trace] * placement.has_pv
    hours = steps * pool.step_hours
    return Power(kw, kvar, pv_kw, inverter_kva, None, hours, pool.step_hours, pool.sun[steps])


@numba.njit(cache=True, nogil=True)
def _gather(
    traces: tuple[Floats, Floats, Floats, Floats, Floats],
    factors: Floats,
    homes: tuple[Ints, Bools, Bools],
    columns: tuple[Ints, Ints, Ints],
    power: tuple[Floats, Floats, Floats],
) -> None:
    demand_kw, available_kw, lower_kw, upper_kw, added_kw = traces
    scale, kvar_per_kw, weight = factors
    trace, has_pv, has_battery = homes
    cases, steps, runs = columns
    kw, kvar, pv_kw = power
    for home in range(len(trace)):
        row = np.uint32(trace[home])
        sun = np.float32(has_pv[home])
        for run in range(len(runs) - 1):
            first, step, length = runs[run], steps[runs[run]], runs[run + 1] - runs[run]
            for at in range(length):
                demand = scale * demand_kw[row, step + at]
                kw[home, first + at], kvar[home, first + at] = demand, kvar_per_kw * demand
                pv_kw[home, first + at] = sun * available_kw[row, step + at]
            if len(added_kw):
                for at in range(length):
                    kw[home, first + at] += added_kw[row, step + at]
            if has_battery[cases[first], home]:
                for at in range(length):
                    low, high = lower_kw[row, step + at], upper_kw[row, step + at]
                    kw[home, first + at] += low + weight * (high - low)
