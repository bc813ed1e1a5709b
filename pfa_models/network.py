"""The recurrent network and its closed loop, in PyTorch, for training.

The recurrence is a minimal gated unit: its gate and candidate depend on the inputs alone, so the
layers run over all steps at once, and only two short compiled loops go step by step.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pfa_models.compiling import Floats, f32, kernel
from pfa_models.control_law import SETPOINTS, gate, gate_slope, run_backward, run_forward
from pfa_models.controller import REMEMBERED, Weights, weight_shapes

_LAYERS = ("sense", "recur", "decide", "act")
# BUY and HOLD start near empty, SPILL and SELL near full: close to self-consumption.
_FIRST_LEVELS = (0.1, 0.1, 0.7, 1.0)


class Network(nn.Module):
    """From features and calendar to the setpoints of `pfa_models.control_law`."""

    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self.usual_day = weights.usual_day
        self.weight = nn.ParameterDict({n: torch.tensor(getattr(weights, n)) for n in _LAYERS})
        self.bias = nn.ParameterDict(
            {name: torch.tensor(getattr(weights, f"{name}_bias")) for name in _LAYERS}
        )

    def forward(self, inputs: Tensor) -> Tensor:
        """From shape (step, lane, input) to (step, output, lane)."""
        steps, lanes, _ = inputs.shape
        sensed = self._layer("sense", inputs.flatten(0, 1).T).relu_()
        hidden = _Recurrence.apply(self._layer("recur", sensed).view(-1, steps, lanes))
        decided = self._layer("decide", torch.cat([sensed, hidden.flatten(1)])).relu_()
        return self._layer("act", decided).view(-1, steps, lanes).transpose(0, 1).contiguous()

    def weights(self, centre: Floats, spread: Floats) -> Weights:
        """The weights for raw inputs, where it was given (inputs − centre) / spread."""
        arrays = {name: value.detach().numpy().copy() for name, value in self.weight.items()}
        arrays |= {f"{n}_bias": value.detach().numpy().copy() for n, value in self.bias.items()}
        arrays["sense"] /= spread
        arrays["sense_bias"] -= (arrays["sense"] * centre).sum(axis=1)
        return Weights(**arrays, usual_day=self.usual_day)

    def _layer(self, name: str, inputs: Tensor) -> Tensor:
        return torch.addmm(self.bias[name][:, None], self.weight[name], inputs)


def standardised(weights: Weights, centre: Floats, spread: Floats) -> Weights:
    """The weights that do the same when given (inputs − centre) / spread."""
    bias = weights.sense_bias + (weights.sense * centre).sum(axis=1)
    return weights._replace(sense=weights.sense * spread, sense_bias=bias)


def first_weights(usual_day: Floats, rng: np.random.Generator) -> Weights:
    """Random weights to start from."""
    shapes = weight_shapes(usual_day.shape[1])
    arrays = {n: rng.normal(0, shapes[n][1] ** -0.5, shapes[n]).astype(f32) for n in _LAYERS}
    arrays |= {f"{name}_bias": np.zeros(shapes[name][0], f32) for name in _LAYERS}
    arrays["recur_bias"][:REMEMBERED] = np.linspace(-1, 0.5, REMEMBERED)
    arrays["act"] *= 0.1
    arrays["act_bias"][:SETPOINTS] = _FIRST_LEVELS
    arrays["act_bias"][SETPOINTS:] = -1
    return Weights(**arrays, usual_day=usual_day)


class ClosedLoop(torch.autograd.Function):
    """`run_forward` with a gradient for the first `scored_steps` steps' outputs.

    It gives the power and each step's end charge.
    """

    @staticmethod
    def forward(
        context: Any, outputs: Tensor, scored_steps: int, *given: Any
    ) -> tuple[Tensor, Tensor]:
        net, most_in, most_out, _, kept, softness = given
        context.scored_steps = scored_steps
        setpoints = outputs.detach().numpy()
        run = run_forward(setpoints, *given)
        context.given = (setpoints, net, most_in, most_out, kept, softness, run)
        return torch.from_numpy(run[0]), torch.from_numpy(run[1][1:])

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        by_outputs = run_backward(*context.given, *(by.contiguous().numpy() for by in gradients))
        by_outputs[context.scored_steps :] = 0
        return (torch.from_numpy(by_outputs), *[None] * 7)


class _Recurrence(torch.autograd.Function):
    """From gates, then candidates, to the hidden state; all of shape (unit, step, lane)."""

    @staticmethod
    def forward(context: Any, update: Tensor) -> Tensor:
        context.update = update.detach().numpy()
        context.hidden = _remember(context.update)
        return torch.from_numpy(context.hidden)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        by_hidden = gradients[0].contiguous().numpy()
        return torch.from_numpy(_remember_backward(context.update, context.hidden, by_hidden))


@kernel
def _remember(update: Floats) -> Floats:
    _, steps, lanes = update.shape
    hidden = np.empty((REMEMBERED, steps, lanes), f32)
    for unit in range(REMEMBERED):
        now = np.zeros(lanes, f32)
        for step in range(steps):
            for lane in range(lanes):
                share = gate(update[unit, step, lane]) ** 2
                now[lane] += share * (update[REMEMBERED + unit, step, lane] - now[lane])
                hidden[unit, step, lane] = now[lane]
    return hidden


@kernel
def _remember_backward(update: Floats, hidden: Floats, by_hidden: Floats) -> Floats:
    _, steps, lanes = update.shape
    by_update, at_first = np.empty_like(update), np.zeros(lanes, f32)
    for unit in range(REMEMBERED):
        carried = np.zeros(lanes, f32)
        for step in range(steps - 1, -1, -1):
            opening, candidate = update[unit, step], update[REMEMBERED + unit, step]
            before = hidden[unit, step - 1] if step else at_first
            for lane in range(lanes):
                carried[lane] += by_hidden[unit, step, lane]
                share_slope = f32(2) * gate(opening[lane]) * gate_slope(opening[lane])
                change = candidate[lane] - before[lane]
                by_update[unit, step, lane] = carried[lane] * change * share_slope
            for lane in range(lanes):
                taken = carried[lane] * gate(opening[lane]) ** 2
                by_update[REMEMBERED + unit, step, lane] = taken
                carried[lane] -= taken
    return by_update
