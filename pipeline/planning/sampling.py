"""Gather the evidence for a plan: search for the works, then solve them on draws of homes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

import networks
from dask_config import Shared, Task, share
from pipeline.arrays import Bools, Floats, Ints
from pipeline.planning.days import SAMPLED_STEPS, Offer, Point, Street, sample_cases
from pipeline.planning.futures import Futures, simulate_futures
from pipeline.planning.ladder import Ladder, Offers, Trial, search_ladders
from pipeline.planning.measures import MEASURES, Arrangement, Evidence, Package, Sampled, Sizes
from pipeline.planning.settings import PlanningStudy
from pipeline.planning.solving import MOST_PACKAGES, Judging, engine_after, measure_case
from pipeline.stages.batteries import Equipment
from pipeline.stages.homes import STEPS_A_YEAR, Population, draw_together
from pipeline.study_file.study import random_stream
from pipeline.workspace import Workspace

_PATHS_A_DRAW, _CANDIDATES, _SKEW = 60, 8, 2.5
# With its measures and its dispatch, a step costs about this many plain ones.
_STEP_COST = 2
# Each year of weather is met today, and once in each later band. Near years decide most.
_BAND_ENDS = (0.2, 0.5, 1)
# The search looks at today, the mean future at these shares of the horizon, and a hard last year.
_LEVELS, TYPICAL_PATHS = (0.2, 0.45, 0.75), 200


@dataclass(frozen=True, eq=False)
class DrawCases:
    """The years of a draw's paths that are solved. Shapes are (weather year, band)."""

    number: int
    path: Ints
    year: Ints
    weight: Floats
    points: tuple[tuple[Point, ...], ...]


