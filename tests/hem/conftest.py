import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import hem


@pytest.fixture(scope="session")
def random_problem():
    """One home with a random battery, step and prices; ties, zeros and extremes are common."""

    def draw(seed, negative=False):
        rng = np.random.default_rng(seed)
        steps, minutes = rng.integers(2, 30 if negative else 120), rng.choice([5, 30, 60])
        time = np.datetime64("2024-01-01") + np.timedelta64(minutes, "m") * np.arange(steps)

        def runs(values):
            return np.repeat(rng.choice(values, steps), rng.integers(1, 12, steps))[:steps]

        bought = runs([0, 0.1, 0.25, 0.55]) if seed % 3 else rng.uniform(0, 0.6, steps)
        sold = np.minimum(runs([0, 0.05, 0.1, 0.4] + [-0.03, -0.2] * negative), bought)
        capacity_kwh = rng.uniform(0.5, 15)
        limits = (
            rng.uniform(0.3, 7),
            rng.choice([0.7, 0.95, 1]),
            rng.choice([0, 0.2 * capacity_kwh]),
        )
        return hem.Problem(
            [rng.gamma(1.5, 1, steps) * (rng.random(steps) > 0.1)],
            [runs([0, 0, 2, 9]) * rng.random(steps)],
            [9],
            hem.Batteries(capacity_kwh, *limits),
            hem.Prices(time, bought, sold, grid_charging=bool(rng.integers(2))),
        )

    return draw


@pytest.fixture(scope="session")
def lowest_bill():
    """One home's lowest bill from HiGHS, with its discharge in each step."""

    def solve(problem, home=0, either_or=False):
        prices, battery = problem.prices, problem.batteries[[home]]
        net_kw, hours = problem.net_kw[home].astype(float), prices.step_hours
        power_kw, efficiency = battery.power_kw[0], battery.efficiency[0]
        steps = len(net_kw)
        one, none = sparse.eye(steps), np.zeros(steps)
        change = one - sparse.eye(steps, k=-1)
        # The columns: charge, discharge, import, export, energy above the minimum, and whether
        # it is charging.
        rows = sparse.bmat(
            [
                [-one, one, one, -one, None, None],
                [-hours * efficiency * one, hours / efficiency * one, None, None, change, None],
                [one, None, None, None, None, -power_kw * one],
                [None, one, None, None, None, power_kw * one],
            ]
        )
        most = [
            np.clip(np.inf if prices.grid_charging else -net_kw, none, power_kw),
            none + power_kw,
            none + np.inf,
            none + np.inf,
            none + battery.usable_kwh,
            none + 1,
        ]
        cost = np.concatenate([none, none, prices.import_price, -prices.export_price, none, none])
        result = milp(
            hours * cost,
            constraints=LinearConstraint(
                rows,
                np.concatenate([net_kw, none, none - np.inf, none - np.inf]),
                np.concatenate([net_kw, none, none, none + power_kw]),
            ),
            integrality=np.repeat([0, 0, 0, 0, 0, either_or], steps),
            options={"mip_rel_gap": 1e-9},
            bounds=Bounds(0, np.concatenate(most)),
        )
        assert result.success
        return result.fun, result.x[steps : 2 * steps]

    return solve
