import math

import numpy as np
import pytest
from scipy.linalg import solve_banded

from rov import Perpetual, ValuationError

PRICES = np.geomspace(1e-4, 1e4, 4001)


def on_a_grid(market, payoff):
    """The perpetual stopping problem by finite differences and policy iteration."""
    step, spread = math.log(PRICES[1] / PRICES[0]), market.volatility**2 / 2
    trend = (market.drift - spread) / (2 * step)
    down, up = spread / step**2 - trend, spread / step**2 + trend
    stay, payoff = down + up + market.discount_rate, np.maximum(payoff, 0)
    waits = payoff == 0
    while True:
        waits[[0, -1]] = False
        bands = [np.roll(-up * waits, 1), np.where(waits, stay, 1), np.roll(-down * waits, -1)]
        value = solve_banded((1, 1), bands, payoff * ~waits)
        better = (down * np.roll(value, 1) + up * np.roll(value, -1)) / stay > payoff
        if not (better & ~waits)[1:-1].any():
            return value
        waits |= better


def test_the_textbook_call():
    # Dixit and Pindyck (1994), chapter 5: invest at twice the cost; until then, worth V²/4.
    option = Perpetual(0.04, 0.0, 0.2).option(fixed=-1, slope=1)
    assert option.threshold == pytest.approx(2)
    assert option.value([0.5, 1, 3]) == pytest.approx([0.0625, 0.25, 2])
    assert option.is_due([1.9, 2.1]).tolist() == [False, True]


@pytest.mark.parametrize("drift", [-0.02, 0.02])
def test_puts_calls_and_staged_options_match_finite_differences(drift):
    market, near = Perpetual(0.06, drift, 0.3), (PRICES > 0.1) & (PRICES < 5)
    call, put = market.option(-1, 0.5), market.option(3, -2)
    call_grid = on_a_grid(market, 0.5 * PRICES - 1)
    staged = market.staged(3, -2, call)
    for option, grid in [
        (call, call_grid),
        (put, on_a_grid(market, 3 - 2 * PRICES)),
        (staged, on_a_grid(market, 3 - 2 * PRICES + call_grid)),
    ]:
        assert option.value(PRICES[near]) == pytest.approx(grid[near], rel=1e-3)


def test_with_no_volatility_it_is_the_best_fixed_date():
    years = np.linspace(0, 100, 100_001)
    best = (np.exp(-0.05 * years) * (0.8 * np.exp(0.02 * years) - 1)).max()
    assert Perpetual(0.05, 0.02, 0).option(-1, 1).value(0.8) == pytest.approx(best)
    assert Perpetual(0.05, 0, 0).option(1, -1).value([0.4, 1.5]) == pytest.approx([0.6, 0])


def test_options_that_never_or_always_pay():
    market = Perpetual(0.05, 0, 0.2)
    assert market.option(-1, -1).threshold is None
    assert market.option(-1, -1).value(1) == 0
    assert market.option(1, 1).value(2) == 3


def test_a_second_step_that_is_due_at_once_is_no_stage():
    market = Perpetual(0.05, 0, 0.2)
    assert market.staged(3, -2, market.option(-0.01, 0.5)) is None


@pytest.mark.parametrize(
    ("market", "reason"),
    [((0.05, 0.05, 0.2), "no threshold exists"), ((0, -0.01, 0.2), "positive discount rate")],
)
def test_a_market_with_no_solution_is_refused(market, reason):
    with pytest.raises(ValuationError, match=reason):
        Perpetual(*market)
