"""Draws of synthetic homes and their weather, and who lives where on the feeder.

A draw depends only on the study's seed and its own number. So any worker can make any draw, and
errors taken between draws count the luck of the homes and of the weather together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

import networks
import profiles
from pipeline.arrays import Floats, Ints
from pipeline.stages.inputs import check_homes_suit, has_builtin_homes, study_households
from pipeline.study_file.sections import HomesStudy
from pipeline.study_file.study import random_stream
from pipeline.workspace import Topic, Workspace

STEPS_A_DAY = 48
STEP_HOURS = 24 / STEPS_A_DAY
STEPS_A_YEAR = 365 * STEPS_A_DAY

MOST_TRACES = 512
"""A larger feeder uses each of a draw's homes several times, in places far apart."""

# The model draws a group that is typical as a whole. A street is a small part of such a group.
_LEAST_GROUP, _GROUP_PER_HOME = 1024, 20

NO_PV_KW = 1e-6
"""The size of PV that stands for none, where a battery is scheduled without any."""


@dataclass(frozen=True, eq=False)
class Today:
    """What is known of each home now. All shapes are (home,).

    Attributes:
        demand: The multiple of the household model's that matches a measured peak.
        pv_kw: Zero for none.
        battery_kwh: Zero for none.
    """

    demand: Floats
    pv_kw: Floats
    battery_kwh: Floats

    @classmethod
    def of(cls, feeder: networks.Feeder, with_batteries: bool = True) -> "Today":
        """The PV and batteries that the model or the table of customers gives its homes."""
        today, known = cls.unknown(len(feeder.homes)), feeder.customers
        today.pv_kw[list(known.pv_kw)] = list(known.pv_kw.values())
        if with_batteries:
            today.battery_kwh[list(known.battery_kwh)] = list(known.battery_kwh.values())
        return today

    @classmethod
    def unknown(cls, homes: int) -> "Today":
        """Homes as the household model has them, with no PV or battery."""
        return cls(np.ones(homes), np.zeros(homes), np.zeros(homes))


@dataclass(frozen=True, eq=False)
class Residents:
    """One draw of a feeder's households. All shapes are (home,).

    Attributes:
        trace: The home's row of the pool.
        pv_rank: Its place in the order of adopting PV, from 0.
        reluctance: It takes a battery when the uptake is above this; uniform on [0, 1).
        has_battery_today: It has one in every case, and needs no offer.
        pv_homes_today: So many have PV in every case. They come first in `pv_rank`.
    """

    trace: NDArray[np.intp]
    pv_rank: NDArray[np.intp]
    reluctance: NDArray[np.float64]
    has_battery_today: NDArray[np.bool_]
    pv_homes_today: int = 0

    def has_pv(self, pv_homes: ArrayLike) -> NDArray[np.bool_]:
        """Who has PV when that many homes do, shape (..., home)."""
        return self.pv_rank < np.maximum(pv_homes, self.pv_homes_today)[..., None]


def draw_residents(homes: int, pool_homes: int, seed: int, draw: int) -> Residents:
    """Fill the feeder from the pool, with replacement only once the pool runs out.

    Args:
        draw: The future or the run. Each has its own stream, whatever the others are.
    """
    rng = random_stream(seed, "residents", draw)
    repeats = rng.integers(pool_homes, size=max(homes - pool_homes, 0))
    trace = rng.permutation(np.append(rng.permutation(pool_homes)[:homes], repeats))
    return Residents(trace, rng.permutation(homes), rng.random(homes), np.zeros(homes, np.bool_))


@dataclass(frozen=True)
class Owned:
    """An appliance that some of a study's homes have.

    Attributes:
        today: The share of homes with one now.
        typical: Their share over the whole study, for training a PFA.
    """

    name: str
    appliance: profiles.Appliance
    today: float
    typical: float


