"""A year of a draw's homes at one point of a future, cut down to the days that tell most."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

import hem
import networks
import profiles
from pipeline.arrays import Bools, Floats, Ints
from pipeline.stages.batteries import Equipment
from pipeline.stages.homes import (
    NO_PV_KW,
    STEPS_A_DAY,
    Draw,
    Residents,
    Year,
    distinct_rows,
    shared_year,
)

# Days are ranked, and one is drawn from each run of so many: first by export, then by import.
_EXPORT_STRATA = (1, 1, 2, 4, 8, 16, 28)
_IMPORT_STRATA = (1, 1, 1, 1, 1, 2, 2, 3, 4, 6, 9, 13, 20, 30, 45, 70, 96)
SAMPLED_STEPS = STEPS_A_DAY * (len(_EXPORT_STRATA) + len(_IMPORT_STRATA))
# Batteries are scheduled at levels of demand this far apart, so that points can share schedules.
_LEVEL_RATIO = 1.08


class Point(NamedTuple):
    """The drivers in one year of one path.

    Attributes:
        shares: Of homes with each of the population's appliances.
    """

    demand: float
    pv_share: float
    battery_share: float
    shares: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Offer:
    """Where a subsidy goes.

    Attributes:
        helps: Whether each home is behind a strained asset, shape (home,).
        share_of_homes: Of those, the share that it adds a battery to.
        uptake: The share of homes that would accept.
    """

    helps: Bools
    share_of_homes: float
    uptake: float

    def takers(self, who: Residents, point: Point) -> Bools:
        """The next to buy, of the homes that would help and would not have a battery anyway."""
        is_open = self.helps & ~_unaided(who, point) & (who.reluctance < self.uptake)
        turn = np.where(is_open, _keenness(who, point), len(is_open)).argsort().argsort()
        return is_open & (turn < max(round(self.share_of_homes * self.helps.sum()), 1))


@dataclass(frozen=True, eq=False)
class Case:
    """The sampled days under one arrangement of batteries, each run by its owner.

    Attributes:
        has_battery: Shape (home,).
        owners: Those batteries, as if the days followed each other. None if there are none.
        added: The measures of the batteries that a subsidy has added.
    """

    days: networks.Days
    has_battery: Bools
    owners: tuple[hem.Problem, hem.Schedule] | None
    added: dict[str, float]


@dataclass(frozen=True, eq=False)
class Street:
    """One feeder's homes in one year of weather, and the points at which to meet it.

    Attributes:
        rng: Draws the days. With none, every day is kept.
    """

    feeder: networks.Feeder
    draw: Draw
    who: Residents
    points: Sequence[Point]
    offer: Offer | None
    rng: np.random.Generator | None

    @cached_property
    def has_pv(self) -> Bools:
        """Shape (point, home)."""
        homes = len(self.who.trace)
        return self.who.has_pv([round(point.pv_share * homes) for point in self.points])

    @cached_property
    def owning(self) -> list[Bools]:
        """Who has a battery with no subsidy, and then with any. Shapes are (point, home)."""
        unaided = np.array([_unaided(self.who, point) for point in self.points])
        if not self.offer:
            return [unaided]
        return [unaided, unaided | [self.offer.takers(self.who, point) for point in self.points]]

    def batteries(self, year: Year) -> Ints:
        """For each battery at each point: a row of the year, whether it has PV, and a level."""
        level = np.rint(np.log([point.demand for point in self.points]) / np.log(_LEVEL_RATIO))
        columns = np.broadcast_arrays(year.rows[:, self.who.trace], self.has_pv, level[:, None])
        return np.stack(columns, axis=-1)[self.owning[-1]].astype(np.intp)


def sample_cases(
    streets: Sequence[Street], weather_year: int, equipment: Equipment, air_c: float
) -> Iterator[list[list[Case]]]:
    """For each street and point, the case with no subsidy and then the case with any offer.

    The streets are of one draw. What they have in common is synthesised and scheduled once, and
    none changes another's cases.

    Args:
        air_c: For a year that has no temperatures.
    """
    shares = [[point.shares for point in street.points] for street in streets]
    years = shared_year([street.draw for street in streets], weather_year, shares)
    keys, batteries = distinct_rows(list(map(Street.batteries, streets, years)))
    scheduled = _schedule(years[0], keys, equipment) if len(keys) else None
    temperature_c = streets[0].draw.weather[weather_year].temperature_c
    if temperature_c is None:
        days = len(years[0].traces.time) // STEPS_A_DAY
        temperature_c = np.full((days, STEPS_A_DAY), np.float32(air_c))
    for street, year, own in zip(streets, years, batteries, strict=True):
        yield _cases(street, year, own, scheduled, temperature_c)


def _cases(
    street: Street,
    year: Year,
    batteries: Ints,
    scheduled: tuple[hem.Problem, hem.Schedule] | None,
    temperature_c: Floats,
) -> list[list[Case]]:
    feeder, has_pv, owning = street.feeder, street.has_pv, street.owning
    rows, unaided = year.rows[:, street.who.trace], owning[0]
    battery = np.zeros(rows.shape, np.intp)
    battery[owning[-1]] = batteries
    legs, cases = feeder.loads.legs, []
    on_phase = feeder.nodes.number[legs.plus[legs.first[feeder.homes]]] % 3 == np.arange(3)[:, None]
    for at, point in enumerate(street.points):
        phase_kw = _summed(on_phase * point.demand, rows[at], year.traces.demand_kw)
        phase_kw -= _summed(on_phase * has_pv[at], rows[at], year.traces.pv_kw)
        if year.added_kw is not None:
            phase_kw += _summed(on_phase, rows[at], year.added_kw)
        if scheduled:
            phase_kw += _summed(on_phase * unaided[at], battery[at], scheduled[1].battery_kw)
        chosen, weight = choose_days(phase_kw, street.rng)
        steps = (chosen[:, None] * STEPS_A_DAY + np.arange(STEPS_A_DAY)).ravel()
        power = _power(year, rows[at], has_pv[at], point.demand, steps)
        idle = networks.Days(power, weight, temperature_c[chosen])
        cases.append(
            [_case(idle, steps, has[at], unaided[at], battery[at], scheduled) for has in owning]
        )
    return cases


def choose_days(phase_kw: Floats, rng: np.random.Generator | None) -> tuple[Ints, Floats]:
    """Days in order, and how many each stands for. Any yearly sum over them is right on average.

    The hardest days stand for themselves alone.

    Args:
        phase_kw: The homes' import on each phase, shape (phase, step).
    """
    daily = phase_kw.reshape(len(phase_kw), -1, STEPS_A_DAY)
    if rng is None:
        return np.arange(daily.shape[1]), np.ones(daily.shape[1])
    by_import, by_export = (
        np.argsort(-(kw.max(axis=(0, 2)) + kw.mean(axis=0).max(axis=1)), kind="stable")
        for kw in (daily, -daily)
    )
    sunny = by_export[~np.isin(by_export, by_import[: sum(_EXPORT_STRATA)])][: sum(_EXPORT_STRATA)]
    ranked = np.append(sunny, by_import[~np.isin(by_import, sunny)])
    sizes = np.array(_EXPORT_STRATA + _IMPORT_STRATA)
    chosen = ranked[np.cumsum(sizes) - sizes + rng.integers(sizes)]
    return np.sort(chosen), sizes[np.argsort(chosen)].astype(float)


def _keenness(who: Residents, point: Point) -> Ints:
    """Each home's turn to buy a battery: today's owners, then homes with PV, then the rest."""
    has_pv = who.has_pv(round(point.pv_share * len(who.trace)))
    return np.lexsort((who.reluctance, ~has_pv, ~who.has_battery_today)).argsort()


def _unaided(who: Residents, point: Point) -> Bools:
    owners = round(point.battery_share * len(who.trace))
    return who.has_battery_today | (_keenness(who, point) < owners)


def _summed(groups: Floats, rows: Ints, kw: Floats) -> Floats:
    """Each group's sum over its homes, from a weight of shape (group, home) and the homes' rows."""
    # The terms stay in the homes' order, so other feeders' rows cannot change the rounding.
    group, home = np.nonzero(groups)
    starts = np.searchsorted(group, np.arange(len(groups) + 1))
    terms = (groups[group, home].astype(np.float32), rows[home], starts)
    return csr_array(terms, (len(groups), len(kw))) @ kw


def _schedule(year: Year, keys: Ints, equipment: Equipment) -> tuple[hem.Problem, hem.Schedule]:
    """A year for each key: a row of the homes, whether it has PV, and a level of demand."""
    (rows, has_pv, level), traces = keys.T, year.traces
    own = profiles.Traces(
        tuple(map(str, range(len(rows)))),
        traces.time,
        traces.demand_kw[rows] * (_LEVEL_RATIO**level).astype(np.float32)[:, None],
        traces.pv_kw[rows] * has_pv.astype(np.float32)[:, None],
        np.where(has_pv, traces.pv_size_kw[rows], NO_PV_KW),
    )
    added_kw = None if year.added_kw is None else year.added_kw[rows]
    homes = replace(year, traces=own, added_kw=added_kw, battery_kwh=year.battery_kwh[rows])
    return equipment.schedule(homes, 1.0)


def _cut(kw: Floats, rows: Ints, steps: Ints) -> Floats:
    days = steps[::STEPS_A_DAY] // STEPS_A_DAY
    return kw.reshape(len(kw), -1, STEPS_A_DAY)[np.ix_(rows, days)].reshape(len(rows), len(steps))


def _power(year: Year, rows: Ints, has_pv: Bools, demand: float, steps: Ints) -> networks.Power:
    traces = year.traces
    kw = np.float32(demand) * _cut(traces.demand_kw, rows, steps)
    pv_kw = _cut(traces.pv_kw, rows, steps)
    return networks.Power(
        kw if year.added_kw is None else kw + _cut(year.added_kw, rows, steps),
        kw * np.float32(np.tan(np.arccos(year.power_factor))),
        pv_kw * has_pv[:, None],
        traces.pv_size_kw[rows] * has_pv,
        hours=steps * traces.step_hours,
        sun=pv_kw.sum(axis=0) / np.float32(max(traces.pv_size_kw[rows].sum(), NO_PV_KW)),
    )


def _case(
    idle: networks.Days,
    steps: Ints,
    has_battery: Bools,
    unaided: Bools,
    battery: Ints,
    scheduled: tuple[hem.Problem, hem.Schedule] | None,
) -> Case:
    if scheduled is None or not has_battery.any():
        return Case(idle, has_battery, None, {})
    (whole, schedule), rows, power = scheduled, battery[has_battery], idle.power
    assert power.pv_kw is not None
    prices = replace(
        whole.prices,
        time=whole.prices.time[: len(steps)],
        import_price=whole.prices.import_price[steps],
        export_price=whole.prices.export_price[steps],
    )
    homes = (power.kw[has_battery], power.pv_kw[has_battery], whole.pv_size_kw[rows])
    problem = hem.Problem(*homes, whole.batteries[rows], prices)
    own = hem.Schedule(
        _cut(schedule.battery_kw, rows, steps), _cut(schedule.stored_kwh, rows, steps)
    )
    kw, is_added = power.kw.copy(), ~unaided[has_battery]
    kw[has_battery] += own.battery_kw
    net_kw = problem.demand_kw[is_added] - problem.pv_kw[is_added]
    added = {
        "added_batteries": is_added.sum(),
        "added_kwh": problem.batteries.capacity_kwh[is_added].sum(),
        "bill_saving": -bill_change(net_kw, own.battery_kw[is_added], prices, idle.hours),
    }
    return Case(replace(idle, power=replace(power, kw=kw)), has_battery, (problem, own), added)


def bill_change(net_kw: Floats, change_kw: Floats, prices: hem.Prices, hours: Floats) -> float:
    """What a change of power adds to some homes' bills. Each step stands for its `hours`."""
    imported = (np.maximum(net_kw + change_kw, 0) - np.maximum(net_kw, 0)).sum(axis=0)
    exported = imported - change_kw.sum(axis=0)
    return float((prices.import_price * imported - prices.export_price * exported) @ hours)
