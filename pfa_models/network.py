"""The recurrent network and its closed loop, in PyTorch, for training.

The recurrence is a minimal gated unit: its gate and candidate depend on the inputs alone, so the
layers run over all steps at once, and only two short compiled loops go step by step.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pfa_models.band import LEVERS, gate, gate_slope, run_backward, run_forward
from pfa_models.compiling import Floats, f32, kernel
from pfa_models.inference import REMEMBERED, Weights, weight_shapes

_LAYERS = ("sense", "recur", "decide", "act")
# BUY and HOLD start near empty, SPILL and SELL near full: close to self-consumption.
_FIRST_LEVELS = (0.1, 0.1, 0.7, 1.0)


class Network(nn.Module):
    """From features and timetable to the levers of `pfa_models.band`."""

    def __init__(self, weights: Weights) -> None:
        super().__init__()
        self.usual_day = weights.usual_day
        self.weight = nn.ParameterDict({n: torch.tensor(getattr(weights, n)) for n in _LAYERS})
        self.bias = nn.ParameterDict(
            {name: torch.tensor(getattr(weights, f"{name}_bias")) for name in _LAYERS}
        )

    def forward(self, inputs: Tensor) -> Tensor:
        """From shape (step, lane, input) to (step, output, lane)."""
        sensed = self._layer("sense", inputs).relu_()
        hidden = _Recurrence.apply(self._layer("recur", sensed))
        decided = self._layer("decide", torch.cat([sensed, hidden], dim=2)).relu_()
        return self._layer("act", decided).transpose(1, 2).contiguous()

    def weights(self, centre: Floats, spread: Floats) -> Weights:
        """The weights for raw inputs, where it was given (inputs − centre) / spread."""
        arrays = {name: value.detach().numpy().copy() for name, value in self.weight.items()}
        arrays |= {f"{n}_bias": value.detach().numpy().copy() for n, value in self.bias.items()}
        arrays["sense"] /= spread
        arrays["sense_bias"] -= (arrays["sense"] * centre).sum(axis=1)
        return Weights(**arrays, usual_day=self.usual_day)

    def _layer(self, name: str, inputs: Tensor) -> Tensor:
        flat = torch.addmm(self.bias[name], inputs.flatten(0, 1), self.weight[name].T)
        return flat.unflatten(0, inputs.shape[:2])


def first_weights(usual_day: Floats, rng: np.random.Generator) -> Weights:
    """Random weights to start from."""
    shapes = weight_shapes(usual_day.shape[1])
    arrays = {n: rng.normal(0, shapes[n][1] ** -0.5, shapes[n]).astype(f32) for n in _LAYERS}
    arrays |= {f"{name}_bias": np.zeros(shapes[name][0], f32) for name in _LAYERS}
    arrays["recur_bias"][:REMEMBERED] = np.linspace(-1, 0.5, REMEMBERED)
    arrays["act"] *= 0.1
    arrays["act_bias"][:LEVERS] = _FIRST_LEVELS
    arrays["act_bias"][LEVERS:] = -1
    return Weights(**arrays, usual_day=usual_day)


class ClosedLoop(torch.autograd.Function):
    """`pfa_models.band.run_forward` with a gradient; gives the power and each step's end charge."""

    @staticmethod
    def forward(context: Any, outputs: Tensor, *given: Any) -> tuple[Tensor, Tensor]:
        net, most_in, most_out, _, kept, softness = given
        levers = outputs.detach().numpy()
        run = run_forward(levers, *given)
        context.given = (levers, net, most_in, most_out, kept, softness, run)
        return torch.from_numpy(run[0]), torch.from_numpy(run[1][1:])

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        by_outputs = run_backward(*context.given, *(by.contiguous().numpy() for by in gradients))
        return (torch.from_numpy(by_outputs), *[None] * 6)


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, update: Tensor) -> Tensor:
        # Units and lanes are merged into one long axis, which vectorises.
        halves = [half.flatten(1).contiguous().numpy() for half in update.detach().chunk(2, dim=2)]
        hidden = _remember(*halves)
        context.given = (*halves, hidden)
        return torch.from_numpy(hidden[1:]).unflatten(1, (-1, REMEMBERED))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        halves = _remember_backward(*context.given, gradients[0].flatten(1).contiguous().numpy())
        return torch.cat([torch.from_numpy(half).view_as(gradients[0]) for half in halves], dim=2)


@kernel
def _remember(opening: Floats, candidate: Floats) -> Floats:
    steps, units = opening.shape
    hidden = np.zeros((steps + 1, units), f32)
    for step in range(steps):
        before, after = hidden[step], hidden[step + 1]
        for unit in range(units):
            share = gate(opening[step, unit]) ** 2
            after[unit] = before[unit] + share * (candidate[step, unit] - before[unit])
    return hidden


@kernel
def _remember_backward(
    opening: Floats, candidate: Floats, hidden: Floats, by_hidden: Floats
) -> tuple[Floats, Floats]:
    steps, units = opening.shape
    by_opening, by_candidate = np.empty((steps, units), f32), np.empty((steps, units), f32)
    carried = np.zeros(units, f32)
    for step in range(steps - 1, -1, -1):
        for unit in range(units):
            total, root = carried[unit] + by_hidden[step, unit], gate(opening[step, unit])
            change = candidate[step, unit] - hidden[step, unit]
            by_opening[step, unit] = (
                total * change * f32(2) * root * gate_slope(opening[step, unit])
            )
            by_candidate[step, unit] = total * root * root
            carried[unit] = total * (f32(1) - root * root)
    return by_opening, by_candidate
