"""A policy's decisions at one date, restated as thresholds that a person can act on."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from rov.processes import Floats

Bools = NDArray[np.bool_]


@dataclass(frozen=True)
class Condition:
    """A driver is over (`above`) or under a threshold."""

    driver: str
    above: bool
    threshold: float

    def __str__(self) -> str:
        return f"{self.driver} is {'over' if self.above else 'under'} {self.threshold:.4g}"


@dataclass(frozen=True)
class Trigger:
    """Make a move at a date if all the conditions hold.

    Attributes:
        conditions: At most two. There are none if the move is nearly always made, or if no
            threshold describes it.
        share: Of the paths that could make the move, those that do.
        agreement: Of the paths that could, those on which the conditions and the policy agree.
    """

    move: str
    date: int
    conditions: tuple[Condition, ...]
    share: float
    agreement: float

    def __str__(self) -> str:
        if self.conditions:
            return f"{self.move} at date {self.date} if {' and '.join(map(str, self.conditions))}"
        return f"{self.move} at date {self.date} on {self.share:.0%} of paths"


def find_trigger(move: str, date: int, drivers: Mapping[str, Floats], made: Bools) -> Trigger:
    """The thresholds that best separate the paths that made a move from those that did not.

    Args:
        drivers: On the paths that could make the move, each of shape (path,).
        made: Shape (path,).

    Examples:
        >>> import numpy as np
        >>> import rov
        >>> price = np.arange(100.0)
        >>> (condition,) = rov.find_trigger("build", 2, {"price": price}, price > 60).conditions
        >>> condition.above, bool(60 <= condition.threshold <= 61)
        (True, True)
    """
    gain = np.where(made, 1, -1)
    sides = [
        _Side(name, above, values)
        for name, values in drivers.items()
        if np.ptp(values) > 1e-10 * np.abs(values).max()
        for above in (True, False)
    ]
    everywhere = np.ones(len(made), dtype=bool)
    best = max(int(gain.sum()), 0)
    conditions: tuple[Condition, ...] = ()
    # Each condition must set right more paths than a lucky threshold would.
    margin = min(made.sum(), (~made).sum()) ** 0.5
    singles = [side.cut(gain, everywhere) for side in sides]
    if singles and (single := max(singles, key=lambda cut: cut[0]))[0] > best + margin:
        best, conditions = single[0], (single[1],)
    needed = best + margin
    for first, second in permutations(sides if best + margin < made.sum() else (), 2):
        if first.name == second.name:
            continue
        inside = first.ranked >= np.quantile(first.ranked[made], 0.02)
        for _ in range(3):
            _, other, inside = second.cut(gain, inside)
            score, one, inside = first.cut(gain, inside)
        if score > needed:
            best, needed, conditions = score, score, (one, other)
    agreement = (best + int((~made).sum())) / len(made)
    return Trigger(move, date, conditions, float(made.mean()), agreement)


class _Side:
    """One driver, in one direction, with the paths sorted from the most extreme."""

    def __init__(self, name: str, above: bool, values: Floats) -> None:
        self.name, self.above = name, above
        self.ranked = values if above else -values
        self.order = np.argsort(-self.ranked)
        self.sorted = self.ranked[self.order]
        self.gaps = np.flatnonzero(np.diff(self.sorted))

    def cut(self, gain: NDArray[np.int_], among: Bools) -> tuple[int, Condition, Bools]:
        """The best threshold for some of the paths: its score, itself, and the paths within it."""
        scores = np.cumsum((gain * among)[self.order])[self.gaps]
        gap = self.gaps[scores.argmax()]
        level = float(self.sorted[gap : gap + 2].mean())
        condition = Condition(self.name, self.above, level if self.above else -level)
        return int(scores.max()), condition, self.ranked > level
