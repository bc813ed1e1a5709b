"""Which transformers and how much line a planner would replace, knowing only the year's drivers."""

import math
from dataclasses import dataclass

import numpy as np

import rov
from pipeline.arrays import Floats
from pipeline.studies.incentive.futures import BASIS, Futures
from pipeline.studies.incentive.ledger import Ledger
from pipeline.studies.incentive.loading import Loading
from pipeline.studies.incentive.settings import Costs, Decision


@dataclass(frozen=True)
class Wires:
    """What has been built on each path.

    Attributes:
        added_kva: Above the original rating, shape (path, transformer).
        replaced_m: Shape (path,). The most loaded line is replaced first.
    """

    added_kva: Floats
    replaced_m: Floats

    def after(self, order: "Wires") -> "Wires":
        """With an order filled. A transformer is replaced once; more line can always follow."""
        added_kva = self.added_kva + order.added_kva * (self.added_kva == 0)
        return Wires(added_kva, np.maximum(self.replaced_m, order.replaced_m))


class Planner:
    """Orders standard sizes by their forecast savings, and prices what is built and overloaded.

    Every forecast for a path is fitted on other draws, so its own future never sizes its wires.
    Year 1 is the same on all paths, which therefore share one forecast and one order.
    """

    def __init__(
        self, futures: Futures, loading: Loading, costs: Costs, decision: Decision, ledger: Ledger
    ) -> None:
        self._futures, self._loading, self._costs = futures, loading, costs
        self._decision, self._ledger = decision, ledger
        self._orders: dict[tuple[int, int], tuple[Wires, Wires]] = {}
        self._excess: dict[tuple[int, int], Floats] = {}
        worst_kva = np.nanmax(loading.transformer_kva, axis=(0, 1, 2))
        self._steps_kva = _transformer_steps(loading.rating_kva.astype(float), worst_kva, decision)
        self._lengths_m = _line_lengths(float(np.nanmax(loading.overloaded_length_m)), decision)
        paths = len(futures.demand)
        self.nothing = Wires(np.zeros((paths, len(loading.rating_kva))), np.zeros(paths))

    def price(self, wires: Wires) -> Floats:
        """The price of all that has been built, shape (path,)."""
        price = self._costs.transformer_per_kw * wires.added_kva.sum(axis=1)
        if self._decision.transformer_fixed_cost:
            price += self._decision.transformer_fixed_cost * (wires.added_kva > 0).sum(axis=1)
        return price + self._costs.line_per_m * wires.replaced_m

    def overload_cost(self, wires: Wires, year: int, cohort: int) -> Floats:
        """The present cost of one year's overload, shape (path,)."""
        over_kw = np.maximum(self._excess_kva(year, cohort) - wires.added_kva, 0).sum(axis=1)
        length_m = self._loading.overloaded_length_m[:, year - 1, cohort]
        over_m = np.maximum(length_m - wires.replaced_m, 0)
        cost = self._costs.overload_per_kw_year * over_kw
        return (cost + self._costs.line_overload_per_m_year * over_m) * self._ledger.discount(year)

    def order(self, year: int, cohort: int, *, first: bool) -> Wires:
        """What is due in a year, with a cohort of batteries in place.

        A `first` order is never empty if there is a transformer: where nothing is due, it holds
        the most loaded one. That makes reinforcing in a given year a definite act.
        """
        if (year, cohort) not in self._orders:
            self._orders[year, cohort] = self._plan(year, cohort)
        return self._orders[year, cohort][first]

    def _excess_kva(self, year: int, cohort: int) -> Floats:
        if (year, cohort) not in self._excess:
            peak_kva = self._loading.transformer_kva[:, year - 1, cohort]
            self._excess[year, cohort] = peak_kva.astype(float) - self._loading.rating_kva
        return self._excess[year, cohort]

    def _plan(self, year: int, cohort: int) -> tuple[Wires, Wires]:
        costs, ledger, steps_kva = self._costs, self._ledger, self._steps_kva
        known = [self._futures.demand[:, year - 1], self._futures.pv_share[:, year - 1]]
        known += [share[:, year - 1] for share in self._futures.appliances.values()]
        if 0 < cohort < year:
            known.append(self._futures.pv_share[:, cohort - 1])
        served = range(year + ledger.delay_years, ledger.years + 1)
        life = self._decision.wire_life_years
        net_cost = ledger.net_cost(1.0, year, life)
        first_year_cost = ledger.first_year_cost(year, life)

        def forecast(outcomes: Floats) -> Floats:
            if year == 1:
                return np.broadcast_to(outcomes.mean(axis=0), outcomes.shape)
            return rov.forecast(known, outcomes, basis=BASIS, group_size=self._futures.paths_a_draw)

        def gains(need: list[Floats], sizes: Floats, fine: float, price: Floats) -> Floats:
            """Of each size, forecast: in its first year of service, and up to the horizon."""
            first, *later = (
                fine * ledger.discount(when) * np.minimum(np.maximum(amount, 0)[..., None], sizes)
                for when, amount in zip(served, need, strict=True)
            )
            saved = np.stack([first, sum(later, first)], axis=1)
            saved = forecast(saved).swapaxes(0, 1)
            return np.stack([saved[0] - first_year_cost * price, saved[1] - net_cost * price])

        lengths_m = self._lengths_m
        need_m = [self._loading.overloaded_length_m[:, y - 1, cohort].astype(float) for y in served]
        line = gains(
            need_m, lengths_m, costs.line_overload_per_m_year, costs.line_per_m * lengths_m
        )
        # Line can be added later, so buy no more than pays both at once and over the years left.
        replaced_m = lengths_m[_least_best(line).min(axis=0)]
        if not len(steps_kva):
            return (Wires(self.nothing.added_kva, replaced_m),) * 2

        excess_kva = [self._excess_kva(when, cohort) for when in served]
        price = costs.transformer_per_kw * steps_kva + self._decision.transformer_fixed_cost
        gain = gains(excess_kva, steps_kva, costs.overload_per_kw_year, price)
        best = _least_best(gain[1])
        best_kva = steps_kva[np.arange(len(steps_kva)), best]
        is_due = np.take_along_axis(gain, best[None, ..., None], axis=-1)[..., 0].min(axis=0) > 0

        load = forecast(excess_kva[0] / self._loading.rating_kva)
        idle = np.flatnonzero(~is_due.any(axis=1) & (replaced_m == 0))
        is_first = is_due.copy()
        is_first[idle, load[idle].argmax(axis=1)] = True
        return Wires(best_kva * is_due, replaced_m), Wires(best_kva * is_first, replaced_m)


