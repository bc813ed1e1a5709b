"""The trained network as a policy: in closed loop, compiled, with homes along the vector lanes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hem import Problem, Schedule, Tariff
from pfa_models.compiling import Floats, f32, kernel
from pfa_models.control_law import OUTPUTS, SETPOINTS, gate, operate
from pfa_models.dense import dense
from pfa_models.features import FEATURES, Batch, Memory, batches, first_memory, observe, remember
from pfa_models.forecasts import CALENDAR_INPUTS, daily_outlook, tariff_calendar

SENSED, REMEMBERED, DECIDED = 32, 8, 24
# A home battery fills or empties on most days, and so soon forgets the charge it started with.
_WARM_UP_DAYS = 2


class Weights(NamedTuple):
    """The parameters of `pfa_models.network.Network`, and the day that it starts by assuming."""

    sense: Floats
    sense_bias: Floats
    recur: Floats
    recur_bias: Floats
    decide: Floats
    decide_bias: Floats
    act: Floats
    act_bias: Floats
    usual_day: Floats


def weight_shapes(slots: int) -> dict[str, tuple[int, ...]]:
    """The shape of each of the weights, for this many steps a day."""
    layers = {
        "sense": (SENSED, FEATURES + CALENDAR_INPUTS),
        "recur": (2 * REMEMBERED, SENSED),
        "decide": (DECIDED, SENSED + REMEMBERED),
        "act": (OUTPUTS, DECIDED),
    }
    biases = {f"{name}_bias": shape[:1] for name, shape in layers.items()}
    return {**layers, **biases, "usual_day": (2, slots)}


@kernel
def calendar_bias(weights: Weights, inputs: Floats) -> Floats:
    """The part of the first layer that all homes share. Shape (step, SENSED)."""
    bias = np.empty((len(inputs), SENSED), f32)
    for step in range(len(inputs)):
        for unit in range(SENSED):
            total = weights.sense_bias[unit]
            for column in range(CALENDAR_INPUTS):
                total += weights.sense[unit, FEATURES + column] * inputs[step, column]
            bias[step, unit] = total
    return bias


@kernel
def run_batch(
    weights: Weights,
    shared_bias: Floats,
    batch: Batch,
    memory: Memory,
    price_level: Floats,
    first_slot: int,
    kept: tuple[np.float32, np.float32],
    import_ceiling: np.float32,
    decided_steps: NDArray[np.intp],
) -> tuple[Floats, Floats]:
    """The batteries' power and end charge, shape (decided step, lane), in the batch's units.

    On the other steps the controllers only watch their homes, and the batteries rest.
    """
    steps, lanes = len(decided_steps), batch.demand.shape[1]
    power, charges = np.empty((steps, lanes), f32), np.empty((steps, lanes), f32)
    features = np.empty((FEATURES, lanes), f32)
    state = np.zeros((SENSED + REMEMBERED, lanes), f32)
    sensed, hidden = state[:SENSED], state[SENSED:]
    update, decided = np.empty((2 * REMEMBERED, lanes), f32), np.empty((DECIDED, lanes), f32)
    outputs, pulls = np.empty((OUTPUTS, lanes), f32), np.empty((SETPOINTS, lanes), f32)
    net, most_in, charge = np.empty(lanes, f32), np.empty(lanes, f32), np.zeros(lanes, f32)

    for row, step in enumerate(decided_steps):
        for skipped in range(decided_steps[row - 1] + 1 if row else 0, step):
            remember(batch, memory, first_slot, skipped)
        observe(batch, memory, price_level, first_slot, step, features)
        dense(weights.sense, shared_bias[row], features, f32(0), sensed)
        dense(weights.recur, weights.recur_bias, sensed, f32(-np.inf), update)
        for unit in range(REMEMBERED):
            for lane in range(lanes):
                share = gate(update[unit, lane]) ** 2
                hidden[unit, lane] += share * (update[REMEMBERED + unit, lane] - hidden[unit, lane])
        dense(weights.decide, weights.decide_bias, state, f32(0), decided)
        dense(weights.act, weights.act_bias, decided, f32(-np.inf), outputs)
        for lane in range(lanes):
            net[lane] = batch.demand[step, lane] - batch.pv[step, lane]
            most_in[lane] = min(max(import_ceiling - net[lane], f32(0)), batch.power[lane])
        operate(outputs, net, most_in, batch.power, charge, kept, f32(0), pulls, power[row])
        for lane in range(lanes):
            charges[row, lane] = charge[lane]
    return power, charges


@dataclass(frozen=True, eq=False)
class Controller:
    """Runs batteries that all have one efficiency. `Pfa` checks that they suit it.

    Attributes:
        import_ceiling: Charging never lifts a home's import above this many kW for each usable kWh.
    """

    weights: Weights
    tariff: Tariff
    outlook_error: float | None
    import_ceiling: float

    def schedule(self, problem: Problem) -> Schedule:
        """Schedule each home's battery, starting from its minimum charge."""
        schedule = Schedule(np.empty_like(problem.demand_kw), np.empty_like(problem.demand_kw))
        batteries, steps = problem.batteries, np.arange(problem.demand_kw.shape[1])
        for _, homes, power, charge in self._run(problem, (1.0,), steps):
            usable_kwh = batteries.usable_kwh[homes, None].astype(f32)
            np.multiply(power, usable_kwh, out=schedule.battery_kw[homes])
            np.multiply(charge, usable_kwh, out=schedule.stored_kwh[homes])
            schedule.stored_kwh[homes] += batteries.min_kwh[homes, None].astype(f32)
        return schedule

    def power_at(
        self,
        problem: Problem,
        steps: NDArray[np.intp],
        demand_scales: Sequence[float],
        added_kw: Floats | None = None,
    ) -> Floats:
        """The batteries' kW at some steps, shape (demand scale, home, step)."""
        calendar = tariff_calendar(self.tariff, problem.prices)
        day = (calendar.first_slot + np.arange(problem.demand_kw.shape[1])) // calendar.slots
        days = np.unique(day[steps])[:, None] - np.arange(_WARM_UP_DAYS + 1)
        decided = np.flatnonzero(np.isin(day, days))
        wanted = np.searchsorted(decided, steps)
        battery_kw = np.empty((len(demand_scales), len(problem.batteries), len(steps)), f32)
        for index, homes, power, _ in self._run(problem, demand_scales, decided, added_kw):
            battery_kw[index, homes] = power[:, wanted] * problem.batteries.usable_kwh[homes, None]
        return battery_kw

    def _run(
        self,
        problem: Problem,
        demand_scales: Sequence[float],
        steps: NDArray[np.intp],
        added_kw: Floats | None = None,
    ) -> Iterator[tuple[int, slice, Floats, Floats]]:
        """For each scale and batch: its homes, and their power and charge, shape (home, step)."""
        prices = problem.prices
        calendar = tariff_calendar(self.tariff, prices)
        shared_bias = calendar_bias(self.weights, calendar.inputs[steps])

        def in_batches(homes: Problem) -> Iterator[tuple[slice, Batch]]:
            return batches(homes, daily_outlook(homes, calendar, self.outlook_error))

        added = None if added_kw is None else in_batches(replace(problem, demand_kw=added_kw))
        for homes, batch in in_batches(problem):
            more = next(added)[1] if added else None
            efficiency, count = problem.batteries.efficiency[homes.start], homes.stop - homes.start
            for index, scale in enumerate(demand_scales):
                scaled = batch if scale == 1 else batch.with_demand_times(scale)
                scaled = scaled.with_demand_of(more) if more else scaled
                power, charge = run_batch(
                    self.weights,
                    shared_bias,
                    scaled,
                    first_memory(batch, self.weights.usual_day),
                    calendar.price_level,
                    calendar.first_slot,
                    (f32(prices.step_hours * efficiency), f32(prices.step_hours / efficiency)),
                    f32(self.import_ceiling),
                    steps,
                )
                yield index, homes, power.T[:count], charge.T[:count]
