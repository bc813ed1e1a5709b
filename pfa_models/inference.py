"""The trained network in closed loop, compiled, with homes along the vector lanes."""

from typing import NamedTuple

import numpy as np

from pfa_models.band import LEVERS, OUTPUTS, gate, operate
from pfa_models.block import Block
from pfa_models.compiling import Floats, f32, kernel
from pfa_models.dense import dense
from pfa_models.features import FEATURES, Memory, observe
from pfa_models.timetable import TIMETABLE_INPUTS

SENSED, REMEMBERED, DECIDED = 32, 8, 24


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
        "sense": (SENSED, FEATURES + TIMETABLE_INPUTS),
        "recur": (2 * REMEMBERED, SENSED),
        "decide": (DECIDED, SENSED + REMEMBERED),
        "act": (OUTPUTS, DECIDED),
    }
    biases = {f"{name}_bias": shape[:1] for name, shape in layers.items()}
    return {**layers, **biases, "usual_day": (2, slots)}


@kernel
def timetable_bias(weights: Weights, inputs: Floats) -> Floats:
    """The part of the first layer that all homes share. Shape (step, SENSED)."""
    bias = np.empty((len(inputs), SENSED), f32)
    for step in range(len(inputs)):
        for unit in range(SENSED):
            total = weights.sense_bias[unit]
            for column in range(TIMETABLE_INPUTS):
                total += weights.sense[unit, FEATURES + column] * inputs[step, column]
            bias[step, unit] = total
    return bias


@kernel
def run_block(
    weights: Weights,
    shared_bias: Floats,
    block: Block,
    memory: Memory,
    dearness: Floats,
    first_slot: int,
    kept: tuple[np.float32, np.float32],
    import_ceiling: np.float32,
) -> tuple[Floats, Floats]:
    """The batteries' power and end charge, each of shape (step, lane), in the block's units."""
    steps, lanes = block.demand.shape
    power, charges = np.empty((steps, lanes), f32), np.empty((steps, lanes), f32)
    features = np.empty((FEATURES, lanes), f32)
    state = np.zeros((SENSED + REMEMBERED, lanes), f32)
    sensed, hidden = state[:SENSED], state[SENSED:]
    update, decided = np.empty((2 * REMEMBERED, lanes), f32), np.empty((DECIDED, lanes), f32)
    outputs, pulls = np.empty((OUTPUTS, lanes), f32), np.empty((LEVERS, lanes), f32)
    net, most_in, charge = np.empty(lanes, f32), np.empty(lanes, f32), np.zeros(lanes, f32)

    for step in range(steps):
        observe(block, memory, dearness, first_slot, step, features)
        dense(weights.sense, shared_bias[step], features, f32(0), sensed)
        dense(weights.recur, weights.recur_bias, sensed, f32(-np.inf), update)
        for unit in range(REMEMBERED):
            for lane in range(lanes):
                share = gate(update[unit, lane]) ** 2
                hidden[unit, lane] += share * (update[REMEMBERED + unit, lane] - hidden[unit, lane])
        dense(weights.decide, weights.decide_bias, state, f32(0), decided)
        dense(weights.act, weights.act_bias, decided, f32(-np.inf), outputs)
        for lane in range(lanes):
            net[lane] = block.demand[step, lane] - block.pv[step, lane]
            most_in[lane] = min(max(import_ceiling - net[lane], f32(0)), block.power[lane])
        operate(outputs, net, most_in, block.power, charge, kept, f32(0), pulls, power[step])
        for lane in range(lanes):
            charges[step, lane] = charge[lane]
    return power, charges
