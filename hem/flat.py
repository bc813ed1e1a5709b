"""The lowest bill with the flattest exchange: an exact dynamic programme with a quadratic term.

Each step also costs `weight × grid_kw²` an hour. A kWh in store then has one marginal worth at each
level of charge, and the level is a falling, piecewise linear function of that worth. It is held as
its kinks: the worth at each, and the change of slope there. Going back a step adds two kinks for
each move, then clips the function to the battery's size. Going forward, the worth stays as it is
until the battery is full or empty, so only the two worths at which the clip bit need be kept.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from hem.moves import BUY, COVER, EXPORT, STORE, Floats


@njit(cache=True, nogil=True, error_model="numpy")
def flat_power(
    net_kw: NDArray[np.float32],
    limits_kw: Floats,
    import_price: Floats,
    export_price: Floats,
    usable_kwh: float,
    efficiency: float,
    step_hours: float,
    weight: float,
) -> Floats:
    """One home's battery power, at the least sum of its bill and the quadratic term.

    Args:
        net_kw: Shape (step,). Demand less PV.
        limits_kw: Shape (step, 4), from `move_limits`.
        weight: Money per kW² and hour; above zero.

    Returns:
        Shape (step,).
    """
    steps = len(net_kw)
    # A move sets in at one marginal worth, and its power grows evenly to the limit from there.
    onset = np.empty((steps, 4))
    for step, net in enumerate(net_kw):
        bought, sold = import_price[step], export_price[step]
        onset[step, EXPORT] = (sold + 2 * weight * min(net, 0.0)) * efficiency
        onset[step, COVER] = (bought + 2 * weight * net) * efficiency
        onset[step, STORE] = (sold + 2 * weight * net) / efficiency
        onset[step, BUY] = (bought + 2 * weight * max(net, 0.0)) / efficiency
        if net < 0:  # no gain from losses: see `hem.moves`
            onset[step, EXPORT] = min(onset[step, EXPORT], onset[step, STORE])
    kw_per_worth_in, kw_per_worth_out = efficiency / (2 * weight), 1 / (2 * weight * efficiency)
    kwh_in, kwh_out = step_hours * efficiency, step_hours / efficiency

    # The kinks in use are [first, last), and can drift either way.
    worth, bend = np.empty(16 * steps + 4), np.empty(16 * steps + 4)
    first, last = 8 * steps, 8 * steps + 2
    # Energy left at the end is worth nothing: a drop from full to empty, made just short of sheer.
    worth[first], bend[first] = -1e-3 * weight, -usable_kwh / (1e-3 * weight)
    worth[first + 1], bend[first + 1] = 0.0, -bend[first]
    when_full, when_empty = np.empty(steps), np.empty(steps)

    for step in range(steps - 1, -1, -1):
        for move in range(4):
            limit_kw = limits_kw[step, move]
            if limit_kw == 0:
                continue
            if move >= STORE:
                low, slope = onset[step, move], kw_per_worth_in * kwh_in
                high = low + limit_kw / kw_per_worth_in
            else:
                high, slope = onset[step, move], kw_per_worth_out * kwh_out
                low = high - limit_kw / kw_per_worth_out
            first, last = _insert(worth, bend, first, last, low, -slope)
            first, last = _insert(worth, bend, first, last, high, slope)
        over_kwh = (limits_kw[step, EXPORT] + limits_kw[step, COVER]) * kwh_out
        under_kwh = (limits_kw[step, STORE] + limits_kw[step, BUY]) * kwh_in
        first = _clip(worth, bend, first, last - 1, 1, over_kwh)
        last = _clip(worth, bend, last - 1, first, -1, under_kwh) + 1
        when_full[step], when_empty[step] = worth[first], worth[last - 1]

    battery_kw = np.zeros(steps)
    marginal = np.inf
    for step in range(steps):
        marginal = min(max(marginal, when_full[step]), when_empty[step])
        for move in (EXPORT, COVER):
            wanted_kw = (onset[step, move] - marginal) * kw_per_worth_out
            battery_kw[step] -= min(max(wanted_kw, 0.0), limits_kw[step, move])
        for move in (STORE, BUY):
            wanted_kw = (marginal - onset[step, move]) * kw_per_worth_in
            battery_kw[step] += min(max(wanted_kw, 0.0), limits_kw[step, move])
    return battery_kw


@njit(cache=True, nogil=True)
def _insert(
    worth: Floats, bend: Floats, first: int, last: int, at: float, change: float
) -> tuple[int, int]:
    """Add a kink in order, moving the shorter side, and return the new range."""
    if at < worth[(first + last) // 2]:
        place = first - 1
        while worth[place + 1] < at:
            worth[place], bend[place] = worth[place + 1], bend[place + 1]
            place += 1
        first -= 1
    else:
        place = last
        while worth[place - 1] > at:
            worth[place], bend[place] = worth[place - 1], bend[place - 1]
            place -= 1
        last += 1
    worth[place], bend[place] = at, change
    return first, last


@njit(cache=True, nogil=True, error_model="numpy")
def _clip(worth: Floats, bend: Floats, end: int, stop: int, inward: int, excess_kwh: float) -> int:
    """Level off the function from one end until `excess_kwh` is gone; return the new end."""
    steepness = -inward * bend[end]
    while True:
        change_kwh = steepness * abs(worth[end + inward] - worth[end])
        if change_kwh >= excess_kwh or end + inward == stop:
            break
        excess_kwh -= change_kwh
        end += inward
        steepness -= inward * bend[end]
    if change_kwh > 0:
        worth[end] += (worth[end + inward] - worth[end]) * min(excess_kwh / change_kwh, 1.0)
    bend[end] = -inward * steepness
    return end