def _least_best(gain: Floats) -> np.ndarray:
    """The smallest size whose gain is the best, to within rounding, along the last axis."""
    best = gain.max(axis=-1, keepdims=True)
    return (gain >= best - 1e-9 * np.abs(best)).argmax(axis=-1)


def _transformer_steps(rating_kva: Floats, worst_kva: Floats, decision: Decision) -> Floats:
    """The capacity that each larger standard size adds, shape (transformer, size).

    Sizes beyond the first that covers the worst peak save no more, and rows are padded with it.
    """
    sizes = np.unique(decision.transformer_sizes_kva)
    units = math.ceil(np.max([*rating_kva, *worst_kva, 0]) / sizes[-1]) + 1
    sizes = np.append(sizes, sizes[-1] * np.arange(2, units + 1))
    least = np.searchsorted(sizes, rating_kva * (1 + 1e-6), side="right")
    most = np.maximum(np.searchsorted(sizes, worst_kva), least)
    offered = least[:, None] + np.arange((most - least).max(initial=0) + 1)
    return sizes[np.minimum(offered, most[:, None])] - rating_kva[:, None]


def _line_lengths(worst_m: float, decision: Decision) -> Floats:
    """Whole steps from none to the worst length: every one at first, then about 2% apart."""
    steps = [0]
    while steps[-1] * decision.line_step_m < worst_m:
        steps.append(steps[-1] + 1 + steps[-1] // 50)
    return decision.line_step_m * np.array(steps, dtype=float)
