"""The schedule of one battery that leaves a flow flattest, by dynamic programming."""

import numba
import numpy as np

from networks.arrays import Floats

_HALVINGS = 60
_ROUNDING = 1e-12


@numba.njit(cache=True, nogil=True)
def flatten(flow: Floats, least: Floats, most: Floats, below: float, above: float) -> Floats:
    """Minimise the sum of `(flow + p)²`, for `p` between `least` and `most`, all (day, step).

    Each day's running sum of `p` must stay between `−below` and `above`, and end at zero.

    The best schedule holds `flow + p` at one level until the battery is full or empty. The charge
    that a level leads to rises with it, so each level is found by bisection, from the day's end
    backwards.
    """
    power = np.empty_like(flow)
    for day in range(len(flow)):
        limits = (flow[day], least[day], most[day], below, above)
        lowest, highest = (flow[day] + least[day]).min(), (flow[day] + most[day]).max()
        level, charge = 0.0, 0.0
        for step in range(flow.shape[1] - 1, -1, -1):
            if abs(_reached(level, step, *limits) - charge) > _ROUNDING * (below + above):
                low, high = lowest, highest
                for _ in range(_HALVINGS):
                    level = (low + high) / 2
                    is_short = _reached(level, step, *limits) < charge
                    low, high = (level, high) if is_short else (low, level)
            power[day, step] = min(max(level - flow[day, step], least[day, step]), most[day, step])
            charge -= power[day, step]
    return power


@numba.njit(cache=True, nogil=True)
def _reached(
    level: float, last: int, flow: Floats, least: Floats, most: Floats, below: float, above: float
) -> float:
    """The charge after step `last` at which the marginal cost of more is this level."""
    charge = 0.0
    for step in range(last + 1):
        charge = min(max(charge, -below), above)
        charge += min(max(level - flow[step], least[step]), most[step])
    return charge
