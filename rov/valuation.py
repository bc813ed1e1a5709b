"""Solve a project, and read the result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rov.errors import ValuationError
from rov.paths import Rows, sample_size
from rov.policy import Choices, Node, Policy, Rule, fit_rules
from rov.processes import Floats
from rov.project import Project, State
from rov.regression import CUBIC, Polynomial, split
from rov.triggers import Trigger, find_trigger


class Estimate(NamedTuple):
    """A mean over paths and its standard error."""

    value: float
    error: float


class _Outcome(NamedTuple):
    cash: Floats
    expected: float  # the mean, using expected cash wherever it is given
    moves: list[tuple[int, int, NDArray[np.intp]]]  # date, move, paths


@dataclass(frozen=True, eq=False)
class Valuation:
    """A way of running a project, scored on paths that it was not fitted on."""

    project: Project = field(repr=False)
    _choices: Mapping[Node, Choices]
    _rules: Callable[[], Mapping[Node, Rule | int]]
    _forced: Mapping[Node, int] = field(default_factory=dict)
    _flexible_from: int = 0

    def __repr__(self) -> str:
        return f"Valuation(value={self.value:.6g}, error={self.error:.2g})"

    @property
    def cash(self) -> Floats:
        """The present value that each path receives, shape (path,)."""
        return self._outcome.cash

    @property
    def value(self) -> float:
        """The expected present value."""
        return float(self.cash.mean())

    @property
    def error(self) -> float:
        """The standard error of `value`."""
        return self.project.paths.standard_error(self.cash)

    @cached_property
    def moves(self) -> NDArray[np.int32]:
        """The index in `project.moves` of the move made, or −1, shape (path, date)."""
        made = np.full((len(self.project.paths.times), self.project.paths.count), -1, np.int32)
        for date, move, rows in self._outcome.moves:
            made[date, rows] = move
        return made.T

    @cached_property
    def states(self) -> NDArray[np.int32]:
        """The index in `project.states` of the state held after each date, shape (path, date)."""
        number = {state: index for index, state in enumerate(self.project.states)}
        held = np.zeros(self.moves.shape, np.int32)
        for date, move, rows in self._outcome.moves:
            held[rows, date:] = number[self.project.moves[move].target]
        return held

    @property
    def timing(self) -> dict[str, Floats]:
        """For each name of move, the share of paths that make it at each date."""
        shares = {move.name: np.zeros(len(self.project.paths.times)) for move in self.project.moves}
        for date, move, rows in self._outcome.moves:
            shares[self.project.moves[move].name][date] += len(rows)
        return {name: count / self.project.paths.count for name, count in shares.items()}

    @property
    def final_states(self) -> dict[State, float]:
        """The share of paths that end in each state."""
        states = self.project.states
        shares = np.bincount(self.states[:, -1], minlength=len(states)) / len(self.cash)
        return dict(zip(states, shares.tolist(), strict=True))

    @cached_property
    def policy(self) -> Policy:
        """The rules behind this valuation, fitted on all the paths."""
        rules = self._rules() if self._flexible_from < len(self.project.paths.times) else {}
        free = {node: rule for node, rule in rules.items() if node[0] >= self._flexible_from}
        return Policy(self.project, {**free, **self._forced})

    def triggers(self, *drivers: str) -> list[Trigger]:
        """Thresholds on the named drivers (by default, all) for each move and date that is used."""
        project, found = self.project, []
        names = np.array([*(move.name for move in project.moves), ""])
        for name, shares in self.timing.items():
            for date in np.flatnonzero(shares).tolist():
                is_open = np.array(
                    [
                        any(names[o.move] == name for o in project._options[date].get(state, ()))
                        for state in project.states
                    ]
                )
                before = self.states[:, date - 1] if date else np.zeros(len(self.cash), int)
                rows = np.flatnonzero(is_open[before])
                now = project.paths.at(date, rows)
                known = {driver: now[driver] for driver in drivers or now.drivers}
                made = (names == name)[self.moves[rows, date]]
                found.append(find_trigger(name, date, known, made))
        return sorted(found, key=lambda trigger: trigger.date)

    def with_plan(self, plan: Mapping[int, State]) -> "Valuation":
        """Move to the given state at each given date, and never otherwise. `{}` never moves.

        A path on which a move's `when` is false stays where it is from then on.
        """
        forced = _forced(self.project, plan)
        return replace(self, _forced=forced, _flexible_from=len(self.project.paths.times))

    def with_first_move(self, state: State) -> "Valuation":
        """Move to a state at the first date (or stay, given the start), then follow the policy."""
        return replace(self, _forced=_forced(self.project, {0: state}), _flexible_from=1)

    def advantage_over(self, other: "Valuation") -> Estimate:
        """The difference in value, with the error of the path-by-path difference."""
        if other.cash.shape != self.cash.shape:
            raise ValuationError("Only valuations on the same paths can be compared in pairs.")
        difference = self.cash - other.cash
        return Estimate(float(difference.mean()), self.project.paths.standard_error(difference))

    @cached_property
    def _outcome(self) -> _Outcome:
        project = self.project
        cash, expected, moves = np.zeros(project.paths.count), 0.0, []
        groups = {project.start: np.arange(project.paths.count)}
        for date, options in enumerate(project._options):
            arrivals: dict[State, list[NDArray[np.intp]]] = {}
            for state, members in groups.items():
                for choice, rows in self._sort((date, state), members):
                    option = options[state][choice]
                    arrivals.setdefault(option.target, []).append(rows)
                    if choice:
                        moves.append((date, option.move, rows))
                    for flow in option.flows:
                        now = project.paths.at(date, rows)
                        received = flow.score(now)
                        cash[rows] += project._discount(date) * received
                        guide = received if flow.realised is None else flow.guide(now)
                        expected += project._discount(date) * float(guide.mean()) * len(rows)
            groups = {s: np.concatenate(p) if len(p) > 1 else p[0] for s, p in arrivals.items()}
        return _Outcome(cash, expected / len(cash), moves)

    def _sort(self, node: Node, rows: NDArray[np.intp]) -> list[tuple[int, NDArray[np.intp]]]:
        """The paths at a node, by the option that they take."""
        date, state = node
        options = self.project._options[date][state]
        if node in self._forced:
            forced = self._forced[node]
            choices = options[forced].is_open(self.project.paths.at(date, rows)) * np.int16(forced)
        elif date >= self._flexible_from and node in self._choices:
            choices = self._choices[node][rows]
        else:
            return [(0, rows)]
        groups = ((choice, rows.compress(choices == choice)) for choice in range(len(options)))
        return [(choice, members) for choice, members in groups if len(members)]


def solve(
    project: Project,
    *,
    basis: Polynomial = CUBIC,
    folds: int | None = None,
    policy: Policy | None = None,
) -> Valuation:
    """Find when to move, by least-squares Monte Carlo, and what that is worth.

    The method is Longstaff and Schwartz's (2001), extended to a graph of states. The paths are
    split into folds, and each is run by rules fitted on the others. If all paths start alike they
    share one first decision: the best of staying, each move, and never moving.

    Args:
        basis: The functions of the regressors that expected cash is fitted to.
        folds: By default 5, or 2 from 20,000 paths, where half are enough for a fit.
        policy: Score this policy, from a project with the same moves, and fit nothing.

    Returns:
        The policy, and its present value in the money of the first date.

    Examples:
        Their American put, which they value at 4.478:

        >>> import numpy as np
        >>> import rov
        >>> share = {"price": rov.Gbm(36, drift=0.06, volatility=0.2)}
        >>> years, rng = np.linspace(0, 1, 51), np.random.default_rng(1)
        >>> futures = rov.simulate(share, years, 10_000, rng, antithetic=True)
        >>> sell = rov.Move("held", "sold", lambda now: 40 - now["price"])
        >>> round(float(rov.solve(rov.Project(futures, [sell], discount_rate=0.06)).value), 1)
        4.5
    """
    paths = project.paths
    choices = {
        (date, state): np.zeros(paths.count, dtype=np.int16)
        for date, listed in enumerate(project._options)
        for state, options in listed.items()
        if len(options) > 1
    }

    def run(policy: Policy, rows: Rows) -> None:
        at = cache(partial(paths.at, rows=rows))
        for (date, state), chosen in choices.items():
            chosen[rows] = policy._choose(project, state, at(date))

    if policy is not None:
        if _outline(policy._project) != _outline(project):
            raise ValuationError("The policy was fitted for other dates, drivers, states or moves.")
        run(policy, slice(None))
        return Valuation(project, choices, partial(dict, policy._rules))

    folds = (2 if paths.count >= 20_000 else 5) if folds is None else folds
    size = sample_size(paths.group_size, paths.antithetic)
    for train, test in split(paths.count, folds, size):
        run(Policy(project, fit_rules(project, train, basis)), test)
    fitted = Valuation(project, choices, cache(partial(fit_rules, project, slice(None), basis)))
    if any(np.ptp(values) for values in paths.at(0).drivers.values()):
        return fitted
    best = fitted.with_plan({})
    for choice in range(len(project._options[0][project.start])):
        rival = replace(fitted, _forced={(0, project.start): choice}, _flexible_from=1)
        if rival._outcome.expected > best._outcome.expected + 1e-12 * abs(best._outcome.expected):
            best = rival
    return best


def _forced(project: Project, plan: Mapping[int, State]) -> dict[Node, int]:
    forced, state = {}, project.start
    for date, target in sorted(plan.items(), key=lambda step: step[0]):
        options = project._options[date][state] if date in range(len(project._options)) else []
        targets = [option.target for option in options]
        if target not in targets:
            raise ValuationError(f"No move from {state!r} to {target!r} is open at date {date}.")
        if target != state and targets.count(target) > 1:
            raise ValuationError(
                f"Several moves lead from {state!r} to {target!r} at date {date}, so a plan cannot"
                " tell them apart. Give each a state of its own."
            )
        forced[date, state], state = targets.index(target), target
    return forced


def _outline(project: Project) -> object:
    """All that a policy's rules take for granted."""
    graph = [
        {
            state: [(o.target, [flow.known is None for flow in o.flows]) for o in options]
            for state, options in listed.items()
        }
        for listed in project._options
    ]
    return project.paths.times.tolist(), list(project.paths.drivers), project.discount_rate, graph
