"""Least-squares Monte Carlo: fit a rule for each date and state, from the last date back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rov.errors import ValuationError
from rov.paths import Now, Rows
from rov.processes import Floats
from rov.project import Option, Project, State
from rov.regression import Fit, Polynomial, fit, fit_and_predict

Node = tuple[int, State]
Choices = NDArray[np.int16]

TIE = 1e-10
"""A move must beat staying by this share of their size, so that rounding never decides."""


@dataclass(frozen=True, eq=False)
class Rule:
    """The expected worth of each option at one date and state, beyond its known cash.

    A path is in the money when some move beats never moving again. Only there is a decision
    close, so the options are fitted again on those paths alone.

    Attributes:
        overall: On all paths: never moving again, then each move. None where all are zero.
        inside: On the paths in the money: staying, then each move. None if there were none.
        outside: On the other paths: staying. Fitted only where values are wanted.
    """

    overall: Fit | None
    inside: Fit | None
    outside: Fit | None = None

    def choose(self, regressors: Sequence[Floats], known: Floats) -> Choices:
        """Each path's option, given their known cash of shape (option, path)."""
        choices = np.zeros(known.shape[1], dtype=np.int16)
        if self.inside:
            rows = np.flatnonzero(_beats_first(self._rough(regressors, known)))
            choices[rows] = _best(_worth(self.inside, regressors, known, rows))
        return choices

    def value(self, regressors: Sequence[Floats], known: Floats) -> Floats:
        """The expected worth of the best option, shape (path,)."""
        rough = self._rough(regressors, known)
        inside = _beats_first(rough)
        value = rough.max(axis=0)
        if self.inside:
            rows = np.flatnonzero(inside)
            value[rows] = _worth(self.inside, regressors, known, rows).max(axis=0)
        if self.outside:
            rows = np.flatnonzero(~inside)
            stay = _worth(self.outside, regressors, known[:1], rows)[0]
            value[rows] = np.maximum(value[rows], stay)
        return value

    def _rough(self, regressors: Sequence[Floats], known: Floats) -> Floats:
        return known + self.overall(regressors, known.shape[1]) if self.overall else known


@dataclass(frozen=True, eq=False)
class Policy:
    """What to do at each date and state, given only what is known then."""

    _project: Project
    _rules: Mapping[Node, Rule | int]

    def decide(self, date: int, state: State, drivers: Mapping[str, ArrayLike]) -> list[State]:
        """The state to hold after a date, for each set of drivers (numbers or equal arrays)."""
        project = self._project
        if date not in range(len(project._options)) or state not in project._options[date]:
            raise ValuationError(f"No path can be in state {state!r} at date {date}.")
        arrays = np.broadcast_arrays(*(np.asarray(x, float).ravel() for x in drivers.values()))
        if not arrays or not np.isfinite(arrays).all():
            raise ValuationError("A decision needs a finite value for each driver.")
        now = Now(date, float(project.paths.times[date]), dict(zip(drivers, arrays, strict=True)))
        options = project._options[date][state]
        return [options[choice].target for choice in self._choose(project, state, now)]

    def _choose(self, project: Project, state: State, now: Now) -> Choices:
        rule = self._rules.get((now.date, state), 0)
        if not isinstance(rule, Rule):
            return project._options[now.date][state][rule].is_open(now) * np.int16(rule)
        return rule.choose(project._regressors(state, now), known_cash(project, state, now))


def known_cash(project: Project, state: State, now: Now) -> Floats:
    """The present value of the cash that each option is known to bring, shape (option, path).

    It is −∞ where the option is closed.
    """
    options = project._options[now.date][state]
    known = np.zeros((len(options), now.count))
    for row, option in zip(known, options, strict=True):
        for flow in option.flows:
            if flow.known:
                row += project._discount(now.date) * flow.guide(now)
        if option.when:
            row[~option.is_open(now)] = -np.inf
    return known


