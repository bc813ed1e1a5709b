"""A draw's short cuts together, against whole years scheduled at each future's exact demand.

    python benchmarks/short_cuts.py PFA [STUDY] [--draws 6]

The short cuts are the stressed days, the levels of demand and the screen. The study is
studies/thesis-55.toml unless one is named, and the PFA is the `pfa.safetensors` of one of its
run folders.
"""

import argparse
from pathlib import Path

import numpy as np

import networks
import pfa_models
from pipeline import read_study
from pipeline.planning.starting import owned_appliances
from pipeline.running.run import open_runner
from pipeline.stages.batteries import Equipment
from pipeline.stages.homes import Population, study_population
from pipeline.stages.inputs import study_feeder
from pipeline.studies.incentive.loading import DrawPaths, plan_draws, solve_draw
from pipeline.workspace import Workspace


def whole_years(
    engine: networks.Engine, population: Population, equipment: Equipment, paths: DrawPaths
) -> np.ndarray:
    """The largest transformer's kVA, and the overloaded metres: shape (2, path, year, 2).

    The last axis is without batteries, and with one in every home that has PV that year.
    """
    draw = population.draw(paths.number)
    counted = engine.feeder.transformers.is_counted
    found = np.empty((2, *paths.demand.shape, 2))
    for path in range(len(paths.demand)):
        for year, placement in enumerate(paths.placements(population, path)):
            homes = draw.year(paths.weather_year[path, year], [paths.shares[path, year]])
            demand = paths.demand[path, year]
            pool = homes.pool(equipment.whole_year(homes, demand)[None], [demand])
            peaks = networks.yearly_peaks(engine, pool, [placement], True)
            found[0, path, year] = peaks.transformer_kva[[0, -1]][:, counted].max(axis=1)
            found[1, path, year] = peaks.overloaded_length_m[[0, -1]]
    return found


def with_short_cuts(
    engine: networks.Engine, population: Population, equipment: Equipment, paths: DrawPaths
) -> np.ndarray:
    """The same, as a study finds it."""
    solved = solve_draw(engine, population, equipment, paths, False)
    both = np.array([solved["transformer_kva"].max(axis=-1), solved["overloaded_length_m"]])
    year = np.arange(both.shape[2])
    return np.stack([both[..., 0], both[:, :, year, year + 1]], axis=-1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pfa", type=Path)
    parser.add_argument(
        "study", nargs="?", type=Path, default=Path(__file__).parent / "studies/thesis-55.toml"
    )
    parser.add_argument("--draws", type=int, default=6)
    arguments = parser.parse_args()
    study = read_study(arguments.study)
    with open_runner(study) as runner:
        workspace = Workspace(runner)
        feeder = study_feeder(study.feeder, workspace)
        population = study_population(study, feeder, workspace, owned_appliances(study))
    pfa = pfa_models.load_pfa(arguments.pfa)
    equipment = Equipment(pfa, study.tariff, study.battery.range, study.households.timezone)
    inputs = (networks.make_engine("batch", feeder), population, equipment)
    draws = plan_draws(study, population.homes, study.valuation.paths)[: arguments.draws]
    quick, whole = (
        np.concatenate([solve(*inputs, draw) for draw in draws], axis=1)
        for solve in (with_short_cuts, whole_years)
    )
    print(f"{quick[0, ..., 0].size} years of {len(draws)} draws\n")
    print("| | Whole years | With short cuts | Error in the mean | Largest in one year |")
    print("|---|--:|--:|--:|--:|")
    for name, found, exact in zip(("Peak kVA", "Overloaded m"), quick, whole, strict=True):
        for case, weights in (("no batteries", [1, 0]), ("batteries", [0, 1]), ("relief", [1, -1])):
            ours, right = found @ weights, exact @ weights
            error = f"{ours.mean() / right.mean() - 1:+.2%}" if right.mean() else ""
            means = f"{right.mean():.2f} | {ours.mean():.2f}"
            print(f"| {name}, {case} | {means} | {error} | {np.abs(ours - right).max():.2f} |")


if __name__ == "__main__":
    main()