def paths_a_draw(study: PlanningStudy) -> int:
    """The futures that share their homes and weather."""
    return min(_PATHS_A_DRAW, 2 * (study.valuation.paths // 4))


def plan_futures(study: PlanningStudy, paths: int) -> Futures:
    """At least so many futures, in whole draws."""
    size = paths_a_draw(study)
    given = (study.valuation.horizon, study.seed, size, study.scenarios)
    futures = simulate_futures(study.uncertainty, -(-paths // size) * size, *given)
    futures.require_schedulable()
    return futures


def weather_strata(years: int) -> tuple[int, ...]:
    """The relative chance of each of a draw's years of weather. The rarest are the most costly.

    So the ranges narrow towards the extreme: of 48 ranked years, six hold 18, 13, 9, 5, 2 and 1.
    """
    total, rank = _CANDIDATES * years, np.arange(years + 1)
    edges = np.rint(total * (1 - (1 - rank / years) ** _SKEW))
    return tuple(np.diff(np.minimum(edges, total - years + rank)).astype(int).tolist())


def plan_cases(study: PlanningStudy, futures: Futures) -> list[DrawCases]:
    """For each draw, years that are spread evenly over each band, on paths taken at random."""
    weathers, size = study.households.weather_years, futures.paths_a_draw
    ends = np.unique([1, *np.maximum(np.rint(np.multiply(_BAND_ENDS, futures.years)), 1)])
    lengths, draws = np.diff(ends, prepend=0), []
    chance = np.array(weather_strata(weathers))[:, None] / _CANDIDATES / weathers
    for number in range(len(futures) // size):
        rng = random_stream(study.seed, "cases", number)
        strata = rng.permuted(np.tile(np.arange(weathers)[:, None], len(ends)), axis=0)
        year = (ends - lengths + (strata + rng.random(len(ends))) / weathers * lengths).astype(
            np.intp
        )
        path = number * size + np.resize(rng.permutation(size), year.shape)
        points = tuple(
            tuple(
                as_point({k: v[at] for k, v in futures.physical.items()})
                for at in zip(*row, strict=True)
            )
            for row in zip(path, year, strict=True)
        )
        draws.append(DrawCases(number, path, year, chance * size * lengths, points))
    return draws


def size_up(study: PlanningStudy) -> tuple[int, int, int]:
    """Roughly the years of weather and the feeder-years to be solved, and the steps of each."""
    draws = plan_cases(study, plan_futures(study, study.valuation.paths))
    states = MOST_PACKAGES * (1 + study.remedies.battery_subsidy.offered)
    steps = STEPS_A_YEAR if study.power_flow.whole_years else SAMPLED_STEPS
    weather_years, cases = sum(len(d.year) for d in draws), sum(d.year.size for d in draws)
    return weather_years, cases * states, _STEP_COST * steps


def typical_futures(study: PlanningStudy) -> Futures:
    """A few that no seed changes."""
    given = (TYPICAL_PATHS, study.valuation.horizon, 0, 2, study.scenarios)
    return simulate_futures(study.uncertainty, *given)


def search_levels(study: PlanningStudy) -> tuple[Point, ...]:
    """The levels of strain at which works are searched for."""
    drivers, years = typical_futures(study).physical, study.valuation.horizon
    dates = dict.fromkeys([0, *(round(share * (years - 1)) for share in _LEVELS)])
    levels = [{name: values[:, date].mean() for name, values in drivers.items()} for date in dates]
    hard = {name: np.quantile(values[:, -1], 0.85) for name, values in drivers.items()}
    # More batteries make no year harder.
    hard |= {name: drivers[name][:, -1].mean() for name in drivers.keys() & {"battery_share"}}
    rounded = ({name: round(value, 6) for name, value in one.items()} for one in (*levels, hard))
    return tuple(dict.fromkeys(map(as_point, rounded)))


def study_offers(study: PlanningStudy) -> Offers:
    """The remedies on the network, without their prices."""
    remedies = study.remedies
    return Offers(
        remedies.tap.step,
        remedies.tap.most_steps * remedies.tap.offered,
        remedies.rebalance.offered,
        remedies.export_limit.limits_kw * remedies.export_limit.offered,
        study.transformer_sizes_kva * remedies.transformer.offered,
        tuple(one.cable for one in remedies.line.catalogue) * remedies.line.offered,
        bool(study.costs.overload_per_kw_year or study.costs.overload_cost != "fee"),
        "voltage" in study.decision.binding,
    )


def study_judging(study: PlanningStudy) -> Judging:
    """How the study's cases are solved."""
    dispatch = study.dispatch if study.remedies.battery_contract.offered else None
    return Judging(study.limits, study.thermal, dispatch, study.power_flow.whole_years)


def study_offer(study: PlanningStudy, helps: Bools) -> Offer | None:
    """The subsidy for some of the homes, if one is on offer."""
    subsidy = study.remedies.battery_subsidy
    return Offer(helps, subsidy.share_of_homes, study.battery.uptake) if subsidy.offered else None


def find_ladder(
    study: PlanningStudy,
    engine: Shared,
    population: Population,
    equipment: Shared,
    workspace: Workspace,
) -> Ladder:
    """The packages of works. They come from `fitting_seed`, so every seed has the same."""
    homes = share(replace(population, seed=study.fitting_seed))
    given = (search_levels(study), equipment, study_judging(study).for_search, study_offers(study))
    with workspace.stage("search"):
        (found,) = workspace.runner.run(
            "Searching for works", [Task(_search, engine, homes, *given)]
        )
    return Ladder.read(found)


def _search(
    engine: networks.Engine,
    population: Population,
    levels: tuple[Point, ...],
    equipment: Equipment,
    judging: Judging,
    offers: Offers,
) -> dict[str, np.ndarray]:
    trials = [Trial(engine, population, levels)]
    return next(search_ladders(trials, equipment, judging, offers))


def gather_evidence(
    study: PlanningStudy,
    feeder: networks.Feeder,
    shared: tuple[Shared, Shared, Shared],
    ladder: Ladder,
    futures: Futures,
    workspace: Workspace,
) -> Evidence:
    """Solve every state on each draw's cases, a draw to a task.

    Args:
        shared: The engine, the `Population` and the `Equipment`.
    """
    draws, packages = plan_cases(study, futures), share(ladder.packages)
    terms = (study_offer(study, ladder.helps), study_judging(study))
    tasks = [Task(solve_cases, *shared, packages, d.number, d.points, *terms) for d in draws]
    with workspace.stage("plan_flows"):
        values = [one["values"] for one in workspace.runner.run("Solving the works", tasks)]
    return as_evidence(study, feeder, ladder, draws, np.concatenate(values))


def as_evidence(
    study: PlanningStudy,
    feeder: networks.Feeder,
    ladder: Ladder,
    draws: Sequence[DrawCases],
    values: Floats,
) -> Evidence:
    """From what `solve_draw` gave for each of the draws, one after another."""
    arrangements = tuple(
        Arrangement(subsidised, contract)
        for subsidised in range(1 + study.remedies.battery_subsidy.offered)
        for contract in (False, True)[: 1 + study.remedies.battery_contract.offered]
    )
    row = np.arange(values[0, ..., 0].size).reshape(values.shape[1:3])
    by_measure = values.reshape(len(values), row.size, -1).T
    path, year, weight = (
        np.concatenate([getattr(one, name).ravel() for one in draws])
        for name in ("path", "year", "weight")
    )
    return Evidence(
        ladder.packages,
        arrangements,
        path,
        year,
        weight,
        {name: Sampled(one, row) for name, one in zip(MEASURES, by_measure, strict=True)},
        Sizes.of(feeder),
        len(feeder.homes),
        ladder.helped,
    )


class States(NamedTuple):
    """What is solved for one feeder in one draw.

    Attributes:
        engines: After each package of works, of which the first is none.
        points: By year of weather, and then by band.
    """

    engines: Sequence[networks.Engine]
    population: Population
    points: tuple[tuple[Point, ...], ...]
    offer: Offer | None


def solve_cases(
    engine: networks.Engine,
    population: Population,
    equipment: Equipment,
    packages: tuple[Package, ...],
    number: int,
    points: tuple[tuple[Point, ...], ...],
    offer: Offer | None,
    judging: Judging,
) -> dict[str, np.ndarray]:
    """`solve_draw` for one feeder, as a task."""
    states = States([engine_after(engine, one) for one in packages], population, points, offer)
    return {"values": solve_draw([states], number, equipment, judging)[0]}


def solve_draw(
    feeders: Sequence[States], number: int, equipment: Equipment, judging: Judging
) -> list[Floats]:
    """Each feeder's measures in one draw, shape (case, arrangement, package, measure)."""
    weathers, seed = len(feeders[0].points), feeders[0].population.seed
    strata, found = weather_strata(weathers), [list[Floats]() for _ in feeders]
    draws = draw_together([replace(f.population, weather_strata=strata) for f in feeders], number)
    for weather in range(weathers):
        streets = [
            Street(
                feeder.engines[0].feeder,
                draw,
                draw.population.residents(number * weathers + weather),
                feeder.points[weather],
                feeder.offer,
                None if judging.whole_years else random_stream(seed, "days", number, weather),
            )
            for feeder, draw in zip(feeders, draws, strict=True)
        ]
        sampled = sample_cases(streets, weather, equipment, judging.thermal.air_c)
        for feeder, own, bands in zip(feeders, found, sampled, strict=True):
            for band, cases in enumerate(bands):
                # Every state meets the same forecasts.
                calls = partial(random_stream, seed, "calls", number, weather, band)
                by_package = [
                    [
                        [year.get(name, 0) for name in MEASURES]
                        for case in cases
                        for year in measure_case(engine, case, judging, calls())
                    ]
                    for engine in feeder.engines
                ]
                own.append(np.array(by_package, np.float32).swapaxes(0, 1))
    return [np.array(own) for own in found]


def as_point(drivers: Mapping[str, float]) -> Point:
    """From the drivers that the flows depend on, by name."""
    own = [float(drivers.get(name, 0)) for name in Point._fields[:3]]
    shares = tuple(float(value) for name, value in drivers.items() if name not in Point._fields)
    return Point(own[0], own[1], own[2], shares)
