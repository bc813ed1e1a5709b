"""Stated errors against the spread between seeds, and the rule for adding draws."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest

import hem
import networks
import profiles
from pipeline import read_study
from pipeline.planning.advice import Choice, Rival, Strategy
from pipeline.planning.decision import decide
from pipeline.planning.futures import simulate_futures
from pipeline.planning.policy import Planner
from pipeline.planning.precision import judge_precision
from pipeline.planning.settings import Valuation
from pipeline.stages.batteries import Equipment
from pipeline.stages.homes import Population, Today
from pipeline.studies.incentive.loading import Loading, paths_a_draw, plan_draws, solve_draw
from pipeline.studies.incentive.peaks import peak_evidence


@pytest.mark.slow
def test_the_stated_error_is_the_spread_between_seeds(write_study, tmp_path):
    more = "[valuation]\npaths = 32\ninvest_years = 2\nexpand_years = 0\n"
    first = read_study(write_study(tmp_path, more))
    engine = networks.make_engine("batch", networks.read_feeder(first.feeder.path))
    model = profiles.builtin_households()
    equipment = Equipment(hem.SelfConsumption(), first.tariff, first.battery.range, None)
    costs, errors, by_path = [], [], []
    for seed in range(16):
        study = first.model_copy(update={"seed": seed})
        population = Population(model, Today.unknown(12), 5.5, 0.95, 2, seed)
        draws = plan_draws(study, 12, 32)
        solved = [solve_draw(engine, population, equipment, draw, False) for draw in draws]
        loading = Loading.of_draws(engine.feeder, draws, solved, 32)
        futures = simulate_futures(study.uncertainty, 32, 2, seed, paths_a_draw(study, 12))
        evidence = peak_evidence(study, futures, loading, ("tx",), 12)
        never = decide(Planner(study, evidence, futures)).strategies["never"]
        costs.append(never.expected_cost)
        errors.append(never.error)
        by_path.append(never.spread / np.sqrt(32))
    stated = np.sqrt(np.mean(np.square(errors)))
    # With 16 seeds, 99 in 100 such ratios lie between 0.55 and 1.48.
    assert 0.55 < np.std(costs, ddof=1) / stated < 1.48
    assert np.sum(np.abs(costs - np.mean(costs)) < 2.36 * np.array(errors)) >= 13  # 95%, 8 draws
    assert stated > 1.3 * np.mean(by_path)


def choice(error, lead, lead_error, paths=1200):
    """A cost of 1,000, and one rival."""
    blank = Strategy("", *[0.0] * 11)
    strategies = {"flexible": replace(blank, expected_cost=1000, error=error)}
    known = {"strategies": strategies, "rivals": (Rival("reinforce", lead, lead_error),)}
    known |= {"path_costs": pd.DataFrame(index=range(paths)), "currency": "$", "paths_a_draw": 12}
    return Choice(**{field.name: None for field in fields(Choice)} | known)


@pytest.mark.parametrize(
    ("case", "outcome", "next_paths"),
    [
        (choice(9, 100, 10), "settled", None),
        (choice(9, 1, 2), "tied", None),
        (choice(11, 100, 10), "limit", 2400),  # the cost is not precise enough
        (choice(15, 100, 10), "limit", 3240),  # errors fall with the root of the paths
        (choice(9, 20, 20), "limit", 4800),  # neither a lead nor a tie is shown
        (choice(9, 20, 20, paths=6000), "limit", None),
        (choice(9, 100, 10, paths=120), "limit", 240),  # ten draws say too little
    ],
)
def test_draws_are_added_until_the_advice_is_settled_or_the_limit_is_reached(
    case, outcome, next_paths
):
    judged = judge_precision(case, Valuation(precision=0.01, most_paths=6000))
    assert (judged.outcome, judged.next_paths) == (outcome, pytest.approx(next_paths, abs=1))
