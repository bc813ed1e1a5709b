"""Each measure's expected value in each state, as a function of the drivers.

A straight line in the drivers says how hard a year is. Cases are sorted by it into bins, and a
measure is the mean of each bin, held never to fall as years get harder. That suits measures which
are zero until a limit is reached and then rise a thousandfold, as no polynomial does.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import isotonic_regression

from pipeline.arrays import Bools, Floats, Ints
from pipeline.planning.futures import Futures
from pipeline.planning.measures import MEASURES, Evidence

_MOST_BINS, _CASES_A_BIN = 32, 16
_RIDGE = 1e-6
# Beyond the hardest cases, a measure goes on at its slope over this many of the last bins.
_SLOPE_BINS = 4


@dataclass(frozen=True, eq=False)
class _Scale:
    """How hard a year is, in one arrangement.

    Attributes:
        order: The cases that it was fitted on, from the easiest.
        chance: Of each of those.
        starts: Each bin's first among them.
        knots: Each bin's mean hardness, and then a point far beyond.
    """

    cohort: int
    intercept: float
    slopes: Floats
    order: Ints
    chance: Floats
    starts: Ints
    knots: Floats


@dataclass(frozen=True, eq=False)
class Expected:
    """The fitted measures.

    Attributes:
        scales: By the measure that tells how hard a year is, for each arrangement.
        tables: By measure, at the knots of its scale. Shape (arrangement, package, knot).
    """

    scales: Mapping[str, list[_Scale]]
    tables: Mapping[str, Floats]

    @classmethod
    def fit(cls, evidence: Evidence, futures: Futures, used: Bools | bool = True) -> "Expected":
        """Fit on some of the cases, whose paths are those of `futures`."""
        scales: dict[str, list[_Scale]] = {}
        tables = {}
        for name, sampled in evidence.measures.items():
            gauge = MEASURES[name].rises_with or name
            if gauge not in scales:
                scales[gauge] = _fit_scales(evidence, futures, gauge, used)
            width = max(len(scale.knots) for scale in scales[gauge]) + 1
            tables[name] = np.array(
                [
                    _table(sampled.values, rows, scale, width, MEASURES[name].one_in_ten)
                    for rows, scale in zip(sampled.row, scales[gauge], strict=True)
                ]
            )
        return cls(scales, tables)

    def on(self, futures: Futures) -> "Outlook":
        """The same, on some paths."""
        return Outlook(self, futures)


@dataclass(frozen=True, eq=False)
class Outlook:
    """The fitted measures on some paths."""

    expected: Expected
    futures: Futures
    _places: dict[str, tuple[Ints, Floats]] = field(default_factory=dict)

    def hardness(self, gauge: str) -> Floats:
        """The straight line for a measure, with nothing done, shape (path, year)."""
        return _line(self.expected.scales[gauge][0], self.futures)

    def total(self, weights: Mapping[str, float]) -> Floats:
        """A weighted sum of measures in every state, shape (state, path, year)."""
        tables, combined = self.expected.tables, dict[str, Floats]()
        for name in (name for name, weight in weights.items() if weight and name in tables):
            gauge = MEASURES[name].rises_with or name
            combined[gauge] = combined.get(gauge, 0) + weights[name] * tables[name]
        arrangements, packages, _ = next(iter(tables.values())).shape
        total = np.zeros((arrangements, packages, *self.futures.demand.shape))
        for gauge, table in combined.items():
            for own, summed, knot, share in zip(table, total, *self._place(gauge), strict=True):
                if own.any():
                    summed += own[:, knot] + share * np.diff(own)[:, knot]
        return total.reshape(-1, *total.shape[2:])

    def at(self, name: str, states: Ints | int) -> Floats:
        """A measure in one state for each path and year. Shapes broadcast with (path, year)."""
        shape = np.broadcast_shapes(np.shape(states), self.futures.demand.shape)
        if name not in self.expected.tables:
            return np.zeros(shape)
        table = self.expected.tables[name]
        arrangement, package = np.divmod(np.broadcast_to(states, shape), table.shape[1])
        where = (arrangement, *np.indices(shape[-2:], sparse=True))
        knots, shares = self._place(MEASURES[name].rises_with or name)
        knot, share = knots[where], shares[where]
        low, high = table[arrangement, package, knot], table[arrangement, package, knot + 1]
        return low + share * (high - low)

    def _place(self, gauge: str) -> tuple[Ints, Floats]:
        """The knot below and the share of the way to the next, each (arrangement, path, year)."""
        if gauge not in self._places:
            scales = self.expected.scales[gauge]
            found = {
                id(one): np.interp(_line(one, self.futures), one.knots, np.arange(len(one.knots)))
                for one in {id(one): one for one in scales}.values()
            }
            place = np.array([found[id(one)] for one in scales])
            self._places[gauge] = place.astype(np.intp), place % 1
        return self._places[gauge]


def _drivers(futures: Futures, cohort: int) -> list[Floats]:
    """Those that the flows depend on, and the PV share that a cohort of batteries covered."""
    covered = [np.broadcast_to(futures.pv_share[:, cohort - 1, None], futures.demand.shape)]
    return [*futures.physical.values(), *covered * bool(cohort)]


def _line(scale: _Scale, futures: Futures) -> Floats:
    terms = zip(scale.slopes, _drivers(futures, scale.cohort), strict=True)
    return sum(
        (slope * values for slope, values in terms), np.full(futures.demand.shape, scale.intercept)
    )


def _fit_scales(
    evidence: Evidence, futures: Futures, gauge: str, used: Bools | bool
) -> list[_Scale]:
    values, row = evidence.measures[gauge]
    scales: list[_Scale] = []
    for arrangement, own in zip(evidence.arrangements, values[row[:, 0]], strict=True):
        if scales and np.array_equal(own, values[row[len(scales) - 1, 0]]):
            scales.append(scales[-1])
            continue
        cohort = arrangement.subsidy * evidence.by_cohort
        cases = np.flatnonzero(used & ~np.isnan(own))
        where = (evidence.path[cases], evidence.year[cases])
        known = np.array([driver[where] for driver in _drivers(futures, cohort)])
        chance = evidence.weight[cases] / evidence.weight[cases].sum()
        mean, spread = known @ chance, known.std(axis=1)
        spread[spread < 1e-9] = np.inf
        scaled = (known - mean[:, None]) / spread[:, None]
        gram, level = scaled * chance @ scaled.T, float(own[cases] @ chance)
        moments = scaled @ (chance * (own[cases] - level))
        slopes = np.linalg.solve(gram + _RIDGE * np.eye(len(known)), moments) / spread
        hardness = level + (slopes[:, None] * (known - mean[:, None])).sum(axis=0)
        order = np.argsort(hardness, kind="stable")
        hardness, chance = hardness[order], chance[order]
        starts = _bins(hardness)
        knots = np.add.reduceat(chance * hardness, starts) / np.add.reduceat(chance, starts)
        knots = np.append(knots, knots[-1] + max(np.ptp(knots), 1e-9 * abs(knots[-1]), 1e-12))
        intercept = float(level - slopes @ mean)
        scales.append(_Scale(cohort, intercept, slopes, cases[order], chance, starts, knots))
    return scales


def _bins(hardness: Floats) -> Ints:
    """Where each bin starts. Many cases that are equally hard, as today's are, make their own."""
    size = max(-(-len(hardness) // _MOST_BINS), min(_CASES_A_BIN, len(hardness) // _CASES_A_BIN), 1)
    runs = np.flatnonzero(np.diff(hardness, prepend=-np.inf) > 1e-9 * np.abs(hardness).max())
    large = np.flatnonzero(np.diff(runs, append=len(hardness)) >= size)
    evenly = runs[np.searchsorted(runs, range(0, len(hardness) - size // 2, size), "right") - 1]
    return np.unique([*evenly, *runs[large], *runs[large[large + 1 < len(runs)] + 1]])


def _table(values: np.ndarray, rows: Ints, scale: _Scale, width: int, one_in_ten: bool) -> Floats:
    """Shape (package, knot), with the last knot repeated up to a width."""
    distinct, of_package = np.unique(rows, return_inverse=True)
    ranked, starts, knots = values[distinct][:, scale.order], scale.starts, scale.knots
    chances = np.add.reduceat(scale.chance, starts)
    table = np.add.reduceat(ranked * scale.chance, starts, axis=1) / chances
    for at, own in enumerate(
        np.split(np.arange(len(scale.order)), starts[1:]) if one_in_ten else ()
    ):
        if table[:, at].any():
            order = np.argsort(ranked[:, own], axis=1)
            is_past = np.cumsum(scale.chance[own][order], axis=1) >= 0.9 * chances[at]
            tenth = np.take_along_axis(ranked[:, own], order, 1)[
                range(len(order)), is_past.argmax(1)
            ]
            table[:, at] = np.maximum(table[:, at], tenth)
    for row in np.flatnonzero((np.diff(table) < 0).any(axis=1)):
        table[row] = isotonic_regression(table[row], weights=chances).x
    back = max(len(starts) - _SLOPE_BINS, 0)
    slope = (table[:, -1] - table[:, back]) / max(knots[-2] - knots[back], 1e-12)
    beyond = (table[:, -1] + slope * (knots[-1] - knots[-2]))[:, None]
    return np.hstack([table, beyond.repeat(width - len(starts), axis=1)])[of_package]