@dataclass(frozen=True, eq=False)
class Year:
    """A draw's homes in one year of weather. A home has a row for each set of appliances it needs.

    Attributes:
        traces: Their demand leaves out the appliances.
        added_kw: The appliances', shape (row, step). None if there are none.
        battery_kwh: The battery that each has today, or zero, shape (row,).
        rows: The row of each of the draw's traces under each set of shares, shape (set, trace).
    """

    traces: profiles.Traces
    added_kw: NDArray[np.float32] | None
    battery_kwh: Floats
    rows: Ints
    power_factor: float

    def demand_kw(self, demand: float) -> NDArray[np.float32]:
        """With the metered demand at this multiple, and the appliances. Shape (row, step)."""
        scaled_kw = np.float32(demand) * self.traces.demand_kw
        return scaled_kw if self.added_kw is None else scaled_kw + self.added_kw

    def placed(self, placement: networks.Placement, shares: int = 0) -> networks.Placement:
        """A placement of the draw's traces as one of these rows, under one set of shares."""
        return replace(placement, trace=self.rows[shares, placement.trace])

    def pool(
        self, battery_kw: NDArray[np.float32] | None = None, demand_levels: ArrayLike = (1.0,)
    ) -> networks.Pool:
        """The homes, ready to place on a feeder. By default their batteries are idle."""
        traces, levels = self.traces, np.asarray(demand_levels)
        if battery_kw is None:
            battery_kw = np.zeros((1, *traces.demand_kw.shape), np.float32)
        homes = (traces.demand_kw, traces.pv_kw, traces.pv_size_kw)
        return networks.Pool(*homes, battery_kw, levels, self.power_factor, added_kw=self.added_kw)


@dataclass(frozen=True, eq=False)
class Draw:
    """One fresh set of homes, and the years of weather that they live through.

    Attributes:
        weather: From mild to extreme.
        demand: Each home's multiple of the household model's, shape (trace,).
        battery_kwh: The battery that each has today, or zero, shape (trace,).
        buys_at: A home has an appliance when the share with one is above this, so it keeps what
            it has bought. Shape (appliance, trace).
    """

    population: "Population"
    homes: profiles.Homes
    weather: tuple[profiles.Weather, ...]
    demand: Floats
    battery_kwh: Floats
    buys_at: Floats

    def year(self, weather_year: int, shares: ArrayLike | None = None) -> Year:
        """The homes in one of the years, counted from 0.

        Args:
            shares: Of homes with each of the population's appliances, shape (set, appliance). By
                default, today's. With one set, each trace is its own row.
        """
        today = [[one.today for one in self.population.owned]]
        return shared_year([self], weather_year, [today if shares is None else shares])[0]


def shared_year(
    draws: Sequence[Draw], weather_year: int, shares: Sequence[ArrayLike]
) -> list[Year]:
    """`Draw.year` for several feeders in the same weather. A home that they share is made once.

    The years differ only in their `rows`, and each of those is as it would be for its feeder alone.
    """
    population, weather = draws[0].population, draws[0].weather[weather_year]
    has = [
        draw.buys_at < np.array(own, float)[:, :, None]
        for draw, own in zip(draws, shares, strict=True)
    ]
    used = np.flatnonzero(np.any([one.any(axis=(0, 2)) for one in has], axis=0))
    every = profiles.Homes(
        *(np.concatenate([getattr(d.homes, f.name) for d in draws]) for f in fields(profiles.Homes))
    )
    who = np.column_stack([every.number, every.seed >> 11, every.habits[:, 0], every.pv_size_kw])
    _, first, home = np.unique(who, axis=0, return_index=True, return_inverse=True)
    appliances = [population.owned[at].appliance for at in used]
    traces, added = profiles.sample_homes(
        population.model, every[first], weather, appliances, population.shared_weather
    )

    homes = np.split(home.ravel(), np.cumsum([len(draw.homes) for draw in draws])[:-1])
    wanted = [
        np.broadcast_arrays(own, draw.demand, draw.battery_kwh, 2 ** np.arange(len(used)) @ owns)
        for draw, own, owns in zip(draws, homes, (one[:, used] for one in has), strict=True)
    ]
    keys, rows = distinct_rows([np.stack(one, axis=-1) for one in wanted])
    (trace, plugged), (demand, battery_kwh) = keys[:, ::3].T.astype(np.intp), keys[:, 1:3].T
    if len(keys) > len(first):
        copies = {n: getattr(traces, n)[trace] for n in ("demand_kw", "pv_kw", "pv_size_kw")}
        traces = replace(traces, homes=tuple(np.array(traces.homes)[trace]), **copies)
    traces.demand_kw[...] *= demand[:, None].astype(np.float32)
    added_kw = np.zeros_like(traces.demand_kw) if added else None
    for bit, kw in enumerate(added):
        owners = np.flatnonzero(plugged >> bit & 1)
        added_kw[owners] += kw[trace[owners]]  # type: ignore[index]
    return [Year(traces, added_kw, battery_kwh, own, population.power_factor) for own in rows]


