"""What the network learns from: homes, their features and the DP's schedules, cut into runs."""

from dataclasses import dataclass

import numpy as np

from hem import BatteryRange, Problem
from pfa_models.block import blocks
from pfa_models.compiling import Floats
from pfa_models.features import FEATURES, first_memory, observe_all
from pfa_models.outlook import daily_outlook
from pfa_models.timetable import TIMETABLE_INPUTS, Timetable

_DEMAND_SCALES = (0.6, 1.7)


@dataclass(frozen=True, eq=False)
class Lessons:
    """Homes ready to learn from, in the units of `pfa_models.block`.

    Attributes:
        inputs: Shape (home, step, input). Less `centre`, over `spread`.
        net: Shape (home, step). Demand less PV.
        taught_charge: Shape (home, step + 1). The DP's, from the start to the end.
    """

    problem: Problem
    timetable: Timetable
    inputs: Floats
    centre: Floats
    spread: Floats
    net: Floats
    taught_charge: Floats


def with_resized_homes(
    problem: Problem, battery_range: BatteryRange, count: int, rng: np.random.Generator
) -> Problem:
    """The homes, then `count` copies with other demand and with PV from across the range."""
    limits_kw = np.array([size.up_to_pv_kw for size in battery_range.sizes])
    # The last limit may be a huge number that only means "and all the rest".
    limits_kw[-1] = min(limits_kw[-1], 2 * battery_range.sizes[-1].capacity_kwh)
    limits_kw[-1] = 1.5 * max(limits_kw[-1], *limits_kw[-2:])
    edges_kw = np.concatenate([[0.2 * limits_kw[0]], limits_kw])
    places = (np.arange(count) + rng.random(count)) / count * len(limits_kw)
    pv_size_kw = np.interp(places, np.arange(len(edges_kw)), edges_kw)

    homes = len(problem.batteries)
    users = np.resize(rng.permutation(homes), count)
    demand_kw = problem.demand_kw[users] * np.exp(rng.uniform(*np.log(_DEMAND_SCALES), (count, 1)))
    with_pv = np.flatnonzero(problem.pv_size_kw > 0)
    if len(with_pv):
        roofs = np.where(problem.pv_size_kw[users] > 0, users, rng.choice(with_pv, count))
        pv_kw = problem.pv_kw[roofs] * (pv_size_kw / problem.pv_size_kw[roofs])[:, None]
    else:
        pv_kw = problem.pv_kw[users]
    sizes_kw = np.concatenate([problem.pv_size_kw, pv_size_kw])
    return Problem(
        np.concatenate([problem.demand_kw, demand_kw], dtype=np.float32),
        np.concatenate([problem.pv_kw, pv_kw], dtype=np.float32),
        sizes_kw if len(with_pv) else np.zeros_like(sizes_kw),
        battery_range.for_pv(sizes_kw),
        problem.prices,
    )


def prepare_lessons(
    problem: Problem,
    taught_kwh: Floats,
    timetable: Timetable,
    usual_day: Floats,
    outlook_error: float | None,
) -> Lessons:
    """Work out every step's inputs, once."""
    inputs = np.empty((*problem.demand_kw.shape, FEATURES + TIMETABLE_INPUTS), np.float32)
    inputs[:, :, FEATURES:] = timetable.inputs[: inputs.shape[1]]
    for homes, block in blocks(problem, daily_outlook(problem, timetable, outlook_error)):
        memory = first_memory(block, usual_day)
        features = observe_all(block, memory, timetable.dearness, timetable.first_slot)
        for first in range(0, len(features), 64):  # in pieces that stay in the cache
            piece = features[first : first + 64, :, : homes.stop - homes.start]
            inputs[homes, first : first + 64, :FEATURES] = piece.transpose(2, 0, 1)
    sample = inputs[:, ::7].reshape(-1, inputs.shape[2])
    centre = sample.mean(axis=0, dtype=float).astype(np.float32)
    spread = np.maximum(sample.std(axis=0, dtype=float), 0.1).astype(np.float32)
    inputs -= centre
    inputs /= spread
    batteries = problem.batteries
    usable_kwh = batteries.usable_kwh[:, None].astype(np.float32)
    charge = (taught_kwh - batteries.min_kwh[:, None].astype(np.float32)) / usable_kwh
    taught_charge = np.pad(charge.clip(0, 1), ((0, 0), (1, 0)))
    return Lessons(
        problem, timetable, inputs, centre, spread, problem.net_kw / usable_kwh, taught_charge
    )
