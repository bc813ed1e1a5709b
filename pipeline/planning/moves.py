"""The states of a plan, the moves between them, when each takes effect, and what it costs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

import rov
from pipeline.arrays import Bools, Floats, Ints
from pipeline.planning import jobs
from pipeline.planning.accounts import Account
from pipeline.planning.expected import Outlook
from pipeline.planning.futures import Futures
from pipeline.planning.ledger import Ledger
from pipeline.planning.measures import Arrangement, Evidence
from pipeline.planning.settings import PlanningStudy

SUBSIDY, CONTRACT = "battery-subsidy", "battery-contract"
# Each change of state costs this share of the costs at stake, so that rounding never decides.
_TIE = 1e-10


class Moves:
    """A state is what has been ordered, which serves after its lead time. No price is kept here.

    Attributes:
        jobs: For each package, and each that can follow it.
        package: Of each state, shape (state,), like `subsidy` and `contract`.
        by_year: Every open move's source and target, each of shape (move,). Staying comes first.
    """

    def __init__(self, evidence: Evidence, study: PlanningStudy, years: int) -> None:
        self.evidence, self.years = evidence, years
        packages, self.packages = evidence.packages, len(evidence.packages)
        self.jobs = {
            (one, other): jobs.jobs_between(packages[one], packages[other], evidence.sizes)
            for one, other in product(range(self.packages), repeat=2)
            if jobs.can_follow(packages[one], packages[other])
        }
        self.lead = {name: study.lead_years(name) for name in (*jobs.KINDS, SUBSIDY, CONTRACT)}
        self.arrangement, self.package = np.divmod(
            np.arange(len(evidence.arrangements) * self.packages), self.packages
        )
        self.subsidy, self.contract = np.array(evidence.arrangements, np.intp)[self.arrangement].T
        self._state = np.zeros((self.subsidy.max() + 1, 2, self.packages), np.int16)
        self._state[self.subsidy, self.contract, self.package] = np.arange(len(self.package))
        self._wait = np.full((self.packages,) * 2, years)
        for pair, work in self.jobs.items():
            self._wait[pair] = max((self.lead[job.remedy] for job in work), default=0)
        self.by_year = list(self._open_moves(study))

    def __len__(self) -> int:
        return len(self.package)

    @property
    def first(self) -> Ints:
        """The states that can be chosen today, beginning with doing nothing."""
        return self.by_year[0][1]

    def has(self, *remedies: str) -> Bools:
        """Whether each state has works of any of these remedies."""
        packages = self.evidence.packages
        return np.array([any(w.remedy in remedies for w in one) for one in packages])[self.package]

    def amount(self, remedy: str) -> Floats:
        """The kVA or metres of a remedy in each state."""
        ordered = (self.jobs[0, package] for package in range(self.packages))
        added = [sum(job.total for job in each if job.remedy == remedy) for each in ordered]
        return np.array(added, float)[self.package]

    def serving(self, ordered: Ints) -> Ints:
        """The state in service, from the state that has been ordered. Shapes are (..., year)."""
        subsidy = _delayed(self.subsidy[ordered], self.lead[SUBSIDY])
        contract = self.contract[ordered] & _delayed(self.contract[ordered], self.lead[CONTRACT])
        package = self.package[ordered].reshape(-1, self.years)
        served, before = np.zeros_like(package), _delayed(package, 1)
        ready = np.zeros(len(package), np.intp)
        for year in range(self.years):
            rows = np.flatnonzero(package[:, year] != before[:, year])
            pair = (before[rows, year], package[rows, year])
            for waited, via in enumerate(self._via):
                since = np.maximum(year + waited, ready[rows])[:, None]
                served[rows] = np.where(
                    np.arange(self.years) >= since, via[pair][:, None], served[rows]
                )
            ready[rows] = np.maximum(ready[rows], year + self._wait[pair])
        return self._state[subsidy, contract, served.reshape(ordered.shape)]

    def on_the_way(self, source: Ints, target: Ints) -> Iterator[Ints]:
        """The state in service in the year of each move, and in later ones until all serve."""
        for waited in range(max(len(self._via) - 1, self.lead[SUBSIDY], self.lead[CONTRACT], 1)):
            subsidy = self.subsidy[target if waited >= self.lead[SUBSIDY] else source]
            contract = self.contract[target] & (
                self.contract[source] | (waited >= self.lead[CONTRACT])
            )
            via = self._via[min(waited, len(self._via) - 1)]
            yield self._state[subsidy, contract, via[self.package[source], self.package[target]]]

    @cached_property
    def _via(self) -> Ints:
        """The fullest package on the way that is ready, shape (years waited, source, target)."""
        longest = max(self._wait[pair] for pair in self.jobs)
        via = np.zeros((longest + 1, self.packages, self.packages), np.intp)
        done = {
            pair: {work for job in each for work in job.works} for pair, each in self.jobs.items()
        }
        for (source, target), wanted in done.items():
            parts = [
                (len(done[source, part]), part)
                for part in range(self.packages)
                if (source, part) in done and done[source, part] <= wanted
            ]
            for waited in range(longest + 1):
                via[waited, source, target] = max(
                    p for p in parts if self._wait[source, p[1]] <= waited
                )[1]
        return via

    def _open_moves(self, study: PlanningStudy) -> Iterator[tuple[Ints, Ints]]:
        arrangements, reached = self.evidence.arrangements, np.arange(len(self)) == 0
        for year in range(self.years):
            of_packages = (year + self._wait < self.years) | np.eye(self.packages, dtype=bool)
            of_packages[0, list(() if year else self.evidence.not_today)] = False
            of_batteries = [
                [self._can_turn(a, b, year, study) for b in arrangements] for a in arrangements
            ]
            source, target = np.nonzero(np.kron(of_batteries, of_packages) & reached[:, None])
            order = np.lexsort((target != source, source))
            yield source[order], target[order]
            reached[target] = True

    def _can_turn(
        self, old: Arrangement, new: Arrangement, year: int, study: PlanningStudy
    ) -> bool:
        if new.contract > old.contract and year + self.lead[CONTRACT] >= self.years:
            return False
        if new.subsidy == old.subsidy:
            return True
        if new.subsidy < old.subsidy or year + self.lead[SUBSIDY] >= self.years:
            return False
        if not self.evidence.by_cohort:
            return True
        window = study.valuation.invest_years
        return new.subsidy == year + 1 and (
            0 < old.subsidy <= window if year >= window else not old.subsidy
        )


def paid_for(study: PlanningStudy, futures: Futures) -> Floats:
    """The batteries that a subsidy pays for, for each that it adds, shape (path, year).

    It cannot be kept from the homes that would have bought one that year anyway.
    """
    if futures.battery_share is None:
        return np.ones_like(futures.demand)
    share = futures.battery_share
    anyway = np.diff(share, append=share[:, -1:])
    return 1 + anyway / study.remedies.battery_subsidy.share_of_homes


def _delayed(values: Ints, years: int) -> Ints:
    late = np.zeros_like(values)
    late[..., years:] = values[..., : max(values.shape[-1] - years, 0)]
    return late


@dataclass(frozen=True, eq=False)
class Costs:
    """One account's present costs on some paths.

    Attributes:
        running: Of a year in each state, shape (state, path, year).
        works: Of ordering one package after another, shape (year, package, package).
        subsidy: Of each arrangement's batteries, were they all ordered in a year, shape
            (arrangement, path, year).
    """

    moves: Moves
    running: Floats
    works: Floats
    subsidy: Floats

    @classmethod
    def of(cls, moves: Moves, study: PlanningStudy, outlook: Outlook, account: Account) -> "Costs":
        """From the fitted measures."""
        futures = outlook.futures
        years = range(1, moves.years + 1)
        rate = study.valuation.discount_rate
        running = outlook.total(account.prices)
        if account.battery_prices:
            running += outlook.total(account.battery_prices) * futures.battery_price
        running *= np.exp(-rate * np.arange(moves.years))

        def net_cost(remedy: str, price: Floats | float, drift: float = 0.0) -> Floats:
            ledger, life = Ledger(moves.years, rate, moves.lead[remedy]), study.life_years(remedy)
            return np.array([ledger.net_cost(price, year, life, drift) for year in years])

        works = np.zeros((moves.years, moves.packages, moves.packages))
        by_year = dict[str, Floats]()
        for (source, target), each in moves.jobs.items():
            for job in each if account.works else ():
                if job.remedy not in by_year:
                    by_year[job.remedy] = net_cost(job.remedy, account.works)
                works[:, source, target] += jobs.cost(job, study) * by_year[job.remedy]
        subsidy = np.zeros((len(moves.evidence.arrangements), *futures.demand.shape))
        if account.subsidy and moves.subsidy.any():
            kwh = outlook.at("added_kwh", np.arange(0, len(moves), moves.packages)[:, None, None])
            subsidy = (
                account.subsidy
                * paid_for(study, futures)
                * kwh
                * net_cost(SUBSIDY, futures.battery_price, futures.price_drift).T
            )
        return cls(moves, running, works, subsidy)

    def mean(self) -> "Costs":
        """The same as one path, which is all that a plan with fixed years needs."""
        running, subsidy = (one.mean(axis=1, keepdims=True) for one in (self.running, self.subsidy))
        return Costs(self.moves, running, self.works, subsidy)

    def switches(self, year: int, is_open: Bools | None = None) -> rov.Switches:
        """A year's moves. A state counts as serving at once, so a move pays for its lead time.

        Args:
            is_open: Whether each state may be moved to.
        """
        moves = self.moves
        source, target = moves.by_year[year]
        if is_open is not None:
            kept = is_open[target] & is_open[source]
            source, target = source[kept], target[kept]
        now, *waiting = moves.on_the_way(source, target)
        tie = self._tie * (source != target) * (1 + np.abs(target - source) / len(moves))
        known = self._by_year[year][now]
        known += (self.works[year, moves.package[source], moves.package[target]] + tie)[:, None]
        bought = np.flatnonzero(moves.subsidy[source] != moves.subsidy[target])
        if not (waiting or len(bought)):
            return rov.Switches(source, target, known)
        later = np.zeros_like(known)
        old, new = moves.arrangement[source[bought]], moves.arrangement[target[bought]]
        later[bought] = self.subsidy[new, :, year] - self.subsidy[old, :, year]
        for served, running in zip(waiting, self._by_year[year + 1 :], strict=False):
            later += running[served] - running[target]
        return rov.Switches(source, target, known, later)

    def paid(self, ordered: Ints, serving: Ints) -> Floats:
        """The whole cost of plans of shape (plan, path, year), as (plan, path)."""
        moves, before = self.moves, _delayed(ordered, 1)
        path, year = np.arange(ordered.shape[1])[:, None], np.arange(moves.years)
        total = self.running[serving, path, year]
        total += self.works[year, moves.package[before], moves.package[ordered]]
        if self.subsidy.any():
            new, old = (
                self.subsidy[moves.arrangement[one], path, year] for one in (ordered, before)
            )
            total += (new - old) * (moves.subsidy[ordered] != moves.subsidy[before])
        return total.sum(axis=-1)

    @cached_property
    def _by_year(self) -> Floats:
        return np.ascontiguousarray(np.moveaxis(self.running, -1, 0))

    @cached_property
    def _tie(self) -> float:
        return _TIE * max(float(np.abs(self.running[0]).sum(axis=1).mean()), 1.0)
