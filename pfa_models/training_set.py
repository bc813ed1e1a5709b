"""What the network learns from: homes, their features and the DP's schedules, cut into runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hem import BatteryRange, DynamicProgramme, Problem, SelfConsumption, Tariff, TieBreak, bill
from pfa_models.compiling import Floats
from pfa_models.features import FEATURES, batches, first_memory, observe_all
from pfa_models.forecasts import daily_outlook, tariff_calendar

_DEMAND_SCALES = (0.6, 1.7)
_SHIFT_HOURS, _SHIFT_WEEKS = 2, 2
_NEARLY_HIGHEST = 0.995


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """Homes ready to learn from, in the units of `Batch`.

    Attributes:
        tariff: Shape (home,). The number of each home's tariff.
        calendar: Shape (tariff, step, CALENDAR_INPUTS).
        prices: Shape (2, tariff, step). Import and export, over the tariff's largest price.
        headroom: Shape (tariff,). The share of the DP's saving that self-consumption misses.
        features: Shape (home, step, FEATURES).
        centre: Shape (input,). The mean of each feature, then of each input of the calendar.
        spread: Shape (input,).
        net: Shape (home, step). Demand less PV.
        power: Shape (home,). The battery's limit.
        optimal_charge: Shape (home, step + 1). The DP's, from the start to the end.
        export_peaks: Shape (2, home). Nearly the highest export: with no battery, and the DP's.
        group_net: Shape (step,). All the homes' demand less PV.
        group_demand: Their mean demand.
    """

    step_hours: float
    efficiency: float
    tariff: NDArray[np.intp]
    calendar: Floats
    prices: Floats
    headroom: Floats
    features: Floats
    centre: Floats
    spread: Floats
    net: Floats
    usable_kwh: Floats
    power: Floats
    optimal_charge: Floats
    export_peaks: Floats
    group_net: Floats
    group_demand: float

    def inputs(self, home: NDArray[np.int64], step: NDArray[np.int64]) -> Floats:
        """The network's inputs, less `centre` and over `spread`, along a new last axis."""
        steps = self.net.shape[1]
        parts = [
            table.reshape(-1, table.shape[2]).take(row * steps + step, axis=0)
            for table, row in ((self.features, home), (self.calendar, self.tariff[home]))
        ]
        inputs = np.concatenate(parts, axis=-1)
        inputs -= self.centre
        inputs /= self.spread
        return inputs


