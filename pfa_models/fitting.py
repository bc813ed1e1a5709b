"""Fit the network: first to the DP's charge, then to the bill and a flat exchange.

Each loss has shape (lane,): a sum over one home's few days. Power and charge are in the units of
`Batch`, and money in the tariff's largest price. The losses' weights were set on Ausgrid homes
under the default tariff.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pfa_models.compiling import Floats, f32
from pfa_models.controller import Weights
from pfa_models.network import ClosedLoop, Network, first_weights, standardised
from pfa_models.training_set import TrainingSet

_UPDATES = 3000
_STEPS_AN_UPDATE = 6144
_RUN_DAYS = 4
_LAST_SOFTNESS = 0.015
_CLIP = 0.02
_DECAY = 0.1

_GREEDY_IMITATION = 0.02
_FULL_HEADROOM = 0.12
_EXPORT_WEIGHT = 0.12
_LEAST_CUT = 0.05
_OWN_IMPORT_WEIGHT, _GROUP_IMPORT_WEIGHT = 0.002, 8.0
# In mean demands. A large group's yearly peak is three or more of them, even in a mild year.
_GROUP_CEILING = 2.3
# How far a home takes its own charging for the group's. At 0, the homes would all give way at once,
# then all return.
_OWN_PART = 0.25
_FOLLOWING_RATE = 0.1


class Course(NamedTuple):
    """How a network is trained.

    Attributes:
        effort: The updates, as a multiple of the usual number.
        imitating: The share of them, at the start, that only imitate the DP.
        is_flat: The rest weigh a flat exchange beside the bill.
        import_ceiling: That of `Controller`, which holds in training too.
        softness: Of the setpoints, at the first update.
    """

    effort: float
    imitating: float
    is_flat: bool
    import_ceiling: float
    learning_rate: float = 6e-3
    softness: float = 0.06


class Rollout(NamedTuple):
    """Homes run for a few days each. Arrays have shape (step, lane), but `home` has (lane,).

    Attributes:
        scored_steps: How many of the first steps' actions count.
        charge: At the end of each step.
    """

    home: NDArray[np.int64]
    step: NDArray[np.int64]
    scored_steps: int
    power: Tensor
    grid: Tensor
    charge: Tensor


def cost(run: Rollout, data: TrainingSet) -> Tensor:
    """The bill, less a rough worth for the charge that is left."""
    bought, sold = tensor(data.prices[:, data.tariff[run.home], run.step])
    worth = (bought.amin(0) + sold.mean(0).clamp(min=0)) / 2 / data.step_hours
    return (run.grid * torch.where(run.grid > 0, bought, sold)).sum(0) - worth * run.charge[-1]


def departure(run: Rollout, data: TrainingSet) -> Tensor:
    """The distance from the DP's charge."""
    return (run.charge - tensor(data.optimal_charge[run.home, run.step + 1])).square().sum(0)


def export_peak(run: Rollout, data: TrainingSet) -> Tensor:
    """Export above the DP's peak for that home, so that lesser days are left to the bill."""
    unaided, optimal = tensor(data.export_peaks[:, run.home])
    cut = (unaided - optimal).clamp(min=_LEAST_CUT)
    return _EXPORT_WEIGHT * ((-run.grid - optimal).relu() ** 3).sum(0) / cut.square()


def import_peak(run: Rollout, data: TrainingSet, group_power: Floats) -> Tensor:
    """Charging that lifts the whole group's import towards its peak.

    On the bill alone, every battery would buy at full power in the last cheap step.

    Args:
        group_power: Shape (tariff, step), from `follow_group`.
    """
    room = (_GROUP_CEILING * data.group_demand - data.group_net[run.step]).clip(0)
    others = group_power[data.tariff[run.home], run.step]
    excess = _OWN_PART * run.power.relu() + tensor((1 - _OWN_PART) * others - room)
    return (
        _GROUP_IMPORT_WEIGHT * excess.relu().square()
        + _OWN_IMPORT_WEIGHT * run.grid.relu().square()
    ).sum(0)


