"""The four things that a battery can do in a step, and how much of each it may.

Both programmes need a step's cost to be convex: each move must cost at least as much, for a kWh
in store, as the one before. With surplus PV at a negative price that fails, since a battery would
gain by its own losses. There, EXPORT is costed at the rate of STORE, which removes the gain.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# From full discharge to full charge: send energy to the grid, cover the home's demand, store its
# surplus PV, buy from the grid. A step has a demand to cover or a surplus to store, never both.
EXPORT, COVER, STORE, BUY = range(4)


@njit(cache=True, nogil=True)
def move_limits(net_kw: NDArray[np.float32], power_kw: float, grid_charging: bool) -> Floats:
    """The most power for each move.

    Args:
        net_kw: Shape (step,). One home's demand less its PV.

    Returns:
        Shape (step, move).
    """
    limits_kw = np.empty((len(net_kw), 4))
    for step, net in enumerate(net_kw):
        cover_kw, store_kw = min(max(net, 0.0), power_kw), min(max(-net, 0.0), power_kw)
        limits_kw[step, EXPORT] = power_kw - cover_kw
        limits_kw[step, COVER] = cover_kw
        limits_kw[step, STORE] = store_kw
        limits_kw[step, BUY] = power_kw - store_kw if grid_charging else 0.0
    return limits_kw