def varied_homes(
    problem: Problem, battery_range: BatteryRange, total: int, rng: np.random.Generator
) -> Problem:
    """`total` homes: up to half as they are, and the rest altered.

    Those have their demand scaled and moved in time, and another home's PV at a size from across
    the range. The network then serves every size, and cannot learn a few homes by heart.
    """
    homes, steps = problem.demand_kw.shape
    kept, users = np.split(np.resize(rng.permutation(homes), total), [min(homes, total // 2)])
    count = len(users)
    limits_kw = np.array([size.up_to_pv_kw for size in battery_range.sizes])
    # The last limit may be a huge number that only means "and all the rest".
    limits_kw[-1] = min(limits_kw[-1], 2 * battery_range.sizes[-1].capacity_kwh)
    limits_kw[-1] = 1.5 * max(limits_kw[-1], *limits_kw[-2:])
    edges_kw = np.concatenate([[0.2 * limits_kw[0]], limits_kw])
    places = (np.arange(count) + rng.random(count)) / count * len(limits_kw)
    pv_size_kw = np.interp(places, np.arange(len(edges_kw)), edges_kw)

    least, most = np.log(_DEMAND_SCALES)
    demand_kw = problem.demand_kw[users] * np.exp(rng.uniform(least, most, (count, 1)))
    hour = 1 / problem.prices.step_hours
    weeks = min(_SHIFT_WEEKS, int(steps / hour / 168 / 8))
    for row in demand_kw:
        hours = rng.uniform(-_SHIFT_HOURS, _SHIFT_HOURS) + 168 * rng.integers(-weeks, weeks + 1)
        row[:] = np.roll(row, round(hours * hour))
    with_pv = np.flatnonzero(problem.pv_size_kw > 0)
    if len(with_pv):
        roofs = rng.choice(with_pv, count)
        pv_kw = problem.pv_kw[roofs] * (pv_size_kw / problem.pv_size_kw[roofs])[:, None]
    else:
        pv_kw = problem.pv_kw[users]
    sizes_kw = np.concatenate([problem.pv_size_kw[kept], pv_size_kw])
    return Problem(
        np.concatenate([problem.demand_kw[kept], demand_kw], dtype=np.float32),
        np.concatenate([problem.pv_kw[kept], pv_kw], dtype=np.float32),
        sizes_kw if len(with_pv) else np.zeros_like(sizes_kw),
        battery_range.for_pv(sizes_kw),
        problem.prices,
    )


def prepare_training_set(
    examples: Sequence[tuple[Tariff, Problem]],
    tie_break: TieBreak,
    group_kw: Floats,
    usual_day: Floats,
    outlook_error: float | None,
) -> TrainingSet:
    """Solve the DP and work out every step's features, once.

    Args:
        examples: Homes under each tariff, over the same steps.
        group_kw: Shape (step,). The mean demand of real homes, which peak together more than
            homes that have been moved in time.
    """
    problems = [problem for _, problem in examples]
    calendars = [tariff_calendar(tariff, problem.prices) for tariff, problem in examples]
    counts, steps = [len(problem.batteries) for problem in problems], len(group_kw)
    features = np.empty((sum(counts), steps, FEATURES), np.float32)
    parts = []
    for problem, calendar, out in zip(
        problems, calendars, np.split(features, np.cumsum(counts)[:-1]), strict=True
    ):
        for homes, batch in batches(problem, daily_outlook(problem, calendar, outlook_error)):
            memory = first_memory(batch, usual_day)
            observe_all(batch, memory, calendar.price_level, calendar.first_slot, out[homes])
        parts.append(_solve(problem, tie_break))
    solved = {
        name: np.concatenate([part[name] for part in parts], dtype=np.float32) for name in parts[0]
    }
    tariff = np.repeat(np.arange(len(counts)), counts)
    inputs = np.array([calendar.inputs[:steps] for calendar in calendars])
    sample = np.concatenate([features[:, ::19], inputs[:, ::19][tariff]], axis=2)
    mean_kw, mean_pv_kw = (
        sum(getattr(problem, name).sum(axis=0) for problem in problems) / sum(counts)
        for name in ("demand_kw", "pv_kw")
    )
    mean_kwh, group_kw = solved["usable_kwh"].mean(), group_kw / (group_kw.mean() or 1)
    prices = [
        np.array([problem.prices.import_price, problem.prices.export_price]) / calendar.price_scale
        for problem, calendar in zip(problems, calendars, strict=True)
    ]
    return TrainingSet(
        step_hours=problems[0].prices.step_hours,
        efficiency=float(problems[0].batteries.efficiency[0]),
        tariff=tariff,
        calendar=inputs,
        prices=np.stack(prices, axis=1, dtype=np.float32),
        features=features,
        centre=sample.mean(axis=(0, 1), dtype=float).astype(np.float32),
        spread=sample.std(axis=(0, 1), dtype=float).clip(0.1).astype(np.float32),
        export_peaks=solved.pop("export_peaks").T,
        group_net=(group_kw * np.mean(mean_kw) - mean_pv_kw) / mean_kwh,
        group_demand=float(np.mean(mean_kw) / mean_kwh),
        **solved,
    )


def _solve(problem: Problem, tie_break: TieBreak) -> dict[str, np.ndarray]:
    """The rows of a `TrainingSet` that one tariff's homes give."""
    optimal, batteries = DynamicProgramme(tie_break).schedule(problem), problem.batteries
    usable_kwh = batteries.usable_kwh[:, None].astype(np.float32)
    net = problem.net_kw / usable_kwh
    charge = (optimal.stored_kwh - batteries.min_kwh[:, None].astype(np.float32)) / usable_kwh
    exports = -np.stack([net, net + optimal.battery_kw / usable_kwh])
    unaided, by_rule, least = (
        bill(problem.net_kw + battery_kw, problem.prices).sum()
        for battery_kw in (0, SelfConsumption().schedule(problem).battery_kw, optimal.battery_kw)
    )
    return {
        "headroom": np.array([(by_rule - least) / max(unaided - least, 1e-4)]),
        "net": net,
        "usable_kwh": batteries.usable_kwh,
        "power": batteries.power_kw / batteries.usable_kwh,
        "optimal_charge": np.pad(charge.clip(0, 1), ((0, 0), (1, 0))),
        "export_peaks": np.quantile(exports, _NEARLY_HIGHEST, axis=2).clip(0).T,
    }