def follow_group(run: Rollout, data: TrainingSet, group_power: Floats) -> None:
    """Update, in place, a running mean of the power of the batteries run at each step."""
    at = data.tariff[run.home], run.step[: run.scored_steps]
    power = run.power.detach().numpy()[: run.scored_steps]
    group_power[at] += _FOLLOWING_RATE * (power - group_power[at])


def tensor(values: np.ndarray) -> Tensor:
    """In the network's precision."""
    return torch.from_numpy(values.astype(f32, copy=False))


def fit_weights(
    data: TrainingSet,
    start: Weights | Floats,
    course: Course,
    rng: np.random.Generator,
    progress: Callable[[int, int], None],
) -> Weights:
    """Train a network from earlier weights or, given only a usual day, from random ones."""
    network = Network(
        standardised(start, data.centre, data.spread)
        if isinstance(start, Weights)
        else first_weights(start, rng)
    )
    optimiser = torch.optim.AdamW(
        network.parameters(), betas=(0.9, 0.99), weight_decay=_DECAY, fused=True
    )
    updates = max(round(_UPDATES * course.effort), 10)
    group_power = np.zeros(data.prices.shape[1:], f32)
    # Without foresight, flatness costs money. It is paid for out of what the tariff offers beyond
    # self-consumption, so that a home is no worse off than under that rule.
    flatness = np.clip(data.headroom / _FULL_HEADROOM, 0.02, 1)[data.tariff]
    with _one_thread(), torch.enable_grad():
        for update in range(updates):
            if update % 50 == 0:
                progress(update, updates)
            done = update / updates
            rate = course.learning_rate * min((update + 1) / 10, 1 - done)
            optimiser.param_groups[0]["lr"] = rate
            softness = course.softness * (_LAST_SOFTNESS / course.softness) ** done
            run = _roll_out(network, data, course.import_ceiling, softness, rng)
            if done < course.imitating:
                losses = 0.1 * departure(run, data)
            elif course.is_flat:
                peaks = export_peak(run, data) + import_peak(run, data, group_power)
                losses = cost(run, data) + tensor(flatness[run.home]) * peaks
            else:
                losses = cost(run, data) + _GREEDY_IMITATION * departure(run, data)
            follow_group(run, data, group_power)
            usable_kwh = data.usable_kwh[run.home]
            optimiser.zero_grad()
            losses.backward(tensor(usable_kwh / usable_kwh.sum() / len(run.step)))
            torch.nn.utils.clip_grad_norm_(network.parameters(), _CLIP, foreach=True)
            optimiser.step()
    progress(updates, updates)
    return network.weights(data.centre, data.spread)


def _roll_out(
    network: Network,
    data: TrainingSet,
    import_ceiling: float,
    softness: float,
    rng: np.random.Generator,
) -> Rollout:
    """Run the batteries of random homes for a few days each, from the charge that the DP had."""
    hours, slots = data.step_hours, round(24 / data.step_hours)
    homes, steps = data.net.shape
    length = min(_RUN_DAYS * slots, steps)
    home = rng.integers(homes, size=max(_STEPS_AN_UPDATE // length, 8))
    step = rng.integers(steps - length + 1, size=len(home)) + np.arange(length)[:, None]

    net = data.net[home, step]
    most_out = data.power[home]
    most_in = np.minimum(f32(import_ceiling) - net, most_out)
    # The last half day is there to show what earlier actions lead to. Its own actions, which the
    # credit for the charge left at the end would bend, teach nothing.
    scored_steps = length - min(slots // 2, length // 4)
    power, charge = ClosedLoop.apply(
        network(torch.from_numpy(data.inputs(home, step))),
        scored_steps,
        net,
        most_in.clip(0),
        most_out,
        data.optimal_charge[home, step[0]],
        (f32(hours * data.efficiency), f32(hours / data.efficiency)),
        f32(softness),
    )
    return Rollout(home, step, scored_steps, power, torch.from_numpy(net) + power, charge)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Sums split over threads would round differently from one machine to the next."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
