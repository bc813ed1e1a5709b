"""The sizes that maximise the customers' total payoff, under the same rule and physics."""

from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize

from networks.arrays import Floats
from pipeline.pv_game.payoffs import Payoffs

_MOST_GRADIENTS = 60
# Shares of the total payoff, and of the price of a kW.
_LEAST_GAIN, _FLAT = 1e-5, 2e-3


def total_slopes(payoffs: Payoffs, sizes_kw: Floats, homes: Iterable[int]) -> Floats:
    """What a kW more at each of `homes` adds to the total payoff."""
    return np.array([payoffs.slopes(sizes_kw, home).sum() for home in homes])


def maximise_total(payoffs: Payoffs, start_kw: Floats, true_slopes: Floats | None = None) -> Floats:
    """The local maximum that L-BFGS-B reaches from `start_kw`, shape (home,).

    Args:
        true_slopes: The whole year's `total_slopes` at the start. If `payoffs` comes from a
            sample, it is tilted to match them.
    """
    pv, homes = payoffs.game.pv, range(len(start_kw))
    tilt = 0.0 if true_slopes is None else true_slopes - total_slopes(payoffs, start_kw, homes)

    def cost(shares: Floats) -> tuple[float, Floats]:
        sizes_kw = shares * pv.max_kw
        total = payoffs(sizes_kw).sum() + np.sum(tilt * sizes_kw)
        slopes = total_slopes(payoffs, sizes_kw, homes) + tilt
        return -total / (pv.price_per_kw * pv.max_kw), -slopes / pv.price_per_kw

    found = minimize(
        cost,
        start_kw / pv.max_kw,
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1)] * len(start_kw),
        options={"maxfun": _MOST_GRADIENTS, "maxls": 5, "ftol": _LEAST_GAIN, "gtol": _FLAT},
    )
    return found.x * pv.max_kw
