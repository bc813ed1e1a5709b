"""What a home's controller can work out from its own past: the network's inputs.

It keeps a profile of its recent days, and running means of how the last hours compare with that.
From these, and from the outlook if there is one, it projects the next 24 hours.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hem import Problem
from pfa_models.compiling import Floats, f32, inner_kernel, kernel
from pfa_models.forecasts import TariffCalendar

# The profiles: demand, PV on a clear day, and demand that PV did not meet.
DEMAND, CLEAR, UNMET = range(3)
_PROFILE_DAYS = 10
_CLEAR_RISE, _CLEAR_FALL = 0.5, 0.04
# Running means of PV and of demand, each beside the mean of its profile over the same time.
_PV_HOURS, _DEMAND_HOURS = (1.0, 4.0, 24.0, 240.0), (2.0, 24.0, 96.0)
_RATIOS = len(_PV_HOURS) + len(_DEMAND_HOURS)
_HORIZON_HOURS = (3, 12, 24)
_TOTALS = 5
_PRESENT = 11
FEATURES = _PRESENT + _RATIOS + _TOTALS * len(_HORIZON_HOURS)

_USUAL_CLEARNESS = 0.7
# Keeps ratios defined, and decaying means clear of denormal numbers, which are slow.
_TRACE = 1e-4
LANES = 64


class Batch(NamedTuple):
    """Up to LANES homes along the vector lanes; the last is repeated to fill the rest.

    Energy is in shares of the usable capacity, and power in such shares an hour. That is what lets
    one network serve every size. Every batch is equally wide, so a home's arithmetic never depends
    on how many others are beside it.

    Attributes:
        demand: Shape (step, lane).
        pv: Shape (step, lane).
        outlook: Shape (day, 2, lane). Total demand and PV, or NaN.
        pv_size: Shape (lane,).
        power: Shape (lane,). The battery's limit.
    """

    demand: Floats
    pv: Floats
    outlook: Floats
    pv_size: Floats
    power: Floats

    def with_demand_times(self, scale: float) -> "Batch":
        """The same homes with their demand, and its outlook, multiplied."""
        outlook = self.outlook * np.array([[scale], [1]], f32)
        return self._replace(demand=self.demand * f32(scale), outlook=outlook)

    def with_demand_of(self, other: "Batch") -> "Batch":
        """The same homes with another's demand, and its outlook, added."""
        outlook = self.outlook + other.outlook * np.array([[1], [0]], f32)
        return self._replace(demand=self.demand + other.demand, outlook=outlook)


def batches(problem: Problem, outlook_kwh: Floats) -> Iterator[tuple[slice, Batch]]:
    """Each batch, after the homes that it holds."""
    count = len(problem.batteries)
    for first in range(0, count, LANES):
        homes = np.minimum(np.arange(first, first + LANES), count - 1)
        usable_kwh = problem.batteries.usable_kwh[homes].astype(np.float32)
        arrays = (
            problem.demand_kw,
            problem.pv_kw,
            outlook_kwh,
            problem.pv_size_kw,
            problem.batteries.power_kw,
        )
        scaled = (
            np.divide(np.moveaxis(array[homes], 0, -1), usable_kwh, order="C", dtype=np.float32)
            for array in arrays
        )
        yield slice(first, min(first + LANES, count)), Batch(*scaled)


class Memory(NamedTuple):
    """What a batch of homes remembers.

    Attributes:
        profile: Shape (slot, 3, lane).
        means: Shape (ratio, 2, lane). What happened, and what the profile said.
        today: Shape (3, lane). PV so far, clear-day PV so far, and a whole clear day's.
        expected: Shape (2, 2, lane). For today and tomorrow: demand and PV over their profiles.
        totals: Shape (_TOTALS, lane). Working space.
    """

    profile: Floats
    means: Floats
    today: Floats
    expected: Floats
    totals: Floats


def usual_day(problem: Problem, calendar: TariffCalendar) -> Floats:
    """What a controller assumes until it knows its home. Shape (2, slot).

    The mean demand in battery units, and clear-day PV for each kW of panels.
    """
    slot = (calendar.first_slot + np.arange(problem.demand_kw.shape[1])) % calendar.slots
    demand = (problem.demand_kw / problem.batteries.usable_kwh[:, None]).mean(axis=0)
    pv = problem.pv_kw.sum(axis=0) / max(problem.pv_size_kw.sum(), _TRACE)
    return np.array(
        [(demand[slot == s].mean(), np.quantile(pv[slot == s], 0.9)) for s in np.unique(slot)], f32
    ).T.copy()