def distinct_rows(tables: Sequence[np.ndarray]) -> tuple[np.ndarray, list[Ints]]:
    """The rows of some arrays of shape (..., column), once each, and where each array's went."""
    flat = [one.reshape(-1, one.shape[-1]) for one in tables]
    keys, found = np.unique(np.concatenate(flat), axis=0, return_inverse=True)
    parts = np.split(found.ravel(), np.cumsum([len(one) for one in flat])[:-1])
    return keys, [part.reshape(one.shape[:-1]) for part, one in zip(parts, tables, strict=True)]


@dataclass(frozen=True, eq=False)
class Population:
    """All that a feeder's draws are made from.

    Attributes:
        today: The feeder's homes.
        mean_pv_kw: None keeps the metered sizes.
        weather_years: In each draw.
        owned: The appliances that any home has, or may buy.
        weather_strata: The relative chance of each year of weather, if they are not equally likely.
    """

    model: profiles.HouseholdModel
    today: Today
    mean_pv_kw: float | None
    power_factor: float
    weather_years: int
    seed: int
    shared_weather: bool = True
    owned: tuple[Owned, ...] = ()
    weather_strata: tuple[int, ...] | None = None

    @property
    def homes(self) -> int:
        """The homes on the feeder."""
        return len(self.today.demand)

    @property
    def traces(self) -> int:
        """The distinct homes in each draw."""
        return int(self._kinds[2].sum())

    @cached_property
    def _kinds(self) -> tuple[Floats, Ints, Ints]:
        """Homes alike in `today` share a draw's traces.

        Returns:
            Each kind's demand, PV and battery; each home's kind; and each kind's number of traces.
        """
        today = self.today
        sizes = np.array([today.pv_kw, today.battery_kwh])
        if self.homes > MOST_TRACES:
            sizes = np.where(sizes > 1, np.round(2 * sizes) / 2, sizes)
        kinds, kind, counts = np.unique(
            np.vstack([today.demand, sizes]), axis=1, return_inverse=True, return_counts=True
        )
        # Homes of one demand may share a transformer, whose peak needs them all to differ.
        group = np.unique(kinds[0], return_inverse=True)[1]
        alike = np.bincount(group, counts).astype(np.intp)[group]
        return kinds, kind.ravel(), -(-counts * np.minimum(alike, MOST_TRACES) // alike)

    def scaled(self, demand: Floats) -> "Population":
        """The same homes, each with this multiple of the household model's demand."""
        return replace(self, today=replace(self.today, demand=demand))

    def draw(self, number: int, sets: int = 1, beside: Draw | None = None) -> Draw:
        """The draw of that number, counted from 0, with `sets` times the traces that it needs.

        Args:
            beside: The same draw for another feeder, whose weather need not be made again.
        """
        traces = self.traces
        # Reused homes come from a smaller group, so that their mean varies only as a whole
        # feeder's would.
        group = int(traces / max(1 - traces / self.homes, 1 / _GROUP_PER_HOME))
        group = group if traces < self.homes else max(group * sets, _LEAST_GROUP)
        rng = random_stream(self.seed, "homes", number)
        homes = self.model.draw_homes(group, rng, self.mean_pv_kw)[: traces * sets]
        demand, pv_kw, battery_kwh = np.tile(self._kinds[0].repeat(self._kinds[2], axis=1), sets)
        # A battery is scheduled once, with its home's PV. So one that has none now never gets any.
        unknown_kw = np.where(battery_kwh > 0, NO_PV_KW, homes.pv_size_kw)
        homes = replace(homes, pv_size_kw=np.where(pv_kw > 0, pv_kw, unknown_kw))
        rng = random_stream(self.seed, "weather", number)
        years = (self.weather_years, rng, self.weather_strata)
        weather = beside.weather if beside else self.model.stratified_weather(*years)
        buys_at = np.empty((len(self.owned), len(homes)))
        for row, one in zip(buys_at, self.owned, strict=True):
            rng = random_stream(self.seed, f"{one.name} owners", number)
            row[:] = (rng.permutation(len(homes)) + rng.random()) / len(homes)
        return Draw(self, homes, weather, demand, battery_kwh, buys_at)

    def residents(self, number: int) -> Residents:
        """Where a draw's homes live in the future, or in the run, of that number."""
        who = draw_residents(self.homes, self.traces, self.seed, number)
        (_, kind, traces), trace = self._kinds, who.trace
        if len(traces) > 1:
            order = np.lexsort((random_stream(self.seed, "kinds", number).random(self.homes), kind))
            turn = np.argsort(order) - np.searchsorted(kind[order], kind)
            trace = (np.cumsum(traces) - traces)[kind] + turn % traces[kind]
        has_pv, has_battery = self.today.pv_kw > 0, self.today.battery_kwh > 0
        pv_rank = np.lexsort((who.pv_rank, has_battery & ~has_pv, ~has_pv)).argsort()
        return Residents(trace, pv_rank, who.reluctance, has_battery, int(has_pv.sum()))


def draw_together(populations: Sequence[Population], number: int) -> list[Draw]:
    """One draw for each of some feeders, whose populations differ only in `today`."""
    first = populations[0].draw(number)
    return [first, *(one.draw(number, beside=first) for one in populations[1:])]


def study_population(
    study: HomesStudy,
    feeder: networks.Feeder | None,
    workspace: Workspace,
    owned: Sequence[Owned] = (),
) -> Population:
    """The study's homes, for this feeder. With none, there is one home, and nothing known."""
    section = study.households
    model = study_households(section, study.fitting_seed, workspace)
    if feeder and has_builtin_homes(section):
        check_homes_suit(model, feeder, workspace)
    for one in owned:
        if one.appliance.needs_temperature:
            model.require_weather(f"A share of {one.appliance.label}")
        workspace.notify([one.appliance.describe()], Topic.HOMES)
    workspace.notify(
        [
            "The stated errors cover the luck of the homes, the weather and the futures. They "
            "cannot cover the few years of meter data behind the household model."
        ]
    )
    if section.pool_size is not None:
        workspace.notify(["households.pool_size has no effect: every draw has fresh homes."])
    settings = (section.scaled_pv_kw, section.power_factor, section.weather_years)
    today = Today.of(feeder) if feeder else Today.unknown(1)
    return Population(model, today, *settings, study.seed, section.shared_weather, tuple(owned))


def starting_pv_share(
    feeder: networks.Feeder, share: float, key: str, workspace: Workspace
) -> float:
    """The share of homes with PV today: the table's, or else the study's, or more in the model."""
    feeder.require_homes()
    known, homes = len(feeder.customers.pv_kw), len(feeder.homes)
    if feeder.customers.knows_all_pv or known > share * homes:
        workspace.notify(
            [
                f"{known:,} of the {homes:,} homes have PV today, which takes the place of {key}."
                + " A share that starts at zero never grows." * (not known)
            ],
            Topic.HOMES,
        )
        return known / homes
    if known:
        workspace.notify(
            [f"The model's {known:,} homes with PV are among those of {key}."], Topic.HOMES
        )
    return share
