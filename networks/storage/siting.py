"""Site and size one shared battery for the least losses, and then several of that total size."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from networks.arrays import Floats, Ints
from networks.assessment.limits import Limits
from networks.errors import FeederError
from networks.model.flow import Power
from networks.storage.band import Band, voltage_band
from networks.storage.battery import Cycle
from networks.storage.bounds import Bound, free_bound, is_listable, priced_bound, shortlist
from networks.storage.model import BranchFlow
from networks.storage.schedules import Schedules, best_schedules

_PROVED = 1e-6
# Sites closer than this share of the largest resistance, as across a switch, count as one.
_SAME_SITE = 1e-6
_MOST_SINGLE_TRIES = 40
_SCREENED_DAYS = 8


class BandError(FeederError):
    """No battery can hold the voltage band."""


@dataclass(frozen=True, eq=False)
class Design:
    """Where batteries stand and how they run, with yearly losses in the linear model.

    Attributes:
        buses: Shape (unit,).
        size_kwh: Shape (unit,).
        battery_kw: Positive when charging, shape (unit, step).
        least_loss_kwh: No design with as many units, at the model's sites, loses less.
        tried: The choices of sites for which the whole programme was solved.
        is_exhaustive: Every other choice was bounded, and not only those met in a search.
    """

    buses: Ints
    size_kwh: Floats
    battery_kw: Floats
    loss_kwh: float
    least_loss_kwh: float
    tried: int
    is_exhaustive: bool

    @property
    def gap(self) -> float:
        """The most that other sites could take off the losses, as a share of them."""
        return max(1 - self.least_loss_kwh / self.loss_kwh, 0.0) if self.loss_kwh > 0 else 0.0


def site_batteries(
    model: BranchFlow,
    power: Power,
    limits: Limits,
    most_units: int = 7,
    capacity_kwh: float | None = None,
    duration_hours: float = 2.0,
    tries: int = 4,
) -> list[Design]:
    """A design for each number of units from none to `most_units`, or to the number of sites.

    Each design has the sites, sizes and schedules of least losses, as in chapter 6 of Ma's thesis
    (2021).

    Args:
        model: From `linearise`.
        power: The homes' kW, over whole days.
        limits: Its voltage band and weekly share bind the batteries.
        capacity_kwh: The most that the sizes may add up to; by default, the size at which one
            battery's losses are least.
        duration_hours: A battery's size over its largest power.
        tries: The most choices of sites to solve in full, for each number of units above one.

    Raises:
        BandError: If one battery cannot hold the band from any site.
    """
    powers, kept = model.powers(power), _distinct(model.resistance)
    if not len(kept):
        raise FeederError(
            f"There is no resistance between the source of {model.feeder.name} and any site, so "
            "a battery would change no losses. Choose sites further from the source."
        )
    cycle = Cycle(power.step_hours, duration_hours)
    problem = _Problem(
        model.slope(powers)[kept],
        model.resistance[np.ix_(kept, kept)],
        voltage_band(model.voltage_v(powers), model.drop_v[:, kept], limits, cycle.step_hours),
        np.inf if capacity_kwh is None else capacity_kwh,
        cycle,
        float(model.loss_kw(powers).sum()),
    )
    idle_kwh = problem.idle_cost * cycle.step_hours
    designs = [Design(kept[:0], np.empty(0), problem.slope[:0], idle_kwh, idle_kwh, 0, True)]
    free = free_bound(problem.slope, problem.resistance, cycle)
    ranked: Ints = np.empty((1, 0), np.intp)
    fewer = None
    for units in range(1, min(most_units, len(kept)) + 1):
        search = _Search(problem, free, shortlist(free, units, ranked))
        best = search.several(fewer, tries) if fewer else search.single()
        if best is None:
            raise BandError(_refusal(problem, limits))
        size_kwh = cycle.size_kwh(best.solved.kw)
        designs.append(
            Design(
                model.buses[kept[best.sites]],
                size_kwh,
                best.solved.kw,
                idle_kwh + best.solved.cost * cycle.step_hours,
                idle_kwh + min(search.least_cost(), best.solved.cost) * cycle.step_hours,
                search.tried,
                is_listable(len(kept), units),
            )
        )
        if problem.capacity_kwh == np.inf:
            problem = replace(problem, capacity_kwh=float(size_kwh.sum()))
        fewer, ranked = best, search.designs[np.argsort(search.floor)]
    return designs


@dataclass(frozen=True, eq=False)
class _Problem:
    slope: Floats
    resistance: Floats
    band: Band
    capacity_kwh: float
    cycle: Cycle
    idle_cost: float


@dataclass(frozen=True, eq=False)
class _Choice:
    sites: Ints
    solved: Schedules


class _Search:
    """Solves designs with one number of units, and tightens the others' bounds as it goes."""

    def __init__(self, problem: _Problem, free: Bound, designs: Ints) -> None:
        self.problem, self.designs, self.bounds = problem, designs, [free]
        self.floor = free.cost(designs)
        self.is_settled = np.zeros(len(designs), np.bool_)
        self.best: _Choice | None = None
        self.seen: set[bytes] = set()
        self.tried = 0

    def single(self) -> _Choice | None:
        """Take sites in the order of their bounds, passing over any that cannot hold the band."""
        band, cycle = self.problem.band, self.problem.cycle
        margins = np.array([band.level.min(axis=0) - band.low, band.high - band.level.max(axis=0)])
        days = np.unique(np.argsort(cycle.by_day(margins).min(axis=2))[:, :_SCREENED_DAYS])
        hardest = band.at(cycle.by_day(np.arange(len(band.low)))[days].ravel())
        while self.tried < _MOST_SINGLE_TRIES and (index := self._most_hopeful()) is not None:
            if self._can_hold(hardest, index) and self._can_hold(band, index):
                self._try(self.designs[index])
            else:
                self.floor[index] = np.inf
            self.is_settled[index] = True
        if self.tried and self.best is None:
            raise RuntimeError("PIQP found no schedule within the band, although there is one.")
        return self.best

    def several(self, fewer: _Choice, tries: int) -> _Choice:
        """Take turns between moving the best design's units and the most hopeful bound."""
        sites = next(self._moves(fewer, splits=True))
        # The new unit may be empty, so more units never do worse.
        kw = np.zeros((len(sites), fewer.solved.kw.shape[1]))
        kw[np.isin(sites, fewer.sites)] = fewer.solved.kw
        self.best = _Choice(sites, replace(fewer.solved, kw=kw))
        self._try(sites)
        while self.tried < tries and (index := self._most_hopeful()) is not None:
            moves = () if self.tried % 2 else self._moves(self.best, splits=False)
            self._try(next((m for m in moves if m.tobytes() not in self.seen), self.designs[index]))
        return self.best

    def least_cost(self) -> float:
        """A bound for all designs with this number of units."""
        units = self.designs.shape[1]
        if is_listable(len(self.problem.slope), units):
            return float(self.floor.min())
        return max(bound.least_cost(units) for bound in self.bounds)

    def _most_hopeful(self) -> int | None:
        """The design with the lowest bound, unless none that is left could be the best."""
        floor = np.where(self.is_settled, np.inf, self.floor)
        best = self.best.solved.cost - _PROVED * self.problem.idle_cost if self.best else np.inf
        return int(floor.argmin()) if floor.min() < best else None

    def _try(self, sites: Ints) -> None:
        problem = self.problem
        limits = (problem.capacity_kwh, problem.cycle)
        among = problem.resistance[np.ix_(sites, sites)]
        band, like = problem.band.of_units(sites), self.best.solved if self.best else None
        solved = best_schedules(problem.slope[sites], among, band, *limits, like)
        self.tried += 1
        self.seen.add(sites.tobytes())
        same = (self.designs == sites).all(axis=1)
        self.is_settled |= same
        if solved is None:
            return
        if self.best is None or solved.cost < self.best.solved.cost:
            self.best = _Choice(sites, solved)
        if solved.size_price or solved.rows.size:
            bound = priced_bound(
                problem.slope, problem.resistance, problem.band, *limits, sites, solved
            )
            self.bounds.append(bound)
            live = self.floor < self.best.solved.cost
            self.floor[live] = np.maximum(self.floor[live], bound.cost(self.designs[live]))
        self.floor[same] = solved.cost

    def _moves(self, choice: _Choice, splits: bool) -> Iterator[Ints]:
        """Designs that carry a unit's schedule, or the best part of it, to another site.

        The best come first. A whole move is offered only if it gains with no new schedule.
        """
        slope, resistance, sites = self.problem.slope, self.problem.resistance, choice.sites
        kw, units = choice.solved.kw, np.arange(len(sites))
        overlap = kw @ kw.T
        pull = slope @ kw.T + resistance[:, sites] @ overlap
        pull -= pull[sites, units]
        curvature = _apart(resistance)[:, sites] * np.diag(overlap)
        share = np.clip(-pull / np.where(curvature > 0, curvature, np.inf), 0, 1) if splits else 1
        change = share * (2 * pull + share * curvature)
        change[sites] = np.inf
        order = np.unravel_index(np.argsort(change, axis=None, kind="stable"), change.shape)
        for site, unit in zip(*order, strict=True):
            if splits or change[site, unit] < 0:
                yield np.sort(np.append(sites if splits else np.delete(sites, unit), site))

    def _can_hold(self, band: Band, site: int) -> bool:
        cycle = self.problem.cycle
        size_kwh = cycle.least_size_kwh(*map(cycle.by_day, band.power_range(site)))
        return size_kwh < np.inf and size_kwh <= self.problem.capacity_kwh


