"""The voltage band: what it lets batteries draw, and how far it lets PV grow."""

from dataclasses import dataclass, replace

import numpy as np

from networks.arrays import Floats, Ints
from networks.assessment.limits import WEEK_HOURS, Limits, place_probes
from networks.assessment.year import step_blocks
from networks.model.flow import Engine, Power

# Far more than any battery, yet small enough that sums over a day keep their precision.
_UNLIMITED_KW = 1e5
_NO_EFFECT = 1e-12
MOST_HOSTED_SCALE = 64.0
_PRECISION = 1e-3


@dataclass(frozen=True, eq=False)
class Band:
    """Batteries that charge at `p` kW must keep `level − drop @ p` between `low` and `high`.

    Attributes:
        level: Shape (row, step).
        drop: Shape (row, unit).
        low: Shape (step,).
        high: Likewise.
    """

    level: Floats
    drop: Floats
    low: Floats
    high: Floats

    def of_units(self, units: Ints) -> "Band":
        """The same band for some of the batteries."""
        return Band(self.level, self.drop[:, units], self.low, self.high)

    def at(self, steps: Ints) -> "Band":
        """The same band at some of the steps."""
        return Band(self.level[:, steps], self.drop, self.low[steps], self.high[steps])

    def room(self, rows: Ints, steps: Ints) -> tuple[Floats, Floats]:
        """The least and the most that `drop @ p` may be, at pairs of a row and a step."""
        level = self.level[rows, steps].astype(float)
        return level - self.high[steps], level - self.low[steps]

    def excess(self, kw: Floats) -> Floats:
        """How far outside the band each row is, shape (row, step), given kW of (unit, step)."""
        kind = self.level.dtype
        level = self.level - self.drop.astype(kind) @ kw.astype(kind)
        return np.maximum(level - self.high.astype(kind), self.low.astype(kind) - level)

    def power_range(self, unit: int) -> tuple[Floats, Floats]:
        """The least and the most kW of one battery while the others idle, each shape (step,)."""
        steps = self.level.shape[1]
        least, most = np.full(steps, -_UNLIMITED_KW), np.full(steps, _UNLIMITED_KW)
        for level, drop in zip(self.level, self.drop[:, unit].tolist(), strict=True):
            ends = (self.high, self.low) if drop >= 0 else (self.low, self.high)
            per_kw = max(drop, _NO_EFFECT) if drop >= 0 else min(drop, -_NO_EFFECT)
            np.maximum(least, (level - ends[0]) / per_kw, out=least)
            np.minimum(most, (level - ends[1]) / per_kw, out=most)
        return least, most


def voltage_band(voltage_v: Floats, drop_v: Floats, limits: Limits, step_hours: float) -> Band:
    """Limits on each step's voltage that are linear, and that imply EN 50160's weekly rule.

    The steps that the rule excuses in each week are taken to be those furthest outside with no
    battery. At those the band stretches to the voltages with no battery, so none makes them worse.

    Args:
        voltage_v: With no battery, as for a 230 V supply, shape (leg, step).
        drop_v: The fall in each voltage for each kW of charging, shape (leg, site).
        step_hours: The length of a step.
    """
    lowest_v, highest_v = voltage_v.min(axis=0), voltage_v.max(axis=0)
    outside_v = np.maximum(limits.min_voltage_v - lowest_v, highest_v - limits.max_voltage_v)
    steps, each = len(outside_v), round(WEEK_HOURS / step_hours)
    low, high = np.full((2, steps), [[limits.min_voltage_v], [limits.max_voltage_v]], float)
    for week in np.split(np.arange(steps), range(each, steps - each + 1, each)):
        count = int((1 - limits.weekly_share + 1e-9) * len(week))
        excused = week[np.argsort(-outside_v[week], kind="stable")[:count]]
        low[excused] = np.minimum(low[excused], lowest_v[excused])
        high[excused] = np.maximum(high[excused], highest_v[excused])
    return Band(voltage_v, drop_v, low, high)


def hosted_scale(engine: Engine, power: Power, pv_kw: Floats, max_voltage_v: float) -> float:
    """The largest multiple of `pv_kw`, in place of the power's own PV, with no step too high.

    All other powers, a battery's too, stay as they are. A step with no solution is too high only
    if it has one without PV. The answer is 0 if even no PV is too much, and at most
    `MOST_HOSTED_SCALE`.

    Args:
        pv_kw: The PV output to multiply, shape (row, step) like `power.kw`.
        max_voltage_v: The highest that any home may have, as for a 230 V supply.
    """
    feeder = engine.feeder
    probes, power = place_probes(feeder), replace(power, pv_kw=None)
    nodes = probes.nodes if probes.other_legs.size else ()

    def highest_v(scale: float, steps: Ints) -> Floats:
        parts = (steps[part] for part in step_blocks(feeder, len(steps)))
        powers = (replace(power.at(part), pv_kw=scale * pv_kw[:, part]) for part in parts)
        flows = (engine.solve(each, nodes) for each in powers)
        return np.hstack([probes.voltage_v(flow).max(axis=0) for flow in flows])

    def too_high(scale: float, steps: Ints) -> Ints:
        return steps[~(highest_v(scale, steps) <= max_voltage_v)]

    without_v = highest_v(0, np.arange(power.steps))
    if np.any(without_v > max_voltage_v):
        return 0.0
    sunny = np.flatnonzero(pv_kw.any(axis=0) & np.isfinite(without_v))
    low, high = 0.0, 1.0
    while not len(sunny) or not len(steps := too_high(high, sunny)):
        if high >= MOST_HOSTED_SCALE:
            return MOST_HOSTED_SCALE
        low, high = high, 2 * high
    # Only steps that are too high at the upper end can set the answer.
    while high - low > _PRECISION * max(high, _PRECISION):
        middle = (low + high) / 2
        if len(still := too_high(middle, steps)):
            high, steps = middle, still
        else:
            low = middle
    return low
