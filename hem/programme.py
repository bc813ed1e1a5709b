"""The dynamic programme: the lowest bill, with perfect foresight."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from hem.errors import HemError
from hem.flat import flat_power
from hem.greedy import greedy_power
from hem.moves import Floats, move_limits
from hem.problem import Problem, Schedule
from hem.rules import follow
from hem.tariff import Prices

TieBreak = Literal["flat", "greedy"]

# At a home's highest power, the quadratic term adds at most twice this share of the dearest price
# to a kWh: enough to break ties, and too little to outweigh a real difference in price.
_TIE_SHARE = 1e-4


@dataclass(frozen=True)
class DynamicProgramme:
    """The schedule with the lowest bill, knowing all demand and PV in advance.

    Attributes:
        tie_break: Which of the cheapest schedules to take: "flat", the flattest exchange with the
            grid, or "greedy", which acts at once and at full power.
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
        limits_kw = move_limits(net_kw, batteries.power_kw[home], prices.grid_charging)
        terms = (
            limits_kw,
            prices.import_price,
            prices.export_price,
            batteries.usable_kwh[home],
            batteries.efficiency[home],
            prices.step_hours,
        )
        if self.tie_break == "greedy":
            return greedy_power(*terms)
        dearest = max(prices.import_price.max(), np.abs(prices.export_price).max()) or 1.0
        highest_kw = np.abs(net_kw).max() + batteries.power_kw[home]
        return flat_power(net_kw, *terms, _TIE_SHARE * dearest / highest_kw)
