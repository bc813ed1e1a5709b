"""The compiled kernels against PyTorch's own operations and gradients."""

import numpy as np
import pytest
import torch

import hem
from pfa_models.controller import Controller
from pfa_models.features import usual_day
from pfa_models.forecasts import tariff_calendar
from pfa_models.network import ClosedLoop, Network, first_weights
from pfa_models.training_set import prepare_training_set

KEPT = (np.float32(0.5 * 0.95), np.float32(0.5 / 0.95))


def gate(value):
    return (1 + value / (1 + value**2).sqrt()) / 2


def plain_network(network, inputs):
    def layer(name, values):
        return values @ network.weight[name].T + network.bias[name]

    hidden, outputs = 0, []
    for sensed in layer("sense", inputs).relu():
        opening, candidate = layer("recur", sensed).chunk(2, dim=1)
        hidden = hidden + gate(opening) ** 2 * (candidate - hidden)
        outputs.append(layer("act", layer("decide", torch.cat([sensed, hidden], 1)).relu()).T)
    return torch.stack(outputs)


def plain_loop(outputs, net, most_in, most_out, charge, softness):
    net, most_in, most_out, charge = map(torch.from_numpy, (net, most_in, most_out, charge))
    powers, charges = [], []
    for step, (levels, gains) in enumerate(zip(*outputs.chunk(2, dim=1), strict=True)):
        past = torch.tensor([[1], [1], [-1], [-1]]) * (levels - charge)
        buy, hold, spill, sell = gate(gains) * (past + (past**2 + softness**2).sqrt())
        wanted = net[step].clamp(buy - sell - spill, buy - sell + hold) - net[step]
        power = wanted.clamp(
            -most_out.minimum(charge / KEPT[1]), most_in[step].minimum((1 - charge) / KEPT[0])
        )
        charge = charge + power * torch.where(power > 0, *map(torch.tensor, KEPT))
        powers.append(power)
        charges.append(charge)
    return torch.stack(powers), torch.stack(charges)


def lively_network(usual, seed):
    """Random weights, large enough that every setpoint pulls at times."""
    weights = first_weights(usual, np.random.default_rng(seed))
    return Network(weights._replace(act=6 * weights.act))


@pytest.mark.parametrize(("ceiling", "outlook_error"), [(0.2, None), (0.0, 0.2)])
def test_compiled_inference_equals_the_pytorch_network(homes, ceiling, outlook_error):
    tariff = hem.Tariff(grid_charging=ceiling > 0)
    problem = homes(5, 5, tariff=tariff).select(steps=slice(7, None))
    calendar = tariff_calendar(tariff, problem.prices)
    usual = usual_day(problem, calendar)
    plain = hem.SelfConsumption().schedule(problem)
    data = prepare_training_set(
        [(tariff, problem)], "flat", problem.demand_kw[0], usual, outlook_error
    )
    network, usable_kwh = lively_network(usual, 0), problem.batteries.usable_kwh
    net, most_out = data.net.T, np.float32(problem.batteries.power_kw / usable_kwh)
    most_in = np.clip(ceiling - net, 0, most_out)
    inputs = data.inputs(np.arange(5), np.indices(net.shape)[0])
    with torch.no_grad():
        outputs = plain_network(network, torch.from_numpy(inputs))
        power, _ = plain_loop(outputs, net, most_in, most_out, np.zeros(5, np.float32), softness=0)
    weights = network.weights(data.centre, data.spread)
    schedule = Controller(weights, tariff, outlook_error, ceiling).schedule(problem)
    hem.check_schedule(problem, schedule)
    assert schedule.battery_kw == pytest.approx((power.numpy() * usable_kwh).T, abs=1e-3)
    assert np.abs(schedule.battery_kw - plain.battery_kw).max() > 1


@pytest.mark.parametrize("seed", range(3))
def test_the_written_gradients_equal_autograds(seed):
    rng, steps, lanes = np.random.default_rng(seed), 40, 6
    network = lively_network(np.zeros((2, 48), np.float32), seed)
    width = network.weight["sense"].shape[1]
    inputs = torch.from_numpy(rng.standard_normal((steps, lanes, width), np.float32))
    net, *by = 0.6 * rng.standard_normal((3, steps, lanes), np.float32)
    given = (net, *(rng.random(shape, np.float32) for shape in (net.shape, lanes, lanes)))

    def gradient(power, charge):
        loss = (power * torch.from_numpy(by[0]) + charge * torch.from_numpy(by[1])).sum()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, network.parameters())])

    written = gradient(*ClosedLoop.apply(network(inputs), steps, *given, KEPT, np.float32(0.05)))
    automatic = gradient(*plain_loop(plain_network(network, inputs), *given, 0.05))
    assert written.numpy() == pytest.approx(automatic.numpy(), rel=1e-3, abs=1e-4)
