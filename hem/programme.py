"""The dynamic programme: the lowest bill, with perfect foresight.

Both of its solvers need a step's cost to be convex: each action must cost at least as much, for a
kWh in store, as the one before. With surplus PV at a negative price that fails, since a battery
would gain by its own losses. There, EXPORT is costed at the rate of STORE, which removes the gain.
"""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numba import njit
from numpy.typing import NDArray

from hem.compiling import kernel
from hem.errors import HemError
from hem.problem import Problem, Schedule
from hem.rules import follow
from hem.tariff import Prices

Floats = NDArray[np.float64]

# From full discharge to full charge: send energy to the grid, cover the home's demand, store its
# surplus PV, buy from the grid. A step has a demand to cover or a surplus to store, never both.
EXPORT, COVER, STORE, BUY = range(4)


TieBreak = Literal["flat", "greedy"]

# At a home's highest power, the quadratic term adds at most twice this share of the dearest price
# to a kWh: enough to break ties, and too little to outweigh a real difference in price.
_TIE_SHARE = 1e-4


@dataclass(frozen=True)
class DynamicProgramme:
    """The schedule with the lowest bill, knowing all demand and PV in advance.

    The problem is that of section 3.3.1 of Ma's thesis (2021). Each extra kWh in a battery is worth
    no more than the last, so it is solved exactly, without rounding the charge to fixed levels.

    Attributes:
        tie_break: Which of the cheapest schedules to take: "flat", the flattest exchange with the
            grid, or "greedy", which acts at once and at full power.

    Examples:
        A home needs 1 kW in a dear hour, so its battery charges in the cheap hour before.

        >>> import numpy as np
        >>> import hem
        >>> hours = np.array(["2025-01-01T06:00", "2025-01-01T07:00"], "datetime64[m]")
        >>> prices = hem.Prices(hours, import_price=[0.1, 0.5], export_price=[0, 0])
        >>> battery = hem.Batteries(capacity_kwh=5, power_kw=3, efficiency=1, min_kwh=0)
        >>> problem = hem.Problem([[0, 1]], [[0, 0]], [0], battery, prices)
        >>> hem.DynamicProgramme().schedule(problem).battery_kw.round(2).tolist()
        [[1.0, -1.0]]
    """

    tie_break: TieBreak = "flat"

    def __post_init__(self) -> None:
        if self.tie_break not in get_args(TieBreak):
            raise HemError(f'tie_break must be "flat" or "greedy", not {self.tie_break!r}.')

    def schedule(self, problem: Problem) -> Schedule:
        """Schedule each home's battery, starting from its minimum charge."""
        self.check(problem.prices)
        wanted_kw = np.empty_like(problem.demand_kw)
        for home in range(len(wanted_kw)):
            wanted_kw[home] = self._solve(problem, home)
        return follow(problem, wanted_kw)

    @staticmethod
    def check(prices: Prices) -> tuple[str, ...]:
        """Refuse prices that it cannot solve, and give notice of any limit to its optimality."""
        if (inverted := prices.export_price > prices.import_price).any():
            step = inverted.argmax()
            raise HemError(
                f"In the step at {prices.time[step]} (standard time), the tariff's export_price of "
                f"{prices.export_price[step]:g} is above its import_price of "
                f"{prices.import_price[step]:g}. The bill is then not convex, so the DP cannot "
                "find its lowest, nor teach a PFA.\nLower export_price to import_price in those "
                "hours, or use the self-consumption policy."
            )
        if prices.export_price.min() >= 0:
            return ()
        return (
            "While a home exports at a negative price, its battery could lower the bill a little "
            "more by cycling to waste energy. The DP does not seek that gain.",
        )

    def _solve(self, problem: Problem, home: int) -> Floats:
        prices, batteries = problem.prices, problem.batteries
        net_kw = problem.demand_kw[home] - problem.pv_kw[home]
        limits_kw = _action_limits(net_kw, batteries.power_kw[home], prices.grid_charging)
        terms = (
            limits_kw,
            prices.import_price,
            prices.export_price,
            batteries.usable_kwh[home],
            batteries.efficiency[home],
            prices.step_hours,
        )
        if self.tie_break == "greedy":
            return _greedy_power(*terms)
        dearest = max(prices.import_price.max(), np.abs(prices.export_price).max()) or 1.0
        highest_kw = np.abs(net_kw).max() + batteries.power_kw[home]
        return _flat_power(net_kw, *terms, _TIE_SHARE * dearest / highest_kw)


@kernel
def _action_limits(net_kw: NDArray[np.float32], power_kw: float, grid_charging: bool) -> Floats:
    """The most power for each action.

    Args:
        net_kw: Shape (step,). One home's demand less its PV.

    Returns:
        Shape (step, action).
    """
    limits_kw = np.empty((len(net_kw), 4))
    for step, net in enumerate(net_kw):
        cover_kw, store_kw = min(max(net, 0.0), power_kw), min(max(-net, 0.0), power_kw)
        limits_kw[step, EXPORT] = power_kw - cover_kw
        limits_kw[step, COVER] = cover_kw
        limits_kw[step, STORE] = store_kw
        limits_kw[step, BUY] = power_kw - store_kw if grid_charging else 0.0
    return limits_kw


