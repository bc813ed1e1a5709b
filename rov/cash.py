"""Cash flows: what a decision may know of them, and what each path receives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rov.errors import ValuationError
from rov.paths import Now, Paths
from rov.processes import Floats

Known = Callable[[Now], ArrayLike]


@dataclass(frozen=True, eq=False)
class Realised:
    """Cash that is not known when the decision is made, in money of the decision's date.

    Attributes:
        values: What each path receives, shape (path, date), or (path, 1) for the same at any date.
        expected: Its mean given what is known at the date: a function of `Now`, or an array like
            `values`. By default it is found by regression.
    """

    values: ArrayLike
    expected: Known | ArrayLike | None = None


Cash = Known | Realised | ArrayLike
"""A number, a number for each date, a function of `Now`, or `Realised`.

A bare array of shape (path, date) counts as `Realised`, so it cannot leak the future.
"""


@dataclass(frozen=True, eq=False)
class Flow:
    """Any kind of `Cash`, checked, with the label that errors use."""

    label: str
    known: Known | None
    realised: Floats | None

    def guide(self, now: Now) -> Floats:
        """The cash with the least noise that has the right mean. Shape (path,) or ()."""
        return self._checked(self.known(now), now) if self.known else self.score(now)

    def score(self, now: Now) -> Floats:
        """The cash received. Shape (path,) or ()."""
        if self.realised is None:
            return self.guide(now)
        return self._checked(now.pick(self.realised), now)

    def _checked(self, cash: ArrayLike, now: Now) -> Floats:
        values = np.asarray(cash, dtype=float)
        if values.shape not in ((), (now.count,)):
            raise ValuationError(
                f"{self.label} has shape {values.shape} at date {now.date}: a function must return"
                " one number, or one for each path of the drivers that it is given."
            )
        if not np.isfinite(values).all():
            raise ValuationError(f"{self.label} is not finite at date {now.date}.")
        return values


def as_flow(cash: Cash, paths: Paths, label: str) -> Flow:
    """Check cash against the paths."""
    if isinstance(cash, Realised):
        known = None if cash.expected is None else _known(cash.expected, paths, label)
        return Flow(label, known, _table(cash.values, paths, label))
    if not callable(cash) and np.ndim(cash) == 2:
        return Flow(label, None, _table(cash, paths, label))
    return Flow(label, _known(cash, paths, label), None)


def _known(cash: Known | ArrayLike, paths: Paths, label: str) -> Known:
    if callable(cash):
        return cash
    table = _table(cash, paths, label)
    if np.ndim(cash) == 2:
        return lambda now: now.pick(table)
    return lambda now: table[0, now.date]


def _table(cash: ArrayLike, paths: Paths, label: str) -> Floats:
    values, shape = np.asarray(cash, dtype=float), (paths.count, len(paths.times))
    if values.shape not in ((), shape[1:], shape, (paths.count, 1)):
        raise ValuationError(
            f"{label} has shape {values.shape}. Give one number, {shape[1:]} for one a date,"
            f" {shape} for one a path and date, or {(paths.count, 1)} for one a path."
        )
    return np.broadcast_to(values, shape)
