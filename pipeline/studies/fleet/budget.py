"""Choose one of each feeder's options, for the most gain within a budget.

This is the multiple-choice knapsack problem. Its linear relaxation gives the price of money, and
rules out most options; HiGHS settles the rest (Dyer, Kayal and Walker, 1984).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array

from pipeline.arrays import Floats, Ints

_ROUNDING = 1e-9
# A count of nodes, and not of seconds, so that every computer stops at the same answer.
_MOST_NODES = 20_000


class Options(NamedTuple):
    """One feeder's choices today, the best first. Waiting is among them, and costs nothing.

    Attributes:
        gain: Over waiting, shape (choice,), like `outlay`.
    """

    outlay: Floats
    gain: Floats


class _Step(NamedTuple):
    ratio: float
    feeder: int
    choice: int
    outlay: float


def shadow_price(fleet: Sequence[Options], budget: float | None) -> float:
    """What the next unit of money would gain, were works divisible. Zero if there is enough."""
    return 0.0 if budget is None else _greedy(fleet, budget)[1]


def choose(fleet: Sequence[Options], budget: float | None) -> Ints:
    """Each feeder's choice, shape (feeder,)."""
    if budget is None or sum(one.outlay[0] for one in fleet) <= budget:
        return np.zeros(len(fleet), np.intp)
    greedy, price = _greedy(fleet, budget)
    worth = [one.gain - price * one.outlay for one in fleet]
    bound = price * budget + sum(one.max() for one in worth)
    gap = bound - _total(fleet, greedy).gain + _ROUNDING * abs(bound)
    # An option that is worth more than the gap less than its feeder's best is in no better choice.
    kept = [
        np.union1d(_undominated(one, (own.max() - own <= gap) & (one.outlay <= budget)), [first])
        for one, own, first in zip(fleet, worth, greedy, strict=True)
    ]
    core = [at for at, own in enumerate(kept) if len(own) > 1]
    if not core:
        return greedy
    feeder = np.repeat(np.arange(len(core)), [len(kept[at]) for at in core])
    more_outlay, more_gain = (
        np.concatenate([fleet[at][part][kept[at]] - fleet[at][part][greedy[at]] for at in core])
        for part in range(2)
    )
    one_each = csr_array((np.ones(len(feeder)), (feeder, np.arange(len(feeder)))))
    left = budget - _total(fleet, greedy).outlay
    found = milp(
        -more_gain,
        integrality=np.ones(len(feeder)),
        bounds=Bounds(0, 1),
        constraints=[LinearConstraint(one_each, 1, 1), LinearConstraint(more_outlay, ub=left)],
        options={"mip_rel_gap": 0, "node_limit": _MOST_NODES, "presolve": False},
    )
    best = greedy.copy()
    if found.x is not None:
        best[core] = np.concatenate([kept[at] for at in core])[found.x > 0.5]
    outlay, gain = _total(fleet, best)
    is_better = outlay <= budget * (1 + _ROUNDING) and gain > _total(fleet, greedy).gain
    return best if is_better else greedy


class _Total(NamedTuple):
    outlay: float
    gain: float


def _total(fleet: Sequence[Options], chosen: Ints) -> _Total:
    each = [(one.outlay[at], one.gain[at]) for one, at in zip(fleet, chosen, strict=True)]
    return _Total(*np.sum(each, axis=0).tolist())


def _undominated(options: Options, is_open: np.ndarray | bool = True) -> Ints:
    """The choices that gain more than any that costs no more, cheapest first."""
    order = np.lexsort((-options.gain, options.outlay))
    best_before = np.maximum.accumulate(np.append(-np.inf, options.gain[order]))[:-1]
    is_kept = (options.gain[order] > best_before) & np.broadcast_to(is_open, order.shape)[order]
    return order[is_kept]


def _hull(options: Options) -> list[int]:
    """The choices that are best at some price of money, cheapest first."""
    hull: list[int] = []
    for at in _undominated(options).tolist():
        while len(hull) > 1 and _ratio(options, *hull[-2:]) <= _ratio(options, hull[-1], at):
            hull.pop()
        hull.append(at)
    return hull


def _ratio(options: Options, cheaper: int, dearer: int) -> float:
    outlay, gain = (one[dearer] - one[cheaper] for one in options)
    return float(gain / outlay)


def _greedy(fleet: Sequence[Options], budget: float) -> tuple[Ints, float]:
    """The steps that gain most for their money, and the ratio of the first that is too dear."""
    hulls = list(map(_hull, fleet))
    steps = [
        _Step(_ratio(one, below, at), feeder, at, one.outlay[at] - one.outlay[below])
        for feeder, (one, hull) in enumerate(zip(fleet, hulls, strict=True))
        for below, at in pairwise(hull)
    ]
    chosen, price, stopped = np.array([hull[0] for hull in hulls], np.intp), 0.0, set[int]()
    for step in sorted(steps, key=lambda step: -step.ratio):
        if step.feeder in stopped or step.outlay > budget:
            price = price or step.ratio
            stopped.add(step.feeder)
        else:
            chosen[step.feeder], budget = step.choice, budget - step.outlay
    return chosen, price
