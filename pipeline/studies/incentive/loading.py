"""How hard the feeder works on every path and in every year, with and without batteries."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

import hem
import networks
from dask_config import Shared, Task
from pipeline.arrays import Floats, Ints
from pipeline.planning.futures import Futures, simulate_futures
from pipeline.stages.audit import FeederYear
from pipeline.stages.batteries import Equipment, demand_levels
from pipeline.stages.homes import Population, Year
from pipeline.studies.incentive.settings import IncentiveStudy
from pipeline.study_file.sections import Uptake
from pipeline.study_file.study import random_stream
from pipeline.workspace import Workspace

# Bills are summed over every so many steps: a prime, which visits each time of day and of the week.
_BILL_STRIDE = 5
_MANY_HOMES, _PLENTY_OF_DRAWS, _FEW_DRAWS = 150, 32, 8


@dataclass(frozen=True)
class Loading:
    """Yearly peaks for each cohort of batteries.

    Cohort 0 has only today's batteries. Cohort c adds them in the homes that had PV in year c, so
    it exists from year c on, and is NaN before. Year y is at index y − 1.

    Attributes:
        transformer_kva: Peak in either direction, shape (path, year, cohort, transformer).
        overloaded_length_m: Shape (path, year, cohort).
        battery_kwh: Added capacity, shape (path, cohort).
        rating_kva: Shape (transformer,). There may be no transformer.
        weather_year: Which of its draw's years of weather it met, from 0, shape (path, year).
        unsolved_steps: Steps with no power-flow solution, shape (path, year, cohort).
        curtailed_kwh: PV lost to inverter control, shape (path, year, cohort).
        batteries: How many are added, shape (path, cohort).
        bill_saving: By those, at a middling level of demand, shape (path, year, cohort).
    """

    transformer_kva: NDArray[np.floating]
    overloaded_length_m: NDArray[np.floating]
    battery_kwh: NDArray[np.floating]
    rating_kva: NDArray[np.floating]
    weather_year: NDArray[np.integer]
    unsolved_steps: NDArray[np.integer]
    curtailed_kwh: NDArray[np.floating]
    batteries: NDArray[np.integer]
    bill_saving: NDArray[np.floating]

    @classmethod
    def of_draws(
        cls,
        feeder: networks.Feeder,
        draws: list["DrawPaths"],
        solved: list[dict[str, np.ndarray]],
        paths: int,
    ) -> Self:
        """The first so many paths of what `solve_draw` gave for each draw."""
        return cls(
            rating_kva=feeder.transformers.rating_kva[feeder.transformers.is_counted],
            weather_year=np.concatenate([draw.weather_year for draw in draws])[:paths],
            **{name: np.concatenate([one[name] for one in solved])[:paths] for name in solved[0]},
        )


@dataclass(frozen=True, eq=False)
class DrawPaths:
    """A draw's paths, with all that their power flows depend on besides the feeder and the homes.

    Attributes:
        number: The draw's, from 0.
        uptake: The share of homes with PV that take a battery when it is offered.
        demand: Shape (path, year).
        pv_homes: How many homes have PV, shape (path, year).
        weather_year: Shape (path, year).
        shares: Of homes with each of the population's appliances, shape (path, year, appliance).
    """

    number: int
    uptake: float
    demand: Floats
    pv_homes: Ints
    weather_year: Ints
    shares: Floats

    def placements(self, population: Population, path: int) -> list[networks.Placement]:
        """For each year of a path, a case of today's batteries, then one for each cohort so far."""
        who = population.residents(self.number * len(self.demand) + path)
        has_pv = who.has_pv([0, *self.pv_homes[path]])
        has_battery = has_pv & (who.reluctance < self.uptake) | who.has_battery_today
        has_battery[0] = who.has_battery_today
        return [
            networks.Placement(who.trace, demand, has_pv[year], has_battery[: year + 1])
            for year, demand in enumerate(self.demand[path], start=1)
        ]