def first_memory(batch: Batch, usual: Floats) -> Memory:
    """The memory of controllers that have just been switched on."""
    demand = np.repeat(usual[0][:, None], LANES, axis=1)
    clear = usual[1][:, None] * batch.pv_size
    unmet = np.maximum(demand - f32(_USUAL_CLEARNESS) * clear, 0)
    means = np.full((_RATIOS, 2, LANES), 0.01, f32)
    means[: len(_PV_HOURS), 0] *= _USUAL_CLEARNESS
    return Memory(
        np.stack([demand, clear, unmet], axis=1),
        means,
        np.zeros((3, LANES), f32),
        np.zeros((2, 2, LANES), f32),
        np.zeros((_TOTALS, LANES), f32),
    )


@inner_kernel
def observe(
    batch: Batch, memory: Memory, price_level: Floats, first_slot: int, step: int, out: Floats
) -> None:
    """Take in one step, and write its features to `out`, of shape (FEATURES, lane)."""
    profile, means, today, expected, _ = memory
    slots, _, lanes = profile.shape
    day, slot = divmod(first_slot + step, slots)
    demand, pv, usual = batch.demand[step], batch.pv[step], profile[slot]
    if slot == 0 or step == 0:
        _begin_day(memory, batch.outlook[day : day + 2])

    _follow_means(means, usual, demand, pv, slots, out[_PRESENT:])
    clearness = out[0]
    for lane in range(lanes):
        today[0, lane] += pv[lane]
        today[1, lane] += usual[CLEAR, lane]
        # The day's own sun soon outweighs what was expected of it.
        doubt = f32(0.04) * today[2, lane]
        share = (today[0, lane] + doubt * expected[0, 1, lane]) / (abs(today[1, lane]) + doubt)
        clearness[lane] = min(max(share, f32(0)), f32(1.2))
    for row, values in enumerate(
        (demand, pv, usual[DEMAND], usual[CLEAR], batch.pv_size, batch.power), 1
    ):
        for lane in range(lanes):
            out[row, lane] = _squash(values[lane])
    for row in range(4):
        for lane in range(lanes):
            out[7 + row, lane] = expected[row // 2, row % 2, lane]

    _learn(usual, demand, pv, day)
    _project(memory, clearness, price_level[step:], slot, out[_PRESENT + _RATIOS :])


@inner_kernel
def remember(batch: Batch, memory: Memory, first_slot: int, step: int) -> None:
    """Take in one step of a day on which nothing is decided, and two more pass before anything is.

    Means over a day or less have forgotten it by then, so only the longest of each kind is kept up.
    """
    slots, means = len(memory.profile), memory.means
    day, slot = divmod(first_slot + step, slots)
    demand, pv, usual = batch.demand[step], batch.pv[step], memory.profile[slot]
    for ratio, hours, seen, normal in (
        (len(_PV_HOURS) - 1, _PV_HOURS[-1], pv, usual[CLEAR]),
        (_RATIOS - 1, _DEMAND_HOURS[-1], demand, usual[DEMAND]),
    ):
        _average(
            seen, normal, f32(1 - np.exp(-24 / slots / hours)), means[ratio, 0], means[ratio, 1]
        )
    _learn(usual, demand, pv, day)


@inner_kernel
def _follow_means(
    means: Floats, usual: Floats, demand: Floats, pv: Floats, slots: int, out: Floats
) -> None:
    for ratio, hours in enumerate(_PV_HOURS + _DEMAND_HOURS):
        is_pv = ratio < len(_PV_HOURS)
        seen, normal = (pv, usual[CLEAR]) if is_pv else (demand, usual[DEMAND])
        rate = f32(1 - np.exp(-24 / slots / hours))
        above, below = means[ratio, 0], means[ratio, 1]
        _average(seen, normal, rate, above, below)
        for lane in range(len(above)):
            out[ratio, lane] = min(above[lane] / (below[lane] + f32(_TRACE)), f32(4))


@inner_kernel
def _begin_day(memory: Memory, outlook: Floats) -> None:
    profile, means, today, expected, _ = memory
    lanes = profile.shape[2]
    step_hours, slowest = 24 / len(profile), len(_PV_HOURS) - 1
    for lane in range(lanes):
        demand = clear = _TRACE
        for slot in range(len(profile)):
            demand += abs(profile[slot, DEMAND, lane])
            clear += abs(profile[slot, CLEAR, lane])
        today[0, lane], today[1, lane], today[2, lane] = 0, 0, clear
        clearness = min(means[slowest, 0, lane] / means[slowest, 1, lane], 1.0)
        for day in range(2):
            expected[day, 0, lane], expected[day, 1, lane] = 1, clearness
            if not np.isnan(outlook[day, 0, lane]):
                # An outlook errs, so it is believed only in part.
                busier = min(outlook[day, 0, lane] / (demand * step_hours), 4.0) - 1
                clearer = min(outlook[day, 1, lane] / (clear * step_hours), 1.4) - clearness
                expected[day, 0, lane] += 0.6 * busier
                expected[day, 1, lane] += 0.8 * clearer


@inner_kernel
def _average(seen: Floats, normal: Floats, rate: np.float32, above: Floats, below: Floats) -> None:
    """Update the running means `above` and `below`."""
    for lane in range(len(above)):
        above[lane] += rate * (
            max(seen[lane], f32(0)) + f32(_USUAL_CLEARNESS * _TRACE) - above[lane]
        )
    for lane in range(len(above)):
        below[lane] += rate * (max(normal[lane], f32(0)) + f32(_TRACE) - below[lane])


@inner_kernel
def _learn(usual: Floats, demand: Floats, pv: Floats, day: int) -> None:
    """Move one slot of the profiles towards what happened; faster in the first days."""
    lanes = len(pv)
    rate = f32(max(1 / _PROFILE_DAYS, 1 / (day + 2)))
    fall = f32(max(_CLEAR_FALL, 0.4 / (day + 2)))
    for lane in range(lanes):
        unmet = max(demand[lane] - pv[lane], f32(_TRACE))
        usual[DEMAND, lane] += rate * (demand[lane] + f32(_TRACE) - usual[DEMAND, lane])
        usual[UNMET, lane] += rate * (unmet - usual[UNMET, lane])
        gap = pv[lane] + f32(_TRACE) - usual[CLEAR, lane]
        usual[CLEAR, lane] += max(f32(_CLEAR_RISE) * gap, fall * gap)


@inner_kernel
def _project(
    memory: Memory, clearness: Floats, price_level: Floats, slot: int, out: Floats
) -> None:
    """Sum surplus and shortfall over each horizon, as if the coming hours went as expected."""
    profile, _, _, expected, totals = memory
    slots, _, lanes = profile.shape
    totals.fill(0)
    ahead = 0
    for horizon, hours in enumerate(_HORIZON_HOURS):
        while ahead < hours * slots // 24:
            ahead += 1
            day, later = divmod(slot + ahead, slots)
            dear, busy, sun = (
                price_level[ahead],
                expected[day, 0],
                expected[1, 1] if day else clearness,
            )
            for lane in range(lanes):
                demand = profile[later, DEMAND, lane] * busy[lane]
                clear, unmet = profile[later, CLEAR, lane], profile[later, UNMET, lane]
                net = demand - clear * sun[lane]
                totals[0, lane] += max(-net, f32(0))
                totals[1, lane] += max(net, f32(0))
                totals[2, lane] += max(net, f32(0)) * dear
                totals[3, lane] += unmet * dear
                totals[4, lane] += max(clear - demand, f32(0))
        for total in range(_TOTALS):
            for lane in range(lanes):
                out[horizon * _TOTALS + total, lane] = _squash(
                    totals[total, lane] * f32(24 / slots)
                )


@inner_kernel
def _squash(value: np.float32) -> np.float32:
    """Nearly unchanged up to a batteryful, and bounded, so that no home is far from all others."""
    return value / (f32(1) + f32(0.25) * abs(value))


@kernel
def observe_all(
    batch: Batch, memory: Memory, price_level: Floats, first_slot: int, out: Floats
) -> None:
    """Write the features of every step to `out`, of shape (home, step, FEATURES)."""
    features = np.empty((FEATURES, LANES), f32)
    for step in range(len(batch.demand)):
        observe(batch, memory, price_level, first_slot, step, features)
        for home in range(len(out)):
            for row in range(FEATURES):
                out[home, step, row] = features[row, home]
