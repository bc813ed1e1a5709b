"""Least-squares Monte Carlo for many states with many moves between them, a date at a time.

`solve` fits each state's moves apart, which suits a few states with any cash. Here all the states
at a date share one regression, so that hundreds of them take about as long as a few.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rov.paths import Rows
from rov.processes import Floats
from rov.regression import Polynomial, fit

_LINEAR = Polynomial(1)


class Switches(NamedTuple):
    """The moves that are open at one date, in order of their source. Costs are present values.

    Staying is a move too. Of moves that cost the same, the first is made.

    Attributes:
        source: Each move's state, shape (move,), like `target`.
        known: The cost that is known at this date, shape (move, path). Infinite if it is closed.
        later: Any further cost, which is not known until afterwards, shape (move, path).
    """

    source: NDArray[np.integer]
    target: NDArray[np.integer]
    known: Floats
    later: Floats | None = None


class Switching(NamedTuple):
    """A policy, and what it costs.

    Attributes:
        target: The state to move to, shape (date, state, path).
        first: The whole cost of each of the first date's moves, with the policy followed
            afterwards, shape (move, path).
    """

    target: NDArray[np.int16]
    first: Floats

    def follow(self, first: NDArray[np.integer]) -> NDArray[np.int16]:
        """The states held after each date, from each of some first ones: (first, path, date)."""
        dates, _, paths = self.target.shape
        held = np.empty((dates, len(first), paths), np.int16)
        held[0] = np.asarray(first)[:, None]
        for date in range(1, dates):
            held[date] = self.target[date][held[date - 1], np.arange(paths)]
        return np.moveaxis(held, 0, -1)


def solve_switching(
    dates: int,
    switches: Callable[[int], Switches],
    final_cost: Floats,
    regressors: Callable[[int], Sequence[Floats]] = lambda date: (),
    fitted_on: Rows = slice(None),
) -> Switching:
    """Find the moves of least expected cost, working back from the last date.

    The method is Longstaff and Schwartz's (2001): a regression chooses each path's move, and the
    path's own later costs are carried back.

    Args:
        switches: For each date. Every target must be a source at the next.
        final_cost: Of ending in each state, shape (state,).
        regressors: For each date, what is then known, each of shape (path,). Expected costs are
            linear in them. With none, every path makes the moves that are best on average.
        fitted_on: The paths to learn from. The policy's cost is fair only on the others.
    """
    for date in reversed(range(dates)):
        source, target, known, later = switches(date)
        paths = known.shape[1]
        if date == dates - 1:
            value = np.repeat(np.asarray(final_cost, float)[:, None], paths, axis=1)
            chosen = np.zeros((dates, *value.shape), np.int16)
        reached, of_move = np.unique(target, return_inverse=True)
        unsure = np.flatnonzero(later.any(axis=1)) if later is not None else np.zeros(0, np.intp)
        outcomes = value[reached] if later is None else np.vstack([value[reached], later[unsure]])
        facts = regressors(date)
        fitted = fit([one[fitted_on] for one in facts], outcomes[:, fitted_on], _LINEAR)
        expected = fitted(facts, paths)
        worth = known + expected[of_move]
        worth[unsure] += expected[len(reached) :]

        starts = np.flatnonzero(np.diff(source, prepend=-1))
        best = _first_least(worth, starts)
        column, states = np.arange(paths), source[starts]
        if not date:
            first = known + value[target] + (0 if later is None else later)
        paid = known[best, column] + (0 if later is None else later[best, column])
        chosen[date, states] = target[best]
        value[states] = paid + value[target[best], column]
    return Switching(chosen, first)


def _first_least(worth: Floats, starts: NDArray[np.intp]) -> NDArray[np.intp]:
    """In each run of rows, the first whose value is least, shape (run, path)."""
    if worth.shape[1] == 1:
        run = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(worth)))
        return np.lexsort((worth[:, 0], run))[starts, None]
    ends = [*starts[1:].tolist(), len(worth)]
    least = [
        worth[first:last].argmin(axis=0) for first, last in zip(starts.tolist(), ends, strict=True)
    ]
    return np.array(least) + starts[:, None]