def _refusal(problem: _Problem, limits: Limits) -> str:
    voltage_v, capacity_kwh = problem.band.level, problem.capacity_kwh
    size = f"up to {capacity_kwh:,g} kWh" if capacity_kwh < np.inf else "any size"
    return (
        f"The voltage band of {limits.min_voltage_v:g} to {limits.max_voltage_v:g} V is "
        f"infeasible: no one battery of {size}, at any of {len(problem.slope):,} sites, keeps the "
        f"homes inside it for {100 * limits.weekly_share:g}% of each week's steps. With no "
        f"battery, the linear model gives {np.floor(voltage_v.min()):.0f} to "
        f"{np.ceil(voltage_v.max()):.0f} V."
    )


def _apart(resistance: Floats) -> Floats:
    """The resistance between each pair of sites."""
    own = np.diag(resistance)
    return own[:, None] + own - 2 * resistance


def _distinct(resistance: Floats) -> Ints:
    """The sites that add something to those before them, so that their matrix is definite."""
    left, kept = resistance.copy(), []
    least = max(_SAME_SITE * np.diag(resistance).max(), 1e-13)
    for site in range(len(left)):
        if left[site, site] > least:
            kept.append(site)
            left -= np.outer(left[site], left[site]) / left[site, site]
    return np.array(kept, np.intp)