def fit_rules(
    project: Project, rows: Rows, basis: Polynomial, *, values: bool = False
) -> dict[Node, Rule]:
    """Fit on some of the paths. With `values`, every rule can also give its state's value."""
    rules = {}
    # Present values by path from the next date on: under the rules, and if never moving again.
    # States that bring no more cash are left out.
    followed: dict[State, Floats] = {}
    held: dict[State, Floats] = {}
    for date in reversed(range(len(project._options))):
        now = project.paths.at(date, rows)
        later, followed = followed, {}
        held_later, held = held, {}
        for state, options in project._options[date].items():
            stay = options[0]
            if stay.flows or state in held_later:
                cash = sum(flow.guide(now) for flow in stay.flows) * project._discount(date)
                held[state] = held_later.get(state, np.zeros(now.count)) + cash
            if len(options) == 1 and not stay.flows and not (values and state in later):
                if state in later:
                    followed[state] = later[state]
                continue
            known = known_cash(project, state, now)
            unknown = _unknown_cash(options, now, project._discount(date), later)
            followed[state] = known[0] + unknown[0]
            if len(options) == 1 and not values:
                continue
            never = held[state] - known[0] if state in held else None
            regressors = project._regressors(state, now)
            rules[date, state], movers, moves = _fit_rule(
                regressors, known, unknown, never, basis, values
            )
            followed[state][movers] = known[moves, movers] + unknown[moves, movers]
    return rules


def _unknown_cash(
    options: Sequence[Option], now: Now, discount: float, later: Mapping[State, Floats]
) -> Floats:
    unknown = np.zeros((len(options), now.count))
    for row, option in zip(unknown, options, strict=True):
        if option.target in later:
            row[:] = later[option.target]
        for flow in option.flows:
            if not flow.known:
                row += discount * flow.score(now)
    return unknown


def _fit_rule(
    regressors: Sequence[Floats],
    known: Floats,
    unknown: Floats,
    never: Floats | None,
    basis: Polynomial,
    values: bool,
) -> tuple[Rule, NDArray[np.intp], Choices]:
    """The rule, the paths on which it moves, and their options."""
    overall = inside = outside = None
    rough = known
    if never is not None or unknown[1:].any():
        first = np.zeros(known.shape[1]) if never is None else never
        overall, rough = fit_and_predict(regressors, np.vstack([first, unknown[1:]]), basis)
        rough += known
    in_the_money = _beats_first(rough)
    rows = np.flatnonzero(in_the_money)
    choices = np.zeros(0, dtype=np.int16)
    if len(rows):
        inside, worth = fit_and_predict([x[rows] for x in regressors], _pick(unknown, rows), basis)
        worth += _pick(known, rows)
        choices = _best(worth)
    if values and not in_the_money.all():
        rest = ~in_the_money
        outside = fit([x[rest] for x in regressors], unknown[:1, rest], basis)
    moving = np.flatnonzero(choices > 0)
    return Rule(overall, inside, outside), rows[moving], choices[moving]


def _worth(
    fitted: Fit, regressors: Sequence[Floats], known: Floats, rows: NDArray[np.intp]
) -> Floats:
    worth = fitted([x[rows] for x in regressors], len(rows))
    worth += _pick(known, rows)
    return worth


def _pick(values: Floats, rows: NDArray[np.intp]) -> Floats:
    """values[:, rows], faster for not checking rows that are known to exist."""
    return values.take(rows, axis=1, mode="clip")


def _beats_first(worth: Floats) -> NDArray[np.bool_]:
    if len(worth) == 1:
        return np.zeros(worth.shape[1], dtype=bool)
    best = worth[1] if len(worth) == 2 else worth[1:].max(axis=0)
    hurdle = np.abs(worth[0])
    hurdle *= TIE
    hurdle += worth[0]
    return best > hurdle


def _best(worth: Floats) -> Choices:
    moves = _beats_first(worth).astype(np.int16)
    if len(worth) > 2:
        moves *= 1 + worth[1:].argmax(axis=0).astype(np.int16)
    return moves
