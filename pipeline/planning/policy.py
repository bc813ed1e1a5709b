"""Find the policies of least cost on `rov`, and score them on draws that they never saw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

import rov
from pipeline.arrays import Bools, Floats, Ints
from pipeline.planning import jobs
from pipeline.planning.accounts import Account, account
from pipeline.planning.expected import Expected, Outlook
from pipeline.planning.futures import Futures
from pipeline.planning.measures import MEASURES, Evidence
from pipeline.planning.moves import Costs, Moves
from pipeline.planning.settings import PlanningStudy

_FOLDS = 4
_MOST_PATHS_TO_LEARN_FROM = 1200
# A year in breach of a binding limit counts as this many times the price of the dearest works.
_PENALTY, _LEAST_PENALTY = 10, 1e5
# Where the cost of waiting may bend, as quantiles of how hard each path's year is.
_BENDS = {"peak_kva": (0.2, 0.4, 0.6, 0.8, 0.93), "export_kw": (0.5,)}


class Scores(NamedTuple):
    """Some plans' costs on each path. Shapes are (plan, path).

    Attributes:
        fitted: What the fitted measures predict.
        scored: That, corrected by the power flows of the path's cases. Each case counts for the
            years that it stands for, so a draw's mean is fair but one path's is not.
        own: With each case counted once, and the mean of `scored`. It shows the spread.
    """

    fitted: Floats
    scored: Floats
    own: Floats


@dataclass(frozen=True, eq=False)
class _Fold:
    """Some draws, and the measures as fitted on all the others."""

    paths: slice
    cases: Ints
    outlook: Outlook
    taught: Ints


@dataclass(frozen=True, eq=False)
class Planner:
    """A study's evidence, ready to plan on."""

    study: PlanningStudy
    evidence: Evidence
    futures: Futures

    @cached_property
    def moves(self) -> Moves:
        """The states, and the moves between them."""
        return Moves(self.evidence, self.study, self.futures.years)

    @cached_property
    def outlook(self) -> Outlook:
        """The measures as fitted on every case, on every path."""
        return Expected.fit(self.evidence, self.futures).on(self.futures)

    @cached_property
    def today(self) -> Outlook:
        """The same on one path, since all begin alike."""
        return self.outlook.expected.on(self.futures.only(slice(1)))

    def aim(self, study: PlanningStudy | None = None) -> Account:
        """What is minimised: one party's costs, and a penalty for passing a binding limit."""
        study = study or self.study
        breaches = {f"{limit}_breach": self._penalty for limit in study.decision.binding}
        return account(study, study.decision.minimise) + Account(breaches)

    def mean_costs(self, costs: Account) -> Costs:
        """For `fixed_plans`."""
        typical = self.outlook.expected.on(self.futures.only(slice(_MOST_PATHS_TO_LEARN_FROM)))
        return Costs.of(self.moves, self.study, typical, costs).mean()

    def policies(self, aims: Sequence[tuple[Account, Bools | None]]) -> list[Ints]:
        """For each account and its open states, the best policy after each of today's choices.

        Returns:
            For each, the states ordered, shape (choice, path, year). A choice that is not open is
            followed by nothing.
        """
        found: list[list[Ints]] = [[] for _ in aims]
        for fold in self._folds:
            rows = np.append(fold.taught, np.arange(len(self.futures))[fold.paths])
            outlook = fold.outlook.expected.on(self.futures.only(rows))
            for ordered, (aim, is_open) in zip(found, aims, strict=True):
                costs = Costs.of(self.moves, self.study, outlook, aim)
                best = best_policy(costs, outlook, len(fold.taught), is_open)
                first = (
                    self.moves.first
                    if is_open is None
                    else self.moves.first * is_open[self.moves.first]
                )
                ordered.append(best.follow(first)[:, len(fold.taught) :])
        return [np.concatenate(ordered, axis=1) for ordered in found]

    def score(self, ordered: Ints, *accounts: Account) -> list[Scores]:
        """What plans of shape (plan, path, year) cost each account, by each fold's own flows."""
        evidence = self.evidence
        ordered = np.broadcast_to(ordered, (len(ordered), *self.futures.demand.shape))
        found = np.zeros((len(accounts), 3, *ordered.shape[:2]))
        for fold in self._folds:
            own = ordered[:, fold.paths]
            serving = self.moves.serving(own)
            path, year = evidence.path[fold.cases] - fold.paths.start, evidence.year[fold.cases]
            states = serving[:, path, year]
            for (fitted, scored, once), costs in zip(found, accounts, strict=True):
                fitted[:, fold.paths] = Costs.of(self.moves, self.study, fold.outlook, costs).paid(
                    own, serving
                )
                surprise = self._surprises(fold, costs)[states, np.arange(len(path))]
                for total, weight in ((scored, evidence.weight[fold.cases]), (once, 1)):
                    np.add.at(total.T, evidence.path[fold.cases], (weight * surprise).T)
        return [
            Scores(
                fitted, fitted + scored, fitted + once + (scored - once).mean(axis=1, keepdims=True)
            )
            for fitted, scored, once in found
        ]

    def _surprises(self, fold: _Fold, costs: Account) -> Floats:
        """The present cost of a fold's cases beyond what was fitted, shape (state, case)."""
        evidence, total = self.evidence, np.zeros((len(self.moves), len(fold.cases)))
        path, year = evidence.path[fold.cases], evidence.year[fold.cases]
        for prices, unit in (
            (costs.prices, 1),
            (costs.battery_prices, self.futures.battery_price[path, year]),
        ):
            # What is contracted is settled beforehand, so no year's weather corrects it.
            known = {
                k: v
                for k, v in prices.items()
                if v and k in evidence.measures and not MEASURES[k].one_in_ten
            }
            if known:
                real = sum(
                    price * values[:, fold.cases][row.ravel()].astype(float)
                    for (values, row), price in (
                        (evidence.measures[k], v) for k, v in known.items()
                    )
                )
                total += unit * (real - fold.outlook.total(known)[:, path - fold.paths.start, year])
        return total * np.exp(-self.study.valuation.discount_rate * year)

    @cached_property
    def _folds(self) -> list[_Fold]:
        folds, count = [], len(self.futures)
        for first, last in self._fold_edges():
            is_own = (self.evidence.path >= first) & (self.evidence.path < last)
            expected = Expected.fit(self.evidence, self.futures, ~is_own)
            others = np.r_[last:count, :first][:_MOST_PATHS_TO_LEARN_FROM]
            own = slice(first, last)
            folds.append(
                _Fold(own, np.flatnonzero(is_own), expected.on(self.futures.only(own)), others)
            )
        return folds

    def _fold_edges(self) -> Iterator[tuple[int, int]]:
        count, size = len(self.futures), self.futures.paths_a_draw
        draws = -(-count // size)
        folds = min(_FOLDS, draws)
        return pairwise(min(draws * fold // folds * size, count) for fold in range(folds + 1))

    @cached_property
    def _penalty(self) -> float:
        prices = [jobs.outlay(each, self.study) for each in self.moves.jobs.values()]
        return max(_PENALTY * max(prices), _LEAST_PENALTY)


def best_policy(
    costs: Costs, outlook: Outlook, taught: int, is_open: Bools | None = None
) -> rov.Switching:
    """The policy that is best on the first so many of the paths."""
    futures = outlook.futures
    lines = {gauge: outlook.hardness(gauge) for gauge in _BENDS if gauge in outlook.expected.scales}

    def known(year: int) -> list[Floats]:
        facts = [values[:, year] for values in futures.drivers.values()]
        for gauge, line in lines.items():
            bends = np.quantile(line[:taught, year], _BENDS[gauge])
            facts += list(np.maximum(line[:, year] - bends[:, None], 0))
        # With few paths to learn from, the hardness of the year is all that they can show.
        return facts if taught > 10 * (len(facts) + 1) else [lines["peak_kva"][:, year]]

    switches = partial(costs.switches, is_open=is_open)
    return rov.solve_switching(
        futures.years, switches, np.zeros(len(costs.moves)), known, slice(taught)
    )


def fixed_plans(
    mean: Costs, is_open: Bools | None = None, must_end: Bools | None = None
) -> tuple[Ints, Floats]:
    """The best plan with fixed years after each of today's choices, and its fitted cost.

    Args:
        is_open: The states that may be held in each year, shape (year, state) or (state,).
        must_end: The states that it may end in.

    Returns:
        Shapes (choice, 1, year) and (choice,). A plan that cannot be followed costs infinity.
    """
    moves = mean.moves
    allowed = np.broadcast_to(True if is_open is None else is_open, (moves.years, len(moves)))

    def switches(year: int) -> rov.Switches:
        found = mean.switches(year)
        found.known[~allowed[year, found.target]] = np.inf
        return found

    final = np.zeros(len(moves)) if must_end is None else np.where(must_end, 0, np.inf)
    best = rov.solve_switching(moves.years, switches, final)
    return best.follow(moves.first), best.first[:, 0]