def option_study(study: IncentiveStudy) -> IncentiveStudy:
    """The study as the thesis's option sees it: one scenario, and no battery bought unaided.

    With few paths of its own, its draws have fewer years of weather, so that there are several.
    """
    paths, weathers = study.valuation.option_paths, study.households.weather_years
    if paths is not None:
        weathers = min(weathers, max(paths // (2 * _FEW_DRAWS), 2))
    changed = {
        "valuation": {"paths": paths or study.valuation.paths},
        "households": {"weather_years": weathers},
        "uncertainty": {"battery_share": Uptake()},
    }
    sections = {
        name: getattr(study, name).model_copy(update=keys) for name, keys in changed.items()
    }
    return study.model_copy(update=sections)


def option_futures(study: IncentiveStudy, paths: int, paths_a_draw: int = 2) -> Futures:
    """The futures of an `option_study`."""
    return simulate_futures(
        study.uncertainty, paths, study.valuation.years, study.seed, paths_a_draw
    )


def paths_a_draw(study: IncentiveStudy, homes: int) -> int:
    """A mirrored pair for each year of weather, unless that would leave the study one draw.

    A large feeder's homes cost more to schedule, and their luck averages out within one draw. So
    there each year serves two pairs, if that leaves plenty of draws.
    """
    paths, years = study.valuation.paths, study.households.weather_years
    if homes >= _MANY_HOMES and paths >= _PLENTY_OF_DRAWS * 4 * years:
        return 4 * years
    return 2 * min(years, paths // 4)


def plan_draws(study: IncentiveStudy, homes: int, paths: int) -> list[DrawPaths]:
    """The draws that hold so many paths. The last is whole too, so that more paths can reuse it."""
    size, years = paths_a_draw(study, homes), study.valuation.years
    count = -(-paths // size)
    futures = option_futures(study, count * size)
    futures.require_schedulable()
    demand = futures.demand.reshape(count, size, years)
    pv_homes = np.rint(futures.pv_share * homes).astype(np.intp).reshape(count, size, years)
    shares = np.array(list(futures.appliances.values())).reshape(
        len(futures.appliances), *demand.shape
    )
    # In each year of the study, each of a draw's years of weather goes to as many pairs as another.
    weathers = study.households.weather_years
    strata = np.tile(np.arange(max(weathers, size // 2))[:, None] % weathers, years)
    draws = []
    for number in range(count):
        shuffled = random_stream(study.seed, "weather order", number).permuted(strata, axis=0)
        weather_year = shuffled[: size // 2].repeat(2, axis=0)
        paths_of_draw = (
            demand[number],
            pv_homes[number],
            weather_year,
            np.moveaxis(shares[:, number], 0, -1),
        )
        draws.append(DrawPaths(number, study.battery.uptake, *paths_of_draw))
    return draws


def solve_draw(
    engine: networks.Engine,
    population: Population,
    equipment: Equipment,
    paths: DrawPaths,
    whole_years: bool,
) -> dict[str, np.ndarray]:
    """Synthesise a draw's homes, schedule their batteries, and find the peaks of all its paths.

    Returns:
        The fields of `Loading` that a power flow gives, and `battery_kwh`.
    """
    draw, counted = population.draw(paths.number), engine.feeder.transformers.is_counted
    count, years = paths.demand.shape
    placements = [paths.placements(population, path) for path in range(count)]
    capacity_kwh = equipment.batteries.for_pv(draw.homes.pv_size_kw).capacity_kwh * (
        draw.battery_kwh == 0
    )
    shape = (count, years, years + 1)
    found: dict[str, np.ndarray] = {
        "transformer_kva": np.full((*shape, counted.sum()), np.nan, np.float32),
        "overloaded_length_m": np.full(shape, np.nan, np.float32),
        "curtailed_kwh": np.full(shape, np.nan, np.float32),
        "bill_saving": np.full(shape, np.nan, np.float32),
        "batteries": np.array(
            [np.sum(p[-1].has_battery & ~p[-1].has_battery[0], 1) for p in placements]
        ),
        "unsolved_steps": np.zeros(shape, np.int32),
        "battery_kwh": np.array(
            [p[-1].has_battery @ capacity_kwh[p[-1].trace] for p in placements]
        ),
    }
    for weather_year in np.unique(paths.weather_year):
        path, year = np.nonzero(paths.weather_year == weather_year)
        homes = draw.year(weather_year, paths.shares[path, year])
        levels = demand_levels(paths.demand[path, year], paths.demand[0, 0])
        pv_share = paths.pv_homes[path, year].mean() / population.homes
        pool = homes.pool(equipment.at_levels(homes, levels, pv_share, whole_years), levels)
        placed = [homes.placed(placements[path[at]][year[at]], at) for at in range(len(path))]
        peaks = networks.yearly_peaks(engine, pool, placed, whole_years)
        row, cohort = np.nonzero(np.arange(years + 1) <= year[:, None] + 1)
        case = (path[row], year[row], cohort)
        found["transformer_kva"][case] = peaks.transformer_kva[:, counted]
        saving = _bill_savings(homes, pool, equipment.prices)
        found["bill_saving"][case] = np.concatenate(
            [(one.has_battery & ~one.has_battery[0]) @ saving[one.trace] for one in placed]
        )
        for name in ("overloaded_length_m", "curtailed_kwh", "unsolved_steps"):
            found[name][case] = getattr(peaks, name)
    return found


def _bill_savings(homes: Year, pool: networks.Pool, prices: hem.Prices) -> Floats:
    """What each row's battery saves its home in the year, at the middle level of demand."""
    middle, steps = len(pool.demand_levels) // 2, slice(None, None, _BILL_STRIDE)
    net_kw = (
        pool.demand_levels[middle].astype(np.float32) * pool.demand_kw[:, steps]
        - pool.pv_kw[:, steps]
    )
    if homes.added_kw is not None:
        net_kw += homes.added_kw[:, steps]
    own = prices.during(steps)
    return hem.bill(net_kw, own) - hem.bill(net_kw + pool.battery_kw[middle][:, steps], own)


def measure_loading(
    study: IncentiveStudy,
    feeder: networks.Feeder,
    shared: tuple[Shared, Shared, Shared],
    paths: int,
    workspace: Workspace,
) -> Loading:
    """Solve the study's first so many paths on the cluster, a draw to a task.

    Args:
        shared: The engine, the `Population` and the `Equipment`.
    """
    draws = plan_draws(study, len(feeder.homes), paths)
    tasks = [Task(solve_draw, *shared, draw, study.power_flow.whole_years) for draw in draws]
    with workspace.stage("power_flow"):
        solved = list(workspace.runner.run("Power flow", tasks))
    return Loading.of_draws(feeder, draws, solved, paths)


def telling_years(
    study: IncentiveStudy, population: Population, loading: Loading
) -> tuple[FeederYear, FeederYear]:
    """The median path in the last year for investing, and the hardest year of any path."""
    if len(loading.rating_kva):
        strain = (loading.transformer_kva[:, :, 0] / loading.rating_kva).max(axis=-1)
    else:
        strain = loading.overloaded_length_m[:, :, 0]
    draws = plan_draws(study, population.homes, len(strain))

    def feeder_year(path: int, year: int) -> FeederYear:
        number, path = divmod(path, paths_a_draw(study, population.homes))
        placement = draws[number].placements(population, path)[year]
        shares = tuple(draws[number].shares[path, year].tolist())
        return FeederYear(number, int(draws[number].weather_year[path, year]), placement, shares)

    year = study.valuation.invest_years - 1
    median_path = int(np.argsort(strain[:, year], kind="stable")[len(strain) // 2])
    return feeder_year(median_path, year), feeder_year(
        *divmod(int(strain.argmax()), strain.shape[1])
    )
