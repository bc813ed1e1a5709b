"""Fit the network: first to the DP's charge, then to the bill and a flat exchange."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hem import TieBreak
from pfa_models.compiling import Floats, f32
from pfa_models.inference import Weights
from pfa_models.lessons import Lessons
from pfa_models.network import ClosedLoop, Network, first_weights
from pfa_models.scores import Scores

_UPDATES = 3000
_STEPS_AN_UPDATE = 12288
_RUN_DAYS = 4
_IMITATING = 0.08
_LEARNING_RATE = 8e-3
_SOFTNESS = (0.06, 0.015)
_SQUARE, _EXPORT = 0.003, 0.06
_IMPORT = 0.04
_CLIP = 0.02
_DECAY = 0.02


@dataclass(frozen=True)
class Aim:
    """What closed-loop training weighs beside the bill, which has a weight of one."""

    flatness: float
    imitation: float


def choose_aim(tie_break: TieBreak, self_consumption: Scores) -> Aim:
    """The aim that a tie-break asks for, given how self-consumption scores."""
    if tie_break == "greedy":
        return Aim(flatness=0, imitation=0.02)
    # Without foresight, flatness costs money. It is paid for out of what the tariff offers beyond
    # self-consumption, so that a home is no worse off than under that rule.
    headroom = np.nan_to_num(1 - self_consumption.saving_share)
    return Aim(flatness=float(np.clip(headroom / 0.12, 0.02, 1)), imitation=0)


def fit_weights(
    lessons: Lessons,
    usual_day: Floats,
    aim: Aim,
    effort: float,
    rng: np.random.Generator,
    progress: Callable[[int, int], None],
) -> Weights:
    """Train a network from random weights."""
    network = Network(first_weights(usual_day, rng))
    optimiser = torch.optim.AdamW(
        network.parameters(), betas=(0.9, 0.99), weight_decay=_DECAY, fused=True
    )
    updates = max(round(_UPDATES * effort), 10)
    with _one_thread(), torch.enable_grad():
        for update in range(updates):
            if update % 50 == 0:
                progress(update, updates)
            done = update / updates
            optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min((update + 1) / 10, 1 - done)
            softness = _SOFTNESS[0] * (_SOFTNESS[1] / _SOFTNESS[0]) ** done
            cost, unevenness, departure = _rehearse(network, lessons, softness, rng)
            if done < _IMITATING:
                loss = 0.1 * departure
            else:
                loss = cost + aim.flatness * unevenness + aim.imitation * departure
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), _CLIP, foreach=True)
            optimiser.step()
    progress(updates, updates)
    return network.weights(lessons.centre, lessons.spread)


def _rehearse(
    network: Network, lessons: Lessons, softness: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the batteries of random homes for a few days each, from the charge that the DP had.

    Returns:
        The mean cost, the unevenness of the exchange, and the departure from the DP's charge.
    """
    problem, slots = lessons.problem, lessons.timetable.slots
    prices, batteries = problem.prices, problem.batteries
    homes, steps = lessons.net.shape
    length = min(_RUN_DAYS * slots, steps)
    home = rng.integers(homes, size=max(_STEPS_AN_UPDATE // length, 8))
    step = rng.integers(steps - length + 1, size=len(home)) + np.arange(length)[:, None]
    place = home * steps + step

    net = lessons.net.take(place)
    usable_kwh = batteries.usable_kwh[home]
    most_out = (batteries.power_kw[home] / usable_kwh).astype(f32)
    most_in = np.minimum(np.full_like(net, np.inf) if prices.grid_charging else -net, most_out)
    efficiency = batteries.efficiency[0]
    kept = f32(prices.step_hours * efficiency), f32(prices.step_hours / efficiency)
    inputs = lessons.inputs.reshape(homes * steps, -1).take(place, axis=0)
    outputs = network(torch.from_numpy(inputs))
    teaching = length - min(slots // 2, length // 4)
    power, charge = ClosedLoop.apply(
        outputs,
        teaching,
        net,
        most_in.clip(0),
        most_out,
        lessons.taught_charge[home, step[0]],
        kept,
        f32(softness),
    )

    grid = torch.from_numpy(net) + power
    bought, sold = (
        _tensor(price[step] / lessons.timetable.price_scale)
        for price in (prices.import_price, prices.export_price)
    )
    # Charge left at the end is credited at a rough worth. The last half day is there to show what
    # earlier actions lead to, so its own actions, which that credit would bend, teach nothing.
    worth = (bought.amin(0) + sold.mean(0).clamp(min=0)) / 2 / prices.step_hours
    cost = (grid * torch.where(grid > 0, bought, sold)).sum(0) - worth * charge[-1]
    pv_size = _tensor(np.maximum(problem.pv_size_kw[home] / usable_kwh, 0.1))
    export = ((-grid).relu() / pv_size).square().square() * pv_size
    unevenness = (
        _SQUARE * grid.square()
        + _IMPORT * (grid.relu().square() - torch.from_numpy(net).relu().square()).relu()
        + _EXPORT * export
    ).sum(0)
    departure = (charge - _tensor(lessons.taught_charge[home, step + 1])).square().sum(0)
    share = _tensor(usable_kwh / usable_kwh.sum() / length)
    return cost @ share, unevenness @ share, departure @ share


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(f32, copy=False))


@contextmanager
def _one_thread() -> Iterator[None]:
    """Sums split over threads would round differently from one machine to the next."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
