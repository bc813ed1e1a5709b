"""The lowest bill at full power: an exact dynamic programme that merges sorted slopes.

The worth of the energy in store is concave and piecewise linear. It is held as layers of charge,
from the bottom of the battery up, each worth less per kWh than the one below. Going back a step
merges in a layer for each thing that the battery could do in that step, then trims the stack back
to the battery's size.
"""

import numpy as np
from numba import njit

from hem.moves import BUY, COVER, EXPORT, STORE, Floats


@njit(cache=True, nogil=True, error_model="numpy")
def greedy_power(
    limits_kw: Floats,
    import_price: Floats,
    export_price: Floats,
    usable_kwh: float,
    efficiency: float,
    step_hours: float,
) -> Floats:
    """One home's battery power, acting as early and as hard as the lowest bill allows.

    Args:
        limits_kw: Shape (step, 4), from `move_limits`.

    Returns:
        Shape (step,).
    """
    steps = len(limits_kw)
    kwh_in, kwh_out = step_hours * efficiency, step_hours / efficiency
    worth, depth_kwh = np.empty(4 * steps + 1), np.empty(4 * steps + 1)
    worth[0], depth_kwh[0], layers = 0.0, usable_kwh, 1
    target_kwh = np.zeros((steps, 4))

    for step in range(steps - 1, -1, -1):
        charge_kwh = discharge_kwh = added_kwh = 0.0
        last_slope = -np.inf
        for move in range(4):
            if limits_kw[step, move] == 0:
                continue
            charging = move >= STORE
            price = export_price[step] if move in (EXPORT, STORE) else import_price[step]
            slope = price / efficiency if charging else price * efficiency
            if price < 0 and limits_kw[step, STORE] > 0:  # no gain from losses: see `hem.moves`
                slope = price / efficiency
            kwh = limits_kw[step, move] * (kwh_in if charging else kwh_out)
            place, below_kwh = 0, 0.0
            while place < layers and worth[place] > slope:
                below_kwh += depth_kwh[place]
                place += 1
            tied = place < layers and worth[place] == slope
            # On a tie, act now. Where a round trip is free that would cycle for ever, so there
            # a discharge waits.
            keeps_tie = tied and (charging or efficiency == 1 or price <= 0)
            # Slopes rise from move to move, so only an equal one can have changed this layer.
            added_kwh = added_kwh if slope == last_slope else 0.0
            target_kwh[step, move] = below_kwh + (depth_kwh[place] - added_kwh if keeps_tie else 0)
            added_kwh, last_slope = added_kwh + kwh, slope
            if tied:
                depth_kwh[place] += kwh
            else:
                for layer in range(layers, place, -1):
                    worth[layer], depth_kwh[layer] = worth[layer - 1], depth_kwh[layer - 1]
                worth[place], depth_kwh[place] = slope, kwh
                layers += 1
            if charging:
                charge_kwh += kwh
            else:
                discharge_kwh += kwh
        layers = _trim(worth, depth_kwh, layers, charge_kwh, discharge_kwh)

    battery_kw = np.empty(steps)
    stored = 0.0
    for step in range(steps):
        after = stored
        for move in (STORE, BUY):
            room_kwh = min(target_kwh[step, move], usable_kwh) - after
            after += min(max(room_kwh, 0.0), limits_kw[step, move] * kwh_in)
        if after == stored:
            for move in (COVER, EXPORT):
                spare_kwh = after - target_kwh[step, move]
                after -= min(max(spare_kwh, 0.0), limits_kw[step, move] * kwh_out)
        battery_kw[step] = max((after - stored) / kwh_in, (after - stored) / kwh_out)
        stored = after
    return battery_kw


@njit(cache=True, nogil=True, inline="always")
def _trim(worth: Floats, depth_kwh: Floats, layers: int, bottom_kwh: float, top_kwh: float) -> int:
    """Cut energy off both ends of the stack, and return how many layers are left."""
    while layers > 1 and depth_kwh[layers - 1] <= top_kwh:
        layers -= 1
        top_kwh -= depth_kwh[layers]
    depth_kwh[layers - 1] -= top_kwh
    first = 0
    while first < layers - 1 and depth_kwh[first] <= bottom_kwh:
        bottom_kwh -= depth_kwh[first]
        first += 1
    depth_kwh[first] -= bottom_kwh
    for layer in range(first, layers):
        worth[layer - first], depth_kwh[layer - first] = worth[layer], depth_kwh[layer]
    return layers - first
