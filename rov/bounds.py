"""How far a policy can be from the best one: the information-relaxation bound.

A planner who sees the whole future does at least as well as any real one, even when fined for it,
provided that the fines have mean zero for anyone who cannot (Brown, Smith and Sun, 2010). The fine
here is the surprise in the fitted value of the state held, which all but cancels foresight.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from rov.cash import Cash, Known, as_flow
from rov.errors import ValuationError
from rov.paths import Dynamics, Now, Paths
from rov.policy import Node, Rule, fit_rules, known_cash
from rov.processes import Floats
from rov.project import Project, State
from rov.regression import CUBIC, Fit, Polynomial, fit
from rov.valuation import Valuation


@dataclass(frozen=True)
class Bracket:
    """The policy's value on new paths, and a value that no policy can beat, with standard errors.

    `gap_error` is that of their difference, which is the most that a better policy could add.
    """

    lower: float
    lower_error: float
    upper: float
    upper_error: float
    gap_error: float


def bracket(
    valuation: Valuation,
    rng: np.random.Generator,
    *,
    paths: int = 1000,
    branches: int = 32,
    fitting_paths: int = 20_000,
    basis: Polynomial = CUBIC,
    payoff_basis: Polynomial = CUBIC,
) -> Bracket:
    """Bound the value of a project from both sides, on newly drawn paths.

    The upper bound is the information relaxation of Brown, Smith and Sun (2010): the value to a
    planner who sees the whole future, but is fined for using it. Both bounds are present values.

    Cash with no closed-form expectation is replaced by its regression on the project's own paths,
    so the bounds are those of that fitted model.

    Args:
        paths: New paths on which both bounds are measured.
        branches: One-step samples behind each fine. Too few loosen the bound but never break it.
        fitting_paths: New paths on which the values behind the fines are fitted, with `basis`.
        payoff_basis: For the model of the cash.
    """
    project = valuation.project
    dynamics = project.paths.dynamics
    if dynamics is None:
        raise ValuationError("A bracket draws new paths: use `simulate`, or give Paths.dynamics.")
    if min(paths, branches, fitting_paths) < 2:
        raise ValuationError("A bracket needs at least two paths and two branches.")
    model = _payoff_model(project, _draw(project.paths, dynamics, fitting_paths, rng), payoff_basis)
    rules = fit_rules(model, slice(None), basis, values=True)
    outer = _draw(project.paths, dynamics, paths, rng)

    def known_at(date: int) -> Now:
        return replace(outer.at(date), rows=None)

    # By state and path, from the next date on, net of fines: with foresight, and by the policy.
    foresight: dict[State, Floats] = {}
    followed: dict[State, Floats] = {}
    for date in reversed(range(len(outer.times))):
        now = known_at(date)
        if foresight:
            after, branched = known_at(date + 1), _branch(outer, dynamics, now, branches, rng)
            for state in foresight:
                mean = _value(model, rules, state, branched).reshape(paths, -1).mean(axis=1)
                fine = _value(model, rules, state, after) - mean
                foresight[state], followed[state] = foresight[state] - fine, followed[state] - fine
        nothing = np.zeros(paths)
        best, taken = {}, {}
        for state, options in model._options[date].items():
            cash = known_cash(model, state, now)
            best[state] = (cash + [foresight.get(o.target, nothing) for o in options]).max(axis=0)
            worth = cash + [followed.get(o.target, nothing) for o in options]
            taken[state] = worth[valuation.policy._choose(project, state, now), np.arange(paths)]
        foresight, followed = best, taken
    lower, upper = followed[project.start], foresight[project.start]
    error = outer.standard_error
    return Bracket(
        float(lower.mean()), error(lower), float(upper.mean()), error(upper), error(upper - lower)
    )


def _value(model: Project, rules: Mapping[Node, Rule], state: State, now: Now) -> Floats:
    if (now.date, state) not in rules:
        return np.zeros(now.count)
    return rules[now.date, state].value(
        model._regressors(state, now), known_cash(model, state, now)
    )


def _draw(like: Paths, dynamics: Dynamics, count: int, rng: np.random.Generator) -> Paths:
    steps = [like.at(0, rng.integers(like.count, size=count)).drivers]
    for date in range(len(like.times) - 1):
        steps.append(dynamics.step(date, steps[-1], rng.standard_normal((dynamics.shocks, count))))
    return Paths(like.times, {name: np.array([s[name] for s in steps]).T for name in like.drivers})


def _branch(
    outer: Paths, dynamics: Dynamics, now: Now, branches: int, rng: np.random.Generator
) -> Now:
    """Next-date drivers from each path, by mirrored Latin hypercube, which is unbiased."""
    half = branches // 2
    shape = (dynamics.shocks, now.count, half)
    strata = rng.permuted(np.broadcast_to(np.arange(half), shape), axis=2)
    shocks = ndtri((strata + 1 - rng.random(shape)) / (2 * half))
    shocks[1:] *= rng.choice([-1, 1], size=shocks[1:].shape)
    shocks = np.concatenate([shocks, -shocks], axis=2).reshape(dynamics.shocks, -1)
    drivers = {name: np.repeat(values, 2 * half) for name, values in now.drivers.items()}
    later = now.date + 1
    return Now(later, float(outer.times[later]), dynamics.step(now.date, drivers, shocks))


def _payoff_model(project: Project, paths: Paths, basis: Polynomial) -> Project:
    """The project on other paths, with every cash flow a function of the drivers."""

    def modelled(cash: Cash, state: State) -> Known:
        flow = as_flow(cash, project.paths, f"The cash of {state!r}")

        @cache
        def fitted(date: int) -> Fit:
            now = project.paths.at(date)
            return fit(project._regressors(state, now), flow.score(now)[None], basis)

        def expected(now: Now) -> Floats:
            now = replace(now, rows=None)
            if flow.known:
                return flow.guide(now)
            return fitted(now.date)(project._regressors(state, now), now.count)[0]

        return expected

    def regressors(state: State, now: Now) -> list[Floats]:
        return list(project._regressors(state, replace(now, rows=None)))

    return Project(
        paths,
        [replace(move, cash=modelled(move.cash, move.source)) for move in project.moves],
        discount_rate=project.discount_rate,
        start=project.start,
        running={state: modelled(cash, state) for state, cash in project.running.items()},
        terminal={state: modelled(cash, state) for state, cash in project.terminal.items()},
        regressors=regressors,
    )
