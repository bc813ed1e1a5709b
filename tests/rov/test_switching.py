"""Many states at once, against an exhaustive search, a published value and `rov.solve`."""

from itertools import product

import numpy as np
import pytest

import rov


@pytest.mark.parametrize("seed", range(5))
def test_with_one_future_it_finds_the_cheapest_of_all_sequences(seed):
    rng = np.random.default_rng(seed)
    cost, final = rng.uniform(0, 10, (5, 4, 4)), rng.uniform(0, 5, 4)
    cost[rng.random(cost.shape) < 0.2 - np.eye(4)] = np.inf
    source, target = np.divmod(np.arange(16), 4)
    found = rov.solve_switching(
        5, lambda t: rov.Switches(source, target, cost[t].reshape(16, 1)), final
    )
    totals = {
        states: cost[range(5), (0, *states[:-1]), states].sum() + final[states[-1]]
        for states in product(range(4), repeat=5)
    }
    assert found.first[:4].min() == pytest.approx(min(totals.values()))
    assert tuple(found.follow(found.target[0, :1, 0])[0, 0]) == min(totals, key=totals.get)


def test_an_american_put_is_worth_what_longstaff_and_schwartz_found():
    times = np.linspace(0, 1, 51)
    rng = np.random.default_rng(1)
    paths = rov.simulate({"price": rov.Gbm(36, 0.06, 0.2)}, times, 20_000, rng, antithetic=True)
    payoff = np.maximum(40 - paths["price"], 0) * np.exp(-0.06 * times)

    def switches(date):
        return rov.Switches(
            np.array([0, 0, 1]), np.array([0, 1, 1]), np.outer([0, -1, 0], payoff[:, date])
        )

    def hinges(date):
        price = paths["price"][:, date]
        return [price, *(np.maximum(price - knot, 0) for knot in (30, 33, 36, 39, 42, 46))]

    found = rov.solve_switching(51, switches, np.zeros(2), hinges, slice(10_000))
    # Their finite-difference value. The standard error here is 0.02.
    assert -found.first[0, 10_000:].mean() == pytest.approx(4.478, abs=0.05)


def test_it_agrees_with_the_general_solver_on_building_in_two_stages():
    paths = rov.simulate({"x": rov.Gbm(1, 0.05, 0.2)}, range(8), 4000, np.random.default_rng(2))
    discount, sizes, price = np.exp(-0.05 * np.arange(8)), np.array([1.0, 1.5, 2.5]), 0.6
    short = np.maximum(paths["x"] - sizes[:, None, None], 0)
    source, target = np.triu_indices(3)
    built = price * (sizes[target] - sizes[source]) + 0.2 * (target > source)

    def switches(date):
        return rov.Switches(
            source, target, discount[date] * (built[:, None] + short[target, :, date])
        )

    ours = rov.solve_switching(
        8, switches, np.zeros(3), lambda t: [paths["x"][:, t] ** n for n in (1, 2, 3)]
    )
    moves = [
        rov.Move(a, b, -cost) for a, b, cost in zip(source, target, built, strict=True) if a != b
    ]
    project = rov.Project(paths, moves, discount_rate=0.05, running=dict(enumerate(-short)))
    assert ours.first[:3].mean(axis=1).min() == pytest.approx(-rov.solve(project).value, rel=0.01)


def test_a_cost_that_is_not_yet_known_is_never_used_to_choose():
    luck = np.random.default_rng(3).choice([-10.0, 12.0], (1, 2000)) * [[0], [1]]
    moves = rov.Switches(np.array([0, 0]), np.array([0, 1]), np.zeros((2, 2000)), luck)
    assert not rov.solve_switching(1, lambda date: moves, np.zeros(2)).target.any()
