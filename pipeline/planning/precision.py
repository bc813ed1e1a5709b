"""Whether a study has the precision that was asked for, and how many paths to try next."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from pipeline.planning.advice import Choice
from pipeline.planning.settings import Valuation

# Each round at least doubles the paths. Looking more often would give luck more chances to pass.
_LEAST_GROWTH, _MOST_GROWTH = 2, 4


@dataclass(frozen=True)
class Precision:
    """Where a run stands against `valuation.precision`.

    Attributes:
        reached: The standard error of the expected cost, as a share of that cost.
        outcome: "settled" if one action is firmly the best, "tied" if the best ones are known to
            cost the same to within the precision, and "limit" if neither is known yet. None if
            no precision was asked for.
        next_paths: None when the run should stop.
    """

    asked: float | None
    reached: float
    outcome: Literal["settled", "tied", "limit"] | None
    next_paths: int | None = None

    def summary(self) -> dict[str, Any]:
        """Plain JSON values."""
        return {"asked": self.asked, "reached": self.reached, "outcome": self.outcome}


def judge_precision(choice: Choice, valuation: Valuation) -> Precision:
    """Compare the errors of the cost, and of the lead over each rival, with what was asked for."""
    best, asked = choice.strategies["flexible"], valuation.precision
    reached = best.error / abs(best.expected_cost) if best.expected_cost else 0.0
    if asked is None:
        return Precision(None, reached, None)
    # For each rival, how far the error must shrink to show a lead, or else to show a tie.
    tolerance, shrink = asked * abs(best.expected_cost), [reached / asked]
    for rival in choice.rivals:
        if rival.error:
            room = max(rival.extra_cost, tolerance - rival.extra_cost)
            shrink.append(choice.firm_errors * rival.error / room if room else math.inf)
    if choice.has_enough_draws and max(shrink) <= 1:
        return Precision(asked, reached, "tied" if choice.warnings else "settled")
    paths = len(choice.path_costs)
    if paths >= valuation.most_paths:
        return Precision(asked, reached, "limit")
    growth = min(max(1.2 * max(shrink) ** 2, _LEAST_GROWTH), _MOST_GROWTH)
    return Precision(asked, reached, "limit", min(math.ceil(paths * growth), valuation.most_paths))
