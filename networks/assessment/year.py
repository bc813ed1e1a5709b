"""Solve a year, a few weeks at a time, and keep what the limits ask about."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.assessment.limits import WEEK_HOURS, Limits, place_probes
from networks.errors import FeederError
from networks.model.feeder import Feeder
from networks.model.flow import Engine, Flow, Power
from networks.peaks.yearly import loadings

LIMIT_NAMES = ("high voltage", "low voltage", "transformer", "line", "unbalance")
NO_SOLUTION = "no solution"

# Homes times steps in one solve: few enough that its results are read from the processor's cache.
_SOLVE_SIZE = 250_000
_LEAST_STEPS = 336


@dataclass(frozen=True, eq=False)
class YearMetrics:
    """What a feeder went through. Volts are as for a 230 V supply, and loadings are over ratings.

    A step with no solution counts as below the band, adds no losses, and loads lines and
    transformers with its flow before losses.

    Attributes:
        outside_band: Whether each home fails the weekly rule, or the limits on every reading, on
            some phase, shape (home,).
        transformer_loading: The highest peak of any but a regulator; NaN if there is none.
        line_loading: The highest peak of any conductor.
        overloaded_length_m: The length of line whose peak is above its rating.
        unbalance_deviation: The peak deviation of a phase from the mean of the three, over that
            mean, at the three-phase buses nearest the homes; NaN if there is none.
        unbalance_sequence: The peak of negative over positive sequence, at the same buses.
        mean_unbalance_sequence: Its mean over those buses and the solved steps.
        failures: For each of `LIMIT_NAMES` that is broken, the home, transformer, line or bus
            where it is worst. A step with no solution breaks "low voltage".
    """

    outside_band: Bools
    lowest_voltage_v: float
    highest_voltage_v: float
    transformer_loading: float
    line_loading: float
    overloaded_length_m: float
    unbalance_deviation: float
    unbalance_sequence: float
    mean_unbalance_sequence: float
    loss_kwh: float
    curtailed_kwh: float
    unsolved_steps: int
    failures: Mapping[str, str]

    @property
    def outside_share(self) -> float:
        """The share of homes whose voltage fails either rule."""
        return float(self.outside_band.mean())


def year_metrics(
    engine: Engine, power: Power | Iterable[Power], limits: Limits | None = None
) -> YearMetrics:
    """Solve consecutive steps, and judge them against the limits.

    Voltage is judged by EN 50160's two rules: one for each week, and one for every reading. Weeks
    count from the first step, and days left over at the end join the last week.

    Args:
        power: In kW. All the steps, or parts of them in order, such as those of `step_blocks`.
        limits: Voltages in V for a 230 V supply, and loadings as multiples of the ratings.
    """
    feeder = engine.feeder
    feeder.require_homes()
    if isinstance(power, Power):
        power = map(power.at, step_blocks(feeder, power.steps))
    tally = _Tally(feeder, limits or Limits())
    for part in power:
        tally.add(part, engine.solve(part, tally.probes.nodes))
    return tally.metrics()


def step_blocks(feeder: Feeder, steps: int) -> Iterator[slice]:
    """The steps in parts of the length that is solved fastest."""
    length = max(_SOLVE_SIZE // len(feeder.loads) // _LEAST_STEPS, 1) * _LEAST_STEPS
    return (slice(first, first + length) for first in range(0, steps, length))


class _Tally:
    def __init__(self, feeder: Feeder, limits: Limits) -> None:
        self.feeder, self.limits, self.probes = feeder, limits, place_probes(feeder)
        self.steps = self.solved_steps = self.week_steps = 0
        # For each week: its steps, then those above for each leg, below, and unbalanced by bus.
        self.weeks: list[Ints] = []
        self.lowest_v, self.highest_v = np.full((2, len(self.probes.home)), np.nan)
        self.peak_kva, self.peak_a = np.zeros(len(feeder.transformers)), np.zeros(len(feeder.lines))
        self.peak_unbalance = np.full(2, np.nan)
        self.unbalance_sum = self.loss_kwh = self.curtailed_kwh = 0.0

    def add(self, power: Power, flow: Flow) -> None:
        self.week_steps = max(round(WEEK_HOURS / power.step_hours), 1)
        voltage_v, unbalance = self.probes.voltage_v(flow), self.probes.unbalance(flow)
        self._count_weeks(voltage_v, unbalance[1])
        kva, current_a = loadings(self.feeder, power, flow)
        self.peak_kva = np.maximum(self.peak_kva, kva.max(axis=1))
        self.peak_a = np.maximum(self.peak_a, current_a.max(axis=1)[flow.line_section])
        solved = slice(None) if flow.solved.all() else flow.solved
        self.steps += power.steps
        self.solved_steps += int(flow.solved.sum())
        if not flow.solved.any():
            return
        self.lowest_v = np.fmin(self.lowest_v, voltage_v[:, solved].min(axis=1))
        self.highest_v = np.fmax(self.highest_v, voltage_v[:, solved].max(axis=1))
        if unbalance.size:
            peaks = unbalance[:, :, solved].max(axis=(1, 2))
            self.peak_unbalance = np.fmax(self.peak_unbalance, peaks)
            self.unbalance_sum += float(unbalance[1][:, solved].sum()) / unbalance.shape[1]
        self.loss_kwh += float(flow.loss_kw[solved].sum(dtype=float)) * power.step_hours
        self.curtailed_kwh += float(flow.curtailed_kw[:, solved].sum()) * power.step_hours

    def _count_weeks(self, voltage_v: Floats, sequence: Floats) -> None:
        limits, steps = self.limits, voltage_v.shape[1]
        marked = (
            np.ones((1, steps), np.bool_),
            voltage_v > limits.max_voltage_v,
            ~(voltage_v >= limits.min_voltage_v),  # true for NaN
            sequence > limits.unbalance,
        )
        new_weeks = range(-self.steps % self.week_steps, steps, self.week_steps)
        for first, last in pairwise(sorted({0, *new_weeks, steps})):
            bits = np.vstack([np.packbits(rows[:, first:last], axis=1) for rows in marked])
            counts = np.bitwise_count(bits).sum(axis=1, dtype=np.intp)
            if first in new_weeks:
                self.weeks.append(counts)
            else:
                self.weeks[-1] += counts

    def metrics(self) -> YearMetrics:
        if not self.steps:
            raise FeederError("year_metrics needs at least one step.")
        feeder, probes, limits = self.feeder, self.probes, self.limits
        weeks = np.array(self.weeks)
        if len(weeks) > 1 and weeks[-1, 0] < self.week_steps:
            weeks = np.add.reduceat(weeks, range(len(weeks) - 1))
        legs = len(probes.home)
        above, below, unbalanced = np.split(weeks[:, 1:] / weeks[:, :1], [legs, 2 * legs], axis=1)
        allowed = 1 - limits.weekly_share + 1e-9
        fails = above + below > allowed
        least_v, most_v = limits.reading_range_v
        over_pu = np.fmax(self.highest_v / most_v - 1, 0)
        under_pu = np.fmax((least_v - self.lowest_v) / limits.min_voltage_v, 0)
        outside_band = np.bincount(probes.home, fails.any(axis=0) + over_pu + under_pu) > 0
        rated = feeder.transformers.is_counted
        transformers = np.where(rated, self.peak_kva / feeder.transformers.rating_kva, 0)
        lines = self.peak_a / feeder.lines.rating_a

        homes = [feeder.loads.names[load] for load in feeder.homes[probes.home]]
        buses = [feeder.buses.names[bus] for bus in probes.buses]
        excesses = (
            (homes, np.sum(above * (fails & (above > below)), axis=0) + over_pu),
            (homes, np.sum(below * (fails & (above <= below)), axis=0) + under_pu),
            (feeder.transformers.names, transformers - limits.transformer_loading),
            (feeder.lines.names, lines - limits.line_loading),
            (buses, unbalanced.max(axis=0) - allowed),
        )
        failures = {
            limit: names[int(excess.argmax())]
            for limit, (names, excess) in zip(LIMIT_NAMES, excesses, strict=True)
            if np.any(excess > 0)
        }
        if self.solved_steps < self.steps:
            failures.setdefault("low voltage", NO_SOLUTION)
        measured = self.solved_steps and buses
        return YearMetrics(
            outside_band,
            float(self.lowest_v.min()),
            float(self.highest_v.max()),
            float(transformers.max()) if rated.any() else np.nan,
            float(lines.max(initial=0)),
            float(feeder.lines.length_m[lines > 1].sum()),
            float(self.peak_unbalance[0]),
            float(self.peak_unbalance[1]),
            self.unbalance_sum / self.solved_steps if measured else np.nan,
            self.loss_kwh,
            self.curtailed_kwh,
            self.steps - self.solved_steps,
            failures,
        )