@kernel
def _greedy_power(
    limits_kw: Floats,
    import_price: Floats,
    export_price: Floats,
    usable_kwh: float,
    efficiency: float,
    step_hours: float,
) -> Floats:
    """One home's battery power, acting as early and as hard as the lowest bill allows.

    The worth of the energy in store is concave and piecewise linear. It is held as layers of
    charge, from the bottom of the battery up, each worth less per kWh than the one below. Going
    back a step merges in a layer for each thing that the battery could do in that step, then trims
    the stack back to the battery's size.

    Args:
        limits_kw: Shape (step, 4), from `_action_limits`.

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
        for action in range(4):
            if limits_kw[step, action] == 0:
                continue
            charging = action >= STORE
            price = export_price[step] if action in (EXPORT, STORE) else import_price[step]
            slope = price / efficiency if charging else price * efficiency
            if price < 0 and limits_kw[step, STORE] > 0:  # no gain from losses: see the top
                slope = price / efficiency
            kwh = limits_kw[step, action] * (kwh_in if charging else kwh_out)
            place, below_kwh = 0, 0.0
            while place < layers and worth[place] > slope:
                below_kwh += depth_kwh[place]
                place += 1
            tied = place < layers and worth[place] == slope
            # On a tie, act now. Where a round trip is free that would cycle for ever, so there
            # a discharge waits.
            keeps_tie = tied and (charging or efficiency == 1 or price <= 0)
            # Slopes rise from action to action, so only an equal one can have changed this layer.
            added_kwh = added_kwh if slope == last_slope else 0.0
            target_kwh[step, action] = below_kwh + (
                depth_kwh[place] - added_kwh if keeps_tie else 0
            )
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
        for action in (STORE, BUY):
            room_kwh = min(target_kwh[step, action], usable_kwh) - after
            after += min(max(room_kwh, 0.0), limits_kw[step, action] * kwh_in)
        if after == stored:
            for action in (COVER, EXPORT):
                spare_kwh = after - target_kwh[step, action]
                after -= min(max(spare_kwh, 0.0), limits_kw[step, action] * kwh_out)
        battery_kw[step] = max((after - stored) / kwh_in, (after - stored) / kwh_out)
        stored = after
    return battery_kw


@njit(inline="always")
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


@kernel
def _flat_power(
    net_kw: NDArray[np.float32],
    limits_kw: Floats,
    import_price: Floats,
    export_price: Floats,
    usable_kwh: float,
    efficiency: float,
    step_hours: float,
    weight: float,
) -> Floats:
    """One home's battery power, at the least sum of its bill and a quadratic term.

    Each step also costs `weight × grid_kw²` an hour. A kWh in store then has one marginal worth at
    each level of charge, and the level is a falling, piecewise linear function of that worth. It is
    held as its kinks: the worth at each, and the change of slope there. Going back a step adds two
    kinks for each action, then clips the function to the battery's size. Going forward, the worth
    stays as it is until the battery is full or empty, so only the two worths at which the clip bit
    need be kept.

    Args:
        net_kw: Shape (step,). Demand less PV.
        limits_kw: Shape (step, 4), from `_action_limits`.
        weight: Money per kW² and hour; above zero.

    Returns:
        Shape (step,).
    """
    steps = len(net_kw)
    # An action sets in at one marginal worth, and its power grows evenly to the limit from there.
    onset = np.empty((steps, 4))
    for step, net in enumerate(net_kw):
        bought, sold = import_price[step], export_price[step]
        onset[step, EXPORT] = (sold + 2 * weight * min(net, 0.0)) * efficiency
        onset[step, COVER] = (bought + 2 * weight * net) * efficiency
        onset[step, STORE] = (sold + 2 * weight * net) / efficiency
        onset[step, BUY] = (bought + 2 * weight * max(net, 0.0)) / efficiency
        if net < 0:  # no gain from losses: see the top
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
        for action in range(4):
            limit_kw = limits_kw[step, action]
            if limit_kw == 0:
                continue
            if action >= STORE:
                low, slope = onset[step, action], kw_per_worth_in * kwh_in
                high = low + limit_kw / kw_per_worth_in
            else:
                high, slope = onset[step, action], kw_per_worth_out * kwh_out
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
        for action in (EXPORT, COVER):
            wanted_kw = (onset[step, action] - marginal) * kw_per_worth_out
            battery_kw[step] -= min(max(wanted_kw, 0.0), limits_kw[step, action])
        for action in (STORE, BUY):
            wanted_kw = (marginal - onset[step, action]) * kw_per_worth_in
            battery_kw[step] += min(max(wanted_kw, 0.0), limits_kw[step, action])
    return battery_kw


@kernel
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


@kernel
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
